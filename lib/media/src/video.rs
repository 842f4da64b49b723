//! Reads the size of a video frame, and whether it is a key frame, for each codec that tells.

use std::sync::Arc;

use bitstream_io::{BigEndian, BitRead, BitReader};
use bytes::Bytes;

use crate::h26x::{self, AnnexBTrack, nal};
use crate::{Codec, Error, Track};

// The byte that follows a start code.
const MPEG2_PICTURE: u8 = 0x00;
const MPEG2_SEQUENCE: u8 = 0xb3;
const MPEG2_GROUP: u8 = 0xb8;
const MPEG4_GROUP: u8 = 0xb3;
const MPEG4_PICTURE: u8 = 0xb6;
/// Maximum size of the headers before a picture. Real ones take under 200 bytes.
const MAX_HEADERS_BYTES: usize = 4096;

/// Whether decoding can start at this picture, where that can be read from it.
pub fn is_key(track: &Track, data: &[u8]) -> Option<bool> {
    let after = |wanted| {
        start_codes(data)
            .find(|&(_, code, _)| code == wanted)
            .map(|(_, _, rest)| rest)
    };
    match track.codec {
        Codec::H264 | Codec::H265 => Some(h26x::is_key(track, data)),
        Codec::Mjpeg => Some(true),
        Codec::Mpeg2 => Some(after(MPEG2_PICTURE)?.get(1)? >> 3 & 7 == 1),
        Codec::Mpeg4 => Some(after(MPEG4_PICTURE)?.first()? >> 6 == 0),
        Codec::Vp8 => Some(data.first()? & 1 == 0),
        // Profile 3 has one more bit before the two that matter.
        Codec::Vp9 => {
            let header = data.first()?;
            let is_profile_3 = header & 0x30 == 0x30;
            let mask = if is_profile_3 { 0x06 } else { 0x0c };
            Some(header & mask == 0)
        }
        _ => None,
    }
}

/// For each start code: its offset, the byte that names it, and all the data after that.
fn start_codes(data: &[u8]) -> impl Iterator<Item = (usize, u8, &[u8])> {
    let mut from = 0;
    std::iter::from_fn(move || {
        let at = from + nal::find_start_code(&data[from..])?;
        from = at + 3;
        data[from..]
            .split_first()
            .map(|(&code, rest)| (at, code, rest))
    })
}

/// What a start code means for finding where one frame ends and the next begins.
pub(crate) struct Boundary {
    /// Whether the unit begins a new frame, if it follows picture data.
    pub opens: bool,
    /// Whether the unit holds picture data, as opposed to a header.
    pub is_picture: bool,
}

impl Boundary {
    /// Classifies a unit by `head`, the three bytes after its start code.
    pub fn of(codec: Codec, head: &[u8]) -> Self {
        let (opens, is_picture) = match (codec, head.first()) {
            (Codec::Mpeg2, Some(&code)) => (
                matches!(code, MPEG2_PICTURE | MPEG2_SEQUENCE | MPEG2_GROUP),
                code < 0xb0,
            ),
            (Codec::Mpeg4, Some(&code)) => (
                matches!(code, ..0x30 | 0xb0 | 0xb5 | MPEG4_GROUP | MPEG4_PICTURE),
                code == MPEG4_PICTURE,
            ),
            _ => (
                nal::opens_access_unit(codec, head),
                nal::kind(codec, head).is_slice(),
            ),
        };
        Self { opens, is_picture }
    }
}

/// The headers that an MPEG-2 or MPEG-4 frame has before its picture, and the size that they give.
pub(crate) fn headers(codec: Codec, data: &[u8]) -> Option<(&[u8], (u16, u16))> {
    let ends = match codec {
        Codec::Mpeg2 => [MPEG2_GROUP, MPEG2_PICTURE],
        _ => [MPEG4_GROUP, MPEG4_PICTURE],
    };
    let end = start_codes(data)
        .find(|(_, code, _)| ends.contains(code))
        .map_or(data.len(), |(offset, _, _)| offset);
    let headers = Some(&data[..end]).filter(|headers| headers.len() <= MAX_HEADERS_BYTES)?;
    let size = start_codes(headers).find_map(|(_, code, rest)| {
        let mut bits = BitReader::endian(rest, BigEndian);
        match (codec, code) {
            (Codec::Mpeg2, MPEG2_SEQUENCE) => {
                Some((bits.read_var(12).ok()?, bits.read_var(12).ok()?))
            }
            (Codec::Mpeg4, 0x20..0x30) => mpeg4_size(&mut bits).ok(),
            _ => None,
        }
    });
    Some((headers, size?))
}

/// Follows a video object layer (ISO/IEC 14496-2, 6.2.3) as far as its size.
fn mpeg4_size(bits: &mut impl BitRead) -> std::io::Result<(u16, u16)> {
    bits.skip(9)?;
    if bits.read_bit()? {
        bits.skip(7)?; // Version and priority.
    }
    if bits.read_var::<u8>(4)? == 15 {
        bits.skip(16)?; // The shape of a pixel.
    }
    if bits.read_bit()? && bits.read_var::<u8>(4)? & 1 == 1 {
        bits.skip(79)?; // The decoder's buffer.
    }
    bits.skip(3)?;
    let ticks: u32 = bits.read_var(16)?;
    if bits.read_var::<u8>(2)? & 1 == 1 {
        bits.skip(ticks.saturating_sub(1).max(1).ilog2() + 1)?;
    }
    let mut side = || bits.read_var::<u16>(14).map(|marked| marked & 0x1fff);
    Ok((side()?, side()?))
}

/// Width and height from a JPEG image's start-of-frame segment.
fn jpeg_size(data: &[u8]) -> Option<(u16, u16)> {
    let mut rest = data.strip_prefix(&[0xff, 0xd8])?;
    loop {
        rest = match *rest {
            [0xff, 0xc0..=0xc3, _, _, _, h0, h1, w0, w1, ..] => {
                return Some((u16::from_be_bytes([w0, w1]), u16::from_be_bytes([h0, h1])));
            }
            [0xff, 0xff, ..] => &rest[1..],
            [0xff, _, high, low, ..] => {
                rest.get(2 + usize::from(u16::from_be_bytes([high, low]))..)?
            }
            _ => return None,
        };
    }
}

/// Follows a track whose parameters come with its frames: Annex B, MPEG-2, MPEG-4 or MJPEG.
#[derive(Debug)]
pub struct InBand {
    /// The track as its source declared it.
    declared: Track,
    sets: AnnexBTrack,
    current: Option<CurrentTrack>,
}

#[derive(Debug)]
struct CurrentTrack {
    /// The track as the frames last described it.
    parsed: Arc<Track>,
    /// `parsed`, with the declared rotation and pixel aspect ratio.
    merged: Arc<Track>,
}

impl InBand {
    /// The tracks that this yields keep what only the source can say: the id, timescale, rotation
    /// and pixel aspect ratio of `declared`.
    pub fn new(declared: Track) -> Self {
        let sets = AnnexBTrack::new(declared.id, declared.codec, declared.timescale);
        Self {
            declared,
            sets,
            current: None,
        }
    }

    /// The track that a frame belongs to: the same `Arc` until the parameters change, and `None`
    /// until they are known.
    pub fn observe(&mut self, data: &[u8]) -> Result<Option<Arc<Track>>, Error> {
        let Track {
            id,
            codec,
            timescale,
            rotation,
            pixel_aspect,
            ..
        } = self.declared;
        let described = |(config, (width, height)): (&[u8], _)| {
            let config = Bytes::copy_from_slice(config);
            Arc::new(Track {
                config,
                width,
                height,
                ..Track::new(id, codec, timescale)
            })
        };
        let found = match codec {
            Codec::H264 | Codec::H265 => self.sets.observe(data)?,
            Codec::Mjpeg => jpeg_size(data).map(|size| described((&[], size))),
            Codec::Mpeg2 | Codec::Mpeg4 => headers(codec, data).map(described),
            _ => None,
        };
        if let Some(found) = found
            && self
                .current
                .as_ref()
                .is_none_or(|current| current.parsed != found)
        {
            let track = Arc::new(Track {
                rotation,
                pixel_aspect,
                ..Track::clone(&found)
            });
            self.current = Some(CurrentTrack {
                parsed: found,
                merged: track,
            });
        }
        Ok(self.current.as_ref().map(|current| current.merged.clone()))
    }
}
