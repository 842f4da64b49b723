//! Works out which blocks of a take exist, from what its disks say that they hold.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::layout::home::Home;
use crate::layout::substitution::{Substitution, SubstitutionCause, homes};
use crate::{BlockInfo, BlockNumber, DiskId, GapReason, Strand, StrandId, Take, WallTime};

/// Consecutive blocks with no gap between them. When a disk reports a range, it holds every block
/// of the range that is in its strand, so a month of striped footage is still one range.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockRange {
    pub blocks: Range<BlockNumber>,
    /// Start of the first block's footage.
    pub from: WallTime,
    /// End of the last block's footage.
    pub to: WallTime,
    /// Why the first block does not follow on from the footage before it.
    pub gap: Option<GapReason>,
}

impl From<&BlockInfo> for BlockRange {
    fn from(block: &BlockInfo) -> Self {
        Self {
            blocks: block.number..block.number + 1,
            from: block.from,
            to: block.to,
            gap: block.gap,
        }
    }
}

/// Sorts the block ranges of one strand, and merges those that follow on or overlap.
pub fn join(mut stretches: Vec<BlockRange>, strand: &Strand) -> Vec<BlockRange> {
    stretches.sort_by_key(|range| range.blocks.start);
    stretches.dedup_by(|next, last| {
        let follows = next.blocks.start < last.blocks.end
            || next.gap.is_none() && strand.next_from(last.blocks.end) == Some(next.blocks.start);
        if follows {
            last.blocks.end = last.blocks.end.max(next.blocks.end);
            last.to = last.to.max(next.to);
        }
        follows
    });
    stretches
}

/// What one disk reports that it holds of one strand.
#[derive(Clone, Debug)]
pub struct StrandInventory {
    pub disk: DiskId,
    pub strand: Arc<Strand>,
    /// The blocks that the disk holds, in order.
    pub ranges: Vec<BlockRange>,
    /// The blocks within those ranges that are known to be corrupt.
    pub damaged: Vec<BlockNumber>,
}

impl StrandInventory {
    /// The range that contains `block`, which must be a block of the strand.
    pub(crate) fn range_at(&self, block: BlockNumber) -> Option<&BlockRange> {
        let at = self
            .ranges
            .partition_point(|range| range.blocks.end <= block);
        self.ranges
            .get(at)
            .filter(|range| range.blocks.contains(&block))
    }
}

/// Where one fragment of a block can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FragmentLocation {
    pub fragment: usize,
    pub disk: DiskId,
    pub strand: StrandId,
}

/// What the disks hold of one take. Readers use this and not the layout, so they need not know how
/// far a repair has got.
#[derive(Clone, Debug)]
pub struct TakeInventory {
    pub take: Arc<Take>,
    /// Where each strand should be, after substitutions.
    pub homes: Vec<Home>,
    /// Disks that have been declared lost.
    lost: Vec<DiskId>,
    /// Disks whose footage is being rebuilt, and that may yet return.
    away: Vec<DiskId>,
    /// Disks that answered the query.
    answered: Arc<HashSet<DiskId>>,
    /// The disks' reports, indexed by the strand's place in the ring.
    by_place: Vec<Vec<StrandInventory>>,
}

impl TakeInventory {
    /// Combines the `reports` from the disks that `answered`.
    pub fn new(
        take: Arc<Take>,
        substitutions: &[Substitution],
        answered: Arc<HashSet<DiskId>>,
        reports: Vec<StrandInventory>,
    ) -> Self {
        let mut by_place = vec![Vec::new(); take.layout.ring().len()];
        for report in reports {
            by_place[report.strand.place()].push(report);
        }
        let [lost, away] = [SubstitutionCause::Lost, SubstitutionCause::Away].map(|cause| {
            substitutions
                .iter()
                .filter(|each| each.cause == cause)
                .map(|each| each.from)
                .collect()
        });
        Self {
            homes: homes(&take, substitutions),
            take,
            lost,
            away,
            answered,
            by_place,
        }
    }

    /// Every report: one for each strand on each disk that answered.
    pub fn strands(&self) -> impl Iterator<Item = &StrandInventory> {
        self.by_place.iter().flatten()
    }

    pub fn has_answered(&self, disk: DiskId) -> bool {
        self.answered.contains(&disk)
    }

    /// Where the fragments of `block` can be read, in order of fragment. A fragment that is being
    /// moved appears twice.
    pub fn sources(&self, block: BlockNumber) -> impl Iterator<Item = FragmentLocation> {
        let source = |(fragment, report, _): (_, &StrandInventory, _)| FragmentLocation {
            fragment,
            disk: report.disk,
            strand: report.strand.id,
        };
        self.copies(block).map(source)
    }

    /// Each copy of a fragment of `block`: the fragment's index, the disk's report, and the range
    /// that contains the block.
    fn copies(
        &self,
        block: BlockNumber,
    ) -> impl Iterator<Item = (usize, &StrandInventory, &BlockRange)> {
        (0..self.take.layout.redundancy().width()).flat_map(move |fragment| {
            let all = self.by_place[self.take.layout.place_of(block, fragment)].iter();
            all.filter(move |report| report.strand.fragment_of(block).is_some())
                .filter_map(move |report| Some((fragment, report, report.range_at(block)?)))
        })
    }

    /// The number of distinct fragments of `block` that the disks hold.
    pub fn count(&self, block: BlockNumber) -> u32 {
        self.count_where(block, |_| true)
    }

    /// Whether corruption has left too few fragments of `block` on the disks that answered.
    pub fn is_corrupt(&self, block: BlockNumber) -> bool {
        self.count_where(block, |report| !report.damaged.contains(&block))
            < self.take.layout.redundancy().data()
    }

    fn count_where(&self, block: BlockNumber, counts: impl Fn(&StrandInventory) -> bool) -> u32 {
        let holders = self.copies(block).filter(|(_, report, _)| counts(report));
        holders
            .fold(0_u64, |set, (fragment, ..)| set | 1 << fragment)
            .count_ones()
    }

    /// Whether every disk that may have a fragment of `block` has answered, or is lost.
    pub fn is_all_known(&self, block: BlockNumber) -> bool {
        self.reachable(block) as usize >= self.take.layout.redundancy().width()
            && self
                .away
                .iter()
                .all(|disk| self.has_answered(*disk) || self.lost.contains(disk))
    }

    /// How many of the homes of `block` are on disks that answer.
    pub fn reachable(&self, block: BlockNumber) -> u32 {
        let is_there =
            |home: &&Home| self.has_answered(home.disk) && home.strand.fragment_of(block).is_some();
        self.homes.iter().filter(is_there).count() as u32
    }

    /// Whether offline disks would make some runs unreadable, whether or not those runs exist.
    pub fn is_partly_offline(&self) -> bool {
        let layout = &self.take.layout;
        let mut runs =
            layout.runs(BlockNumber(0)..BlockNumber(self.homes[0].strand.period_blocks()));
        self.homes.iter().any(|home| !self.has_answered(home.disk))
            && runs.any(|run| self.reachable(run.start) < layout.redundancy().data())
    }

    /// The blocks that can be read, in order. Each range but the first has a reason for the gap
    /// before it.
    pub fn readable(&self) -> Vec<BlockRange> {
        let take = &self.take;
        let stretches = self.strands().flat_map(|report| &report.ranges);
        let mut edges: Vec<_> = stretches
            .flat_map(|s| [s.blocks.start, s.blocks.end])
            .collect();
        edges.sort_unstable();
        edges.dedup();

        let mut readable = Vec::<BlockRange>::new();
        // Between two edges no disk changes its answer.
        for run in edges
            .windows(2)
            .flat_map(|edge| self.readable_runs(edge[0]..edge[1]))
        {
            let report = || self.copies(run.start).map(|(.., range)| range);
            let starting = report().find(|range| range.blocks.start == run.start);
            let ending = self
                .copies(run.end.saturating_sub(1))
                .map(|(.., range)| range)
                .find(|range| range.blocks.end == run.end);
            let from = starting.map_or_else(|| take.time_of(run.start), |range| range.from);
            let to = ending.map_or_else(|| take.time_of(run.end), |range| range.to);

            let mut gap = starting.and_then(|range| range.gap);
            let previous_end = readable
                .last()
                .map_or(take.first_block, |last| last.blocks.end);
            if previous_end < run.start {
                gap = gap.or(Some(self.gap_reason(run.start.saturating_sub(1))));
            }
            match readable.last_mut() {
                Some(last) if gap.is_none() => {
                    last.blocks.end = run.end;
                    last.to = to;
                }
                _ => readable.push(BlockRange {
                    blocks: run,
                    from,
                    to,
                    gap,
                }),
            }
        }
        readable
    }

    /// The readable parts of `blocks`, within which no disk's report may change. Placement repeats,
    /// so if the first period is complete, all of `blocks` is returned as one part.
    fn readable_runs(&self, blocks: Range<BlockNumber>) -> Vec<Range<BlockNumber>> {
        let layout = &self.take.layout;
        let is_there =
            |run: &Range<BlockNumber>| self.count(run.start) >= layout.redundancy().data();
        let is_split = self
            .strands()
            .any(|report| !report.strand.laps().is_empty());
        let period = layout.lap_blocks() * if is_split { Strand::LAPS.into() } else { 1 };
        let sample = blocks.start..blocks.end.min(blocks.start + period);
        if layout.runs(sample).all(|run| is_there(&run)) {
            vec![blocks]
        } else {
            layout.runs(blocks).filter(is_there).collect()
        }
    }

    /// Whether an offline disk may yet return with some of the take.
    pub fn awaits_a_disk(&self) -> bool {
        self.homes
            .iter()
            .any(|home| !self.has_answered(home.disk) && !self.lost.contains(&home.disk))
    }

    /// Why `block` cannot be read, when the recorder stored no reason.
    pub fn gap_reason(&self, block: BlockNumber) -> GapReason {
        let layout = &self.take.layout;
        let redundancy = self.take.layout.redundancy();
        let is_lost = |disk: &DiskId| self.lost.contains(disk) && !self.has_answered(*disk);
        if layout.disks_of(block).filter(is_lost).count() > redundancy.parity() as usize {
            GapReason::DiskLost
        } else if (self.reachable(block) as usize) < redundancy.width() {
            GapReason::DiskOffline
        } else {
            GapReason::Missing
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::Redundancy;
    use crate::layout::take::tests::take;

    /// What each disk would report, given the blocks that were `stored` on it.
    fn inventory(
        take: &Take,
        stored: impl Fn(DiskId, u64) -> bool,
        gap_at: u64,
        away: u64,
    ) -> TakeInventory {
        let take = Arc::new(take.clone());
        let on = |Home { disk, strand }| {
            let report = (0..64)
                .map(BlockNumber)
                .filter(|&n| strand.fragment_of(n).is_some() && stored(disk, n.0));
            let range = |n: BlockNumber| BlockRange {
                blocks: n..n + 1,
                from: take.time_of(n),
                to: take.time_of(n + 1),
                gap: (n.0 == gap_at).then_some(GapReason::CameraSilent),
            };
            let stretches = join(report.map(range).collect(), &strand);
            StrandInventory {
                disk,
                strand,
                ranges: stretches,
                damaged: Vec::new(),
            }
        };
        let report: Vec<_> = homes(&take, &[])
            .into_iter()
            .map(on)
            .filter(|report| report.disk.0 != away)
            .collect();
        TakeInventory::new(
            take.clone(),
            &[],
            Arc::new(report.iter().map(|report| report.disk).collect()),
            report,
        )
    }

    fn outline(stretches: &[BlockRange]) -> Vec<(u64, u64, Option<GapReason>)> {
        stretches
            .iter()
            .map(|s| (s.blocks.start.0, s.blocks.end.0, s.gap))
            .collect()
    }

    #[test]
    fn unbroken_footage_is_one_range_on_each_disk_and_one_in_all() {
        let take = take(5, Redundancy::MIRROR);
        let inventory = inventory(&take, |_, _| true, 99, 99);
        assert!(inventory.strands().all(|report| report.ranges.len() == 1));
        assert_eq!(outline(&inventory.readable()), [(0, 64, None)]);
    }

    #[test]
    fn every_gap_has_its_reason() {
        let take = take(8, Redundancy::NONE);
        let mut inventory = inventory(
            &take,
            |_, n| n < 30 && !(2..6).contains(&n) && n != 21,
            6,
            3,
        );
        let expected = [
            (0, 2, None),
            (6, 12, Some(GapReason::CameraSilent)),
            (16, 21, Some(GapReason::DiskOffline)),
            (22, 30, Some(GapReason::Missing)),
        ];
        assert_eq!(outline(&inventory.readable()), expected);
        assert!(inventory.is_partly_offline());
        inventory.lost.push(DiskId(3));
        assert_eq!(inventory.readable()[2].gap, Some(GapReason::DiskLost));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_block_is_readable_exactly_when_enough_disks_have_it(
            disks in 2..7u64, data in 1..4u32, masks: [u64; 7],
        ) {
            let take = take(disks, Redundancy::new(data, 1).unwrap().within(disks as usize));
            let stored = |disk: DiskId, n: u64| masks[disk.0 as usize] >> n & 1 == 1;
            let readable = inventory(&take, stored, 17, 99).readable();
            for n in (0..64).map(BlockNumber) {
                let copies = take.layout.disks_of(n).filter(|&disk| stored(disk, n.0)).count();
                let expected = copies >= take.layout.redundancy().data() as usize;
                prop_assert_eq!(readable.iter().any(|s| s.blocks.contains(&n)), expected);
            }
            prop_assert!(readable.iter().skip(1).all(|range| range.gap.is_some()));
        }
    }
}
