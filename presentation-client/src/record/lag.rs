//! Measures how far a live recording is behind, so that status can say so.
//!
//! The measure is the age of the oldest footage that is not yet durable. It is taken on the
//! recorder's own clock, so that skew between machines does not show as a lag. A recorder's writer
//! owns the [`Lag`], which does no IO.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_model::MonoTime;

/// A recording counts as behind from this lag on. Footage is normally durable within two seconds.
const LAG_THRESHOLD: Duration = Duration::from_secs(6);
/// A lag is reported for at least this long, so that the scheduler hears of one that comes in
/// bursts.
const MIN_REPORT_TIME: Duration = Duration::from_secs(3);

/// How old some footage was at one moment.
#[derive(Clone, Copy, Debug)]
struct Sample {
    at: MonoTime,
    age: Duration,
}

/// Tracks the blocks of one recording from when they are sealed until they are durable.
#[derive(Debug, Default)]
pub struct Lag {
    /// The age of each block that is not yet durable, when it was sealed.
    unstored: VecDeque<Sample>,
    /// The lag when the recording was last seen to be behind.
    last_behind: Option<Sample>,
}

impl Lag {
    /// Notes a block that is sealed `now`, and whose footage is already `age` old.
    pub fn add_block(&mut self, now: MonoTime, age: Duration) {
        self.unstored.push_back(Sample { at: now, age });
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
    pub fn measure(&mut self, now: MonoTime) -> Duration {
        if let Some(oldest) = self.unstored.front() {
            let age = oldest.age + now.saturating_sub(oldest.at);
            if age >= LAG_THRESHOLD {
                self.last_behind = Some(Sample { at: now, age });
            }
        }
        self.last_behind
            .take_if(|last| last.at + MIN_REPORT_TIME <= now);
        self.last_behind.map_or(Duration::ZERO, |last| last.age)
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
