//! What an export needs to know of a playback's range, beyond its frames.

use stagger_blocks::StreamIndex;
use stagger_model::footage::export::MissingEnds;
use stagger_model::{StreamId, Take, TakeId, WallTime};

use crate::Span;

/// What was stored in and around a playback's range when it began.
#[derive(Debug)]
pub struct RangeSummary {
    pub stream: StreamId,
    /// The range that was asked for.
    pub range: Span,
    /// What the range lacks before its first footage and after its last.
    pub ends: MissingEnds,
    /// Whether the stream is being recorded, and the range reaches to its newest footage.
    pub is_growing: bool,
    /// The span of the footage of each take in and near the range.
    pub takes: Vec<(TakeId, Span)>,
}

impl RangeSummary {
    pub fn of(index: &StreamIndex, range: Span) -> Self {
        let timeline = index.timeline();
        let stored_until = timeline.spans.last().map_or(WallTime::MIN, |last| last.to);
        let takes = index.valid_takes().filter_map(|stored| {
            let from = stored
                .readable
                .iter()
                .map(|block_range| block_range.from)
                .min()?;
            let to = stored
                .readable
                .iter()
                .map(|block_range| block_range.to)
                .max()?;
            Some((stored.take.id, Span { from, to }))
        });
        Self {
            stream: StreamId(index.stream.id),
            range,
            ends: MissingEnds::of(&timeline, range),
            is_growing: index.is_live() && stored_until < range.to + Take::PERIOD,
            takes: takes.collect(),
        }
    }
}
