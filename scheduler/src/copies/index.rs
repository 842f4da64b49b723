//! Splits the catalog into ranges of keys, and keeps the names of their pieces up to date.
//!
//! Whether a range starts at a key depends only on that entry. A change therefore leaves all other
//! ranges as they are, and a new leader arrives at the pieces that the disks already have. The
//! writer owns the [`Index`], in memory only. A range that fails to be read stays stale, and is
//! read at the next refresh.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;

use ring::digest;
use stagger_rpc::blobs::{BlobListing, MAX_BLOB_BYTES};

use super::key::{CopyKey, SEAL_BYTES};
use super::manifest::{Contents, PIECE_BIT, Part};
use super::tracking::Tracker;
use crate::store::encoding::encode;
use crate::store::{CatalogError, CatalogStore, END, Entry};

/// The initial mean size of a tier's ranges. It doubles while the tier is larger than
/// [`MAX_RANGES_IN_TIER`] such ranges, since a disk can hold only some hundreds of blobs.
const MIN_MEAN_RANGE_BYTES: u64 = 128 << 10;
const MAX_MEAN_RANGE_BYTES: u64 = 4 << 20;
const MAX_RANGES_IN_TIER: u64 = 128;
/// Maximum size of a piece. A longer range is stored as several pieces.
const MAX_PIECE_BYTES: usize = MAX_BLOB_BYTES - SEAL_BYTES as usize;
/// Maximum size of a tier's first range for it to be stored inside the manifest.
const MAX_INLINE_BYTES: usize = 16 << 10;
/// The bytes that listing one piece adds to the manifest.
const PIECE_ENTRY_BYTES: u64 = 40;
/// Maximum bytes of pieces kept in memory until they are written. The rest is read again.
const MAX_CACHED_BYTES: usize = 24 << 20;
/// After this many passes that commits have overtaken, commits are paused for one pass.
const UNPAUSED_PASSES: usize = 3;
/// Commits are paused only if at most this many ranges are stale.
const MAX_PAUSED_RANGES: usize = 16;

/// The priority of a range, highest first, on a disk that is too small for the whole catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Tier {
    /// Everything that a recovery cannot do without.
    Essential,
    /// The audit log's counts, without which its entries cannot be found.
    AuditIndex,
    Audit,
    /// The takes, which the disks and the archive can list again.
    Takes,
}

/// The first key of each span of keys, and its tier. A range always starts at each of these keys.
const TIERS: [(&str, Tier); 8] = [
    ("", Tier::Essential),
    ("archived/", Tier::Takes),
    ("archived0", Tier::Essential),
    ("audit-hour/", Tier::AuditIndex),
    ("audit/", Tier::Audit),
    ("audit0", Tier::Essential),
    ("take/", Tier::Takes),
    ("take0", Tier::Essential),
];

fn tier_of(key: &str) -> Tier {
    TIERS
        .iter()
        .rfind(|(start, _)| *start <= key)
        .map_or(Tier::Essential, |(_, tier)| *tier)
}

fn is_tier_start(key: &str) -> bool {
    TIERS.iter().any(|(start, _)| *start == key)
}

/// Whether a range starts at this entry. The key's hash decides, with a probability proportional to
/// the entry's size.
fn starts_range((key, value): &Entry, mean_range_bytes: u64) -> bool {
    let hash = digest::digest(&digest::SHA256, key.as_bytes());
    let hash = u64::from_le_bytes(*hash.as_ref().first_chunk().expect("SHA-256 has 32 bytes"));
    hash % mean_range_bytes < (key.len() + value.len()) as u64
}

/// One range of the catalog's keys, as it is stored in a copy.
#[derive(Clone, Debug)]
struct KeyRange {
    part: Part,
    /// The size of the range's encoded entries, in bytes.
    length: u64,
}

impl KeyRange {
    const EMPTY: Self = Self {
        part: Part::Inline(Vec::new()),
        length: 0,
    };

    /// The bytes of a disk's blob limit that the range uses.
    fn cost(&self, disk: &BlobListing) -> u64 {
        let Part::Pieces(pieces) = &self.part else {
            // The manifest stores the range in hexadecimal.
            return self.length * 2;
        };
        let length_of =
            |at: u64| (self.length - at * MAX_PIECE_BYTES as u64).min(MAX_PIECE_BYTES as u64);
        (0..pieces.len() as u64)
            .map(|at| disk.cost(length_of(at) + SEAL_BYTES) + PIECE_ENTRY_BYTES)
            .sum()
    }
}

/// The ranges that make up a copy of the catalog.
pub struct Index {
    key: CopyKey,
    /// The ranges, by their first keys. Each ends where the next starts.
    ranges: BTreeMap<String, KeyRange>,
    /// The first keys of the ranges that must be read again.
    stale: BTreeSet<String>,
    /// The mean range size of each tier in which it has grown. It never shrinks, since each change
    /// rewrites the tier.
    lengthened: BTreeMap<Tier, u64>,
    /// The content of recently read pieces, by name.
    cache: HashMap<u64, Vec<u8>>,
    cached_bytes: usize,
}

impl Index {
    pub fn new(key: CopyKey) -> Self {
        let stale: BTreeSet<String> = TIERS.iter().map(|(start, _)| start.to_string()).collect();
        let ranges = stale
            .iter()
            .map(|start| (start.clone(), KeyRange::EMPTY))
            .collect();
        Self {
            key,
            ranges,
            stale,
            lengthened: BTreeMap::new(),
            cache: HashMap::new(),
            cached_bytes: 0,
        }
    }

    /// Reads what has changed, until the index describes the catalog as it was at one moment.
    pub async fn refresh(
        &mut self,
        catalog: &dyn CatalogStore,
        tracker: &Tracker,
    ) -> Result<(), CatalogError> {
        let mut passes = 0;
        loop {
            let (changes, pause) = tracker.take_changes().await;
            for prefix in changes {
                self.mark_stale(&prefix);
            }
            let is_last = self.stale.is_empty()
                || passes >= UNPAUSED_PASSES && self.stale.len() <= MAX_PAUSED_RANGES;
            let _pause = is_last.then_some(pause);
            // Go backwards, since a range that has lost its first key joins the one before it.
            while let Some(start) = self.stale.last().cloned() {
                self.reload(catalog, &start).await?;
                self.stale.remove(&start);
            }
            if self.lengthen_ranges() {
                passes = 0;
            } else if is_last {
                return Ok(());
            } else {
                passes += 1;
            }
        }
    }

    /// Marks every range that may contain a key with `prefix`.
    fn mark_stale(&mut self, prefix: &str) {
        let first = self.ranges.range(..=prefix.to_owned()).next_back();
        let others = self
            .ranges
            .range(prefix.to_owned()..format!("{prefix}{END}"));
        self.stale.extend(
            first
                .into_iter()
                .chain(others)
                .map(|(start, _)| start.clone()),
        );
    }

    /// The key at which the range at `start` ends.
    fn end_of(&self, start: &str) -> String {
        let mut later = self
            .ranges
            .range::<str, _>((Bound::Excluded(start), Bound::Unbounded));
        later.next().map_or(END, |(next, _)| next).to_owned()
    }

    /// Reads the range at `start` again, splitting it or merging it with the previous one as
    /// needed.
    async fn reload(
        &mut self,
        catalog: &dyn CatalogStore,
        start: &str,
    ) -> Result<(), CatalogError> {
        let end = self.end_of(start);
        let mut page = catalog.page(start, &end).await?;
        let mean_bytes = self.mean_range_bytes(tier_of(start));
        let still_starts = is_tier_start(start)
            || page
                .entries
                .first()
                .is_some_and(|first @ (key, _)| key == start && starts_range(first, mean_bytes));
        if !still_starts {
            self.ranges.remove(start);
            let before = self.ranges.range(..start.to_owned()).next_back();
            self.stale.extend(before.map(|(start, _)| start.clone()));
            return Ok(());
        }
        let mut found = Vec::new();
        let mut current = start.to_owned();
        let mut bytes = Vec::new();
        loop {
            for entry in page.entries {
                let (key, value) = &entry;
                if *key != current && starts_range(&entry, mean_bytes) {
                    let range = self.describe(&current, std::mem::take(&mut bytes));
                    found.push((std::mem::replace(&mut current, key.clone()), range));
                }
                encode(&mut bytes, key, value);
            }
            let Some(next) = page.next else { break };
            page = catalog.page(&next, &end).await?;
        }
        let last = self.describe(&current, bytes);
        found.push((current, last));
        self.ranges.extend(found);
        Ok(())
    }

    /// Splits any tier that has grown afresh, into longer ranges. Returns whether there was one.
    fn lengthen_ranges(&mut self) -> bool {
        let mut lengths = BTreeMap::<Tier, u64>::new();
        for (start, range) in &self.ranges {
            *lengths.entry(tier_of(start)).or_default() += range.length;
        }
        let mut has_grown = false;
        for (tier, length) in lengths {
            let wanted = length
                .div_ceil(MAX_RANGES_IN_TIER)
                .next_power_of_two()
                .min(MAX_MEAN_RANGE_BYTES);
            if wanted > self.mean_range_bytes(tier) {
                self.lengthened.insert(tier, wanted);
                self.ranges
                    .retain(|start, _| tier_of(start) != tier || is_tier_start(start));
                self.stale.extend(
                    self.ranges
                        .keys()
                        .filter(|start| tier_of(start) == tier)
                        .cloned(),
                );
                has_grown = true;
            }
        }
        has_grown
    }

    fn mean_range_bytes(&self, tier: Tier) -> u64 {
        self.lengthened
            .get(&tier)
            .copied()
            .unwrap_or(MIN_MEAN_RANGE_BYTES)
    }

    /// Splits a range's encoded entries into named pieces, and caches them.
    fn describe(&mut self, start: &str, bytes: Vec<u8>) -> KeyRange {
        let length = bytes.len() as u64;
        if is_tier_start(start) && bytes.len() <= MAX_INLINE_BYTES {
            return KeyRange {
                part: Part::Inline(bytes),
                length,
            };
        }
        let mut pieces = Vec::new();
        for content in bytes.chunks(MAX_PIECE_BYTES) {
            let piece = self.key.name(content) | PIECE_BIT;
            pieces.push(piece);
            if self.cached_bytes >= MAX_CACHED_BYTES {
                self.clear_cache();
            }
            self.cached_bytes += content.len();
            self.cache.insert(piece, content.to_vec());
        }
        KeyRange {
            part: Part::Pieces(pieces),
            length,
        }
    }

    pub fn clear_cache(&mut self) {
        self.cache.clear();
        self.cached_bytes = 0;
    }

    /// Selects the ranges for a copy that may use `budget_bytes` of `disk`. Returns `None` if even
    /// the essential ranges do not fit.
    pub fn select(&self, disk: &BlobListing, budget_bytes: u64) -> Option<Contents> {
        // Within a tier the last keys come first, so that the newest audit entries are kept.
        let mut ranges: Vec<_> = self.ranges.iter().rev().collect();
        ranges.sort_by_key(|(start, _)| tier_of(start));
        let mut contents = Contents::default();
        let mut bytes = 0;
        for (start, range) in ranges.into_iter().filter(|(_, range)| range.length > 0) {
            bytes += range.cost(disk);
            match (tier_of(start), bytes <= budget_bytes) {
                (Tier::Essential, true) => contents.essential.push(range.part.clone()),
                (Tier::Essential, false) => return None,
                (_, true) => contents.optional.push(range.part.clone()),
                (_, false) => return Some(contents),
            }
        }
        contents.is_complete = true;
        Some(contents)
    }

    /// The first key and the pieces of each range.
    pub fn ranges(&self) -> impl Iterator<Item = (&str, &[u64])> {
        self.ranges
            .iter()
            .map(|(start, range)| (start.as_str(), range.part.pieces()))
    }

    /// Reads the content of each piece of the range at `start`. Returns `None` if the range has
    /// changed since the last refresh.
    pub async fn content(
        &self,
        catalog: &dyn CatalogStore,
        start: &str,
    ) -> Result<Option<Vec<Vec<u8>>>, CatalogError> {
        let pieces = self.ranges[start].part.pieces();
        let cached: Option<Vec<_>> = pieces
            .iter()
            .map(|piece| self.cache.get(piece).cloned())
            .collect();
        if cached.is_some() {
            return Ok(cached);
        }
        let end = self.end_of(start);
        let mut bytes = Vec::new();
        let mut next = Some(start.to_owned());
        while let Some(from) = next {
            let page = catalog.page(&from, &end).await?;
            for (key, value) in &page.entries {
                encode(&mut bytes, key, value);
            }
            next = page.next;
        }
        let contents = bytes.chunks(MAX_PIECE_BYTES);
        let names = contents
            .clone()
            .map(|content| self.key.name(content) | PIECE_BIT);
        Ok(names
            .eq(pieces.iter().copied())
            .then(|| contents.map(<[u8]>::to_vec).collect()))
    }
}
