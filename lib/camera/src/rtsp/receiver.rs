//! Makes frames of one track's packets, with the camera's timestamps corrected. It does no IO, and
//! is told the time in nanoseconds from any fixed moment.
//!
//! The session owns one [`Receiver`] for each track. It passes its frames to the connection's
//! [`Assembler`], which puts all tracks on one timeline. It cannot fail: what is lost or damaged is
//! reported to the assembler too.

use std::fmt;

use stagger_media::h26x::{self, SliceType};
use stagger_media::rtp::{
    self, Depacketizer, Format, Output, Packet, Reception, Sequencer, SourceFilter, Unit,
};
use stagger_media::timing::retime::Retimer;
use stagger_media::{Codec, Frame, Track};

use super::assemble::Assembler;
use super::true_rate::TrueRate;

const VIDEO_TRACK: u8 = 0;
const AUDIO_TRACK: u8 = 1;
const FIRST_DYNAMIC_PAYLOAD_TYPE: u8 = 96;
/// A track is undecodable once it has had this many damaged frames and no whole one, for this many nanoseconds.
const UNDECODABLE_FRAMES: u32 = 8;
const UNDECODABLE_TIME: i64 = 10_000_000_000;

/// The damaged frames since a track's last whole one.
#[derive(Clone, Copy)]
struct Damage {
    frames: u32,
    /// When the first of them arrived.
    since: i64,
    /// The RTP timestamp of the last of them.
    timestamp: u32,
}

/// Extends 32-bit RTP timestamps past their wrap.
#[derive(Clone, Copy)]
struct RtpClock {
    last_timestamp: u32,
    /// Ticks from the start of the track to `last_timestamp`.
    ticks: i64,
}

impl RtpClock {
    fn starting_at(timestamp: u32) -> Self {
        Self {
            last_timestamp: timestamp,
            ticks: 0,
        }
    }

    /// Moves to `timestamp` the shorter way round, and returns the ticks since the start.
    fn advance(&mut self, timestamp: u32) -> i64 {
        let step = timestamp.wrapping_sub(self.last_timestamp) as i32;
        self.last_timestamp = timestamp;
        self.ticks = self.ticks.saturating_add(step.into());
        self.ticks
    }
}

/// Orders, joins and retimes the packets of one track.
pub struct Receiver {
    format: Format,
    /// Whether packets have come with the payload type of `format`, so that other types are
    /// something else.
    is_confirmed: bool,
    sources: SourceFilter,
    pub reception: Reception,
    sequencer: Sequencer,
    depacketizer: Box<dyn Depacketizer>,
    output: Output,
    damage: Option<Damage>,
    true_rate: TrueRate,
    clock: Option<RtpClock>,
    retimer: Retimer,
    /// The reorder depth that the last key frame's track declares.
    depth: Option<usize>,
    /// Whether a B-frame has been seen, whatever the track declares.
    has_b_frames: bool,
}

/// The depacketizer for `format`, with the track id that its kind of media has.
fn depacketizer(format: &Format) -> Option<Box<dyn Depacketizer>> {
    let as_video = rtp::depacketizer(VIDEO_TRACK, format).filter(|found| found.codec().is_video());
    as_video.or_else(|| rtp::depacketizer(AUDIO_TRACK, format))
}

impl Receiver {
    /// A receiver for `format`, or `None` if the format is not supported.
    pub fn new(format: &Format) -> Option<Self> {
        Some(Self {
            format: format.clone(),
            is_confirmed: false,
            sources: SourceFilter::default(),
            reception: Reception::new(format.clock_rate),
            damage: None,
            true_rate: TrueRate::default(),
            sequencer: Sequencer::new(false),
            depacketizer: depacketizer(format)?,
            output: Output::default(),
            clock: None,
            retimer: Retimer::default(),
            depth: None,
            has_b_frames: false,
        })
    }

    /// Starts the track. Its times count from `timestamp`, or else from the first frame.
    /// `may_reorder` says whether the transport can reorder packets, and `ssrc` is the one that the
    /// camera has announced.
    pub fn begin(&mut self, timestamp: Option<u32>, may_reorder: bool, ssrc: Option<u32>) {
        self.sources = SourceFilter::new(ssrc);
        self.clock = timestamp.map(RtpClock::starting_at);
        self.sequencer = Sequencer::new(may_reorder);
    }

    pub fn is_video(&self) -> bool {
        self.depacketizer.codec().is_video()
    }

    /// Whether the camera's timestamps have always advanced, so that arrival times need not stand
    /// in for them.
    pub fn has_clock(&self) -> bool {
        !self.retimer.has_stood_still
    }

    /// Whether the track's parameters are known.
    pub fn is_described(&self) -> bool {
        self.depacketizer.track().is_some()
    }

    /// Whether the track's packets have long given nothing but damage.
    pub fn is_undecodable(&self, now: i64) -> bool {
        self.damage.is_some_and(|damage| {
            damage.frames >= UNDECODABLE_FRAMES && now - damage.since > UNDECODABLE_TIME
        })
    }

    /// Notes what the depacketizer has made of `packet`.
    fn count_damage(&mut self, packet: &Packet) {
        // No frame can be whole until the parameter sets come, which may take a minute.
        let can_be_whole = self.is_described() || self.depacketizer.codec() == Codec::Mjpeg;
        if !self.output.units.is_empty() {
            self.damage = None;
        } else if self.output.has_lost && can_be_whole {
            let damage = self.damage.get_or_insert(Damage {
                frames: 1,
                since: packet.arrival,
                timestamp: packet.timestamp,
            });
            if std::mem::replace(&mut damage.timestamp, packet.timestamp) != packet.timestamp {
                damage.frames = damage.frames.saturating_add(1);
            }
        }
    }

    /// Takes a packet as it arrives, and passes the frames that it completes to `assembler`.
    pub fn push(&mut self, packet: Packet, assembler: &mut Assembler) {
        // Whatever else a camera sends on the channel has a source of its own.
        if packet.payload_type != self.format.payload_type {
            return self.accept(packet, assembler);
        }
        let mut sources = std::mem::take(&mut self.sources);
        sources.push(packet, |packet| self.accept(packet, assembler));
        self.sources = sources;
    }

    fn accept(&mut self, packet: Packet, assembler: &mut Assembler) {
        let now = packet.arrival;
        self.reception.on_packet(&packet);
        self.sequencer.push(packet);
        self.release(now, assembler);
    }

    /// When to call [`Self::release`], if no packet comes first.
    pub fn deadline(&self) -> Option<i64> {
        self.sequencer
            .deadline()
            .into_iter()
            .chain(self.true_rate.deadline())
            .chain(self.sources.deadline())
            .min()
    }

    /// Processes the packets that are in order, or have waited long enough at `now`.
    pub fn release(&mut self, now: i64, assembler: &mut Assembler) {
        if self
            .sources
            .deadline()
            .is_some_and(|deadline| deadline <= now)
        {
            let mut sources = std::mem::take(&mut self.sources);
            sources.finish(|packet| self.accept(packet, assembler));
            self.sources = sources;
        }
        while let Some(packet) = self.sequencer.pop(now) {
            if self.is_media(&packet) {
                self.depacketizer.push(&packet, &mut self.output);
            }
            self.count_damage(&packet);
            self.deliver(packet.arrival, assembler);
        }
        if self
            .true_rate
            .deadline()
            .is_some_and(|deadline| deadline <= now)
        {
            self.deliver(now, assembler);
        }
    }

    /// Passes on all that is still held, as no more packets will come.
    pub fn finish(&mut self, assembler: &mut Assembler) {
        std::mem::take(&mut self.sources).finish(|packet| self.accept(packet, assembler));
        self.release(i64::MAX, assembler);
        self.depacketizer.flush(&mut self.output);
        self.deliver(i64::MAX, assembler);
    }

    /// Whether a packet belongs to the track. A camera may send other things beside its media, or
    /// its media under another payload type.
    fn is_media(&mut self, packet: &Packet) -> bool {
        if packet.payload_type == self.format.payload_type {
            self.is_confirmed = true;
        } else if let Some(format) = Format::fixed(packet.payload_type)
            && let Some(other) =
                depacketizer(&format).filter(|other| other.codec().is_video() == self.is_video())
            && !self.is_confirmed
            && !packet.payload.is_empty()
        {
            self.format = format;
            self.depacketizer = other;
        } else if self.is_confirmed || packet.payload_type < FIRST_DYNAMIC_PAYLOAD_TYPE {
            self.output.has_lost |= packet.follows_loss;
            return false;
        }
        true
    }

    /// Retimes the depacketizer's output, and passes it to `assembler`.
    fn deliver(&mut self, now: i64, assembler: &mut Assembler) {
        if std::mem::take(&mut self.output.has_lost) {
            assembler.note_loss(self.is_video());
        }
        self.true_rate.apply(
            &mut self.output.units,
            &mut self.format.clock_rate,
            now,
            assembler.is_catching_up(),
        );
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
            let clock = self.clock.get_or_insert(RtpClock::starting_at(timestamp));
            let ticks = clock.advance(timestamp);
            let rate = Some(self.format.clock_rate)
                .filter(|&rate| rate > 0)
                .unwrap_or(track.timescale);
            let camera_time = Track::new(0, track.codec, rate).nanos(ticks);
            let mut frame = Frame {
                duration,
                ..Frame::new(track, 0, key, data)
            };
            let may_reorder = frame.is_video() && self.may_reorder(&frame);
            frame.pts = frame
                .track
                .ticks(self.retimer.next(camera_time, arrival, may_reorder));
            if frame.is_video() {
                // A declared depth of 0 is not believed once B-frames have been seen.
                let depth = self.depth.filter(|&depth| depth > 0 || !self.has_b_frames);
                assembler.push_video(frame, depth, arrival);
            } else {
                assembler.push_audio(frame, arrival);
            }
        }
        self.output.units = units;
    }

    /// Learns what a video frame shows of reordering, and returns whether the stream may reorder
    /// its frames.
    fn may_reorder(&mut self, frame: &Frame) -> bool {
        let Frame {
            track, key, data, ..
        } = frame;
        if *key {
            self.depth = if track.codec == Codec::Mjpeg {
                Some(0)
            } else {
                h26x::reorder_depth(track)
            };
        }
        if track.codec == Codec::H264 && !self.has_b_frames {
            self.has_b_frames = h26x::slice_type(track, data) == Some(SliceType::Bidirectional);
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
