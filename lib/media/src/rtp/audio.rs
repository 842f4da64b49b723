//! Sound: G.711 and PCM (RFC 3551), AAC (RFC 3640 and 6416), MPEG (RFC 2250) and Opus (RFC 7587).

use std::sync::Arc;

use bitstream_io::{BigEndian, BitRead, BitReader};
use bytes::{Buf, Bytes};

use super::{Depacketizer, Format, Output, Packet, Unit};
use crate::aac::latm::Latm;
use crate::aac::{self};
use crate::audio::{self, Header};
use crate::{Codec, Track};

/// Far more than any frame of sound that is sent in pieces.
const MAX_PIECED_BYTES: usize = 64 << 10;

enum Layout {
    /// A packet is a frame.
    Plain,
    /// The bits in the size of each frame, in the first one's index, and in each later one's.
    Aac([u32; 3]),
    Latm {
        latm: Latm,
        is_in_band: bool,
    },
    Mpeg,
}

pub(super) struct Sound {
    layout: Layout,
    /// All but what the frames say.
    declared: Track,
    track: Option<Arc<Track>>,
    /// The start of a frame that goes on in the next packet.
    piece: Vec<u8>,
}

impl Sound {
    pub fn new(id: u8, format: &Format) -> Option<Self> {
        let bits = |name, usual| {
            format
                .parameter(name)
                .and_then(|text| text.parse().ok())
                .filter(|&bits| bits <= 16)
                .unwrap_or(usual)
        };
        let (codec, config, layout) = match &*format.encoding {
            "pcma" | "g711a" => (Codec::Alaw, Bytes::new(), Layout::Plain),
            "pcmu" | "g711u" => (Codec::Ulaw, Bytes::new(), Layout::Plain),
            "l8" => (Codec::Pcm, "u8".into(), Layout::Plain),
            "l16" => (Codec::Pcm, "s16be".into(), Layout::Plain),
            "l24" => (Codec::Pcm, "s24be".into(), Layout::Plain),
            "opus" => (Codec::Opus, Bytes::new(), Layout::Plain),
            "mpa" => (Codec::Mp3, Bytes::new(), Layout::Mpeg),
            "mpeg4-generic" => {
                let config = Some(Bytes::from(format.config()))
                    .filter(|config| aac::Config::parse(config).is_some());
                let layout = Layout::Aac([
                    bits("sizelength", 13),
                    bits("indexlength", 3),
                    bits("indexdeltalength", 3),
                ]);
                (
                    Codec::Aac,
                    config.or_else(|| aac::plain_config(format.clock_rate, format.channels))?,
                    layout,
                )
            }
            "mp4a-latm" => {
                let given = Latm::configured(&format.config());
                let is_in_band = format
                    .parameter("cpresent")
                    .map_or(given.is_none(), |value| value != "0");
                let latm = given.or(is_in_band.then(Latm::default))?;
                (
                    Codec::Aac,
                    latm.config.clone(),
                    Layout::Latm { latm, is_in_band },
                )
            }
            _ => return None,
        };
        let (sample_rate, channels) = (
            Some(format.clock_rate).filter(|&rate| rate > 0)?,
            format.channels,
        );
        let declared = Track {
            config,
            sample_rate,
            channels,
            ..Track::new(id, codec, sample_rate)
        };
        let track = audio::complete(declared.clone())
            .ok()
            .filter(|_| codec != Codec::Mp3)
            .map(Arc::new);
        Some(Self {
            layout,
            declared,
            track,
            piece: Vec::new(),
        })
    }

    /// The frames that a packet completes. `None` if it makes no sense.
    fn unpack(&mut self, packet: &Packet) -> Option<Vec<Bytes>> {
        let mut rest = &packet.payload[..];
        match &mut self.layout {
            Layout::Plain => Some(vec![Bytes::copy_from_slice(rest)]),
            &mut Layout::Aac(widths) => match aac_sizes(&mut rest, widths)?[..] {
                // Each piece of a frame states the size of the whole. A wrong size is let pass.
                [size] => {
                    self.piece.extend_from_slice(rest);
                    let whole = (self.piece.len() >= size || packet.marker)
                        .then(|| std::mem::take(&mut self.piece));
                    Some(
                        whole
                            .map(|whole| self.without_adts(&whole))
                            .into_iter()
                            .collect(),
                    )
                }
                ref sizes => sizes
                    .iter()
                    .map(|&size| Some(self.without_adts(rest.split_off(..size)?)))
                    .collect(),
            },
            Layout::Latm { latm, is_in_band } => {
                self.piece.extend_from_slice(rest);
                let Some(units) = latm.units(&self.piece, *is_in_band) else {
                    return (!packet.marker).then(Vec::new);
                };
                let track = aac::track_from_config(
                    self.declared.id,
                    self.declared.timescale,
                    latm.config.clone(),
                );
                self.piece.clear();
                self.adopt(track.ok()?);
                Some(units)
            }
            Layout::Mpeg => {
                self.piece
                    .truncate(rest.try_get_u32().ok()? as usize & 0xffff);
                self.piece.extend_from_slice(rest);
                let mut frames = Vec::new();
                while let Some(header) = Header::parse(Codec::Mp3, &self.piece)
                    .filter(|header| header.length <= self.piece.len())
                {
                    self.adopt(
                        header
                            .track(self.declared.id, self.declared.timescale)
                            .ok()?,
                    );
                    frames.push(self.piece.drain(..header.length).collect());
                }
                Some(frames)
            }
        }
    }

    /// Some cameras leave on the header that their encoder wrote, which is then the better guide.
    fn without_adts(&mut self, frame: &[u8]) -> Bytes {
        let header = Header::parse(Codec::Aac, frame).filter(|header| header.length == frame.len());
        if let Some(Ok(track)) = header
            .as_ref()
            .map(|header| header.track(self.declared.id, self.declared.timescale))
        {
            self.adopt(track);
        }
        Bytes::copy_from_slice(&frame[header.map_or(0, |header| header.wrapping)..])
    }

    fn adopt(&mut self, track: Track) {
        self.track = self
            .track
            .take()
            .filter(|known| **known == track)
            .or_else(|| Some(track.into()));
    }
}

fn aac_sizes(payload: &mut &[u8], [size, index, step]: [u32; 3]) -> Option<Vec<usize>> {
    let length = u32::from(payload.try_get_u16().ok()?);
    let mut bits = BitReader::endian(payload.split_off(..length.div_ceil(8) as usize)?, BigEndian);
    let further = length.checked_sub(size + index).filter(|_| size > 0)? / (size + step);
    let mut next = |skipped| Some((bits.read_var::<u32>(size + skipped).ok()? >> skipped) as usize);
    (0..=further)
        .map(|number| next(if number == 0 { index } else { step }))
        .collect()
}

impl Depacketizer for Sound {
    fn push(&mut self, packet: &Packet, output: &mut Output) {
        if packet.follows_loss || self.piece.len() > MAX_PIECED_BYTES {
            (self.piece, output.has_lost) = (Vec::new(), true);
        }
        let Some(frames) = self.unpack(packet) else {
            self.piece.clear();
            return output.has_lost |= !packet.payload.is_empty();
        };
        let (Some(track), mut timestamp) = (&self.track, packet.timestamp) else {
            return;
        };
        for data in frames.into_iter().filter(|data| !data.is_empty()) {
            let duration = audio::duration(track, &data, track.timescale).unwrap_or(0) as u32;
            output.units.push(Unit {
                track: track.clone(),
                timestamp,
                duration,
                key: true,
                data,
                arrival: packet.arrival,
            });
            timestamp = timestamp.wrapping_add(duration);
        }
    }

    fn codec(&self) -> Codec {
        self.declared.codec
    }

    fn track(&self) -> Option<&Arc<Track>> {
        self.track.as_ref()
    }
}
