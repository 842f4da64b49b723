//! What a disk can do, and how its space is divided.

pub mod diskbench;
pub mod everest;
pub mod profile;
pub mod sizing;
pub mod zoning;
