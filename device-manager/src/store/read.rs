//! Finds blocks through the index, and reads them in as few IOs as their places allow.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, BytesMut};
use stagger_model::{BlockInfo, BlockNumber, GapReason, StrandId};

use super::Store;
use super::extent::ExtentId;
use crate::bank::FragmentSource;
use crate::device::{Device, SECTOR_BYTES, aligned_buffer, padded};
use crate::format::Fragment;
use crate::format::records::StoredBlock;

/// A gap of fewer bytes than this is read through, which costs less than a second IO.
const BRIDGED_BYTES: u64 = 64 << 10;

/// A block as the disk returned it, its checksum unchecked, or why there is none.
pub type ReadOutcome = (BlockNumber, Result<FragmentSource, GapReason>);

/// The bytes that were read from the disk for an outcome, and whether they are damaged.
pub fn check_outcome(found: &Result<FragmentSource, GapReason>) -> (u64, bool) {
    match found.as_ref().map(FragmentSource::in_memory) {
        Ok(Some(fragment)) => (fragment.payload.len() as u64, !fragment.is_intact()),
        Ok(None) => (0, false),
        Err(&reason) => (0, reason == GapReason::Damaged),
    }
}

/// A read that is under way. It yields each block of its range, in order.
#[derive(Debug)]
pub struct ReadCursor(VecDeque<Part>);

/// A step of a read.
#[derive(Debug)]
enum Part {
    /// A block that needs no IO, because it is pending or absent.
    Known(ReadOutcome),
    Stored(Span),
}

/// Blocks that lie together in one extent. Offsets count from the extent's start, as it may move.
#[derive(Debug)]
struct Span {
    extent: ExtentId,
    blocks: VecDeque<StoredBlock>,
    /// The bytes that have been read and not yet handed out. They end where `unread` begins.
    read: BytesMut,
    unread: Range<u64>,
}

impl Span {
    fn new(extent: ExtentId, block: StoredBlock) -> Self {
        let unread = block.offset / SECTOR_BYTES as u64 * SECTOR_BYTES as u64..end_sector(&block);
        Self {
            extent,
            blocks: [block].into(),
            read: BytesMut::new(),
            unread,
        }
    }

    /// Hands out the blocks that have been read in full.
    fn yield_whole(&mut self, outcomes: &mut Vec<ReadOutcome>) {
        while let Some(block) = self.blocks.pop_front_if(|b| end_of(b) <= self.unread.start) {
            let start = self.unread.start - self.read.len() as u64;
            self.read.advance((block.offset - start) as usize);
            let payload = self.read.split_to(block.length as usize).freeze();
            outcomes.push((
                BlockNumber(block.number),
                Ok(FragmentSource::InMemory(Fragment {
                    info: block.info(),
                    payload,
                })),
            ));
        }
    }
}

/// The offset in its extent at which a block's payload ends.
fn end_of(block: &StoredBlock) -> u64 {
    block.offset + u64::from(block.length)
}

/// The offset in its extent at which a block's last sector ends.
pub(super) fn end_sector(block: &StoredBlock) -> u64 {
    padded(end_of(block) as usize) as u64
}

impl ReadCursor {
    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }
}

impl<D: Device> Store<D> {
    /// The index entries of those of `blocks` that are here, in order.
    pub async fn index(&mut self, strand: StrandId, blocks: Range<BlockNumber>) -> Vec<BlockInfo> {
        let stored = self.stored(strand, &blocks).await;
        let mut found: Vec<_> = stored.values().map(|(_, block)| block.info()).collect();
        found.extend(
            self.pending
                .fragments(strand, blocks)
                .map(|source| source.info().clone()),
        );
        found.sort_by_key(|info| info.number);
        found.dedup_by_key(|info| info.number);
        found
    }

    /// Plans a read of `blocks`, all of which the layout puts on this disk.
    pub async fn begin_read(&mut self, strand: StrandId, blocks: Range<BlockNumber>) -> ReadCursor {
        let mut stored = self.stored(strand, &blocks).await;
        let mut parts = VecDeque::new();
        for number in (blocks.start.0..blocks.end.0).map(BlockNumber) {
            let Some((extent, block)) = stored.remove(&number) else {
                let waiting = self
                    .pending
                    .fragments(strand, number..number + 1)
                    .next()
                    .cloned();
                let is_listed = waiting.is_none() && self.lists(strand, number).await;
                let absent = if is_listed {
                    GapReason::Damaged
                } else {
                    GapReason::Missing
                };
                parts.push_back(Part::Known((number, waiting.ok_or(absent))));
                continue;
            };
            match parts.back_mut() {
                Some(Part::Stored(span))
                    if span.extent == extent
                        && span.blocks.back().is_some_and(|last| {
                            (end_of(last)..end_of(last) + BRIDGED_BYTES).contains(&block.offset)
                        }) =>
                {
                    span.unread.end = end_sector(&block);
                    span.blocks.push_back(block);
                }
                _ => parts.push_back(Part::Stored(Span::new(extent, block))),
            }
        }
        ReadCursor(parts)
    }

    /// Does one IO of up to `max_bytes` bytes, and returns the blocks that are then complete.
    pub async fn continue_read(
        &self,
        cursor: &mut ReadCursor,
        max_bytes: usize,
    ) -> Vec<ReadOutcome> {
        let mut outcomes = Vec::new();
        while let Some(part) = cursor.0.pop_front() {
            match part {
                Part::Known(outcome) => outcomes.push(outcome),
                Part::Stored(mut span) => {
                    match self.read_span(&mut span, max_bytes).await {
                        Ok(()) => span.yield_whole(&mut outcomes),
                        Err(reason) if span.blocks.len() == 1 => {
                            let lost = span.blocks.drain(..);
                            outcomes
                                .extend(lost.map(|block| (BlockNumber(block.number), Err(reason))));
                        }
                        // Retry them one by one, so that a bad sector costs only its own block.
                        Err(_) => {
                            for block in span.blocks.drain(..).rev() {
                                let alone = Span::new(span.extent, block);
                                cursor.0.push_front(Part::Stored(alone));
                            }
                        }
                    }
                    if !span.blocks.is_empty() {
                        cursor.0.push_front(Part::Stored(span));
                    }
                    break;
                }
            }
        }
        outcomes
    }

    /// Reads up to `max_bytes` more of `span`. It is `Missing` if its extent has been deleted.
    async fn read_span(&self, span: &mut Span, max_bytes: usize) -> Result<(), GapReason> {
        let extent = self.table.extent(span.extent).ok_or(GapReason::Missing)?;
        let start = self.geometry().offset_of(extent.pages.start);
        // To skip the header between two runs would cost a turn of the platter. A lone block does
        // skip it, or a bad sector there would be held against the block.
        if let Some(skipped) = (start + span.unread.start).checked_sub(self.read_to.get())
            && skipped < BRIDGED_BYTES.min(span.unread.start)
            && span.read.capacity() == 0
            && span.blocks.len() > 1
        {
            span.unread.start -= skipped;
        }
        let left = (span.unread.end - span.unread.start) as usize;
        let offset = start + span.unread.start;
        let length = left.min(max_bytes / SECTOR_BYTES * SECTOR_BYTES);
        if length > 0 {
            let begun = Some(std::mem::take(&mut span.read)).filter(|read| read.capacity() > 0);
            let read = self
                .device
                .read(
                    offset,
                    length,
                    begun.unwrap_or_else(|| aligned_buffer(left)),
                )
                .await;
            span.read = read.map_err(|_| GapReason::Damaged)?;
            span.unread.start += length as u64;
            self.read_to.set(offset + length as u64);
        }
        Ok(())
    }
}
