//! Sends each device manager the rules that its disks need, and only those that have changed.
//!
//! Every disk gets all rules of a cluster with one ring. With many rings, it gets those of the
//! streams that it may have footage of, and of those with a hold that a person placed, so that any
//! one disk can restore such holds. The core owns the [`Rules`], in memory only. A node with an
//! unknown version, as after a change of leader, is sent all that it needs.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use stagger_model::{DiskId, NodeId, StreamId};

use super::usage::Usage;
use crate::core::catalog::Catalog;
use crate::core::feed::{Feed, Update};
use crate::core::membership::{Member, Membership};
use crate::records::Stream;

/// The rules that bring one node up to date.
pub struct RulesUpdate {
    /// Whether the node keeps the rules that are not listed here.
    pub has_only_changes: bool,
    pub streams: Vec<Arc<Stream>>,
    /// The streams that have no rules any more.
    pub dropped: Vec<StreamId>,
}

/// Which rules each node has been sent, and each disk has stored.
#[derive(Debug, Default)]
pub struct Rules {
    feeds: BTreeMap<NodeId, Feed<StreamId>>,
    /// The version that each disk has on stable storage.
    stored: HashMap<DiskId, u64>,
}

/// Whether every disk needs the rules of `stream`, even in a cluster with many rings.
fn goes_everywhere(stream: &Stream) -> bool {
    let retention = &stream.retention;
    let mut holds = retention.holds.iter().chain(&retention.inherited_holds);
    stream.rings.is_none() || holds.any(|hold| !hold.is_event_hold())
}

impl Rules {
    /// Begins to track a node whose device manager has come up. `seed` is random.
    pub fn add_node(&mut self, node: NodeId, seed: u64) {
        self.feeds.insert(node, Feed::new(seed));
    }

    pub fn remove_node(&mut self, node: NodeId) {
        self.feeds.remove(&node);
    }

    /// The current version of the rules of `node`; 0 if it serves no disks.
    pub fn version(&self, node: NodeId) -> u64 {
        self.feeds.get(&node).map_or(0, Feed::version)
    }

    /// Has the rules of `stream` sent to the nodes that need them.
    pub fn mark(
        &mut self,
        stream: &Stream,
        catalog: &Catalog,
        membership: &Membership,
        usage: &Usage,
    ) {
        if !catalog.has_many_rings() || goes_everywhere(stream) {
            for feed in self.feeds.values_mut() {
                feed.mark(stream.id);
            }
            return;
        }
        let rings = stream.rings.iter().flatten();
        let disks = rings.flat_map(|&ring| catalog.arrangement().reach(ring));
        let services = disks
            .chain(usage.disks_of(stream.id))
            .filter_map(|disk| membership.service(disk));
        for node in BTreeSet::from_iter(services.map(|service| service.node)) {
            self.mark_for(node, stream.id);
        }
    }

    /// Has the rules of `stream` sent to `node`.
    pub fn mark_for(&mut self, node: NodeId, stream: StreamId) {
        self.feeds.entry(node).and_modify(|feed| feed.mark(stream));
    }

    /// Has `node` sent all the rules that it needs, as it may now have footage of further rings.
    pub fn mark_all_for(&mut self, node: NodeId) {
        self.feeds.entry(node).and_modify(Feed::mark_all);
    }

    /// Has every node sent all the rules that it needs.
    pub fn mark_all(&mut self) {
        for feed in self.feeds.values_mut() {
            feed.mark_all();
        }
    }

    /// Has every node sent the arrangement, which goes with each update.
    pub fn mark_arrangement(&mut self) {
        for feed in self.feeds.values_mut() {
            feed.advance();
        }
    }

    /// What `member` lacks, given the version that it has `confirmed`; `None` if it lacks nothing.
    pub fn update(
        &mut self,
        member: &Member,
        confirmed: u64,
        catalog: &Catalog,
        usage: &Usage,
    ) -> Option<RulesUpdate> {
        let streams = catalog.streams();
        match self.feeds.get_mut(&member.node.id)?.update_from(confirmed) {
            Update::Unchanged => None,
            Update::Changes(mut changed) => Some(RulesUpdate {
                has_only_changes: true,
                dropped: changed
                    .extract_if(.., |id| streams.get(*id).is_none())
                    .collect(),
                streams: changed
                    .iter()
                    .filter_map(|&id| streams.get(id))
                    .cloned()
                    .collect(),
            }),
            Update::All => Some(RulesUpdate {
                has_only_changes: false,
                streams: needed_by(member, catalog, usage),
                dropped: Vec::new(),
            }),
        }
    }

    pub fn note_stored(&mut self, disk: DiskId, version: u64) {
        self.stored.insert(disk, version);
    }

    /// The current version of each node's rules.
    pub fn versions(&self) -> HashMap<NodeId, u64> {
        self.feeds
            .iter()
            .map(|(&node, feed)| (node, feed.version()))
            .collect()
    }

    /// The disks in service that have neither the `wanted` versions on stable storage, nor later ones.
    pub fn disks_lacking(
        &self,
        wanted: &HashMap<NodeId, u64>,
        membership: &Membership,
    ) -> Vec<DiskId> {
        let has_wanted = |disk: &DiskId| {
            let node = membership.service(*disk)?.node;
            Some((*wanted.get(&node)?..=self.version(node)).contains(self.stored.get(disk)?))
        };
        self.disks_behind(membership)
            .filter(|disk| has_wanted(disk) != Some(true))
            .collect()
    }

    /// The disks in service that do not have their current rules on stable storage.
    pub fn disks_behind(&self, membership: &Membership) -> impl Iterator<Item = DiskId> {
        let disks = membership.disks_in_service();
        let behind = disks
            .filter(|(disk, service)| self.stored.get(disk) != Some(&self.version(service.node)));
        behind.map(|(disk, _)| disk)
    }
}

/// All the streams whose rules the disks of `member` need.
fn needed_by(member: &Member, catalog: &Catalog, usage: &Usage) -> Vec<Arc<Stream>> {
    let streams = catalog.streams();
    if !catalog.has_many_rings() {
        return streams.all().cloned().collect();
    }
    let held = streams
        .guaranteed()
        .filter(|stream| goes_everywhere(stream));
    let mut ids: Vec<_> = held.map(|stream| stream.id).collect();
    ids.extend(streams.on_ring(None));
    for disk in member.disks_in_service() {
        for ring in catalog.arrangement().rings_on(disk) {
            ids.extend(streams.on_ring(Some(ring)));
        }
        ids.extend(usage.streams_on(disk).unwrap_or_default());
    }
    ids.sort_unstable();
    ids.dedup();
    ids.into_iter()
        .filter_map(|id| streams.get(id))
        .cloned()
        .collect()
}
