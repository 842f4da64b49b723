//! Decides what a disk must fetch, and what it may let go of.
//!
//! Both follow from comparing what the disks hold with where things belong. Catching up, rebuilding,
//! mending rot, draining and evening out are therefore one thing, which can start anew at any time.

use std::ops::Range;

use crate::coverage::{Held, Holdings, Stretch};
use crate::substitution::Home;
use crate::{BlockNumber, DiskId, GapReason, Take, WallTime};

/// How far a full disk has deleted one stream, to make room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Horizon {
    /// The start of the take. It comes first, as a fast source's takes overlap in time.
    pub take: WallTime,
    pub until: WallTime,
}

/// The footage of a stream that a disk would only delete if it were given it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unwanted<'a> {
    /// Wanted, however old.
    pub held: &'a [Range<WallTime>],
    pub horizon: Option<Horizon>,
    pub expired: Option<WallTime>,
    pub quiet: &'a [Range<WallTime>],
}

impl Unwanted<'_> {
    fn has(self, take: &Take, block: BlockNumber) -> bool {
        let until = take.time_of(take.layout.run_of(block).start);
        let is_held = |held: &Range<WallTime>| {
            held.start <= until + take.cycle() && until <= held.end + take.cycle()
        };
        (Some(Horizon { take: take.start, until }) < self.horizon
            || Some(until) < self.expired
            || self.quiet.iter().any(|quiet| quiet.contains(&until)))
            && !self.held.iter().any(is_held)
    }
}

fn held_at<'a>(holdings: &'a Holdings, home: &Home) -> Option<&'a Held> {
    holdings.held().find(|held| held.disk == home.disk && held.strand.id == home.strand.id)
}

fn has_whole(held: Option<&Held>, blocks: &Range<BlockNumber>) -> bool {
    held.is_some_and(|held| {
        held.stretch_at(blocks.start).is_some_and(|stretch| blocks.end <= stretch.blocks.end)
            && !held.damaged.iter().any(|block| blocks.contains(block))
    })
}

fn each(blocks: Range<BlockNumber>) -> impl Iterator<Item = Range<BlockNumber>> {
    (blocks.start.0..blocks.end.0).map(|block| BlockNumber(block)..BlockNumber(block + 1))
}

/// The `readable` blocks that `home` lacks, in order, and cut at the ends of runs.
pub fn lacking(
    holdings: &Holdings,
    readable: &[Stretch],
    home: &Home,
    unwanted: Unwanted,
) -> Vec<Range<BlockNumber>> {
    let (held, take) = (held_at(holdings, home), &holdings.take);
    let runs = readable.iter().flat_map(|stretch| home.strand.runs(stretch.blocks.clone()));
    let mut lacking = Vec::<Range<BlockNumber>>::new();
    for run in runs.filter(|run| !unwanted.has(take, run.start) && !has_whole(held, run)) {
        for block in each(run.clone()).filter(|block| !has_whole(held, block)) {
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

/// Whether nothing can bring back any of these blocks of one run: not even a disk that is away.
pub fn is_hopeless(holdings: &Holdings, blocks: &Range<BlockNumber>) -> bool {
    each(blocks.clone()).all(|block| holdings.is_ruined(block.start))
        && holdings.is_all_known(blocks.start)
}

/// The strands that `disk` holds, and that belong elsewhere.
pub fn leaving(holdings: &Holdings, disk: DiskId) -> impl Iterator<Item = &Held> {
    let belongs = move |held: &Held| {
        holdings.homes.iter().any(|home| home.disk == disk && home.strand.id == held.strand.id)
    };
    holdings.held().filter(move |held| held.disk == disk && !belongs(held))
}

/// Whether all that is worth keeping of `leaving` is where it belongs.
pub fn has_arrived<'a>(
    holdings: &Holdings,
    leaving: &Held,
    unwanted: impl Fn(DiskId) -> Unwanted<'a>,
) -> bool {
    let (take, strand) = (&holdings.take, &leaving.strand);
    let homes = holdings.homes.iter().filter(|home| home.strand.place() == strand.place());
    let homes: Vec<_> = homes.map(|home| (home, held_at(holdings, home))).collect();
    let is_useless = |block: BlockNumber| {
        leaving.damaged.contains(&block)
            || holdings.count(block) < take.layout.redundancy().data()
                && holdings.why_absent(block) != GapReason::DiskOffline
    };
    leaving.stretches.iter().flat_map(|stretch| strand.runs(stretch.blocks.clone())).all(|run| {
        let home = homes.iter().find(|(home, _)| home.strand.fragment_of(run.start).is_some());
        let Some(&(home, held)) = home.filter(|(home, _)| holdings.has_answered(home.disk)) else {
            return false;
        };
        unwanted(home.disk).has(take, run.start)
            || has_whole(held, &run)
            || each(run).all(|block| has_whole(held, &block) || is_useless(block.start))
    })
}

/// How full a disk is.
#[derive(Clone, Copy, Debug)]
pub struct Fill {
    pub disk: DiskId,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
}

/// What one disk gives to others, each with its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transfer {
    pub from: DiskId,
    pub thousandths: u32,
    pub to: Vec<(DiskId, u64)>,
}

/// What would make all disks equally full. One within a twentieth of the mean is left alone.
pub fn evening_out(disks: &[Fill]) -> Vec<Transfer> {
    let sum = |of: fn(&Fill) -> u64| disks.iter().map(|disk| of(disk) as f64).sum::<f64>();
    let mean = sum(|disk| disk.used_bytes) / sum(|disk| disk.capacity_bytes).max(1.0);
    let excess = |disk: &Fill| disk.used_bytes as f64 - disk.capacity_bytes as f64 * mean;
    let is_off = |disk: &&Fill| excess(disk).abs() > disk.capacity_bytes as f64 * mean / 20.0;
    let short: Vec<_> = disks.iter().filter(is_off).filter(|disk| excess(disk) < 0.0).collect();
    let wanted: f64 = short.iter().map(|disk| -excess(disk)).sum();
    let over = || disks.iter().filter(|disk| excess(disk) > 0.0);
    let part = (wanted / over().map(excess).sum::<f64>()).min(1.0);
    let transfer = |from: &Fill| {
        let bytes = excess(from) * part;
        let to = short.iter().map(|to| (to.disk, (bytes * -excess(to) / wanted) as u64));
        let thousandths = (bytes * 1000.0 / from.used_bytes as f64).round() as u32;
        Transfer { from: from.disk, thousandths, to: to.collect() }
    };
    over().map(transfer).filter(|transfer| transfer.thousandths > 0).collect()
}

/// Which gateway should give a camera to which, so that their `counts` differ by one at most.
pub fn sharing_out(mut counts: Vec<usize>) -> Vec<(usize, usize)> {
    std::iter::from_fn(|| {
        let from = (0..counts.len()).max_by_key(|&at| counts[at])?;
        let to = (0..counts.len()).min_by_key(|&at| counts[at])?;
        (counts[from] > counts[to] + 1).then(|| {
            (counts[from], counts[to]) = (counts[from] - 1, counts[to] + 1);
            (from, to)
        })
    })
    .collect()
}
