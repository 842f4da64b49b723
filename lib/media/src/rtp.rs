//! RTP (RFC 3550): puts packets in order, and joins them into video frames and audio packets.
//! `send` does the reverse, for viewers.
//!
//! Cameras bend every rule here, and the usual crates end a session at a damaged packet, so this is
//! Stagger's own and nothing fails. What cannot be used is reported as lost, and the stream goes
//! on.

mod aac;
mod audio;
mod h26x;
mod jpeg;
mod mpeg4;
mod reception;
mod send;
mod sequence;
mod sources;

use std::sync::Arc;

use bytes::{Buf, Bytes};

pub use self::reception::Reception;
pub use self::send::Sender;
pub use self::sequence::Sequencer;
pub use self::sources::SourceFilter;
use crate::{Codec, Track};

const VERSION: u8 = 2;
// Parts of a header's first byte.
const HAS_PADDING: u8 = 0x20;
const HAS_EXTENSION: u8 = 0x10;
const CSRC_COUNT_MASK: u8 = 0x0f;
/// Values of the second byte that mark a packet as RTCP.
const RTCP_PACKET_TYPES: std::ops::RangeInclusive<u8> = 200..=207;

/// A received RTP packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The marker bit. For video, it should be set on the last packet of a frame.
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    /// The sender's timestamp, in ticks of the format's clock rate.
    pub timestamp: u32,
    /// The synchronization source: the sender's id for this track.
    pub ssrc: u32,
    /// The header extension, from the 16 bits that name its kind to its end.
    pub extension: Option<Bytes>,
    pub payload: Bytes,
    /// When the packet arrived, in nanoseconds from any fixed moment.
    pub arrival: i64,
    /// Whether packets are missing just before this one. The [`Sequencer`] sets it.
    pub follows_loss: bool,
}

impl Packet {
    /// Parses an RTP packet. `None` for anything else, RTCP included.
    pub fn parse(mut data: Bytes, arrival: i64) -> Option<Self> {
        let flags = data.try_get_u8().ok()?;
        let marker_and_type = data.try_get_u8().ok()?;
        if flags >> 6 != VERSION || RTCP_PACKET_TYPES.contains(&marker_and_type) {
            return None;
        }
        let sequence = data.try_get_u16().ok()?;
        let timestamp = data.try_get_u32().ok()?;
        let ssrc = data.try_get_u32().ok()?;
        let mut start = 4 * usize::from(flags & CSRC_COUNT_MASK);
        let extension_start = start;
        if flags & HAS_EXTENSION != 0 {
            start += 4 + 4 * usize::from(data.get(start + 2..)?.try_get_u16().ok()?);
        }
        let payload_len = data.len().checked_sub(start)?;
        // Some cameras claim padding that they do not add.
        let padding = data
            .last()
            .map(|&count| usize::from(count))
            .filter(|&count| flags & HAS_PADDING != 0 && count <= payload_len);
        data.truncate(data.len() - padding.unwrap_or(0));
        let extension = (start > extension_start).then(|| data.slice(extension_start..start));
        data.advance(start);
        Some(Self {
            marker: marker_and_type >> 7 == 1,
            payload_type: marker_and_type & 0x7f,
            sequence,
            timestamp,
            ssrc,
            extension,
            payload: data,
            arrival,
            follows_loss: false,
        })
    }

    /// The packet in memory of its own, and not in the buffer that it was read into.
    fn detached(self) -> Self {
        Self {
            extension: self.extension.as_deref().map(Bytes::copy_from_slice),
            payload: Bytes::copy_from_slice(&self.payload),
            ..self
        }
    }
}

/// Whether a compound RTCP packet holds a BYE, which says that its sender has finished.
pub fn is_bye(mut report: &[u8]) -> bool {
    const RTCP_BYE: u8 = 203;
    while let [0x80..0xc0, packet_type, high, low, ref rest @ ..] = *report {
        if packet_type == RTCP_BYE {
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
    /// The encoding name from `rtpmap`, in lower case.
    pub encoding: String,
    /// Timestamp ticks in a second; 0 if the SDP does not say.
    pub clock_rate: u32,
    pub channels: u8,
    /// Names and values from `fmtp`. The names are in lower case.
    pub parameters: Vec<(String, String)>,
}

impl Format {
    /// The format of a static payload type (RFC 3551), which needs no `rtpmap`.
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

    /// The value of the parameter with this lower-case name.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    /// The bytes of the hexadecimal `config` parameter; empty if it is missing or invalid.
    fn config(&self) -> Vec<u8> {
        self.parameter("config")
            .and_then(|digits| hex::decode(digits).ok())
            .unwrap_or_default()
    }
}

/// A video frame or an audio packet, with the camera's own timestamp.
#[derive(Clone, Debug)]
pub struct Unit {
    pub track: Arc<Track>,
    /// The RTP timestamp.
    pub timestamp: u32,
    /// Duration in RTP ticks; 0 for video.
    pub duration: u32,
    pub key: bool,
    pub data: Bytes,
    /// When the unit's last packet arrived, in nanoseconds from any fixed moment.
    pub arrival: i64,
}

/// What a [`Depacketizer`] has produced. The caller empties it.
#[derive(Debug, Default)]
pub struct Output {
    pub units: Vec<Unit>,
    /// Whether anything was lost, damaged or too large.
    pub has_lost: bool,
}

/// Joins the packets of one track into units. The track's receiver owns it. It never fails: it
/// drops what it cannot use, and sets [`Output::has_lost`].
pub trait Depacketizer: Send {
    /// Takes the next packet in sequence order, and adds the units that it completes to `output`.
    fn push(&mut self, packet: &Packet, output: &mut Output);

    /// Emits a whole frame that was waiting for the next one to begin.
    fn flush(&mut self, _: &mut Output) {}

    fn codec(&self) -> Codec;

    /// The track's current parameters; `None` until they are known.
    fn track(&self) -> Option<&Arc<Track>>;
}

/// Makes the depacketizer for a format, or `None` if the format is not supported. Video tracks have
/// a 90 kHz timescale whatever the format says, so the caller converts their timestamps.
pub fn depacketizer(id: u8, format: &Format) -> Option<Box<dyn Depacketizer>> {
    Some(match &*format.encoding {
        "h264" | "h.264" => Box::new(h26x::H26x::new(id, Codec::H264, format)),
        "h265" | "h.265" | "hevc" => Box::new(h26x::H26x::new(id, Codec::H265, format)),
        "jpeg" | "mjpeg" => Box::new(jpeg::Jpeg::new(id, format)),
        "mp4v-es" => Box::new(mpeg4::Mpeg4::new(id, format)),
        _ => Box::new(audio::Audio::new(id, format)?),
    })
}
