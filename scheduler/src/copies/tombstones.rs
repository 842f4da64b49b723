//! Tombstones: the records, in the catalog and on every disk, of what must never come back.
//!
//! A tombstone is only a random id, so the disks store it unencrypted, and it works without the
//! key.

use std::collections::BTreeSet;

use stagger_rpc::blobs::{BlobDisk, BlobError};
use tonic::Code;

use super::manifest::TOMBSTONE_BLOBS;
use crate::records::Tombstone;

/// The size of a tombstone on a disk: one byte for its kind, and its id.
const ENCODED_BYTES: usize = 9;
/// Maximum size of one blob of tombstones.
const BLOB_BYTES: usize = 4096 * ENCODED_BYTES;

/// The tombstones on one disk.
#[derive(Debug, Default)]
pub struct DiskTombstones {
    pub found: BTreeSet<Tombstone>,
    /// The key of the blob that new tombstones are appended to.
    last_blob: u64,
    /// The content of `last_blob`.
    last_content: Vec<u8>,
}

impl DiskTombstones {
    /// Reads a disk's tombstones. A damaged blob counts as empty, so its tombstones are written
    /// again.
    pub async fn read(disk: &dyn BlobDisk) -> Result<Self, BlobError> {
        let mut read = Self {
            found: BTreeSet::new(),
            last_blob: TOMBSTONE_BLOBS.start,
            last_content: Vec::new(),
        };
        for (&blob, _) in disk.list().await?.lengths.range(TOMBSTONE_BLOBS) {
            let content = match disk.read(blob).await {
                Err(status) if status.code() == Code::DataLoss => Vec::new(),
                content => content?,
            };
            for [kind, id @ ..] in content.as_chunks::<ENCODED_BYTES>().0 {
                read.found
                    .extend(Tombstone::from_parts(*kind, u64::from_le_bytes(*id)));
            }
            read.last_blob = blob;
            read.last_content = content;
        }
        Ok(read)
    }

    /// Writes those of `wanted` that the disk lacks. A blob only grows, so no crash loses a
    /// tombstone.
    pub async fn add(
        &self,
        disk: &dyn BlobDisk,
        wanted: &BTreeSet<Tombstone>,
    ) -> Result<(), BlobError> {
        let mut content = self.last_content.clone();
        if wanted.is_subset(&self.found) {
            return Ok(());
        }
        for tombstone in wanted.difference(&self.found) {
            let (kind, id) = tombstone.parts();
            content.push(kind);
            content.extend(id.to_le_bytes());
        }
        for (blob, part) in (self.last_blob..).zip(content.chunks(BLOB_BYTES)) {
            if !TOMBSTONE_BLOBS.contains(&blob) {
                return Err(BlobError::resource_exhausted(
                    "it has no room for more tombstones",
                ));
            }
            disk.put(blob, part.to_vec()).await?;
        }
        Ok(())
    }
}
