//! Writes Matroska.
//!
//! Clusters go out as they fill. The tracks and the duration are known only at the end, so room
//! is left for them at the start. A track has one configuration: later video parameters travel
//! with each key frame, and any other change starts a new track.
//!
//! The caller owns the writer as a `Muxer`. After an error the file is incomplete.

use std::io::{self, Seek, SeekFrom, Write};
use std::sync::Arc;

use super::ebml::{self, Ebml, id};
use super::{codecs, header};
use crate::container::{Caption, IoMode, Labels, Muxer, Warnings};
use crate::h26x::nal::Framing;
use crate::h26x::reframe;
use crate::ticks::{NANOS_PER_SECOND, rescale};
use crate::{Error, Frame, MAX_FRAME_BYTES, Track};

const MAX_CLUSTER_BYTES: usize = 4 << 20;
const MAX_CLUSTER_MILLIS: u64 = 5000;
/// The most frames that are held back to learn how long the lead-in is, and for a pipe its tracks.
const MAX_HELD_FRAMES: usize = 32;
/// Maximum number of audio and video tracks. Their numbers stay below the subtitle track's.
const MAX_TRACKS: usize = header::SUBTITLE_TRACK as usize - 1;

/// Wraps an output that cannot seek. A live writer never asks it to.
pub struct Pipe<W>(pub W);

impl<W: Write> Write for Pipe<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<W> Seek for Pipe<W> {
    fn seek(&mut self, _: SeekFrom) -> io::Result<u64> {
        Err(io::ErrorKind::NotSeekable.into())
    }
}

/// The muxer for Matroska.
pub struct Writer<W> {
    output: W,
    mode: IoMode,
    /// Bytes of the segment's body that have been written. Positions in the file count from there.
    position: u64,
    tracks: Vec<TrackState>,
    /// Milliseconds added to every time, as Matroska has no negative times. `None` until the file
    /// is started.
    shift: Option<i64>,
    /// Frames that came before the file was started.
    held: Vec<Frame>,
    held_captions: Vec<Caption>,
    has_subtitles: bool,
    labels: Option<Labels>,
    /// The body of the cluster that is being filled.
    cluster: Vec<u8>,
    /// Timestamp of that cluster in the file, in milliseconds.
    cluster_time: i64,
    /// The body of the `Cues` element so far.
    cues: Vec<u8>,
    /// When the last frame ends, in milliseconds.
    end: i64,
    warnings: Warnings,
}

/// The writing state of one track of the file.
struct TrackState {
    /// The parameters that the file's header states.
    first: Arc<Track>,
    /// Whether the parameter sets have ever differed from the header's. If so, every key frame
    /// carries its own.
    changed: bool,
    /// Decode time of the last frame, in milliseconds.
    last_dts: Option<i64>,
}

impl TrackState {
    /// Whether frames of `track` can go in this track of the file.
    fn accepts(&self, track: &Track) -> bool {
        let first = &self.first;
        let audio = |track: &Track| (track.sample_rate, track.channels);
        (first.id, first.codec) == (track.id, track.codec)
            && (track.codec.is_video()
                || first.config == track.config && audio(first) == audio(track))
    }
}

fn millis(frame: &Frame, ticks: i64) -> i64 {
    rescale(ticks, frame.track.timescale, 1000)
}

/// The timestamp of a frame's block in milliseconds, before any shift.
fn block_millis(frame: &Frame) -> i64 {
    let codec_delay = frame.track.ticks(header::codec_delay(&frame.track));
    millis(frame, frame.pts.saturating_add(codec_delay))
}

impl<W: Write + Seek> Writer<W> {
    pub(in crate::container) fn new(output: W, mode: IoMode) -> Self {
        Self {
            output,
            mode,
            position: 0,
            tracks: Vec::new(),
            shift: None,
            held: Vec::new(),
            held_captions: Vec::new(),
            has_subtitles: false,
            labels: None,
            cluster: Vec::new(),
            cluster_time: 0,
            cues: Vec::new(),
            end: 0,
            warnings: Warnings::default(),
        }
    }

    /// Starts the file with the frames that were held back.
    fn start(&mut self) -> Result<(), Error> {
        let held = std::mem::take(&mut self.held);
        let shift = held
            .iter()
            .map(|frame| -block_millis(frame))
            .fold(0, i64::max);
        if self.mode == IoMode::Live {
            for frame in &held {
                self.track_index(&frame.track)?;
            }
            self.output
                .write_all(&header::live_start(&self.tracks_element()))?;
        } else {
            self.output.write_all(&header::file_start(None))?;
            self.output.write_all(&ebml::void(header::RESERVED_BYTES))?;
        }
        self.shift = Some(shift);
        self.position = header::RESERVED_BYTES as u64;
        for frame in &held {
            self.add_block(frame, shift)?;
        }
        for caption in std::mem::take(&mut self.held_captions) {
            self.add_caption(&caption, shift)?;
        }
        Ok(())
    }

    fn tracks_element(&self) -> Vec<u8> {
        let mut body = header::tracks(self.tracks.iter().map(|state| &*state.first));
        if self.has_subtitles {
            header::put_subtitles(&mut body);
        }
        body
    }

    /// Finds or adds the file's track for `track`. `None` if it has to be left out.
    fn track_index(&mut self, track: &Arc<Track>) -> Result<Option<usize>, Error> {
        if let Some(index) = self.tracks.iter().position(|state| state.accepts(track)) {
            return Ok(Some(index));
        }
        if codecs::describe(track).is_none() {
            self.warnings.add(&format!(
                "Matroska cannot carry this {}; export .mp4 to keep it",
                track.codec
            ));
            return Ok(None);
        }
        if self.mode == IoMode::Live && self.shift.is_some() {
            self.warnings.add(&format!(
                "{track} began after the start, and is left out; play from there to get it"
            ));
            return Ok(None);
        }
        if self.tracks.len() == MAX_TRACKS {
            return Err(Error::OutputLimit("so many tracks"));
        }
        if self.tracks.iter().any(|state| state.first.id == track.id) {
            self.warnings.split_track(track);
        }
        self.tracks.push(TrackState {
            first: track.clone(),
            changed: false,
            last_dts: None,
        });
        Ok(Some(self.tracks.len() - 1))
    }

    fn add_block(&mut self, frame: &Frame, shift: i64) -> Result<(), Error> {
        let Some(index) = self.track_index(&frame.track)? else {
            return Ok(());
        };
        self.warnings.cannot_hide(frame);
        let number = index as u8 + 1;
        let time = (block_millis(frame) + shift).max(0);
        let is_video_key = frame.key && frame.is_video();
        if self.enter_cluster(time, is_video_key)? {
            let is_entry =
                is_video_key || !self.tracks.iter().any(|state| state.first.codec.is_video());
            if is_entry && self.mode == IoMode::File {
                self.add_cue(number, time);
            }
        }

        let state = &mut self.tracks[index];
        state.changed |= state.first.config != frame.track.config;
        let sets = if is_video_key && state.changed {
            reframe::parameter_sets(&frame.track)
        } else {
            Vec::new()
        };
        let relative = (time - self.cluster_time) as i16;
        self.cluster.nest(id::SIMPLE_BLOCK, |block| {
            block.push(0x80 | number);
            block.extend(relative.to_be_bytes());
            block.push(u8::from(frame.key) << 7 | u8::from(frame.hidden) << 3);
            let as_stored = Framing::of(&frame.track) == Framing::Prefixed(4) && sets.is_empty();
            if as_stored || !frame.track.codec.is_h26x() {
                block.extend_from_slice(&frame.data);
            } else {
                reframe::to_prefixed(frame, &sets, block);
            }
        });

        let dts = millis(frame, frame.dts);
        let step = state.last_dts.replace(dts).map_or(0, |last| dts - last);
        let duration = match frame.duration {
            0 => step.clamp(1, 1000),
            stated => millis(frame, stated.into()),
        };
        self.end = self.end.max(time + duration);
        if self.mode == IoMode::Live {
            self.close_cluster()?;
            self.output.flush()?;
        }
        Ok(())
    }

    fn add_caption(&mut self, caption: &Caption, shift: i64) -> Result<(), Error> {
        let [start, end] = [caption.span.start, caption.span.end]
            .map(|nanos| (rescale(nanos, NANOS_PER_SECOND, 1000) + shift).max(0));
        if end <= start {
            return Ok(());
        }
        self.enter_cluster(start, false)?;
        self.has_subtitles = true;
        let relative = (start - self.cluster_time) as i16;
        self.cluster.nest(id::BLOCK_GROUP, |group| {
            group.nest(id::BLOCK, |block| {
                block.push(0x80 | header::SUBTITLE_TRACK);
                block.extend(relative.to_be_bytes());
                block.push(0);
                block.extend_from_slice(caption.text.as_bytes());
            });
            group.uint(id::BLOCK_DURATION, (end - start) as u64);
        });
        Ok(())
    }

    /// Makes a cluster ready for a block at `time`, in milliseconds, and returns whether it is a
    /// new cluster.
    fn enter_cluster(&mut self, time: i64, must_be_new: bool) -> Result<bool, Error> {
        if must_be_new
            || self.cluster.len() > MAX_CLUSTER_BYTES
            || time.abs_diff(self.cluster_time) > MAX_CLUSTER_MILLIS
        {
            self.close_cluster()?;
        }
        let is_new = self.cluster.is_empty();
        if is_new {
            self.cluster_time = time;
            self.cluster.uint(id::TIMESTAMP, time as u64);
        }
        Ok(is_new)
    }

    /// Notes that playing can start at the cluster which is being filled.
    fn add_cue(&mut self, number: u8, time: i64) {
        self.cues.nest(id::CUE_POINT, |point| {
            point.uint(id::CUE_TIME, time as u64);
            point.nest(id::CUE_TRACK_POSITIONS, |positions| {
                positions.uint(id::CUE_TRACK, number.into());
                positions.uint(id::CUE_CLUSTER_POSITION, self.position);
            });
        });
    }

    fn close_cluster(&mut self) -> Result<(), Error> {
        let mut cluster = std::mem::take(&mut self.cluster);
        self.append(id::CLUSTER, &cluster)?;
        cluster.clear();
        self.cluster = cluster;
        Ok(())
    }

    /// Adds an element to the segment, unless it would be empty, and returns its position.
    fn append(&mut self, id: u32, body: &[u8]) -> Result<Option<u64>, Error> {
        if body.is_empty() {
            return Ok(None);
        }
        let mut header = Vec::new();
        header.header(id, body.len());
        self.output.write_all(&header)?;
        self.output.write_all(body)?;
        let end = self.position + (header.len() + body.len()) as u64;
        Ok(Some(std::mem::replace(&mut self.position, end)))
    }
}

impl<W: Write + Seek + Send> Muxer for Writer<W> {
    fn write(&mut self, frame: &Frame) -> Result<(), Error> {
        match self.shift {
            _ if frame.data.len() > MAX_FRAME_BYTES => Err(Error::FrameTooLarge),
            _ if frame.data.is_empty() => Ok(()),
            Some(shift) => self.add_block(frame, shift),
            None => {
                self.held.push(frame.clone());
                let hold_until = if self.mode == IoMode::Live {
                    self.held[0].dts_nanos().saturating_add(1_000_000_000)
                } else {
                    0
                };
                if frame.dts_nanos() >= hold_until || self.held.len() == MAX_HELD_FRAMES {
                    self.start()
                } else {
                    Ok(())
                }
            }
        }
    }

    fn would_split(&self, track: &Track) -> bool {
        self.tracks.iter().any(|state| state.first.id == track.id)
            && !self.tracks.iter().any(|state| state.accepts(track))
    }

    fn caption(&mut self, caption: &Caption) -> Result<(), Error> {
        match self.shift {
            Some(shift) => self.add_caption(caption, shift),
            None => {
                self.held_captions.push(caption.clone());
                Ok(())
            }
        }
    }

    fn label(&mut self, labels: Labels) {
        self.labels = Some(labels);
    }

    fn finish(&mut self) -> Result<(), Error> {
        if !self.held.is_empty() {
            self.start()?;
        }
        if self.mode == IoMode::Live {
            return Ok(());
        }
        if self.tracks.is_empty() {
            return Err(Error::NoFrames);
        }
        self.close_cluster()?;
        let cues = std::mem::take(&mut self.cues);
        let cues = self.append(id::CUES, &cues)?;
        let shift = self.shift.unwrap_or(0).saturating_mul(1_000_000);
        let chapters = self
            .labels
            .as_ref()
            .map(|labels| header::chapters(&labels.chapters, shift));
        let chapters = self.append(id::CHAPTERS, &chapters.unwrap_or_default())?;
        let tracks = self.tracks_element();
        let tracks = if tracks.len() <= header::MAX_TRACKS_BYTES {
            header::Tracks::Here(tracks)
        } else {
            header::Tracks::At(self.append(id::TRACKS, &tracks)?)
        };
        self.output.rewind()?;
        self.output
            .write_all(&header::file_start(Some(self.position)))?;
        self.output.write_all(&header::segment_start(
            self.end,
            self.labels.as_ref(),
            &tracks,
            cues,
            chapters,
        ))?;
        self.output.seek(SeekFrom::End(0))?;
        Ok(self.output.flush()?)
    }

    fn take_warnings(&mut self) -> Vec<String> {
        self.warnings.take()
    }
}
