//! The index of a disk's blocks in its bank's cache.
//!
//! The cache is filled from reads that viewers cause anyway, when the bank has nothing else to do.
//! The worker owns the index and keeps it only in memory, so the cache is empty after a restart.
//! When a device fails, its copies are dropped and the blocks are read from the disk.

use std::cell::Cell;
use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use stagger_model::admission::BOOKING_HORIZON;
use stagger_model::bank::{CacheLayout, Popularity};
use stagger_model::{BlockNumber, MonoTime, StrandId, WallTime};
use stagger_rpc::monotonic_now;

use super::status::CacheTally;
use crate::bank::{BankDevice, BankFragment, FragmentSource, Pool};
use crate::store::ReadOutcome;

type BlockKey = (StrandId, BlockNumber);
/// Blocks that were to be cached, each with the copies that it got.
pub type Filled = Vec<(BlockKey, Vec<BankFragment>)>;

/// The most blocks on their way into the cache at once. Any more are left for their next reader.
const MAX_FILLING_BLOCKS: usize = 256;
const MIN_EVICTION_INTERVAL: Duration = Duration::from_secs(1);
/// Eviction looks at every cached block, so each lengthens the interval by this much.
const EVICTION_INTERVAL_PER_BLOCK: Duration = Duration::from_micros(200);
/// The hit rate is averaged over about this many blocks.
const HIT_RATE_WINDOW: f64 = 4096.0;

/// A cached block.
struct Entry {
    copies: Vec<BankFragment>,
    /// The block is not evicted as unpopular before this time, because admission may be counting on
    /// it.
    promised_until: Cell<MonoTime>,
}

impl Entry {
    /// The copies whose devices are responsive.
    fn readable(&self) -> impl Iterator<Item = &BankFragment> + Clone {
        self.copies
            .iter()
            .filter(|copy| copy.allocation.device.is_responsive())
    }
}

/// Which of a disk's blocks are cached, and how popular its blocks are.
#[derive(Default)]
pub struct BankCache {
    popularity: Popularity<BlockKey>,
    entries: BTreeMap<BlockKey, Entry>,
    /// The blocks that are being copied to the cache.
    filling: HashSet<BlockKey>,
    evict_at: MonoTime,
    /// Rotates reads over the copies of a block.
    next_copy: usize,
    pub tally: CacheTally,
}

fn keys(strand: StrandId, blocks: &Range<BlockNumber>) -> impl Iterator<Item = BlockKey> + use<> {
    (blocks.start.0..blocks.end.0).map(move |number| (strand, BlockNumber(number)))
}

impl BankCache {
    /// The cached copies of `blocks`; `None` unless all of them are cached.
    pub fn find(
        &mut self,
        strand: StrandId,
        blocks: &Range<BlockNumber>,
    ) -> Option<Vec<ReadOutcome>> {
        self.next_copy += 1;
        let copy = |key: BlockKey| {
            let (_, number) = key;
            let copies = self.entries.get(&key)?.readable();
            let copy = copies
                .clone()
                .nth(self.next_copy.checked_rem(copies.count())?)?;
            Some((number, Ok(FragmentSource::OnBank(copy.clone()))))
        };
        keys(strand, blocks).map(copy).collect()
    }

    /// Counts a viewer's read of `blocks`, which have `bytes` in all, towards their popularity and
    /// the hit rate.
    pub fn count(
        &mut self,
        pool: &Pool,
        strand: StrandId,
        blocks: &Range<BlockNumber>,
        bytes: u64,
        is_hit: bool,
    ) {
        let (devices, _) = pool.cache();
        let capacity = pool.cache_bytes();
        let Some(first) = devices.first() else { return };
        let each = first.rounded(bytes / (blocks.end.0 - blocks.start.0));
        for key in keys(strand, blocks) {
            self.popularity.read(key, each, capacity, monotonic_now());
            let keep = 1.0 - 1.0 / HIT_RATE_WINDOW;
            self.tally.hits = self.tally.hits * keep + f64::from(u8::from(is_hit));
            self.tally.reads = self.tally.reads * keep + 1.0;
        }
    }

    /// A future that copies the popular blocks of `read` to the cache; `None` if there are none.
    pub fn fill(
        &mut self,
        pool: &Pool,
        strand: StrandId,
        read: &[ReadOutcome],
    ) -> Option<LocalBoxFuture<'static, Filled>> {
        let mut wanted = Vec::new();
        for (number, found) in read {
            let key = (strand, *number);
            let is_wanted = self.popularity.wants(key)
                && !self.entries.contains_key(&key)
                && self.filling.len() < MAX_FILLING_BLOCKS;
            if is_wanted && let Ok(source) = found {
                let is_new = self.filling.insert(key);
                if is_new {
                    wanted.push((key, source.clone()));
                }
            }
        }
        if wanted.is_empty() {
            return None;
        }
        let (devices, layout) = pool.cache();
        Some(Box::pin(async move {
            let mut filled = Vec::new();
            for (key, source) in wanted {
                let (_, number) = key;
                let at = (strand.0.wrapping_add(number.0) % devices.len().max(1) as u64) as usize;
                let targets = if layout == CacheLayout::Striped {
                    devices.get(at..=at).unwrap_or_default()
                } else {
                    &devices
                };
                filled.push((key, copy(&source, targets).await.unwrap_or_default()));
            }
            filled
        }))
    }

    /// Adds the copies that a future from [`Self::fill`] has made.
    pub fn filled(&mut self, filled: Filled) {
        for (key, copies) in filled {
            self.filling.remove(&key);
            if !copies.is_empty() {
                let entry = Entry {
                    copies,
                    promised_until: Cell::default(),
                };
                self.entries.insert(key, entry);
            }
        }
    }

    /// The cached blocks of a strand between two times. They then stay for as long as a viewer is
    /// booked ahead.
    pub fn promise(
        &self,
        strand: StrandId,
        from: WallTime,
        to: WallTime,
    ) -> Vec<Range<BlockNumber>> {
        let mut ranges = Vec::<Range<BlockNumber>>::new();
        let until = monotonic_now() + BOOKING_HORIZON;
        let is_within = |copy: &BankFragment| copy.info.from <= to && from <= copy.info.to;
        let of_strand = self
            .entries
            .range((strand, BlockNumber(0))..=(strand, BlockNumber::LIMIT));
        // Promise only popular blocks, or viewers who keep coming near the others would keep them
        // for ever.
        let chosen = of_strand.filter(|(key, _)| self.popularity.is_chosen(**key));
        for (&(_, number), entry) in chosen.filter(|(_, entry)| entry.readable().any(is_within)) {
            entry.promised_until.set(until);
            match ranges.last_mut().filter(|last| last.end == number) {
                Some(last) => last.end = number + 1,
                None => ranges.push(number..number + 1),
            }
        }
        ranges
    }

    /// If eviction is due, drops the blocks that are no longer popular, that failed devices had, or
    /// that the disk no longer `holds`.
    pub fn evict(&mut self, now: MonoTime, holds: impl Fn(StrandId, BlockNumber) -> bool) {
        if self.evict_at <= now {
            self.evict_at = now
                + MIN_EVICTION_INTERVAL
                + EVICTION_INTERVAL_PER_BLOCK * self.entries.len() as u32;
            self.popularity.cool(now);
            self.entries.retain(|&key, entry| {
                let (strand, number) = key;
                entry
                    .copies
                    .retain(|copy| copy.allocation.device.is_serving());
                !entry.copies.is_empty()
                    && (self.popularity.is_chosen(key) || now < entry.promised_until.get())
                    && holds(strand, number)
            });
        }
    }

    /// As [`Self::evict`], whether or not eviction is due.
    pub fn evict_now(&mut self, holds: impl Fn(StrandId, BlockNumber) -> bool) {
        self.evict_at = MonoTime::ZERO;
        self.evict(stagger_rpc::monotonic_now(), holds);
    }
}

/// Copies a fragment to the cache of each of `targets`. `None` if it is damaged, or any of them is
/// full or fails.
async fn copy(source: &FragmentSource, targets: &[Arc<BankDevice>]) -> Option<Vec<BankFragment>> {
    let allocations = targets
        .iter()
        .map(|device| device.allocate(source.info().length.into(), true))
        .collect::<Option<Vec<_>>>()?;
    let fragment = source.load().await.ok()?;
    if !fragment.is_intact() {
        return None;
    }
    let mut copies = Vec::new();
    for allocation in allocations {
        copies.extend(allocation.fill(std::slice::from_ref(&fragment)).await?);
    }
    Some(copies)
}
