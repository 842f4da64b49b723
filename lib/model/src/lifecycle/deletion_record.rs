//! The record of what has been deleted of a stream: how much, when and why.
//!
//! Each disk keeps running totals, in the same commit that deletes. The scheduler adds what is new
//! in those to the stream's record, and stores with the record how far it has read each total. So a
//! crash of either loses nothing and counts nothing twice, and the record outlasts its disks.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::lifecycle::deletion::DeletionReason;
use crate::{DiskId, WallTime};

/// Deletions for one reason within this time make one entry.
const ENTRY_SPAN: Duration = Duration::from_secs(24 * 3600);
/// Past this many entries, the two oldest with the same reason become one.
const MAX_ENTRIES: usize = 16;

/// Footage that was deleted for one reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deleted {
    pub reason: DeletionReason,
    /// The bytes that were deleted, with copies and parity.
    pub bytes: u64,
    /// Duration of the deleted footage. Each fragment counts for its share of its block.
    pub length: Duration,
    /// When the first of the footage was deleted, by the retention clock.
    pub first: WallTime,
    /// When the last of the footage was deleted, by the retention clock.
    pub last: WallTime,
    /// The latest date in the footage that was deleted last.
    pub until: WallTime,
}

impl Deleted {
    /// Adds footage that was deleted afterwards.
    pub fn add(&mut self, later: &Self) {
        self.bytes = self.bytes.saturating_add(later.bytes);
        self.length = self.length.saturating_add(later.length);
        if self.last <= later.last {
            self.last = later.last;
            self.until = later.until;
        }
    }
}

/// How far one of a disk's running totals has been added to a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Counted {
    disk: DiskId,
    reason: DeletionReason,
    /// When the total began. A disk that has dropped a total begins a new one.
    first: WallTime,
    bytes: u64,
    /// Duration of the footage counted so far, in milliseconds.
    millis: u64,
}

/// One stream's history of deletions, which the catalog stores.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeletionRecord {
    /// The entries, oldest first.
    entries: Vec<Deleted>,
    /// How far each disk's running totals have been read.
    counted: Vec<Counted>,
}

impl DeletionRecord {
    /// The entries, oldest first.
    pub fn entries(&self) -> &[Deleted] {
        &self.entries
    }

    /// One entry for each reason, summed over the whole record.
    pub fn totals(&self) -> Vec<Deleted> {
        let mut totals = Vec::<Deleted>::new();
        for entry in &self.entries {
            match totals.iter_mut().find(|total| total.reason == entry.reason) {
                Some(total) => total.add(entry),
                None => totals.push(*entry),
            }
        }
        totals
    }

    /// Adds the part of a running `total` of `disk` that has not been counted yet, and returns that
    /// part.
    pub fn count(&mut self, disk: DiskId, total: Deleted) -> Option<Deleted> {
        let millis = total.length.as_millis() as u64;
        let reason = total.reason;
        let counted = Counted {
            disk,
            reason,
            first: total.first,
            bytes: total.bytes,
            millis,
        };
        let position = self
            .counted
            .iter()
            .position(|old| (old.disk, old.reason) == (disk, reason));
        let before = position
            .map(|position| self.counted[position])
            .filter(|old| old.first == total.first);
        let new = Deleted {
            bytes: total
                .bytes
                .saturating_sub(before.map_or(0, |old| old.bytes)),
            length: Duration::from_millis(
                millis.saturating_sub(before.map_or(0, |old| old.millis)),
            ),
            first: if before.is_some() {
                total.last
            } else {
                total.first
            },
            ..total
        };
        if new.bytes == 0 {
            return None;
        }
        match position {
            Some(position) => self.counted[position] = counted,
            None => self.counted.push(counted),
        }
        self.add(new);
        Some(new)
    }

    /// Adds a deletion, merging it into the latest entry for its reason if that began within a day.
    pub fn add(&mut self, new: Deleted) {
        let latest = self
            .entries
            .iter_mut()
            .rfind(|entry| entry.reason == new.reason);
        match latest.filter(|entry| new.last < entry.first + ENTRY_SPAN) {
            Some(entry) => entry.add(&new),
            None => self.entries.push(new),
        }
        if self.entries.len() > MAX_ENTRIES {
            self.join_oldest();
        }
    }

    /// Forgets how far the totals of disks that are gone for good were read.
    pub fn retain_disks(&mut self, is_known: impl Fn(DiskId) -> bool) {
        self.counted.retain(|counted| is_known(counted.disk));
    }

    /// Merges the oldest two entries that have the same reason.
    fn join_oldest(&mut self) {
        for later in 1..self.entries.len() {
            let reason = self.entries[later].reason;
            if let Some(earlier) = self.entries[..later]
                .iter()
                .position(|entry| entry.reason == reason)
            {
                let later = self.entries.remove(later);
                self.entries[earlier].add(&later);
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lifecycle::holds::tests::at;

    fn total(reason: DeletionReason, bytes: u64, last: u64) -> Deleted {
        let length = Duration::from_secs(bytes);
        Deleted {
            reason,
            bytes,
            length,
            first: at(0),
            last: at(last),
            until: at(last),
        }
    }

    #[test]
    fn a_total_that_is_told_again_or_begun_anew_counts_once() {
        let mut record = DeletionRecord::default();
        record.count(DiskId(1), total(DeletionReason::Room, 10, 5));
        record.count(DiskId(2), total(DeletionReason::Room, 10, 5));
        assert_eq!(
            record.count(DiskId(1), total(DeletionReason::Room, 10, 5)),
            None
        );
        assert_eq!(
            record
                .count(DiskId(1), total(DeletionReason::Room, 25, 9))
                .map(|new| new.bytes),
            Some(15)
        );
        record.count(
            DiskId(1),
            Deleted {
                first: at(20),
                ..total(DeletionReason::Room, 3, 20)
            },
        );
        assert_eq!(record.entries(), [total(DeletionReason::Room, 38, 20)]);
    }

    #[test]
    fn years_of_deleting_keep_their_sum_and_a_rare_reason_keeps_its_day() {
        let mut record = DeletionRecord::default();
        record.count(DiskId(1), total(DeletionReason::Import, 7, 0));
        for hour in 1..=3 * 365 * 24 {
            record.count(DiskId(1), total(DeletionReason::Room, hour, hour * 3600));
        }
        assert_eq!(record.entries().len(), MAX_ENTRIES);
        assert_eq!(record.entries()[0], total(DeletionReason::Import, 7, 0));
        let totals = Vec::from_iter(record.totals().iter().map(|total| total.bytes));
        assert_eq!(totals, [7, 3 * 365 * 24]);
        assert_eq!(record.entries()[MAX_ENTRIES - 2].bytes, 24);
    }
}
