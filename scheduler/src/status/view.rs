//! All that the status is made from.

use std::collections::HashMap;
use std::sync::LazyLock;

use stagger_model::{NodeId, TokenId, WallTime};
use stagger_proto::v1;

use crate::core::context::Now;
use crate::core::membership::{Member, NodeRole};
use crate::core::state::State;

/// A device manager's last report, as it sent it.
#[derive(Debug, Default)]
pub struct NodeHardware {
    pub disks: Vec<v1::Disk>,
    pub banks: Vec<v1::BankDevice>,
    pub limits: Option<v1::Limits>,
    /// Whether the node runs with `--disk-key`.
    pub has_key: bool,
}

/// The outcome of the copier's last round.
#[derive(Debug, Default)]
pub struct CopyReport {
    /// Why the catalog could not be recovered if it were lost now.
    pub problem: Option<String>,
    /// What a recovery would leave out. It does not affect the cluster's health.
    pub notice: Option<String>,
}

/// What the leader has learnt only for showing it, and so keeps out of the core.
#[derive(Debug, Default)]
pub struct Observed {
    pub hardware: HashMap<NodeId, NodeHardware>,
    pub copies: CopyReport,
    /// A token that a caller has used, and that is short enough to be guessed.
    pub weak_token: Option<TokenId>,
}

/// How the leader's own process is doing.
#[derive(Clone, Debug)]
pub struct OwnReport {
    pub url: String,
    pub standbys: Vec<String>,
    pub certificate_expires: Option<WallTime>,
    /// Why the catalog cannot be written, if it cannot.
    pub write_problem: Option<String>,
    pub webhook_problems: Vec<String>,
}

/// The cluster at one moment.
pub struct View<'a> {
    pub state: &'a State,
    pub now: Now,
    pub observed: &'a Observed,
}

impl<'a> View<'a> {
    pub fn hardware(&self, member: &Member) -> &'a NodeHardware {
        static NONE: LazyLock<NodeHardware> = LazyLock::new(NodeHardware::default);
        self.observed.hardware.get(&member.node.id).unwrap_or(&NONE)
    }

    /// The last reports of the running device managers.
    pub fn running_hardware(&self) -> impl Iterator<Item = &'a NodeHardware> {
        self.state
            .membership
            .serving(NodeRole::DeviceManager)
            .map(|member| self.hardware(member))
    }

    /// The reports of the disks that work.
    pub fn working_disks(&self) -> impl Iterator<Item = &'a v1::Disk> {
        let disks = self.running_hardware().flat_map(|hardware| &hardware.disks);
        disks.filter(|disk| disk.state() == v1::DiskState::Ok)
    }
}
