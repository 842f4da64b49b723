//! Turns the blocks of one track into frames. Blocks state neither decode times nor the times of
//! laced frames, and round their own times, usually to a millisecond.
//!
//! The reader owns one [`TrackState`] for each track. Video that cannot be decoded yet is skipped
//! with a warning; a frame that is too large is an error.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::block::Block;
use super::codecs;
use super::ebml::id;
use super::elements::Master;
use crate::container::{Warnings, memory_bytes};
use crate::dts::{DecodeClock, Times};
use crate::ticks::{NANOS_PER_SECOND, rescale};
use crate::video::{self, InBand};
use crate::{Error, Frame, MAX_FRAME_BYTES, Track, audio};

/// How many video frames are held back to learn the reorder depth. No codec reorders further.
const LOOK_AHEAD: usize = 18;
/// The `ContentCompAlgo` that leaves out a common prefix of each frame.
const HEADER_STRIPPING: u64 = 3;

/// The reading state of one track.
pub(super) struct TrackState {
    /// The track's number in the file.
    pub number: u64,
    track: Arc<Track>,
    /// Follows the parameter sets of a track that has start codes.
    in_band: Option<InBand>,
    /// What every frame begins with, and the file leaves out.
    stripped: Vec<u8>,
    /// Duration of a frame in nanoseconds, if the track states one.
    default_duration: Option<u64>,
    /// How much later than it plays each block is stamped, in nanoseconds.
    codec_delay: u64,
    /// Video frames that wait to show how far they are reordered, and have no decode time yet.
    untimed: VecDeque<Frame>,
    clock: DecodeClock,
    /// The deepest reordering seen so far, in frames.
    depth: usize,
    last_audio: Option<AudioBlock>,
    pub ready: Queue,
}

/// The timing of an audio block, in its track's ticks.
#[derive(Clone, Copy)]
struct AudioBlock {
    start: i64,
    frames: i64,
    end: i64,
}

/// Frames that are ready to be handed out, in decoding order.
#[derive(Default)]
pub(super) struct Queue {
    frames: VecDeque<Frame>,
    /// The memory that the frames take, in bytes.
    pub bytes: usize,
}

impl Queue {
    pub fn push(&mut self, frame: Frame) {
        self.bytes += memory_bytes(&frame);
        self.frames.push_back(frame);
    }

    pub fn first(&self) -> Option<&Frame> {
        self.frames.front()
    }

    pub fn pop(&mut self) -> Option<Frame> {
        self.frames
            .pop_front()
            .inspect(|frame| self.bytes -= memory_bytes(frame))
    }
}

impl TrackState {
    /// Reads a `TrackEntry`. The error names a format that is not supported.
    pub fn new(id: u8, entry: Master) -> Result<Self, String> {
        let track = codecs::read(id, entry)?;
        let mut stripped = Vec::new();
        for encoding in entry.child(id::CONTENT_ENCODINGS).all(id::CONTENT_ENCODING) {
            let compression = Master(encoding).child(id::CONTENT_COMPRESSION);
            let prefix = compression.child(id::CONTENT_COMP_SETTINGS).0;
            if compression.uint(id::CONTENT_COMP_ALGO) != Some(HEADER_STRIPPING)
                || prefix.len() > 256
            {
                return Err("encrypted or compressed media".into());
            }
            stripped = prefix.to_vec();
        }
        let mut in_band = track.annex_b.then(|| InBand::new(track.clone()));
        if let Some(in_band) = &mut in_band {
            let _ = in_band.observe(&track.config);
        }
        Ok(Self {
            number: entry.uint(id::TRACK_NUMBER).unwrap_or(0),
            default_duration: entry.uint(id::DEFAULT_DURATION),
            codec_delay: entry.uint(id::CODEC_DELAY).unwrap_or(0),
            track: track.into(),
            in_band,
            stripped,
            untimed: VecDeque::new(),
            clock: DecodeClock::for_file(),
            depth: 0,
            last_audio: None,
            ready: Queue::default(),
        })
    }

    /// Adds a block whose time is `nanos`, on a clock whose ticks are `scale` nanoseconds.
    pub fn push(
        &mut self,
        block: &Block,
        nanos: i128,
        scale: u64,
        warnings: &mut Warnings,
    ) -> Result<(), Error> {
        let timescale = self.track.timescale;
        let ticks = |nanos: i128| rescale(nanos, NANOS_PER_SECOND, timescale);
        let mut time = ticks(nanos - i128::from(self.codec_delay));
        let count = block.frames.len() as i64;
        let stated = block
            .duration
            .map(|whole| whole.saturating_mul(scale) / count as u64)
            .or(self.default_duration);
        let stated = stated.map(|nanos| ticks(nanos.into()));
        let start = time;
        let mut guess = 0;
        if let Some(last) = self.last_audio {
            if count > 1 {
                guess = (time - last.start) / last.frames;
            }
            // A block that starts within rounding of the last one's end follows it directly.
            time = if (time - last.end).abs() <= ticks(2 * i128::from(scale)) {
                last.end
            } else {
                time.max(last.start + 1)
            };
        }
        for part in &block.frames {
            if self.stripped.len() + part.len() > MAX_FRAME_BYTES {
                return Err(Error::FrameTooLarge);
            }
            let data = Bytes::from([&self.stripped, *part].concat());
            let duration = audio::duration(&self.track, &data, timescale)
                .or(stated)
                .unwrap_or(guess);
            let duration = duration.clamp(0, i32::MAX.into()) as u32;
            let frame = Frame {
                duration,
                ..Frame::new(self.track.clone(), time, true, data)
            };
            time += i64::from(duration.max(1));
            if frame.data.is_empty() {
                continue;
            }
            if frame.is_video() {
                self.add_video(
                    Frame {
                        key: block.key,
                        hidden: block.hidden,
                        ..frame
                    },
                    warnings,
                );
            } else {
                self.last_audio = Some(AudioBlock {
                    start,
                    frames: count,
                    end: time,
                });
                self.ready.push(frame);
            }
        }
        Ok(())
    }

    fn add_video(&mut self, mut frame: Frame, warnings: &mut Warnings) {
        if let Some(in_band) = &mut self.in_band {
            let Ok(Some(track)) = in_band.observe(&frame.data) else {
                return warnings.add("skipped pictures that come before the first key frame");
            };
            frame.track = track;
        }
        // Some muxers mark every frame as a key frame, or none.
        frame.key = video::is_key(&frame.track, &frame.data).unwrap_or(frame.key);
        let overtaken = self
            .untimed
            .iter()
            .filter(|earlier| earlier.pts > frame.pts)
            .count();
        self.depth = self.depth.max(overtaken);
        self.untimed.push_back(frame);
        self.release(LOOK_AHEAD);
    }

    /// Gives decode times to all but the last `kept` video frames, and moves them to `ready`.
    pub fn release(&mut self, kept: usize) {
        self.clock.declare(Some(self.depth));
        for frame in self
            .untimed
            .drain(..self.untimed.len().saturating_sub(kept))
        {
            let Times { dts, pts } = self.clock.next(frame.pts);
            self.ready.push(Frame { dts, pts, ..frame });
        }
    }
}
