//! What a recording or a playback asks of the disks.

use std::collections::BTreeSet;
use std::time::Duration;

use super::policy::Policy;
use crate::device::profile::Place;
use crate::sched::timing::{REACH, WATERMARKS};
use crate::{BytesPerSecond, DiskId, Layout, Redundancy, Take};

/// A viewer's runs are booked one by one for this far ahead, but at most [`MOST_VISITS`] of them.
pub const HORIZON: Duration = Duration::from_secs(3600);
pub const MOST_VISITS: usize = 2048;

/// A stream's rate over the long run, and over its densest run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    pub mean: BytesPerSecond,
    pub peak: BytesPerSecond,
}

impl Rates {
    /// What to count on for a recording. Its declared rate stands until it is exceeded.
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

    /// Whether a booking for these rates still does for `newer` ones, and wastes little.
    pub fn cover(self, newer: Self, policy: Policy) -> bool {
        let [booked, needed] = [self, newer].map(|rates| policy.pick(rates.mean, rates.peak));
        (booked.times(0.95)..=booked).contains(&needed)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Demand {
    Recording(Recording),
    Playback(Playback),
}

impl Demand {
    pub fn disks(&self) -> BTreeSet<DiskId> {
        match self {
            Self::Recording(recording) => recording.layout.ring().iter().copied().collect(),
            Self::Playback(playback) => {
                let beyond = playback
                    .beyond
                    .iter()
                    .flat_map(|layout| layout.ring().iter().copied());
                playback.visited().into_iter().chain(beyond).collect()
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Recording {
    pub layout: Layout,
    pub slot: u32,
    pub rates: Rates,
}

/// One run that a viewer will read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Visit {
    pub disk: DiskId,
    /// From now.
    pub due: Duration,
    pub blocks: u32,
    pub mean_bytes: u64,
    pub peak_bytes: u64,
    /// Where it really is, if its disk has said.
    pub place: Option<Place>,
    /// The same for all who read these very blocks.
    pub run: u64,
    /// Its take's turn round the ring.
    pub lap: u64,
    /// It lies straight after the last visit to its disk.
    pub adjoins: bool,
    /// Its disk's bank has it, and keeps it for as long as a viewer is booked ahead.
    pub is_cached: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Playback {
    /// In order.
    pub visits: Vec<Visit>,
    /// If it goes on after those, the ring that it will then read evenly, anywhere on each disk.
    pub beyond: Option<Layout>,
    /// On all its disks together, for footage that the visits say nothing of.
    pub rate: BytesPerSecond,
    pub speed: f64,
    /// The disks that are booked for each run: those of its data, and any that stands by.
    pub width: u32,
    /// See [`crate::sched::prefetch`].
    pub depth: u32,
}

impl Playback {
    /// A viewer of whom only its ticket is known. `rate` includes its speed.
    pub fn open_ended(beyond: Option<Layout>, rate: BytesPerSecond) -> Self {
        Self {
            visits: Vec::new(),
            beyond,
            rate,
            speed: 1.0,
            width: 1,
            depth: 1,
        }
    }

    fn visited(&self) -> BTreeSet<DiskId> {
        self.visits.iter().map(|visit| visit.disk).collect()
    }

    /// For its ticket: the disks over which its load is about even.
    pub fn ring(&self) -> Option<Layout> {
        let ring = self.visited().into_iter().take(Layout::MAX_RING).collect();
        self.beyond
            .clone()
            .or(Layout::new(ring, 0, 1, Redundancy::NONE, Layout::RUN_BLOCKS).ok())
    }

    /// On all the disks of a run together.
    pub(super) fn run_bytes(&self, policy: Policy) -> u64 {
        let visits = self.visits.iter().map(|visit| {
            // A range may begin or end inside a run, and comes no slower for that.
            let whole = u64::from(self.width * Layout::RUN_BLOCKS);
            policy.pick(visit.mean_bytes, visit.peak_bytes) * whole / u64::from(visit.blocks.max(1))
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

    /// At its speed.
    pub fn peak_rate(&self, policy: Policy) -> BytesPerSecond {
        BytesPerSecond::of(self.run_bytes(policy), Take::PERIOD * Layout::RUN_BLOCKS)
            .times(self.speed)
    }

    /// On all its disks together: the runs being sent, and those that are read ahead.
    pub(super) fn memory_bytes(&self, depth: u32, policy: Policy) -> u64 {
        let runs = 1 + u64::from(depth.saturating_sub(1)) * self.visited().len().max(1) as u64;
        self.peak_rate(policy)
            .bytes_in(REACH - WATERMARKS.start)
            .saturating_add(self.run_bytes(policy).saturating_mul(runs))
    }

    pub(super) fn can_prefetch(&self) -> bool {
        self.visits.iter().any(|visit| visit.adjoins)
    }
}
