//! Makes frames of one track's packets, with the camera's times mended. It does no IO, and is told
//! the time in nanoseconds from any fixed moment.

use std::fmt;

use stagger_media::h26x::{self, Slice};
use stagger_media::rtp::{self, Depacketizer, Format, Output, Packet, Sequencer, Unit};
use stagger_media::timing::retime::Retimer;
use stagger_media::{Codec, Frame, Track};

use super::assemble::Assembler;

const VIDEO_TRACK: u8 = 0;
const SOUND_TRACK: u8 = 1;

pub struct Receiver {
    format: Format,
    /// Packets have come with the payload type of `format`, so others are something else.
    is_confirmed: bool,
    sequencer: Sequencer,
    depacketizer: Box<dyn Depacketizer>,
    output: Output,
    /// The last timestamp, and the ticks up to it.
    clock: Option<(u32, i64)>,
    retimer: Retimer,
    /// Of the last key frame's track, and whether pictures are reordered whatever that says.
    depth: Option<usize>,
    has_b_frames: bool,
}

fn depacketizer(format: &Format) -> Option<Box<dyn Depacketizer>> {
    let as_video = rtp::depacketizer(VIDEO_TRACK, format).filter(|found| found.codec().is_video());
    as_video.or_else(|| rtp::depacketizer(SOUND_TRACK, format))
}

impl Receiver {
    /// `None` if the format is not supported.
    pub fn new(format: &Format) -> Option<Self> {
        let (is_confirmed, output, clock, retimer, depth, has_b_frames) = Default::default();
        let (depacketizer, sequencer) = (depacketizer(format)?, Sequencer::new(false));
        Some(Self {
            format: format.clone(),
            is_confirmed,
            sequencer,
            depacketizer,
            output,
            clock,
            retimer,
            depth,
            has_b_frames,
        })
    }

    /// Its times count from `timestamp`, or else from the first frame.
    pub fn begin(&mut self, timestamp: Option<u32>, may_reorder: bool) {
        (self.clock, self.sequencer) = (
            timestamp.map(|timestamp| (timestamp, 0)),
            Sequencer::new(may_reorder),
        );
    }

    pub fn is_video(&self) -> bool {
        self.depacketizer.codec().is_video()
    }

    pub fn has_clock(&self) -> bool {
        !self.retimer.has_stood_still
    }

    pub fn is_described(&self) -> bool {
        self.depacketizer.track().is_some()
    }

    pub fn push(&mut self, packet: Packet, assembler: &mut Assembler) {
        let now = packet.arrival;
        self.sequencer.push(packet);
        self.release(now, assembler);
    }

    /// When to call [`Self::release`], if no packet comes first.
    pub fn deadline(&self) -> Option<i64> {
        self.sequencer.deadline()
    }

    pub fn release(&mut self, now: i64, assembler: &mut Assembler) {
        while let Some(packet) = self.sequencer.pop(now) {
            if self.is_media(&packet) {
                self.depacketizer.push(&packet, &mut self.output);
            }
            self.deliver(assembler);
        }
    }

    /// No more packets will come.
    pub fn finish(&mut self, assembler: &mut Assembler) {
        self.release(i64::MAX, assembler);
        self.depacketizer.flush(&mut self.output);
        self.deliver(assembler);
    }

    /// A camera may send other things beside its media, or its media under another payload type.
    fn is_media(&mut self, packet: &Packet) -> bool {
        if packet.payload_type == self.format.payload_type {
            self.is_confirmed = true;
        } else if let Some(format) = Format::fixed(packet.payload_type)
            && let Some(other) =
                depacketizer(&format).filter(|other| other.codec().is_video() == self.is_video())
            && !self.is_confirmed
            && !packet.payload.is_empty()
        {
            (self.format, self.depacketizer) = (format, other);
        } else if self.is_confirmed || packet.payload_type < 96 {
            self.output.has_lost |= packet.follows_loss;
            return false;
        }
        true
    }

    fn deliver(&mut self, assembler: &mut Assembler) {
        if std::mem::take(&mut self.output.has_lost) {
            assembler.note_loss(self.is_video());
        }
        if self.output.units.is_empty() {
            return;
        }
        let mut units = std::mem::take(&mut self.output.units);
        for Unit {
            track,
            timestamp,
            duration,
            key,
            data,
            arrival,
        } in units.drain(..)
        {
            let (last, ticks) = self.clock.unwrap_or((timestamp, 0));
            let ticks = ticks.saturating_add((timestamp.wrapping_sub(last) as i32).into());
            self.clock = Some((timestamp, ticks));
            let rate = Some(self.format.clock_rate)
                .filter(|&rate| rate > 0)
                .unwrap_or(track.timescale);
            let own = Track::new(0, track.codec, rate).nanos(ticks);
            let mut frame = Frame {
                duration,
                ..Frame::new(track, 0, key, data)
            };
            let may_reorder = frame.is_video() && self.may_reorder(&frame);
            frame.pts = frame
                .track
                .ticks(self.retimer.next(own, arrival, may_reorder));
            if frame.is_video() {
                assembler.picture(
                    frame,
                    self.depth.filter(|&depth| depth > 0 || !self.has_b_frames),
                    arrival,
                );
            } else {
                assembler.sound(frame, arrival);
            }
        }
        self.output.units = units;
    }

    fn may_reorder(
        &mut self,
        Frame {
            track, key, data, ..
        }: &Frame,
    ) -> bool {
        if *key {
            self.depth = if track.codec == Codec::Mjpeg {
                Some(0)
            } else {
                h26x::reorder_depth(track)
            };
        }
        if track.codec == Codec::H264 && !self.has_b_frames {
            self.has_b_frames = h26x::slice_type(track, data) == Some(Slice::BothWays);
        }
        self.has_b_frames
            || self
                .depth
                .map_or(track.codec != Codec::H264, |depth| depth > 0)
    }
}

/// The track, as far as it is known.
impl fmt::Display for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.depacketizer.track() {
            Some(track) => track.fmt(f),
            None => self.depacketizer.codec().fmt(f),
        }
    }
}
