//! A disk's jobs, their priority classes, and the IOs that they are done in.

use std::time::Duration;

use crate::Moment;
use crate::device::profile::{Place, Profile};

/// Whose work it is, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Recording,
    FirstRead,
    Playback,
    BestEffort,
    Background,
}

/// The parts of a disk's time that best effort and background get however busy it is.
pub const SHARES: [(Class, f64); 2] = [(Class::BestEffort, 0.04), (Class::Background, 0.01)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub class: Class,
    pub place: Place,
    /// What is left of it.
    pub bytes: u64,
    /// When its next block is needed. For the last two classes, when it came.
    pub due: Moment,
}

impl Job {
    /// Predicted time of this job as one IO of a sweep, on a disk with this `profile`.
    pub(super) fn cost(&self, profile: &Profile) -> Duration {
        profile.io(Some(0.1), self.place, self.bytes)
    }
}

/// The next IO: up to `bytes` of the job `key`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn<K> {
    pub key: K,
    pub bytes: u64,
}

/// What the device did in one turn.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Work {
    /// What the profile says that it takes.
    pub predicted: Duration,
    pub began: Moment,
    pub ended: Moment,
}
