//! Writes Matroska (RFC 9559).
//!
//! Clusters go out as they fill. The tracks and the duration are known only at the end, so room
//! is left for them at the start. A track has one configuration: later video parameters travel
//! with each key frame, and any other change starts a new track.

mod ebml;
mod header;

use std::io::{Seek, SeekFrom, Write};
use std::sync::Arc;

use self::ebml::{Ebml, id};
use super::{Muxer, Warnings, rescale};
use crate::h26x::nal::Framing;
use crate::h26x::reframe;
use crate::{Error, Frame, MAX_FRAME_BYTES, Track};

const MAX_CLUSTER_BYTES: usize = 4 << 20;
const MAX_CLUSTER_MILLIS: u64 = 5000;
/// The most frames that are held back to learn how long the lead-in is.
const MAX_HELD: usize = 16;
/// A block has one byte for its track's number.
const MAX_TRACKS: usize = 126;

pub(super) struct Writer<W> {
    output: W,
    /// Bytes of the segment's body that have been written. Positions in the file count from there.
    position: u64,
    lanes: Vec<Lane>,
    /// Matroska has no negative times, so all are made later by this many milliseconds.
    shift: Option<i64>,
    held: Vec<Frame>,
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

fn millis(frame: &Frame, ticks: i64) -> i64 {
    rescale(ticks, frame.track.timescale, 1000)
}

impl<W: Write + Seek> Writer<W> {
    pub fn new(output: W) -> Self {
        Self {
            output,
            position: 0,
            lanes: Vec::new(),
            shift: None,
            held: Vec::new(),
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
        if held.iter().any(|frame| frame.is_video() && frame.pts < 0) {
            self.warnings.add(
                "Matroska cannot hide the pictures that lead up to the start, so the file starts \
                 early; export .mp4 for an exact start",
            );
        }
        let shift = held.iter().map(|frame| -millis(frame, frame.pts)).fold(0, i64::max);
        self.shift = Some(shift);
        self.output.write_all(&header::file_start(None))?;
        self.output.write_all(&ebml::void(header::ROOM))?;
        self.position = header::ROOM as u64;
        held.iter().try_for_each(|frame| self.add_block(frame, shift))
    }

    fn lane_for(&mut self, track: &Arc<Track>) -> Result<usize, Error> {
        let sound = |track: &Track| (track.sample_rate, track.channels);
        let fits = |Lane { first, .. }: &Lane| {
            (first.id, first.codec) == (track.id, track.codec)
                && (track.codec.is_video()
                    || first.config == track.config && sound(first) == sound(track))
        };
        if let Some(place) = self.lanes.iter().position(fits) {
            return Ok(place);
        }
        if self.lanes.len() == MAX_TRACKS {
            return Err(Error::OutputLimit("so many tracks"));
        }
        if self.lanes.iter().any(|lane| lane.first.id == track.id) {
            self.warnings.split_track(track);
        }
        self.lanes.push(Lane { first: track.clone(), changed: false, last_dts: None });
        Ok(self.lanes.len() - 1)
    }

    fn add_block(&mut self, frame: &Frame, shift: i64) -> Result<(), Error> {
        let place = self.lane_for(&frame.track)?;
        let number = place as u8 + 1;
        let time = (millis(frame, frame.pts) + shift).max(0);
        let key_picture = frame.key && frame.is_video();
        if key_picture
            || self.cluster.len() > MAX_CLUSTER_BYTES
            || time.abs_diff(self.cluster_time) > MAX_CLUSTER_MILLIS
        {
            self.close_cluster()?;
        }
        if self.cluster.is_empty() {
            self.cluster_time = time;
            self.cluster.uint(id::TIMESTAMP, time as u64);
            if key_picture || !self.lanes.iter().any(|lane| lane.first.codec.is_video()) {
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
            block.push(u8::from(frame.key) << 7);
            let as_stored = Framing::of(&frame.track) == Framing::Prefixed(4) && sets.is_empty();
            if as_stored || !frame.is_video() {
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
        Ok(())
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
                if frame.dts >= 0 || self.held.len() == MAX_HELD { self.start() } else { Ok(()) }
            }
        }
    }

    fn finish(&mut self) -> Result<(), Error> {
        if !self.held.is_empty() {
            self.start()?;
        }
        if self.lanes.is_empty() {
            return Err(Error::NoFrames);
        }
        self.close_cluster()?;
        let cues = std::mem::take(&mut self.cues);
        let cues = self.append(id::CUES, &cues)?;
        let tracks = header::tracks(self.lanes.iter().map(|lane| &*lane.first));
        let tracks = match tracks.len() <= header::MAX_TRACKS_BYTES {
            true => header::Tracks::Here(tracks),
            false => header::Tracks::At(self.append(id::TRACKS, &tracks)?),
        };
        self.output.rewind()?;
        self.output.write_all(&header::file_start(Some(self.position)))?;
        self.output.write_all(&header::segment_start(self.end, &tracks, cues))?;
        self.output.seek(SeekFrom::End(0))?;
        Ok(self.output.flush()?)
    }

    fn take_warnings(&mut self) -> Vec<String> {
        self.warnings.take()
    }
}
