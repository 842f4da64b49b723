//! What the catalog holds: JSON values, under keys that docs/internals/storage-format.md lists.
//!
//! There is nothing here for each block or run, so the catalog grows only with streams and days.
//!
//! Field and variant names are stored keys: renaming one needs `#[serde(rename)]`.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stagger_model::footage::coverage::BlockRange;
use stagger_model::footage::scan::{Density, Level};
use stagger_model::layout::substitution::Substitution;
use stagger_model::lifecycle::deletion_record::DeletionRecord;
use stagger_model::lifecycle::retention::{Retention, StreamRules};
use stagger_model::lifecycle::retention_clock::RetentionClock;
use stagger_model::types::access::TokenInfo;
use stagger_model::{
    BytesPerSecond, ClusterId, DiskId, GrantId, NodeId, Redundancy, StreamId, StreamName, TakeId,
    WallTime,
};
use stagger_node::keyring::AuthConfig;
use stagger_rpc::token::TokenDigest;

use super::{Catalog, CatalogError, Edit};
use crate::audit::{AuditCategory, AuditEvent, hour_of};
use crate::vault::{Sealed, SigningKey};

/// The catalog's format version. It rises when an older scheduler would misread the catalog.
pub const VERSION: u32 = 2;
/// A key that is present only while a catalog is being moved into etcd.
pub const MOVING: &str = "moving";

/// A key that is present from a restore until the next rebuild.
pub const RESTORED: &str = "restored";
/// The rate assumed for a source that states none: 4 Mbit/s, as from a typical camera.
pub const DEFAULT_RATE: BytesPerSecond = BytesPerSecond(500_000);

/// A value that is stored as JSON under the key `PREFIX` + `id()`.
pub trait Record: Serialize + DeserializeOwned {
    const PREFIX: &str;

    /// The part of the key after the prefix. It has a fixed width, so no key is a prefix of
    /// another.
    fn id(&self) -> String;

    /// The edit that stores this record.
    fn put(&self) -> Edit {
        let value = serde_json::to_vec(self).expect("records have only strings as keys");
        Edit::Put(format!("{}{}", Self::PREFIX, self.id()), value)
    }

    /// The edit that deletes every record of this type whose id starts with `id`.
    fn delete(id: impl ToString) -> Edit {
        Edit::DeletePrefix(format!("{}{}", Self::PREFIX, id.to_string()))
    }
}

/// Loads the records of type `R` whose ids start with `within`.
pub async fn load<R: Record>(catalog: &dyn Catalog, within: &str) -> Result<Vec<R>, CatalogError> {
    let entries = catalog.list(&format!("{}{within}", R::PREFIX)).await?;
    entries
        .iter()
        .map(|(key, value)| parse(key, value))
        .collect()
}

pub fn parse<R: DeserializeOwned>(key: &str, value: &[u8]) -> Result<R, CatalogError> {
    serde_json::from_slice(value).map_err(|error| {
        CatalogError(format!(
            "the catalog's entry {key} is damaged ({error}); restore the catalog"
        ))
    })
}

/// Implements [`Record`] for each type, given its key prefix and an expression for its id.
macro_rules! keyed {
    ($($record:ty: $prefix:literal, |$it:ident| $id:expr;)*) => {$(
        impl Record for $record {
            const PREFIX: &str = $prefix;

            fn id(&self) -> String {
                let $it = self;
                $id.to_string()
            }
        }
    )*};
}

keyed! {
    Format: "format", |_format| "";
    Cluster: "cluster", |_cluster| "";
    Node: "node/", |node| node.id;
    Disk: "disk/", |disk| disk.id;
    Stream: "stream/", |stream| stream.id;
    Removed: "removed/", |removed| removed.stream;
    RetentionClock: "retention-clock", |_clock| "";
    StreamDeletions: "deleted/", |deletions| deletions.stream;
    Epoch: "epoch", |_epoch| "";
    StoredSubstitution: "substitution/", |stored| StoredSubstitution::id_of(stored.substitution.number);
    Ring: "ring/", |ring| Ring::id_of(&ring.disks);

    Archived: "archived/", |archived| format!("{}/{}", archived.stream, archived.take);
    Archive: "archive-id", |_archive| "";
    StoredToken: "token/", |token| token.holder.id;
    AuditWriter: "audit-writer", |_writer| "";
    AuditHour: "audit-hour/", |page| AuditHour::id_of(page.category, page.hour);
    AuditEvent: "audit/", |event| format!("{}/{:016x}", AuditHour::id_of(event.action.category(), hour_of(event.time)), event.time.0);
}

/// The catalog's format version, which is read before anything else.
#[derive(Serialize, Deserialize)]
pub struct Format {
    pub version: u32,
}

/// The cluster's identity and keys. A catalog without this record counts as empty.
#[derive(Clone, Serialize, Deserialize)]
pub struct Cluster {
    pub id: ClusterId,
    #[serde(flatten)]
    pub signing_key: SigningKey,
    /// A random value that changes whenever the tokens or this record change.
    pub trust_version: u64,
    /// Other clusters whose nodes and disks a rebuild has adopted.
    #[serde(default)]
    pub adopted: Vec<ClusterId>,
    /// Digest of the token that may read the catalog's copies. The token is derived from their key.
    #[serde(default)]
    pub recovery_digest: Option<TokenDigest>,
}

impl Cluster {
    /// Builds what the nodes need to authenticate callers and verify tickets.
    pub fn trust<'a>(&self, tokens: impl IntoIterator<Item = &'a StoredToken>) -> AuthConfig {
        let public_key = self.signing_key.public_key();
        let stored = tokens
            .into_iter()
            .map(|token| (token.digest.clone(), token.holder.clone()));
        let recovery = self
            .recovery_digest
            .clone()
            .map(|digest| (digest, TokenInfo::recovery()));
        AuthConfig {
            cluster: self.id,
            public_key,
            version: self.trust_version,
            tokens: stored.chain(recovery).collect(),
            adopted: self.adopted.clone(),
        }
    }
}

/// A token's rights and the digest of its secret. The secret itself is never stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredToken {
    #[serde(flatten)]
    pub holder: TokenInfo,
    pub digest: TokenDigest,
    /// The vault key, encrypted under this token's secret. Only admin and node tokens have it.
    pub vault: Option<Sealed>,
}

/// Names the scheduler that is writing the audit log. A clean stop removes this record, so a new
/// leader that finds it knows that entries may be missing.
#[derive(Serialize, Deserialize)]
pub struct AuditWriter {
    pub url: String,
}

/// The number of audit entries in one category and hour.
#[derive(Serialize, Deserialize)]
pub struct AuditHour {
    #[serde(rename = "book")]
    pub category: AuditCategory,
    /// Hours since the Unix epoch.
    pub hour: u32,
    pub entries: u64,
    /// The retention clock's hour at the last write, if a wrong clock dated the entries earlier.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub written: Option<u32>,
}

impl AuditHour {
    pub fn id_of(category: AuditCategory, hour: u32) -> String {
        format!(
            "{hour:08x}{}",
            if category == AuditCategory::Uses {
                'u'
            } else {
                'c'
            }
        )
    }
}

/// A counter that rises whenever the substitutions change, and supplies their numbers.
#[derive(Serialize, Deserialize)]
pub struct Epoch {
    pub epoch: u64,
}

/// A substitution, which redirects part of a disk's footage to other disks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredSubstitution {
    pub substitution: Substitution,
    /// Whether the substitution has been cancelled. It stays listed until its disks have returned
    /// all footage, so that readers still look there.
    pub is_undone: bool,
}

impl StoredSubstitution {
    pub fn id_of(number: u64) -> String {
        format!("{number:016x}")
    }
}

/// A node that has joined the cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub id: NodeId,
    pub url: String,
    /// The node's failure domain.
    pub domain: String,
}

/// A disk that has been in service, or that a take refers to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Disk {
    pub id: DiskId,
    /// The node that last served the disk; 0 if only a rebuild has learnt of the disk.
    pub node: NodeId,
    pub path: String,
    pub capacity_bytes: u64,
    /// Whether an operator has removed the disk. A node that still offers it is told to close it.
    pub is_forgotten: bool,
}

/// A stream or layer, with its settings.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stream {
    pub id: StreamId,
    pub name: StreamName,
    pub source: Source,
    /// The stream's configured bit rate.
    pub rate: BytesPerSecond,
    #[serde(flatten)]
    pub retention: Retention,
    /// Version of the stream's [`StreamRules`]. It rises with each change, and the highest wins in a
    /// rebuild.
    #[serde(default)]
    pub revision: u64,
    /// The configured redundancy. If `None`, the stream is mirrored whenever there are two disks.
    pub redundancy: Option<Redundancy>,
    /// The only grant that may record the stream.
    pub recorder: Option<GrantId>,
    /// End time of the durable footage, as reported by the previous recorder.
    pub durable_until: Option<WallTime>,
    /// Which layers for fast scan are stored.
    #[serde(default)]
    pub scan: Density,
    /// The stream's earlier names, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_names: Vec<StreamName>,
    /// When a feed was last admitted to the stream. That feed could have added to any earlier take.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_fed: Option<WallTime>,
    /// For a sub-stream that stopped when its camera's URL changed, its old URL in redacted form.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stale_url: Option<String>,
}

impl Stream {
    /// Creates a feed with a new id and default settings.
    pub fn new(name: StreamName) -> Self {
        Self {
            id: StreamId(stagger_rpc::random_id()),
            name,
            source: Source::Feed,
            rate: DEFAULT_RATE,
            retention: Default::default(),
            revision: 0,
            redundancy: None,
            recorder: None,
            durable_until: None,
            scan: Density::Auto,
            former_names: Vec::new(),
            last_fed: None,
            stale_url: None,
        }
    }

    /// The fast-scan level, if the stream is a layer for fast scan.
    pub fn level(&self) -> Option<Level> {
        Level::of_label(self.name.label()?)
    }

    /// The part of the record that the disks and the archive store too.
    pub fn rules(&self) -> StreamRules {
        StreamRules {
            stream: self.id,
            revision: self.revision,
            name: self.name.clone(),
            is_clip: matches!(self.source, Source::Clip { .. }),
            camera_url: if let Source::Camera { shown_url, .. } = &self.source {
                Some(shown_url.clone())
            } else {
                None
            },
            rate: self.rate,
            redundancy: self.redundancy,
            retention: self.retention.clone(),
        }
    }
}

/// Where a stream's footage comes from.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Source {
    /// An RTSP camera that a gateway pulls from.
    Camera {
        /// The encrypted URL, with its credentials.
        url: Sealed,
        /// The URL with its secrets redacted, for display.
        shown_url: String,
        /// The gateway that the camera is assigned to.
        gateway: NodeId,
    },
    /// A source that pushes its frames, or none at present.
    Feed,
    /// An imported file.
    Clip {
        /// Whether the import ran to its end.
        complete: bool,
    },
}

/// The record of what has been deleted from a stream, and why.
#[derive(Serialize, Deserialize)]
pub struct StreamDeletions {
    pub stream: StreamId,
    #[serde(flatten)]
    pub record: DeletionRecord,
}

/// A stream that is gone from the catalog, and the disks that have yet to erase it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Removed {
    pub stream: StreamId,
    pub disks: BTreeSet<DiskId>,
    /// Whether the archive has yet to erase the stream.
    #[serde(default)]
    pub is_in_archive: bool,
}

/// Identifies the archive that the [`Archived`] records refer to.
#[derive(Serialize, Deserialize)]
pub struct Archive {
    pub id: u64,
}

/// The blocks of one take that are in the archive.
#[derive(Serialize, Deserialize)]
pub struct Archived {
    pub stream: StreamId,
    pub take: TakeId,
    pub stretches: Vec<BlockRange>,
}

/// The substitutions and the archive's id: where footage has been moved to. The disks keep a copy,
/// for a rebuild.
#[derive(Serialize, Deserialize)]
pub struct Arrangement {
    pub epoch: u64,
    pub substitutions: Vec<StoredSubstitution>,
    #[serde(default)]
    pub archive: Option<u64>,
}

/// A ring of disks, stored once for all the takes that use it.
#[derive(Serialize, Deserialize)]
pub struct Ring {
    pub disks: Arc<[DiskId]>,
}

impl Ring {
    /// A ring's id: the first 8 bytes of the SHA-256 of its disk ids, in hexadecimal.
    pub fn id_of(disks: &[DiskId]) -> String {
        let bytes: Vec<_> = disks.iter().flat_map(|disk| disk.0.to_le_bytes()).collect();
        hex::encode(&ring::digest::digest(&ring::digest::SHA256, &bytes).as_ref()[..8])
    }
}
