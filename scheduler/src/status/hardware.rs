//! The status of nodes and disks.

use stagger_model::admission::NodeLimits;
use stagger_model::types::units::format_duration;
use stagger_model::{DiskId, Layout, NodeId, Redundancy};
use stagger_proto::v1::{self, DiskState};

use super::view::View;
use crate::core::membership::{Member, NodeRole};
use crate::core::plans::decommission::{can_rebuild, decommission_status};
use crate::core::repair::Fetching;
use crate::records::{DEFAULT_RATE, Disk};

pub fn repair_status(fetching: Fetching) -> v1::Repair {
    let Fetching {
        done_bytes,
        left_bytes,
        seconds_left,
    } = fetching;
    v1::Repair {
        done_bytes,
        left_bytes,
        seconds_left,
    }
}

/// Converts a number of further cameras and viewers, at the default rate, to its wire form.
fn room((cameras, viewers): (u64, u64)) -> v1::Room {
    v1::Room {
        bytes_per_second: DEFAULT_RATE.0,
        cameras,
        viewers,
    }
}

pub fn node_status(view: &View, member: &Member) -> v1::NodeStatus {
    let roles = [
        ("device-manager", NodeRole::DeviceManager),
        ("gateway", NodeRole::Gateway),
        ("analytics", NodeRole::Analytics),
    ];
    let node = &member.node;
    let report = member.report.as_ref();
    let limits = view.hardware(member).limits;
    let held = view.state.admission.ledger().node_load(member.node.id);
    v1::NodeStatus {
        node: Some(v1::Node {
            id: node.id.0,
            cluster: view.state.catalog.trust().cluster.0,
            url: node.url.clone(),
            domain: node.domain.clone(),
            version: report
                .map(|report| report.version.clone())
                .unwrap_or_default(),
            certificate_expires: report.and_then(|report| Some(report.certificate_expires?.0)),
            trust_version: member.trust_version(),
        }),
        roles: roles
            .into_iter()
            .filter(|(_, role)| member.has_reported(*role))
            .map(|(role, _)| role.into())
            .collect(),
        up: member.is_up(),
        banks: banks_of(view, member),
        limits,
        reserved: limits.map(|_| {
            NodeLimits {
                memory_bytes: held.memory_bytes(),
                network: held.network(),
                bus: Some(held.bus()),
            }
            .into()
        }),
    }
}

/// How many more copies of recordings, or else viewers, a disk has time for. A failure would raise a
/// new recording's load by `growth`.
pub fn disk_room(view: &View, disk: DiskId, status: &v1::DiskStatus, growth: f64) -> (u64, u64) {
    let room = status.room.unwrap_or_default();
    let admission = &view.state.admission;
    let mut copies = room.cameras;
    if growth > 1.0 && copies > 0 {
        copies = copies.min(admission.failover().headroom(
            admission.ledger(),
            disk,
            DEFAULT_RATE,
            growth,
        ));
    }
    (copies, room.viewers)
}

/// The cluster's spare capacity, given the sum over all nodes, if new streams spread evenly.
pub fn cluster_room(view: &View, (copies, viewers): (u64, u64)) -> v1::Room {
    let width = Redundancy::MIRROR
        .within(view.state.membership.count_in_service())
        .width() as u64;
    let viewers = if view.state.admission.ledger().policy().books_standby() {
        viewers / width
    } else {
        viewers
    };
    room((copies / width, viewers))
}

/// The status of a disk that its node reports; `None` if the disk is forgotten.
pub fn offered_disk(view: &View, node: NodeId, mut disk: v1::Disk) -> Option<v1::DiskStatus> {
    if let Some(why) = view
        .state
        .membership
        .duplicate_disk_problem(DiskId(disk.id), node)
    {
        disk.set_state(DiskState::Failed);
        disk.problem = why;
    } else if view
        .state
        .catalog
        .disk(DiskId(disk.id))
        .is_some_and(|known| known.is_forgotten)
    {
        return None;
    }
    Some(disk_status(view, node, disk))
}

/// The status of a disk that the catalog expects and no node reports.
pub fn absent_disk(view: &View, record: &Disk) -> v1::DiskStatus {
    let (disk_state, problem) = match view
        .state
        .membership
        .member(record.node)
        .filter(|member| !member.serves(NodeRole::DeviceManager))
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
        state: disk_state.into(),
        problem,
        ..Default::default()
    };
    disk_status(view, record.node, disk)
}

fn disk_status(view: &View, node: NodeId, mut disk: v1::Disk) -> v1::DiskStatus {
    let id = DiskId(disk.id);
    if view.state.catalog.disk(id).is_some()
        && !view.state.membership.is_in_service(id)
        && !disk.problem.is_empty()
    {
        disk.problem = format!("{}. {}", disk.problem, recovery_advice(view, id));
    }
    disk.scrub_seconds_left =
        disk.scrub_seconds_left
            .or(view.state.repair.scrub_order(id).map(|_| 0));
    v1::DiskStatus {
        node: node.0,
        reserved_time: view.state.admission.ledger().reserved(id),
        room: Some(room(
            if view
                .state
                .catalog
                .arrangement()
                .decommission_cause(id)
                .is_some()
            {
                (0, 0)
            } else {
                view.state.admission.ledger().headroom(id, DEFAULT_RATE)
            },
        )),
        retirement: decommission_status(view.state, id).into(),
        repair: view
            .state
            .repair
            .repairing()
            .find(|report| report.id == id)
            .and_then(|report| report.fetching)
            .map(repair_status),
        disk: Some(disk),
    }
}

/// Says what happens to the footage of a disk that is out of service, and what to do if the
/// disk stays away.
fn recovery_advice(view: &View, disk: DiskId) -> String {
    let away = view
        .state
        .membership
        .away_since(disk)
        .map(|since| view.now.since(since))
        .unwrap_or_default();
    let is_most_away =
        view.state.catalog.count_expected_disks() > 2 * view.state.membership.count_in_service();
    let fate = match decommission_status(view.state, disk) {
        "" if !can_rebuild(view.state, disk) => "has too few other disks to be rebuilt on".into(),
        "" if is_most_away => "is not rebuilt while most disks are away".into(),
        "" => format!(
            "is rebuilt elsewhere in {}",
            format_duration(view.state.config.rebuild_after.saturating_sub(away))
        ),
        "rebuilt" => "has been rebuilt elsewhere".into(),
        _ if view.state.repair.is_stranded(disk) => {
            "is being rebuilt as far as there are disks for it".into()
        }
        _ => "is being rebuilt elsewhere".into(),
    };
    let node = view
        .state
        .catalog
        .disk(disk)
        .and_then(|disk| view.state.membership.member(disk.node));
    let step = match node.filter(|member| !member.is_up()) {
        Some(member) => format!("`stagger node forget {}`", member.node.url),
        None => format!("`stagger disk replace {disk} PATH` or `stagger disk forget {disk}`"),
    };
    format!("Its footage {fate}. If it is gone for good, run {step}")
}

/// A running node's bank devices, with how much of each is reserved.
fn banks_of(view: &View, member: &Member) -> Vec<v1::BankDevice> {
    let held = view.state.admission.ledger().node_load(member.node.id);
    let with_reserved = |device: &v1::BankDevice| {
        let (reserved_time, reserved_space) = held.of_bank(device.group);
        v1::BankDevice {
            reserved_time,
            reserved_space,
            ..device.clone()
        }
    };
    view.hardware(member)
        .banks
        .iter()
        .filter(|_| member.serves(NodeRole::DeviceManager))
        .map(with_reserved)
        .collect()
}

/// The factor by which the worst single failure would raise a new mirrored camera's load on a disk.
pub fn usual_growth(view: &View) -> f64 {
    let disks = Vec::from_iter(
        view.state
            .membership
            .disks_in_service()
            .map(|(disk, _)| disk),
    );
    // A ring is at most so long, and a disk gets at most one copy.
    let least = Layout::MAX_RING as f64 / (Layout::MAX_RING - 1) as f64;
    let most = (disks.len() as f64 / Redundancy::MIRROR.width() as f64).max(1.0);
    view.state
        .admission
        .failover()
        .growth(&disks)
        .max(least)
        .min(most)
}
