//! A modelled viewer: where its footage lies, and whether that came in time.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use stagger_model::admission::{Playback, Visit};
use stagger_model::device::profile::Place;
use stagger_model::device::sizing::RUNS_PER_EXTENT;
use stagger_model::sched::prefetch::pieces;
use stagger_model::sched::schedule::{Need, Schedule};
use stagger_model::sched::timing::{Timetable, WATERMARKS};
use stagger_model::{BlockNumber, DiskId, Layout, Moment};

use crate::disk::CAPACITY;
use crate::scenario::{Viewers, Zones};

#[derive(Clone, Debug)]
pub struct Run {
    pub disk: DiskId,
    fragment: usize,
    pub lap: u64,
    /// Counted from the viewer's first.
    pub blocks: Range<u64>,
    pub block_bytes: u64,
    pub place: Place,
}

#[derive(Debug)]
pub struct Viewer {
    pub runs: Vec<Run>,
    /// The time in which it plays one block from each disk.
    pub interval: Duration,
    pub admitted: Moment,
    pub has_left: bool,
    pub is_cached: bool,
    /// The runs and blocks that wait for each bank that is loading another of its blocks.
    pub asked: HashMap<DiskId, VecDeque<(usize, usize)>>,
    timetable: Timetable,
    /// When each fragment of each block was read.
    arrivals: Vec<Vec<Option<Moment>>>,
}

impl Viewer {
    /// Lays footage over `layout`, and says what admission would be told of it.
    pub fn new(
        number: usize,
        kind: &Viewers,
        layout: &Layout,
        now: Moment,
        random: &mut fastrand::Rng,
    ) -> (Self, Playback) {
        let first = if kind.random {
            random.u64(..u64::from(layout.run_blocks()))
        } else {
            0
        };
        let blocks = kind.length.as_secs();
        let timetable = Timetable {
            first: 0.0,
            step: 1.0 / kind.speed,
        };
        // On each disk: the zone, the end of the last run, and the runs that the extent has left.
        let mut extents = HashMap::new();
        let (mut runs, mut visits) = (Vec::new(), Vec::new());
        let width = layout.redundancy().data() as usize;
        let all = layout.runs(BlockNumber(first)..BlockNumber(first + blocks));
        for (run, fragment) in
            all.flat_map(|run| (0..width).map(move |fragment| (run.clone(), fragment)))
        {
            let disk = layout.disk_of(run.start, fragment);
            let (zone, end, left) = extents
                .entry(disk)
                .or_insert_with(|| (random.u32(..8), 0.0, 0));
            let adjoins = *left > 0;
            if !adjoins {
                *zone = if kind.zones == Zones::Slowest {
                    7
                } else {
                    (*zone + 1) % 8
                };
                (*end, *left) = (
                    (f64::from(*zone) + random.f64() * 0.9) / 8.0,
                    RUNS_PER_EXTENT,
                );
            }
            let (place, count) = (Place(*end), run.end.0 - run.start.0);
            let bytes = |factor: f64| kind.rate.times(factor / width as f64).0.max(1);
            let block_bytes = bytes(1.0 + kind.variation * (random.f64() * 2.0 - 1.0));
            (*end, *left) = (*end + (block_bytes * count) as f64 / CAPACITY, *left - 1);

            let (lap, blocks) = (
                run.start.0 / layout.turn_blocks(),
                run.start.0 - first..run.end.0 - first,
            );
            visits.push(Visit {
                disk,
                due: timetable.due(blocks.start),
                mean_bytes: bytes(1.0) * count,
                peak_bytes: bytes(1.0 + kind.variation) * count,
                place: Some(place),
                blocks: count as u32,
                run: (number as u64) << 32 | blocks.start,
                lap,
                adjoins: adjoins && width == 1,
                is_cached: kind.cached,
            });
            runs.push(Run {
                disk,
                fragment,
                lap,
                blocks,
                block_bytes,
                place,
            });
        }
        let (interval, arrivals) = (
            timetable.due(layout.ring().len() as u64) / width as u32,
            vec![vec![None; width]; blocks as usize],
        );
        let playback = Playback {
            visits,
            speed: kind.speed,
            width: width as u32,
            ..Playback::open_ended(None, kind.rate)
        };
        (
            Self {
                runs,
                interval,
                admitted: now,
                has_left: false,
                is_cached: kind.cached,
                asked: HashMap::new(),
                timetable,
                arrivals,
            },
            playback,
        )
    }

    /// Cuts the runs into reads, as their disks will, and says when each is needed.
    pub fn needs(&mut self, depth: u32) -> Vec<Need> {
        let timetable = self.timetable;
        let cut = |run: Run| {
            pieces(run.blocks.clone(), timetable, depth).map(move |blocks| {
                let skipped = (blocks.start - run.blocks.start) * run.block_bytes;
                Run {
                    blocks,
                    place: Place(run.place.0 + skipped as f64 / CAPACITY),
                    ..run
                }
            })
        };
        self.runs = std::mem::take(&mut self.runs)
            .into_iter()
            .flat_map(cut)
            .collect();
        let mut schedules = HashMap::new();
        let need = |run: &Run| {
            let schedule = schedules.entry(run.disk).or_insert(Schedule::new(
                self.admitted,
                self.timetable,
                depth,
            ));
            schedule.need(run.lap, run.blocks.clone())
        };
        self.runs.iter().map(need).collect()
    }

    pub fn receive(&mut self, run: usize, blocks: Range<usize>, now: Moment) {
        let Run {
            fragment,
            blocks: all,
            ..
        } = &self.runs[run];
        self.arrivals[all.start as usize..][blocks]
            .iter_mut()
            .for_each(|block| block[*fragment] = Some(now));
    }

    /// When it asks for a block of a run.
    pub fn asks_at(&self, run: usize, block: usize) -> Moment {
        self.admitted
            + self
                .timetable
                .due(self.runs[run].blocks.start + block as u64)
                .saturating_sub(WATERMARKS.end)
    }

    /// When it would finish if it had begun at once.
    pub fn end(&self) -> Moment {
        self.admitted + self.timetable.due(self.arrivals.len() as u64)
    }

    pub fn is_complete(&self) -> bool {
        self.arrivals.iter().flatten().all(Option::is_some)
    }

    pub fn start_up(&self) -> Option<Duration> {
        Some(self.start()? - self.admitted)
    }

    /// It begins once it has its first read.
    fn start(&self) -> Option<Moment> {
        let first_read = self.timetable.first_read(0..self.arrivals.len() as u64);
        self.arrivals[..first_read]
            .iter()
            .flatten()
            .try_fold(self.admitted, |last, &came| Some(last.max(came?)))
    }

    /// Whether any block came after the moment to show it.
    pub fn has_stalled(&self) -> bool {
        let Some(start) = self.start() else {
            return false;
        };
        (0..).zip(&self.arrivals).any(|(at, block)| {
            block
                .iter()
                .flatten()
                .any(|&came| start + self.timetable.due(at) < came)
        })
    }
}
