//! Reads the indexes that lie in extents: where each block is, and the block ranges of an outline.
//!
//! An index only repeats what the pieces' headers say, so one that is damaged is gathered from
//! those.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use stagger_model::footage::coverage::{BlockRange, join};
use stagger_model::{BlockNumber, StrandId};

use super::Store;
use super::cache::WeightedCache;
use super::extent::{Extent, ExtentId, Index, locate, overlaps};
use super::read::end_sector;
use crate::device::{Device, SECTOR_BYTES};
use crate::format::records::{
    ExtentIndex, IndexPage, ListedExtent, PieceHeader, StoredBlock, StoredBlockRange,
};
use crate::format::unseal;

/// The most index entries that are cached: about 12 MB.
const CACHED_BLOCKS: usize = 100_000;
/// The most block ranges that are cached: about 10 MB.
const CACHED_BLOCK_RANGES: usize = 250_000;
/// The bytes reserved before the entries of an index, for an envelope and the heading of one list
/// of block ranges.
pub const INDEX_PREAMBLE: usize = 64;
/// An extent gives up to its size divided by this to the block ranges of the extents before it.
const LISTING_SHARE: u64 = 512;
/// An upper bound on the size of a piece's header.
const MAX_HEADER_BYTES: u64 = 128 << 10;

/// One page of an index. The last page of a closed extent lists the pages before it.
#[derive(Debug, Default)]
struct Page {
    blocks: Vec<StoredBlock>,
    earlier: Vec<IndexPage>,
}

/// What was last read from the indexes. An index never changes, so nothing here becomes stale.
#[derive(Debug)]
pub struct Indexes {
    /// The index pages, by their extent and their offset in it.
    pages: WeightedCache<(ExtentId, u64), Arc<Page>>,
    /// The real block ranges of the extents that the table has as outlines.
    block_ranges: WeightedCache<ExtentId, Arc<[BlockRange]>>,
}

impl Default for Indexes {
    fn default() -> Self {
        Self {
            pages: WeightedCache::new(CACHED_BLOCKS),
            block_ranges: WeightedCache::new(CACHED_BLOCK_RANGES),
        }
    }
}

impl Indexes {
    /// Caches the plausible entries of an `index` that lies at `offset` in an extent.
    pub fn insert(&mut self, id: ExtentId, offset: u64, index: ExtentIndex) {
        let ExtentIndex {
            mut blocks,
            mut earlier,
            listed,
        } = index;
        blocks.retain(|block| block.lies_within(offset));
        earlier.retain(|page| page.lies_within(offset));
        for ListedExtent {
            extent,
            mut block_ranges,
        } in listed
        {
            block_ranges.retain(StoredBlockRange::is_possible);
            let count = block_ranges.len();
            self.block_ranges.insert(
                ExtentId(extent),
                block_ranges.into_iter().map(Into::into).collect(),
                count,
            );
        }
        let weight = blocks.len() + earlier.len();
        self.pages
            .insert((id, offset), Page { blocks, earlier }.into(), weight);
    }

    /// The real block ranges of an extent of which the table has only an outline, if they are in
    /// memory.
    pub fn block_ranges(&self, id: ExtentId) -> Option<&Arc<[BlockRange]>> {
        self.block_ranges.get(id)
    }
}

impl<D: Device> Store<D> {
    /// The extent and the index entry of each of `blocks` that is in an extent.
    pub(super) async fn stored(
        &mut self,
        strand: StrandId,
        blocks: &Range<BlockNumber>,
    ) -> BTreeMap<BlockNumber, (ExtentId, StoredBlock)> {
        let extents = self
            .table
            .extents_of(strand)
            .filter(|(_, extent)| extent.overlaps(blocks));
        let mut found = BTreeMap::new();
        for id in Vec::from_iter(extents.map(|(id, _)| id)) {
            let is_wanted = |block: &&StoredBlock| blocks.contains(&BlockNumber(block.number));
            let wanted =
                |entries: &[StoredBlock]| Vec::from_iter(entries.iter().filter(is_wanted).cloned());
            let Some(extent) = self.table.extent(id) else {
                continue;
            };
            let (earlier, newest) = match &extent.index {
                Index::Open(index) => (index.earlier.clone(), wanted(&index.blocks)),
                &Index::At(at) => {
                    let last = self.index_page(id, 0, at..extent.used).await;
                    (last.earlier.clone(), wanted(&last.blocks))
                }
            };
            // In the order of writing, since the last copy of a block counts.
            let mut entries = Vec::new();
            let mut pieces_from = 0;
            for page in earlier {
                if page.first < blocks.end.0 && blocks.start.0 < page.end {
                    entries.extend(wanted(
                        &self.index_page(id, pieces_from, page.range()).await.blocks,
                    ));
                }
                pieces_from = page.range().end;
            }
            entries.extend(newest);
            found.extend(
                entries
                    .into_iter()
                    .map(|block| (BlockNumber(block.number), (id, block))),
            );
        }
        found
    }

    /// Whether the disk's block ranges include `block`, even if its index entry is lost.
    pub(super) async fn lists(&mut self, strand: StrandId, block: BlockNumber) -> bool {
        let only = block..block + 1;
        let around = self
            .table
            .extents_of(strand)
            .filter(|(_, extent)| extent.overlaps(&only));
        for (id, is_outline) in Vec::from_iter(around.map(|(id, extent)| (id, extent.is_outline))) {
            if !is_outline || overlaps(&self.read_block_ranges(id).await, &only) {
                return true;
            }
        }
        false
    }

    /// The real block ranges of an extent of which the table has only an outline.
    pub(super) async fn read_block_ranges(&mut self, id: ExtentId) -> Arc<[BlockRange]> {
        if self.indexes.block_ranges(id).is_none()
            && let Some(&Extent {
                index: Index::At(at),
                used,
                ..
            }) = self.table.extent(id)
        {
            self.read_index(id, 0, at..used).await;
        }
        self.indexes.block_ranges(id).cloned().unwrap_or_default()
    }

    /// The page at `place` in an extent, which lists the pieces from `pieces_from` on.
    async fn index_page(&mut self, id: ExtentId, pieces_from: u64, place: Range<u64>) -> Arc<Page> {
        let key = (id, place.start);
        if self.indexes.pages.get(key).is_none() {
            self.read_index(id, pieces_from, place).await;
        }
        self.indexes.pages.get(key).cloned().unwrap_or_default()
    }

    /// Reads an index page into the cache or, if it is damaged, gathers it from the pieces'
    /// headers.
    async fn read_index(&mut self, id: ExtentId, pieces_from: u64, place: Range<u64>) {
        let Some(extent) = self.table.extent(id) else {
            return;
        };
        let start = self.geometry().offset_of(extent.pages.start);
        let bytes = self
            .device
            .read_new(start + place.start, place.end - place.start)
            .await;
        let whole =
            unseal::<ExtentIndex>(&bytes.unwrap_or_default()).filter(|index| index.salt == id.0);
        let index = match whole {
            Some(whole) => whole.content,
            None => {
                tracing::warn!(
                    extent = id.0,
                    "part of the disk's index is damaged; reading the footage's own headers instead"
                );
                let blocks = self.read_headers(id, start, pieces_from..place.start).await;
                let mut index = ExtentIndex {
                    blocks,
                    ..Default::default()
                };
                let is_last = matches!(extent.index, Index::At(at) if at == place.start);
                if let Some(strand) = self
                    .strand(extent.strand)
                    .filter(|_| is_last && extent.is_outline)
                {
                    index.blocks.retain(|block| block.lies_within(place.start));
                    let each = index
                        .blocks
                        .iter()
                        .map(|block| BlockRange::from(&block.info()));
                    index.listed.push(listed(id, &join(each.collect(), strand)));
                }
                index
            }
        };
        self.indexes.insert(id, place.start, index);
    }

    /// The entries of the pieces that lie `within` an extent that starts at `start`.
    async fn read_headers(&self, id: ExtentId, start: u64, within: Range<u64>) -> Vec<StoredBlock> {
        let mut blocks = Vec::new();
        let mut at = within.start;
        let mut window = at..at;
        let mut bytes = Bytes::new();
        while at < within.end {
            if window.end < within.end.min(at + MAX_HEADER_BYTES) {
                window = at..within.end.min(at + 2 * MAX_HEADER_BYTES);
                let read = self.device.read_new(start + at, window.end - at).await;
                bytes = read.unwrap_or_default();
            }
            let header = bytes
                .get((at - window.start) as usize..)
                .and_then(unseal::<PieceHeader>);
            let mut next = at + SECTOR_BYTES as u64;
            if let Some(piece) = header.filter(|piece| piece.salt == id.0) {
                let located = locate(piece.content.blocks, at + piece.length as u64);
                next = located.last().map_or(next, end_sector).max(next);
                blocks.extend(located);
            }
            at = next;
        }
        blocks
    }

    /// The bytes that an open extent reserves, to list the block ranges of the extents before it.
    pub(super) fn room_to_list_earlier(&self, extent: &Extent) -> usize {
        let before = self.table.extents_of(extent.strand).nth_back(1);
        if before.is_some_and(|(_, before)| before.is_outline) {
            (self.geometry().bytes_in(&extent.pages) / LISTING_SHARE) as usize
        } else {
            0
        }
    }

    /// Moves the block ranges of an extent that is being closed into its `index`, and adds those of
    /// the extents before it, so that listing a day takes one read and not one for each extent.
    pub(super) fn list_in_index(&self, id: ExtentId, extent: &mut Extent, index: &mut ExtentIndex) {
        let room = (self.geometry().bytes_in(&extent.pages) - extent.used) as usize;
        let own = listed(id, &extent.block_ranges);
        // An extent that Stagger 0.1.0 has filled kept no room for them.
        let Some(left) = room.checked_sub(INDEX_PREAMBLE + index.encoded_len() + own.encoded_len())
        else {
            return;
        };
        let mut left = left.min(self.room_to_list_earlier(extent));
        for (earlier, _) in self.table.extents_of(extent.strand).rev() {
            let Some(block_ranges) = self.indexes.block_ranges(earlier) else {
                continue;
            };
            let list = listed(earlier, block_ranges);
            let Some(rest) = left.checked_sub(list.encoded_len() + 8) else {
                break;
            };
            left = rest;
            index.listed.push(list);
        }
        // Last, so that it is the last to leave the cache.
        index.listed.push(own);
        extent.outline();
    }
}

fn listed(id: ExtentId, block_ranges: &[BlockRange]) -> ListedExtent {
    ListedExtent {
        extent: id.0,
        block_ranges: block_ranges.iter().map(Into::into).collect(),
    }
}
