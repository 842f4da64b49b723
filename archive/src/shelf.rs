//! What is where in an archive, as docs/storage-format.md describes it.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, PutPayload};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stagger_model::coverage::Stretch;
use stagger_model::retention::Rules;
use stagger_model::{BlockInfo, BlockNumber, ClusterId, StreamId, Take, TakeId};
use stagger_proto::keyring::Trust;
use stagger_proto::{random_id, to_json};

use crate::{Error, Location, object};

const VERSION: u32 = 1;
const MARKER: &str = "stagger-archive.json";
const OWNER: &str = "stagger-owner.json";
/// Holds the head of a usual object, so that one request gets it.
const FIRST_READ: u64 = 64 << 10;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    content: T,
}

/// What the archive has of a take.
#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub take: Take,
    pub stretches: Vec<Stretch>,
}

#[derive(Clone, Debug)]
pub struct Object {
    pub blocks: Range<BlockNumber>,
    pub path: Path,
    size: u64,
}

#[derive(Clone, Debug)]
pub struct Shelf {
    pub location: Location,
    store: Arc<OnceLock<Arc<dyn ObjectStore>>>,
}

impl Shelf {
    /// A directory may be mounted later, but a bucket's settings must be right now.
    pub fn new(location: Location) -> Result<Self, Error> {
        let shelf = Self { location, store: Arc::default() };
        if matches!(shelf.location, Location::Bucket { .. }) {
            shelf.store()?;
        }
        Ok(shelf)
    }

    fn store(&self) -> Result<&Arc<dyn ObjectStore>, Error> {
        match self.store.get() {
            Some(store) => Ok(store),
            None => self.location.open().map(|store| self.store.get_or_init(|| store)),
        }
    }

    fn failed(&self, error: object_store::Error) -> Error {
        let mut cause: &dyn std::error::Error = &error;
        while let Some(source) = cause.source() {
            cause = source;
        }
        let cause: String = cause
            .to_string()
            .chars()
            .map(|c| if c.is_control() { ' ' } else { c })
            .take(300)
            .collect();
        Error(format!(
            "cannot use {} ({cause}); check that it can be reached, has room, and allows writing",
            self.location
        ))
    }

    /// The archive's own number. An empty place is made an archive only if `may_found`, as it may be
    /// a mount point with nothing on it.
    pub async fn identify(&self, may_found: bool) -> Result<u64, Error> {
        let marker = Path::from(MARKER);
        if let Some(id) = self.get_json(&marker).await? {
            return Ok(id);
        }
        if !may_found {
            return Err(Error(format!(
                "{} is empty, and the catalog lists footage in the archive; mount it again, or if it is lost, run `stagger catalog rebuild --force`",
                self.location
            )));
        }
        // Not every store can refuse to overwrite. Then, of two gateways, the later wins.
        let (store, payload) = (self.store()?, versioned(&random_id()));
        if let Err(error) = store.put_opts(&marker, payload.clone(), PutMode::Create.into()).await
            && !matches!(error, object_store::Error::AlreadyExists { .. })
        {
            store.put(&marker, payload).await.map_err(|error| self.failed(error))?;
        }
        self.get_json(&marker).await?.ok_or_else(|| {
            Error(format!("{} does not keep what is written; check it", self.location))
        })
    }

    /// Only one cluster writes or deletes, as another would not know of its holds.
    pub async fn claim(&self, trust: &Trust) -> Result<(), Error> {
        match self.get_json::<ClusterId>(&OWNER.into()).await? {
            None => self.put(&OWNER.into(), versioned(&trust.cluster)).await,
            Some(owner) if trust.includes(owner) => Ok(()),
            Some(owner) => Err(Error(format!(
                "{} is cluster {owner}'s, so it is only read; if that cluster is gone for good, delete {OWNER} there",
                self.location
            ))),
        }
    }

    pub async fn get_json<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>, Error> {
        let bytes = match self.store()?.get(path).await {
            Ok(found) => found.bytes().await.map_err(|error| self.failed(error))?,
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            Err(error) => return Err(self.failed(error)),
        };
        let damaged = |_| Error(format!("{path} is damaged; restore it, or remove it"));
        let read: Versioned<serde_json::Value> = serde_json::from_slice(&bytes).map_err(damaged)?;
        if read.version != VERSION {
            return Err(Error(format!("{path} is from a newer Stagger; upgrade this one")));
        }
        serde_json::from_value(read.content).map(Some).map_err(damaged)
    }

    async fn put(&self, path: &Path, payload: PutPayload) -> Result<(), Error> {
        self.store()?.put(path, payload).await.map(drop).map_err(|error| self.failed(error))
    }

    /// Refuses rules that are older than the archive's, which may have a hold that they lack.
    pub async fn put_rules(&self, rules: &Rules) -> Result<(), Error> {
        let path = format!("streams/{}/rules.json", rules.stream).into();
        match self.get_json::<Rules>(&path).await?.map(|known| known.revision.cmp(&rules.revision))
        {
            Some(Ordering::Greater) => Err(Error(format!(
                "it has newer rules for \"{}\" than the catalog; run `stagger catalog rebuild`",
                rules.name
            ))),
            Some(Ordering::Equal) => Ok(()),
            _ => self.put(&path, versioned(rules)).await,
        }
    }

    pub async fn put_listing(&self, take: &Take, stretches: Vec<Stretch>) -> Result<(), Error> {
        let (path, listing) = (
            format!("takes/{}/{}.json", take.stream, take.id).into(),
            &Listing { take: take.clone(), stretches },
        );
        if listing.stretches.is_empty() {
            self.delete(&path).await
        } else {
            self.put(&path, versioned(listing)).await
        }
    }

    /// Returns once it has been read back, and found the same.
    pub async fn put_object(
        &self,
        take: &Take,
        blocks: &[(BlockInfo, Bytes)],
    ) -> Result<(), Error> {
        let (Some((first, _)), Some((last, _))) = (blocks.first(), blocks.last()) else {
            return Ok(());
        };
        let path = format!(
            "footage/{}/{}/{:015}-{:015}",
            take.stream,
            take.id,
            first.number.0,
            last.number.0 + 1
        )
        .into();
        let parts = object::encode(take, blocks);
        self.put(&path, parts.iter().cloned().collect()).await?;
        let mut stored =
            self.store()?.get(&path).await.map_err(|error| self.failed(error))?.into_stream();
        let (mut parts, mut expected, mut is_same) = (parts.into_iter(), Bytes::new(), true);
        while let Some(mut chunk) = stored.try_next().await.map_err(|error| self.failed(error))? {
            while is_same && !chunk.is_empty() {
                if expected.is_empty() {
                    expected = parts.next().unwrap_or_default();
                }
                let length = chunk.len().min(expected.len());
                is_same = length > 0 && chunk.split_to(length) == expected.split_to(length);
            }
        }
        if is_same && expected.is_empty() && parts.next().is_none() {
            return Ok(());
        }
        self.delete(&path).await?;
        Err(Error(format!("{} gave back other bytes than were written; check it", self.location)))
    }

    pub fn list(
        &self,
        prefix: &str,
    ) -> BoxStream<'static, Result<object_store::ObjectMeta, Error>> {
        let shelf = self.clone();
        match self.store() {
            Ok(store) => {
                store.list(Some(&prefix.into())).map_err(move |error| shelf.failed(error)).boxed()
            }
            Err(error) => futures::stream::iter([Err(error)]).boxed(),
        }
    }

    /// In order. They may overlap, if one was written and then not listed.
    pub async fn objects(&self, stream: StreamId, take: TakeId) -> Result<Vec<Object>, Error> {
        let object = |meta: object_store::ObjectMeta| {
            let (first, end) = meta.location.filename()?.split_once('-')?;
            Some(Object {
                blocks: BlockNumber(first.parse().ok()?)..BlockNumber(end.parse().ok()?),
                size: meta.size,
                path: meta.location,
            })
        };
        let listed: Vec<_> = self.list(&format!("footage/{stream}/{take}")).try_collect().await?;
        let mut objects: Vec<_> = listed.into_iter().filter_map(object).collect();
        objects.sort_by_key(|object| object.blocks.start);
        Ok(objects)
    }

    /// Less, if the object has been cut short.
    pub async fn read(&self, object: &Object, bytes: Range<u64>) -> Result<Bytes, Error> {
        let bytes = bytes.start..bytes.end.min(object.size);
        if bytes.is_empty() {
            return Ok(Bytes::new());
        }
        self.store()?.get_range(&object.path, bytes).await.map_err(|error| self.failed(error))
    }

    /// Nothing, if its head is damaged.
    pub async fn entries(&self, object: &Object) -> Result<Vec<(BlockInfo, u64)>, Error> {
        let mut start = self.read(object, 0..FIRST_READ).await?;
        if let Some(length) = object::head_length(&start).filter(|&length| length > start.len()) {
            start = self.read(object, 0..length as u64).await?;
        }
        Ok(object::decode(&start).unwrap_or_else(|| {
            tracing::error!("{} in the archive is damaged, or from a newer Stagger", object.path);
            Vec::new()
        }))
    }

    pub async fn delete(&self, path: &Path) -> Result<(), Error> {
        match self.store()?.delete(path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            other => other.map_err(|error| self.failed(error)),
        }
    }

    /// Its listings go first, so that a rebuild does not bring back a stream that is half erased.
    pub async fn erase(&self, stream: StreamId) -> Result<(), Error> {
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
    to_json(&Versioned { version: VERSION, content }).into()
}
