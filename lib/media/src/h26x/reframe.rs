//! Moves NAL units between start codes and length prefixes. The units themselves are not changed.

use super::config::Config;
use super::nal::{self, Framing, Kind};
use crate::{Codec, Frame, Track};

const START_CODE: [u8; 4] = [0, 0, 0, 1];
// Access unit delimiters that allow any type of slice.
const H264_DELIMITER: &[u8] = &[0x09, 0xf0];
const H265_DELIMITER: &[u8] = &[0x46, 0x01, 0x50];

/// The track's configuration, changed to describe four-byte lengths.
pub(crate) fn config_with_long_prefixes(track: &Track) -> Vec<u8> {
    let mut config = track.config.to_vec();
    if let Some(byte) = config.get_mut(nal::length_size_offset(track.codec)) {
        *byte |= 3;
    }
    config
}

/// The parameter sets in a track's configuration.
pub(crate) fn parameter_sets(track: &Track) -> Vec<&[u8]> {
    Config::parse(track.codec, &track.config)
        .map(|config| config.sets)
        .unwrap_or_default()
}

/// Appends `sets` and then the frame, with four-byte lengths and no access unit delimiter.
pub(crate) fn to_prefixed(frame: &Frame, sets: &[&[u8]], out: &mut Vec<u8>) {
    let units = nal::units(Framing::of(&frame.track), &frame.data)
        .filter(|unit| nal::kind(frame.track.codec, unit) != Kind::Delimiter);
    for unit in sets.iter().copied().chain(units) {
        out.extend_from_slice(&(unit.len() as u32).to_be_bytes());
        out.extend_from_slice(unit);
    }
}

/// Appends the frame with start codes. It gains a delimiter if it has none, and if `with_sets`, the
/// track's parameter sets unless it carries its own. A rotated track also gains an SEI unit that
/// states the rotation.
pub(crate) fn to_annex_b(frame: &Frame, with_sets: bool, out: &mut Vec<u8>) {
    let track = &*frame.track;
    let codec = frame.track.codec;
    let framing = Framing::of(track);
    let put = |out: &mut Vec<u8>, unit: &[u8]| {
        out.extend_from_slice(&START_CODE);
        out.extend_from_slice(unit);
    };
    let kinds =
        || nal::leading_units(codec, framing, &frame.data).map(|unit| nal::kind(codec, unit));
    let has = |wanted| kinds().any(|kind| kind == wanted);
    let delimited = kinds().next() == Some(Kind::Delimiter);
    let add_sets = with_sets
        && !(has(Kind::Sps) && has(Kind::Pps) && (codec == Codec::H264 || has(Kind::Vps)));

    let mut units = nal::units(framing, &frame.data);
    if !delimited {
        let delimiter = if codec == Codec::H264 {
            H264_DELIMITER
        } else {
            H265_DELIMITER
        };
        put(out, delimiter);
    }
    if framing == Framing::AnnexB && !add_sets && track.rotation == 0 {
        return out.extend_from_slice(&frame.data);
    }
    if delimited && let Some(delimiter) = units.next() {
        put(out, delimiter);
    }
    if add_sets {
        for set in parameter_sets(track) {
            put(out, set);
        }
    }
    let mut orientation_sei = (track.rotation != 0).then(|| orientation_sei(codec, track.rotation));
    for unit in units {
        if let Some(message) = orientation_sei.take_if(|_| nal::kind(codec, unit).is_slice()) {
            put(out, &message);
        }
        put(out, unit);
    }
}

/// Builds a display orientation SEI unit for a clockwise `rotation` in degrees.
fn orientation_sei(codec: Codec, rotation: u16) -> Vec<u8> {
    const DISPLAY_ORIENTATION: u8 = 47;
    let anticlockwise = (360 - u32::from(rotation % 360)) * 65_536 / 360 % 65_536;
    // Three flags, the angle, how long it holds, and a bit that ends the message.
    let (header, ending): (&[u8], _) = if codec == Codec::H264 {
        (&[6], 0b01001)
    } else {
        (&[39 << 1, 1], 0b11000)
    };
    let fields = (anticlockwise << 5 | ending).to_be_bytes();
    [header, &[DISPLAY_ORIENTATION, 3], &fields[1..], &[0x80]].concat()
}
