//! Splits an access unit into NAL units, and reads the first few fields of one.
//!
//! Cameras pad, truncate and bend these, so nothing here fails: what cannot be read is passed over.

use bitstream_io::{BigEndian, BitRead, BitReader};

use crate::{Codec, Track};

/// How the NAL units of a frame are separated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    /// Each unit follows a start code.
    AnnexB,
    /// Each unit follows its length, which takes this many bytes.
    Prefixed(usize),
}

impl Framing {
    pub fn of(track: &Track) -> Self {
        if track.annex_b {
            return Self::AnnexB;
        }
        let at = length_size_offset(track.codec);
        Self::Prefixed(
            track
                .config
                .get(at)
                .map_or(4, |byte| usize::from(byte & 3) + 1),
        )
    }
}

/// Offset of the byte that holds `lengthSizeMinusOne` in an `avcC` or `hvcC` body.
pub(crate) fn length_size_offset(codec: Codec) -> usize {
    if codec == Codec::H264 { 4 } else { 21 }
}

/// The NAL units of `data`, none of them empty.
pub(crate) fn units(framing: Framing, mut data: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || match framing {
        Framing::AnnexB => {
            let rest = &data[find_start_code(data)? + 3..];
            let (unit, rest) = rest.split_at(find_start_code(rest).unwrap_or(rest.len()));
            data = rest;
            // A unit never ends in zero: those are padding, or part of a four-byte start code.
            let last_nonzero = unit.iter().rposition(|&byte| byte != 0);
            Some(&unit[..last_nonzero.map_or(0, |last| last + 1)])
        }
        Framing::Prefixed(size) => {
            let (prefix, rest) = data.split_at_checked(size)?;
            let length = prefix
                .iter()
                .fold(0, |sum, &byte| sum << 8 | usize::from(byte));
            let (unit, rest) = rest.split_at(length.min(rest.len()));
            data = rest;
            Some(unit)
        }
    })
    .filter(|unit| !unit.is_empty())
}

/// The units up to the first slice. That slice comes last, and is not cut at its end: finding the
/// end would mean searching the bulk of the frame.
pub(crate) fn leading_units(
    codec: Codec,
    framing: Framing,
    data: &[u8],
) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(data);
    let mut prefixed = units(framing, data);
    std::iter::from_fn(move || {
        let data = rest.take()?;
        let (unit, after) = if framing == Framing::AnnexB {
            let start = find_start_code(data)?;
            let tail = &data[start + 3..];
            if kind(codec, tail).is_slice() {
                return Some(tail);
            }
            (units(framing, &data[start..]).next()?, tail)
        } else {
            (prefixed.next()?, data)
        };
        rest = (!kind(codec, unit).is_slice()).then_some(after);
        Some(unit)
    })
}

/// Offset of the first three-byte start code in `data`.
pub(crate) fn find_start_code(data: &[u8]) -> Option<usize> {
    static FINDER: std::sync::LazyLock<memchr::memmem::Finder> =
        std::sync::LazyLock::new(|| memchr::memmem::Finder::new(&[0, 0, 1]));
    FINDER.find(data)
}

/// The NAL unit types that matter outside a decoder, in the order that an access unit has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Delimiter,
    Vps,
    Sps,
    Pps,
    /// SEI that precedes its picture.
    Sei,
    /// Part of an IDR picture in H.264, or of any IRAP picture in H.265.
    KeySlice,
    Slice,
    Other,
}

impl Kind {
    pub fn is_slice(self) -> bool {
        matches!(self, Self::KeySlice | Self::Slice)
    }
}

/// Classifies a NAL unit by the `nal_unit_type` in its header.
pub(crate) fn kind(codec: Codec, unit: &[u8]) -> Kind {
    match (codec, unit) {
        (Codec::H264, [header, ..]) => match header & 0x1f {
            1..=4 => Kind::Slice,
            5 => Kind::KeySlice,
            6 => Kind::Sei,
            7 => Kind::Sps,
            8 => Kind::Pps,
            9 => Kind::Delimiter,
            _ => Kind::Other,
        },
        // Layers above the base have sets and slices of their own, which ride along unread.
        (Codec::H265, [header, layer, ..]) if header & 1 == 0 && layer >> 3 == 0 => {
            match header >> 1 & 0x3f {
                16..=23 => Kind::KeySlice,
                0..=31 => Kind::Slice,
                32 => Kind::Vps,
                33 => Kind::Sps,
                34 => Kind::Pps,
                35 => Kind::Delimiter,
                39 => Kind::Sei,
                _ => Kind::Other,
            }
        }
        _ => Kind::Other,
    }
}

/// Length of a NAL unit's header, in bytes.
pub(crate) fn header_len(codec: Codec) -> usize {
    if codec == Codec::H264 { 1 } else { 2 }
}

/// A unit's RBSP: the bytes after its header, without the emulation prevention bytes.
pub(crate) fn payload(codec: Codec, unit: &[u8]) -> impl Iterator<Item = u8> {
    let mut zeros = 0;
    unit.iter()
        .copied()
        .skip(header_len(codec))
        .filter(move |&byte| {
            let escape = zeros >= 2 && byte == 3;
            zeros = if byte == 0 { zeros + 1 } else { 0 };
            !escape
        })
}

/// The id of a parameter set. `None` for any other unit, and for an id out of range.
pub(crate) fn parameter_set_id(codec: Codec, unit: &[u8]) -> Option<u32> {
    let kind = kind(codec, unit);
    let limit = match kind {
        Kind::Vps => 16,
        // An `avcC` box has room for one set fewer than there are ids.
        Kind::Sps => 31,
        Kind::Pps => 255,
        _ => return None,
    };
    let head: Vec<u8> = payload(codec, unit).take(128).collect();
    let mut bits = BitReader::endian(head.as_slice(), BigEndian);
    match (codec, kind) {
        (_, Kind::Vps) => return bits.read_var(4).ok(),
        (Codec::H264, Kind::Sps) => bits.skip(24).ok()?,
        (_, Kind::Sps) => skip_h265_profiles(&mut bits)?,
        _ => {}
    }
    read_ue(&mut bits).filter(|&id| id < limit)
}

/// Skips an H.265 SPS from its start to the end of `profile_tier_level`.
fn skip_h265_profiles(bits: &mut impl BitRead) -> Option<()> {
    let max_sub_layers_minus1 = bits.read_var::<u32>(8).ok()? >> 1 & 7;
    bits.skip(96).ok()?;
    if max_sub_layers_minus1 > 0 {
        let present: u32 = bits.read_var(16).ok()?;
        for flags in (0..max_sub_layers_minus1).map(|layer| present >> (14 - 2 * layer)) {
            bits.skip((flags >> 1 & 1) * 88 + (flags & 1) * 8).ok()?;
        }
    }
    Some(())
}

/// Whether an SEI unit holds a recovery point.
pub(crate) fn has_recovery_point(codec: Codec, unit: &[u8]) -> bool {
    const RECOVERY_POINT: usize = 6;
    fn number(bytes: &mut impl Iterator<Item = u8>) -> Option<usize> {
        let mut sum = 0usize;
        loop {
            let byte = bytes.next()?;
            sum = sum.checked_add(byte.into())?;
            if byte != 0xff {
                return Some(sum);
            }
        }
    }
    let mut bytes = payload(codec, unit);
    while let (Some(payload_type), Some(payload_size)) = (number(&mut bytes), number(&mut bytes)) {
        if payload_type == RECOVERY_POINT {
            return true;
        }
        for _ in bytes.by_ref().take(payload_size) {}
    }
    false
}

/// The `slice_type` of an H.264 slice.
pub(crate) fn slice_type(unit: &[u8]) -> Option<u32> {
    let head: Vec<u8> = payload(Codec::H264, unit).take(16).collect();
    let mut bits = BitReader::endian(head.as_slice(), BigEndian);
    read_ue(&mut bits).and_then(|_first_macroblock| read_ue(&mut bits))
}

/// Reads an unsigned Exp-Golomb number, `ue(v)`.
fn read_ue(bits: &mut impl BitRead) -> Option<u32> {
    let zeros = bits.read_unary::<1>().ok().filter(|&zeros| zeros < 32)?;
    let suffix = if zeros == 0 {
        0
    } else {
        bits.read_var::<u32>(zeros).ok()?
    };
    Some((1 << zeros) - 1 + suffix)
}

/// Whether this unit, coming after a slice, begins the next access unit. It needs the header and
/// one more byte.
pub(crate) fn opens_access_unit(codec: Codec, unit: &[u8]) -> bool {
    match kind(codec, unit) {
        Kind::Other => false,
        // In both codecs, the first bit is set only in a picture's first slice.
        Kind::Slice | Kind::KeySlice => {
            let is_partition = codec == Codec::H264 && matches!(unit[0] & 0x1f, 3 | 4);
            !is_partition
                && unit
                    .get(header_len(codec))
                    .is_some_and(|byte| byte & 0x80 != 0)
        }
        _ => true,
    }
}
