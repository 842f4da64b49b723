//! Converts timestamps between clock rates.

pub(crate) const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// Timestamps are kept within this of zero, so that sums of a few of them cannot overflow.
pub(crate) const MAX_TICKS: i64 = 1 << 58;

/// Converts `ticks` from a clock of `from` ticks per second to one of `to`. It rounds to the
/// nearest tick, and clamps to [`MAX_TICKS`].
pub(crate) fn rescale(ticks: impl Into<i128>, from: u32, to: u32) -> i64 {
    let from = i128::from(from.max(1));
    let scaled = (ticks.into() * i128::from(to) + from / 2).div_euclid(from);
    scaled.clamp((-MAX_TICKS).into(), MAX_TICKS.into()) as i64
}
