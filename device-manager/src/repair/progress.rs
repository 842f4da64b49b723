//! How far a node is with its repairs, and how long the rest will take.
//!
//! The repair task owns the [`Progress`]. Scans and passes update it, and it is sent to the
//! scheduler twice a second. It starts empty after a restart.

use std::collections::{BTreeMap, BTreeSet};

use stagger_model::{DiskId, NodeId};
use stagger_proto::v1;
use tokio::time::Instant;

/// The work that a scan has found for each disk.
pub type Backlog = BTreeMap<DiskId, DiskBacklog>;

/// The work that a scan has found for one disk.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskBacklog {
    /// The bytes that the disk lacks, estimated from the streams' rates, as only reading the
    /// footage gives its real size.
    pub estimated_bytes: u64,
    /// Whether the disk still holds strands that belong elsewhere.
    pub is_emptying: bool,
    /// Whether some block that the disk lacks has fewer fragments in the cluster than it should.
    pub is_exposed: bool,
    /// Whether there is anything to fetch or drop. If not, all that the disk lacks is beyond
    /// repair.
    pub has_work: bool,
}

/// The progress of the repair of one disk.
#[derive(Debug)]
struct Disk {
    left: DiskBacklog,
    /// When a scan first found work for the disk.
    began: Instant,
    done_bytes: u64,
    /// What the blocks in `done_bytes` had been estimated at, in bytes. It calibrates the estimate
    /// of the rest.
    done_estimate: u64,
    /// Why some footage could not be repaired, or empty.
    problem: String,
    /// Whether the last whole pass found no room on the disk.
    lacks_room: bool,
    /// Whether the current pass has found no room on the disk, and so fetches no more for it.
    is_refusing: bool,
}

/// The progress of all the repairs of one node.
#[derive(Debug, Default)]
pub struct Progress {
    /// The version of the orders that the last whole scan was for.
    scanned_version: u64,
    /// The disks on which some footage belongs.
    homes: BTreeSet<DiskId>,
    /// The absent disks without which some footage cannot be read.
    missed: BTreeSet<DiskId>,
    /// Which failures each stream's footage survives, as of the last scan.
    pub safety: v1::Safety,
    /// The node's disks that have a backlog.
    disks: BTreeMap<DiskId, Disk>,
    done_bytes: u64,
}

impl Progress {
    /// Takes in the results of a whole scan for the orders of `version`.
    pub fn finish_scan(
        &mut self,
        version: u64,
        backlog: Backlog,
        homes: BTreeSet<DiskId>,
        missed: BTreeSet<DiskId>,
    ) {
        self.scanned_version = version;
        self.homes = homes;
        self.missed = missed;
        self.disks.retain(|id, _| backlog.contains_key(id));
        for (id, left) in backlog {
            let new = Disk {
                left,
                began: Instant::now(),
                done_bytes: 0,
                done_estimate: 0,
                problem: String::new(),
                lacks_room: false,
                is_refusing: false,
            };
            self.disks.entry(id).or_insert(new).left = left;
        }
    }

    /// Counts `bytes` as repaired on `disk`, for blocks that had been estimated at `estimate`
    /// bytes.
    pub fn stored(&mut self, disk: DiskId, bytes: u64, estimate: u64) {
        self.done_bytes += bytes;
        if let Some(disk) = self.disks.get_mut(&disk) {
            disk.left.estimated_bytes = disk.left.estimated_bytes.saturating_sub(estimate);
            disk.done_bytes += bytes;
            disk.done_estimate += estimate;
        }
    }

    pub fn failed(&mut self, disk: DiskId, why: String) {
        self.disks.entry(disk).and_modify(|disk| disk.problem = why);
    }

    pub fn found_no_room(&mut self, disk: DiskId) {
        if let Some(disk) = self.disks.get_mut(&disk) {
            disk.lacks_room = true;
            disk.is_refusing = true;
        }
    }

    pub fn is_refusing(&self, disk: DiskId) -> bool {
        self.disks.get(&disk).is_some_and(|disk| disk.is_refusing)
    }

    /// Gives every full disk another try, as footage may have been deleted, or the repair
    /// confirmed, since the last pass.
    pub fn begin_pass(&mut self) {
        for disk in self.disks.values_mut() {
            disk.is_refusing = false;
        }
    }

    pub fn end_pass(&mut self) {
        for disk in self.disks.values_mut() {
            disk.lacks_room = disk.is_refusing;
        }
    }

    /// Whether the last scan found anything that can be repaired or dropped.
    pub fn has_work(&self) -> bool {
        self.disks.values().any(|disk| disk.left.has_work)
    }

    /// The bytes repaired since the node started.
    pub fn done_bytes(&self) -> u64 {
        self.done_bytes
    }

    /// Builds the report for the scheduler. `version` is that of the orders that the node has.
    pub fn report(&self, node: NodeId, version: u64) -> v1::RepairReport {
        let disk = |(id, disk): (&DiskId, &Disk)| {
            // The work that is left, as a multiple of the work that is done.
            let ratio = (disk.done_bytes > 0)
                .then(|| disk.left.estimated_bytes as f64 / disk.done_estimate as f64);
            let repair = v1::Repair {
                done_bytes: disk.done_bytes,
                left_bytes: ratio.map_or(disk.left.estimated_bytes, |ratio| {
                    (disk.done_bytes as f64 * ratio) as u64
                }),
                seconds_left: ratio
                    .map(|ratio| (disk.began.elapsed().as_secs_f64() * ratio) as u64),
            };
            v1::repair_report::Disk {
                id: id.0,
                repair: Some(repair).filter(|_| disk.left.estimated_bytes > 0),
                is_emptying: disk.left.is_emptying,
                is_exposed: disk.left.is_exposed,
                is_hopeless: !disk.left.has_work,
                problem: disk.problem.clone(),
                lacks_room: disk.lacks_room && disk.left.estimated_bytes > 0,
            }
        };
        v1::RepairReport {
            node: node.0,
            version,
            surveyed: self.scanned_version,
            disks: self.disks.iter().map(disk).collect(),
            homes: self.homes.iter().map(|disk| disk.0).collect(),
            missed: self.missed.iter().map(|disk| disk.0).collect(),
            safety: Some(self.safety.clone()),
        }
    }
}
