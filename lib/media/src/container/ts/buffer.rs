//! The input buffer and the output sink that the audio and video splitters both use.

use std::collections::VecDeque;

use super::pes::{Payload, Timestamps};
use crate::container::Warnings;
use crate::{Error, Frame, MAX_FRAME_BYTES};

/// Bytes that are not yet a frame, and the timestamps that came among them.
#[derive(Default)]
pub(super) struct Pending {
    pub data: Vec<u8>,
    /// Each PES header's timestamps, with the offset in `data` at which its payload begins.
    pub timestamps: VecDeque<(usize, Timestamps)>,
}

impl Pending {
    /// More timestamps than this mean that a stream repeats them within a frame.
    const MAX_STAMPS: usize = 64;

    pub fn push(&mut self, payload: &Payload) -> Result<(), Error> {
        if self.data.len() + payload.data.len() > MAX_FRAME_BYTES {
            return Err(Error::FrameTooLarge);
        }
        if let Some(stamp) = payload.timestamps {
            self.timestamps.truncate(Self::MAX_STAMPS);
            self.timestamps.push_back((self.data.len(), stamp));
        }
        self.data.extend_from_slice(payload.data);
        Ok(())
    }

    /// Takes the last timestamp that came at or before `offset`.
    pub fn take_timestamps(&mut self, offset: usize) -> Option<Timestamps> {
        let count = self
            .timestamps
            .iter()
            .take_while(|(at, _)| *at <= offset)
            .count();
        self.timestamps
            .drain(..count)
            .next_back()
            .map(|(_, stamp)| stamp)
    }

    /// Drops the first `count` bytes.
    pub fn discard(&mut self, count: usize) {
        self.data.drain(..count);
        for (at, _) in &mut self.timestamps {
            *at = at.saturating_sub(count);
        }
    }
}

/// Where a splitter puts its frames and warnings. The frames' times are still on the stream's own
/// clock.
pub(super) struct Sink<'a> {
    pub frames: &'a mut Vec<Frame>,
    pub warnings: &'a mut Warnings,
}
