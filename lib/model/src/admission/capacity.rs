//! What admission knows about a disk that is in service.

use super::node::Limits;
use crate::NodeId;
use crate::bank::Bank;
use crate::device::profile::{Place, Profile};
use crate::device::sizing::Sizing;

/// What admission knows about a disk that is in service.
#[derive(Clone, Debug, PartialEq)]
pub struct Capacity {
    pub profile: Profile,
    /// How many times longer than its profile says the disk is taking; at least 1.
    pub slowdown: f64,
    pub node: NodeId,
    /// The limits of the disk's node.
    pub limits: Limits,
    /// The bank in front of the disk, if any.
    pub bank: Option<Bank>,
    pub journal: JournalHome,
}

/// The region at the start of a disk that is kept for its journal. Journal segments that do not fit
/// there may be anywhere.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct JournalHome {
    /// Where the region ends.
    pub end: Place,
    pub bytes: u64,
}

impl JournalHome {
    /// The journal region of a disk of `disk_bytes`.
    pub fn of(disk_bytes: u64) -> Self {
        let bytes = Sizing(disk_bytes).journal_home_bytes();
        Self {
            end: Place(bytes as f64 / disk_bytes.max(1) as f64),
            bytes,
        }
    }
}

impl Capacity {
    /// A disk of about 4 TB that performs as its `profile` says, with no bank.
    pub fn new(profile: Profile, node: NodeId, limits: Limits) -> Self {
        Self {
            profile,
            slowdown: 1.0,
            node,
            limits,
            bank: None,
            journal: JournalHome::of(1 << 42),
        }
    }

    pub(super) fn without_bank(&self) -> Self {
        Self {
            bank: None,
            ..self.clone()
        }
    }
}
