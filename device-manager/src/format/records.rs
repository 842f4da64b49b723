//! The stored messages, and their conversion to and from the model's values.
//!
//! They are apart from the wire's messages, so that the API can change while disks stay readable.
//! A tag is never reused.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::{Message, Oneof};
use stagger_model::footage::coverage::Stretch;
use stagger_model::lifecycle::deletion::Reason;
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::lifecycle::repair::Horizon;
use stagger_model::{
    BlockInfo, BlockNumber, DiskId, GapReason, Invalid, Layout, Redundancy, SessionId, Strand,
    StreamId, Take, TakeId, WallTime,
};

use super::{Stored, seal};
use crate::device::{SECTOR, padded, write_buffer};

/// No count, size or offset on a real disk comes near this, and sums of them cannot overflow.
pub const SANITY_LIMIT: u64 = 1 << 50;

/// One append to the table log, salted as its generation is. It is written twice in a row.
#[derive(Clone, PartialEq, Message)]
pub struct TableBatch {
    #[prost(fixed64, tag = "1")]
    pub disk: u64,
    #[prost(uint64, tag = "2")]
    pub generation: u64,
    /// Counts from 0 in each generation.
    #[prost(uint64, tag = "3")]
    pub sequence: u64,
    /// The batches below this had been flushed when this one was written.
    #[prost(uint64, tag = "4")]
    pub settled: u64,
    /// The batches up to this one are the whole table.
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
    /// Comes before the strand's first extent. A strand goes with its last one.
    #[prost(message, tag = "1")]
    Strand(StoredStrand),
    /// Opens an extent, or adds `blocks` to an open one.
    #[prost(message, tag = "2")]
    Appended(StoredExtent),
    /// Replaces an extent with its closed form, perhaps in another place.
    #[prost(message, tag = "3")]
    Closed(StoredExtent),
    #[prost(fixed64, tag = "4")]
    ExtentDropped(u64),
    #[prost(message, tag = "5")]
    Segment(Segment),
    #[prost(uint64, tag = "6")]
    SegmentDropped(u64),
    #[prost(message, tag = "7")]
    Horizon(StoredHorizon),
    #[prost(fixed64, tag = "8")]
    HorizonDropped(u64),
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
    #[prost(message, tag = "14")]
    Deleted(StoredTotal),
    /// Drops all of a stream's totals.
    #[prost(fixed64, tag = "15")]
    TotalsDropped(u64),
    #[prost(message, tag = "16")]
    Debt(StoredDebt),
}

/// The table of version 1 has no record that gives its version, and none of the kinds after `Note`.
pub const TABLE_VERSION: u32 = 2;

#[derive(Clone, PartialEq, Message)]
pub struct Indexed {
    #[prost(fixed64, tag = "1")]
    pub extent: u64,
    /// Bytes written, from the extent's start.
    #[prost(uint64, tag = "2")]
    pub used: u64,
    #[prost(message, repeated, tag = "3")]
    pub pages: Vec<IndexPage>,
    /// In a snapshot: some of the extent's stretches, as it no longer has the entries that gave them.
    #[prost(message, repeated, tag = "4")]
    pub stretches: Vec<StoredStretch>,
}

/// Where an [`ExtentIndex`] is that lists the blocks before it, in an extent that went on afterwards.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct IndexPage {
    /// From the extent's start.
    #[prost(uint64, tag = "1")]
    pub offset: u64,
    #[prost(uint64, tag = "2")]
    pub length: u64,
    /// No block that it lists is before `first`, or from `end` on.
    #[prost(uint64, tag = "3")]
    pub first: u64,
    #[prost(uint64, tag = "4")]
    pub end: u64,
    /// How many blocks it lists, the sum of their lengths, and the bytes in the largest run so far.
    #[prost(uint32, tag = "5")]
    pub blocks: u32,
    #[prost(uint64, tag = "6")]
    pub payload_bytes: u64,
    #[prost(uint64, tag = "7")]
    pub peak_run: u64,
}

impl IndexPage {
    /// No page takes more in a list.
    pub const MAX_BYTES: usize = 56;

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.length
    }

    /// Whether it can be a page in the first `bytes` of an extent.
    pub fn lies_within(&self, bytes: u64) -> bool {
        self.offset.saturating_add(self.length) <= bytes
            && (self.offset | self.length).is_multiple_of(SECTOR as u64)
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

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        unpack_sections(&self.sections)
    }

    pub fn pages(&self) -> u64 {
        self.ranges().map(|pages| pages.end - pages.start).sum()
    }
}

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

#[derive(Clone, PartialEq, Message)]
pub struct StoredTablePage {
    /// Holds [`TableEntries`], twice.
    #[prost(message, required, tag = "1")]
    pub area: Area,
    /// A bit for each extent that it lists, from the lowest on: set if that extent has since changed or gone.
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
    /// Holds a [`BlobContent`].
    #[prost(message, optional, tag = "3")]
    pub area: Option<Area>,
}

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

    /// `None` for a reason that a later Stagger has added.
    pub fn total(&self) -> Option<Deleted> {
        Some(Deleted {
            reason: Reason::from_code(self.reason)?,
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

/// A stream's rules, or for stream 0 the cluster's arrangement. An empty one drops the last.
#[derive(Clone, PartialEq, Message)]
pub struct Note {
    #[prost(fixed64, tag = "1")]
    pub stream: u64,
    #[prost(string, tag = "2")]
    pub json: String,
}

impl Change {
    /// A checksum shows only that a record is as it was written, perhaps by a machine with bad memory.
    pub fn is_possible(&self) -> bool {
        match self {
            Self::Appended(extent) | Self::Closed(extent) => extent.is_possible(),
            Self::Indexed(Indexed {
                used,
                pages,
                stretches,
                ..
            }) => {
                *used < SANITY_LIMIT
                    && used.is_multiple_of(SECTOR as u64)
                    && pages.iter().all(|page| page.lies_within(*used))
                    && stretches.iter().all(StoredStretch::is_possible)
            }
            Self::Segment(segment) => {
                segment.number.max(segment.page) < SANITY_LIMIT && segment.pages > 0
            }
            _ => true,
        }
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct StoredExtent {
    /// Random, and the salt of all that is in the extent.
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    #[prost(fixed64, tag = "2")]
    pub strand: u64,
    #[prost(uint64, tag = "3")]
    pub page: u64,
    #[prost(uint64, tag = "4")]
    pub pages: u64,
    /// Bytes written, from the extent's start.
    #[prost(uint64, tag = "5")]
    pub used: u64,
    /// Orders the extents of a disk for deletion: the retention clock's time at its last append, or for a
    /// repair, when the footage was recorded.
    #[prost(uint64, tag = "6")]
    pub written: u64,
    /// While open: the entries that are new.
    #[prost(message, repeated, tag = "7")]
    pub blocks: Vec<StoredBlock>,
    /// Once closed: where its index is, and which blocks that lists.
    #[prost(uint64, tag = "8")]
    pub index_at: u64,
    #[prost(message, repeated, tag = "9")]
    pub stretches: Vec<StoredStretch>,
    /// Once closed: the bytes in a run, on average and at most.
    #[prost(uint64, tag = "10")]
    pub mean_run: u64,
    #[prost(uint64, tag = "11")]
    pub peak_run: u64,
    /// Orders the extents of a strand by their opening, from 1. With 0, it follows those before it.
    #[prost(uint32, tag = "12")]
    pub position: u32,
    /// Once closed: `stretches` is only one from its first block to its last, and its index has the real ones.
    #[prost(bool, tag = "13")]
    pub is_outline: bool,
    /// A repair has put it in the room that is set aside.
    #[prost(bool, tag = "14")]
    pub is_set_aside: bool,
    /// Once closed: how many blocks it has, or 0 if that was not counted.
    #[prost(uint32, tag = "15")]
    pub block_count: u32,
}

impl StoredExtent {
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
            && (used | index_at).is_multiple_of(SECTOR as u64)
            && self.blocks.iter().all(|block| block.lies_within(used))
            && self.stretches.iter().all(StoredStretch::is_possible)
    }
}

/// How far a stream has been deleted to make room, so that a repair does not bring that back.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct StoredHorizon {
    #[prost(fixed64, tag = "1")]
    pub stream: u64,
    /// The start of the take, and a time in it.
    #[prost(sfixed64, tag = "2")]
    pub take: i64,
    #[prost(sfixed64, tag = "3")]
    pub until: i64,
}

impl StoredHorizon {
    pub fn change(stream: StreamId, Horizon { take, until }: Horizon) -> Change {
        Change::Horizon(Self {
            stream: stream.0,
            take: take.0,
            until: until.0,
        })
    }
}

/// A section that the journal has taken.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Segment {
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
    /// The first page and the count of pages of each of its sections, in order.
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

/// Leads one write to the journal. The payloads follow in order, as [`super::next_payload`] says.
#[derive(Clone, PartialEq, Message)]
pub struct JournalHeader {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<JournalEntry>,
}

impl Stored for JournalHeader {
    const KIND: u8 = 3;
}

#[derive(Clone, PartialEq, Message)]
pub struct JournalEntry {
    #[prost(message, required, tag = "1")]
    pub strand: StoredStrand,
    #[prost(message, required, tag = "2")]
    pub block: StoredBlock,
}

/// Leads a run, or a piece of one, in an extent. The payloads follow as in the journal.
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

/// Lists the blocks since the extent's start, or since the last of these. One ends a closed extent.
#[derive(Clone, PartialEq, Message)]
pub struct ExtentIndex {
    #[prost(message, repeated, tag = "1")]
    pub blocks: Vec<StoredBlock>,
    /// In the one that ends the extent: those before it.
    #[prost(message, repeated, tag = "2")]
    pub earlier: Vec<IndexPage>,
    /// Likewise, if the table has only an outline: the stretches of this extent, and of some before it in
    /// its strand, so that one read lists many.
    #[prost(message, repeated, tag = "3")]
    pub listed: Vec<ListedExtent>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ListedExtent {
    #[prost(fixed64, tag = "1")]
    pub extent: u64,
    #[prost(message, repeated, tag = "2")]
    pub stretches: Vec<StoredStretch>,
}

impl Stored for ExtentIndex {
    const KIND: u8 = 5;
}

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
    /// No block takes more in a list, beside its summary.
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

    /// Whether it can be a block in the first `bytes` of an extent.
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

#[derive(Clone, PartialEq, Message)]
pub struct StoredStretch {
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

impl StoredStretch {
    /// No stretch takes more in a list.
    pub const MAX_BYTES: usize = 40;

    pub fn is_possible(&self) -> bool {
        self.first <= self.end && self.end < SANITY_LIMIT
    }
}

impl From<&Stretch> for StoredStretch {
    fn from(
        Stretch {
            blocks,
            from,
            to,
            gap,
        }: &Stretch,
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

impl From<StoredStretch> for Stretch {
    fn from(
        StoredStretch {
            first,
            end,
            from,
            to,
            gap,
        }: StoredStretch,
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
    /// No strand is longer, with the longest name and the largest ring.
    pub const MAX_BYTES: usize = 1200;

    pub fn stream(&self) -> StreamId {
        StreamId(self.stream)
    }

    /// The strand, sharing the memory of a `known` ring if it has the same. A table has many takes of each.
    pub fn into_strand(self, known: Option<&Arc<[DiskId]>>) -> Result<Strand, Invalid> {
        let disks = || self.ring.iter().copied().map(DiskId);
        let known = known.filter(|ring| disks().eq(ring.iter().copied()));
        let ring = known.cloned().unwrap_or_else(|| disks().collect());
        let redundancy = Redundancy::new(self.data, self.parity)?;
        let take = Take {
            id: TakeId(self.id),
            stream: StreamId(self.stream),
            stream_name: stagger_model::StreamName::or_layer(&self.stream_name)?,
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
        let (take, layout) = (&strand.take, &strand.take.layout);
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
