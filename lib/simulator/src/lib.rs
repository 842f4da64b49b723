//! Runs a scenario in virtual time.
//!
//! Admission, placement, prefetching, the order of IOs and overload are all `stagger_model`'s own.
//! This crate only supplies the clock, the arrivals, and disks that take time.

mod bank;
mod disk;
mod scenario;
mod simulation;
mod viewer;

use stagger_model::Invalid;
use stagger_model::plan::report::Report;

pub use crate::scenario::{Cameras, Disks, Scenario, Viewers, Zones};

/// Runs `scenario`, or fails if a value in it is out of range. The same scenario and seed always
/// give the same report.
pub fn simulate(scenario: &Scenario) -> Result<Report, Invalid> {
    scenario.check()?;
    Ok(simulation::Simulation::new(scenario).run())
}
