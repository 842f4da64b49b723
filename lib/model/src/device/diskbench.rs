//! Turns timings of a disk into its profile, after Diskbench (Rangaswami, "Real-time Storage
//! Systems for Multimedia").
//!
//! A drive no longer says where a sector is, so seek and rotation are told apart by statistics:
//! an access takes the seek for its distance, plus a wait that is uniform over one rotation.

use std::time::Duration;

use crate::BytesPerSecond;
use crate::device::profile::{DiskPosition, Profile, Throughput, Zone};

/// An access faster than this involved no seek or rotation.
pub const MIN_MECHANICAL_ACCESS: Duration = Duration::from_millis(2);

/// The raw measurements of a disk.
#[derive(Clone, Debug, Default)]
pub struct Timings {
    /// Sequential transfer rates, by position from the start of the disk.
    pub rates: Vec<(DiskPosition, BytesPerSecond)>,
    /// Small reads, each with the fraction of the disk that it crossed.
    pub accesses: Vec<(f64, Duration)>,
    /// Times of small writes at random positions, each including its flush.
    pub flushed_writes: Vec<Duration>,
    /// Throughput of random reads, by IO size.
    pub by_size: Vec<Throughput>,
}

/// The value that the fraction `share` of `values` do not exceed, or the default if there are none.
pub fn percentile<T: PartialOrd + Copy + Default>(
    values: impl IntoIterator<Item = T>,
    share: f64,
) -> T {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    let rank = (values.len() as f64 * share).ceil() as usize;
    values
        .get(rank.saturating_sub(1))
        .copied()
        .unwrap_or_default()
}

fn ms(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

impl Timings {
    /// Fits a profile to the measurements. `zone_ends` are the ends of the logical zones.
    pub fn profile(&self, zone_ends: &[DiskPosition]) -> Profile {
        let times = || self.accesses.iter().map(|&(_, time)| time);
        // Use the median, since the drive's cache may answer up to half of the reads.
        let rotates = percentile(times(), 0.5) > MIN_MECHANICAL_ACCESS;
        let (settle_ms, stroke_ms, rotation_ms) = if rotates {
            self.mechanics()
        } else {
            (ms(percentile(times(), 0.5)), 0.0, 0.0)
        };
        let zones = if rotates {
            self.zones(zone_ends)
        } else {
            Vec::new()
        };
        let typical = percentile(self.rates.iter().map(|&(_, rate)| rate), 0.5);
        let whole = Zone {
            end: DiskPosition(1.0),
            bytes_per_second: typical,
        };
        let mut zones = if zones.is_empty() { vec![whole] } else { zones };
        for zone in &mut zones {
            zone.bytes_per_second = zone.bytes_per_second.max(BytesPerSecond(1000));
        }

        let by_size = self.by_size.clone();
        let mut profile = Profile {
            zones,
            settle_ms,
            stroke_ms,
            rotation_ms,
            flush_ms: 0.0,
            by_size,
            detail: None,
        };
        let flushed = percentile(self.flushed_writes.iter().copied(), 0.5);
        profile.flush_ms = ms(flushed.saturating_sub(profile.access()));
        profile
    }

    /// Indexes of the rate samples that a stall of the host may have spoilt. Real rates neither
    /// rise towards a disk's end nor fall abruptly.
    pub fn suspect_rates(&self) -> Vec<usize> {
        let rate = |index: usize| self.rates[index].1;
        let is_suspect = |&index: &usize| {
            if index + 1 < self.rates.len() {
                rate(index) < rate(index + 1).times(0.95)
            } else {
                rate(index) < rate(index.saturating_sub(1)).times(0.85)
            }
        };
        (0..self.rates.len()).filter(is_suspect).collect()
    }

    /// Gives each zone the slowest rate among its own samples and the first sample past it. A zone
    /// with neither gets the slowest rate of the disk.
    fn zones(&self, ends: &[DiskPosition]) -> Vec<Zone> {
        let slowest = |from: DiskPosition, to: DiskPosition| {
            let past = self
                .rates
                .iter()
                .map(|&(DiskPosition(position), _)| position)
                .filter(|&place| to.0 <= place)
                .fold(1.0, f64::min);
            self.rates
                .iter()
                .filter(|(DiskPosition(position), _)| (from.0..=past).contains(position))
                .map(|&(_, rate)| rate)
                .min()
        };
        let starts = [DiskPosition(0.0)].into_iter().chain(ends.iter().copied());
        let zone = |(start, &end)| {
            let rate = slowest(start, end).or(slowest(DiskPosition(0.0), DiskPosition(1.0)))?;
            Some(Zone {
                end,
                bytes_per_second: rate,
            })
        };
        starts.zip(ends).filter_map(zone).collect()
    }

    /// Estimates `(settle, stroke, rotation)` in milliseconds, by a least-squares fit of access
    /// time against the square root of distance.
    fn mechanics(&self) -> (f64, f64, f64) {
        let usual = percentile(self.accesses.iter().map(|&(_, time)| time), 0.5);
        // Leave out hits in the drive's cache, retries and stalls of the host.
        let plausible = self
            .accesses
            .iter()
            .filter(|(_, time)| (MIN_MECHANICAL_ACCESS / 2..usual * 3).contains(time));
        let points: Vec<_> = plausible
            .map(|&(distance, time)| (distance.sqrt(), ms(time)))
            .collect();
        let mean = |of: &dyn Fn(f64, f64) -> f64| {
            points.iter().map(|&(x, y)| of(x, y)).sum::<f64>() / points.len().max(1) as f64
        };
        let mean_x = mean(&|x, _| x);
        let mean_y = mean(&|_, y| y);
        let spread = mean(&|x, _| (x - mean_x).powi(2)).max(1e-6);
        let stroke = (mean(&|x, y| (x - mean_x) * (y - mean_y)) / spread).max(0.0);
        let fixed = (mean_y - stroke * mean_x).max(0.0);
        let wait = |share| percentile(points.iter().map(|(x, y)| y - stroke * x), share);
        let rotation = ((wait(0.9) - wait(0.1)) / 0.8).min(fixed * 2.0);
        (fixed - rotation / 2.0, stroke, rotation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::profile::tests::disk;

    /// Evenly spread, and unrelated for different `step`s.
    fn spread(index: u32, step: f64) -> f64 {
        (f64::from(index) * step).fract()
    }

    fn timings(real: &Profile) -> Timings {
        let access = |index| {
            let distance = (spread(index, 0.618_034) - spread(index, 0.414_214)).abs();
            let time = real.seek(distance) + real.rotation().mul_f64(spread(index, 0.732_051));
            match index % 20 {
                0..3 => (distance, Duration::from_micros(90)),
                3 => (distance, Duration::from_millis(400)),
                _ => (distance, time),
            }
        };
        let places = (0..16).map(|index| DiskPosition((f64::from(index) + 0.5) / 16.0));
        Timings {
            rates: places.map(|place| (place, real.rate_at(place))).collect(),
            accesses: (0..2000).map(access).collect(),
            flushed_writes: vec![real.access() + real.flush()],
            by_size: Vec::new(),
        }
    }

    #[test]
    fn a_hard_disk_is_recovered_despite_cache_hits_and_stalls() {
        let real = disk();
        let ends: Vec<_> = real.zones.iter().map(|zone| zone.end).collect();
        let found = timings(&real).profile(&ends).checked().unwrap();
        // Nothing says where between two samples the rate falls, so each zone is as slow as the
        // next.
        let rates = |profile: &Profile| {
            Vec::from_iter(profile.zones.iter().map(|zone| zone.bytes_per_second))
        };
        assert_eq!(
            rates(&found),
            [&rates(&real)[1..], &[real.slowest()]].concat()
        );
        for (found, real) in [
            (found.settle_ms, real.settle_ms),
            (found.stroke_ms, real.stroke_ms),
            (found.rotation_ms, real.rotation_ms),
            (found.flush_ms, real.flush_ms),
        ] {
            assert!((found - real).abs() < 0.8, "{found} is not {real}");
        }
    }

    #[test]
    fn flash_is_one_zone_with_no_seek() {
        let real = Profile {
            settle_ms: 0.1,
            stroke_ms: 0.0,
            rotation_ms: 0.0,
            ..disk()
        };
        let found = timings(&real).profile(&[DiskPosition(0.5), DiskPosition(1.0)]);
        assert_eq!(
            (found.zones.len(), found.stroke_ms, found.rotation_ms),
            (1, 0.0, 0.0)
        );
        assert!((found.settle_ms - 0.1).abs() < 0.01);
    }
}
