//! One round of a disk: what is asked of it, how long that takes, and how far the disk gets.
//!
//! Time here is in seconds of a disk that is as fast as its profile. A slower one has fewer.

use std::collections::VecDeque;
use std::ops::Add;
use std::time::Duration;

use super::{Capacity, Policy};
use crate::device::profile::Profile;
use crate::sched::rounds::SHARES;
use crate::sched::timing::{
    COMMIT_INTERVAL, JOURNAL_DEADLINE, JOURNAL_INTERVAL, ROUND, WORK_AHEAD,
};

/// One less than a disk allows, as its rounds may begin at other moments.
pub const WINDOW: usize = WORK_AHEAD as usize - 1;

/// A segment is taken up to 6 s ahead, and then waits for a run to be complete, written and committed.
const JOURNAL_LIFE: Duration = Duration::from_secs(24);

/// The part of each second that admitted streams may have.
pub fn supply(capacity: &Capacity) -> f64 {
    (1.0 - SHARES.iter().map(|share| share.1).sum::<f64>()) / capacity.slowdown
}

/// Reads that continue at an even rate, with no end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Steady {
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
    /// The part of that which is journalled on the disk even if it has a bank.
    pub bypassing_bytes: u64,
    pub runs: u64,
    pub run_bytes: u64,
}

impl Writes {
    pub fn with(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self {
            journal_bytes: join(self.journal_bytes, other.journal_bytes),
            bypassing_bytes: join(self.bypassing_bytes, other.bypassing_bytes),
            runs: join(self.runs, other.runs),
            run_bytes: join(self.run_bytes, other.run_bytes),
        }
    }
}

/// So many IOs, and their size together.
type Ios = (f64, f64);

/// All that one round is asked for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Asked {
    journal_bytes: f64,
    bypassing_bytes: f64,
    /// In bytes.
    runs: Ios,
    steady: Ios,
    /// In seconds of transfer.
    reads: Ios,
    /// What the disk must read too if its bank fails.
    cached: Ios,
}

impl Asked {
    pub fn steady(Steady { ios, bytes, .. }: Steady) -> Self {
        Self {
            steady: (ios, bytes),
            ..Self::default()
        }
    }

    /// From the seeks and microseconds of what is not cached, and of what is.
    pub fn reads(sums: [(u32, u64); 2]) -> Self {
        let [reads, cached] = sums.map(|(seeks, micros)| (seeks.into(), micros as f64 / 1e6));
        Self {
            reads,
            cached,
            ..Self::default()
        }
    }

    pub fn max(self, other: Self) -> Self {
        self.with(other, f64::max)
    }

    fn with(self, other: Self, join: impl Fn(f64, f64) -> f64) -> Self {
        let both = |a: Ios, b: Ios| (join(a.0, b.0), join(a.1, b.1));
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

impl Add for Asked {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.with(other, f64::add)
    }
}

impl From<Writes> for Asked {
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
            runs: (runs as f64, run_bytes as f64),
            ..Self::default()
        }
    }
}

/// What work costs one disk.
#[derive(Clone, Copy, Debug)]
pub struct Prices<'a> {
    profile: &'a Profile,
    policy: Policy,
    has_bank: bool,
    /// Wherever it may be.
    rate: f64,
    /// For each round in which anything is recorded.
    commits: f64,
    /// For each round in which anything is journalled on the disk.
    flushes: f64,
    /// The bytes of a round that the journal's home has room for, and its rate.
    home: (f64, f64),
}

impl<'a> Prices<'a> {
    pub fn new(
        Capacity {
            profile,
            bank,
            journal,
            ..
        }: &'a Capacity,
        policy: Policy,
    ) -> Self {
        let rate = policy.rate(profile, None).0 as f64;
        let (access, flush) = (
            profile.access().as_secs_f64(),
            profile.flush().as_secs_f64(),
        );
        // A journal write goes there and back. A commit also flushes before it writes.
        let commits = (access + flush) * 2.0 * ROUND.div_duration_f64(COMMIT_INTERVAL);
        let flushes = (access * 2.0 + flush) * ROUND.div_duration_f64(JOURNAL_INTERVAL);
        let home = (
            journal.bytes as f64 * ROUND.div_duration_f64(JOURNAL_LIFE),
            (profile.rate_at(journal.end).0 as f64).max(rate),
        );
        Self {
            profile,
            policy,
            has_bank: bank.is_some(),
            rate,
            commits,
            flushes,
            home,
        }
    }

    pub fn load(&self, asked: Asked) -> Load {
        let Asked {
            journal_bytes,
            bypassing_bytes,
            runs,
            steady,
            reads,
            cached,
        } = asked;
        let positioning = |ios| self.policy.positioning(self.profile, ios);
        let cached = if self.has_bank { (0.0, 0.0) } else { cached };
        let written = if self.has_bank {
            bypassing_bytes
        } else {
            journal_bytes
        };
        let flushes = self.commits + if written > 0.0 { self.flushes } else { 0.0 };
        let at_home = written.min(self.home.0);
        let transfer = at_home / self.home.1 + (written - at_home) / self.rate;
        Load {
            journal: if journal_bytes > 0.0 {
                flushes + transfer
            } else {
                0.0
            },
            prompt: (runs.1 + steady.1) / self.rate + positioning(runs.0) + positioning(steady.0),
            reads: reads.1 + cached.1 + positioning(reads.0 + cached.0),
        }
    }
}

/// The least that a disk can have done, if it always works on what is most urgent.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// Still to do.
    pub openings: f64,
    pub writes: f64,
    /// Done of the reads of each coming round.
    pub ahead: VecDeque<f64>,
}

/// The seconds of work in one round.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    /// Comes before all else.
    pub journal: f64,
    /// Run writes, and steady reads.
    pub prompt: f64,
    /// To be finished by its end.
    pub reads: f64,
}

impl Load {
    pub fn total(self) -> f64 {
        self.journal + self.prompt + self.reads
    }

    /// Whether its blocks are durable in time, even if all come just too late for one journal write.
    pub fn is_journalled(self, supply: f64) -> bool {
        self.journal <= supply * (JOURNAL_DEADLINE - JOURNAL_INTERVAL).as_secs_f64()
    }
}

impl Progress {
    /// Works through `part` of the first of `rounds`, of which there are `WINDOW` more.
    pub fn work(&mut self, rounds: &[Load], supply: f64, part: f64) {
        let mut time = (supply - rounds[0].journal).max(0.0) * part;
        let mut spend = |wanted: f64| {
            let spent = wanted.clamp(0.0, time);
            time -= spent;
            spent
        };
        self.writes += rounds[0].prompt * part;
        self.openings -= spend(self.openings);
        self.writes -= spend(self.writes);
        self.ahead.resize(WINDOW, 0.0);
        self.ahead
            .iter_mut()
            .zip(rounds)
            .for_each(|(done, round)| *done += spend(round.reads - *done));
    }

    /// Takes in that no more than each of `left` is still to be read by the end of each of `rounds`.
    pub fn catch_up(&mut self, rounds: &[Load], left: impl Iterator<Item = f64>) {
        self.ahead.resize(WINDOW, 0.0);
        let (mut expected, mut undone) = (0.0, 0.0);
        for ((done, round), left) in self.ahead.iter_mut().zip(rounds).zip(left) {
            expected += (round.reads - *done).max(0.0);
            // A viewer that began late has its reads in later rounds than were booked, which then owe them.
            let own = (expected.min(left) - undone).max(0.0);
            (*done, undone) = (round.reads - own, undone + own);
        }
    }

    /// Returns whether the round's reads were finished.
    pub fn end_round(&mut self, round: &Load) -> bool {
        self.ahead.pop_front().unwrap_or(0.0) + 1e-9 >= round.reads
    }
}
