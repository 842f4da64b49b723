//! Keeps erased streams and revoked tokens from coming back from an old copy, backup or disk.
//!
//! [`State`] owns the [`Tombstones`]. The set is in the catalog, but which disks have it is known
//! only in memory, so a new leader checks every disk again.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use stagger_model::{DiskId, StreamId};
use stagger_proto::v1;
use stagger_rpc::blobs::SharedBlobDisk;
use tonic::Status;

use super::State;
use crate::catalog::records::{Record, Removed};
use crate::copies::tombstones::Tombstone;

/// All tombstones, and which disks have stored them.
#[derive(Debug, Default)]
pub struct Tombstones {
    /// Every tombstone. The set only grows, so its length serves as its version.
    all: Arc<BTreeSet<Tombstone>>,
    /// The length of `all` when each disk in service last had the whole set.
    stored: HashMap<DiskId, usize>,
}

impl Tombstones {
    pub fn new(all: BTreeSet<Tombstone>) -> Self {
        Self {
            all: all.into(),
            stored: HashMap::new(),
        }
    }

    /// Adds a tombstone that has already been committed.
    pub fn insert(&mut self, tombstone: Tombstone) {
        Arc::make_mut(&mut self.all).insert(tombstone);
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn is_erased(&self, stream: StreamId) -> bool {
        self.all.contains(&Tombstone::ErasedStream(stream))
    }
}

impl State {
    pub fn tombstones(&self) -> Arc<BTreeSet<Tombstone>> {
        self.tombstones.all.clone()
    }

    /// Adds the tombstones in `found` that are new, and removes the streams and tokens that they
    /// name.
    pub async fn learn_tombstones(&mut self, found: &BTreeSet<Tombstone>) -> Result<(), Status> {
        let new: Vec<_> = found.difference(&self.tombstones.all).copied().collect();
        if new.is_empty() {
            return Ok(());
        }
        // A known tombstone is not acted on again, so it is stored last.
        self.remove_named(&new).await?;
        self.catalog
            .commit(new.iter().map(|tombstone| tombstone.put()).collect())
            .await?;
        for tombstone in new {
            self.tombstones.insert(tombstone);
        }
        Ok(())
    }

    /// Removes whatever the tombstones of a newly loaded catalog name. A recovery may have added
    /// some.
    pub(super) async fn enforce_tombstones(&mut self) -> Result<(), Status> {
        self.remove_named(&Vec::from_iter(self.tombstones.all.iter().copied()))
            .await?;
        // Version 0.1.0 kept only these records of an erasure.
        let erasing = self
            .removed
            .keys()
            .map(|&stream| Tombstone::ErasedStream(stream))
            .collect();
        self.learn_tombstones(&erasing).await
    }

    /// Removes the streams and tokens that `tombstones` name, if they still exist.
    async fn remove_named(&mut self, tombstones: &[Tombstone]) -> Result<(), Status> {
        for tombstone in tombstones {
            match *tombstone {
                Tombstone::ErasedStream(id) => {
                    // The stream's holds were released before it was erased, whatever this catalog
                    // says.
                    let Some(stream) = self.streams.get(&id).cloned() else {
                        continue;
                    };
                    tracing::warn!("\"{}\" was erased, and so is removed again", stream.name);
                    self.erase_streams(vec![stream]).await?;
                }
                Tombstone::RevokedToken(id) => {
                    let Some(token) = self.tokens.get(&id) else {
                        continue;
                    };
                    let name = &token.holder.name;
                    tracing::warn!("the token \"{name}\" was revoked, and so is removed again");
                    self.end_token(id).await?;
                }
            }
        }
        Ok(())
    }

    /// Orders disks to erase the erased streams that they still list, as a once forgotten disk may.
    pub async fn erase_leftovers(&mut self, uses: &[v1::DiskUse]) -> Result<(), Status> {
        for listing in uses {
            let disk = DiskId(listing.disk);
            for stream in listing.streams.iter().map(|stream| StreamId(stream.id)) {
                if self.tombstones.is_erased(stream) && self.in_service.contains_key(&disk) {
                    self.erase_again(stream, |removed| removed.disks.insert(disk))
                        .await?;
                }
            }
        }
        Ok(())
    }

    /// Records that one more location has yet to erase `stream`.
    ///
    /// `add` adds the location to the record, and returns whether it was new.
    pub(super) async fn erase_again(
        &mut self,
        stream: StreamId,
        add: impl FnOnce(&mut Removed) -> bool,
    ) -> Result<(), Status> {
        let nowhere = Removed {
            stream,
            disks: BTreeSet::new(),
            is_in_archive: false,
        };
        let mut removed = self.removed.get(&stream).cloned().unwrap_or(nowhere);
        if add(&mut removed) {
            self.catalog.commit(vec![removed.put()]).await?;
            self.removed.insert(stream, removed);
        }
        Ok(())
    }

    fn lacks_tombstones(&self, disk: DiskId) -> bool {
        self.tombstones.stored.get(&disk) != Some(&self.tombstones.all.len())
    }

    /// The disks in service that may lack a tombstone, or have one that the catalog lacks.
    pub fn disks_lacking_tombstones(&self) -> impl Iterator<Item = DiskId> {
        self.in_service
            .keys()
            .copied()
            .filter(|&disk| self.lacks_tombstones(disk))
    }

    /// Whether any disk has every tombstone, or the cluster has no disks.
    pub fn are_tombstones_on_a_disk(&self) -> bool {
        self.expected_disks().next().is_none()
            || self
                .in_service
                .keys()
                .any(|&disk| !self.lacks_tombstones(disk))
    }

    /// Handles on the [`Self::disks_lacking_tombstones`]. A disk that leaves service is checked
    /// again when it returns.
    pub fn disks_to_give_tombstones(&mut self) -> Vec<SharedBlobDisk> {
        self.tombstones
            .stored
            .retain(|disk, _| self.in_service.contains_key(disk));
        self.disks_lacking_tombstones()
            .filter_map(|disk| self.blob_disk(disk))
            .map(|(_, handle)| handle)
            .collect()
    }

    /// Records that `disk` has the set of tombstones as it was when it had `count` members.
    pub fn note_tombstones_stored(&mut self, disk: DiskId, count: usize) {
        self.tombstones.stored.insert(disk, count);
    }
}
