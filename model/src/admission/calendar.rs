//! One disk's rounds ahead, and how far it must have got with them by now.
//!
//! Time here is in seconds of a disk that is as fast as its profile. A slower one has fewer.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::booking::{Share, Steady, Writes};
use super::{Capacity, Held, Mix, Policy, Refusal, most};
use crate::pacing::{
    COMMIT_INTERVAL, JOURNAL_INTERVAL, Moment, ROUND, WORK_AHEAD, WRITE_PATIENCE, round_at,
    start_of,
};
use crate::rounds::SHARES;
use crate::{BytesPerSecond, DiskId, Layout};

/// One less than a disk allows, as its rounds may begin at other moments.
const WINDOW: usize = WORK_AHEAD as usize - 1;
/// How much of their openings viewers may have waiting. Each must be done in about a second, and
/// the first reads of those who come after overtake it.
const OPENINGS: Duration = Duration::from_millis(600);
pub const CYCLE: usize = Layout::RUN_BLOCKS as usize;

#[derive(Clone, Debug)]
pub struct Calendar {
    now: Moment,
    /// For each length of turn, the sum of the recordings that have it.
    writes: BTreeMap<usize, Vec<Writes>>,
    /// The seeks and the microseconds of transfer that must be done before each round.
    /// The second are of cached footage, which the disk must read if its bank fails.
    reads: BTreeMap<u64, [(u32, u64); 2]>,
    steady: Vec<Steady>,
    held: Held,
    progress: Progress,
}

/// The least that a disk can have done, if it always works on what is most urgent.
#[derive(Clone, Debug, Default)]
struct Progress {
    /// Still to do.
    openings: f64,
    writes: f64,
    /// Done of the reads of each coming round.
    ahead: VecDeque<f64>,
}

/// The seconds of work in one round.
#[derive(Clone, Copy, Debug, Default)]
struct Load {
    /// Comes before all else.
    journal: f64,
    /// Run writes, and steady reads.
    prompt: f64,
    /// To be finished by its end.
    reads: f64,
}

impl Progress {
    /// Works through `part` of the first of `rounds`, of which there are `WINDOW` more.
    fn work(&mut self, rounds: &[Load], supply: f64, part: f64) {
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

    /// Returns whether the round's reads were finished.
    fn end_round(&mut self, round: &Load) -> bool {
        self.ahead.pop_front().unwrap_or(0.0) + 1e-9 >= round.reads
    }
}

/// The part of each second that admitted streams may have.
fn supply(capacity: &Capacity) -> f64 {
    (1.0 - SHARES.iter().map(|share| share.1).sum::<f64>()) / capacity.slowdown
}

impl Calendar {
    pub fn new(now: Moment) -> Self {
        let (writes, reads, steady, held, progress) = Default::default();
        Self { now, writes, reads, steady, held, progress }
    }

    pub fn held(&self) -> Held {
        self.held
    }

    pub fn add(&mut self, share: &Share) {
        self.change_sums(share, u64::wrapping_add);
        self.held = self.held + share.held;
        for read in &share.reads {
            let (seeks, micros) =
                &mut self.reads.entry(read.round).or_default()[usize::from(read.is_cached)];
            (*seeks, *micros) = (*seeks + read.seeks, micros.saturating_add(read.transfer_micros));
        }
        self.steady.extend(share.steady);
        self.progress.openings += share.opening;
    }

    pub fn remove(&mut self, share: &Share) {
        self.change_sums(share, u64::wrapping_sub);
        self.held = self.held - share.held;
        self.writes.retain(|_, turn| turn.iter().any(|writes| *writes != Writes::default()));
        for read in &share.reads {
            let Some(sums) = self.reads.get_mut(&read.round) else { continue };
            let (seeks, micros) = &mut sums[usize::from(read.is_cached)];
            (*seeks, *micros) = (*seeks - read.seeks, micros.saturating_sub(read.transfer_micros));
            // What was done for its round may have been just this.
            if !read.is_cached
                && let Some(done) =
                    self.progress.ahead.get_mut((read.round - round_at(self.now) - 1) as usize)
            {
                *done = (*done - read.transfer_micros as f64 / 1e6).max(0.0);
            }
        }
        self.reads.retain(|_, sums| *sums != [(0, 0); 2]);
        if let Some(at) = self.steady.iter().position(|&steady| Some(steady) == share.steady) {
            self.steady.swap_remove(at);
        }
    }

    fn change_sums(&mut self, share: &Share, change: fn(u64, u64) -> u64) {
        let apply = |sum: &mut u64, part: u64| *sum = change(*sum, part);
        if let turn @ 1.. = share.writes.len() {
            let sums = self.writes.entry(turn).or_insert_with(|| vec![Writes::default(); turn]);
            for (sum, part) in sums.iter_mut().zip(&share.writes) {
                apply(&mut sum.journal_bytes, part.journal_bytes);
                apply(&mut sum.runs, part.runs);
                apply(&mut sum.run_bytes, part.run_bytes);
            }
        }
    }

    pub fn advance(&mut self, now: Moment, capacity: Option<&Capacity>, policy: Policy) {
        let (first, last) = (round_at(self.now), round_at(now.max(self.now)));
        match capacity.filter(|_| last - first < 60) {
            None => self.progress = Progress::default(),
            Some(capacity) => {
                let loads = self.loads((last - first) as usize + 1, capacity, policy);
                for (round, rounds) in (first..).zip(loads.windows(WINDOW + 1)) {
                    let part =
                        now.min(start_of(round + 1)).saturating_sub(self.now.max(start_of(round)));
                    self.progress.work(rounds, supply(capacity), part.div_duration_f64(ROUND));
                    if round < last {
                        self.progress.end_round(&rounds[0]);
                    }
                }
                // A disk that is overbooked sheds load by itself, so old debt says nothing.
                self.progress.writes = self.progress.writes.min(WRITE_PATIENCE.as_secs_f64());
            }
        }
        self.now = self.now.max(now);
        while self.reads.first_key_value().is_some_and(|(&round, _)| round <= last) {
            self.reads.pop_first();
        }
    }

    /// Of `count` rounds from the present one on, and `WINDOW` more.
    fn loads(
        &self,
        count: usize,
        Capacity { profile, bank, .. }: &Capacity,
        policy: Policy,
    ) -> Vec<Load> {
        let rate = policy.rate(profile, None).0 as f64;
        let (access, flush) = (profile.access().as_secs_f64(), profile.flush().as_secs_f64());
        // A journal write goes there and back. A commit also flushes before it writes.
        let commits = (access + flush) * 2.0 * ROUND.div_duration_f64(COMMIT_INTERVAL);
        let journal = |bytes: f64| match bank {
            _ if bytes == 0.0 => 0.0,
            Some(_) => commits,
            None => {
                commits
                    + bytes / rate
                    + (access * 2.0 + flush) * ROUND.div_duration_f64(JOURNAL_INTERVAL)
            }
        };

        let mut steady = self.steady.clone();
        steady.sort_by_key(|steady| std::cmp::Reverse(steady.from));
        let (mut steady_ios, mut steady_bytes) = (0.0, 0.0);

        let load = |round: u64| {
            while let Some(begun) = steady.pop_if(|steady| steady.from <= round) {
                (steady_ios, steady_bytes) = (steady_ios + begun.ios, steady_bytes + begun.bytes);
            }
            let writes = self.writes.values().map(|turn| turn[round as usize % turn.len()]);
            let sum = |of: fn(Writes) -> u64| writes.clone().map(|w| of(w) as f64).sum::<f64>();
            let [own, cached] = self.reads.get(&(round + 1)).copied().unwrap_or_default();
            let (seeks, micros) = if bank.is_some() {
                own
            } else {
                (own.0 + cached.0, own.1.saturating_add(cached.1))
            };
            Load {
                journal: journal(sum(|writes| writes.journal_bytes)),
                prompt: (sum(|writes| writes.run_bytes) + steady_bytes) / rate
                    + policy.positioning(profile, sum(|writes| writes.runs))
                    + policy.positioning(profile, steady_ios),
                reads: micros as f64 / 1e6 + policy.positioning(profile, seeks.into()),
            }
        };
        (round_at(self.now)..).take(count + WINDOW).map(load).collect()
    }

    /// The rounds until all that is booked has settled into its pattern, and has gone through it.
    fn all_loads(&self, capacity: &Capacity, policy: Policy) -> (Vec<Load>, usize) {
        let reads = self.reads.last_key_value().map(|(&round, _)| round);
        let settled = self.steady.iter().map(|steady| steady.from).chain(reads).max().unwrap_or(0);
        let turn = self.writes.keys().copied().fold(CYCLE, Ord::max);
        (
            self.loads(
                settled.saturating_sub(round_at(self.now)) as usize + 2 * turn,
                capacity,
                policy,
            ),
            turn,
        )
    }

    /// The part of the disk's real time that the busiest cycle ahead asks for.
    pub fn busiest_cycle(&self, capacity: &Capacity, policy: Policy) -> f64 {
        let mut loads = self.all_loads(capacity, policy).0;
        loads[0].prompt += self.progress.openings;
        let sum = |rounds: &[Load]| {
            rounds.iter().map(|load| load.journal + load.prompt + load.reads).sum()
        };
        loads.windows(CYCLE).map(sum).fold(0.0, f64::max) / CYCLE as f64 * capacity.slowdown
    }

    /// Adds `share`, and says whether every round can still be finished in time.
    pub fn try_add(
        &mut self,
        disk: DiskId,
        share: &Share,
        capacity: &Capacity,
        policy: Policy,
    ) -> Result<(), Refusal> {
        let before = self.clone();
        self.add(share);
        let (supply, (loads, turn)) = (supply(capacity), self.all_loads(capacity, policy));

        let last_turn = loads[loads.len() - turn..].iter().map(|load| load.journal + load.prompt);
        let mut fits = last_turn.sum::<f64>() <= supply * turn as f64;
        let mut progress = self.progress.clone();
        let mut part = (start_of(round_at(self.now) + 1) - self.now).div_duration_f64(ROUND);
        for rounds in loads.windows(WINDOW + 1) {
            progress.work(rounds, supply, std::mem::replace(&mut part, 1.0));
            let waiting =
                progress.writes <= (supply - rounds[0].journal) * WRITE_PATIENCE.as_secs_f64();
            fits &= progress.end_round(&rounds[0]) && waiting;
        }
        if !fits {
            let reserved = before.busiest_cycle(capacity, policy);
            let mut alone = Self::new(self.now);
            alone.add(share);
            let alone = alone.busiest_cycle(capacity, policy);
            let added = self.busiest_cycle(capacity, policy) - reserved;
            let asked = if share.writes.is_empty() { alone } else { added };
            let free = (supply * capacity.slowdown - reserved).max(0.0);
            return Err(match free < asked {
                true => Refusal::DiskTime { disk, asked, free },
                false => Refusal::Rounds { disk, asked, free },
            });
        }

        let for_reads = supply - loads[0].journal.max(loads[1].journal);
        if share.opening_pace > for_reads.max(0.0) {
            let (asked, free) =
                (share.opening_pace * capacity.slowdown, for_reads.max(0.0) * capacity.slowdown);
            return Err(Refusal::DiskTime { disk, asked, free });
        }
        let room = for_reads * OPENINGS.as_secs_f64();
        let free = room - before.progress.openings;
        // One opening by itself is not too long, as it is read faster than it is played.
        if share.opening > free.max(0.0) && before.progress.openings > 0.0 {
            let real = |seconds: f64| {
                Duration::from_secs_f64((seconds * capacity.slowdown).clamp(0.0, 1e9))
            };
            return Err(Refusal::Starts { disk, asked: real(share.opening), free: real(free) });
        }
        Ok(())
    }

    /// The same, as a part of what admitted streams may have.
    pub fn fullness(&self, capacity: &Capacity, policy: Policy) -> f64 {
        self.busiest_cycle(capacity, policy) / (supply(capacity) * capacity.slowdown)
    }

    /// How many more cameras, or else viewers, of `rate` fit the busiest cycle.
    pub fn room(&self, rate: BytesPerSecond, capacity: &Capacity, policy: Policy) -> (u64, u64) {
        let room = |mix: fn(f64, f64) -> Mix| {
            most(|count| {
                let mut calendar = self.clone();
                calendar.add(&mix(count as f64, rate.0 as f64).share(1.0));
                calendar.fullness(capacity, policy) <= 1.0
            })
        };
        (room(Mix::cameras), room(Mix::viewers))
    }
}
