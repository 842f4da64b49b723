//! Lists which blocks of a stream a disk has, a page at a time.
//!
//! Most listings need only the table. For footage with very many gaps the table has only outlines,
//! and the listing then stops for one read at a time, so that whoever drives it can do other work
//! in between.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use stagger_model::footage::coverage::{BlockRange, StrandInventory, join};
use stagger_model::{Strand, StrandId, StreamId, WallTime};

use super::Store;
use super::extent::ExtentId;
use crate::device::Device;

/// A page takes no further strand once it has this many block ranges.
const PAGE_BLOCK_RANGES: usize = 100_000;
/// A page takes no further strand once it has needed this many reads.
const PAGE_READS: usize = 8;

/// One page of a listing, while it is being put together.
#[derive(Debug)]
pub struct Listing {
    /// The strands that are left, with the lowest id last.
    strands: Vec<StrandId>,
    /// The block ranges that have been found for outlines of the next strand. The cache may not
    /// keep them all.
    found: HashMap<ExtentId, Arc<[BlockRange]>>,
    /// The outline that must be read before the listing can go on.
    unread: Option<ExtentId>,
    /// The strands that are finished.
    held: Vec<StrandInventory>,
    /// How many block ranges the page has so far.
    block_ranges: usize,
    /// How many reads the page has needed so far.
    reads: usize,
}

/// One page of a listing. All that it lists is durable after the next commit.
#[derive(Debug)]
pub struct ListingPage {
    pub held: Vec<StrandInventory>,
    /// The strand that the next page begins with, if there is one.
    pub next: Option<StrandId>,
}

impl Listing {
    fn of(mut strands: Vec<StrandId>) -> Self {
        strands.sort_unstable_by(|a, b| b.cmp(a));
        strands.dedup();
        Self {
            strands,
            found: HashMap::new(),
            unread: None,
            held: Vec::new(),
            block_ranges: 0,
            reads: 0,
        }
    }
}

impl<D: Device> Store<D> {
    /// Begins a page with the strands from `first` on, of the takes of `stream` that begin within
    /// `starts`.
    pub fn begin_listing(
        &self,
        stream: StreamId,
        starts: RangeInclusive<WallTime>,
        first: StrandId,
    ) -> Listing {
        let stored = self.table.strands_of(stream).map(|entry| &entry.strand);
        let journalled = self
            .pending
            .runs_of(stream)
            .filter(|run| run.is_journalled());
        let is_wanted =
            |strand: &&Arc<Strand>| first <= strand.id && starts.contains(&strand.take.start);
        let strands = stored
            .chain(journalled.map(|run| &run.strand))
            .filter(is_wanted);
        Listing::of(strands.map(|strand| strand.id).collect())
    }

    /// Goes on without IO. `None` if [`Self::read_for_listing`] is needed first.
    pub fn continue_listing(&self, listing: &mut Listing) -> Option<ListingPage> {
        while let Some(&id) = listing.strands.last() {
            let is_full = listing.block_ranges >= PAGE_BLOCK_RANGES || listing.reads >= PAGE_READS;
            if is_full && listing.found.is_empty() {
                break;
            }
            let mut block_ranges = Vec::new();
            // From the newest, as its index may list the others too.
            for (extent_id, extent) in self.table.extents_of(id).rev() {
                if !extent.is_outline {
                    block_ranges.extend_from_slice(&extent.block_ranges);
                    continue;
                }
                let found = listing
                    .found
                    .get(&extent_id)
                    .or(self.indexes.block_ranges(extent_id));
                let Some(found) = found.cloned() else {
                    listing.unread = Some(extent_id);
                    return None;
                };
                block_ranges.extend_from_slice(&found);
                listing.found.insert(extent_id, found);
            }
            let journalled = self.pending.of_strand(id).filter(|run| run.is_journalled());
            let waiting = journalled.flat_map(|run| run.fragments.values());
            block_ranges.extend(waiting.map(|source| BlockRange::from(source.info())));
            if let Some(strand) = self.strand(id) {
                let block_ranges = join(block_ranges, strand);
                listing.block_ranges += block_ranges.len() + 1;
                let damaged = self.damaged_of(id).collect();
                listing.held.push(StrandInventory {
                    disk: self.id(),
                    strand: strand.clone(),
                    ranges: block_ranges,
                    damaged,
                });
            }
            listing.strands.pop();
            listing.found.clear();
        }
        Some(ListingPage {
            held: std::mem::take(&mut listing.held),
            next: listing.strands.last().copied(),
        })
    }

    /// Does the one read that a listing has stopped for.
    pub async fn read_for_listing(&mut self, listing: &mut Listing) {
        if let Some(id) = listing.unread.take() {
            listing.reads += 1;
            listing.found.insert(id, self.read_block_ranges(id).await);
        }
    }

    /// Which blocks of one strand are here, however many reads that takes.
    pub(super) async fn list_strand(&mut self, strand: StrandId) -> Option<StrandInventory> {
        let mut listing = Listing::of(vec![strand]);
        loop {
            if let Some(mut listed) = self.continue_listing(&mut listing) {
                return listed.held.pop();
            }
            self.read_for_listing(&mut listing).await;
        }
    }
}
