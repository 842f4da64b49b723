//! How much footage the disks can have, and how long it will last.

use std::time::Duration;

use crate::lifecycle::holds::{HeldRanges, Hold};
use crate::lifecycle::retention::Retention;
use crate::{BytesPerSecond, WallTime};

/// The fraction of disk space that footage can use. Journals, open extents and reserves take the
/// rest.
pub const USABLE_FRACTION: f64 = 0.8;

/// The bytes of `capacities` that can be filled with blocks whose `width` fragments must each be on
/// a different disk.
pub fn fillable_bytes(mut capacities: Vec<u64>, width: usize) -> u64 {
    capacities.sort_unstable();
    let width = width.min(capacities.len());
    // The largest have one fragment of every block, and the others share the rest.
    let with = |largest: usize| {
        let others: u64 = capacities[..capacities.len() - largest].iter().sum();
        (others as f64 * width as f64 / (width - largest) as f64) as u64
    };
    (0..width).map(with).min().unwrap_or(0)
}

/// A recording's demand for disk space.
#[derive(Clone, Copy, Debug)]
pub struct Inflow<'a> {
    /// The rate at which the recording fills the disks, with copies and parity.
    pub rate: BytesPerSecond,
    pub retention: &'a Retention,
}

impl Inflow<'_> {
    /// The bytes that the stream's `--keep-min` guarantees.
    pub fn minimum_bytes(&self) -> u64 {
        self.rate
            .0
            .saturating_mul(self.retention.minimum_seconds.unwrap_or(0))
    }

    /// The bytes that the stream's holds will take of footage that is not yet recorded.
    pub fn coming_held_bytes(&self, now: WallTime) -> u64 {
        let holds = self
            .retention
            .holds
            .iter()
            .chain(&self.retention.inherited_holds);
        let held = HeldRanges::new(holds.filter(|hold| now < hold.to).flat_map(Hold::periods));
        self.rate
            .bytes_in(held.length_within(&(now..WallTime::MAX)))
    }

    /// The seconds of footage that the stream keeps, when full disks keep `usual` seconds of a
    /// stream with no limits.
    fn seconds(&self, usual: f64) -> f64 {
        let Retention {
            keep_seconds,
            keep_bytes,
            minimum_seconds,
            ..
        } = *self.retention;
        let by_size = keep_bytes.map(|bytes| bytes / self.rate.0.max(1));
        let limit = keep_seconds.into_iter().chain(by_size).min();
        limit
            .map_or(usual, |limit| usual.min(limit as f64))
            .max(minimum_seconds.unwrap_or(0) as f64)
    }
}

/// How much footage each recording will have once `space_bytes` bytes are full.
pub fn forecast(inflows: &[Inflow], space_bytes: u64) -> Vec<Duration> {
    let needed = |usual| {
        inflows
            .iter()
            .map(|each| each.rate.0 as f64 * each.seconds(usual))
            .sum::<f64>()
    };
    let mut fits = 0.0;
    let mut overflows = 4e9;
    for _ in 0..40 {
        let middle = (fits + overflows) / 2.0;
        if needed(middle) <= space_bytes as f64 {
            fits = middle;
        } else {
            overflows = middle;
        }
    }
    // Minimums that do not fit are all cut short.
    let part = (space_bytes as f64 / needed(fits).max(1.0)).min(1.0);
    inflows
        .iter()
        .map(|each| Duration::from_secs((each.seconds(fits) * part).round() as u64))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mirror_fills_only_as_much_of_a_large_disk_as_the_others_have() {
        let of = |capacities: &[u64], width| fillable_bytes(capacities.into(), width);
        assert_eq!(
            [
                of(&[1, 9], 1),
                of(&[1, 9], 2),
                of(&[4, 4, 6], 2),
                of(&[4, 4, 6], 3),
                of(&[5], 2)
            ],
            [10, 2, 14, 12, 5]
        );
    }

    #[test]
    fn the_forecast_shares_what_minimums_and_limits_leave() {
        let kinds = [
            Retention::default(),
            Retention {
                keep_seconds: Some(100),
                ..Default::default()
            },
            Retention {
                keep_bytes: Some(2000),
                ..Default::default()
            },
            Retention {
                minimum_seconds: Some(1000),
                ..Default::default()
            },
        ];
        let inflows = kinds.each_ref().map(|retention| Inflow {
            rate: BytesPerSecond(10),
            retention,
        });
        let seconds = |space_bytes| {
            forecast(&inflows, space_bytes)
                .iter()
                .map(Duration::as_secs)
                .collect::<Vec<_>>()
        };
        assert_eq!(seconds(18_000), [500, 100, 200, 1000]);
        assert_eq!(seconds(63_000), [3000, 100, 200, 3000]);
        assert_eq!(seconds(5000), [0, 0, 0, 500]);
    }
}
