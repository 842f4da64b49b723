//! Measures the rate of a stream that is being recorded.

use std::collections::VecDeque;

use crate::admission::Rates;
use crate::{BytesPerSecond, Layout, Take};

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
        Some(Rates { peak: blocks.windows(RUN).map(rate).max()?, mean: rate(blocks) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_peak_is_of_a_run_and_is_forgotten_in_time() {
        let mut meter = Meter::default();
        meter.add_block(9000);
        assert_eq!(meter.rates(), None);
        (0..15).for_each(|_| meter.add_block(1000));
        assert_eq!(
            meter.rates(),
            Some(Rates { mean: BytesPerSecond(1500), peak: BytesPerSecond(2000) })
        );
        (0..REMEMBERED).for_each(|_| meter.add_block(1000));
        assert_eq!(meter.rates().map(|rates| rates.peak.0), Some(1000));
    }
}
