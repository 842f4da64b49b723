//! Writes Matroska.
//!
//! Clusters go out as they fill. The tracks and the duration are known only at the end, so room
//! is left for them at the start. A track has one configuration: later video parameters travel
//! with each key frame, and any other change starts a new track.

use std::io::{self, Seek, SeekFrom, Write};
use std::sync::Arc;

use super::ebml::{self, Ebml, id};
use super::{codecs, header};
use crate::container::{Caption, Labels, Muxer, Pace, Warnings};
use crate::h26x::nal::Framing;
use crate::h26x::reframe;
use crate::ticks::{NANOS, rescale};
use crate::{Error, Frame, MAX_FRAME_BYTES, Track};

const MAX_CLUSTER_BYTES: usize = 4 << 20;
const MAX_CLUSTER_MILLIS: u64 = 5000;
/// The most frames that are held back to learn how long the lead-in is, and for a pipe its tracks.
const MAX_HELD: usize = 32;
const MAX_TRACKS: usize = header::SUBTITLES as usize - 1;

/// An output that cannot seek, which a live writer never asks it to.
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

pub struct Writer<W> {
    output: W,
    pace: Pace,
    /// Bytes of the segment's body that have been written. Positions in the file count from there.
    position: u64,
    lanes: Vec<Lane>,
    /// Matroska has no negative times, so all are made later by this many milliseconds.
    shift: Option<i64>,
    held: Vec<Frame>,
    held_captions: Vec<Caption>,
    has_subtitles: bool,
    labels: Option<Labels>,
    cluster: Vec<u8>,
    cluster_time: i64,
    cues: Vec<u8>,
    end: i64,
    warnings: Warnings,
}

struct Lane {
    first: Arc<Track>,
    /// The decoder may hold other parameter sets than those in the header.
    changed: bool,
    last_dts: Option<i64>,
}

impl Lane {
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

/// What a frame's block says, before any shift.
fn stamp(frame: &Frame) -> i64 {
    millis(
        frame,
        frame
            .pts
            .saturating_add(frame.track.ticks(header::codec_delay(&frame.track))),
    )
}

impl<W: Write + Seek> Writer<W> {
    pub(in crate::container) fn new(output: W, pace: Pace) -> Self {
        Self {
            output,
            pace,
            position: 0,
            lanes: Vec::new(),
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
        let shift = held.iter().map(|frame| -stamp(frame)).fold(0, i64::max);
        if self.pace == Pace::Live {
            held.iter()
                .try_for_each(|frame| self.lane_for(&frame.track).map(drop))?;
            self.output.write_all(&header::live_start(&self.tracks()))?;
        } else {
            self.output.write_all(&header::file_start(None))?;
            self.output.write_all(&ebml::void(header::ROOM))?;
        }
        (self.shift, self.position) = (Some(shift), header::ROOM as u64);
        held.iter()
            .try_for_each(|frame| self.add_block(frame, shift))?;
        let captions = std::mem::take(&mut self.held_captions);
        captions
            .iter()
            .try_for_each(|caption| self.add_caption(caption, shift))
    }

    fn tracks(&self) -> Vec<u8> {
        let mut tracks = header::tracks(self.lanes.iter().map(|lane| &*lane.first));
        if self.has_subtitles {
            header::put_subtitles(&mut tracks);
        }
        tracks
    }

    /// `None` for a track that has to be left out.
    fn lane_for(&mut self, track: &Arc<Track>) -> Result<Option<usize>, Error> {
        if let Some(place) = self.lanes.iter().position(|lane| lane.accepts(track)) {
            return Ok(Some(place));
        }
        if codecs::describe(track).is_none() {
            self.warnings.add(&format!(
                "Matroska cannot carry this {}; export .mp4 to keep it",
                track.codec
            ));
            return Ok(None);
        }
        if self.pace == Pace::Live && self.shift.is_some() {
            self.warnings.add(&format!(
                "{track} began after the start, and is left out; play from there to get it"
            ));
            return Ok(None);
        }
        if self.lanes.len() == MAX_TRACKS {
            return Err(Error::OutputLimit("so many tracks"));
        }
        if self.lanes.iter().any(|lane| lane.first.id == track.id) {
            self.warnings.split_track(track);
        }
        self.lanes.push(Lane {
            first: track.clone(),
            changed: false,
            last_dts: None,
        });
        Ok(Some(self.lanes.len() - 1))
    }

    fn add_block(&mut self, frame: &Frame, shift: i64) -> Result<(), Error> {
        let Some(place) = self.lane_for(&frame.track)? else {
            return Ok(());
        };
        self.warnings.cannot_hide(frame);
        let number = place as u8 + 1;
        let time = (stamp(frame) + shift).max(0);
        let key_picture = frame.key && frame.is_video();
        if self.enter_cluster(time, key_picture)? {
            let is_entry =
                key_picture || !self.lanes.iter().any(|lane| lane.first.codec.is_video());
            if is_entry && self.pace == Pace::File {
                self.add_cue(number, time);
            }
        }

        let lane = &mut self.lanes[place];
        lane.changed |= lane.first.config != frame.track.config;
        let sets = match key_picture && lane.changed {
            true => reframe::parameter_sets(&frame.track),
            false => Vec::new(),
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
        let step = lane.last_dts.replace(dts).map_or(0, |last| dts - last);
        let duration = match frame.duration {
            0 => step.clamp(1, 1000),
            stated => millis(frame, stated.into()),
        };
        self.end = self.end.max(time + duration);
        if self.pace == Pace::Live {
            self.close_cluster()?;
            self.output.flush()?;
        }
        Ok(())
    }

    fn add_caption(&mut self, caption: &Caption, shift: i64) -> Result<(), Error> {
        let [start, end] = [caption.span.start, caption.span.end]
            .map(|nanos| (rescale(nanos, NANOS, 1000) + shift).max(0));
        if end <= start {
            return Ok(());
        }
        self.enter_cluster(start, false)?;
        self.has_subtitles = true;
        let relative = (start - self.cluster_time) as i16;
        self.cluster.nest(id::BLOCK_GROUP, |group| {
            group.nest(id::BLOCK, |block| {
                block.push(0x80 | header::SUBTITLES);
                block.extend(relative.to_be_bytes());
                block.push(0);
                block.extend_from_slice(caption.text.as_bytes());
            });
            group.uint(id::BLOCK_DURATION, (end - start) as u64);
        });
        Ok(())
    }

    /// Has a cluster ready for a block at `time`, and returns whether that is a new one.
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
        let mut head = Vec::new();
        head.head(id, body.len());
        self.output.write_all(&head)?;
        self.output.write_all(body)?;
        let end = self.position + (head.len() + body.len()) as u64;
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
                let enough = if self.pace == Pace::Live {
                    self.held[0].dts_nanos().saturating_add(1_000_000_000)
                } else {
                    0
                };
                if frame.dts_nanos() >= enough || self.held.len() == MAX_HELD {
                    self.start()
                } else {
                    Ok(())
                }
            }
        }
    }

    fn would_split(&self, track: &Track) -> bool {
        self.lanes.iter().any(|lane| lane.first.id == track.id)
            && !self.lanes.iter().any(|lane| lane.accepts(track))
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
        if self.pace == Pace::Live {
            return Ok(());
        }
        if self.lanes.is_empty() {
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
        let tracks = self.tracks();
        let tracks = match tracks.len() <= header::MAX_TRACKS_BYTES {
            true => header::Tracks::Here(tracks),
            false => header::Tracks::At(self.append(id::TRACKS, &tracks)?),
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
