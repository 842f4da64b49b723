//! Turns files and pipes into frames, and frames into files and pipes. Nothing is re-encoded.

mod matroska;
mod mp4;
mod ts;

use std::io::{BufWriter, Read, Seek, Write};
use std::time::Duration;

use crate::{Error, Frame, Track};

/// A source of frames.
pub trait Demuxer: Send {
    /// The next frame of any track, in decoding order, or `None` at the end.
    fn next_frame(&mut self) -> Result<Option<Frame>, Error>;

    /// What has been skipped or repaired since the last call. Each message is given once.
    fn take_warnings(&mut self) -> Vec<String>;

    /// How long the input plays, if that can be known ahead. An estimate for MPEG-TS.
    fn duration(&self) -> Option<Duration>;
}

/// A sink for frames on one timeline that starts near 0. Tracks are discovered from the frames:
/// one may appear late, or change its parameters.
pub trait Muxer: Send {
    fn write(&mut self, frame: &Frame) -> Result<(), Error>;

    /// Completes and flushes the output. Call it once, last.
    fn finish(&mut self) -> Result<(), Error>;

    /// What the format could not express since the last call. Each message is given once.
    fn take_warnings(&mut self) -> Vec<String>;
}

/// A format that can be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Mp4,
    Matroska,
    Ts,
}

impl Format {
    /// The format for a file name's extension, given without the dot, in either case.
    pub fn from_extension(extension: &str) -> Option<Self> {
        match extension.to_ascii_lowercase().as_str() {
            "mp4" | "m4v" | "m4a" | "mov" => Some(Self::Mp4),
            "mkv" | "mka" => Some(Self::Matroska),
            "ts" => Some(Self::Ts),
            _ => None,
        }
    }
}

/// Opens an MP4, MOV or MPEG-TS file, which is recognised by its content.
pub fn open<R: Read + Seek + Send + 'static>(mut input: R) -> Result<Box<dyn Demuxer>, Error> {
    let mut head = Vec::new();
    input.rewind()?;
    input.by_ref().take(12).read_to_end(&mut head)?;
    input.rewind()?;
    if head.is_empty() {
        return Err(Error::Empty);
    }
    if mp4::is_mp4(&head) {
        return Ok(Box::new(mp4::Reader::open(input)?));
    }
    // MPEG-TS has no header, and a capture may start anywhere, so only reading it can tell.
    match ts::Reader::open(input) {
        Ok(reader) => Ok(Box::new(reader)),
        Err(Error::NotTs) => Err(match head.as_slice() {
            [0x1a, 0x45, 0xdf, 0xa3, ..] => Error::Matroska,
            [0xff, 0xd8, 0xff, ..] => Error::UnknownFormat("a JPEG picture, not MP4 or MPEG-TS"),
            [b'R', b'I', b'F', b'F', ..] => Error::UnknownFormat("AVI or WAV, not MP4 or MPEG-TS"),
            _ => Error::UnknownFormat("not MP4, MOV or MPEG-TS"),
        }),
        Err(error) => Err(error),
    }
}

/// Reads MPEG-TS as it arrives. To keep decoding order, a frame waits for the other tracks to
/// reach its time, but for no more than a second of the stream.
pub fn read_ts<R: Read + Send + 'static>(input: R) -> Box<dyn Demuxer> {
    Box::new(ts::Reader::live(input))
}

/// Starts a file in `output`, which should be empty and need not be buffered.
pub fn create<W: Write + Seek + Send + 'static>(format: Format, output: W) -> Box<dyn Muxer> {
    let output = BufWriter::with_capacity(256 << 10, output);
    match format {
        Format::Mp4 => Box::new(mp4::Writer::new(output)),
        Format::Matroska => Box::new(matroska::Writer::new(output)),
        Format::Ts => Box::new(ts::Writer::new(output, Pace::File)),
    }
}

/// Writes MPEG-TS to a live pipe: each frame goes out whole, in one write and a flush.
pub fn write_ts<W: Write + Send + 'static>(output: W) -> Box<dyn Muxer> {
    Box::new(ts::Writer::new(output, Pace::Live))
}

/// Whether someone is waiting for each frame.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    Live,
    File,
}

/// Messages for the user. A repeat is dropped, and so is everything after the first few dozen.
#[derive(Default)]
struct Warnings {
    all: Vec<String>,
    taken: usize,
}

impl Warnings {
    const MAX: usize = 32;

    fn add(&mut self, message: &str) {
        if self.all.len() < Self::MAX && !self.all.iter().any(|known| known == message) {
            self.all.push(message.to_owned());
        }
    }

    fn take(&mut self) -> Vec<String> {
        let first = std::mem::replace(&mut self.taken, self.all.len());
        self.all[first..].to_vec()
    }

    fn skipped(&mut self, format: &str) {
        self.add(&format!("skipped a track of {format}; convert it to H.264 or AAC to keep it"));
    }

    fn split_track(&mut self, track: &Track) {
        self.add(&format!(
            "a track changes to {track} and goes on as another track; \
             choose that one in the player, or export the two parts separately"
        ));
    }
}

/// Timestamps are kept within this of zero, so that sums of a few of them cannot overflow.
const MAX_TICKS: i64 = 1 << 58;

/// Converts between clock rates, to the nearest tick.
fn rescale(ticks: impl Into<i128>, from: u32, to: u32) -> i64 {
    let from = i128::from(from.max(1));
    let scaled = (ticks.into() * i128::from(to) + from / 2).div_euclid(from);
    scaled.clamp((-MAX_TICKS).into(), MAX_TICKS.into()) as i64
}

/// The error for an input in which nothing could be used.
fn nothing_usable(skipped: &[String]) -> Error {
    Error::NoSupportedTrack(match skipped {
        [] => "there is nothing else in it either".into(),
        formats => format!("only {}", formats.join(", ")),
    })
}

/// The shape at which a picture is shown, once its pixels are made square.
fn display_size(track: &Track) -> (u16, u16) {
    let (across, down) = track.pixel_aspect.filter(|&(a, d)| a > 0 && d > 0).unwrap_or((1, 1));
    (rescale(track.width, down, across).min(u16::MAX.into()) as u16, track.height)
}
