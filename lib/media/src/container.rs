//! Turns files and pipes into frames, and frames into files and pipes. Nothing is re-encoded.
//!
//! The readers and writers are Stagger's own. The usual crates refuse a file at faults that are
//! ordinary here, such as a file that is cut short. The head of `mp4`, `matroska` and `ts` gives
//! each one's reasons.
//!
//! The caller owns a [`Demuxer`] or [`Muxer`], and its IO blocks. Damage that can be skipped
//! becomes a warning; anything else is an error.

mod labels;
mod matroska;
mod mp4;
mod ts;

use std::io::{BufWriter, Read, Seek, Write};
use std::time::Duration;

pub use self::labels::{Caption, Labels};
pub use self::mp4::movie;
use crate::ticks::rescale;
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
    /// Adds a frame. The frames of each track must come in decoding order.
    fn write(&mut self, frame: &Frame) -> Result<(), Error>;

    /// Whether `track` would continue as a separate track of the file, which few players switch to
    /// by themselves.
    fn would_split(&self, track: &Track) -> bool;

    /// Adds to the subtitle track, in order of time. MPEG-TS has none.
    fn caption(&mut self, _caption: &Caption) -> Result<(), Error> {
        Ok(())
    }

    /// Gives a file its title, date and chapters, at any time before it is finished. MPEG-TS has
    /// none.
    fn label(&mut self, _labels: Labels) {}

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

    pub fn extension(self) -> &'static str {
        match self {
            Self::Mp4 => "mp4",
            Self::Matroska => "mkv",
            Self::Ts => "ts",
        }
    }

    /// Whether a file of this format can hold `frame`.
    pub fn carries(self, frame: &Frame) -> bool {
        match self {
            Self::Mp4 => true,
            Self::Matroska => matroska::carries(&frame.track),
            Self::Ts => ts::carries(frame),
        }
    }
}

/// Opens an MP4, MOV, Matroska or MPEG-TS file, which is recognised by its content.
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
    if matroska::is_matroska(&head) {
        return Ok(Box::new(matroska::Reader::open(input)?));
    }
    // MPEG-TS has no header, and a capture may start anywhere, so only reading it can tell.
    match ts::Reader::open(input) {
        Ok(reader) => Ok(Box::new(reader)),
        Err(Error::NotTs) => {
            Err(other_format(&head).map_or(Error::UnknownFormat, Error::OtherFormat))
        }
        Err(error) => Err(error),
    }
}

/// Names a format that is not supported, from the first bytes of a file, for an error message.
fn other_format(head: &[u8]) -> Option<&'static str> {
    const SIGNATURES: [(&[u8], &str); 13] = [
        (b"\xff\xd8\xff", "a JPEG picture"),
        (b"RIFF", "AVI or WAV"),
        (b"FLV", "FLV"),
        (b"OggS", "Ogg"),
        (b"fLaC", "bare FLAC"),
        (b"ID3", "bare MP3"),
        (b"\xff\xfb", "bare MP3"),
        (b"\xff\xf1", "bare AAC"),
        (b"\x30\x26\xb2\x75", "ASF or WMV"),
        (b"\0\0\x01\xba", "an MPEG program stream"),
        (b"IMKH", "Hikvision's MPEG program stream"),
        (b"DHAV", "Dahua's DAV"),
        (b"\0\0\0\x01", "bare H.264 or H.265"),
    ];
    SIGNATURES
        .iter()
        .find(|(signature, _)| head.starts_with(signature))
        .map(|(_, name)| *name)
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
        Format::Matroska => Box::new(matroska::Writer::new(output, IoMode::File)),
        Format::Ts => Box::new(ts::Writer::new(output, IoMode::File)),
    }
}

/// Writes MPEG-TS to a live pipe: each frame goes out whole, in one write and a flush.
pub fn write_ts<W: Write + Send + 'static>(output: W) -> Box<dyn Muxer> {
    Box::new(ts::Writer::new(output, IoMode::Live))
}

/// Writes Matroska to a live pipe. It has the tracks of the first second, and no index.
pub fn write_matroska<W: Write + Send + 'static>(output: W) -> Box<dyn Muxer> {
    Box::new(matroska::Writer::new(matroska::Pipe(output), IoMode::Live))
}

/// Whether a reader or writer serves a live pipe or a file.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IoMode {
    /// Someone waits for each frame, so it is passed on at once.
    Live,
    /// Frames may be buffered.
    File,
}

/// Messages for the user. A repeat is dropped, and so is everything after the first few dozen.
#[derive(Default)]
struct Warnings {
    all: Vec<String>,
    /// How many of `all` have been handed out.
    taken: usize,
}

impl Warnings {
    const MAX: usize = 32;

    fn add(&mut self, message: &str) {
        if self.all.len() < Self::MAX && !self.all.iter().any(|known| known == message) {
            self.all.push(message.to_owned());
        }
    }

    /// The messages that were added since the last call.
    fn take(&mut self) -> Vec<String> {
        let first = std::mem::replace(&mut self.taken, self.all.len());
        self.all[first..].to_vec()
    }

    /// Warns that a track in an unsupported `format` is left out.
    fn skipped(&mut self, format: &str) {
        self.add(&format!(
            "skipped a track of {format}, which cannot be stored"
        ));
    }

    /// Warns if `frame` should be hidden, in a format that has no edit lists.
    fn cannot_hide(&mut self, frame: &Frame) {
        if frame.is_video() && (frame.hidden || frame.pts < 0) {
            self.add(
                "this format cannot hide the pictures that an edit has cut out, so they are \
                 shown; export .mp4 for exact cuts",
            );
        }
    }

    /// Warns that `track` continues as a separate track of the file.
    fn split_track(&mut self, track: &Track) {
        self.add(&format!(
            "a track changes to {track} and goes on as another track; \
             choose that one in the player, or export the two parts separately"
        ));
    }
}

/// The memory that a queued frame takes, in bytes.
fn memory_bytes(frame: &Frame) -> usize {
    size_of::<Frame>() + frame.data.len()
}

/// The error for an input in which nothing could be used.
fn no_supported_track(skipped: &[String]) -> Error {
    Error::NoSupportedTrack(match skipped {
        [] => "there is nothing else in it either".into(),
        formats => format!("only {}", formats.join(", ")),
    })
}

/// Width and height at which a video track is shown, once its pixels are made square.
fn display_size(track: &Track) -> (u16, u16) {
    let (horizontal, vertical) = track
        .pixel_aspect
        .filter(|&(horizontal, vertical)| horizontal > 0 && vertical > 0)
        .unwrap_or((1, 1));
    (
        rescale(track.width, vertical, horizontal).min(u16::MAX.into()) as u16,
        track.height,
    )
}

/// The pixel aspect ratio of video that is `coded` at one size and `shown` at another.
fn pixel_aspect(coded: (u32, u32), shown: (u32, u32)) -> Option<(u32, u32)> {
    let (coded_width, coded_height) = coded;
    let (shown_width, shown_height) = shown;
    lowest_terms(
        u64::from(shown_width) * u64::from(coded_height),
        u64::from(shown_height) * u64::from(coded_width),
    )
}

/// Reduces a ratio. `None` if either part is 0, or does not fit in 32 bits.
fn lowest_terms(horizontal: u64, vertical: u64) -> Option<(u32, u32)> {
    let mut divisor = horizontal;
    let mut rest = vertical;
    while rest > 0 {
        let remainder = divisor % rest;
        divisor = rest;
        rest = remainder;
    }
    let part = |whole: u64| {
        u32::try_from(whole.checked_div(divisor)?)
            .ok()
            .filter(|&part| part > 0)
    };
    part(horizontal).zip(part(vertical))
}
