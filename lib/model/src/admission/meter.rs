//! Measures the rate of a stream that is being recorded.
//!
//! Each recorder owns its meters, and feeds them every block. Nothing here can fail.

use std::collections::VecDeque;
use std::time::Duration;

use crate::admission::Rates;
use crate::{BytesPerSecond, Layout, MonoTime, Take};

/// The number of recent blocks that rates are measured over.
const WINDOW_BLOCKS: usize = 600;
/// The number of blocks that the peak rate is measured over: one run.
const RUN: usize = Layout::RUN_BLOCKS as usize;

/// Measures a recording's mean and peak rates over its recent blocks.
#[derive(Debug, Default)]
pub struct RateMeter {
    /// Sizes of the recent blocks in bytes, oldest first.
    blocks: VecDeque<u32>,
}

impl RateMeter {
    pub fn add_block(&mut self, bytes: usize) {
        if self.blocks.len() == WINDOW_BLOCKS {
            self.blocks.pop_front();
        }
        self.blocks.push_back(bytes.try_into().unwrap_or(u32::MAX));
    }

    /// The measured rates; `None` until there has been a whole run.
    pub fn rates(&mut self) -> Option<Rates> {
        let rate = |blocks: &[u32]| {
            BytesPerSecond::of(
                blocks.iter().copied().map(u64::from).sum(),
                Take::PERIOD * blocks.len() as u32,
            )
        };
        let blocks = self.blocks.make_contiguous();
        Some(Rates {
            peak: blocks.windows(RUN).map(rate).max()?,
            mean: rate(blocks),
        })
    }
}

/// Detects a source that sends faster than real time, such as a file in a pipe. Only real time is
/// reserved, so the surplus must not have recording's priority.
#[derive(Debug, Default)]
pub struct FasterThanRealTime {
    /// When the blocks so far would have arrived at twice real time, a pace that lets a backlog
    /// catch up.
    paced_until: MonoTime,
    /// Whether the latest block was surplus. The threshold halves while this is set, for
    /// hysteresis.
    is_surplus: bool,
}

impl FasterThanRealTime {
    /// How far ahead of that pace a live source may get: more than any camera's burst, or a
    /// recorder's buffer.
    const MAX_BURST: Duration = Duration::from_secs(15);

    /// Counts a block that arrives `now`, and returns whether it is surplus.
    pub fn add_block(&mut self, now: MonoTime) -> bool {
        let lead = self.paced_until.saturating_sub(now);
        self.is_surplus = lead >= Self::MAX_BURST / if self.is_surplus { 2 } else { 1 };
        self.paced_until = now + (lead + Take::PERIOD / 2).min(Self::MAX_BURST * 2);
        self.is_surplus
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_live_and_a_file_is_surplus_until_it_slows_to_real_time() {
        let mut detector = FasterThanRealTime::default();
        let burst: Vec<_> = (0..500)
            .map(|_| detector.add_block(Duration::from_secs(100)))
            .collect();
        assert_eq!(
            (burst.iter().position(|&surplus| surplus), burst.is_sorted()),
            (Some(30), true)
        );
        let live: Vec<_> = (101..300)
            .map(|second| detector.add_block(Duration::from_secs(second)))
            .collect();
        assert!(live[0] && !live[50..].contains(&true));
    }

    #[test]
    fn the_peak_is_of_a_run_and_is_forgotten_in_time() {
        let mut meter = RateMeter::default();
        meter.add_block(9000);
        assert_eq!(meter.rates(), None);
        for _ in 0..15 {
            meter.add_block(1000);
        }
        assert_eq!(
            meter.rates(),
            Some(Rates {
                mean: BytesPerSecond(1500),
                peak: BytesPerSecond(2000)
            })
        );
        for _ in 0..WINDOW_BLOCKS {
            meter.add_block(1000);
        }
        assert_eq!(meter.rates().map(|rates| rates.peak.0), Some(1000));
    }
}
