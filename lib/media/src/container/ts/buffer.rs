//! The input buffer and the output sink that the audio and video splitters both use.

use std::collections::VecDeque;

use super::pes::{Piece, Stamp};
use crate::container::Warnings;
use crate::{Error, Frame, MAX_FRAME_BYTES};

/// Bytes that are not yet a frame, and the timestamps that came among them.
#[derive(Default)]
pub(super) struct Pending {
    pub data: Vec<u8>,
    pub stamps: VecDeque<(usize, Stamp)>,
}

impl Pending {
    /// More than this means that a stream repeats a timestamp within a frame.
    const MAX_STAMPS: usize = 64;

    pub fn push(&mut self, piece: &Piece) -> Result<(), Error> {
        if self.data.len() + piece.data.len() > MAX_FRAME_BYTES {
            return Err(Error::FrameTooLarge);
        }
        if let Some(stamp) = piece.stamp {
            self.stamps.truncate(Self::MAX_STAMPS);
            self.stamps.push_back((self.data.len(), stamp));
        }
        self.data.extend_from_slice(piece.data);
        Ok(())
    }

    /// Takes the last timestamp that came at or before `offset`.
    pub fn stamp_for(&mut self, offset: usize) -> Option<Stamp> {
        let count = self
            .stamps
            .iter()
            .take_while(|(at, _)| *at <= offset)
            .count();
        self.stamps
            .drain(..count)
            .next_back()
            .map(|(_, stamp)| stamp)
    }

    pub fn discard(&mut self, count: usize) {
        self.data.drain(..count);
        self.stamps
            .iter_mut()
            .for_each(|(at, _)| *at = at.saturating_sub(count));
    }
}

/// Where frames go. Their times are still those of the stream's own clock.
pub(super) struct Sink<'a> {
    pub frames: &'a mut Vec<Frame>,
    pub warnings: &'a mut Warnings,
}
