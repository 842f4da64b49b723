//! Writes an MP4 file: frames go into `mdat` as they come, and `moov` follows at the end.
//!
//! New parameters become a new sample description in the same track. A new codec becomes a new
//! track, because players choose a track's decoder once.

use std::io::{Seek, SeekFrom, Write};
use std::sync::Arc;

use super::moov::{self, Trak};
use super::{MAX_DESCRIPTIONS, Sample, entry, text};
use crate::audio::{self, Raw};
use crate::container::{Caption, Labels, Muxer, Warnings};
use crate::h26x::reframe;
use crate::ticks::{NANOS, rescale};
use crate::{Error, Frame, MAX_FRAME_BYTES, Track};

const FTYP: &[u8] = b"\0\0\0\x1cftypisom\0\0\x02\0isomiso2mp41";
/// The header with a 64-bit size, which is 0 until the end.
const MDAT: &[u8] = b"\0\0\0\x01mdat\0\0\0\0\0\0\0\0";

/// The longest hole in plain sound that is filled: a day of G.711.
const MAX_SILENCE_BYTES: i64 = 24 * 3600 * 8000;

const SUBTITLE_TIMESCALE: u32 = 1000;

pub struct Writer<W> {
    output: Output<W>,
    lanes: Vec<Lane>,
    subtitles: Trak,
    labels: Option<Labels>,
    scratch: Vec<u8>,
    warnings: Warnings,
}

struct Output<W> {
    inner: W,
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
struct Lane {
    trak: Trak,
    /// The latest parameters, and their place among the descriptions.
    current: Arc<Track>,
    description: u16,
    /// How many packets of plain sound in a row have been off their time.
    strays: u8,
}

impl Lane {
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
            raw: Raw::of(track),
            timescale,
            entries,
            samples: Vec::new(),
        };
        Self {
            trak,
            current: track.clone(),
            description: 0,
            strays: 0,
        }
    }

    fn accepts(&self, track: &Track) -> bool {
        let first = &self.current;
        (first.id, first.codec) == (track.id, track.codec)
            && (self.trak.raw.is_none()
                || (first.sample_rate, first.channels, &first.config)
                    == (track.sample_rate, track.channels, &track.config))
    }

    fn describe(&mut self, frame: &Frame) -> Result<(), Error> {
        // Annex B frames bring their own sets, so a change between key frames needs no entry.
        if self.current == frame.track || self.current.annex_b && frame.track.annex_b && !frame.key
        {
            return Ok(());
        }
        let entries = &mut self.trak.entries;
        let entry = entry::build(frame);
        let known = entries.iter().position(|known| *known == entry);
        let place = known.unwrap_or(entries.len());
        if place == MAX_DESCRIPTIONS {
            return Err(Error::OutputLimit("so many changes of parameters"));
        }
        if known.is_none() {
            entries.push(entry);
        }
        (self.current, self.description) = (frame.track.clone(), place as u16);
        Ok(())
    }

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
        let (size, duration) = (size as u32, duration.min(i32::MAX.into()) as u32);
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
        self.trak
            .samples
            .last_mut()
            .into_iter()
            .for_each(|sample| sample.hidden = frame.hidden);
    }

    /// A hole lengthens the frame before it. Mere jitter is smoothed away, as it would click.
    fn add_sound(&mut self, frame: &Frame, offset: u64) {
        let whole = audio::duration(&frame.track, &frame.data, self.trak.timescale);
        let whole = whole.unwrap_or_else(|| self.ticks(frame, frame.duration.into()));
        let (stated, jitter) = (
            self.ticks(frame, frame.pts),
            (whole / 2).min((self.trak.timescale / 50).into()),
        );
        let dts = self
            .end()
            .filter(|end| (stated - end).abs() < jitter)
            .unwrap_or(stated);
        let dts = self.after_last(dts);
        self.push(offset, frame.data.len(), dts, dts, whole, true);
    }

    /// Plain sound has no timestamps in the file, only its count of values. To stay in step, holes
    /// are filled with silence, and what has run ahead of its clock is dropped. Jitter is let be.
    fn add_raw(
        &mut self,
        frame: &Frame,
        raw: Raw,
        output: &mut Output<impl Write>,
    ) -> Result<(), Error> {
        const PATIENCE: u8 = 4;
        let (second, width) = (i64::from(self.trak.timescale), raw.instant_bytes as usize);
        let stated = self.ticks(frame, frame.pts);
        let hole = stated - self.end().unwrap_or(stated);
        self.strays = if hole.abs() > second / 60 {
            PATIENCE.min(self.strays + 1)
        } else {
            0
        };
        let hole = if self.strays == PATIENCE || hole.abs() > second / 10 {
            hole
        } else {
            0
        };
        if hole > MAX_SILENCE_BYTES / width as i64 {
            return Err(Error::OutputLimit("such a long hole in uncompressed sound"));
        }
        let mut add = |data: &[u8]| {
            let (dts, values) = (self.end().unwrap_or(stated), data.len() / width);
            if values > 0 {
                let offset = output.append(&data[..values * width])?;
                self.push(offset, values * width, dts, dts, values as i64, true);
            }
            Ok(())
        };
        let silence = vec![raw.silence; hole.clamp(0, 8192) as usize * width];
        for filled in (0..hole).step_by(8192) {
            add(&silence[..(hole - filled).min(8192) as usize * width])?;
        }
        add(frame
            .data
            .get((hole.min(0).unsigned_abs() as usize).saturating_mul(width)..)
            .unwrap_or_default())
    }
}

impl<W> Writer<W> {
    pub fn new(inner: W) -> Self {
        let output = Output { inner, position: 0 };
        Self {
            output,
            lanes: Vec::new(),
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
        let place = self
            .lanes
            .iter()
            .position(|lane| lane.accepts(track))
            .unwrap_or_else(|| {
                if self.lanes.iter().any(|lane| lane.current.id == track.id) {
                    self.warnings.split_track(track);
                }
                self.lanes.push(Lane::new(frame));
                self.lanes.len() - 1
            });
        let lane = &mut self.lanes[place];
        if let Some(raw) = lane.trak.raw {
            return lane.add_raw(frame, raw, &mut self.output);
        }
        lane.describe(frame)?;
        let offset = self.output.append(data)?;
        match frame.is_video() {
            false => lane.add_sound(frame, offset),
            true => lane.add_video(frame, offset, data.len()),
        }
        Ok(())
    }

    fn would_split(&self, track: &Track) -> bool {
        self.lanes.iter().any(|lane| lane.current.id == track.id)
            && !self.lanes.iter().any(|lane| lane.accepts(track))
    }

    fn caption(&mut self, caption: &Caption) -> Result<(), Error> {
        let [start, end] = [caption.span.start.max(0), caption.span.end]
            .map(|nanos| rescale(nanos, NANOS, SUBTITLE_TIMESCALE));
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
            .lanes
            .drain(..)
            .map(|lane| lane.trak)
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
