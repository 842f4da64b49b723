//! Prices a demand: what it adds to each round of each disk.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::time::Duration;

use super::round::{SteadyReads, Writes};
use super::sharing::SharedBanks;
use super::{AdmissionPolicy, Demand, DiskCapacity, PlannedRead, Playback, Recording};
use crate::bank::{NodeUsage, recording_memory_bytes};
use crate::sched::prefetch::{ReadCoalescer, split_run};
use crate::sched::timing::{
    FIRST_READ_WINDOW, ROUND, STARTUP_WINDOW, Timetable, deadline_round, round_at,
};
use crate::{BlockNumber, BytesPerSecond, DiskId, MonoTime, Take};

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
pub struct DiskShare {
    /// The number of rounds after which the stream's writes repeat; 0 for a playback. Rounds count
    /// from 1970.
    pub lap_rounds: usize,
    /// The writes that the stream adds to each round of a range. A range may wrap into the next
    /// lap.
    pub writes: Vec<(Range<usize>, Writes)>,
    /// Seconds of disk time for the viewer's start-up reads.
    pub startup_seconds: f64,
    /// The fraction of the disk's time that it takes to keep the start-up reads ahead of the
    /// viewer.
    pub startup_pace: f64,
    /// The viewer's reads after start-up.
    pub reads: Vec<Read>,
    /// The viewer's reads beyond the planned ones, if the playback goes on.
    pub steady: Option<SteadyReads>,
    /// The stream's use of the node's memory and bandwidth through this disk.
    pub usage: NodeUsage,
}

impl DiskShare {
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
pub struct Booking(BTreeMap<DiskId, DiskShare>);

impl Booking {
    /// Prices `demand`. `capacity` returns `None` for a disk that is out of service.
    pub fn new<'a>(
        demand: &Demand,
        capacity: impl Fn(DiskId) -> Option<&'a DiskCapacity>,
        banks: &SharedBanks,
        policy: AdmissionPolicy,
        now: MonoTime,
    ) -> Self {
        match demand {
            Demand::Recording(recording) => Self::recording(recording, banks, policy),
            Demand::Playback(playback) => Self::playback(playback, capacity, policy, now),
        }
    }

    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.0.keys().copied()
    }

    pub fn on(&self, disk: DiskId) -> Option<&DiskShare> {
        self.0.get(&disk)
    }

    pub fn shares(&self) -> impl Iterator<Item = (DiskId, &DiskShare)> {
        self.0.iter().map(|(&disk, share)| (disk, share))
    }

    /// Prices a recording. A block reaches the journal in the round after its own, and its run is
    /// written once it is complete.
    pub fn recording(
        Recording {
            layout,
            slot,
            rates,
        }: &Recording,
        banks: &SharedBanks,
        policy: AdmissionPolicy,
    ) -> Self {
        let redundancy = layout.redundancy();
        let lap_rounds = layout.lap_blocks();
        let rate = policy
            .pick(rates.mean, rates.peak)
            .times(1.0 / f64::from(redundancy.data()));
        let empty = |&disk: &DiskId| {
            let part = redundancy.width() as f64 * layout.fraction_on(disk);
            let incoming = rate.times(part);
            let usage = NodeUsage {
                memory_bytes: recording_memory_bytes(incoming),
                incoming,
                streams: (part * 1000.0).ceil() as u64,
                ..NodeUsage::default()
            };
            (
                disk,
                DiskShare {
                    lap_rounds: lap_rounds as usize,
                    usage,
                    ..DiskShare::default()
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
        for run in layout.runs(BlockNumber(0)..BlockNumber(lap_rounds)) {
            let first = (run.start.0 + 1 + lap_rounds - u64::from(*slot) % lap_rounds) as usize;
            let end = first + layout.run_blocks() as usize;
            for (fragment, disk) in layout.disks_of(run.start).enumerate() {
                let Some(share) = shares.get_mut(&disk) else {
                    continue;
                };
                let mut journalled = journalled;
                if banks.is_bypassed(layout, run.start, fragment) {
                    journalled.bypassing_bytes = journalled.journal_bytes;
                    share.usage.bypassing.0 += rate.0 / layout.ring().len() as u64;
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
        capacity: impl Fn(DiskId) -> Option<&'a DiskCapacity>,
        policy: AdmissionPolicy,
        now: MonoTime,
    ) -> Self {
        let mut shares = BTreeMap::<DiskId, DiskShare>::new();
        let mut coalescers = HashMap::new();
        let mut uncached = HashSet::new();
        for planned in playback
            .reads
            .iter()
            .flat_map(|planned| split_read(planned, playback))
        {
            let Some(DiskCapacity { profile, bank, .. }) = capacity(planned.disk) else {
                continue;
            };
            let is_cached = planned.is_cached && bank.is_some();
            uncached.extend((!is_cached).then_some(planned.disk));
            let coalescer = coalescers
                .entry(planned.disk)
                .or_insert(ReadCoalescer::new(playback.depth));
            let due = coalescer.read_due(planned.lap, planned.due);
            let bytes = policy.pick(planned.mean_bytes, planned.peak_bytes);
            let transfer = policy.rate(profile, planned.place).time_for(bytes);
            let share = shares.entry(planned.disk).or_default();
            if planned.due >= STARTUP_WINDOW {
                share.reads.push(Read {
                    round: deadline_round(now + due),
                    run: planned.run,
                    seeks: (due == planned.due || !planned.adjoins).into(),
                    // The cap is far more than any round has, and low enough that sums cannot
                    // overflow.
                    transfer_micros: transfer.as_micros().min(1 << 40) as u64,
                    is_cached,
                });
            } else if !is_cached {
                // One seek to the run, and one back to whatever it interrupts.
                share.startup_seconds += (profile.access() * 2 + transfer).as_secs_f64();
                let lasts = (Take::PERIOD * planned.blocks.max(1)).div_f64(playback.speed);
                let by = (planned.due + lasts).max(FIRST_READ_WINDOW);
                share.startup_pace = share
                    .startup_pace
                    .max(share.startup_seconds / by.as_secs_f64());
            }
        }
        let rate = playback.peak_rate(policy);
        if let Some(layout) = &playback.beyond {
            let last_due = playback
                .reads
                .last()
                .map_or(Duration::ZERO, |last| last.due);
            let from = round_at(now + last_due);
            let ios = playback.speed * f64::from(playback.width) / f64::from(layout.run_blocks());
            for &disk in layout.ring().iter() {
                let part = layout.fraction_on(disk);
                let steady = SteadyReads {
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
        let usage = NodeUsage {
            memory_bytes,
            outgoing: BytesPerSecond(rate.0 / disks),
            streams,
            ..NodeUsage::default()
        };
        for (disk, share) in &mut shares {
            share.usage = if uncached.contains(disk) || share.steady.is_some() {
                usage
            } else {
                usage.all_cached()
            };
        }
        Self(shares)
    }
}

/// Splits a planned read into the half runs that the disk will read, if the playback's depth asks
/// for that.
fn split_read(planned: &PlannedRead, playback: &Playback) -> impl Iterator<Item = PlannedRead> {
    let planned = *planned;
    let step = Take::PERIOD.as_secs_f64() / playback.speed;
    // A viewer may start as late as the end of its first block.
    let first = if planned.due.is_zero() {
        -step
    } else {
        planned.due.as_secs_f64()
    };
    let timetable = Timetable { first, step };
    let blocks = u64::from(planned.blocks.max(1));
    split_run(0..blocks, timetable, playback.depth).map(move |piece| {
        let part = |bytes: u64| bytes * (piece.end - piece.start) / blocks;
        let mean_bytes = part(planned.mean_bytes);
        let peak_bytes = part(planned.peak_bytes);
        let run = planned.run ^ piece.start;
        PlannedRead {
            due: timetable.due(piece.start),
            mean_bytes,
            peak_bytes,
            run,
            blocks: (piece.end - piece.start) as u32,
            ..planned
        }
    })
}
