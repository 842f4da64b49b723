//! Cuts one track's frames into RTP packets, and describes them in SDP.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::BufMut;

use crate::container::movie::{fingerprint, lacking_sets};
use crate::h26x::nal::{self, Framing, Kind};
use crate::h26x::reframe;
use crate::ticks::rescale;
use crate::{Codec, Frame, Track};

/// With its headers, a packet then fits Ethernet and most tunnels.
const PAYLOAD: usize = 1360;
const DYNAMIC: u8 = 96;
/// From 1900 to 1970, in seconds.
const NTP_EPOCH: i128 = 2_208_988_800;

/// A packet's own header, its ticks after the frame's first packet, and its part of the frame.
type Piece<'a> = ((Vec<u8>, usize), &'a [u8]);

#[derive(Debug)]
pub struct Sender {
    track: Arc<Track>,
    payload_type: u8,
    clock_rate: u32,
    /// What follows the payload type in its `rtpmap` and `fmtp` lines.
    format: (String, String),
    source: u32,
    sequence: u16,
    /// The timestamp of time zero.
    origin: u32,
    /// Packets, and the bytes of their payloads.
    sent: (u32, u32),
}

impl Sender {
    /// `None` if its codec cannot be sent. Its numbering starts from `random`.
    pub fn new(track: &Arc<Track>, random: u64) -> Option<Self> {
        let (rate, channels, config) = (
            track.sample_rate.max(1),
            track.channels.max(1),
            hex::encode(&track.config),
        );
        let sets = |wanted: &[Kind]| {
            let sets = reframe::parameter_sets(track)
                .into_iter()
                .filter(|set| wanted.contains(&nal::kind(track.codec, set)));
            sets.map(|set| BASE64_STANDARD.encode(set))
                .collect::<Vec<_>>()
                .join(",")
        };
        let plain = |fixed| {
            if (rate, channels) == (8000, 1) {
                fixed
            } else {
                DYNAMIC
            }
        };
        let (payload_type, name, clock_rate, parameters) = match track.codec {
            Codec::H264 => {
                let (profile, sets) = (
                    config.get(2..8).unwrap_or("42001f"),
                    sets(&[Kind::Sps, Kind::Pps]),
                );
                (
                    DYNAMIC,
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
                    DYNAMIC,
                    "H265",
                    90_000,
                    format!("sprop-vps={vps};sprop-sps={sps};sprop-pps={pps}"),
                )
            }
            Codec::Mpeg4 => (
                DYNAMIC,
                "MP4V-ES",
                90_000,
                format!("profile-level-id=1;config={config}"),
            ),
            Codec::Aac => {
                let mode = "streamtype=5;profile-level-id=1;mode=AAC-hbr;sizelength=13;indexlength=3;indexdeltalength=3";
                (
                    DYNAMIC,
                    "MPEG4-GENERIC",
                    rate,
                    format!("{mode};config={config}"),
                )
            }
            Codec::Ulaw => (plain(0), "PCMU", rate, String::new()),
            Codec::Alaw => (plain(8), "PCMA", rate, String::new()),
            Codec::Mp2 | Codec::Mp3 => (14, "MPA", 90_000, String::new()),
            Codec::Opus if channels <= 2 => (
                DYNAMIC,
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
            format: (format!("{name}/{clock_rate}{channels}"), parameters),
            source: (random >> 32) as u32,
            sequence: (random >> 17) as u16 / 2,
            origin: random as u32 / 4,
            sent: (0, 0),
        })
    }

    pub fn track(&self) -> &Track {
        &self.track
    }

    /// Whether its description holds for `track` too. Pictures bring their own parameters.
    pub fn carries(&self, track: &Track) -> bool {
        let is_alike = track.codec.is_video() || fingerprint(track) == fingerprint(&self.track);
        (track.id, track.codec) == (self.track.id, self.track.codec) && is_alike
    }

    /// Its media section, without a `control` line.
    pub fn describe(&self) -> String {
        let (number, (map, parameters)) = (self.payload_type, &self.format);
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

    pub fn source(&self) -> u32 {
        self.source
    }

    pub fn next_sequence(&self) -> u16 {
        self.sequence
    }

    pub fn timestamp(&self, nanos: i64) -> u32 {
        self.origin
            .wrapping_add(rescale(nanos, 1_000_000_000, self.clock_rate) as u32)
    }

    /// The packets of a frame that is presented at `nanos`.
    pub fn packets(&mut self, frame: &Frame, nanos: i64) -> Vec<Vec<u8>> {
        let (codec, data) = (frame.track.codec, &frame.data[..]);

        let pieces = |header: &dyn Fn(usize) -> (Vec<u8>, usize)| {
            let pieces = data
                .chunks(PAYLOAD)
                .enumerate()
                .map(|(at, piece)| (header(at * PAYLOAD), piece));
            pieces.collect::<Vec<_>>()
        };
        let pieces = match codec {
            Codec::H264 | Codec::H265 => {
                let units = lacking_sets(frame)
                    .into_iter()
                    .chain(nal::units(Framing::of(&frame.track), data));
                let units = units.filter(|unit| nal::kind(codec, unit) != Kind::Delimiter);
                units
                    .flat_map(|unit| fragments(codec, unit))
                    .map(|(header, piece)| ((header, 0), piece))
                    .collect()
            }
            Codec::Aac => pieces(&|_| {
                (
                    [[0, 16], ((data.len() as u16) << 3).to_be_bytes()].concat(),
                    0,
                )
            }),
            Codec::Mp2 | Codec::Mp3 => {
                pieces(&|offset| ((offset as u32 & 0xffff).to_be_bytes().into(), 0))
            }
            Codec::Ulaw | Codec::Alaw => pieces(&|offset| {
                (
                    Vec::new(),
                    offset / usize::from(frame.track.channels.max(1)),
                )
            }),
            Codec::Opus => vec![((Vec::new(), 0), &data[..data.len().min(60_000)])],
            _ => pieces(&|_| (Vec::new(), 0)),
        };
        let (count, timestamp) = (pieces.len(), self.timestamp(nanos));
        let marks_end = codec.is_video() || codec == Codec::Aac;
        let packet = |(at, ((header, ticks), piece)): (usize, Piece)| {
            let mut packet = Vec::with_capacity(12 + header.len() + piece.len());
            packet.put_slice(&[
                0x80,
                u8::from(marks_end && at + 1 == count) << 7 | self.payload_type,
            ]);
            packet.put_u16(self.sequence);
            packet.put_u32(timestamp.wrapping_add(ticks as u32));
            packet.put_u32(self.source);
            packet.put_slice(&header);
            packet.put_slice(piece);
            self.sequence = self.sequence.wrapping_add(1);
            self.sent = (
                self.sent.0.wrapping_add(1),
                self.sent.1.wrapping_add(packet.len() as u32 - 12),
            );
            packet
        };
        pieces.into_iter().enumerate().map(packet).collect()
    }

    /// RTCP that ties `nanos` to a `wall` time, so that a player can line the tracks up.
    pub fn report(&self, nanos: i64, wall: i64, is_last: bool) -> Vec<u8> {
        let (mut out, source) = (Vec::new(), self.source);
        let ntp = ((i128::from(wall) << 32) / 1_000_000_000 + (NTP_EPOCH << 32)) as u64;
        let report = [
            0x80c8_0006,
            source,
            (ntp >> 32) as u32,
            ntp as u32,
            self.timestamp(nanos),
            self.sent.0,
            self.sent.1,
        ];
        report
            .into_iter()
            .chain([0x81ca_0004, source])
            .for_each(|word| out.put_u32(word));
        out.put_slice(b"\x01\x07stagger\0\0\0");
        if is_last {
            out.put_u64(0x81cb_0001 << 32 | u64::from(source));
        }
        out
    }
}

/// A NAL unit whole, or else in fragmentation units (RFC 6184 and RFC 7798).
fn fragments(codec: Codec, unit: &[u8]) -> Vec<(Vec<u8>, &[u8])> {
    if unit.len() <= PAYLOAD {
        return vec![(Vec::new(), unit)];
    }
    let (header, kind) = match codec {
        Codec::H264 => (vec![unit[0] & 0xe0 | 28], unit[0] & 31),
        _ => (vec![unit[0] & 0x81 | 49 << 1, unit[1]], unit[0] >> 1 & 63),
    };
    let pieces = unit[header.len()..].chunks(PAYLOAD - 3);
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
        .map(|(at, piece)| (marked(at), piece))
        .collect()
}
