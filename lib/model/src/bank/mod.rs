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

pub use self::config::{CacheLayout, Sharing};
pub use self::cycles::Streams;
pub use self::journal::{bypassing_part, journal_set};
pub use self::occupancy::{Occupancy, least_used, load};
pub use self::popularity::{MOST_CHOSEN, Popularity};
pub use self::skew::Skew;
pub use self::usage::Held;
pub(crate) use self::usage::recording_memory_bytes;
use crate::device::profile::Profile;
use crate::sched::timing::{COMMIT_INTERVAL, WRITE_PATIENCE};
use crate::types::units::MIB;
use crate::{Layout, Take};

/// How often a disk that is recording writes its journal, when that is on a bank.
pub const JOURNAL_INTERVAL: Duration = Duration::from_millis(100);
/// What a bank has not done in this time, the disk does.
pub const PATIENCE: Duration = Duration::from_millis(600);
/// How much of the runs that it is about to write a disk reads back ahead.
pub const FETCHED_BYTES: u64 = 12 * MIB;
/// The part of a device's rate that admitted streams may have. The rest fills the cache.
const SUPPLY: f64 = 0.9;

/// The devices that serve a disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bank {
    /// The same for the disks of a node that share them.
    pub group: u32,
    pub devices: u32,
    /// Of the slowest.
    pub speed: Speed,
    pub flush: Duration,
    pub buffer_bytes: u64,
    pub layout: CacheLayout,
}

impl Bank {
    /// Of `devices`, each with its profile and the size of its buffer. `None` if there are none.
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
            speed: Speed {
                rate: all.speed.rate.min(next.speed.rate),
                latency: all.speed.latency.max(next.speed.latency),
            },
            flush: all.flush.max(next.flush),
            buffer_bytes: all.buffer_bytes.saturating_add(next.buffer_bytes),
            ..all
        })
    }

    /// The part of each period that its devices work for `held`. Over 1, they cannot keep up.
    pub fn time(&self, held: Held) -> f64 {
        let (devices, period) = (f64::from(self.devices), Take::PERIOD.as_secs_f64());
        let streams = |thousandths: u64, total: u64| {
            let count = thousandths as f64 / 1000.0;
            // However they are spread, less than one stream is no faster than all together.
            Streams {
                count: count.max(1.0),
                rate: total as f64 / count.max(1.0),
            }
        };
        let buffered = streams(
            held.streams.saturating_sub(held.cached_streams),
            held.buffered().0,
        );
        let cached = streams(held.cached_streams, held.cached.0);
        let flushes = if held.incoming.0 > 0 {
            self.flush.div_duration_f64(JOURNAL_INTERVAL).min(0.5)
        } else {
            0.0
        };
        let rate = self.speed.rate * (SUPPLY - flushes);
        let beside = |traffic: f64| Speed {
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
            // The theorems give the cycle in which transfers leave just enough time for the latencies.
            Some(cycle) => transfer + (1.0 - transfer) * cycle / period,
            None => transfer.max(1.01),
        }
    }

    /// The buffer that `held` takes: what would be in memory, and the journal until it is freed.
    pub fn space(held: Held) -> u64 {
        held.memory_bytes
            .saturating_sub(held.cached_memory_bytes)
            .saturating_add(held.incoming.bytes_in(COMMIT_INTERVAL + WRITE_PATIENCE))
    }

    /// What is left in memory: two short cycles, and no more than there would be without a bank.
    pub fn memory(held: Held) -> u64 {
        let short = held
            .incoming
            .bytes_in(Take::PERIOD * 2)
            .saturating_add(held.outgoing.bytes_in(Take::PERIOD * 2));
        held.memory_bytes.min(short)
    }
}

pub use crate::device::profile::Speed; // TEMP-MOVE: keep as a private `use`
