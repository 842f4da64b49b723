//! The requests to a bucket or a directory. Each is watched for a stall, and footage that is
//! written is verified.
//!
//! A request to a bucket is given up some time after it is overdue, and tried again in a later
//! pass. A request to a directory is never given up: its thread would stay blocked, and each
//! further try would block another.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use md5::{Digest, Md5};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayload, PutResult};
use tokio::time::{Instant, timeout};

use crate::location::Checksums;
use crate::stalls::{STALL_THRESHOLD, Stalls};
use crate::{Error, Location};

/// A small request to a bucket is given up after this long.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// An upload gets as much extra time as it would need at this rate, 128 kbit/s.
const MIN_UPLOAD_BYTES_PER_SECOND: u64 = 16_000;

type Outcome<T> = object_store::Result<T>;

/// Reads and writes raw objects at one location. Clones share the connection.
#[derive(Clone, Debug)]
pub struct Backend {
    location: Location,
    shared: Arc<Shared>,
    stalls: Stalls,
}

#[derive(Debug, Default)]
struct Shared {
    /// The client, once the location has been opened.
    opened: OnceLock<Arc<dyn ObjectStore>>,
    /// The client that replaces `opened`, once the service has said that it does not support
    /// checksums.
    without_checksums: OnceLock<Arc<dyn ObjectStore>>,
    /// Whether the bucket's entity tags are not the MD5 of their objects, as when it encrypts those
    /// with KMS.
    has_opaque_tags: AtomicBool,
}

impl Backend {
    /// Creates a backend. A bucket's settings are checked now; a directory is opened on first use,
    /// as it may be mounted later.
    pub fn new(location: Location) -> Result<Self, Error> {
        let backend = Self {
            location,
            shared: Arc::default(),
            stalls: Stalls::default(),
        };
        if backend.is_bucket() {
            let opened = backend.location.open(Checksums::Sent)?;
            let _ = backend.shared.opened.set(opened);
        }
        Ok(backend)
    }

    fn is_bucket(&self) -> bool {
        matches!(self.location, Location::Bucket { .. })
    }

    /// Returns an error to report if any request is overdue.
    pub fn stall(&self) -> Option<Error> {
        self.stalls.is_stalled().then(|| {
            Error(format!(
                "{} does not answer, or is very slow; check it and the way to it",
                self.location
            ))
        })
    }

    /// The client to use, which is created on first use.
    async fn opened(&self) -> Result<&Arc<dyn ObjectStore>, Error> {
        if let Some(opened) = self
            .shared
            .without_checksums
            .get()
            .or(self.shared.opened.get())
        {
            return Ok(opened);
        }
        let _running = self.stalls.begin(STALL_THRESHOLD);
        let location = self.location.clone();
        // Even looking for a directory blocks, if its mount has hung.
        let opening = tokio::task::spawn_blocking(move || location.open(Checksums::Sent));
        let opened = opening.await.map_err(|error| Error(error.to_string()))??;
        Ok(self.shared.opened.get_or_init(|| opened))
    }

    /// Runs a request that is overdue after `allowed` and, for a bucket, is given up after `limit`.
    async fn watch_for<T>(
        &self,
        allowed: Duration,
        limit: Duration,
        request: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        let _running = self.stalls.begin(allowed);
        if !self.is_bucket() {
            return request.await;
        }
        timeout(limit, request).await.unwrap_or_else(|_| {
            let source = format!("it does not answer in {} s", limit.as_secs()).into();
            Err(object_store::Error::Generic {
                store: "S3",
                source,
            })
        })
    }

    /// Runs a request that carries little data, and watches it for a stall.
    async fn watch<T>(&self, request: impl Future<Output = Outcome<T>>) -> Outcome<T> {
        self.watch_for(STALL_THRESHOLD, REQUEST_TIMEOUT, request)
            .await
    }

    /// Runs a request that carries `bytes`, and watches it for a stall.
    async fn watch_transfer<T>(
        &self,
        bytes: u64,
        request: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        let limit = REQUEST_TIMEOUT + Duration::from_secs(bytes / MIN_UPLOAD_BYTES_PER_SECOND);
        self.watch_for(self.stalls.upload_time(bytes), limit, request)
            .await
    }

    /// Words `error` for status, by its root cause.
    fn failed(&self, error: object_store::Error) -> Error {
        let mut cause: &dyn std::error::Error = &error;
        while let Some(source) = cause.source() {
            cause = source;
        }
        let cause = cause.to_string().replace(char::is_control, " ");
        Error(format!(
            "cannot use {} ({cause:.300}); check that it can be reached, has room, and allows \
             writing",
            self.location
        ))
    }

    /// Reads the whole of a small object. Returns `None` if there is no such object.
    pub async fn get(&self, path: &Path) -> Result<Option<Bytes>, Error> {
        let opened = self.opened().await?;
        match self
            .watch(async { opened.get(path).await?.bytes().await })
            .await
        {
            Ok(bytes) => Ok(Some(bytes)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(self.failed(error)),
        }
    }

    /// Reads part of an object. The request is not watched: its reader has a timeout of its own,
    /// and many may share a slow network.
    pub async fn get_range(&self, path: &Path, bytes: Range<u64>) -> Result<Bytes, Error> {
        self.opened()
            .await?
            .get_range(path, bytes)
            .await
            .map_err(|error| self.failed(error))
    }

    /// Writes an object, and tries again without a checksum if the service refuses those. The outer
    /// error is a failure to open the location, and the inner one that of the request.
    async fn upload(
        &self,
        path: &Path,
        payload: PutPayload,
        mode: PutMode,
    ) -> Result<Outcome<PutResult>, Error> {
        let bytes = payload.content_length() as u64;
        loop {
            let began = Instant::now();
            let request = self
                .opened()
                .await?
                .put_opts(path, payload.clone(), mode.clone().into());
            let outcome = self.watch_transfer(bytes, request).await;
            match &outcome {
                Ok(_) => self.stalls.measure_upload(bytes, began.elapsed()),
                Err(error) if self.sends_checksums() && is_refusal_of_checksums(error) => {
                    tracing::warn!(
                        "{} takes no checksums, so objects are read back",
                        self.location
                    );
                    let opened = self.location.open(Checksums::None)?;
                    let _ = self.shared.without_checksums.set(opened);
                    continue;
                }
                Err(_) => {}
            }
            return Ok(outcome);
        }
    }

    fn sends_checksums(&self) -> bool {
        self.is_bucket() && self.shared.without_checksums.get().is_none()
    }

    pub async fn put(&self, path: &Path, payload: PutPayload) -> Result<PutResult, Error> {
        self.upload(path, payload, PutMode::Overwrite)
            .await?
            .map_err(|error| self.failed(error))
    }

    /// Writes an object unless it exists. Where the service cannot refuse to overwrite, it is
    /// written anyway.
    pub async fn create(&self, path: &Path, payload: PutPayload) -> Result<(), Error> {
        match self.upload(path, payload.clone(), PutMode::Create).await? {
            Ok(_) | Err(object_store::Error::AlreadyExists { .. }) => Ok(()),
            Err(_) => self.put(path, payload).await.map(drop),
        }
    }

    /// Writes an object, and returns once the archive is known to have exactly these bytes.
    ///
    /// A bucket refuses an upload that differs from its checksum, so normally nothing is read back.
    /// Some services ignore checksums, though, so an object is read back if its entity tag is the
    /// MD5 of other bytes. In a directory, every object is read back.
    pub async fn put_verified(&self, path: &Path, payload: PutPayload) -> Result<(), Error> {
        let stored = self.put(path, payload.clone()).await?;
        if self.sends_checksums() && !self.etag_mismatches(&stored, payload.clone()).await {
            return Ok(());
        }
        if self.reads_back_as(path, &payload).await? {
            self.shared.has_opaque_tags.store(true, Ordering::Relaxed);
            return Ok(());
        }
        self.delete(path).await?;
        Err(Error(format!(
            "{} gave back other bytes than were written; check it",
            self.location
        )))
    }

    /// Whether the entity tag of an upload looks like an MD5, and is not that of `payload`.
    async fn etag_mismatches(&self, stored: &PutResult, payload: PutPayload) -> bool {
        let tag = stored
            .e_tag
            .as_deref()
            .unwrap_or_default()
            .trim_matches('"');
        let tag = hex::decode(tag).unwrap_or_default();
        if tag.len() != Md5::output_size() || self.shared.has_opaque_tags.load(Ordering::Relaxed) {
            return false;
        }
        let digest = move || {
            payload
                .iter()
                .fold(Md5::new(), Md5::chain_update)
                .finalize()
        };
        !tokio::task::spawn_blocking(digest)
            .await
            .is_ok_and(|digest| digest[..] == tag)
    }

    /// Whether the object at `path` equals `payload`. It is compared as it streams in.
    async fn reads_back_as(&self, path: &Path, payload: &PutPayload) -> Result<bool, Error> {
        let opened = self.opened().await?;
        let compare = async {
            let mut stored = opened.get(path).await?.into_stream();
            let mut parts = payload.iter().filter(|part| !part.is_empty()).cloned();
            let mut expected = Bytes::new();
            while let Some(mut chunk) = stored.try_next().await? {
                while !chunk.is_empty() {
                    if expected.is_empty() {
                        expected = parts.next().unwrap_or_default();
                    }
                    let length = chunk.len().min(expected.len());
                    if length == 0 || chunk.split_to(length) != expected.split_to(length) {
                        return Ok(false);
                    }
                }
            }
            Ok(expected.is_empty() && parts.next().is_none())
        };
        let outcome = self
            .watch_transfer(payload.content_length() as u64, compare)
            .await;
        outcome.map_err(|error| self.failed(error))
    }

    /// Lists the objects under `prefix`. Each step of the listing is watched for a stall.
    pub fn list(&self, prefix: Path) -> BoxStream<'static, Result<ObjectMeta, Error>> {
        let next =
            async |(backend, mut listing): (Self, BoxStream<'static, Outcome<ObjectMeta>>)| {
                let found = backend
                    .watch(listing.try_next())
                    .await
                    .map_err(|error| backend.failed(error))?;
                Ok(found.map(|meta| (meta, (backend, listing))))
            };
        let backend = self.clone();
        let begin = async move {
            let listing = backend.opened().await?.list(Some(&prefix));
            Ok::<_, Error>(stream::try_unfold((backend, listing), next))
        };
        stream::once(begin).try_flatten().boxed()
    }

    /// Deletes an object. One that does not exist is not an error.
    pub async fn delete(&self, path: &Path) -> Result<(), Error> {
        match self.watch(self.opened().await?.delete(path)).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            other => other.map_err(|error| self.failed(error)),
        }
    }
}

/// Whether a service has said that it does not know the header for a checksum.
fn is_refusal_of_checksums(error: &object_store::Error) -> bool {
    let text = error.to_string().to_lowercase().replace(' ', "");
    let refusals = ["unsupported", "notsupported", "notimplemented"];
    text.contains("x-amz-checksum") && refusals.iter().any(|refusal| text.contains(refusal))
}

#[cfg(test)]
mod tests {
    use object_store::memory::InMemory;
    use object_store::throttle::{ThrottleConfig, ThrottledStore};
    use tokio::time::sleep;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const MINUTE: Duration = Duration::from_secs(60);

    fn bucket() -> (Backend, Arc<ThrottledStore<InMemory>>) {
        let service = Arc::new(ThrottledStore::new(
            InMemory::new(),
            ThrottleConfig::default(),
        ));
        let shared = Shared {
            opened: OnceLock::from(service.clone() as Arc<_>),
            ..Default::default()
        };
        let location = "s3://footage/site".parse().unwrap();
        (
            Backend {
                location,
                shared: shared.into(),
                stalls: Stalls::default(),
            },
            service,
        )
    }

    /// Runs `request`. Returns whether it was a stall after just under a minute, and its outcome.
    async fn stalls<T>(backend: &Backend, request: impl Future<Output = T>) -> (bool, T) {
        let look = async {
            sleep(MINUTE - Duration::from_secs(5)).await;
            backend.stall().is_some()
        };
        tokio::join!(look, request)
    }

    #[tokio::test(start_paused = true)]
    async fn every_kind_of_request_that_hangs_is_a_stall_within_a_minute_and_is_given_up() {
        let (backend, service) = bucket();
        let path = Path::from("a");
        service.config_mut(|config| {
            config.wait_get_per_call = HOUR;
            config.wait_put_per_call = HOUR;
            config.wait_list_per_call = HOUR;
            config.wait_delete_per_call = HOUR;
        });
        let listing = backend.list(path.clone()).try_collect::<Vec<_>>();
        assert!(matches!(
            stalls(&backend, backend.get(&path)).await,
            (true, Err(_))
        ));
        assert!(matches!(
            stalls(&backend, backend.delete(&path)).await,
            (true, Err(_))
        ));
        assert!(matches!(stalls(&backend, listing).await, (true, Err(_))));
        let upload = backend.put_verified(&path, vec![0; 8 << 20].into());
        assert!(matches!(stalls(&backend, upload).await, (true, Err(_))));
        assert!(backend.stall().is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_line_that_is_known_to_be_slow_is_no_stall_and_nothing_is_read_back_over_it() {
        let (backend, service) = bucket();
        let path = Path::from("a");
        service.config_mut(|config| {
            config.wait_put_per_call = MINUTE * 2;
            config.wait_get_per_call = HOUR;
        });
        let upload = || backend.put_verified(&path, vec![0; 8 << 20].into());
        upload().await.unwrap();
        assert!(matches!(stalls(&backend, upload()).await, (false, Ok(()))));
    }
}
