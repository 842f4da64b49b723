//! Audio: G.711 and PCM (RFC 3551), AAC (RFC 3640 and 6416), MPEG (RFC 2250) and Opus (RFC 7587).

use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::aac::{AuLayout, Deinterleaver};
use super::{Depacketizer, Format, Output, Packet, Unit};
use crate::aac::latm::Latm;
use crate::aac::{self};
use crate::audio::{self, Header};
use crate::{Codec, Track};

/// Maximum size of an audio frame that spans packets: far more than any real one.
const MAX_FRAGMENTED_BYTES: usize = 64 << 10;

/// How frames are laid out in a packet.
enum PayloadFormat {
    /// A packet is a frame.
    Plain,
    /// AAC behind AU headers (RFC 3640).
    Aac(AuLayout),
    Latm {
        latm: Latm,
        /// Whether the configuration comes in the packets, and not in the SDP.
        is_in_band: bool,
    },
    Mpeg,
}

/// The depacketizer for all audio formats.
pub(super) struct Audio {
    payload_format: PayloadFormat,
    /// The track as the SDP declares it. Headers in the frames may correct it.
    declared: Track,
    track: Option<Arc<Track>>,
    /// The start of a frame that goes on in the next packet.
    partial: Vec<u8>,
    deinterleaver: Deinterleaver,
}

impl Audio {
    pub fn new(id: u8, format: &Format) -> Option<Self> {
        let (codec, config, payload_format) = match &*format.encoding {
            "pcma" | "g711a" => (Codec::Alaw, Bytes::new(), PayloadFormat::Plain),
            "pcmu" | "g711u" => (Codec::Ulaw, Bytes::new(), PayloadFormat::Plain),
            "l8" => (Codec::Pcm, "u8".into(), PayloadFormat::Plain),
            "l16" => (Codec::Pcm, "s16be".into(), PayloadFormat::Plain),
            "l24" => (Codec::Pcm, "s24be".into(), PayloadFormat::Plain),
            "opus" => (Codec::Opus, Bytes::new(), PayloadFormat::Plain),
            "mpa" => (Codec::Mp3, Bytes::new(), PayloadFormat::Mpeg),
            "mpeg4-generic" => {
                let config = Some(Bytes::from(format.config()))
                    .filter(|config| aac::Config::parse(config).is_some());
                let payload_format = PayloadFormat::Aac(AuLayout::new(format)?);
                (
                    Codec::Aac,
                    config.or_else(|| aac::lc_config(format.clock_rate, format.channels))?,
                    payload_format,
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
                    PayloadFormat::Latm { latm, is_in_band },
                )
            }
            _ => return None,
        };
        let sample_rate = Some(format.clock_rate).filter(|&rate| rate > 0)?;
        let channels = format.channels;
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
            payload_format,
            declared,
            track,
            partial: Vec::new(),
            deinterleaver: Deinterleaver::new(format),
        })
    }

    /// The frames that a packet completes. `None` if it makes no sense. For each frame that does not
    /// directly follow the one before, `skipped` is given how many frames lie between.
    fn unpack(&mut self, packet: &Packet, skipped: &mut Vec<u32>) -> Option<Vec<Bytes>> {
        let mut rest = &packet.payload[..];
        match &mut self.payload_format {
            PayloadFormat::Plain => Some(vec![Bytes::copy_from_slice(rest)]),
            &mut PayloadFormat::Aac(layout) => match layout.take_headers(&mut rest, skipped)?[..] {
                // Each piece of a frame states the size of the whole. A wrong size is let pass.
                [size] => {
                    self.partial.extend_from_slice(rest);
                    if self.partial.len() < size && !packet.marker {
                        return Some(Vec::new());
                    }
                    let whole = std::mem::take(&mut self.partial);
                    Some(vec![self.without_adts(&whole)])
                }
                ref sizes => sizes
                    .iter()
                    .map(|&size| Some(self.without_adts(rest.split_off(..size)?)))
                    .collect(),
            },
            PayloadFormat::Latm { latm, is_in_band } => {
                self.partial.extend_from_slice(rest);
                let Some(units) = latm.units(&self.partial, *is_in_band) else {
                    return (!packet.marker).then(Vec::new);
                };
                let track = aac::track_from_config(
                    self.declared.id,
                    self.declared.timescale,
                    latm.config.clone(),
                );
                self.partial.clear();
                self.set_track(track.ok()?);
                Some(units)
            }
            PayloadFormat::Mpeg => {
                self.partial
                    .truncate(rest.try_get_u32().ok()? as usize & 0xffff);
                self.partial.extend_from_slice(rest);
                let mut frames = Vec::new();
                while let Some(header) = Header::parse(Codec::Mp3, &self.partial)
                    .filter(|header| header.length <= self.partial.len())
                {
                    self.set_track(
                        header
                            .track(self.declared.id, self.declared.timescale)
                            .ok()?,
                    );
                    frames.push(self.partial.drain(..header.length).collect());
                }
                Some(frames)
            }
        }
    }

    /// Strips an ADTS header, which some cameras leave on. Its parameters then replace those of the
    /// SDP.
    fn without_adts(&mut self, frame: &[u8]) -> Bytes {
        let header = Header::parse(Codec::Aac, frame).filter(|header| header.length == frame.len());
        if let Some(Ok(track)) = header
            .as_ref()
            .map(|header| header.track(self.declared.id, self.declared.timescale))
        {
            self.set_track(track);
        }
        Bytes::copy_from_slice(&frame[header.map_or(0, |header| header.framing_bytes)..])
    }

    /// Makes `track` current. The `Arc` stays the same if nothing has changed.
    fn set_track(&mut self, track: Track) {
        if self.track.as_deref() != Some(&track) {
            self.track = Some(track.into());
        }
    }
}

impl Depacketizer for Audio {
    fn push(&mut self, packet: &Packet, output: &mut Output) {
        if packet.follows_loss || self.partial.len() > MAX_FRAGMENTED_BYTES {
            self.partial = Vec::new();
            output.has_lost = true;
        }
        let mut skipped = Vec::new();
        let Some(frames) = self.unpack(packet, &mut skipped) else {
            self.partial.clear();
            return output.has_lost |= !packet.payload.is_empty();
        };
        let Some(track) = &self.track else {
            return;
        };
        let mut timestamp = packet.timestamp;
        for (at, data) in frames
            .into_iter()
            .enumerate()
            .filter(|(_, data)| !data.is_empty())
        {
            let duration = audio::duration(track, &data, track.timescale).unwrap_or(0) as u32;
            timestamp = timestamp
                .wrapping_add(duration.wrapping_mul(skipped.get(at).copied().unwrap_or(0)));
            let unit = Unit {
                track: track.clone(),
                timestamp,
                duration,
                key: true,
                data,
                arrival: packet.arrival,
            };
            self.deinterleaver.push(unit, &mut output.units);
            timestamp = timestamp.wrapping_add(duration);
        }
    }

    fn flush(&mut self, output: &mut Output) {
        self.deinterleaver.flush(&mut output.units);
    }

    fn codec(&self) -> Codec {
        self.declared.codec
    }

    fn track(&self) -> Option<&Arc<Track>> {
        self.track.as_ref()
    }
}
