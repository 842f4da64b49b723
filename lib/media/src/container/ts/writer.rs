//! Writes a transport stream, a whole frame at a time.
//!
//! This runs once for each live viewer, so its two buffers are reused from frame to frame.

use std::io::Write;
use std::sync::Arc;

use bytes::BufMut;

use super::tables::{self, Listing, PAT_PID};
use super::{CLOCK, PACKET, SECOND, SYNC, WRAP, audio, pes};
use crate::container::{Muxer, Pace, Warnings};
use crate::h26x::reframe;
use crate::ticks::rescale;
use crate::{Error, Frame, MAX_FRAME_BYTES, Track, video};

const PMT_PID: u16 = 0x1000;
const FIRST_TRACK_PID: u16 = 0x100;
const PAYLOAD: usize = PACKET - 4;

/// How far the program clock runs behind the frames: the time that a player has to decode one.
const DECODER_DELAY: i64 = SECOND / 5;
/// How long the clock may go unstated while frames of other tracks are sent.
const PCR_INTERVAL: i64 = SECOND / 20;
/// How often a stream without pictures repeats its tables.
const TABLE_INTERVAL: i64 = SECOND / 2;

pub struct Writer<W> {
    output: W,
    pace: Pace,
    lanes: Vec<Lane>,
    pat: Table,
    pmt: Table,
    version: u8,
    /// When the tables last went out, or `None` if they have changed since.
    tables_sent: Option<i64>,
    /// The lane whose PID carries the program clock.
    clock_lane: usize,
    pcr: i64,
    /// Added to all times, so that the stream does not start with a wrap.
    offset: Option<i64>,
    pes: Vec<u8>,
    packets: Vec<u8>,
    /// Why sound was left out, which is a failure if there is nothing else.
    refusal: Option<Error>,
    warnings: Warnings,
}

struct Lane {
    track: Arc<Track>,
    listing: Listing,
    pid: Pid,
    last_dts: i64,
}

struct Table {
    pid: Pid,
    payload: Vec<u8>,
}

struct Pid {
    number: u16,
    /// Counts the packets that had a payload, modulo 16.
    counter: u8,
}

/// What a packet says besides its payload.
#[derive(Clone, Copy, Default)]
struct Marks {
    start: bool,
    key: bool,
    pcr: Option<i64>,
}

impl Pid {
    fn new(number: u16) -> Self {
        Self {
            number,
            counter: 15,
        }
    }

    /// Appends one packet with as much of `data` as fits, and returns the rest.
    fn put<'a>(&mut self, out: &mut Vec<u8>, marks: Marks, data: &'a [u8]) -> &'a [u8] {
        let needed = if marks.pcr.is_some() {
            8
        } else {
            2 * usize::from(marks.key)
        };
        let (payload, rest) = data.split_at(data.len().min(PAYLOAD - needed));
        let adaptation = PAYLOAD - payload.len();
        let has_payload = u8::from(!payload.is_empty());
        self.counter = (self.counter + has_payload) & 15;
        let [high, low] = (u16::from(marks.start) << 14 | self.number).to_be_bytes();
        let control = u8::from(adaptation > 0) << 5 | has_payload << 4 | self.counter;
        out.extend_from_slice(&[SYNC, high, low, control]);
        if adaptation > 0 {
            let end = out.len() + adaptation;
            out.push(adaptation as u8 - 1);
            if adaptation > 1 {
                out.push(u8::from(marks.key) << 6 | u8::from(marks.pcr.is_some()) << 4);
            }
            if let Some(pcr) = marks.pcr {
                out.put_uint((pcr.rem_euclid(WRAP) as u64) << 15 | 0x7e00, 6);
            }
            out.resize(end, 0xff);
        }
        out.extend_from_slice(payload);
        rest
    }
}

impl Table {
    fn new(pid: u16, mut payload: Vec<u8>) -> Self {
        payload.resize(PAYLOAD, 0xff);
        Self {
            pid: Pid::new(pid),
            payload,
        }
    }

    fn put(&mut self, out: &mut Vec<u8>) {
        self.pid.put(
            out,
            Marks {
                start: true,
                ..Marks::default()
            },
            &self.payload,
        );
    }
}

impl<W> Writer<W> {
    pub(in crate::container) fn new(output: W, pace: Pace) -> Self {
        Self {
            output,
            pace,
            lanes: Vec::new(),
            pat: Table::new(PAT_PID, tables::pat(PMT_PID)),
            pmt: Table::new(PMT_PID, Vec::new()),
            version: 0,
            tables_sent: None,
            clock_lane: 0,
            pcr: 0,
            offset: None,
            pes: Vec::new(),
            packets: Vec::new(),
            refusal: None,
            warnings: Warnings::default(),
        }
    }

    /// A new codec gets a new PID, as players do not change the decoder of an old one.
    fn lane_for(&mut self, track: &Arc<Track>, listing: Listing) -> Result<usize, Error> {
        let known = self.lanes.iter().position(|lane| lane.track.id == track.id);
        if let Some(place) = known.filter(|&place| self.lanes[place].listing == listing) {
            return Ok(place);
        }
        let highest = self.lanes.iter().map(|lane| lane.pid.number).max();
        let pid = Pid::new(highest.map_or(FIRST_TRACK_PID, |highest| highest + 1));
        if pid.number == PMT_PID {
            return Err(Error::OutputLimit("so many tracks"));
        }
        if let Some(place) = known {
            self.warnings.split_track(track);
            self.lanes.remove(place);
        }
        self.lanes.push(Lane {
            track: track.clone(),
            listing,
            pid,
            last_dts: i64::MIN,
        });

        let video = self
            .lanes
            .iter()
            .position(|lane| lane.track.codec.is_video());
        self.clock_lane = video.unwrap_or(0);
        let listings = (self.lanes.iter()).map(|lane| lane.listing.on(lane.pid.number));
        self.pmt.payload = tables::pmt(
            self.version,
            self.lanes[self.clock_lane].pid.number,
            listings,
        );
        if self.pmt.payload.len() > PAYLOAD {
            return Err(Error::OutputLimit("so many tracks"));
        }
        self.pmt.payload.resize(PAYLOAD, 0xff);
        self.version = self.version.wrapping_add(1);
        self.tables_sent = None;
        Ok(self.lanes.len() - 1)
    }

    fn warn_of_losses(&mut self, frame: &Frame) {
        let track = &frame.track;
        self.warnings.cannot_hide(frame);
        if track.rotation != 0 && !track.codec.is_h26x() {
            self.warnings
                .add("MPEG-TS cannot say to turn these pictures; export .mp4 to keep that");
        }
        if track
            .pixel_aspect
            .is_some_and(|(across, down)| across != down)
        {
            self.warnings.add("in MPEG-TS, pixels have the shape that their encoder gave; if that is wrong, export .mp4 or .mkv");
        }
    }

    /// Fills `pes` with the frame, and returns its time on the stream's clock.
    fn build_pes(&mut self, frame: &Frame, place: usize, wrapping: &[u8]) -> i64 {
        let [dts, pts] = [frame.dts, frame.pts].map(|t| rescale(t, frame.track.timescale, CLOCK));
        let offset = *self.offset.get_or_insert(SECOND - dts.min(0));
        let lane = &mut self.lanes[place];
        let with_sets = frame.key || lane.last_dts == i64::MIN || lane.track != frame.track;
        lane.track.clone_from(&frame.track);
        lane.last_dts = (dts + offset).max(lane.last_dts + 1);
        self.pes.clear();
        let pts = (pts + offset).max(lane.last_dts);
        pes::put_header(&mut self.pes, frame.track.codec, lane.last_dts, pts);
        let codec = frame.track.codec;
        if codec.is_h26x() {
            reframe::to_annex_b(frame, with_sets, &mut self.pes);
        } else {
            let lacks_headers =
                frame.is_video() && with_sets && video::headers(codec, &frame.data).is_none();
            self.pes.extend_from_slice(if lacks_headers {
                &frame.track.config
            } else {
                wrapping
            });
            self.pes.extend_from_slice(&frame.data);
        }
        pes::set_length(&mut self.pes);
        lane.last_dts
    }

    /// Fills `packets` with the tables and the clock if they are due, and then `pes`.
    fn build_packets(&mut self, frame: &Frame, place: usize, dts: i64) {
        let out = &mut self.packets;
        out.clear();
        let tables_due = match self.tables_sent {
            None => true,
            Some(_) if self.lanes[self.clock_lane].track.codec.is_video() => {
                frame.key && frame.is_video()
            }
            Some(sent) => dts - sent >= TABLE_INTERVAL,
        };
        if tables_due {
            self.pat.put(out);
            self.pmt.put(out);
            self.tables_sent = Some(dts);
        }

        let now = self.pcr.max(dts - DECODER_DELAY);
        let mut marks = Marks {
            start: true,
            key: frame.key,
            pcr: None,
        };
        if place == self.clock_lane {
            (self.pcr, marks.pcr) = (now, Some(now));
        } else if now - self.pcr >= PCR_INTERVAL {
            self.pcr = now;
            self.lanes[self.clock_lane].pid.put(
                out,
                Marks {
                    pcr: Some(now),
                    ..Marks::default()
                },
                &[],
            );
        }
        let mut rest = &self.pes[..];
        while !rest.is_empty() {
            rest = self.lanes[place]
                .pid
                .put(out, std::mem::take(&mut marks), rest);
        }
    }
}

impl<W: Write + Send> Muxer for Writer<W> {
    fn write(&mut self, frame: &Frame) -> Result<(), Error> {
        if frame.data.len() > MAX_FRAME_BYTES {
            return Err(Error::FrameTooLarge);
        }
        if frame.data.is_empty() {
            return Ok(());
        }
        let track = &frame.track;
        let Some((listing, wrapping)) = Listing::of(0, track).zip(audio::wrapping(frame)) else {
            let refusal = Error::NotForTs(track.to_string());
            if frame.is_video() {
                return Err(refusal);
            }
            self.warnings
                .add(&format!("the sound is left out, as {refusal}"));
            self.refusal = Some(refusal);
            return Ok(());
        };
        if frame.key || frame.hidden {
            self.warn_of_losses(frame);
        }
        let place = self.lane_for(track, listing)?;
        let dts = self.build_pes(frame, place, &wrapping);
        self.build_packets(frame, place, dts);
        self.output.write_all(&self.packets)?;
        if self.pace == Pace::Live {
            self.output.flush()?;
        }
        Ok(())
    }

    fn would_split(&self, track: &Track) -> bool {
        let known = self.lanes.iter().find(|lane| lane.track.id == track.id);
        known
            .zip(Listing::of(0, track))
            .is_some_and(|(lane, listing)| lane.listing != listing)
    }

    fn finish(&mut self) -> Result<(), Error> {
        if self.lanes.is_empty() && (self.pace == Pace::File || self.refusal.is_some()) {
            return Err(self.refusal.take().unwrap_or(Error::NoFrames));
        }
        Ok(self.output.flush()?)
    }

    fn take_warnings(&mut self) -> Vec<String> {
        self.warnings.take()
    }
}
