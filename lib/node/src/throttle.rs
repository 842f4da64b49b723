//! Keeps one client's requests to a rate.

use std::time::Duration;

use stagger_model::sched::timing::Moment;

/// A request that is only a little early waits for this long at most. Later ones are refused at once.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub struct Throttle {
    interval: Duration,
    burst: Duration,
    /// When all that was let in would have come, at the steady rate.
    paid_until: Moment,
}

impl Throttle {
    pub fn new(per_second: u32, burst: u32) -> Self {
        let interval = Duration::from_secs(1) / per_second.max(1);
        Self {
            interval,
            burst: interval * burst,
            paid_until: Moment::ZERO,
        }
    }

    /// How long a request must wait, unless it is refused.
    pub fn admit(&mut self, now: Moment) -> Option<Duration> {
        let paid_until = self.paid_until.max(now) + self.interval;
        let wait = paid_until.saturating_sub(now + self.burst);
        (wait <= LONGEST_WAIT).then(|| {
            self.paid_until = paid_until;
            wait
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_then_a_few_wait_and_the_rest_are_refused_until_time_has_passed() {
        let (mut throttle, now) = (Throttle::new(20, 3), Moment::from_secs(50));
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
