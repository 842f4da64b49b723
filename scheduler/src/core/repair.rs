//! Tells each node which streams to survey for repairs, and adds up what the nodes report.
//!
//! A change marks the rings or streams that it concerns, and only for the nodes whose disks may have
//! their footage. The core owns the [`Repair`], in memory only: a new leader has new versions, so
//! every node surveys all of its own streams again.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::time::Duration;

use stagger_model::{DiskId, MonoTime, NodeId, Redundancy, StreamId, WallTime};

use super::catalog::Catalog;
use super::feed::{Feed, Update};
use super::membership::Membership;
use crate::records::{RingId, Stream};

/// A node surveys each of its streams this often even if nothing is known to have changed, as far
/// as [`MIN_ROUTINE_INTERVAL`] allows.
const ROUTINE_PERIOD: Duration = Duration::from_secs(3600);
/// The least time between two routine surveys of one node, which bounds the scheduler's load.
const MIN_ROUTINE_INTERVAL: Duration = Duration::from_secs(20);

/// What a node must survey again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Mark {
    Ring(RingId),
    Stream(StreamId),
}

/// How far a disk is with fetching the footage that belongs on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fetching {
    pub done_bytes: u64,
    pub left_bytes: u64,
    pub seconds_left: Option<u64>,
}

/// A disk that lacks footage which belongs on it, or holds footage which does not.
#[derive(Clone, Debug)]
pub struct DiskRepair {
    pub id: DiskId,
    pub fetching: Option<Fetching>,
    /// Whether the disk still holds footage that belongs elsewhere.
    pub is_emptying: bool,
    /// Whether some of what the disk lacks has fewer copies than it should.
    pub is_exposed: bool,
    /// Whether all that the disk lacks is damaged beyond repair.
    pub is_hopeless: bool,
    /// Whether the disk has no room for what it lacks, unless footage is deleted.
    pub lacks_room: bool,
    /// Why the disk could not fetch everything; empty if it could.
    pub problem: String,
}

/// What one node has found in its surveys.
#[derive(Clone, Debug, Default)]
pub struct RepairReport {
    /// The version of the orders that the node has.
    pub version: u64,
    /// The version of the orders whose streams the node has all surveyed.
    pub surveyed: u64,
    pub disks: Vec<DiskRepair>,
    /// The disks on which footage belongs.
    pub homes: BTreeSet<DiskId>,
    /// The absent disks without which some footage cannot be read.
    pub missed: BTreeSet<DiskId>,
    /// For each redundancy, the start of the latest take that lies in too few failure domains.
    pub crowded: Vec<(Redundancy, WallTime)>,
    /// Some of the streams that the node can drop only once other disks have fetched them.
    pub waiting: Vec<StreamId>,
}

/// What a node is to survey.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct RepairOrders {
    pub version: u64,
    /// The node's disks in service.
    pub disks: Vec<DiskId>,
    /// Whether `urgent` and `others` are all the streams that concern the node.
    pub is_complete: bool,
    /// The streams that a fault or a change concerns, those with the fewest copies left first.
    pub urgent: Vec<StreamId>,
    pub others: Vec<StreamId>,
    /// A stream whose turn has come, although nothing is known to have changed.
    pub routine: Option<StreamId>,
}

#[derive(Debug)]
struct NodeRepair {
    feed: Feed<Mark>,
    report: RepairReport,
    /// The last stream that the node was given as routine, and when that was.
    last_routine: (StreamId, MonoTime),
}

/// The repairs of the whole cluster.
#[derive(Debug)]
pub struct Repair {
    /// The nodes that serve disks.
    nodes: BTreeMap<NodeId, NodeRepair>,
    /// The rings with no disk in service. The first node surveys them, so that they are reported.
    orphans: BTreeSet<RingId>,
    /// When the substitutions last changed, or else when the term began.
    rearranged_at: MonoTime,
    /// When a ring or a stream was last marked.
    marked_at: MonoTime,
    /// When a recorder last reported that it could not write to one of its disks.
    degraded_at: Option<MonoTime>,
    /// The epoch for which an operator has allowed repairs to delete footage.
    confirmed_epoch: Option<u64>,
    /// The id of each scrub order that its disk has not acknowledged yet.
    scrubs: HashMap<DiskId, u64>,
}

impl Repair {
    pub fn new(now: MonoTime) -> Self {
        Self {
            nodes: BTreeMap::new(),
            orphans: BTreeSet::new(),
            rearranged_at: now,
            marked_at: now,
            degraded_at: None,
            confirmed_epoch: None,
            scrubs: HashMap::new(),
        }
    }

    /// The node that surveys the rings with no disk in service.
    fn caretaker(&self) -> Option<NodeId> {
        self.nodes.keys().next().copied()
    }

    /// Begins to track a node whose device manager has come up. `seed` is random.
    pub fn add_node(&mut self, node: NodeId, seed: u64, now: MonoTime) {
        let caretaker = self.caretaker();
        let repair = NodeRepair {
            feed: Feed::new(seed),
            report: RepairReport::default(),
            // The nodes of one ring begin at different streams, so that each is seen more often.
            last_routine: (StreamId(seed), now),
        };
        self.nodes.insert(node, repair);
        // A former caretaker's findings would never be brought up to date.
        if let Some(former) = caretaker.filter(|&former| node < former && !self.orphans.is_empty())
        {
            self.mark_all_for(former);
        }
    }

    pub fn remove_node(&mut self, node: NodeId) {
        let was_caretaker = self.caretaker() == Some(node);
        self.nodes.remove(&node);
        if let Some(next) = self.caretaker().filter(|_| was_caretaker) {
            for ring in self.orphans.clone() {
                self.mark_for(next, Mark::Ring(ring));
            }
        }
    }

    fn mark_for(&mut self, node: NodeId, mark: Mark) {
        self.nodes
            .entry(node)
            .and_modify(|repair| repair.feed.mark(mark));
    }

    /// Has `node` survey all its streams, as its own disks have changed.
    pub fn mark_all_for(&mut self, node: NodeId) {
        self.nodes
            .entry(node)
            .and_modify(|repair| repair.feed.mark_all());
    }

    /// Has every node survey all its streams.
    pub fn mark_all(&mut self, now: MonoTime) {
        self.marked_at = now;
        for repair in self.nodes.values_mut() {
            repair.feed.mark_all();
        }
    }

    /// The nodes that survey `ring`, if its footage may be on `disks`.
    fn surveyors(
        &mut self,
        ring: RingId,
        disks: impl Iterator<Item = DiskId>,
        membership: &Membership,
    ) -> BTreeSet<NodeId> {
        let services = disks.filter_map(|disk| membership.service(disk));
        let mut nodes: BTreeSet<_> = services.map(|service| service.node).collect();
        let concerns_caretaker = if nodes.is_empty() {
            self.orphans.insert(ring);
            true
        } else {
            self.orphans.remove(&ring)
        };
        nodes.extend(self.caretaker().filter(|_| concerns_caretaker));
        nodes
    }

    /// Has `ring` surveyed if it has no disk in service, as one that comes from the store or from a
    /// rebuild may not. No disk's leaving would ever mark it.
    pub fn review_ring(
        &mut self,
        ring: RingId,
        catalog: &Catalog,
        membership: &Membership,
        now: MonoTime,
    ) {
        let disks = || catalog.arrangement().reach(ring);
        if !self.orphans.contains(&ring) && !disks().any(|disk| membership.service(disk).is_some())
        {
            self.mark_ring(ring, disks(), membership, now);
        }
    }

    /// Has `node` told again which of its disks are in service.
    pub fn note_disks_changed(&mut self, node: NodeId) {
        self.nodes
            .entry(node)
            .and_modify(|repair| repair.feed.advance());
    }

    /// Has the streams of `ring` surveyed by the nodes of `disks`.
    pub fn mark_ring(
        &mut self,
        ring: RingId,
        disks: impl Iterator<Item = DiskId>,
        membership: &Membership,
        now: MonoTime,
    ) {
        self.marked_at = now;
        for node in self.surveyors(ring, disks, membership) {
            self.mark_for(node, Mark::Ring(ring));
        }
    }

    /// Has all that `disk` may hold surveyed, by every node that shares a ring with it.
    pub fn mark_disk(
        &mut self,
        disk: DiskId,
        catalog: &Catalog,
        membership: &Membership,
        now: MonoTime,
    ) {
        let arrangement = catalog.arrangement();
        for ring in arrangement.rings_on(disk) {
            self.mark_ring(ring, arrangement.reach(ring), membership, now);
        }
    }

    /// Has `node` survey all that its `disk` may hold, as only that node can repair the disk.
    pub fn mark_own_disk(&mut self, node: NodeId, disk: DiskId, catalog: &Catalog, now: MonoTime) {
        self.marked_at = now;
        for ring in catalog.arrangement().rings_on(disk) {
            self.mark_for(node, Mark::Ring(ring));
        }
    }

    /// Has `stream` surveyed by the nodes that may have its footage.
    pub fn mark_stream(
        &mut self,
        stream: &Stream,
        catalog: &Catalog,
        membership: &Membership,
        now: MonoTime,
    ) {
        self.marked_at = now;
        let mut nodes = BTreeSet::new();
        match &stream.rings {
            None => nodes.extend(self.nodes.keys()),
            Some(rings) => {
                for &ring in rings {
                    let disks = catalog.arrangement().reach(ring);
                    nodes.extend(disks.filter_map(|disk| Some(membership.service(disk)?.node)));
                    nodes.extend(self.caretaker().filter(|_| self.orphans.contains(&ring)));
                }
            }
        }
        for node in nodes {
            self.mark_for(node, Mark::Stream(stream.id));
        }
    }

    /// The rings that `node` surveys. `None` stands for the streams that may be on any ring.
    fn rings_of(
        &self,
        node: NodeId,
        disks: &[DiskId],
        catalog: &Catalog,
    ) -> BTreeSet<Option<RingId>> {
        let own = disks
            .iter()
            .flat_map(|&disk| catalog.arrangement().rings_on(disk));
        let orphans = self
            .orphans
            .iter()
            .copied()
            .filter(|_| self.caretaker() == Some(node));
        own.chain(orphans).map(Some).chain([None]).collect()
    }

    /// Stores a node's report, and returns what it is to survey. With `may_repair` false, that is
    /// nothing.
    pub fn on_report(
        &mut self,
        node: NodeId,
        report: RepairReport,
        may_repair: bool,
        catalog: &Catalog,
        membership: &Membership,
        now: MonoTime,
    ) -> RepairOrders {
        let Some((repair, member)) = self.nodes.get_mut(&node).zip(membership.member(node)) else {
            return RepairOrders {
                version: report.version,
                ..RepairOrders::default()
            };
        };
        let update = repair.feed.update_from(report.version);
        repair.report = report;
        let mut orders = RepairOrders {
            version: repair.feed.version(),
            disks: member.disks_in_service().collect(),
            is_complete: update == Update::All,
            ..RepairOrders::default()
        };
        if !may_repair {
            return orders;
        }
        let streams = catalog.streams();
        let mut marked = BTreeSet::new();
        match update {
            Update::Unchanged => {
                orders.routine = self.next_routine(node, &orders.disks, catalog, now)
            }
            Update::All => {
                for ring in self.rings_of(node, &orders.disks, catalog) {
                    marked.extend(streams.on_ring(ring));
                }
            }
            Update::Changes(marks) => {
                for mark in marks {
                    match mark {
                        Mark::Stream(stream) => _ = marked.insert(stream),
                        Mark::Ring(ring) => {
                            marked.extend(streams.on_ring(Some(ring)).union(streams.on_ring(None)))
                        }
                    }
                }
            }
        }
        for (urgency, stream) in by_urgency(marked, catalog, membership) {
            if orders.is_complete && urgency.copies_to_spare == Urgency::NOTHING_LOST {
                orders.others.push(stream);
            } else {
                orders.urgent.push(stream);
            }
        }
        orders
    }

    /// The next stream for a routine survey by `node`, if one is due.
    fn next_routine(
        &mut self,
        node: NodeId,
        disks: &[DiskId],
        catalog: &Catalog,
        now: MonoTime,
    ) -> Option<StreamId> {
        let (last, given_at) = self.nodes.get(&node)?.last_routine;
        if now < given_at + MIN_ROUTINE_INTERVAL {
            return None;
        }
        let rings = self.rings_of(node, disks, catalog);
        let sets = || rings.iter().map(|&ring| catalog.streams().on_ring(ring));
        let count: usize = sets().map(BTreeSet::len).sum();
        if now < given_at + ROUTINE_PERIOD / count.max(1) as u32 {
            return None;
        }
        let first_from = |start| {
            sets()
                .filter_map(|set| set.range((start, Bound::Unbounded)).next())
                .min()
        };
        let next = *first_from(Bound::Excluded(last)).or_else(|| first_from(Bound::Unbounded))?;
        self.nodes.get_mut(&node)?.last_routine = (next, now);
        Some(next)
    }

    pub fn reports(&self) -> impl Iterator<Item = &RepairReport> {
        self.nodes.values().map(|repair| &repair.report)
    }

    /// Whether every node has surveyed all that it was told to.
    pub fn is_survey_current(&self) -> bool {
        self.nodes
            .values()
            .all(|repair| repair.report.surveyed == repair.feed.version())
    }

    /// The disks that lack footage which belongs on them, or hold footage which does not.
    pub fn disks_needing_repair(&self) -> impl Iterator<Item = &DiskRepair> {
        self.reports().flat_map(|report| &report.disks)
    }

    /// The disks whose repair can make progress.
    pub fn repairing(&self) -> impl Iterator<Item = &DiskRepair> {
        self.disks_needing_repair().filter(|disk| !disk.is_hopeless)
    }

    /// The progress of all repairs; `None` once all footage is where it belongs.
    pub fn progress(&self) -> Option<Fetching> {
        let each = || self.repairing().filter_map(|disk| disk.fetching);
        (!self.is_survey_current() || self.repairing().next().is_some()).then(|| Fetching {
            done_bytes: each().map(|fetching| fetching.done_bytes).sum(),
            left_bytes: each().map(|fetching| fetching.left_bytes).sum(),
            seconds_left: each().filter_map(|fetching| fetching.seconds_left).max(),
        })
    }

    /// The bytes still to be fetched by repairs that have run out of space.
    pub fn bytes_without_room(&self) -> u64 {
        let stuck = self.repairing().filter(|disk| disk.lacks_room);
        stuck
            .filter_map(|disk| disk.fetching)
            .map(|fetching| fetching.left_bytes)
            .sum()
    }

    /// Whether footage still belongs on a decommissioned disk, because it has nowhere else to go.
    pub fn is_stranded(&self, disk: DiskId) -> bool {
        self.is_survey_current() && self.reports().any(|report| report.homes.contains(&disk))
    }

    /// Whether any footage may be unreadable without `disk`, which is away.
    pub fn is_needed_for_reads(&self, disk: DiskId, membership: &Membership) -> bool {
        membership.count_in_service() == 0
            || self.reports().any(|report| report.missed.contains(&disk))
    }

    pub fn note_rearranged(&mut self, now: MonoTime) {
        self.rearranged_at = now;
    }

    /// When the substitutions last changed, or else when the term began.
    pub fn rearranged_at(&self) -> MonoTime {
        self.rearranged_at
    }

    /// When a ring or a stream was last marked.
    pub fn marked_at(&self) -> MonoTime {
        self.marked_at
    }

    pub fn note_degraded(&mut self, now: MonoTime) {
        self.degraded_at = Some(now);
    }

    /// When a recorder last reported that it could not write to one of its disks.
    pub fn degraded_at(&self) -> Option<MonoTime> {
        self.degraded_at
    }

    /// Allows repairs to delete footage for as long as the substitutions have this epoch. `None`
    /// ends that.
    pub fn confirm(&mut self, epoch: Option<u64>) {
        self.confirmed_epoch = epoch;
    }

    /// Whether an operator's confirmation covers the current repairs.
    pub fn is_confirmed(&self, catalog: &Catalog) -> bool {
        self.confirmed_epoch == Some(catalog.arrangement().epoch())
    }

    pub fn order_scrub(&mut self, disk: DiskId, order: u64) {
        self.scrubs.insert(disk, order);
    }

    /// The scrub order that `disk` has not acknowledged yet.
    pub fn scrub_order(&self, disk: DiskId) -> Option<u64> {
        self.scrubs.get(&disk).copied()
    }

    pub fn acknowledge_scrub(&mut self, disk: DiskId, order: u64) {
        if self.scrub_order(disk) == Some(order) {
            self.scrubs.remove(&disk);
        }
    }
}

/// How soon a stream should be surveyed. Lower values come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Urgency {
    /// How many more disks the stream's worst ring can lose.
    copies_to_spare: u32,
    /// Whether the stream has neither a hold nor a minimum.
    is_ordinary: bool,
}

impl Urgency {
    /// The value of `copies_to_spare` for a stream that has no copy to make up.
    const NOTHING_LOST: u32 = u32::MAX;
}

/// Sorts `streams` by their urgency, as far as the disks that are out of service tell it.
fn by_urgency(
    streams: BTreeSet<StreamId>,
    catalog: &Catalog,
    membership: &Membership,
) -> Vec<(Urgency, StreamId)> {
    let mut lost_by_ring = HashMap::new();
    let mut count_lost = |&ring: &RingId| {
        *lost_by_ring.entry(ring).or_insert_with(|| {
            let disks = catalog.arrangement().reach(ring);
            disks
                .filter(|&disk| !membership.is_in_service(disk))
                .count() as u32
        })
    };
    let mut urgency_of = |stream: &Stream| {
        let lost = stream.rings.iter().flatten().map(&mut count_lost).max();
        let parity = stream.redundancy.unwrap_or(Redundancy::MIRROR).parity();
        let copies_to_spare = match lost {
            Some(lost @ 1..) if parity > 0 => parity.saturating_sub(lost),
            _ => Urgency::NOTHING_LOST,
        };
        Urgency {
            copies_to_spare,
            is_ordinary: !stream.has_guarantee(),
        }
    };
    // A removed stream is listed too, so that the node forgets it.
    let removed = Urgency {
        copies_to_spare: Urgency::NOTHING_LOST,
        is_ordinary: true,
    };
    let mut ranked: Vec<_> = streams
        .into_iter()
        .map(|id| {
            (
                catalog
                    .streams()
                    .get(id)
                    .map_or(removed, |stream| urgency_of(stream)),
                id,
            )
        })
        .collect();
    ranked.sort_unstable();
    ranked
}
