//! MPEG transport streams (ISO/IEC 13818-1).
//!
//! On the way in, `packets` finds packets, `tables` says what they carry, `pes` and `elementary`
//! join them into frames, and `timeline` puts those in order. A pipe needs resynchronising, bounded
//! buffers and frames that leave before the next one starts, so these are our own.

mod audio;
mod buffer;
mod elementary;
mod packets;
mod pes;
mod reader;
mod tables;
mod timeline;
mod writer;

pub(super) use reader::Reader;
pub(super) use writer::Writer;

const PACKET: usize = 188;
const SYNC: u8 = 0x47;
/// Timestamp ticks in a second.
const CLOCK: u32 = 90_000;
const SECOND: i64 = CLOCK as i64;
/// Timestamps have 33 bits, and wrap after 26 hours.
const WRAP: i64 = 1 << 33;

/// The shortest way round the clock from `from` to `to`.
fn wrapping_step(from: i64, to: i64) -> i64 {
    (to - from + WRAP / 2).rem_euclid(WRAP) - WRAP / 2
}

pub(super) fn carries(frame: &crate::Frame) -> bool {
    tables::Listing::of(0, &frame.track).is_some() && audio::wrapping(frame).is_some()
}
