//! Reads a transport stream from a file or a pipe, and sends each packet to its track.
//!
//! The caller owns the reader as a `Demuxer`. Garbage and missing packets are warnings. Input with
//! no program map or no usable track is an error.

use std::io::{Read, Seek, SeekFrom};
use std::time::Duration;

use super::elementary::Splitter;
use super::packets::{Found, Packet, Packets};
use super::pes::{self, Pes};
use super::tables::{Programs, StreamEntry};
use super::timeline::Timeline;
use super::{CLOCK, PACKET_BYTES, wrapping_step};
use crate::container::ts::buffer::Sink;
use crate::container::{Demuxer, IoMode, Warnings, no_supported_track};
use crate::{Error, Frame};

/// Input is not a transport stream if this much garbage comes before the tables.
const MAX_LEADING_GARBAGE: usize = 512 << 10;
/// The most packets that are kept until the tables say what they are. More is an error.
const MAX_EARLY_PACKETS: usize = (16 << 20) / PACKET_BYTES;
const MAX_STREAMS: usize = 16;

/// The demuxer for MPEG-TS.
pub struct Reader<R> {
    packets: Packets<R>,
    mode: IoMode,
    programs: Programs,
    /// The program's tracks, once they are known.
    entries: Option<Vec<StreamEntry>>,
    /// Packets that came before the program map.
    early: Vec<Packet>,
    /// Bytes so far that were not packets.
    garbage: usize,
    streams: Vec<Stream>,
    /// Frames that the splitters have made, on their way to the timeline.
    new_frames: Vec<Frame>,
    timeline: Timeline,
    /// The frame that was read to check a file.
    first: Option<Frame>,
    any_frames: bool,
    at_end: bool,
    duration: Option<Duration>,
    warnings: Warnings,
}

/// One elementary stream of the program.
struct Stream {
    /// The id of the stream's track.
    id: u8,
    entry: StreamEntry,
    pes: Pes,
    splitter: Splitter,
}

impl<R: Read + Seek + Send> Reader<R> {
    /// Reads as far as the first frame, so that a useless file fails here.
    pub fn open(mut input: R) -> Result<Self, Error> {
        let duration = estimate_duration(&mut input)?;
        input.rewind()?;
        let mut reader = Self {
            duration,
            ..Self::new(input, IoMode::File)
        };
        reader.first = reader.next_frame()?;
        Ok(reader)
    }
}

/// The time between the first and last timestamps, which misleads if the clock jumps.
fn estimate_duration(input: &mut (impl Read + Seek)) -> Result<Option<Duration>, Error> {
    const SAMPLE_BYTES: u64 = 1 << 20;
    let tail = input.seek(SeekFrom::End(0))?.saturating_sub(SAMPLE_BYTES);
    let mut times_at = |offset| -> Result<Vec<i64>, Error> {
        input.seek(SeekFrom::Start(offset))?;
        let mut packets = Packets::new(input.by_ref().take(SAMPLE_BYTES));
        let mut times = Vec::new();
        loop {
            match packets.next()? {
                Found::Packet(packet) if packet.starts_unit() => {
                    times.extend(pes::read_timestamps(packet.payload()).map(|stamp| stamp.dts));
                }
                Found::End { .. } => return Ok(times),
                _ => {}
            }
        }
    };
    let Some(&first) = times_at(0)?.first() else {
        return Ok(None);
    };
    let ticks = times_at(tail)?
        .into_iter()
        .map(|last| wrapping_step(first, last))
        .max();
    Ok(ticks
        .filter(|&ticks| ticks > 0)
        .map(|ticks| Duration::from_secs(ticks as u64) / CLOCK))
}

impl<R: Read> Reader<R> {
    /// A reader for a pipe, which reads nothing until it is asked for a frame.
    pub fn live(input: R) -> Self {
        Self::new(input, IoMode::Live)
    }

    fn new(input: R, mode: IoMode) -> Self {
        Self {
            packets: Packets::new(input),
            mode,
            programs: Programs::default(),
            entries: None,
            early: Vec::new(),
            garbage: 0,
            streams: Vec::new(),
            new_frames: Vec::new(),
            timeline: Timeline::new(mode),
            first: None,
            any_frames: false,
            at_end: false,
            duration: None,
            warnings: Warnings::default(),
        }
    }

    /// Reads one packet, and passes any frames that it completes to the timeline.
    fn advance(&mut self) -> Result<(), Error> {
        match self.packets.next()? {
            Found::Packet(packet) if self.programs.carries_tables(packet.pid()) => {
                match self.programs.push(&packet) {
                    Some(entries) => self.set_program(entries)?,
                    None if self.entries.is_none() => self.hold(packet)?,
                    None => {}
                }
            }
            Found::Packet(packet) if self.entries.is_none() => self.hold(packet)?,
            Found::Packet(packet) => self.route(&packet)?,
            Found::Garbage(count) => {
                self.garbage = self.garbage.saturating_add(count);
                if self.entries.is_some() {
                    self.warnings
                        .add("skipped bytes that are not MPEG-TS; frames may be damaged");
                } else if self.garbage > MAX_LEADING_GARBAGE {
                    return Err(Error::NotTs);
                }
            }
            Found::End { cut } => self.end(cut)?,
        }
        for frame in self.new_frames.drain(..) {
            self.any_frames = true;
            self.timeline.push(frame, &mut self.warnings);
        }
        Ok(())
    }

    /// Keeps a packet until the program map has come.
    fn hold(&mut self, packet: Packet) -> Result<(), Error> {
        if self.early.len() == MAX_EARLY_PACKETS {
            return Err(no_tables());
        }
        self.early.push(packet);
        Ok(())
    }

    /// Hands a packet to the stream that has its PID.
    fn route(&mut self, packet: &Packet) -> Result<(), Error> {
        let stream = self
            .streams
            .iter_mut()
            .find(|stream| stream.entry.pid == packet.pid());
        let Some(stream) = stream else { return Ok(()) };
        let payload = stream.pes.push(packet, &mut self.warnings);
        stream.splitter.push(
            &payload,
            &mut Sink {
                frames: &mut self.new_frames,
                warnings: &mut self.warnings,
            },
        )
    }

    /// Adopts the tracks of a program map. A track that replaces another takes over its id.
    fn set_program(&mut self, entries: Vec<StreamEntry>) -> Result<(), Error> {
        if self.entries.as_ref() == Some(&entries) {
            return Ok(());
        }
        if self.programs.count() > 1 {
            self.warnings
                .add("only one of several programs is read; use ffmpeg to pick another");
        }
        for mut removed in self
            .streams
            .extract_if(.., |stream| !entries.contains(&stream.entry))
        {
            removed.splitter.flush(&mut Sink {
                frames: &mut self.new_frames,
                warnings: &mut self.warnings,
            });
        }
        let mut skipped = Vec::new();
        for &entry in &entries {
            let streams = &mut self.streams;
            if streams.iter().any(|stream| stream.entry.pid == entry.pid) {
                continue;
            }
            let id =
                (0..MAX_STREAMS as u8).find(|&id| streams.iter().all(|stream| stream.id != id));
            if let (Some(codec), Some(id)) = (entry.codec, id) {
                let splitter = Splitter::new(id, codec, entry, self.mode);
                streams.push(Stream {
                    id,
                    entry,
                    pes: Pes::default(),
                    splitter,
                });
                self.timeline.expect(id);
            } else {
                self.warnings.skipped(&entry.format_name());
                skipped.push(entry.format_name());
            }
        }
        if self.streams.is_empty() && !self.any_frames {
            return Err(no_supported_track(&skipped));
        }
        self.entries = Some(entries);
        for packet in std::mem::take(&mut self.early) {
            self.route(&packet)?;
        }
        Ok(())
    }

    /// Handles the end of the input. `cut` says that it ended inside a packet.
    fn end(&mut self, cut: bool) -> Result<(), Error> {
        if self.entries.is_none() {
            return Err(match self.early.len() * PACKET_BYTES {
                0 if self.garbage == 0 && !cut => Error::Empty,
                packet_bytes if packet_bytes > self.garbage => no_tables(),
                _ => Error::NotTs,
            });
        }
        if cut || self.streams.iter().any(|stream| stream.pes.is_cut_short()) {
            self.warnings
                .add("the stream is cut short; its last frame may be damaged or missing");
        }
        let mut sink = Sink {
            frames: &mut self.new_frames,
            warnings: &mut self.warnings,
        };
        for stream in self
            .streams
            .iter_mut()
            .filter(|stream| !stream.pes.is_cut_short())
        {
            stream.splitter.flush(&mut sink);
        }
        if !self.any_frames && self.new_frames.is_empty() {
            return Err(Error::NoSupportedTrack(
                "its tracks hold nothing that decodes".into(),
            ));
        }
        self.at_end = true;
        Ok(())
    }
}

fn no_tables() -> Error {
    Error::NoSupportedTrack("the MPEG-TS has no program map".into())
}

impl<R: Read + Send> Demuxer for Reader<R> {
    fn next_frame(&mut self) -> Result<Option<Frame>, Error> {
        loop {
            let frame = self.first.take().or_else(|| self.timeline.pop(self.at_end));
            if frame.is_some() || self.at_end {
                return Ok(frame);
            }
            self.advance()?;
        }
    }

    fn take_warnings(&mut self) -> Vec<String> {
        self.warnings.take()
    }

    fn duration(&self) -> Option<Duration> {
        self.duration
    }
}
