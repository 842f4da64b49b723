//! Writes blocks to the disks of their layout, and decides when they count as stored.
//!
//! A recorder owns one [`BlockWriter`], and clones it for each batch. A batch is stored when every
//! fragment is durable. If a disk fails, the scheduler issues a new layout, and the recorder writes
//! the batch there instead. Only when no new layout comes in time does a batch count as stored with
//! fewer fragments, which repair makes up later.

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

/// How long an import, or a recording that is ending, retries a disk that it cannot do without. It
/// is long enough for a device manager to restart.
const WRITE_TIMEOUT: Duration = Duration::from_secs(15);
/// How long an import or a backfill may wait behind admitted work on a healthy disk.
const BEST_EFFORT_TIMEOUT: Duration = Duration::from_secs(300);
/// How long blocks that are already readable wait for their other fragments. It is longer than the
/// scheduler takes to notice a dead disk.
const REDUNDANCY_TIMEOUT: Duration = Duration::from_secs(8);
/// Replaces [`REDUNDANCY_TIMEOUT`] for a disk that the last batch had to do without.
const LEFT_OUT_TIMEOUT: Duration = Duration::from_secs(1);
/// The first delay before a failed put is tried again.
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// The retry delay doubles up to this, so that a backlog's retries do not crowd a disk that is
/// recovering.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(1);

/// How urgent a write is, which sets its class on the disk and its timeouts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteKind {
    /// A feed's blocks, arriving in real time.
    Live,
    /// A feed's blocks, arriving faster than real time. They use the disks' spare time.
    Backfill,
    /// An import, or a layer for fast scan. It uses the disks' spare time.
    Clip,
}

/// A block that is encoded, and ready to be split into fragments.
#[derive(Clone, Debug)]
pub struct EncodedBlock {
    /// The block's index entry. The length and checksum are set for each fragment later.
    pub info: BlockInfo,
    pub payload: Bytes,
    /// The sequence numbers of the block's frames.
    pub sequences: Range<u64>,
    /// Every frame before this time is in this block or an earlier one.
    pub until: WallTime,
    /// The bytes that the block takes of the recorder's buffer.
    pub buffered: usize,
}

/// Successive blocks of one run, which go to each disk in one message.
#[derive(Debug)]
pub struct WriteBatch {
    /// The take that the blocks were numbered for.
    pub take: Arc<Take>,
    pub kind: WriteKind,
    blocks: Vec<EncodedBlock>,
    /// The sequence number of the first frame.
    pub first_sequence: u64,
    /// The sequence number after the last frame.
    pub next_sequence: u64,
    /// Every frame before this time is in this batch or an earlier one.
    pub until: WallTime,
    /// The bytes that the blocks take of the recorder's buffer.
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

    /// Makes a batch of each block.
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

    /// A time no later than the first block's start, and before any frame of a later block.
    pub fn begins(&self) -> WallTime {
        let first = &self.blocks[0];
        first.info.from.min(first.until.shifted(-1_000_000))
    }

    /// The encoded size of the blocks, counting one copy.
    pub fn bytes(&self) -> u64 {
        self.blocks
            .iter()
            .map(|block| block.payload.len() as u64)
            .sum()
    }

    /// Builds one request for each disk, with the blocks renumbered from `first` in `take`. The
    /// tickets are left empty.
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
                number: first + info.number.saturating_sub(self.first_block().0).0,
                ..info.clone()
            };
            if take.layout.redundancy().data() == 1 {
                // All the copies have one checksum, so it is computed once.
                let copy = fragment(&info, payload.clone());
                for request in &mut requests {
                    request.fragments.push(copy.clone());
                }
            } else {
                let parts = parity::split(payload, take.layout.redundancy());
                for (request, part) in requests.iter_mut().zip(parts) {
                    request.fragments.push(fragment(&info, part));
                }
            }
        }
        requests
    }
}

/// Wraps `payload`, with its length and checksum, as a fragment of the block that `info` describes.
pub fn fragment(info: &BlockInfo, payload: Bytes) -> v1::Fragment {
    let info = BlockInfo {
        length: payload.len() as u32,
        checksum: crc_fast::crc32_iscsi(&payload),
        ..info.clone()
    };
    v1::Fragment {
        info: Some(info.into()),
        payload,
    }
}

/// Writes one recorder's batches to the disks. Clones share what is known of failing disks.
#[derive(Clone, Debug)]
pub struct BlockWriter {
    cluster: Cluster,
    lease_state: watch::Receiver<LeaseState>,
    /// Cancelled once the source has ended, after which even a live write can time out.
    ending: CancellationToken,
    /// The disks that a batch has had to do without, until they accept a write again.
    left_out: Arc<Mutex<HashSet<DiskId>>>,
}

impl BlockWriter {
    /// Creates a writer that shows the disks the ticket in `lease_state`. Cancel `ending` once the
    /// source has ended.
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

    /// Writes `batch` as the blocks of `take` from `first` on, and returns once it counts as
    /// stored.
    ///
    /// Returns a message for status if the blocks are readable, but have fewer fragments than they
    /// should. Fails if they could not be made readable, or if a disk has no room for them.
    pub async fn store(
        self,
        batch: Arc<WriteBatch>,
        take: Arc<Take>,
        first: BlockNumber,
    ) -> Result<Option<String>, Error> {
        let redundancy = take.layout.redundancy();
        let needed = redundancy.data() as usize;
        let began = Instant::now();
        // The latest cause of failure of each disk whose put has had to be retried.
        let faults = Mutex::new(HashMap::new());
        let mut awaited: Vec<_> = take.layout.disks_of(first).collect();
        let put = async |request: v1::PutRequest| {
            (DiskId(request.disk), self.put(request, &faults).await)
        };
        let mut puts: FuturesUnordered<_> =
            batch.requests(&take, first).into_iter().map(put).collect();
        let mut durable = 0;
        let mut readable_at = None;
        let mut refusal = None;
        loop {
            // Until the blocks can be read, only the long timeouts apply, so they are checked less
            // often.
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
            let has_timed_out = if durable < needed {
                durable + awaited.len() < needed
                    || self.gives_up(batch.kind, began, &awaited, &faults)
            } else {
                let since = *readable_at.get_or_insert_with(Instant::now);
                let waited = self.waited(batch.kind, since);
                awaited.iter().all(|&disk| {
                    self.redundancy_timeout(batch.kind, disk, faults.contains_key(&disk)) <= waited
                })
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
            let width = redundancy.width();
            let noun = if needed == 1 { "copies" } else { "fragments" };
            return Ok(Some(format!(
                "new footage has {durable} of its {width} {noun}, and the rest are made up \
                 later: {failure}"
            )));
        }
    }

    /// Whether to fail a batch that is not readable yet. A running recording never gives up, as
    /// that would only lose what its buffer can still hold.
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

    /// How long the disks have kept a batch waiting, counted from `since`. An import or a backfill
    /// may take any time to cross a slow network, so for those the count starts when the network
    /// was last saturated.
    fn waited(&self, kind: WriteKind, since: Instant) -> Duration {
        let saturated_at = self.cluster.scheduler().pool().saturated_at();
        saturated_at
            .filter(|_| kind != WriteKind::Live)
            .map_or(since, |at| at.max(since))
            .elapsed()
    }

    /// How long a batch that is already readable waits for its fragment on `disk`.
    fn redundancy_timeout(&self, kind: WriteKind, disk: DiskId, is_failing: bool) -> Duration {
        let is_left_out = lock(&self.left_out).contains(&disk);
        match kind {
            _ if is_failing && is_left_out || !self.cluster.is_in_service(disk) => Duration::ZERO,
            WriteKind::Backfill | WriteKind::Clip if !is_failing => BEST_EFFORT_TIMEOUT,
            _ if is_left_out => LEFT_OUT_TIMEOUT,
            _ => REDUNDANCY_TIMEOUT,
        }
    }

    /// Retries `request` until its disk accepts it or refuses it for good. Each transient failure
    /// is noted in `faults`.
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
