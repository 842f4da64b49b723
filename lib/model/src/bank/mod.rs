//! The bank: fast devices in front of the disks, as a buffer and as a cache.
//!
//! Disks work in long cycles of a run or more. The bank works in short ones of a block, and memory
//! then holds only those.

mod cycles;
mod popularity;

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

pub use self::cycles::{Speed, Streams};
pub use self::popularity::{MOST_CHOSEN, Popularity, Skew};
use crate::admission::Held;
use crate::device::profile::Profile;
use crate::sched::timing::{COMMIT_INTERVAL, WRITE_PATIENCE};
use crate::types::units::MIB;
use crate::{BlockNumber, DiskId, Invalid, Layout, Redundancy, Take};

/// How often a disk that is recording writes its journal, when that is on a bank.
pub const JOURNAL_INTERVAL: Duration = Duration::from_millis(100);
/// What a bank has not done in this time, the disk does.
pub const PATIENCE: Duration = Duration::from_millis(600);
/// How much of the runs that it is about to write a disk reads back ahead.
pub const FETCHED_BYTES: u64 = 12 * MIB;
/// The part of a device's rate that admitted streams may have. The rest fills the cache.
const SUPPLY: f64 = 0.9;

/// How a cache lies on several devices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CacheLayout {
    /// Successive blocks are on successive devices, so it holds most.
    #[default]
    Striped,
    /// Each block is on all of them, so it seeks least.
    Replicated,
}

/// Which of a node's disks a device serves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    #[default]
    Integrated,
    Partitioned,
}

macro_rules! words {
    ($kind:ident: $first:ident $first_word:literal, $second:ident $second_word:literal) => {
        impl FromStr for $kind {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                match &*text.trim().to_ascii_lowercase() {
                    $first_word => Ok(Self::$first),
                    $second_word => Ok(Self::$second),
                    _ => Err(Invalid(format!("use {} or {}", $first_word, $second_word))),
                }
            }
        }

        impl fmt::Display for $kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(if *self == Self::$first {
                    $first_word
                } else {
                    $second_word
                })
            }
        }
    };
}

words!(CacheLayout: Striped "striped", Replicated "replicated");
words!(Sharing: Integrated "integrated", Partitioned "partitioned");

impl Sharing {
    /// The bank that the disk or device at `index` is of. Disks share one only if devices are too few.
    pub fn group(self, index: usize, disks: usize, devices: usize) -> usize {
        match self {
            Self::Integrated => 0,
            Self::Partitioned => index % disks.min(devices).max(1),
        }
    }
}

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
            beside(cached.total()).buffered(devices, buffered, long),
            beside(2.0 * buffered.total()).cached(devices, self.layout, cached),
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

/// The set that a `fragment` of `block` is in, counted from 0, among those on disks that share a bank.
///
/// A device may hold the journal of only one set, so that its loss costs a block no more fragments than
/// parity covers. The sets beyond the bank's number of devices are journalled on their disks.
pub fn journal_set(
    layout: &Layout,
    block: BlockNumber,
    fragment: usize,
    shares_bank: impl Fn(DiskId) -> bool,
) -> u32 {
    let earlier = layout
        .disks_of(block)
        .take(fragment)
        .filter(|&disk| shares_bank(disk))
        .count();
    // Footage with no parity is lost with any one device, wherever it waits.
    (earlier as u32)
        .checked_div(layout.redundancy().parity())
        .unwrap_or(0)
}

/// The part of its fragments that a machine journals on disks, if it has `fragments` of each block
/// and a bank of so many `devices`.
pub fn bypassing_part(redundancy: Redundancy, fragments: u32, devices: u32) -> f64 {
    match devices.saturating_mul(redundancy.parity()) {
        0 => 0.0,
        banked => f64::from(fragments.saturating_sub(banked)) / f64::from(fragments.max(1)),
    }
}

/// How used a device is.
#[derive(Clone, Copy, Debug)]
pub struct Occupancy {
    /// The sum of [`load`] over its streams.
    pub load: f64,
    pub free_bytes: u64,
}

/// The part of a device's time that buffering one stream of `rate` bytes a second takes.
pub fn load(speed: Speed, rate: f64) -> f64 {
    2.0 * rate / speed.rate + speed.latency / Take::PERIOD.as_secs_f64()
}

/// The device on which to buffer a new stream, whole: the least used that has room for `bytes`.
pub fn least_used(devices: impl Iterator<Item = Occupancy>, bytes: u64) -> Option<usize> {
    let roomy = devices
        .enumerate()
        .filter(|(_, device)| device.free_bytes >= bytes);
    roomy
        .min_by(|a, b| a.1.load.total_cmp(&b.1.load))
        .map(|(index, _)| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_goes_to_the_least_used_device_that_has_room() {
        let devices = [(0.5, 100), (0.1, 5), (0.3, 50)]
            .map(|(load, free_bytes)| Occupancy { load, free_bytes });
        assert_eq!(
            [1, 10, 60, 200].map(|bytes| least_used(devices.into_iter(), bytes)),
            [Some(1), Some(2), Some(0), None]
        );
    }

    #[test]
    fn no_set_has_more_fragments_than_parity_covers() {
        let sets = |redundancy: &str, shares_bank: fn(DiskId) -> bool| {
            let redundancy: Redundancy = redundancy.parse().unwrap();
            let layout = crate::layout::take::tests::take(6, redundancy).layout;
            let shared = (0..redundancy.width()).filter(|&at| shares_bank(DiskId(at as u64)));
            Vec::from_iter(shared.map(|at| journal_set(&layout, BlockNumber(0), at, shares_bank)))
        };
        assert_eq!(sets("mirror", |_| true), [0, 1]);
        assert_eq!(sets("mirror", |disk| disk.0 % 2 == 1), [0]);
        assert_eq!(sets("4+2", |_| true), [0, 0, 1, 1, 2, 2]);
        assert_eq!(sets("4+2", |disk| disk.0 % 2 == 1), [0, 0, 1]);
        assert_eq!(sets("3+0", |_| true), [0, 0, 0]);
    }

    #[test]
    fn partitioned_devices_are_dealt_out_and_no_disk_goes_without() {
        let groups = |disks, devices| {
            [0, 1, 2, 3].map(|index| Sharing::Partitioned.group(index, disks, devices))
        };
        assert_eq!(
            [groups(4, 4), groups(2, 4), groups(4, 3)],
            [[0, 1, 2, 3], [0, 1, 0, 1], [0, 1, 2, 0]]
        );
    }
}
