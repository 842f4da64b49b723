//! The status of nodes and disks.

use stagger_model::admission::NodeLimits;
use stagger_model::types::units::format_duration;
use stagger_model::{DiskId, NodeId, Redundancy};
use stagger_proto::v1::{self, DiskState};

use crate::catalog::records::{DEFAULT_RATE, Disk};
use crate::state::State;
use crate::state::members::Member;

/// Converts a number of further cameras and viewers, at the default rate, to its wire form.
fn room((cameras, viewers): (u64, u64)) -> v1::Room {
    v1::Room {
        bytes_per_second: DEFAULT_RATE.0,
        cameras,
        viewers,
    }
}

impl State {
    pub(super) fn node_status(&self, member: &Member) -> v1::NodeStatus {
        let roles = [
            ("device-manager", member.disks_seen),
            ("gateway", member.gateway_seen),
            ("analytics", member.analytics_seen),
        ];
        let node = &member.node;
        let held = self.ledger.node_load(member.node.id);
        v1::NodeStatus {
            node: Some(v1::Node {
                id: node.id.0,
                cluster: self.trust.cluster.0,
                url: node.url.clone(),
                domain: node.domain.clone(),
                version: member.version.clone(),
                certificate_expires: member.certificate_expires.map(|time| time.0),
                trust_version: member.trust_version,
            }),
            roles: roles
                .into_iter()
                .filter(|(_, seen)| seen.is_some())
                .map(|(role, _)| role.into())
                .collect(),
            up: member.is_up(),
            banks: self.banks_of(member),
            limits: member.limits,
            reserved: member.limits.map(|_| {
                NodeLimits {
                    memory_bytes: held.memory_bytes(),
                    network: held.network(),
                    bus: Some(held.bus()),
                }
                .into()
            }),
        }
    }

    /// How many more copies of a recording, or else viewers, a node can carry, given its `disks`,
    /// memory and network.
    pub(super) fn node_room(&self, node: NodeId, disks: &[v1::DiskStatus]) -> (u64, u64) {
        let rooms = disks.iter().flat_map(|disk| disk.room);
        let (max_copies, max_viewers) = self.ledger.node_headroom(node, DEFAULT_RATE);
        let copies: u64 = rooms.clone().map(|room| room.cameras).sum();
        let viewers: u64 = rooms.map(|room| room.viewers).sum();
        (copies.min(max_copies), viewers.min(max_viewers))
    }

    /// The cluster's spare capacity, given the sum over all nodes, if new streams spread evenly.
    pub(super) fn cluster_room(&self, (copies, viewers): (u64, u64)) -> v1::Room {
        let width = Redundancy::MIRROR.within(self.in_service.len()).width() as u64;
        let viewers = if self.ledger.policy().books_standby() {
            viewers / width
        } else {
            viewers
        };
        room((copies / width, viewers))
    }

    /// The status of a disk that its node reports; `None` if the disk is forgotten.
    pub(super) fn offered_disk(&self, node: NodeId, mut disk: v1::Disk) -> Option<v1::DiskStatus> {
        if let Some(why) = self.duplicate_disk_problem(DiskId(disk.id), node) {
            disk.set_state(DiskState::Failed);
            disk.problem = why;
        } else if self
            .disks
            .get(&DiskId(disk.id))
            .is_some_and(|known| known.is_forgotten)
        {
            return None;
        }
        Some(self.disk_status(node, disk))
    }

    /// The status of a disk that the catalog expects and no node reports.
    pub(super) fn absent_disk(&self, record: &Disk) -> v1::DiskStatus {
        let (state, problem) = match self
            .nodes
            .get(&record.node)
            .filter(|member| !member.serves_disks())
        {
            Some(member) => (
                DiskState::Offline,
                format!("its node {} does not answer; start it", member.node.url),
            ),
            None => (
                DiskState::Missing,
                "its node runs without it; give it with --disk".into(),
            ),
        };
        let disk = v1::Disk {
            id: record.id.0,
            path: record.path.clone(),
            state: state.into(),
            problem,
            ..Default::default()
        };
        self.disk_status(record.node, disk)
    }

    fn disk_status(&self, node: NodeId, mut disk: v1::Disk) -> v1::DiskStatus {
        let id = DiskId(disk.id);
        if self.disks.contains_key(&id)
            && !self.in_service.contains_key(&id)
            && !disk.problem.is_empty()
        {
            disk.problem = format!("{}. {}", disk.problem, self.recovery_advice(id));
        }
        disk.scrub_seconds_left = disk.scrub_seconds_left.or(self.scrubs.get(&id).map(|_| 0));
        v1::DiskStatus {
            node: node.0,
            reserved_time: self.ledger.reserved(id),
            room: Some(room(if self.decommission_cause(id).is_some() {
                (0, 0)
            } else {
                self.ledger.headroom(id, DEFAULT_RATE)
            })),
            retirement: self.decommission_status(id).into(),
            repair: self
                .repairing()
                .find(|report| report.id == id.0)
                .and_then(|report| report.repair),
            disk: Some(disk),
        }
    }

    /// Says what happens to the footage of a disk that is out of service, and what to do if the
    /// disk stays away.
    fn recovery_advice(&self, disk: DiskId) -> String {
        let away = self
            .absences
            .get(&disk)
            .map(|absence| absence.since.elapsed())
            .unwrap_or_default();
        let is_most_away = self.expected_disks().count() > 2 * self.in_service.len();
        let fate = match self.decommission_status(disk) {
            "" if !self.can_rebuild(disk) => "has too few other disks to be rebuilt on".into(),
            "" if is_most_away => "is not rebuilt while most disks are away".into(),
            "" => format!(
                "is rebuilt elsewhere in {}",
                format_duration(self.options.rebuild_after.saturating_sub(away))
            ),
            "rebuilt" => "has been rebuilt elsewhere".into(),
            _ if self.is_stranded(disk) => {
                "is being rebuilt as far as there are disks for it".into()
            }
            _ => "is being rebuilt elsewhere".into(),
        };
        let node = self
            .disks
            .get(&disk)
            .and_then(|disk| self.nodes.get(&disk.node));
        let step = match node.filter(|member| !member.is_up()) {
            Some(member) => format!("`stagger node forget {}`", member.node.url),
            None => format!("`stagger disk replace {disk} PATH` or `stagger disk forget {disk}`"),
        };
        format!("Its footage {fate}. If it is gone for good, run {step}")
    }
}
