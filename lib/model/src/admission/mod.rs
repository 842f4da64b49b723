//! Decides whether the disks, memory and network can carry one more stream.
//!
//! Each disk has a calendar of the rounds ahead. A stream is admitted if, with its work added, a
//! disk that works as [`crate::sched::rounds`] says would still finish every round in time.

mod booking;
mod calendar;
mod capacity;
mod demand;
mod estimate;
mod ledger;
pub mod meter;
mod node;
mod policy;
mod refusal;
mod round;
mod sharing;

pub use self::capacity::{Capacity, JournalHome};
pub use self::demand::{Demand, HORIZON, MOST_VISITS, Playback, Rates, Recording, Visit};
pub use self::estimate::Mix;
pub use self::ledger::Ledger;
pub use self::node::{Limits, Loads};
pub use self::policy::Policy;
pub use self::refusal::Refusal;

/// The most that `fits`, up to about a million.
pub fn most(fits: impl Fn(u64) -> bool) -> u64 {
    (0..20).rev().fold(0, |found, bit| {
        found | u64::from(fits(found | 1 << bit)) << bit
    })
}
