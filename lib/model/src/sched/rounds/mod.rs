//! Decides what one disk does next. The device manager and the simulator both drive this.
//!
//! Work goes in short IOs, and the choice is made again after each, so anything more urgent
//! overtakes a long job. In order:
//!
//! 1. Recording that is due: the journal, and runs that have waited their limit.
//! 2. First reads, and reads that those have kept waiting long enough.
//! 3. Best-effort or background work that is owed its share.
//! 4. Reads whose round is over or never came: start-up reads, and any that are running late.
//! 5. The other writes, in a sweep.
//! 6. The reads of the next round that has any, in a sweep in the same direction.
//! 7. Best effort, then background.
//!
//! The disk's thread owns its [`Rounds`], which does no IO and cannot fail. When the disk cannot
//! keep up, [`Rounds::review`] names the viewers to end.

mod backlog;
mod job;
mod overload;
#[cfg(test)]
mod tests;
mod usage;

use std::collections::BTreeMap;
use std::time::Duration;

pub use self::backlog::Backlog;
pub use self::job::{GUARANTEED_SHARES, IoClass, IoSlice, IoTiming, Job};
use self::overload::Overload;
pub use self::overload::{Pressure, ViewerLoad};
pub use self::usage::DiskUtilization;
use crate::device::profile::{DiskPosition, Profile};
use crate::sched::timing::{deadline_round, round_at};
use crate::types::units::{KIB, MIB};
use crate::{GrantId, MonoTime};

/// Target transfer time of one IO, which is how long more urgent work may have to wait.
const IO_SLICE_TIME: Duration = Duration::from_millis(16);
/// How long first reads may overtake the rest of an earlier viewer's start-up reads.
const MAX_OVERTAKE_DELAY: Duration = Duration::from_millis(300);
/// Seconds of disk time that a guaranteed share saves up before it is spent. Less would go mostly
/// on the seek.
const SHARE_BURST: f64 = 0.06;

/// The account of one class's guaranteed share of disk time.
#[derive(Clone, Copy, Debug, Default)]
struct ShareAccount {
    /// Seconds of disk time saved up. Negative after an overrun.
    saved: f64,
    /// Whether the class goes ahead of reads and writes that are not yet urgent.
    is_owed: bool,
}

/// The steps of the module's list, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Step {
    DueRecording,
    FirstRead,
    OwedShare,
    LateRead,
    WriteSweep,
    ReadSweep,
    BestEffort,
    Background,
}

/// A job's position in the queue. Fields compare in order, and the lowest rank goes first.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
struct Rank {
    step: Step,
    /// The round that a read in a sweep is due in.
    round: u64,
    /// Within a sweep, a job that has been begun goes before a new one.
    is_new: bool,
    /// The deadline in seconds or, within a sweep, the position along the sweep.
    order: f64,
}

/// The IO scheduler of one disk. `K` identifies a job.
#[derive(Debug)]
pub struct Rounds<K> {
    profile: Profile,
    jobs: BTreeMap<K, Job>,
    /// How far the sweep has got. Urgent IOs that interrupt the sweep do not move this.
    sweep: DiskPosition,
    /// The jobs that have been begun. Continuing one costs no further seek.
    begun: Vec<K>,
    /// The accounts of the classes in [`GUARANTEED_SHARES`], in the same order.
    shares: [ShareAccount; 2],
    /// When the shares were last credited.
    accrued: MonoTime,
    usage: DiskUtilization,
    overload: Overload,
}

impl<K: Copy + Ord> Rounds<K> {
    pub fn new(profile: Profile, now: MonoTime) -> Self {
        Self {
            profile,
            jobs: BTreeMap::new(),
            sweep: DiskPosition(0.0),
            begun: Vec::new(),
            shares: Default::default(),
            accrued: now,
            usage: DiskUtilization::new(now),
            overload: Overload::new(),
        }
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub fn usage(&self) -> &DiskUtilization {
        &self.usage
    }

    pub fn job(&self, key: K) -> Option<&Job> {
        self.jobs.get(&key)
    }

    /// Predicted time of `job` as one IO of a sweep.
    pub fn cost(&self, job: &Job) -> Duration {
        job.cost(&self.profile)
    }

    /// Which low-priority classes must yield, as of the last [`Self::review`].
    pub fn pressure(&self) -> Pressure {
        self.overload.pressure()
    }

    /// The time that the viewers' queued reads will take, by when they are due.
    pub fn backlog(&self, now: MonoTime) -> Backlog {
        Backlog::of(&viewer_reads(&self.jobs), &self.profile, now)
    }

    /// Sets the load of the viewer with this `grant`, or with `None` removes the viewer.
    pub fn set_viewer(&mut self, grant: GrantId, viewer: Option<ViewerLoad>) {
        self.overload.set_viewer(grant, viewer);
    }

    /// Checks for overload, and returns the viewers to end. Call it a few times in each round.
    pub fn review(&mut self, now: MonoTime) -> Vec<GrantId> {
        self.usage.decay(now);
        let reads = viewer_reads(&self.jobs);
        self.overload.review(reads, &self.profile, &self.usage, now)
    }

    /// Adds or updates the job `key`, or with `None` removes it.
    pub fn set(&mut self, key: K, job: Option<Job>) {
        match job {
            Some(job) => {
                self.jobs.insert(key, job);
            }
            None => {
                self.jobs.remove(&key);
                self.begun.retain(|&begun| begun != key);
            }
        }
    }

    /// Chooses the next IO; `None` if there is nothing to do.
    pub fn next(&mut self, now: MonoTime) -> Option<IoSlice<K>> {
        self.accrue(now);
        let ranked = self
            .jobs
            .iter()
            .filter_map(|(&key, job)| Some((self.rank(key, job, now)?, key)));
        let (rank, key) = ranked.min_by(|(rank, key), (other_rank, other_key)| {
            rank.partial_cmp(other_rank).unwrap_or(key.cmp(other_key))
        })?;
        let job = self.jobs[&key];
        if matches!(rank.step, Step::WriteSweep | Step::ReadSweep) {
            self.sweep = job.place;
        }
        if !self.begun.contains(&key) {
            self.begun.push(key);
        }
        let bytes = self
            .profile
            .rate_at(job.place)
            .bytes_in(IO_SLICE_TIME)
            .clamp(256 * KIB, 4 * MIB);
        // A short remainder is not worth an IO of its own.
        Some(IoSlice {
            key,
            bytes: if job.bytes < bytes + bytes / 2 {
                bytes * 2
            } else {
                bytes
            },
        })
    }

    /// The rank of `job`; `None` if it must not run now.
    fn rank(&self, key: K, job: &Job, now: MonoTime) -> Option<Rank> {
        let is_new = !self.begun.contains(&key);
        let by_time = |step| {
            Some(Rank {
                step,
                round: 0,
                is_new: false,
                order: job.due.as_secs_f64(),
            })
        };
        let in_sweep = |step, round| {
            let behind = f64::from(u8::from(job.place < self.sweep));
            // A long read for a later round must not hold up one that has come since, as admission
            // counts on that.
            Some(Rank {
                step,
                round,
                is_new,
                order: job.place.0 + behind,
            })
        };
        let [best_effort, background] = self.shares;
        match job.class {
            IoClass::Recording if job.due <= now => by_time(Step::DueRecording),
            IoClass::Recording => in_sweep(Step::WriteSweep, 0),
            IoClass::FirstRead => by_time(Step::FirstRead),
            IoClass::Playback if job.due + MAX_OVERTAKE_DELAY <= now => by_time(Step::FirstRead),
            IoClass::Playback if deadline_round(job.due) <= round_at(now) => {
                by_time(Step::LateRead)
            }
            IoClass::Playback => in_sweep(Step::ReadSweep, deadline_round(job.due)),
            IoClass::BestEffort if self.pressure() >= Pressure::BestEffortYields => {
                by_time(Step::BestEffort)
            }
            IoClass::BestEffort if best_effort.is_owed => by_time(Step::OwedShare),
            IoClass::BestEffort => by_time(Step::BestEffort),
            IoClass::Background if self.pressure() >= Pressure::BackgroundYields => None,
            IoClass::Background if background.is_owed => by_time(Step::OwedShare),
            IoClass::Background => by_time(Step::Background),
        }
    }

    /// Credits the guaranteed shares for the time up to `now`.
    fn accrue(&mut self, now: MonoTime) {
        let passed = now.saturating_sub(self.accrued).as_secs_f64();
        self.accrued = now;
        let is_begun = |key: &K| self.jobs[key].class < IoClass::BestEffort;
        // A share falls due only between admitted jobs, so that it costs them no second seek.
        let is_between = !self.begun.iter().any(is_begun);
        for (share, (_, part)) in self.shares.iter_mut().zip(GUARANTEED_SHARES) {
            share.saved = (share.saved + passed * part).min(SHARE_BURST * 2.0);
            share.is_owed |= is_between && share.saved >= SHARE_BURST;
        }
    }

    /// Accounts for a finished IO of `class`.
    pub fn done(&mut self, class: IoClass, work: IoTiming) {
        self.usage.add(class, work);
        if let Some(at) = GUARANTEED_SHARES
            .iter()
            .position(|&(other, _)| other == class)
        {
            let share = &mut self.shares[at];
            // Overrunning a share is paid back. Idle time is free.
            let floor = if share.is_owed {
                f64::MIN
            } else {
                share.saved.min(0.0)
            };
            share.saved =
                (share.saved - work.ended.saturating_sub(work.began).as_secs_f64()).max(floor);
            share.is_owed &= share.saved > 0.0;
        }
    }
}

/// The jobs that read for admitted viewers.
fn viewer_reads<K>(jobs: &BTreeMap<K, Job>) -> Vec<&Job> {
    jobs.values()
        .filter(|job| matches!(job.class, IoClass::FirstRead | IoClass::Playback))
        .collect()
}
