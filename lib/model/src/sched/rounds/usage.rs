//! How a disk has spent its recent time, and how that compares with its profile.

use std::time::Duration;

use super::job::{IoClass, IoTiming};
use crate::MonoTime;

/// Time constant, in seconds, with which past usage decays. The speed estimate decays with it while
/// the disk works.
const DECAY_SECONDS: f64 = 3.0;
/// Time constant, in seconds, with which the speed estimate decays while the disk is idle. Resting
/// does not make a slow disk faster.
const IDLE_DECAY_SECONDS: f64 = 600.0;
/// The profile counts as this many seconds of observed work, so that a few IOs prove nothing.
const PRIOR_SECONDS: f64 = 0.25;
/// One IO counts as at most this multiple of its predicted time, plus [`OUTLIER_SLACK`], so that
/// one stall is not taken for a slow disk.
const OUTLIER_FACTOR: f64 = 8.0;
/// Time that an IO may count for beyond [`OUTLIER_FACTOR`] times its prediction.
const OUTLIER_SLACK: Duration = Duration::from_millis(20);

/// Exponentially decaying measurements of one disk's time.
#[derive(Clone, Debug)]
pub struct DiskUtilization {
    /// When the sums were last decayed.
    at: MonoTime,
    /// Seconds spent on each [`IoClass`].
    by_class: [f64; 5],
    /// Seconds that recent IOs took, with outliers capped.
    observed: f64,
    /// Seconds that the profile predicted for the same IOs.
    predicted: f64,
}

impl DiskUtilization {
    pub(super) fn new(now: MonoTime) -> Self {
        Self {
            at: now,
            by_class: [0.0; 5],
            observed: 0.0,
            predicted: 0.0,
        }
    }

    pub(super) fn decay(&mut self, now: MonoTime) {
        let passed = now.saturating_sub(self.at).as_secs_f64();
        for sum in &mut self.by_class {
            *sum *= (-passed / DECAY_SECONDS).exp();
        }
        self.decay_speed(passed / IDLE_DECAY_SECONDS);
        self.at = self.at.max(now);
    }

    /// Decays the speed estimate by so many time `constants`.
    fn decay_speed(&mut self, constants: f64) {
        let factor = (-constants).exp();
        self.observed *= factor;
        self.predicted *= factor;
    }

    pub(super) fn add(&mut self, class: IoClass, work: IoTiming) {
        self.decay(work.ended);
        let took = work.ended.saturating_sub(work.began);
        self.decay_speed(took.as_secs_f64() * (1.0 / DECAY_SECONDS - 1.0 / IDLE_DECAY_SECONDS));
        self.by_class[class as usize] += took.as_secs_f64();
        self.observed += took
            .min(work.predicted.mul_f64(OUTLIER_FACTOR) + OUTLIER_SLACK)
            .as_secs_f64();
        self.predicted += work.predicted.as_secs_f64();
    }

    /// The fraction of the disk's recent time that went on `class`.
    pub fn share(&self, class: IoClass) -> f64 {
        (self.by_class[class as usize] / DECAY_SECONDS).min(1.0)
    }

    /// The fraction of its recent time that the disk was busy.
    pub fn busy(&self) -> f64 {
        (self.by_class.iter().sum::<f64>() / DECAY_SECONDS).min(1.0)
    }

    /// How many times longer than its profile says the disk is taking. Never below 1, as being
    /// faster may be luck with a cache.
    pub fn slowdown(&self) -> f64 {
        ((self.observed + PRIOR_SECONDS) / (self.predicted + PRIOR_SECONDS)).max(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_disk_counts_as_slow_until_its_work_shows_otherwise() {
        let mut usage = DiskUtilization::new(MonoTime::ZERO);
        let mut now = MonoTime::ZERO;
        let mut work = |rest: u64, times: u32| {
            now += Duration::from_secs(rest);
            usage.decay(now);
            let rested = usage.slowdown();
            for _ in 0..1000 {
                let predicted = Duration::from_millis(20);
                let began = now;
                now += predicted * times;
                usage.add(
                    IoClass::Playback,
                    IoTiming {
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
