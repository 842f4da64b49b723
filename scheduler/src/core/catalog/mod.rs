//! The committed records, with their indexes.
//!
//! The core owns the [`Catalog`], and changes it only by applying a transaction that the store has
//! committed. So it is never ahead of the store, and a failed commit leaves it as it was.

mod arrangement;
mod camera_load;
mod streams;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use stagger_model::types::access::TokenInfo;
use stagger_model::{DiskId, Layout, NodeId, Redundancy, StreamId, TokenId};
use stagger_node::keyring::AuthConfig;

pub use self::arrangement::{Arrangement, MovedRing};
pub use self::camera_load::CameraLoad;
pub use self::streams::Streams;
use super::txn::{Change, Txn};
use crate::records::{Cluster, Disk, Node, Removed, StoredToken, Stream, Tombstone};

/// What applying a transaction has changed, for the other parts of the core to act on.
pub enum CatalogEvent {
    /// A stream is new, changed or removed.
    Stream {
        before: Option<Arc<Stream>>,
        after: Option<Arc<Stream>>,
    },
    Node(Node),
    NodeForgotten(NodeId),
    /// A disk's record is new or changed. `before` is its previous form.
    Disk {
        id: DiskId,
        before: Option<Disk>,
    },
    /// The substitutions have changed.
    Rearranged(Vec<MovedRing>),
    /// The tokens or the keys that nodes are given have changed.
    Trust,
    TokenRemoved(TokenId),
    /// The archive's id has changed.
    Archive,
}

/// All records of the catalog that the leader keeps in memory.
pub struct Catalog {
    cluster: Cluster,
    /// What the nodes are given, derived from `cluster` and `tokens`.
    trust: Arc<AuthConfig>,
    tokens: BTreeMap<TokenId, StoredToken>,
    streams: Streams,
    /// How often each stream's takes have changed in this term. A change that is based on reading
    /// them is made only if the count is still the same.
    takes_versions: HashMap<StreamId, u64>,
    /// Removed streams that some disk or the archive has yet to erase.
    removed: BTreeMap<StreamId, Removed>,
    tombstones: Arc<BTreeSet<Tombstone>>,
    nodes: BTreeMap<NodeId, Node>,
    /// Every disk, including absent and forgotten ones.
    disks: BTreeMap<DiskId, Disk>,
    /// How many disks are not forgotten.
    expected_count: usize,
    arrangement: Arrangement,
    archive: Option<u64>,
    is_from_backup: bool,
}

impl Catalog {
    /// A catalog with no record but that of its cluster.
    pub fn new(cluster: Cluster) -> Self {
        Self {
            trust: cluster.trust([]).into(),
            cluster,
            tokens: BTreeMap::new(),
            streams: Streams::default(),
            takes_versions: HashMap::new(),
            removed: BTreeMap::new(),
            tombstones: Arc::default(),
            nodes: BTreeMap::new(),
            disks: BTreeMap::new(),
            expected_count: 0,
            arrangement: Arrangement::default(),
            archive: None,
            is_from_backup: false,
        }
    }

    /// Applies a committed transaction.
    pub(super) fn apply(&mut self, txn: &Txn) -> Vec<CatalogEvent> {
        let mut events = Vec::new();
        let mut substitutions = Vec::new();
        let mut has_new_trust = false;
        for change in txn.changes() {
            match change {
                Change::Stream(stream) => events.push(CatalogEvent::Stream {
                    before: self.streams.insert(stream.clone()),
                    after: Some(stream.clone()),
                }),
                Change::StreamErased(removed) => {
                    let id = removed.stream;
                    self.removed.insert(id, removed.clone());
                    self.takes_versions.remove(&id);
                    Arc::make_mut(&mut self.tombstones).insert(Tombstone::ErasedStream(id));
                    let before = self.streams.remove(id);
                    events.push(CatalogEvent::Stream {
                        before,
                        after: None,
                    });
                }
                Change::Erasure(removed) if removed.is_done() => {
                    self.removed.remove(&removed.stream);
                }
                Change::Erasure(removed) => {
                    self.removed.insert(removed.stream, removed.clone());
                }
                Change::Takes(stream, _) => *self.takes_versions.entry(*stream).or_default() += 1,
                Change::Ring(ring) => self.arrangement.add_ring(ring.disks.clone()),
                Change::Node(node) => {
                    self.nodes.insert(node.id, node.clone());
                    events.push(CatalogEvent::Node(node.clone()));
                }
                Change::NodeForgotten(node) => {
                    self.nodes.remove(node);
                    events.push(CatalogEvent::NodeForgotten(*node));
                }
                Change::Disk(disk) => {
                    let before = self.disks.insert(disk.id, disk.clone());
                    self.expected_count += usize::from(!disk.is_forgotten);
                    self.expected_count -=
                        usize::from(before.as_ref().is_some_and(|disk| !disk.is_forgotten));
                    events.push(CatalogEvent::Disk {
                        id: disk.id,
                        before,
                    });
                }
                Change::Substitution(stored) => {
                    substitutions.push((stored.substitution.number, Some(stored.clone())));
                }
                Change::SubstitutionDropped(number) => substitutions.push((*number, None)),
                Change::Epoch(epoch) => self.arrangement.set_epoch(*epoch),
                Change::Cluster(cluster) => {
                    self.cluster = cluster.clone();
                    has_new_trust = true;
                }
                Change::Token(token) => {
                    self.tokens.insert(token.holder.id, token.clone());
                    has_new_trust = true;
                }
                Change::TokenRemoved(token) => {
                    self.tokens.remove(token);
                    has_new_trust = true;
                    events.push(CatalogEvent::TokenRemoved(*token));
                }
                Change::Tombstone(tombstone) => {
                    Arc::make_mut(&mut self.tombstones).insert(*tombstone);
                }
                Change::Archive(id) => {
                    self.archive = *id;
                    events.push(CatalogEvent::Archive);
                }
                Change::FromBackup(is_from_backup) => self.is_from_backup = *is_from_backup,
                Change::Other(_) => {}
            }
        }
        if !substitutions.is_empty() {
            events.push(CatalogEvent::Rearranged(
                self.arrangement.substitute(substitutions),
            ));
        }
        if has_new_trust {
            self.trust = self.cluster.trust(self.tokens.values()).into();
            events.push(CatalogEvent::Trust);
        }
        events
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The tokens and keys that the nodes are given.
    pub fn trust(&self) -> &Arc<AuthConfig> {
        &self.trust
    }

    pub fn token(&self, id: TokenId) -> Option<&StoredToken> {
        self.tokens.get(&id)
    }

    pub fn stored_tokens(&self) -> impl ExactSizeIterator<Item = &StoredToken> {
        self.tokens.values()
    }

    pub fn tokens(&self) -> impl Iterator<Item = &TokenInfo> {
        self.stored_tokens().map(|token| &token.holder)
    }

    pub fn streams(&self) -> &Streams {
        &self.streams
    }

    /// A number that changes whenever the takes of `stream` do.
    pub fn takes_version(&self, stream: StreamId) -> u64 {
        self.takes_versions.get(&stream).copied().unwrap_or(0)
    }

    /// The removed streams that some disk or the archive has yet to erase.
    pub fn removed(&self) -> &BTreeMap<StreamId, Removed> {
        &self.removed
    }

    /// Every tombstone. The set only grows, so its length serves as its version.
    pub fn tombstones(&self) -> &Arc<BTreeSet<Tombstone>> {
        &self.tombstones
    }

    pub fn is_erased(&self, stream: StreamId) -> bool {
        self.tombstones.contains(&Tombstone::ErasedStream(stream))
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(&id)
    }

    pub fn disk(&self, id: DiskId) -> Option<&Disk> {
        self.disks.get(&id)
    }

    pub fn is_forgotten(&self, disk: DiskId) -> bool {
        self.disk(disk).is_some_and(|disk| disk.is_forgotten)
    }

    /// Every disk, including absent and forgotten ones.
    pub fn disks(&self) -> impl Iterator<Item = &Disk> {
        self.disks.values()
    }

    /// The disks that are not forgotten.
    pub fn expected_disks(&self) -> impl Iterator<Item = &Disk> {
        self.disks().filter(|disk| !disk.is_forgotten)
    }

    pub fn count_expected_disks(&self) -> usize {
        self.expected_count
    }

    /// Whether the cluster has more disks than one ring can hold.
    pub fn has_many_rings(&self) -> bool {
        self.expected_count > Layout::MAX_RING
    }

    /// The redundancy of a stream that is configured with none: a mirror, if there are two disks.
    pub fn usual_redundancy(&self) -> Redundancy {
        Redundancy::MIRROR.within(self.expected_count.min(2))
    }

    pub fn arrangement(&self) -> &Arrangement {
        &self.arrangement
    }

    /// The id of the archive that the records refer to; `None` until footage is archived.
    pub fn archive(&self) -> Option<u64> {
        self.archive
    }

    /// Whether the catalog is from a backup, and has not been rebuilt since.
    pub fn is_from_backup(&self) -> bool {
        self.is_from_backup
    }
}
