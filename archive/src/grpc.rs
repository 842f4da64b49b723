//! The `Archive` gRPC service, which restores blocks for readers and lists the archive for a
//! rebuild.
//!
//! Each restore is a task of its own, which ends when its reader goes. A block goes to the reader
//! first, and is then staged on the disks if there is room. A failure of the archive ends the call
//! with UNAVAILABLE; a failure to stage is ignored.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use stagger_blocks::StreamBlocks;
use stagger_model::lifecycle::retention::StreamRules;
use stagger_model::{BlockInfo, Layout, StreamId, TakeId};
use stagger_node::keyring::Principal;
use stagger_proto::to_json;
use stagger_proto::v1::content::Content;
use stagger_proto::v1::{self, archive_server};
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use crate::store::{ERASED, Listing, Object};
use crate::{Archive, Error};

/// How many restores may run at once. Further ones are refused.
const MAX_RESTORES: usize = 64;
/// How many reads of the archive one restore has in flight.
const MAX_CONCURRENT_READS: usize = 3;
/// A read takes no more blocks once it covers this many bytes.
const MAX_READ_BYTES: u64 = 8 << 20;
/// How many bytes may wait to be staged on the disks. Beyond that, footage is played and not
/// staged.
const MAX_STAGING_BYTES: usize = 128 << 20;
/// How long a restore waits for room within [`MAX_STAGING_BYTES`].
const STAGING_TIMEOUT: Duration = Duration::from_millis(500);

type Replies<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;
type Sender = mpsc::Sender<Result<v1::Recalled, Status>>;

/// Serves the `Archive` gRPC service. Clones share its limits.
#[derive(Clone, Debug)]
pub struct Service {
    archive: Archive,
    /// One permit for each restore that may run.
    restores: Arc<Semaphore>,
    /// One permit for each byte that may wait to be staged.
    staging: Arc<Semaphore>,
}

impl Service {
    pub(crate) fn new(archive: Archive) -> Self {
        Self {
            archive,
            restores: Semaphore::new(MAX_RESTORES).into(),
            staging: Semaphore::new(MAX_STAGING_BYTES).into(),
        }
    }

    /// Sends the blocks that `request` asks for, or only their index entries, in order.
    async fn restore(
        &self,
        stream: StreamId,
        request: v1::RecallRequest,
        sender: &Sender,
    ) -> Result<(), Error> {
        let store = &self.archive.store;
        let take = TakeId(request.take);
        let blocks = if request.is_index {
            None
        } else {
            StreamBlocks::locate(&self.archive.cluster, stream)
                .await
                .ok()
                .map(Arc::new)
        };
        let layout = blocks
            .iter()
            .flat_map(|blocks| blocks.takes())
            .find(|each| each.take.id == take)
            .map(|each| each.take.layout.clone());
        let mut objects = store.objects(stream, take).await?;
        objects.retain(|object| {
            request.first < object.blocks.end.0 && object.blocks.start.0 < request.end
        });
        let mut rest = &objects[..];
        while let Some(group) = take_overlapping(&mut rest) {
            let mut entries = BTreeMap::new();
            for object in group {
                let found = store
                    .entries(object)
                    .await?
                    .into_iter()
                    .filter(|(info, _)| (request.first..request.end).contains(&info.number.0));
                entries.extend(found.map(|(info, at)| (info.number, Entry { object, info, at })));
            }
            let runs = in_runs(entries.into_values(), layout.as_ref());
            let reads: Vec<_> = runs
                .into_iter()
                .map(|run| self.read(run, request.is_index))
                .collect();
            let mut reads = futures::stream::iter(reads).buffered(MAX_CONCURRENT_READS);
            while let Some(run) = reads.try_next().await? {
                for (info, payload) in run.iter().cloned() {
                    let reply = v1::Recalled {
                        info: Some(info.into()),
                        payload,
                    };
                    let _ = sender.send(Ok(reply)).await;
                }
                if let Some(blocks) = &blocks {
                    self.stage(blocks.clone(), take, run).await;
                }
            }
        }
        Ok(())
    }

    /// Reads the adjacent blocks of `run` in one request. With `is_index` nothing is read, and the
    /// payloads are empty.
    async fn read(
        &self,
        run: Vec<Entry<'_>>,
        is_index: bool,
    ) -> Result<Vec<(BlockInfo, Bytes)>, Error> {
        let object = run[0].object;
        let start = run[0].at;
        let end = run[run.len() - 1].end();
        let bytes = if is_index {
            Bytes::new()
        } else {
            self.archive.store.read(object, start..end).await?
        };
        let cut = |at: u64| ((at - start) as usize).min(bytes.len());
        Ok(run
            .iter()
            .map(|entry| {
                (
                    entry.info.clone(),
                    bytes.slice(cut(entry.at)..cut(entry.end())),
                )
            })
            .collect())
    }

    /// Starts writing the intact blocks of `run` to the disks, unless too much is waiting already.
    async fn stage(
        &self,
        blocks: Arc<StreamBlocks>,
        take: TakeId,
        mut run: Vec<(BlockInfo, Bytes)>,
    ) {
        run.retain(|(info, payload)| crc_fast::crc32_iscsi(payload) == info.checksum);
        // A small run counts for more than its size, so that only so many wait.
        let bytes = run
            .iter()
            .map(|(_, payload)| payload.len())
            .sum::<usize>()
            .clamp(256 << 10, MAX_STAGING_BYTES);
        let acquiring = self.staging.clone().acquire_many_owned(bytes as u32);
        if let Ok(Ok(permit)) = tokio::time::timeout(STAGING_TIMEOUT, acquiring).await {
            tokio::spawn(async move {
                // If this fails, the next reader only has to come to the archive again.
                let _ = blocks.stage(take, &run).await;
                drop(permit);
            });
        }
    }

    /// Reads the rules, the tombstone or the listing at `path`, for a rebuild of the catalog. A
    /// failure is reported as content.
    async fn content(self, path: object_store::path::Path) -> v1::Content {
        let store = &self.archive.store;
        let read = match path.filename() {
            Some("rules.json") => store
                .get_json::<StreamRules>(&path)
                .await
                .map(|rules| rules.map(|rules| Content::Rules(to_json(&rules)))),
            _ if path.prefix_matches(&ERASED.into()) => store
                .get_json::<StreamId>(&path)
                .await
                .map(|stream| stream.map(|stream| Content::Erased(stream.0))),
            _ => {
                let archived = |listing: Listing| {
                    Content::Archived(v1::Archived::new(&listing.take, &listing.stretches))
                };
                store
                    .get_json(&path)
                    .await
                    .map(|listing| listing.map(archived))
            }
        };
        v1::Content {
            content: read.unwrap_or_else(|error| Some(Content::Problem(error.0))),
        }
    }
}

/// A block, and where in the archive it is.
struct Entry<'a> {
    object: &'a Object,
    info: BlockInfo,
    /// The block's offset in the object, in bytes.
    at: u64,
}

impl Entry<'_> {
    fn end(&self) -> u64 {
        self.at + u64::from(self.info.length)
    }
}

/// Removes and returns the first of `objects`, with all that overlap it. A block that was copied
/// late is in an object of its own, inside the range of another.
fn take_overlapping<'a>(objects: &mut &'a [Object]) -> Option<&'a [Object]> {
    let mut end = objects.first()?.blocks.end;
    let overlaps = |object: &&Object| {
        let overlaps = object.blocks.start < end;
        end = end.max(object.blocks.end);
        overlaps
    };
    let count = 1 + objects[1..].iter().take_while(overlaps).count();
    objects.split_off(..count)
}

/// Groups `entries` into reads. Each is of adjacent blocks of one object, within one run of
/// `layout` if that is known.
fn in_runs<'a>(
    entries: impl Iterator<Item = Entry<'a>>,
    layout: Option<&Layout>,
) -> Vec<Vec<Entry<'a>>> {
    let mut runs = Vec::<Vec<Entry>>::new();
    for entry in entries {
        let belongs = |run: &[Entry]| {
            let first = &run[0];
            let last = &run[run.len() - 1];
            let is_next = last.object.path == entry.object.path
                && last.end() == entry.at
                && entry.at - first.at < MAX_READ_BYTES;
            is_next
                && layout.is_none_or(|layout| {
                    layout
                        .run_of(first.info.number)
                        .contains(&entry.info.number)
                })
        };
        match runs.last_mut() {
            Some(run) if belongs(run) => run.push(entry),
            _ => runs.push(vec![entry]),
        }
    }
    runs
}

#[tonic::async_trait]
impl archive_server::Archive for Service {
    type RecallStream = Replies<v1::Recalled>;
    type ContentsStream = Replies<v1::Content>;

    async fn recall(
        &self,
        request: Request<v1::RecallRequest>,
    ) -> Result<Response<Self::RecallStream>, Status> {
        let claims = Principal::from_request(&request)?.verify_ticket(&request.get_ref().ticket)?;
        if !claims.allows_reading() && !request.get_ref().is_index {
            return Err(Status::permission_denied(
                "the ticket does not allow reading; ask the scheduler for one that does",
            ));
        }
        let busy = |_| {
            Status::unavailable(format!(
                "{MAX_RESTORES} others are reading the archive; try again later"
            ))
        };
        let permit = self.restores.clone().try_acquire_owned().map_err(busy)?;
        let service = self.clone();
        let (sender, replies) = mpsc::channel(8);
        tokio::spawn(async move {
            tokio::select! {
                sent = service.restore(claims.stream, request.into_inner(), &sender) => if let Err(error) = sent {
                    tracing::warn!("reading the archive: {error}");
                    let _ = sender.send(Err(error.into())).await;
                },
                () = sender.closed() => {}
            }
            drop(permit);
        });
        Ok(Response::new(Box::pin(ReceiverStream::new(replies))))
    }

    async fn contents(
        &self,
        _: Request<v1::ContentsRequest>,
    ) -> Result<Response<Self::ContentsStream>, Status> {
        let store = &self.archive.store;
        let service = self.clone();
        let listed = store
            .list("streams")
            .chain(store.list("takes"))
            .chain(store.list(ERASED))
            .map_err(Status::from);
        let contents = listed.map_ok(move |meta| {
            let content = service.clone().content(meta.location);
            async { Ok(content.await) }
        });
        Ok(Response::new(Box::pin(contents.try_buffered(8))))
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Self::unavailable(error.0)
    }
}
