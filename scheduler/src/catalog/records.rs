//! What the catalog holds: JSON values, under keys that docs/storage-format.md lists.
//!
//! There is nothing here for each block or run, so the catalog grows only with streams and days.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stagger_model::footage::coverage::Stretch;
use stagger_model::footage::scan::{Density, Level};
use stagger_model::layout::substitution::Substitution;
use stagger_model::lifecycle::deletion_record::DeletionRecord;
use stagger_model::lifecycle::retention::{Retention, Rules};
use stagger_model::lifecycle::retention_clock::RetentionClock;
use stagger_model::types::access::Holder;
use stagger_model::{
    BytesPerSecond, ClusterId, DiskId, GrantId, NodeId, Redundancy, StreamId, StreamName, TakeId,
    WallTime,
};
use stagger_node::keyring::Trust;
use stagger_rpc::token::Digest;

use super::{Catalog, CatalogError, Edit};
use crate::audit::{Book, Deed, hour_of};
use crate::vault::{Sealed, SigningKey};

/// Rises when an older scheduler would misread the catalog.
pub const VERSION: u32 = 2;
/// A key that is there only while a catalog is being copied.
pub const MOVING: &str = "moving";

/// A key that is there from a restore until the next rebuild.
pub const RESTORED: &str = "restored";
/// For a source that does not state its rate: a common camera's.
pub const USUAL_RATE: BytesPerSecond = BytesPerSecond(500_000);

pub trait Record: Serialize + DeserializeOwned {
    const PREFIX: &str;

    /// What follows the prefix. Of fixed width, so that no key is the start of another.
    fn id(&self) -> String;

    fn put(&self) -> Edit {
        let value = serde_json::to_vec(self).expect("records have only strings as keys");
        Edit::Put(format!("{}{}", Self::PREFIX, self.id()), value)
    }

    fn delete(id: impl ToString) -> Edit {
        Edit::DeletePrefix(format!("{}{}", Self::PREFIX, id.to_string()))
    }
}

/// The records whose id starts with `within`.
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
    AuditHour: "audit-hour/", |page| AuditHour::id_of(page.book, page.hour);
    Deed: "audit/", |deed| format!("{}/{:016x}", AuditHour::id_of(deed.action.book(), hour_of(deed.time)), deed.time.0);
}

/// Read before anything else.
#[derive(Serialize, Deserialize)]
pub struct Format {
    pub version: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Cluster {
    pub id: ClusterId,
    #[serde(flatten)]
    pub signing_key: SigningKey,
    /// Changes with the tokens, and with this record.
    pub trust_version: u64,
    /// The clusters whose nodes and disks a rebuild has made this one's.
    #[serde(default)]
    pub adopted: Vec<ClusterId>,
    /// Of the token that reads the catalog's copies, which follows from their key.
    #[serde(default)]
    pub recovery_digest: Option<Digest>,
}

impl Cluster {
    pub fn trust<'a>(&self, tokens: impl IntoIterator<Item = &'a StoredToken>) -> Trust {
        let public_key = self.signing_key.public_key();
        Trust {
            cluster: self.id,
            public_key,
            version: self.trust_version,
            tokens: tokens
                .into_iter()
                .map(|token| (token.digest.clone(), token.holder.clone()))
                .chain(
                    self.recovery_digest
                        .clone()
                        .map(|digest| (digest, Holder::recovery())),
                )
                .collect(),
            adopted: self.adopted.clone(),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StoredToken {
    #[serde(flatten)]
    pub holder: Holder,
    pub digest: Digest,
    /// The key of the cameras' URLs, under this token's secret. Only admins and nodes have it.
    pub vault: Option<Sealed>,
}

/// The scheduler that is adding to the audit log. One that stops with all its entries stored removes this.
#[derive(Serialize, Deserialize)]
pub struct AuditWriter {
    pub url: String,
}

/// How many entries a book of the audit log has in one hour.
#[derive(Serialize, Deserialize)]
pub struct AuditHour {
    pub book: Book,
    pub hour: u32,
    pub entries: u64,
    /// The hour of the retention clock in which it was last written, if a wrong clock dated it earlier.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub written: Option<u32>,
}

impl AuditHour {
    pub fn id_of(book: Book, hour: u32) -> String {
        format!("{hour:08x}{}", if book == Book::Uses { 'u' } else { 'c' })
    }
}

/// Rises whenever the substitutions change, and numbers them.
#[derive(Serialize, Deserialize)]
pub struct Epoch {
    pub epoch: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredSubstitution {
    pub substitution: Substitution,
    /// It stays listed until its disks have given everything back, so that readers look there.
    pub is_undone: bool,
}

impl StoredSubstitution {
    pub fn id_of(number: u64) -> String {
        format!("{number:016x}")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub id: NodeId,
    pub url: String,
    pub domain: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Disk {
    pub id: DiskId,
    pub node: NodeId,
    pub path: String,
    pub capacity_bytes: u64,
    /// It is not expected any more, and is closed if a node offers it.
    pub is_forgotten: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Stream {
    pub id: StreamId,
    pub name: StreamName,
    pub source: Source,
    pub rate: BytesPerSecond,
    #[serde(flatten)]
    pub retention: Retention,
    /// Of its rules.
    #[serde(default)]
    pub revision: u64,
    /// Without one, the stream has a mirror whenever there are two disks.
    pub redundancy: Option<Redundancy>,
    /// The one grant that may record it.
    pub recorder: Option<GrantId>,
    /// As its last recorder left it.
    pub durable_until: Option<WallTime>,
    #[serde(default)]
    pub scan: Density,
    /// What it was named before each rename, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_names: Vec<StreamName>,
    /// When a feed was last admitted to it. That feed could have added to any earlier take.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_fed: Option<WallTime>,
    /// For a sub-stream that has stopped with a change of camera: the URL that it had, as that is shown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stale_url: Option<String>,
}

impl Stream {
    /// A feed, with no settings.
    pub fn new(name: StreamName) -> Self {
        Self {
            id: StreamId(stagger_rpc::random_id()),
            name,
            source: Source::Feed,
            rate: USUAL_RATE,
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

    /// Set if it is a layer for fast scan.
    pub fn level(&self) -> Option<Level> {
        Level::of_label(self.name.label()?)
    }

    pub fn rules(&self) -> Rules {
        Rules {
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

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Source {
    Camera {
        url: Sealed,
        shown_url: String,
        gateway: NodeId,
    },
    Feed,
    Clip {
        complete: bool,
    },
}

/// What has been deleted of a stream.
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
    /// The archive has yet to.
    #[serde(default)]
    pub is_in_archive: bool,
}

/// The archive that has what [`Archived`] lists.
#[derive(Serialize, Deserialize)]
pub struct Archive {
    pub id: u64,
}

/// What the archive has of a take.
#[derive(Serialize, Deserialize)]
pub struct Archived {
    pub stream: StreamId,
    pub take: TakeId,
    pub stretches: Vec<Stretch>,
}

/// Where footage has been moved to. The disks keep a copy, for a rebuild.
#[derive(Serialize, Deserialize)]
pub struct Arrangement {
    pub epoch: u64,
    pub substitutions: Vec<StoredSubstitution>,
    #[serde(default)]
    pub archive: Option<u64>,
}

/// Stored once for all the takes that share it.
#[derive(Serialize, Deserialize)]
pub struct Ring {
    pub disks: Arc<[DiskId]>,
}

impl Ring {
    pub fn id_of(disks: &[DiskId]) -> String {
        let bytes: Vec<_> = disks.iter().flat_map(|disk| disk.0.to_le_bytes()).collect();
        hex::encode(&ring::digest::digest(&ring::digest::SHA256, &bytes).as_ref()[..8])
    }
}
