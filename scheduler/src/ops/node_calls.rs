//! Calls that the scheduler makes to other nodes, with the token of the original caller.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use stagger_model::DiskId;
use stagger_model::types::units::format_size;
use stagger_proto::v1;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::now;
use stagger_rpc::token::Token;
use tokio::time::{Instant, timeout};

use super::leadership::Leadership;
use crate::core::error::Error;
use crate::core::membership::NodeRole;
use crate::core::plans::Outline;
use crate::core::plans::disks::{DiskChange, NewDisk, change_disks, readmit_disk};
use crate::core::request::Plan;
use crate::records::{Node, Source};
use crate::status::warnings::warnings_without_bank;

/// How long one node may take to run its diagnostics.
const DIAGNOSE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a disk that has been opened may take to enter service.
const SERVICE_TIMEOUT: Duration = Duration::from_secs(10);

/// Adds the node's URL and advice to a transport error. The node's own errors pass unchanged.
fn node_error(url: &str, error: impl std::error::Error + Into<Error>) -> Error {
    match error.source() {
        None => error.into(),
        Some(_) => Error::Unavailable(format!(
            "cannot reach the node at {url} ({}); check its --advertise",
            error.into()
        )),
    }
}

/// The running gateway with the fewest cameras.
pub async fn choose_gateway(leadership: &Leadership) -> Result<Node, Error> {
    leadership
        .core
        .request(|state, attempt| {
            let gateway = state
                .cameras
                .least_loaded(&state.catalog, &state.membership);
            attempt.await_warm_up_unless(gateway.is_ok(), state)?;
            Ok(Plan::reply(gateway?.clone()))
        })
        .await
}

/// Has a gateway try a camera. Returns the source to store, and the gateway's reply.
pub async fn probe(
    leadership: &Leadership,
    token: Token,
    request: v1::ProbeRequest,
) -> Result<(Source, v1::ProbeReply), Error> {
    let gateway = choose_gateway(leadership).await?;
    let url = request.url.clone();
    let reply = leadership
        .options
        .channels
        .with_token(token)
        .gateway(&gateway.url)?
        .probe(request)
        .await;
    let reply = reply
        .map_err(|error| node_error(&gateway.url, error))?
        .into_inner();
    let url = leadership.keys.vault()?.seal(url.as_bytes());
    Ok((
        Source::Camera {
            url,
            shown_url: reply.url.clone(),
            gateway: gateway.id,
        },
        reply,
    ))
}

/// Has the device manager at `url` add or remove a bank device.
pub async fn change_bank(
    leadership: &Leadership,
    token: Token,
    url: String,
    request: v1::ChangeBankRequest,
) -> Result<Outline, Error> {
    let mut warnings = Vec::new();
    if request.remove {
        let url = url.clone();
        warnings = leadership
            .view(move |view| warnings_without_bank(view, &url))
            .await?;
    }
    let reply = leadership
        .options
        .channels
        .with_token(token)
        .device_manager(&url)?
        .change_bank(request)
        .await;
    let step = reply
        .map_err(|error| node_error(&url, error))?
        .into_inner()
        .step;
    Ok(Outline {
        steps: vec![format!("{step}, at {url}.")],
        warnings,
    })
}

/// Has the device manager at `url` open a disk, which replaces the disk `old` if that is given.
pub async fn add_disk(
    leadership: &Leadership,
    token: Token,
    url: String,
    request: v1::OpenDiskRequest,
    old: Option<DiskId>,
) -> Result<Outline, Error> {
    let core = &leadership.core;
    let preview = request.preview;
    let opened = leadership
        .options
        .channels
        .with_token(token)
        .device_manager(&url)?
        .open_disk(request)
        .await;
    let opened = opened
        .map_err(|error| node_error(&url, error))?
        .into_inner();
    let new = NewDisk {
        id: DiskId(opened.disk),
        size_bytes: opened.size_bytes,
    };
    if !preview {
        core.request(move |state, attempt| readmit_disk(state, attempt, new.id))
            .await?;
        core.wait_for(SERVICE_TIMEOUT, move |state, _| {
            state.membership.is_in_service(new.id)
        })
        .await?;
    }
    let mut outline = match old {
        Some(old) => {
            core.request(move |state, attempt| {
                let (outline, plan) =
                    change_disks(state, attempt, &DiskChange::Replace(old, new), preview)?;
                Ok(plan.answer(outline))
            })
            .await?
        }
        None => Outline {
            steps: vec![
                "Record on it from now on. `stagger rebalance` moves older footage to it.".into(),
            ],
            warnings: Vec::new(),
        },
    };
    let first_step = if opened.is_new {
        format!(
            "Make a disk of {} in {} at {url}.",
            format_size(new.size_bytes),
            opened.path
        )
    } else {
        format!("Open the disk {} at {url}.", opened.path)
    };
    outline.steps.insert(0, first_step);
    Ok(outline)
}

/// The schedulers and the nodes that are expected to run.
async fn peers(leadership: &Leadership) -> Result<Vec<v1::examine_request::Peer>, Error> {
    let nodes = leadership
        .core
        .request(|state, attempt| {
            attempt.await_warm_up(state)?;
            let members = state.membership.members();
            Ok(Plan::reply(Vec::from_iter(members.map(|member| {
                (
                    member.node.url.clone(),
                    member.has_reported(NodeRole::DeviceManager),
                )
            }))))
        })
        .await?;
    let schedulers = leadership
        .standbys
        .borrow()
        .clone()
        .into_iter()
        .chain([leadership.options.url.clone()]);
    let peers: BTreeMap<_, _> = schedulers.map(|url| (url, false)).chain(nodes).collect();
    Ok(peers
        .into_iter()
        .map(|(url, has_disks)| v1::examine_request::Peer { url, has_disks })
        .collect())
}

/// Runs diagnostics on all nodes concurrently. A node that fails is listed with the reason.
pub async fn diagnose_nodes(leadership: &Leadership, token: Token) -> Result<v1::Diagnosis, Error> {
    let peers = peers(leadership).await?;
    let channels = leadership.options.channels.unshared().with_token(token);
    let examine = async |url: String| {
        let examined = timeout(DIAGNOSE_TIMEOUT, examine(&channels, &url, peers.clone())).await;
        let examined = examined.unwrap_or_else(|_| Err(Error::Unavailable("no answer".into())));
        examined.unwrap_or_else(|error| v1::diagnosis::Node {
            url,
            failure: error.to_string(),
            ..Default::default()
        })
    };
    let examining: Vec<_> = peers.iter().map(|peer| examine(peer.url.clone())).collect();
    Ok(v1::Diagnosis {
        nodes: join_all(examining).await,
        time: now().0,
    })
}

/// Runs one node's diagnostics, and measures its round-trip time and clock offset.
async fn examine(
    channels: &ChannelPool,
    url: &str,
    peers: Vec<v1::examine_request::Peer>,
) -> Result<v1::diagnosis::Node, Error> {
    let mut node = channels.diagnostics(url)?;
    // A warm-up call, so that connecting does not count towards the round-trip time.
    node.examine(v1::ExamineRequest::default()).await?;
    let asked = now();
    let began = Instant::now();
    let time = node
        .examine(v1::ExamineRequest::default())
        .await?
        .into_inner()
        .time;
    let round_trip = began.elapsed();
    Ok(v1::diagnosis::Node {
        url: url.into(),
        examined: Some(
            node.examine(v1::ExamineRequest { peers })
                .await?
                .into_inner(),
        ),
        failure: String::new(),
        ahead_nanos: time.saturating_sub((asked + round_trip / 2).0),
        round_trip_nanos: round_trip.as_nanos() as u64,
    })
}
