//! A disk's jobs, their priority classes, and the IOs that they are done in.

use std::time::Duration;

use crate::MonoTime;
use crate::device::profile::{DiskPosition, Profile};

/// A job's priority class, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum IoClass {
    /// Journal writes, commits and runs of live recordings.
    Recording,
    /// The first blocks that a new viewer needs.
    FirstRead,
    /// Other reads for admitted viewers.
    Playback,
    /// Exports and imports.
    BestEffort,
    /// Repair, compaction, scrub and archiving.
    Background,
}

/// The fractions of a disk's time that best-effort and background work get, however busy the disk
/// is.
pub const GUARANTEED_SHARES: [(IoClass, f64); 2] =
    [(IoClass::BestEffort, 0.04), (IoClass::Background, 0.01)];

/// A read or write that waits for a disk, and may take several IOs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub class: IoClass,
    /// Where the job's next IO begins.
    pub place: DiskPosition,
    /// Bytes still to transfer.
    pub bytes: u64,
    /// When the job's next block is needed. For best-effort and background jobs, when the job was
    /// queued.
    pub due: MonoTime,
}

impl Job {
    /// Predicted time of this job as one IO of a sweep, on a disk with this `profile`.
    pub(super) fn cost(&self, profile: &Profile) -> Duration {
        profile.io(Some(0.1), self.place, self.bytes)
    }
}

/// The next IO: up to `bytes` of the job `key`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoSlice<K> {
    pub key: K,
    pub bytes: u64,
}

/// The predicted and the real time of one IO.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct IoTiming {
    /// The time that the disk's profile predicts for the IO.
    pub predicted: Duration,
    pub began: MonoTime,
    pub ended: MonoTime,
}
