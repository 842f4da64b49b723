//! How often each stream must be served, for a device to keep up with all of them.
//!
//! These are the four theorems of Rangaswami, "Real-time Storage Systems for Multimedia", section 5.2.
//! Each gives a cycle in seconds, or `None` if no cycle will do. A stream needs memory for one cycle.

use super::CacheLayout;

/// One device.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Speed {
    /// In bytes a second.
    pub rate: f64,
    /// The seconds that each IO costs before it transfers.
    pub latency: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Streams {
    pub count: f64,
    /// Their mean, in bytes a second. Mixed rates cost the same time as so many at their mean.
    pub rate: f64,
}

impl Streams {
    pub fn total(self) -> f64 {
        self.count * self.rate
    }
}

impl Speed {
    /// Theorem 1: straight from the device into memory.
    pub fn direct(self, streams: Streams) -> Option<f64> {
        let spare = self.rate - streams.total();
        (spare > 0.0).then(|| streams.count * self.latency * self.rate / spare)
    }

    /// Theorem 2: through `devices` of these, which the disk fills once in each `long` cycle.
    pub fn buffered(self, devices: f64, streams: Streams, long: f64) -> Option<f64> {
        let Streams { count, rate } = streams;
        let spare = devices * self.rate - 2.0 * (count + devices - 1.0) * rate;
        let each = self.latency * self.rate / spare;
        let least = count * each;
        (spare > 0.0 && least < long)
            .then(|| each * (count + 2.0 * devices - 2.0) / (1.0 - least / long))
    }

    /// Theorems 3 and 4: from a cache on `devices` of these.
    pub fn cached(self, devices: f64, layout: CacheLayout, streams: Streams) -> Option<f64> {
        let rate = self.rate * devices;
        match layout {
            CacheLayout::Striped => Self { rate, ..self }.direct(streams),
            CacheLayout::Replicated => Self {
                rate,
                latency: self.latency / devices,
            }
            .direct(Streams {
                count: streams.count + devices - 1.0,
                ..streams
            }),
        }
    }

    /// The longest cycle of this disk that a buffer of `bytes` has room for, if that is long enough:
    /// conditions 5.6 and 5.7 of the second theorem.
    pub fn long_cycle(self, streams: Streams, bytes: f64) -> Option<f64> {
        let longest = bytes / (2.0 * streams.total());
        (self.direct(streams)? <= longest).then_some(longest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::profile::Profile;

    const DISK: Speed = Speed {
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
            [1000, 2500, 3000].map(|count| bytes(DISK.direct(streams(count)))),
            [Some(645_000), Some(6_450_000), None]
        );
    }

    #[test]
    fn theorem_2_gives_it_through_a_buffer_until_that_is_too_small() {
        let through = |count| {
            let long = DISK.long_cycle(streams(count), 20e9)?;
            bytes(
                Profile::mems_g3()
                    .speed()
                    .buffered(2.0, streams(count), long),
            )
        };
        assert_eq!(
            [1000, 2000, 2500].map(through),
            [Some(43_200), Some(162_747), None]
        );
    }

    #[test]
    fn theorems_3_and_4_give_it_from_a_cache() {
        let from = |layout| {
            bytes(
                Profile::mems_g3()
                    .speed()
                    .cached(4.0, layout, streams(2000)),
            )
        };
        assert_eq!(
            [CacheLayout::Striped, CacheLayout::Replicated].map(from),
            [Some(139_852), Some(35_025)]
        );
    }
}
