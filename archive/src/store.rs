//! What is stored where in an archive, as docs/internals/storage-format.md describes it.
//!
//! [`ArchiveStore`] names, versions and encrypts the objects. It caches nothing, so every call sees
//! the archive as it is, and a call that failed can simply be repeated.

use std::cmp::Ordering;
use std::ops::Range;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use object_store::PutPayload;
use object_store::path::Path;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stagger_model::footage::coverage::BlockRange;
use stagger_model::lifecycle::retention::StreamRules;
use stagger_model::{BlockInfo, BlockNumber, ClusterId, StreamId, Take, TakeId};
use stagger_node::keyring::AuthConfig;
use stagger_node::sealing::Key;
use stagger_proto::to_json;
use stagger_rpc::random_id;

use crate::backend::Backend;
use crate::{Error, Location, object, sealed};

/// The format version of the JSON objects.
const VERSION: u32 = 1;
/// The object that marks a location as an archive, and holds its id.
const MARKER: &str = "stagger-archive.json";
/// The folder of tombstones: it names each erased stream for as long as any of its objects is left.
pub const ERASED: &str = "erased";
/// The object that names the cluster that may write and delete.
const OWNER: &str = "stagger-owner.json";
/// The object that tells whether a key is the one that the archive is encrypted with.
const KEY_CHECK: &str = "stagger-key.json";
/// How many bytes are read first of an object. They hold a usual header, so that one request gets
/// it.
const HEADER_READ_BYTES: u64 = 64 << 10;

/// The envelope of every JSON object.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    content: T,
}

/// The blocks that the archive has of one take.
#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub take: Take,
    pub stretches: Vec<BlockRange>,
}

/// An object of footage.
#[derive(Clone, Debug)]
pub struct Object {
    /// The blocks from its first to its last, as its name gives them. Some between may be absent.
    pub blocks: Range<BlockNumber>,
    pub path: Path,
    /// The stored size, in bytes.
    size: u64,
}

/// An archive's objects: footage, listings, rules and markers.
#[derive(Clone, Debug)]
pub struct ArchiveStore {
    pub location: Location,
    backend: Backend,
    /// The key that data about streams is encrypted with, if any.
    key: Option<Key>,
}

impl ArchiveStore {
    pub fn new(location: Location, key: Option<Key>) -> Result<Self, Error> {
        Ok(Self {
            backend: Backend::new(location.clone())?,
            location,
            key,
        })
    }

    pub fn is_encrypted(&self) -> bool {
        self.key.is_some()
    }

    /// The value that [`KEY_CHECK`] holds if the archive is encrypted with this store's key.
    fn key_check(&self) -> Option<String> {
        self.key
            .as_ref()
            .map(|key| hex::encode(Key::derive(&key.0, b"check").0))
    }

    fn wrong_key(&self) -> Error {
        Error(format!(
            "{} is encrypted; give this node the --disk-key that it was written with",
            self.location
        ))
    }

    /// Returns whether the archive is encrypted. Fails if it is, and this store has another key or
    /// none.
    async fn check_key(&self) -> Result<bool, Error> {
        match self.get_json::<String>(&KEY_CHECK.into()).await? {
            None => Ok(false),
            check if check == self.key_check() => Ok(true),
            Some(_) => Err(self.wrong_key()),
        }
    }

    /// Returns an error to report if any request is overdue.
    pub fn stall(&self) -> Option<Error> {
        self.backend.stall()
    }

    /// Makes a small request, only to see whether that stalls.
    pub async fn probe(&self) {
        let _ = self.backend.get(&MARKER.into()).await;
    }

    /// Returns the archive's id. An empty location is made an archive only if `may_create`, as it
    /// may be a mount point with nothing mounted.
    pub async fn identify(&self, may_create: bool) -> Result<u64, Error> {
        let marker = Path::from(MARKER);
        if let Some(id) = self.get_json(&marker).await? {
            return self.check_key().await.map(|_| id);
        }
        if !may_create {
            return Err(Error(format!(
                "{} is empty, and the catalog lists footage in the archive; mount it again, or \
                 if it is lost, run `stagger catalog rebuild --force`",
                self.location
            )));
        }
        // Where the store cannot refuse to overwrite, the later of two gateways wins.
        self.backend
            .create(&marker, versioned(&random_id()))
            .await?;
        self.get_json(&marker).await?.ok_or_else(|| {
            Error(format!(
                "{} does not keep what is written; check it",
                self.location
            ))
        })
    }

    /// Makes this cluster the archive's owner if it has none, and fails if it is another cluster's.
    /// Only one cluster may write or delete, as a second would not know of its holds.
    pub async fn claim(&self, auth_config: &AuthConfig) -> Result<(), Error> {
        match self.get_json::<ClusterId>(&OWNER.into()).await? {
            None => {
                self.put(&OWNER.into(), versioned(&auth_config.cluster))
                    .await?
            }
            Some(owner) if auth_config.includes(owner) => {}
            Some(owner) => {
                return Err(Error(format!(
                    "{} is cluster {owner}'s, so it is only read; if that cluster is gone for \
                     good, delete {OWNER} there",
                    self.location
                )));
            }
        }
        if let Some(check) = self.key_check()
            && !self.check_key().await?
        {
            self.backend
                .create(&KEY_CHECK.into(), versioned(&check))
                .await?;
            self.check_key().await?;
        }
        Ok(())
    }

    /// Reads a JSON object, decrypting it if need be. Returns `None` if there is no such object.
    pub async fn get_json<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>, Error> {
        let Some(mut bytes) = self.backend.get(path).await? else {
            return Ok(None);
        };
        if let Some(text) = bytes.strip_prefix(sealed::MAGIC) {
            let key = self.key.as_ref().ok_or_else(|| self.wrong_key())?;
            bytes = key
                .open(text, path.as_ref().as_bytes())
                .unwrap_or_default()
                .into();
        }
        let damaged = |_| Error(format!("{path} is damaged; restore it, or remove it"));
        let read: Versioned<serde_json::Value> = serde_json::from_slice(&bytes).map_err(damaged)?;
        if read.version != VERSION {
            return Err(Error(format!(
                "{path} is from a newer Stagger; upgrade this one"
            )));
        }
        serde_json::from_value(read.content)
            .map(Some)
            .map_err(damaged)
    }

    async fn put(&self, path: &Path, payload: PutPayload) -> Result<(), Error> {
        self.backend.put(path, payload).await.map(drop)
    }

    /// Writes a JSON object about a stream, encrypted if there is a key.
    async fn put_private(&self, path: &Path, content: &impl Serialize) -> Result<(), Error> {
        let Some(key) = &self.key else {
            return self.put(path, versioned(content)).await;
        };
        let text = to_json(&Versioned {
            version: VERSION,
            content,
        });
        let text = key.seal(text.as_bytes(), path.as_ref().as_bytes());
        self.put(path, [sealed::MAGIC, &text].concat().into()).await
    }

    /// Writes a stream's rules. It refuses rules that are older than the archive's, which may have
    /// a hold that these lack.
    pub async fn put_rules(&self, rules: &StreamRules) -> Result<(), Error> {
        let path = format!("streams/{}/rules.json", rules.stream).into();
        let known = self.get_json::<StreamRules>(&path).await?;
        match known.map(|known| known.revision.cmp(&rules.revision)) {
            Some(Ordering::Greater) => Err(Error(format!(
                "it has newer rules for \"{}\" than the catalog; run `stagger catalog rebuild`",
                rules.name
            ))),
            Some(Ordering::Equal) => Ok(()),
            _ => self.put_private(&path, rules).await,
        }
    }

    /// Records which blocks of `take` the archive has. With none, it deletes the listing.
    pub async fn put_listing(&self, take: &Take, stretches: Vec<BlockRange>) -> Result<(), Error> {
        let path = format!("takes/{}/{}.json", take.stream, take.id).into();
        let listing = &Listing {
            take: take.clone(),
            stretches,
        };
        if listing.stretches.is_empty() {
            self.delete(&path).await
        } else {
            self.put_private(&path, listing).await
        }
    }

    /// Writes `blocks` as one object, and returns once the archive is known to have it whole.
    pub async fn put_object(
        &self,
        take: &Take,
        blocks: &[(BlockInfo, Bytes)],
    ) -> Result<(), Error> {
        let (Some((first, _)), Some((last, _))) = (blocks.first(), blocks.last()) else {
            return Ok(());
        };
        let suffix = if self.is_encrypted() {
            sealed::SUFFIX
        } else {
            ""
        };
        let path = format!(
            "footage/{}/{}/{:015}-{:015}{suffix}",
            take.stream,
            take.id,
            first.number.0,
            last.number.0 + 1
        )
        .into();
        let mut parts = object::encode(take, blocks);
        if let Some(key) = &self.key {
            parts = sealed::seal(key, &path, parts);
        }
        self.backend
            .put_verified(&path, parts.into_iter().collect())
            .await
    }

    pub fn list(
        &self,
        prefix: &str,
    ) -> BoxStream<'static, Result<object_store::ObjectMeta, Error>> {
        self.backend.list(prefix.into())
    }

    /// Lists the objects of `take`, in order of their first block. They may overlap, if one was
    /// written and then not listed.
    pub async fn objects(&self, stream: StreamId, take: TakeId) -> Result<Vec<Object>, Error> {
        let object = |meta: object_store::ObjectMeta| {
            let (first, end) = meta
                .location
                .filename()?
                .trim_end_matches(sealed::SUFFIX)
                .split_once('-')?;
            Some(Object {
                blocks: BlockNumber(first.parse().ok()?)..BlockNumber(end.parse().ok()?),
                size: meta.size,
                path: meta.location,
            })
        };
        let listed: Vec<_> = self
            .list(&format!("footage/{stream}/{take}"))
            .try_collect()
            .await?;
        let mut objects: Vec<_> = listed.into_iter().filter_map(object).collect();
        objects.sort_by_key(|object| object.blocks.start);
        Ok(objects)
    }

    /// Reads a range of the plain `bytes` of `object`. It returns fewer if the object ends before
    /// the range does.
    pub async fn read(&self, object: &Object, bytes: Range<u64>) -> Result<Bytes, Error> {
        if !object.path.as_ref().ends_with(sealed::SUFFIX) {
            return self.read_stored(object, bytes).await;
        }
        let key = self.key.as_ref().ok_or_else(|| self.wrong_key())?;
        let stored = self
            .read_stored(object, sealed::stored_range(&bytes))
            .await?;
        Ok(sealed::open(key, &object.path, &bytes, &stored))
    }

    async fn read_stored(&self, object: &Object, bytes: Range<u64>) -> Result<Bytes, Error> {
        let bytes = bytes.start..bytes.end.min(object.size);
        if bytes.is_empty() {
            return Ok(Bytes::new());
        }
        self.backend.get_range(&object.path, bytes).await
    }

    /// Reads the entry and the byte offset of each block in `object`. Returns none if the header is
    /// damaged.
    pub async fn entries(&self, object: &Object) -> Result<Vec<(BlockInfo, u64)>, Error> {
        let mut start = self.read(object, 0..HEADER_READ_BYTES).await?;
        if let Some(length) = object::header_length(&start).filter(|&length| length > start.len()) {
            start = self.read(object, 0..length as u64).await?;
        }
        Ok(object::decode(&start).unwrap_or_else(|| {
            tracing::error!(
                "{} in the archive is damaged, or from a newer Stagger",
                object.path
            );
            Vec::new()
        }))
    }

    pub async fn delete(&self, path: &Path) -> Result<(), Error> {
        self.backend.delete(path).await
    }

    /// Deletes everything of `stream`, and leaves a tombstone if that fails.
    pub async fn erase(&self, stream: StreamId) -> Result<(), Error> {
        let tombstone = Path::from(format!("{ERASED}/{stream}"));
        let outcome = self.delete_stream(stream).await;
        let has_tombstone = self.get_json::<StreamId>(&tombstone).await?.is_some();
        match (outcome.is_ok(), has_tombstone) {
            (true, true) => self.delete(&tombstone).await?,
            // What is left must not come back in a rebuild from the archive alone.
            (false, false) => self.put(&tombstone, versioned(&stream)).await?,
            _ => {}
        }
        outcome
    }

    /// Deletes the listings first, so that a rebuild does not bring back a stream that is half
    /// erased.
    async fn delete_stream(&self, stream: StreamId) -> Result<(), Error> {
        for folder in ["takes", "streams", "footage"] {
            let listed = self.list(&format!("{folder}/{stream}"));
            listed
                .try_for_each_concurrent(8, |meta| async move { self.delete(&meta.location).await })
                .await?;
        }
        Ok(())
    }
}

fn versioned(content: &impl Serialize) -> PutPayload {
    to_json(&Versioned {
        version: VERSION,
        content,
    })
    .into()
}
