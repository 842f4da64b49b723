//! Decides whether the disks, memory and network can carry one more stream.
//!
//! Each disk has a calendar of the rounds ahead. A stream is admitted if, with its work added, a
//! disk that works as [`crate::sched::rounds`] says would still finish every round in time.
//!
//! [`Ledger`] is the entry point. It prices a [`Demand`] as a booking on each disk, checks that
//! against the disk's calendar and its node's limits, and answers with a [`Refusal`] if it does not
//! fit.

mod booking;
mod calendar;
mod capacity;
mod demand;
mod estimate;
mod failover;
mod ledger;
pub mod meter;
mod node;
mod policy;
mod refusal;
mod round;
mod sharing;

pub use self::capacity::{DiskCapacity, JournalRegion};
pub use self::demand::{
    BOOKING_HORIZON, Demand, MAX_PLANNED_READS, PlannedRead, Playback, Rates, Recording,
};
pub use self::estimate::StreamMix;
pub use self::failover::Failover;
pub use self::ledger::Ledger;
pub use self::node::{NodeLimits, NodeLoad};
pub use self::policy::AdmissionPolicy;
pub use self::refusal::Refusal;

/// The largest count below 2^20 that `fits`, by binary search; 0 if none does. Every count below
/// one that fits must fit too.
pub fn max_fitting(fits: impl Fn(u64) -> bool) -> u64 {
    let mut found = 0;
    for bit in (0..20).rev() {
        let candidate = found | 1 << bit;
        if fits(candidate) {
            found = candidate;
        }
    }
    found
}
