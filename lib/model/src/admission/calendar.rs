//! One disk's rounds ahead, and whether it can finish them all.
//!
//! The ledger owns one [`Calendar`] for each disk. A calendar simulates the least progress that its
//! disk can make, and corrects that from the disk's reports. A failed check leaves it unchanged.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::booking::DiskShare;
use super::round::{
    CostModel, Progress, RoundDemand, RoundLoad, RoundReads, SteadyReads, WINDOW, Writes, supply,
};
use super::{AdmissionPolicy, DiskCapacity, Refusal};
use crate::bank::NodeUsage;
use crate::sched::rounds::Backlog;
use crate::sched::timing::{
    FIRST_READ_WINDOW, JOURNAL_INTERVAL, READ_LEAD, ROUND, RUN_WRITE_TIMEOUT, round_at, start_of,
};
use crate::{DiskId, Layout, MonoTime};

/// A disk that has time for its heaviest round has caught up with any backlog after about this many
/// rounds.
const CATCH_UP_ROUNDS: usize = 12;
/// Maximum disk time of start-up reads that may be queued. Each must finish in about a second, and
/// the first reads of later viewers overtake it.
const MAX_QUEUED_STARTUP: Duration = Duration::from_millis(600);
/// A disk's report includes the reads of every viewer that was admitted at least this long before
/// it arrived.
const REPORT_LAG: Duration = Duration::from_millis(1500);
/// The number of rounds in a cycle.
pub const CYCLE: usize = Layout::RUN_BLOCKS as usize;

/// A recently booked read, which the disk's reports may not include yet.
#[derive(Clone, Copy, Debug)]
struct RecentRead {
    booked: MonoTime,
    /// The round before which the read must finish.
    round: u64,
    /// Worst-case disk time for the read.
    seconds: f64,
}

/// The work that is booked on one disk, round by round.
#[derive(Clone, Debug)]
pub struct Calendar {
    now: MonoTime,
    /// For each length of lap, in rounds, the summed writes in each round of the recordings with
    /// that lap.
    writes: BTreeMap<usize, Vec<Writes>>,
    /// The reads that must finish before each round.
    reads: BTreeMap<u64, RoundReads>,
    steady: Vec<SteadyReads>,
    /// The booked streams' use of the node through this disk.
    usage: NodeUsage,
    progress: Progress,
    recent_reads: VecDeque<RecentRead>,
}

impl Calendar {
    pub fn new(now: MonoTime) -> Self {
        Self {
            now,
            writes: BTreeMap::new(),
            reads: BTreeMap::new(),
            steady: Vec::new(),
            usage: NodeUsage::default(),
            progress: Progress::default(),
            recent_reads: VecDeque::new(),
        }
    }

    /// The time that the calendar has been advanced to.
    pub fn now(&self) -> MonoTime {
        self.now
    }

    pub fn usage(&self) -> NodeUsage {
        self.usage
    }

    /// Adds the work of `share`. Use [`Self::book`] for a stream that has been admitted.
    pub fn add(&mut self, share: &DiskShare) {
        self.change_sums(share, u64::wrapping_add);
        self.usage = self.usage + share.usage;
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
        self.progress.startup_seconds += share.startup_seconds;
    }

    /// Removes the work of a `share` that was added before.
    pub fn remove(&mut self, share: &DiskShare) {
        self.change_sums(share, u64::wrapping_sub);
        self.usage = self.usage - share.usage;
        self.writes
            .retain(|_, lap| lap.iter().any(|writes| *writes != Writes::default()));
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
    fn change_sums(&mut self, share: &DiskShare, change: fn(u64, u64) -> u64) {
        if let lap @ 1.. = share.lap_rounds {
            let sums = self
                .writes
                .entry(lap)
                .or_insert_with(|| vec![Writes::default(); lap]);
            for (rounds, part) in &share.writes {
                for round in rounds.clone() {
                    sums[round % lap] = sums[round % lap].with(*part, change);
                }
            }
        }
    }

    /// Runs `query` with the share `removed` taken out and the share `added` put in, and then
    /// restores the calendar.
    fn with_change<T>(
        &mut self,
        removed: Option<&DiskShare>,
        added: Option<&DiskShare>,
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
    pub fn advance(
        &mut self,
        now: MonoTime,
        capacity: Option<&DiskCapacity>,
        policy: AdmissionPolicy,
    ) {
        if now <= self.now {
            return;
        }
        let first = round_at(self.now);
        let last = round_at(now);
        match capacity.filter(|_| last - first < 60) {
            None => self.progress = Progress::default(),
            Some(capacity) => {
                let loads = self.loads(
                    (last - first) as usize + 1,
                    CostModel::new(capacity, policy),
                );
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
                self.progress.writes = self.progress.writes.min(RUN_WRITE_TIMEOUT.as_secs_f64());
            }
        }
        self.now = now;
        while self
            .recent_reads
            .front()
            .is_some_and(|read| read.booked + REPORT_LAG < now)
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
    pub fn book(&mut self, share: &DiskShare, capacity: Option<&DiskCapacity>) {
        let positioning = capacity
            .map(|disk| disk.profile.seek(1.0) + disk.profile.rotation())
            .unwrap_or_default();
        let near = share
            .reads
            .iter()
            .filter(|read| read.round <= round_at(self.now + REPORT_LAG) + WINDOW as u64 + 1);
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
        capacity: &DiskCapacity,
        policy: AdmissionPolicy,
    ) {
        let loads = self.loads(0, CostModel::new(capacity, policy));
        // The disk may have been given the reads of the last round only after it reported.
        let first = round_at(self.now) + 1;
        let last = round_at(self.now) + WINDOW as u64 - 1;
        let left = (first..=last).map(|before| {
            let reported = if before < last {
                backlog.due_within(start_of(before + 1) + READ_LEAD + age - self.now)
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
    pub fn demands(&self) -> impl Iterator<Item = RoundDemand> {
        let mut coming = self.steady.clone();
        coming.sort_by_key(|steady| std::cmp::Reverse(steady.from));
        let mut steady = RoundDemand::default();
        let mut reads = self.reads.iter().peekable();
        (round_at(self.now)..).map(move |round| {
            while let Some(begun) = coming.pop_if(|steady| steady.from <= round) {
                steady = steady + RoundDemand::steady(begun);
            }
            let writes = self
                .writes
                .values()
                .map(|lap| lap[round as usize % lap.len()]);
            let reads = reads
                .next_if(|(before, _)| **before == round + 1)
                .map(|(_, sums)| *sums);
            writes.fold(
                steady + RoundDemand::reads(reads.unwrap_or_default()),
                |sum, writes| sum + writes.into(),
            )
        })
    }

    /// The loads of `count` rounds from the current one on, and of [`WINDOW`] more.
    fn loads(&self, count: usize, costs: CostModel) -> Vec<RoundLoad> {
        self.demands()
            .take(count + WINDOW)
            .map(|asked| costs.load(asked))
            .collect()
    }

    /// An upper bound on the demand of any one round.
    fn heaviest_round(&self) -> RoundDemand {
        let max_of = |all: &mut dyn Iterator<Item = RoundDemand>| {
            all.fold(RoundDemand::default(), RoundDemand::max)
        };
        let writes = self
            .writes
            .values()
            .map(|lap| max_of(&mut lap.iter().map(|&writes| writes.into())));
        let reads = max_of(&mut self.reads.values().map(|&sums| RoundDemand::reads(sums)));
        writes
            .chain(self.steady.iter().copied().map(RoundDemand::steady))
            .fold(reads, |sum, part| sum + part)
    }

    /// The longest lap of any recording, in rounds, and at least one cycle.
    fn longest_lap(&self) -> usize {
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
        settled.saturating_sub(round_at(self.now)) as usize + 2 * self.longest_lap()
    }

    /// Finds the busiest cycle. Returns its first round, counted from the current one, and its
    /// seconds of work.
    fn find_busiest(&self, costs: CostModel) -> (usize, f64) {
        let mut times: Vec<_> = self
            .loads(self.count_rounds(), costs)
            .into_iter()
            .map(RoundLoad::total)
            .collect();
        times[0] += self.progress.startup_seconds;
        let sums = times.windows(CYCLE).map(|cycle| cycle.iter().sum::<f64>());
        sums.enumerate()
            .max_by(|(_, a), (_, b)| a.total_cmp(b))
            .unwrap_or_default()
    }

    /// The fraction of the disk's real time that the busiest cycle ahead takes.
    pub fn busiest_cycle(&self, capacity: &DiskCapacity, policy: AdmissionPolicy) -> f64 {
        let (_, seconds) = self.find_busiest(CostModel::new(capacity, policy));
        seconds / CYCLE as f64 * capacity.slowdown
    }

    /// The busiest cycle ahead, as a fraction of the time that admitted streams may use.
    pub fn fullness(&self, capacity: &DiskCapacity, policy: AdmissionPolicy) -> f64 {
        self.busiest_cycle(capacity, policy) / (supply(capacity) * capacity.slowdown)
    }

    /// Simulates the disk through `loads`. Returns the progress at the end, or `None` if a round
    /// misses a deadline.
    fn simulate(&self, loads: &[RoundLoad], supply: f64) -> Option<Progress> {
        let mut progress = self.progress.clone();
        let mut part = (start_of(round_at(self.now) + 1) - self.now).div_duration_f64(ROUND);
        let is_in_time = |rounds: &[RoundLoad]| {
            progress.work(rounds, supply, std::mem::replace(&mut part, 1.0));
            rounds[0].is_journalled(supply)
                && progress.writes <= (supply - rounds[0].journal) * RUN_WRITE_TIMEOUT.as_secs_f64()
                && progress.end_round(&rounds[0])
        };
        loads
            .windows(WINDOW + 1)
            .all(is_in_time)
            .then_some(progress)
    }

    /// Whether the disk can finish every round ahead in time.
    fn is_feasible(&self, costs: CostModel, supply: f64) -> bool {
        // If each round has time for its own work, only the next few rounds need simulating.
        let heaviest = costs.load(self.heaviest_round());
        if heaviest.total() <= supply && heaviest.is_journalled(supply) {
            match self.simulate(&self.loads(CATCH_UP_ROUNDS, costs), supply) {
                Some(progress) if progress.writes + progress.startup_seconds > 0.0 => {}
                outcome => return outcome.is_some(),
            }
        }
        let loads = self.loads(self.count_rounds(), costs);
        let lap = self.longest_lap();
        let last_lap = loads[loads.len() - lap..]
            .iter()
            .map(|load| load.journal + load.prompt);
        last_lap.sum::<f64>() <= supply * lap as f64 && self.simulate(&loads, supply).is_some()
    }

    /// Whether every round can still be finished in time with `share`, once `replaced` has gone.
    pub fn check(
        &mut self,
        disk: DiskId,
        replaced: Option<&DiskShare>,
        share: &DiskShare,
        capacity: &DiskCapacity,
        policy: AdmissionPolicy,
    ) -> Result<(), Refusal> {
        self.with_change(replaced, None, |calendar| {
            calendar.check_beside(disk, share, capacity, policy)
        })
    }

    /// Whether `share` fits on top of what is booked: in every round, and in the time for start-up
    /// reads.
    fn check_beside(
        &mut self,
        disk: DiskId,
        share: &DiskShare,
        capacity: &DiskCapacity,
        policy: AdmissionPolicy,
    ) -> Result<(), Refusal> {
        let supply = supply(capacity);
        let costs = CostModel::new(capacity, policy);
        if !self.with_change(None, Some(share), |with| with.is_feasible(costs, supply)) {
            let reserved = self.busiest_cycle(capacity, policy);
            let with = |calendar: &mut Self| {
                calendar.with_change(None, Some(share), |with| {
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
            .demands()
            .take(2)
            .map(|asked| costs.load(asked).journal)
            .fold(0.0, f64::max);
        let for_reads = supply - journal;
        // The journal is written in bursts, and one may come just before the first read.
        let lump =
            journal * capacity.slowdown * JOURNAL_INTERVAL.div_duration_f64(FIRST_READ_WINDOW);
        let pace = for_reads.max(0.0) * (1.0 - lump).max(0.0);
        if share.startup_pace > pace {
            let asked = share.startup_pace * capacity.slowdown;
            let free = pace * capacity.slowdown;
            return Err(Refusal::DiskTime { disk, asked, free });
        }
        let room = for_reads * MAX_QUEUED_STARTUP.as_secs_f64();
        let free = room - self.progress.startup_seconds;
        // One viewer's start-up alone is never too long, since it is read faster than it is played.
        if share.startup_seconds > free.max(0.0) && self.progress.startup_seconds > 0.0 {
            let real = |seconds: f64| {
                Duration::from_secs_f64((seconds * capacity.slowdown).clamp(0.0, 1e9))
            };
            return Err(Refusal::Starts {
                disk,
                asked: real(share.startup_seconds),
                free: real(free),
            });
        }
        Ok(())
    }

    /// The demand of each round of the busiest cycle ahead, and the seconds of start-up reads that
    /// also fall in that cycle.
    pub fn busiest_cycle_demand(&self, costs: CostModel) -> (Vec<RoundDemand>, f64) {
        let (first_round, _) = self.find_busiest(costs);
        let rounds = self.demands().skip(first_round).take(CYCLE).collect();
        let startup_seconds = if first_round == 0 {
            self.progress.startup_seconds
        } else {
            0.0
        };
        (rounds, startup_seconds)
    }
}
