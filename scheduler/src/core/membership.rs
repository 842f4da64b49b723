//! The nodes, their roles, and the disks that are in service.
//!
//! The core owns the [`Membership`]. Only the identities of nodes and disks are in the catalog, and
//! the rest comes from heartbeats, so a new leader learns it again. A role that stops reporting is
//! declared down at a tick, and a device manager's disks then leave service.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use stagger_model::admission::DiskCapacity;
use stagger_model::footage::survival::DiskLocation;
use stagger_model::sched::rounds::Backlog;
use stagger_model::{ClusterId, DiskId, MonoTime, NodeId, StreamId, TokenId, WallTime};

use super::catalog::Catalog;
use super::error::Error;
use super::txn::Change;
use crate::records::{Disk, MAX_EDITS, Node};

/// A role that has not reported for this long counts as down.
pub const NODE_TIMEOUT: Duration = Duration::from_secs(5);
/// A disk that fails again within this time of returning counts as never having returned.
const MIN_STABLE_TIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NodeRole {
    DeviceManager,
    Gateway,
    Analytics,
}

/// The part of a heartbeat that all roles send.
#[derive(Clone, Debug)]
pub struct NodeReport {
    pub node: Node,
    /// The cluster that the node has joined, if any.
    pub cluster: Option<ClusterId>,
    /// The token that the node runs with.
    pub token: TokenId,
    /// The version of the tokens that the node has.
    pub trust_version: u64,
    /// The version of Stagger that the node runs.
    pub version: String,
    pub certificate_expires: Option<WallTime>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DiskState {
    #[default]
    Ok,
    Opening,
    /// The disk is of another cluster.
    Foreign(ClusterId),
    /// The disk has failed, or is missing.
    Down,
}

/// What decisions need of a disk's entry in a heartbeat.
#[derive(Clone, Debug)]
pub struct DiskReport {
    pub id: DiskId,
    pub path: String,
    pub state: DiskState,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// The bytes that the disk can take without deleting footage.
    pub spare_bytes: u64,
    /// The blocks that were found damaged or were lost with a bank, since the disk was opened.
    pub damaged_blocks: u64,
    /// The last order to scrub that the disk has had.
    pub scrub_order: u64,
    /// The removed streams that the disk has erased and overwritten.
    pub erased: Vec<StreamId>,
    /// The removed streams whose room is free, and which the disk has yet to overwrite.
    pub erasing: Vec<StreamId>,
    /// Whether the disk is too slow, or too full of held footage, to record on.
    pub is_unfit: bool,
    pub location: DiskLocation,
    /// What admission counts on; `None` if the disk has no valid profile.
    pub capacity: Option<DiskCapacity>,
    /// The viewers' reads that the disk had yet to do, at this time on its node's clock.
    pub backlog: (Backlog, WallTime),
}

/// The latest heartbeat of one role.
#[derive(Clone, Copy, Debug)]
struct LastSeen {
    at: MonoTime,
    /// Whether the role has announced that it is stopping.
    is_leaving: bool,
    has_timed_out: bool,
}

/// A node, with what it last reported.
#[derive(Debug)]
pub struct Member {
    /// The node's identity as it last reported it, which the catalog may not have yet.
    pub node: Node,
    /// The node's last report in this term.
    pub report: Option<NodeReport>,
    pub disks: Vec<DiskReport>,
    seen: BTreeMap<NodeRole, LastSeen>,
    /// Those of the node's disks that are in service.
    serving: BTreeSet<DiskId>,
}

impl Member {
    fn new(node: Node) -> Self {
        Self {
            node,
            report: None,
            disks: Vec::new(),
            seen: BTreeMap::new(),
            serving: BTreeSet::new(),
        }
    }

    pub fn serves(&self, role: NodeRole) -> bool {
        let seen = self.seen.get(&role);
        seen.is_some_and(|seen| !seen.is_leaving && !seen.has_timed_out)
    }

    /// Whether `role` has reported in this term.
    pub fn has_reported(&self, role: NodeRole) -> bool {
        self.seen.contains_key(&role)
    }

    pub fn is_leaving(&self, role: NodeRole) -> bool {
        self.seen.get(&role).is_some_and(|seen| seen.is_leaving)
    }

    pub fn is_up(&self) -> bool {
        self.seen.keys().any(|&role| self.serves(role))
    }

    pub fn runs_with(&self, token: TokenId) -> bool {
        self.is_up()
            && self
                .report
                .as_ref()
                .is_some_and(|report| report.token == token)
    }

    /// The version of the tokens that the node has; 0 if it has not reported.
    pub fn trust_version(&self) -> u64 {
        self.report
            .as_ref()
            .map_or(0, |report| report.trust_version)
    }

    pub fn disks_in_service(&self) -> impl Iterator<Item = DiskId> {
        self.serving.iter().copied()
    }
}

/// How a disk is in service.
#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub node: NodeId,
    pub url: Arc<str>,
    pub is_quarantined: bool,
}

/// A change in the disks that are in service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskEvent {
    Entered(DiskId),
    Left(DiskId),
    /// The disk has another address, failure domain or drive.
    Moved(DiskId),
}

/// A period during which a disk is out of service.
#[derive(Clone, Copy, Debug)]
struct Absence {
    since: MonoTime,
    /// When the disk was last seen to be absent.
    last: MonoTime,
}

/// All nodes and disks, as the leader knows them.
#[derive(Debug, Default)]
pub struct Membership {
    members: BTreeMap<NodeId, Member>,
    in_service: BTreeMap<DiskId, Service>,
    /// The locations of the disks in service.
    locations: HashMap<DiskId, DiskLocation>,
    /// How many disks in service are quarantined.
    quarantined: usize,
    /// The disks that the catalog expects, and that are not in service.
    absent: BTreeSet<DiskId>,
    /// The disks that are out of service, or were so a moment ago.
    absences: HashMap<DiskId, Absence>,
    /// The nodes that have reported an identity or a disk which the catalog does not have yet.
    unrecorded: BTreeSet<NodeId>,
    /// A counter that rises whenever layouts may need review.
    topology: u64,
    /// The value of `topology` after each disk's last change.
    changed_at: HashMap<DiskId, u64>,
}

impl Membership {
    /// Expects a node that the catalog lists.
    pub fn expect(&mut self, node: Node) {
        self.members
            .entry(node.id)
            .or_insert_with(|| Member::new(node));
    }

    /// Drops a node that is down. One that has come back meanwhile is recorded again.
    pub fn forget(&mut self, node: NodeId) {
        if self.member(node).is_some_and(Member::is_up) {
            self.unrecorded.insert(node);
        } else {
            self.members.remove(&node);
        }
    }

    /// Takes in the common part of a heartbeat. Fails for a copy of a node that is running.
    pub fn on_report(&mut self, report: NodeReport, catalog: &Catalog) -> Result<(), Error> {
        let node = report.node.clone();
        let member = self
            .members
            .entry(node.id)
            .or_insert_with(|| Member::new(node.clone()));
        if member.is_up() && member.node.url != node.url {
            return Err(Error::Precondition(format!(
                "node {} is running at {} already; give each node a --data of its own, not a copy",
                node.id, member.node.url
            )));
        }
        if catalog.node(node.id) != Some(&node) {
            self.unrecorded.insert(node.id);
        }
        member.node = node;
        member.report = Some(report);
        Ok(())
    }

    /// Notes that a `role` of `node` has sent a heartbeat, which arrived `at` that time.
    pub fn on_heartbeat(&mut self, node: NodeId, role: NodeRole, at: MonoTime, is_leaving: bool) {
        if let Some(member) = self.members.get_mut(&node) {
            let seen = LastSeen {
                at,
                is_leaving,
                has_timed_out: false,
            };
            member.seen.insert(role, seen);
        }
    }

    /// Replaces the disks that `node` offers. Follow it with [`Self::review`].
    pub fn set_disks(&mut self, node: NodeId, disks: Vec<DiskReport>, catalog: &Catalog) {
        if let Some(member) = self.members.get_mut(&node) {
            member.disks = disks;
        }
        if self.new_disk_records(node, catalog).next().is_some() {
            self.unrecorded.insert(node);
        }
    }

    /// The records that the working disks of `node` should have, where the catalog's differ.
    fn new_disk_records(&self, node: NodeId, catalog: &Catalog) -> impl Iterator<Item = Disk> {
        let offered = self
            .member(node)
            .into_iter()
            .flat_map(|member| &member.disks);
        let own = offered.filter(move |disk| {
            disk.state == DiskState::Ok
                && !catalog.is_forgotten(disk.id)
                && self.duplicate_disk_problem(disk.id, node).is_none()
        });
        let records = own.map(move |disk| Disk {
            id: disk.id,
            node,
            path: disk.path.clone(),
            capacity_bytes: disk.capacity_bytes,
            is_forgotten: false,
        });
        records.filter(|record| catalog.disk(record.id) != Some(record))
    }

    /// The changes that record some of what the nodes have newly reported. A disk enters service
    /// only once they are committed.
    pub fn records_to_store(&mut self, catalog: &Catalog) -> Vec<Change> {
        let mut changes = Vec::new();
        let mut listed = BTreeSet::new();
        for node in Vec::from_iter(self.unrecorded.iter().copied()) {
            let identity = self.member(node).map(|member| &member.node);
            let identity = identity.filter(|&identity| catalog.node(node) != Some(identity));
            let mut own = Vec::from_iter(identity.cloned().map(Change::Node));
            let disks = self.new_disk_records(node, catalog);
            own.extend(
                disks
                    .filter(|disk| listed.insert(disk.id))
                    .map(Change::Disk),
            );
            if own.is_empty() {
                self.unrecorded.remove(&node);
            } else if !changes.is_empty() && changes.len() + own.len() >= MAX_EDITS {
                break;
            }
            changes.append(&mut own);
        }
        changes
    }

    /// Whether a node or a disk waits for its record to be committed.
    pub fn has_unrecorded(&self) -> bool {
        !self.unrecorded.is_empty()
    }

    /// Declares the roles down that have been silent for too long. Returns their nodes.
    pub fn detect_failures(&mut self, now: MonoTime) -> Vec<NodeId> {
        let mut failed = Vec::new();
        for member in self.members.values_mut() {
            for seen in member.seen.values_mut() {
                if !seen.has_timed_out && seen.at + NODE_TIMEOUT <= now {
                    seen.has_timed_out = true;
                    failed.push(member.node.id);
                }
            }
        }
        failed.dedup();
        failed
    }

    /// Works out which disks of `node` are in service, and returns what has changed.
    pub fn review(&mut self, node: NodeId, catalog: &Catalog) -> Vec<DiskEvent> {
        let Some(member) = self.members.get_mut(&node) else {
            return Vec::new();
        };
        let is_serving = member.serves(NodeRole::DeviceManager);
        let is_recorded = |disk| {
            catalog
                .disk(disk)
                .is_some_and(|known| known.node == node && !known.is_forgotten)
        };
        let working: BTreeMap<_, _> = member
            .disks
            .iter()
            .filter(|disk| is_serving && disk.state == DiskState::Ok && is_recorded(disk.id))
            .map(|disk| (disk.id, disk))
            .collect();

        let mut events = Vec::new();
        let mut changed = Vec::new();
        for gone in member
            .serving
            .extract_if(.., |disk| !working.contains_key(disk))
        {
            if self
                .in_service
                .get(&gone)
                .is_some_and(|service| service.node == node)
            {
                let service = self.in_service.remove(&gone);
                self.quarantined -= usize::from(service.is_some_and(|old| old.is_quarantined));
                self.locations.remove(&gone);
                events.push(DiskEvent::Left(gone));
                changed.push(gone);
            }
        }
        let url = Arc::<str>::from(member.node.url.as_str());
        for (id, disk) in working {
            let service = Service {
                node,
                url: url.clone(),
                is_quarantined: disk.is_unfit,
            };
            let is_in_place = self.locations.get(&id) == Some(&disk.location);
            if is_in_place && self.in_service.get(&id) == Some(&service) {
                continue;
            }
            member.serving.insert(id);
            self.locations.insert(id, disk.location.clone());
            self.quarantined += usize::from(disk.is_unfit);
            match self.in_service.insert(id, service) {
                None => events.push(DiskEvent::Entered(id)),
                Some(old) => {
                    self.quarantined -= usize::from(old.is_quarantined);
                    if !is_in_place || old.url != url {
                        events.push(DiskEvent::Moved(id));
                    }
                }
            }
            changed.push(id);
        }
        for disk in changed {
            self.on_disk_changed(disk, catalog);
        }
        events
    }

    /// Has the layouts that use `disk` reviewed, after a change in its service, its record or its
    /// substitutions.
    pub fn on_disk_changed(&mut self, disk: DiskId, catalog: &Catalog) {
        self.topology += 1;
        self.changed_at.insert(disk, self.topology());
        if self.is_in_service(disk) || catalog.disk(disk).is_none_or(|known| known.is_forgotten) {
            self.absent.remove(&disk);
        } else {
            self.absent.insert(disk);
        }
    }

    /// Has all layouts reviewed, as the substitutions have changed.
    pub fn note_rearranged(&mut self) {
        self.topology += 1;
    }

    /// Times the absences of disks. A return counts once it has lasted, or for `rebuild_after` if
    /// that is shorter.
    pub fn time_absences(&mut self, now: MonoTime, rebuild_after: Duration) {
        for &disk in &self.absent {
            let first = Absence {
                since: now,
                last: now,
            };
            self.absences.entry(disk).or_insert(first).last = now;
        }
        let stable = MIN_STABLE_TIME.min(rebuild_after);
        self.absences
            .retain(|_, absence| now <= absence.last + stable);
    }

    /// Since when `disk` has been away; `None` if it is reliably in service.
    pub fn away_since(&self, disk: DiskId) -> Option<MonoTime> {
        self.absences.get(&disk).map(|absence| absence.since)
    }

    pub fn member(&self, node: NodeId) -> Option<&Member> {
        self.members.get(&node)
    }

    pub fn members(&self) -> impl DoubleEndedIterator<Item = &Member> {
        self.members.values()
    }

    /// The nodes on which `role` is running.
    pub fn serving(&self, role: NodeRole) -> impl Iterator<Item = &Member> {
        self.members().filter(move |member| member.serves(role))
    }

    /// The URL of `node`; empty if there is no such node.
    pub fn url_of(&self, node: NodeId) -> &str {
        self.member(node).map_or("", |member| &member.node.url)
    }

    pub fn service(&self, disk: DiskId) -> Option<&Service> {
        self.in_service.get(&disk)
    }

    pub fn is_in_service(&self, disk: DiskId) -> bool {
        self.in_service.contains_key(&disk)
    }

    pub fn disks_in_service(&self) -> impl ExactSizeIterator<Item = (DiskId, &Service)> {
        self.in_service
            .iter()
            .map(|(&disk, service)| (disk, service))
    }

    pub fn count_in_service(&self) -> usize {
        self.in_service.len()
    }

    /// The disks that the catalog expects, and that are not in service.
    pub fn absent(&self) -> &BTreeSet<DiskId> {
        &self.absent
    }

    pub fn has_every_disk(&self) -> bool {
        self.absent.is_empty()
    }

    /// Whether recordings can rely on `disk`. A quarantined disk counts as absent, unless all disks
    /// are quarantined.
    pub fn is_fit(&self, disk: DiskId) -> bool {
        let are_all_quarantined = self.quarantined == self.in_service.len();
        self.service(disk)
            .is_some_and(|service| !service.is_quarantined || are_all_quarantined)
    }

    /// The locations of the disks in service.
    pub fn locations(&self) -> &HashMap<DiskId, DiskLocation> {
        &self.locations
    }

    /// A number that rises whenever layouts may need review. It is never 0.
    pub fn topology(&self) -> u64 {
        self.topology + 1
    }

    /// Whether `disk` has changed since [`Self::topology`] was `reviewed`.
    pub fn has_changed_since(&self, disk: DiskId, reviewed: u64) -> bool {
        self.changed_at
            .get(&disk)
            .is_some_and(|&changed| changed > reviewed)
    }

    /// Why `node` may not serve `disk`, if another node already does. A disk may move between
    /// nodes, but a clone must not displace the original.
    pub fn duplicate_disk_problem(&self, disk: DiskId, node: NodeId) -> Option<String> {
        let url = &self
            .service(disk)
            .filter(|service| service.node != node)?
            .url;
        Some(format!(
            "the same disk, {disk}, is in service at {url}; give it to one node"
        ))
    }

    /// The latest report on `disk` from its node.
    pub fn disk_report(&self, disk: DiskId, catalog: &Catalog) -> Option<&DiskReport> {
        let member = self.member(catalog.disk(disk)?.node)?;
        member.disks.iter().find(|reported| reported.id == disk)
    }

    /// The failure domain of the node that `disk` belongs to.
    pub fn domain_of(&self, disk: DiskId, catalog: &Catalog) -> Option<&str> {
        Some(&self.member(catalog.disk(disk)?.node)?.node.domain)
    }

    /// The URL of the node of each of `disks`; `None` for a disk that is out of service.
    pub fn addresses(&self, disks: impl IntoIterator<Item = DiskId>) -> Vec<DiskAddress> {
        let address = |disk| (disk, self.service(disk).map(|service| service.url.clone()));
        disks.into_iter().map(address).collect()
    }
}

/// A disk, and the URL of its node if it is in service.
pub type DiskAddress = (DiskId, Option<Arc<str>>);
