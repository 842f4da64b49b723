//! What a recording or a playback asks of the disks.

use std::collections::BTreeSet;
use std::time::Duration;

use super::policy::AdmissionPolicy;
use crate::device::profile::DiskPosition;
use crate::sched::timing::{REQUEST_AHEAD, WATERMARKS};
use crate::{BytesPerSecond, DiskId, Layout, Redundancy, Take};

/// How far ahead a viewer's runs are booked one by one.
pub const BOOKING_HORIZON: Duration = Duration::from_secs(3600);
/// Maximum number of a viewer's runs that are booked one by one.
pub const MAX_PLANNED_READS: usize = 2048;

/// A stream's mean and peak rates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    /// The long-term average.
    pub mean: BytesPerSecond,
    /// The rate over the stream's largest run.
    pub peak: BytesPerSecond,
}

impl Rates {
    /// The rates to book for a recording. The `declared` rate counts as its peak until a higher one
    /// is `measured`.
    pub fn of(declared: BytesPerSecond, measured: Option<Self>) -> Self {
        let measured = measured.unwrap_or(Self {
            mean: declared,
            peak: declared,
        });
        Self {
            peak: measured.peak.max(declared),
            ..measured
        }
    }

    /// Whether a booking for these rates is enough for the `newer` rates, and wastes at most 5%.
    pub fn cover(self, newer: Self, policy: AdmissionPolicy) -> bool {
        let [booked, needed] = [self, newer].map(|rates| policy.pick(rates.mean, rates.peak));
        (booked.times(0.95)..=booked).contains(&needed)
    }
}

/// A stream that asks for admission.
#[derive(Clone, Debug, PartialEq)]
pub enum Demand {
    Recording(Recording),
    Playback(Playback),
}

impl Demand {
    /// Every disk that the stream uses.
    pub fn disks(&self) -> BTreeSet<DiskId> {
        match self {
            Self::Recording(recording) => recording.layout.ring().iter().copied().collect(),
            Self::Playback(playback) => {
                let beyond = playback
                    .beyond
                    .iter()
                    .flat_map(|layout| layout.ring().iter().copied());
                playback.planned_disks().into_iter().chain(beyond).collect()
            }
        }
    }
}

/// A recording's demand on the disks.
#[derive(Clone, Debug, PartialEq)]
pub struct Recording {
    pub layout: Layout,
    /// The offset, in blocks, that staggers this recording's runs against those of others.
    pub slot: u32,
    pub rates: Rates,
}

/// One run that a viewer will read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PlannedRead {
    pub disk: DiskId,
    /// The time from now until the viewer needs the run.
    pub due: Duration,
    /// The number of blocks to read.
    pub blocks: u32,
    /// The size of the read at the stream's mean rate.
    pub mean_bytes: u64,
    /// The size of the read at the stream's peak rate.
    pub peak_bytes: u64,
    /// The run's position on its disk, if the disk has reported it.
    pub place: Option<DiskPosition>,
    /// Identifies the blocks, so that viewers who read the same ones can share the read.
    pub run: u64,
    /// The run's lap round its take's ring.
    pub lap: u64,
    /// Whether the run lies directly after the viewer's previous read on this disk.
    pub adjoins: bool,
    /// Whether the disk's bank has the run. The bank keeps it for as long as a viewer is booked
    /// ahead.
    pub is_cached: bool,
}

/// A playback's demand on the disks.
#[derive(Clone, Debug, PartialEq)]
pub struct Playback {
    /// The planned reads, in order of time.
    pub reads: Vec<PlannedRead>,
    /// If the playback goes on after its planned reads, the layout that it then reads evenly, at
    /// unknown positions.
    pub beyond: Option<Layout>,
    /// The rate on all disks together, for footage that the planned reads do not cover.
    pub rate: BytesPerSecond,
    /// Playback speed, as a multiple of real time.
    pub speed: f64,
    /// The number of disks booked for each run: those with its data, and any standby.
    pub width: u32,
    /// The number of runs read after one seek. See [`crate::sched::prefetch`].
    pub depth: u32,
}

impl Playback {
    /// A playback with no planned reads, for a viewer of whom only its ticket is known. `rate`
    /// includes its speed.
    pub fn open_ended(beyond: Option<Layout>, rate: BytesPerSecond) -> Self {
        Self {
            reads: Vec::new(),
            beyond,
            rate,
            speed: 1.0,
            width: 1,
            depth: 1,
        }
    }

    fn planned_disks(&self) -> BTreeSet<DiskId> {
        self.reads.iter().map(|read| read.disk).collect()
    }

    /// The layout for the viewer's ticket: the disks over which its load is about even.
    pub fn ring(&self) -> Option<Layout> {
        let ring = self
            .planned_disks()
            .into_iter()
            .take(Layout::MAX_RING)
            .collect();
        self.beyond
            .clone()
            .or(Layout::new(ring, 0, 1, Redundancy::NONE, Layout::RUN_BLOCKS).ok())
    }

    /// The size of the largest run, on all the run's disks together.
    pub(super) fn run_bytes(&self, policy: AdmissionPolicy) -> u64 {
        let visits = self.reads.iter().map(|read| {
            // A range may begin or end inside a run, and comes no slower for that.
            let whole = u64::from(self.width * Layout::RUN_BLOCKS);
            policy.pick(read.mean_bytes, read.peak_bytes) * whole / u64::from(read.blocks.max(1))
        });
        let unknown = self
            .beyond
            .as_ref()
            .map(|layout| self.rate.bytes_in(Take::PERIOD * layout.run_blocks()));
        visits
            .chain(unknown)
            .max()
            .unwrap_or(self.rate.bytes_in(Take::PERIOD * Layout::RUN_BLOCKS))
    }

    /// The rate of the largest run at the playback's speed.
    pub fn peak_rate(&self, policy: AdmissionPolicy) -> BytesPerSecond {
        BytesPerSecond::of(self.run_bytes(policy), Take::PERIOD * Layout::RUN_BLOCKS)
            .times(self.speed)
    }

    /// Bytes of memory on all disks together, for the runs being sent and those that are read
    /// ahead.
    pub(super) fn memory_bytes(&self, depth: u32, policy: AdmissionPolicy) -> u64 {
        let runs =
            1 + u64::from(depth.saturating_sub(1)) * self.planned_disks().len().max(1) as u64;
        self.peak_rate(policy)
            .bytes_in(REQUEST_AHEAD - WATERMARKS.start)
            .saturating_add(self.run_bytes(policy).saturating_mul(runs))
    }

    /// Whether any run lies directly after the previous one, so that prefetching could save a seek.
    pub(super) fn can_prefetch(&self) -> bool {
        self.reads.iter().any(|read| read.adjoins)
    }
}
