//! Membership: the nodes and their disks. Each heartbeat renews a lease on its role.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use stagger_model::admission::{Capacity, JournalHome};
use stagger_model::device::profile::Place;
use stagger_model::sched::rounds::Backlog;
use stagger_model::{ClusterId, DiskId, NodeId, StreamId, TokenId, WallTime};
use stagger_proto::v1::{self, DiskState};
use stagger_rpc::channel::node_url;
use stagger_rpc::{invalid, moment, now, random_id};
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{Disk, Node, Record, Removed};

/// How far ahead a node's clock may be for its disks' backlogs to count.
const SKEW_MICROS: i64 = 50_000;
/// A role that has not reported for this long counts as down.
pub(super) const SILENCE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Member {
    pub node: Node,
    pub disks: Vec<v1::Disk>,
    pub banks: Vec<v1::BankDevice>,
    pub limits: Option<v1::Limits>,
    pub repair: v1::RepairReport,
    pub disks_heard: Option<Heard>,
    pub gateway_heard: Option<Heard>,
    pub analytics_heard: Option<Heard>,
    /// The one that it runs with.
    pub token: Option<TokenId>,
    pub trust_version: u64,
    pub version: String,
    pub certificate_expires: Option<WallTime>,
    pub has_key: bool,
    /// Changes whenever its gateway should be told its cameras again.
    pub camera_version: watch::Sender<u64>,
}

#[derive(Clone, Copy, Debug)]
pub struct Heard {
    at: Instant,
    pub is_leaving: bool,
}

impl Heard {
    pub fn now(is_leaving: bool) -> Self {
        Self {
            at: Instant::now(),
            is_leaving,
        }
    }

    fn is_serving(self) -> bool {
        !self.is_leaving && self.at.elapsed() < SILENCE
    }
}

impl Member {
    pub fn new(node: Node) -> Self {
        let (disks, banks, limits, repair, disks_heard, gateway_heard) = Default::default();
        let (token, trust_version, version, certificate_expires, has_key) = Default::default();
        Self {
            node,
            disks,
            banks,
            limits,
            repair,
            disks_heard,
            gateway_heard,
            analytics_heard: None,
            token,
            trust_version,
            version,
            certificate_expires,
            has_key,
            camera_version: watch::Sender::new(random_id()),
        }
    }

    pub fn serves_disks(&self) -> bool {
        self.disks_heard.is_some_and(Heard::is_serving)
    }

    pub fn serves_cameras(&self) -> bool {
        self.gateway_heard.is_some_and(Heard::is_serving)
    }

    pub fn is_up(&self) -> bool {
        self.serves_disks() || self.serves_cameras() || self.serves_analytics()
    }

    pub fn serves_analytics(&self) -> bool {
        self.analytics_heard.is_some_and(Heard::is_serving)
    }
}

impl State {
    pub fn check_cluster(&mut self, node: &v1::Node) -> Result<(), Status> {
        let (theirs, ours) = (ClusterId(node.cluster), self.trust.cluster);
        if node.cluster != 0 && !self.trust.includes(theirs) {
            self.note_stray(NodeId(node.id), theirs, &node.url);
            return Err(Status::failed_precondition(format!(
                "node {} belongs to cluster {theirs}, and this is cluster {ours}; check its --join \
                 and --data, or if that cluster's catalog is lost, run `stagger catalog rebuild`",
                NodeId(node.id)
            )));
        }
        Ok(())
    }

    pub(super) async fn hear(
        &mut self,
        said: Option<v1::Node>,
        token: TokenId,
    ) -> Result<&mut Member, Status> {
        let said = said.unwrap_or_default();
        self.check_cluster(&said)?;
        let url = node_url(&said.url).map_err(invalid)?;
        let node = Node {
            id: NodeId(said.id),
            url,
            domain: said.domain,
        };
        if let Some(twin) = self
            .nodes
            .get(&node.id)
            .filter(|twin| twin.is_up() && twin.node.url != node.url)
        {
            return Err(Status::failed_precondition(format!(
                "node {} is running at {} already; give each node a --data of its own, not a copy",
                node.id, twin.node.url
            )));
        }
        if self
            .nodes
            .get(&node.id)
            .is_none_or(|member| member.node != node)
        {
            self.catalog.commit(vec![node.put()]).await?;
        }
        let member = self
            .nodes
            .entry(node.id)
            .or_insert_with(|| Member::new(node.clone()));
        (member.node, member.token, member.trust_version) = (node, Some(token), said.trust_version);
        (member.version, member.certificate_expires) =
            (said.version, said.certificate_expires.map(WallTime));
        Ok(member)
    }

    pub async fn report_disks(
        &mut self,
        report: v1::DiskReport,
        token: TokenId,
    ) -> Result<v1::DiskOrders, Status> {
        let node = self.hear(report.node, token).await?.node.id;
        let (mut ours, mut refused, mut has_changed) = (Vec::new(), HashMap::new(), false);
        let is_forgotten = |disk: &v1::Disk| {
            self.disks
                .get(&DiskId(disk.id))
                .is_some_and(|disk| disk.is_forgotten)
        };
        let (forgotten, disks): (Vec<_>, Vec<_>) = report.disks.into_iter().partition(is_forgotten);
        for disk in disks.iter().filter(|disk| disk.state() == DiskState::Ok) {
            let (id, path, capacity_bytes) =
                (DiskId(disk.id), disk.path.clone(), disk.capacity_bytes);
            let record = Disk {
                id,
                node,
                path,
                capacity_bytes,
                is_forgotten: false,
            };
            if let Some(why) = self.check_single(id, node) {
                refused.insert(disk.id, why);
                continue;
            }
            if self.reported(id).is_some_and(|before| {
                before.damaged_blocks < disk.damaged_blocks || before.lost_blocks < disk.lost_blocks
            }) {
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
            let bank = disk.bank.and_then(v1::Bank::read);
            let capacity = disk.read_profile().map(|profile| Capacity {
                profile,
                slowdown,
                node,
                limits,
                bank,
                journal: JournalHome {
                    end: Place(disk.journal_home_end),
                    bytes: disk.journal_home_bytes,
                },
            });
            self.ledger.set_disk(record.id, capacity, moment());
            // A node whose clock disagrees only goes without this.
            if let Ok(age) =
                u64::try_from(now().0.saturating_sub(disk.backlog_at) / 1000 + SKEW_MICROS)
            {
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
            let standing =
                |disk: &v1::Disk| (disk.id, disk.state, disk.is_set_aside, disk.is_starved);
            // A node that restarts at once may bring its disks back on other drives, or in another domain.
            has_moved = disks
                .iter()
                .any(|disk| self.survival.has_moved(disk, &member.node.domain));
            has_changed |= report.is_leaving
                || !member.serves_disks()
                || !member
                    .disks
                    .iter()
                    .map(standing)
                    .eq(disks.iter().map(standing));
            (member.limits, member.banks, member.has_key) =
                (report.limits, report.banks, report.has_key);
            (member.disks, member.disks_heard) = (disks, Some(Heard::now(report.is_leaving)));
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
            .filter(|r| ours.iter().any(|disk| r.disks.contains(disk)));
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
        self.take_uses(&ours, report.uses, &mut orders);
        Ok(orders)
    }

    /// Why `node` may not serve `disk`. A disk may move, but a copy must not displace the original.
    pub(super) fn check_single(&self, disk: DiskId, node: NodeId) -> Option<String> {
        let (_, url) = self
            .in_service
            .get(&disk)
            .filter(|(holder, _)| *holder != node)?;
        Some(format!(
            "the same disk, {disk}, is in service at {url}; give it to one node"
        ))
    }

    /// What its node last said of a disk.
    pub(super) fn reported(&self, disk: DiskId) -> Option<&v1::Disk> {
        self.nodes
            .get(&self.disks.get(&disk)?.node)?
            .disks
            .iter()
            .find(|reported| reported.id == disk.0)
    }

    /// `strike` takes a place off those that have yet to erase it, and says if it was there.
    pub(super) async fn mark_erased(
        &mut self,
        stream: StreamId,
        strike: impl FnOnce(&mut Removed) -> bool,
    ) -> Result<(), Status> {
        let Some(mut removed) = self.removed.get(&stream).cloned() else {
            return Ok(());
        };
        if !strike(&mut removed) {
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

    pub(super) fn review_disks(&mut self) {
        let members = self.nodes.values().filter(|member| member.serves_disks());
        let disks =
            members.flat_map(|member| member.disks.iter().map(move |disk| (&member.node, disk)));
        let in_service: BTreeMap<_, _> = disks
            .filter(|(_, disk)| disk.state() == DiskState::Ok)
            .filter(|(node, disk)| {
                self.disks
                    .get(&DiskId(disk.id))
                    .is_some_and(|d| d.node == node.id && !d.is_forgotten)
            })
            .map(|(node, disk)| (DiskId(disk.id), (node.id, node.url.clone())))
            .collect();
        let is_unfit = |&disk: &DiskId| {
            self.reported(disk)
                .is_some_and(|disk| disk.is_set_aside || disk.is_starved)
        };
        let set_aside = in_service.keys().copied().filter(is_unfit).collect();
        if self.set_aside != set_aside {
            (self.set_aside, self.topology) = (set_aside, self.topology + 1);
        }
        if self.in_service != in_service {
            for &gone in self
                .in_service
                .keys()
                .filter(|disk| !in_service.contains_key(disk))
            {
                self.ledger.set_disk(gone, None, moment());
                self.uses.forget(gone);
            }
            self.in_service = in_service;
            self.locate_disks();
            self.topology += 1;
            self.repairs_changed();
            self.cameras_changed();
        }
    }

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
                .map(|member| (member.node.url.clone(), member.disks_heard.is_some())),
        );
        peers
            .into_iter()
            .map(|(url, has_disks)| v1::examine_request::Peer { url, has_disks })
            .collect()
    }

    pub(super) fn domain_of(&self, disk: DiskId) -> Option<&str> {
        Some(&self.nodes.get(&self.disks.get(&disk)?.node)?.node.domain)
    }
}
