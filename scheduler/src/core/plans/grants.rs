//! What all grants have in common: their claims, and the layouts of those that record.

use std::time::Duration;

use stagger_model::layout::placement::least_loaded_slot;
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::{BytesPerSecond, GrantId, Layout, StreamId, TokenId, WallTime};
use stagger_proto::ticket::{Access, TicketClaims};

use crate::core::admission::demand;
use crate::core::context::{Caller, Now};
use crate::core::error::Error;
use crate::core::membership::DiskAddress;
use crate::core::placement::Weight;
use crate::core::state::State;
use crate::records::Stream;

/// Lifetime of a ticket. A renewal replaces the ticket once half of this is left.
pub const TICKET_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// A grant that is ready to be signed.
#[derive(Debug)]
pub struct Granted {
    pub claims: TicketClaims,
    /// Where the disks of its layout are.
    pub disks: Vec<DiskAddress>,
    pub stream_name: String,
}

impl Granted {
    pub fn new(state: &State, claims: TicketClaims) -> Self {
        let ring = claims
            .layout
            .iter()
            .flat_map(|layout| layout.ring().iter().copied());
        let stream = state.catalog.streams().get(claims.stream);
        Self {
            disks: state.membership.addresses(ring),
            stream_name: stream
                .map(|stream| stream.name.to_string())
                .unwrap_or_default(),
            claims,
        }
    }
}

/// The claims of a new grant, with no reservation and no limit on its range.
pub fn new_claims(
    state: &mut State,
    stream: StreamId,
    access: Access,
    holder: TokenId,
    now: Now,
) -> TicketClaims {
    TicketClaims {
        grant: GrantId(state.ids.draw()),
        stream,
        access,
        from: WallTime::MIN,
        to: WallTime::MAX,
        rate: BytesPerSecond(0),
        layout: None,
        slot: 0,
        expires: now.wall + TICKET_LIFETIME,
        speed: 0.0,
        depth: 1,
        admitted_at: now.wall,
        width: 1,
        epoch: 0,
        levels: Vec::new(),
        token_id: holder,
        space: SpaceGrant::Free,
    }
}

/// Checks that the caller may use a ticket. Expiry stops only new use: a recording continues,
/// however long no scheduler was there to renew it.
pub fn check_ticket(
    state: &State,
    claims: &TicketClaims,
    caller: &Caller,
    now: Now,
) -> Result<(), Error> {
    caller.check_ticket(claims)?;
    let is_recorder = state
        .catalog
        .streams()
        .get(claims.stream)
        .is_some_and(|stream| stream.recorder == Some(claims.grant));
    if is_recorder || state.admission.lease(claims.grant).is_some() {
        Ok(())
    } else {
        Ok(claims.check_expiry(now.wall)?)
    }
}

/// Chooses a layout for `stream`, weighted by capacity so that all disks fill together.
pub fn place(state: &mut State, stream: &Stream, start: u32) -> Result<Layout, Error> {
    let (groups, disks) = state.placement();
    groups.place(disks, stream, Weight::Space, start)
}

/// Returns `claims` with a layout for the recorder of `stream`. Disks get their shares by capacity,
/// or by spare disk time once the slower disks cannot carry that.
///
/// A stream stays on the disks that it had before if they have room. One that `is_admitted` already
/// may use the room that is kept for a failure.
pub fn lay_out(
    state: &mut State,
    stream: &Stream,
    claims: &TicketClaims,
    is_admitted: bool,
    now: Now,
) -> Result<TicketClaims, Error> {
    let fits = |state: &mut State, claims: &TicketClaims| {
        demand(claims, None).is_none_or(|demand| {
            if is_admitted {
                state.admission.fits(&demand, stream.recorder, now.mono)
            } else {
                state
                    .admission
                    .fits_safely(&demand, stream.recorder, now.mono)
            }
        })
    };
    let (groups, disks) = state.placement();
    if let Some(layout) = groups.place_as_before(disks, stream) {
        let as_before = with_layout(state, claims, layout);
        let reserved = state.admission.recording(stream).map(|lease| &lease.claims);
        let is_reserved = reserved
            .is_some_and(|old| old.layout == as_before.layout && old.rate >= as_before.rate);
        if is_reserved || fits(state, &as_before) {
            return Ok(as_before);
        }
    }
    let layout = place(state, stream, 0)?;
    let by_space = with_layout(state, claims, layout);
    if fits(state, &by_space) {
        return Ok(by_space);
    }
    let (groups, disks) = state.placement();
    let layout = groups.place(disks, stream, Weight::Time, 0)?;
    let by_time = with_layout(state, claims, layout);
    Ok(if fits(state, &by_time) {
        by_time
    } else {
        by_space
    })
}

/// Returns `claims` with `layout`, and with the least used slot if the layout is new.
fn with_layout(state: &State, claims: &TicketClaims, layout: Layout) -> TicketClaims {
    if claims.layout.as_ref() == Some(&layout) {
        return claims.clone();
    }
    let taken = state
        .admission
        .slots()
        .taken_on(layout.ring()[0], claims.stream);
    TicketClaims {
        slot: least_loaded_slot(&layout, taken),
        layout: Some(layout),
        ..claims.clone()
    }
}
