//! How a disk has spent its recent time, and how that compares with its profile.

use std::time::Duration;

use super::{Class, Work};
use crate::pacing::Moment;

/// The past fades with this time constant, in seconds.
const MEMORY: f64 = 3.0;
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
        Self { at: now, by_class: [0.0; 5], observed: 0.0, predicted: 0.0 }
    }

    pub(super) fn fade(&mut self, now: Moment) {
        let kept = (-now.saturating_sub(self.at).as_secs_f64() / MEMORY).exp();
        let sums = self.by_class.iter_mut().chain([&mut self.observed, &mut self.predicted]);
        sums.for_each(|sum| *sum *= kept);
        self.at = self.at.max(now);
    }

    pub(super) fn add(&mut self, class: Class, work: Work) {
        self.fade(work.ended);
        let took = work.ended.saturating_sub(work.began);
        self.by_class[class as usize] += took.as_secs_f64();
        self.observed += took.min(work.predicted.mul_f64(OUTLIER.0) + OUTLIER.1).as_secs_f64();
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
