//! Decides what a disk must fetch, and what it may drop.
//!
//! Both follow from comparing what the disks hold with where footage belongs. Catching up,
//! rebuilding, repairing corruption, draining and rebalancing are therefore one process, which
//! keeps no state and can restart at any time.

use std::ops::Range;

use crate::footage::coverage::{BlockRange, StrandInventory, TakeInventory};
use crate::layout::crowding::is_more_crowded_than;
use crate::layout::home::Home;
use crate::layout::substitution::{Substitution, SubstitutionCause, homes};
use crate::lifecycle::deletion::{DeletionPolicy, EvictionClass};
use crate::{BlockNumber, DiskId, GapReason, Take, WallTime};

/// How far a full disk has evicted one stream's footage to free space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EvictionWatermark {
    /// Start of the take that eviction has reached. It is compared first, since a fast source's
    /// takes overlap in time.
    pub take: WallTime,
    /// The time within that take up to which footage has been evicted.
    pub until: WallTime,
}

/// The footage of a stream that a disk should not fetch, because it would only delete it again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unwanted<'a> {
    /// The stream's policy, and the time of the retention clock. Without them, nothing is
    /// protected.
    pub policy: Option<(&'a DeletionPolicy, WallTime)>,
    /// How far the disk has evicted the stream.
    pub watermark: Option<EvictionWatermark>,
    /// Footage before this time has expired.
    pub expired: Option<WallTime>,
    /// Periods that a `quiet` rule no longer keeps.
    pub quiet: &'a [Range<WallTime>],
}

impl Unwanted<'_> {
    /// How well the run that `block` is in is protected.
    pub fn standing(self, take: &Take, block: BlockNumber) -> EvictionClass {
        let start = take.time_of(take.layout.run_of(block).start);
        let span = start - take.cycle()..start + take.cycle();
        self.policy
            .map_or(EvictionClass::Ordinary, |(policy, now)| {
                policy.eviction_class(take.id, &span, now)
            })
    }

    /// Whether the run that `block` is in is unwanted.
    fn has(self, take: &Take, block: BlockNumber) -> bool {
        let until = take.time_of(take.layout.run_of(block).start);
        let recorded = self
            .policy
            .map_or(until, |(policy, _)| policy.recorded_at(take.id, until));
        let is_deleted = Some(EvictionWatermark {
            take: take.start,
            until,
        }) < self.watermark;
        let is_expired = Some(until.max(recorded)) < self.expired
            || recorded <= until && self.quiet.iter().any(|quiet| quiet.contains(&until));
        if !is_deleted && !is_expired {
            return false;
        }
        match self.standing(take, block) {
            EvictionClass::Ordinary => true,
            EvictionClass::Guaranteed => is_deleted,
            EvictionClass::Held => false,
        }
    }
}

/// What the disk of `home` reports of that home's strand.
fn inventory_at<'a>(inventory: &'a TakeInventory, home: &Home) -> Option<&'a StrandInventory> {
    inventory
        .strands()
        .find(|report| report.disk == home.disk && report.strand.id == home.strand.id)
}

/// Whether `report` has all of `blocks`, undamaged.
fn has_whole(report: Option<&StrandInventory>, blocks: &Range<BlockNumber>) -> bool {
    report.is_some_and(|report| {
        report
            .range_at(blocks.start)
            .is_some_and(|range| blocks.end <= range.blocks.end)
            && !report.damaged.iter().any(|block| blocks.contains(block))
    })
}

/// Splits `blocks` into ranges of one block each.
fn single_blocks(blocks: Range<BlockNumber>) -> impl Iterator<Item = Range<BlockNumber>> {
    (blocks.start.0..blocks.end.0).map(|block| BlockNumber(block)..BlockNumber(block + 1))
}

/// The `readable` blocks that `home` lacks or has damaged, in order, and split at run boundaries.
pub fn missing_blocks(
    inventory: &TakeInventory,
    readable: &[BlockRange],
    home: &Home,
    unwanted: Unwanted,
) -> Vec<Range<BlockNumber>> {
    let report = inventory_at(inventory, home);
    let take = &inventory.take;
    let runs = readable
        .iter()
        .flat_map(|range| home.strand.runs(range.blocks.clone()));
    let mut lacking = Vec::<Range<BlockNumber>>::new();
    let damaged = report.map_or(&[][..], |report| &report.damaged);
    for run in runs {
        // Damage is repaired for as long as the disk has the block, however soon it may be deleted.
        let is_wanted = !unwanted.has(take, run.start);
        if !is_wanted && damaged.is_empty() || has_whole(report, &run) {
            continue;
        }
        let is_lacking = |block: &Range<BlockNumber>| {
            if is_wanted {
                !has_whole(report, block)
            } else {
                damaged.contains(&block.start)
            }
        };
        for block in single_blocks(run.clone()).filter(is_lacking) {
            match lacking.last_mut() {
                Some(last) if last.end == block.start && block.start != run.start => {
                    last.end = block.end
                }
                _ => lacking.push(block),
            }
        }
    }
    lacking
}

/// Whether none of `blocks`, which are in one run, can be recovered, even if an offline disk
/// returns.
pub fn is_unrecoverable(inventory: &TakeInventory, blocks: &Range<BlockNumber>) -> bool {
    single_blocks(blocks.clone()).all(|block| inventory.is_corrupt(block.start))
        && inventory.is_all_known(blocks.start)
}

/// The strands that `disk` holds, and that belong elsewhere.
pub fn misplaced_strands(
    inventory: &TakeInventory,
    disk: DiskId,
) -> impl Iterator<Item = &StrandInventory> {
    let belongs = move |report: &StrandInventory| {
        inventory
            .homes
            .iter()
            .any(|home| home.disk == disk && home.strand.id == report.strand.id)
    };
    inventory
        .strands()
        .filter(move |report| report.disk == disk && !belongs(report))
}

/// Whether a substitution moves footage off `disk` for a cause that `is_such` accepts.
fn has_cause(
    substitutions: &[Substitution],
    disk: DiskId,
    is_such: impl Fn(SubstitutionCause) -> bool,
) -> bool {
    substitutions
        .iter()
        .any(|each| each.from == disk && is_such(each.cause))
}

/// Whether this cause arises only from a person's command, which shows its cost first.
fn is_commanded(cause: SubstitutionCause) -> bool {
    matches!(cause, SubstitutionCause::Lost | SubstitutionCause::Drained)
}

/// Whether `home` has its strand because a person has forgotten, replaced or drained a disk. A
/// repair may delete older footage to fill such a home, and no other.
pub fn is_confirmed(home: &Home, substitutions: &[Substitution]) -> bool {
    let take = &home.strand.take;
    let written_to = take.layout.ring()[home.strand.place()];
    let is_home_without = |is_left_out: fn(SubstitutionCause) -> bool| {
        let others = substitutions.iter().filter(|each| !is_left_out(each.cause));
        homes(take, &Vec::from_iter(others.cloned())).contains(home)
    };
    // Its strand may also have been rebuilt on, or moved to, the disk that a person has given up.
    has_cause(substitutions, written_to, is_commanded) && home.disk != written_to
        || substitutions.iter().any(|each| is_commanded(each.cause))
            && !is_home_without(is_commanded)
            && is_home_without(|cause| cause == SubstitutionCause::Away)
}

/// What becomes of a strand that is on a disk where it does not belong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropDecision {
    /// The strand's homes have all that is worth keeping, so it can be dropped.
    Now,
    /// The strand's homes are still fetching it.
    Later,
    /// The strand has copies that its homes will not get, or is safer where it is. It stays until
    /// the homes change, or until it is the oldest footage on its disk.
    Never,
}

/// Decides whether the misplaced strand `leaving` may be dropped.
///
/// A copy is dropped only when the other copies exist and are as far apart. A home that is too full
/// to want the footage does not justify dropping it, unless a person has agreed by draining the
/// disk.
pub fn drop_decision<'a, D: PartialEq>(
    inventory: &TakeInventory,
    leaving: &StrandInventory,
    substitutions: &[Substitution],
    unwanted: impl Fn(DiskId) -> Unwanted<'a>,
    domain_of: impl Fn(DiskId) -> Option<D>,
) -> DropDecision {
    let is_given_up = has_cause(substitutions, leaving.disk, is_commanded);
    // A disk that was away and answers again is about to be given its footage back.
    let has_returned = !is_given_up
        && has_cause(substitutions, leaving.disk, |cause| {
            cause == SubstitutionCause::Away
        });
    let is_as_far_apart = || {
        let mut homes = inventory.homes.iter();
        !homes.any(|home| {
            home.strand.place() == leaving.strand.place()
                && is_more_crowded_than(home, leaving.disk, &inventory.homes, &domain_of)
        })
    };
    let is_whole_elsewhere = || {
        is_copied_to_homes(inventory, leaving, |disk| Unwanted {
            watermark: None,
            ..unwanted(disk)
        })
    };
    if has_returned || !is_copied_to_homes(inventory, leaving, &unwanted) {
        DropDecision::Later
    } else if is_given_up || is_whole_elsewhere() && is_as_far_apart() {
        DropDecision::Now
    } else {
        DropDecision::Never
    }
}

/// Whether all that is worth keeping of `leaving` is where it belongs.
pub fn is_copied_to_homes<'a>(
    inventory: &TakeInventory,
    leaving: &StrandInventory,
    unwanted: impl Fn(DiskId) -> Unwanted<'a>,
) -> bool {
    let take = &inventory.take;
    let strand = &leaving.strand;
    let homes = inventory
        .homes
        .iter()
        .filter(|home| home.strand.place() == strand.place());
    let homes: Vec<_> = homes
        .map(|home| (home, inventory_at(inventory, home)))
        .collect();
    let is_useless = |block: BlockNumber| {
        leaving.damaged.contains(&block)
            || inventory.count(block) < take.layout.redundancy().data()
                && inventory.gap_reason(block) != GapReason::DiskOffline
    };
    leaving
        .ranges
        .iter()
        .flat_map(|range| strand.runs(range.blocks.clone()))
        .all(|run| {
            let home = homes
                .iter()
                .find(|(home, _)| home.strand.fragment_of(run.start).is_some());
            let Some(&(home, report)) = home.filter(|(home, _)| inventory.has_answered(home.disk))
            else {
                return false;
            };
            unwanted(home.disk).has(take, run.start)
                || has_whole(report, &run)
                || single_blocks(run)
                    .all(|block| has_whole(report, &block) || is_useless(block.start))
        })
}
