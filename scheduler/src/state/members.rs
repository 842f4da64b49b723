//! Membership: the nodes, their roles and their disks.
//!
//! [`State`] owns one [`Member`] for each node. Only the node's identity is in the catalog, and the
//! rest comes from heartbeats. A role that stops reporting counts as down, and a device manager's
//! disks then leave service.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use stagger_model::admission::{DiskCapacity, JournalRegion};
use stagger_model::device::profile::DiskPosition;
use stagger_model::sched::rounds::Backlog;
use stagger_model::{ClusterId, DiskId, NodeId, StreamId, TokenId, WallTime};
use stagger_proto::v1::{self, DiskState};
use stagger_rpc::url::node_url;
use stagger_rpc::{invalid, monotonic_now, now, random_id};
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{Disk, Node, Record, Removed};

/// How far ahead a node's clock may be for its disks' backlog reports to be used.
const MAX_CLOCK_SKEW_MICROS: i64 = 50_000;
/// A role that has not reported for this long counts as down.
pub(super) const NODE_TIMEOUT: Duration = Duration::from_secs(5);

/// A node, with what it last reported.
#[derive(Debug)]
pub struct Member {
    pub node: Node,
    pub disks: Vec<v1::Disk>,
    pub banks: Vec<v1::BankDevice>,
    pub limits: Option<v1::Limits>,
    pub repair: v1::RepairReport,
    /// The last heartbeat of the node's device manager; `None` if there has been none this term.
    pub disks_seen: Option<LastSeen>,
    /// The last heartbeat of the node's gateway; `None` if there has been none this term.
    pub gateway_seen: Option<LastSeen>,
    /// The last heartbeat of the node's analytics; `None` if there has been none this term.
    pub analytics_seen: Option<LastSeen>,
    /// The token that the node runs with.
    pub token: Option<TokenId>,
    /// The version of the tokens that the node has.
    pub trust_version: u64,
    /// The version of Stagger that the node runs.
    pub version: String,
    pub certificate_expires: Option<WallTime>,
    /// Whether the node runs with `--disk-key`.
    pub has_key: bool,
    /// A random value that changes whenever the node's gateway must fetch its camera orders again.
    pub camera_version: watch::Sender<u64>,
}

/// The latest heartbeat of one role.
#[derive(Clone, Copy, Debug)]
pub struct LastSeen {
    at: Instant,
    /// Whether the role has announced that it is stopping.
    pub is_leaving: bool,
}

impl LastSeen {
    pub fn now(is_leaving: bool) -> Self {
        Self {
            at: Instant::now(),
            is_leaving,
        }
    }

    fn is_serving(self) -> bool {
        !self.is_leaving && self.at.elapsed() < NODE_TIMEOUT
    }
}

impl Member {
    pub fn new(node: Node) -> Self {
        Self {
            node,
            disks: Vec::new(),
            banks: Vec::new(),
            limits: None,
            repair: v1::RepairReport::default(),
            disks_seen: None,
            gateway_seen: None,
            analytics_seen: None,
            token: None,
            trust_version: 0,
            version: String::new(),
            certificate_expires: None,
            has_key: false,
            camera_version: watch::Sender::new(random_id()),
        }
    }

    pub fn serves_disks(&self) -> bool {
        self.disks_seen.is_some_and(LastSeen::is_serving)
    }

    pub fn serves_cameras(&self) -> bool {
        self.gateway_seen.is_some_and(LastSeen::is_serving)
    }

    pub fn is_up(&self) -> bool {
        self.serves_disks() || self.serves_cameras() || self.serves_analytics()
    }

    pub fn serves_analytics(&self) -> bool {
        self.analytics_seen.is_some_and(LastSeen::is_serving)
    }
}

impl State {
    /// Refuses a node of another cluster, and remembers it so that a rebuild can adopt it.
    pub fn check_cluster(&mut self, node: &v1::Node) -> Result<(), Status> {
        let theirs = ClusterId(node.cluster);
        let ours = self.trust.cluster;
        if node.cluster != 0 && !self.trust.includes(theirs) {
            self.note_foreign_node(NodeId(node.id), theirs, &node.url);
            return Err(Status::failed_precondition(format!(
                "node {} belongs to cluster {theirs}, and this is cluster {ours}; check its --join \
                 and --data, or if that cluster's catalog is lost, run `stagger catalog rebuild`",
                NodeId(node.id)
            )));
        }
        Ok(())
    }

    /// Handles the part of a heartbeat that all roles share: checks the node's identity, and stores
    /// it if it is new or has changed.
    pub(super) async fn on_heartbeat(
        &mut self,
        reported: Option<v1::Node>,
        token: TokenId,
    ) -> Result<&mut Member, Status> {
        let reported = reported.unwrap_or_default();
        self.check_cluster(&reported)?;
        let url = node_url(&reported.url).map_err(invalid)?;
        let node = Node {
            id: NodeId(reported.id),
            url,
            domain: reported.domain,
        };
        let known = self.nodes.get(&node.id);
        if let Some(twin) = known.filter(|twin| twin.is_up() && twin.node.url != node.url) {
            return Err(Status::failed_precondition(format!(
                "node {} is running at {} already; give each node a --data of its own, not a copy",
                node.id, twin.node.url
            )));
        }
        if known.is_none_or(|member| member.node != node) {
            self.catalog.commit(vec![node.put()]).await?;
        }
        let member = self
            .nodes
            .entry(node.id)
            .or_insert_with(|| Member::new(node.clone()));
        member.node = node;
        member.token = Some(token);
        member.trust_version = reported.trust_version;
        member.version = reported.version;
        member.certificate_expires = reported.certificate_expires.map(WallTime);
        Ok(member)
    }

    /// Handles a device manager's heartbeat: updates its disks and their capacity, and returns its
    /// orders.
    pub async fn report_disks(
        &mut self,
        report: v1::DiskReport,
        token: TokenId,
    ) -> Result<v1::DiskOrders, Status> {
        let node = self.on_heartbeat(report.node, token).await?.node.id;
        let mut ours = Vec::new();
        let mut refused = HashMap::new();
        let mut has_changed = false;
        let is_forgotten = |disk: &v1::Disk| {
            self.disks
                .get(&DiskId(disk.id))
                .is_some_and(|disk| disk.is_forgotten)
        };
        let (forgotten, disks): (Vec<_>, Vec<_>) = report.disks.into_iter().partition(is_forgotten);
        for disk in disks.iter().filter(|disk| disk.state() == DiskState::Ok) {
            let id = DiskId(disk.id);
            let record = Disk {
                id,
                node,
                path: disk.path.clone(),
                capacity_bytes: disk.capacity_bytes,
                is_forgotten: false,
            };
            if let Some(why) = self.duplicate_disk_problem(id, node) {
                refused.insert(disk.id, why);
                continue;
            }
            let has_new_damage = self.disk_report(id).is_some_and(|before| {
                before.damaged_blocks < disk.damaged_blocks || before.lost_blocks < disk.lost_blocks
            });
            if has_new_damage {
                self.repairs_changed();
            }
            self.scrubs
                .retain(|&scrubbed, &mut order| (scrubbed, order) != (id, disk.scrub_order));
            if self.disks.get(&record.id) != Some(&record) {
                self.catalog.commit(vec![record.put()]).await?;
                self.disks.insert(record.id, record.clone());
            }
            for &stream in &disk.erased {
                self.mark_erased(StreamId(stream), |removed| removed.disks.remove(&record.id))
                    .await?;
            }
            ours.push(record.id);
            has_changed |= self
                .in_service
                .get(&id)
                .is_none_or(|(_, url)| *url != self.nodes[&node].node.url);
            let limits = report.limits.unwrap_or_default().into();
            let slowdown = if (1.0..1e6).contains(&disk.slowdown) {
                disk.slowdown
            } else {
                1.0
            };
            let bank = disk.bank.and_then(v1::Bank::into_model);
            let capacity = disk.read_profile().map(|profile| DiskCapacity {
                profile,
                slowdown,
                node,
                limits,
                bank,
                journal: JournalRegion {
                    end: DiskPosition(disk.journal_home_end),
                    bytes: disk.journal_home_bytes,
                },
            });
            self.ledger.set_disk(record.id, capacity, monotonic_now());
            // If the node's clock is too far ahead, its backlog is ignored.
            if let Ok(age) = u64::try_from(
                now().0.saturating_sub(disk.backlog_at) / 1000 + MAX_CLOCK_SKEW_MICROS,
            ) {
                let steps = disk
                    .backlog_micros
                    .iter()
                    .copied()
                    .map(Duration::from_micros);
                self.ledger
                    .set_backlog(id, &Backlog(steps.collect()), Duration::from_micros(age));
            }
        }
        let mut has_moved = false;
        if let Some(member) = self.nodes.get_mut(&node) {
            let service_state =
                |disk: &v1::Disk| (disk.id, disk.state, disk.is_set_aside, disk.is_starved);
            // A node that restarts quickly may bring its disks back on other drives, or in another
            // domain.
            has_moved = disks
                .iter()
                .any(|disk| self.survival.has_moved(disk, &member.node.domain));
            let before = member.disks.iter().map(service_state);
            let is_unchanged = before.eq(disks.iter().map(service_state));
            has_changed |= report.is_leaving || !member.serves_disks() || !is_unchanged;
            member.limits = report.limits;
            member.banks = report.banks;
            member.has_key = report.has_key;
            member.disks = disks;
            member.disks_seen = Some(LastSeen::now(report.is_leaving));
        }
        if has_changed {
            self.review_disks();
        }
        if has_moved {
            self.locate_disks();
            self.topology += 1;
            self.repairs_changed();
        }
        let erase = self
            .removed
            .values()
            .filter(|removed| ours.iter().any(|disk| removed.disks.contains(disk)));
        let erase = erase.map(|removed| removed.stream.0).collect();
        let mut orders = v1::DiskOrders {
            erase,
            trust: self.trust_for(node),
            close: forgotten.iter().map(|disk| disk.id).collect(),
            scrub: ours
                .iter()
                .filter_map(|disk| Some((disk.0, *self.scrubs.get(disk)?)))
                .collect(),
            epoch: self.epoch,
            refused,
            ..self.rules_since(report.rules_version)
        };
        self.apply_disk_usage(&ours, report.uses, &mut orders);
        Ok(orders)
    }

    /// Why `node` may not serve `disk`, if another node already does. A disk may move between
    /// nodes, but a clone must not displace the original.
    pub(super) fn duplicate_disk_problem(&self, disk: DiskId, node: NodeId) -> Option<String> {
        let (_, url) = self
            .in_service
            .get(&disk)
            .filter(|(holder, _)| *holder != node)?;
        Some(format!(
            "the same disk, {disk}, is in service at {url}; give it to one node"
        ))
    }

    /// The latest report on `disk` from its node.
    pub(super) fn disk_report(&self, disk: DiskId) -> Option<&v1::Disk> {
        self.nodes
            .get(&self.disks.get(&disk)?.node)?
            .disks
            .iter()
            .find(|reported| reported.id == disk.0)
    }

    /// Records that one location has erased `stream`, and deletes the record after the last.
    ///
    /// `remove_location` removes the location from the record, and returns whether it was there.
    pub(super) async fn mark_erased(
        &mut self,
        stream: StreamId,
        remove_location: impl FnOnce(&mut Removed) -> bool,
    ) -> Result<(), Status> {
        let Some(mut removed) = self.removed.get(&stream).cloned() else {
            return Ok(());
        };
        if !remove_location(&mut removed) {
            return Ok(());
        }
        if removed.disks.is_empty() && !removed.is_in_archive {
            self.catalog.commit(vec![Removed::delete(stream)]).await?;
            self.removed.remove(&stream);
        } else {
            self.catalog.commit(vec![removed.put()]).await?;
            self.removed.insert(stream, removed);
        }
        Ok(())
    }

    /// Recomputes the disks that are in service and those that are quarantined, and acts on any
    /// change.
    pub(super) fn review_disks(&mut self) {
        let members = self.nodes.values().filter(|member| member.serves_disks());
        let disks =
            members.flat_map(|member| member.disks.iter().map(move |disk| (&member.node, disk)));
        let in_service: BTreeMap<_, _> = disks
            .filter(|(_, disk)| disk.state() == DiskState::Ok)
            .filter(|(node, disk)| {
                self.disks
                    .get(&DiskId(disk.id))
                    .is_some_and(|known| known.node == node.id && !known.is_forgotten)
            })
            .map(|(node, disk)| (DiskId(disk.id), (node.id, node.url.clone())))
            .collect();
        let is_unfit = |&disk: &DiskId| {
            self.disk_report(disk)
                .is_some_and(|disk| disk.is_set_aside || disk.is_starved)
        };
        let quarantined = in_service.keys().copied().filter(is_unfit).collect();
        if self.quarantined != quarantined {
            self.quarantined = quarantined;
            self.topology += 1;
        }
        if self.in_service != in_service {
            for &gone in self
                .in_service
                .keys()
                .filter(|disk| !in_service.contains_key(disk))
            {
                self.ledger.set_disk(gone, None, monotonic_now());
                self.usage.forget(gone);
            }
            self.in_service = in_service;
            self.locate_disks();
            self.topology += 1;
            self.repairs_changed();
            self.cameras_changed();
        }
    }

    /// The URL of the node of each of `disks`; empty for a disk that is out of service.
    pub(super) fn addresses(
        &self,
        disks: impl IntoIterator<Item = DiskId>,
    ) -> Vec<v1::DiskAddress> {
        let address = |disk: DiskId| {
            let url = self
                .in_service
                .get(&disk)
                .map(|(_, url)| url.clone())
                .unwrap_or_default();
            v1::DiskAddress { disk: disk.0, url }
        };
        disks.into_iter().map(address).collect()
    }

    /// The schedulers and the nodes that are expected to run.
    pub fn peers(&self) -> Vec<v1::examine_request::Peer> {
        let schedulers = self
            .standbys
            .borrow()
            .clone()
            .into_iter()
            .chain([self.options.url.clone()]);
        let mut peers: BTreeMap<_, _> = schedulers.map(|url| (url, false)).collect();
        peers.extend(
            self.nodes
                .values()
                .map(|member| (member.node.url.clone(), member.disks_seen.is_some())),
        );
        peers
            .into_iter()
            .map(|(url, has_disks)| v1::examine_request::Peer { url, has_disks })
            .collect()
    }

    /// The failure domain of the node that `disk` belongs to.
    pub(super) fn domain_of(&self, disk: DiskId) -> Option<&str> {
        Some(&self.nodes.get(&self.disks.get(&disk)?.node)?.node.domain)
    }
}
