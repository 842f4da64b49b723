//! How long footage stays, and what repairs, archives or deletes it.

pub mod allowance;
pub mod archive;
pub mod deletion;
pub mod deletion_record;
pub mod forecast;
pub mod holds;
pub mod rebalance;
pub mod repair;
pub mod retention;
pub mod retention_clock;
pub mod size_limit;
