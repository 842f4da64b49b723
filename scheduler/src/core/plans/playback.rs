//! Admits playbacks and exports. Neither writes to the catalog.

use std::time::Duration;

use stagger_model::admission::{Demand, PlannedRead, Playback};
use stagger_model::{Layout, Redundancy, StreamId, WallTime};
use stagger_proto::ticket::{Access, TicketClaims};

use super::grants::{Granted, new_claims};
use super::refusals::{admit, mode};
use crate::core::admission::{Lease, LeaseReport};
use crate::core::context::Caller;
use crate::core::request::{Attempt, Halt};
use crate::core::state::State;

/// How far a playback ticket reaches past its range, for frames that are stored out of order.
const TICKET_MARGIN: Duration = Duration::from_secs(10);

/// A viewer's request for a grant.
#[derive(Clone, Debug)]
pub struct PlaybackRequest {
    pub stream: StreamId,
    pub from: WallTime,
    pub to: WallTime,
    /// The blocks that are played in a second; 0 for an export.
    pub speed: f64,
    /// The reads to book, those of standby disks included if the policy books them.
    pub reads: Vec<PlannedRead>,
    /// Whether a standby disk is booked for each run.
    pub has_standby: bool,
    /// The disks on which the playback goes on after its reads.
    pub beyond: Option<Layout>,
    /// The most disks that are read for one run.
    pub data: u32,
    /// The verified claims of a playback that this one goes on from.
    pub replaces: Option<TicketClaims>,
    /// Whether to queue for room, rather than be refused.
    pub wait: bool,
}

/// Grants a playback or, if the speed is 0, an export. An export reserves nothing, and has no lease.
pub fn start_playback(
    state: &mut State,
    attempt: &Attempt,
    caller: &Caller,
    request: &PlaybackRequest,
) -> Result<Granted, Halt> {
    let now = attempt.now;
    let stream = state.catalog.streams().by_id(request.stream)?.clone();
    caller.check_stream(&stream.name)?;
    let mut claims = TicketClaims {
        from: request.from,
        to: request.to + TICKET_MARGIN,
        ..new_claims(state, stream.id, Access::Export, caller.token.id, now)
    };
    if request.speed == 0.0 {
        attempt.await_disks(state)?;
        return Ok(Granted::new(state, claims));
    }
    attempt.await_warm_up(state)?;
    let data = request.data.clamp(1, Redundancy::MOST_DATA);
    let width = data + u32::from(request.has_standby);
    let rate = stream.rate.times(f64::from(width) / f64::from(data));
    let asked = Playback {
        reads: request.reads.clone(),
        speed: request.speed,
        width,
        ..Playback::open_ended(request.beyond.clone(), rate)
    };
    let former = request.replaces.as_ref().filter(|former| {
        former.access == Access::Play
            && former.stream == stream.id
            && former.token_id == caller.token.id
    });
    let replacing = former.map(|former| former.grant);
    let admitted = admit(
        state,
        Demand::Playback(asked),
        replacing,
        mode(attempt, request.wait),
        now,
    )?;
    claims.access = Access::Play;
    if let Demand::Playback(playback) = &admitted {
        claims.speed = playback.speed;
        claims.depth = playback.depth;
        claims.width = playback.width;
        claims.rate = playback.peak_rate(state.config.policy);
        claims.layout = playback.ring();
    }
    if let Some(former) = former {
        claims.admitted_at = former.admitted_at;
        state.admission.end(former.grant, now.mono);
    }
    let lease = Lease::new(
        claims.clone(),
        LeaseReport::default(),
        state.membership.topology(),
        Some(now.mono),
    );
    state.admission.store_viewer(lease, &admitted, now.mono);
    Ok(Granted::new(state, claims))
}
