//! What admission knows about a disk that is in service.

use super::node::NodeLimits;
use crate::NodeId;
use crate::bank::Bank;
use crate::device::profile::{DiskPosition, Profile};
use crate::device::sizing::Sizing;

/// What admission knows about a disk that is in service.
#[derive(Clone, Debug, PartialEq)]
pub struct DiskCapacity {
    pub profile: Profile,
    /// How many times longer than its profile says the disk is taking; at least 1.
    pub slowdown: f64,
    pub node: NodeId,
    /// The limits of the disk's node.
    pub limits: NodeLimits,
    /// The bank in front of the disk, if any.
    pub bank: Option<Bank>,
    pub journal: JournalRegion,
}

/// The region at the start of a disk that is kept for its journal. Journal segments that do not fit
/// there may be anywhere.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct JournalRegion {
    /// Where the region ends.
    pub end: DiskPosition,
    pub bytes: u64,
}

impl JournalRegion {
    /// The journal region of a disk of `disk_bytes`.
    pub fn of(disk_bytes: u64) -> Self {
        let bytes = Sizing(disk_bytes).journal_region_bytes();
        Self {
            end: DiskPosition(bytes as f64 / disk_bytes.max(1) as f64),
            bytes,
        }
    }
}

impl DiskCapacity {
    /// A disk of about 4 TB that performs as its `profile` says, with no bank.
    pub fn new(profile: Profile, node: NodeId, limits: NodeLimits) -> Self {
        Self {
            profile,
            slowdown: 1.0,
            node,
            limits,
            bank: None,
            journal: JournalRegion::of(1 << 42),
        }
    }

    pub(super) fn without_bank(&self) -> Self {
        Self {
            bank: None,
            ..self.clone()
        }
    }
}
