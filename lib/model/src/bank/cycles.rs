//! How often each stream must be served, for a device to keep up with all of them.
//!
//! These are the four theorems of Rangaswami, "Real-time Storage Systems for Multimedia", section
//! 5.2. Each gives a cycle in seconds, or `None` if no cycle will do. A stream needs memory for one
//! cycle.

use super::config::CacheLayout;
use crate::device::profile::DeviceSpeed;

/// A number of streams with a common mean rate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Streams {
    /// The number of streams, which may be fractional.
    pub count: f64,
    /// Mean rate of one stream, in bytes a second. Mixed rates cost the same time as that many
    /// streams at their mean.
    pub rate: f64,
}

impl Streams {
    /// The rate of all the streams together, in bytes a second.
    pub fn total(self) -> f64 {
        self.count * self.rate
    }
}

/// Theorem 1: the cycle for reading `streams` straight from `device` into memory.
pub fn direct(device: DeviceSpeed, streams: Streams) -> Option<f64> {
    let spare = device.rate - streams.total();
    (spare > 0.0).then(|| streams.count * device.latency * device.rate / spare)
}

/// Theorem 2: the cycle for reading `streams` through a buffer of `devices` equal devices, which
/// the disk fills once every `disk_cycle` seconds.
pub fn buffered(
    device: DeviceSpeed,
    devices: f64,
    streams: Streams,
    disk_cycle: f64,
) -> Option<f64> {
    let Streams { count, rate } = streams;
    let spare = devices * device.rate - 2.0 * (count + devices - 1.0) * rate;
    let per_stream = device.latency * device.rate / spare;
    let min_cycle = count * per_stream;
    (spare > 0.0 && min_cycle < disk_cycle)
        .then(|| per_stream * (count + 2.0 * devices - 2.0) / (1.0 - min_cycle / disk_cycle))
}

/// Theorems 3 and 4: the cycle for reading `streams` from a cache on `devices` equal devices.
pub fn cached(
    device: DeviceSpeed,
    devices: f64,
    layout: CacheLayout,
    streams: Streams,
) -> Option<f64> {
    let rate = device.rate * devices;
    match layout {
        CacheLayout::Striped => direct(DeviceSpeed { rate, ..device }, streams),
        CacheLayout::Replicated => {
            let latency = device.latency / devices;
            let count = streams.count + devices - 1.0;
            direct(DeviceSpeed { rate, latency }, Streams { count, ..streams })
        }
    }
}

/// The longest cycle of `disk` that fits a buffer of `buffer_bytes`, or `None` if the disk cannot
/// keep up in that cycle: conditions 5.6 and 5.7 of theorem 2.
pub fn longest_disk_cycle(disk: DeviceSpeed, streams: Streams, buffer_bytes: f64) -> Option<f64> {
    let longest = buffer_bytes / (2.0 * streams.total());
    (direct(disk, streams)? <= longest).then_some(longest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::profile::Profile;

    const DISK: DeviceSpeed = DeviceSpeed {
        rate: 300e6,
        latency: 4.3e-3,
    };

    fn streams(count: u32) -> Streams {
        Streams {
            count: count.into(),
            rate: 100e3,
        }
    }

    fn bytes(cycle: Option<f64>) -> Option<u64> {
        cycle.map(|cycle| (cycle * 100e3).round() as u64)
    }

    #[test]
    fn theorem_1_gives_the_memory_of_a_stream_from_a_disk() {
        assert_eq!(
            [1000, 2500, 3000].map(|count| bytes(direct(DISK, streams(count)))),
            [Some(645_000), Some(6_450_000), None]
        );
    }

    #[test]
    fn theorem_2_gives_it_through_a_buffer_until_that_is_too_small() {
        let through = |count| {
            let long = longest_disk_cycle(DISK, streams(count), 20e9)?;
            bytes(buffered(
                Profile::mems_g3().speed(),
                2.0,
                streams(count),
                long,
            ))
        };
        assert_eq!(
            [1000, 2000, 2500].map(through),
            [Some(43_200), Some(162_747), None]
        );
    }

    #[test]
    fn theorems_3_and_4_give_it_from_a_cache() {
        let from = |layout| {
            bytes(cached(
                Profile::mems_g3().speed(),
                4.0,
                layout,
                streams(2000),
            ))
        };
        assert_eq!(
            [CacheLayout::Striped, CacheLayout::Replicated].map(from),
            [Some(139_852), Some(35_025)]
        );
    }
}
