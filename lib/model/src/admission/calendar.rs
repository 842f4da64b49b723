//! One disk's rounds ahead, and whether it can finish them all.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::booking::{Read, Share};
use super::round::{Asked, Load, Prices, Progress, Steady, WINDOW, Writes, supply};
use super::{Capacity, Policy, Refusal};
use crate::bank::Held;
use crate::sched::rounds::Backlog;
use crate::sched::timing::{
    FIRST_READ, JOURNAL_INTERVAL, LEAD, ROUND, WRITE_PATIENCE, round_at, start_of,
};
use crate::{DiskId, Layout, Moment};

/// A disk that has time for its heaviest round has caught up with any backlog after about so many.
const NEAR: usize = 12;
/// How much of their openings viewers may have waiting. Each must be done in about a second, and
/// the first reads of those who come after overtake it.
const OPENINGS: Duration = Duration::from_millis(600);
/// A disk's report has the reads of every viewer that was admitted this long before it came.
const UNREPORTED: Duration = Duration::from_millis(1500);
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
    /// The viewers that were lately booked: when, and the round and seconds of each read near by.
    newcomers: VecDeque<(Moment, u64, f64)>,
}

impl Calendar {
    pub fn new(now: Moment) -> Self {
        let (writes, reads, steady, held, progress, newcomers) = Default::default();
        Self {
            now,
            writes,
            reads,
            steady,
            held,
            progress,
            newcomers,
        }
    }

    /// The time that the calendar has been advanced to.
    pub fn now(&self) -> Moment {
        self.now
    }

    pub fn held(&self) -> Held {
        self.held
    }

    pub fn add(&mut self, share: &Share) {
        self.change_sums(share, u64::wrapping_add);
        self.held = self.held + share.held;
        for read in share
            .reads
            .iter()
            .filter(|read| read.round > round_at(self.now))
        {
            let (seeks, micros) =
                &mut self.reads.entry(read.round).or_default()[usize::from(read.is_cached)];
            (*seeks, *micros) = (*seeks + read.seeks, *micros + read.transfer_micros);
        }
        self.steady.extend(share.steady);
        self.progress.openings += share.opening;
    }

    pub fn remove(&mut self, share: &Share) {
        self.change_sums(share, u64::wrapping_sub);
        self.held = self.held - share.held;
        self.writes
            .retain(|_, turn| turn.iter().any(|writes| *writes != Writes::default()));
        for read in &share.reads {
            let Some(sums) = self.reads.get_mut(&read.round) else {
                continue;
            };
            let (seeks, micros) = &mut sums[usize::from(read.is_cached)];
            (*seeks, *micros) = (*seeks - read.seeks, *micros - read.transfer_micros);
            if *sums == [(0, 0); 2] {
                self.reads.remove(&read.round);
            }
            // What was done for its round may have been just this.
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

    fn change_sums(&mut self, share: &Share, change: fn(u64, u64) -> u64) {
        if let turn @ 1.. = share.turn {
            let sums = self
                .writes
                .entry(turn)
                .or_insert_with(|| vec![Writes::default(); turn]);
            for (rounds, part) in &share.writes {
                rounds
                    .clone()
                    .for_each(|round| sums[round % turn] = sums[round % turn].with(*part, change));
            }
        }
    }

    /// What `ask` finds with one share gone and another come. The calendar is left as it was.
    fn supposing<T>(
        &mut self,
        gone: Option<&Share>,
        come: Option<&Share>,
        ask: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let progress = self.progress.clone();
        gone.inspect(|share| self.remove(share));
        come.inspect(|share| self.add(share));
        let found = ask(self);
        come.inspect(|share| self.remove(share));
        gone.inspect(|share| self.add(share));
        self.progress = progress;
        found
    }

    pub fn advance(&mut self, now: Moment, capacity: Option<&Capacity>, policy: Policy) {
        if now <= self.now {
            return;
        }
        let (first, last) = (round_at(self.now), round_at(now));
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
            .newcomers
            .pop_front_if(|newcomer| newcomer.0 + UNREPORTED < now)
            .is_some()
        {}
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
        let time = |read: &Read| positioning.as_secs_f64() + read.transfer_micros as f64 / 1e6;
        self.newcomers
            .extend(near.map(|read| (self.now, read.round, time(read))));
        self.add(share);
    }

    /// Counts what a disk had really read `age` ago, which is more than the least that it could have.
    pub fn take_backlog(
        &mut self,
        backlog: &Backlog,
        age: Duration,
        capacity: &Capacity,
        policy: Policy,
    ) {
        let loads = self.loads(0, Prices::new(capacity, policy));
        // The last of its rounds may have been given to it only since its report.
        let (first, last) = (
            round_at(self.now) + 1,
            round_at(self.now) + WINDOW as u64 - 1,
        );
        let left = (first..=last).map(|before| {
            let reported = match before < last {
                true => backlog.due_within(start_of(before + 1) + LEAD + age - self.now),
                false => backlog.total(),
            };
            let unreported = self
                .newcomers
                .iter()
                .filter(|newcomer| newcomer.1 <= before);
            reported.as_secs_f64() + unreported.map(|newcomer| newcomer.2).sum::<f64>()
        });
        self.progress.catch_up(&loads, left);
    }

    /// Of each round from the present one on.
    pub fn asked(&self) -> impl Iterator<Item = Asked> {
        let mut coming = self.steady.clone();
        coming.sort_by_key(|steady| std::cmp::Reverse(steady.from));
        let (mut steady, mut reads) = (Asked::default(), self.reads.iter().peekable());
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

    /// Of `count` rounds from the present one on, and `WINDOW` more.
    fn loads(&self, count: usize, prices: Prices) -> Vec<Load> {
        self.asked()
            .take(count + WINDOW)
            .map(|asked| prices.load(asked))
            .collect()
    }

    /// No less than any one round asks.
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

    fn longest_turn(&self) -> usize {
        self.writes.keys().copied().fold(CYCLE, Ord::max)
    }

    /// The rounds until all that is booked has settled into its pattern, and has gone through it.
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

    /// The first round of the cycle that asks most, counted from the present one, and its seconds of work.
    fn find_busiest(&self, prices: Prices) -> (usize, f64) {
        let mut times: Vec<_> = self
            .loads(self.count_rounds(), prices)
            .into_iter()
            .map(Load::total)
            .collect();
        times[0] += self.progress.openings;
        let sums = times.windows(CYCLE).map(|cycle| cycle.iter().sum::<f64>());
        sums.enumerate()
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .unwrap_or_default()
    }

    /// The part of the disk's real time that the busiest cycle ahead asks for.
    pub fn busiest_cycle(&self, capacity: &Capacity, policy: Policy) -> f64 {
        self.find_busiest(Prices::new(capacity, policy)).1 / CYCLE as f64 * capacity.slowdown
    }

    /// The same, as a part of what admitted streams may have.
    pub fn fullness(&self, capacity: &Capacity, policy: Policy) -> f64 {
        self.busiest_cycle(capacity, policy) / (supply(capacity) * capacity.slowdown)
    }

    /// Works through `loads`. Returns how far that gets, unless a round is late.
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

    fn is_feasible(&self, prices: Prices, supply: f64) -> bool {
        // If each round has time for its own work, the hour ahead need not be gone through.
        let heaviest = prices.load(self.heaviest_round());
        if heaviest.total() <= supply && heaviest.is_journalled(supply) {
            match self.work_through(&self.loads(NEAR, prices), supply) {
                Some(progress) if progress.writes + progress.openings > 0.0 => {}
                outcome => return outcome.is_some(),
            }
        }
        let (loads, turn) = (self.loads(self.count_rounds(), prices), self.longest_turn());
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

    fn check_beside(
        &mut self,
        disk: DiskId,
        share: &Share,
        capacity: &Capacity,
        policy: Policy,
    ) -> Result<(), Refusal> {
        let (supply, prices) = (supply(capacity), Prices::new(capacity, policy));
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
            return Err(match free < asked {
                true => Refusal::DiskTime { disk, asked, free },
                false => Refusal::Rounds { disk, asked, free },
            });
        }

        let journal = self
            .asked()
            .take(2)
            .map(|asked| prices.load(asked).journal)
            .fold(0.0, f64::max);
        let for_reads = supply - journal;
        // The journal comes in lumps, and one may be just ahead of the first read.
        let lump = journal * capacity.slowdown * JOURNAL_INTERVAL.div_duration_f64(FIRST_READ);
        let pace = for_reads.max(0.0) * (1.0 - lump).max(0.0);
        if share.opening_pace > pace {
            let (asked, free) = (
                share.opening_pace * capacity.slowdown,
                pace * capacity.slowdown,
            );
            return Err(Refusal::DiskTime { disk, asked, free });
        }
        let room = for_reads * OPENINGS.as_secs_f64();
        let free = room - self.progress.openings;
        // One opening by itself is not too long, as it is read faster than it is played.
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
