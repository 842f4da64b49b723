//! Cuts a track's bytes into frames. A PES packet may hold several frames or part of one, so the
//! cuts follow the codec's own syntax.

use bytes::Bytes;

use super::audio::Sound;
use super::buffer::{Pending, Sink};
use super::pes::{Piece, Stamp};
use super::tables::Listing;
use super::{CLOCK, SECOND, wrapping_step};
use crate::container::Pace;
use crate::h26x::nal;
use crate::video::{self, Boundary, InBand};
use crate::{Codec, Error, Frame, Track};

pub(super) enum Splitter {
    Video(Box<Video>),
    Sound(Sound),
}

impl Splitter {
    pub fn new(id: u8, codec: Codec, listing: Listing, pace: Pace) -> Self {
        if !codec.is_video() {
            return Self::Sound(Sound::new(id, codec, listing));
        }
        Self::Video(Box::new(Video {
            codec,
            sets: InBand::new(Track::new(id, codec, CLOCK)),
            pending: Pending::default(),
            scanned: 0,
            has_unit: false,
            has_slice: false,
            eager: pace == Pace::Live,
            anchor: None,
            step: SECOND / 30,
        }))
    }

    pub fn push(&mut self, piece: &Piece, sink: &mut Sink) -> Result<(), Error> {
        match self {
            Self::Video(video) => video.push(piece, sink),
            Self::Sound(audio) => audio.push(piece, sink),
        }
    }

    /// Gives up the picture that was waiting for the start of the next.
    pub fn flush(&mut self, sink: &mut Sink) {
        if let Self::Video(video) = self {
            video.flush(sink);
        }
    }
}

pub(super) struct Video {
    codec: Codec,
    sets: InBand,
    pending: Pending,
    scanned: usize,
    has_unit: bool,
    has_slice: bool,
    /// Ends a frame with its PES packet, which saves a frame of delay, until that proves wrong.
    eager: bool,
    /// The last stated `dts`, and the frames since. With `step`, it times those that state none.
    anchor: Option<(i64, i64)>,
    step: i64,
}

impl Video {
    fn push(&mut self, piece: &Piece, sink: &mut Sink) -> Result<(), Error> {
        self.pending.push(piece)?;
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
        if self.eager && piece.ends_frame {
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

    fn emit(&mut self, length: usize, sink: &mut Sink) {
        let data = Bytes::copy_from_slice(&self.pending.data[..length]);
        let stated = self
            .pending
            .stamp_for(nal::find_start_code(&data).unwrap_or(0));
        let stated = stated.or_else(|| self.late_stamp(length));
        let stamp = self.time(stated);
        self.pending.discard(length);
        (self.has_unit, self.has_slice) = (false, false);
        match (self.sets.observe(&data), stamp) {
            (Ok(Some(track)), Some(Stamp { dts, delay })) => {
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

    /// Some muxers send parameter sets untimed, and put the time on the picture that follows.
    fn late_stamp(&mut self, length: usize) -> Option<Stamp> {
        let &(at, _) = self.pending.stamps.front()?;
        let before = self.pending.data[..length]
            .get(..at)
            .filter(|_| at < length)?;
        let has_picture = nal::units(nal::Framing::AnnexB, before)
            .any(|unit| Boundary::of(self.codec, unit).is_picture);
        if has_picture {
            None
        } else {
            self.pending.stamp_for(at)
        }
    }

    fn time(&mut self, stated: Option<Stamp>) -> Option<Stamp> {
        if let Some(stamp) = stated {
            if let Some((dts, frames)) = self.anchor.replace((stamp.dts, 1)) {
                let step = wrapping_step(dts, stamp.dts) / frames;
                self.step = if (1..=SECOND).contains(&step) {
                    step
                } else {
                    self.step
                };
            }
            return stated;
        }
        let (dts, frames) = self.anchor.as_mut()?;
        *frames += 1;
        Some(Stamp {
            dts: *dts + (*frames - 1) * self.step,
            delay: 0,
        })
    }
}
