//! One device of a bank, from when it is opened until it fails or is closed.
//!
//! Its thread only does IO. Disks take space from it as lots, which are free again when dropped. A lot
//! of the journal is also in the device's directory, and outlasts its disk and a power cut until erased.

mod allocation;

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use stagger_model::DiskId;
use stagger_model::bank::PATIENCE;
use stagger_model::device::everest::{Section, Space};
use stagger_model::device::profile::Profile;
use stagger_model::sched::timing::Moment;
use stagger_model::types::units::MIB;
use stagger_rpc::{lock, moment, random_id};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use self::allocation::AllocationKind;
pub use self::allocation::{Allocation, BankFragment, FragmentSource};
use crate::device::{Device, SECTOR, Sectors, aligned, overwrite};
use crate::error::Error;
use crate::format::records::BankSegment;
use crate::format::superblock::{Geometry, Superblock};
use crate::format::unseal;

/// A sector each, where a disk has its table.
const DIRECTORY_ENTRIES: usize = 1024;
/// As many as an entry has room for.
const MAX_SECTIONS: usize = 256;
const QUEUE_CAPACITY: usize = 1024;
/// One step of overwriting is so short that the journal does not notice it.
const OVERWRITE_BYTES: u64 = 256 << 10;
const OVERWRITE_REST_FACTOR: u32 = 3;
/// Pages that lots have are looked at so often. Those of a cache may stay taken for ever.
const OVERWRITE_ATTEMPTS: usize = 4;
const OVERWRITE_RETRY_DELAY: Duration = Duration::from_secs(5);

/// Each holds its lot, so that the space is not used again before it is done.
pub(super) enum Op {
    Read {
        allocation: Arc<Allocation>,
        spans: Vec<Range<u64>>,
        reply: oneshot::Sender<Bytes>,
    },
    Write {
        allocation: Arc<Allocation>,
        parts: Vec<(u64, Sectors)>,
        reply: oneshot::Sender<()>,
    },
    /// Puts zeros in the lot, durably.
    Overwrite {
        allocation: Arc<Allocation>,
        reply: oneshot::Sender<()>,
    },
}

/// Each is served only when those before it are empty.
#[derive(Clone, Copy)]
pub(super) enum Priority {
    Journal,
    Streams,
    Background,
}

#[derive(Debug)]
pub(super) struct State {
    pub space: Space,
    pub cached_pages: u64,
    pub directory: Vec<Option<(BankSegment, Weak<Allocation>)>>,
    busy_since: Option<Moment>,
}

#[derive(Debug)]
pub struct BankDevice {
    pub id: DiskId,
    pub profile: Profile,
    pub is_encrypted: bool,
    pub(super) geometry: Geometry,
    cache_pages: u64,
    /// By [`Priority`].
    queues: [mpsc::Sender<Op>; 3],
    state: Mutex<State>,
    fault: OnceLock<String>,
    closed: CancellationToken,
    /// It takes nothing new, as it is being removed or is only read.
    pub is_leaving: AtomicBool,
    written_bytes: AtomicU64,
    opened: Moment,
    /// When the last whole pass of overwriting began. It is locked during a pass.
    last_pass: tokio::sync::Mutex<Option<Moment>>,
}

impl BankDevice {
    /// Reads the directory. The future does the IO, until the device fails or is closed.
    pub async fn open(
        storage: impl Device,
        superblock: Superblock,
        profile: Profile,
        cache: f64,
    ) -> Result<(Arc<Self>, impl Future<Output = ()>), Error> {
        // What a killed process wrote may be readable, and yet only in the drive's cache.
        storage.flush().await?;
        let (is_encrypted, geometry) = (superblock.is_encrypted(), superblock.geometry);
        let mut space = Space::new(&geometry.zone_ends, geometry.top as u8);
        let length = (2 * geometry.table_half_bytes).min((DIRECTORY_ENTRIES * SECTOR) as u64);
        let entries = storage
            .read_new(geometry.table_half(0).start, length)
            .await?;
        let entry = |sector: &[u8]| {
            let segment = unseal::<BankSegment>(sector)
                .filter(|entry| entry.salt == superblock.disk)?
                .content;
            let is_within = |pages: &Range<u64>| !pages.is_empty() && pages.end <= geometry.pages();
            let is_sound = segment
                .ranges()
                .all(|pages| is_within(&pages) && space.claim(pages));
            is_sound.then(|| (segment, Weak::new()))
        };
        let directory = entries.chunks(SECTOR).map(entry).collect();
        let [journal, streams, background] = std::array::from_fn(|_| mpsc::channel(QUEUE_CAPACITY));
        let device = Arc::new(Self {
            id: DiskId(superblock.disk),
            profile,
            is_encrypted,
            cache_pages: (geometry.pages() as f64 * cache) as u64,
            geometry,
            queues: [journal.0, streams.0, background.0],
            state: Mutex::new(State {
                space,
                cached_pages: 0,
                directory,
                busy_since: None,
            }),
            fault: OnceLock::new(),
            closed: CancellationToken::new(),
            is_leaving: AtomicBool::new(false),
            written_bytes: AtomicU64::new(0),
            opened: moment(),
            last_pass: Default::default(),
        });
        Ok((
            device.clone(),
            device.serve(storage, [journal.1, streams.1, background.1]),
        ))
    }

    async fn serve(
        self: Arc<Self>,
        storage: impl Device,
        [mut journal, mut streams, mut background]: [mpsc::Receiver<Op>; 3],
    ) {
        loop {
            let op = tokio::select! {
                biased;
                () = self.closed.cancelled() => return,
                Some(op) = journal.recv() => op,
                Some(op) = streams.recv() => op,
                Some(op) = background.recv() => op,
            };
            self.state().busy_since = Some(moment());
            self.perform(&storage, op).await;
            self.state().busy_since = None;
        }
    }

    /// A failure is known before its reply is dropped.
    async fn perform(&self, storage: &impl Device, op: Op) {
        let fail = |error: io::Error| self.fail(Error::from(error).to_string());
        match op {
            Op::Read { reply, .. } if reply.is_closed() => {}
            Op::Read {
                allocation: _allocation,
                spans,
                reply,
            } => match read(storage, spans).await {
                Ok(bytes) => drop(reply.send(bytes)),
                Err(error) => fail(error),
            },
            Op::Write {
                allocation,
                parts,
                reply,
            } => {
                self.written_bytes.fetch_add(
                    parts.iter().map(|part| part.1.len() as u64).sum(),
                    Ordering::Relaxed,
                );
                match write(storage, parts, allocation.is_durable()).await {
                    Ok(()) => reply.send(()).unwrap_or_default(),
                    Err(error) => fail(error),
                }
            }
            Op::Overwrite { allocation, reply } => {
                match overwrite_spans(storage, allocation.spans(0..allocation.bytes())).await {
                    Ok(()) => reply.send(()).unwrap_or_default(),
                    Err(error) => fail(error),
                }
            }
        }
    }

    /// Overwrites what lots have left behind, and returns whether the device lasted until the end.
    pub async fn overwrite_free_pages(self: Arc<Self>) -> bool {
        let asked = moment();
        let mut last_pass = self.last_pass.lock().await;
        // The disks that share the device share a pass.
        if last_pass.is_some_and(|began| asked < began) {
            return true;
        }
        let began = moment();
        let mut left = Vec::from([Range {
            start: 0,
            end: self.geometry.pages(),
        }]);
        for _ in 0..OVERWRITE_ATTEMPTS {
            let mut taken = Vec::new();
            for pages in left {
                if self.overwrite_pages(pages, &mut taken).await.is_none() {
                    return false;
                }
            }
            left = taken;
            if left.is_empty() {
                break;
            }
            tokio::time::sleep(OVERWRITE_RETRY_DELAY).await;
        }
        *last_pass = Some(began);
        true
    }

    /// Overwrites those of `pages` that are free, and adds the others to `taken`.
    async fn overwrite_pages(
        self: &Arc<Self>,
        mut pages: Range<u64>,
        taken: &mut Vec<Range<u64>>,
    ) -> Option<()> {
        let step = (OVERWRITE_BYTES / self.geometry.page_bytes).max(1);
        while !pages.is_empty() {
            let (piece, is_claimed) = {
                let space = &mut self.state().space;
                let is_free = space.is_free(pages.start);
                let last = pages.end.min(pages.start + step);
                let end = (pages.start..last).find(|&page| space.is_free(page) != is_free);
                let piece = pages.start..end.unwrap_or(last);
                (piece.clone(), is_free && space.claim(piece))
            };
            pages.start = piece.end;
            if !is_claimed {
                taken.push(piece);
                continue;
            }
            let began = moment();
            let (reply, answer) = oneshot::channel();
            let allocation = Allocation::new(self.clone(), vec![piece], AllocationKind::Buffer);
            self.send(Priority::Background, Op::Overwrite { allocation, reply })
                .await?;
            answer.await.ok()?;
            tokio::time::sleep((moment() - began) * OVERWRITE_REST_FACTOR).await;
        }
        Some(())
    }

    pub(super) async fn send(&self, priority: Priority, op: Op) -> Option<()> {
        self.queues[priority as usize].send(op).await.ok()
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn fail(&self, why: String) {
        self.fault.get_or_init(|| why);
        self.close();
    }

    pub fn close(&self) {
        self.closed.cancel();
    }

    pub fn fault(&self) -> Option<&str> {
        self.fault.get().map(String::as_str)
    }

    /// Nothing more can be read from it.
    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// How long its present IO has taken.
    pub fn stall(&self) -> Duration {
        self.state()
            .busy_since
            .map(|since| moment().saturating_sub(since))
            .unwrap_or_default()
    }

    /// Whether admission may count on it.
    pub fn is_serving(&self) -> bool {
        !self.is_closed() && !self.is_leaving.load(Ordering::SeqCst)
    }

    pub fn is_responsive(&self) -> bool {
        self.is_serving() && self.stall() < PATIENCE
    }

    pub fn buffer_bytes(&self) -> u64 {
        self.geometry.capacity() - self.cache_bytes()
    }

    pub fn cache_bytes(&self) -> u64 {
        self.cache_pages * self.geometry.page_bytes
    }

    /// The bytes in use, of the buffer and of the cache.
    pub fn used_bytes(&self) -> (u64, u64) {
        let (state, page) = (self.state(), self.geometry.page_bytes);
        (
            (self.geometry.pages() - state.space.free_pages() - state.cached_pages) * page,
            state.cached_pages * page,
        )
    }

    /// At the mean rate since it was opened.
    pub fn written_bytes_per_day(&self) -> u64 {
        let days = moment().saturating_sub(self.opened).as_secs_f64().max(1.0) / 86_400.0;
        (self.written_bytes.load(Ordering::Relaxed) as f64 / days) as u64
    }

    /// What a cache takes for a block of so many bytes.
    pub fn rounded(&self, bytes: u64) -> u64 {
        bytes.max(1).next_multiple_of(self.geometry.page_bytes)
    }

    /// `None` if that part of the device is full.
    pub fn allocate(self: &Arc<Self>, bytes: u64, is_cache: bool) -> Option<Arc<Allocation>> {
        let pages = self.take_pages(&mut self.state(), bytes, is_cache)?;
        Some(Allocation::new(
            self.clone(),
            pages,
            if is_cache {
                AllocationKind::Cache
            } else {
                AllocationKind::Buffer
            },
        ))
    }

    fn take_pages(&self, state: &mut State, bytes: u64, is_cache: bool) -> Option<Vec<Range<u64>>> {
        let (pages, for_cache) = (
            self.rounded(bytes) / self.geometry.page_bytes,
            self.cache_pages - state.cached_pages,
        );
        let free = if is_cache {
            for_cache
        } else {
            state.space.free_pages().saturating_sub(for_cache)
        };
        let sections =
            (self.is_serving() && pages <= free).then(|| state.space.allocate_all(pages))??;
        state.cached_pages += if is_cache { pages } else { 0 };
        Some(sections.into_iter().map(Section::pages).collect())
    }

    /// A segment of `disk`'s journal, with room for several writes of `bytes`, or else for one.
    pub fn new_segment(self: &Arc<Self>, disk: DiskId, bytes: u64) -> Option<Arc<Allocation>> {
        let usual = (self.buffer_bytes() / 64).min(64 * MIB).max(bytes);
        let mut state = self.state();
        let entry = state.directory.iter().position(Option::is_none)?;
        let pages = [usual, bytes]
            .into_iter()
            .find_map(|bytes| self.take_pages(&mut state, bytes, false))?;
        if pages.len() > MAX_SECTIONS {
            pages
                .into_iter()
                .for_each(|pages| state.space.release(pages));
            return None;
        }
        let segment = BankSegment::new(disk, random_id(), &pages);
        let allocation = Allocation::journal(self.clone(), entry, &segment);
        state.directory[entry] = Some((segment, Arc::downgrade(&allocation)));
        Some(allocation)
    }

    /// What it has of `disk`'s journal.
    pub fn segments_of(self: &Arc<Self>, disk: DiskId) -> Vec<Arc<Allocation>> {
        let mut state = self.state();
        let listed = state
            .directory
            .iter_mut()
            .enumerate()
            .filter_map(|(entry, listed)| Some((entry, listed.as_mut()?)));
        let allocation_of =
            |(entry, (segment, handle)): (usize, &mut (BankSegment, Weak<Allocation>))| {
                let allocation = handle
                    .upgrade()
                    .unwrap_or_else(|| Allocation::journal(self.clone(), entry, segment));
                *handle = Arc::downgrade(&allocation);
                allocation
            };
        listed
            .filter(|(_, listed)| listed.0.disk == disk.0)
            .map(allocation_of)
            .collect()
    }

    /// A disk whose journal it has some of.
    pub fn any_owner(&self) -> Option<DiskId> {
        self.state()
            .directory
            .iter()
            .flatten()
            .next()
            .map(|listed| DiskId(listed.0.disk))
    }

    pub(super) fn offset_of_entry(&self, entry: usize) -> u64 {
        self.geometry.table_half(0).start + (entry * SECTOR) as u64
    }
}

async fn read(storage: &impl Device, spans: Vec<Range<u64>>) -> io::Result<Bytes> {
    let length = |span: &Range<u64>| (span.end - span.start) as usize;
    let mut buffer = aligned(spans.iter().map(length).sum());
    for span in spans {
        buffer = storage.read(span.start, length(&span), buffer).await?;
    }
    Ok(buffer.freeze())
}

async fn write(
    storage: &impl Device,
    parts: Vec<(u64, Sectors)>,
    is_flushed: bool,
) -> io::Result<()> {
    for (offset, bytes) in parts {
        storage.write(offset, bytes).await?;
    }
    if is_flushed {
        storage.flush().await
    } else {
        Ok(())
    }
}

async fn overwrite_spans(storage: &impl Device, spans: Vec<Range<u64>>) -> io::Result<()> {
    for span in spans {
        overwrite(storage, span).await?;
    }
    storage.flush().await
}
