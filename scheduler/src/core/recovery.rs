//! How far the catalog can be trusted, and what the leader has done about that.
//!
//! A catalog that may lack its latest changes is *stale*: nothing expires, and no rule changes. One
//! from a backup stays so until a rebuild. Any other catches up from the disks by itself, and is
//! stale until the first has been scanned. The core owns the [`Recovery`], in memory only, so a new
//! leader scans everything again.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use stagger_model::{ClusterId, DiskId, MonoTime, NodeId};

use super::error::Error;

/// The problem that is reported, and the reason for refusals, while the catalog is stale.
pub const STALE_PROBLEM: &str = "the catalog is from a backup or a copy, so no rule changes, and \
                                 nothing expires or is repaired; start every node, and run \
                                 `stagger catalog rebuild`";
/// Maximum number of foreign nodes that are remembered.
const MAX_FOREIGN_NODES: usize = 4096;
/// How long a foreign node is remembered after its last attempt to join.
const FOREIGN_NODE_TTL: Duration = Duration::from_secs(600);

/// A node of another cluster that has tried to join.
#[derive(Debug)]
pub struct ForeignNode {
    pub cluster: ClusterId,
    pub url: String,
    pub last_attempt: MonoTime,
}

/// The sources that have been scanned since the leader began to catch up.
#[derive(Debug, Default)]
pub struct Scanned {
    pub disks: BTreeSet<DiskId>,
    pub has_archive: bool,
}

/// The state of the catalog's recovery.
#[derive(Debug)]
pub struct Recovery {
    is_stale: bool,
    /// The progress of the catch-up; `None` if there is none.
    scanned: Option<Scanned>,
    foreign_nodes: BTreeMap<NodeId, ForeignNode>,
    /// How many tombstones there were when each disk in service last had them all.
    tombstones_stored: HashMap<DiskId, usize>,
}

impl Recovery {
    pub fn new(is_from_backup: bool, must_catch_up: bool) -> Self {
        Self {
            is_stale: is_from_backup || must_catch_up,
            scanned: must_catch_up.then(Scanned::default),
            foreign_nodes: BTreeMap::new(),
            tombstones_stored: HashMap::new(),
        }
    }

    /// Whether the disks may know of erasures, revocations and rules that the catalog does not.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// Fails if the catalog is stale. Rules saved now would pass for newer than those on the disks.
    pub fn check_current(&self) -> Result<(), Error> {
        if self.is_stale {
            return Err(Error::Precondition(STALE_PROBLEM.into()));
        }
        Ok(())
    }

    pub fn trust_catalog(&mut self) {
        self.is_stale = false;
    }

    pub fn begin_catch_up(&mut self) {
        self.scanned = Some(Scanned::default());
    }

    pub fn end_catch_up(&mut self) {
        self.scanned = None;
    }

    /// The progress of the catch-up; `None` if there is none.
    pub fn scanned(&self) -> Option<&Scanned> {
        self.scanned.as_ref()
    }

    pub fn note_scanned(&mut self, new: &Scanned) {
        if let Some(scanned) = &mut self.scanned {
            scanned.disks.extend(&new.disks);
            scanned.has_archive |= new.has_archive;
        }
    }

    pub fn note_foreign_node(
        &mut self,
        node: NodeId,
        cluster: ClusterId,
        url: &str,
        now: MonoTime,
    ) {
        self.foreign_nodes
            .retain(|_, foreign| now < foreign.last_attempt + FOREIGN_NODE_TTL);
        if self.foreign_nodes.len() < MAX_FOREIGN_NODES {
            let url = url.chars().take(300).collect();
            self.foreign_nodes.insert(
                node,
                ForeignNode {
                    cluster,
                    url,
                    last_attempt: now,
                },
            );
        }
    }

    /// The foreign nodes that have recently tried to join.
    pub fn foreign_nodes(&self, now: MonoTime) -> impl Iterator<Item = (NodeId, &ForeignNode)> {
        let all = self
            .foreign_nodes
            .iter()
            .map(|(&node, foreign)| (node, foreign));
        all.filter(move |(_, foreign)| now < foreign.last_attempt + FOREIGN_NODE_TTL)
    }

    /// Whether `disk` is known to have all `count` tombstones.
    pub fn has_tombstones(&self, disk: DiskId, count: usize) -> bool {
        self.tombstones_stored.get(&disk) == Some(&count)
    }

    pub fn note_tombstones_stored(&mut self, disk: DiskId, count: usize) {
        self.tombstones_stored.insert(disk, count);
    }

    /// Has the tombstones of `disk` checked again when it returns.
    pub fn on_disk_left(&mut self, disk: DiskId) {
        self.tombstones_stored.remove(&disk);
    }
}
