//! Adds, changes and removes streams and cameras.

use stagger_model::{BytesPerSecond, StreamId, StreamName};
use stagger_proto::ticket::TicketClaims;

use super::recording::{admit_camera, configured, feed, readmit, reserve_again, reserve_camera};
use super::refusals::mode;
use super::saving::save;
use super::space::admit_guarantees;
use super::tokens::rename_in_tokens;
use crate::core::admission::AdmissionMode;
use crate::core::audit::own_event;
use crate::core::error::Error;
use crate::core::request::{Attempt, Halt, Plan, Planned, Scope};
use crate::core::settings::Settings;
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::audit::Action;
use crate::records::{Removed, Source, Stream};

/// Maximum former names that a stream remembers: its first, and the most recent ones.
const MAX_FORMER_NAMES: usize = 32;

/// All that one request changes about a stream. Either all of it is applied, or none.
#[derive(Clone, Default)]
pub struct StreamChange {
    pub new_name: Option<StreamName>,
    pub source: Option<Source>,
    /// Whether `source` is of another camera, so that the sub-stream no longer goes with it.
    pub is_other_camera: bool,
    /// The source of the camera's sub-stream, and its rate if that was measured.
    pub sub: Option<(Source, BytesPerSecond)>,
    pub settings: Settings,
}

/// Admits a camera. Returns its id, and the plan that saves it.
pub fn add_camera(
    state: &mut State,
    attempt: &mut Attempt,
    name: &StreamName,
    settings: Settings,
    source: &Source,
    wait: bool,
) -> Result<(StreamId, Plan<()>), Halt> {
    attempt.await_warm_up(state)?;
    attempt.claim_family(name)?;
    let camera = Stream {
        source: source.clone(),
        ..feed(state, name, settings)?
    };
    let id = camera.id;
    let mut txn = Txn::default();
    let claims = admit_camera(state, attempt, &mut txn, camera, mode(attempt, wait))?;
    Ok((
        id,
        reserve_camera(state, Plan::commit(txn), claims, source, attempt.now),
    ))
}

/// Looks up the stream `name`, which must be a camera.
pub fn camera<'a>(state: &'a State, name: &StreamName) -> Result<&'a Stream, Error> {
    let stream = state.catalog.streams().by_name(name)?;
    if stream.gateway().is_none() {
        return Err(Error::Precondition(format!(
            "\"{name}\" is not an RTSP camera; a feed, such as that of --demo, stops with its source"
        )));
    }
    Ok(stream)
}

/// The sub-stream of the camera `name`, if it has one.
pub fn sub_stream<'a>(state: &'a State, name: &StreamName) -> Option<&'a Stream> {
    let mut layers = state.catalog.streams().layers_of(name);
    Some(layers.find(|layer| layer.gateway().is_some())?)
}

fn rename(state: &State, stream: &mut Stream, new_name: &StreamName) -> Result<(), Error> {
    if stream.name.label().is_some() || new_name.label().is_some() {
        return Err(Error::invalid(
            "a name with '/' is a layer's, which goes by its stream's; rename that",
        ));
    }
    if state.catalog.streams().family(new_name).next().is_some() {
        return Err(Error::Exists(format!(
            "\"{new_name}\" is already a stream; choose another name"
        )));
    }
    stream
        .former_names
        .push(std::mem::replace(&mut stream.name, new_name.clone()));
    if stream.former_names.len() > MAX_FORMER_NAMES {
        stream.former_names.remove(1);
    }
    Ok(())
}

/// Applies a change to a stream. Answers with its id, and with warnings of side effects.
pub fn change_stream(
    state: &mut State,
    attempt: &mut Attempt,
    name: &StreamName,
    change: &StreamChange,
) -> Planned<(StreamId, Vec<String>)> {
    let now = attempt.now;
    let settings = change.settings;
    let new_name = change
        .new_name
        .as_ref()
        .filter(|&new_name| new_name != name);
    attempt.await_warm_up(state)?;
    // A name is in the tokens too.
    attempt.claim(if new_name.is_some() {
        Scope::Cluster
    } else {
        Scope::Family(name.family())
    })?;
    let mut stream = configured(
        state,
        Stream::clone(state.catalog.streams().by_name(name)?),
        settings,
    )?;
    if settings.redundancy.is_some() && stream.is_clip() {
        return Err(Error::invalid(
            "redundancy applies only to new footage; import the clip again",
        )
        .into());
    }
    let mut txn = Txn::default();
    let mut token_warnings = Vec::new();
    if let Some(new_name) = new_name {
        rename(state, &mut stream, new_name)?;
        token_warnings = rename_in_tokens(state, &mut txn, name, new_name)?;
    }
    stream.source = change.source.clone().unwrap_or(stream.source);
    admit_guarantees(state, attempt, &stream)?;
    state
        .cameras
        .check_failover(&stream, &state.catalog, &state.membership)?;
    let needs_new_layout = settings.rate.is_some() || settings.redundancy.is_some();
    let claims = if needs_new_layout {
        readmit(state, &stream, now)?
    } else {
        None
    };
    let mut warnings = Vec::new();
    let sub_claims = change_sub(state, attempt, &mut txn, name, change, &mut warnings)?;
    let id = stream.id;
    save(state, &mut txn, stream, now)?;

    let revoked = |warning: &String| own_event(Action::Revoked, Some(name), None, warning.clone());
    let mut plan = Plan::commit(txn).audited(token_warnings.iter().map(revoked));
    if let Some(claims) = claims {
        plan = reserve_again(state, plan, claims, now);
    }
    if let Some((claims, (source, _))) = sub_claims.zip(change.sub.as_ref()) {
        plan = reserve_camera(state, plan, claims, source, now);
    }
    warnings.extend(token_warnings);
    Ok(plan.answer((id, warnings)))
}

/// Gives the camera `name` the sub-stream of `change`. Without one, stops a sub-stream that is of
/// the old camera. Returns the claims to reserve if the sub-stream is new.
fn change_sub(
    state: &mut State,
    attempt: &mut Attempt,
    txn: &mut Txn,
    name: &StreamName,
    change: &StreamChange,
    warnings: &mut Vec<String>,
) -> Result<Option<TicketClaims>, Halt> {
    match (change.sub.clone(), sub_stream(state, name).cloned()) {
        (Some((source, _)), Some(layer)) => {
            save(state, txn, Stream { source, ..layer }, attempt.now)?
        }
        (Some((source, rate)), None) => {
            let settings = Settings {
                rate: Some(rate),
                is_rate_measured: true,
                ..Settings::default()
            };
            let layer_name = name.layer("sub").map_err(Error::invalid)?;
            let layer = Stream {
                source,
                ..feed(state, &layer_name, settings)?
            };
            return admit_camera(state, attempt, txn, layer, AdmissionMode::Immediate).map(Some);
        }
        (None, Some(layer)) if change.is_other_camera => {
            let stale_url = layer.rules().camera_url;
            save(
                state,
                txn,
                Stream {
                    source: Source::Feed,
                    stale_url,
                    ..layer
                },
                attempt.now,
            )?;
            warnings.push(
                "its sub-stream was of the old URL, and has stopped; give the new one with --sub"
                    .into(),
            );
        }
        (None, _) => {}
    }
    Ok(None)
}

/// Turns a camera and its sub-stream into feeds, which stops their recording and keeps their
/// footage.
pub fn remove_camera(state: &mut State, attempt: &mut Attempt, name: &StreamName) -> Planned<()> {
    attempt.claim_family(name)?;
    camera(state, name)?;
    let mut txn = Txn::default();
    // The grant stays, so that the gateway can store the frames that it still has.
    for camera in state
        .catalog
        .streams()
        .family(name)
        .filter(|stream| stream.gateway().is_some())
    {
        let feed = Stream {
            source: Source::Feed,
            stale_url: None,
            ..Stream::clone(camera)
        };
        save(state, &mut txn, feed, attempt.now)?;
    }
    Ok(Plan::commit(txn))
}

/// Erases a stream and its layers, unless any has a hold. Answers with their ids.
pub fn remove_stream(
    state: &mut State,
    attempt: &mut Attempt,
    name: &StreamName,
) -> Planned<Vec<StreamId>> {
    attempt.claim_family(name)?;
    let streams = state.catalog.streams();
    let inherited = streams.by_name(name)?.retention.inherited_holds.len();
    state.recovery.check_current()?;
    let own: usize = streams
        .family(name)
        .map(|stream| stream.retention.holds.len())
        .sum();
    let count = own + inherited;
    if count > 0 {
        return Err(Error::Precondition(format!(
            "\"{name}\" has holds ({count}), so nothing is erased; `stagger hold ls` lists \
             them, and `stagger hold rm` releases one"
        ))
        .into());
    }
    let ids = Vec::from_iter(streams.family(name).map(|stream| stream.id));
    Ok(Plan::commit(ids.iter().map(|&id| erasure(state, id)).collect()).answer(ids))
}

/// The change that removes a stream for good, and has the disks and the archive erase it.
pub fn erasure(state: &State, stream: StreamId) -> Change {
    // Every disk is listed: the stream may have been moved, or have an unregistered take.
    let disks = state.catalog.expected_disks().map(|disk| disk.id).collect();
    Change::StreamErased(Removed {
        stream,
        disks,
        is_in_archive: state.has_archive(),
    })
}

/// Whether every disk in service has freed the space of these removed streams.
pub fn has_freed(state: &State, streams: &[StreamId]) -> bool {
    streams
        .iter()
        .filter_map(|id| state.catalog.removed().get(id))
        .all(|removed| {
            let disks = removed
                .disks
                .iter()
                .filter(|disk| state.membership.is_in_service(**disk));
            let mut reports = disks.filter_map(|&disk| state.disk_report(disk));
            reports.all(|report| report.erasing.contains(&removed.stream))
        })
}
