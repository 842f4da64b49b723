//! A frame, and the track that says how to decode it.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::Codec;

/// The largest frame that is accepted from any source. An 8K key frame is a few megabytes.
pub const MAX_FRAME_BYTES: usize = 16 << 20;
/// The largest [`Track::config`] that is accepted, in bytes. Every block repeats it.
pub const MAX_CONFIG_BYTES: usize = 64 << 10;

/// What a decoder needs to know about a track. When a source changes its parameters, its later
/// frames carry a new `Track` with the same `id`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Track {
    /// Tells the tracks of one stream apart.
    pub id: u8,
    pub codec: Codec,
    /// Timestamp ticks in a second. Never zero.
    pub timescale: u32,
    /// The decoder's configuration. [`Codec`] says what it holds for each codec.
    pub config: Bytes,
    /// Whether H.264 or H.265 frames separate their NAL units with start codes, and not with the
    /// length prefixes that `config` describes. Frames are stored as they came, so both forms
    /// occur.
    pub annex_b: bool,
    /// Width of the video in pixels; 0 for audio, or if unknown.
    pub width: u16,
    /// Height of the video in pixels; 0 for audio, or if unknown.
    pub height: u16,
    /// Clockwise rotation for display, in degrees: 0, 90, 180 or 270.
    pub rotation: u16,
    /// A pixel's width and height, where the container states them.
    pub pixel_aspect: Option<(u32, u32)>,
    /// Audio sample rate in Hz; 0 for video.
    pub sample_rate: u32,
    /// Number of audio channels; 0 for video.
    pub channels: u8,
}

impl Track {
    /// A track with no parameters yet.
    pub fn new(id: u8, codec: Codec, timescale: u32) -> Self {
        Self {
            id,
            codec,
            timescale,
            config: Bytes::new(),
            annex_b: false,
            width: 0,
            height: 0,
            rotation: 0,
            pixel_aspect: None,
            sample_rate: 0,
            channels: 0,
        }
    }

    /// Converts this track's ticks to nanoseconds, saturating.
    pub fn nanos(&self, ticks: i64) -> i64 {
        saturate(i128::from(ticks) * NANOS_PER_SECOND / i128::from(self.timescale.max(1)))
    }

    /// Converts nanoseconds to the nearest of this track's ticks, saturating.
    pub fn ticks(&self, nanos: i64) -> i64 {
        saturate(
            (i128::from(nanos) * i128::from(self.timescale) + NANOS_PER_SECOND / 2)
                .div_euclid(NANOS_PER_SECOND),
        )
    }
}

impl fmt::Display for Track {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.codec, self.config.get(4..8)) {
            (Codec::OtherVideo | Codec::OtherSound, Some(name)) => {
                write!(f, "'{}'", name.escape_ascii())?
            }
            (codec, _) => write!(f, "{codec}")?,
        }
        if self.codec.is_video() {
            write!(f, " {}x{}", self.width, self.height)
        } else {
            write!(f, " {} Hz", self.sample_rate)
        }
    }
}

const NANOS_PER_SECOND: i128 = 1_000_000_000;

fn saturate(wide: i128) -> i64 {
    wide.clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

/// One video frame, or one audio packet.
///
/// The tracks of a stream count time from one origin, each in its own ticks. A frame with a
/// negative `pts` is there to prime the decoder, and is not presented.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub track: Arc<Track>,
    /// Decode time, in the track's ticks. The frames of a track come in this order.
    pub dts: i64,
    /// Presentation time, in the track's ticks.
    pub pts: i64,
    /// Duration in the track's ticks, or 0 where the source does not say.
    pub duration: u32,
    /// Whether decoding can start at this frame. True of all audio.
    pub key: bool,
    /// Whether an edit has cut the frame out. It is decoded, as others depend on it, but not
    /// presented.
    pub hidden: bool,
    /// The compressed frame.
    pub data: Bytes,
}

impl Frame {
    /// A frame that is decoded and presented at `time`, in the track's ticks, with no stated
    /// duration.
    pub fn new(track: Arc<Track>, time: i64, key: bool, data: Bytes) -> Self {
        Self {
            track,
            dts: time,
            pts: time,
            duration: 0,
            key,
            hidden: false,
            data,
        }
    }

    pub fn is_video(&self) -> bool {
        self.track.codec.is_video()
    }

    /// Decode time in nanoseconds.
    pub fn dts_nanos(&self) -> i64 {
        self.track.nanos(self.dts)
    }

    /// Presentation time in nanoseconds.
    pub fn pts_nanos(&self) -> i64 {
        self.track.nanos(self.pts)
    }
}
