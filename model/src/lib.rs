//! Every decision that Stagger makes, as pure functions and state machines.
//!
//! Nothing here does IO, reads a clock or draws a random number: time and randomness are
//! arguments, so tests and the running product drive the same code.

pub mod access;
pub mod admission;
pub mod alerts;
pub mod allowance;
pub mod archive;
pub mod audit;
pub mod bank;
mod block;
pub mod camera_url;
pub mod clock;
pub mod coverage;
pub mod deletion;
pub mod deletion_record;
pub mod diskbench;
pub mod doctor;
pub mod drift;
pub mod everest;
pub mod export;
pub mod forecast;
pub mod holds;
mod id;
mod layout;
pub mod lip_sync;
pub mod meter;
mod name;
pub mod pacing;
pub mod placement;
pub mod plan;
pub mod prefetch;
pub mod profile;
pub mod ranges;
mod redundancy;
pub mod repair;
pub mod report;
pub mod retention;
pub mod retention_clock;
pub mod retime;
pub mod rounds;
pub mod scan;
pub mod sizing;
pub mod spreading;
mod strand;
pub mod substitution;
pub mod supersede;
pub mod survival;
mod take;
pub mod throttle;
mod time;
pub mod timeline;
pub mod tracking;
pub mod typed_time;
pub mod units;
pub mod zoning;

pub use block::{BlockInfo, BlockNumber, GapReason};
pub use id::{
    ClusterId, DiskId, GrantId, HoldId, NodeId, SessionId, StrandId, StreamId, TakeId, TokenId,
};
pub use layout::Layout;
pub use name::{StreamName, file_stem};
pub use redundancy::Redundancy;
pub use strand::Strand;
pub use take::Take;
pub use time::WallTime;
pub use units::BytesPerSecond;

/// A value that breaks a rule. The message says which, and what would do instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);
