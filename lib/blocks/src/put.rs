//! Sends blocks to the disks of their layout, and decides when they count as stored.
//!
//! That is when every fragment is durable. If a disk fails, the scheduler gives a new layout and the
//! blocks go there instead. Only when it has none to give do they count with fewer fragments, which
//! a repair makes up later.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use stagger_model::{BlockInfo, BlockNumber, DiskId, Strand, Take, WallTime};
use stagger_proto::v1;
use stagger_rpc::lock;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::Code;

use crate::lease::LeaseState;
use crate::{Cluster, Error, ErrorKind, parity};

/// How long an import, or a recording that is ending, tries a disk that it cannot do without: enough
/// for its device manager to restart.
const WRITE_TIMEOUT: Duration = Duration::from_secs(15);
/// How long what is not live may wait behind admitted work on a disk that is healthy.
const BEST_EFFORT_TIMEOUT: Duration = Duration::from_secs(300);
/// How long blocks that can be read wait for their other fragments: longer than the scheduler takes
/// to notice a dead disk. A disk that was left out last time gets only the second of these.
const COPY_PATIENCE: (Duration, Duration) = (Duration::from_secs(8), Duration::from_secs(1));
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// The delay doubles up to this, so that a backlog's retries do not crowd a disk that is recovering.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteKind {
    Live,
    /// Of a feed that is faster than real time.
    Backfill,
    Clip,
}

/// An encoded block.
#[derive(Clone, Debug)]
pub struct EncodedBlock {
    pub info: BlockInfo,
    pub payload: Bytes,
    /// The sequences of its frames.
    pub sequences: Range<u64>,
    /// Every frame before this time is in this block or an earlier one.
    pub until: WallTime,
    /// What the block takes of the recorder's buffer.
    pub buffered: usize,
}

/// Successive blocks of one run.
#[derive(Debug)]
pub struct WriteBatch {
    pub take: Arc<Take>,
    pub kind: WriteKind,
    blocks: Vec<EncodedBlock>,
    pub first_sequence: u64,
    pub next_sequence: u64,
    pub until: WallTime,
    /// What the blocks take of the recorder's buffer.
    pub buffered: usize,
}

impl WriteBatch {
    /// Groups `blocks`, which must not be empty, into one batch.
    pub fn new(take: Arc<Take>, kind: WriteKind, blocks: Vec<EncodedBlock>) -> Self {
        let last = &blocks[blocks.len() - 1];
        Self {
            take,
            kind,
            first_sequence: blocks[0].sequences.start,
            next_sequence: last.sequences.end,
            until: last.until,
            buffered: blocks.iter().map(|block| block.buffered).sum(),
            blocks,
        }
    }

    /// Each of its blocks as a batch of its own.
    pub fn split(&self) -> impl Iterator<Item = Self> {
        self.blocks
            .iter()
            .map(|block| Self::new(self.take.clone(), self.kind, vec![block.clone()]))
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    pub fn first_block(&self) -> BlockNumber {
        self.blocks[0].info.number
    }

    /// Before any frame of a later block than its first.
    pub fn begins(&self) -> WallTime {
        let first = &self.blocks[0];
        first.info.from.min(first.until.shifted(-1_000_000))
    }

    pub fn bytes(&self) -> u64 {
        self.blocks
            .iter()
            .map(|block| block.payload.len() as u64)
            .sum()
    }

    /// One for each disk, with the blocks numbered from `first` in `take`.
    fn requests(&self, take: &Arc<Take>, first: BlockNumber) -> Vec<v1::PutRequest> {
        let request = |(fragment, disk): (_, DiskId)| v1::PutRequest {
            disk: disk.0,
            take: Some((&**take).into()),
            strand: Some((&Strand::written(take, first, fragment)).into()),
            is_surplus: self.kind == WriteKind::Backfill,
            ..Default::default()
        };
        let mut requests: Vec<_> = take
            .layout
            .disks_of(first)
            .enumerate()
            .map(request)
            .collect();
        for EncodedBlock { info, payload, .. } in &self.blocks {
            let info = BlockInfo {
                number: first + info.number.back(self.first_block().0).0,
                ..info.clone()
            };
            let mut last = None::<v1::Fragment>;
            for (request, part) in requests
                .iter_mut()
                .zip(parity::split(payload, take.layout.redundancy()))
            {
                let is_copy = take.layout.redundancy().data() == 1;
                last = last
                    .filter(|_| is_copy)
                    .or_else(|| Some(fragment(&info, part)));
                request.fragments.extend(last.clone());
            }
        }
        requests
    }
}

/// `payload` as a fragment of the block that `info` describes.
pub fn fragment(info: &BlockInfo, payload: Bytes) -> v1::Fragment {
    let (length, checksum) = (payload.len() as u32, crc_fast::crc32_iscsi(&payload));
    v1::Fragment {
        info: Some(
            BlockInfo {
                length,
                checksum,
                ..info.clone()
            }
            .into(),
        ),
        payload,
    }
}

/// What all the puts of one recorder share.
#[derive(Clone, Debug)]
pub struct BlockWriter {
    cluster: Cluster,
    lease_state: watch::Receiver<LeaseState>,
    /// Cancelled once the source has ended, after which even a live write can time out.
    ending: CancellationToken,
    /// The disks that blocks have had to do without, until they take one again.
    left_out: Arc<Mutex<HashSet<DiskId>>>,
}

impl BlockWriter {
    /// Creates a writer that shows the disks the ticket in `lease_state`. Cancel `ending` once the source has ended.
    pub fn new(
        cluster: Cluster,
        lease_state: watch::Receiver<LeaseState>,
        ending: CancellationToken,
    ) -> Self {
        Self {
            cluster,
            lease_state,
            ending,
            left_out: Arc::default(),
        }
    }

    /// Returns why the blocks have fewer fragments than they should, if they do.
    pub async fn store(
        self,
        batch: Arc<WriteBatch>,
        take: Arc<Take>,
        first: BlockNumber,
    ) -> Result<Option<String>, Error> {
        let (redundancy, began) = (take.layout.redundancy(), Instant::now());
        let (needed, faults) = (redundancy.data() as usize, Mutex::new(HashMap::new()));
        let mut awaited: Vec<_> = take.layout.disks_of(first).collect();
        let put = async |request: v1::PutRequest| {
            (DiskId(request.disk), self.put(request, &faults).await)
        };
        let mut puts: FuturesUnordered<_> =
            batch.requests(&take, first).into_iter().map(put).collect();
        let (mut durable, mut readable_at, mut refusal) = (0, None, None);
        loop {
            // Until the blocks can be read, only the long timeouts apply, so there is no hurry to look.
            let interval = if durable < needed {
                MAX_RETRY_DELAY * 2
            } else {
                RETRY_DELAY
            };
            if let Ok(Some((disk, outcome))) = timeout(interval, puts.next()).await {
                awaited.retain(|&other| other != disk);
                durable += usize::from(outcome.is_ok());
                refusal = outcome.err().or(refusal);
            }
            // An import that one disk has no room for must not go on with fewer copies.
            if let Some(full) =
                refusal.take_if(|error: &mut Error| error.kind() == ErrorKind::Refused)
            {
                return Err(full);
            }
            if durable == redundancy.width() {
                return Ok(None);
            }
            let faults = lock(&faults);
            let has_timed_out = match durable < needed {
                true => {
                    durable + awaited.len() < needed
                        || self.gives_up(batch.kind, began, &awaited, &faults)
                }
                false => {
                    let waited =
                        self.waited(batch.kind, *readable_at.get_or_insert_with(Instant::now));
                    awaited.iter().all(|&disk| {
                        self.redundancy_timeout(batch.kind, disk, faults.contains_key(&disk))
                            <= waited
                    })
                }
            };
            if !has_timed_out {
                continue;
            }
            let failure = refusal.unwrap_or_else(|| {
                let disk = awaited
                    .iter()
                    .find(|disk| faults.contains_key(disk))
                    .unwrap_or(&awaited[0]);
                let cause = faults.get(disk).map_or("it is too slow", String::as_str);
                Error::new(
                    Code::Unavailable,
                    format!("cannot write to disk {disk} ({cause}); see `stagger status`"),
                )
            });
            if durable < needed {
                return Err(failure);
            }
            lock(&self.left_out).extend(awaited);
            let (width, noun) = (
                redundancy.width(),
                if needed == 1 { "copies" } else { "fragments" },
            );
            return Ok(Some(format!(
                "new footage has {durable} of its {width} {noun}, and the rest are made up later: {failure}"
            )));
        }
    }

    /// A running recording never does, as that would only lose what its buffer can still hold.
    fn gives_up(
        &self,
        kind: WriteKind,
        began: Instant,
        awaited: &[DiskId],
        faults: &HashMap<DiskId, String>,
    ) -> bool {
        let is_failing =
            kind == WriteKind::Live || awaited.iter().any(|disk| faults.contains_key(disk));
        let limit = if is_failing {
            WRITE_TIMEOUT
        } else {
            BEST_EFFORT_TIMEOUT
        };
        (kind == WriteKind::Clip || self.ending.is_cancelled()) && self.waited(kind, began) > limit
    }

    /// How long a disk has kept blocks waiting `since` then. What is not live may take any time to
    /// cross a slow link, so the time until that was last busy does not count against the disk.
    fn waited(&self, kind: WriteKind, since: Instant) -> Duration {
        let saturated_at = self.cluster.scheduler().links().saturated_at();
        saturated_at
            .filter(|_| kind != WriteKind::Live)
            .map_or(since, |at| at.max(since))
            .elapsed()
    }

    fn redundancy_timeout(&self, kind: WriteKind, disk: DiskId, is_failing: bool) -> Duration {
        let is_left_out = lock(&self.left_out).contains(&disk);
        match kind {
            _ if is_failing && is_left_out || !self.cluster.is_in_service(disk) => Duration::ZERO,
            WriteKind::Backfill | WriteKind::Clip if !is_failing => BEST_EFFORT_TIMEOUT,
            _ if is_left_out => COPY_PATIENCE.1,
            _ => COPY_PATIENCE.0,
        }
    }

    /// Tries until the disk takes it or refuses it for good, and notes why it has not so far.
    async fn put(
        &self,
        request: v1::PutRequest,
        faults: &Mutex<HashMap<DiskId, String>>,
    ) -> Result<(), Error> {
        let disk = DiskId(request.disk);
        let mut delay = RETRY_DELAY;
        loop {
            let request = v1::PutRequest {
                ticket: self.lease_state.borrow().ticket.clone(),
                ..request.clone()
            };
            let Err(error) = self.cluster.put(request).await else {
                lock(&self.left_out).remove(&disk);
                return Ok(());
            };
            if error.code() != Code::DataLoss
                && Error::from(error.clone()).kind() != ErrorKind::Unavailable
            {
                return Err(error.into());
            }
            lock(faults).insert(disk, error.cause());
            sleep(delay).await;
            delay = MAX_RETRY_DELAY.min(delay * 2);
        }
    }
}
