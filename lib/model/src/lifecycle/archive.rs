//! Decides what to copy to the archive, in which objects, and what may leave it.

use std::ops::Range;
use std::time::Duration;

use crate::footage::coverage::BlockRange;
use crate::lifecycle::deletion::{DeletionCandidate, DeletionPolicy, DeletionTrigger, decide};
use crate::lifecycle::retention::Retention;
use crate::types::ranges::{RangeSet, difference};
use crate::{BlockNumber, BytesPerSecond, GapReason, Take, WallTime};

/// An archive object takes no more runs once it has this many bytes.
pub const TARGET_OBJECT_BYTES: u64 = 64 << 20;
/// Maximum number of blocks that one archive object spans.
pub const MAX_OBJECT_BLOCKS: u64 = 3600;
/// Maximum block ranges listed for a take. Beyond this, the shortest gaps are left out of the list;
/// playback still finds them.
const MAX_LISTED_RANGES: usize = 4096;
/// Minimum time that the newest footage of a recording may wait to fill an object.
const MIN_LINGER: Duration = Duration::from_secs(10);
/// Maximum time that the newest footage of a recording may wait to fill an object.
const MAX_LINGER: Duration = Duration::from_secs(3600);

/// A range of block numbers, without the times and the gap that a [`BlockRange`] has.
pub type Blocks = Range<BlockNumber>;

/// The block numbers of each range.
pub fn blocks_of(stretches: &[BlockRange]) -> Vec<Blocks> {
    stretches.iter().map(|range| range.blocks.clone()).collect()
}

/// Merges `all`, which are block ranges of `take`, into sorted, disjoint ranges. Every gap gets a
/// reason.
pub fn union(take: &Take, mut all: Vec<BlockRange>) -> Vec<BlockRange> {
    let is_recorded = |gap: Option<GapReason>| gap.is_some_and(GapReason::is_stored);
    all.sort_by_key(|range| (range.blocks.start, !is_recorded(range.gap)));
    all.dedup_by(|next, last| {
        let follows = next.blocks.start < last.blocks.end
            || next.blocks.start == last.blocks.end && !is_recorded(next.gap);
        if follows && last.blocks.end < next.blocks.end {
            last.blocks.end = next.blocks.end;
            last.to = next.to;
        }
        follows
    });
    for range in all
        .iter_mut()
        .filter(|range| range.blocks.start > take.first_block)
    {
        range.gap.get_or_insert(GapReason::Missing);
    }
    all
}

/// Merges ranges across ever longer gaps, until they are few enough for one catalog entry.
pub fn coalesce_for_catalog(mut stretches: Vec<BlockRange>) -> Vec<BlockRange> {
    let mut absent = 0;
    while stretches.len() > MAX_LISTED_RANGES && absent < MAX_OBJECT_BLOCKS {
        stretches.dedup_by(|next, last| {
            let is_near = next.blocks.start <= last.blocks.end + absent;
            if is_near {
                last.blocks.end = next.blocks.end;
                last.to = next.to;
            }
            is_near
        });
        absent = absent * 2 + 1;
    }
    stretches
}

/// The parts of the block ranges that remain once the blocks that are `gone` are removed.
pub fn remaining(take: &Take, stretches: &[BlockRange], gone: &[Blocks]) -> Vec<BlockRange> {
    let gone = RangeSet::new(gone);
    let parts = |whole: &BlockRange| {
        let part = |blocks: Blocks| {
            let is_first = blocks.start == whole.blocks.start;
            let is_last = blocks.end == whole.blocks.end;
            BlockRange {
                from: if is_first {
                    whole.from
                } else {
                    take.time_of(blocks.start)
                },
                to: if is_last {
                    whole.to
                } else {
                    take.time_of(blocks.end)
                },
                gap: if is_first {
                    whole.gap
                } else {
                    Some(GapReason::Missing)
                },
                blocks,
            }
        };
        gone.subtract_from(&whole.blocks)
            .into_iter()
            .map(part)
            .collect::<Vec<_>>()
    };
    stretches.iter().flat_map(parts).collect()
}

/// One take, as the rules for the archive see it.
#[derive(Clone, Copy, Debug)]
pub struct ArchiveCandidate<'a> {
    pub take: &'a Take,
    pub retention: &'a Retention,
    /// Blocks that the disks have.
    pub on_disks: &'a [BlockRange],
    /// Blocks that the archive already has.
    pub archived: &'a [BlockRange],
    /// The take's rate if it is still being recorded.
    pub growing: Option<BytesPerSecond>,
    /// The time of the retention clock.
    pub now: WallTime,
}

impl ArchiveCandidate<'_> {
    /// The current time, as the take's recorder would date it.
    pub fn present(&self) -> WallTime {
        self.retention.date_in(self.take.id, self.now)
    }

    /// The take's blocks that may contain footage of the `held` times.
    fn blocks(&self, held: impl Iterator<Item = Range<WallTime>>) -> Vec<Blocks> {
        let overlapping = held.filter(|held| self.take.start <= held.end);
        // Frames that came late are in later blocks than their time says.
        overlapping
            .map(|held| self.take.block_at(held.start)..self.take.block_at(held.end) + 8)
            .collect()
    }

    /// The blocks that are too old for the archive, and not held.
    fn expired(&self) -> Vec<Blocks> {
        let keep = self.retention.archive_keep_seconds.map(Duration::from_secs);
        let young = self
            .take
            .block_at(keep.map_or(WallTime::MIN, |keep| self.present() - keep));
        difference(
            &[self.take.first_block..young],
            &self.blocks(self.retention.held()),
        )
    }

    /// The blocks that the rules want archived, now or later, and that the archive lacks.
    pub fn pending(&self) -> Vec<Blocks> {
        let lacking = difference(&blocks_of(self.on_disks), &blocks_of(self.archived));
        match self.retention {
            Retention {
                archive_after_seconds: Some(_),
                ..
            } => difference(&lacking, &self.expired()),
            _ => difference(
                &lacking,
                &difference(&lacking, &self.blocks(self.retention.held_for_archive())),
            ),
        }
    }

    /// The blocks for the next object, chosen from the `pending` ones; empty if it is too soon.
    /// Once the first block is due, younger blocks go with it, so that objects are large.
    pub fn next_object(&self, pending: &[Blocks]) -> Vec<Blocks> {
        let after = self
            .retention
            .archive_after_seconds
            .map(Duration::from_secs);
        let is_due = |blocks: &Blocks| {
            after.is_some_and(|after| self.take.time_of(blocks.start) + after <= self.present())
        };
        let held = difference(
            pending,
            &difference(pending, &self.blocks(self.retention.held_for_archive())),
        );
        let (wanted, linger) = match pending.first() {
            Some(first) if is_due(first) => (pending, after.unwrap_or_default()),
            _ => (&held[..], Duration::ZERO),
        };
        let Some((first, last)) = wanted.first().zip(wanted.last()) else {
            return Vec::new();
        };
        let is_at_edge = self
            .on_disks
            .last()
            .is_some_and(|newest| newest.blocks.end <= last.end);
        if let Some(rate) = self.growing.filter(|_| is_at_edge) {
            let length = self
                .take
                .time_of(last.end)
                .since(self.take.time_of(first.start));
            let has_waited = self.take.time_of(first.start) + linger.clamp(MIN_LINGER, MAX_LINGER)
                <= self.present();
            if rate.bytes_in(length) < TARGET_OBJECT_BYTES && !has_waited {
                return Vec::new();
            }
        }
        // Stop at the next archived range: an object that spanned a hold's own object would be kept
        // for as long as the hold.
        let next = self
            .archived
            .iter()
            .map(|range| range.blocks.start)
            .find(|&start| first.start < start);
        let end = next
            .unwrap_or(BlockNumber::LIMIT)
            .min(first.start + MAX_OBJECT_BLOCKS);
        difference(wanted, &[end..BlockNumber::LIMIT])
    }

    /// Whether any archived block has outlived its time in the archive.
    pub fn has_expired(&self) -> bool {
        let archived = blocks_of(self.archived);
        difference(&archived, &self.expired()) != archived
    }

    /// Whether the object with these blocks may be deleted, by the stream's `policy`.
    pub fn can_delete(&self, policy: &DeletionPolicy, object: &Blocks) -> bool {
        let span = self.take.time_of(object.start)..self.take.time_of(object.end).shifted(-1);
        let footage = DeletionCandidate {
            policy,
            take: self.take.id,
            span,
            staged_use: None,
            stored: None,
        };
        // The blocks of a hold reach a little further than its times.
        decide(&footage, DeletionTrigger::ArchiveExpiry, self.now).is_some()
            && difference(std::slice::from_ref(object), &self.expired()).is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Redundancy;
    use crate::layout::take::tests::take;
    use crate::lifecycle::holds::tests::{at, hold};

    fn range(first: u64, end: u64, gap: Option<GapReason>) -> BlockRange {
        BlockRange {
            blocks: BlockNumber(first)..BlockNumber(end),
            from: at(first),
            to: at(end),
            gap,
        }
    }

    /// The next object of a take whose first 10,000 s are on the disks.
    fn next(retention: &Retention, archived: u64, rate: Option<u64>, now: u64) -> Vec<(u64, u64)> {
        let take = take(1, Redundancy::NONE);
        let on_disks = [range(0, 10_000, None)];
        let archived = [range(0, archived, None)];
        let subject = ArchiveCandidate {
            take: &take,
            retention,
            on_disks: &on_disks,
            archived: &archived,
            growing: rate.map(BytesPerSecond),
            now: at(now),
        };
        subject
            .next_object(&subject.pending())
            .iter()
            .map(|blocks| (blocks.start.0, blocks.end.0))
            .collect()
    }

    #[test]
    fn footage_is_copied_by_age_in_large_objects() {
        let rule = Retention {
            archive_after_seconds: Some(5000),
            ..Default::default()
        };
        assert_eq!(next(&rule, 4999, Some(1000), 10_000), [(4999, 8599)]);
        assert_eq!(next(&rule, 5001, Some(1000), 10_000), []);
        let soon = Retention {
            archive_after_seconds: Some(1),
            ..Default::default()
        };
        assert_eq!(next(&soon, 9995, Some(1000), 10_000), []);
        assert_eq!(next(&soon, 9995, None, 10_000), [(9995, 10_000)]);
        assert_eq!(
            next(&soon, 9995, Some(20_000_000), 10_000),
            [(9995, 10_000)]
        );
    }

    #[test]
    fn a_hold_is_copied_at_once_and_outlives_the_archives_own_limit() {
        let mut rule = Retention {
            archives_holds: true,
            holds: vec![hold(100, 200)],
            ..Default::default()
        };
        assert_eq!(next(&rule, 0, Some(1000), 10_000), [(90, 210)]);
        rule.archive_after_seconds = Some(10);
        rule.archive_keep_seconds = Some(9000);
        assert_eq!(next(&rule, 0, None, 10_000), [(90, 210), (1000, 3690)]);
        let take = take(1, Redundancy::NONE);
        let archived = [range(0, 10_000, None)];
        let subject = ArchiveCandidate {
            take: &take,
            retention: &rule,
            on_disks: &[],
            archived: &archived,
            growing: None,
            now: at(10_000),
        };
        let can_delete = [(0, 90), (0, 91), (210, 1000), (210, 1001)].map(|(first, end)| {
            subject.can_delete(&DeletionPolicy::new(&rule), &range(first, end, None).blocks)
        });
        assert!(subject.has_expired() && can_delete == [true, false, true, false]);
    }

    #[test]
    fn the_archive_and_the_disks_join_up_and_real_gaps_stay() {
        let take = take(1, Redundancy::NONE);
        let missing = Some(GapReason::Missing);
        let silent = Some(GapReason::CameraSilent);
        let all = vec![
            range(50, 80, missing),
            range(0, 50, None),
            range(80, 90, silent),
            range(95, 99, None),
        ];
        let joined = union(&take, all);
        assert_eq!(
            joined,
            [
                range(0, 80, None),
                range(80, 90, silent),
                range(95, 99, missing)
            ]
        );
        assert_eq!(
            remaining(&take, &joined[..1], &[range(10, 20, None).blocks]),
            [range(0, 10, None), range(20, 80, missing)]
        );
        assert_eq!(
            coalesce_for_catalog((0..5000).map(|n| range(n * 3, n * 3 + 2, silent)).collect()),
            [range(0, 14_999, silent)]
        );
    }
}
