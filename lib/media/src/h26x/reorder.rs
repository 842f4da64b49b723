//! Reads from an SPS how far a stream reorders its pictures, so that decode times can be given
//! without waiting to see what follows.

use h264_reader::nal::sps::{FrameMbsFlags, PicOrderCntType, SeqParameterSet};
use h264_reader::rbsp::{BitRead, BitReader, BitReaderError, decode_nal};

use super::nal::{self, Kind};
use super::reframe;
use crate::{Codec, Track};

/// Maximum reorder depth in pictures. Neither standard lets a decoder hold more.
const MAX_DEPTH: u32 = 16;
const BASELINE_PROFILE: u8 = 66;

/// The maximum number of pictures that precede any picture in decoding order and follow it in
/// display order, if the track's SPS says.
pub fn reorder_depth(track: &Track) -> Option<usize> {
    let sets = reframe::parameter_sets(track);
    declared_depth(
        track.codec,
        sets.iter()
            .find(|set| nal::kind(track.codec, set) == Kind::Sps)?,
    )
}

fn declared_depth(codec: Codec, sps: &[u8]) -> Option<usize> {
    // This drops the first byte of the header, and the emulation prevention bytes.
    let rbsp = decode_nal(sps).ok()?;
    let depth = if codec == Codec::H264 {
        h264_depth(&rbsp)
    } else {
        h265_depth(&rbsp).ok()
    };
    depth.map(|depth| depth.min(MAX_DEPTH) as usize)
}

fn h264_depth(rbsp: &[u8]) -> Option<u32> {
    if rbsp.first() == Some(&BASELINE_PROFILE) {
        return Some(0);
    }
    let sps = SeqParameterSet::from_bits(BitReader::new(rbsp)).ok()?;
    if matches!(sps.pic_order_cnt, PicOrderCntType::TypeTwo) {
        return Some(0);
    }
    let frames = sps
        .vui_parameters?
        .bitstream_restrictions?
        .max_num_reorder_frames;
    // Each field of an interlaced frame may be sent as a picture of its own.
    let is_progressive = matches!(sps.frame_mbs_flags, FrameMbsFlags::Frames);
    Some(if is_progressive {
        frames
    } else {
        frames.saturating_mul(2)
    })
}

/// Follows H.265 section 7.3.2.2 as far as `sps_max_num_reorder_pics`.
fn h265_depth(rbsp: &[u8]) -> Result<u32, BitReaderError> {
    let mut bits = BitReader::new(rbsp);
    bits.skip(8 + 4, "rest of the header, VPS id")?;
    let sub_layers: u32 = bits.read(3, "sub-layers")?;
    bits.skip(1 + 96, "nesting, profile, tier, level")?;
    if sub_layers > 0 {
        let mut length = 2 * (8 - sub_layers);
        for _ in 0..sub_layers {
            length += 88 * u32::from(bits.read_bool("has a profile")?);
            length += 8 * u32::from(bits.read_bool("has a level")?);
        }
        bits.skip(length, "sub-layer profiles and levels")?;
    }
    bits.read_ue("SPS id")?;
    if bits.read_ue("chroma format")? == 3 {
        bits.skip(1, "separate planes")?;
    }
    skip_ue(&mut bits, 2, "width, height")?;
    if bits.read_bool("is cropped")? {
        skip_ue(&mut bits, 4, "margins")?;
    }
    skip_ue(&mut bits, 3, "bit depths, order count width")?;
    if bits.read_bool("has limits for each sub-layer")? {
        skip_ue(&mut bits, 3 * sub_layers, "limits of the lower sub-layers")?;
    }
    bits.read_ue("buffer size")?;
    bits.read_ue("reorder depth")
}

/// Skips `count` Exp-Golomb numbers.
fn skip_ue(bits: &mut impl BitRead, count: u32, name: &'static str) -> Result<(), BitReaderError> {
    for _ in 0..count {
        bits.read_ue(name)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// SPSs from x264 (baseline, and with B-frames) and from x265 (with B-frames).
    const SPS: &str = "6742c00ad9047b011000000300100000030320f1226480";
    const B_FRAME_SPS: &str = "6764000aacd9420db011000003000100000300320f122596";
    const H265_SPS: &str =
        "42010101600000030090000003000003001ea020810596566924caf0168080000003008000000c84";

    fn unhex(text: &str) -> Vec<u8> {
        hex::decode(text).unwrap()
    }

    #[test]
    fn the_depth_is_what_the_encoder_was_set_to() {
        assert_eq!(declared_depth(Codec::H264, &unhex(SPS)), Some(0));
        assert_eq!(declared_depth(Codec::H264, &unhex(B_FRAME_SPS)), Some(2));
        assert_eq!(declared_depth(Codec::H265, &unhex(H265_SPS)), Some(2));
    }

    #[test]
    fn a_set_that_is_cut_short_declares_nothing() {
        for (codec, sps) in [(Codec::H264, B_FRAME_SPS), (Codec::H265, H265_SPS)] {
            for length in 1..20 {
                assert_eq!(declared_depth(codec, &unhex(sps)[..length]), None);
            }
        }
    }
}
