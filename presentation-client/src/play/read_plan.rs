//! Read plans: which blocks a playback reads, from which disks, and when. Admission reserves disk
//! time for a plan.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::Duration;

use futures::future::join_all;
use stagger_blocks::{PlanSegment, StoredTake, StreamIndex};
use stagger_model::admission::{BOOKING_HORIZON, MAX_PLANNED_READS, PlannedRead};
use stagger_model::device::profile::DiskPosition;
use stagger_model::footage::coverage::{BlockRange, FragmentLocation};
use stagger_model::sched::timing::{STARTUP_WINDOW, Timetable};
use stagger_model::{BlockNumber, BytesPerSecond, DiskId, GapReason, Take, WallTime};
use stagger_proto::v1;

use super::seek::SeekPoint;
use super::start_position::StartPosition;
use crate::Span;

/// How far past the end of a range blocks are read, as frames are stored in decode order, and audio
/// a little apart from its video.
pub const OVERSHOOT: Duration = Duration::from_millis(500);
/// The most segments in one plan. A range with more gaps is planned in parts.
pub const MAX_SEGMENTS: usize = 1024;

/// The segments that a playback reads, in order. Their timetables count from one start.
pub type ReadPlan = VecDeque<PlanSegment>;

/// Plans the footage in `range`, forwards from `from`, at `speed` times real time. A take that has
/// one of `entry_points` is entered there. Gaps take no time.
pub fn plan(
    index: &StreamIndex,
    from: StartPosition,
    entry_points: &[SeekPoint],
    range: Span,
    speed: f64,
) -> ReadPlan {
    let takes = index
        .takes
        .iter()
        .skip_while(|stored| stored.take.id != from.take);
    // The key frame may be several takes before the range, and decoding needs all that lies
    // between.
    let lead_in = takes
        .clone()
        .next()
        .map(|StoredTake { take, readable, .. }| {
            let end = readable.last().map_or(WallTime::MAX, |last| last.to);
            (take.session, take.time_of(from.block).min(end))
        });
    let leads_in = |take: &Take, block_range: &BlockRange| {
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
    let mut plan = ReadPlan::new();
    let mut after = from.after;
    // Only the first segment can begin within a block.
    let mut time = from.time;
    for (stored, block_range) in ahead.take(MAX_SEGMENTS) {
        let take = &stored.take;
        let mut block_range = block_range.clone();
        if take.id == from.take && block_range.blocks.start < from.block {
            block_range.blocks.start = from.block;
            block_range.from = take.time_of(from.block);
            block_range.gap = None;
        }
        let is_entry = |entry: &&SeekPoint| {
            entry.take == take.id
                && take.id != from.take
                && block_range.blocks.contains(&entry.block)
        };
        let entry = entry_points.iter().find(is_entry);
        if let Some(entry) = entry {
            block_range.blocks.start = entry.block;
            block_range.from = entry.time;
            block_range.gap = Some(GapReason::ClockStepped);
        }
        // Late frames are in later blocks than their time says; the next plan goes on to those.
        let likely_last = take
            .block_at(range.to + OVERSHOOT)
            .max(block_range.blocks.start);
        block_range.blocks.end = block_range.blocks.end.min(likely_last + 1);

        let begins = time.take().unwrap_or(block_range.from);
        let skipped = begins.since(take.time_of(block_range.blocks.start));
        let timetable = Timetable {
            first: after - skipped.min(take.period).as_secs_f64() / speed,
            step: take.period.as_secs_f64() / speed,
        };
        let segment = PlanSegment {
            stored: stored.clone(),
            block_range,
            timetable,
            key_by: entry.and_then(|entry| entry.key_by),
        };
        after = segment.end().max(after);
        plan.push_back(segment);
    }
    plan
}

/// Plans the footage in `range` backwards from its end, with one segment for each run. Each run is
/// read forwards.
pub fn plan_back(index: &StreamIndex, range: Span, speed: f64) -> ReadPlan {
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
        let take = &stored.take;
        let blocks = &block_range.blocks;
        let first = take.block_at(range.from).max(blocks.start);
        let before = move |end: BlockNumber| {
            (first < end).then(|| take.layout.run_of(end.saturating_sub(1)).start.max(first)..end)
        };
        std::iter::successors(
            before(blocks.end.min(take.block_at(range.to) + 1)),
            move |run| before(run.start),
        )
        .map(move |run| (stored, run))
    });
    let mut plan = ReadPlan::new();
    let mut after = 0.0;
    for (stored, blocks) in runs.take(MAX_SEGMENTS) {
        let from = stored.take.time_of(blocks.start);
        let to = stored.take.time_of(blocks.end).min(range.to);
        let timetable = Timetable {
            first: after,
            step: stored.take.period.as_secs_f64() / speed,
        };
        after += to.since(from).as_secs_f64() / speed;
        plan.push_back(PlanSegment {
            stored: stored.clone(),
            block_range: BlockRange {
                blocks,
                from,
                to,
                gap: None,
            },
            timetable,
            key_by: None,
        });
    }
    plan
}

/// The read of one fragment of one run, from one disk.
struct RunRead<'a> {
    segment: &'a PlanSegment,
    blocks: Range<BlockNumber>,
    source: FragmentLocation,
    /// Whether it is made only if another source fails.
    is_standby: bool,
}

/// Lists the reads of `segments` that admission reserves, and returns whether the plan goes on
/// beyond them. The times are as in [`planned_reads`].
fn runs_to_reserve(segments: &ReadPlan, now: f64, earliest: f64) -> (Vec<RunRead<'_>>, bool) {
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
            if due >= BOOKING_HORIZON.as_secs_f64() || runs.len() + data >= MAX_PLANNED_READS {
                return (runs, true);
            }
            let mut sources: Vec<_> = segment
                .stored
                .holdings
                .sources(blocks.start)
                .filter(|_| due >= earliest)
                .collect();
            sources.dedup_by_key(|source| source.fragment);
            // A playback's opening is over before a failure could be noticed, so it needs no
            // standby.
            let count = if due < STARTUP_WINDOW.as_secs_f64() {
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

/// Describes for admission the reads of `segments` that are due at least `earliest` seconds after
/// `now`, as far ahead as it reserves. Also returns whether the plan goes on beyond them.
///
/// `now` is in seconds from the start of the plan. The disks are asked where each run lies.
pub async fn planned_reads(
    index: &StreamIndex,
    segments: &ReadPlan,
    now: f64,
    earliest: f64,
) -> (Vec<v1::Visit>, bool) {
    let (runs, has_more) = runs_to_reserve(segments, now, earliest);
    let starts = runs.iter().map(|run| run.segment.block_range.from);
    let ends = runs.iter().map(|run| {
        let run_end = run.segment.stored.take.time_of(run.blocks.end);
        run_end.min(run.segment.block_range.to)
    });
    let span = Span {
        from: starts.min().unwrap_or_default(),
        to: ends.max().unwrap_or_default(),
    };
    let disks: BTreeSet<_> = runs.iter().map(|run| run.source.disk).collect();
    let query = async |disk| (disk, index.places(disk, span).await);
    let places = HashMap::<_, _>::from_iter(join_all(disks.into_iter().map(query)).await);

    // For each disk, the extent and the first block of its last read.
    let mut last_reads = HashMap::<DiskId, _>::new();
    let mut reads = Vec::with_capacity(runs.len());
    for RunRead {
        segment,
        blocks,
        source,
        is_standby,
    } in runs
    {
        let FragmentLocation { disk, strand, .. } = source;
        let take = &segment.stored.take;
        let layout = &take.layout;
        let first = blocks.start.0;
        let end = blocks.end.0;

        let extents = || {
            places[&disk].extents.iter().filter(|extent| {
                extent.strand == strand.0 && extent.first < end && first < extent.end
            })
        };
        // A run that is split between two extents is counted as if it could be anywhere.
        let only_extent = extents().next().filter(|_| extents().count() == 1);
        let extent_id = only_extent.map(|extent| (extent.strand, extent.first));
        let last = last_reads.insert(disk, (extent_id, first));
        // With copies, the runs of another fragment lie in between.
        let adjoins = extent_id.is_some()
            && layout.redundancy().width() == 1
            && last.is_some_and(|(last_id, last_first)| last_id == extent_id && last_first < first);
        let is_cached = places[&disk]
            .cached
            .iter()
            .any(|cached| cached.strand == strand.0 && cached.first <= first && end <= cached.end);

        let rate = BytesPerSecond(index.stream.bytes_per_second);
        let usual_run_bytes = rate.bytes_in(Take::PERIOD * layout.run_blocks())
            / u64::from(layout.redundancy().data());
        let bytes_read = |run_bytes: Option<u64>| {
            let run_bytes = run_bytes.unwrap_or(usual_run_bytes);
            run_bytes.saturating_mul(end - first) / u64::from(layout.run_blocks())
        };

        let mut run_id = DefaultHasher::new();
        (take.id, &blocks).hash(&mut run_id);
        let read = PlannedRead {
            disk,
            due: Duration::from_secs_f64((segment.due(blocks.start) - now).max(0.0)),
            mean_bytes: bytes_read(extents().map(|extent| extent.mean_run_bytes).max()),
            peak_bytes: bytes_read(extents().map(|extent| extent.peak_run_bytes).max()),
            place: only_extent.map(|extent| DiskPosition(extent.place)),
            run: run_id.finish(),
            blocks: (end - first) as u32,
            lap: first / layout.lap_blocks(),
            adjoins,
            is_cached,
        };
        reads.push(v1::Visit {
            is_standby,
            ..(&read).into()
        });
    }
    (reads, has_more)
}
