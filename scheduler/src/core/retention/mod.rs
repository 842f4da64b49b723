//! What the disks need in order to delete: the rules, the time, and what no single disk can know.
//!
//! Each disk deletes by itself, by its streams' rules. Only the clock and the record of deletions
//! are stored. The rest is rebuilt from heartbeats, and nothing expires until the leader has warmed
//! up.

pub mod clock;
pub mod deletions;
pub mod erasures;
pub mod rules;
pub mod usage;
