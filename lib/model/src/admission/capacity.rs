//! What admission knows about a disk that is in service.

use super::node::Limits;
use crate::NodeId;
use crate::bank::Bank;
use crate::device::profile::{Place, Profile};
use crate::device::sizing::Sizing;

/// A disk that is in service.
#[derive(Clone, Debug, PartialEq)]
pub struct Capacity {
    pub profile: Profile,
    /// See [`crate::sched::rounds::Usage::slowdown`].
    pub slowdown: f64,
    pub node: NodeId,
    pub limits: Limits,
    pub bank: Option<Bank>,
    pub journal: JournalHome,
}

/// The start of a disk, which is kept for its journal. What does not fit there may be anywhere.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct JournalHome {
    pub end: Place,
    pub bytes: u64,
}

impl JournalHome {
    pub fn of(disk_bytes: u64) -> Self {
        let bytes = Sizing(disk_bytes).journal_home_bytes();
        Self {
            end: Place(bytes as f64 / disk_bytes.max(1) as f64),
            bytes,
        }
    }
}

impl Capacity {
    /// A disk of some terabytes that is as its profile says, with no bank.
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
