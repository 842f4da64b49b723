//! How a disk has spent its recent time, and how that compares with its profile.

use std::time::Duration;

use super::job::{Class, Work};
use crate::Moment;

/// The past fades with this time constant, in seconds.
const MEMORY: f64 = 3.0;
/// How fast a disk is fades as it works, by that constant. An idle disk is no faster for resting,
/// so then it fades only by this one.
const IDLE_MEMORY: f64 = 600.0;
/// The profile weighs as much as this many seconds of work, so that a few IOs prove nothing.
const TRUST: f64 = 0.25;
/// One IO counts as at most this much slower, so that one stall is not taken for a slow disk.
const OUTLIER: (f64, Duration) = (8.0, Duration::from_millis(20));

#[derive(Clone, Debug)]
pub struct Usage {
    at: Moment,
    /// Fading sums, in seconds.
    by_class: [f64; 5],
    observed: f64,
    predicted: f64,
}

impl Usage {
    pub(super) fn new(now: Moment) -> Self {
        Self {
            at: now,
            by_class: [0.0; 5],
            observed: 0.0,
            predicted: 0.0,
        }
    }

    pub(super) fn fade(&mut self, now: Moment) {
        let passed = now.saturating_sub(self.at).as_secs_f64();
        self.by_class
            .iter_mut()
            .for_each(|sum| *sum *= (-passed / MEMORY).exp());
        self.forget_speed(passed / IDLE_MEMORY);
        self.at = self.at.max(now);
    }

    fn forget_speed(&mut self, constants: f64) {
        (self.observed, self.predicted) = (
            self.observed * (-constants).exp(),
            self.predicted * (-constants).exp(),
        );
    }

    pub(super) fn add(&mut self, class: Class, work: Work) {
        self.fade(work.ended);
        let took = work.ended.saturating_sub(work.began);
        self.forget_speed(took.as_secs_f64() * (1.0 / MEMORY - 1.0 / IDLE_MEMORY));
        self.by_class[class as usize] += took.as_secs_f64();
        self.observed += took
            .min(work.predicted.mul_f64(OUTLIER.0) + OUTLIER.1)
            .as_secs_f64();
        self.predicted += work.predicted.as_secs_f64();
    }

    /// The part of its time that went on `class`.
    pub fn share(&self, class: Class) -> f64 {
        (self.by_class[class as usize] / MEMORY).min(1.0)
    }

    /// The part of its time in which it was busy.
    pub fn busy(&self) -> f64 {
        (self.by_class.iter().sum::<f64>() / MEMORY).min(1.0)
    }

    /// How many times longer than its profile says the disk is taking. Never below 1, as being
    /// faster may be luck with a cache.
    pub fn slowdown(&self) -> f64 {
        ((self.observed + TRUST) / (self.predicted + TRUST)).max(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_disk_counts_as_slow_until_its_work_shows_otherwise() {
        let (mut usage, mut now) = (Usage::new(Moment::ZERO), Moment::ZERO);
        let mut work = |rest: u64, times: u32| {
            now += Duration::from_secs(rest);
            usage.fade(now);
            let rested = usage.slowdown();
            for _ in 0..1000 {
                let (predicted, began) = (Duration::from_millis(20), now);
                now += predicted * times;
                usage.add(
                    Class::Playback,
                    Work {
                        predicted,
                        began,
                        ended: now,
                    },
                );
            }
            (rested, usage.slowdown())
        };
        assert!(work(0, 5).1 > 3.5);
        let (rested, recovered) = work(120, 1);
        assert!(rested > 3.5 && recovered < 1.01, "{rested} {recovered}");
    }
}
