//! Reading further along a stream's extent while the head is there, after Harizopoulos et al.,
//! "Hierarchical Caching and Prefetching for Continuous Media Servers with Smart Disks".
//!
//! A viewer's *depth* is the runs that it reads after one seek. Two is the paper's sweep and
//! prefetch, and more is its multi-round form. It is always gradual: viewers prefetch before the
//! disk is full, and each starts with a single run, so that none starts later for it.

use std::ops::Range;
use std::time::Duration;

use crate::sched::timing::{STARTUP_WINDOW, Timetable};

/// The depth of a viewer that builds its buffer half a run at a time. That asks less of its first
/// cycles, in which a crowd that arrives together would otherwise be refused.
pub const HALF_RUN_DEPTH: u32 = 0;
/// How long a viewer reads half runs before it changes to whole ones.
const RAMP_UP: Duration = Duration::from_secs(32);
/// Half runs are used where a run takes more than this many times longer to transfer than to seek
/// to.
const LONG_RUN: u32 = 6;
/// Maximum depth. More would read over half a minute that a viewer may never watch.
pub const MAX_DEPTH: u32 = 4;
/// A further run of depth is worth its memory if it multiplies the streams that fit by this factor.
const MIN_DEPTH_GAIN: f64 = 1.1;

/// What one run of a stream costs a disk.
#[derive(Clone, Copy, Debug)]
pub struct RunCost {
    /// Time to seek to the run.
    pub access: Duration,
    /// Time to transfer the run.
    pub transfer: Duration,
}

impl RunCost {
    /// How many such streams fit a disk, if they read `depth` runs at a time on average.
    pub fn streams(self, cycle: Duration, depth: f64) -> f64 {
        cycle.div_duration_f64(self.transfer + self.access.div_f64(depth))
    }

    /// The best depth for such streams. `by_memory` gives the number of streams that fit in memory
    /// at a depth.
    pub fn best_depth(self, cycle: Duration, by_memory: impl Fn(u32) -> f64) -> u32 {
        if self.transfer > self.access * LONG_RUN {
            return HALF_RUN_DEPTH;
        }
        let fit = |depth: u32| self.streams(cycle, depth.into()).min(by_memory(depth));
        (1..MAX_DEPTH)
            .find(|&depth| fit(depth + 1) < fit(depth) * MIN_DEPTH_GAIN)
            .unwrap_or(MAX_DEPTH)
    }
}

/// Splits a run's `blocks` into reads: two halves early in a playback at [`HALF_RUN_DEPTH`], and
/// otherwise one.
pub fn split_run(
    blocks: Range<u64>,
    timetable: Timetable,
    depth: u32,
) -> impl Iterator<Item = Range<u64>> {
    let count = blocks.end - blocks.start;
    // Halves that would be due in about the same round gain nothing.
    let is_halved = depth == HALF_RUN_DEPTH
        && timetable.due(blocks.start) < RAMP_UP
        && timetable.step * count as f64 >= 6.0;
    let middle = if is_halved {
        blocks.start + count.div_ceil(2)
    } else {
        blocks.end
    };
    [blocks.start..middle, middle..blocks.end]
        .into_iter()
        .filter(|piece| !piece.is_empty())
}

/// Groups one viewer's runs on one disk into reads.
#[derive(Clone, Copy, Debug)]
pub struct ReadCoalescer {
    depth: u32,
    /// When the read that includes the previous run is due.
    last: Option<Duration>,
}

impl ReadCoalescer {
    pub fn new(depth: u32) -> Self {
        Self {
            depth: depth.max(1),
            last: None,
        }
    }

    /// When the read that includes the next run is due: at the run's own `due`, or earlier if the
    /// run joins the previous read. `lap` counts the take's laps round its ring, so that viewers of
    /// one take group their runs alike.
    pub fn read_due(&mut self, lap: u64, due: Duration) -> Duration {
        let joined = self
            .last
            .filter(|&last| last >= STARTUP_WINDOW && !lap.is_multiple_of(self.depth.into()));
        *self.last.insert(joined.unwrap_or(due))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cost(access: u64, transfer: u64) -> RunCost {
        RunCost {
            access: Duration::from_millis(access),
            transfer: Duration::from_millis(transfer),
        }
    }

    #[test]
    fn the_papers_disk_carries_25_28_and_36_streams() {
        // 250 kB at 10 MB/s. Of 28 blocks 20 need a seek, and of 36 only 6.
        let streams = |depth| cost(15, 25).streams(Duration::from_secs(1), depth).round();
        assert_eq!(
            [1.0, 28.0 / 20.0, 36.0 / 6.0].map(streams),
            [25.0, 28.0, 36.0]
        );
    }

    #[test]
    fn depth_grows_only_where_seeks_are_the_limit() {
        let depth = |cost: RunCost, memory: f64| {
            cost.best_depth(Duration::from_secs(8), |depth| {
                memory / f64::from(depth + 1)
            })
        };
        assert_eq!(
            [cost(13, 140), cost(13, 70), cost(13, 23), cost(13, 3)].map(|c| depth(c, 1e9)),
            [HALF_RUN_DEPTH, 1, 2, 4]
        );
        assert_eq!(depth(cost(13, 3), 1000.0), 1);
    }

    #[test]
    fn halves_are_only_for_the_first_cycles_at_ordinary_speeds() {
        let count = |first, step| {
            split_run(
                first..first + 8,
                Timetable { first: 0.0, step },
                HALF_RUN_DEPTH,
            )
            .count()
        };
        assert_eq!(
            [
                count(0, 1.0),
                count(24, 1.0),
                count(32, 1.0),
                count(0, 0.25)
            ],
            [2, 2, 1, 1]
        );
    }

    #[test]
    fn a_start_up_run_is_read_alone() {
        let mut coalescer = ReadCoalescer::new(3);
        let reads = (0..7).map(|lap| {
            coalescer
                .read_due(lap, Duration::from_secs(lap * 8))
                .as_secs()
        });
        assert_eq!(reads.collect::<Vec<_>>(), [0, 8, 8, 24, 24, 24, 48]);
    }
}
