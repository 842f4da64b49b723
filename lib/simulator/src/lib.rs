//! Runs a scenario in virtual time.
//!
//! Admission, placement, prefetching, the order of IOs and overload are all `stagger_model`'s own.
//! This crate only supplies the clock, the arrivals, and disks that take time.

mod bank;
mod disk;
mod scenario;
mod viewer;
mod world;

use stagger_model::Invalid;
use stagger_model::plan::report::Report;

pub use crate::scenario::{Cameras, Disks, Scenario, Viewers, Zones};

/// The same scenario, with its seed, always gives the same report.
pub fn simulate(scenario: &Scenario) -> Result<Report, Invalid> {
    scenario.check()?;
    Ok(world::World::new(scenario).run())
}
