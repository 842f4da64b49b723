//! RTP (RFC 3550): puts packets in order, and joins them into pictures and packets of sound. `send`
//! does the reverse, for viewers.
//!
//! Cameras bend every rule here, so nothing fails. What cannot be used is reported as lost, and the
//! stream goes on.

mod audio;
mod h26x;
mod jpeg;
mod mpeg4;
mod send;
mod sequence;

use std::sync::Arc;

use bytes::{Buf, Bytes};

pub use self::send::Sender;
pub use self::sequence::Sequencer;
use crate::{Codec, Track};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// For video, this should be the last packet of a picture.
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub source: u32,
    pub payload: Bytes,
    /// In nanoseconds from any fixed moment.
    pub arrival: i64,
    /// Packets are missing just before this one.
    pub follows_loss: bool,
}

impl Packet {
    /// `None` for anything else, RTCP included.
    pub fn parse(mut data: Bytes, arrival: i64) -> Option<Self> {
        let (flags, kind) = (data.try_get_u8().ok()?, data.try_get_u8().ok()?);
        if flags >> 6 != 2 || (200..=207).contains(&kind) {
            return None;
        }
        let (sequence, timestamp, source) = (
            data.try_get_u16().ok()?,
            data.try_get_u32().ok()?,
            data.try_get_u32().ok()?,
        );
        let mut start = 4 * usize::from(flags & 15);
        if flags & 0x10 != 0 {
            start += 4 + 4 * usize::from(data.get(start + 2..)?.try_get_u16().ok()?);
        }
        let room = data.len().checked_sub(start)?;
        // Some cameras claim padding that they do not add.
        let padding = data
            .last()
            .map(|&count| usize::from(count))
            .filter(|&count| flags & 0x20 != 0 && count <= room);
        data.truncate(data.len() - padding.unwrap_or(0));
        data.advance(start);
        Some(Self {
            marker: kind >> 7 == 1,
            payload_type: kind & 0x7f,
            sequence,
            timestamp,
            source,
            payload: data,
            arrival,
            follows_loss: false,
        })
    }
}

/// Whether an RTCP packet says that its sender has finished.
pub fn is_goodbye(mut report: &[u8]) -> bool {
    const GOODBYE: u8 = 203;
    while let [0x80..0xc0, kind, high, low, ref rest @ ..] = *report {
        if kind == GOODBYE {
            return true;
        }
        report = rest
            .get(4 * usize::from(u16::from_be_bytes([high, low]))..)
            .unwrap_or_default();
    }
    false
}

/// What an SDP says that a track's packets hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Format {
    pub payload_type: u8,
    /// In lower case, as are the names of the parameters.
    pub encoding: String,
    pub clock_rate: u32,
    pub channels: u8,
    pub parameters: Vec<(String, String)>,
}

impl Format {
    /// One of the payload types that need no description (RFC 3551).
    pub fn fixed(payload_type: u8) -> Option<Self> {
        let (encoding, clock_rate, channels) = match payload_type {
            0 => ("pcmu", 8000, 1),
            8 => ("pcma", 8000, 1),
            9 => ("g722", 8000, 1),
            10 => ("l16", 44_100, 2),
            11 => ("l16", 44_100, 1),
            14 => ("mpa", 90_000, 1),
            26 => ("jpeg", 90_000, 1),
            32 => ("mpv", 90_000, 1),
            33 => ("mp2t", 90_000, 1),
            _ => return None,
        };
        Some(Self {
            payload_type,
            encoding: encoding.into(),
            clock_rate,
            channels,
            parameters: Vec::new(),
        })
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters
            .iter()
            .find(|known| known.0 == name)
            .map(|known| &*known.1)
    }

    fn config(&self) -> Vec<u8> {
        self.parameter("config")
            .and_then(|digits| hex::decode(digits).ok())
            .unwrap_or_default()
    }
}

/// A picture or a packet of sound, with the camera's own time.
#[derive(Clone, Debug)]
pub struct Unit {
    pub track: Arc<Track>,
    pub timestamp: u32,
    /// In the same ticks. Only sound has one.
    pub duration: u32,
    pub key: bool,
    pub data: Bytes,
    pub arrival: i64,
}

/// What packets have given, until the caller takes it.
#[derive(Debug, Default)]
pub struct Output {
    pub units: Vec<Unit>,
    /// Something was lost, damaged or too large.
    pub has_lost: bool,
}

/// Joins the packets of one track.
pub trait Depacketizer: Send {
    fn push(&mut self, packet: &Packet, output: &mut Output);

    /// Gives up a whole picture that was waiting for the next to begin.
    fn flush(&mut self, _: &mut Output) {}

    fn codec(&self) -> Codec;

    /// As far as it is known.
    fn track(&self) -> Option<&Arc<Track>>;
}

/// `None` if the format is not supported. Pictures are timed on a 90 kHz clock, whatever the format
/// says, so the caller converts their timestamps.
pub fn depacketizer(id: u8, format: &Format) -> Option<Box<dyn Depacketizer>> {
    Some(match &*format.encoding {
        "h264" | "h.264" => Box::new(h26x::H26x::new(id, Codec::H264, format)),
        "h265" | "h.265" | "hevc" => Box::new(h26x::H26x::new(id, Codec::H265, format)),
        "jpeg" | "mjpeg" => Box::new(jpeg::Jpeg::new(id, format)),
        "mp4v-es" => Box::new(mpeg4::Mpeg4::new(id, format)),
        _ => Box::new(audio::Sound::new(id, format)?),
    })
}
