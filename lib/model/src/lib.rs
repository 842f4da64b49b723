//! Every decision that Stagger makes, as pure functions and state machines.
//!
//! Nothing here does IO, reads a clock or draws a random number: time and randomness are
//! arguments, so tests and the running product drive the same code.
//!
//! The modules are layers, and each imports only from those before it: [`types`], [`layout`],
//! [`footage`], [`lifecycle`], [`device`], [`sched`], [`bank`], [`admission`], [`plan`].

pub mod admission;
pub mod bank;
pub mod device;
pub mod footage;
pub mod layout;
pub mod lifecycle;
pub mod plan;
pub mod sched;
pub mod types;

pub use self::layout::redundancy::Redundancy;
pub use self::layout::strand::Strand;
pub use self::layout::striping::Layout;
pub use self::layout::take::Take;
pub use self::types::block::{BlockInfo, BlockNumber, GapReason};
pub use self::types::error::Invalid;
pub use self::types::id::{
    ClusterId, DiskId, GrantId, HoldId, NodeId, SessionId, StrandId, StreamId, TakeId, TokenId,
};
pub use self::types::name::{StreamName, file_stem};
pub use self::types::time::{MonoTime, WallTime};
pub use self::types::units::BytesPerSecond;
