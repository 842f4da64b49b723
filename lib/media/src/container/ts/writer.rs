//! Writes a transport stream, a whole frame at a time.
//!
//! The caller owns the writer as a `Muxer`. There is one for each live viewer, so its two buffers
//! are reused from frame to frame. Audio that MPEG-TS cannot carry is left out with a warning; such
//! video is an error.

use std::io::Write;
use std::sync::Arc;

use bytes::BufMut;

use super::tables::{self, PAT_PID, StreamEntry};
use super::{CLOCK, PACKET_BYTES, SECOND, SYNC, WRAP, audio, pes};
use crate::container::{IoMode, Muxer, Warnings};
use crate::h26x::reframe;
use crate::ticks::rescale;
use crate::{Error, Frame, MAX_FRAME_BYTES, Track, video};

const PMT_PID: u16 = 0x1000;
const FIRST_TRACK_PID: u16 = 0x100;
const PAYLOAD_BYTES: usize = PACKET_BYTES - 4;

/// How far the program clock runs behind the frames: the time that a player has to decode one.
const DECODER_DELAY: i64 = SECOND / 5;
/// How long the clock may go unstated while frames of other tracks are sent.
const PCR_INTERVAL: i64 = SECOND / 20;
/// How often a stream without video repeats its tables.
const TABLE_INTERVAL: i64 = SECOND / 2;

/// The muxer for MPEG-TS.
pub struct Writer<W> {
    output: W,
    mode: IoMode,
    tracks: Vec<TrackState>,
    pat: Table,
    pmt: Table,
    /// Version number of the next program map.
    version: u8,
    /// When the tables last went out, or `None` if they have changed since.
    tables_sent: Option<i64>,
    /// Index of the track whose PID carries the program clock.
    pcr_track: usize,
    /// The last program clock reference that was sent, in 90 kHz ticks.
    pcr: i64,
    /// Added to all times, so that the stream does not start with a wrap.
    offset: Option<i64>,
    /// The PES packet of the current frame.
    pes: Vec<u8>,
    /// The transport packets of the current frame.
    packets: Vec<u8>,
    /// Why audio was left out, which is a failure if there is nothing else.
    refusal: Option<Error>,
    warnings: Warnings,
}

/// The writing state of one track.
struct TrackState {
    track: Arc<Track>,
    entry: StreamEntry,
    pid: Pid,
    last_dts: i64,
}

/// A table that fits one packet.
struct Table {
    pid: Pid,
    payload: Vec<u8>,
}

/// A packet identifier, and the state of its packets.
struct Pid {
    number: u16,
    /// Counts the packets that had a payload, modulo 16.
    continuity_counter: u8,
}

/// What a packet says besides its payload.
#[derive(Clone, Copy, Default)]
struct PacketFlags {
    /// Whether a PES packet or a table starts here.
    unit_start: bool,
    /// Whether to set the random access indicator.
    key: bool,
    pcr: Option<i64>,
}

impl Pid {
    fn new(number: u16) -> Self {
        Self {
            number,
            continuity_counter: 15,
        }
    }

    /// Appends one packet with as much of `data` as fits, and returns the rest.
    fn put<'a>(&mut self, out: &mut Vec<u8>, flags: PacketFlags, data: &'a [u8]) -> &'a [u8] {
        let needed = if flags.pcr.is_some() {
            8
        } else {
            2 * usize::from(flags.key)
        };
        let (payload, rest) = data.split_at(data.len().min(PAYLOAD_BYTES - needed));
        let adaptation = PAYLOAD_BYTES - payload.len();
        let has_payload = u8::from(!payload.is_empty());
        self.continuity_counter = (self.continuity_counter + has_payload) & 15;
        let [high, low] = (u16::from(flags.unit_start) << 14 | self.number).to_be_bytes();
        let control = u8::from(adaptation > 0) << 5 | has_payload << 4 | self.continuity_counter;
        out.extend_from_slice(&[SYNC, high, low, control]);
        if adaptation > 0 {
            let end = out.len() + adaptation;
            out.push(adaptation as u8 - 1);
            if adaptation > 1 {
                out.push(u8::from(flags.key) << 6 | u8::from(flags.pcr.is_some()) << 4);
            }
            if let Some(pcr) = flags.pcr {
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
        payload.resize(PAYLOAD_BYTES, 0xff);
        Self {
            pid: Pid::new(pid),
            payload,
        }
    }

    fn put(&mut self, out: &mut Vec<u8>) {
        self.pid.put(
            out,
            PacketFlags {
                unit_start: true,
                ..PacketFlags::default()
            },
            &self.payload,
        );
    }
}

impl<W> Writer<W> {
    pub(in crate::container) fn new(output: W, mode: IoMode) -> Self {
        Self {
            output,
            mode,
            tracks: Vec::new(),
            pat: Table::new(PAT_PID, tables::pat(PMT_PID)),
            pmt: Table::new(PMT_PID, Vec::new()),
            version: 0,
            tables_sent: None,
            pcr_track: 0,
            pcr: 0,
            offset: None,
            pes: Vec::new(),
            packets: Vec::new(),
            refusal: None,
            warnings: Warnings::default(),
        }
    }

    /// Finds or adds the stream's track for `track`. A new codec gets a new PID, as players do not
    /// change the decoder of an old one.
    fn track_index(&mut self, track: &Arc<Track>, entry: StreamEntry) -> Result<usize, Error> {
        let known = self
            .tracks
            .iter()
            .position(|state| state.track.id == track.id);
        if let Some(index) = known.filter(|&index| self.tracks[index].entry == entry) {
            return Ok(index);
        }
        let highest = self.tracks.iter().map(|state| state.pid.number).max();
        let pid = Pid::new(highest.map_or(FIRST_TRACK_PID, |highest| highest + 1));
        if pid.number == PMT_PID {
            return Err(Error::OutputLimit("so many tracks"));
        }
        if let Some(index) = known {
            self.warnings.split_track(track);
            self.tracks.remove(index);
        }
        self.tracks.push(TrackState {
            track: track.clone(),
            entry,
            pid,
            last_dts: i64::MIN,
        });

        let video = self
            .tracks
            .iter()
            .position(|state| state.track.codec.is_video());
        self.pcr_track = video.unwrap_or(0);
        let entries = (self.tracks.iter()).map(|state| state.entry.with_pid(state.pid.number));
        self.pmt.payload = tables::pmt(
            self.version,
            self.tracks[self.pcr_track].pid.number,
            entries,
        );
        if self.pmt.payload.len() > PAYLOAD_BYTES {
            return Err(Error::OutputLimit("so many tracks"));
        }
        self.pmt.payload.resize(PAYLOAD_BYTES, 0xff);
        self.version = self.version.wrapping_add(1);
        self.tables_sent = None;
        Ok(self.tracks.len() - 1)
    }

    /// Warns of what MPEG-TS cannot say about `frame`.
    fn warn_of_losses(&mut self, frame: &Frame) {
        let track = &frame.track;
        self.warnings.cannot_hide(frame);
        if track.rotation != 0 && !track.codec.is_h26x() {
            self.warnings
                .add("MPEG-TS cannot say to turn these pictures; export .mp4 to keep that");
        }
        if track
            .pixel_aspect
            .is_some_and(|(horizontal, vertical)| horizontal != vertical)
        {
            self.warnings.add(
                "in MPEG-TS, pixels have the shape that their encoder gave; if that is wrong, \
                 export .mp4 or .mkv",
            );
        }
    }

    /// Fills `pes` with the frame, and returns its time on the stream's clock.
    fn build_pes(&mut self, frame: &Frame, index: usize, framing_bytes: &[u8]) -> i64 {
        let [dts, pts] =
            [frame.dts, frame.pts].map(|ticks| rescale(ticks, frame.track.timescale, CLOCK));
        let offset = *self.offset.get_or_insert(SECOND - dts.min(0));
        let state = &mut self.tracks[index];
        let with_sets = frame.key || state.last_dts == i64::MIN || state.track != frame.track;
        state.track.clone_from(&frame.track);
        state.last_dts = (dts + offset).max(state.last_dts + 1);
        self.pes.clear();
        let pts = (pts + offset).max(state.last_dts);
        pes::put_header(&mut self.pes, frame.track.codec, state.last_dts, pts);
        let codec = frame.track.codec;
        if codec.is_h26x() {
            reframe::to_annex_b(frame, with_sets, &mut self.pes);
        } else {
            let lacks_headers =
                frame.is_video() && with_sets && video::headers(codec, &frame.data).is_none();
            self.pes.extend_from_slice(if lacks_headers {
                &frame.track.config
            } else {
                framing_bytes
            });
            self.pes.extend_from_slice(&frame.data);
        }
        pes::set_length(&mut self.pes);
        state.last_dts
    }

    /// Fills `packets` with the tables and the clock if they are due, and then `pes`.
    fn build_packets(&mut self, frame: &Frame, index: usize, dts: i64) {
        let out = &mut self.packets;
        out.clear();
        let tables_due = match self.tables_sent {
            None => true,
            Some(_) if self.tracks[self.pcr_track].track.codec.is_video() => {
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
        let mut flags = PacketFlags {
            unit_start: true,
            key: frame.key,
            pcr: None,
        };
        if index == self.pcr_track {
            self.pcr = now;
            flags.pcr = Some(now);
        } else if now - self.pcr >= PCR_INTERVAL {
            self.pcr = now;
            self.tracks[self.pcr_track].pid.put(
                out,
                PacketFlags {
                    pcr: Some(now),
                    ..PacketFlags::default()
                },
                &[],
            );
        }
        let mut rest = &self.pes[..];
        while !rest.is_empty() {
            rest = self.tracks[index]
                .pid
                .put(out, std::mem::take(&mut flags), rest);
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
        let Some((entry, framing_bytes)) =
            StreamEntry::of(0, track).zip(audio::framing_bytes(frame))
        else {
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
        let index = self.track_index(track, entry)?;
        let dts = self.build_pes(frame, index, &framing_bytes);
        self.build_packets(frame, index, dts);
        self.output.write_all(&self.packets)?;
        if self.mode == IoMode::Live {
            self.output.flush()?;
        }
        Ok(())
    }

    fn would_split(&self, track: &Track) -> bool {
        let known = self.tracks.iter().find(|state| state.track.id == track.id);
        known
            .zip(StreamEntry::of(0, track))
            .is_some_and(|(state, entry)| state.entry != entry)
    }

    fn finish(&mut self) -> Result<(), Error> {
        if self.tracks.is_empty() && (self.mode == IoMode::File || self.refusal.is_some()) {
            return Err(self.refusal.take().unwrap_or(Error::NoFrames));
        }
        Ok(self.output.flush()?)
    }

    fn take_warnings(&mut self) -> Vec<String> {
        self.warnings.take()
    }
}
