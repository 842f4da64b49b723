//! The bank: fast devices in front of the disks, as a buffer and as a cache.
//!
//! Disks work in long cycles of a run or more. The bank works in short ones of a block, and memory
//! then holds only those.

mod config;
pub mod cycles;
mod journal;
mod occupancy;
mod popularity;
mod skew;
mod usage;

use std::time::Duration;

pub use self::config::{BankSharing, CacheLayout};
pub use self::cycles::Streams;
pub use self::journal::{bypassing_fraction, journal_set};
pub use self::occupancy::{Occupancy, least_used, stream_load};
pub use self::popularity::{MAX_CACHED_BLOCKS, Popularity};
pub use self::skew::Skew;
pub use self::usage::NodeUsage;
pub(crate) use self::usage::recording_memory_bytes;
use crate::device::profile::{DeviceSpeed, Profile};
use crate::sched::timing::{COMMIT_INTERVAL, RUN_WRITE_TIMEOUT};
use crate::types::units::MIB;
use crate::{Layout, Take};

/// How often a disk that is recording writes its journal, when that is on a bank.
pub const JOURNAL_INTERVAL: Duration = Duration::from_millis(100);
/// How long a disk waits for its bank before it does the IO itself.
pub const BANK_TIMEOUT: Duration = Duration::from_millis(600);
/// Bytes of soon-to-be-written runs that a disk reads back from its bank in advance.
pub const READ_BACK_BYTES: u64 = 12 * MIB;
/// The fraction of a device's rate that admitted streams may use. The rest fills the cache.
const MAX_ADMITTED_FRACTION: f64 = 0.9;

/// The devices that serve a disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bank {
    /// The bank's number within its node. Disks with the same number share the devices.
    pub group: u32,
    /// The number of devices.
    pub devices: u32,
    /// The lowest rate and the highest latency among the devices.
    pub speed: DeviceSpeed,
    /// The longest flush time among the devices.
    pub flush: Duration,
    /// Buffer space of all devices together.
    pub buffer_bytes: u64,
    pub layout: CacheLayout,
}

impl Bank {
    /// The bank made of `devices`, each given as its profile and its buffer size in bytes; `None`
    /// if there are none.
    pub fn of<'a>(
        group: u32,
        layout: CacheLayout,
        devices: impl Iterator<Item = (&'a Profile, u64)>,
    ) -> Option<Self> {
        let one = |(profile, buffer_bytes): (&Profile, u64)| Self {
            group,
            devices: 1,
            speed: profile.speed(),
            flush: profile.flush(),
            buffer_bytes,
            layout,
        };
        devices.map(one).reduce(|all, next| Self {
            devices: all.devices + 1,
            speed: DeviceSpeed {
                rate: all.speed.rate.min(next.speed.rate),
                latency: all.speed.latency.max(next.speed.latency),
            },
            flush: all.flush.max(next.flush),
            buffer_bytes: all.buffer_bytes.saturating_add(next.buffer_bytes),
            ..all
        })
    }

    /// The fraction of their time that the devices work for the streams in `usage`. Above 1, they
    /// cannot keep up.
    pub fn time(&self, usage: NodeUsage) -> f64 {
        let devices = f64::from(self.devices);
        let period = Take::PERIOD.as_secs_f64();
        let streams = |thousandths: u64, total: u64| {
            let count = thousandths as f64 / 1000.0;
            // However they are spread, less than one stream is no faster than all together.
            Streams {
                count: count.max(1.0),
                rate: total as f64 / count.max(1.0),
            }
        };
        let buffered = streams(
            usage.streams.saturating_sub(usage.cached_streams),
            usage.buffered().0,
        );
        let cached = streams(usage.cached_streams, usage.cached.0);
        let flushes = if usage.incoming.0 > 0 {
            self.flush.div_duration_f64(JOURNAL_INTERVAL).min(0.5)
        } else {
            0.0
        };
        let rate = self.speed.rate * (MAX_ADMITTED_FRACTION - flushes);
        let beside = |traffic: f64| DeviceSpeed {
            rate: rate - traffic / devices,
            ..self.speed
        };
        let long = (Take::PERIOD * Layout::RUN_BLOCKS).as_secs_f64();
        let cycles = [
            cycles::buffered(beside(cached.total()), devices, buffered, long),
            cycles::cached(beside(2.0 * buffered.total()), devices, self.layout, cached),
        ];
        let transfer = (2.0 * buffered.total() + cached.total()) / (devices * rate);
        match cycles.into_iter().sum::<Option<f64>>() {
            // The theorems give the cycle in which transfers leave just enough time for the
            // latencies.
            Some(cycle) => transfer + (1.0 - transfer) * cycle / period,
            None => transfer.max(1.01),
        }
    }

    /// Bytes of buffer that `usage` takes: what would otherwise be in memory, and the journal until
    /// it is freed.
    pub fn space(usage: NodeUsage) -> u64 {
        usage
            .memory_bytes
            .saturating_sub(usage.cached_memory_bytes)
            .saturating_add(usage.incoming.bytes_in(COMMIT_INTERVAL + RUN_WRITE_TIMEOUT))
    }

    /// Bytes of memory that `usage` still needs with a bank: two short cycles, and never more than
    /// without a bank.
    pub fn memory(usage: NodeUsage) -> u64 {
        let short = usage
            .incoming
            .bytes_in(Take::PERIOD * 2)
            .saturating_add(usage.outgoing.bytes_in(Take::PERIOD * 2));
        usage.memory_bytes.min(short)
    }
}
