//! Holds on footage: placing, releasing and expiring them.

use std::time::Duration;

use stagger_model::lifecycle::holds::{Hold, add_event};
use stagger_model::lifecycle::retention_clock::CLOCK_TOLERANCE;
use stagger_model::types::access::{Role, TokenInfo};
use stagger_model::{HoldId, StreamName, WallTime};

use super::saving::save;
use super::space::Space;
use crate::core::audit::own_event;
use crate::core::context::{Caller, Now};
use crate::core::error::Error;
use crate::core::request::{Attempt, Plan, Planned, Scope};
use crate::core::state::State;
use crate::core::txn::Txn;
use crate::records::Stream;
use crate::records::audit::{Action, AuditEvent};

/// Maximum streams whose expired holds are removed in one transaction.
const MAX_EXPIRING: usize = 16;

/// A request for a hold.
#[derive(Clone, Debug)]
pub struct HoldRequest {
    pub name: StreamName,
    pub from: WallTime,
    pub to: WallTime,
    pub reason: String,
    pub expires: Option<WallTime>,
    /// Where the key frame is that `from` needs.
    pub key_frame: Option<WallTime>,
    /// Whether the footage is copied to the archive at once.
    pub archives: bool,
    /// For a scene rule's event, how long it is held from now.
    pub event_life: Option<Duration>,
}

/// Places a hold. One from a scene rule may merge with an existing one.
pub fn add_hold(
    state: &mut State,
    attempt: &mut Attempt,
    caller: &Caller,
    request: &HoldRequest,
) -> Planned<Hold> {
    let now = attempt.now;
    caller.check_stream(&request.name)?;
    attempt.await_disks(state)?;
    attempt.claim_family(&request.name)?;
    attempt.claim(Scope::Guarantees)?;
    let mut stream = Stream::clone(state.catalog.streams().by_name(&request.name)?);
    let new = new_hold(state, &stream, request, &caller.token, now)?;
    let is_event = request.event_life.is_some();
    let range = new.key_frame.min(new.from)..new.to;
    let space = Space::new(state, now);
    if !caller.token.streams.is_empty() {
        space.check_limited_hold(&stream, &range)?;
    }
    space.check_hold(&stream, range, is_event)?;
    let hold = if is_event {
        add_event(&mut stream.retention.holds, new)
    } else {
        stream.retention.holds.push(new.clone());
        new
    };
    let mut txn = Txn::default();
    save(state, &mut txn, stream, now)?;
    let family = Vec::from_iter(txn.streams().map(|stream| stream.id));
    // Holds from scene rules count as uses, so that they cannot push people's changes out of the log.
    let action = if is_event {
        Action::Flagged
    } else {
        Action::Held
    };
    let event = AuditEvent {
        range: Some((request.from, request.to)),
        ..caller.event_on(action, &request.name, &request.reason)
    };
    Ok(Plan::commit(txn)
        .durable()
        .audited([event])
        .then(|state, now, ()| {
            // Footage that was too old to be worth repairing may be held now.
            for stream in family {
                state.mark_for_repair(stream, now);
            }
            hold
        }))
}

/// Checks `request`, and builds its hold.
fn new_hold(
    state: &mut State,
    stream: &Stream,
    request: &HoldRequest,
    holder: &TokenInfo,
    now: Now,
) -> Result<Hold, Error> {
    let HoldRequest {
        name,
        from,
        to,
        event_life: life,
        ..
    } = request.clone();
    let by_people = stream
        .retention
        .holds
        .iter()
        .filter(|hold| !hold.is_event_hold())
        .count();
    // Either clock may be the wrong one, and a hold must not end early whichever it is.
    let earlier = now.wall.min(state.retention_time(now));
    let later = now.wall.max(state.retention_time(now));
    let behind = Some(later.since(now.wall))
        .filter(|&behind| behind > CLOCK_TOLERANCE)
        .unwrap_or_default();
    let expires = life
        .map(|life| later + life)
        .or(request.expires.map(|time| time + behind));
    if to <= from {
        return Err(Error::invalid(
            "the range ends before it begins; swap its ends",
        ));
    } else if expires.is_some_and(|expires| expires <= earlier) {
        return Err(Error::invalid(
            "the hold would have expired already; give a later time",
        ));
    } else if request.reason.chars().count() > Hold::MAX_REASON_CHARS
        || request.reason.contains(char::is_control)
    {
        return Err(Error::invalid(
            "the reason is too long; write one line of up to 200 characters",
        ));
    } else if life.is_none() && by_people >= Hold::MAX_PER_STREAM {
        return Err(Error::Precondition(format!(
            "\"{name}\" has {} holds, which is the most; release one first",
            Hold::MAX_PER_STREAM
        )));
    }
    let key_frame = request
        .key_frame
        .unwrap_or(from - Hold::DEFAULT_KEY_FRAME_LEAD);
    Ok(Hold {
        id: HoldId(state.ids.draw()),
        from,
        to,
        key_frame,
        reason: request.reason.clone(),
        placed: if life.is_some() { later } else { now.wall },
        expires,
        archives: request.archives,
        parts: Vec::new(),
        is_operators: holder.role != Role::Admin,
    })
}

/// Releases a hold. Its footage may then be deleted, so only an admin may release an admin's hold.
pub fn release_hold(
    state: &mut State,
    attempt: &mut Attempt,
    caller: &Caller,
    id: HoldId,
) -> Planned<()> {
    let (stream, hold) = state.catalog.streams().hold(id)?;
    caller.check_stream(&stream.name)?;
    if caller.token.role != Role::Admin && !hold.is_operators && !hold.is_event_hold() {
        return Err(Error::Forbidden(format!(
            "hold {id} is an admin's, so only an admin can release it; ask one"
        ))
        .into());
    }
    attempt.claim_family(&stream.name)?;
    let mut txn = Txn::default();
    remove_hold(state, &mut txn, stream, id, attempt.now)?;
    let event = AuditEvent {
        range: Some((hold.from, hold.to)),
        ..caller.event_on(Action::Released, &stream.name, &hold.reason)
    };
    Ok(Plan::commit(txn).durable().audited([event]))
}

fn remove_hold(
    state: &State,
    txn: &mut Txn,
    stream: &Stream,
    id: HoldId,
    now: Now,
) -> Result<(), Error> {
    let mut stream = stream.clone();
    stream.retention.holds.retain(|hold| hold.id != id);
    tracing::info!("hold {id} on \"{}\" has ended", stream.name);
    save(state, txn, stream, now)
}

/// Removes some of the holds that have expired, at most one of each family.
pub fn expire_holds(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    let mut txn = Txn::default();
    let mut events = Vec::new();
    let streams = state.catalog.streams();
    let expired = streams.expired_holds(state.retention_time(attempt.now));
    for id in expired
        .take_while(|_| !state.recovery.is_stale())
        .take(MAX_EXPIRING)
    {
        let (stream, hold) = streams.hold(id)?;
        if !attempt.try_claim_anew(Scope::Family(stream.name.family())) {
            continue;
        }
        remove_hold(state, &mut txn, stream, id, attempt.now)?;
        if !hold.is_event_hold() {
            let detail = format!("it has expired: {}", hold.reason);
            events.push(own_event(
                Action::Released,
                Some(&stream.name),
                Some((hold.from, hold.to)),
                detail,
            ));
        }
    }
    Ok(Plan::commit(txn).audited(events))
}
