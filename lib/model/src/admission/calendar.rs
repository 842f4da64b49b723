//! One disk's rounds ahead, and whether it can finish them all.
//!
//! The ledger owns one [`Calendar`] for each disk. A calendar simulates the least progress that its
//! disk can make, and corrects that from the disk's reports. A failed check leaves it unchanged.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::booking::Share;
use super::round::{Asked, Load, Prices, Progress, RoundReads, Steady, WINDOW, Writes, supply};
use super::{Capacity, Policy, Refusal};
use crate::bank::Held;
use crate::sched::rounds::Backlog;
use crate::sched::timing::{
    FIRST_READ, JOURNAL_INTERVAL, LEAD, ROUND, WRITE_PATIENCE, round_at, start_of,
};
use crate::{DiskId, Layout, Moment};

/// A disk that has time for its heaviest round has caught up with any backlog after about this many
/// rounds.
const NEAR: usize = 12;
/// Maximum disk time of start-up reads that may be queued. Each must finish in about a second, and
/// the first reads of later viewers overtake it.
const OPENINGS: Duration = Duration::from_millis(600);
/// A disk's report includes the reads of every viewer that was admitted at least this long before
/// it arrived.
const UNREPORTED: Duration = Duration::from_millis(1500);
/// The number of rounds in a cycle.
pub const CYCLE: usize = Layout::RUN_BLOCKS as usize;

/// A recently booked read, which the disk's reports may not include yet.
#[derive(Clone, Copy, Debug)]
struct RecentRead {
    booked: Moment,
    /// The round before which the read must finish.
    round: u64,
    /// Worst-case disk time for the read.
    seconds: f64,
}

/// The work that is booked on one disk, round by round.
#[derive(Clone, Debug)]
pub struct Calendar {
    now: Moment,
    /// For each length of lap, in rounds, the summed writes in each round of the recordings with
    /// that lap.
    writes: BTreeMap<usize, Vec<Writes>>,
    /// The reads that must finish before each round.
    reads: BTreeMap<u64, RoundReads>,
    steady: Vec<Steady>,
    /// The booked streams' use of the node through this disk.
    held: Held,
    progress: Progress,
    recent_reads: VecDeque<RecentRead>,
}

impl Calendar {
    pub fn new(now: Moment) -> Self {
        Self {
            now,
            writes: BTreeMap::new(),
            reads: BTreeMap::new(),
            steady: Vec::new(),
            held: Held::default(),
            progress: Progress::default(),
            recent_reads: VecDeque::new(),
        }
    }

    /// The time that the calendar has been advanced to.
    pub fn now(&self) -> Moment {
        self.now
    }

    pub fn held(&self) -> Held {
        self.held
    }

    /// Adds the work of `share`. Use [`Self::book`] for a stream that has been admitted.
    pub fn add(&mut self, share: &Share) {
        self.change_sums(share, u64::wrapping_add);
        self.held = self.held + share.held;
        for read in share
            .reads
            .iter()
            .filter(|read| read.round > round_at(self.now))
        {
            let sum = self
                .reads
                .entry(read.round)
                .or_default()
                .sum_mut(read.is_cached);
            sum.seeks += read.seeks;
            sum.transfer_micros += read.transfer_micros;
        }
        self.steady.extend(share.steady);
        self.progress.openings += share.opening;
    }

    /// Removes the work of a `share` that was added before.
    pub fn remove(&mut self, share: &Share) {
        self.change_sums(share, u64::wrapping_sub);
        self.held = self.held - share.held;
        self.writes
            .retain(|_, turn| turn.iter().any(|writes| *writes != Writes::default()));
        for read in &share.reads {
            let Some(sums) = self.reads.get_mut(&read.round) else {
                continue;
            };
            let sum = sums.sum_mut(read.is_cached);
            sum.seeks -= read.seeks;
            sum.transfer_micros -= read.transfer_micros;
            if *sums == RoundReads::default() {
                self.reads.remove(&read.round);
            }
            // The progress credited to the read's round may have been made on this very read.
            if !read.is_cached
                && let Some(done) = self
                    .progress
                    .ahead
                    .get_mut((read.round - round_at(self.now) - 1) as usize)
            {
                *done = (*done - read.transfer_micros as f64 / 1e6).max(done.min(0.0));
            }
        }

        if let Some(at) = self
            .steady
            .iter()
            .position(|&steady| Some(steady) == share.steady)
        {
            self.steady.swap_remove(at);
        }
    }

    /// Adds or subtracts the writes of `share`, as `change` says.
    fn change_sums(&mut self, share: &Share, change: fn(u64, u64) -> u64) {
        if let turn @ 1.. = share.turn {
            let sums = self
                .writes
                .entry(turn)
                .or_insert_with(|| vec![Writes::default(); turn]);
            for (rounds, part) in &share.writes {
                for round in rounds.clone() {
                    sums[round % turn] = sums[round % turn].with(*part, change);
                }
            }
        }
    }

    /// Runs `query` with the share `removed` taken out and the share `added` put in, and then
    /// restores the calendar.
    fn supposing<T>(
        &mut self,
        removed: Option<&Share>,
        added: Option<&Share>,
        query: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let progress = self.progress.clone();
        if let Some(share) = removed {
            self.remove(share);
        }
        if let Some(share) = added {
            self.add(share);
        }
        let result = query(self);
        if let Some(share) = added {
            self.remove(share);
        }
        if let Some(share) = removed {
            self.add(share);
        }
        self.progress = progress;
        result
    }

    /// Simulates the disk's work up to `now`, and drops the rounds that are over. Progress is reset
    /// if the disk is out of service, or if a minute or more has passed.
    pub fn advance(&mut self, now: Moment, capacity: Option<&Capacity>, policy: Policy) {
        if now <= self.now {
            return;
        }
        let first = round_at(self.now);
        let last = round_at(now);
        match capacity.filter(|_| last - first < 60) {
            None => self.progress = Progress::default(),
            Some(capacity) => {
                let loads = self.loads((last - first) as usize + 1, Prices::new(capacity, policy));
                for (round, rounds) in (first..).zip(loads.windows(WINDOW + 1)) {
                    let part = now
                        .min(start_of(round + 1))
                        .saturating_sub(self.now.max(start_of(round)));
                    self.progress
                        .work(rounds, supply(capacity), part.div_duration_f64(ROUND));
                    if round < last {
                        self.progress.end_round(&rounds[0]);
                    }
                }
                // A disk that is overbooked sheds load by itself, so old debt says nothing.
                self.progress.writes = self.progress.writes.min(WRITE_PATIENCE.as_secs_f64());
            }
        }
        self.now = now;
        while self
            .recent_reads
            .front()
            .is_some_and(|read| read.booked + UNREPORTED < now)
        {
            self.recent_reads.pop_front();
        }
        while self
            .reads
            .first_key_value()
            .is_some_and(|(&round, _)| round <= last)
        {
            self.reads.pop_first();
        }
    }

    /// Adds a share that has been admitted.
    pub fn book(&mut self, share: &Share, capacity: Option<&Capacity>) {
        let positioning = capacity
            .map(|disk| disk.profile.seek(1.0) + disk.profile.rotation())
            .unwrap_or_default();
        let near = share
            .reads
            .iter()
            .filter(|read| read.round <= round_at(self.now + UNREPORTED) + WINDOW as u64 + 1);
        self.recent_reads.extend(near.map(|read| RecentRead {
            booked: self.now,
            round: read.round,
            seconds: positioning.as_secs_f64() + read.transfer_micros as f64 / 1e6,
        }));
        self.add(share);
    }

    /// Credits the disk with its real progress, from a `backlog` that it reported `age` ago.
    pub fn take_backlog(
        &mut self,
        backlog: &Backlog,
        age: Duration,
        capacity: &Capacity,
        policy: Policy,
    ) {
        let loads = self.loads(0, Prices::new(capacity, policy));
        // The disk may have been given the reads of the last round only after it reported.
        let first = round_at(self.now) + 1;
        let last = round_at(self.now) + WINDOW as u64 - 1;
        let left = (first..=last).map(|before| {
            let reported = if before < last {
                backlog.due_within(start_of(before + 1) + LEAD + age - self.now)
            } else {
                backlog.total()
            };
            let unreported: f64 = self
                .recent_reads
                .iter()
                .filter(|read| read.round <= before)
                .map(|read| read.seconds)
                .sum();
            reported.as_secs_f64() + unreported
        });
        self.progress.catch_up(&loads, left);
    }

    /// The demand of each round, from the current one on, without end.
    pub fn asked(&self) -> impl Iterator<Item = Asked> {
        let mut coming = self.steady.clone();
        coming.sort_by_key(|steady| std::cmp::Reverse(steady.from));
        let mut steady = Asked::default();
        let mut reads = self.reads.iter().peekable();
        (round_at(self.now)..).map(move |round| {
            while let Some(begun) = coming.pop_if(|steady| steady.from <= round) {
                steady = steady + Asked::steady(begun);
            }
            let writes = self
                .writes
                .values()
                .map(|turn| turn[round as usize % turn.len()]);
            let reads = reads
                .next_if(|(before, _)| **before == round + 1)
                .map(|(_, sums)| *sums);
            writes.fold(
                steady + Asked::reads(reads.unwrap_or_default()),
                |sum, writes| sum + writes.into(),
            )
        })
    }

    /// The loads of `count` rounds from the current one on, and of [`WINDOW`] more.
    fn loads(&self, count: usize, prices: Prices) -> Vec<Load> {
        self.asked()
            .take(count + WINDOW)
            .map(|asked| prices.load(asked))
            .collect()
    }

    /// An upper bound on the demand of any one round.
    fn heaviest_round(&self) -> Asked {
        let most = |all: &mut dyn Iterator<Item = Asked>| all.fold(Asked::default(), Asked::max);
        let writes = self
            .writes
            .values()
            .map(|turn| most(&mut turn.iter().map(|&writes| writes.into())));
        let reads = most(&mut self.reads.values().map(|&sums| Asked::reads(sums)));
        writes
            .chain(self.steady.iter().copied().map(Asked::steady))
            .fold(reads, |sum, part| sum + part)
    }

    /// The longest lap of any recording, in rounds, and at least one cycle.
    fn longest_turn(&self) -> usize {
        self.writes.keys().copied().fold(CYCLE, Ord::max)
    }

    /// The number of rounds to examine: until all bookings have settled into their pattern, and two
    /// laps more.
    fn count_rounds(&self) -> usize {
        let reads = self.reads.last_key_value().map(|(&round, _)| round);
        let settled = self
            .steady
            .iter()
            .map(|steady| steady.from)
            .chain(reads)
            .max()
            .unwrap_or(0);
        settled.saturating_sub(round_at(self.now)) as usize + 2 * self.longest_turn()
    }

    /// Finds the busiest cycle. Returns its first round, counted from the current one, and its
    /// seconds of work.
    fn find_busiest(&self, prices: Prices) -> (usize, f64) {
        let mut times: Vec<_> = self
            .loads(self.count_rounds(), prices)
            .into_iter()
            .map(Load::total)
            .collect();
        times[0] += self.progress.openings;
        let sums = times.windows(CYCLE).map(|cycle| cycle.iter().sum::<f64>());
        sums.enumerate()
            .max_by(|(_, a), (_, b)| a.total_cmp(b))
            .unwrap_or_default()
    }

    /// The fraction of the disk's real time that the busiest cycle ahead takes.
    pub fn busiest_cycle(&self, capacity: &Capacity, policy: Policy) -> f64 {
        let (_, seconds) = self.find_busiest(Prices::new(capacity, policy));
        seconds / CYCLE as f64 * capacity.slowdown
    }

    /// The busiest cycle ahead, as a fraction of the time that admitted streams may use.
    pub fn fullness(&self, capacity: &Capacity, policy: Policy) -> f64 {
        self.busiest_cycle(capacity, policy) / (supply(capacity) * capacity.slowdown)
    }

    /// Simulates the disk through `loads`. Returns the progress at the end, or `None` if a round
    /// misses a deadline.
    fn work_through(&self, loads: &[Load], supply: f64) -> Option<Progress> {
        let mut progress = self.progress.clone();
        let mut part = (start_of(round_at(self.now) + 1) - self.now).div_duration_f64(ROUND);
        let is_in_time = |rounds: &[Load]| {
            progress.work(rounds, supply, std::mem::replace(&mut part, 1.0));
            rounds[0].is_journalled(supply)
                && progress.writes <= (supply - rounds[0].journal) * WRITE_PATIENCE.as_secs_f64()
                && progress.end_round(&rounds[0])
        };
        loads
            .windows(WINDOW + 1)
            .all(is_in_time)
            .then_some(progress)
    }

    /// Whether the disk can finish every round ahead in time.
    fn is_feasible(&self, prices: Prices, supply: f64) -> bool {
        // If each round has time for its own work, only the next few rounds need simulating.
        let heaviest = prices.load(self.heaviest_round());
        if heaviest.total() <= supply && heaviest.is_journalled(supply) {
            match self.work_through(&self.loads(NEAR, prices), supply) {
                Some(progress) if progress.writes + progress.openings > 0.0 => {}
                outcome => return outcome.is_some(),
            }
        }
        let loads = self.loads(self.count_rounds(), prices);
        let turn = self.longest_turn();
        let last_turn = loads[loads.len() - turn..]
            .iter()
            .map(|load| load.journal + load.prompt);
        last_turn.sum::<f64>() <= supply * turn as f64
            && self.work_through(&loads, supply).is_some()
    }

    /// Whether every round can still be finished in time with `share`, once `replaced` has gone.
    pub fn check(
        &mut self,
        disk: DiskId,
        replaced: Option<&Share>,
        share: &Share,
        capacity: &Capacity,
        policy: Policy,
    ) -> Result<(), Refusal> {
        self.supposing(replaced, None, |calendar| {
            calendar.check_beside(disk, share, capacity, policy)
        })
    }

    /// Whether `share` fits on top of what is booked: in every round, and in the time for start-up
    /// reads.
    fn check_beside(
        &mut self,
        disk: DiskId,
        share: &Share,
        capacity: &Capacity,
        policy: Policy,
    ) -> Result<(), Refusal> {
        let supply = supply(capacity);
        let prices = Prices::new(capacity, policy);
        if !self.supposing(None, Some(share), |with| with.is_feasible(prices, supply)) {
            let reserved = self.busiest_cycle(capacity, policy);
            let with = |calendar: &mut Self| {
                calendar.supposing(None, Some(share), |with| {
                    with.busiest_cycle(capacity, policy)
                })
            };
            let asked = if share.writes.is_empty() {
                with(&mut Self::new(self.now))
            } else {
                with(self) - reserved
            };
            let free = (supply * capacity.slowdown - reserved).max(0.0);
            return Err(if free < asked {
                Refusal::DiskTime { disk, asked, free }
            } else {
                Refusal::Rounds { disk, asked, free }
            });
        }

        let journal = self
            .asked()
            .take(2)
            .map(|asked| prices.load(asked).journal)
            .fold(0.0, f64::max);
        let for_reads = supply - journal;
        // The journal is written in bursts, and one may come just before the first read.
        let lump = journal * capacity.slowdown * JOURNAL_INTERVAL.div_duration_f64(FIRST_READ);
        let pace = for_reads.max(0.0) * (1.0 - lump).max(0.0);
        if share.opening_pace > pace {
            let asked = share.opening_pace * capacity.slowdown;
            let free = pace * capacity.slowdown;
            return Err(Refusal::DiskTime { disk, asked, free });
        }
        let room = for_reads * OPENINGS.as_secs_f64();
        let free = room - self.progress.openings;
        // One viewer's start-up alone is never too long, since it is read faster than it is played.
        if share.opening > free.max(0.0) && self.progress.openings > 0.0 {
            let real = |seconds: f64| {
                Duration::from_secs_f64((seconds * capacity.slowdown).clamp(0.0, 1e9))
            };
            return Err(Refusal::Starts {
                disk,
                asked: real(share.opening),
                free: real(free),
            });
        }
        Ok(())
    }

    /// The demand of each round of the busiest cycle ahead, and the seconds of start-up reads that
    /// also fall in that cycle.
    pub fn busiest_cycle_demand(&self, prices: Prices) -> (Vec<Asked>, f64) {
        let (first_round, _) = self.find_busiest(prices);
        let rounds = self.asked().skip(first_round).take(CYCLE).collect();
        let openings = if first_round == 0 {
            self.progress.openings
        } else {
            0.0
        };
        (rounds, openings)
    }
}
