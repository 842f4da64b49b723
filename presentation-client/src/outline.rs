//! Lists the blocks of a range from the disks' indexes, so that a file can be laid out unread.

use std::ops::Range;
use std::time::Duration;

use futures::StreamExt;
use stagger_media::Frame;
use stagger_media::block::{Block, Summary};
use stagger_model::timeline::gap_between;
use stagger_model::{BlockNumber, GapReason, StreamId, TakeId, WallTime};

use tonic::Code;

use crate::play::route::{self, Departure, Leg, MOST_LEGS};
use crate::play::{resolve, seek};
use crate::{Client, Error, PlayOptions, Position, Span};

/// More footage than this is refused, as its entries are all in memory.
const LONGEST: Duration = Duration::from_secs(25 * 3600);
/// As many entries as a disk gives at once.
const PAGE: u64 = 1024;

#[doc(hidden)]
#[derive(Debug)]
pub struct Outline {
    pub stream: StreamId,
    /// The part of the range that has footage.
    pub span: Span,
    /// Asking again later might give more.
    pub is_growing: bool,
    /// Disks that do not answer may have more of it.
    pub is_incomplete: bool,
    pub entries: Vec<Entry>,
}

/// A block that has frames.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Entry {
    pub take: TakeId,
    pub number: BlockNumber,
    pub summary: Summary,

    /// Its timestamps do not follow on from those before it.
    pub is_cut: bool,
    /// The frames that no other take stands for.
    sequences: Range<u64>,
    until: WallTime,
}

impl Entry {
    /// Those of `block` at `places`, apart from any that another entry has.
    pub fn frames(&self, block: &Block, places: Range<usize>) -> Vec<Frame> {
        let numbered =
            (block.first_sequence..).zip(&block.frames).take(places.end).skip(places.start);
        let is_own = |(sequence, frame): &(u64, &Frame)| {
            self.sequences.contains(sequence)
                && WallTime(block.origin).shifted(frame.pts_nanos()) < self.until
        };
        numbered.filter(is_own).map(|(_, frame)| frame.clone()).collect()
    }
}

impl Client {
    /// From the block with the key frame at or before `from`.
    #[doc(hidden)]
    pub async fn outline(
        &self,
        stream: &str,
        from: Option<Position>,
        to: Option<Position>,
    ) -> Result<Outline, Error> {
        let footage = self.locate(stream).await?.survey(true).await;
        let (range, span) =
            resolve(&footage, &PlayOptions { from, to, ..Default::default() }, false, false)?;
        let start = seek::start(&footage, range.from).await;
        let overlaps = seek::overlaps(&footage, start, range.from).await;
        let (mut legs, mut next) = (Vec::new(), start.map(|start| start.departure()));
        while let Some(from) = next {
            let more = route::plan(&footage, from, &overlaps, range, 1.0);
            let last = more.back().filter(|_| more.len() == MOST_LEGS);
            next = last.map(|leg| Departure {
                take: leg.stored.take.id,
                block: leg.stretch.blocks.end,
                time: None,
                after: 0.0,
            });
            legs.extend(more);
        }
        let length = |leg: &Leg| leg.stretch.blocks.end.0 - leg.stretch.blocks.start.0;
        if legs.iter().map(length).sum::<u64>() > LONGEST.as_secs() {
            let why = "that range has over a day of footage; ask for less, or use `stagger export`";
            return Err(Error::new(Code::InvalidArgument, why));
        }

        let (mut entries, mut last) = (Vec::new(), None);
        for Leg { stored, stretch, .. } in &legs {
            let (session, end) = (stored.take.session, stretch.blocks.end);
            let pages = (stretch.blocks.start.0..end.0).step_by(PAGE as usize).map(BlockNumber);
            let pages: Vec<_> =
                pages.map(|first| footage.index(stored, first..end.min(first + PAGE))).collect();
            let infos = futures::stream::iter(pages).buffered(4).concat().await;
            if (infos.len() as u64) < end.0 - stretch.blocks.start.0 {
                let why = "a disk or the archive did not list its part of that range; try again, and see `stagger status`";
                return Err(Error::new(Code::Unavailable, why));
            }
            let gap = last.and_then(|(_, _, end)| gap_between(end, stretch, GapReason::Missing));
            let mut is_cut = gap.is_some_and(|gap| gap != GapReason::PacketsLost);
            for info in
                infos.into_iter().filter(|info| info.from < range.to.min(stored.superseded.at))
            {
                let summary = Summary::from_bytes(&info.summary)?;
                let unseen =
                    last.filter(|&(known, _, _)| known == session).map(|(_, unseen, _)| unseen);
                let after = summary
                    .first_sequence
                    .saturating_add(summary.frames.into())
                    .min(stored.superseded.from);
                let sequences = summary.first_sequence.max(unseen.unwrap_or(0))..after;
                last = Some((session, after.max(unseen.unwrap_or(0)), info.to));
                is_cut |= unseen.is_none_or(|unseen| unseen < summary.first_sequence);
                if !sequences.is_empty() {
                    let (take, is_cut) = (stored.take.id, std::mem::take(&mut is_cut));
                    entries.push(Entry {
                        take,
                        number: info.number,
                        summary,
                        is_cut,
                        sequences,
                        until: stored.superseded.at,
                    });
                }
            }
        }
        Ok(Outline {
            stream: StreamId(footage.stream.id),
            span,
            is_growing: footage.is_live() && span.to < range.to,
            is_incomplete: footage.may_hide(range.from, range.to),
            entries,
        })
    }
}
