//! Reads an MP4 file: its index when it is opened, and each frame when it is asked for.
//!
//! The caller owns the reader as a `Demuxer`. A file that is cut short gives the frames that it
//! holds, with a warning; a file with no usable index is an error.

use std::io::{Read, Seek, SeekFrom};
use std::time::Duration;

use mp4_atom::Mvhd;

use super::boxes::{self, TopBox};
use super::index::{Budget, TrackIndex};
use super::{Sample, fragments};
use crate::container::{Demuxer, Warnings, no_supported_track};
use crate::ticks::{NANOS_PER_SECOND, rescale};
use crate::{Error, Frame, MAX_FRAME_BYTES, video};

/// The demuxer for MP4 and MOV.
pub struct Reader<R> {
    input: R,
    tracks: Vec<Cursor>,
    duration: Duration,
    warnings: Warnings,
}

/// The reading position in one track.
struct Cursor {
    index: TrackIndex,
    /// Index of the next sample to read.
    next: usize,
    /// Whether the file's key frame marks can be trusted. Some muxers mark every frame, or none;
    /// then each frame's own header is read.
    marks_keys: bool,
}

impl<R: Read + Seek> Reader<R> {
    pub fn open(mut input: R) -> Result<Self, Error> {
        let mut warnings = Warnings::default();
        let mut tracks = read_index(&mut input, &mut warnings)?;
        let duration = start_at_zero(&mut tracks);
        let cursor = |index: TrackIndex| {
            let keys = index.samples.iter().filter(|sample| sample.key).count();
            Cursor {
                marks_keys: (1..index.samples.len()).contains(&keys),
                index,
                next: 0,
            }
        };
        Ok(Self {
            input,
            tracks: tracks.into_iter().map(cursor).collect(),
            duration,
            warnings,
        })
    }
}

/// Reads the body of the file's `moov` box.
fn read_moov(input: &mut (impl Read + Seek), file_len: u64) -> Result<Vec<u8>, Error> {
    let mut at = 0;
    while let Some(top) = TopBox::read(input, at, file_len)? {
        if &top.name == b"moov" {
            return top.body(input, file_len);
        }
        at = top.end;
    }
    Err(Error::UnfinishedMp4)
}

/// The supported tracks that have samples, on the movie's timeline.
fn read_index(
    input: &mut (impl Read + Seek),
    warnings: &mut Warnings,
) -> Result<Vec<TrackIndex>, Error> {
    let file_len = input.seek(SeekFrom::End(0))?;
    let moov = read_moov(input, file_len)?;
    let mvhd: Mvhd = boxes::decode(&moov).ok_or(Error::DamagedMp4("it has no movie header"))?;
    let fragmented = boxes::find(&moov, &[b"mvex"]).is_some();
    let mut budget = Budget::new(file_len);
    let mut tracks = Vec::new();
    let mut skipped = Vec::new();
    for trak in boxes::all(&moov, b"trak").take(u8::MAX.into()) {
        match TrackIndex::new(tracks.len() as u8, trak, warnings) {
            Ok(mut track) => match track.read_tables(trak, &mut budget) {
                // A fragmented file may leave out the tables that it does not use.
                Err(error) if !fragmented => return Err(error),
                _ => tracks.push(track),
            },
            Err(format) => {
                warnings.skipped(&format);
                skipped.push(format);
            }
        }
    }

    let defaults = fragments::defaults(&moov);
    let mut at = 0;
    while let Some(top) = TopBox::read(input, at, file_len)? {
        if &top.name == b"moof" {
            let moof = top.body(input, file_len)?;
            fragments::read(&moof, top.start, &defaults, &mut tracks, &mut budget)?;
        }
        // Padding and vendors' trailers look like boxes that run off the end, and lose nothing.
        budget.overrun |= top.end > file_len && matches!(&top.name, b"moov" | b"moof" | b"mdat");
        at = top.end;
    }

    for track in &mut tracks {
        track.apply_edits(mvhd.timescale, fragmented, &mut budget, warnings)?;
    }
    tracks.retain(|track| !track.samples.is_empty());
    if budget.overrun {
        if tracks.is_empty() {
            return Err(Error::DamagedMp4("it ends before its first frame"));
        }
        warnings.add("the file is cut short or damaged; the frames that it still holds were read");
    }
    if tracks.is_empty() {
        Err(no_supported_track(&skipped))
    } else {
        Ok(tracks)
    }
}

/// Removes any wait before the first thing that is presented, and returns the playing time.
fn start_at_zero(tracks: &mut [TrackIndex]) -> Duration {
    let first_pts = |track: &TrackIndex| {
        track
            .samples
            .iter()
            .filter(|sample| !sample.hidden)
            .map(|sample| sample.pts)
            .min()
    };
    let start = (tracks.iter())
        .filter_map(|track| Some((first_pts(track)?, track.timescale)))
        .min_by_key(|&(pts, timescale)| exact_nanos(pts, timescale));
    let (start, start_timescale) = start.filter(|&(pts, _)| pts > 0).unwrap_or((0, 1));
    let mut end = 0;
    for track in tracks {
        track.shift(-rescale(start, start_timescale, track.timescale));
        let ends = track
            .samples
            .iter()
            .map(|sample| sample.pts + i64::from(sample.duration));
        end = end.max(rescale(
            ends.fold(0, i64::max),
            track.timescale,
            NANOS_PER_SECOND,
        ));
    }
    Duration::from_nanos(end.unsigned_abs())
}

/// Converts ticks to nanoseconds, in a type wide enough for live recorders whose fragments count
/// from 1970.
fn exact_nanos(ticks: i64, timescale: u32) -> i128 {
    i128::from(ticks) * i128::from(NANOS_PER_SECOND) / i128::from(timescale)
}

impl<R: Read + Seek + Send> Demuxer for Reader<R> {
    fn next_frame(&mut self) -> Result<Option<Frame>, Error> {
        loop {
            let earliest = (self.tracks.iter_mut())
                .filter_map(|cursor| Some((*cursor.index.samples.get(cursor.next)?, cursor)))
                .min_by_key(|(sample, cursor)| exact_nanos(sample.dts, cursor.index.timescale));
            let Some((sample, cursor)) = earliest else {
                return Ok(None);
            };
            cursor.next += 1;
            let Some(track) = cursor.index.track(sample.description).cloned() else {
                self.warnings
                    .add("skipped part of a track, whose format is not supported");
                continue;
            };
            if sample.size as usize > MAX_FRAME_BYTES {
                return Err(Error::FrameTooLarge);
            }
            let mut data = vec![0; sample.size as usize];
            self.input.seek(SeekFrom::Start(sample.offset))?;
            self.input.read_exact(&mut data)?;
            let key = match (track.codec.is_video(), cursor.marks_keys) {
                (false, _) => true,
                (true, true) => sample.key,
                (true, false) => video::is_key(&track, &data).unwrap_or(sample.key),
            };
            let Sample {
                dts,
                pts,
                duration,
                hidden,
                ..
            } = sample;
            return Ok(Some(Frame {
                track,
                dts,
                pts,
                duration,
                key,
                hidden,
                data: data.into(),
            }));
        }
    }

    fn take_warnings(&mut self) -> Vec<String> {
        self.warnings.take()
    }

    fn duration(&self) -> Option<Duration> {
        Some(self.duration)
    }
}
