//! Decides what a cache holds, and whether it is worth filling.
//!
//! [`Popularity`] tracks the keys of the hottest blocks that would fit, and counts how many reads
//! those would have served. A cache is filled only while that hit rate is high enough, so flat
//! popularity wears nothing out.
//!
//! Each disk's thread owns one. It holds no data and is not stored, so losing it only costs hits.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::time::Duration;

use crate::MonoTime;

/// Each read adds 1 to a block's heat, which halves in this time.
const HALF_LIFE: Duration = Duration::from_secs(3600);
/// Minimum heat for a block to be cached, which takes more than one read. To displace another
/// block, it must also be this many times hotter.
const WARM: f64 = 1.5;
/// The heat below which a block is forgotten.
const COLD: f64 = 0.25;
/// Minimum hit rate at which a cache is filled. Below it, a cache is written about as much as it is
/// read.
pub(super) const MIN_HIT_RATE: f64 = 0.25;
/// The hit rate is averaged over about this many reads.
const RECENT_READS: f64 = 4096.0;
/// Maximum number of cached blocks for one disk, which bounds the memory for tracking them.
pub const MAX_CACHED_BLOCKS: usize = 1 << 18;
/// Maximum number of uncached blocks whose heat is tracked.
const MAX_UNCACHED_BLOCKS: usize = 1 << 16;

/// The logarithm of a heat, plus the time, so that blocks keep their order as they cool.
type Score = i64;
/// The difference in [`Score`] that a factor of two in heat makes.
const PER_HALVING: f64 = 1e6;

/// The score of a block that has this `heat` at `now`.
fn score(heat: f64, now: MonoTime) -> Score {
    ((heat.log2() + now.div_duration_f64(HALF_LIFE)) * PER_HALVING) as Score
}

/// The heat at `now` of a block with this `score`.
fn heat(score: Score, now: MonoTime) -> f64 {
    (score as f64 / PER_HALVING - now.div_duration_f64(HALF_LIFE)).exp2()
}

/// A block whose heat is tracked.
#[derive(Clone, Copy, Debug)]
struct Tracked {
    score: Score,
    bytes: u64,
}

/// The cache policy for one disk. `K` identifies a block.
#[derive(Debug)]
pub struct Popularity<K> {
    known: HashMap<K, Tracked>,
    /// The blocks that belong in the cache, coldest first.
    chosen: BTreeSet<(Score, K)>,
    /// The other tracked blocks, coldest first.
    others: BTreeSet<(Score, K)>,
    chosen_bytes: u64,
    /// Decaying count of the reads that were of chosen blocks.
    hits: f64,
    /// Decaying count of all reads.
    reads: f64,
}

impl<K> Default for Popularity<K> {
    fn default() -> Self {
        Self {
            known: HashMap::new(),
            chosen: BTreeSet::new(),
            others: BTreeSet::new(),
            chosen_bytes: 0,
            hits: 0.0,
            reads: 0.0,
        }
    }
}

impl<K: Copy + Ord + Hash> Popularity<K> {
    /// Counts a read of a block, for a cache of `capacity` bytes.
    pub fn read(&mut self, key: K, bytes: u64, capacity: u64, now: MonoTime) {
        let is_hit = self.is_chosen(key);
        let keep = 1.0 - 1.0 / RECENT_READS;
        self.hits = self.hits * keep + f64::from(u8::from(is_hit));
        self.reads = self.reads * keep + 1.0;
        let warmth = self.forget(key).map_or(0.0, |score| heat(score, now)) + 1.0;
        let is_full = |all: &Self| {
            all.chosen_bytes + bytes > capacity || all.chosen.len() >= MAX_CACHED_BLOCKS
        };
        // Displace only clearly colder blocks, or equals would push each other out for ever.
        while warmth >= WARM
            && is_full(self)
            && let Some(&(coldest, other)) = self.chosen.first()
            && heat(coldest, now) * WARM < warmth
        {
            self.chosen.pop_first();
            self.chosen_bytes -= self.known[&other].bytes;
            self.others.insert((coldest, other));
        }
        let score = score(warmth, now);
        let entry = (score, key);
        self.known.insert(key, Tracked { score, bytes });
        if warmth >= WARM && !is_full(self) {
            self.chosen.insert(entry);
            self.chosen_bytes += bytes;
        } else {
            self.others.insert(entry);
        }
        while self.others.len() > MAX_UNCACHED_BLOCKS
            && let Some(&(_, key)) = self.others.first()
        {
            self.forget(key);
        }
    }

    /// Forgets the blocks that nobody has read for hours.
    pub fn cool(&mut self, now: MonoTime) {
        let is_cold = |&&(first, _): &&(Score, K)| first < score(COLD, now);
        while let Some(&(_, key)) = self
            .chosen
            .first()
            .filter(is_cold)
            .or(self.others.first().filter(is_cold))
        {
            self.forget(key);
        }
    }

    /// Stops tracking a block, and returns its score if it was tracked.
    fn forget(&mut self, key: K) -> Option<Score> {
        let Tracked { score, bytes } = self.known.remove(&key)?;
        self.others.remove(&(score, key));
        if self.chosen.remove(&(score, key)) {
            self.chosen_bytes -= bytes;
        }
        Some(score)
    }

    /// Whether a cache that has the block should keep it.
    pub fn is_chosen(&self, key: K) -> bool {
        self.known
            .get(&key)
            .is_some_and(|known| self.chosen.contains(&(known.score, key)))
    }

    /// Whether a cache that lacks the block should be given it.
    pub fn wants(&self, key: K) -> bool {
        self.hits >= self.reads * MIN_HIT_RATE && self.is_chosen(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bank::Skew;

    /// With room for a tenth of 10,000 blocks: the blocks written, and the share of later reads
    /// served.
    fn cache(skew: Skew) -> (u32, f64) {
        let mut popularity = Popularity::default();
        let mut random = fastrand::Rng::with_seed(7);
        let mut cached = BTreeSet::new();
        let mut written = 0;
        let mut hits = 0;
        let popular = (skew.footage * 10_000.0) as u32;
        for read in 0..60_000 {
            let block = if random.f64() < skew.viewers {
                random.u32(..popular)
            } else {
                random.u32(popular..10_000)
            };
            hits +=
                u32::from(read >= 30_000 && cached.contains(&block) && popularity.is_chosen(block));
            popularity.read(block, 1, 1000, Duration::from_millis(read * 10));
            written += u32::from(popularity.wants(block) && cached.insert(block));
        }
        (written, f64::from(hits) / 30_000.0)
    }

    #[test]
    fn skewed_popularity_is_cached_and_flat_popularity_writes_nothing() {
        let skew: Skew = "10:90".parse().unwrap();
        let (written, served) = cache(skew);
        assert!(
            written < 1200 && (served - skew.served(0.1)).abs() < 0.02,
            "{written} {served}"
        );
        assert_eq!((cache(Skew::FLAT), Skew::FLAT.served(0.1)), ((0, 0.0), 0.0));
    }

    #[test]
    fn what_was_popular_hours_ago_is_forgotten() {
        let mut popularity = Popularity::default();
        for _ in 0..4 {
            popularity.read('a', 1, 10, Duration::ZERO);
        }
        let is_kept = [3, 5].map(|hours| {
            popularity.cool(HALF_LIFE * hours);
            popularity.is_chosen('a')
        });
        assert_eq!(is_kept, [true, false]);
    }
}
