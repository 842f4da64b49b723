//! Every call and every route, as the descriptors list them, with all that must not open it.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use bytes::Bytes;
use prost::Message;
use prost_types::FileDescriptorSet;
use serde_json::Value;
use stagger_model::GrantId;
use stagger_node::sealing::Key;
use stagger_presentation_client::Source;
use stagger_proto::ticket::{TicketClaims, TicketSigner};
use stagger_proto::v1::{self, Access};
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::{call, now};
use stagger_test_support::http::Rtsp;
use stagger_test_support::{Process, Site, TOKEN, feed, grpc, wait_until};
use tonic::Code;

const ROLES: [&str; 5] = ["operator", "viewer", "camera", "node", "monitor"];
const STATUS: &str = "operator viewer node monitor";
const VIEW: &str = "operator viewer node";

/// Opens the site's signing key as docs/internals/storage-format.md says, with the admin's token.
fn signing_seed(catalog: &v1::CatalogEntries) -> [u8; 32] {
    let sealed = |entry: &str, field: &str| {
        hex::decode(serde_json::from_str::<Value>(entry).ok()?[field].as_str()?).ok()
    };
    let own = Key::derive(TOKEN.as_bytes(), b"stagger vault 1");
    let vault = catalog
        .entries
        .values()
        .find_map(|entry| own.open(&sealed(entry, "vault")?, &[]));
    let vault = Key(vault.unwrap().try_into().unwrap());
    let seed = vault.open(
        &sealed(&catalog.entries["cluster"], "sealed_seed").unwrap(),
        &[],
    );
    seed.unwrap().try_into().unwrap()
}

/// A site with the stream "door", and a token of every kind.
struct Trial {
    site: Site,
    _server: Process,
    /// By role. The camera's is for "door".
    tokens: BTreeMap<&'static str, String>,
    /// Unknown, expired and revoked.
    dead: [String; 3],
    /// Of each role that can be limited, for the stream "yard".
    strangers: [String; 3],
    signer: TicketSigner,
    located: v1::Located,
    hold: u64,
}

impl Trial {
    async fn new() -> Self {
        let site = Site::new();
        let server = site.node("serve", 7400, "--disk a:64MiB --archive shelf");
        feed::store(&site.client(), Source::Clip("door".into()), 0..30, 800).await;
        let guard = site.token("guard --role operator");
        site.run(&format!("hold add door --token {guard}"));
        let ring = v1::Observation {
            stream: "door".into(),
            events: vec![Default::default()],
            ..Default::default()
        };
        crate::analytics::report(&site, vec![ring]).await;
        let dead = [
            "guess".into(),
            site.token("brief --role admin --expires 3s"),
            site.token("gone --role admin"),
        ];
        site.run("token revoke gone");
        let tokens = ROLES
            .map(|role| {
                (
                    role,
                    site.token(&format!(
                        "{role} --role {role} {}",
                        if role == "camera" {
                            "--stream door"
                        } else {
                            ""
                        }
                    )),
                )
            })
            .into();
        let strangers = ["operator", "viewer", "camera"]
            .map(|role| site.token(&format!("other-{role} --role {role} --stream yard")));
        wait_until("a token to expire", || {
            site.run("token ls").contains("expired")
        });
        let scheduler = site.scheduler();
        let catalog = call!(scheduler, read_catalog, v1::ReadCatalogRequest::default())
            .await
            .unwrap();
        let signer = TicketSigner::new(&signing_seed(&catalog));
        let located = call!(
            scheduler,
            locate,
            v1::StreamRequest {
                name: "door".into()
            }
        )
        .await
        .unwrap();
        let hold = located.stream.as_ref().unwrap().holds[0].id;
        Self {
            site,
            _server: server,
            tokens,
            dead,
            strangers,
            signer,
            located,
            hold,
        }
    }

    /// The admin's: a good one, one that has expired, and one that has been altered.
    fn tickets(&self, access: Access) -> [Bytes; 3] {
        let terms = TicketClaims {
            access,
            grant: GrantId(stagger_rpc::random_id()),
            ..TicketClaims::decode_unverified(&self.located.ticket).unwrap()
        };
        let expired = TicketClaims {
            expires: now() - Duration::from_secs(1),
            grant: GrantId(stagger_rpc::random_id()),
            ..terms.clone()
        };
        let (good, longer) = (
            self.signer.sign(&terms),
            self.signer.sign(&TicketClaims {
                expires: terms.expires + Duration::from_secs(1),
                ..terms
            }),
        );
        let altered = [&longer[..longer.len() - 64], &good[good.len() - 64..]].concat();
        [good, self.signer.sign(&expired), altered.into()]
    }

    /// The roles beside admin that may make a call, what its ticket must allow, and a request about "door".
    fn sample(&self, call: &str, ticket: Bytes) -> (&'static str, Option<Access>, Option<Vec<u8>>) {
        macro_rules! of {
            ($kind:ident { $($field:ident $(: $value:expr)?),* }) => {{
                #[allow(clippy::needless_update)]
                Some(v1::$kind { $($field $(: $value)?,)* ..Default::default() }.encode_to_vec())
            }};
        }
        let (name, stream, disk) = (
            "door".to_owned(),
            self.located.takes[0].stream,
            self.located.disks[0].disk,
        );
        let (take, lease) = (
            Some(self.located.takes[0].clone()),
            v1::Lease {
                ticket: ticket.clone(),
                ..Default::default()
            },
        );
        let (read, write) = (Some(Access::Export), Some(Access::Import));
        match call {
            "Scheduler/Status" => (STATUS, None, None),
            "Scheduler/Describe" | "Scheduler/Locate" | "Scheduler/NoteLive" => {
                (VIEW, None, of!(StreamRequest { name }))
            }
            "Scheduler/Follow" => (VIEW, None, of!(FollowRequest { stream, name })),
            "Scheduler/LocateGateway" => (VIEW, None, None),
            "Gateway/Export" => {
                let start = v1::export_request::Start {
                    stream: name,
                    format: "mkv".into(),
                    ..Default::default()
                };
                (
                    VIEW,
                    None,
                    of!(ExportRequest {
                        item: Some(v1::export_request::Item::Start(start))
                    }),
                )
            }
            "Scheduler/StartPlayback" => (VIEW, None, of!(StartPlaybackRequest { stream })),
            "Scheduler/Renew" => (
                VIEW,
                read,
                of!(RenewRequest {
                    leases: vec![lease]
                }),
            ),
            "Scheduler/Release" => (VIEW, read, of!(ReleaseRequest { lease: Some(lease) })),
            "Scheduler/StartRecording" => (
                "operator node",
                None,
                of!(StartRecordingRequest {
                    stream: Some(v1::start_recording_request::Stream::Feed(name))
                }),
            ),
            "Scheduler/PreviewImport" => (
                "operator node",
                None,
                of!(StartRecordingRequest {
                    stream: Some(v1::start_recording_request::Stream::Clip(name))
                }),
            ),
            "Scheduler/RegisterTake" => (
                "operator node",
                write,
                of!(RegisterTakeRequest { ticket, take }),
            ),
            "Scheduler/AddCamera" => ("operator", None, of!(AddCameraRequest { name })),
            "Scheduler/ChangeStream" => ("operator", None, of!(ChangeStreamRequest { name })),
            "Scheduler/RemoveCamera" => ("operator", None, of!(StreamRequest { name })),
            "Scheduler/AddHold" => ("operator node", None, of!(AddHoldRequest { name })),
            "Scheduler/RemoveHold" => (
                "operator node",
                None,
                of!(RemoveHoldRequest { id: self.hold }),
            ),
            "Scheduler/Share" => (VIEW, None, of!(ShareRequest { name })),
            "Scheduler/LocateAnalytics" | "Analytics/Sql" => (VIEW, None, None),
            "Analytics/Search" => (
                VIEW,
                None,
                of!(SearchRequest {
                    streams: vec![name]
                }),
            ),
            "Analytics/GetScene" => (VIEW, None, of!(SceneRequest { stream: name })),
            "Analytics/SetScene" => ("operator", None, of!(Scene { stream: name })),
            "Analytics/Analyze" => (
                "operator",
                None,
                of!(AnalyzeRequest {
                    streams: vec![name]
                }),
            ),
            "Analytics/Report" => (
                "operator camera node",
                None,
                of!(Observation { stream: name }),
            ),
            "Gateway/Aim" => ("operator node", None, of!(AimRequest { stream: name })),
            "Gateway/Probe" => ("operator", None, None),
            "Gateway/Play" => (
                VIEW,
                None,
                of!(PlayRequest {
                    stream: name,
                    best_effort: true
                }),
            ),
            "Gateway/Record" => (
                "operator camera node",
                None,
                of!(RecordRequest {
                    item: Some(v1::record_request::Item::Start(v1::record_request::Start {
                        stream: name,
                        ..Default::default()
                    }))
                }),
            ),
            "DeviceManager/Put" => (
                "operator node",
                write,
                of!(PutRequest { ticket, disk, take }),
            ),
            "DeviceManager/Push" => (
                VIEW,
                read,
                of!(PushRequest {
                    open: Some(v1::push_request::Open {
                        ticket,
                        disk,
                        ..Default::default()
                    })
                }),
            ),
            "DeviceManager/Holdings" => (VIEW, read, of!(HoldingsRequest { ticket, disk })),
            "DeviceManager/Index" => (VIEW, read, of!(IndexRequest { ticket, disk })),
            "DeviceManager/Places" => (VIEW, read, of!(PlacesRequest { ticket, disk })),
            "DeviceManager/Excuse" => (
                "node",
                Some(Access::Repair),
                of!(ExcuseRequest { ticket, disk }),
            ),
            "DeviceManager/DropStrand" => (
                "node",
                Some(Access::Repair),
                of!(DropStrandRequest { ticket, disk }),
            ),
            "DeviceManager/Certificate" => (VIEW, None, None),
            "Archive/Recall" => (VIEW, read, of!(RecallRequest { ticket })),
            "Gateway/HandOver"
            | "Archive/Contents"
            | "Blobs/ListDisks"
            | "Blobs/ListBlobs"
            | "Blobs/ReadBlob"
            | "Blobs/PutBlob"
            | "DeviceManager/Inventory"
            | "Scheduler/Join"
            | "Scheduler/Attest"
            | "Scheduler/ReportDisks"
            | "Scheduler/AwaitCameras"
            | "Scheduler/ReportRepair"
            | "Scheduler/StartRepair"
            | "Scheduler/ForgetTakes"
            | "Scheduler/ReportAnalytics"
            | "Scheduler/NoteAnalytics"
            | "Scheduler/ReportArchive"
            | "Scheduler/RegisterArchived" => ("node", None, None),
            // A call that is new to this test must be closed to all but admins.
            _ => ("", None, None),
        }
    }

    async fn answer(&self, call: &str, token: Option<&str>, message: &[u8]) -> Code {
        let (links, header) = (
            ChannelPool::anonymous(Default::default()),
            token.map(|token| format!("Bearer {token}")),
        );
        let headers = Vec::from_iter(header.as_deref().map(|header| ("authorization", header)));
        match grpc::call(
            &links,
            &self.site.url(),
            &format!("/stagger.v1.{call}"),
            &headers,
            message,
        )
        .await
        {
            // One call renews many leases, so it refuses each in its reply.
            Ok(reply) if call == "Scheduler/Renew" => match v1::RenewReply::decode(reply)
                .unwrap()
                .changes
                .pop()
                .and_then(|each| each.change)
            {
                Some(v1::renew_reply::change::Change::Revoked(why)) if why.contains("ticket") => {
                    Code::PermissionDenied
                }
                _ => Code::Ok,
            },
            answer => answer.map_or_else(|status| status.code(), |_| Code::Ok),
        }
    }
}

fn is_let_in(code: Code) -> bool {
    !matches!(
        code,
        Code::Unauthenticated | Code::PermissionDenied | Code::Unimplemented
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn every_call_refuses_no_token_a_wrong_role_another_streams_token_and_a_bad_ticket() {
    let (trial, files) = (
        Trial::new().await,
        FileDescriptorSet::decode(stagger_proto::DESCRIPTORS)
            .unwrap()
            .file,
    );
    let services = files.iter().flat_map(|file| &file.service);
    let calls: Vec<_> = services
        .flat_map(|service| {
            service
                .method
                .iter()
                .map(|method| format!("{}/{}", service.name(), method.name()))
        })
        .collect();
    assert!(calls.len() > 40);
    for call in &calls {
        let (roles, access, _) = trial.sample(call, Bytes::new());
        let tickets = trial.tickets(access.unwrap_or(Access::List));
        let [good, expired, altered] = tickets.map(|ticket| trial.sample(call, ticket).2);
        let message = good.clone().unwrap_or_default();
        for token in trial.dead.iter().map(|token| Some(&**token)).chain([None]) {
            assert_eq!(
                trial.answer(call, token, &message).await,
                Code::Unauthenticated,
                "{call} with {token:?}"
            );
        }
        for token in trial.strangers.iter().filter(|_| good.is_some()) {
            assert_eq!(
                trial.answer(call, Some(token), &message).await,
                Code::PermissionDenied,
                "{call} with another stream's token"
            );
        }
        for (role, token) in &trial.tokens {
            // A ticket is good only with the token that it was given to.
            let is_allowed = roles.contains(role) && access.is_none();
            let code = trial.answer(call, Some(token), &message).await;
            assert!(
                if is_allowed {
                    is_let_in(code)
                } else {
                    code == Code::PermissionDenied
                },
                "{call} as {role}: {code:?}"
            );
        }
        if access.is_some() {
            for bad in [expired, altered] {
                assert_eq!(
                    trial.answer(call, Some(TOKEN), &bad.unwrap()).await,
                    Code::PermissionDenied,
                    "{call} with a bad ticket"
                );
            }
        }
        let code = trial.answer(call, Some(TOKEN), &message).await;
        assert!(is_let_in(code), "{call} as an admin: {code:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_refuses_no_token_a_wrong_role_another_streams_token_and_a_bad_link() {
    const OPEN: [&str; 4] = ["/", "/console/{file}", "/healthz", "/readyz"];
    let trial = Trial::new().await;
    let (site, links) = (
        &trial.site,
        trial
            .tickets(Access::Share)
            .map(|ticket| BASE64_URL_SAFE_NO_PAD.encode(ticket)),
    );
    let no_link = BASE64_URL_SAFE_NO_PAD.encode(&trial.tickets(Access::Export)[0]);
    let description = site.curl(
        &format!("{}/api/v1/openapi.json", site.url()),
        &["--oauth2-bearer", TOKEN],
    );
    let description: Value = serde_json::from_slice(&description.body).unwrap();
    for (path, operations) in description["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|route| !OPEN.contains(&&**route.0))
    {
        for method in operations.as_object().unwrap().keys() {
            let (roles, body) = match (&**method, &**path) {
                (_, "/console/sign-in") => ("", "guess"),
                (_, "/api/v1/openapi.json") => ("operator viewer camera node monitor", ""),
                (_, "/api/v1/status" | "/metrics") => (STATUS, ""),
                (_, "/console/watch") => (
                    VIEW,
                    r#"[{"name": "door", "quality": "main", "from": 0, "speed": 2, "sound": true}]"#,
                ),
                (_, "/api/v1/cameras") => ("operator", r#"{"name": "door", "url": ""}"#),
                (_, "/api/v1/streams/{name}/links") => {
                    (VIEW, r#"{"from": "-1h", "to": "-1s", "expires": "2h"}"#)
                }
                ("get", _) => (VIEW, ""),
                _ => ("operator", r#"{"from": "-1h", "to": "-1s"}"#),
            };
            let ask = |token: Option<&str>, link: &str| {
                let url = site.url()
                    + &path
                        .replace("{name}", "door")
                        .replace("{id}", &format!("{:016x}", trial.hold))
                    + link;
                let (method, header) = (
                    method.to_uppercase(),
                    format!(
                        "Authorization:{}",
                        token.map_or(String::new(), |token| format!(" Bearer {token}"))
                    ),
                );
                site.curl(&url, &["-X", &method, "-H", &header, "--data-raw", body])
            };
            if roles.is_empty() {
                assert_eq!(ask(None, "").status, 403);
                continue;
            }
            for token in trial.dead.iter().map(|token| Some(&**token)).chain([None]) {
                assert_eq!(ask(token, "").status, 401, "{method} {path} with {token:?}");
            }
            for token in &trial.strangers {
                let reply = ask(Some(token), "");
                let shows_nothing = match &**path {
                    "/api/v1/openapi.json" => continue,
                    "/api/v1/status" | "/metrics" | "/api/v1/search" => {
                        !reply.text().contains("door")
                    }
                    "/console/watch" => {
                        reply.text().contains("limited to other streams")
                            && !reply.text().contains("start")
                    }
                    _ => false,
                };
                assert!(
                    reply.status == 403 || shows_nothing,
                    "{method} {path} with another stream's token: {}",
                    reply.head
                );
            }
            let takes_links =
                method == "get" && path.contains("{name}/") && !path.ends_with("/scene");
            for link in [&links[1], &links[2], &no_link] {
                assert_eq!(
                    ask(None, &format!("?link={link}")).status,
                    if takes_links { 403 } else { 401 },
                    "{method} {path} with a bad link"
                );
            }
            assert_eq!(
                [401, 403].contains(&ask(None, &format!("?link={}", links[0])).status),
                // A link is to a range, and so never to what is live.
                !takes_links || path.contains("/live."),
                "{method} {path} with a good link"
            );
            for (role, token) in &trial.tokens {
                let status = ask(Some(token), "").status;
                assert!(
                    status != 401 && (status != 403) == roles.contains(role),
                    "{method} {path} as {role}: {status}"
                );
            }
        }
    }

    let describe = |query: &str, token: &str| {
        let request = format!(
            "DESCRIBE rtsp://{}:8400/door{query} RTSP/1.0\r\nCSeq: 1\r\nAuthorization: Bearer \
             {token}\r\n\r\n",
            site.host
        );
        Rtsp::new(site, "").send(request.as_bytes()).status
    };
    assert_eq!(
        trial.dead.each_ref().map(|token| describe("", token)),
        [401; 3]
    );
    assert_eq!(
        trial.strangers.each_ref().map(|token| describe("", token)),
        [403; 3]
    );
    assert_eq!(
        ["viewer", "camera", "monitor"].map(|role| describe("", &trial.tokens[role])),
        [200, 403, 403]
    );
    assert_eq!(
        links.map(|link| describe(&format!("?link={link}"), "")),
        [200, 403, 403]
    );
}
