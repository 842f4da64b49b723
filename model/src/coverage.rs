//! Works out which blocks of a take exist, from what its disks say that they hold.

use std::collections::HashMap;
use std::ops::Range;

use crate::{BlockInfo, BlockNumber, DiskId, GapReason, Layout, Take, WallTime};

/// Blocks with no gap between them. From a disk, it means that the disk holds all of those blocks
/// that the layout puts on it; so a month of striped footage is still one stretch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stretch {
    pub blocks: Range<BlockNumber>,
    pub from: WallTime,
    pub to: WallTime,
    /// Why the first block does not follow on from the footage before it.
    pub gap: Option<GapReason>,
}

impl From<&BlockInfo> for Stretch {
    fn from(block: &BlockInfo) -> Self {
        Self {
            blocks: block.number..block.number + 1,
            from: block.from,
            to: block.to,
            gap: block.gap,
        }
    }
}

/// Sorts the stretches that `disk` holds of one take, and joins those that follow on.
pub fn join(mut stretches: Vec<Stretch>, layout: &Layout, disk: DiskId) -> Vec<Stretch> {
    stretches.sort_by_key(|stretch| stretch.blocks.start);
    stretches.dedup_by(|next, last| {
        let follows = next.gap.is_none()
            && layout.next_on(last.blocks.end.back(1), disk) == Some(next.blocks.start);
        if follows {
            last.blocks.end = next.blocks.end;
            last.to = last.to.max(next.to);
        }
        follows
    });
    stretches
}

/// What the disks of one take hold. A disk that did not answer has no entry.
#[derive(Clone, Debug, Default)]
pub struct Holdings(pub HashMap<DiskId, Vec<Stretch>>);

impl Holdings {
    pub fn holds(&self, disk: DiskId, block: BlockNumber) -> bool {
        self.stretch_at(disk, block).is_some()
    }

    /// The blocks that can be read, in order. Each stretch but the first has a reason for the gap
    /// before it.
    pub fn readable(&self, take: &Take) -> Vec<Stretch> {
        let stretches = || self.0.values().flatten();
        let mut edges: Vec<_> = stretches().flat_map(|s| [s.blocks.start, s.blocks.end]).collect();
        edges.sort_unstable();
        edges.dedup();

        let mut readable = Vec::<Stretch>::new();
        // Between two edges no disk changes its answer.
        for run in edges.windows(2).flat_map(|edge| take.layout.runs(edge[0]..edge[1])) {
            let holders = take.layout.disks_of(run.start);
            let held: Vec<_> =
                holders.filter_map(|disk| self.stretch_at(disk, run.start)).collect();
            if held.is_empty() {
                continue;
            }
            let starting = held.iter().find(|stretch| stretch.blocks.start == run.start);
            let ending = held.iter().find(|stretch| stretch.blocks.end == run.end);
            let from = starting.map_or_else(|| take.time_of(run.start), |stretch| stretch.from);
            let to = ending.map_or_else(|| take.time_of(run.end), |stretch| stretch.to);
            let mut gap = starting.and_then(|stretch| stretch.gap);
            let previous_end = readable.last().map_or(take.first_block, |last| last.blocks.end);
            if previous_end < run.start {
                gap = gap.or(Some(self.why_absent(take, run.start.back(1))));
            }
            match readable.last_mut() {
                Some(last) if gap.is_none() => (last.blocks.end, last.to) = (run.end, to),
                _ => readable.push(Stretch { blocks: run, from, to, gap }),
            }
        }
        readable
    }

    /// Why `block`, which the recorder gave no reason for, cannot be read.
    pub fn why_absent(&self, take: &Take, block: BlockNumber) -> GapReason {
        match take.layout.disks_of(block).all(|disk| self.0.contains_key(&disk)) {
            true => GapReason::Missing,
            false => GapReason::DiskOffline,
        }
    }

    fn stretch_at(&self, disk: DiskId, block: BlockNumber) -> Option<&Stretch> {
        let stretches = self.0.get(&disk)?;
        let at = stretches.partition_point(|stretch| stretch.blocks.end <= block);
        stretches.get(at).filter(|stretch| stretch.blocks.contains(&block))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::Redundancy;
    use crate::layout::tests::take;

    /// What each disk would report, given the blocks that were `stored` on it.
    fn holdings(take: &Take, stored: impl Fn(DiskId, u64) -> bool, gap_at: u64) -> Holdings {
        let on = |disk| {
            let held = (0..64)
                .map(BlockNumber)
                .filter(|&n| take.layout.is_on(n, disk) && stored(disk, n.0));
            let stretch = |n: BlockNumber| Stretch {
                blocks: n..n + 1,
                from: take.time_of(n),
                to: take.time_of(n + 1),
                gap: (n.0 == gap_at).then_some(GapReason::CameraSilent),
            };
            (disk, join(held.map(stretch).collect(), &take.layout, disk))
        };
        Holdings(take.layout.ring().iter().copied().map(on).collect())
    }

    fn outline(stretches: &[Stretch]) -> Vec<(u64, u64, Option<GapReason>)> {
        stretches.iter().map(|s| (s.blocks.start.0, s.blocks.end.0, s.gap)).collect()
    }

    #[test]
    fn unbroken_footage_is_one_stretch_on_each_disk_and_one_in_all() {
        let take = take(5, Redundancy::MIRROR);
        let holdings = holdings(&take, |_, _| true, 99);
        assert!(holdings.0.values().all(|stretches| stretches.len() == 1));
        assert_eq!(outline(&holdings.readable(&take)), [(0, 64, None)]);
    }

    #[test]
    fn every_gap_has_its_reason() {
        let take = take(8, Redundancy::NONE);
        let mut holdings = holdings(&take, |_, n| n < 30 && !(2..6).contains(&n) && n != 21, 6);
        holdings.0.remove(&DiskId(3));
        let expected = [
            (0, 2, None),
            (6, 12, Some(GapReason::CameraSilent)),
            (16, 21, Some(GapReason::DiskOffline)),
            (22, 30, Some(GapReason::Missing)),
        ];
        assert_eq!(outline(&holdings.readable(&take)), expected);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_block_is_readable_exactly_when_some_disk_has_it(disks in 2..7u64, masks: [u64; 7]) {
            let take = take(disks, Redundancy::MIRROR);
            let stored = |disk: DiskId, n: u64| masks[disk.0 as usize] >> n & 1 == 1;
            let readable = holdings(&take, stored, 17).readable(&take);
            for n in (0..64).map(BlockNumber) {
                let expected = take.layout.disks_of(n).any(|disk| stored(disk, n.0));
                prop_assert_eq!(readable.iter().any(|s| s.blocks.contains(&n)), expected);
            }
            prop_assert!(readable.iter().skip(1).all(|stretch| stretch.gap.is_some()));
        }
    }
}
