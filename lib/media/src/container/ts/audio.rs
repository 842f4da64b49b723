//! Finds the frames in a sound track's bytes, and wraps frames so that they can be found.

use std::sync::Arc;

use bytes::Bytes;

use super::CLOCK;
use super::pes::Piece;
use super::tables::Listing;
use crate::aac::latm::Latm;
use crate::aac::{self};
use crate::audio::{Header, dolby, opus};
use crate::container::ts::buffer::{Pending, Sink};
use crate::ticks::rescale;
use crate::{Codec, Error, Frame, Track};

/// Longer than any packet of Opus.
const MAX_OPUS_BYTES: usize = 64 << 10;

pub(super) struct Sound {
    id: u8,
    codec: Codec,
    channels: u8,
    latm: Option<Latm>,
    pending: Pending,
    track: Option<Arc<Track>>,
    /// The last stated time, and the samples since. Counting those keeps rounding from adding up.
    anchor: Option<(i64, i64)>,
}

impl Sound {
    pub fn new(id: u8, codec: Codec, listing: Listing) -> Self {
        let (channels, latm) = (listing.channels, listing.is_latm().then(Latm::default));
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

    pub fn push(&mut self, piece: &Piece, sink: &mut Sink) -> Result<(), Error> {
        self.pending.push(piece)?;
        let mut at = 0;
        while let Some(rest) = self
            .pending
            .data
            .get(at..)
            .filter(|rest| rest.len() >= self.least_bytes())
        {
            let Some(mut header) = self.header(rest) else {
                at += 1;
                continue;
            };
            if self.codec == Codec::Eac3 {
                while let Some(next) = rest
                    .get(header.length..)
                    .filter(|next| dolby::is_supplement(next))
                    && let Some(supplement) = Header::parse(Codec::Eac3, next)
                {
                    header.length += supplement.length;
                }
                // More channels may follow, until the next frame or the packet's end shows otherwise.
                if rest.len() < header.length + Header::BYTES && !piece.ends_frame {
                    break;
                }
            }
            let Some(body) = rest.get(header.wrapping..header.length) else {
                break;
            };
            let body = Bytes::copy_from_slice(body);
            if let Some(stamp) = self.pending.stamp_for(at) {
                self.anchor = Some((stamp.dts + stamp.delay, 0));
            }
            at += header.length;
            self.unwrap(header, body, sink);
        }
        self.pending.discard(at);
        Ok(())
    }

    fn least_bytes(&self) -> usize {
        if self.codec == Codec::Opus {
            4
        } else {
            Header::BYTES
        }
    }

    fn header(&self, data: &[u8]) -> Option<Header> {
        let (wrapping, body) = match *data {
            [0x56, high @ 0xe0..=0xff, low, ..] if self.latm.is_some() => {
                (3, usize::from(u16::from_be_bytes([high & 0x1f, low])))
            }
            [0x7f, flags @ 0xe0..=0xff, ref rest @ ..]
                if self.codec == Codec::Opus && flags & 7 == 0 =>
            {
                let full = rest.iter().take_while(|&&byte| byte == 0xff).count();
                let trims = 2 * (flags & 0x18).count_ones() as usize;
                // Where the length has not all come, this is long enough to wait for it.
                let length = 255 * full + rest.get(full).map_or(1, |&last| last.into());
                (
                    3 + full + trims,
                    Some(length).filter(|&length| length < MAX_OPUS_BYTES)?,
                )
            }
            _ if self.latm.is_some() => return None,
            _ => return Header::parse(self.codec, data),
        };
        Some(Header {
            wrapping,
            ..Header::bare(self.codec, opus::RATE, self.channels, 0, wrapping + body)
        })
    }

    fn unwrap(&mut self, mut header: Header, body: Bytes, sink: &mut Sink) {
        if let Some(latm) = &mut self.latm {
            let Some(units) = latm.units(&body, true) else {
                return sink
                    .warnings
                    .add("skipped AAC that is damaged, or wrapped in an unusual way");
            };
            header.config = latm.config.clone();
            units
                .into_iter()
                .for_each(|unit| self.emit(&header, unit, sink));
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
        let (Some((anchor, samples)), Ok(found)) = (&mut self.anchor, header.track(self.id, CLOCK))
        else {
            return;
        };
        let track = self
            .track
            .take()
            .filter(|track| **track == found)
            .unwrap_or_else(|| found.into());
        let (dts, rate) = (
            *anchor + rescale(*samples, track.sample_rate, CLOCK),
            track.sample_rate,
        );
        let lasts = crate::audio::duration(&track, &data, rate).unwrap_or(0);
        *samples += lasts;
        sink.frames.push(Frame {
            duration: rescale(lasts, rate, CLOCK) as u32,
            ..Frame::new(track.clone(), dts, true, data)
        });
        self.track = Some(track);
    }
}

/// What goes before a frame, or `None` if nothing can describe it.
pub(super) fn wrapping(Frame { track, data, .. }: &Frame) -> Option<Vec<u8>> {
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
