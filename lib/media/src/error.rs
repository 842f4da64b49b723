//! Why media could not be read or written. Each message gives the cause and the next step.

use std::io;

use crate::{Codec, MAX_FRAME_BYTES};

/// Why media could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the input is empty; check the file or the command that produces it")]
    Empty,
    #[error(
        "the input is {0}, not MP4, MOV, Matroska or MPEG-TS; repack it with `ffmpeg -i INPUT -c \
         copy out.mkv`"
    )]
    OtherFormat(&'static str),
    #[error(
        "the input is not MP4, MOV, Matroska or MPEG-TS; check that it is a video file, and whole"
    )]
    UnknownFormat,
    #[error("the input is not MPEG-TS; pipe it through `ffmpeg -i INPUT -c copy -f mpegts -`")]
    NotTs,
    #[error(
        "no pictures or sound that can be stored were found ({0}); \
         convert the input with `ffmpeg -i INPUT -c:v libx264 -c:a aac out.mp4`"
    )]
    NoSupportedTrack(String),
    #[error("the MP4 file is damaged: {0}; get a complete copy, or repack it with ffmpeg")]
    DamagedMp4(&'static str),
    #[error(
        "the MP4 file has no index (moov box), so it was probably cut short; get a complete \
             copy from the recorder"
    )]
    UnfinishedMp4,
    #[error("the Matroska file is damaged: {0}; get a complete copy, or repack it with ffmpeg")]
    DamagedMatroska(&'static str),
    #[error("MPEG-TS cannot carry {0}; export .mp4 or .mkv, or play with --container mkv")]
    NotForTs(String),
    #[error("the {codec} parameters are not valid: {cause}; check the source's encoder settings")]
    BadConfig { codec: Codec, cause: &'static str },
    #[error("a frame is over {} MiB; lower the source's bit rate", MAX_FRAME_BYTES >> 20)]
    FrameTooLarge,
    #[error("there are no frames to write; choose a time that has a recording")]
    NoFrames,
    #[error("the output cannot hold {0}; export a shorter time, or to another format")]
    OutputLimit(&'static str),
}
