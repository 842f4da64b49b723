//! The elements before the first cluster: what the file is, what is in it, and where.

use bytes::BufMut;

use super::ebml::{self, Ebml, id};
use crate::container::display_size;
use crate::h26x::reframe;
use crate::{Codec, Track};

/// Bytes that are kept at the start of the segment.
pub(super) const ROOM: usize = 4096;
/// The rest of the room is for the seek head and the segment's information.
pub(super) const MAX_TRACKS_BYTES: usize = ROOM - 2 * SEEK_HEAD_ROOM;
const SEEK_HEAD_ROOM: usize = 128;

/// The list of tracks, or where it went because it did not fit at the start.
pub(super) enum Tracks {
    Here(Vec<u8>),
    At(Option<u64>),
}

/// Everything up to the segment's body. Its length does not depend on the size.
pub(super) fn file_start(segment_size: Option<u64>) -> Vec<u8> {
    const UNKNOWN: u64 = (1 << 56) - 1;
    let mut out = Vec::new();
    out.nest(id::EBML, |out| {
        out.bytes(id::DOC_TYPE, b"matroska");
        out.uint(id::DOC_TYPE_VERSION, 4);
        out.uint(id::DOC_TYPE_READ_VERSION, 2);
    });
    out.put_u32(id::SEGMENT);
    out.put_u64(1 << 56 | segment_size.unwrap_or(UNKNOWN));
    out
}

/// The first `ROOM` bytes of the segment's body.
pub(super) fn segment_start(duration_millis: i64, tracks: &Tracks, cues: Option<u64>) -> Vec<u8> {
    let mut rest = Vec::new();
    rest.nest(id::INFO, |out| {
        out.uint(id::TIMESTAMP_SCALE, 1_000_000);
        out.float(id::DURATION, duration_millis as f64);
        out.bytes(id::MUXING_APP, b"Stagger");
        out.bytes(id::WRITING_APP, b"Stagger");
    });
    let tracks = match tracks {
        Tracks::At(position) => *position,
        Tracks::Here(body) => {
            let position = SEEK_HEAD_ROOM + rest.len();
            rest.bytes(id::TRACKS, body);
            Some(position as u64)
        }
    };
    let mut out = Vec::new();
    out.nest(id::SEEK_HEAD, |out| {
        let info = Some(SEEK_HEAD_ROOM as u64);
        for (target, position) in [(id::INFO, info), (id::TRACKS, tracks), (id::CUES, cues)] {
            let Some(position) = position else { continue };
            out.nest(id::SEEK, |out| {
                out.bytes(id::SEEK_ID, &target.to_be_bytes());
                out.uint(id::SEEK_POSITION, position);
            });
        }
    });
    out.extend(ebml::void(SEEK_HEAD_ROOM - out.len()));
    out.extend(rest);
    out.extend(ebml::void(ROOM - out.len()));
    out
}

/// The body of the `Tracks` element. Tracks are numbered from 1, in this order.
pub(super) fn tracks<'a>(tracks: impl Iterator<Item = &'a Track>) -> Vec<u8> {
    let mut out = Vec::new();
    for (number, track) in (1..).zip(tracks) {
        let (codec, private) = match track.codec {
            Codec::H264 => ("V_MPEG4/ISO/AVC", reframe::config_with_long_prefixes(track)),
            Codec::H265 => ("V_MPEGH/ISO/HEVC", reframe::config_with_long_prefixes(track)),
            Codec::Aac => ("A_AAC", track.config.to_vec()),
            Codec::Alaw => ("A_MS/ACM", wave_format(6, track)),
            Codec::Ulaw => ("A_MS/ACM", wave_format(7, track)),
        };
        out.nest(id::TRACK_ENTRY, |out| {
            out.uint(id::TRACK_NUMBER, number);
            out.uint(id::TRACK_UID, number);
            out.uint(id::FLAG_LACING, 0);
            out.bytes(id::LANGUAGE, b"und");
            out.bytes(id::CODEC_ID, codec.as_bytes());
            out.bytes(id::CODEC_PRIVATE, &private);
            if track.codec.is_video() { put_video(out, track) } else { put_sound(out, track) }
        });
    }
    out
}

fn put_video(out: &mut Vec<u8>, track: &Track) {
    out.uint(id::TRACK_TYPE, 1);
    out.nest(id::VIDEO, |out| {
        out.uint(id::PIXEL_WIDTH, track.width.into());
        out.uint(id::PIXEL_HEIGHT, track.height.into());
        if track.pixel_aspect.is_some() {
            let (width, height) = display_size(track);
            out.uint(id::DISPLAY_WIDTH, width.into());
            out.uint(id::DISPLAY_HEIGHT, height.into());
        }
        // Roll is anticlockwise, between -180 and 180.
        let roll = match track.rotation {
            90 => -90.0,
            180 => 180.0,
            270 => 90.0,
            _ => return,
        };
        out.nest(id::PROJECTION, |out| out.float(id::PROJECTION_POSE_ROLL, roll));
    });
}

fn put_sound(out: &mut Vec<u8>, track: &Track) {
    out.uint(id::TRACK_TYPE, 2);
    out.nest(id::AUDIO, |out| {
        out.float(id::SAMPLING_FREQUENCY, track.sample_rate.into());
        out.uint(id::CHANNELS, track.channels.max(1).into());
    });
}

/// Matroska has no codec id for G.711, and borrows Windows' `WAVEFORMATEX` to name it.
fn wave_format(tag: u16, track: &Track) -> Vec<u8> {
    let channels = track.channels.max(1);
    let mut out = Vec::new();
    out.put_u16_le(tag);
    out.put_u16_le(channels.into());
    out.put_u32_le(track.sample_rate);
    out.put_u32_le(track.sample_rate.saturating_mul(channels.into())); // Bytes a second.
    out.put_u16_le(channels.into()); // Bytes for one instant.
    out.put_u16_le(8); // Bits in a value.
    out.put_u16_le(0); // Nothing follows.
    out
}
