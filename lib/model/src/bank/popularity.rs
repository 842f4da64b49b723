//! Decides what a cache holds, and whether it is worth filling.
//!
//! It keeps the hottest blocks that would fit, by name only, and counts how many reads those would
//! have served. A cache is filled only while that is enough, so flat popularity wears nothing out.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::time::Duration;

use crate::Moment;

const HALF_LIFE: Duration = Duration::from_secs(3600);
/// The heat of a block that has been read again, and of one that is forgotten.
const WARM: f64 = 1.5;
const COLD: f64 = 0.25;
/// Below this share of hits, a cache is written about as much as it is read.
pub(super) const WORTHWHILE: f64 = 0.25;
/// The share of hits is over about so many reads.
const RECENT_READS: f64 = 4096.0;
/// These bound its memory. Each disk has so many blocks in a cache at most.
pub const MOST_CHOSEN: usize = 1 << 18;
const MOST_OTHERS: usize = 1 << 16;

/// The logarithm of a heat, plus the time, so that blocks keep their order as they cool.
type Score = i64;
const PER_HALVING: f64 = 1e6;

fn score(heat: f64, now: Moment) -> Score {
    ((heat.log2() + now.div_duration_f64(HALF_LIFE)) * PER_HALVING) as Score
}

fn heat(score: Score, now: Moment) -> f64 {
    (score as f64 / PER_HALVING - now.div_duration_f64(HALF_LIFE)).exp2()
}

#[derive(Debug)]
pub struct Popularity<K> {
    /// With their sizes.
    known: HashMap<K, (Score, u64)>,
    chosen: BTreeSet<(Score, K)>,
    others: BTreeSet<(Score, K)>,
    chosen_bytes: u64,
    hits: f64,
    reads: f64,
}

impl<K> Default for Popularity<K> {
    fn default() -> Self {
        let (known, chosen, others, chosen_bytes, hits, reads) = Default::default();
        Self {
            known,
            chosen,
            others,
            chosen_bytes,
            hits,
            reads,
        }
    }
}

impl<K: Copy + Ord + Hash> Popularity<K> {
    /// Counts a read of a block, for a cache of `capacity` bytes.
    pub fn read(&mut self, key: K, bytes: u64, capacity: u64, now: Moment) {
        let is_hit = self.is_chosen(key);
        let keep = 1.0 - 1.0 / RECENT_READS;
        (self.hits, self.reads) = (
            self.hits * keep + f64::from(u8::from(is_hit)),
            self.reads * keep + 1.0,
        );
        let warmth = self.forget(key).map_or(0.0, |score| heat(score, now)) + 1.0;
        let is_full =
            |all: &Self| all.chosen_bytes + bytes > capacity || all.chosen.len() >= MOST_CHOSEN;
        // Only for one that is clearly hotter, or equals would push each other out for ever.
        while warmth >= WARM
            && is_full(self)
            && let Some(&(coldest, other)) = self
                .chosen
                .first()
                .filter(|first| heat(first.0, now) * WARM < warmth)
        {
            self.chosen.pop_first();
            self.chosen_bytes -= self.known[&other].1;
            self.others.insert((coldest, other));
        }
        let entry = (score(warmth, now), key);
        self.known.insert(key, (entry.0, bytes));
        if warmth >= WARM && !is_full(self) {
            self.chosen.insert(entry);
            self.chosen_bytes += bytes;
        } else {
            self.others.insert(entry);
        }
        while let Some(&(_, key)) = self
            .others
            .first()
            .filter(|_| self.others.len() > MOST_OTHERS)
        {
            self.forget(key);
        }
    }

    /// Forgets the blocks that nobody has read for hours.
    pub fn cool(&mut self, now: Moment) {
        let is_cold = |first: &&(Score, K)| first.0 < score(COLD, now);
        while let Some(&(_, key)) = self
            .chosen
            .first()
            .filter(is_cold)
            .or(self.others.first().filter(is_cold))
        {
            self.forget(key);
        }
    }

    fn forget(&mut self, key: K) -> Option<Score> {
        let (score, bytes) = self.known.remove(&key)?;
        self.others.remove(&(score, key));
        self.chosen_bytes -= if self.chosen.remove(&(score, key)) {
            bytes
        } else {
            0
        };
        Some(score)
    }

    /// Whether a cache that has the block should keep it.
    pub fn is_chosen(&self, key: K) -> bool {
        self.known
            .get(&key)
            .is_some_and(|known| self.chosen.contains(&(known.0, key)))
    }

    /// Whether a cache that lacks it should be given it.
    pub fn wants(&self, key: K) -> bool {
        self.hits >= self.reads * WORTHWHILE && self.is_chosen(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bank::Skew;

    /// With room for a tenth of 10,000 blocks: the blocks written, and the share of later reads served.
    fn cache(skew: Skew) -> (u32, f64) {
        let (mut popularity, mut random) = (Popularity::default(), fastrand::Rng::with_seed(7));
        let (mut cached, mut written, mut hits) = (BTreeSet::new(), 0, 0);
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
        (0..4).for_each(|_| popularity.read('a', 1, 10, Duration::ZERO));
        let is_kept = [3, 5].map(|hours| {
            popularity.cool(HALF_LIFE * hours);
            popularity.is_chosen('a')
        });
        assert_eq!(is_kept, [true, false]);
    }
}
