//! How long an export waits for a block before it asks a second disk for it.
//!
//! A second disk helps if the first disk is slow. If the network is slow, asking twice only halves
//! the speed. The outcome tells the two apart: where the block is late even from the second disk,
//! or comes from the first after all, the delay grows to several times what that block took.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_rpc::lock;

const MIN_DELAY: Duration = Duration::from_secs(3);
const MAX_DELAY: Duration = Duration::from_secs(900);
/// The delay is this multiple of a slow block's time. Other blocks share the network, so one may
/// take several times as long as the last.
const MARGIN: u32 = 8;

/// The hedge delay of one export. Clones share it, so that it lasts from one segment of a plan to
/// the next.
#[derive(Clone, Debug)]
pub struct ExportHedge(Arc<Mutex<Duration>>);

impl Default for ExportHedge {
    fn default() -> Self {
        Self(Arc::new(MIN_DELAY.into()))
    }
}

impl ExportHedge {
    /// How long to wait for a block before asking a second disk.
    pub fn delay(&self) -> Duration {
        *lock(&self.0)
    }

    /// Adapts the delay to how long a block `took`, and to whether a second disk overtook the
    /// first.
    pub fn observe(&self, took: Duration, was_overtaken: bool) {
        let mut delay = lock(&self.0);
        let has_helped = was_overtaken && took < *delay + MIN_DELAY;
        if !has_helped && took >= MIN_DELAY {
            *delay = (took * MARGIN).clamp(*delay, MAX_DELAY);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_link_lengthens_the_delay_and_a_slow_disk_does_not() {
        let hedge = ExportHedge::default();
        hedge.observe(Duration::from_millis(20), false);
        hedge.observe(MIN_DELAY + Duration::from_millis(20), true);
        assert_eq!(hedge.delay(), MIN_DELAY);
        for was_overtaken in [false, true] {
            let hedge = ExportHedge::default();
            let block_time = Duration::from_secs(8);
            hedge.observe(block_time, was_overtaken);
            assert!(hedge.delay() > block_time * 4);
        }
    }
}
