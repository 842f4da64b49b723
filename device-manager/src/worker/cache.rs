//! What a disk has in its bank's cache. It is filled from reads that viewers cause anyway, when the
//! bank has nothing else to do, and is known only in memory.

use std::cell::Cell;
use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use stagger_model::admission::HORIZON;
use stagger_model::bank::{CacheLayout, Popularity};
use stagger_model::sched::timing::Moment;
use stagger_model::{BlockNumber, StrandId, WallTime};
use stagger_rpc::moment;

use super::status::CacheTally;
use crate::bank::{BankDevice, BankFragment, FragmentSource, Pool};
use crate::store::ReadOutcome;

type BlockKey = (StrandId, BlockNumber);
/// Blocks that were to be cached, each with the copies that it got.
pub type Filled = Vec<(BlockKey, Vec<BankFragment>)>;

/// Any more are left for their next reader.
const MAX_FILLING_BLOCKS: usize = 256;
/// Weeding looks at every block, so a cache with many waits longer for its next look.
const WEEDING: (Duration, Duration) = (Duration::from_secs(1), Duration::from_micros(200));
/// The hit rate is over about so many blocks.
const HIT_RATE_WINDOW: f64 = 4096.0;

struct Entry {
    copies: Vec<BankFragment>,
    /// Admission may be counting on it until then.
    promised_until: Cell<Moment>,
}

impl Entry {
    fn readable(&self) -> impl Iterator<Item = &BankFragment> + Clone {
        self.copies
            .iter()
            .filter(|copy| copy.allocation.device.is_responsive())
    }
}

#[derive(Default)]
pub struct BankCache {
    popularity: Popularity<BlockKey>,
    entries: BTreeMap<BlockKey, Entry>,
    filling: HashSet<BlockKey>,
    evict_at: Moment,
    /// Takes the copies of a block in turn.
    next_copy: usize,
    pub tally: CacheTally,
}

fn keys(strand: StrandId, blocks: &Range<BlockNumber>) -> impl Iterator<Item = BlockKey> + use<> {
    (blocks.start.0..blocks.end.0).map(move |number| (strand, BlockNumber(number)))
}

impl BankCache {
    /// All of `blocks`, or nothing.
    pub fn find(
        &mut self,
        strand: StrandId,
        blocks: &Range<BlockNumber>,
    ) -> Option<Vec<ReadOutcome>> {
        self.next_copy += 1;
        let copy = |key: BlockKey| {
            let copies = self.entries.get(&key)?.readable();
            let copy = copies
                .clone()
                .nth(self.next_copy.checked_rem(copies.count())?)?;
            Some((key.1, Ok(FragmentSource::OnBank(copy.clone()))))
        };
        keys(strand, blocks).map(copy).collect()
    }

    /// Counts a viewer's read of `bytes`.
    pub fn count(
        &mut self,
        pool: &Pool,
        strand: StrandId,
        blocks: &Range<BlockNumber>,
        bytes: u64,
        is_hit: bool,
    ) {
        let (devices, capacity) = (pool.cache().0, pool.cache_bytes());
        let Some(first) = devices.first() else { return };
        let each = first.rounded(bytes / (blocks.end.0 - blocks.start.0));
        for key in keys(strand, blocks) {
            self.popularity.read(key, each, capacity, moment());
            let keep = 1.0 - 1.0 / HIT_RATE_WINDOW;
            self.tally.hits = self.tally.hits * keep + f64::from(u8::from(is_hit));
            self.tally.reads = self.tally.reads * keep + 1.0;
        }
    }

    /// The errand that caches those of `read` that are popular, if there are any.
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
            wanted.extend(
                found
                    .as_ref()
                    .ok()
                    .filter(|_| is_wanted && self.filling.insert(key))
                    .map(|source| (key, source.clone())),
            );
        }
        wanted.first()?;
        let (devices, layout) = pool.cache();
        Some(Box::pin(async move {
            let mut filled = Vec::new();
            for (key, source) in wanted {
                let at = (key.0.0.wrapping_add(key.1.0) % devices.len().max(1) as u64) as usize;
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

    pub fn filled(&mut self, filled: Filled) {
        for (key, copies) in filled {
            self.filling.remove(&key);
            self.entries.extend((!copies.is_empty()).then(|| {
                (
                    key,
                    Entry {
                        copies,
                        promised_until: Cell::default(),
                    },
                )
            }));
        }
    }

    /// What it has of a strand between two times. It keeps that for as long as a viewer is booked ahead.
    pub fn promise(
        &self,
        strand: StrandId,
        from: WallTime,
        to: WallTime,
    ) -> Vec<Range<BlockNumber>> {
        let (mut ranges, until) = (Vec::<Range<BlockNumber>>::new(), moment() + HORIZON);
        let is_within = |copy: &BankFragment| copy.info.from <= to && from <= copy.info.to;
        let of_strand = self
            .entries
            .range((strand, BlockNumber(0))..=(strand, BlockNumber::LIMIT));
        // Or viewers who keep coming near it would hold for ever what is no longer popular.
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

    /// Lets go of what has cooled, what its devices have lost, and what the disk no longer `holds`.
    pub fn evict(&mut self, now: Moment, holds: impl Fn(StrandId, BlockNumber) -> bool) {
        if self.evict_at <= now {
            self.evict_at = now + WEEDING.0 + WEEDING.1 * self.entries.len() as u32;
            self.popularity.cool(now);
            self.entries.retain(|&key, entry| {
                entry
                    .copies
                    .retain(|copy| copy.allocation.device.is_serving());
                !entry.copies.is_empty()
                    && (self.popularity.is_chosen(key) || now < entry.promised_until.get())
                    && holds(key.0, key.1)
            });
        }
    }

    /// As [`Self::evict`], without waiting for its turn.
    pub fn evict_now(&mut self, holds: impl Fn(StrandId, BlockNumber) -> bool) {
        self.evict_at = Moment::ZERO;
        self.evict(stagger_rpc::moment(), holds);
    }
}

async fn copy(source: &FragmentSource, targets: &[Arc<BankDevice>]) -> Option<Vec<BankFragment>> {
    let allocations = targets
        .iter()
        .map(|device| device.allocate(source.info().length.into(), true))
        .collect::<Option<Vec<_>>>()?;
    let (fragment, mut copies) = (
        [source
            .load()
            .await
            .ok()
            .filter(|fragment| fragment.is_intact())?],
        Vec::new(),
    );
    for allocation in allocations {
        copies.extend(allocation.fill(&fragment).await?);
    }
    Some(copies)
}
