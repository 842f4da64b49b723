//! Tells the nodes when to look for something to repair, and adds up what they report.

use std::time::Duration;

use stagger_model::layout::substitution::Cause;
use stagger_model::{DiskId, NodeId};
use stagger_proto::v1;
use stagger_rpc::random_id;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{Record, StoredSubstitution};

/// The nodes look this often even if nothing is known to have happened.
const ROUTINE: Duration = Duration::from_secs(3600);
/// And this often while one only waits for others to fetch, which a disk that was full did not want to.
const WAITING: Duration = Duration::from_secs(30);
/// A repair that began before a substitution was undone has stopped by then.
const STALE: Duration = Duration::from_secs(600);

impl State {
    pub(super) fn repairs_changed(&mut self) {
        self.repair_version = (random_id(), Instant::now());
    }

    pub fn report_repair(&mut self, report: v1::RepairReport) -> v1::RepairOrders {
        let (node, version) = (NodeId(report.node), self.repair_version.0);
        let is_news = report.version != version;
        if let Some(member) = self.nodes.get_mut(&node) {
            self.survival.has_news |= member.repair.safety != report.safety;
            member.repair = report;
        }
        let disks = self
            .in_service
            .iter()
            .filter(|(_, holder)| is_news && holder.0 == node);
        v1::RepairOrders {
            version,
            disks: disks.map(|(disk, _)| disk.0).collect(),
            streams: self
                .streams
                .keys()
                .take_while(|_| is_news && !self.is_restored)
                .map(|stream| stream.0)
                .collect(),
        }
    }

    pub(super) fn repair_reports(&self) -> impl Iterator<Item = &v1::RepairReport> {
        self.nodes
            .values()
            .filter(|member| member.serves_disks())
            .map(|member| &member.repair)
    }

    /// Whether every node has looked since the last change.
    pub fn is_surveyed(&self) -> bool {
        self.repair_reports()
            .all(|report| report.surveyed == self.repair_version.0)
    }

    /// The disks that do not hold just what belongs on them.
    pub(super) fn needy(&self) -> impl Iterator<Item = &v1::repair_report::Disk> {
        self.repair_reports().flat_map(|report| &report.disks)
    }

    pub(super) fn repairing(&self) -> impl Iterator<Item = &v1::repair_report::Disk> {
        self.needy().filter(|disk| !disk.is_hopeless)
    }

    /// `None` once all is where it belongs.
    pub(super) fn repair_progress(&self) -> Option<v1::Repair> {
        let each = || self.repairing().filter_map(|disk| disk.repair);
        (!self.is_surveyed() || self.repairing().next().is_some()).then(|| v1::Repair {
            done_bytes: each().map(|repair| repair.done_bytes).sum(),
            left_bytes: each().map(|repair| repair.left_bytes).sum(),
            seconds_left: each().filter_map(|repair| repair.seconds_left).max(),
        })
    }

    /// Whether footage still belongs on a disk that is retired.
    pub(super) fn is_stranded(&self, disk: DiskId) -> bool {
        self.is_surveyed()
            && self
                .repair_reports()
                .any(|report| report.homes.contains(&disk.0))
    }

    /// Whether any footage may be unreadable without a disk that is away.
    pub(super) fn is_missed(&self, disk: DiskId) -> bool {
        self.in_service.is_empty()
            || self
                .repair_reports()
                .any(|report| report.missed.contains(&disk.0))
    }

    /// The word that status shows, or none.
    pub(super) fn retirement_word(&self, disk: DiskId) -> &'static str {
        let layouts = self
            .leases
            .values()
            .filter(|lease| lease.terms.writes())
            .flat_map(|lease| &lease.terms.layout);
        let is_clear = || {
            self.is_surveyed()
                && !self.is_stranded(disk)
                && !layouts.clone().any(|layout| layout.ring().contains(&disk))
        };
        match self.retirement(disk) {
            None => "",
            Some(Cause::Drained) if self.in_service.contains_key(&disk) => {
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

    pub(super) async fn review_repairs(&mut self) -> Result<(), Status> {
        if self.repair_progress().is_none() {
            self.confirmed_repair = None;
        }
        let quiet = self.repair_version.1.elapsed();
        if let Some(at) = self
            .substitutions
            .iter()
            .position(|stored| stored.is_undone)
            && quiet > STALE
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
            self.is_surveyed()
                && self.repairing().next().is_some()
                && self.repairing().all(|disk| disk.repair.is_none())
                && self.has_every_disk()
        };
        if quiet > ROUTINE || quiet > WAITING && is_waiting() {
            self.repairs_changed();
        }
        Ok(())
    }
}
