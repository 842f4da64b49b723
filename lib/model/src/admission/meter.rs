//! Measures the rate of a stream that is being recorded.

use std::collections::VecDeque;
use std::time::Duration;

use crate::admission::Rates;
use crate::{BytesPerSecond, Layout, Moment, Take};

/// A burst is counted on for this many blocks after it.
const REMEMBERED: usize = 600;
const RUN: usize = Layout::RUN_BLOCKS as usize;

#[derive(Debug, Default)]
pub struct Meter {
    blocks: VecDeque<u32>,
}

impl Meter {
    pub fn add_block(&mut self, bytes: usize) {
        if self.blocks.len() == REMEMBERED {
            self.blocks.pop_front();
        }
        self.blocks.push_back(bytes.try_into().unwrap_or(u32::MAX));
    }

    /// `None` until there has been a whole run.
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

/// Tells a live source from one that sends faster than real time, such as a file in a pipe. Only
/// real time is reserved, so what comes faster must not have its priority.
#[derive(Debug, Default)]
pub struct Haste {
    /// When the blocks so far would have come by, at a pace that lets a backlog catch up.
    paced_until: Moment,
    is_hasty: bool,
}

impl Haste {
    /// Longer than any camera's burst, or than a recorder's buffer.
    const BURST: Duration = Duration::from_secs(15);

    /// Returns whether the block that comes `now` is surplus.
    pub fn add_block(&mut self, now: Moment) -> bool {
        let lead = self.paced_until.saturating_sub(now);
        self.is_hasty = lead >= Self::BURST / if self.is_hasty { 2 } else { 1 };
        self.paced_until = now + (lead + Take::PERIOD / 2).min(Self::BURST * 2);
        self.is_hasty
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_live_and_a_file_is_surplus_until_it_slows_to_real_time() {
        let mut haste = Haste::default();
        let burst: Vec<_> = (0..500)
            .map(|_| haste.add_block(Duration::from_secs(100)))
            .collect();
        assert_eq!(
            (burst.iter().position(|&surplus| surplus), burst.is_sorted()),
            (Some(30), true)
        );
        let live: Vec<_> = (101..300)
            .map(|second| haste.add_block(Duration::from_secs(second)))
            .collect();
        assert!(live[0] && !live[50..].contains(&true));
    }

    #[test]
    fn the_peak_is_of_a_run_and_is_forgotten_in_time() {
        let mut meter = Meter::default();
        meter.add_block(9000);
        assert_eq!(meter.rates(), None);
        (0..15).for_each(|_| meter.add_block(1000));
        assert_eq!(
            meter.rates(),
            Some(Rates {
                mean: BytesPerSecond(1500),
                peak: BytesPerSecond(2000)
            })
        );
        (0..REMEMBERED).for_each(|_| meter.add_block(1000));
        assert_eq!(meter.rates().map(|rates| rates.peak.0), Some(1000));
    }
}
