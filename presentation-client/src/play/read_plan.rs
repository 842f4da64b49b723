//! The way through the footage: which blocks are read, from where, and when. Admission books it.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::Duration;

use futures::future::join_all;
use stagger_blocks::{PlanSegment, StoredTake, StreamIndex};
use stagger_model::admission::{HORIZON, MOST_VISITS, Visit};
use stagger_model::device::profile::Place;
use stagger_model::footage::coverage::{Source, Stretch};
use stagger_model::sched::timing::{OPENING, Timetable};
use stagger_model::{BlockNumber, BytesPerSecond, DiskId, GapReason, Take, WallTime};
use stagger_proto::v1;

use super::seek::SeekPoint;
use super::start_position::StartPosition;
use crate::Span;

/// Frames are stored in decode order, and sound a little apart, so blocks are read this far on.
pub const OVERSHOOT: Duration = Duration::from_millis(500);
/// A route through more gaps than this is planned in parts.
pub const MAX_SEGMENTS: usize = 1024;

/// The footage in `range` from a departure on, with some takes begun at `entry_points`. Gaps take no time.
pub fn plan(
    index: &StreamIndex,
    from: StartPosition,
    entry_points: &[SeekPoint],
    range: Span,
    speed: f64,
) -> VecDeque<PlanSegment> {
    let takes = index
        .takes
        .iter()
        .skip_while(|stored| stored.take.id != from.take);
    // The key frame may be several takes before the range, and its pictures need all that lies between.
    let lead_in = takes
        .clone()
        .next()
        .map(|StoredTake { take, readable, .. }| {
            let end = readable.last().map_or(WallTime::MAX, |last| last.to);
            (take.session, take.time_of(from.block).min(end))
        });
    let leads_in = |take: &Take, block_range: &Stretch| {
        lead_in.is_some_and(|(session, time)| session == take.session && time < block_range.to)
    };
    let block_ranges = takes.flat_map(|stored| {
        stored
            .readable
            .iter()
            .map(move |block_range| (stored, block_range))
    });
    let ahead = block_ranges.filter(|(stored, block_range)| {
        let is_ahead = if stored.take.id == from.take {
            from.block < block_range.blocks.end
        } else {
            range.from < block_range.to || leads_in(&stored.take, block_range)
        };
        is_ahead && block_range.from < range.to
    });
    let (mut after, mut time) = (from.after, from.time);
    let segment = |(stored, block_range): (&StoredTake, &Stretch)| {
        let (take, mut block_range) = (&stored.take, block_range.clone());
        if take.id == from.take && block_range.blocks.start < from.block {
            (block_range.blocks.start, block_range.from, block_range.gap) =
                (from.block, take.time_of(from.block), None);
        }
        let is_entry = |entry: &&SeekPoint| {
            entry.take == take.id
                && take.id != from.take
                && block_range.blocks.contains(&entry.block)
        };
        let entry = entry_points.iter().find(is_entry);
        if let Some(entry) = entry {
            (block_range.blocks.start, block_range.from) = (entry.block, entry.time);
            block_range.gap = Some(GapReason::ClockStepped);
        }
        // Late frames are in later blocks than their time says; the next plan goes on to those.
        let likely_end = take
            .block_at(range.to + OVERSHOOT)
            .max(block_range.blocks.start)
            + 1;
        block_range.blocks.end = block_range.blocks.end.min(likely_end);
        let skipped = time
            .take()
            .unwrap_or(block_range.from)
            .since(take.time_of(block_range.blocks.start));
        let first = after - skipped.min(take.period).as_secs_f64() / speed;
        let timetable = Timetable {
            first,
            step: take.period.as_secs_f64() / speed,
        };
        let segment = PlanSegment {
            stored: stored.clone(),
            block_range,
            timetable,
            key_by: entry.and_then(|entry| entry.key_by),
        };
        after = segment.end().max(after);
        segment
    };
    ahead.take(MAX_SEGMENTS).map(segment).collect()
}

/// The footage in `range` from its end back, a run at a time. Each is read forwards.
pub fn plan_back(index: &StreamIndex, range: Span, speed: f64) -> VecDeque<PlanSegment> {
    let block_ranges = index.takes.iter().rev().flat_map(|stored| {
        stored
            .readable
            .iter()
            .rev()
            .map(move |block_range| (stored, block_range))
    });
    let within = block_ranges
        .filter(|(_, block_range)| block_range.from < range.to && range.from < block_range.to);
    let runs = within.flat_map(|(stored, block_range)| {
        let (take, blocks) = (&stored.take, &block_range.blocks);
        let first = take.block_at(range.from).max(blocks.start);
        let before = move |end: BlockNumber| {
            (first < end).then(|| take.layout.run_of(end.back(1)).start.max(first)..end)
        };
        std::iter::successors(
            before(blocks.end.min(take.block_at(range.to) + 1)),
            move |run| before(run.start),
        )
        .map(move |run| (stored, run))
    });
    let mut after = 0.0;
    let segment = |(stored, blocks): (&StoredTake, Range<BlockNumber>)| {
        let (from, to) = (
            stored.take.time_of(blocks.start),
            stored.take.time_of(blocks.end).min(range.to),
        );
        let timetable = Timetable {
            first: after,
            step: stored.take.period.as_secs_f64() / speed,
        };
        after += to.since(from).as_secs_f64() / speed;
        PlanSegment {
            stored: stored.clone(),
            block_range: Stretch {
                blocks,
                from,
                to,
                gap: None,
            },
            timetable,
            key_by: None,
        }
    };
    runs.take(MAX_SEGMENTS).map(segment).collect()
}

struct RunRead<'a> {
    segment: &'a PlanSegment,
    blocks: Range<BlockNumber>,
    source: Source,
    /// It is read only if another source fails.
    is_standby: bool,
}

fn runs_to_reserve(
    segments: &VecDeque<PlanSegment>,
    now: f64,
    earliest: f64,
) -> (Vec<RunRead<'_>>, bool) {
    let mut runs = Vec::new();
    for segment in segments {
        let data = segment.stored.take.layout.redundancy().data() as usize;
        for blocks in segment
            .stored
            .take
            .layout
            .runs(segment.block_range.blocks.clone())
        {
            let due = segment.due(blocks.start) - now;
            if due >= HORIZON.as_secs_f64() || runs.len() + data >= MOST_VISITS {
                return (runs, true);
            }
            let mut sources: Vec<_> = segment
                .stored
                .holdings
                .sources(blocks.start)
                .filter(|_| due >= earliest)
                .collect();
            sources.dedup_by_key(|source| source.fragment);
            // An opening is over before a failure could be noticed.
            let count = if due < OPENING.as_secs_f64() {
                data
            } else {
                data + 1
            };
            let run = |(at, source)| RunRead {
                segment,
                blocks: blocks.clone(),
                source,
                is_standby: at == data,
            };
            runs.extend(sources.into_iter().take(count).enumerate().map(run));
        }
    }
    (runs, segments.len() == MAX_SEGMENTS)
}

/// The runs of `segments` that are due from `earliest` seconds after `now` on, as far as admission
/// books them, and whether there are more. `now` is in the route's seconds.
pub async fn visits(
    index: &StreamIndex,
    segments: &VecDeque<PlanSegment>,
    now: f64,
    earliest: f64,
) -> (Vec<v1::Visit>, bool) {
    let (runs, has_more) = runs_to_reserve(segments, now, earliest);
    let (span, disks) = {
        let block_ranges = || {
            runs.iter().map(|run| {
                (
                    &run.segment.block_range,
                    run.segment.stored.take.time_of(run.blocks.end),
                )
            })
        };
        let from = block_ranges()
            .map(|(block_range, _)| block_range.from)
            .min()
            .unwrap_or_default();
        let to = block_ranges()
            .map(|(block_range, end)| end.min(block_range.to))
            .max()
            .unwrap_or_default();
        (
            Span { from, to },
            runs.iter()
                .map(|run| run.source.disk)
                .collect::<BTreeSet<_>>(),
        )
    };
    let ask = async |disk| (disk, index.places(disk, span).await);
    let places: HashMap<_, _> = join_all(disks.into_iter().map(ask))
        .await
        .into_iter()
        .collect();

    let mut last_extents = HashMap::<DiskId, _>::new();
    let visit = |RunRead {
                     segment,
                     blocks: run,
                     source: Source { disk, strand, .. },
                     is_standby,
                 }| {
        let (take, layout) = (&segment.stored.take, &segment.stored.take.layout);
        let extents = || {
            places[&disk]
                .extents
                .iter()
                .filter(|e| e.strand == strand.0 && e.first < run.end.0 && run.start.0 < e.end)
        };
        let usual = BytesPerSecond(index.stream.bytes_per_second)
            .bytes_in(Take::PERIOD * layout.run_blocks())
            / u64::from(layout.redundancy().data());
        let part = |bytes: Option<u64>| {
            bytes
                .unwrap_or(usual)
                .saturating_mul(run.end.0 - run.start.0)
                / u64::from(layout.run_blocks())
        };
        let extent = extents()
            .next()
            .filter(|_| extents().count() == 1)
            .map(|extent| (extent.strand, extent.first));
        // With copies, the runs of another fragment lie in between.
        let last = last_extents.insert(disk, (extent, run.start));
        let adjoins = last.is_some_and(|last| last.0 == extent && last.1 < run.start)
            && extent.is_some()
            && layout.redundancy().width() == 1;
        let mut name = DefaultHasher::new();
        (take.id, &run).hash(&mut name);
        let visit = Visit {
            disk,
            due: Duration::from_secs_f64((segment.due(run.start) - now).max(0.0)),
            mean_bytes: part(extents().map(|extent| extent.mean_run_bytes).max()),
            peak_bytes: part(extents().map(|extent| extent.peak_run_bytes).max()),
            // A run that is split between two is counted as if it were anywhere.
            place: extents()
                .next()
                .filter(|_| extent.is_some())
                .map(|extent| Place(extent.place)),
            run: name.finish(),
            blocks: (run.end.0 - run.start.0) as u32,
            lap: run.start.0 / layout.turn_blocks(),
            adjoins,
            is_cached: places[&disk]
                .cached
                .iter()
                .any(|c| c.strand == strand.0 && c.first <= run.start.0 && run.end.0 <= c.end),
        };
        v1::Visit {
            is_standby,
            ..(&visit).into()
        }
    };
    (runs.into_iter().map(visit).collect(), has_more)
}
