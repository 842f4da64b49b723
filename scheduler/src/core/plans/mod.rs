//! The decisions that need several parts of the core.
//!
//! A function that takes an `Attempt` answers a request: it claims its scopes, checks, and returns a
//! plan. It reserves capacity last, once nothing can refuse or delay the request any more.

pub mod archiving;
pub mod catch_up;
pub mod corrections;
pub mod decommission;
pub mod disks;
pub mod expiry;
pub mod gateways;
pub mod grants;
pub mod heartbeats;
pub mod holds;
pub mod imports;
pub mod layers;
pub mod links;
pub mod playback;
pub mod rates;
pub mod rebuild;
pub mod recording;
pub mod refusals;
pub mod renewal;
pub mod saving;
pub mod space;
pub mod spreading;
pub mod streams;
pub mod takes;
pub mod tokens;
pub mod tombstones;

/// What a change does or would do, for the person who asked for it.
#[derive(Clone, Debug, Default)]
pub struct Outline {
    pub steps: Vec<String>,
    /// What the change costs.
    pub warnings: Vec<String>,
}
