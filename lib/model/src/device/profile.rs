//! What a disk can do, and from that, how long its work takes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BytesPerSecond, Invalid};

/// A position on a disk, as a fraction: 0 at its start, and 1 at its end.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct DiskPosition(pub f64);

/// Physical zones taken as one, at the rate of the slowest of them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Zone {
    /// Where the zone ends. It begins at the end of the zone before it.
    pub end: DiskPosition,
    pub bytes_per_second: BytesPerSecond,
}

/// The throughput of reads of one size at random positions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Throughput {
    pub io_bytes: u64,
    pub bytes_per_second: BytesPerSecond,
}

/// What only a thorough profile measures.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProfileDetail {
    /// Whether a sector that was just read is returned again without waiting for the platter.
    pub read_cache: bool,
    /// Whether the sector after one that was just read is returned without waiting, even after a
    /// pause.
    pub read_ahead: bool,
    /// Whether a write returns before it is on the platter.
    pub write_cache: bool,
    /// Median time of a small random read, in milliseconds.
    pub access_p50_ms: f64,
    /// 99th percentile of the time of a small random read, in milliseconds.
    pub access_p99_ms: f64,
    /// Longest time of a small random read, in milliseconds.
    pub access_max_ms: f64,
}

/// A disk's performance model.
///
/// A seek over the fraction `d` of a disk takes `settle + stroke * sqrt(d)`. Flash has one zone, no
/// stroke and no rotation. A profile is stored as JSON, so fields may only be added.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// The zones, in order from the start of the disk.
    pub zones: Vec<Zone>,
    /// Fixed time of every seek, in milliseconds.
    pub settle_ms: f64,
    /// Further time of a seek across the whole disk, in milliseconds.
    pub stroke_ms: f64,
    /// Time of one rotation, in milliseconds.
    pub rotation_ms: f64,
    /// Time that a flush adds to a small write, in milliseconds.
    pub flush_ms: f64,
    /// Throughput of random reads, by IO size.
    #[serde(default)]
    pub by_size: Vec<Throughput>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<ProfileDetail>,
}

/// A device reduced to the two figures that the bank's theorems use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DeviceSpeed {
    /// Transfer rate, in bytes a second.
    pub rate: f64,
    /// Seconds that each IO costs before it transfers.
    pub latency: f64,
}

fn millis(ms: f64) -> Duration {
    Duration::from_secs_f64(ms / 1000.0)
}

impl Profile {
    /// A 7200 rpm disk whose rate falls evenly over eight zones.
    pub fn hard_disk(outer: BytesPerSecond, inner: BytesPerSecond) -> Self {
        let zone = |zone: u8| {
            let fall = (outer.0 as f64 - inner.0 as f64) * f64::from(zone) / 7.0;
            let bytes_per_second = BytesPerSecond((outer.0 as f64 - fall) as u64);
            Zone {
                end: DiskPosition(f64::from(zone + 1) / 8.0),
                bytes_per_second,
            }
        };
        let zones = (0..8).map(zone).collect();
        let by_size = Vec::new();
        let detail = None;
        Self {
            zones,
            settle_ms: 0.8,
            stroke_ms: 14.2,
            rotation_ms: 8.33,
            flush_ms: 8.0,
            by_size,
            detail,
        }
    }

    /// A device with no moving parts.
    pub fn flash(rate: BytesPerSecond, access_ms: f64, flush_ms: f64) -> Self {
        let zones = vec![Zone {
            end: DiskPosition(1.0),
            bytes_per_second: rate,
        }];
        let by_size = Vec::new();
        Self {
            zones,
            settle_ms: access_ms,
            stroke_ms: 0.0,
            rotation_ms: 0.0,
            flush_ms,
            by_size,
            detail: None,
        }
    }

    /// The third-generation MEMS device of the papers: a sled that moves under fixed tips, and
    /// settles.
    pub fn mems_g3() -> Self {
        Self {
            stroke_ms: 0.45,
            ..Self::flash(BytesPerSecond(320_000_000), 0.14, 0.0)
        }
    }

    /// The device's worst-case rate and latency, which is how the papers count a device of a bank.
    pub fn speed(&self) -> DeviceSpeed {
        DeviceSpeed {
            rate: self.slowest().0 as f64,
            latency: (self.seek(1.0) + self.rotation()).as_secs_f64(),
        }
    }

    /// Validates a profile that comes from outside. No cost computed from a valid profile
    /// overflows.
    pub fn checked(self) -> Result<Self, Invalid> {
        let times = [
            self.settle_ms,
            self.stroke_ms,
            self.rotation_ms,
            self.flush_ms,
        ];
        let is_valid = (1..=64).contains(&self.zones.len())
            && self.zones.is_sorted_by(|a, b| a.end < b.end)
            && self
                .zones
                .iter()
                .all(|zone| zone.bytes_per_second.0 >= 1000)
            && times.iter().all(|ms| (0.0..60_000.0).contains(ms));
        let rule =
            "a profile needs 1 to 64 zones in order, of 1 kB/s or more, and times of 0 or more";
        if is_valid {
            Ok(self)
        } else {
            Err(Invalid(rule.into()))
        }
    }

    /// The transfer rate of the zone that contains `place`.
    pub fn rate_at(&self, place: DiskPosition) -> BytesPerSecond {
        let zone = self
            .zones
            .iter()
            .find(|zone| place < zone.end)
            .or(self.zones.last());
        zone.map_or(BytesPerSecond(1), |zone| zone.bytes_per_second)
    }

    /// The transfer rate of the slowest zone.
    pub fn slowest(&self) -> BytesPerSecond {
        self.zones
            .iter()
            .map(|zone| zone.bytes_per_second)
            .min()
            .unwrap_or(BytesPerSecond(1))
    }

    /// The rate of footage that is spread evenly over the zones.
    pub fn mean_rate(&self) -> BytesPerSecond {
        let starts = [0.0]
            .into_iter()
            .chain(self.zones.iter().map(|zone| zone.end.0));
        let pace: f64 = starts
            .zip(&self.zones)
            .map(|(start, zone)| (zone.end.0 - start) / zone.bytes_per_second.0 as f64)
            .sum();
        BytesPerSecond((self.zones.last().map_or(0.0, |last| last.end.0) / pace) as u64)
            .max(self.slowest())
    }

    pub fn rotation(&self) -> Duration {
        millis(self.rotation_ms)
    }

    pub fn flush(&self) -> Duration {
        millis(self.flush_ms)
    }

    /// The time of a seek over the fraction `distance` of the disk, without rotational delay.
    pub fn seek(&self, distance: f64) -> Duration {
        millis(self.settle_ms + self.stroke_ms * distance.abs().min(1.0).sqrt())
    }

    /// The mean time to get from one random position to another, with rotational delay.
    pub fn access(&self) -> Duration {
        // The square root of the distance between two random places is 8/15 on average.
        millis(self.settle_ms + self.stroke_ms * 8.0 / 15.0 + self.rotation_ms / 2.0)
    }

    /// The mean time of an IO of `bytes` at `place`. `distance` is the fraction of the disk to seek
    /// over, or `None` if the IO follows straight on from the last.
    pub fn io(&self, distance: Option<f64>, place: DiskPosition, bytes: u64) -> Duration {
        let positioning = distance.map(|distance| self.seek(distance) + self.rotation() / 2);
        positioning.unwrap_or_default() + self.rate_at(place).time_for(bytes)
    }

    /// Worst-case seconds of seeking in a one-way sweep over `ios` positions, including a full
    /// stroke back. The worst case has them evenly spread (Ghandeharizadeh et al., "Mitra",
    /// appendix A).
    pub fn sweep(&self, ios: f64) -> f64 {
        let seek =
            |distance: f64| (self.settle_ms + self.stroke_ms * distance.min(1.0).sqrt()) / 1e3;
        match ios - 1.0 {
            steps if steps > 0.0 => seek(1.0) + seek(1.0 / steps) * steps,
            _ => seek(1.0) * ios.max(0.0),
        }
    }

    /// Seconds that a sweep over `ios` positions spends between transfers, if it waits for
    /// `rotations` full rotations in total.
    pub fn positioning(&self, ios: f64, rotations: f64) -> f64 {
        self.sweep(ios) + self.rotation_ms / 1e3 * rotations
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn disk() -> Profile {
        Profile::hard_disk(BytesPerSecond(240_000_000), BytesPerSecond(110_000_000))
    }

    #[test]
    fn sweeping_seeks_less_than_going_at_random() {
        let disk = disk();
        assert_eq!(disk.access().as_micros(), 12_538);
        assert_eq!(
            (disk.sweep(26.0) * 1e3).round() as u64,
            15 + 25 * 3640 / 1000
        );
        assert_eq!(disk.rate_at(DiskPosition(0.99)), disk.slowest());
        assert!((160..170).contains(&(disk.mean_rate().0 / 1_000_000)));
    }

    #[test]
    fn a_profile_that_would_break_the_arithmetic_is_refused() {
        assert!(disk().checked().is_ok());
        assert!(
            Profile {
                zones: Vec::new(),
                ..disk()
            }
            .checked()
            .is_err()
        );
        assert!(
            Profile {
                settle_ms: f64::NAN,
                ..disk()
            }
            .checked()
            .is_err()
        );
        assert!(
            Profile {
                flush_ms: -1.0,
                ..disk()
            }
            .checked()
            .is_err()
        );
    }
}
