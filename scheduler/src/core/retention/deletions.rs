//! Each stream's record of deletions, and which of them are due to be stored and audited.
//!
//! The core owns the [`Deletions`]. The disks keep running totals, so a record is stored only
//! rarely: a leader that loads an older one works out the rest from the totals.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use stagger_model::lifecycle::deletion_record::{Deleted, DeletionRecord};
use stagger_model::{DiskId, MonoTime, StreamId};

use crate::records::StreamDeletions;

/// How long a routine change to a record waits to be stored.
const ROUTINE_DELAY: Duration = Duration::from_secs(6 * 3600);
/// How long any other change waits, so that the disks of one deletion share one audit entry.
const AUDIT_DELAY: Duration = Duration::from_secs(5);
/// Continuing deletion makes at most one audit entry for each stream and reason in this time.
const AUDIT_INTERVAL: Duration = Duration::from_secs(600);

/// A record's changes that the catalog does not have yet.
#[derive(Debug)]
struct Unsaved {
    /// When the record is to be stored.
    due: MonoTime,
    /// The deletions that are not yet in the audit log, by reason.
    unaudited: DeletionRecord,
}

/// The deletion records of all streams.
#[derive(Debug, Default)]
pub struct Deletions {
    records: HashMap<StreamId, DeletionRecord>,
    unsaved: HashMap<StreamId, Unsaved>,
    /// The streams of `unsaved`, in the order in which they are due.
    by_due: BTreeSet<(MonoTime, StreamId)>,
    audited_at: HashMap<StreamId, MonoTime>,
}

impl Deletions {
    pub fn new(stored: Vec<StreamDeletions>) -> Self {
        let records = stored
            .into_iter()
            .map(|stored| (stored.stream, stored.record));
        Self {
            records: records.collect(),
            ..Self::default()
        }
    }

    pub fn of(&self, stream: StreamId) -> Option<&DeletionRecord> {
        self.records.get(&stream)
    }

    pub fn forget(&mut self, stream: StreamId) {
        self.records.remove(&stream);
        self.audited_at.remove(&stream);
        self.take_unsaved(stream);
    }

    /// Updates a stream's record from the running `totals` that `disk` reports.
    pub fn count(&mut self, stream: StreamId, disk: DiskId, totals: &[Deleted], now: MonoTime) {
        for &total in totals {
            if let Some(new) = self.records.entry(stream).or_default().count(disk, total) {
                self.schedule(stream, &[new], now, ROUTINE_DELAY);
            }
        }
    }

    /// Adds a deletion that no disk has a total of, and that must therefore be stored soon.
    pub fn add(&mut self, stream: StreamId, deleted: Deleted, now: MonoTime) {
        self.records.entry(stream).or_default().add(deleted);
        self.schedule(stream, &[deleted], now, AUDIT_DELAY);
    }

    fn take_unsaved(&mut self, stream: StreamId) -> Option<Unsaved> {
        let unsaved = self.unsaved.remove(&stream)?;
        self.by_due.remove(&(unsaved.due, stream));
        Some(unsaved)
    }

    /// Schedules the record to be stored within `delay`, or sooner if `new` needs an audit entry.
    fn schedule(&mut self, stream: StreamId, new: &[Deleted], now: MonoTime, delay: Duration) {
        let mut unsaved = self.take_unsaved(stream).unwrap_or_else(|| Unsaved {
            due: now + delay,
            unaudited: DeletionRecord::default(),
        });
        unsaved.due = unsaved.due.min(now + delay);
        for &deleted in new.iter().filter(|deleted| !deleted.reason.is_routine()) {
            let earliest = self
                .audited_at
                .get(&stream)
                .map_or(now, |&at| at + AUDIT_INTERVAL);
            unsaved.due = unsaved.due.min(earliest.max(now + AUDIT_DELAY));
            unsaved.unaudited.add(deleted);
        }
        self.by_due.insert((unsaved.due, stream));
        self.unsaved.insert(stream, unsaved);
    }

    /// The streams whose records are due to be stored.
    pub fn due(&self, now: MonoTime) -> impl Iterator<Item = StreamId> {
        let due = self.by_due.range(..=(now, StreamId(u64::MAX)));
        due.map(|&(_, stream)| stream)
    }

    /// Returns the record of `stream` for storing, and the deletions that must be audited with it.
    /// The record keeps the totals only of disks that are known.
    pub fn begin_saving(
        &mut self,
        stream: StreamId,
        is_known: impl Fn(DiskId) -> bool,
        now: MonoTime,
    ) -> (StreamDeletions, Vec<Deleted>) {
        let unsaved = self.take_unsaved(stream);
        let unaudited = unsaved.map_or_else(Vec::new, |unsaved| unsaved.unaudited.totals());
        if !unaudited.is_empty() {
            self.audited_at.insert(stream, now);
        }
        let record = self.records.entry(stream).or_default();
        record.retain_disks(is_known);
        (
            StreamDeletions {
                stream,
                record: record.clone(),
            },
            unaudited,
        )
    }

    /// Takes back what [`Self::begin_saving`] returned, as it could not be stored.
    pub fn fail_saving(&mut self, stream: StreamId, unaudited: &[Deleted], now: MonoTime) {
        self.schedule(stream, unaudited, now, AUDIT_DELAY);
    }
}

#[cfg(test)]
mod tests {
    use stagger_model::WallTime;
    use stagger_model::lifecycle::deletion::DeletionReason;

    use super::*;

    fn total(reason: DeletionReason, bytes: u64) -> Deleted {
        let time = WallTime(1);
        Deleted {
            reason,
            bytes,
            length: Duration::from_secs(bytes),
            first: time,
            last: time,
            until: time,
        }
    }

    #[test]
    fn a_deletion_that_is_not_routine_is_audited_soon_and_again_if_its_commit_fails() {
        let mut deletions = Deletions::default();
        let start = Duration::ZERO;
        deletions.count(
            StreamId(1),
            DiskId(1),
            &[total(DeletionReason::Room, 5)],
            start,
        );
        deletions.count(
            StreamId(2),
            DiskId(1),
            &[total(DeletionReason::Minimum, 7)],
            start,
        );
        assert!(deletions.due(AUDIT_DELAY).eq([StreamId(2)]));

        let (_, unaudited) = deletions.begin_saving(StreamId(2), |_| true, AUDIT_DELAY);
        assert_eq!(unaudited, [total(DeletionReason::Minimum, 7)]);
        assert_eq!(deletions.due(AUDIT_DELAY * 2).count(), 0);
        deletions.fail_saving(StreamId(2), &unaudited, AUDIT_DELAY);
        assert!(deletions.due(ROUTINE_DELAY).eq([StreamId(2), StreamId(1)]));
        assert_eq!(
            deletions
                .begin_saving(StreamId(2), |_| true, ROUTINE_DELAY)
                .1,
            unaudited
        );
    }
}
