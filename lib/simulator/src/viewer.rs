//! A modelled viewer: where its footage lies, and whether that came in time.
//!
//! The simulation owns each viewer. A late block does not stop a viewer; it only counts as a stall.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use stagger_model::admission::{PlannedRead, Playback};
use stagger_model::device::profile::DiskPosition;
use stagger_model::device::sizing::RUNS_PER_EXTENT;
use stagger_model::sched::prefetch::split_run;
use stagger_model::sched::schedule::{RunDeadlines, ViewerSchedule};
use stagger_model::sched::timing::{Timetable, WATERMARKS};
use stagger_model::{BlockNumber, DiskId, Layout, MonoTime};

use crate::disk::CAPACITY;
use crate::scenario::{Viewers, Zones};

/// One fragment of a run of a viewer's footage, and where it lies.
#[derive(Clone, Debug)]
pub struct Run {
    pub disk: DiskId,
    fragment: usize,
    pub lap: u64,
    /// The run's blocks, counted from the viewer's first block.
    pub blocks: Range<u64>,
    pub block_bytes: u64,
    pub place: DiskPosition,
}

/// The extent that a viewer's next run on one disk goes in, while its footage is laid out.
struct Extent {
    zone: u32,
    /// Where the last run ends, as a fraction of the disk.
    end: f64,
    runs_left: u64,
}

/// One admitted viewer, and when each of its blocks arrived.
#[derive(Debug)]
pub struct Viewer {
    pub runs: Vec<Run>,
    /// The time in which the viewer plays one block from each disk.
    pub interval: Duration,
    pub admitted: MonoTime,
    pub has_left: bool,
    pub is_cached: bool,
    /// For each disk whose bank is loading a block for this viewer, the `(run, block)` pairs that
    /// wait behind it.
    pub asked: HashMap<DiskId, VecDeque<(usize, usize)>>,
    timetable: Timetable,
    /// When each fragment of each block was read.
    arrivals: Vec<Vec<Option<MonoTime>>>,
}

impl Viewer {
    /// Lays a new viewer's footage over `layout`. Also returns the playback to ask admission for.
    pub fn new(
        number: usize,
        kind: &Viewers,
        layout: &Layout,
        now: MonoTime,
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
        let mut extents = HashMap::new();
        let mut runs = Vec::new();
        let mut visits = Vec::new();
        let width = layout.redundancy().data() as usize;
        let all = layout.runs(BlockNumber(first)..BlockNumber(first + blocks));
        for (run, fragment) in
            all.flat_map(|run| (0..width).map(move |fragment| (run.clone(), fragment)))
        {
            let disk = layout.disk_of(run.start, fragment);
            let extent = extents.entry(disk).or_insert_with(|| Extent {
                zone: random.u32(..8),
                end: 0.0,
                runs_left: 0,
            });
            let adjoins = extent.runs_left > 0;
            if !adjoins {
                extent.zone = if kind.zones == Zones::Slowest {
                    7
                } else {
                    (extent.zone + 1) % 8
                };
                extent.end = (f64::from(extent.zone) + random.f64() * 0.9) / 8.0;
                extent.runs_left = RUNS_PER_EXTENT;
            }
            let place = DiskPosition(extent.end);
            let count = run.end.0 - run.start.0;
            let bytes = |factor: f64| kind.rate.times(factor / width as f64).0.max(1);
            let block_bytes = bytes(1.0 + kind.variation * (random.f64() * 2.0 - 1.0));
            extent.end += (block_bytes * count) as f64 / CAPACITY;
            extent.runs_left -= 1;

            let lap = run.start.0 / layout.lap_blocks();
            let blocks = run.start.0 - first..run.end.0 - first;
            visits.push(PlannedRead {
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
        let interval = timetable.due(layout.ring().len() as u64) / width as u32;
        let arrivals = vec![vec![None; width]; blocks as usize];
        let playback = Playback {
            reads: visits,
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

    /// Splits the runs into reads, as their disks will, and returns the deadlines of each.
    pub fn deadlines(&mut self, depth: u32) -> Vec<RunDeadlines> {
        let timetable = self.timetable;
        let cut = |run: Run| {
            split_run(run.blocks.clone(), timetable, depth).map(move |blocks| {
                let skipped = (blocks.start - run.blocks.start) * run.block_bytes;
                Run {
                    blocks,
                    place: DiskPosition(run.place.0 + skipped as f64 / CAPACITY),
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
            let schedule = schedules.entry(run.disk).or_insert(ViewerSchedule::new(
                self.admitted,
                self.timetable,
                depth,
            ));
            schedule.next_run(run.lap, run.blocks.clone())
        };
        self.runs.iter().map(need).collect()
    }

    /// Records that `blocks` of `run` have arrived `now`.
    pub fn receive(&mut self, run: usize, blocks: Range<usize>, now: MonoTime) {
        let Run {
            fragment,
            blocks: all,
            ..
        } = &self.runs[run];
        for block in &mut self.arrivals[all.start as usize..][blocks] {
            block[*fragment] = Some(now);
        }
    }

    /// When the viewer asks for this `block` of `run`.
    pub fn asks_at(&self, run: usize, block: usize) -> MonoTime {
        self.admitted
            + self
                .timetable
                .due(self.runs[run].blocks.start + block as u64)
                .saturating_sub(WATERMARKS.end)
    }

    /// When the viewer would finish if it had begun at once.
    pub fn end(&self) -> MonoTime {
        self.admitted + self.timetable.due(self.arrivals.len() as u64)
    }

    pub fn is_complete(&self) -> bool {
        self.arrivals.iter().flatten().all(Option::is_some)
    }

    /// The time from admission to the start of play; `None` if play never started.
    pub fn start_up(&self) -> Option<Duration> {
        Some(self.start()? - self.admitted)
    }

    /// When play starts, which is once all of the first read has arrived.
    fn start(&self) -> Option<MonoTime> {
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
