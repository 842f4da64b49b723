//! Adds up what the disks hold and have deleted of each stream, and tells them what may go.
//!
//! Each disk deletes by the stream's rules, and is told only what no single disk can know.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use stagger_model::types::units::{format_duration, format_size};
use stagger_model::{DiskId, NodeId, StreamId, WallTime};
use stagger_node::manifest::format_time;

use crate::core::audit::own_event;
use crate::core::context::Now;
use crate::core::request::{Attempt, Plan, Planned, Scope};
use crate::core::retention::erasures::Place;
use crate::core::retention::usage::{Cut, Listed};
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::audit::Action;
use crate::records::{MAX_EDITS, Record, Stream};

/// What a disk needs to know to delete the expired footage of one stream.
#[derive(Debug)]
pub struct Expiry {
    pub stream: StreamId,
    /// The footage that ends by this time is over the stream's `--keep-size`.
    pub oversize: WallTime,
    /// The footage that ends by this time has a verified copy in the archive.
    pub archived: WallTime,
    pub quiet: Vec<Range<WallTime>>,
    /// Whether the recorder may have begun a take under a wrong clock.
    pub doubts_dates: bool,
    /// What full disks have deleted, so that this one does the same.
    pub cuts: Vec<Cut>,
}

/// Stores what a `disk` of `node` has listed.
pub fn on_listing(state: &mut State, node: NodeId, disk: DiskId, listed: Vec<Listed>, now: Now) {
    let retention = &mut state.retention;
    let before = retention.usage.streams_on(disk).unwrap_or_default();
    let before: HashSet<_> = before
        .iter()
        .take_while(|_| state.catalog.has_many_rings())
        .collect();
    for Listed {
        stream, deleted, ..
    } in &listed
    {
        let Some(known) = state.catalog.streams().get(*stream) else {
            if state.catalog.is_erased(*stream) {
                retention.erasures.note_leftover(*stream, Place::Disk(disk));
            }
            continue;
        };
        retention.deletions.count(*stream, disk, deleted, now.mono);
        // A disk may have footage that no ring accounts for, such as some from the archive.
        let is_on_own_ring = || {
            let mut own = state.catalog.arrangement().rings_on(disk);
            own.any(|ring| {
                known
                    .rings
                    .as_ref()
                    .is_none_or(|rings| rings.contains(&ring))
            })
        };
        if state.catalog.has_many_rings() && !before.contains(stream) && !is_on_own_ring() {
            retention.rules.mark_for(node, *stream);
        }
    }
    retention.usage.list(disk, listed);
}

/// What `disk` needs to know to delete the expired footage of each stream that it holds.
pub fn expiries(state: &mut State, disk: DiskId, now: Now) -> Vec<Expiry> {
    // A recorder that ran without a scheduler must first report whether its clock was wrong.
    if state.recovery.is_stale() || !state.is_warmed_up(now) {
        return Vec::new();
    }
    let mut expiries = Vec::new();
    for id in state
        .retention
        .usage
        .streams_on(disk)
        .unwrap_or_default()
        .to_vec()
    {
        let Some(stream) = state
            .catalog
            .streams()
            .get(id)
            .filter(|_| !state.retention.clock.has_unsaved(id))
        else {
            continue;
        };
        state.retention.usage.review_size(stream);
        expiries.push(Expiry {
            stream: id,
            oversize: oversize(state, stream),
            archived: state.archive.archived_until(stream),
            quiet: quiet_periods(state, stream),
            doubts_dates: may_have_unlisted_take(state, stream, now),
            cuts: state
                .retention
                .usage
                .of(id)
                .flat_map(|each| &each.cuts)
                .copied()
                .collect(),
        });
    }
    expiries
}

/// The periods of `stream` that a scene's `quiet` rule allows to be deleted. A layer has those of
/// its parent.
pub fn quiet_periods(state: &State, stream: &Stream) -> Vec<Range<WallTime>> {
    let head = state.catalog.streams().head_of(stream);
    state.analytics.quiet_periods(head.id, &state.membership)
}

/// The time up to which `stream` is over its `--keep-size`. A layer follows its parent.
fn oversize(state: &State, stream: &Stream) -> WallTime {
    state
        .retention
        .usage
        .oversize(state.catalog.streams().head_of(stream).id)
}

/// Whether a live recorder may be writing an unregistered take, whose dates may need
/// correcting.
fn may_have_unlisted_take(state: &State, stream: &Stream, now: Now) -> bool {
    let is_live = !state.catalog.streams().head_of(stream).is_clip();
    is_live
        && stream.recorder.is_some()
        && state
            .admission
            .recording(stream)
            .is_none_or(|lease| lease.may_have_unlisted_take(now.mono))
}

/// The time up to which the footage of `stream` has expired, and is not worth repairing unless
/// it is held.
pub fn expired(state: &State, stream: &Stream, now: Now) -> WallTime {
    if state.recovery.is_stale() || state.retention.clock.has_unsaved(stream.id) {
        return WallTime::MIN;
    }
    let keep = stream.retention.keep_seconds.map(Duration::from_secs);
    let expired = keep
        .map_or(WallTime::MIN, |keep| state.retention_time(now) - keep)
        .max(oversize(state, stream));
    match stream.retention.archive_after_seconds {
        Some(_) => expired.min(state.archive.archived_until(stream)),
        None => expired,
    }
}

/// Stores some of the records of deletions that are due, with their audit entries.
pub fn save_deletions(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    let now = attempt.now;
    let mut txn = Txn::default();
    let mut events = Vec::new();
    let mut saving = Vec::new();
    let deletions = &mut state.retention.deletions;
    for id in Vec::from_iter(deletions.due(now.mono).take(MAX_EDITS / 4)) {
        let Some(stream) = state.catalog.streams().get(id) else {
            deletions.forget(id);
            continue;
        };
        if !attempt.try_claim(Scope::Family(stream.name.family())) {
            continue;
        }
        let (record, unaudited) =
            deletions.begin_saving(id, |disk| state.catalog.disk(disk).is_some(), now.mono);
        txn.push(Change::Other(record.put()));
        for deleted in &unaudited {
            let detail = format!(
                "{} of footage ({}), up to {}, {}",
                format_duration(deleted.length),
                format_size(deleted.bytes),
                format_time(deleted.until),
                deleted.reason.phrase()
            );
            events.push(own_event(Action::Deleted, Some(&stream.name), None, detail));
        }
        saving.push((id, unaudited));
    }
    Ok(Plan::commit(txn).audited(events).or_else(|state, now, _| {
        for (stream, unaudited) in saving {
            state
                .retention
                .deletions
                .fail_saving(stream, &unaudited, now.mono);
        }
    }))
}
