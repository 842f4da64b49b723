//! Makes frames of one track's blocks. Those state neither decode times nor the times of laced
//! frames, and round the rest, usually to a millisecond.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::block::Block;
use super::codecs;
use super::ebml::id;
use super::elements::Parent;
use crate::container::{Warnings, weight};
use crate::dts::{DecodeClock, Times};
use crate::ticks::{NANOS, rescale};
use crate::video::{self, InBand};
use crate::{Error, Frame, MAX_FRAME_BYTES, Track, audio};

/// No codec lets a picture be overtaken from further on than this.
const LOOK_AHEAD: usize = 18;
const HEADER_STRIPPING: u64 = 3;

pub(super) struct Lane {
    /// The track's number in the file.
    pub number: u64,
    track: Arc<Track>,
    in_band: Option<InBand>,
    /// What every frame begins with, and the file leaves out.
    stripped: Vec<u8>,
    /// In nanoseconds: how long a frame lasts, and how much later than it plays it is stamped.
    usual_duration: Option<u64>,
    delay: u64,
    /// Pictures that wait to show how far they are reordered.
    untimed: VecDeque<Frame>,
    clock: DecodeClock,
    depth: usize,
    /// Of sound: when the last block began, its frames, and where they end.
    last: Option<(i64, i64, i64)>,
    pub ready: Queue,
}

#[derive(Default)]
pub(super) struct Queue {
    frames: VecDeque<Frame>,
    /// The memory that they take.
    pub bytes: usize,
}

impl Queue {
    pub fn push(&mut self, frame: Frame) {
        self.bytes += weight(&frame);
        self.frames.push_back(frame);
    }

    pub fn first(&self) -> Option<&Frame> {
        self.frames.front()
    }

    pub fn pop(&mut self) -> Option<Frame> {
        self.frames
            .pop_front()
            .inspect(|frame| self.bytes -= weight(frame))
    }
}

impl Lane {
    /// The error names a format that is not supported.
    pub fn new(id: u8, entry: Parent) -> Result<Self, String> {
        let track = codecs::read(id, entry)?;
        let mut stripped = Vec::new();
        for encoding in entry.child(id::CONTENT_ENCODINGS).all(id::CONTENT_ENCODING) {
            let compression = Parent(encoding).child(id::CONTENT_COMPRESSION);
            let prefix = compression.child(id::CONTENT_COMP_SETTINGS).0;
            if compression.uint(id::CONTENT_COMP_ALGO) != Some(HEADER_STRIPPING)
                || prefix.len() > 256
            {
                return Err("encrypted or compressed media".into());
            }
            stripped = prefix.to_vec();
        }
        let mut in_band = track.annex_b.then(|| InBand::new(track.clone()));
        in_band
            .iter_mut()
            .for_each(|in_band| drop(in_band.observe(&track.config)));
        let (clock, (untimed, depth, last, ready)) = (DecodeClock::of_file(), Default::default());
        Ok(Self {
            number: entry.uint(id::TRACK_NUMBER).unwrap_or(0),
            usual_duration: entry.uint(id::DEFAULT_DURATION),
            delay: entry.uint(id::CODEC_DELAY).unwrap_or(0),
            track: track.into(),
            in_band,
            stripped,
            untimed,
            clock,
            depth,
            last,
            ready,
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
        let ticks = |nanos: i128| rescale(nanos, NANOS, timescale);
        let (mut time, count) = (
            ticks(nanos - i128::from(self.delay)),
            block.frames.len() as i64,
        );
        let stated = block
            .duration
            .map(|whole| whole.saturating_mul(scale) / count as u64)
            .or(self.usual_duration);
        let stated = stated.map(|nanos| ticks(nanos.into()));
        let (began, mut guess) = (time, 0);
        if let Some((last, frames, end)) = self.last {
            guess = if count > 1 { (time - last) / frames } else { 0 };
            time = if (time - end).abs() <= ticks(2 * i128::from(scale)) {
                end
            } else {
                time.max(last + 1)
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
            match frame.is_video() {
                _ if frame.data.is_empty() => {}
                true => self.add_picture(
                    Frame {
                        key: block.key,
                        hidden: block.hidden,
                        ..frame
                    },
                    warnings,
                ),
                false => {
                    self.last = Some((began, count, time));
                    self.ready.push(frame);
                }
            }
        }
        Ok(())
    }

    fn add_picture(&mut self, mut frame: Frame, warnings: &mut Warnings) {
        if let Some(in_band) = &mut self.in_band {
            let Ok(Some(track)) = in_band.observe(&frame.data) else {
                return warnings.add("skipped pictures that come before the first key frame");
            };
            frame.track = track;
        }
        // Some muxers mark every frame as a key frame, or none.
        frame.key = video::is_key(&frame.track, &frame.data).unwrap_or(frame.key);
        self.depth = self.depth.max(
            self.untimed
                .iter()
                .filter(|earlier| earlier.pts > frame.pts)
                .count(),
        );
        self.untimed.push_back(frame);
        self.release(LOOK_AHEAD);
    }

    /// Times all but the last `kept` pictures.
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
