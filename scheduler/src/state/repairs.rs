//! Tells the nodes when to scan for footage to repair, and adds up what they report.
//!
//! The nodes scan whenever the repair version changes. Their reports are kept in memory only: a new
//! leader has a new version, so they scan again.

use std::time::Duration;

use stagger_model::layout::substitution::SubstitutionCause;
use stagger_model::{DiskId, NodeId};
use stagger_proto::v1;
use stagger_rpc::random_id;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{Record, StoredSubstitution};

/// How often the nodes scan even if nothing is known to have changed.
const ROUTINE_SCAN_INTERVAL: Duration = Duration::from_secs(3600);
/// How often the nodes scan while the only work left is waiting for other disks to fetch footage,
/// which a disk that was full may have declined to do.
const WAITING_SCAN_INTERVAL: Duration = Duration::from_secs(30);
/// Any repair that began before a substitution was undone has stopped after this time.
const UNDO_GRACE_PERIOD: Duration = Duration::from_secs(600);

impl State {
    /// Makes every node scan for repairs again.
    pub(super) fn repairs_changed(&mut self) {
        self.repair_version = random_id();
        self.repair_changed_at = Instant::now();
    }

    /// Stores a node's repair report. If its version is out of date, tells it which disks and
    /// streams to scan.
    pub fn report_repair(&mut self, report: v1::RepairReport) -> v1::RepairOrders {
        let node = NodeId(report.node);
        let version = self.repair_version;
        let has_changed_version = report.version != version;
        if let Some(member) = self.nodes.get_mut(&node) {
            self.survival.has_new_reports |= member.repair.safety != report.safety;
            member.repair = report;
        }
        let may_repair = has_changed_version && !self.is_restored;
        let streams = self.streams.keys().take_while(|_| may_repair);
        let disks = self
            .in_service
            .iter()
            .filter(|(_, (owner, _))| has_changed_version && *owner == node);
        v1::RepairOrders {
            version,
            disks: disks.map(|(disk, _)| disk.0).collect(),
            streams: streams.map(|stream| stream.0).collect(),
        }
    }

    pub(super) fn repair_reports(&self) -> impl Iterator<Item = &v1::RepairReport> {
        self.nodes
            .values()
            .filter(|member| member.serves_disks())
            .map(|member| &member.repair)
    }

    /// Whether every node has finished a repair scan since the last change.
    pub fn is_repair_scan_current(&self) -> bool {
        self.repair_reports()
            .all(|report| report.surveyed == self.repair_version)
    }

    /// The disks that lack footage which belongs on them, or hold footage which does not.
    pub(super) fn disks_needing_repair(&self) -> impl Iterator<Item = &v1::repair_report::Disk> {
        self.repair_reports().flat_map(|report| &report.disks)
    }

    /// The disks whose repair can make progress.
    pub(super) fn repairing(&self) -> impl Iterator<Item = &v1::repair_report::Disk> {
        self.disks_needing_repair().filter(|disk| !disk.is_hopeless)
    }

    /// The progress of all repairs; `None` once all footage is where it belongs.
    pub(super) fn repair_progress(&self) -> Option<v1::Repair> {
        let each = || self.repairing().filter_map(|disk| disk.repair);
        (!self.is_repair_scan_current() || self.repairing().next().is_some()).then(|| v1::Repair {
            done_bytes: each().map(|repair| repair.done_bytes).sum(),
            left_bytes: each().map(|repair| repair.left_bytes).sum(),
            seconds_left: each().filter_map(|repair| repair.seconds_left).max(),
        })
    }

    /// Whether footage still belongs on a decommissioned disk, because it has nowhere else to go.
    pub(super) fn is_stranded(&self, disk: DiskId) -> bool {
        self.is_repair_scan_current()
            && self
                .repair_reports()
                .any(|report| report.homes.contains(&disk.0))
    }

    /// Whether any footage may be unreadable without `disk`, which is away.
    pub(super) fn is_needed_for_reads(&self, disk: DiskId) -> bool {
        self.in_service.is_empty()
            || self
                .repair_reports()
                .any(|report| report.missed.contains(&disk.0))
    }

    /// The state of a disk's decommissioning, as the status shows it; empty if there is none to
    /// show.
    pub(super) fn decommission_status(&self, disk: DiskId) -> &'static str {
        let layouts = self
            .leases
            .values()
            .filter(|lease| lease.claims.allows_writing())
            .flat_map(|lease| &lease.claims.layout);
        let is_clear = || {
            self.is_repair_scan_current()
                && !self.is_stranded(disk)
                && !layouts.clone().any(|layout| layout.ring().contains(&disk))
        };
        match self.decommission_cause(disk) {
            None => "",
            Some(SubstitutionCause::Drained) if self.in_service.contains_key(&disk) => {
                if is_clear() && !self.repairing().any(|each| each.id == disk.0) {
                    "drained"
                } else {
                    "draining"
                }
            }
            Some(_) if is_clear() && self.repairing().all(|each| each.repair.is_none()) => {
                "rebuilt"
            }
            Some(_) if self.can_rebuild(disk) => "rebuilding",
            Some(_) => "",
        }
    }

    /// Drops undone substitutions once they are no longer needed, and starts the periodic scans.
    pub(super) async fn review_repairs(&mut self) -> Result<(), Status> {
        if self.repair_progress().is_none() {
            self.confirmed_repair = None;
        }
        let unchanged_for = self.repair_changed_at.elapsed();
        if let Some(at) = self
            .substitutions
            .iter()
            .position(|stored| stored.is_undone)
            && unchanged_for > UNDO_GRACE_PERIOD
            && !self.is_restored
            && self.repair_progress().is_none()
            && self.has_every_disk()
        {
            let id = StoredSubstitution::id_of(self.substitutions[at].substitution.number);
            self.catalog
                .commit(vec![StoredSubstitution::delete(id)])
                .await?;
            self.substitutions.remove(at);
        }
        let is_waiting = || {
            self.is_repair_scan_current()
                && self.repairing().next().is_some()
                && self.repairing().all(|disk| disk.repair.is_none())
                && self.has_every_disk()
        };
        if unchanged_for > ROUTINE_SCAN_INTERVAL
            || unchanged_for > WAITING_SCAN_INTERVAL && is_waiting()
        {
            self.repairs_changed();
        }
        Ok(())
    }
}
