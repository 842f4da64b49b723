//! The elements before the first cluster: what the file is, what is in it, and where.

use bytes::BufMut;

use super::codecs;
use super::ebml::{self, Ebml, id};
use crate::audio::{Pcm, opus};
use crate::container::{Caption, Labels, lowest_terms};
use crate::ticks::{NANOS_PER_SECOND, rescale};
use crate::{Codec, Track};

/// Bytes that are reserved at the start of the segment, for the headers that are written last.
pub(super) const RESERVED_BYTES: usize = 4096;
/// The largest list of tracks that fits in the reserved bytes, beside the seek head and the
/// segment's information.
pub(super) const MAX_TRACKS_BYTES: usize = RESERVED_BYTES - SEEK_HEAD_BYTES - INFO_BYTES;
const SEEK_HEAD_BYTES: usize = 128;
const INFO_BYTES: usize = MAX_TITLE_BYTES + 128;
const MAX_TITLE_BYTES: usize = 512;
/// Nanoseconds from 1970 to 2001, where Matroska's dates begin.
const NANOS_BEFORE_2001: i64 = 978_307_200_000_000_000;
/// The number of the subtitle track. It is the highest that a block's one byte can give.
pub(super) const SUBTITLE_TRACK: u8 = 126;

/// The list of tracks, or where it went because it did not fit at the start.
pub(super) enum Tracks {
    /// The body of the `Tracks` element, to be written at the start.
    Here(Vec<u8>),
    /// The position in the segment at which the element has been written.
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

/// The first [`RESERVED_BYTES`] of the segment's body. `cues` and `chapters` are positions in the
/// segment.
pub(super) fn segment_start(
    duration_millis: i64,
    labels: Option<&Labels>,
    tracks: &Tracks,
    cues: Option<u64>,
    chapters: Option<u64>,
) -> Vec<u8> {
    let mut rest = Vec::new();
    put_info(&mut rest, Some(duration_millis), labels);
    let tracks = match tracks {
        Tracks::At(position) => *position,
        Tracks::Here(body) => {
            let position = SEEK_HEAD_BYTES + rest.len();
            rest.bytes(id::TRACKS, body);
            Some(position as u64)
        }
    };
    let mut out = Vec::new();
    out.nest(id::SEEK_HEAD, |out| {
        let info = Some(SEEK_HEAD_BYTES as u64);
        for (target, position) in [
            (id::INFO, info),
            (id::TRACKS, tracks),
            (id::CUES, cues),
            (id::CHAPTERS, chapters),
        ] {
            let Some(position) = position else { continue };
            out.nest(id::SEEK, |out| {
                out.bytes(id::SEEK_ID, &target.to_be_bytes());
                out.uint(id::SEEK_POSITION, position);
            });
        }
    });
    out.extend(ebml::void(SEEK_HEAD_BYTES - out.len()));
    out.extend(rest);
    out.extend(ebml::void(RESERVED_BYTES - out.len()));
    out
}

/// Everything before the first cluster of a live stream.
pub(super) fn live_start(tracks: &[u8]) -> Vec<u8> {
    let mut out = file_start(None);
    put_info(&mut out, None, None);
    out.bytes(id::TRACKS, tracks);
    out
}

fn put_info(out: &mut Vec<u8>, duration_millis: Option<i64>, labels: Option<&Labels>) {
    out.nest(id::INFO, |out| {
        out.uint(id::TIMESTAMP_SCALE, 1_000_000);
        if let Some(millis) = duration_millis {
            out.float(id::DURATION, millis as f64);
        }
        if let Some(Labels {
            title, recorded, ..
        }) = labels
        {
            out.bytes(
                id::TITLE,
                &title.as_bytes()[..title.floor_char_boundary(MAX_TITLE_BYTES)],
            );
            out.bytes(
                id::DATE_UTC,
                &recorded.saturating_sub(NANOS_BEFORE_2001).to_be_bytes(),
            );
        }
        out.bytes(id::MUXING_APP, b"Stagger");
        out.bytes(id::WRITING_APP, b"Stagger");
    });
}

/// The body of the `Chapters` element, with all times later by `shift` nanoseconds. Empty if there
/// are none.
pub(super) fn chapters(chapters: &[Caption], shift: i64) -> Vec<u8> {
    let mut out = Vec::new();
    if chapters.is_empty() {
        return out;
    }
    out.nest(id::EDITION_ENTRY, |out| {
        for (number, Caption { span, text }) in (1..).zip(chapters) {
            out.nest(id::CHAPTER_ATOM, |out| {
                out.uint(id::CHAPTER_UID, number);
                out.uint(id::CHAPTER_TIME_START, (span.start + shift).max(0) as u64);
                out.uint(id::CHAPTER_TIME_END, (span.end + shift).max(0) as u64);
                out.nest(id::CHAPTER_DISPLAY, |out| {
                    out.bytes(id::CHAP_STRING, text.as_bytes())
                });
            });
        }
    });
    out
}

/// Appends the subtitle track to the body of the `Tracks` element.
pub(super) fn put_subtitles(out: &mut Vec<u8>) {
    const SUBTITLE_TYPE: u64 = 17;
    out.nest(id::TRACK_ENTRY, |out| {
        out.uint(id::TRACK_NUMBER, SUBTITLE_TRACK.into());
        out.uint(id::TRACK_UID, SUBTITLE_TRACK.into());
        out.uint(id::TRACK_TYPE, SUBTITLE_TYPE);
        out.uint(id::FLAG_LACING, 0);
        out.bytes(id::NAME, b"Time");
        out.bytes(id::LANGUAGE, b"und");
        out.bytes(id::CODEC_ID, b"S_TEXT/UTF8");
    });
}

/// How much later than it plays a block is stamped, in nanoseconds.
pub(super) fn codec_delay(track: &Track) -> i64 {
    let head = opus::Head::parse(&track.config).filter(|_| track.codec == Codec::Opus);
    head.map_or(0, |head| {
        rescale(head.pre_skip, opus::RATE, NANOS_PER_SECOND)
    })
}

/// The body of the `Tracks` element. Tracks are numbered from 1 in this order, and listed with
/// video first, in the order that their source had.
pub(super) fn tracks<'a>(tracks: impl Iterator<Item = &'a Track>) -> Vec<u8> {
    let mut out = Vec::new();
    let mut numbered = (1..).zip(tracks).collect::<Vec<_>>();
    numbered.sort_by_key(|(_, track)| (!track.codec.is_video(), track.id));
    for (number, track) in numbered {
        let (codec, private) = codecs::describe(track).unwrap_or_default();
        out.nest(id::TRACK_ENTRY, |out| {
            out.uint(id::TRACK_NUMBER, number);
            out.uint(id::TRACK_UID, number);
            out.uint(id::FLAG_LACING, 0);
            out.bytes(id::LANGUAGE, b"und");
            out.bytes(id::CODEC_ID, codec.as_bytes());
            if !private.is_empty() {
                out.bytes(id::CODEC_PRIVATE, &private);
            }
            if track.codec.is_video() {
                put_video(out, track)
            } else {
                put_audio(out, track)
            }
        });
    }
    out
}

fn put_video(out: &mut Vec<u8>, track: &Track) {
    const VIDEO_TYPE: u64 = 1;
    // Values of `DisplayUnit`.
    const RATIO: u64 = 3;
    const UNKNOWN: u64 = 4;
    out.uint(id::TRACK_TYPE, VIDEO_TYPE);
    out.nest(id::VIDEO, |out| {
        out.uint(id::PIXEL_WIDTH, track.width.into());
        out.uint(id::PIXEL_HEIGHT, track.height.into());
        let side = |pixels: u16, each: u32| u64::from(pixels) * u64::from(each);
        let display_aspect = track.pixel_aspect.and_then(|(horizontal, vertical)| {
            lowest_terms(side(track.width, horizontal), side(track.height, vertical))
        });
        match display_aspect {
            Some((width, height)) => {
                out.uint(id::DISPLAY_WIDTH, width.into());
                out.uint(id::DISPLAY_HEIGHT, height.into());
                out.uint(id::DISPLAY_UNIT, RATIO);
            }
            // Saying nothing would mean square pixels, whatever the video frames themselves say.
            None => out.uint(id::DISPLAY_UNIT, UNKNOWN),
        }
        // Roll is anticlockwise, between -180 and 180.
        let roll = match track.rotation {
            90 => -90.0,
            180 => 180.0,
            270 => 90.0,
            _ => return,
        };
        out.nest(id::PROJECTION, |out| {
            out.float(id::PROJECTION_POSE_ROLL, roll)
        });
    });
}

fn put_audio(out: &mut Vec<u8>, track: &Track) {
    const AUDIO_TYPE: u64 = 2;
    out.uint(id::TRACK_TYPE, AUDIO_TYPE);
    if track.codec == Codec::Opus {
        out.uint(id::CODEC_DELAY, codec_delay(track) as u64);
        out.uint(id::SEEK_PRE_ROLL, 80_000_000);
    }
    out.nest(id::AUDIO, |out| {
        out.float(id::SAMPLING_FREQUENCY, track.sample_rate.into());
        out.uint(id::CHANNELS, track.channels.max(1).into());
        if let Some(pcm) = Pcm::parse(&track.config) {
            out.uint(id::BIT_DEPTH, pcm.bits.into());
        }
    });
}
