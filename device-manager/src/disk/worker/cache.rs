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

use crate::bank::{Banked, Kept, Pool, Unit};
use crate::store::Outcome;

type Key = (StrandId, BlockNumber);
/// Blocks that were to be cached, each with the copies that it got.
pub type Filled = Vec<(Key, Vec<Banked>)>;

/// Any more are left for their next reader.
const MOST_FILLING: usize = 256;
/// Weeding looks at every block, so a cache with many waits longer for its next look.
const WEEDING: (Duration, Duration) = (Duration::from_secs(1), Duration::from_micros(200));
/// The hit rate is over about so many blocks.
const RECENT: f64 = 4096.0;

struct Entry {
    copies: Vec<Banked>,
    /// Admission may be counting on it until then.
    promised_until: Cell<Moment>,
}

impl Entry {
    fn readable(&self) -> impl Iterator<Item = &Banked> + Clone {
        self.copies.iter().filter(|copy| copy.lot.unit.is_prompt())
    }
}

#[derive(Default)]
pub struct Cache {
    popularity: Popularity<Key>,
    entries: BTreeMap<Key, Entry>,
    filling: HashSet<Key>,
    weed_at: Moment,
    /// Takes the copies of a block in turn.
    turn: usize,
    /// Of viewers' recent blocks, those that it served, and all.
    pub tally: (f64, f64),
}

fn keys(strand: StrandId, blocks: &Range<BlockNumber>) -> impl Iterator<Item = Key> + use<> {
    (blocks.start.0..blocks.end.0).map(move |number| (strand, BlockNumber(number)))
}

impl Cache {
    /// All of `blocks`, or nothing.
    pub fn find(&mut self, strand: StrandId, blocks: &Range<BlockNumber>) -> Option<Vec<Outcome>> {
        self.turn += 1;
        let copy = |key: Key| {
            let copies = self.entries.get(&key)?.readable();
            let copy = copies.clone().nth(self.turn.checked_rem(copies.count())?)?;
            Some((key.1, Ok(Kept::OnBank(copy.clone()))))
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
        let (units, capacity) = (pool.cache().0, pool.cache_bytes());
        let Some(first) = units.first() else { return };
        let each = first.rounded(bytes / (blocks.end.0 - blocks.start.0));
        for key in keys(strand, blocks) {
            self.popularity.read(key, each, capacity, moment());
            let keep = 1.0 - 1.0 / RECENT;
            self.tally = (
                self.tally.0 * keep + f64::from(u8::from(is_hit)),
                self.tally.1 * keep + 1.0,
            );
        }
    }

    /// The errand that caches those of `read` that are popular, if there are any.
    pub fn fill(
        &mut self,
        pool: &Pool,
        strand: StrandId,
        read: &[Outcome],
    ) -> Option<LocalBoxFuture<'static, Filled>> {
        let mut wanted = Vec::new();
        for (number, found) in read {
            let key = (strand, *number);
            let is_wanted = self.popularity.wants(key)
                && !self.entries.contains_key(&key)
                && self.filling.len() < MOST_FILLING;
            wanted.extend(
                found
                    .as_ref()
                    .ok()
                    .filter(|_| is_wanted && self.filling.insert(key))
                    .map(|kept| (key, kept.clone())),
            );
        }
        wanted.first()?;
        let (units, layout) = pool.cache();
        Some(Box::pin(async move {
            let mut filled = Vec::new();
            for (key, kept) in wanted {
                let at = (key.0.0.wrapping_add(key.1.0) % units.len().max(1) as u64) as usize;
                let homes = if layout == CacheLayout::Striped {
                    units.get(at..=at).unwrap_or_default()
                } else {
                    &units
                };
                filled.push((key, copy(&kept, homes).await.unwrap_or_default()));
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
        let is_within = |copy: &Banked| copy.info.from <= to && from <= copy.info.to;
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
    pub fn weed(&mut self, now: Moment, holds: impl Fn(StrandId, BlockNumber) -> bool) {
        if self.weed_at <= now {
            self.weed_at = now + WEEDING.0 + WEEDING.1 * self.entries.len() as u32;
            self.popularity.cool(now);
            self.entries.retain(|&key, entry| {
                entry.copies.retain(|copy| copy.lot.unit.is_serving());
                !entry.copies.is_empty()
                    && (self.popularity.is_chosen(key) || now < entry.promised_until.get())
                    && holds(key.0, key.1)
            });
        }
    }

    /// As [`Self::weed`], without waiting for its turn.
    pub fn weed_now(&mut self, holds: impl Fn(StrandId, BlockNumber) -> bool) {
        self.weed_at = Moment::ZERO;
        self.weed(stagger_rpc::moment(), holds);
    }
}

async fn copy(kept: &Kept, homes: &[Arc<Unit>]) -> Option<Vec<Banked>> {
    let lots = homes
        .iter()
        .map(|unit| unit.allocate(kept.info().length.into(), true))
        .collect::<Option<Vec<_>>>()?;
    let (fragment, mut copies) = (
        [kept
            .load()
            .await
            .ok()
            .filter(|fragment| fragment.is_whole())?],
        Vec::new(),
    );
    for lot in lots {
        copies.extend(lot.fill(&fragment).await?);
    }
    Some(copies)
}
