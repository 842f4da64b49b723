//! The stored messages, and their conversion to and from the model's values.
//!
//! They are apart from the wire's messages, so that the API can change while disks stay readable.
//! A tag is never reused.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::{Message, Oneof};
use stagger_model::footage::coverage::BlockRange;
use stagger_model::lifecycle::deletion::DeletionReason;
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::lifecycle::repair::EvictionWatermark;
use stagger_model::{
    BlockInfo, BlockNumber, DiskId, GapReason, Invalid, Layout, Redundancy, SessionId, Strand,
    StreamId, Take, TakeId, WallTime,
};

use super::{Stored, seal};
use crate::device::{SECTOR_BYTES, padded, write_buffer};

/// No count, size or offset on a real disk comes near this, and sums of smaller values cannot
/// overflow.
pub const SANITY_LIMIT: u64 = 1 << 50;

/// One append to the table log, with the salt of its generation. It is written twice in a row.
#[derive(Clone, PartialEq, Message)]
pub struct TableBatch {
    #[prost(fixed64, tag = "1")]
    pub disk: u64,
    #[prost(uint64, tag = "2")]
    pub generation: u64,
    /// The batch's number, from 0 in each generation.
    #[prost(uint64, tag = "3")]
    pub sequence: u64,
    /// All batches with a lower sequence than this had been flushed when this batch was written.
    #[prost(uint64, tag = "4")]
    pub settled: u64,
    /// Whether this batch is the last of its generation's snapshot.
    #[prost(bool, tag = "5")]
    pub ends_snapshot: bool,
    #[prost(message, repeated, tag = "6")]
    pub records: Vec<Record>,
}

impl Stored for TableBatch {
    const KIND: u8 = 2;
}

impl TableBatch {
    /// The bytes to write for this batch: two sealed copies, each padded to whole sectors.
    pub fn seal_twice(&self, salt: u64) -> Bytes {
        let mut copy = seal(self, salt);
        copy.resize(padded(copy.len()), 0);
        write_buffer([&copy[..], &copy].into_iter())
    }
}

/// One entry of a [`TableBatch`]. `change` is `None` if a newer Stagger wrote a kind that is
/// unknown here.
#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(
        oneof = "Change",
        tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16"
    )]
    pub change: Option<Change>,
}

/// One change to the table.
#[derive(Clone, PartialEq, Oneof)]
pub enum Change {
    /// Adds a strand, before its first extent. A strand is dropped with its last extent.
    #[prost(message, tag = "1")]
    Strand(StoredStrand),
    /// Opens an extent, or adds `blocks` to an open one.
    #[prost(message, tag = "2")]
    Appended(StoredExtent),
    /// Replaces an extent with its closed form, perhaps in another place.
    #[prost(message, tag = "3")]
    Closed(StoredExtent),
    /// Drops the extent with this id.
    #[prost(fixed64, tag = "4")]
    ExtentDropped(u64),
    /// Adds a journal segment.
    #[prost(message, tag = "5")]
    Segment(Segment),
    /// Drops the journal segment with this number.
    #[prost(uint64, tag = "6")]
    SegmentDropped(u64),
    /// Sets a stream's eviction watermark.
    #[prost(message, tag = "7")]
    Watermark(StoredWatermark),
    /// Drops the eviction watermark of the stream with this id.
    #[prost(fixed64, tag = "8")]
    WatermarkDropped(u64),
    #[prost(message, tag = "9")]
    Note(Note),
    /// Begins a snapshot. A Stagger that knows only an earlier [`TABLE_VERSION`] refuses the disk.
    #[prost(uint32, tag = "10")]
    Version(u32),
    /// Replaces the entries of an open extent with index pages that are in the extent.
    #[prost(message, tag = "11")]
    Indexed(Indexed),
    /// Stands in a snapshot for the closed extents that a table page lists.
    #[prost(message, tag = "12")]
    TablePage(StoredTablePage),
    #[prost(message, tag = "13")]
    Blob(StoredBlob),
    /// Sets a stream's total of deleted footage for one reason.
    #[prost(message, tag = "14")]
    Deleted(StoredTotal),
    /// Drops all of a stream's totals.
    #[prost(fixed64, tag = "15")]
    TotalsDropped(u64),
    #[prost(message, tag = "16")]
    Debt(StoredDebt),
}

/// The version of the table's records. Version 1 has no `Version` record, and none of the kinds
/// after `Note`.
pub const TABLE_VERSION: u32 = 2;

/// Says that an open extent's index entries have moved from the table to index pages.
#[derive(Clone, PartialEq, Message)]
pub struct Indexed {
    #[prost(fixed64, tag = "1")]
    pub extent: u64,
    /// Bytes written, from the extent's start.
    #[prost(uint64, tag = "2")]
    pub used: u64,
    #[prost(message, repeated, tag = "3")]
    pub pages: Vec<IndexPage>,
    /// Only in a snapshot: some of the extent's block ranges, which the entries in the table no
    /// longer give.
    #[prost(message, repeated, tag = "4")]
    pub block_ranges: Vec<StoredBlockRange>,
}

/// The location and summary of an [`ExtentIndex`] in the middle of an extent. It lists blocks
/// before it.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct IndexPage {
    /// The page's offset from the extent's start, in bytes.
    #[prost(uint64, tag = "1")]
    pub offset: u64,
    #[prost(uint64, tag = "2")]
    pub length: u64,
    /// Every block that the page lists is numbered in `first..end`.
    #[prost(uint64, tag = "3")]
    pub first: u64,
    #[prost(uint64, tag = "4")]
    pub end: u64,
    /// How many blocks the page lists.
    #[prost(uint32, tag = "5")]
    pub blocks: u32,
    /// The sum of the lengths of the listed blocks.
    #[prost(uint64, tag = "6")]
    pub payload_bytes: u64,
    /// The bytes in the extent's largest run so far.
    #[prost(uint64, tag = "7")]
    pub peak_run: u64,
}

impl IndexPage {
    /// The most bytes that this message takes in a list.
    pub const MAX_BYTES: usize = 56;

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.length
    }

    /// Whether this is a plausible page within the first `bytes` of an extent.
    pub fn lies_within(&self, bytes: u64) -> bool {
        self.offset.saturating_add(self.length) <= bytes
            && (self.offset | self.length).is_multiple_of(SECTOR_BYTES as u64)
            && self.payload_bytes.max(self.peak_run) < SANITY_LIMIT
    }
}

/// Pages that hold one sealed structure, wherever they were free.
#[derive(Clone, PartialEq, Message)]
pub struct Area {
    #[prost(fixed64, tag = "1")]
    pub salt: u64,
    /// The bytes that were written, in whole sectors.
    #[prost(uint64, tag = "2")]
    pub length: u64,
    /// The first page and the count of pages of each section, in order.
    #[prost(uint32, repeated, tag = "3")]
    sections: Vec<u32>,
}

impl Area {
    pub fn new(salt: u64, length: u64, pages: &[Range<u64>]) -> Self {
        Self {
            salt,
            length,
            sections: pack_sections(pages),
        }
    }

    /// The ranges of pages, in order.
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        unpack_sections(&self.sections)
    }

    /// The number of pages.
    pub fn pages(&self) -> u64 {
        self.ranges().map(|pages| pages.end - pages.start).sum()
    }
}

/// Encodes ranges of pages as pairs of a first page and a count.
fn pack_sections(pages: &[Range<u64>]) -> Vec<u32> {
    pages
        .iter()
        .flat_map(|pages| [pages.start as u32, (pages.end - pages.start) as u32])
        .collect()
}

fn unpack_sections(sections: &[u32]) -> impl Iterator<Item = Range<u64>> {
    let pairs = sections.as_chunks().0.iter();
    pairs.map(|&[page, pages]| page.into()..u64::from(page) + u64::from(pages))
}

/// A snapshot's reference to a table page.
#[derive(Clone, PartialEq, Message)]
pub struct StoredTablePage {
    /// The area that holds the page's [`TableEntries`], twice.
    #[prost(message, required, tag = "1")]
    pub area: Area,
    /// One bit for each extent in the page, lowest bit first: set if that extent has since changed
    /// or gone.
    #[prost(bytes = "vec", tag = "2")]
    pub outdated: Vec<u8>,
}

/// The content of a table page: closed extents, each after its strand. It never changes.
#[derive(Clone, PartialEq, Message)]
pub struct TableEntries {
    #[prost(message, repeated, tag = "1")]
    pub strands: Vec<StoredStrand>,
    #[prost(message, repeated, tag = "2")]
    pub extents: Vec<StoredExtent>,
}

impl Stored for TableEntries {
    const KIND: u8 = 7;
}

/// Bytes that a scheduler keeps on the disk under a key. With no area, the blob is dropped.
#[derive(Clone, PartialEq, Message)]
pub struct StoredBlob {
    #[prost(fixed64, tag = "1")]
    pub key: u64,
    #[prost(uint64, tag = "2")]
    pub length: u64,
    /// The area that holds the [`BlobContent`].
    #[prost(message, optional, tag = "3")]
    pub area: Option<Area>,
}

/// The content of a blob's area.
#[derive(Clone, PartialEq, Message)]
pub struct BlobContent {
    #[prost(bytes = "bytes", tag = "1")]
    pub bytes: Bytes,
}

impl Stored for BlobContent {
    const KIND: u8 = 8;
}

/// All that the disk has deleted of one stream for one reason. It replaces the total before it.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct StoredTotal {
    #[prost(fixed64, tag = "1")]
    pub stream: u64,
    #[prost(uint32, tag = "2")]
    reason: u32,
    #[prost(uint64, tag = "3")]
    bytes: u64,
    #[prost(uint64, tag = "4")]
    length_millis: u64,
    #[prost(sfixed64, tag = "5")]
    first: i64,
    #[prost(sfixed64, tag = "6")]
    last: i64,
    #[prost(sfixed64, tag = "7")]
    until: i64,
}

impl StoredTotal {
    pub fn new(stream: StreamId, total: &Deleted) -> Self {
        Self {
            stream: stream.0,
            reason: total.reason.code(),
            bytes: total.bytes,
            length_millis: total.length.as_millis() as u64,
            first: total.first.0,
            last: total.last.0,
            until: total.until.0,
        }
    }

    /// The total in the model's terms; `None` if its reason is from a newer Stagger.
    pub fn total(&self) -> Option<Deleted> {
        Some(Deleted {
            reason: DeletionReason::from_code(self.reason)?,
            bytes: self.bytes,
            length: Duration::from_millis(self.length_millis),
            first: WallTime(self.first),
            last: WallTime(self.last),
            until: WallTime(self.until),
        })
    }
}

/// The bytes that a stream has stored beyond what its admitted rate allows.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct StoredDebt {
    #[prost(fixed64, tag = "1")]
    pub stream: u64,
    #[prost(uint64, tag = "2")]
    pub bytes: u64,
}

/// A stream's retention rules as JSON, or for stream 0 the cluster's arrangement. Empty JSON drops
/// the note.
#[derive(Clone, PartialEq, Message)]
pub struct Note {
    #[prost(fixed64, tag = "1")]
    pub stream: u64,
    #[prost(string, tag = "2")]
    pub json: String,
}

impl Change {
    /// Whether the record's values are plausible. A checksum shows only that a record is as it was
    /// written, perhaps by a machine with bad memory.
    pub fn is_possible(&self) -> bool {
        match self {
            Self::Appended(extent) | Self::Closed(extent) => extent.is_possible(),
            Self::Indexed(Indexed {
                used,
                pages,
                block_ranges,
                ..
            }) => {
                *used < SANITY_LIMIT
                    && used.is_multiple_of(SECTOR_BYTES as u64)
                    && pages.iter().all(|page| page.lies_within(*used))
                    && block_ranges.iter().all(StoredBlockRange::is_possible)
            }
            Self::Segment(segment) => {
                segment.number.max(segment.page) < SANITY_LIMIT && segment.pages > 0
            }
            _ => true,
        }
    }
}

/// An extent: contiguous pages that hold successive runs of one strand.
#[derive(Clone, PartialEq, Message)]
pub struct StoredExtent {
    /// A random id, which is also the salt of every structure in the extent.
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    #[prost(fixed64, tag = "2")]
    pub strand: u64,
    /// The extent's first page.
    #[prost(uint64, tag = "3")]
    pub page: u64,
    /// The number of pages.
    #[prost(uint64, tag = "4")]
    pub pages: u64,
    /// Bytes written, from the extent's start.
    #[prost(uint64, tag = "5")]
    pub used: u64,
    /// Orders the extents of a disk for deletion: the retention clock's time at its last append, or
    /// for a repair, when the footage was recorded.
    #[prost(uint64, tag = "6")]
    pub written: u64,
    /// While open: the index entries that this record adds.
    #[prost(message, repeated, tag = "7")]
    pub blocks: Vec<StoredBlock>,
    /// Once closed: the offset of the extent's last index, from its start.
    #[prost(uint64, tag = "8")]
    pub index_at: u64,
    /// Once closed: the ranges of blocks that the extent holds.
    #[prost(message, repeated, tag = "9")]
    pub block_ranges: Vec<StoredBlockRange>,
    /// Once closed: the mean size of a run, in bytes.
    #[prost(uint64, tag = "10")]
    pub mean_run: u64,
    /// Once closed: the size of the largest run, in bytes.
    #[prost(uint64, tag = "11")]
    pub peak_run: u64,
    /// Orders the extents of a strand by their opening, from 1. An extent with 0 follows those
    /// already listed.
    #[prost(uint32, tag = "12")]
    pub position: u32,
    /// Once closed: `block_ranges` is a single range from the first block to the last, and the
    /// index has the real ranges.
    #[prost(bool, tag = "13")]
    pub is_outline: bool,
    /// Whether a repair has put the extent in the space that is set aside.
    #[prost(bool, tag = "14")]
    pub is_set_aside: bool,
    /// Once closed: how many blocks the extent has, or 0 if they were not counted.
    #[prost(uint32, tag = "15")]
    pub block_count: u32,
}

impl StoredExtent {
    /// Whether the values are plausible, so that arithmetic on them cannot overflow.
    pub fn is_possible(&self) -> bool {
        let Self {
            used,
            index_at,
            mean_run,
            peak_run,
            ..
        } = *self;
        used.max(mean_run).max(peak_run).max(self.page) < SANITY_LIMIT
            && self.pages > 0
            && self.written < u64::MAX - SANITY_LIMIT
            && index_at <= used
            && (used | index_at).is_multiple_of(SECTOR_BYTES as u64)
            && self.blocks.iter().all(|block| block.lies_within(used))
            && self.block_ranges.iter().all(StoredBlockRange::is_possible)
    }
}

/// A stream's eviction watermark: how far it has been deleted to free space, so that a repair does
/// not bring that footage back.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct StoredWatermark {
    #[prost(fixed64, tag = "1")]
    pub stream: u64,
    /// The start time of the take that was last evicted from.
    #[prost(sfixed64, tag = "2")]
    pub take: i64,
    /// The time in that take up to which footage was evicted.
    #[prost(sfixed64, tag = "3")]
    pub until: i64,
}

impl StoredWatermark {
    /// The change that sets the watermark of `stream`.
    pub fn change(
        stream: StreamId,
        EvictionWatermark { take, until }: EvictionWatermark,
    ) -> Change {
        Change::Watermark(Self {
            stream: stream.0,
            take: take.0,
            until: until.0,
        })
    }
}

/// A section of pages that belongs to the disk's journal.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Segment {
    /// Orders the segments by when they are written.
    #[prost(uint64, tag = "1")]
    pub number: u64,
    #[prost(uint64, tag = "2")]
    pub page: u64,
    #[prost(uint64, tag = "3")]
    pub pages: u64,
    #[prost(fixed64, tag = "4")]
    pub salt: u64,
}

impl Segment {
    /// The segment's pages.
    pub fn range(&self) -> Range<u64> {
        self.page..self.page.saturating_add(self.pages)
    }
}

/// An entry of a bank's directory: a segment of a disk's journal. It is salted with the bank's id.
#[derive(Clone, PartialEq, Message)]
pub struct BankSegment {
    #[prost(fixed64, tag = "1")]
    pub disk: u64,
    #[prost(fixed64, tag = "2")]
    pub salt: u64,
    /// The first page and the count of pages of each of the segment's sections, in order.
    #[prost(uint32, repeated, tag = "3")]
    sections: Vec<u32>,
}

impl Stored for BankSegment {
    const KIND: u8 = 6;
}

impl BankSegment {
    pub fn new(disk: DiskId, salt: u64, pages: &[Range<u64>]) -> Self {
        Self {
            disk: disk.0,
            salt,
            sections: pack_sections(pages),
        }
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        unpack_sections(&self.sections)
    }
}

/// The header of one write to the journal. The payloads follow in order, as [`super::next_payload`]
/// says.
#[derive(Clone, PartialEq, Message)]
pub struct JournalHeader {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<JournalEntry>,
}

impl Stored for JournalHeader {
    const KIND: u8 = 3;
}

/// One fragment in a [`JournalHeader`].
#[derive(Clone, PartialEq, Message)]
pub struct JournalEntry {
    #[prost(message, required, tag = "1")]
    pub strand: StoredStrand,
    #[prost(message, required, tag = "2")]
    pub block: StoredBlock,
}

/// The header of a run, or a piece of one, in an extent. The payloads follow as in the journal.
#[derive(Clone, PartialEq, Message)]
pub struct PieceHeader {
    #[prost(message, optional, tag = "1")]
    pub strand: Option<StoredStrand>,
    #[prost(message, repeated, tag = "2")]
    pub blocks: Vec<StoredBlock>,
}

impl Stored for PieceHeader {
    const KIND: u8 = 4;
}

/// Lists an extent's blocks since its start, or since its previous index. Each closed extent ends
/// with one.
#[derive(Clone, PartialEq, Message)]
pub struct ExtentIndex {
    #[prost(message, repeated, tag = "1")]
    pub blocks: Vec<StoredBlock>,
    /// Only in an extent's last index: the index pages before it.
    #[prost(message, repeated, tag = "2")]
    pub earlier: Vec<IndexPage>,
    /// Only in the last index of an extent that the table has as an outline: its block ranges, and
    /// those of some earlier extents of its strand, so that one read lists many.
    #[prost(message, repeated, tag = "3")]
    pub listed: Vec<ListedExtent>,
}

/// The block ranges of one extent, in an [`ExtentIndex`].
#[derive(Clone, PartialEq, Message)]
pub struct ListedExtent {
    #[prost(fixed64, tag = "1")]
    pub extent: u64,
    #[prost(message, repeated, tag = "2")]
    pub block_ranges: Vec<StoredBlockRange>,
}

impl Stored for ExtentIndex {
    const KIND: u8 = 5;
}

/// The index entry of one fragment: a [`BlockInfo`], and where its payload is.
#[derive(Clone, PartialEq, Message)]
pub struct StoredBlock {
    #[prost(uint64, tag = "1")]
    pub number: u64,
    #[prost(sfixed64, tag = "2")]
    pub from: i64,
    #[prost(sfixed64, tag = "3")]
    pub to: i64,
    #[prost(uint32, tag = "4")]
    pub gap: u32,
    #[prost(uint32, tag = "5")]
    pub length: u32,
    #[prost(fixed32, tag = "6")]
    pub checksum: u32,
    #[prost(bytes = "vec", tag = "7")]
    pub summary: Vec<u8>,
    /// In an index: where the payload is, from the extent's start.
    #[prost(uint64, tag = "8")]
    pub offset: u64,
}

impl StoredBlock {
    /// The most bytes that this message takes in a list, without its summary.
    pub const MAX_BYTES: usize = 64;

    pub fn new(info: &BlockInfo) -> Self {
        Self {
            number: info.number.0,
            from: info.from.0,
            to: info.to.0,
            gap: GapReason::code(info.gap),
            length: info.length,
            checksum: info.checksum,
            summary: info.summary.clone(),
            offset: 0,
        }
    }

    /// Whether this is a plausible block within the first `bytes` of an extent.
    pub fn lies_within(&self, bytes: u64) -> bool {
        self.number < SANITY_LIMIT && self.offset.saturating_add(self.length.into()) <= bytes
    }

    pub fn info(&self) -> BlockInfo {
        BlockInfo {
            number: BlockNumber(self.number),
            from: WallTime(self.from),
            to: WallTime(self.to),
            gap: GapReason::from_code(self.gap),
            length: self.length,
            checksum: self.checksum,
            summary: self.summary.clone(),
        }
    }
}

/// A range of blocks with no gap, and the times that it covers.
#[derive(Clone, PartialEq, Message)]
pub struct StoredBlockRange {
    #[prost(uint64, tag = "1")]
    first: u64,
    #[prost(uint64, tag = "2")]
    end: u64,
    #[prost(sfixed64, tag = "3")]
    from: i64,
    #[prost(sfixed64, tag = "4")]
    to: i64,
    #[prost(uint32, tag = "5")]
    gap: u32,
}

impl StoredBlockRange {
    /// The most bytes that this message takes in a list.
    pub const MAX_BYTES: usize = 40;

    pub fn is_possible(&self) -> bool {
        self.first <= self.end && self.end < SANITY_LIMIT
    }
}

impl From<&BlockRange> for StoredBlockRange {
    fn from(
        BlockRange {
            blocks,
            from,
            to,
            gap,
        }: &BlockRange,
    ) -> Self {
        let gap = GapReason::code(*gap);
        Self {
            first: blocks.start.0,
            end: blocks.end.0,
            from: from.0,
            to: to.0,
            gap,
        }
    }
}

impl From<StoredBlockRange> for BlockRange {
    fn from(
        StoredBlockRange {
            first,
            end,
            from,
            to,
            gap,
        }: StoredBlockRange,
    ) -> Self {
        let blocks = BlockNumber(first)..BlockNumber(end);
        Self {
            blocks,
            from: WallTime(from),
            to: WallTime(to),
            gap: GapReason::from_code(gap),
        }
    }
}

/// A take, and which strand of it.
#[derive(Clone, PartialEq, Message)]
pub struct StoredStrand {
    #[prost(fixed64, tag = "1")]
    id: u64,
    #[prost(fixed64, tag = "2")]
    stream: u64,
    #[prost(string, tag = "3")]
    stream_name: String,
    #[prost(sfixed64, tag = "4")]
    start: i64,
    #[prost(uint64, tag = "5")]
    first_block: u64,
    #[prost(uint32, tag = "6")]
    period_millis: u32,
    #[prost(fixed64, tag = "7")]
    session: u64,
    #[prost(uint64, tag = "8")]
    first_sequence: u64,
    #[prost(fixed64, repeated, tag = "9")]
    ring: Vec<u64>,
    #[prost(uint32, tag = "10")]
    ring_start: u32,
    #[prost(uint32, tag = "11")]
    stride: u32,
    #[prost(uint32, tag = "12")]
    data: u32,
    #[prost(uint32, tag = "13")]
    parity: u32,
    #[prost(uint32, tag = "14")]
    run_blocks: u32,
    #[prost(uint32, tag = "15")]
    place: u32,
    #[prost(fixed32, repeated, tag = "16")]
    laps: Vec<u32>,
    #[prost(bool, tag = "17")]
    is_staged: bool,
    #[prost(uint64, tag = "18")]
    generation: u64,
}

impl StoredStrand {
    /// The most bytes that this message takes, with the longest name and the largest ring.
    pub const MAX_BYTES: usize = 1200;

    pub fn stream(&self) -> StreamId {
        StreamId(self.stream)
    }

    /// Converts to the model's strand. It shares the memory of a `known` ring that is equal, as a
    /// table has many takes of each ring.
    pub fn into_strand(self, known: Option<&Arc<[DiskId]>>) -> Result<Strand, Invalid> {
        let disks = || self.ring.iter().copied().map(DiskId);
        let known = known.filter(|ring| disks().eq(ring.iter().copied()));
        let ring = known.cloned().unwrap_or_else(|| disks().collect());
        let redundancy = Redundancy::new(self.data, self.parity)?;
        let take = Take {
            id: TakeId(self.id),
            stream: StreamId(self.stream),
            stream_name: stagger_model::StreamName::parse_with_layer(&self.stream_name)?,
            layout: Layout::new(
                ring,
                self.ring_start,
                self.stride,
                redundancy,
                self.run_blocks,
            )?,
            start: WallTime(self.start),
            first_block: BlockNumber(self.first_block),
            period: Duration::from_millis(self.period_millis.into()),
            session: SessionId(self.session),
            first_sequence: self.first_sequence,
            generation: self.generation,
        };
        let strand = Strand::new(take.into(), self.place as usize, &self.laps)?;
        Ok(if self.is_staged {
            strand.staged()
        } else {
            strand
        })
    }
}

impl From<&Strand> for StoredStrand {
    fn from(strand: &Strand) -> Self {
        let take = &strand.take;
        let layout = &strand.take.layout;
        Self {
            id: take.id.0,
            stream: take.stream.0,
            stream_name: take.stream_name.to_string(),
            start: take.start.0,
            first_block: take.first_block.0,
            period_millis: take.period.as_millis() as u32,
            session: take.session.0,
            first_sequence: take.first_sequence,
            generation: take.generation,
            ring: layout.ring().iter().map(|disk| disk.0).collect(),
            ring_start: layout.start(),
            stride: layout.stride(),
            data: layout.redundancy().data(),
            parity: layout.redundancy().parity(),
            run_blocks: layout.run_blocks(),
            place: strand.place() as u32,
            laps: strand.laps().into(),
            is_staged: strand.is_staged(),
        }
    }
}
