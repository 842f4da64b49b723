//! The calls with which operators change the site. Each returns once its change and its audit entry
//! are durable.

use std::time::Duration;

use stagger_model::types::access::TokenInfo;
use stagger_model::{BytesPerSecond, DiskId, StreamName, TokenId, WallTime};
use stagger_node::keyring::Principal;
use stagger_node::manifest::format_time;
use stagger_proto::v1;
use stagger_proto::v1::change_disks_request::Change;
use stagger_rpc::random_id;
use stagger_rpc::token::Token;

use super::{audit_events, decode};
use crate::core::context::Caller;
use crate::core::error::Error;
use crate::core::plans::disks::{self, DiskChange};
use crate::core::plans::streams::{self, StreamChange};
use crate::core::plans::{Outline, holds, links, recording, tokens};
use crate::core::request::Plan;
use crate::core::state::State;
use crate::ops::audit::{audit_change, await_audit, check_audit};
use crate::ops::copying::{await_token_propagation, flush_copies, store_tombstones};
use crate::ops::leadership::Leadership;
use crate::ops::node_calls::{add_disk, change_bank, probe};
use crate::records::DEFAULT_RATE;
use crate::records::audit::{Action, AuditEvent};
use crate::records::{Source, StoredToken};
use crate::status::streams::describe;
use crate::status::warnings::{absent_copies, hold_warnings};

/// How long the removal of a camera waits for its recorder to stop.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the removal of a stream waits for the disks to free its space.
const FREEING_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a change to the disks waits for the surveys that make its plan more exact.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a new hold waits for the disks to store it.
const HOLD_TIMEOUT: Duration = Duration::from_secs(20);

pub async fn add_camera(
    leadership: &Leadership,
    principal: Principal,
    wire: v1::AddCameraRequest,
) -> Result<v1::StreamChanged, Error> {
    let caller = decode::caller(&principal);
    let name = decode::name(&wire.name)?;
    let mut settings = decode::settings(wire.settings.clone())?;
    caller.check_stream(&name)?;
    // Refuse a name that is taken before spending time on probing the camera.
    let wanted = name.clone();
    leadership
        .core
        .request(move |state, attempt| {
            attempt.await_disks(state)?;
            recording::feed(state, &wanted, settings)?;
            Ok(Plan::reply(()))
        })
        .await?;
    settings.is_rate_measured = settings.rate.is_none();
    let request = v1::ProbeRequest {
        url: wire.url,
        measure: settings.is_rate_measured,
        is_offline: wire.is_offline,
    };
    let (source, camera) = probe(leadership, principal.token, request).await?;
    let measured = if wire.is_offline {
        DEFAULT_RATE
    } else {
        BytesPerSecond(camera.bytes_per_second)
    };
    settings.rate.get_or_insert(measured);
    let detail = audit_events::settings(&wire.settings, &[("camera", Some(camera.url.clone()))]);
    let stream = leadership
        .core
        .request(move |state, attempt| {
            let (id, plan) =
                streams::add_camera(state, attempt, &name, settings, &source, wire.wait)?;
            let event = AuditEvent {
                stream_id: name.label().is_none().then_some(id),
                ..caller.event_on(Action::Added, &name, &detail)
            };
            Ok(plan.durable().audited([event]).then(move |state, now, ()| {
                state
                    .catalog
                    .streams()
                    .get(id)
                    .map(|stream| describe(state, stream, now))
            }))
        })
        .await?;
    Ok(v1::StreamChanged {
        stream,
        camera: Some(camera),
        warnings: Vec::new(),
    })
}

/// Whether two camera URLs differ in more than their scheme and credentials.
fn are_different_cameras(one: &str, other: &str) -> bool {
    let place = |url: &str| {
        Some(
            url.trim()
                .split_once("://")?
                .1
                .rsplit('@')
                .next()?
                .to_owned(),
        )
    };
    place(one) != place(other)
}

/// Has a gateway try the URLs that `wire` gives the camera `name`, and adds them to `change`.
/// Returns what the camera and its sub-stream have said.
async fn probe_new_urls(
    leadership: &Leadership,
    token: &Token,
    name: StreamName,
    wire: &v1::ChangeStreamRequest,
    change: &mut StreamChange,
) -> Result<[Option<v1::ProbeReply>; 2], Error> {
    if wire.url.is_none() && wire.sub_url.is_none() {
        return Ok([None, None]);
    }
    let (old, has_sub) = leadership
        .core
        .request(move |state, _| {
            Ok(Plan::reply((
                streams::camera(state, &name)?.source.clone(),
                streams::sub_stream(state, &name).is_some(),
            )))
        })
        .await?;
    let request = |url: &str, measure| v1::ProbeRequest {
        url: url.into(),
        measure,
        is_offline: false,
    };
    let mut camera = None;
    if let Some(url) = &wire.url {
        let (source, reply) = probe(leadership, token.clone(), request(url, false)).await?;
        let old_url = if let Source::Camera { url, .. } = &old {
            leadership.keys.open_url(url)
        } else {
            None
        };
        change.is_other_camera = old_url.is_none_or(|old_url| are_different_cameras(&old_url, url));
        change.source = Some(source);
        camera = Some(reply);
    }
    let mut sub = None;
    if let Some(url) = &wire.sub_url {
        let probed = probe(leadership, token.clone(), request(url, !has_sub)).await;
        let (source, reply) = probed.map_err(|error| Error::Remote {
            message: format!("the sub-stream: {error}"),
            code: tonic::Status::from(error).code().into(),
        })?;
        change.sub = Some((source, BytesPerSecond(reply.bytes_per_second)));
        sub = Some(reply);
    }
    Ok([camera, sub])
}

pub async fn change_stream(
    leadership: &Leadership,
    principal: Principal,
    wire: v1::ChangeStreamRequest,
) -> Result<v1::StreamChanged, Error> {
    let caller = decode::caller(&principal);
    let name = decode::name(&wire.name)?;
    let mut change = StreamChange {
        new_name: wire.new_name.as_deref().map(decode::name).transpose()?,
        settings: decode::settings(wire.settings.clone())?,
        ..StreamChange::default()
    };
    caller.check_stream(&name)?;
    if change.new_name.is_some() && !caller.token.streams.is_empty() {
        return Err(Error::Forbidden(
            "a name decides which tokens reach a stream; rename it with a token that is not \
             limited to streams"
                .into(),
        ));
    }
    let [camera, sub] = probe_new_urls(
        leadership,
        &principal.token,
        name.clone(),
        &wire,
        &mut change,
    )
    .await?;
    let others = [
        ("rename", wire.new_name),
        ("rtsp", camera.as_ref().map(|camera| camera.url.clone())),
        ("sub", sub.map(|sub| sub.url)),
    ];
    let event = caller.event_on(
        Action::Changed,
        &name,
        audit_events::settings(&wire.settings, &others),
    );
    let (stream, warnings) = leadership
        .core
        .request(move |state, attempt| {
            let plan = streams::change_stream(state, attempt, &name, &change)?;
            Ok(plan
                .durable()
                .audited([event.clone()])
                .then(|state, now, (id, warnings)| {
                    (
                        state
                            .catalog
                            .streams()
                            .get(id)
                            .map(|stream| describe(state, stream, now)),
                        warnings,
                    )
                }))
        })
        .await?;
    Ok(v1::StreamChanged {
        stream,
        camera,
        warnings,
    })
}

pub async fn remove_camera(
    leadership: &Leadership,
    caller: Caller,
    name: StreamName,
) -> Result<(), Error> {
    let event = caller.event_on(Action::Removed, &name, "its camera");
    let stopping = name.clone();
    leadership
        .core
        .request(move |state, attempt| {
            Ok(streams::remove_camera(state, attempt, &name)?
                .durable()
                .audited([event.clone()]))
        })
        .await?;
    // Another source can use the name as soon as this returns.
    leadership
        .core
        .wait_for(STOP_TIMEOUT, move |state, _| !state.is_recording(&stopping))
        .await?;
    Ok(())
}

pub async fn remove_stream(
    leadership: &Leadership,
    caller: Caller,
    name: StreamName,
) -> Result<Outline, Error> {
    let erased = leadership
        .core
        .request(move |state, attempt| {
            let plan = streams::remove_stream(state, attempt, &name)?;
            let mut event = caller.event_on(Action::Deleted, &name, "all its footage");
            // Once the stream is gone, only this entry links it to the entries under its former names.
            for former in &state.catalog.streams().by_name(&name)?.former_names {
                event.detail += &format!("; it was once named \"{former}\"");
            }
            Ok(plan.durable().audited([event]))
        })
        .await?;
    let mut warnings = Vec::from_iter(store_tombstones(leadership).await?);
    // The next command can use the space as soon as this returns.
    leadership
        .core
        .wait_for(FREEING_TIMEOUT, move |state, _| {
            streams::has_freed(state, &erased)
        })
        .await?;
    warnings.extend(leadership.view(absent_copies).await?);
    Ok(Outline {
        steps: Vec::new(),
        warnings,
    })
}

/// The audit entry for a change to the disks; `None` if nothing is done.
fn disks_event(caller: &Caller, outline: &Outline, preview: bool) -> Option<AuditEvent> {
    let detail = [&outline.steps[..], &outline.warnings].concat().join(" ");
    (!preview && !outline.steps.is_empty()).then(|| caller.event(Action::Changed, detail))
}

pub async fn change_disks(
    leadership: &Leadership,
    principal: Principal,
    wire: v1::ChangeDisksRequest,
) -> Result<Outline, Error> {
    let core = &leadership.core;
    let caller = decode::caller(&principal);
    let tls = leadership.options.channels.tls();
    let preview = wire.preview;
    core.wait_for(SURVEY_TIMEOUT, |state, _| state.repair.is_survey_current())
        .await?;
    core.request(|state, attempt| attempt.await_warm_up(state).map(Plan::reply))
        .await?;
    let change = match wire
        .change
        .ok_or_else(|| Error::invalid("say what to change"))?
    {
        Change::Drain(disks) => DiskChange::Drain(decode::selection(disks, tls)?),
        Change::Restore(disks) => DiskChange::Restore(decode::selection(disks, tls)?),
        Change::Forget(disks) => DiskChange::Forget(decode::selection(disks, tls)?),
        Change::Scrub(disks) if disks.which.is_none() => DiskChange::Scrub(None),
        Change::Scrub(disks) => DiskChange::Scrub(Some(decode::selection(disks, tls)?)),
        Change::Rebalance(_) => DiskChange::Rebalance,
        Change::Repair(_) => DiskChange::Repair,
        Change::Add(add) => {
            return on_node(leadership, principal, NodeChange::AddDisk(add), preview).await;
        }
        Change::Replace(old) => {
            return on_node(leadership, principal, NodeChange::ReplaceDisk(old), preview).await;
        }
        Change::AddBank(bank) => {
            return on_node(
                leadership,
                principal,
                NodeChange::Bank(bank, false),
                preview,
            )
            .await;
        }
        Change::RemoveBank(bank) => {
            return on_node(leadership, principal, NodeChange::Bank(bank, true), preview).await;
        }
    };
    core.request(move |state, attempt| {
        let (outline, plan) = disks::change_disks(state, attempt, &change, preview)?;
        Ok(plan
            .audited(disks_event(&caller, &outline, preview))
            .answer(outline))
    })
    .await
}

/// A change to the disks that a device manager must make.
enum NodeChange {
    AddDisk(v1::change_disks_request::Add),
    ReplaceDisk(v1::change_disks_request::Replace),
    /// A bank device, and whether it is removed.
    Bank(v1::change_disks_request::Add, bool),
}

async fn on_node(
    leadership: &Leadership,
    principal: Principal,
    change: NodeChange,
    preview: bool,
) -> Result<Outline, Error> {
    let caller = decode::caller(&principal);
    let token = principal.token;
    let find_node = async |typed: String| {
        let url = decode::typed_url(&typed, leadership.options.channels.tls())?;
        leadership
            .core
            .with_state(move |state, _| disks::device_manager(state, &url))
            .await?
    };
    let outline = match change {
        NodeChange::AddDisk(add) => {
            let request = v1::OpenDiskRequest {
                spec: add.spec,
                preview,
            };
            add_disk(
                leadership,
                token,
                find_node(add.node_url).await?,
                request,
                None,
            )
            .await?
        }
        NodeChange::ReplaceDisk(replace) => {
            let old = DiskId(replace.disk);
            let url = leadership
                .core
                .with_state(move |state, _| disks::device_manager_of(state, old))
                .await??;
            add_disk(
                leadership,
                token,
                url,
                v1::OpenDiskRequest {
                    spec: replace.spec,
                    preview,
                },
                Some(old),
            )
            .await?
        }
        NodeChange::Bank(bank, remove) => {
            let request = v1::ChangeBankRequest {
                spec: bank.spec,
                remove,
                preview,
            };
            change_bank(leadership, token, find_node(bank.node_url).await?, request).await?
        }
    };
    if let Some(event) = disks_event(&caller, &outline, preview) {
        audit_change(leadership, event).await?;
    }
    Ok(outline)
}

pub async fn add_hold(
    leadership: &Leadership,
    caller: Caller,
    wire: v1::AddHoldRequest,
) -> Result<v1::HoldAdded, Error> {
    let core = &leadership.core;
    let request = decode::hold(wire)?;
    let hold = core
        .request(move |state, attempt| holds::add_hold(state, attempt, &caller, &request))
        .await?;
    // On a large site some rule is always changing, so later changes are not waited for.
    let wanted = core
        .with_state(|state, _| state.retention.rules.versions())
        .await?;
    let behind = move |state: &State| {
        state
            .retention
            .rules
            .disks_lacking(&wanted, &state.membership)
    };
    let still_behind = behind.clone();
    if !core
        .wait_for(HOLD_TIMEOUT, move |state, _| still_behind(state).is_empty())
        .await?
    {
        let disks = core.with_state(move |state, _| behind(state)).await?;
        return Err(Error::TimedOut(format!(
            "hold {} is in the catalog, but these disks have not stored it: {}; see `stagger status`",
            hold.id,
            Vec::from_iter(disks.iter().map(DiskId::to_string)).join(", ")
        )));
    }
    Ok(v1::HoldAdded {
        hold: Some((&hold).into()),
        warnings: leadership.view(hold_warnings).await?,
    })
}

/// Signs the ticket for a share link or a download.
pub async fn share(
    leadership: &Leadership,
    caller: Caller,
    wire: v1::ShareRequest,
) -> Result<v1::Shared, Error> {
    let name = decode::name(&wire.name)?;
    caller.check_stream(&name)?;
    check_audit(leadership).await?;
    let signer = &leadership.keys.signers()?.tickets;
    let range = WallTime(wire.from)..WallTime(wire.to);
    let until = (!wire.is_download).then_some(WallTime(wire.expires));
    let (claims, gateway_url) = leadership
        .core
        .request(move |state, attempt| {
            let claims = links::share(
                state,
                &name,
                range.clone(),
                until,
                &caller.token,
                attempt.now,
            )?;
            let gateway = state
                .cameras
                .least_loaded(&state.catalog, &state.membership)?;
            // A download is audited later, as an export, when it begins.
            let event = until.map(|_| AuditEvent {
                range: Some((range.start, range.end)),
                ..caller.event_on(
                    Action::Shared,
                    &name,
                    format!("a link until {}", format_time(claims.expires)),
                )
            });
            Ok(Plan::reply((claims, gateway.url.clone()))
                .durable()
                .audited(event))
        })
        .await?;
    Ok(v1::Shared {
        ticket: signer.sign(&claims),
        gateway_url,
        expires: claims.expires.0,
    })
}

pub async fn add_token(
    leadership: &Leadership,
    caller: Caller,
    wire: v1::TokenInfo,
) -> Result<v1::TokenAdded, Error> {
    let holder = TokenInfo {
        id: TokenId(random_id()),
        ..wire.try_into().map_err(Error::invalid)?
    };
    let event = caller.event(Action::Granted, audit_events::token(&holder));
    let token = Token::generate();
    let stored = StoredToken::new(holder, &token, leadership.keys.vault()?);
    let adding = leadership.core.request(move |state, attempt| {
        Ok(tokens::add_token(state, attempt, &stored)?
            .durable()
            .audited([event.clone()]))
    });
    let mut warnings = adding.await?;
    let (outdated, ()) = tokio::join!(
        await_token_propagation(leadership),
        flush_copies(leadership)
    );
    warnings.extend(outdated?);
    Ok(v1::TokenAdded {
        token: token.reveal().into(),
        warnings,
    })
}

pub async fn revoke_token(
    leadership: &Leadership,
    caller: Caller,
    wire: v1::RevokeTokenRequest,
) -> Result<v1::TokenRevoked, Error> {
    let event = caller.event(Action::Revoked, format_args!("token \"{}\"", wire.name));
    // A revocation must take effect even while the catalog cannot be written.
    leadership
        .core
        .request(move |state, attempt| {
            Ok(
                tokens::revoke_token(state, attempt, &wire.name, wire.force)?
                    .audited([event.clone()]),
            )
        })
        .await?;
    let unlogged = await_audit(leadership, None).await.err();
    let (mut warnings, unstored) = tokio::try_join!(
        await_token_propagation(leadership),
        store_tombstones(leadership)
    )?;
    warnings.extend(unstored);
    warnings.extend(unlogged.map(|error| error.to_string()));
    Ok(v1::TokenRevoked { warnings })
}
