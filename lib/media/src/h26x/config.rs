//! Reads and builds the bodies of `avcC` and `hvcC` boxes (ISO/IEC 14496-15).

use bytes::{Buf, BufMut, Bytes};
use shiguredo_mp4::bitstream::{h264, h265};

use super::nal::{self, Kind};
use crate::{Codec, Error};

/// The longest parameter set that is accepted. Real ones are under a kilobyte.
pub(crate) const MAX_SET_BYTES: usize = 8 << 10;

/// The parts of a decoder configuration that its parameter sets do not repeat.
pub(crate) struct Config<'a> {
    pub codec: Codec,
    /// Bytes in the length before each NAL unit of a frame.
    pub length_size: u8,
    /// The parameter sets, each a whole NAL unit.
    pub sets: Vec<&'a [u8]>,
}

impl<'a> Config<'a> {
    pub fn parse(codec: Codec, body: &'a [u8]) -> Result<Self, Error> {
        let bad = |cause| Error::BadConfig { codec, cause };
        if !codec.is_h26x() {
            return Err(bad("this is not H.264 or H.265"));
        }
        // Early H.265 muxers wrote version 0.
        if !matches!(
            (codec, body.first()),
            (_, Some(1) | None) | (Codec::H265, Some(0))
        ) {
            return Err(bad("the configuration record has an unknown version"));
        }
        Self::parse_fields(codec, body).ok_or(bad("the configuration record is cut short"))
    }

    fn parse_fields(codec: Codec, body: &'a [u8]) -> Option<Self> {
        let mut rest = body.get(nal::length_size_offset(codec)..)?;
        let length_size = (rest.try_get_u8().ok()? & 3) + 1;
        let mut config = Self {
            codec,
            length_size,
            sets: Vec::new(),
        };
        if codec == Codec::H264 {
            // The count of SPSs has five bits, and the count of PPSs eight.
            for mask in [0x1f, 0xff] {
                let count = rest.try_get_u8().ok()? & mask;
                config.take_sets(&mut rest, count.into())?;
            }
        } else {
            for _ in 0..rest.try_get_u8().ok()? {
                let _unit_type = rest.try_get_u8().ok()?;
                let count = rest.try_get_u16().ok()?;
                config.take_sets(&mut rest, count)?;
            }
        }
        Some(config)
    }

    fn take_sets(&mut self, rest: &mut &'a [u8], count: u16) -> Option<()> {
        for _ in 0..count {
            let length = rest.try_get_u16().ok()?;
            let set = rest.split_off(..usize::from(length))?;
            self.sets.extend(Some(set).filter(|set| !set.is_empty()));
        }
        Some(())
    }

    fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &'a [u8]> {
        self.sets
            .iter()
            .copied()
            .filter(move |set| nal::kind(self.codec, set) == kind)
    }

    /// Width and height in pixels, after cropping. These parsers stop before the VUI, which is
    /// where cameras go wrong.
    pub fn dimensions(&self) -> Option<(u16, u16)> {
        self.of_kind(Kind::Sps).find_map(|sps| match self.codec {
            Codec::H264 => h264::parse_sps(sps).ok().map(|sps| (sps.width, sps.height)),
            _ => h265::parse_sps(sps).ok().map(|sps| (sps.width, sps.height)),
        })
    }

    /// Builds the box body. Library builders refuse an SPS that they cannot parse; this needs only
    /// its first bytes. The caller keeps the sets within the limits of their ids.
    pub fn build(&self) -> Result<Bytes, Error> {
        let sps = self.of_kind(Kind::Sps).next().unwrap_or_default();
        let body = if self.codec == Codec::H264 {
            self.avcc(sps)
        } else {
            self.hvcc(sps)
        };
        body.map(Bytes::from).ok_or(Error::BadConfig {
            codec: self.codec,
            cause: "the SPS is cut short",
        })
    }

    fn avcc(&self, sps: &[u8]) -> Option<Vec<u8>> {
        let mut out = vec![1];
        out.put_slice(sps.get(1..4)?);
        out.put_u8(0xfc | (self.length_size - 1));
        for (kind, reserved) in [(Kind::Sps, 0xe0), (Kind::Pps, 0)] {
            out.put_u8(reserved | self.of_kind(kind).count() as u8);
            self.put_sets(&mut out, kind);
        }
        // Profiles other than Baseline, Main and Extended add the chroma format and the bit depths.
        if !matches!(sps[1], 66 | 77 | 88) {
            let (chroma_format_idc, bit_depth_luma_minus8, bit_depth_chroma_minus8) =
                h264::parse_sps(sps).map_or((1, 0, 0), |parsed| {
                    (
                        parsed.chroma_format_idc,
                        parsed.bit_depth_luma_minus8,
                        parsed.bit_depth_chroma_minus8,
                    )
                });
            out.put_slice(&[
                0xfc | chroma_format_idc,
                0xf8 | bit_depth_luma_minus8,
                0xf8 | bit_depth_chroma_minus8,
                0,
            ]);
        }
        Some(out)
    }

    fn hvcc(&self, sps: &[u8]) -> Option<Vec<u8>> {
        // One byte about layers, then the profile, tier and level just as the box wants them.
        let head: Vec<u8> = nal::payload(self.codec, sps).take(13).collect();
        let mut out = vec![1];
        out.put_slice(head.get(1..13)?);
        let (chroma_format_idc, bit_depth_luma_minus8, bit_depth_chroma_minus8) =
            h265::parse_sps(sps).map_or((1, 0, 0), |parsed| {
                (
                    parsed.chroma_format_idc,
                    parsed.bit_depth_luma_minus8,
                    parsed.bit_depth_chroma_minus8,
                )
            });
        out.put_slice(&[
            0xf0,
            0,
            0xfc,
            0xfc | chroma_format_idc,
            0xf8 | bit_depth_luma_minus8,
            0xf8 | bit_depth_chroma_minus8,
        ]);
        let temporal_layers = (head[0] >> 1 & 7).min(6) + 1;
        let temporal_id_nested = head[0] & 1;
        out.put_slice(&[
            0,
            0,
            temporal_layers << 3 | temporal_id_nested << 2 | (self.length_size - 1),
            3,
        ]);
        for (kind, unit_type) in [(Kind::Vps, 32), (Kind::Sps, 33), (Kind::Pps, 34)] {
            out.put_u8(0x80 | unit_type);
            out.put_u16(self.of_kind(kind).count() as u16);
            self.put_sets(&mut out, kind);
        }
        Some(out)
    }

    fn put_sets(&self, out: &mut Vec<u8>, kind: Kind) {
        for set in self.of_kind(kind) {
            out.put_u16(set.len() as u16);
            out.put_slice(set);
        }
    }
}
