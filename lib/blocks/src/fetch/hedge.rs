//! How long an export waits for a block before it asks a second disk for it.
//!
//! A second disk helps if the first is slow. If the link is, asking twice only halves its speed. The
//! two are told apart by the outcome: where the block is late even from the second disk, or comes from
//! the first after all, the delay grows to several times what that block took.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_rpc::lock;

const MIN_DELAY: Duration = Duration::from_secs(3);
const MAX_DELAY: Duration = Duration::from_secs(900);
/// Other blocks share the link, so one may take several times as long as the last.
const MARGIN: u32 = 8;

/// Clones share what has been learned, so that it lasts from one leg of a route to the next.
#[derive(Clone, Debug)]
pub struct ExportHedge(Arc<Mutex<Duration>>);

impl Default for ExportHedge {
    fn default() -> Self {
        Self(Arc::new(MIN_DELAY.into()))
    }
}

impl ExportHedge {
    pub fn delay(&self) -> Duration {
        *lock(&self.0)
    }

    /// Takes in how long a block took, and whether a second disk overtook the first with it.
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
