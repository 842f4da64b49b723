//! Registers and edits takes. They grow by the day, so the core does not keep them: whoever edits
//! them reads them from the store first.

use std::collections::HashSet;
use std::sync::Arc;

use stagger_model::footage::survival::{Survives, of_layout};
use stagger_model::types::access::Right;
use stagger_model::{Layout, StreamId, Take, TakeId, WallTime};
use stagger_node::manifest::{self, SourceKind};
use stagger_proto::ticket::{Access, TicketClaims};

use super::corrections::{Corrected, correct_take};
use super::grants::check_ticket;
use super::saving::{add_ring, save};
use crate::core::context::Caller;
use crate::core::error::Error;
use crate::core::request::{Attempt, Halt, Planned};
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::takes::StoredTake;
use crate::records::{Edit, Record, RingId, Source, Stream};

/// Stores a take that a recorder has begun, with the kind of source that it came from.
/// `recorder_time` is what the clock that dated it shows.
pub fn register_take(
    state: &mut State,
    attempt: &mut Attempt,
    caller: &Caller,
    claims: &TicketClaims,
    take: &Take,
    recorder_time: Option<WallTime>,
) -> Planned<()> {
    let now = attempt.now;
    check_ticket(state, claims, caller, now)?;
    if !claims.allows_writing() || claims.stream != take.stream {
        return Err(Error::Forbidden("the ticket is not for recording this stream".into()).into());
    }
    let mut stream = Stream::clone(state.catalog.streams().by_id(take.stream)?);
    attempt.claim_family(&stream.name)?;
    // A deposed feed would acknowledge frames that its successor may never be sent.
    let is_feed = claims.access == Access::Record && stream.source == Source::Feed;
    if is_feed && stream.recorder != Some(claims.grant) {
        return Err(Error::Deposed.into());
    }
    // A ticket from when the stream was a feed must not pass for its camera's.
    let is_gateway = caller.token.role.has(Right::Join) && !caller.acts_for_another;
    let kind = match stream.source {
        Source::Camera { .. } if is_gateway => SourceKind::Camera,
        Source::Clip { .. } => SourceKind::Import,
        _ => SourceKind::Feed,
    };
    let source = manifest::Source {
        kind,
        name: Some(stream.name.to_string()),
    };
    let stored = StoredTake::new(take).with_source(source);
    let mut txn = Txn::from_iter([Change::Takes(stream.id, vec![stored.put()])]);
    // The recorder's clock has moved on while the request waited.
    let recorder_time = recorder_time.map(|time| time + now.since(attempt.received));
    correct_take(state, &stream, take, recorder_time, now)?;
    let mut corrected = Corrected::default();
    let has_new_ring = add_ring(state, &mut txn, &mut stream, &take.layout);
    if corrected.add(state, &mut stream) || has_new_ring {
        save(state, &mut txn, stream, now)?;
    }
    let Take { stream, layout, .. } = take.clone();
    Ok(corrected.commit(txn).then(move |state, now, ()| {
        // A leader that has not heard from its disks yet would count them as lost.
        if state.are_disks_known(now) {
            let survives = of_layout(&layout, state.membership.locations());
            state.survival.note_take(stream, survives, now.mono);
            // Only a survey tells that the take should be spread once more machines are there.
            if survives < Survives::Machine && layout.redundancy().parity() > 0 {
                state.mark_for_repair(stream, now);
            }
        }
    }))
}

/// The most that is known of the source of a take that was registered without one.
pub fn unknown_source(stream: &Stream) -> SourceKind {
    if stream.is_clip() {
        SourceKind::Import
    } else {
        SourceKind::CameraOrFeed
    }
}

/// A change to a stream's takes, worked out from reading them.
#[derive(Clone, Debug, Default)]
pub struct TakesChange {
    pub edits: Vec<Edit>,
    /// The layouts of the takes that are added.
    pub layouts: Vec<Layout>,
    /// The takes that are removed.
    pub obsolete: HashSet<TakeId>,
    /// The rings of all takes that are left, the latest last; `None` if none is removed.
    pub rings: Option<Vec<RingId>>,
}

/// Builds the transaction for `change`, which was worked out while the stream's takes had this
/// `version`. Returns `None` if they have changed since.
pub fn edit_takes(
    state: &State,
    attempt: &mut Attempt,
    id: StreamId,
    version: u64,
    change: &TakesChange,
) -> Result<Option<Txn>, Halt> {
    let before = state.catalog.streams().by_id(id)?;
    attempt.claim_family(&before.name)?;
    if state.catalog.takes_version(id) != version {
        return Ok(None);
    }
    let mut txn = Txn::default();
    let mut stream = Stream::clone(before);
    if !change.edits.is_empty() {
        txn.push(Change::Takes(id, change.edits.clone()));
    }
    if change.rings.is_some() {
        stream.rings.clone_from(&change.rings);
    }
    let running = state
        .admission
        .recording(before)
        .and_then(|lease| lease.claims.layout.as_ref());
    for layout in change.layouts.iter().chain(running) {
        add_ring(state, &mut txn, &mut stream, layout);
    }
    if !state.recovery.is_stale() {
        stream
            .retention
            .corrections
            .retain(|correction| !change.obsolete.contains(&correction.take));
    }
    if stream.retention != before.retention {
        save(state, &mut txn, stream, attempt.now)?;
    } else if stream.rings != before.rings {
        txn.put_stream(Arc::new(stream));
    }
    Ok(Some(txn))
}
