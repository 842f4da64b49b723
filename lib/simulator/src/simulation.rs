//! The event loop, which plays the parts of the scheduler, the clients and the clock.
//!
//! One [`Simulation`] owns all the state of a run, on one thread. The scenario is validated first,
//! so a run cannot fail.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stagger_model::admission::meter::RateMeter;
use stagger_model::admission::{
    Demand, DiskCapacity, Ledger, NodeLimits, Rates, Recording, Refusal,
};
use stagger_model::device::profile::DiskPosition;
use stagger_model::layout::placement::{Candidate, least_loaded_slot, place};
use stagger_model::plan::report::{Percentiles, Report};
use stagger_model::sched::rounds;
use stagger_model::sched::schedule::RunDeadlines;
use stagger_model::sched::timing::{JOURNAL_DEADLINE, REVIEW_INTERVAL, round_at};
use stagger_model::{
    BlockNumber, BytesPerSecond, DiskId, GrantId, Layout, MonoTime, NodeId, Redundancy, Take,
    WallTime,
};

use crate::bank::Bank;
use crate::disk::{BlocksRead, Disk, JobKey, Outcome, QueuedRead};
use crate::scenario::{Cameras, Scenario, Viewers};
use crate::viewer::Viewer;

/// The virtual time at which every run begins.
const START: MonoTime = Duration::from_secs(1_000_000);
/// The first grant id for cameras. Lower ids are viewers' indexes.
const FIRST_CAMERA_GRANT: u64 = 1 << 32;

/// Something that happens at a point in virtual time.
enum Event<'a> {
    /// The disks check for overload and report to admission.
    Review,
    /// The camera with this index closes a block.
    Block(usize),
    /// A viewer of this kind asks for admission.
    Arrive(&'a Viewers),
    /// A viewer's run may now be read.
    Release {
        viewer: usize,
        run: usize,
        need: RunDeadlines,
    },
    /// A viewer asks a bank for a block of a run.
    Ask {
        viewer: usize,
        run: usize,
        block: usize,
    },
    /// A bank may begin on the next block that a viewer has asked of it.
    Load(usize, DiskId),
    /// A run of this many bytes has been read back from the disk's bank, and can be written.
    Write(DiskId, u64),
    /// The viewer with this index leaves, if it has all its blocks.
    Leave(usize),
    /// An idle disk looks for work.
    Wake(DiskId),
    /// A disk finishes an IO.
    Done(DiskId, Outcome),
}

/// An admitted camera.
struct Camera {
    recording: Recording,
    declared: BytesPerSecond,
    block_bytes: u64,
    meter: RateMeter,
}

/// The state of one run of a scenario.
pub struct Simulation<'a> {
    scenario: &'a Scenario,
    now: MonoTime,
    end: MonoTime,
    /// Future events, by time and then by the order in which they were queued.
    events: BTreeMap<(MonoTime, u64), Event<'a>>,
    /// The number of events queued so far.
    events_queued: u64,
    random: fastrand::Rng,
    ledger: Ledger,
    disks: Vec<Disk>,
    cameras: Vec<Camera>,
    late_cameras: BTreeSet<usize>,
    viewers: Vec<Viewer>,
    /// The number of viewers that are still to come, or are watching.
    unfinished: u32,
    exported_bytes: u64,
    report: Report,
}

impl<'a> Simulation<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let mut random = fastrand::Rng::with_seed(scenario.seed);
        let each = scenario
            .disks
            .iter()
            .flat_map(|disks| std::iter::repeat_n(disks, disks.count as usize));
        let disks = each
            .map(|disks| Disk::new(disks, START, random.u64(..)))
            .collect();
        Self {
            scenario,
            now: START,
            end: START + scenario.duration,
            events: BTreeMap::new(),
            events_queued: 0,
            random,
            ledger: Ledger::new(scenario.admission),
            disks,
            cameras: Vec::new(),
            late_cameras: BTreeSet::new(),
            viewers: Vec::new(),
            unfinished: scenario.viewers.iter().map(|viewers| viewers.count).sum(),
            exported_bytes: 0,
            report: Report::default(),
        }
    }

    /// Runs until the scenario's time is over and every viewer has left.
    pub fn run(mut self) -> Report {
        self.review();
        for cameras in &self.scenario.cameras {
            for _ in 0..cameras.count {
                self.add_camera(cameras);
            }
        }
        for viewers in &self.scenario.viewers {
            let mut at = START + viewers.start;
            for _ in 0..viewers.count {
                self.schedule(at, Event::Arrive(viewers));
                let wait = if viewers.random {
                    -(1.0 - self.random.f64()).ln()
                } else {
                    1.0
                };
                at += Duration::from_secs_f64(wait / viewers.per_second);
            }
        }
        for export in 0..self.scenario.exports {
            let disk = export as usize % self.disks.len();
            self.disks[disk].export(export, START);
            self.work(DiskId(disk as u64));
        }
        while let Some(((now, _), event)) = self.events.pop_first() {
            if now > self.end && self.unfinished == 0 {
                break;
            }
            self.now = now;
            self.handle(event);
        }
        let starts: Vec<_> = self.viewers.iter().filter_map(Viewer::start_up).collect();
        self.report.start_up_seconds = Percentiles::seconds(&starts);
        self.report.viewers.stalled = self
            .viewers
            .iter()
            .filter(|viewer| viewer.has_stalled())
            .count() as u32;
        self.report.cameras.stalled = self.late_cameras.len() as u32;
        self.report.export_bytes_per_second =
            BytesPerSecond::of(self.exported_bytes, self.now - START).0;
        self.report
    }

    /// Queues `event` for the time `at`, or for now if that has passed.
    fn schedule(&mut self, at: MonoTime, event: Event<'a>) {
        self.events_queued += 1;
        self.events
            .insert((at.max(self.now), self.events_queued), event);
    }

    fn handle(&mut self, event: Event<'a>) {
        match event {
            Event::Review => self.review(),
            Event::Block(camera) => self.record_block(camera),
            Event::Arrive(kind) => self.add_viewer(kind),
            Event::Release { viewer, run, need } => self.release(viewer, run, need),
            Event::Leave(viewer) if self.viewers[viewer].has_left => {}
            Event::Leave(viewer) if self.viewers[viewer].is_complete() => self.leave(viewer),
            Event::Leave(viewer) => self.schedule(self.now + Take::PERIOD, Event::Leave(viewer)),
            Event::Ask {
                viewer: number,
                run,
                block,
            } => {
                let viewer = &mut self.viewers[number];
                let disk = viewer.runs[run].disk;
                let is_idle = !viewer.asked.contains_key(&disk);
                viewer
                    .asked
                    .entry(disk)
                    .or_default()
                    .push_back((run, block));
                if is_idle {
                    self.load(number, disk);
                }
            }
            Event::Load(viewer, disk) => self.load(viewer, disk),
            Event::Write(disk, bytes) => {
                self.disks[disk.0 as usize].write(DiskPosition(self.random.f64()), bytes, self.now);
                self.work(disk);
            }
            Event::Wake(disk) => self.work(disk),
            Event::Done(disk, outcome) => {
                self.report.missed_deadlines += outcome.missed_deadlines;
                self.exported_bytes += outcome.exported_bytes;
                self.late_cameras.extend(outcome.late_cameras);
                if let Some(BlocksRead {
                    viewer,
                    run,
                    blocks,
                }) = outcome.read
                {
                    self.deliver(viewer, run, blocks);
                }
                self.disks[disk.0 as usize].is_busy = false;
                self.work(disk);
            }
        }
    }

    /// Hands blocks that a disk has read to their viewer: through the bank, unless they are wanted
    /// at once.
    fn deliver(&mut self, number: usize, run: usize, blocks: std::ops::Range<usize>) {
        for block in blocks {
            let viewer = &mut self.viewers[number];
            let asked = viewer.asks_at(run, block);
            let found = &viewer.runs[run];
            match self.disks[found.disk.0 as usize]
                .bank
                .as_mut()
                .filter(|_| self.now < asked)
            {
                Some(bank) => {
                    bank.serve(number as u64, 1, found.block_bytes, self.now);
                    self.schedule(
                        asked,
                        Event::Ask {
                            viewer: number,
                            run,
                            block,
                        },
                    );
                }
                None => viewer.receive(run, block..block + 1, self.now),
            }
        }
    }

    /// Loads the viewer's next block from the bank of `disk`. Blocks go one at a time, as in a real
    /// push.
    fn load(&mut self, number: usize, disk: DiskId) {
        let viewer = &mut self.viewers[number];
        let next = viewer
            .asked
            .get_mut(&disk)
            .and_then(|asked| asked.pop_front());
        let bank = self.disks[disk.0 as usize]
            .bank
            .as_mut()
            .filter(|_| !viewer.has_left);
        let Some(((run, block), bank)) = next.zip(bank) else {
            viewer.asked.remove(&disk);
            return;
        };
        let found = &viewer.runs[run];
        let loaded = if viewer.is_cached {
            bank.serve_cached(number + block, found.block_bytes, self.now)
        } else {
            bank.serve(number as u64, 1, found.block_bytes, self.now)
        };
        viewer.receive(run, block..block + 1, loaded);
        self.schedule(loaded, Event::Load(number, disk));
    }

    /// Starts the disk's next IO, if it is idle and has work.
    fn work(&mut self, id: DiskId) {
        let disk = &mut self.disks[id.0 as usize];
        if !disk.is_busy
            && let Some((ended, outcome)) = disk.step(self.now)
        {
            disk.is_busy = true;
            self.schedule(ended, Event::Done(id, outcome));
        }
    }

    /// Does what each device manager does on its timers: sheds overload, and reports once a second.
    fn review(&mut self) {
        let limits = NodeLimits {
            memory_bytes: self.scenario.memory,
            network: self.scenario.network,
            bus: None,
        };
        for number in 0..self.disks.len() {
            for GrantId(viewer) in self.disks[number].rounds.review(self.now) {
                self.report.viewers.ended += 1;
                self.report.count_cause("a disk is overloaded");
                self.leave(viewer as usize);
            }
            if self.now.subsec_nanos() == 0 {
                let disk = &self.disks[number];
                let id = number as u64;
                let profile = disk.profile().clone();
                let slowdown = disk.rounds.usage().slowdown();
                let bank = disk.bank.as_ref().and_then(Bank::for_admission);
                let capacity = DiskCapacity {
                    slowdown,
                    bank,
                    ..DiskCapacity::new(profile, NodeId(id), limits)
                };
                self.ledger.set_disk(DiskId(id), Some(capacity), self.now);
                self.ledger
                    .set_backlog(DiskId(id), &disk.rounds.backlog(self.now), Duration::ZERO);
            }
        }
        self.schedule(self.now + REVIEW_INTERVAL, Event::Review);
    }

    fn layout(&self, redundancy: Redundancy, start: u32, load: impl Fn(DiskId) -> f64) -> Layout {
        let candidate = |disk| Candidate {
            disk,
            domain: "",
            weight: 1.0,
            load: load(disk),
        };
        let candidates: Vec<_> = (0..self.disks.len() as u64)
            .map(DiskId)
            .map(candidate)
            .collect();
        place(&candidates, redundancy, start).expect("there are disks")
    }

    /// Whether the stream is turned away, in which case the cause is counted.
    fn is_refused(&mut self, refusal: Option<Refusal>) -> bool {
        match refusal {
            Some(refusal) if !self.scenario.admit_all => {
                self.report.count_cause(refusal.cause());
                true
            }
            _ => false,
        }
    }

    fn add_camera(&mut self, kind: &Cameras) {
        let number = self.cameras.len();
        let layout = self.layout(kind.redundancy, 0, |disk| {
            self.ledger.incoming(disk).0 as f64
        });
        let others = self.cameras.iter().map(|camera| &camera.recording);
        let slot = least_loaded_slot(
            &layout,
            others
                .filter(|other| other.layout == layout)
                .map(|other| other.slot),
        );
        let recording = Recording {
            layout,
            slot,
            rates: Rates::of(kind.rate, None),
        };
        let demand = Demand::Recording(recording.clone());
        let refusal = self.ledger.check(&demand, None, self.now).err();
        if self.is_refused(refusal) {
            self.report.cameras.refused += 1;
            return;
        }
        self.report.cameras.admitted += 1;
        self.ledger.reserve(
            GrantId(FIRST_CAMERA_GRANT + number as u64),
            &demand,
            self.now,
        );
        let block_bytes = kind.rate.times(kind.excess).0;
        self.cameras.push(Camera {
            recording,
            declared: kind.rate,
            block_bytes,
            meter: RateMeter::default(),
        });
        let phase = Take::PERIOD.mul_f64(self.random.f64());
        self.schedule(self.now + phase, Event::Block(number));
    }

    /// Sends a camera's next block to its disks, and books the camera again if its rate has
    /// changed.
    fn record_block(&mut self, number: usize) {
        let Camera {
            recording,
            declared,
            block_bytes,
            meter,
        } = &mut self.cameras[number];
        let layout = recording.layout.clone();
        let bytes = *block_bytes;
        let block = BlockNumber(round_at(self.now) - 1 + u64::from(recording.slot));
        let ends_run = layout.run_of(block).end == block + 1;
        meter.add_block(bytes as usize);
        let rates = Rates::of(*declared, ends_run.then(|| meter.rates()).flatten());
        if ends_run && std::mem::replace(&mut recording.rates, rates) != rates {
            self.ledger.reserve(
                GrantId(FIRST_CAMERA_GRANT + number as u64),
                &Demand::Recording(recording.clone()),
                self.now,
            );
        }
        let bytes = bytes / u64::from(layout.redundancy().data());
        for id in layout.disks_of(block) {
            let disk = &mut self.disks[id.0 as usize];
            let run_bytes = (bytes * u64::from(layout.run_blocks())).max(1);
            if let Some(bank) = &mut disk.bank {
                let stream = FIRST_CAMERA_GRANT + number as u64;
                if self.now + JOURNAL_DEADLINE < bank.serve(stream, 1, bytes, self.now) {
                    self.late_cameras.insert(number);
                    self.report.missed_deadlines += 1;
                }
                if ends_run {
                    let fetched = bank.serve(stream, layout.run_blocks(), bytes, self.now);
                    self.schedule(fetched, Event::Write(id, run_bytes));
                }
                continue;
            }
            let journal_at = disk.put(number, bytes, self.now);
            if ends_run {
                disk.write(DiskPosition(self.random.f64()), run_bytes, self.now);
            }
            self.schedule(journal_at, Event::Wake(id));
        }
        self.schedule(self.now + Take::PERIOD, Event::Block(number));
    }

    fn add_viewer(&mut self, kind: &Viewers) {
        let number = self.viewers.len();
        let start = self.random.u32(..);
        let layout = self.layout(
            Redundancy::new(kind.fragments, 0).expect("the scenario was checked"),
            start,
            |_| 0.0,
        );
        let (mut viewer, asked) = Viewer::new(number, kind, &layout, self.now, &mut self.random);
        let checked = if self.scenario.prefetch {
            self.ledger.check_viewer(asked.clone(), None, self.now)
        } else {
            let demand = Demand::Playback(asked.clone());
            self.ledger
                .check(&demand, None, self.now)
                .map(|()| asked.clone())
        };
        if self.is_refused(checked.as_ref().err().copied()) {
            self.unfinished -= 1;
            self.report.viewers.refused += 1;
            return;
        }
        let playback = checked.unwrap_or(asked);
        for (run, need) in viewer.deadlines(playback.depth).into_iter().enumerate() {
            self.schedule(
                need.release(),
                Event::Release {
                    viewer: number,
                    run,
                    need,
                },
            );
        }
        self.report.viewers.admitted += 1;
        self.ledger.reserve(
            GrantId(number as u64),
            &Demand::Playback(playback),
            self.now,
        );
        self.schedule(viewer.end(), Event::Leave(number));
        self.viewers.push(viewer);
    }

    /// Queues the read of a viewer's run on its disk or, if the run is cached, on the disk's bank.
    fn release(&mut self, number: usize, index: usize, need: RunDeadlines) {
        let Some(viewer) = self.viewers.get(number).filter(|viewer| !viewer.has_left) else {
            return;
        };
        let run = &viewer.runs[index];
        let id = run.disk;
        let disk = &mut self.disks[run.disk.0 as usize];
        let blocks = (run.blocks.end - run.blocks.start) as usize;
        if viewer.is_cached && disk.bank.is_some() {
            let asked: Vec<_> = (0..blocks)
                .map(|block| viewer.asks_at(index, block))
                .collect();
            for (block, at) in asked.into_iter().enumerate() {
                self.schedule(
                    at,
                    Event::Ask {
                        viewer: number,
                        run: index,
                        block,
                    },
                );
            }
            return;
        }
        let job = disk.read(
            JobKey::Read(number, index),
            QueuedRead {
                need,
                block_bytes: run.block_bytes,
                blocks,
            },
            run.place,
        );
        let share = disk
            .rounds
            .cost(&job)
            .div_duration_f64(viewer.interval * blocks as u32);
        let admitted = WallTime(0) + viewer.admitted;
        disk.rounds.set_viewer(
            GrantId(number as u64),
            Some(rounds::ViewerLoad { admitted, share }),
        );
        // Wake the disk by an event, so that the other runs released now are queued first.
        self.schedule(self.now, Event::Wake(id));
    }

    fn leave(&mut self, number: usize) {
        let viewer = &mut self.viewers[number];
        viewer.has_left = true;
        self.unfinished -= 1;
        for run in viewer.runs.iter().take(2 * Layout::MAX_RING) {
            let disk = &mut self.disks[run.disk.0 as usize];
            disk.cancel(number);
            disk.rounds.set_viewer(GrantId(number as u64), None);
        }
        self.ledger.release(GrantId(number as u64), self.now);
    }
}
