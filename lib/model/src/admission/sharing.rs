//! Which disks share a bank, and so which fragments it cannot take.

use std::collections::HashMap;

use super::DiskCapacity;
use crate::bank::journal_set;
use crate::{BlockNumber, DiskId, Layout, NodeId};

/// Identifies a bank, and says how many devices it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SharedBank {
    node: NodeId,
    group: u32,
    devices: u32,
}

/// The bank that each disk had when it was last in service. A disk that is out of service still
/// counts, as it does for its device manager.
#[derive(Debug, Default)]
pub struct SharedBanks(HashMap<DiskId, SharedBank>);

impl SharedBank {
    fn of(capacity: &DiskCapacity) -> Option<Self> {
        capacity.bank.map(|bank| Self {
            node: capacity.node,
            group: bank.group,
            devices: bank.devices,
        })
    }
}

impl SharedBanks {
    /// Whether a disk with this `capacity` has another bank than it had.
    pub fn differs(&self, disk: DiskId, capacity: &DiskCapacity) -> bool {
        self.0.get(&disk).copied() != SharedBank::of(capacity)
    }

    /// Notes the bank of a disk in service.
    pub fn set(&mut self, disk: DiskId, capacity: &DiskCapacity) {
        match SharedBank::of(capacity) {
            Some(shared) => self.0.insert(disk, shared),
            None => self.0.remove(&disk),
        };
    }

    /// Whether a `fragment` of `block` is journalled on its disk although that has a bank.
    pub fn is_bypassed(&self, layout: &Layout, block: BlockNumber, fragment: usize) -> bool {
        let Some(own) = self.0.get(&layout.disk_of(block, fragment)) else {
            return false;
        };
        let shares_bank = |disk| {
            self.0
                .get(&disk)
                .is_some_and(|other| (other.node, other.group) == (own.node, own.group))
        };
        journal_set(layout, block, fragment, shares_bank) >= own.devices
    }
}
