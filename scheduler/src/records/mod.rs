//! What the catalog holds: JSON values, under keys that docs/internals/storage-format.md lists.
//!
//! There is nothing here for each block or run, so the catalog grows only with streams and days.
//!
//! Field and variant names are stored keys: renaming one needs `#[serde(rename)]`.

pub mod audit;
mod edit;
pub mod takes;
pub mod vault;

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
use stagger_model::types::access::{Right, TokenInfo};
use stagger_model::{
    BytesPerSecond, ClusterId, DiskId, GrantId, NodeId, Redundancy, StreamId, StreamName, TakeId,
    TokenId, WallTime,
};
use stagger_node::keyring::AuthConfig;
use stagger_rpc::token::{Token, TokenDigest};

use self::audit::{AuditCategory, AuditEvent, hour_of};
pub use self::edit::{CatalogError, Edit, Entry, MAX_COMMIT_BYTES, MAX_EDITS};
use self::vault::{Sealed, SigningKey, Vault};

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

/// Parses the value that is stored under `key`.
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
    Ring: "ring/", |ring| RingId::of(&ring.disks);
    CatchUp: "catch-up", |_record| "";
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

impl StoredToken {
    /// Builds the record of `token`, with the vault key if its role may join the cluster.
    pub fn new(holder: TokenInfo, token: &Token, vault: &Vault) -> Self {
        Self {
            digest: token.digest(),
            vault: holder.role.has(Right::Join).then(|| vault.lock_with(token)),
            holder,
        }
    }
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

impl AsRef<Substitution> for StoredSubstitution {
    fn as_ref(&self) -> &Substitution {
        &self.substitution
    }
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
    /// Whether `rate` was measured and not typed, and so rises by itself when the camera sends more.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_rate_measured: bool,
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
    /// The rings of the stream's takes and of its recorder, the latest last. `None` in version 1 of
    /// the catalog, until the takes have been read; the stream may then be on any ring.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rings: Option<Vec<RingId>>,
}

impl Stream {
    /// Creates a feed with default settings.
    pub fn new(id: StreamId, name: StreamName) -> Self {
        Self {
            id,
            name,
            source: Source::Feed,
            rate: DEFAULT_RATE,
            is_rate_measured: false,
            retention: Default::default(),
            revision: 0,
            redundancy: None,
            recorder: None,
            durable_until: None,
            scan: Density::Auto,
            former_names: Vec::new(),
            last_fed: None,
            stale_url: None,
            rings: Some(Vec::new()),
        }
    }

    /// The gateway that the stream is assigned to, if it is a camera.
    pub fn gateway(&self) -> Option<NodeId> {
        match self.source {
            Source::Camera { gateway, .. } => Some(gateway),
            Source::Feed | Source::Clip { .. } => None,
        }
    }

    /// Whether the stream is a camera whose rate rises by itself.
    pub fn has_following_rate(&self) -> bool {
        self.is_rate_measured && self.gateway().is_some()
    }

    pub fn is_clip(&self) -> bool {
        matches!(self.source, Source::Clip { .. })
    }

    /// Whether a hold or a minimum protects some of the stream's footage.
    pub fn has_guarantee(&self) -> bool {
        let retention = &self.retention;
        retention.minimum_seconds.is_some()
            || !retention.holds.is_empty()
            || !retention.inherited_holds.is_empty()
    }

    /// Adds `ring` to the stream's rings, and returns whether they lacked it.
    pub fn add_ring(&mut self, ring: RingId) -> bool {
        let lacking = self.rings.as_mut().filter(|rings| !rings.contains(&ring));
        lacking.map(|rings| rings.push(ring)).is_some()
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
            is_clip: self.is_clip(),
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
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Removed {
    pub stream: StreamId,
    pub disks: BTreeSet<DiskId>,
    /// Whether the archive has yet to erase the stream.
    #[serde(default)]
    pub is_in_archive: bool,
}

impl Removed {
    /// Whether every disk and the archive have erased the stream.
    pub fn is_done(&self) -> bool {
        self.disks.is_empty() && !self.is_in_archive
    }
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
#[derive(Clone, Serialize, Deserialize)]
pub struct Ring {
    pub disks: Arc<[DiskId]>,
}

/// A ring's id: the first 8 bytes of the SHA-256 of its disk ids, stored in hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RingId(#[serde(with = "hex")] [u8; 8]);

impl RingId {
    pub fn of(disks: &[DiskId]) -> Self {
        let bytes: Vec<_> = disks.iter().flat_map(|disk| disk.0.to_le_bytes()).collect();
        let digest = ring::digest::digest(&ring::digest::SHA256, &bytes);
        Self(
            *digest
                .as_ref()
                .first_chunk()
                .expect("a digest has 32 bytes"),
        )
    }
}

impl std::fmt::Display for RingId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// Why a catalog may lack its latest changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StaleCause {
    /// The catalog was recovered from a copy on the disks.
    Copy,
    /// The catalog was recovered from a copy that lacks part of the audit log or of the takes.
    PartialCopy,
    /// The scheduler stopped with commits that were only in memory.
    Unwritten,
    /// The catalog is older than its copies on the disks.
    Rollback,
}

impl StaleCause {
    pub fn for_audit_log(self) -> &'static str {
        match self {
            Self::Copy => {
                "the catalog was lost and came back from the disks; this log may lack the last \
                 minute before that"
            }
            Self::PartialCopy => {
                "the catalog was lost and came back from a partial copy on the disks; this log \
                 may lack older entries, and the last minute before that"
            }
            Self::Unwritten => {
                "the scheduler stopped while its catalog could not be written; this log lacks \
                 the entries of that time"
            }
            Self::Rollback => {
                "the catalog was older than its copies on the disks; this log lacks the entries \
                 in between"
            }
        }
    }
}

/// The record that the catalog has yet to catch up with the disks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CatchUp {
    /// The cause, until it has been entered in the audit log.
    pub unlogged: Option<StaleCause>,
}

/// A stream or token that has been removed for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tombstone {
    ErasedStream(StreamId),
    RevokedToken(TokenId),
}

impl Tombstone {
    pub const PREFIX: &str = "tombstone/";
    const STREAM: u8 = b's';
    const TOKEN: u8 = b't';

    /// The letter for the tombstone's kind, and its id.
    pub fn parts(self) -> (u8, u64) {
        match self {
            Self::ErasedStream(stream) => (Self::STREAM, stream.0),
            Self::RevokedToken(token) => (Self::TOKEN, token.0),
        }
    }

    pub fn from_parts(kind: u8, id: u64) -> Option<Self> {
        match kind {
            Self::STREAM => Some(Self::ErasedStream(StreamId(id))),
            Self::TOKEN => Some(Self::RevokedToken(TokenId(id))),
            _ => None,
        }
    }

    /// Parses a tombstone's key in the catalog.
    pub fn from_key(key: &str) -> Option<Self> {
        let (kind, id) = key.strip_prefix(Self::PREFIX)?.split_once('/')?;
        Self::from_parts(kind.bytes().next()?, u64::from_str_radix(id, 16).ok()?)
    }

    /// The edit that stores this tombstone in the catalog.
    pub fn put(self) -> Edit {
        let (kind, id) = self.parts();
        Edit::Put(
            format!("{}{}/{id:016x}", Self::PREFIX, char::from(kind)),
            Vec::new(),
        )
    }
}
