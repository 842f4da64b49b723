//! Finds blocks through the index, and reads them in as few IOs as their places allow.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, BytesMut};
use stagger_model::{BlockInfo, BlockNumber, GapReason, StrandId};

use super::table::{ExtentId, Index};
use super::write::locate;
use super::{Fragment, Store};
use crate::bank::Kept;
use crate::device::{Device, SECTOR, aligned, padded};
use crate::format::records::{ExtentIndex, PieceHeader, StoredBlock};
use crate::format::{MAGIC, unseal};

/// About 12 MB of index entries.
const CACHED_BLOCKS: usize = 100_000;
/// Reading through this much costs less than a second IO would.
const BRIDGED_BYTES: u64 = 64 << 10;

/// A block as the disk returned it, its checksum unchecked, or why there is none.
pub type Outcome = (BlockNumber, Result<Kept, GapReason>);

/// The bytes that were read from the disk for an outcome, and whether they are damaged.
pub fn verdict(found: &Result<Kept, GapReason>) -> (u64, bool) {
    match found.as_ref().map(Kept::in_memory) {
        Ok(read) => read
            .map_or((0, false), |fragment| (fragment.payload.len() as u64, !fragment.is_whole())),
        Err(&reason) => (0, reason == GapReason::Damaged),
    }
}

/// The indexes of the closed extents that were used last.
#[derive(Debug, Default)]
pub struct IndexCache {
    indexes: HashMap<ExtentId, Arc<[StoredBlock]>>,
    order: VecDeque<ExtentId>,
    blocks: usize,
}

impl IndexCache {
    pub fn insert(&mut self, id: ExtentId, index: Arc<[StoredBlock]>) {
        self.blocks += index.len() + 1;
        self.indexes.insert(id, index);
        self.order.push_back(id);
        while self.blocks > CACHED_BLOCKS {
            let Some(oldest) = self.order.pop_front() else { break };
            self.blocks -= self.indexes.remove(&oldest).map_or(0, |index| index.len() + 1);
        }
    }
}

/// A read that is under way. It yields each block of its range, in order.
#[derive(Debug)]
pub struct Reading(VecDeque<Part>);

#[derive(Debug)]
enum Part {
    Known(Outcome),
    Stored(Span),
}

/// Blocks that lie together in one extent. Offsets count from the extent's start, as it may move.
#[derive(Debug)]
struct Span {
    extent: ExtentId,
    blocks: VecDeque<StoredBlock>,
    /// Read and not yet handed out. It ends where `unread` begins.
    read: BytesMut,
    unread: Range<u64>,
}

impl Span {
    fn new(extent: ExtentId, block: StoredBlock) -> Self {
        let unread = block.offset / SECTOR as u64 * SECTOR as u64..end_sector(&block);
        Self { extent, blocks: [block].into(), read: BytesMut::new(), unread }
    }

    /// Hands out the blocks that have been read in full.
    fn yield_whole(&mut self, outcomes: &mut Vec<Outcome>) {
        while let Some(block) = self.blocks.pop_front_if(|b| end_of(b) <= self.unread.start) {
            let start = self.unread.start - self.read.len() as u64;
            self.read.advance((block.offset - start) as usize);
            let payload = self.read.split_to(block.length as usize).freeze();
            outcomes.push((
                BlockNumber(block.number),
                Ok(Kept::InMemory(Fragment { info: block.info(), payload })),
            ));
        }
    }
}

fn end_of(block: &StoredBlock) -> u64 {
    block.offset + u64::from(block.length)
}

fn end_sector(block: &StoredBlock) -> u64 {
    padded(end_of(block) as usize) as u64
}

impl Reading {
    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }
}

impl<D: Device> Store<D> {
    /// The index entries of those of `blocks` that are here, in order.
    pub async fn index(&mut self, strand: StrandId, blocks: Range<BlockNumber>) -> Vec<BlockInfo> {
        let stored = self.stored(strand, &blocks).await;
        let mut found: Vec<_> = stored.values().map(|(_, block)| block.info()).collect();
        found.extend(self.pending.fragments(strand, blocks).map(|kept| kept.info().clone()));
        found.sort_by_key(|info| info.number);
        found
    }

    /// Plans a read of `blocks`, all of which the layout puts on this disk.
    pub async fn begin_read(&mut self, strand: StrandId, blocks: Range<BlockNumber>) -> Reading {
        let mut stored = self.stored(strand, &blocks).await;
        let mut parts = VecDeque::new();
        for number in (blocks.start.0..blocks.end.0).map(BlockNumber) {
            let Some((extent, block)) = stored.remove(&number) else {
                let waiting = self.pending.fragments(strand, number..number + 1).next().cloned();
                let listed = || self.table.holds(strand, number);
                let absent = || if listed() { GapReason::Damaged } else { GapReason::Missing };
                parts.push_back(Part::Known((number, waiting.ok_or_else(absent))));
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
        Reading(parts)
    }

    /// Does one IO of up to `most` bytes, and returns the blocks that are then complete.
    pub async fn continue_read(&self, reading: &mut Reading, most: usize) -> Vec<Outcome> {
        let mut outcomes = Vec::new();
        while let Some(part) = reading.0.pop_front() {
            match part {
                Part::Known(outcome) => outcomes.push(outcome),
                Part::Stored(mut span) => {
                    match self.read_span(&mut span, most).await {
                        Ok(()) => span.yield_whole(&mut outcomes),
                        Err(reason) if span.blocks.len() == 1 => {
                            let lost = span.blocks.drain(..);
                            outcomes
                                .extend(lost.map(|block| (BlockNumber(block.number), Err(reason))));
                        }
                        // One by one, so that a bad sector costs only the block that it is in.
                        Err(_) => span.blocks.drain(..).rev().for_each(|block| {
                            reading.0.push_front(Part::Stored(Span::new(span.extent, block)));
                        }),
                    }
                    if !span.blocks.is_empty() {
                        reading.0.push_front(Part::Stored(span));
                    }
                    break;
                }
            }
        }
        outcomes
    }

    async fn read_span(&self, span: &mut Span, most: usize) -> Result<(), GapReason> {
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
        let (offset, length) = (start + span.unread.start, left.min(most / SECTOR * SECTOR));
        if length > 0 {
            let begun = Some(std::mem::take(&mut span.read)).filter(|read| read.capacity() > 0);
            let read =
                self.device.read(offset, length, begun.unwrap_or_else(|| aligned(left))).await;
            span.read = read.map_err(|_| GapReason::Damaged)?;
            span.unread.start += length as u64;
            self.read_to.set(offset + length as u64);
        }
        Ok(())
    }

    /// Where those of `blocks` are that are in extents.
    async fn stored(
        &mut self,
        strand: StrandId,
        blocks: &Range<BlockNumber>,
    ) -> BTreeMap<BlockNumber, (ExtentId, StoredBlock)> {
        let extents = self.table.extents_of(strand).filter(|(_, extent)| extent.overlaps(blocks));
        let mut found = BTreeMap::new();
        for id in extents.map(|(id, _)| id).collect::<Vec<_>>() {
            let mut add = |index: &[StoredBlock]| {
                let wanted =
                    index.iter().filter(|block| blocks.contains(&BlockNumber(block.number)));
                found.extend(wanted.map(|block| (BlockNumber(block.number), (id, block.clone()))));
            };
            let Some(extent) = self.table.extent(id) else { continue };
            match (&extent.index, self.indexes.indexes.get(&id)) {
                (Index::Open(index), _) => add(index),
                (Index::At(_), Some(index)) => add(index),
                (&Index::At(at), None) => {
                    let start = self.geometry().offset_of(extent.pages.start);
                    let mut index = self.read_index(id, start, at..extent.used).await;
                    index.retain(|block| block.lies_within(at));
                    add(&index);
                    self.indexes.insert(id, index.into());
                }
            }
        }
        found
    }

    /// Reads a closed extent's index or, if that is damaged, gathers it from the pieces' headers.
    async fn read_index(&self, id: ExtentId, start: u64, index: Range<u64>) -> Vec<StoredBlock> {
        let bytes = self.device.read_new(start + index.start, index.end - index.start).await;
        let whole = unseal::<ExtentIndex>(&bytes.unwrap_or_default());
        if let Some(whole) = whole.filter(|index| index.salt == id.0) {
            return whole.content.blocks;
        }
        tracing::warn!(extent = id.0, "an extent's index is damaged; reading its headers instead");
        let (mut blocks, mut at) = (Vec::new(), 0);
        while at < index.start {
            // Longer than any header, and read again only past the piece that it describes.
            let window = (index.start - at).min(128 << 10);
            let bytes = self.device.read_new(start + at, window).await.unwrap_or_default();
            let Some(piece) = unseal::<PieceHeader>(&bytes).filter(|piece| piece.salt == id.0)
            else {
                let sealed = |skip: &usize| bytes[*skip..].starts_with(MAGIC);
                at +=
                    (SECTOR..bytes.len()).step_by(SECTOR).find(sealed).map_or(window, |s| s as u64);
                continue;
            };
            let located = locate(piece.content.blocks, at + piece.length as u64);
            at = located.last().map_or(at + SECTOR as u64, end_sector);
            blocks.extend(located);
        }
        blocks
    }
}
