//! Joins the footage of a stream's takes into spans, and gives each gap between them its reason.

use std::time::Duration;

use crate::footage::coverage::BlockRange;
use crate::{GapReason, Take, WallTime};

/// Footage that resumes within this time counts as continuous.
pub const JOIN_TOLERANCE: Duration = Duration::from_secs(2);

/// A period of unbroken footage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// Start of the footage.
    pub from: WallTime,
    /// End of the footage.
    pub to: WallTime,
}

/// A time for which there is no footage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    /// End of the footage before the gap.
    pub from: WallTime,
    /// Start of the footage after the gap.
    pub to: WallTime,
    /// Why there is no footage.
    pub reason: GapReason,
}

/// When a stream has footage, and why it has none in between.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timeline {
    /// The periods that have footage, in order of time.
    pub spans: Vec<Span>,
    /// The gap between each two spans. The timeline of a range may also have a gap at either end.
    pub gaps: Vec<Gap>,
    /// Periods that were recorded twice, because the recorder's clock was stepped back. Both
    /// recordings are kept.
    pub overlaps: Vec<Span>,
    /// The parts of the spans that the archive has.
    pub archived: Vec<Span>,
    /// The parts of the spans that the disks have, not counting copies staged from the archive.
    pub on_disks: Vec<Span>,
    /// Whether disks that did not answer may hold the only copy of further footage.
    pub incomplete: bool,
    /// For the timeline of a range: the end of the last footage before the range, if there is any.
    pub earlier: Option<WallTime>,
    /// For the timeline of a range: the start of the first footage after the range, if there is
    /// any.
    pub later: Option<WallTime>,
}

impl Timeline {
    /// The part of the timeline that lies in `range`. Spans are clipped to the range, but a gap
    /// that reaches into it is kept whole.
    pub fn within(mut self, range: Span) -> Self {
        let before = self.spans.iter().rfind(|span| span.from < range.from);
        let after = self.spans.iter().find(|span| range.to < span.to);
        self.earlier = before.map(|span| span.to.min(range.from));
        self.later = after.map(|span| span.from.max(range.to));
        // Lost packets may make a gap of no length.
        self.gaps
            .retain(|gap| gap.from < range.to && (range.from < gap.to || range.from == gap.from));
        for spans in [
            &mut self.spans,
            &mut self.overlaps,
            &mut self.archived,
            &mut self.on_disks,
        ] {
            spans.retain(|span| span.from < range.to && range.from < span.to);
            for span in spans {
                *span = Span {
                    from: span.from.max(range.from),
                    to: span.to.min(range.to),
                };
            }
        }
        self
    }
}

/// The stored footage of one take.
#[derive(Clone, Copy, Debug)]
pub struct TakeFootage<'a> {
    pub take: &'a Take,
    /// Blocks that can be read, from the disks or the archive.
    pub readable: &'a [BlockRange],
    /// Blocks that the archive has.
    pub archived: &'a [BlockRange],
    /// Blocks that the disks have, not counting staged copies.
    pub on_disks: &'a [BlockRange],
}

/// Builds a stream's timeline from its `takes`. See [`Timeline::incomplete`] for `incomplete`.
pub fn from_takes(takes: &[TakeFootage], incomplete: bool) -> Timeline {
    let archived = joined(takes.iter().flat_map(|each| each.archived));
    let on_disks = joined(takes.iter().flat_map(|each| each.on_disks));
    let mut timeline = Timeline {
        incomplete,
        archived,
        on_disks,
        ..Timeline::default()
    };
    let mut stretches: Vec<_> = takes
        .iter()
        .flat_map(|each| each.readable.iter().map(move |range| (each.take, range)))
        .collect();
    stretches.sort_by_key(|(_, range)| range.from);
    let lost = default_gap_reason(incomplete);
    let mut blocks_end = WallTime::MIN;
    for (take, range) in stretches {
        let before = blocks_end;
        blocks_end = blocks_end.max(take.time_of(range.blocks.end));
        if let Some(last) = timeline.spans.last_mut() {
            // A take that follows on begins within a period of the blocks before it, unless a frame
            // lasts longer.
            let lacks_a_block =
                before + take.period <= take.start && last.to + take.period / 4 < range.from;
            // A loss may be shorter than a frame lasts.
            let is_loss = |reason| {
                reason == GapReason::PacketsLost
                    && last.to < range.to
                    && last.to < range.from + JOIN_TOLERANCE
            };
            let gap = gap_between(last.to, range, lost).or(lacks_a_block.then_some(lost));
            match gap.filter(|&reason| last.to < range.from || is_loss(reason)) {
                Some(reason) => {
                    last.to = last.to.min(range.from);
                    timeline.gaps.push(Gap {
                        from: last.to,
                        to: range.from,
                        reason,
                    });
                }
                None => {
                    if range.from + JOIN_TOLERANCE < last.to
                        && range.gap.is_some_and(|gap| gap != GapReason::GatewayLost)
                    {
                        let twice = Span {
                            from: range.from,
                            to: range.to.min(last.to),
                        };
                        timeline.overlaps.push(twice);
                    }
                    last.to = last.to.max(range.to);
                    continue;
                }
            }
        }
        timeline.spans.push(Span {
            from: range.from,
            to: range.to,
        });
    }
    timeline
}

/// The spans of time that these block ranges cover, sorted and merged.
fn joined<'a>(stretches: impl Iterator<Item = &'a BlockRange>) -> Vec<Span> {
    let mut spans: Vec<_> = stretches
        .map(|range| Span {
            from: range.from,
            to: range.to,
        })
        .collect();
    spans.sort_by_key(|span| span.from);
    spans.dedup_by(|next, last| {
        let follows = next.from <= last.to + JOIN_TOLERANCE;
        if follows {
            last.to = last.to.max(next.to);
        }
        follows
    });
    spans
}

/// The reason for a gap that has no stored reason. `hidden` says that an offline disk may have the
/// footage.
pub fn default_gap_reason(hidden: bool) -> GapReason {
    if hidden {
        GapReason::DiskOffline
    } else {
        GapReason::Missing
    }
}

/// Why `next` does not follow on from footage that ends at `end`; `None` if it does. If `next` has
/// no stored reason but begins too late, the reason is `lost`.
pub fn gap_between(end: WallTime, next: &BlockRange, lost: GapReason) -> Option<GapReason> {
    next.gap
        .or((end + JOIN_TOLERANCE < next.from).then_some(lost))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::take::tests::take;
    use crate::{BlockNumber, Redundancy};

    /// From the start, the count of blocks and the end of takes that follow on, all in
    /// milliseconds.
    fn gaps(takes: [(i64, u64, i64); 2], incomplete: bool) -> Vec<(i64, i64, GapReason)> {
        let takes = takes.map(|(start, blocks, to)| {
            let [from, to] = [start, to].map(|millis| WallTime(millis * 1_000_000));
            let blocks = BlockNumber(0)..BlockNumber(blocks);
            (
                Take {
                    start: from,
                    ..take(1, Redundancy::NONE)
                },
                [BlockRange {
                    blocks,
                    from,
                    to,
                    gap: None,
                }],
            )
        });
        let takes = takes.each_ref().map(|(take, readable)| TakeFootage {
            take,
            readable,
            archived: &[],
            on_disks: readable,
        });
        let millis = |time: WallTime| time.0 / 1_000_000;
        from_takes(&takes, incomplete)
            .gaps
            .iter()
            .map(|gap| (millis(gap.from), millis(gap.to), gap.reason))
            .collect()
    }

    #[test]
    fn the_loss_of_just_the_last_block_of_a_take_is_a_gap() {
        let short = [(0, 4, 4020), (5000, 3, 8000)];
        assert_eq!(gaps(short, false), [(4020, 5000, GapReason::Missing)]);
        assert_eq!(gaps(short, true), [(4020, 5000, GapReason::DiskOffline)]);
    }

    #[test]
    fn a_range_cuts_spans_keeps_gaps_whole_and_says_where_the_nearest_footage_is() {
        let span = |from, to| Span {
            from: WallTime(from),
            to: WallTime(to),
        };
        let gap = |from, to| Gap {
            from: WallTime(from),
            to: WallTime(to),
            reason: GapReason::Missing,
        };
        let whole = Timeline {
            spans: vec![span(0, 10), span(20, 30), span(40, 50)],
            gaps: vec![gap(10, 20), gap(30, 40)],
            ..Timeline::default()
        };
        let part = |from, to| {
            let part = whole.clone().within(span(from, to));
            (
                part.spans,
                part.gaps,
                [part.earlier, part.later].map(|time| time.map(|time| time.0)),
            )
        };
        assert_eq!(
            part(15, 25),
            (vec![span(20, 25)], vec![gap(10, 20)], [Some(10), Some(25)])
        );
        assert_eq!(
            part(32, 38),
            (vec![], vec![gap(30, 40)], [Some(30), Some(40)])
        );
        assert_eq!(part(60, 70), (vec![], vec![], [Some(50), None]));
        assert_eq!(
            part(0, 50),
            (whole.spans.clone(), whole.gaps.clone(), [None, None])
        );
    }

    #[test]
    fn rare_frames_make_no_gap_between_takes() {
        assert_eq!(gaps([(0, 5, 5000), (5900, 3, 8000)], false), []);
        assert_eq!(gaps([(0, 1, 9999), (10_000, 1, 20_000)], false), []);
    }
}
