//! What a copy consists of, and under which keys a disk has it.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use stagger_model::{ClusterId, DiskId};
use stagger_proto::to_json;
use stagger_rpc::blobs::BlobDisk;
use tonic::{Code, Status};

use super::key::CopyKey;

/// The manifest of a later format gets another key.
pub const MANIFEST_BLOB: u64 = 1;
pub const TOMBSTONE_BLOBS: Range<u64> = 0x1000..0x2000;
/// Every piece's key has this bit.
pub const PIECE_BIT: u64 = 1 << 63;

/// Each leader takes an era above all that it has seen, and counts its copies within that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub era: u64,
    pub count: u64,
}

/// A disk that has a copy, and the node where it was then.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Holder {
    pub disk: DiskId,
    pub url: String,
}

/// The entries of one range of keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Part {
    /// The blobs that have them, in order.
    Pieces(Vec<u64>),
    /// They are few, and in the manifest itself. So a small site's copy is one blob and one write.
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
    pub essential: Vec<Part>,
    /// The audit log and the takes, as far as the disk has room for them.
    pub optional: Vec<Part>,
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub cluster: ClusterId,
    pub version: Version,
    /// The disks that this version was written to.
    pub holders: Vec<Holder>,
    pub contents: Contents,
}

impl Manifest {
    /// `None` if the disk has none, or one that is damaged or sealed with another key.
    pub async fn read(disk: &dyn BlobDisk, key: &CopyKey) -> Result<Option<Self>, Status> {
        let json = read_sealed(disk, key, MANIFEST_BLOB).await?;
        Ok(json.and_then(|json| serde_json::from_slice(&json).ok()))
    }

    pub async fn write(&self, disk: &dyn BlobDisk, key: &CopyKey) -> Result<(), Status> {
        disk.put(MANIFEST_BLOB, key.seal(MANIFEST_BLOB, to_json(self).into()))
            .await
    }
}

/// `None` if the disk answers, and has nothing there that `key` opens.
pub async fn read_sealed(
    disk: &dyn BlobDisk,
    key: &CopyKey,
    blob: u64,
) -> Result<Option<Vec<u8>>, Status> {
    match disk.read(blob).await {
        Err(status) if status.code() == Code::DataLoss => Ok(None),
        sealed => Ok(key.open(blob, &sealed?)),
    }
}
