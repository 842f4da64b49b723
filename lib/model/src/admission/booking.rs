//! Prices a demand: what it adds to each round of each disk.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::time::Duration;

use super::round::{Steady, Writes};
use super::sharing::SharedBanks;
use super::{Capacity, Demand, Playback, Policy, Recording, Visit};
use crate::bank::{Held, recording_memory_bytes};
use crate::sched::prefetch::{Joiner, pieces};
use crate::sched::timing::{FIRST_READ, OPENING, ROUND, Timetable, deadline_round, round_at};
use crate::{BlockNumber, BytesPerSecond, DiskId, Moment, Take};

/// A read that must finish before `round` begins. Viewers that need an equal read share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Read {
    pub round: u64,
    /// Identifies the blocks that are read.
    pub run: u64,
    /// 0 if the read continues from the previous one, and otherwise 1.
    pub seeks: u32,
    pub transfer_micros: u64,
    /// Whether the disk's bank serves the read.
    pub is_cached: bool,
}

/// What one stream books on one disk.
#[derive(Clone, Debug, Default)]
pub struct Share {
    /// The number of rounds after which the stream's writes repeat; 0 for a playback. Rounds count
    /// from 1970.
    pub turn: usize,
    /// The writes that the stream adds to each round of a range. A range may wrap into the next
    /// lap.
    pub writes: Vec<(Range<usize>, Writes)>,
    /// Seconds of disk time for the viewer's start-up reads.
    pub opening: f64,
    /// The fraction of the disk's time that it takes to keep the start-up reads ahead of the
    /// viewer.
    pub opening_pace: f64,
    /// The viewer's reads after start-up.
    pub reads: Vec<Read>,
    /// The viewer's reads beyond the planned ones, if the playback goes on.
    pub steady: Option<Steady>,
    /// The stream's use of the node's memory and bandwidth through this disk.
    pub held: Held,
}

impl Share {
    /// A copy with only the reads that `is_own` selects: those that no other viewer has booked.
    pub fn own(&self, is_own: impl FnMut(&Read) -> bool) -> Self {
        let reads = self.reads.iter().copied().filter(is_own).collect();
        Self {
            reads,
            writes: self.writes.clone(),
            ..*self
        }
    }
}

/// What one stream books on each of its disks.
#[derive(Debug, Default)]
pub struct Booking(BTreeMap<DiskId, Share>);

impl Booking {
    /// Prices `demand`. `capacity` returns `None` for a disk that is out of service.
    pub fn new<'a>(
        demand: &Demand,
        capacity: impl Fn(DiskId) -> Option<&'a Capacity>,
        banks: &SharedBanks,
        policy: Policy,
        now: Moment,
    ) -> Self {
        match demand {
            Demand::Recording(recording) => Self::recording(recording, banks, policy),
            Demand::Playback(playback) => Self::playback(playback, capacity, policy, now),
        }
    }

    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.0.keys().copied()
    }

    pub fn on(&self, disk: DiskId) -> Option<&Share> {
        self.0.get(&disk)
    }

    pub fn shares(&self) -> impl Iterator<Item = (DiskId, &Share)> {
        self.0.iter().map(|(&disk, share)| (disk, share))
    }

    /// Prices a recording. A block reaches the journal in the round after its own, and its run is
    /// written once it is complete.
    fn recording(
        Recording {
            layout,
            slot,
            rates,
        }: &Recording,
        banks: &SharedBanks,
        policy: Policy,
    ) -> Self {
        let redundancy = layout.redundancy();
        let turn = layout.turn_blocks();
        let rate = policy
            .pick(rates.mean, rates.peak)
            .times(1.0 / f64::from(redundancy.data()));
        let empty = |&disk: &DiskId| {
            let part = redundancy.width() as f64 * layout.part_on(disk);
            let incoming = rate.times(part);
            let held = Held {
                memory_bytes: recording_memory_bytes(incoming),
                incoming,
                streams: (part * 1000.0).ceil() as u64,
                ..Held::default()
            };
            (
                disk,
                Share {
                    turn: turn as usize,
                    held,
                    ..Share::default()
                },
            )
        };
        let mut shares: BTreeMap<_, _> = layout.ring().iter().map(empty).collect();
        let journalled = Writes {
            journal_bytes: rate.bytes_in(ROUND),
            ..Writes::default()
        };
        let run_bytes = rate.bytes_in(Take::PERIOD * layout.run_blocks());
        let written = Writes {
            runs: 1,
            run_bytes,
            ..Writes::default()
        };
        for run in layout.runs(BlockNumber(0)..BlockNumber(turn)) {
            let first = (run.start.0 + 1 + turn - u64::from(*slot) % turn) as usize;
            let end = first + layout.run_blocks() as usize;
            for (fragment, disk) in layout.disks_of(run.start).enumerate() {
                let Some(share) = shares.get_mut(&disk) else {
                    continue;
                };
                let mut journalled = journalled;
                if banks.is_bypassed(layout, run.start, fragment) {
                    journalled.bypassing_bytes = journalled.journal_bytes;
                    share.held.bypassing.0 += rate.0 / layout.ring().len() as u64;
                }
                share
                    .writes
                    .extend([(first..end, journalled), (end - 1..end, written)]);
            }
        }
        Self(shares)
    }

    /// Prices a playback. Planned reads on disks that are out of service are left out.
    fn playback<'a>(
        playback: &Playback,
        capacity: impl Fn(DiskId) -> Option<&'a Capacity>,
        policy: Policy,
        now: Moment,
    ) -> Self {
        let mut shares = BTreeMap::<DiskId, Share>::new();
        let mut joiners = HashMap::new();
        let mut uncached = HashSet::new();
        for visit in playback
            .visits
            .iter()
            .flat_map(|visit| pieces_of(visit, playback))
        {
            let Some(Capacity { profile, bank, .. }) = capacity(visit.disk) else {
                continue;
            };
            let is_cached = visit.is_cached && bank.is_some();
            uncached.extend((!is_cached).then_some(visit.disk));
            let joiner = joiners
                .entry(visit.disk)
                .or_insert(Joiner::new(playback.depth));
            let due = joiner.read_due(visit.lap, visit.due);
            let bytes = policy.pick(visit.mean_bytes, visit.peak_bytes);
            let transfer = policy.rate(profile, visit.place).time_for(bytes);
            let share = shares.entry(visit.disk).or_default();
            if visit.due >= OPENING {
                share.reads.push(Read {
                    round: deadline_round(now + due),
                    run: visit.run,
                    seeks: (due == visit.due || !visit.adjoins).into(),
                    // The cap is far more than any round has, and low enough that sums cannot
                    // overflow.
                    transfer_micros: transfer.as_micros().min(1 << 40) as u64,
                    is_cached,
                });
            } else if !is_cached {
                // One seek to the run, and one back to whatever it interrupts.
                share.opening += (profile.access() * 2 + transfer).as_secs_f64();
                let lasts = (Take::PERIOD * visit.blocks.max(1)).div_f64(playback.speed);
                let by = (visit.due + lasts).max(FIRST_READ);
                share.opening_pace = share.opening_pace.max(share.opening / by.as_secs_f64());
            }
        }
        let rate = playback.peak_rate(policy);
        if let Some(layout) = &playback.beyond {
            let last_due = playback
                .visits
                .last()
                .map_or(Duration::ZERO, |last| last.due);
            let from = round_at(now + last_due);
            let ios = playback.speed * f64::from(playback.width) / f64::from(layout.run_blocks());
            for &disk in layout.ring().iter() {
                let part = layout.part_on(disk);
                let steady = Steady {
                    from,
                    ios: ios * part,
                    bytes: rate.bytes_in(ROUND) as f64 * part,
                };
                shares.entry(disk).or_default().steady = Some(steady);
            }
        }
        let disks = shares.len().max(1) as u64;
        let memory_bytes = playback.memory_bytes(playback.depth, policy) / disks;
        let streams =
            (playback.speed * f64::from(playback.width) * 1000.0 / disks as f64).ceil() as u64;
        let held = Held {
            memory_bytes,
            outgoing: BytesPerSecond(rate.0 / disks),
            streams,
            ..Held::default()
        };
        for (disk, share) in &mut shares {
            share.held = if uncached.contains(disk) || share.steady.is_some() {
                held
            } else {
                held.all_cached()
            };
        }
        Self(shares)
    }
}

/// Splits a planned read into the half runs that the disk will read, if the playback's depth asks
/// for that.
fn pieces_of(visit: &Visit, playback: &Playback) -> impl Iterator<Item = Visit> {
    let visit = *visit;
    let step = Take::PERIOD.as_secs_f64() / playback.speed;
    // A viewer may start as late as the end of its first block.
    let first = if visit.due.is_zero() {
        -step
    } else {
        visit.due.as_secs_f64()
    };
    let timetable = Timetable { first, step };
    let blocks = u64::from(visit.blocks.max(1));
    pieces(0..blocks, timetable, playback.depth).map(move |piece| {
        let part = |bytes: u64| bytes * (piece.end - piece.start) / blocks;
        let mean_bytes = part(visit.mean_bytes);
        let peak_bytes = part(visit.peak_bytes);
        let run = visit.run ^ piece.start;
        Visit {
            due: timetable.due(piece.start),
            mean_bytes,
            peak_bytes,
            run,
            blocks: (piece.end - piece.start) as u32,
            ..visit
        }
    })
}
