//! Cuts a track's bytes into frames. A PES packet may hold several frames or part of one, so the
//! cuts follow the codec's own syntax.
//!
//! The reader owns one [`Splitter`] for each track. Frames that cannot be decoded yet are skipped
//! with a warning; a frame that is too large is an error.

use bytes::Bytes;

use super::audio::Audio;
use super::buffer::{Pending, Sink};
use super::pes::{Payload, Timestamps};
use super::tables::StreamEntry;
use super::{CLOCK, SECOND, wrapping_step};
use crate::container::IoMode;
use crate::h26x::nal;
use crate::video::{self, Boundary, InBand};
use crate::{Codec, Error, Frame, Track};

/// Cuts the bytes of one track into frames.
pub(super) enum Splitter {
    Video(Box<Video>),
    Audio(Audio),
}

impl Splitter {
    pub fn new(id: u8, codec: Codec, entry: StreamEntry, mode: IoMode) -> Self {
        if !codec.is_video() {
            return Self::Audio(Audio::new(id, codec, entry));
        }
        Self::Video(Box::new(Video {
            codec,
            parameters: InBand::new(Track::new(id, codec, CLOCK)),
            pending: Pending::default(),
            scanned: 0,
            has_unit: false,
            has_slice: false,
            eager: mode == IoMode::Live,
            anchor: None,
            step: SECOND / 30,
        }))
    }

    pub fn push(&mut self, payload: &Payload, sink: &mut Sink) -> Result<(), Error> {
        match self {
            Self::Video(video) => video.push(payload, sink),
            Self::Audio(audio) => audio.push(payload, sink),
        }
    }

    /// Emits the video frame that was waiting for the start of the next.
    pub fn flush(&mut self, sink: &mut Sink) {
        if let Self::Video(video) = self {
            video.flush(sink);
        }
    }
}

/// Cuts video into frames at its start codes.
pub(super) struct Video {
    codec: Codec,
    parameters: InBand,
    pending: Pending,
    /// How many of the pending bytes have been searched for start codes.
    scanned: usize,
    /// Whether the pending frame has a start code.
    has_unit: bool,
    /// Whether the pending frame has picture data.
    has_slice: bool,
    /// Whether to end a frame with its PES packet, which saves a frame of delay. It is turned off
    /// once that proves wrong.
    eager: bool,
    anchor: Option<Anchor>,
    /// The frame interval in ticks, which times the frames that state no timestamp.
    step: i64,
}

/// The last decode time that the stream stated.
struct Anchor {
    dts: i64,
    /// Frames since then, counting the one that stated it.
    frames: i64,
}

impl Video {
    fn push(&mut self, payload: &Payload, sink: &mut Sink) -> Result<(), Error> {
        self.pending.push(payload)?;
        loop {
            let data = &self.pending.data;
            let Some(found) = nal::find_start_code(&data[self.scanned..]) else {
                self.scanned = self.scanned.max(data.len().saturating_sub(2));
                break;
            };
            self.scanned += found;
            let at = self.scanned;
            let Some(head) = data.get(at + 3..at + 6) else {
                break;
            };
            let Boundary {
                opens,
                is_picture: is_slice,
            } = Boundary::of(self.codec, head);
            let start = if at > 0 && data[at - 1] == 0 && self.codec.is_h26x() {
                at - 1
            } else {
                at
            };
            if !self.has_unit && data[..start].iter().any(|&byte| byte != 0) {
                // This is the tail of a frame that has already gone.
                self.eager = false;
                self.pending.discard(start);
                self.scanned -= start;
            } else if self.has_slice && opens {
                self.emit(start, sink);
                self.scanned -= start;
            }
            self.eager &= self.has_slice || !is_slice || opens;
            self.has_slice |= is_slice;
            self.has_unit = true;
            self.scanned += 3;
        }
        if self.eager && payload.ends_frame {
            self.flush(sink);
        }
        Ok(())
    }

    fn flush(&mut self, sink: &mut Sink) {
        if self.has_slice {
            self.emit(self.pending.data.len(), sink);
            self.scanned = 0;
        }
    }

    /// Emits the first `length` pending bytes as a frame.
    fn emit(&mut self, length: usize, sink: &mut Sink) {
        let data = Bytes::copy_from_slice(&self.pending.data[..length]);
        let stated = self
            .pending
            .take_timestamps(nal::find_start_code(&data).unwrap_or(0));
        let stated = stated.or_else(|| self.late_timestamps(length));
        let stamp = self.time(stated);
        self.pending.discard(length);
        self.has_unit = false;
        self.has_slice = false;
        match (self.parameters.observe(&data), stamp) {
            (Ok(Some(track)), Some(Timestamps { dts, delay })) => {
                let key = video::is_key(&track, &data).unwrap_or(false);
                sink.frames.push(Frame {
                    pts: dts + delay,
                    ..Frame::new(track, dts, key, data)
                });
            }
            (Err(error), _) => sink.warnings.add(&format!("skipped pictures, as {error}")),
            _ => sink
                .warnings
                .add("skipped pictures that come before the first key frame"),
        }
    }

    /// Takes timestamps that came inside the frame, before its picture data. Some muxers send
    /// parameter sets untimed, and put the time on the picture that follows.
    fn late_timestamps(&mut self, length: usize) -> Option<Timestamps> {
        let &(at, _) = self.pending.timestamps.front()?;
        let before = self.pending.data[..length]
            .get(..at)
            .filter(|_| at < length)?;
        let has_picture = nal::units(nal::Framing::AnnexB, before)
            .any(|unit| Boundary::of(self.codec, unit).is_picture);
        if has_picture {
            None
        } else {
            self.pending.take_timestamps(at)
        }
    }

    /// The timestamps of the next frame: those `stated`, or else extrapolated from the last that
    /// were.
    fn time(&mut self, stated: Option<Timestamps>) -> Option<Timestamps> {
        if let Some(stamp) = stated {
            if let Some(Anchor { dts, frames }) = self.anchor.replace(Anchor {
                dts: stamp.dts,
                frames: 1,
            }) {
                let step = wrapping_step(dts, stamp.dts) / frames;
                if (1..=SECOND).contains(&step) {
                    self.step = step;
                }
            }
            return stated;
        }
        let Anchor { dts, frames } = self.anchor.as_mut()?;
        *frames += 1;
        Some(Timestamps {
            dts: *dts + (*frames - 1) * self.step,
            delay: 0,
        })
    }
}
