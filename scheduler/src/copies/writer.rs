//! Brings the copies on some disks up to date, writing only the pieces that each disk lacks.
//!
//! The copier owns the [`Writer`]. It relies on what each disk lists, and remembers nothing of a
//! disk's content between rounds. Whatever was interrupted, lost or damaged is therefore made good
//! in the next round.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures::future::join_all;
use stagger_model::{ClusterId, DiskId};
use stagger_rpc::blobs::{BlobDisk, BlobError, BlobListing, SharedBlobDisk};
use stagger_rpc::channel::root_cause;
use stagger_rpc::random_id;
use tokio::time::Instant;
use tonic::Code;

use super::index::Index;
use super::key::CopyKey;
use super::manifest::{
    Contents, CopyHolder, MANIFEST_BLOB, Manifest, PIECE_BIT, TOMBSTONE_BLOBS, Version, read_sealed,
};
use super::tracking::Tracker;
use crate::store::{CatalogError, CatalogStore};

/// A copy leaves space for two blobs of this size: its manifest, and new tombstones.
const SPARE_BLOB_BYTES: u64 = 8 << 10;
/// How long a disk that had less space than its limit is given only a smaller copy.
const REDUCED_BUDGET_TTL: Duration = Duration::from_secs(600);
/// How many pieces of each disk one integrity check reads.
const CHECKED_PIECES: u64 = 4;
/// Maximum blobs that one call of [`remove_copy`] deletes.
const MAX_REMOVED_BLOBS: usize = 64;

/// A disk that is to hold a copy, and what it has now.
pub struct Target {
    holder: CopyHolder,
    disk: SharedBlobDisk,
    listing: BlobListing,
    manifest: Option<Manifest>,
    /// The contents that the disk is to have after this round.
    wanted: Contents,
    /// Why the disk has dropped out of this round, if it has.
    failure: Option<String>,
    /// Whether `failure` is a lack of space.
    is_full: bool,
}

impl Target {
    /// Reads what `disk` has. With `checks_pieces`, also reads a few pieces, and deletes any that
    /// is damaged.
    pub async fn inspect(
        url: String,
        disk: SharedBlobDisk,
        key: &CopyKey,
        checks_pieces: bool,
    ) -> Self {
        let mut target = Self {
            holder: CopyHolder {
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
        target.record_outcome(outcome);
        target
    }

    async fn read(&mut self, key: &CopyKey, checks_pieces: bool) -> Result<(), BlobError> {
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

    /// The version of the copy that the disk has, if any.
    pub fn version(&self) -> Option<Version> {
        self.manifest.as_ref().map(|manifest| manifest.version)
    }

    fn record_outcome(&mut self, outcome: Result<(), BlobError>) {
        if let Err(status) = outcome {
            self.failure = Some(root_cause(&status));
            self.is_full = status.code() == Code::ResourceExhausted;
        }
    }

    /// The bytes that a copy may use. It is half of the space, since the old copy stays until the
    /// new one, which may share nothing with it, is complete.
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

    /// Deletes the pieces that are in neither the disk's current copy nor the next one.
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
        let unused: Vec<_> = pieces.filter(|piece| !used.contains(piece)).collect();
        for piece in unused {
            if let Err(status) = self.disk.put(piece, Vec::new()).await {
                return self.record_outcome(Err(status));
            }
            self.listing.lengths.remove(&piece);
        }
    }

    /// The wanted pieces that the disk does not have.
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
        self.record_outcome(outcome);
    }

    /// Replaces the disk's manifest, and then deletes the pieces that only the old copy used.
    async fn put_manifest(&mut self, manifest: Manifest, key: &CopyKey) {
        let outcome = manifest.write(&*self.disk, key).await;
        self.record_outcome(outcome);
        if self.failure.is_none() {
            self.manifest = Some(manifest);
            self.delete_unused().await;
        }
    }
}

/// The targets that have not failed in this round.
fn working(targets: &mut [Target]) -> impl Iterator<Item = &mut Target> {
    targets.iter_mut().filter(|target| target.failure.is_none())
}

/// The outcome of one round of writing.
#[derive(Debug, Default)]
pub struct Written {
    pub version: Version,
    /// The disks that now have `version`.
    pub holders: Vec<CopyHolder>,
    /// Whether any of `holders` has the whole catalog.
    pub is_complete: bool,
    /// The disks that failed, each with the reason.
    pub failures: Vec<(DiskId, String)>,
}

/// Writes copies of the catalog to disks.
pub struct Writer {
    key: CopyKey,
    cluster: ClusterId,
    index: Index,
    /// The reduced budget in bytes of each disk that ran out of space, and when it did. That
    /// happens on a full disk that has not yet reserved its space for blobs.
    reduced_budgets: HashMap<DiskId, (u64, Instant)>,
    /// The version of the last copy that was begun.
    pub version: Version,
}

impl Writer {
    pub fn new(key: CopyKey, cluster: ClusterId) -> Self {
        Self {
            index: Index::new(key.clone()),
            key,
            cluster,
            reduced_budgets: HashMap::new(),
            version: Version::default(),
        }
    }

    /// Brings the copies on `targets` up to date. A disk that fails is listed in the result, and
    /// only a failure to read the catalog is an error.
    pub async fn write(
        &mut self,
        catalog: &dyn CatalogStore,
        tracker: &Tracker,
        mut targets: Vec<Target>,
    ) -> Result<Written, CatalogError> {
        self.reduced_budgets
            .retain(|_, (_, since)| since.elapsed() < REDUCED_BUDGET_TTL);
        // Each pass has less to write than the last, and so is less likely to be overtaken by
        // commits.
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
                self.reduced_budgets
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
        self.reduced_budgets
            .get(&target.holder.disk)
            .map_or(target.budget_bytes(), |(budget, _)| *budget)
    }

    /// Writes the missing pieces. Returns false if a range changed before it could be written.
    async fn put_pieces(
        &self,
        catalog: &dyn CatalogStore,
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

    /// Writes the manifests under a new version, unless every disk has the current one.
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

/// Deletes part of the copy on a disk that is no longer a holder. Returns whether all of it is
/// gone.
pub async fn remove_copy(disk: &dyn BlobDisk) -> Result<bool, BlobError> {
    let listing = disk.list().await?;
    let is_of_copy = |blob: &u64| *blob == MANIFEST_BLOB || blob & PIECE_BIT != 0;
    let blobs: Vec<_> = listing.lengths.into_keys().filter(is_of_copy).collect();
    for &blob in blobs.iter().take(MAX_REMOVED_BLOBS) {
        disk.put(blob, Vec::new()).await?;
    }
    Ok(blobs.len() <= MAX_REMOVED_BLOBS)
}
