//! The way through the footage: which blocks are read, from where, and when. Admission books it.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::Duration;

use futures::future::join_all;
use stagger_blocks::{Footage, Leg, StoredTake};
use stagger_model::admission::{HORIZON, MOST_VISITS, Visit};
use stagger_model::device::profile::Place;
use stagger_model::footage::coverage::{Source, Stretch};
use stagger_model::sched::timing::{OPENING, Timetable};
use stagger_model::{BlockNumber, BytesPerSecond, DiskId, GapReason, Take, WallTime};
use stagger_proto::v1;

use super::departure::Departure;
use super::seek::Start;
use crate::Span;

/// Frames are stored in decode order, and sound a little apart, so blocks are read this far on.
pub const OVERSHOOT: Duration = Duration::from_millis(500);
/// A route through more gaps than this is planned in parts.
pub const MOST_LEGS: usize = 1024;

/// The footage in `range` from a departure on, with some takes begun at `entries`. Gaps take no time.
pub fn plan(
    footage: &Footage,
    from: Departure,
    entries: &[Start],
    range: Span,
    speed: f64,
) -> VecDeque<Leg> {
    let takes = footage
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
    let leads_in = |take: &Take, stretch: &Stretch| {
        lead_in.is_some_and(|(session, time)| session == take.session && time < stretch.to)
    };
    let stretches =
        takes.flat_map(|stored| stored.readable.iter().map(move |stretch| (stored, stretch)));
    let ahead = stretches.filter(|(stored, stretch)| {
        let is_ahead = if stored.take.id == from.take {
            from.block < stretch.blocks.end
        } else {
            range.from < stretch.to || leads_in(&stored.take, stretch)
        };
        is_ahead && stretch.from < range.to
    });
    let (mut after, mut time) = (from.after, from.time);
    let leg = |(stored, stretch): (&StoredTake, &Stretch)| {
        let (take, mut stretch) = (&stored.take, stretch.clone());
        if take.id == from.take && stretch.blocks.start < from.block {
            (stretch.blocks.start, stretch.from, stretch.gap) =
                (from.block, take.time_of(from.block), None);
        }
        let is_entry = |entry: &&Start| {
            entry.take == take.id && take.id != from.take && stretch.blocks.contains(&entry.block)
        };
        let entry = entries.iter().find(is_entry);
        if let Some(entry) = entry {
            (stretch.blocks.start, stretch.from) = (entry.block, entry.time);
            stretch.gap = Some(GapReason::ClockStepped);
        }
        // Late frames are in later blocks than their time says; the next plan goes on to those.
        let likely_end = take
            .block_at(range.to + OVERSHOOT)
            .max(stretch.blocks.start)
            + 1;
        stretch.blocks.end = stretch.blocks.end.min(likely_end);
        let skipped = time
            .take()
            .unwrap_or(stretch.from)
            .since(take.time_of(stretch.blocks.start));
        let first = after - skipped.min(take.period).as_secs_f64() / speed;
        let timetable = Timetable {
            first,
            step: take.period.as_secs_f64() / speed,
        };
        let leg = Leg {
            stored: stored.clone(),
            stretch,
            timetable,
            key_by: entry.and_then(|entry| entry.key_by),
        };
        after = leg.end().max(after);
        leg
    };
    ahead.take(MOST_LEGS).map(leg).collect()
}

/// The footage in `range` from its end back, a run at a time. Each is read forwards.
pub fn plan_back(footage: &Footage, range: Span, speed: f64) -> VecDeque<Leg> {
    let stretches = footage.takes.iter().rev().flat_map(|stored| {
        stored
            .readable
            .iter()
            .rev()
            .map(move |stretch| (stored, stretch))
    });
    let within =
        stretches.filter(|(_, stretch)| stretch.from < range.to && range.from < stretch.to);
    let runs = within.flat_map(|(stored, stretch)| {
        let (take, blocks) = (&stored.take, &stretch.blocks);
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
    let leg = |(stored, blocks): (&StoredTake, Range<BlockNumber>)| {
        let (from, to) = (
            stored.take.time_of(blocks.start),
            stored.take.time_of(blocks.end).min(range.to),
        );
        let timetable = Timetable {
            first: after,
            step: stored.take.period.as_secs_f64() / speed,
        };
        after += to.since(from).as_secs_f64() / speed;
        Leg {
            stored: stored.clone(),
            stretch: Stretch {
                blocks,
                from,
                to,
                gap: None,
            },
            timetable,
            key_by: None,
        }
    };
    runs.take(MOST_LEGS).map(leg).collect()
}

struct Run<'a> {
    leg: &'a Leg,
    blocks: Range<BlockNumber>,
    source: Source,
    /// It is read only if another source fails.
    is_standby: bool,
}

fn booked_runs(legs: &VecDeque<Leg>, now: f64, earliest: f64) -> (Vec<Run<'_>>, bool) {
    let mut booked = Vec::new();
    for leg in legs {
        let data = leg.stored.take.layout.redundancy().data() as usize;
        for blocks in leg.stored.take.layout.runs(leg.stretch.blocks.clone()) {
            let due = leg.due(blocks.start) - now;
            if due >= HORIZON.as_secs_f64() || booked.len() + data >= MOST_VISITS {
                return (booked, true);
            }
            let mut sources: Vec<_> = leg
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
            let run = |(at, source)| Run {
                leg,
                blocks: blocks.clone(),
                source,
                is_standby: at == data,
            };
            booked.extend(sources.into_iter().take(count).enumerate().map(run));
        }
    }
    (booked, legs.len() == MOST_LEGS)
}

/// The runs of `legs` that are due from `earliest` seconds after `now` on, as far as admission
/// books them, and whether there are more. `now` is in the route's seconds.
pub async fn visits(
    footage: &Footage,
    legs: &VecDeque<Leg>,
    now: f64,
    earliest: f64,
) -> (Vec<v1::Visit>, bool) {
    let (booked, has_more) = booked_runs(legs, now, earliest);
    let (span, disks) = {
        let stretches = || {
            booked.iter().map(|run| {
                (
                    &run.leg.stretch,
                    run.leg.stored.take.time_of(run.blocks.end),
                )
            })
        };
        let from = stretches()
            .map(|(stretch, _)| stretch.from)
            .min()
            .unwrap_or_default();
        let to = stretches()
            .map(|(stretch, end)| end.min(stretch.to))
            .max()
            .unwrap_or_default();
        (
            Span { from, to },
            booked
                .iter()
                .map(|run| run.source.disk)
                .collect::<BTreeSet<_>>(),
        )
    };
    let ask = async |disk| (disk, footage.places(disk, span).await);
    let places: HashMap<_, _> = join_all(disks.into_iter().map(ask))
        .await
        .into_iter()
        .collect();

    let mut last_extents = HashMap::<DiskId, _>::new();
    let visit = |Run {
                     leg,
                     blocks: run,
                     source: Source { disk, strand, .. },
                     is_standby,
                 }| {
        let (take, layout) = (&leg.stored.take, &leg.stored.take.layout);
        let extents = || {
            places[&disk]
                .extents
                .iter()
                .filter(|e| e.strand == strand.0 && e.first < run.end.0 && run.start.0 < e.end)
        };
        let usual = BytesPerSecond(footage.stream.bytes_per_second)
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
            due: Duration::from_secs_f64((leg.due(run.start) - now).max(0.0)),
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
    (booked.into_iter().map(visit).collect(), has_more)
}
