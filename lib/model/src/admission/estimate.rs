//! Prices a load of which only the counts and rates are known, for status and for planning.

use super::booking::DiskShare;
use super::calendar::{CYCLE, Calendar};
use super::round::{CostModel, SteadyReads, Writes, supply};
use super::{AdmissionPolicy, DiskCapacity, Playback, max_fitting};
use crate::bank::{NodeUsage, Streams, recording_memory_bytes};
use crate::{BytesPerSecond, Layout, MonoTime, Take};

/// The streams on one disk, as counts and rates. Each fragment counts as a stream, and counts may
/// be fractional.
#[derive(Clone, Copy, Debug, Default)]
pub struct StreamMix {
    pub cameras: Streams,
    /// The fraction of the cameras' bytes that is journalled on the disk even if it has a bank.
    pub bypassing: f64,
    pub viewers: Streams,
    /// Further viewers, whose footage is in the cache.
    pub cached: Streams,
}

impl StreamMix {
    /// A mix of `count` cameras of `rate` bytes a second, and nothing else.
    pub fn cameras(count: f64, rate: f64) -> Self {
        Self {
            cameras: Streams { count, rate },
            ..Self::default()
        }
    }

    /// A mix of `count` viewers of `rate` bytes a second, and nothing else.
    pub fn viewers(count: f64, rate: f64) -> Self {
        Self {
            viewers: Streams { count, rate },
            ..Self::default()
        }
    }

    /// What these streams use of the disk's node.
    pub fn usage(&self) -> NodeUsage {
        let part = |streams: Streams| {
            (
                BytesPerSecond(streams.total() as u64),
                (streams.count * 1000.0) as u64,
            )
        };
        let watching = |streams| {
            let (outgoing, streams) = part(streams);
            let memory_bytes =
                Playback::open_ended(None, outgoing).memory_bytes(1, AdmissionPolicy::Conservative);
            NodeUsage {
                memory_bytes,
                outgoing,
                streams,
                ..NodeUsage::default()
            }
        };
        let (incoming, streams) = part(self.cameras);
        let recording = NodeUsage {
            memory_bytes: recording_memory_bytes(incoming),
            incoming,
            bypassing: incoming.times(self.bypassing),
            streams,
            ..NodeUsage::default()
        };
        recording + watching(self.viewers) + watching(self.cached).all_cached()
    }

    /// These streams as a booking. Viewers' bytes are multiplied by `pace`, for footage that is not
    /// where the policy assumes.
    pub(super) fn share(&self, pace: f64) -> DiskShare {
        let cycle = (Take::PERIOD * Layout::RUN_BLOCKS).as_secs_f64();
        let writes = |slot| {
            let runs = (self.cameras.count.ceil() as u64 + slot) / CYCLE as u64;
            let bytes = self.cameras.total() * runs as f64 / self.cameras.count.ceil().max(1.0);
            Writes {
                journal_bytes: self.cameras.total() as u64,
                bypassing_bytes: (self.cameras.total() * self.bypassing) as u64,
                runs,
                run_bytes: (bytes * cycle) as u64,
            }
        };
        let steady = SteadyReads {
            from: 0,
            ios: self.viewers.count / cycle,
            bytes: self.viewers.total() * pace,
        };
        DiskShare {
            lap_rounds: CYCLE,
            writes: (0..CYCLE)
                .map(|slot| (slot..slot + 1, writes(slot as u64)))
                .collect(),
            steady: Some(steady),
            ..DiskShare::default()
        }
    }

    /// The fraction of a disk's time for admitted streams that this mix takes. Viewers' footage is
    /// taken to be spread over all zones.
    pub fn disk_time(&self, capacity: &DiskCapacity, policy: AdmissionPolicy) -> f64 {
        let profile = &capacity.profile;
        let mut calendar = Calendar::new(MonoTime::ZERO);
        let pace = policy.rate(profile, None).0 as f64 / profile.mean_rate().0 as f64;
        calendar.add(&self.share(pace));
        calendar.fullness(capacity, policy)
    }
}

/// How many more streams of `rate` fit the busiest cycle of `calendar`, as `(cameras, viewers)`.
/// Each count assumes none of the other kind. See [`StreamMix::bypassing`] for `bypassing`.
pub fn disk_headroom(
    calendar: &Calendar,
    rate: BytesPerSecond,
    bypassing: f64,
    capacity: &DiskCapacity,
    policy: AdmissionPolicy,
) -> (u64, u64) {
    let costs = CostModel::new(capacity, policy);
    let supply = supply(capacity);
    let (cycle, startup_seconds) = calendar.busiest_cycle_demand(costs);
    let fits = |mix: StreamMix| {
        let mut extra = Calendar::new(calendar.now());
        extra.add(&StreamMix { bypassing, ..mix }.share(1.0));
        let loads: Vec<_> = cycle
            .iter()
            .zip(extra.demands())
            .map(|(&booked, extra)| costs.load(booked + extra))
            .collect();
        let time: f64 = loads.iter().map(|load| load.total()).sum();
        startup_seconds + time <= supply * CYCLE as f64
            && loads.iter().all(|load| load.is_journalled(supply))
    };
    let cameras = max_fitting(|count| fits(StreamMix::cameras(count as f64, rate.0 as f64)));
    let viewers = max_fitting(|count| fits(StreamMix::viewers(count as f64, rate.0 as f64)));
    (cameras, viewers)
}
