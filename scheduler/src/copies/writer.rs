//! Brings the copies on some disks up to date, writing only the pieces that each one lacks.
//!
//! It goes by what each disk lists, and remembers nothing of a disk from one time to the next. So
//! whatever was cut short, lost or damaged is made up at the next.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures::future::join_all;
use stagger_model::{ClusterId, DiskId};
use stagger_rpc::blobs::{BlobDisk, BlobListing, SharedBlobDisk};
use stagger_rpc::channel::cause;
use stagger_rpc::random_id;
use tokio::time::Instant;
use tonic::{Code, Status};

use super::index::Index;
use super::key::CopyKey;
use super::manifest::{
    Contents, Holder, MANIFEST_BLOB, Manifest, PIECE_BIT, TOMBSTONE_BLOBS, Version, read_sealed,
};
use super::tracking::Tracker;
use crate::catalog::{Catalog, CatalogError};

/// A copy leaves free what two blobs of this size take, for its manifest and for new tombstones.
const SPARE_BLOB_BYTES: u64 = 8 << 10;
/// How long a disk that had less room than its limit says is given only a smaller copy.
const CRAMPED_FOR: Duration = Duration::from_secs(600);
/// How many pieces of each disk one check reads.
const CHECKED_PIECES: u64 = 4;
/// How many blobs one call of [`remove_copy`] deletes.
const REMOVED_AT_ONCE: usize = 64;

/// A disk that is to have a copy, and what it has now.
pub struct Target {
    holder: Holder,
    disk: SharedBlobDisk,
    listing: BlobListing,
    manifest: Option<Manifest>,
    wanted: Contents,
    failure: Option<String>,
    /// Whether that failure is a lack of room.
    is_full: bool,
}

impl Target {
    /// With `checks_pieces`, it also reads a few pieces, and deletes any that is damaged.
    pub async fn inspect(
        url: String,
        disk: SharedBlobDisk,
        key: &CopyKey,
        checks_pieces: bool,
    ) -> Self {
        let mut target = Self {
            holder: Holder {
                disk: disk.id(),
                url,
            },
            disk,
            listing: BlobListing::default(),
            manifest: None,
            wanted: Contents::default(),
            failure: None,
            is_full: false,
        };
        let outcome = target.read(key, checks_pieces).await;
        target.note(outcome);
        target
    }

    async fn read(&mut self, key: &CopyKey, checks_pieces: bool) -> Result<(), Status> {
        self.listing = self.disk.list().await?;
        self.manifest = Manifest::read(&*self.disk, key).await?;
        if !checks_pieces {
            return Ok(());
        }
        for _ in 0..CHECKED_PIECES {
            // Keys are random, so this picks a piece at random.
            let lengths = &self.listing.lengths;
            let mut pieces = lengths
                .range(random_id() | PIECE_BIT..)
                .chain(lengths.range(PIECE_BIT..));
            let Some((&piece, _)) = pieces.next() else {
                break;
            };
            if read_sealed(&*self.disk, key, piece).await?.is_none() {
                self.disk.put(piece, Vec::new()).await?;
                self.listing.lengths.remove(&piece);
            }
        }
        Ok(())
    }

    pub fn version(&self) -> Option<Version> {
        self.manifest.as_ref().map(|manifest| manifest.version)
    }

    fn note(&mut self, outcome: Result<(), Status>) {
        if let Err(status) = outcome {
            self.failure = Some(cause(&status));
            self.is_full = status.code() == Code::ResourceExhausted;
        }
    }

    /// Half of the room, as the old copy stays until a new one that shares nothing with it is whole.
    fn budget_bytes(&self) -> u64 {
        let tombstones = self
            .listing
            .lengths
            .range(TOMBSTONE_BLOBS)
            .map(|(_, &length)| length);
        let others = tombstones
            .chain([SPARE_BLOB_BYTES; 2])
            .map(|length| self.listing.cost(length));
        self.listing.limit_bytes.saturating_sub(others.sum()) / 2
    }

    /// Deletes the pieces that neither its copy nor the next one has.
    async fn delete_unused(&mut self) {
        let current = self
            .manifest
            .iter()
            .flat_map(|manifest| manifest.contents.pieces());
        let used: HashSet<_> = current.chain(self.wanted.pieces()).collect();
        let pieces = self
            .listing
            .lengths
            .range(PIECE_BIT..)
            .map(|(&piece, _)| piece);
        for piece in pieces
            .filter(|piece| !used.contains(piece))
            .collect::<Vec<_>>()
        {
            if let Err(status) = self.disk.put(piece, Vec::new()).await {
                return self.note(Err(status));
            }
            self.listing.lengths.remove(&piece);
        }
    }

    fn missing(&self) -> HashSet<u64> {
        self.wanted
            .pieces()
            .filter(|piece| !self.listing.lengths.contains_key(piece))
            .collect()
    }

    async fn put(&mut self, piece: u64, sealed: Vec<u8>) {
        let length = sealed.len() as u64;
        let outcome = self.disk.put(piece, sealed).await;
        if outcome.is_ok() {
            self.listing.lengths.insert(piece, length);
        }
        self.note(outcome);
    }

    async fn put_manifest(&mut self, manifest: Manifest, key: &CopyKey) {
        let outcome = manifest.write(&*self.disk, key).await;
        self.note(outcome);
        if self.failure.is_none() {
            self.manifest = Some(manifest);
            self.delete_unused().await;
        }
    }
}

fn working(targets: &mut [Target]) -> impl Iterator<Item = &mut Target> {
    targets.iter_mut().filter(|target| target.failure.is_none())
}

#[derive(Debug, Default)]
pub struct Written {
    pub version: Version,
    /// The disks that have that version.
    pub holders: Vec<Holder>,
    /// Whether any of them has all of the catalog.
    pub is_complete: bool,
    pub failures: Vec<(DiskId, String)>,
}

pub struct Writer {
    key: CopyKey,
    cluster: ClusterId,
    index: Index,
    /// The smaller budget of each disk that has run out of room, as a full disk may that has not set
    /// its room aside yet, and when it did.
    cramped: HashMap<DiskId, (u64, Instant)>,
    /// Of the last copy that was begun.
    pub version: Version,
}

impl Writer {
    pub fn new(key: CopyKey, cluster: ClusterId) -> Self {
        Self {
            index: Index::new(key.clone()),
            key,
            cluster,
            cramped: HashMap::new(),
            version: Version::default(),
        }
    }

    pub async fn write(
        &mut self,
        catalog: &dyn Catalog,
        tracker: &Tracker,
        mut targets: Vec<Target>,
    ) -> Result<Written, CatalogError> {
        self.cramped
            .retain(|_, (_, since)| since.elapsed() < CRAMPED_FOR);
        // Each pass has less to write than the last, and so is less likely to be overtaken.
        loop {
            self.index.refresh(catalog, tracker).await?;
            for target in working(&mut targets) {
                match self
                    .index
                    .select(&target.listing, self.budget_bytes(target))
                {
                    Some(contents) => target.wanted = contents,
                    None => target.failure = Some("it has too little room for this catalog".into()),
                }
            }
            join_all(working(&mut targets).map(Target::delete_unused)).await;
            let is_whole = self.put_pieces(catalog, &mut targets).await?;
            self.index.clear_cache();
            let mut is_retrying = false;
            for target in targets.iter_mut().filter(|target| target.is_full) {
                let budget = self.budget_bytes(target) / 2;
                self.cramped
                    .insert(target.holder.disk, (budget, Instant::now()));
                target.failure = None;
                target.is_full = false;
                is_retrying = true;
            }
            if is_whole && !is_retrying {
                break;
            }
        }
        self.put_manifests(&mut targets).await;

        let mut written = Written {
            version: self.version,
            ..Written::default()
        };
        for target in targets {
            match target.failure {
                Some(why) => written.failures.push((target.holder.disk, why)),
                None => {
                    written.is_complete |= target.wanted.is_complete;
                    written.holders.push(target.holder);
                }
            }
        }
        written.holders.sort();
        Ok(written)
    }

    fn budget_bytes(&self, target: &Target) -> u64 {
        self.cramped
            .get(&target.holder.disk)
            .map_or(target.budget_bytes(), |(budget, _)| *budget)
    }

    /// Returns false if a range has changed before it could be written.
    async fn put_pieces(
        &self,
        catalog: &dyn Catalog,
        targets: &mut [Target],
    ) -> Result<bool, CatalogError> {
        let missing: Vec<_> = targets.iter().map(Target::missing).collect();
        let mut is_whole = true;
        for (start, pieces) in self.index.ranges() {
            let is_wanted = targets.iter().zip(&missing).any(|(target, missing)| {
                target.failure.is_none() && pieces.iter().any(|piece| missing.contains(piece))
            });
            if !is_wanted {
                continue;
            }
            let Some(contents) = self.index.content(catalog, start).await? else {
                is_whole = false;
                continue;
            };
            for (&piece, content) in pieces.iter().zip(contents) {
                let sealed = self.key.seal(piece, content);
                let mut puts = Vec::new();
                for (target, missing) in targets.iter_mut().zip(&missing) {
                    if target.failure.is_none() && missing.contains(&piece) {
                        puts.push(target.put(piece, sealed.clone()));
                    }
                }
                join_all(puts).await;
            }
        }
        Ok(is_whole)
    }

    async fn put_manifests(&mut self, targets: &mut [Target]) {
        let mut holders: Vec<_> = working(targets)
            .map(|target| target.holder.clone())
            .collect();
        holders.sort();
        let manifest_of = |target: &Target, version| Manifest {
            cluster: self.cluster,
            version,
            holders: holders.clone(),
            contents: target.wanted.clone(),
        };
        let is_current = working(targets)
            .all(|target| target.manifest == Some(manifest_of(target, self.version)));
        if is_current {
            return;
        }
        self.version.count += 1;
        let mut puts = Vec::new();
        for target in working(targets) {
            let manifest = manifest_of(target, self.version);
            puts.push(target.put_manifest(manifest, &self.key));
        }
        join_all(puts).await;
    }
}

/// Deletes some of the copy on a disk that is no longer to have one. Returns whether it is all gone.
pub async fn remove_copy(disk: &dyn BlobDisk) -> Result<bool, Status> {
    let listing = disk.list().await?;
    let is_of_copy = |blob: &u64| *blob == MANIFEST_BLOB || blob & PIECE_BIT != 0;
    let blobs: Vec<_> = listing.lengths.into_keys().filter(is_of_copy).collect();
    for &blob in blobs.iter().take(REMOVED_AT_ONCE) {
        disk.put(blob, Vec::new()).await?;
    }
    Ok(blobs.len() <= REMOVED_AT_ONCE)
}
