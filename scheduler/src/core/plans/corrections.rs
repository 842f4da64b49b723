//! Stores the retention clock, and the corrections for takes that were recorded under a wrong clock.

use stagger_model::lifecycle::retention_clock::MAX_RESTART_GAP;
use stagger_model::{StreamId, Take, WallTime};
use stagger_node::manifest::format_time;

use super::saving::save;
use crate::core::audit::own_event;
use crate::core::context::{Caller, Now};
use crate::core::error::Error;
use crate::core::request::{Attempt, Plan, Planned, Scope};
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::audit::{Action, AuditEvent};
use crate::records::{Record, Stream};

/// Maximum corrections in one stream's rules, which every disk stores.
const MAX_CORRECTIONS: usize = 2048;
/// Maximum streams whose corrections one transaction changes.
const MAX_STREAMS: usize = 16;

/// Stores the retention clock, if that is due.
pub fn store_clock(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    if !state.retention.clock.is_due_for_storing(attempt.now) {
        return Ok(Plan::reply(()));
    }
    attempt.claim(Scope::Clock)?;
    let clock = state.retention.clock.advance(attempt.now);
    let plan = Plan::commit(Txn::from_iter([Change::Other(clock.put())]));
    Ok(plan.then(|state, now, ()| state.retention.clock.note_stored(now)))
}

/// Sets the retention clock to wall time, which an admin has `seen` and confirmed.
pub fn confirm_clock(
    state: &mut State,
    attempt: &mut Attempt,
    caller: &Caller,
    seen: WallTime,
) -> Planned<()> {
    let planned = attempt.now;
    if !(seen..seen + MAX_RESTART_GAP).contains(&planned.wall) {
        return Err(Error::Precondition(
            "the scheduler's clock has changed since it was shown; run the command again".into(),
        )
        .into());
    }
    attempt.claim(Scope::Clock)?;
    let mut clock = state.retention.clock.advance(planned);
    let detail = format!(
        "confirmed the clock, where the retention clock showed {}",
        format_time(clock.time())
    );
    clock.confirm(planned.wall);
    let plan = Plan::commit(Txn::from_iter([Change::Other(clock.put())]));
    Ok(plan
        .durable()
        .audited([caller.event(Action::Changed, detail)])
        .then(move |state, now, ()| {
            state
                .retention
                .clock
                .confirm(planned.wall + now.since(planned.mono), now);
        }))
}

/// Notes how far the dates of a new `take` are wrong, given the time on its `recorder`'s clock.
/// Nothing of its stream expires until the correction has been saved.
pub fn correct_take(
    state: &mut State,
    stream: &Stream,
    take: &Take,
    recorder: Option<WallTime>,
    now: Now,
) -> Result<(), Error> {
    let clock = state.retention.clock.advance(now);
    let correction = if state.catalog.streams().head_of(stream).is_clip() {
        clock.correct_import(take.id, now.wall)
    } else {
        clock.correct(take.id, recorder.unwrap_or(now.wall), now.wall)
    };
    let is_known = stream
        .retention
        .corrections
        .iter()
        .any(|known| known.take == take.id);
    match correction {
        Some(correction) if !is_known => state.retention.clock.add_unsaved(stream.id, correction),
        _ => Ok(()),
    }
}

/// The unsaved corrections that a plan has moved into their streams' rules.
#[derive(Default)]
pub struct Corrected {
    counts: Vec<(StreamId, usize)>,
    events: Vec<AuditEvent>,
}

impl Corrected {
    /// Moves the unsaved corrections of `stream` into its rules, and returns whether it had any.
    pub fn add(&mut self, state: &State, stream: &mut Stream) -> bool {
        let unsaved = state.retention.clock.unsaved_of(stream.id);
        if unsaved.is_empty() || state.recovery.is_stale() {
            return false;
        }
        self.counts.push((stream.id, unsaved.len()));
        let corrections = &mut stream.retention.corrections;
        corrections.retain(|known| unsaved.iter().all(|new| new.take != known.take));
        corrections.extend(unsaved);
        let mut has_dropped_needed = false;
        while corrections.len() > MAX_CORRECTIONS {
            // One that hastens deletion is the least important, and then the oldest.
            let harmless = corrections
                .iter()
                .position(|correction| correction.offset() <= 0);
            corrections.remove(harmless.unwrap_or(0));
            has_dropped_needed |= harmless.is_none();
        }
        if has_dropped_needed {
            let detail = "its recorder's clock has been wrong for so long that its oldest \
                          footage is now aged by its dates";
            self.events.push(own_event(
                Action::Changed,
                Some(&stream.name),
                None,
                detail.into(),
            ));
        }
        true
    }

    /// Commits `txn`, which saves the streams.
    pub fn commit(self, txn: Txn) -> Plan<()> {
        Plan::commit(txn).audited(self.events).then(|state, _, ()| {
            for (stream, count) in self.counts {
                state.retention.clock.note_saved(stream, count);
            }
        })
    }
}

/// Saves some of the corrections that were not saved with their takes.
pub fn save_corrections(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    let mut txn = Txn::default();
    let mut corrected = Corrected::default();
    for id in state
        .retention
        .clock
        .streams_with_unsaved()
        .take(MAX_STREAMS)
    {
        let mut stream = Stream::clone(state.catalog.streams().by_id(id)?);
        if attempt.try_claim_anew(Scope::Family(stream.name.family()))
            && corrected.add(state, &mut stream)
        {
            save(state, &mut txn, stream, attempt.now)?;
        }
    }
    Ok(corrected.commit(txn))
}

/// Resolves some streams' doubtful corrections, if wall time and the retention clock agree.
pub fn settle_corrections(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    let now = attempt.now;
    let mut txn = Txn::default();
    if !state.retention.clock.can_settle(now) || state.recovery.is_stale() {
        return Ok(Plan::reply(()));
    }
    let is_unsettled = |stream: &Stream| {
        stream
            .retention
            .corrections
            .iter()
            .any(|each| each.is_disputed())
    };
    let unsettled = state
        .catalog
        .streams()
        .all()
        .filter(|stream| is_unsettled(stream));
    let unsettled = Vec::from_iter(unsettled.take(MAX_STREAMS).cloned());
    if unsettled.is_empty() {
        state.retention.clock.note_all_settled();
        return Ok(Plan::reply(()));
    }
    attempt.claim(Scope::Clock)?;
    let clock = state.retention.clock.advance(now);
    for stream in unsettled {
        let mut stream = Stream::clone(&stream);
        let settled = stream
            .retention
            .corrections
            .iter()
            .filter_map(|&each| clock.settle(each));
        stream.retention.corrections = settled.collect();
        if attempt.try_claim_anew(Scope::Family(stream.name.family())) {
            save(state, &mut txn, stream, now)?;
        }
    }
    if !txn.is_empty() {
        // Settling depends on how far the clock has moved, which must survive a restart.
        txn.push(Change::Other(clock.put()));
    }
    Ok(Plan::commit(txn))
}
