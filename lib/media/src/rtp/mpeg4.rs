//! MPEG-4 Part 2 video (RFC 6416), whose packets are plain pieces of its frames.

use std::sync::Arc;

use super::{Depacketizer, Format, Output, Packet, Unit};
use crate::video::{self, InBand};
use crate::{Codec, MAX_FRAME_BYTES, Track, dts};

/// The depacketizer for MPEG-4 Part 2.
pub(super) struct Mpeg4 {
    headers: InBand,
    track: Option<Arc<Track>>,
    /// The frame so far. Empty while waiting for the start of a frame.
    data: Vec<u8>,
}

impl Mpeg4 {
    pub fn new(id: u8, format: &Format) -> Self {
        let mut headers = InBand::new(Track::new(id, Codec::Mpeg4, dts::SECOND as u32));
        Self {
            track: headers.observe(&format.config()).ok().flatten(),
            headers,
            data: Vec::new(),
        }
    }
}

impl Depacketizer for Mpeg4 {
    fn push(&mut self, packet: &Packet, output: &mut Output) {
        if packet.follows_loss || self.data.len() + packet.payload.len() > MAX_FRAME_BYTES {
            self.data = Vec::new();
            output.has_lost = true;
        }
        if !self.data.is_empty() || packet.payload.starts_with(&[0, 0, 1]) {
            self.data.extend_from_slice(&packet.payload);
        }
        if packet.marker {
            let data = std::mem::take(&mut self.data);
            self.track = self.headers.observe(&data).ok().flatten();
            if let Some(track) = self.track.clone()
                && let Some(key) = video::is_key(&track, &data)
            {
                let Packet {
                    timestamp, arrival, ..
                } = *packet;
                output.units.push(Unit {
                    track,
                    timestamp,
                    duration: 0,
                    key,
                    data: data.into(),
                    arrival,
                });
            }
        }
    }

    fn codec(&self) -> Codec {
        Codec::Mpeg4
    }

    fn track(&self) -> Option<&Arc<Track>> {
        self.track.as_ref()
    }
}
