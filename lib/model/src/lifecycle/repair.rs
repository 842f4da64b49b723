//! Decides what a disk must fetch, and what it may drop.
//!
//! Both follow from comparing what the disks hold with where footage belongs. Catching up,
//! rebuilding, repairing corruption, draining and rebalancing are therefore one process, which keeps
//! no state and can restart at any time.

use std::ops::Range;

use crate::footage::coverage::{Held, Holdings, Stretch};
use crate::layout::crowding::is_more_crowded_than;
use crate::layout::home::Home;
use crate::layout::substitution::{Cause, Substitution, homes};
use crate::lifecycle::deletion::{Policy, Standing};
use crate::{BlockNumber, DiskId, GapReason, Take, WallTime};

/// How far a full disk has evicted one stream's footage to free space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Horizon {
    /// Start of the take that eviction has reached. It is compared first, since a fast source's
    /// takes overlap in time.
    pub take: WallTime,
    /// The time within that take up to which footage has been evicted.
    pub until: WallTime,
}

/// The footage of a stream that a disk should not fetch, because it would only delete it again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unwanted<'a> {
    /// The stream's policy, and the time of the retention clock. Without them, nothing is protected.
    pub policy: Option<(&'a Policy, WallTime)>,
    /// How far the disk has evicted the stream.
    pub horizon: Option<Horizon>,
    /// Footage before this time has expired.
    pub expired: Option<WallTime>,
    /// Periods that a `quiet` rule no longer keeps.
    pub quiet: &'a [Range<WallTime>],
}

impl Unwanted<'_> {
    /// How well the run that `block` is in is protected.
    pub fn standing(self, take: &Take, block: BlockNumber) -> Standing {
        let start = take.time_of(take.layout.run_of(block).start);
        let span = start - take.cycle()..start + take.cycle();
        self.policy.map_or(Standing::Ordinary, |(policy, now)| {
            policy.standing(take.id, &span, now)
        })
    }

    /// Whether the run that `block` is in is unwanted.
    fn has(self, take: &Take, block: BlockNumber) -> bool {
        let until = take.time_of(take.layout.run_of(block).start);
        let recorded = self
            .policy
            .map_or(until, |(policy, _)| policy.recorded_at(take.id, until));
        let is_deleted = Some(Horizon {
            take: take.start,
            until,
        }) < self.horizon;
        let is_expired = Some(until.max(recorded)) < self.expired
            || recorded <= until && self.quiet.iter().any(|quiet| quiet.contains(&until));
        if !is_deleted && !is_expired {
            return false;
        }
        match self.standing(take, block) {
            Standing::Ordinary => true,
            Standing::Promised => is_deleted,
            Standing::Held => false,
        }
    }
}

/// What the disk of `home` reports of that home's strand.
fn held_at<'a>(holdings: &'a Holdings, home: &Home) -> Option<&'a Held> {
    holdings
        .held()
        .find(|held| held.disk == home.disk && held.strand.id == home.strand.id)
}

/// Whether `held` has all of `blocks`, undamaged.
fn has_whole(held: Option<&Held>, blocks: &Range<BlockNumber>) -> bool {
    held.is_some_and(|held| {
        held.stretch_at(blocks.start)
            .is_some_and(|stretch| blocks.end <= stretch.blocks.end)
            && !held.damaged.iter().any(|block| blocks.contains(block))
    })
}

/// Splits `blocks` into ranges of one block each.
fn each(blocks: Range<BlockNumber>) -> impl Iterator<Item = Range<BlockNumber>> {
    (blocks.start.0..blocks.end.0).map(|block| BlockNumber(block)..BlockNumber(block + 1))
}

/// The `readable` blocks that `home` lacks or has damaged, in order, and split at run boundaries.
pub fn lacking(
    holdings: &Holdings,
    readable: &[Stretch],
    home: &Home,
    unwanted: Unwanted,
) -> Vec<Range<BlockNumber>> {
    let held = held_at(holdings, home);
    let take = &holdings.take;
    let runs = readable
        .iter()
        .flat_map(|stretch| home.strand.runs(stretch.blocks.clone()));
    let mut lacking = Vec::<Range<BlockNumber>>::new();
    let damaged = held.map_or(&[][..], |held| &held.damaged);
    for run in runs {
        // Damage is repaired for as long as the disk has the block, however soon it may be deleted.
        let is_wanted = !unwanted.has(take, run.start);
        if !is_wanted && damaged.is_empty() || has_whole(held, &run) {
            continue;
        }
        let is_lacking = |block: &Range<BlockNumber>| {
            if is_wanted {
                !has_whole(held, block)
            } else {
                damaged.contains(&block.start)
            }
        };
        for block in each(run.clone()).filter(is_lacking) {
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
pub fn is_hopeless(holdings: &Holdings, blocks: &Range<BlockNumber>) -> bool {
    each(blocks.clone()).all(|block| holdings.is_ruined(block.start))
        && holdings.is_all_known(blocks.start)
}

/// The strands that `disk` holds, and that belong elsewhere.
pub fn leaving(holdings: &Holdings, disk: DiskId) -> impl Iterator<Item = &Held> {
    let belongs = move |held: &Held| {
        holdings
            .homes
            .iter()
            .any(|home| home.disk == disk && home.strand.id == held.strand.id)
    };
    holdings
        .held()
        .filter(move |held| held.disk == disk && !belongs(held))
}

/// Whether a substitution moves footage off `disk` for a cause that `is_such` accepts.
fn has_cause(
    substitutions: &[Substitution],
    disk: DiskId,
    is_such: impl Fn(Cause) -> bool,
) -> bool {
    substitutions
        .iter()
        .any(|each| each.from == disk && is_such(each.cause))
}

/// Whether this cause arises only from a person's command, which shows its cost first.
fn is_commanded(cause: Cause) -> bool {
    matches!(cause, Cause::Lost | Cause::Drained)
}

/// Whether `home` has its strand because a person has forgotten, replaced or drained a disk. A repair
/// may delete older footage to fill such a home, and no other.
pub fn is_confirmed(home: &Home, substitutions: &[Substitution]) -> bool {
    let take = &home.strand.take;
    let written_to = take.layout.ring()[home.strand.place()];
    let is_home_without = |is_left_out: fn(Cause) -> bool| {
        let others = substitutions.iter().filter(|each| !is_left_out(each.cause));
        homes(take, &Vec::from_iter(others.cloned())).contains(home)
    };
    // Its strand may also have been rebuilt on, or moved to, the disk that a person has given up.
    has_cause(substitutions, written_to, is_commanded) && home.disk != written_to
        || substitutions.iter().any(|each| is_commanded(each.cause))
            && !is_home_without(is_commanded)
            && is_home_without(|cause| cause == Cause::Away)
}

/// What becomes of a strand that is on a disk where it does not belong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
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
pub fn departure<'a, D: PartialEq>(
    holdings: &Holdings,
    leaving: &Held,
    substitutions: &[Substitution],
    unwanted: impl Fn(DiskId) -> Unwanted<'a>,
    domain_of: impl Fn(DiskId) -> Option<D>,
) -> Departure {
    let is_given_up = has_cause(substitutions, leaving.disk, is_commanded);
    // A disk that was away and answers again is about to be given its footage back.
    let has_returned =
        !is_given_up && has_cause(substitutions, leaving.disk, |cause| cause == Cause::Away);
    let is_as_far_apart = || {
        let mut homes = holdings.homes.iter();
        !homes.any(|home| {
            home.strand.place() == leaving.strand.place()
                && is_more_crowded_than(home, leaving.disk, &holdings.homes, &domain_of)
        })
    };
    let is_whole_elsewhere = || {
        has_arrived(holdings, leaving, |disk| Unwanted {
            horizon: None,
            ..unwanted(disk)
        })
    };
    if has_returned || !has_arrived(holdings, leaving, &unwanted) {
        Departure::Later
    } else if is_given_up || is_whole_elsewhere() && is_as_far_apart() {
        Departure::Now
    } else {
        Departure::Never
    }
}

/// Whether all that is worth keeping of `leaving` is where it belongs.
pub fn has_arrived<'a>(
    holdings: &Holdings,
    leaving: &Held,
    unwanted: impl Fn(DiskId) -> Unwanted<'a>,
) -> bool {
    let take = &holdings.take;
    let strand = &leaving.strand;
    let homes = holdings
        .homes
        .iter()
        .filter(|home| home.strand.place() == strand.place());
    let homes: Vec<_> = homes.map(|home| (home, held_at(holdings, home))).collect();
    let is_useless = |block: BlockNumber| {
        leaving.damaged.contains(&block)
            || holdings.count(block) < take.layout.redundancy().data()
                && holdings.why_absent(block) != GapReason::DiskOffline
    };
    leaving
        .stretches
        .iter()
        .flat_map(|stretch| strand.runs(stretch.blocks.clone()))
        .all(|run| {
            let home = homes
                .iter()
                .find(|(home, _)| home.strand.fragment_of(run.start).is_some());
            let Some(&(home, held)) = home.filter(|(home, _)| holdings.has_answered(home.disk))
            else {
                return false;
            };
            unwanted(home.disk).has(take, run.start)
                || has_whole(held, &run)
                || each(run).all(|block| has_whole(held, &block) || is_useless(block.start))
        })
}

pub use crate::lifecycle::rebalance::{Fill, evening_out, sharing_out}; // TEMP-MOVE
