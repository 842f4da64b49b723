//! MPEG transport streams (ISO/IEC 13818-1).
//!
//! On the way in, `packets` finds packets, `tables` says what they carry, `pes` unwraps them,
//! `elementary` and `audio` cut the bytes into frames, and `timeline` puts those in order.
//!
//! This is Stagger's own and not a library, because a live pipe needs resynchronising after
//! garbage, bounded buffers, and frames that leave before the next one starts.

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

const PACKET_BYTES: usize = 188;
/// The first byte of every packet.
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

/// Whether MPEG-TS can carry `frame`.
pub(super) fn carries(frame: &crate::Frame) -> bool {
    tables::StreamEntry::of(0, &frame.track).is_some() && audio::framing_bytes(frame).is_some()
}
