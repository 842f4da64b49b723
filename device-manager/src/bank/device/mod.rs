//! One bank device, from when it is opened until it fails or is closed.
//!
//! The device's thread only does IO. Disk workers take space as [`Allocation`]s, which are free
//! again when dropped. A journal segment is also listed in the device's directory, and outlasts its
//! disk and a power cut until it is erased.
//!
//! Any IO error closes the device for good, and every later operation on it gives `None`.

mod allocation;

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use stagger_model::bank::BANK_TIMEOUT;
use stagger_model::device::everest::{BuddyAllocator, Section};
use stagger_model::device::profile::Profile;
use stagger_model::types::units::MIB;
use stagger_model::{DiskId, MonoTime};
use stagger_rpc::{lock, monotonic_now, random_id};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use self::allocation::AllocationKind;
pub use self::allocation::{Allocation, BankFragment, FragmentSource};
use crate::device::{Device, SECTOR_BYTES, Sectors, aligned_buffer, overwrite};
use crate::error::Error;
use crate::format::records::BankSegment;
use crate::format::superblock::{Geometry, Superblock};
use crate::format::unseal;

/// The most entries in the directory. Each takes a sector, where a disk has its table log.
const DIRECTORY_ENTRIES: usize = 1024;
/// The most sections in one journal segment, which is what a directory entry has room for.
const MAX_SECTIONS: usize = 256;
/// The capacity of each priority's queue. When it is full, senders wait.
const QUEUE_CAPACITY: usize = 1024;
/// The bytes in one step of overwriting: so few that they do not delay the journal.
const OVERWRITE_BYTES: u64 = 256 << 10;
/// After each step, overwriting rests for this many times the step's duration.
const OVERWRITE_REST_FACTOR: u32 = 3;
/// How many times a pass looks at pages that are allocated. Those of the cache may never become
/// free.
const OVERWRITE_ATTEMPTS: usize = 4;
const OVERWRITE_RETRY_DELAY: Duration = Duration::from_secs(5);

/// An IO request to the device's thread. Each holds its allocation, so that the space is not reused
/// before the IO is done.
enum Op {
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
    /// Durably fills the allocation with zeros.
    Overwrite {
        allocation: Arc<Allocation>,
        reply: oneshot::Sender<()>,
    },
}

/// The device's queues, most urgent first. Each is served only when those before it are empty.
#[derive(Clone, Copy)]
enum Priority {
    Journal,
    /// All reads, and the buffering of viewers' runs.
    Streams,
    /// Filling the cache, and overwriting.
    Background,
}

/// A journal segment in the device's directory.
#[derive(Debug)]
struct DirectoryEntry {
    segment: BankSegment,
    /// The segment's allocation, while a disk is using it.
    allocation: Weak<Allocation>,
}

/// The mutable state of a [`BankDevice`]. Its lock is never held across IO.
#[derive(Debug)]
struct State {
    space: BuddyAllocator,
    /// The number of pages that the cache has allocated.
    cached_pages: u64,
    /// The directory, with `None` for each unused entry.
    directory: Vec<Option<DirectoryEntry>>,
    /// When the IO that is under way began.
    busy_since: Option<MonoTime>,
}

/// An open bank device, shared by its own thread and the workers of the disks that use it.
#[derive(Debug)]
pub struct BankDevice {
    pub id: DiskId,
    pub profile: Profile,
    pub is_encrypted: bool,
    geometry: Geometry,
    /// The number of pages that are reserved for the cache.
    cache_pages: u64,
    /// The IO queues, indexed by [`Priority`].
    queues: [mpsc::Sender<Op>; 3],
    state: Mutex<State>,
    /// Why the device failed, if it has.
    fault: OnceLock<String>,
    closed: CancellationToken,
    /// Set while the device takes no new allocations, because it is being removed or is read-only.
    pub is_leaving: AtomicBool,
    /// The bytes written since the device was opened.
    written_bytes: AtomicU64,
    opened: MonoTime,
    /// When the last whole pass of overwriting began. It is locked during a pass.
    last_pass: tokio::sync::Mutex<Option<MonoTime>>,
}

impl BankDevice {
    /// Reads the directory, and reserves the fraction `cache` of the device for the cache. The
    /// returned future does the IO, until the device fails or is closed.
    pub async fn open(
        storage: impl Device,
        superblock: Superblock,
        profile: Profile,
        cache: f64,
    ) -> Result<(Arc<Self>, impl Future<Output = ()>), Error> {
        // What a killed process wrote may be readable, and yet only in the drive's cache.
        storage.flush().await?;
        let is_encrypted = superblock.is_encrypted();
        let geometry = superblock.geometry;
        let mut space = BuddyAllocator::new(&geometry.zone_ends, geometry.top as u8);
        let length = (2 * geometry.table_half_bytes).min((DIRECTORY_ENTRIES * SECTOR_BYTES) as u64);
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
            is_sound.then(|| DirectoryEntry {
                segment,
                allocation: Weak::new(),
            })
        };
        let directory = entries.chunks(SECTOR_BYTES).map(entry).collect();
        let (journal_sender, journal) = mpsc::channel(QUEUE_CAPACITY);
        let (streams_sender, streams) = mpsc::channel(QUEUE_CAPACITY);
        let (background_sender, background) = mpsc::channel(QUEUE_CAPACITY);
        let device = Arc::new(Self {
            id: DiskId(superblock.disk),
            profile,
            is_encrypted,
            cache_pages: (geometry.pages() as f64 * cache) as u64,
            geometry,
            queues: [journal_sender, streams_sender, background_sender],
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
            opened: monotonic_now(),
            last_pass: Default::default(),
        });
        let serving = device
            .clone()
            .serve(storage, [journal, streams, background]);
        Ok((device, serving))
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
            self.state().busy_since = Some(monotonic_now());
            self.perform(&storage, op).await;
            self.state().busy_since = None;
        }
    }

    /// Does one IO. On an error it fails the device before it drops the reply, so the sender finds
    /// the device closed.
    async fn perform(&self, storage: &impl Device, op: Op) {
        let fail = |error: io::Error| self.fail(Error::from(error).to_string());
        match op {
            Op::Read { reply, .. } if reply.is_closed() => {}
            Op::Read {
                allocation: _allocation,
                spans,
                reply,
            } => match read(storage, spans).await {
                Ok(bytes) => {
                    let _ = reply.send(bytes);
                }
                Err(error) => fail(error),
            },
            Op::Write {
                allocation,
                parts,
                reply,
            } => {
                self.written_bytes.fetch_add(
                    parts.iter().map(|(_, data)| data.len() as u64).sum(),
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

    /// Overwrites every free page with zeros, so that erased footage cannot be read back. Returns
    /// false if the device closed first.
    pub async fn overwrite_free_pages(self: Arc<Self>) -> bool {
        let asked = monotonic_now();
        let mut last_pass = self.last_pass.lock().await;
        // The disks that share the device share a pass.
        if last_pass.is_some_and(|began| asked < began) {
            return true;
        }
        let began = monotonic_now();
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

    /// Overwrites those of `pages` that are free, and adds the others to `taken`. `None` if the
    /// device closed first.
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
            let began = monotonic_now();
            let (reply, answer) = oneshot::channel();
            let allocation = Allocation::new(self.clone(), vec![piece], AllocationKind::Buffer);
            self.send(Priority::Background, Op::Overwrite { allocation, reply })
                .await?;
            answer.await.ok()?;
            tokio::time::sleep((monotonic_now() - began) * OVERWRITE_REST_FACTOR).await;
        }
        Some(())
    }

    async fn send(&self, priority: Priority, op: Op) -> Option<()> {
        self.queues[priority as usize].send(op).await.ok()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Closes the device because of a fault. The first reason is the one that is reported.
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

    /// Whether the device has failed or been closed, so that nothing more can be read from it.
    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// How long the IO that is under way has taken; zero if the device is idle.
    pub fn stall(&self) -> Duration {
        self.state()
            .busy_since
            .map(|since| monotonic_now().saturating_sub(since))
            .unwrap_or_default()
    }

    /// Whether the device is open and takes new allocations.
    pub fn is_serving(&self) -> bool {
        !self.is_closed() && !self.is_leaving.load(Ordering::SeqCst)
    }

    /// Whether the device is serving, and is not stalled in an IO.
    pub fn is_responsive(&self) -> bool {
        self.is_serving() && self.stall() < BANK_TIMEOUT
    }

    /// The capacity for journal segments and viewers' buffers, in bytes.
    pub fn buffer_bytes(&self) -> u64 {
        self.geometry.capacity() - self.cache_bytes()
    }

    /// The capacity of the cache, in bytes.
    pub fn cache_bytes(&self) -> u64 {
        self.cache_pages * self.geometry.page_bytes
    }

    /// The bytes that journal segments and viewers' buffers are using.
    pub fn buffered_bytes(&self) -> u64 {
        let state = self.state();
        let pages = self.geometry.pages() - state.space.free_pages() - state.cached_pages;
        pages * self.geometry.page_bytes
    }

    /// The bytes that the cache is using.
    pub fn cached_bytes(&self) -> u64 {
        self.state().cached_pages * self.geometry.page_bytes
    }

    /// The mean write rate since the device was opened, for judging its wear.
    pub fn written_bytes_per_day(&self) -> u64 {
        let days = monotonic_now()
            .saturating_sub(self.opened)
            .as_secs_f64()
            .max(1.0)
            / 86_400.0;
        (self.written_bytes.load(Ordering::Relaxed) as f64 / days) as u64
    }

    /// The size of an allocation for `bytes`: whole pages, and at least one.
    pub fn rounded(&self, bytes: u64) -> u64 {
        bytes.max(1).next_multiple_of(self.geometry.page_bytes)
    }

    /// Allocates `bytes` in the cache or in the buffer. `None` if that part of the device is full.
    pub fn allocate(self: &Arc<Self>, bytes: u64, is_cache: bool) -> Option<Arc<Allocation>> {
        let pages = self.take_pages(&mut self.state(), bytes, is_cache)?;
        let kind = if is_cache {
            AllocationKind::Cache
        } else {
            AllocationKind::Buffer
        };
        Some(Allocation::new(self.clone(), pages, kind))
    }

    fn take_pages(&self, state: &mut State, bytes: u64, is_cache: bool) -> Option<Vec<Range<u64>>> {
        let pages = self.rounded(bytes) / self.geometry.page_bytes;
        let for_cache = self.cache_pages - state.cached_pages;
        let free = if is_cache {
            for_cache
        } else {
            state.space.free_pages().saturating_sub(for_cache)
        };
        if !self.is_serving() || pages > free {
            return None;
        }
        let sections = state.space.allocate_all(pages)?;
        if is_cache {
            state.cached_pages += pages;
        }
        Some(sections.into_iter().map(Section::pages).collect())
    }

    /// Allocates a segment of `disk`'s journal, with room for several writes of `bytes`, or else
    /// for one. `None` if the device or its directory is full.
    pub fn new_segment(self: &Arc<Self>, disk: DiskId, bytes: u64) -> Option<Arc<Allocation>> {
        let usual = (self.buffer_bytes() / 64).min(64 * MIB).max(bytes);
        let mut state = self.state();
        let entry = state.directory.iter().position(Option::is_none)?;
        let pages = [usual, bytes]
            .into_iter()
            .find_map(|bytes| self.take_pages(&mut state, bytes, false))?;
        if pages.len() > MAX_SECTIONS {
            for pages in pages {
                state.space.release(pages);
            }
            return None;
        }
        let segment = BankSegment::new(disk, random_id(), &pages);
        let allocation = Allocation::journal(self.clone(), entry, &segment);
        state.directory[entry] = Some(DirectoryEntry {
            segment,
            allocation: Arc::downgrade(&allocation),
        });
        Some(allocation)
    }

    /// The segments of `disk`'s journal that the directory lists.
    pub fn segments_of(self: &Arc<Self>, disk: DiskId) -> Vec<Arc<Allocation>> {
        let mut state = self.state();
        let mut segments = Vec::new();
        for (index, entry) in state.directory.iter_mut().enumerate() {
            let Some(entry) = entry.as_mut().filter(|entry| entry.segment.disk == disk.0) else {
                continue;
            };
            let allocation = entry
                .allocation
                .upgrade()
                .unwrap_or_else(|| Allocation::journal(self.clone(), index, &entry.segment));
            entry.allocation = Arc::downgrade(&allocation);
            segments.push(allocation);
        }
        segments
    }

    /// Any disk that has a journal segment on this device; `None` if the directory is empty.
    pub fn any_owner(&self) -> Option<DiskId> {
        self.state()
            .directory
            .iter()
            .flatten()
            .next()
            .map(|entry| DiskId(entry.segment.disk))
    }

    fn offset_of_entry(&self, entry: usize) -> u64 {
        self.geometry.table_half(0).start + (entry * SECTOR_BYTES) as u64
    }
}

async fn read(storage: &impl Device, spans: Vec<Range<u64>>) -> io::Result<Bytes> {
    let length = |span: &Range<u64>| (span.end - span.start) as usize;
    let mut buffer = aligned_buffer(spans.iter().map(length).sum());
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
