//! The text in an MP4 file: subtitles (3GPP TS 26.245), its title, and its chapters.

use bytes::BufMut;

use super::boxes;
use crate::container::{Caption, Labels};
use crate::ticks::NANOS_PER_SECOND;

/// Seconds from 1904, where MP4's dates begin, to 1970.
const SECONDS_BEFORE_1970: i64 = 2_082_844_800;

/// The sample entry for subtitles that are white on grey, at the bottom in the middle.
pub(super) fn entry() -> Vec<u8> {
    const FONT: &[u8] = b"Sans-Serif";
    let mut out = Vec::new();
    boxes::put(&mut out, b"tx3g", |out| {
        // The reserved bytes, the data reference, and the flags.
        out.put_u64(1);
        out.put_u32(0);
        // The justification, the background, and a box that is the whole image.
        out.put_slice(&[1, 0xff, 0, 0, 0, 0x80]);
        out.put_u64(0);
        // The style: no range of characters, the font, a plain face, its size and its colour.
        out.put_u32(0);
        out.put_slice(&[0, 1, 0, 16, 0xff, 0xff, 0xff, 0xff]);
        boxes::put(out, b"ftab", |out| {
            out.put_slice(&[0, 1, 0, 1, FONT.len() as u8]);
            out.put_slice(FONT);
        });
    });
    out
}

/// Encodes a caption as a subtitle sample.
pub(super) fn sample(caption: &Caption) -> Vec<u8> {
    let text = &caption.text[..caption.text.floor_char_boundary(u16::MAX.into())];
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

/// When the footage was recorded, in seconds since 1904.
pub(super) fn creation_time(labels: &Labels) -> u64 {
    (labels.recorded.div_euclid(NANOS_PER_SECOND.into()) + SECONDS_BEFORE_1970).max(0) as u64
}

/// Appends a `udta` box. It has no chapters if they are more than it can list.
pub(super) fn put_labels(out: &mut Vec<u8>, labels: &Labels) {
    const UTF_8: u32 = 1;
    boxes::put(out, b"udta", |out| {
        boxes::put(out, b"meta", |out| {
            out.put_u32(0);
            boxes::put(out, b"hdlr", |out| {
                out.put_slice(b"\0\0\0\0\0\0\0\0mdirappl\0\0\0\0\0\0\0\0\0")
            });
            boxes::put(out, b"ilst", |out| {
                boxes::put(out, b"\xa9nam", |out| {
                    boxes::put(out, b"data", |out| {
                        out.put_u32(UTF_8);
                        out.put_u32(0);
                        out.put_slice(labels.title.as_bytes());
                    });
                });
            });
        });
        if let Ok(count @ 1..) = u8::try_from(labels.chapters.len()) {
            boxes::put(out, b"chpl", |out| {
                put_chapters(out, count, &labels.chapters)
            });
        }
    });
}

/// Appends the body of Nero's `chpl` box, which counts time in hundreds of nanoseconds.
fn put_chapters(out: &mut Vec<u8>, count: u8, chapters: &[Caption]) {
    const VERSION_1: u64 = 1 << 56;
    out.put_u64(VERSION_1);
    out.put_u8(count);
    for Caption { span, text } in chapters {
        let title = &text[..text.floor_char_boundary(u8::MAX.into())];
        out.put_i64(span.start.max(0) / 100);
        out.put_u8(title.len() as u8);
        out.put_slice(title.as_bytes());
    }
}
