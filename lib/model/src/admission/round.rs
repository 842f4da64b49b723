//! One round of a disk: what is asked of it, how long that takes, and how far the disk gets.
//!
//! Time here is in seconds of a disk that is as fast as its profile. A slower one has fewer.

use std::collections::VecDeque;
use std::ops::Add;
use std::time::Duration;

use super::{AdmissionPolicy, DiskCapacity};
use crate::device::profile::Profile;
use crate::sched::rounds::GUARANTEED_SHARES;
use crate::sched::timing::{
    COMMIT_INTERVAL, JOURNAL_DEADLINE, JOURNAL_INTERVAL, ROUND, WORK_AHEAD,
};

/// The number of rounds that admission lets a disk work ahead: one less than a disk allows, since
/// the disk's rounds may begin at other moments.
pub const WINDOW: usize = WORK_AHEAD as usize - 1;

/// How long a journal segment stays in use: it is allocated up to 6 s ahead, and then waits for a
/// run to be complete, written and committed.
const JOURNAL_LIFE: Duration = Duration::from_secs(24);

/// The fraction of a disk's time that the guaranteed shares leave for admitted streams.
pub fn admitted_share() -> f64 {
    1.0 - GUARANTEED_SHARES
        .iter()
        .map(|(_, share)| share)
        .sum::<f64>()
}

/// The seconds of work, at the profile's speed, that admitted streams may ask of this disk in each
/// second.
pub fn supply(capacity: &DiskCapacity) -> f64 {
    admitted_share() / capacity.slowdown
}

/// Reads that continue at an even rate, with no end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SteadyReads {
    /// The first round that has these reads.
    pub from: u64,
    /// IOs in each round.
    pub ios: f64,
    /// Bytes in each round.
    pub bytes: f64,
}

/// What recordings ask of a disk in one round.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Writes {
    pub journal_bytes: u64,
    /// The part of `journal_bytes` that is journalled on the disk even if it has a bank.
    pub bypassing_bytes: u64,
    /// The number of complete runs to write.
    pub runs: u64,
    /// The size of those runs together.
    pub run_bytes: u64,
}

impl Writes {
    /// Combines each field with `join`.
    pub fn with(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self {
            journal_bytes: join(self.journal_bytes, other.journal_bytes),
            bypassing_bytes: join(self.bypassing_bytes, other.bypassing_bytes),
            runs: join(self.runs, other.runs),
            run_bytes: join(self.run_bytes, other.run_bytes),
        }
    }
}

/// The sum of some viewers' reads.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ReadSum {
    pub seeks: u32,
    pub transfer_micros: u64,
}

/// The reads that must finish in one round.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RoundReads {
    uncached: ReadSum,
    /// Reads of cached footage, which the disk must do only if its bank fails.
    cached: ReadSum,
}

impl RoundReads {
    pub fn sum_mut(&mut self, is_cached: bool) -> &mut ReadSum {
        if is_cached {
            &mut self.cached
        } else {
            &mut self.uncached
        }
    }
}

/// A number of IOs, and their total size in the unit that the containing field states.
#[derive(Clone, Copy, Debug, Default)]
struct Ios {
    count: f64,
    size: f64,
}

/// All the work that is asked of a disk in one round.
#[derive(Clone, Copy, Debug, Default)]
pub struct RoundDemand {
    journal_bytes: f64,
    bypassing_bytes: f64,
    /// Writes of complete runs, sized in bytes.
    runs: Ios,
    /// Steady reads, sized in bytes.
    steady: Ios,
    /// Planned reads, sized in seconds of transfer.
    reads: Ios,
    /// Planned reads that the disk must do only if its bank fails, sized in seconds of transfer.
    cached: Ios,
}

impl RoundDemand {
    pub fn steady(SteadyReads { ios, bytes, .. }: SteadyReads) -> Self {
        Self {
            steady: Ios {
                count: ios,
                size: bytes,
            },
            ..Self::default()
        }
    }

    pub fn reads(reads: RoundReads) -> Self {
        let ios = |sum: ReadSum| Ios {
            count: sum.seeks.into(),
            size: sum.transfer_micros as f64 / 1e6,
        };
        Self {
            reads: ios(reads.uncached),
            cached: ios(reads.cached),
            ..Self::default()
        }
    }

    /// The larger of each field.
    pub fn max(self, other: Self) -> Self {
        self.with(other, f64::max)
    }

    fn with(self, other: Self, join: impl Fn(f64, f64) -> f64) -> Self {
        let both = |a: Ios, b: Ios| Ios {
            count: join(a.count, b.count),
            size: join(a.size, b.size),
        };
        Self {
            journal_bytes: join(self.journal_bytes, other.journal_bytes),
            bypassing_bytes: join(self.bypassing_bytes, other.bypassing_bytes),
            runs: both(self.runs, other.runs),
            steady: both(self.steady, other.steady),
            reads: both(self.reads, other.reads),
            cached: both(self.cached, other.cached),
        }
    }
}

impl Add for RoundDemand {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.with(other, f64::add)
    }
}

impl From<Writes> for RoundDemand {
    fn from(
        Writes {
            journal_bytes,
            bypassing_bytes,
            runs,
            run_bytes,
        }: Writes,
    ) -> Self {
        Self {
            journal_bytes: journal_bytes as f64,
            bypassing_bytes: bypassing_bytes as f64,
            runs: Ios {
                count: runs as f64,
                size: run_bytes as f64,
            },
            ..Self::default()
        }
    }
}

/// Converts a round's demand into seconds of one disk's time.
#[derive(Clone, Copy, Debug)]
pub struct CostModel<'a> {
    profile: &'a Profile,
    policy: AdmissionPolicy,
    has_bank: bool,
    /// Bytes a second at an unknown position, as the policy assumes.
    rate: f64,
    /// Seconds of table commits in each round in which anything is recorded.
    commits: f64,
    /// Seconds of seeks and flushes in each round in which anything is journalled on the disk.
    flushes: f64,
    /// Journal bytes in each round that fit the journal's region.
    journal_region_bytes: f64,
    /// Bytes a second within the journal's region.
    journal_region_rate: f64,
}

impl<'a> CostModel<'a> {
    pub fn new(
        DiskCapacity {
            profile,
            bank,
            journal,
            ..
        }: &'a DiskCapacity,
        policy: AdmissionPolicy,
    ) -> Self {
        let rate = policy.rate(profile, None).0 as f64;
        let access = profile.access().as_secs_f64();
        let flush = profile.flush().as_secs_f64();
        // A journal write goes there and back. A commit also flushes before it writes.
        let commits = (access + flush) * 2.0 * ROUND.div_duration_f64(COMMIT_INTERVAL);
        let flushes = (access * 2.0 + flush) * ROUND.div_duration_f64(JOURNAL_INTERVAL);
        Self {
            profile,
            policy,
            has_bank: bank.is_some(),
            rate,
            commits,
            flushes,
            journal_region_bytes: journal.bytes as f64 * ROUND.div_duration_f64(JOURNAL_LIFE),
            journal_region_rate: (profile.rate_at(journal.end).0 as f64).max(rate),
        }
    }

    /// The disk time that the work `asked` takes.
    pub fn load(&self, asked: RoundDemand) -> RoundLoad {
        let RoundDemand {
            journal_bytes,
            bypassing_bytes,
            runs,
            steady,
            reads,
            cached,
        } = asked;
        let positioning = |ios| self.policy.positioning(self.profile, ios);
        let cached = if self.has_bank {
            Ios::default()
        } else {
            cached
        };
        let written = if self.has_bank {
            bypassing_bytes
        } else {
            journal_bytes
        };
        let flushes = self.commits + if written > 0.0 { self.flushes } else { 0.0 };
        let in_region = written.min(self.journal_region_bytes);
        let transfer = in_region / self.journal_region_rate + (written - in_region) / self.rate;
        RoundLoad {
            journal: if journal_bytes > 0.0 {
                flushes + transfer
            } else {
                0.0
            },
            prompt: (runs.size + steady.size) / self.rate
                + positioning(runs.count)
                + positioning(steady.count),
            reads: reads.size + cached.size + positioning(reads.count + cached.count),
        }
    }
}

/// The least that a disk can have done, if it always works on what is most urgent.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// Seconds of start-up reads still to do.
    pub startup_seconds: f64,
    /// Seconds of run writes and steady reads still to do.
    pub writes: f64,
    /// Seconds already done of the reads of each coming round.
    pub ahead: VecDeque<f64>,
}

/// The seconds of work in one round.
#[derive(Clone, Copy, Debug, Default)]
pub struct RoundLoad {
    /// Journal writes and commits, which come before all else.
    pub journal: f64,
    /// Run writes and steady reads, which come before planned reads.
    pub prompt: f64,
    /// Planned reads, which must finish by the end of the round.
    pub reads: f64,
}

impl RoundLoad {
    pub fn total(self) -> f64 {
        self.journal + self.prompt + self.reads
    }

    /// Whether the round's blocks are durable in time, even if all arrive just too late for one
    /// journal write.
    pub fn is_journalled(self, supply: f64) -> bool {
        self.journal <= supply * (JOURNAL_DEADLINE - JOURNAL_INTERVAL).as_secs_f64()
    }
}

impl Progress {
    /// Simulates the fraction `part` of the first of `rounds`. The slice must have [`WINDOW`] more
    /// rounds, which the disk may work ahead on.
    pub fn work(&mut self, rounds: &[RoundLoad], supply: f64, part: f64) {
        let mut time = (supply - rounds[0].journal).max(0.0) * part;
        let mut spend = |wanted: f64| {
            let spent = wanted.clamp(0.0, time);
            time -= spent;
            spent
        };
        self.writes += rounds[0].prompt * part;
        self.startup_seconds -= spend(self.startup_seconds);
        self.writes -= spend(self.writes);
        self.ahead.resize(WINDOW, 0.0);
        for (done, round) in self.ahead.iter_mut().zip(rounds) {
            *done += spend(round.reads - *done);
        }
    }

    /// Applies a disk's report. For each of `rounds`, `left` bounds the seconds of reads that are
    /// still to do by the end of that round.
    pub fn catch_up(&mut self, rounds: &[RoundLoad], left: impl Iterator<Item = f64>) {
        self.ahead.resize(WINDOW, 0.0);
        let mut expected = 0.0;
        let mut undone = 0.0;
        for ((done, round), left) in self.ahead.iter_mut().zip(rounds).zip(left) {
            expected += (round.reads - *done).max(0.0);
            // A viewer that began late has its reads in later rounds than were booked, which then
            // owe them.
            let own = (expected.min(left) - undone).max(0.0);
            *done = round.reads - own;
            undone += own;
        }
    }

    /// Ends the current round, and returns whether its reads were finished.
    pub fn end_round(&mut self, round: &RoundLoad) -> bool {
        self.ahead.pop_front().unwrap_or(0.0) + 1e-9 >= round.reads
    }
}
