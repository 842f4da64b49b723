//! Lists the blocks of a range from the disks' indexes, so that a file can be laid out before any
//! footage is read.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use stagger_blocks::{PlanSegment, StoredTake, StreamIndex};
use stagger_media::Frame;
use stagger_media::block::{Block, Summary};
use stagger_model::footage::export::MissingEnds;
use stagger_model::footage::timeline::gap_between;
use stagger_model::{
    BlockInfo, BlockNumber, GapReason, SessionId, StreamId, Take, TakeId, WallTime,
};
use tonic::Code;

use crate::play::read_plan::{self, MAX_SEGMENTS};
use crate::play::start_position::StartPosition;
use crate::play::{nearby, resolve, seek};
use crate::{Client, Error, MemoryReservation, PlayOptions, Position, Priority, Span};

/// A range with more footage than this is refused, as all its entries are held in memory.
const MAX_LENGTH: Duration = Duration::from_secs(25 * 3600);
/// The most index entries that a disk returns in one call.
const PAGE_BLOCKS: u64 = 1024;
const MAX_CONCURRENT_PAGES: usize = 4;
/// The bytes reserved for each block: for its entry, and for its parts in the file that is laid out
/// from it.
const ENTRY_BYTES: u64 = 320;

/// The blocks of a range of one stream, in playing order.
#[derive(Debug)]
pub struct BlockIndex {
    /// The stream that the blocks belong to.
    pub stream: StreamId,
    /// The part of the range that has footage.
    pub span: Span,
    /// Whether the range reaches past the newest footage of a running recording, so that asking
    /// later might give more.
    pub is_growing: bool,
    /// Whether disks that do not answer may hold more of the range.
    pub is_incomplete: bool,
    /// What the range lacks before its first footage and after its last.
    pub ends: MissingEnds,
    /// Whether the last block is followed by further footage, or soon will be.
    pub continues: bool,
    /// One entry for each block that has frames to show.
    pub entries: Vec<BlockEntry>,
    _memory: MemoryReservation,
}

/// One block of a [`BlockIndex`].
#[derive(Clone, Debug)]
pub struct BlockEntry {
    /// The take that the block belongs to.
    pub take: TakeId,
    /// The block's number in its take.
    pub number: BlockNumber,
    /// What the recorder noted about the block's frames.
    pub summary: Summary,
    /// When the block's first frame was recorded.
    pub from: WallTime,
    /// Why footage is missing just before the block, if any is.
    pub gap: Option<GapReason>,
    /// Whether the block's timestamps do not follow on from those of the entry before.
    pub is_discontinuous: bool,
    /// The sequence numbers of the frames that no other entry has.
    sequences: Range<u64>,
    /// The time from which another take replaces this block's frames.
    until: WallTime,
}

impl BlockEntry {
    /// The frames of `block` at the positions `places`, without any that another entry has.
    pub fn frames(&self, block: &Block, places: Range<usize>) -> Vec<Frame> {
        let numbered = (block.first_sequence..)
            .zip(&block.frames)
            .take(places.end)
            .skip(places.start);
        let is_own = |(sequence, frame): &(u64, &Frame)| {
            self.sequences.contains(sequence)
                && WallTime(block.origin).shifted(frame.pts_nanos()) < self.until
        };
        numbered
            .filter(is_own)
            .map(|(_, frame)| frame.clone())
            .collect()
    }
}

/// Successive blocks of one take, whose index entries are requested together.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Page {
    take: TakeId,
    blocks: Range<BlockNumber>,
}

/// Covers the given blocks with as few pages as possible. A page reaches across gaps, so that a day
/// with thousands of gaps takes no more calls than a day with none.
fn pages(segments: impl Iterator<Item = (TakeId, Range<BlockNumber>)>) -> Vec<Page> {
    let mut pages = Vec::<Page>::new();
    for (take, mut blocks) in segments {
        while blocks.start < blocks.end {
            let has_room = |page: &mut Page| {
                page.take == take
                    && (page.blocks.end..page.blocks.start + PAGE_BLOCKS).contains(&blocks.start)
            };
            let first = pages
                .pop_if(has_room)
                .map_or(blocks.start, |page| page.blocks.start);
            blocks.start = blocks.end.min(first + PAGE_BLOCKS);
            pages.push(Page {
                take,
                blocks: first..blocks.start,
            });
        }
    }
    pages
}

/// Reads the index entries of a plan's blocks in order, a few pages ahead.
struct PageReader<'a> {
    pages: BoxStream<'a, (Page, VecDeque<BlockInfo>)>,
    /// The page that is being read, and the entries that are left of it.
    current: Option<(Page, VecDeque<BlockInfo>)>,
}

impl<'a> PageReader<'a> {
    fn of(index: &'a StreamIndex, segments: &[PlanSegment]) -> Self {
        let pages = pages(
            segments
                .iter()
                .map(|segment| (segment.stored.take.id, segment.block_range.blocks.clone())),
        );
        let read = move |page: Page| async move {
            let is_its_take = |stored: &&StoredTake| stored.take.id == page.take;
            let stored = index
                .takes
                .iter()
                .find(is_its_take)
                .expect("a plan has only takes of its index");
            let infos = index.block_infos(stored, page.blocks.clone()).await;
            (page, infos.into())
        };
        let pages = futures::stream::iter(pages)
            .map(read)
            .buffered(MAX_CONCURRENT_PAGES)
            .boxed();
        Self {
            pages,
            current: None,
        }
    }

    /// Returns the index entry of `block`, which must be the next block of the plan.
    async fn next(&mut self, take: TakeId, block: BlockNumber) -> Result<BlockInfo, Error> {
        let has_block = |page: &Page| page.take == take && page.blocks.contains(&block);
        if self
            .current
            .as_ref()
            .is_none_or(|(page, _)| !has_block(page))
        {
            self.current = self.pages.next().await;
        }
        if let Some((_, infos)) = &mut self.current {
            // A disk may have a fragment of a block that lies in a gap, as too few others have.
            while infos.pop_front_if(|info| info.number < block).is_some() {}
            if let Some(info) = infos.pop_front_if(|info| info.number == block) {
                return Ok(info);
            }
        }
        let why = "a disk or the archive did not list its part of that range; try again, and see \
                   `stagger status`";
        Err(Error::new(Code::Unavailable, why))
    }
}

/// How far a listing has got, as of the last block that it looked at.
#[derive(Clone, Copy)]
struct Listed {
    session: SessionId,
    /// The sequence number of the session's first frame that is not listed yet.
    next_sequence: u64,
    /// When the block ends.
    end: WallTime,
}

#[cfg(feature = "internal")]
impl Client {
    /// Lists the blocks of `stream` between `from` and `to`, starting with the block that has the
    /// key frame at or before `from`. No footage is read.
    pub async fn block_index(
        &self,
        stream: &str,
        from: Option<Position>,
        to: Option<Position>,
    ) -> Result<BlockIndex, Error> {
        let index = nearby::query_positions(self.locate(stream).await?, from, to, true).await;
        let options = PlayOptions {
            from,
            to,
            ..Default::default()
        };
        let (range, span) = resolve(&index, &options, false, false)?;
        let start = seek::start(&index, range.from).await;
        let overlaps = seek::overlaps(&index, start, range.from).await;
        let mut segments = Vec::new();
        let mut next = start.map(|start| start.start_position());
        while let Some(from) = next {
            let more = read_plan::plan(&index, from, &overlaps, range, 1.0);
            let last = more.back().filter(|_| more.len() == MAX_SEGMENTS);
            next = last.map(|segment| StartPosition {
                take: segment.stored.take.id,
                block: segment.block_range.blocks.end,
                time: None,
                after: 0.0,
            });
            segments.extend(more);
            // Each segment has at least one block, so with this many the range will be refused
            // anyway.
            next.take_if(|_| segments.len() as u64 > MAX_LENGTH.as_secs());
        }
        let length = |segment: &PlanSegment| {
            segment.block_range.blocks.end.0 - segment.block_range.blocks.start.0
        };
        let blocks: u64 = segments.iter().map(length).sum();
        if blocks > MAX_LENGTH.as_secs() {
            let why = "that range has over a day of footage; ask for less, or use `stagger export`";
            return Err(Error::new(Code::InvalidArgument, why));
        }

        let memory = self
            .budget
            .reserve(Priority::Viewer, blocks * ENTRY_BYTES)?;
        let mut entries = Vec::with_capacity(blocks as usize);
        let mut page_reader = PageReader::of(&index, &segments);
        let mut last: Option<Listed> = None;
        for PlanSegment {
            stored,
            block_range,
            ..
        } in &segments
        {
            let session = stored.take.session;
            let mut gap =
                last.and_then(|last| gap_between(last.end, block_range, GapReason::Missing));
            let mut is_cut = gap.is_some_and(|gap| gap != GapReason::PacketsLost);
            for block in (block_range.blocks.start.0..block_range.blocks.end.0).map(BlockNumber) {
                let info = page_reader.next(stored.take.id, block).await?;
                if range.to.min(stored.superseded.at) <= info.from {
                    continue;
                }
                let summary = Summary::from_bytes(&info.summary)?;
                let unseen = last
                    .filter(|last| last.session == session)
                    .map(|last| last.next_sequence);
                let after = summary
                    .first_sequence
                    .saturating_add(summary.frames.into())
                    .min(stored.superseded.from);
                let sequences = summary.first_sequence.max(unseen.unwrap_or(0))..after;
                last = Some(Listed {
                    session,
                    next_sequence: after.max(unseen.unwrap_or(0)),
                    end: info.to,
                });
                is_cut |= unseen.is_none_or(|unseen| unseen < summary.first_sequence);
                if is_cut && !entries.is_empty() {
                    gap.get_or_insert(GapReason::Missing);
                }
                if !sequences.is_empty() {
                    entries.push(BlockEntry {
                        take: stored.take.id,
                        number: info.number,
                        summary,
                        from: info.from,
                        gap: gap.take(),
                        is_discontinuous: std::mem::take(&mut is_cut),
                        sequences,
                        until: stored.superseded.at,
                    });
                }
            }
        }
        let timeline = index.timeline();
        let is_growing = index.is_live() && span.to < range.to;
        let is_cut_off = |span: &Span| span.from < range.to && range.to + Take::PERIOD < span.to;
        Ok(BlockIndex {
            stream: StreamId(index.stream.id),
            span,
            ends: MissingEnds::of(&timeline, range),
            continues: index.is_live() || timeline.spans.iter().any(is_cut_off),
            is_growing,
            is_incomplete: index.may_hide(range.from, range.to),
            entries,
            _memory: memory,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_of_gaps_takes_as_many_pages_as_a_clean_one() {
        let segment = |take, first, end| (TakeId(take), BlockNumber(first)..BlockNumber(end));
        let clean = pages([segment(1, 0, 86_400)].into_iter());
        let segments = (0..8640).map(|gap| segment(1, gap * 10, gap * 10 + 9));
        let gappy = pages(segments.clone());
        assert_eq!([clean.len(), gappy.len()], [85, 85]);
        assert!(
            gappy
                .iter()
                .all(|page| page.blocks.end <= page.blocks.start + PAGE_BLOCKS)
        );
        for block in segments
            .flat_map(|(_, blocks)| blocks.start.0..blocks.end.0)
            .map(BlockNumber)
        {
            assert_eq!(
                gappy
                    .iter()
                    .filter(|page| page.blocks.contains(&block))
                    .count(),
                1
            );
        }
        assert_eq!(
            pages([segment(1, 0, 5), segment(2, 5, 9)].into_iter()).len(),
            2
        );
    }
}
