//! Builds the `moov` box that indexes what the writer has put in `mdat`.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use mp4_atom::{
    Co64, Ctts, CttsEntry, Dinf, Dref, Edts, Elst, ElstEntry, Encode, Hdlr, Matrix, Mdhd, Mvhd,
    Smhd, Stco, Stsc, StscEntry, Stss, Stsz, StszSamples, Stts, SttsEntry, Tkhd, Url, Vmhd,
};

use super::{Sample, boxes, text};
use crate::audio::RawAudio;
use crate::container::{Labels, display_size};
use crate::ticks::{MAX_TICKS, rescale};
use crate::{Error, Track};

const MOVIE_TIMESCALE: u32 = 90_000;
/// Players read a chunk whole, so a long run of one track is divided.
const MAX_CHUNK_BYTES: u64 = 1 << 20;

/// All that the index says of a track. Samples have rising `dts`, in `timescale` ticks.
pub(super) struct Trak {
    /// The track's first parameters; `None` for subtitles.
    pub first: Option<Arc<Track>>,
    /// The layout of the samples, if the track is raw audio.
    pub raw: Option<RawAudio>,
    pub timescale: u32,
    /// The encoded sample entries.
    pub entries: Vec<Vec<u8>>,
    pub samples: Vec<Sample>,
}

/// Builds the `moov` box of a whole file. Fails if no frame would be presented.
pub(super) fn build(mut traks: Vec<Trak>, labels: Option<&Labels>) -> Result<Vec<u8>, Error> {
    for trak in &mut traks {
        trak.normalize_times();
    }
    traks.retain(|trak| !trak.shown().is_empty());
    let media = traks.iter().filter(|trak| trak.first.is_some());
    let duration = media
        .map(Trak::movie_duration)
        .max()
        .ok_or(Error::NoFrames)?;
    for subtitles in traks.iter_mut().filter(|trak| trak.first.is_none()) {
        subtitles.end_by(duration);
    }
    traks.retain(|trak| !trak.samples.is_empty());
    traks.sort_by_key(|trak| {
        trak.first.as_ref().map_or((2, 0), |first| {
            (u8::from(!first.codec.is_video()), first.id)
        })
    });
    assemble(&traks, duration, labels, |_| {})
}

/// Builds the `moov` box of a fragmented file, whose tracks have no samples yet.
pub(super) fn for_fragments(
    traks: &[Trak],
    duration: Option<Duration>,
    labels: Option<&Labels>,
) -> Result<Vec<u8>, Error> {
    let ticks = duration.map(|time| (time.as_secs_f64() * f64::from(MOVIE_TIMESCALE)) as u64);
    assemble(traks, 0, labels, |out| {
        boxes::put(out, b"mvex", |out| {
            if let Some(ticks) = ticks {
                boxes::put(out, b"mehd", |out| {
                    out.put_u32(1 << 24); // Version 1.
                    out.put_u64(ticks);
                });
            }
            for id in 1..=traks.len() as u32 {
                boxes::put(out, b"trex", |out| {
                    // Version and flags, the track, its first description, and three defaults.
                    for field in [0, id, 1, 0, 0, 0] {
                        out.put_u32(field);
                    }
                });
            }
        })
    })
}

/// Encodes a `moov` box. `duration` is in the movie's ticks, and `put_more` adds boxes after the
/// tracks.
fn assemble(
    traks: &[Trak],
    duration: u64,
    labels: Option<&Labels>,
    put_more: impl FnOnce(&mut Vec<u8>),
) -> Result<Vec<u8>, Error> {
    let mut moov = Vec::new();
    let built = boxes::put(&mut moov, b"moov", |out| {
        let mvhd = Mvhd {
            creation_time: labels.map_or(0, text::creation_time),
            timescale: MOVIE_TIMESCALE,
            duration,
            rate: 1.into(),
            volume: 1.into(),
            next_track_id: traks.len() as u32 + 1,
            ..Mvhd::default()
        };
        mvhd.encode(out)?;
        for (id, trak) in (1..).zip(traks) {
            boxes::put(out, b"trak", |out| trak.put(id, out))?;
        }
        put_more(out);
        if let Some(labels) = labels {
            text::put_labels(out, labels);
        }
        Ok::<_, mp4_atom::Error>(())
    });
    match built {
        Ok(()) if u32::try_from(moov.len()).is_ok() => Ok(moov),
        _ => Err(Error::OutputLimit("an index of this size")),
    }
}

impl Trak {
    /// A subtitle track, with no samples yet.
    pub fn subtitles(timescale: u32) -> Self {
        Self {
            first: None,
            raw: None,
            timescale,
            entries: vec![text::entry()],
            samples: Vec::new(),
        }
    }

    /// Cuts off what would make the movie last longer than `duration`.
    fn end_by(&mut self, duration: u64) {
        let end = (u128::from(duration) * u128::from(self.timescale) / u128::from(MOVIE_TIMESCALE))
            as i64;
        self.samples.retain(|sample| sample.pts < end);
        if let Some(last) = self.samples.last_mut() {
            last.duration = i64::from(last.duration).min(end - last.pts) as u32;
        }
    }

    /// Makes the times fit the tables: each sample lasts until the next, none is shown before it
    /// is decoded, and no step is over 31 bits.
    fn normalize_times(&mut self) {
        let early = self
            .samples
            .iter()
            .map(|sample| sample.dts - sample.pts)
            .fold(0, i64::max);
        for sample in &mut self.samples {
            sample.dts -= early;
        }
        let steps = self
            .samples
            .windows(2)
            .map(|pair| pair[1].dts - pair[0].dts);
        let widest = steps
            .chain(self.samples.iter().map(|sample| sample.pts - sample.dts))
            .fold(0, i64::max);
        if widest > i32::MAX.into() {
            let coarser = (i64::from(self.timescale) / (widest / (1 << 30) + 1)).max(1) as u32;
            let scale = |ticks| rescale(ticks, self.timescale, coarser);
            let mut previous = i64::MIN;
            for sample in &mut self.samples {
                sample.dts = scale(sample.dts).max(previous + 1);
                sample.pts = scale(sample.pts).max(sample.dts);
                sample.duration = scale(sample.duration.into()) as u32;
                previous = sample.dts;
            }
            self.timescale = coarser;
        }
        let mut last_step = (self.timescale / 25).max(1);
        for at in 1..self.samples.len() {
            let step = self.samples[at].dts - self.samples[at - 1].dts;
            last_step = step.min(i32::MAX.into()) as u32;
            self.samples[at - 1].duration = last_step;
        }
        if let Some(last) = self.samples.last_mut().filter(|last| last.duration == 0) {
            last.duration = last_step.min(self.timescale);
        }
    }

    /// The spans of time that are presented. A duration in the tables runs in decoding order, and
    /// may span a hole, so only the final one is any guide to the end.
    fn shown(&self) -> Vec<Range<i64>> {
        let times = || {
            self.samples
                .iter()
                .map(|sample| (sample.pts, sample.hidden))
        };
        let (Some(first), Some(last), Some(final_sample)) =
            (times().min(), times().max(), self.samples.last())
        else {
            return Vec::new();
        };
        let mut edges = vec![first];
        if self.samples.iter().any(|sample| sample.hidden) {
            edges = times().collect();
            edges.sort_unstable();
            edges.dedup_by_key(|(_, hidden)| *hidden);
        }
        let (last_pts, _) = last;
        edges.push((last_pts + i64::from(final_sample.duration), true));
        let mut spans = Vec::new();
        for (&(start, is_hidden), &(end, _)) in edges.iter().zip(&edges[1..]) {
            let span = start.max(0)..end;
            if !is_hidden && !span.is_empty() {
                spans.push(span);
            }
        }
        spans
    }

    /// Converts the track's ticks to the movie's.
    fn movie_ticks(&self, ticks: i64) -> u64 {
        rescale(ticks, self.timescale, MOVIE_TIMESCALE).max(0) as u64
    }

    fn movie_duration(&self) -> u64 {
        self.edits().iter().map(|edit| edit.segment_duration).sum()
    }

    /// Delays a track that starts late, and leaves out what is hidden or comes before 0.
    fn edits(&self) -> Vec<ElstEntry> {
        let edit = |segment_duration, media_time| ElstEntry {
            segment_duration,
            media_time,
            media_rate: 1.into(),
        };
        let shown = self.shown();
        let delay = self.movie_ticks(shown.first().map_or(0, |first| first.start));
        let parts = shown.iter().map(|span| {
            // Rounding up would bring in the hidden video frame that follows.
            let length = (span.end - span.start) as u128 * u128::from(MOVIE_TIMESCALE)
                / u128::from(self.timescale);
            edit(
                length.clamp(1, MAX_TICKS as u128) as u64,
                Some((span.start - self.samples[0].dts).max(0) as u64),
            )
        });
        (delay > 0)
            .then(|| edit(delay, None))
            .into_iter()
            .chain(parts)
            .collect()
    }

    /// Appends the body of the track's `trak` box.
    fn put(&self, track_id: u32, out: &mut Vec<u8>) -> mp4_atom::Result<()> {
        let first = self.first.as_deref();
        let is_video = first.map(|first| first.codec.is_video());
        let (width, height) = first.map(display_size).unwrap_or_default();
        let tkhd = Tkhd {
            track_id,
            duration: self.movie_duration(),
            enabled: true,
            in_movie: true,
            volume: u8::from(is_video == Some(false)).into(),
            matrix: rotation_matrix(first.map_or(0, |first| first.rotation), width, height),
            width: width.into(),
            height: height.into(),
            ..Tkhd::default()
        };
        tkhd.encode(out)?;
        if !self.samples.is_empty() {
            Edts {
                elst: Some(Elst {
                    entries: self.edits(),
                }),
            }
            .encode(out)?;
        }
        boxes::put(out, b"mdia", |out| {
            let duration = self
                .samples
                .iter()
                .map(|sample| u64::from(sample.duration))
                .sum();
            let timescale = self.timescale;
            let language = "und".into();
            Mdhd {
                timescale,
                duration,
                language,
                ..Mdhd::default()
            }
            .encode(out)?;
            let (handler, name) = match is_video {
                Some(true) => (b"vide", "Video"),
                Some(false) => (b"soun", "Sound"),
                None => (b"sbtl", "Time"),
            };
            Hdlr {
                handler: handler.into(),
                name: name.into(),
            }
            .encode(out)?;
            boxes::put(out, b"minf", |out| {
                match is_video {
                    Some(true) => Vmhd::default().encode(out)?,
                    Some(false) => Smhd::default().encode(out)?,
                    None => boxes::put(out, b"nmhd", |out| out.put_u32(0)),
                }
                Dinf {
                    dref: Dref {
                        entries: vec![Url::default().into()],
                    },
                }
                .encode(out)?;
                boxes::put(out, b"stbl", |out| self.put_tables(out))
            })
        })
    }

    /// Appends the body of the `stbl` box.
    fn put_tables(&self, out: &mut Vec<u8>) -> mp4_atom::Result<()> {
        boxes::put(out, b"stsd", |out| {
            out.put_u32(0);
            out.put_u32(self.entries.len() as u32);
            for entry in &self.entries {
                out.put_slice(entry);
            }
        });
        if let Some(RawAudio {
            block_align: size, ..
        }) = self.raw
        {
            // As in QuickTime, each audio sample is an MP4 sample that lasts one tick.
            let total: u64 = self
                .samples
                .iter()
                .map(|sample| u64::from(sample.duration))
                .sum();
            let count = u32::try_from(total).map_err(|_| mp4_atom::Error::InvalidSize)?;

            Stts {
                entries: vec![SttsEntry {
                    sample_count: count,
                    sample_delta: 1,
                }],
            }
            .encode(out)?;
            Stsz {
                samples: StszSamples::Identical { count, size },
            }
            .encode(out)?;
        } else {
            self.put_times(out)?;
            let sizes = self.samples.iter().map(|sample| sample.size).collect();
            Stsz {
                samples: StszSamples::Different { sizes },
            }
            .encode(out)?;
        }
        self.put_chunks(out)
    }

    /// Appends `stts`, and `ctts` and `stss` where they are needed.
    fn put_times(&self, out: &mut Vec<u8>) -> mp4_atom::Result<()> {
        let entries =
            (self.runs(|sample| sample.duration)).map(|(sample_count, sample_delta)| SttsEntry {
                sample_count,
                sample_delta,
            });
        Stts {
            entries: entries.collect(),
        }
        .encode(out)?;
        if self.samples.iter().any(|sample| sample.pts != sample.dts) {
            let entries = (self.runs(|sample| sample.pts - sample.dts)).map(
                |(sample_count, sample_offset)| CttsEntry {
                    sample_count,
                    sample_offset,
                },
            );
            Ctts {
                entries: entries.collect(),
            }
            .encode(out)?;
        }
        if self.samples.iter().any(|sample| !sample.key) {
            let keys = (1..).zip(&self.samples).filter(|(_, sample)| sample.key);
            Stss {
                entries: keys.map(|(number, _)| number).collect(),
            }
            .encode(out)?;
        }
        Ok(())
    }

    /// The lengths and values of the runs of samples that agree on `value`.
    fn runs<T: PartialEq>(&self, value: fn(&Sample) -> T) -> impl Iterator<Item = (u32, T)> {
        let runs = self.samples.chunk_by(move |a, b| value(a) == value(b));
        runs.map(move |run| (run.len() as u32, value(&run[0])))
    }

    /// Appends `stsc`, and `stco` or `co64`.
    fn put_chunks(&self, out: &mut Vec<u8>) -> mp4_atom::Result<()> {
        let chunks = self.samples.chunk_by(|a, b| {
            a.offset + u64::from(a.size) == b.offset
                && a.description == b.description
                && a.offset / MAX_CHUNK_BYTES == b.offset / MAX_CHUNK_BYTES
        });
        let mut offsets = Vec::new();
        let mut entries = Vec::new();
        for (first_chunk, chunk) in (1..).zip(chunks) {
            offsets.push(chunk[0].offset);
            let samples_per_chunk = match self.raw {
                Some(_) => chunk.iter().map(|sample| sample.duration).sum(),
                None => chunk.len() as u32,
            };
            let sample_description_index = u32::from(chunk[0].description) + 1;
            entries.push(StscEntry {
                first_chunk,
                samples_per_chunk,
                sample_description_index,
            });
        }
        entries.dedup_by_key(|entry| (entry.samples_per_chunk, entry.sample_description_index));
        Stsc { entries }.encode(out)?;
        match offsets
            .iter()
            .map(|&offset| u32::try_from(offset))
            .collect()
        {
            Ok(entries) => Stco { entries }.encode(out),
            Err(_) => Co64 { entries: offsets }.encode(out),
        }
    }
}

/// The `tkhd` matrix that rotates the video clockwise, then moves it back to the origin.
fn rotation_matrix(degrees: u16, width: u16, height: u16) -> Matrix {
    const ONE: i32 = 1 << 16;
    let [width, height] = [width, height].map(|side| i32::from(side).saturating_mul(ONE));
    let (cos, sin, x, y) = match degrees {
        90 => (0, ONE, height, 0),
        180 => (-ONE, 0, width, height),
        270 => (0, -ONE, 0, width),
        _ => (ONE, 0, 0, 0),
    };
    Matrix {
        a: cos,
        b: sin,
        c: -sin,
        d: cos,
        x,
        y,
        ..Matrix::default()
    }
}
