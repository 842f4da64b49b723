//! Converts timestamps between clock rates.

pub(crate) const NANOS: u32 = 1_000_000_000;

/// Timestamps are kept within this of zero, so that sums of a few of them cannot overflow.
pub(crate) const MAX_TICKS: i64 = 1 << 58;

/// Converts between clock rates, to the nearest tick.
pub(crate) fn rescale(ticks: impl Into<i128>, from: u32, to: u32) -> i64 {
    let from = i128::from(from.max(1));
    let scaled = (ticks.into() * i128::from(to) + from / 2).div_euclid(from);
    scaled.clamp((-MAX_TICKS).into(), MAX_TICKS.into()) as i64
}
