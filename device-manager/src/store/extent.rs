//! An extent, as the table has it in memory.

use std::ops::Range;

use stagger_model::footage::coverage::{BlockRange, join};
use stagger_model::{BlockNumber, Strand, StrandId, WallTime};

use crate::format::next_payload;
use crate::format::records::{
    Change, IndexPage, Indexed, StoredBlock, StoredBlockRange, StoredExtent,
};

/// The most block ranges in one record of the table, which keeps it well within a batch.
pub const BLOCK_RANGES_PER_RECORD: usize = 1024;

/// An extent's random id, which is also the salt of the structures in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExtentId(pub u64);

/// Contiguous pages that hold successive runs of one strand: the unit of allocation and deletion.
#[derive(Clone, Debug)]
pub struct Extent {
    pub strand: StrandId,
    pub pages: Range<u64>,
    /// The bytes that are written, from the extent's start.
    pub used: u64,
    /// Orders extents for deletion: see [`StoredExtent::written`].
    pub written: u64,
    /// The ranges of blocks that the extent holds, in order and disjoint.
    pub block_ranges: Vec<BlockRange>,
    /// Whether `block_ranges` is a single range from the first block to the last. The index then
    /// has the real ranges.
    pub is_outline: bool,
    /// Whether a repair has put the extent in the space that is set aside.
    pub is_set_aside: bool,
    /// Orders the extents of a strand by their opening. Of two copies of a block, the later counts.
    pub position: u32,
    /// The number of blocks; 0 for a closed extent whose blocks were not counted.
    pub block_count: u32,
    pub index: Index,
    /// The mean size of a run, in bytes.
    pub mean_run: u64,
    /// The size of the largest run, in bytes.
    pub peak_run: u64,
}

/// Where an extent's index entries are. The newest entries of an open extent are in the table. All
/// others are in the extent, and are read on demand.
#[derive(Clone, Debug)]
pub enum Index {
    Open(Box<OpenIndex>),
    /// The extent is closed, and its last index is at this offset from its start.
    At(u64),
}

/// The index of an extent that is still being appended to.
#[derive(Clone, Debug, Default)]
pub struct OpenIndex {
    /// The entries that no index page has.
    pub blocks: Vec<StoredBlock>,
    /// The most bytes that `blocks` take in an index.
    pub bytes: usize,
    /// The index pages that are already in the extent.
    pub earlier: Vec<IndexPage>,
    /// The bytes in the largest run of the whole extent.
    largest_run: u64,
    /// The sum of the lengths of `blocks`.
    payload_bytes: u64,
}

impl OpenIndex {
    /// Describes `blocks` as an index page that lies at `place`.
    pub fn page_at(&self, place: Range<u64>) -> IndexPage {
        let numbers = || self.blocks.iter().map(|block| block.number);
        IndexPage {
            offset: place.start,
            length: place.end - place.start,
            first: numbers().min().unwrap_or(0),
            end: numbers().max().map_or(0, |last| last + 1),
            blocks: self.blocks.len() as u32,
            payload_bytes: self.payload_bytes,
            peak_run: self.largest_run,
        }
    }
}

/// An upper bound on the bytes that `blocks` take in a header or an index.
pub fn index_bytes(blocks: &[StoredBlock]) -> usize {
    blocks
        .iter()
        .map(|block| StoredBlock::MAX_BYTES + block.summary.len())
        .sum()
}

fn payload_bytes(blocks: &[StoredBlock]) -> u64 {
    blocks.iter().map(|block| u64::from(block.length)).sum()
}

impl Extent {
    /// The closed extent that `stored` describes.
    pub fn closed(stored: StoredExtent) -> Self {
        let mut block_ranges: Vec<BlockRange> =
            stored.block_ranges.into_iter().map(Into::into).collect();
        block_ranges.shrink_to_fit();
        Self {
            strand: StrandId(stored.strand),
            pages: stored.page..stored.page.saturating_add(stored.pages),
            used: stored.used,
            written: stored.written,
            block_ranges,
            is_outline: stored.is_outline,
            is_set_aside: stored.is_set_aside,
            position: stored.position,
            block_count: stored.block_count,
            index: Index::At(stored.index_at),
            mean_run: stored.mean_run,
            peak_run: stored.peak_run,
        }
    }

    /// The extent that `stored` opens, with none of its blocks yet.
    pub fn opened(stored: &StoredExtent) -> Self {
        let StoredExtent {
            strand,
            page,
            pages,
            position,
            is_set_aside,
            ..
        } = *stored;
        let empty = StoredExtent {
            strand,
            page,
            pages,
            position,
            is_set_aside,
            ..Default::default()
        };
        Self {
            index: Index::Open(Box::default()),
            ..Self::closed(empty)
        }
    }

    /// The index in memory; `None` if the extent is closed.
    pub fn open_index(&self) -> Option<&OpenIndex> {
        match &self.index {
            Index::Open(index) => Some(index),
            Index::At(_) => None,
        }
    }

    /// Adds the entries of `stored`. `None` if the extent is closed.
    pub fn append(&mut self, stored: StoredExtent, strand: &Strand) -> Option<()> {
        let Index::Open(index) = &mut self.index else {
            return None;
        };
        let block_ranges = stored
            .blocks
            .iter()
            .map(|block| BlockRange::from(&block.info()))
            .collect();
        let run_blocks = u64::from(strand.take.layout.run_blocks());
        // The first of the new blocks may complete a run that is already there.
        let first_changed = index.blocks.len().saturating_sub(run_blocks as usize);
        self.block_count = self.block_count.saturating_add(stored.blocks.len() as u32);
        index.bytes += index_bytes(&stored.blocks);
        index.payload_bytes += payload_bytes(&stored.blocks);
        index.blocks.extend(stored.blocks);
        let runs = index.blocks[first_changed..]
            .chunk_by(|a, b| a.number / run_blocks == b.number / run_blocks);
        index.largest_run = runs.map(payload_bytes).fold(index.largest_run, Ord::max);
        self.used = stored.used;
        self.written = stored.written;
        self.merge_block_ranges(block_ranges, strand);
        Some(())
    }

    /// Replaces the entries in the table with index pages. `None` if the extent is closed.
    pub fn add_index_pages(&mut self, indexed: Indexed, strand: &Strand) -> Option<()> {
        let Index::Open(index) = &mut self.index else {
            return None;
        };
        let mut earlier = std::mem::take(&mut index.earlier);
        earlier.extend(indexed.pages);
        let largest_run = earlier.iter().map(|page| page.peak_run).max().unwrap_or(0);
        self.block_count = earlier
            .iter()
            .map(|page| page.blocks)
            .fold(0, u32::saturating_add);
        **index = OpenIndex {
            earlier,
            largest_run,
            ..Default::default()
        };
        self.used = indexed.used;
        self.merge_block_ranges(
            indexed.block_ranges.into_iter().map(Into::into).collect(),
            strand,
        );
        Some(())
    }

    /// Merges `new` block ranges into those of an open extent, and works out the size of its runs
    /// again.
    fn merge_block_ranges(&mut self, mut new: Vec<BlockRange>, strand: &Strand) {
        // Blocks nearly always come in order, and then only the last block range can change.
        let first = new
            .iter()
            .map(|block_range| block_range.blocks.start)
            .min()
            .unwrap_or(BlockNumber::LIMIT);
        let unchanged = self
            .block_ranges
            .partition_point(|block_range| block_range.blocks.start < first);
        new.splice(..0, self.block_ranges.drain(unchanged.saturating_sub(1)..));
        self.block_ranges.extend(join(new, strand));

        let Index::Open(index) = &self.index else {
            return;
        };
        let earlier = index.earlier.iter().map(|page| page.payload_bytes);
        let bytes = earlier.fold(index.payload_bytes, u64::saturating_add);
        let run_blocks = strand.take.layout.run_blocks().into();
        self.mean_run = bytes.saturating_mul(run_blocks) / u64::from(self.block_count.max(1));
        self.peak_run = index.largest_run.max(self.mean_run);
    }

    /// Whether the extent has any of `blocks`. For an outline, whether it may have.
    pub fn overlaps(&self, blocks: &Range<BlockNumber>) -> bool {
        overlaps(&self.block_ranges, blocks)
    }

    /// The time from the start of the extent's footage to its end.
    pub fn span(&self) -> Range<WallTime> {
        let from = self
            .block_ranges
            .iter()
            .map(|block_range| block_range.from)
            .min();
        let to = self
            .block_ranges
            .iter()
            .map(|block_range| block_range.to)
            .max();
        let from = from.unwrap_or_default();
        from..to.unwrap_or(from)
    }

    /// The block after the extent's last.
    pub fn end(&self) -> BlockNumber {
        self.block_ranges
            .last()
            .map(|block_range| block_range.blocks.end)
            .unwrap_or_default()
    }

    pub fn page_count(&self) -> u64 {
        self.pages.end - self.pages.start
    }

    /// Replaces the block ranges with a single one from the first block to the last.
    pub fn outline(&mut self) {
        let span = self.span();
        let end = self.end();
        let whole = self.block_ranges.first().map(|first| BlockRange {
            blocks: first.blocks.start..end,
            from: span.start,
            to: span.end,
            gap: first.gap,
        });
        self.is_outline = true;
        self.block_ranges = Vec::from_iter(whole);
    }

    /// A record with the fields that are the same whether the extent is open or closed.
    pub fn base_record(&self, id: ExtentId) -> StoredExtent {
        StoredExtent {
            id: id.0,
            strand: self.strand.0,
            page: self.pages.start,
            pages: self.page_count(),
            used: self.used,
            written: self.written,
            position: self.position,
            is_set_aside: self.is_set_aside,
            ..Default::default()
        }
    }

    /// The record of the extent, once it is closed with its index at `index_at`.
    pub fn to_closed(&self, id: ExtentId, index_at: u64) -> StoredExtent {
        StoredExtent {
            index_at,
            block_ranges: self.block_ranges.iter().map(Into::into).collect(),
            is_outline: self.is_outline,
            block_count: self.block_count,
            mean_run: self.mean_run,
            peak_run: self.peak_run,
            ..self.base_record(id)
        }
    }

    /// The changes that would create the extent as it is.
    pub fn to_changes(&self, id: ExtentId) -> Vec<Change> {
        let index = match &self.index {
            Index::Open(index) => index,
            &Index::At(index_at) => return vec![Change::Closed(self.to_closed(id, index_at))],
        };
        let mut changes = Vec::new();
        if !index.earlier.is_empty() {
            changes.push(Change::Appended(self.base_record(id)));
            let mut pages = index.earlier.clone();
            for block_ranges in self.block_ranges.chunks(BLOCK_RANGES_PER_RECORD) {
                changes.push(Change::Indexed(Indexed {
                    extent: id.0,
                    used: self.used,
                    pages: std::mem::take(&mut pages),
                    block_ranges: block_ranges.iter().map(Into::into).collect(),
                }));
            }
        }
        changes.push(Change::Appended(StoredExtent {
            blocks: index.blocks.clone(),
            ..self.base_record(id)
        }));
        changes
    }

    /// An upper bound on the bytes that the extent takes in a snapshot.
    pub fn weight(&self) -> usize {
        let block_ranges = StoredBlockRange::MAX_BYTES * self.block_ranges.len();
        96 + match &self.index {
            Index::Open(index) if index.earlier.is_empty() => index.bytes,
            Index::Open(index) => {
                128 + index.bytes + block_ranges + IndexPage::MAX_BYTES * index.earlier.len()
            }
            Index::At(_) => block_ranges,
        }
    }
}

/// Whether any of `block_ranges`, which are in order and apart, has any of `blocks`.
pub fn overlaps(block_ranges: &[BlockRange], blocks: &Range<BlockNumber>) -> bool {
    let first = block_ranges.partition_point(|block_range| block_range.blocks.end <= blocks.start);
    block_ranges
        .get(first)
        .is_some_and(|block_range| block_range.blocks.start < blocks.end)
}

/// Gives each block its offset, for payloads that follow each other from `offset` on.
pub(super) fn locate(mut blocks: Vec<StoredBlock>, mut offset: u64) -> Vec<StoredBlock> {
    for block in &mut blocks {
        block.offset = next_payload(&mut offset, block.length as usize);
    }
    blocks
}
