//! Finds the frames in an audio track's bytes, and wraps frames so that they can be found.
//!
//! Bytes that are no frame are skipped, and AAC that cannot be stored is skipped with a warning.

use std::sync::Arc;

use bytes::Bytes;

use super::CLOCK;
use super::pes::Payload;
use super::tables::StreamEntry;
use crate::aac::latm::Latm;
use crate::aac::{self};
use crate::audio::{Header, dolby, opus};
use crate::container::ts::buffer::{Pending, Sink};
use crate::ticks::rescale;
use crate::{Codec, Error, Frame, Track};

/// Longer than any packet of Opus.
const MAX_OPUS_BYTES: usize = 64 << 10;

/// Cuts the bytes of one audio track into frames.
pub(super) struct Audio {
    id: u8,
    codec: Codec,
    /// The channel count from the program map, for Opus.
    channels: u8,
    latm: Option<Latm>,
    pending: Pending,
    track: Option<Arc<Track>>,
    anchor: Option<Anchor>,
}

/// The last time that the stream stated.
struct Anchor {
    pts: i64,
    /// Samples since then. Counting samples keeps rounding errors from adding up.
    samples: i64,
}

impl Audio {
    pub fn new(id: u8, codec: Codec, entry: StreamEntry) -> Self {
        let channels = entry.channels;
        let latm = entry.is_latm().then(Latm::default);
        Self {
            id,
            codec,
            channels,
            latm,
            pending: Pending::default(),
            track: None,
            anchor: None,
        }
    }

    pub fn push(&mut self, payload: &Payload, sink: &mut Sink) -> Result<(), Error> {
        self.pending.push(payload)?;
        let mut at = 0;
        while let Some(rest) = self
            .pending
            .data
            .get(at..)
            .filter(|rest| rest.len() >= self.min_header_bytes())
        {
            let Some(mut header) = self.header(rest) else {
                at += 1;
                continue;
            };
            if self.codec == Codec::Eac3 {
                while let Some(next) = rest
                    .get(header.length..)
                    .filter(|next| dolby::is_extra_substream(next))
                    && let Some(substream) = Header::parse(Codec::Eac3, next)
                {
                    header.length += substream.length;
                }
                // More channels may follow, until the next frame or the packet's end shows
                // otherwise.
                if rest.len() < header.length + Header::BYTES && !payload.ends_frame {
                    break;
                }
            }
            let Some(body) = rest.get(header.framing_bytes..header.length) else {
                break;
            };
            let body = Bytes::copy_from_slice(body);
            if let Some(stamp) = self.pending.take_timestamps(at) {
                self.anchor = Some(Anchor {
                    pts: stamp.dts + stamp.delay,
                    samples: 0,
                });
            }
            at += header.length;
            self.unwrap(header, body, sink);
        }
        self.pending.discard(at);
        Ok(())
    }

    fn min_header_bytes(&self) -> usize {
        if self.codec == Codec::Opus {
            4
        } else {
            Header::BYTES
        }
    }

    /// Parses the header at the start of `data`: LOAS for LATM, the control header for Opus, or
    /// else the codec's own.
    fn header(&self, data: &[u8]) -> Option<Header> {
        let (framing_bytes, body) = match *data {
            [0x56, high @ 0xe0..=0xff, low, ..] if self.latm.is_some() => {
                (3, usize::from(u16::from_be_bytes([high & 0x1f, low])))
            }
            [0x7f, flags @ 0xe0..=0xff, ref rest @ ..]
                if self.codec == Codec::Opus && flags & 7 == 0 =>
            {
                let length_bytes = rest.iter().take_while(|&&byte| byte == 0xff).count();
                let trims = 2 * (flags & 0x18).count_ones() as usize;
                // Where the length has not all come, this is long enough to wait for it.
                let length =
                    255 * length_bytes + rest.get(length_bytes).map_or(1, |&last| last.into());
                (
                    3 + length_bytes + trims,
                    Some(length).filter(|&length| length < MAX_OPUS_BYTES)?,
                )
            }
            _ if self.latm.is_some() => return None,
            _ => return Header::parse(self.codec, data),
        };
        Some(Header {
            framing_bytes,
            ..Header::new(
                self.codec,
                opus::RATE,
                self.channels,
                0,
                framing_bytes + body,
            )
        })
    }

    /// Emits the frames in the `body` that follows `header`.
    fn unwrap(&mut self, mut header: Header, body: Bytes, sink: &mut Sink) {
        if let Some(latm) = &mut self.latm {
            let Some(units) = latm.units(&body, true) else {
                return sink
                    .warnings
                    .add("skipped AAC that is damaged, or wrapped in an unusual way");
            };
            header.config = latm.config.clone();
            for unit in units {
                self.emit(&header, unit, sink);
            }
        } else if header.codec == Codec::Aac
            && header.config.get(1).is_some_and(|byte| byte & 0x78 == 0)
        {
            sink.warnings
                .skipped("AAC in an unusual layout of channels");
        } else if header.codec == Codec::Aac && header.samples > 1024 {
            sink.warnings
                .skipped("AAC with several blocks in an ADTS frame");
        } else {
            self.emit(&header, body, sink);
        }
    }

    fn emit(&mut self, header: &Header, data: Bytes, sink: &mut Sink) {
        let Some(anchor) = &mut self.anchor else {
            return;
        };
        let Ok(found) = header.track(self.id, CLOCK) else {
            return;
        };
        let track = self
            .track
            .take()
            .filter(|track| **track == found)
            .unwrap_or_else(|| found.into());
        let rate = track.sample_rate;
        let dts = anchor.pts + rescale(anchor.samples, rate, CLOCK);
        let duration = crate::audio::duration(&track, &data, rate).unwrap_or(0);
        anchor.samples += duration;
        sink.frames.push(Frame {
            duration: rescale(duration, rate, CLOCK) as u32,
            ..Frame::new(track.clone(), dts, true, data)
        });
        self.track = Some(track);
    }
}

/// The bytes that go before a frame in MPEG-TS, or `None` if no header can describe it.
pub(super) fn framing_bytes(Frame { track, data, .. }: &Frame) -> Option<Vec<u8>> {
    Some(match track.codec {
        Codec::Aac => aac::Config::parse(&track.config)?
            .adts_header(data.len())?
            .to_vec(),
        Codec::Opus => [
            vec![0x7f, 0xe0],
            vec![0xff; data.len() / 255],
            vec![(data.len() % 255) as u8],
        ]
        .concat(),
        _ => Vec::new(),
    })
}
