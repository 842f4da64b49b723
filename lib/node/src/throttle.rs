//! Keeps one client's requests to a rate.

use std::time::Duration;

use stagger_model::MonoTime;

/// The longest that a request over the rate is delayed. One that would wait longer is refused at
/// once.
const MAX_WAIT: Duration = Duration::from_millis(100);

/// A rate limiter that allows bursts, by the generic cell rate algorithm.
#[derive(Clone, Copy, Debug)]
pub struct Throttle {
    /// The time between requests at the sustained rate.
    interval: Duration,
    /// How far ahead of the sustained rate requests may get.
    burst: Duration,
    /// When the next request would be due, had all so far come at the sustained rate.
    next_arrival: MonoTime,
}

impl Throttle {
    pub fn new(per_second: u32, burst: u32) -> Self {
        let interval = Duration::from_secs(1) / per_second.max(1);
        Self {
            interval,
            burst: interval * burst,
            next_arrival: MonoTime::ZERO,
        }
    }

    /// Counts a request, and returns how long it must wait; `None` if it is refused.
    pub fn admit(&mut self, now: MonoTime) -> Option<Duration> {
        let next_arrival = self.next_arrival.max(now) + self.interval;
        let wait = next_arrival.saturating_sub(now + self.burst);
        (wait <= MAX_WAIT).then(|| {
            self.next_arrival = next_arrival;
            wait
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_then_a_few_wait_and_the_rest_are_refused_until_time_has_passed() {
        let mut throttle = Throttle::new(20, 3);
        let now = MonoTime::from_secs(50);
        let waits: Vec<_> = (0..7)
            .map(|_| throttle.admit(now).map(|wait| wait.as_millis()))
            .collect();
        assert_eq!(
            waits,
            [Some(0), Some(0), Some(0), Some(50), Some(100), None, None]
        );
        assert_eq!(
            throttle.admit(now + Duration::from_millis(150)),
            Some(Duration::ZERO)
        );
    }
}
