//! Measures how far a live recording is behind, so that status can say so.
//!
//! The measure is the age of the oldest footage that is not yet durable. It is taken on the
//! recorder's own clock, so that no skew between machines shows as a lag.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_model::sched::timing::Moment;

/// Footage is normally durable within two seconds. A recording is behind at three times that.
const LAG_THRESHOLD: Duration = Duration::from_secs(6);
/// A lag is reported for this long, so that the scheduler hears of one that comes in bursts.
const MIN_REPORT_TIME: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub struct Lag {
    /// For each block that is not yet durable: when it was finished, and how old it was by then.
    unstored: VecDeque<(Moment, Duration)>,
    /// When the recording was last seen to be behind, and by how much.
    last_behind: Option<(Moment, Duration)>,
}

impl Lag {
    pub fn add_block(&mut self, now: Moment, age: Duration) {
        self.unstored.push_back((now, age));
    }

    /// Notes that the oldest `blocks` are durable.
    pub fn stored(&mut self, blocks: usize) {
        self.unstored.drain(..blocks);
    }

    /// Whether [`Self::measure`] may change with time alone.
    pub fn is_changing(&self) -> bool {
        !self.unstored.is_empty() || self.last_behind.is_some()
    }

    /// How far the recording is behind, or zero if it is keeping up.
    pub fn measure(&mut self, now: Moment) -> Duration {
        let lag = self
            .unstored
            .front()
            .map(|&(finished, age)| age + now.saturating_sub(finished));
        if let Some(lag) = lag.filter(|&lag| lag >= LAG_THRESHOLD) {
            self.last_behind = Some((now, lag));
        }
        self.last_behind
            .take_if(|(seen, _)| *seen + MIN_REPORT_TIME <= now);
        self.last_behind.map_or(Duration::ZERO, |(_, lag)| lag)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn blocks_that_wait_and_blocks_that_come_late_are_both_a_lag_until_they_are_stored() {
        let mut lag = Lag::default();
        lag.add_block(SECOND, Duration::ZERO);
        assert_eq!(lag.measure(SECOND * 3), Duration::ZERO);
        assert_eq!(lag.measure(SECOND * 11), SECOND * 10);
        lag.stored(1);
        assert_eq!(lag.measure(SECOND * 12), SECOND * 10);
        assert_eq!(lag.measure(SECOND * 20), Duration::ZERO);
        assert!(!lag.is_changing());

        lag.add_block(SECOND * 20, SECOND * 40);
        assert_eq!(lag.measure(SECOND * 20), SECOND * 40);
    }
}
