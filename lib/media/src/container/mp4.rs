//! MP4 and QuickTime files (ISO/IEC 14496-12).
//!
//! `mp4-atom` reads and writes the tables. The box tree and the sample entries are Stagger's own
//! and not a library's, so that a codec's configuration passes through bit for bit, and so that a
//! file still opens when it is cut short or has a box that cannot be parsed.

mod boxes;
mod edits;
mod entry;
mod esds;
mod fragments;
mod index;
mod moov;
pub mod movie;
mod pcm;
mod reader;
mod text;
mod writer;

pub(super) use entry::read_whole as read_entry;
pub(super) use reader::Reader;
pub(super) use writer::Writer;

/// Whether a file that starts with `head` is MP4. Old QuickTime files have no `ftyp`.
pub(super) fn is_mp4(head: &[u8]) -> bool {
    match head.get(4..8) {
        Some(b"ftyp" | b"styp" | b"moov" | b"moof" | b"mdat") => true,
        // These are also words, but text does not start with a zero.
        Some(b"free" | b"skip" | b"wide" | b"pnot") => head[0] == 0,
        _ => false,
    }
}

/// Where a frame is in the file, and when it plays. Times are in its track's ticks.
#[derive(Clone, Copy)]
struct Sample {
    /// Offset of the frame's data in the file.
    offset: u64,
    dts: i64,
    pts: i64,
    size: u32,
    duration: u32,
    /// Which of the track's sample descriptions applies, from 0.
    description: u16,
    key: bool,
    hidden: bool,
}

/// The most sample descriptions that ffmpeg accepts in a track.
const MAX_DESCRIPTIONS: usize = 1024;
