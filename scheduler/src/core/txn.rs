//! Transactions: changes to the catalog that are committed together or not at all.

use std::sync::Arc;

use stagger_model::{NodeId, StreamId, TokenId};

use crate::records::takes::StoredTake;
use crate::records::{
    Archive, Archived, Cluster, Disk, Edit, Epoch, Node, RESTORED, Record, Removed, Ring,
    StoredSubstitution, StoredToken, Stream, StreamDeletions, Tombstone,
};

/// One change to the catalog.
#[derive(Clone)]
pub enum Change {
    Stream(Arc<Stream>),
    /// A stream is removed with all its records, and the listed places must erase it.
    StreamErased(Removed),
    /// The places that have yet to erase a stream. With none left, the record goes.
    Erasure(Removed),
    /// Edits to a stream's takes, or to the list of what the archive has of them.
    Takes(StreamId, Vec<Edit>),
    Ring(Ring),
    Node(Node),
    NodeForgotten(NodeId),
    Disk(Disk),
    Substitution(StoredSubstitution),
    /// The substitution with this number is no longer needed.
    SubstitutionDropped(u64),
    Epoch(u64),
    Cluster(Cluster),
    Token(StoredToken),
    TokenRemoved(TokenId),
    Tombstone(Tombstone),
    /// The id of the archive. With `None`, the archive and the list of its footage are given up.
    Archive(Option<u64>),
    /// Whether the catalog is from a backup, and has not been rebuilt since.
    FromBackup(bool),
    /// An edit to a record that is not among those which the core's catalog keeps.
    Other(Edit),
}

impl Change {
    fn add_edits(&self, edits: &mut Vec<Edit>) {
        match self {
            Self::Stream(stream) if stream.retention.inherited_holds.is_empty() => {
                edits.push(stream.put())
            }
            Self::Stream(layer) => {
                // The catalog stores a hold once, with the layer's parent.
                let mut layer = Stream::clone(layer);
                layer.retention.inherited_holds.clear();
                edits.push(layer.put());
            }
            Self::StreamErased(removed) => edits.extend([
                Stream::delete(removed.stream),
                StoredTake::delete(removed.stream),
                Archived::delete(removed.stream),
                StreamDeletions::delete(removed.stream),
                removed.put(),
                Tombstone::ErasedStream(removed.stream).put(),
            ]),
            Self::Erasure(removed) if removed.is_done() => {
                edits.push(Removed::delete(removed.stream))
            }
            Self::Erasure(removed) => edits.push(removed.put()),
            Self::Takes(_, own) => edits.extend_from_slice(own),
            Self::Ring(ring) => edits.push(ring.put()),
            Self::Node(node) => edits.push(node.put()),
            Self::NodeForgotten(node) => edits.push(Node::delete(node)),
            Self::Disk(disk) => edits.push(disk.put()),
            Self::Substitution(stored) => edits.push(stored.put()),
            Self::SubstitutionDropped(number) => {
                edits.push(StoredSubstitution::delete(StoredSubstitution::id_of(
                    *number,
                )));
            }
            &Self::Epoch(epoch) => edits.push(Epoch { epoch }.put()),
            Self::Cluster(cluster) => edits.push(cluster.put()),
            Self::Token(token) => edits.push(token.put()),
            Self::TokenRemoved(token) => edits.push(StoredToken::delete(token)),
            Self::Tombstone(tombstone) => edits.push(tombstone.put()),
            &Self::Archive(Some(id)) => edits.push(Archive { id }.put()),
            Self::Archive(None) => edits.extend([Archived::delete(""), Archive::delete("")]),
            Self::FromBackup(true) => edits.push(Edit::Put(RESTORED.into(), Vec::new())),
            Self::FromBackup(false) => edits.push(Edit::DeletePrefix(RESTORED.into())),
            Self::Other(edit) => edits.push(edit.clone()),
        }
    }
}

/// The changes that one plan makes, in order.
#[derive(Clone, Default)]
pub struct Txn {
    changes: Vec<Change>,
    /// Whether the commit must fail rather than wait in memory while the store cannot be written. A
    /// person who has asked for a change would assume that it is stored.
    pub must_be_durable: bool,
}

impl Txn {
    pub fn push(&mut self, change: Change) {
        self.changes.push(change);
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// The streams that the transaction stores.
    pub fn streams(&self) -> impl Iterator<Item = &Arc<Stream>> {
        self.changes.iter().filter_map(|change| match change {
            Change::Stream(stream) => Some(stream),
            _ => None,
        })
    }

    /// Stores `stream`, in place of any earlier form of it in this transaction.
    pub fn put_stream(&mut self, stream: Arc<Stream>) {
        self.changes
            .retain(|change| !matches!(change, Change::Stream(earlier) if earlier.id == stream.id));
        self.changes.push(Change::Stream(stream));
    }

    /// The transaction as its store sees it.
    pub fn edits(&self) -> Vec<Edit> {
        let mut edits = Vec::new();
        for change in &self.changes {
            change.add_edits(&mut edits);
        }
        edits
    }
}

impl FromIterator<Change> for Txn {
    fn from_iter<I: IntoIterator<Item = Change>>(changes: I) -> Self {
        Self {
            changes: changes.into_iter().collect(),
            must_be_durable: false,
        }
    }
}

impl Extend<Change> for Txn {
    fn extend<I: IntoIterator<Item = Change>>(&mut self, changes: I) {
        self.changes.extend(changes);
    }
}
