//! Answers the nodes' heartbeats, from committed state. What needs a commit is left to a chore.

use std::collections::BTreeSet;
use std::sync::Arc;

use stagger_model::{ClusterId, DiskId, MonoTime, NodeId, StreamId, StreamName, WallTime};
use stagger_node::keyring::AuthConfig;

use super::expiry::{Expiry, expiries, on_listing};
use crate::core::analytics::AnalyticsReport;
use crate::core::cameras::GatewayCapacity;
use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::events::review_node;
use crate::core::membership::{DiskReport, DiskState, NodeReport, NodeRole};
use crate::core::repair::{RepairOrders, RepairReport};
use crate::core::retention::erasures::Place;
use crate::core::retention::rules::RulesUpdate;
use crate::core::retention::usage::Listed;
use crate::core::state::State;
use crate::core::survival::Finding;
use crate::records::Arrangement;

/// Refuses a node of another cluster, and remembers it so that a rebuild can adopt it.
pub fn check_cluster(
    state: &mut State,
    node: NodeId,
    cluster: Option<ClusterId>,
    url: &str,
    now: Now,
) -> Result<(), Error> {
    let trust = state.catalog.trust();
    let Some(theirs) = cluster.filter(|&theirs| !trust.includes(theirs)) else {
        return Ok(());
    };
    let ours = trust.cluster;
    state
        .recovery
        .note_foreign_node(node, theirs, url, now.mono);
    Err(Error::Precondition(format!(
        "node {node} belongs to cluster {theirs}, and this is cluster {ours}; check its --join \
         and --data, or if that cluster's catalog is lost, run `stagger catalog rebuild`"
    )))
}

/// Handles the part of a heartbeat that all roles share.
pub fn on_report(state: &mut State, report: NodeReport, now: Now) -> Result<NodeId, Error> {
    let node = report.node.id;
    check_cluster(state, node, report.cluster, &report.node.url, now)?;
    state
        .membership
        .on_report(report, &state.catalog)
        .map(|()| node)
}

/// The current tokens and keys, unless `node` has them already.
pub fn trust_for(state: &State, node: NodeId) -> Option<Arc<AuthConfig>> {
    let trust = state.catalog.trust();
    let is_up_to_date = state
        .membership
        .member(node)
        .is_some_and(|member| member.trust_version() == trust.version);
    (!is_up_to_date).then(|| trust.clone())
}

/// What one disk says of its streams.
pub struct DiskUse {
    pub disk: DiskId,
    /// The version of the rules that the disk has on stable storage.
    pub rules_version: u64,
    /// The disk's streams, if it has looked at them again.
    pub listed: Option<Vec<Listed>>,
}

/// A device manager's heartbeat.
pub struct DisksReport {
    pub node: NodeReport,
    pub disks: Vec<DiskReport>,
    pub is_leaving: bool,
    /// The version of the rules that the node has.
    pub rules_version: u64,
    pub uses: Vec<DiskUse>,
}

/// The answer to a device manager's heartbeat.
#[derive(Default)]
pub struct DiskOrders {
    pub trust: Option<Arc<AuthConfig>>,
    pub rules_version: u64,
    /// What the node lacks of that version.
    pub rules: Option<(RulesUpdate, Arrangement)>,
    pub epoch: u64,
    pub retention_time: WallTime,
    /// The removed streams that the disks must erase.
    pub erase: Vec<StreamId>,
    /// What may be deleted, for each disk that has just listed its streams.
    pub expire: Vec<(DiskId, Vec<Expiry>)>,
    /// The forgotten disks.
    pub close: Vec<DiskId>,
    pub scrub: Vec<(DiskId, u64)>,
    /// The disks that the node may not serve, each with the reason.
    pub refused: Vec<(DiskId, String)>,
    /// The disks that must list their streams again.
    pub unlisted: Vec<DiskId>,
}

/// Handles a device manager's heartbeat, which was `received` at that time.
pub fn report_disks(
    state: &mut State,
    report: DisksReport,
    received: MonoTime,
    now: Now,
) -> Result<DiskOrders, Error> {
    let DisksReport {
        node,
        mut disks,
        is_leaving,
        rules_version,
        uses,
    } = report;
    let node = on_report(state, node, now)?;
    let forgotten = disks.extract_if(.., |disk| state.catalog.is_forgotten(disk.id));
    let mut orders = DiskOrders {
        close: forgotten.map(|disk| disk.id).collect(),
        ..DiskOrders::default()
    };
    let mut ours = Vec::new();
    for disk in disks.iter().filter(|disk| disk.state == DiskState::Ok) {
        match state.membership.duplicate_disk_problem(disk.id, node) {
            Some(why) => orders.refused.push((disk.id, why)),
            None => {
                on_disk_report(state, node, disk, now);
                ours.push(disk.id);
            }
        }
    }
    state
        .membership
        .on_heartbeat(node, NodeRole::DeviceManager, received, is_leaving);
    state.membership.set_disks(node, disks, &state.catalog);
    review_node(state, node, now);

    let mut listed_disks = Vec::new();
    for DiskUse {
        disk,
        rules_version,
        listed,
    } in uses.into_iter().filter(|each| ours.contains(&each.disk))
    {
        state.retention.rules.note_stored(disk, rules_version);
        if let Some(listed) = listed.filter(|_| state.membership.is_in_service(disk)) {
            on_listing(state, node, disk, listed, now);
            listed_disks.push(disk);
        }
    }
    if state.repair.repairing().any(|disk| disk.is_emptying) {
        state.retention.usage.note_moving();
    }
    orders.expire = listed_disks
        .into_iter()
        .map(|disk| (disk, expiries(state, disk, now)))
        .collect();

    let State {
        catalog, retention, ..
    } = state;
    let member = state.membership.member(node);
    let update = member.and_then(|member| {
        retention
            .rules
            .update(member, rules_version, catalog, &retention.usage)
    });
    orders.rules_version = if update.is_some() {
        retention.rules.version(node)
    } else {
        rules_version
    };
    orders.epoch = catalog.arrangement().epoch();
    orders.rules = update.map(|update| {
        let substitutions = catalog.arrangement().substitutions().to_vec();
        (
            update,
            Arrangement {
                epoch: orders.epoch,
                substitutions,
                archive: catalog.archive(),
            },
        )
    });
    let removed = catalog.removed().values();
    let to_erase = removed.filter(|removed| ours.iter().any(|disk| removed.disks.contains(disk)));
    orders.erase = to_erase.map(|removed| removed.stream).collect();
    orders.scrub = ours
        .iter()
        .filter_map(|&disk| Some((disk, state.repair.scrub_order(disk)?)))
        .collect();
    orders.unlisted = ours
        .into_iter()
        .filter(|&disk| retention.usage.streams_on(disk).is_none())
        .collect();
    orders.retention_time = state.retention_time(now);
    orders.trust = trust_for(state, node);
    Ok(orders)
}

/// Acts on what is new in the report of a working `disk`.
fn on_disk_report(state: &mut State, node: NodeId, disk: &DiskReport, now: Now) {
    if state
        .disk_report(disk.id)
        .is_some_and(|before| before.damaged_blocks < disk.damaged_blocks)
    {
        state
            .repair
            .mark_own_disk(node, disk.id, &state.catalog, now.mono);
    }
    state.repair.acknowledge_scrub(disk.id, disk.scrub_order);
    for &stream in disk
        .erased
        .iter()
        .filter(|stream| state.catalog.removed().contains_key(stream))
    {
        state
            .retention
            .erasures
            .note_erased(stream, Place::Disk(disk.id));
    }
}

/// Handles a gateway's heartbeat, which was `received` at that time.
pub fn report_gateway(
    state: &mut State,
    report: NodeReport,
    capacity: GatewayCapacity,
    is_leaving: bool,
    received: MonoTime,
    now: Now,
) -> Result<(), Error> {
    let node = on_report(state, report, now)?;
    state
        .membership
        .on_heartbeat(node, NodeRole::Gateway, received, is_leaving);
    state.cameras.set_capacity(node, capacity);
    if is_leaving {
        state.cameras.ask_for_review();
    }
    Ok(())
}

/// Handles the analytics node's heartbeat, and refuses a second such node. Returns every stream's
/// name, unless the node has the current `names_version`.
pub fn report_analytics(
    state: &mut State,
    node: NodeReport,
    report: AnalyticsReport,
    names_version: u64,
    received: MonoTime,
    now: Now,
) -> Result<Vec<(StreamId, StreamName)>, Error> {
    let running = state.analytics.running(&state.membership);
    if let Some((other, _)) = running.filter(|(other, _)| other.node.id != node.node.id) {
        return Err(Error::Precondition(format!(
            "the node at {} has the analytics, and a cluster has one; stop that, or give it \
             --no-analytics",
            other.node.url
        )));
    }
    let node = on_report(state, node, now)?;
    state
        .membership
        .on_heartbeat(node, NodeRole::Analytics, received, false);
    state.analytics.on_report(node, report);
    let is_outdated = names_version != state.analytics.names_version();
    let streams = state.catalog.streams().all().take_while(|_| is_outdated);
    let heads = streams.filter(|stream| stream.name.label().is_none());
    Ok(heads
        .map(|stream| (stream.id, stream.name.clone()))
        .collect())
}

/// Stores what `node` has found in its surveys, and returns what it is to survey.
pub fn report_repair(
    state: &mut State,
    node: NodeId,
    report: RepairReport,
    findings: &[Finding],
    now: Now,
) -> RepairOrders {
    if state.retention.rules.version(node) != 0 {
        state.survival.on_findings(node, findings, now.mono);
    }
    if !state.are_disks_known(now) {
        return RepairOrders {
            version: report.version,
            ..RepairOrders::default()
        };
    }
    let may_repair = !state.recovery.is_stale();
    let orders = state.repair.on_report(
        node,
        report,
        may_repair,
        &state.catalog,
        &state.membership,
        now.mono,
    );
    if orders.is_complete {
        let wanted = BTreeSet::from_iter(orders.urgent.iter().chain(&orders.others).copied());
        state.survival.keep_only(node, &wanted);
    }
    orders
}
