//! What status says of nodes and disks.

use stagger_model::admission::Limits;
use stagger_model::types::units::show_duration;
use stagger_model::{DiskId, NodeId, Redundancy};
use stagger_proto::v1::{self, DiskState};

use crate::catalog::records::{Disk, USUAL_RATE};
use crate::state::State;
use crate::state::members::Member;

fn room((cameras, viewers): (u64, u64)) -> v1::Room {
    v1::Room {
        bytes_per_second: USUAL_RATE.0,
        cameras,
        viewers,
    }
}

impl State {
    pub(super) fn node_status(&self, member: &Member) -> v1::NodeStatus {
        let roles = [
            ("device-manager", member.disks_heard),
            ("gateway", member.gateway_heard),
            ("analytics", member.analytics_heard),
        ];
        let (node, held) = (&member.node, self.ledger.held(member.node.id));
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
                .filter(|role| role.1.is_some())
                .map(|role| role.0.into())
                .collect(),
            up: member.is_up(),
            banks: self.banks_of(member),
            limits: member.limits,
            reserved: member.limits.map(|_| {
                Limits {
                    memory_bytes: held.memory_bytes(),
                    network: held.network(),
                    bus: Some(held.bus()),
                }
                .into()
            }),
        }
    }

    /// The copies or the viewers that a node has room for, on its `disks` and in its memory and network.
    pub(super) fn node_room(&self, node: NodeId, disks: &[v1::DiskStatus]) -> (u64, u64) {
        let (rooms, most) = (
            disks.iter().flat_map(|disk| disk.room),
            self.ledger.node_room(node, USUAL_RATE),
        );
        (
            rooms
                .clone()
                .map(|room| room.cameras)
                .sum::<u64>()
                .min(most.0),
            rooms.map(|room| room.viewers).sum::<u64>().min(most.1),
        )
    }

    /// From that of all nodes, if new streams spread evenly over them.
    pub(super) fn cluster_room(&self, (copies, viewers): (u64, u64)) -> v1::Room {
        let width = Redundancy::MIRROR.within(self.in_service.len()).width() as u64;
        room((
            copies / width,
            if self.ledger.policy().books_standby() {
                viewers / width
            } else {
                viewers
            },
        ))
    }

    /// Of a disk that its node reports, unless it is forgotten.
    pub(super) fn offered_disk(&self, node: NodeId, mut disk: v1::Disk) -> Option<v1::DiskStatus> {
        if let Some(why) = self.check_single(DiskId(disk.id), node) {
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

    /// Of a disk that the catalog expects, and nobody reports.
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
        let (id, path, state) = (record.id.0, record.path.clone(), state.into());
        self.disk_status(
            record.node,
            v1::Disk {
                id,
                path,
                state,
                problem,
                ..Default::default()
            },
        )
    }

    fn disk_status(&self, node: NodeId, mut disk: v1::Disk) -> v1::DiskStatus {
        let id = DiskId(disk.id);
        if self.disks.contains_key(&id)
            && !self.in_service.contains_key(&id)
            && !disk.problem.is_empty()
        {
            disk.problem = format!("{}. {}", disk.problem, self.outlook(id));
        }
        disk.scrub_seconds_left = disk.scrub_seconds_left.or(self.scrubs.get(&id).map(|_| 0));
        v1::DiskStatus {
            node: node.0,
            reserved_time: self.ledger.reserved(id),
            room: Some(room(if self.retirement(id).is_some() {
                (0, 0)
            } else {
                self.ledger.room(id, USUAL_RATE)
            })),
            retirement: self.retirement_word(id).into(),
            repair: self
                .repairing()
                .find(|report| report.id == id.0)
                .and_then(|report| report.repair),
            disk: Some(disk),
        }
    }

    /// What becomes of a disk that is out of service, and what to do if it stays so.
    fn outlook(&self, disk: DiskId) -> String {
        let away = self
            .absences
            .get(&disk)
            .map(|absence| absence.since.elapsed())
            .unwrap_or_default();
        let is_most_away = self.expected().count() > 2 * self.in_service.len();
        let fate = match self.retirement_word(disk) {
            "" if !self.can_rebuild(disk) => "has too few other disks to be rebuilt on".into(),
            "" if is_most_away => "is not rebuilt while most disks are away".into(),
            "" => format!(
                "is rebuilt elsewhere in {}",
                show_duration(self.options.rebuild_after.saturating_sub(away))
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
