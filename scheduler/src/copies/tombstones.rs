//! What must never come back, as the catalog and every disk record it.
//!
//! A tombstone is only a random id, so the disks have it unsealed, and it works with no key.

use std::collections::BTreeSet;

use stagger_model::{StreamId, TokenId};
use stagger_rpc::blobs::BlobDisk;
use tonic::{Code, Status};

use super::manifest::TOMBSTONE_BLOBS;
use crate::catalog::{Catalog, CatalogError, Edit};

const PREFIX: &str = "tombstone/";
const STREAM: u8 = b's';
const TOKEN: u8 = b't';
/// A byte for its kind, and its id.
const ENCODED_BYTES: usize = 9;
const BLOB_BYTES: usize = 4096 * ENCODED_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tombstone {
    ErasedStream(StreamId),
    RevokedToken(TokenId),
}

impl Tombstone {
    fn parts(self) -> (u8, u64) {
        match self {
            Self::ErasedStream(stream) => (STREAM, stream.0),
            Self::RevokedToken(token) => (TOKEN, token.0),
        }
    }

    fn from_parts(kind: u8, id: u64) -> Option<Self> {
        match kind {
            STREAM => Some(Self::ErasedStream(StreamId(id))),
            TOKEN => Some(Self::RevokedToken(TokenId(id))),
            _ => None,
        }
    }

    pub fn put(self) -> Edit {
        let (kind, id) = self.parts();
        Edit::Put(
            format!("{PREFIX}{}/{id:016x}", char::from(kind)),
            Vec::new(),
        )
    }
}

pub async fn load(catalog: &dyn Catalog) -> Result<BTreeSet<Tombstone>, CatalogError> {
    let parse = |key: &str| {
        let (kind, id) = key.strip_prefix(PREFIX)?.split_once('/')?;
        Tombstone::from_parts(kind.bytes().next()?, u64::from_str_radix(id, 16).ok()?)
    };
    Ok(catalog
        .list(PREFIX)
        .await?
        .iter()
        .filter_map(|(key, _)| parse(key))
        .collect())
}

/// The tombstones on one disk.
#[derive(Debug, Default)]
pub struct DiskTombstones {
    pub found: BTreeSet<Tombstone>,
    /// The key and the content of the blob that new ones are added to.
    last: (u64, Vec<u8>),
}

impl DiskTombstones {
    /// A damaged blob counts as empty, so its tombstones are written again.
    pub async fn read(disk: &dyn BlobDisk) -> Result<Self, Status> {
        let mut read = Self {
            found: BTreeSet::new(),
            last: (TOMBSTONE_BLOBS.start, Vec::new()),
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
            read.last = (blob, content);
        }
        Ok(read)
    }

    /// Writes those of `wanted` that the disk lacks. A blob only ever grows, so no crash loses one.
    pub async fn add(
        &self,
        disk: &dyn BlobDisk,
        wanted: &BTreeSet<Tombstone>,
    ) -> Result<(), Status> {
        let (first_blob, mut content) = self.last.clone();
        if wanted.is_subset(&self.found) {
            return Ok(());
        }
        for tombstone in wanted.difference(&self.found) {
            let (kind, id) = tombstone.parts();
            content.push(kind);
            content.extend(id.to_le_bytes());
        }
        for (blob, part) in (first_blob..).zip(content.chunks(BLOB_BYTES)) {
            if !TOMBSTONE_BLOBS.contains(&blob) {
                return Err(Status::resource_exhausted(
                    "it has no room for more tombstones",
                ));
            }
            disk.put(blob, part.to_vec()).await?;
        }
        Ok(())
    }
}
