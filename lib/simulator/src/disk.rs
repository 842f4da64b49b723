//! A modelled disk: an arm that takes the time its profile says, and the jobs that wait for it.
//!
//! The simulation owns each disk, and steps it one IO at a time. A modelled disk can be slow, but
//! never fails.

use std::collections::BTreeMap;
use std::time::Duration;

use stagger_model::MonoTime;
use stagger_model::device::profile::{DiskPosition, Profile};
use stagger_model::plan::preset;
use stagger_model::sched::rounds::{IoClass, IoTiming, Job, Rounds};
use stagger_model::sched::schedule::RunDeadlines;
use stagger_model::sched::timing::{
    COMMIT_INTERVAL, JOURNAL_DEADLINE, JOURNAL_INTERVAL, RUN_WRITE_TIMEOUT,
};

use crate::bank::Bank;
use crate::scenario::Disks;

/// Bytes on a modelled disk. It only sets how far the head moves as bytes are transferred.
pub const CAPACITY: f64 = 4e12;
/// Bytes that an export asks for at a time.
const EXPORT_BYTES: u64 = 4_000_000;

/// Identifies a job on a modelled disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum JobKey {
    Journal,
    Commit,
    /// The write of a complete run, by its serial number.
    Write(u64),
    /// A viewer, and the number of one of its runs.
    Read(usize, usize),
    /// The current read of the export with this number.
    Export(u32),
}

/// A viewer's run that is queued on a disk.
#[derive(Clone, Copy, Debug)]
pub struct QueuedRead {
    pub need: RunDeadlines,
    pub block_bytes: u64,
    pub blocks: usize,
}

/// Blocks of a viewer's run that an IO has read.
#[derive(Clone, Debug)]
pub struct BlocksRead {
    pub viewer: usize,
    pub run: usize,
    /// Indexes of the blocks within the run.
    pub blocks: std::ops::Range<usize>,
}

/// A camera's block that waits for the journal.
#[derive(Clone, Copy, Debug)]
struct PendingBlock {
    camera: usize,
    arrived: MonoTime,
    bytes: u64,
}

/// The results of one IO.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub read: Option<BlocksRead>,
    pub exported_bytes: u64,
    pub missed_deadlines: u64,
    /// The cameras that had a block journalled too late.
    pub late_cameras: Vec<usize>,
}

/// A modelled disk, with the real IO scheduler in front of it.
#[derive(Debug)]
pub struct Disk {
    pub rounds: Rounds<JobKey>,
    /// Whether an IO is under way.
    pub is_busy: bool,
    pub bank: Option<Bank>,
    /// The earliest time of the next journal write, as a device manager's timer would set it.
    journal_at: MonoTime,
    /// The earliest time of the next table commit.
    commit_at: MonoTime,
    unjournalled: Vec<PendingBlock>,
    readings: BTreeMap<JobKey, QueuedRead>,
    head: DiskPosition,
    /// The number of runs queued for writing so far.
    writes: u64,
    /// When the disk becomes slow.
    slow_from: MonoTime,
    /// How many times longer each IO takes once the disk is slow.
    slowdown: f64,
    random: fastrand::Rng,
}

impl Disk {
    pub fn new(disks: &Disks, now: MonoTime, seed: u64) -> Self {
        Self {
            rounds: Rounds::new(disks.profile(), now),
            is_busy: false,
            bank: disks
                .bank
                .as_deref()
                .and_then(preset)
                .map(|drive| Bank::new(drive, disks.bank_devices as usize)),
            journal_at: now,
            commit_at: now,
            unjournalled: Vec::new(),
            readings: BTreeMap::new(),
            head: DiskPosition(0.0),
            writes: 0,
            slow_from: now + disks.slow_after,
            slowdown: disks.slowdown,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn profile(&self) -> &Profile {
        self.rounds.profile()
    }

    /// Queues a camera's block for the journal, and returns when the journal will next be written.
    pub fn put(&mut self, camera: usize, bytes: u64, now: MonoTime) -> MonoTime {
        self.unjournalled.push(PendingBlock {
            camera,
            arrived: now,
            bytes,
        });
        self.journal_at.max(now)
    }

    /// Queues the write of a complete run.
    pub fn write(&mut self, place: DiskPosition, bytes: u64, now: MonoTime) {
        self.writes += 1;
        let job = Job {
            class: IoClass::Recording,
            place,
            bytes,
            due: now + RUN_WRITE_TIMEOUT,
        };
        self.rounds.set(JobKey::Write(self.writes), Some(job));
        if self.bank.is_some() {
            self.queue_commit(now);
        }
    }

    /// Queues a table commit, if one is due and none is queued.
    fn queue_commit(&mut self, now: MonoTime) {
        if self.commit_at <= now && self.rounds.job(JobKey::Commit).is_none() {
            let job = Job {
                class: IoClass::Recording,
                place: DiskPosition(0.0),
                bytes: 8192,
                due: now + RUN_WRITE_TIMEOUT,
            };
            self.rounds.set(JobKey::Commit, Some(job));
        }
    }

    /// Queues the read of a viewer's run, and returns its job.
    pub fn read(&mut self, key: JobKey, reading: QueuedRead, place: DiskPosition) -> Job {
        let job = reading
            .need
            .job(0, place, reading.block_bytes * reading.blocks as u64);
        self.readings.insert(key, reading);
        self.rounds.set(key, Some(job));
        job
    }

    /// Drops all queued reads of `viewer`.
    pub fn cancel(&mut self, viewer: usize) {
        let of_viewer = JobKey::Read(viewer, 0)..JobKey::Read(viewer + 1, 0);
        for (key, _) in self.readings.extract_if(of_viewer, |_, _| true) {
            self.rounds.set(key, None);
        }
    }

    /// Queues the next read of export `number`, at a random position.
    pub fn export(&mut self, number: u32, now: MonoTime) {
        let place = DiskPosition(self.random.f64());
        let job = Job {
            class: IoClass::BestEffort,
            place,
            bytes: EXPORT_BYTES,
            due: now,
        };
        self.rounds.set(JobKey::Export(number), Some(job));
    }

    /// Does the next IO, if there is one. Returns when that ends, and what it will have done.
    pub fn step(&mut self, now: MonoTime) -> Option<(MonoTime, Outcome)> {
        if self.journal_at <= now && !self.unjournalled.is_empty() {
            let bytes = self.unjournalled.iter().map(|block| block.bytes).sum();
            self.rounds.set(
                JobKey::Journal,
                Some(Job {
                    class: IoClass::Recording,
                    place: DiskPosition(0.0),
                    bytes,
                    due: self.journal_at,
                }),
            );
            self.queue_commit(now);
        }
        let slice = self.rounds.next(now)?;
        let job = *self.rounds.job(slice.key)?;
        let (bytes, flushes) = match slice.key {
            JobKey::Journal => (job.bytes, 1),
            JobKey::Commit => (job.bytes, 2),
            _ => (job.bytes.min(slice.bytes), 0),
        };
        let work = self.transfer(job.place, bytes, flushes, now);
        self.rounds.done(job.class, work);

        let mut left = Job {
            place: self.head,
            bytes: job.bytes - bytes,
            ..job
        };
        let mut outcome = Outcome::default();
        match (slice.key, self.readings.get(&slice.key)) {
            (JobKey::Journal, _) => {
                self.journal_at = now + JOURNAL_INTERVAL;
                let late = self
                    .unjournalled
                    .drain(..)
                    .filter(|block| block.arrived + JOURNAL_DEADLINE < work.ended);
                outcome.late_cameras = late.map(|block| block.camera).collect();
                outcome.missed_deadlines = outcome.late_cameras.len() as u64;
            }
            (JobKey::Commit, _) => self.commit_at = now + COMMIT_INTERVAL,
            (
                JobKey::Read(viewer, run),
                Some(&QueuedRead {
                    need,
                    block_bytes,
                    blocks,
                }),
            ) => {
                let delivered = |left: u64| blocks - left.div_ceil(block_bytes) as usize;
                let read = delivered(job.bytes)..delivered(left.bytes);
                left = need.job(read.end, left.place, left.bytes);
                outcome.missed_deadlines = read
                    .clone()
                    .filter(|&at| need.is_late(at, work.ended))
                    .count() as u64;
                outcome.read = Some(BlocksRead {
                    viewer,
                    run,
                    blocks: read,
                });
            }
            (JobKey::Export(_), _) => outcome.exported_bytes = bytes,
            _ => {}
        }
        self.rounds
            .set(slice.key, Some(left).filter(|left| left.bytes > 0));
        match slice.key {
            JobKey::Export(number) if left.bytes == 0 => self.export(number, now),
            key if left.bytes == 0 => {
                self.readings.remove(&key);
            }
            _ => {}
        }
        Some((work.ended, outcome))
    }

    /// Moves the head through one IO, and returns its timing, with a random rotational delay.
    fn transfer(
        &mut self,
        place: DiskPosition,
        bytes: u64,
        flushes: u32,
        began: MonoTime,
    ) -> IoTiming {
        let profile = self.rounds.profile();
        let distance = (place.0 - self.head.0).abs();
        let distance = Some(distance).filter(|distance| distance * CAPACITY > 4096.0);
        let predicted = profile.io(distance, place, bytes) + profile.flush() * flushes;
        // The profile counts on half a rotation.
        let luck = if distance.is_some() {
            self.random.f64() - 0.5
        } else {
            0.0
        };
        let seconds = predicted.as_secs_f64() + profile.rotation().as_secs_f64() * luck;
        let slowdown = if self.slow_from <= began {
            self.slowdown
        } else {
            1.0
        };
        self.head = DiskPosition(place.0 + bytes as f64 / CAPACITY);
        IoTiming {
            predicted,
            began,
            ended: began + Duration::from_secs_f64(seconds.max(1e-6) * slowdown),
        }
    }
}
