//! Prices a demand: what it adds to each round of each disk.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

use super::round::{Steady, Writes};
use super::sharing::SharedBanks;
use super::{Capacity, Demand, Playback, Policy, Recording, Visit};
use crate::bank::{Held, recording_memory_bytes};
use crate::sched::prefetch::{Joiner, pieces};
use crate::sched::timing::{FIRST_READ, OPENING, ROUND, Timetable, deadline_round, round_at};
use crate::{BlockNumber, BytesPerSecond, DiskId, Moment, Take};

/// A run that must be read before `round`. Viewers with the same one share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Read {
    pub round: u64,
    pub run: u64,
    pub seeks: u32,
    pub transfer_micros: u64,
    pub is_cached: bool,
}

/// A stream's part of one disk.
#[derive(Clone, Debug, Default)]
pub struct Share {
    /// The rounds after which its writes repeat, counted from 1970.
    pub turn: usize,
    /// What it adds to each of some rounds of a turn. They may go on into the next.
    pub writes: Vec<(Range<usize>, Writes)>,
    /// The seconds that its opening takes.
    pub opening: f64,
    /// The part of the disk's time that it takes to keep that ahead of the viewer.
    pub opening_pace: f64,
    pub reads: Vec<Read>,
    pub steady: Option<Steady>,
    pub held: Held,
}

impl Share {
    /// With only the reads that `is_own` picks: those that no other viewer has booked.
    pub fn own(&self, is_own: impl FnMut(&Read) -> bool) -> Self {
        let reads = self.reads.iter().copied().filter(is_own).collect();
        Self {
            reads,
            writes: self.writes.clone(),
            ..*self
        }
    }
}

#[derive(Debug, Default)]
pub struct Booking(BTreeMap<DiskId, Share>);

impl Booking {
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

    /// A block reaches the journal in the round after its own, and its run is written after that.
    fn recording(
        Recording {
            layout,
            slot,
            rates,
        }: &Recording,
        banks: &SharedBanks,
        policy: Policy,
    ) -> Self {
        let (redundancy, turn) = (layout.redundancy(), layout.turn_blocks());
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

    fn playback<'a>(
        playback: &Playback,
        capacity: impl Fn(DiskId) -> Option<&'a Capacity>,
        policy: Policy,
        now: Moment,
    ) -> Self {
        let mut shares = BTreeMap::<DiskId, Share>::new();
        let (mut joiners, mut uncached) = (HashMap::new(), HashSet::new());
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
                    // Far more than any round has, and little enough that sums are exact.
                    transfer_micros: transfer.as_micros().min(1 << 40) as u64,
                    is_cached,
                });
            } else if !is_cached {
                // There, and back to whatever it interrupts.
                share.opening += (profile.access() * 2 + transfer).as_secs_f64();
                let lasts = (Take::PERIOD * visit.blocks.max(1)).div_f64(playback.speed);
                let by = (visit.due + lasts).max(FIRST_READ);
                share.opening_pace = share.opening_pace.max(share.opening / by.as_secs_f64());
            }
        }
        let rate = playback.peak_rate(policy);
        if let Some(layout) = &playback.beyond {
            let from = round_at(
                now + playback
                    .visits
                    .last()
                    .map(|last| last.due)
                    .unwrap_or_default(),
            );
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

fn pieces_of(visit: &Visit, playback: &Playback) -> impl Iterator<Item = Visit> {
    let (visit, step) = (*visit, Take::PERIOD.as_secs_f64() / playback.speed);
    // A viewer may start as late as the end of its first block.
    let first = if visit.due.is_zero() {
        -step
    } else {
        visit.due.as_secs_f64()
    };
    let (timetable, blocks) = (Timetable { first, step }, u64::from(visit.blocks.max(1)));
    pieces(0..blocks, timetable, playback.depth).map(move |piece| {
        let part = |bytes: u64| bytes * (piece.end - piece.start) / blocks;
        let (mean_bytes, peak_bytes, run) = (
            part(visit.mean_bytes),
            part(visit.peak_bytes),
            visit.run ^ piece.start,
        );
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
