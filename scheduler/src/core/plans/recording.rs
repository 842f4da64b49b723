//! Starts recordings: finds or makes their streams, places them, and admits them.

use stagger_model::layout::substitution::SubstitutionCause;
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::types::access::Right;
use stagger_model::{GrantId, Layout, StreamId, StreamName, TokenId};
use stagger_proto::ticket::{Access, TicketClaims};

use super::grants::{Granted, lay_out, new_claims, place};
use super::imports::{check_fits, import_cost, room_for_import, room_for_level};
use super::layers::{as_resolution, level_layer};
use super::refusals::{admit, mode};
use super::saving::{add_ring, save};
use super::space::admit_guarantees;
use crate::core::admission::{AdmissionMode, Lease, LeaseReport, Progress, demand};
use crate::core::catalog::CameraLoad;
use crate::core::context::{Caller, Now};
use crate::core::error::Error;
use crate::core::events::review_recorder;
use crate::core::request::{Attempt, Halt, Plan, Planned};
use crate::core::settings::Settings;
use crate::core::state::State;
use crate::core::txn::Txn;
use crate::records::{Source, Stream};

/// What a recorder wants to write to.
#[derive(Clone, Debug)]
pub enum Target {
    Camera(StreamId),
    Feed(StreamName),
    Clip(StreamName),
    /// The layer of a stream for fast scan at this speed.
    Level(StreamId, u32),
}

/// A recorder's request for a grant.
#[derive(Clone, Debug)]
pub struct RecordingRequest {
    pub target: Target,
    pub settings: Settings,
    /// The recorder's session, within which it may take over from another.
    pub session: u64,
    /// The URL of the gateway that is recording; empty if the recorder is no gateway.
    pub live_url: String,
    /// The size of a clip.
    pub expected_bytes: u64,
    /// Whether a clip may delete the oldest footage of other streams.
    pub may_delete: bool,
    /// Whether to queue for room, rather than be refused.
    pub wait: bool,
}

/// Builds, without saving it, the stream that a camera or feed would record to under `name`.
/// Fails if the name belongs to a camera, a clip or a fast-scan layer.
pub fn feed(state: &mut State, name: &StreamName, settings: Settings) -> Result<Stream, Error> {
    let taken = |what: &str, step: &str| {
        Err(Error::Exists(format!(
            "\"{name}\" is already {what}; {step}"
        )))
    };
    let new = Stream::new(StreamId(state.ids.draw()), name.clone());
    let stream = match state.catalog.streams().by_name(name) {
        Err(_) if name.label().is_some() => as_resolution(state, new)?,
        Err(_) => configured(state, new, state.config.new_streams)?,
        Ok(stream) => match stream.source {
            Source::Feed if stream.level().is_some() => {
                return taken("a layer for fast scan", "choose another name");
            }
            Source::Feed => Stream::clone(stream),
            Source::Camera { .. } => {
                return taken(
                    "a camera",
                    "choose another name, or use `stagger camera set`",
                );
            }
            Source::Clip { .. } => {
                return taken(
                    "an imported clip",
                    "choose another name, or `stagger rm` it",
                );
            }
        },
    };
    configured(state, stream, settings)
}

/// Returns `stream` with `settings` applied, if they are valid and there are enough disks for
/// them.
pub fn configured(state: &State, mut stream: Stream, settings: Settings) -> Result<Stream, Error> {
    if let Some(redundancy) = settings.redundancy
        && let disks = state
            .catalog
            .expected_disks()
            .filter(|disk| {
                state.catalog.arrangement().decommission_cause(disk.id)
                    != Some(SubstitutionCause::Drained)
            })
            .count()
        && redundancy.width() > disks
    {
        return Err(Error::Refused(format!(
            "too few disks: redundancy {redundancy} needs {}, and the cluster has {disks}; \
                 add a disk, or ask for less",
            redundancy.width()
        )));
    }
    if let Some(rate) = settings.rate {
        stream.rate = rate;
        stream.is_rate_measured = settings.is_rate_measured;
    }
    stream.scan = settings.scan.unwrap_or(stream.scan);
    stream.redundancy = settings.redundancy.or(stream.redundancy);
    let retention = &mut stream.retention;
    for (old, new) in [
        (&mut retention.keep_seconds, settings.keep_seconds),
        (&mut retention.keep_bytes, settings.keep_bytes),
        (&mut retention.minimum_seconds, settings.minimum_seconds),
        (
            &mut retention.archive_after_seconds,
            settings.archive_after_seconds,
        ),
        (
            &mut retention.archive_keep_seconds,
            settings.archive_keep_seconds,
        ),
    ] {
        *old = new.or(*old).filter(|&value| value > 0);
    }
    retention.archives_holds = settings.archives_holds.unwrap_or(retention.archives_holds);
    retention.check().map_err(Error::invalid)?;
    Ok(stream)
}

/// Fails if a recorder other than `session` is recording `stream`.
pub fn check_unclaimed(state: &State, stream: &Stream, session: Option<u64>) -> Result<(), Error> {
    let is_claimed = state
        .admission
        .recording(stream)
        .is_some_and(|lease| Some(lease.report.session) != session);
    if is_claimed {
        return Err(Error::Exists(format!(
            "\"{}\" is being recorded by another source; stop that one, or choose another name",
            stream.name
        )));
    }
    Ok(())
}

/// Builds the stream for a new clip, and says how much importing it would delete. Fails if the name
/// is taken, or the disks could never hold the clip.
fn clip(
    state: &mut State,
    name: &StreamName,
    request: &RecordingRequest,
    now: Now,
) -> Result<(Stream, Option<String>), Error> {
    if state.catalog.streams().find(name).is_some() {
        return Err(Error::Exists(format!(
            "\"{name}\" is already a stream; choose another name, or `stagger rm` it"
        )));
    }
    let new = Stream::new(StreamId(state.ids.draw()), name.clone());
    let mut stream = configured(state, as_resolution(state, new)?, request.settings)?;
    stream.source = Source::Clip { complete: false };
    let layout = place(state, &stream, 0)?;
    // A clip is written once, so the redundancy that it gets now is final.
    stream.redundancy = Some(layout.redundancy());
    check_fits(state, &layout, request.expected_bytes, now)?;
    Ok((stream, import_cost(state, &layout, request.expected_bytes)))
}

/// Says what an import would delete, or why it would be refused.
pub fn preview_import(
    state: &mut State,
    attempt: &mut Attempt,
    caller: &Caller,
    request: &RecordingRequest,
) -> Planned<Option<String>> {
    let Target::Clip(name) = &request.target else {
        return Err(Error::invalid("name the clip").into());
    };
    caller.check_stream(name)?;
    attempt.await_disks(state)?;
    let (_, cost) = clip(state, name, request, attempt.now)?;
    room_for_import(cost.clone(), true, caller)?;
    Ok(Plan::reply(cost))
}

/// The camera `id`, if the caller is the gateway that it is assigned to.
fn own_camera(
    state: &State,
    id: StreamId,
    caller: &Caller,
    live_url: &str,
) -> Result<Stream, Error> {
    if !caller.token.role.has(Right::Join) {
        return Err(Error::Forbidden(
            "a camera is recorded by its gateway; choose another name".into(),
        ));
    }
    let stream = state.catalog.streams().by_id(id)?;
    let gateway = stream
        .gateway()
        .ok_or_else(|| Error::NotFound("the camera has been removed".into()))?;
    if state
        .membership
        .member(gateway)
        .is_none_or(|member| member.node.url != live_url)
    {
        return Err(Error::Precondition(
            "the camera is another gateway's now".into(),
        ));
    }
    Ok(Stream::clone(stream))
}

/// Whether a running recording of `stream` has been admitted for all that it now asks for.
fn is_continuation(state: &State, stream: &Stream) -> bool {
    let asks_no_more = state.catalog.streams().get(stream.id).is_some_and(|known| {
        stream.retention.minimum_seconds <= known.retention.minimum_seconds
            && stream.redundancy == known.redundancy
    });
    asks_no_more
        && state
            .admission
            .recording(stream)
            .is_some_and(|lease| lease.claims.rate >= stream.rate)
}

/// Grants a camera, feed, import or fast-scan layer the right to record.
pub fn start_recording(
    state: &mut State,
    attempt: &mut Attempt,
    caller: &Caller,
    request: &RecordingRequest,
) -> Planned<Granted> {
    let now = attempt.now;
    let name = match &request.target {
        Target::Feed(name) | Target::Clip(name) => name,
        Target::Camera(id) | Target::Level(id, _) => &state.catalog.streams().by_id(*id)?.name,
    };
    caller.check_stream(name)?;
    // A camera was admitted when it was added, and any wait would leave a gap in its recording.
    match request.target {
        Target::Feed(_) => attempt.await_warm_up(state)?,
        _ => attempt.await_disks(state)?,
    }
    attempt.claim_family(name)?;
    let (stream, access, room) = match &request.target {
        Target::Camera(id) => {
            let stream = own_camera(state, *id, caller, &request.live_url)?;
            let room = SpaceGrant::AtRate(stream.rate);
            (stream, Access::Record, room)
        }
        Target::Feed(name) => {
            let mut stream = feed(state, name, request.settings)?;
            check_unclaimed(state, &stream, Some(request.session))?;
            stream.last_fed = Some(now.wall);
            let room = SpaceGrant::AtRate(stream.rate);
            (stream, Access::Record, room)
        }
        Target::Clip(name) => {
            let (stream, cost) = clip(state, name, request, now)?;
            (
                stream,
                Access::Import,
                room_for_import(cost, request.may_delete, caller)?,
            )
        }
        &Target::Level(head, speed) => {
            let new_id = StreamId(state.ids.draw());
            let layer = level_layer(state, head, speed, new_id)?;
            let room = room_for_level(state, &layer);
            (layer, Access::Import, room)
        }
    };
    let id = stream.id;
    let is_camera = stream.gateway().is_some();
    // A recording that was admitted before must not be kept from continuing by viewers.
    let mode = if is_camera || is_continuation(state, &stream) {
        AdmissionMode::Forced
    } else {
        mode(attempt, request.wait)
    };
    let note_refusal = move |state: &mut State, error: &Error| {
        if is_camera {
            state.cameras.note_refusal(id, error.to_string());
        }
    };
    let asked = TicketClaims {
        space: room,
        ..new_claims(state, id, access, caller.token.id, now)
    };
    let mut txn = Txn::default();
    let granted = grant_recording(state, attempt, &mut txn, stream, asked, mode);
    if let Err(Halt::Failed(error)) = &granted {
        note_refusal(state, error);
    }
    let claims = granted?;
    let report = LeaseReport {
        session: request.session,
        live_url: request.live_url.clone(),
        ..LeaseReport::default()
    };
    let plan = reserve(state, Plan::commit(txn), claims.clone(), report, now);
    Ok(plan
        .or_else(move |state, _, error| note_refusal(state, error))
        .then(move |state, _, ()| {
            state.cameras.clear(id);
            Granted::new(state, claims)
        }))
}

/// Admits the recorder that has `asked` to record `stream`, in place of any previous one, and saves
/// the stream. Follow it with [`reserve`].
fn grant_recording(
    state: &mut State,
    attempt: &mut Attempt,
    txn: &mut Txn,
    mut stream: Stream,
    asked: TicketClaims,
    mode: AdmissionMode,
) -> Result<TicketClaims, Halt> {
    let now = attempt.now;
    if mode != AdmissionMode::Forced {
        state
            .cameras
            .check_limit(&stream, &state.catalog, &state.membership)?;
        state
            .cameras
            .check_failover(&stream, &state.catalog, &state.membership)?;
        admit_guarantees(state, attempt, &stream)?;
    }
    let mut claims = TicketClaims {
        rate: stream.rate,
        epoch: state.catalog.arrangement().last_rebalance_epoch(),
        levels: state.admission.levels_of(&stream, now.mono),
        ..asked
    };
    if claims.access == Access::Import {
        let start = state.ids.draw() as u32;
        claims.layout = Some(place(state, &stream, start)?);
    } else {
        claims = lay_out(state, &stream, &claims, mode == AdmissionMode::Forced, now)?;
    }
    if let Some(demand) = demand(&claims, None) {
        admit(state, demand, stream.recorder, mode, now)?;
    }
    let reported = state
        .admission
        .recording(&stream)
        .and_then(|lease| lease.report.progress.durable_until);
    stream.durable_until = reported.or(stream.durable_until);
    stream.recorder = Some(claims.grant);
    if let Some(layout) = &claims.layout {
        add_ring(state, txn, &mut stream, layout);
    }
    save(state, txn, stream, now)?;
    Ok(claims)
}

/// Admits a new camera, and saves it. Its grant keeps its capacity until its gateway takes it over.
/// Follow it with [`reserve_camera`].
pub fn admit_camera(
    state: &mut State,
    attempt: &mut Attempt,
    txn: &mut Txn,
    camera: Stream,
    mode: AdmissionMode,
) -> Result<TicketClaims, Halt> {
    check_unclaimed(state, &camera, None)?;
    let asked = TicketClaims {
        space: SpaceGrant::AtRate(camera.rate),
        ..new_claims(state, camera.id, Access::Record, TokenId(0), attempt.now)
    };
    grant_recording(state, attempt, txn, camera, asked, mode)
}

/// Reserves the capacity of a new camera, and its place on the gateway of its `source`.
pub fn reserve_camera(
    state: &mut State,
    plan: Plan<()>,
    claims: TicketClaims,
    source: &Source,
    now: Now,
) -> Plan<()> {
    let load = CameraLoad::of(claims.rate, claims.layout.as_ref().map(Layout::redundancy));
    let plan = reserve(state, plan, claims, LeaseReport::default(), now);
    let &Source::Camera { gateway, .. } = source else {
        return plan;
    };
    state.cameras.reserve(gateway, load);
    plan.or_else(move |state, _, _| state.cameras.unreserve(gateway, load))
        .then(move |state, _, ()| state.cameras.unreserve(gateway, load))
}

/// Reserves what `claims` need from now on. The lease's time starts once `plan` is committed.
fn reserve(
    state: &mut State,
    plan: Plan<()>,
    claims: TicketClaims,
    report: LeaseReport,
    now: Now,
) -> Plan<()> {
    let TicketClaims { grant, stream, .. } = claims;
    let topology = state.membership.topology();
    state
        .admission
        .store(Lease::new(claims, report, topology, None), now.mono);
    plan.or_else(move |state, now, _| state.admission.end(grant, now.mono))
        .then(move |state, now, ()| {
            state
                .admission
                .extend(grant, Progress::default(), topology, now.mono);
            review_recorder(state, stream);
        })
}

/// Admits the running recorder of a stream whose settings are about to change, and returns its new
/// claims; `None` if it has no recorder. Follow it with [`reserve_again`].
pub fn readmit(state: &mut State, stream: &Stream, now: Now) -> Result<Option<TicketClaims>, Halt> {
    let Some(old) = state
        .admission
        .recording(stream)
        .map(|lease| lease.claims.clone())
    else {
        return Ok(None);
    };
    let claims = lay_out(
        state,
        stream,
        &TicketClaims {
            rate: stream.rate,
            ..old.clone()
        },
        false,
        now,
    )?;
    let is_less = claims.rate <= old.rate && claims.layout == old.layout;
    if let Some(demand) = demand(&claims, None).filter(|_| !is_less) {
        admit(
            state,
            demand,
            stream.recorder,
            AdmissionMode::Immediate,
            now,
        )?;
    }
    Ok(Some(claims))
}

/// Gives a running recorder its new `claims` once `plan` is committed. Until then they are reserved
/// under a grant of their own, which no recorder is told of.
pub fn reserve_again(
    state: &mut State,
    plan: Plan<()>,
    claims: TicketClaims,
    now: Now,
) -> Plan<()> {
    let interim = GrantId(state.ids.draw());
    let topology = state.membership.topology();
    let held = TicketClaims {
        grant: interim,
        ..claims.clone()
    };
    reserve(state, plan, held, LeaseReport::default(), now).then(move |state, now, ()| {
        state.admission.release(interim, now.mono);
        if let Some(report) = state
            .admission
            .lease(claims.grant)
            .map(|lease| lease.report.clone())
        {
            state.admission.store(
                Lease::new(claims, report, topology, Some(now.mono)),
                now.mono,
            );
        }
    })
}
