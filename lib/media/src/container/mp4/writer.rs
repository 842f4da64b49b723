//! Writes an MP4 file: frames go into `mdat` as they come, and `moov` follows at the end.
//!
//! New parameters become a new sample description in the same track. A new codec becomes a new
//! track, because players choose a track's decoder once.
//!
//! The caller owns the writer as a `Muxer`. The index stays in memory until `finish`, so a file
//! that is not finished cannot be played.

use std::io::{Seek, SeekFrom, Write};
use std::sync::Arc;

use super::moov::{self, Trak};
use super::{MAX_DESCRIPTIONS, Sample, entry, text};
use crate::audio::{self, RawAudio};
use crate::container::{Caption, Labels, Muxer, Warnings};
use crate::h26x::reframe;
use crate::ticks::{NANOS_PER_SECOND, rescale};
use crate::{Error, Frame, MAX_FRAME_BYTES, Track};

const FTYP: &[u8] = b"\0\0\0\x1cftypisom\0\0\x02\0isomiso2mp41";
/// The header of `mdat` with a 64-bit size, which is 0 until the end.
const MDAT: &[u8] = b"\0\0\0\x01mdat\0\0\0\0\0\0\0\0";

/// The longest hole in raw audio that is filled with silence: a day of G.711.
const MAX_SILENCE_BYTES: i64 = 24 * 3600 * 8000;

const SUBTITLE_TIMESCALE: u32 = 1000;

/// The muxer for MP4.
pub struct Writer<W> {
    output: Output<W>,
    tracks: Vec<TrackState>,
    subtitles: Trak,
    labels: Option<Labels>,
    /// Reused for converting a frame from start codes to length prefixes.
    scratch: Vec<u8>,
    warnings: Warnings,
}

struct Output<W> {
    inner: W,
    /// Bytes written so far.
    position: u64,
}

impl<W: Write> Output<W> {
    /// Appends to `mdat`, and returns where the data went.
    fn append(&mut self, data: &[u8]) -> Result<u64, Error> {
        if self.position == 0 {
            self.inner.write_all(&[FTYP, MDAT].concat())?;
            self.position = (FTYP.len() + MDAT.len()) as u64;
        }
        self.inner.write_all(data)?;
        self.position += data.len() as u64;
        Ok(self.position - data.len() as u64)
    }
}

/// A track that is being written.
struct TrackState {
    trak: Trak,
    /// The latest parameters.
    current: Arc<Track>,
    /// Index of the sample description for `current`.
    description: u16,
    /// How many packets of raw audio in a row have been off their time.
    off_time_run: u8,
}

impl TrackState {
    fn new(frame: &Frame) -> Self {
        let track = &frame.track;
        let timescale = match track.timescale.max(1) {
            _ if !track.codec.is_video() && track.sample_rate > 0 => track.sample_rate,
            // A finer clock leaves room for later parameters with another frame rate.
            coarse if track.codec.is_video() => coarse * 10_000u32.div_ceil(coarse),
            timescale => timescale,
        };
        let first = Some(track.clone());
        let entries = vec![entry::build(frame)];
        let trak = Trak {
            first,
            raw: RawAudio::of(track),
            timescale,
            entries,
            samples: Vec::new(),
        };
        Self {
            trak,
            current: track.clone(),
            description: 0,
            off_time_run: 0,
        }
    }

    /// Whether frames of `track` can go in this track of the file.
    fn accepts(&self, track: &Track) -> bool {
        let first = &self.current;
        (first.id, first.codec) == (track.id, track.codec)
            && (self.trak.raw.is_none()
                || (first.sample_rate, first.channels, &first.config)
                    == (track.sample_rate, track.channels, &track.config))
    }

    /// Makes the sample description for `frame` current, and adds it if it is new.
    fn select_description(&mut self, frame: &Frame) -> Result<(), Error> {
        // Annex B frames bring their own sets, so a change between key frames needs no entry.
        if self.current == frame.track || self.current.annex_b && frame.track.annex_b && !frame.key
        {
            return Ok(());
        }
        let entries = &mut self.trak.entries;
        let entry = entry::build(frame);
        let known = entries.iter().position(|known| *known == entry);
        let index = known.unwrap_or(entries.len());
        if index == MAX_DESCRIPTIONS {
            return Err(Error::OutputLimit("so many changes of parameters"));
        }
        if known.is_none() {
            entries.push(entry);
        }
        self.current = frame.track.clone();
        self.description = index as u16;
        Ok(())
    }

    /// Converts ticks of the frame's track to ticks of the file's track.
    fn ticks(&self, frame: &Frame, ticks: i64) -> i64 {
        rescale(ticks, frame.track.timescale, self.trak.timescale)
    }

    /// Where the last sample ends.
    fn end(&self) -> Option<i64> {
        self.trak
            .samples
            .last()
            .map(|last| last.dts + i64::from(last.duration))
    }

    fn push(&mut self, offset: u64, size: usize, dts: i64, pts: i64, duration: i64, key: bool) {
        let size = size as u32;
        let duration = duration.min(i32::MAX.into()) as u32;
        let description = self.description;
        self.trak.samples.push(Sample {
            offset,
            dts,
            pts,
            size,
            duration,
            description,
            key,
            hidden: false,
        });
    }

    /// `dts`, raised if needed to come after that of the last sample.
    fn after_last(&self, dts: i64) -> i64 {
        self.trak
            .samples
            .last()
            .map_or(dts, |last| dts.max(last.dts + 1))
    }

    fn add_video(&mut self, frame: &Frame, offset: u64, size: usize) {
        let dts = self.after_last(self.ticks(frame, frame.dts));
        let duration = self.ticks(frame, frame.duration.into());
        self.push(
            offset,
            size,
            dts,
            self.ticks(frame, frame.pts),
            duration,
            frame.key,
        );
        if let Some(sample) = self.trak.samples.last_mut() {
            sample.hidden = frame.hidden;
        }
    }

    /// Indexes a frame of compressed audio. A hole lengthens the frame before it. Mere jitter is
    /// smoothed away, as it would click.
    fn add_audio(&mut self, frame: &Frame, offset: u64) {
        let duration = audio::duration(&frame.track, &frame.data, self.trak.timescale);
        let duration = duration.unwrap_or_else(|| self.ticks(frame, frame.duration.into()));
        let stated = self.ticks(frame, frame.pts);
        let jitter = (duration / 2).min((self.trak.timescale / 50).into());
        let dts = self
            .end()
            .filter(|end| (stated - end).abs() < jitter)
            .unwrap_or(stated);
        let dts = self.after_last(dts);
        self.push(offset, frame.data.len(), dts, dts, duration, true);
    }

    /// Writes raw audio, which has no timestamps in the file, only its count of samples. To stay in
    /// step, holes are filled with silence, and audio that has run ahead of its clock is dropped.
    /// Jitter is ignored.
    fn add_raw(
        &mut self,
        frame: &Frame,
        raw: RawAudio,
        output: &mut Output<impl Write>,
    ) -> Result<(), Error> {
        const MAX_OFF_TIME_RUN: u8 = 4;
        let second = i64::from(self.trak.timescale);
        let block_align = raw.block_align as usize;
        let stated = self.ticks(frame, frame.pts);
        let hole = stated - self.end().unwrap_or(stated);
        self.off_time_run = if hole.abs() > second / 60 {
            MAX_OFF_TIME_RUN.min(self.off_time_run + 1)
        } else {
            0
        };
        let hole = if self.off_time_run == MAX_OFF_TIME_RUN || hole.abs() > second / 10 {
            hole
        } else {
            0
        };
        if hole > MAX_SILENCE_BYTES / block_align as i64 {
            return Err(Error::OutputLimit("such a long hole in uncompressed sound"));
        }
        let mut add = |data: &[u8]| {
            let dts = self.end().unwrap_or(stated);
            let samples = data.len() / block_align;
            if samples > 0 {
                let offset = output.append(&data[..samples * block_align])?;
                self.push(
                    offset,
                    samples * block_align,
                    dts,
                    dts,
                    samples as i64,
                    true,
                );
            }
            Ok(())
        };
        let silence = vec![raw.silence; hole.clamp(0, 8192) as usize * block_align];
        for filled in (0..hole).step_by(8192) {
            add(&silence[..(hole - filled).min(8192) as usize * block_align])?;
        }
        let excess_bytes = (hole.min(0).unsigned_abs() as usize).saturating_mul(block_align);
        add(frame.data.get(excess_bytes..).unwrap_or_default())
    }
}

impl<W> Writer<W> {
    pub fn new(inner: W) -> Self {
        let output = Output { inner, position: 0 };
        Self {
            output,
            tracks: Vec::new(),
            subtitles: Trak::subtitles(SUBTITLE_TIMESCALE),
            labels: None,
            scratch: Vec::new(),
            warnings: Warnings::default(),
        }
    }
}

impl<W: Write + Seek + Send> Muxer for Writer<W> {
    fn write(&mut self, frame: &Frame) -> Result<(), Error> {
        if frame.data.len() > MAX_FRAME_BYTES {
            return Err(Error::FrameTooLarge);
        }
        let track = &frame.track;
        let mut data = &frame.data[..];
        if frame.is_video() && track.annex_b {
            self.scratch.clear();
            reframe::to_prefixed(frame, &[], &mut self.scratch);
            data = &self.scratch;
        }
        if data.is_empty() {
            return Ok(());
        }
        let index = self
            .tracks
            .iter()
            .position(|state| state.accepts(track))
            .unwrap_or_else(|| {
                if self.tracks.iter().any(|state| state.current.id == track.id) {
                    self.warnings.split_track(track);
                }
                self.tracks.push(TrackState::new(frame));
                self.tracks.len() - 1
            });
        let state = &mut self.tracks[index];
        if let Some(raw) = state.trak.raw {
            return state.add_raw(frame, raw, &mut self.output);
        }
        state.select_description(frame)?;
        let offset = self.output.append(data)?;
        if frame.is_video() {
            state.add_video(frame, offset, data.len())
        } else {
            state.add_audio(frame, offset)
        }
        Ok(())
    }

    fn would_split(&self, track: &Track) -> bool {
        self.tracks.iter().any(|state| state.current.id == track.id)
            && !self.tracks.iter().any(|state| state.accepts(track))
    }

    fn caption(&mut self, caption: &Caption) -> Result<(), Error> {
        let [start, end] = [caption.span.start.max(0), caption.span.end]
            .map(|nanos| rescale(nanos, NANOS_PER_SECOND, SUBTITLE_TIMESCALE));
        let samples = &mut self.subtitles.samples;
        if end <= start || samples.last().is_some_and(|last| start <= last.dts) {
            return Ok(());
        }
        let data = text::sample(caption);
        samples.push(Sample {
            offset: self.output.append(&data)?,
            dts: start,
            pts: start,
            size: data.len() as u32,
            duration: (end - start).min(i32::MAX.into()) as u32,
            description: 0,
            key: true,
            hidden: false,
        });
        Ok(())
    }

    fn label(&mut self, labels: Labels) {
        self.labels = Some(labels);
    }

    fn finish(&mut self) -> Result<(), Error> {
        let subtitles = std::mem::replace(&mut self.subtitles, Trak::subtitles(SUBTITLE_TIMESCALE));
        let traks = self
            .tracks
            .drain(..)
            .map(|state| state.trak)
            .chain([subtitles]);
        let moov = moov::build(traks.collect(), self.labels.as_ref())?;
        let Output { inner, position } = &mut self.output;
        inner.write_all(&moov)?;
        inner.seek(SeekFrom::Start(FTYP.len() as u64 + 8))?;
        inner.write_all(&(*position - FTYP.len() as u64).to_be_bytes())?;
        inner.seek(SeekFrom::End(0))?;
        Ok(inner.flush()?)
    }

    fn take_warnings(&mut self) -> Vec<String> {
        self.warnings.take()
    }
}
