//! What a copy consists of, and under which blob keys a disk stores it.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use stagger_model::{ClusterId, DiskId};
use stagger_proto::to_json;
use stagger_rpc::blobs::{BlobDisk, BlobError};
use tonic::Code;

use super::key::CopyKey;

/// The blob key of the manifest. A later format would use another key.
pub const MANIFEST_BLOB: u64 = 1;
/// The blob keys that hold tombstones.
pub const TOMBSTONE_BLOBS: Range<u64> = 0x1000..0x2000;
/// The bit that is set in the blob key of every piece.
pub const PIECE_BIT: u64 = 1 << 63;

/// The version of a copy. Each leader starts an era above all that it has seen, and counts its
/// copies within that era.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub era: u64,
    pub count: u64,
}

/// A disk that holds a copy, and its node's URL when the copy was written.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CopyHolder {
    pub disk: DiskId,
    pub url: String,
}

/// The entries of one range of keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Part {
    /// The keys of the blobs that hold the entries, in order.
    Pieces(Vec<u64>),
    /// The encoded entries themselves, if they are few. A small site's copy is thus one blob and
    /// one write.
    Inline(#[serde(with = "hex")] Vec<u8>),
}

impl Part {
    pub fn pieces(&self) -> &[u64] {
        match self {
            Self::Pieces(pieces) => pieces,
            Self::Inline(_) => &[],
        }
    }
}

/// The ranges of keys that a copy has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    /// The ranges without which the copy is unusable.
    pub essential: Vec<Part>,
    /// The audit log and the takes, as far as the disk has space for them.
    pub optional: Vec<Part>,
    /// Whether the copy has every range of the catalog.
    pub is_complete: bool,
}

impl Contents {
    pub fn pieces(&self) -> impl Iterator<Item = u64> {
        self.essential
            .iter()
            .chain(&self.optional)
            .flat_map(Part::pieces)
            .copied()
    }
}

/// The blob that describes one disk's copy. It is stored as encrypted JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub cluster: ClusterId,
    pub version: Version,
    /// The disks that this version was written to.
    pub holders: Vec<CopyHolder>,
    pub contents: Contents,
}

impl Manifest {
    /// Reads a disk's manifest. Returns `None` if it is absent, damaged, or encrypted with another
    /// key.
    pub async fn read(disk: &dyn BlobDisk, key: &CopyKey) -> Result<Option<Self>, BlobError> {
        let json = read_sealed(disk, key, MANIFEST_BLOB).await?;
        Ok(json.and_then(|json| serde_json::from_slice(&json).ok()))
    }

    pub async fn write(&self, disk: &dyn BlobDisk, key: &CopyKey) -> Result<(), BlobError> {
        disk.put(MANIFEST_BLOB, key.seal(MANIFEST_BLOB, to_json(self).into()))
            .await
    }
}

/// Reads and decrypts a blob. Returns `None` if the disk answers, but has nothing there that `key`
/// opens.
pub async fn read_sealed(
    disk: &dyn BlobDisk,
    key: &CopyKey,
    blob: u64,
) -> Result<Option<Vec<u8>>, BlobError> {
    match disk.read(blob).await {
        Err(status) if status.code() == Code::DataLoss => Ok(None),
        sealed => Ok(key.open(blob, &sealed?)),
    }
}
