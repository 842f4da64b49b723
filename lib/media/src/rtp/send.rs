//! Cuts one track's frames into RTP packets, and describes them in SDP.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::BufMut;

use crate::container::movie::{fingerprint, missing_parameter_sets};
use crate::h26x::nal::{self, Framing, Kind};
use crate::h26x::reframe;
use crate::ticks::rescale;
use crate::{Codec, Frame, Track};

/// Maximum bytes of a frame in one packet. With its headers, the packet fits Ethernet and most
/// tunnels.
const MAX_PAYLOAD_BYTES: usize = 1360;
const DYNAMIC_PAYLOAD_TYPE: u8 = 96;
/// Seconds from 1900, where NTP time begins, to 1970.
const NTP_UNIX_OFFSET: i128 = 2_208_988_800;

const HEADER_BYTES: usize = 12;
// The first word of each kind of RTCP packet that is sent: version, count, type and length.
const RTCP_SENDER_REPORT: u32 = 0x80c8_0006;
const RTCP_SOURCE_DESCRIPTION: u32 = 0x81ca_0004;
const RTCP_BYE: u32 = 0x81cb_0001;

/// The payload of one packet.
struct Payload<'a> {
    /// The payload format's own header.
    header: Vec<u8>,
    /// The packet's timestamp, in ticks after that of the frame's first packet.
    ticks: usize,
    /// The packet's part of the frame.
    data: &'a [u8],
}

impl<'a> Payload<'a> {
    fn new(header: Vec<u8>, data: &'a [u8]) -> Self {
        Self {
            header,
            ticks: 0,
            data,
        }
    }
}

/// Packetizes one track for one viewer, whose session owns it. It does no IO.
#[derive(Debug)]
pub struct Sender {
    track: Arc<Track>,
    payload_type: u8,
    clock_rate: u32,
    /// What follows the payload type in the SDP's `rtpmap` line.
    rtpmap: String,
    /// What follows the payload type in the SDP's `fmtp` line; empty if there is no such line.
    fmtp: String,
    ssrc: u32,
    /// Sequence number of the next packet.
    sequence: u16,
    /// The RTP timestamp of time zero.
    origin: u32,
    /// Packets sent, for sender reports. It wraps.
    packet_count: u32,
    /// Payload bytes sent, for sender reports. It wraps.
    octet_count: u32,
}

impl Sender {
    /// `None` if the track's codec cannot be sent. The SSRC, the first sequence number and the
    /// first timestamp come from `random`.
    pub fn new(track: &Arc<Track>, random: u64) -> Option<Self> {
        let rate = track.sample_rate.max(1);
        let channels = track.channels.max(1);
        let config = hex::encode(&track.config);
        let sets = |wanted: &[Kind]| {
            let sets = reframe::parameter_sets(track)
                .into_iter()
                .filter(|set| wanted.contains(&nal::kind(track.codec, set)));
            sets.map(|set| BASE64_STANDARD.encode(set))
                .collect::<Vec<_>>()
                .join(",")
        };
        let g711_type = |static_type| {
            if (rate, channels) == (8000, 1) {
                static_type
            } else {
                DYNAMIC_PAYLOAD_TYPE
            }
        };
        let (payload_type, name, clock_rate, parameters) = match track.codec {
            Codec::H264 => {
                let profile = config.get(2..8).unwrap_or("42001f");
                let sets = sets(&[Kind::Sps, Kind::Pps]);
                (
                    DYNAMIC_PAYLOAD_TYPE,
                    "H264",
                    90_000,
                    format!(
                        "packetization-mode=1;profile-level-id={profile};sprop-parameter-sets={sets}"
                    ),
                )
            }
            Codec::H265 => {
                let [vps, sps, pps] = [Kind::Vps, Kind::Sps, Kind::Pps].map(|kind| sets(&[kind]));
                (
                    DYNAMIC_PAYLOAD_TYPE,
                    "H265",
                    90_000,
                    format!("sprop-vps={vps};sprop-sps={sps};sprop-pps={pps}"),
                )
            }
            Codec::Mpeg4 => (
                DYNAMIC_PAYLOAD_TYPE,
                "MP4V-ES",
                90_000,
                format!("profile-level-id=1;config={config}"),
            ),
            Codec::Aac => {
                let mode = "streamtype=5;profile-level-id=1;mode=AAC-hbr;sizelength=13;indexlength=3;indexdeltalength=3";
                (
                    DYNAMIC_PAYLOAD_TYPE,
                    "MPEG4-GENERIC",
                    rate,
                    format!("{mode};config={config}"),
                )
            }
            Codec::Ulaw => (g711_type(0), "PCMU", rate, String::new()),
            Codec::Alaw => (g711_type(8), "PCMA", rate, String::new()),
            Codec::Mp2 | Codec::Mp3 => (14, "MPA", 90_000, String::new()),
            Codec::Opus if channels <= 2 => (
                DYNAMIC_PAYLOAD_TYPE,
                "opus",
                48_000,
                format!("sprop-stereo={}", channels - 1),
            ),
            _ => return None,
        };
        let channels = match track.codec {
            Codec::Opus => "/2".into(),
            Codec::Aac | Codec::Ulaw | Codec::Alaw => format!("/{channels}"),
            _ => String::new(),
        };
        Some(Self {
            track: track.clone(),
            payload_type,
            clock_rate,
            rtpmap: format!("{name}/{clock_rate}{channels}"),
            fmtp: parameters,
            ssrc: (random >> 32) as u32,
            sequence: (random >> 17) as u16 / 2,
            origin: random as u32 / 4,
            packet_count: 0,
            octet_count: 0,
        })
    }

    pub fn track(&self) -> &Track {
        &self.track
    }

    /// Whether this sender's SDP also holds for `track`. Video may change its parameters, which
    /// travel with its frames.
    pub fn carries(&self, track: &Track) -> bool {
        let is_alike = track.codec.is_video() || fingerprint(track) == fingerprint(&self.track);
        (track.id, track.codec) == (self.track.id, self.track.codec) && is_alike
    }

    /// The track's media section of an SDP, without a `control` line.
    pub fn describe(&self) -> String {
        let number = self.payload_type;
        let map = &self.rtpmap;
        let parameters = &self.fmtp;
        let kind = if self.track.codec.is_video() {
            "video"
        } else {
            "audio"
        };
        let parameters = if parameters.is_empty() {
            String::new()
        } else {
            format!("a=fmtp:{number} {parameters}\r\n")
        };
        format!("m={kind} 0 RTP/AVP {number}\r\na=rtpmap:{number} {map}\r\n{parameters}")
    }

    /// The synchronization source (SSRC) in this sender's packets.
    pub fn ssrc(&self) -> u32 {
        self.ssrc
    }

    pub fn next_sequence(&self) -> u16 {
        self.sequence
    }

    /// The RTP timestamp for a presentation time in nanoseconds.
    pub fn timestamp(&self, nanos: i64) -> u32 {
        self.origin
            .wrapping_add(rescale(nanos, 1_000_000_000, self.clock_rate) as u32)
    }

    /// The packets of a frame that is presented at `nanos`.
    pub fn packets(&mut self, frame: &Frame, nanos: i64) -> Vec<Vec<u8>> {
        let codec = frame.track.codec;
        let payloads = payloads(frame);
        let count = payloads.len();
        let timestamp = self.timestamp(nanos);
        let marks_end = codec.is_video() || codec == Codec::Aac;
        let mut packets = Vec::with_capacity(count);
        for (
            index,
            Payload {
                header,
                ticks,
                data,
            },
        ) in payloads.into_iter().enumerate()
        {
            let marker = marks_end && index + 1 == count;
            let mut packet = Vec::with_capacity(HEADER_BYTES + header.len() + data.len());
            packet.put_u8(super::VERSION << 6);
            packet.put_u8(u8::from(marker) << 7 | self.payload_type);
            packet.put_u16(self.sequence);
            packet.put_u32(timestamp.wrapping_add(ticks as u32));
            packet.put_u32(self.ssrc);
            packet.put_slice(&header);
            packet.put_slice(data);
            self.sequence = self.sequence.wrapping_add(1);
            self.packet_count = self.packet_count.wrapping_add(1);
            self.octet_count = self
                .octet_count
                .wrapping_add((packet.len() - HEADER_BYTES) as u32);
            packets.push(packet);
        }
        packets
    }

    /// Builds an RTCP sender report that ties the presentation time `nanos` to `wall`, in
    /// nanoseconds since 1970, so that a player can line the tracks up. If `is_last`, a BYE follows
    /// it.
    pub fn report(&self, nanos: i64, wall: i64, is_last: bool) -> Vec<u8> {
        let mut out = Vec::new();
        let ssrc = self.ssrc;
        let ntp = ((i128::from(wall) << 32) / 1_000_000_000 + (NTP_UNIX_OFFSET << 32)) as u64;
        let report = [
            RTCP_SENDER_REPORT,
            ssrc,
            (ntp >> 32) as u32,
            ntp as u32,
            self.timestamp(nanos),
            self.packet_count,
            self.octet_count,
        ];
        for word in report {
            out.put_u32(word);
        }
        out.put_u32(RTCP_SOURCE_DESCRIPTION);
        out.put_u32(ssrc);
        out.put_slice(b"\x01\x07stagger\0\0\0"); // The CNAME, and padding.
        if is_last {
            out.put_u32(RTCP_BYE);
            out.put_u32(ssrc);
        }
        out
    }
}

/// Cuts a frame into the payloads of its packets, in the codec's payload format.
fn payloads(frame: &Frame) -> Vec<Payload<'_>> {
    let codec = frame.track.codec;
    let data = &frame.data[..];
    if codec.is_h26x() {
        let units = nal::units(Framing::of(&frame.track), data);
        return missing_parameter_sets(frame)
            .into_iter()
            .chain(units)
            .filter(|unit| nal::kind(codec, unit) != Kind::Delimiter)
            .flat_map(|unit| fragments(codec, unit))
            .collect();
    }
    if codec == Codec::Opus {
        // Opus has no way to split a packet.
        return vec![Payload::new(Vec::new(), &data[..data.len().min(60_000)])];
    }
    let mut payloads = Vec::new();
    for (index, chunk) in data.chunks(MAX_PAYLOAD_BYTES).enumerate() {
        let offset = index * MAX_PAYLOAD_BYTES;
        let mut payload = Payload::new(Vec::new(), chunk);
        match codec {
            Codec::Aac => {
                // One AU header of 16 bits, which states the size of the whole frame.
                payload.header.put_u16(16);
                payload.header.put_u16((data.len() as u16) << 3);
            }
            Codec::Mp2 | Codec::Mp3 => payload.header.put_u32(offset as u32 & 0xffff),
            Codec::Ulaw | Codec::Alaw => {
                payload.ticks = offset / usize::from(frame.track.channels.max(1))
            }
            _ => {}
        }
        payloads.push(payload);
    }
    payloads
}

/// The payloads for a NAL unit: the whole unit if it fits, or else fragmentation units (RFC 6184
/// and RFC 7798).
fn fragments(codec: Codec, unit: &[u8]) -> Vec<Payload<'_>> {
    if unit.len() <= MAX_PAYLOAD_BYTES {
        return vec![Payload::new(Vec::new(), unit)];
    }
    let (header, kind) = match codec {
        Codec::H264 => (vec![unit[0] & 0xe0 | 28], unit[0] & 31),
        _ => (vec![unit[0] & 0x81 | 49 << 1, unit[1]], unit[0] >> 1 & 63),
    };
    let pieces = unit[header.len()..].chunks(MAX_PAYLOAD_BYTES - 3);
    let last = pieces.len() - 1;
    let marked = |at| {
        [
            &header[..],
            &[u8::from(at == 0) << 7 | u8::from(at == last) << 6 | kind],
        ]
        .concat()
    };
    pieces
        .enumerate()
        .map(|(at, piece)| Payload::new(marked(at), piece))
        .collect()
}
