//! PES packets: the layer that adds timestamps to a track's bytes.

use bytes::BufMut;

use super::packets::Packet;
use super::{WRAP, wrapping_step};
use crate::Codec;
use crate::container::Warnings;

const FIXED_HEADER_BYTES: usize = 9;
/// A frame too long for one PES packet is split into packets at least this long.
const NEARLY_FULL_BYTES: usize = 60_000;

/// When a frame is decoded, on the 33-bit clock, and how much later it is presented.
#[derive(Clone, Copy)]
pub(super) struct Timestamps {
    pub dts: i64,
    pub delay: i64,
}

/// What one transport packet adds to a track.
#[derive(Default)]
pub(super) struct Payload<'a> {
    /// The timestamps of the first frame that starts in or after `data`.
    pub timestamps: Option<Timestamps>,
    pub data: &'a [u8],
    /// Whether a PES packet ends here. With most muxers, so does a frame.
    pub ends_frame: bool,
}

/// Unwraps the packets of one PID. The reader owns one for each track. Missing or scrambled packets
/// cause a warning, never an error.
#[derive(Default)]
pub(super) struct Pes {
    previous: Option<Packet>,
    /// A header that has not all come yet.
    header: Option<Vec<u8>>,
    in_body: bool,
    /// The stated length of the body in bytes, if any.
    length: Option<usize>,
    /// Bytes of the body that have come.
    received: usize,
}

impl Pes {
    pub fn push<'a>(&mut self, packet: &'a Packet, warnings: &mut Warnings) -> Payload<'a> {
        let mut data = packet.payload();
        // A packet may be sent twice.
        if data.is_empty() || self.previous.as_ref() == Some(packet) {
            return Payload::default();
        }
        if packet.is_scrambled() {
            warnings.add("skipped scrambled packets; decrypt the stream first");
            return Payload::default();
        }
        let previous = self.previous.replace(packet.clone());
        if previous.is_some_and(|previous| {
            (previous.continuity_counter() + 1) & 15 != packet.continuity_counter()
        }) {
            warnings.add("packets are missing or streams were joined; some frames may be damaged");
        }
        if packet.starts_unit() {
            self.header = Some(Vec::new());
            self.in_body = false;
        }
        let mut timestamps = None;
        if let Some(mut header) = self.header.take() {
            let had = header.len();
            header.extend_from_slice(data);
            let Some(whole) = whole_header(&header) else {
                self.header = Some(header);
                return Payload::default();
            };
            data = &data[whole.len() - had..];
            timestamps = read_timestamps(whole);
            let stated = usize::from(u16::from_be_bytes([whole[4], whole[5]]));
            self.length = (stated + 6).checked_sub(whole.len());
            self.in_body = whole.starts_with(&[0, 0, 1]);
            self.received = 0;
        }
        if !self.in_body {
            return Payload::default();
        }
        self.received = self.received.saturating_add(data.len());
        let ends_frame = match self.length {
            Some(length) => self.received == length && length < NEARLY_FULL_BYTES,
            None => packet.is_stuffed(),
        };
        Payload {
            timestamps,
            data,
            ends_frame,
        }
    }

    /// Whether the last PES packet is known to lack its end.
    pub fn is_cut_short(&self) -> bool {
        self.in_body && self.length.is_some_and(|length| self.received < length)
    }
}

/// The PES header at the start of `data`, if it has all come.
fn whole_header(data: &[u8]) -> Option<&[u8]> {
    data.get(..FIXED_HEADER_BYTES + usize::from(*data.get(FIXED_HEADER_BYTES - 1)?))
}

/// The timestamps in the PES header at the start of `data`.
pub(super) fn read_timestamps(data: &[u8]) -> Option<Timestamps> {
    let header = whole_header(data).filter(|header| header.starts_with(&[0, 0, 1]))?;
    let time = |at: usize| {
        let bits = header
            .get(at..at + 5)?
            .iter()
            .fold(0, |sum, &byte| sum << 8 | i64::from(byte));
        Some((bits >> 33 & 7) << 30 | (bits >> 17 & 0x7fff) << 15 | bits >> 1 & 0x7fff)
    };
    let (pts, dts) = match header[7] >> 6 {
        2 => (time(9)?, time(9)?),
        3 => (time(9)?, time(14)?),
        _ => return None,
    };
    Some(Timestamps {
        dts,
        delay: wrapping_step(dts, pts),
    })
}

/// Appends a header that states no length, for a packet that starts with a frame.
pub(super) fn put_header(out: &mut Vec<u8>, codec: Codec, dts: i64, pts: i64) {
    let stream_id = match codec {
        Codec::Ac3 | Codec::Eac3 | Codec::Opus => 0xbd,
        _ if codec.is_video() => 0xe0,
        _ => 0xc0,
    };
    out.put_slice(&[0, 0, 1, stream_id, 0, 0, 0x84]);
    if pts == dts {
        out.put_slice(&[0x80, 5]);
        put_time(out, 2, pts);
    } else {
        out.put_slice(&[0xc0, 10]);
        put_time(out, 3, pts);
        put_time(out, 1, dts);
    }
}

/// States the length of a whole packet if it fits, so that a reader need not wait for the next.
pub(super) fn set_length(packet: &mut [u8]) {
    let length = u16::try_from(packet.len() - 6).unwrap_or(0);
    packet[4..6].copy_from_slice(&length.to_be_bytes());
}

fn put_time(out: &mut Vec<u8>, prefix: u8, time: i64) {
    let time = time.rem_euclid(WRAP);
    out.put_u8(prefix << 4 | ((time >> 30) as u8) << 1 | 1);
    out.put_u16(((time >> 15) as u16) << 1 | 1);
    out.put_u16((time as u16) << 1 | 1);
}
