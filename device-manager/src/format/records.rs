//! The stored messages, and their conversion to and from the model's values.
//!
//! They are apart from the wire's messages, so that the API can change while disks stay readable.
//! A tag is never reused.

use std::ops::Range;
use std::time::Duration;

use prost::{Message, Oneof};
use stagger_model::coverage::Stretch;
use stagger_model::repair::Horizon;
use stagger_model::{
    BlockInfo, BlockNumber, DiskId, GapReason, Invalid, Layout, Redundancy, SessionId, Strand,
    StreamId, Take, TakeId, WallTime,
};

use super::Stored;
use crate::device::SECTOR;

/// No count, size or offset on a real disk comes near this, and sums of them cannot overflow.
pub const BEYOND_ANY: u64 = 1 << 50;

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

#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(oneof = "Change", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9")]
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
            Self::Appended(extent) | Self::Closed(extent) => {
                let StoredExtent { used, index_at, mean_run, peak_run, .. } = *extent;
                used.max(mean_run).max(peak_run).max(extent.page) < BEYOND_ANY
                    && extent.pages > 0
                    && extent.written < u64::MAX - BEYOND_ANY
                    && index_at <= used
                    && (used | index_at).is_multiple_of(SECTOR as u64)
                    && extent.blocks.iter().all(|block| block.lies_within(used))
                    && extent
                        .stretches
                        .iter()
                        .all(|blocks| blocks.first <= blocks.end && blocks.end < BEYOND_ANY)
            }
            Self::Segment(segment) => {
                segment.number.max(segment.page) < BEYOND_ANY && segment.pages > 0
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
    /// Orders the extents of a disk for deletion: the wall time of its last append, or for a
    /// repair, of the footage.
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
        Change::Horizon(Self { stream: stream.0, take: take.0, until: until.0 })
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
        let sections =
            pages.iter().flat_map(|pages| [pages.start as u32, (pages.end - pages.start) as u32]);
        Self { disk: disk.0, salt, sections: sections.collect() }
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.sections
            .as_chunks()
            .0
            .iter()
            .map(|&[page, pages]| page.into()..u64::from(page) + u64::from(pages))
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

/// Ends a closed extent.
#[derive(Clone, PartialEq, Message)]
pub struct ExtentIndex {
    #[prost(message, repeated, tag = "1")]
    pub blocks: Vec<StoredBlock>,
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
    pub const MOST_BYTES: usize = 64;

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
        self.number < BEYOND_ANY && self.offset.saturating_add(self.length.into()) <= bytes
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

impl From<&Stretch> for StoredStretch {
    fn from(Stretch { blocks, from, to, gap }: &Stretch) -> Self {
        let gap = GapReason::code(*gap);
        Self { first: blocks.start.0, end: blocks.end.0, from: from.0, to: to.0, gap }
    }
}

impl From<StoredStretch> for Stretch {
    fn from(StoredStretch { first, end, from, to, gap }: StoredStretch) -> Self {
        let blocks = BlockNumber(first)..BlockNumber(end);
        Self { blocks, from: WallTime(from), to: WallTime(to), gap: GapReason::from_code(gap) }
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
    pub const MOST_BYTES: usize = 1200;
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

impl TryFrom<StoredStrand> for Strand {
    type Error = Invalid;

    fn try_from(take: StoredStrand) -> Result<Self, Invalid> {
        let ring = take.ring.into_iter().map(DiskId).collect();
        let redundancy = Redundancy::new(take.data, take.parity)?;
        let whole = Take {
            id: TakeId(take.id),
            stream: StreamId(take.stream),
            stream_name: stagger_model::StreamName::or_layer(&take.stream_name)?,
            layout: Layout::new(ring, take.ring_start, take.stride, redundancy, take.run_blocks)?,
            start: WallTime(take.start),
            first_block: BlockNumber(take.first_block),
            period: Duration::from_millis(take.period_millis.into()),
            session: SessionId(take.session),
            first_sequence: take.first_sequence,
            generation: take.generation,
        };
        let strand = Self::new(whole.into(), take.place as usize, &take.laps)?;
        Ok(if take.is_staged { strand.staged() } else { strand })
    }
}
