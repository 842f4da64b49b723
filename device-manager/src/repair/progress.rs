//! How far a node is with its repairs, and how long the rest will take.

use std::collections::{BTreeMap, BTreeSet};

use stagger_model::{DiskId, NodeId};
use stagger_proto::v1;
use tokio::time::Instant;

/// What a survey has found on each disk.
pub type Backlog = BTreeMap<DiskId, DiskBacklog>;

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskBacklog {
    /// By the rates of their streams, as nothing but the footage says how large it is.
    pub estimated_bytes: u64,
    pub is_emptying: bool,
    pub is_exposed: bool,
    /// Otherwise, all that it lacks is beyond repair.
    pub has_work: bool,
}

#[derive(Debug)]
struct Disk {
    left: DiskBacklog,
    began: Instant,
    done_bytes: u64,
    /// What those had been estimated at.
    done_estimate: u64,
    problem: String,
    /// The last whole pass found no room on it.
    lacks_room: bool,
    /// So has the present pass, which therefore fetches no more for it.
    is_refusing: bool,
}

#[derive(Debug, Default)]
pub struct Progress {
    scanned_version: u64,
    homes: BTreeSet<DiskId>,
    missed: BTreeSet<DiskId>,
    /// What the last survey found that footage survives.
    pub safety: v1::Safety,
    disks: BTreeMap<DiskId, Disk>,
    done_bytes: u64,
}

impl Progress {
    pub fn finish_scan(
        &mut self,
        version: u64,
        backlog: Backlog,
        homes: BTreeSet<DiskId>,
        missed: BTreeSet<DiskId>,
    ) {
        (self.scanned_version, self.homes, self.missed) = (version, homes, missed);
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

    pub fn stored(&mut self, disk: DiskId, bytes: u64, estimate: u64) {
        self.done_bytes += bytes;
        if let Some(disk) = self.disks.get_mut(&disk) {
            disk.left.estimated_bytes = disk.left.estimated_bytes.saturating_sub(estimate);
            (disk.done_bytes, disk.done_estimate) =
                (disk.done_bytes + bytes, disk.done_estimate + estimate);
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

    /// Has every disk tried again, as footage may have been deleted or confirmed since.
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

    /// As the last survey found.
    pub fn has_work(&self) -> bool {
        self.disks.values().any(|disk| disk.left.has_work)
    }

    /// Since the node started.
    pub fn done_bytes(&self) -> u64 {
        self.done_bytes
    }

    pub fn report(&self, node: NodeId, version: u64) -> v1::RepairReport {
        let disk = |(id, disk): (&DiskId, &Disk)| {
            let times = (disk.done_bytes > 0)
                .then(|| disk.left.estimated_bytes as f64 / disk.done_estimate as f64);
            let repair = v1::Repair {
                done_bytes: disk.done_bytes,
                left_bytes: times.map_or(disk.left.estimated_bytes, |times| {
                    (disk.done_bytes as f64 * times) as u64
                }),
                seconds_left: times
                    .map(|times| (disk.began.elapsed().as_secs_f64() * times) as u64),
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
