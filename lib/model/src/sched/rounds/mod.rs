//! Decides what one disk does next. The device manager and the simulator both drive this.
//!
//! Work goes in short IOs, and the choice is made again after each, so anything more urgent
//! overtakes a long job. In order:
//!
//! 1. Recording that is due: the journal, and runs that have waited their limit.
//! 2. First reads, and reads that those have kept waiting long enough.
//! 3. Best-effort or background work that is owed its share.
//! 4. Reads whose round is over or never came: openings, and any that are running late.
//! 5. The other writes, in a sweep.
//! 6. The reads of the next round that has any, in a sweep in the same direction.
//! 7. Best effort, then background.

mod backlog;
mod job;
mod overload;
#[cfg(test)]
mod tests;
mod usage;

use std::collections::BTreeMap;
use std::time::Duration;

pub use self::backlog::Backlog;
pub use self::job::{Class, Job, SHARES, Turn, Work};
use self::overload::Overload;
pub use self::overload::{Pressure, Viewer};
pub use self::usage::Usage;
use crate::device::profile::{Place, Profile};
use crate::sched::timing::{deadline_round, round_at};
use crate::types::units::{KIB, MIB};
use crate::{GrantId, Moment};

/// An IO transfers for about this long, which is what anything more urgent may have to wait.
const PREEMPTION: Duration = Duration::from_millis(16);
/// How long first reads may overtake the rest of an earlier viewer's opening.
const OVERTAKEN: Duration = Duration::from_millis(300);
/// A share is saved up to this, since less would go mostly on the seek.
const SHARE_BURST: f64 = 0.06;

#[derive(Clone, Copy, Debug, Default)]
struct Share {
    /// In seconds.
    saved: f64,
    is_owed: bool,
}

#[derive(Debug)]
pub struct Rounds<K> {
    profile: Profile,
    jobs: BTreeMap<K, Job>,
    /// Where the sweep has got to. What interrupts it does not move this.
    sweep: Place,
    /// The jobs that have been begun. Going on with one costs no further seek.
    begun: Vec<K>,
    shares: [Share; 2],
    accrued: Moment,
    usage: Usage,
    overload: Overload,
}

impl<K: Copy + Ord> Rounds<K> {
    pub fn new(profile: Profile, now: Moment) -> Self {
        Self {
            profile,
            jobs: BTreeMap::new(),
            sweep: Place(0.0),
            begun: Vec::new(),
            shares: Default::default(),
            accrued: now,
            usage: Usage::new(now),
            overload: Overload::new(),
        }
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub fn usage(&self) -> &Usage {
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
    pub fn backlog(&self, now: Moment) -> Backlog {
        Backlog::of(&viewer_reads(&self.jobs), &self.profile, now)
    }

    /// Sets the load of the viewer with this `grant`, or with `None` removes the viewer.
    pub fn set_viewer(&mut self, grant: GrantId, viewer: Option<Viewer>) {
        self.overload.set_viewer(grant, viewer);
    }

    /// Checks for overload, and returns the viewers to end. Call it a few times in each round.
    pub fn review(&mut self, now: Moment) -> Vec<GrantId> {
        self.usage.fade(now);
        let reads = viewer_reads(&self.jobs);
        self.overload.review(reads, &self.profile, &self.usage, now)
    }

    /// Adds a job, says how far it has got, or with `None` ends it.
    pub fn set(&mut self, key: K, job: Option<Job>) {
        match job {
            Some(job) => drop(self.jobs.insert(key, job)),
            None => {
                self.jobs.remove(&key);
                self.begun.retain(|&begun| begun != key);
            }
        }
    }

    /// `None` if there is nothing to do.
    pub fn next(&mut self, now: Moment) -> Option<Turn<K>> {
        self.accrue(now);
        let ranked = self
            .jobs
            .iter()
            .filter_map(|(&key, job)| Some((self.rank(key, job, now)?, key)));
        let ((step, ..), key) =
            ranked.min_by(|a, b| a.0.partial_cmp(&b.0).unwrap_or(a.1.cmp(&b.1)))?;
        let job = self.jobs[&key];
        if matches!(step, 5 | 6) {
            self.sweep = job.place;
        }
        if !self.begun.contains(&key) {
            self.begun.push(key);
        }
        let bytes = self
            .profile
            .rate_at(job.place)
            .bytes_in(PREEMPTION)
            .clamp(256 * KIB, 4 * MIB);
        // A last sliver is not worth an IO of its own.
        Some(Turn {
            key,
            bytes: if job.bytes < bytes + bytes / 2 {
                bytes * 2
            } else {
                bytes
            },
        })
    }

    /// The step of the module's list, and what orders the jobs within it.
    fn rank(&self, key: K, job: &Job, now: Moment) -> Option<(u8, u64, bool, f64)> {
        let is_new = !self.begun.contains(&key);
        let by_time = |step| Some((step, 0, false, job.due.as_secs_f64()));
        let in_sweep = |step, round| {
            let behind = f64::from(u8::from(job.place < self.sweep));
            // A long read for a later round must not hold up one that has come since, as admission counts on that.
            Some((step, round, is_new, job.place.0 + behind))
        };
        match job.class {
            Class::Recording if job.due <= now => by_time(1),
            Class::Recording => in_sweep(5, 0),
            Class::FirstRead => by_time(2),
            Class::Playback if job.due + OVERTAKEN <= now => by_time(2),
            Class::Playback if deadline_round(job.due) <= round_at(now) => by_time(4),
            Class::Playback => in_sweep(6, deadline_round(job.due)),
            Class::BestEffort if self.pressure() >= Pressure::BestEffortYields => by_time(7),
            Class::BestEffort => by_time(if self.shares[0].is_owed { 3 } else { 7 }),
            Class::Background if self.pressure() >= Pressure::BackgroundYields => None,
            Class::Background => by_time(if self.shares[1].is_owed { 3 } else { 8 }),
        }
    }

    fn accrue(&mut self, now: Moment) {
        let passed = now
            .saturating_sub(std::mem::replace(&mut self.accrued, now))
            .as_secs_f64();
        let is_begun = |key: &K| self.jobs[key].class < Class::BestEffort;
        // Between admitted jobs only, so that it costs them no second seek.
        let is_between = !self.begun.iter().any(is_begun);
        for (share, (_, part)) in self.shares.iter_mut().zip(SHARES) {
            share.saved = (share.saved + passed * part).min(SHARE_BURST * 2.0);
            share.is_owed |= is_between && share.saved >= SHARE_BURST;
        }
    }

    /// Accounts for a turn of `class`.
    pub fn done(&mut self, class: Class, work: Work) {
        self.usage.add(class, work);
        if let Some(at) = SHARES.iter().position(|share| share.0 == class) {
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
        .filter(|job| matches!(job.class, Class::FirstRead | Class::Playback))
        .collect()
}
