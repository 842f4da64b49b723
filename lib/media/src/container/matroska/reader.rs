//! Reads a Matroska file from front to back, and after damage goes on at the next cluster.

use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::time::Duration;

use super::block::Block;
use super::ebml::id;
use super::elements::{Parent, take_head, uint};
use super::lane::Lane;
use crate::container::{Demuxer, Warnings, nothing_usable};
use crate::ticks::NANOS;
use crate::{Error, Frame, MAX_FRAME_BYTES};

/// The largest element that is read into memory.
const MAX_ELEMENT_BYTES: u64 = 2 * MAX_FRAME_BYTES as u64;
/// When more than this is waiting for a track that is behind or has ended, it is not waited for.
const MAX_QUEUED_BYTES: usize = 8 << 20;
const MAX_TRACKS: usize = 64;
const LONGEST_HEAD: u64 = 12;

pub struct Reader<R> {
    input: BufReader<R>,
    position: u64,
    length: u64,
    lanes: Vec<Lane>,
    /// Nanoseconds in a tick.
    scale: u64,
    duration: Option<Duration>,
    cluster_time: u64,
    /// Where this segment begins and the blocks so far end, in nanoseconds. Files may be joined.
    segment_time: i128,
    end_time: i128,
    /// What is taken off the times of blocks, and then off those of frames, so that they start at 0.
    origin: Option<i128>,
    lead: Option<i64>,
    at_end: bool,
    warnings: Warnings,
}

impl<R: Read + Seek> Reader<R> {
    pub fn open(mut input: R) -> Result<Self, Error> {
        let length = input.seek(SeekFrom::End(0))?;
        let (lanes, duration, cluster_time, segment_time, end_time, origin, lead, at_end, warnings) =
            Default::default();
        let input = BufReader::with_capacity(64 << 10, input);
        let mut reader = Self {
            input,
            position: length,
            length,
            scale: 1_000_000,
            lanes,
            duration,
            cluster_time,
            segment_time,
            end_time,
            origin,
            lead,
            at_end,
            warnings,
        };
        reader.find_tracks()?;
        reader.go_to(0)?;
        while !reader.at_end && reader.queued_bytes() == 0 {
            reader.advance()?;
        }
        if reader.queued_bytes() == 0 {
            return Err(Error::DamagedMatroska("it ends before its first frame"));
        }
        Ok(reader)
    }

    /// They are usually before the clusters, but need not be.
    fn find_tracks(&mut self) -> Result<(), Error> {
        self.go_to(0)?;
        loop {
            match self.head()? {
                Some((id::SEGMENT, _)) => {}
                Some((id::TRACKS, Some(size))) if self.fits(size) && size <= MAX_ELEMENT_BYTES => {
                    let body = self.body(size)?;
                    return self.take_tracks(Parent(&body));
                }
                Some((_, Some(size))) if self.fits(size) => self.go_to(self.position + size)?,
                _ => return Err(Error::DamagedMatroska("it has no list of tracks")),
            }
        }
    }

    fn take_tracks(&mut self, tracks: Parent) -> Result<(), Error> {
        let (mut lanes, mut skipped) = (Vec::new(), Vec::new());
        for entry in tracks.all(id::TRACK_ENTRY).take(MAX_TRACKS) {
            match Lane::new(lanes.len() as u8, Parent(entry)) {
                Ok(lane) => lanes.push(lane),
                Err(format) => {
                    self.warnings.skipped(&format);
                    skipped.push(format);
                }
            }
        }
        if lanes.is_empty() {
            return Err(nothing_usable(&skipped));
        }
        // What a joined file's earlier tracks still hold goes out first.
        for (place, mut old) in std::mem::take(&mut self.lanes).into_iter().enumerate() {
            old.release(0);
            let place = place.min(lanes.len() - 1);
            std::iter::from_fn(|| old.ready.pop()).for_each(|frame| lanes[place].ready.push(frame));
        }
        self.lanes = lanes;
        Ok(())
    }

    fn go_to(&mut self, position: u64) -> Result<(), Error> {
        self.input
            .seek_relative(position as i64 - self.position as i64)?;
        self.position = position;
        Ok(())
    }

    fn fits(&self, size: u64) -> bool {
        size <= self.length - self.position
    }

    fn body(&mut self, size: u64) -> Result<Vec<u8>, Error> {
        let mut body = vec![0; size as usize];
        self.input.read_exact(&mut body)?;
        self.position += size;
        Ok(body)
    }

    fn head(&mut self) -> Result<Option<(u32, Option<u64>)>, Error> {
        let bytes = self.body(LONGEST_HEAD.min(self.length - self.position))?;
        let mut rest = &bytes[..];
        let head = take_head(&mut rest);
        self.go_to(self.position - rest.len() as u64)?;
        Ok(head)
    }

    fn advance(&mut self) -> Result<(), Error> {
        let start = self.position;
        if start < self.length && !self.read_element()? {
            self.warnings
                .add("the file is cut short or damaged; the frames that it still holds were read");
            self.go_to(start + 1)?;
            self.find_cluster()?;
        }
        self.at_end = self.position == self.length;
        if self.at_end {
            self.lanes.iter_mut().for_each(|lane| lane.release(0));
        }
        Ok(())
    }

    /// Returns whether it made sense. Segments and clusters are entered, whatever size they claim.
    fn read_element(&mut self) -> Result<bool, Error> {
        let (id, size) = match self.head()? {
            Some((id @ (id::SEGMENT | id::CLUSTER), size)) => {
                self.segment_time = if id == id::SEGMENT {
                    self.end_time
                } else {
                    self.segment_time
                };
                if size.is_some_and(|size| !self.fits(size)) {
                    self.warnings.add("the file is cut short or damaged; the frames that it still holds were read");
                }
                return Ok(true);
            }
            Some((id, Some(size))) if self.fits(size) => (id, size),
            _ => return Ok(false),
        };
        if !matches!(
            id,
            id::INFO | id::TRACKS | id::TIMESTAMP | id::SIMPLE_BLOCK | id::BLOCK_GROUP
        ) {
            self.go_to(self.position + size)?;
            // The children of a segment have the longest ids, which damage seldom imitates.
            return Ok(id >> 24 != 0
                || matches!(
                    id,
                    id::VOID | id::CRC | id::POSITION | id::PREVIOUS_SIZE | id::SILENT_TRACKS
                ));
        }
        if size > MAX_ELEMENT_BYTES {
            return Ok(false);
        }
        let body = self.body(size)?;
        match id {
            id::INFO => self.take_info(Parent(&body)),
            id::TRACKS if self.segment_time > 0 => self.take_tracks(Parent(&body))?,
            id::TRACKS => {}
            id::TIMESTAMP => self.cluster_time = uint(&body),
            id::SIMPLE_BLOCK => return self.take_block(Block::simple(&body)),
            _ => return self.take_block(Block::group(Parent(&body))),
        }
        Ok(true)
    }

    fn take_info(&mut self, info: Parent) {
        self.scale = info
            .uint(id::TIMESTAMP_SCALE)
            .unwrap_or(1_000_000)
            .clamp(1, NANOS.into());
        let seconds = info
            .float(id::DURATION)
            .map(|ticks| ticks * self.scale as f64 / 1e9);
        self.duration = seconds
            .filter(|&seconds| seconds > 0.0)
            .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    }

    fn take_block(&mut self, block: Option<Block>) -> Result<bool, Error> {
        const USUAL_FRAME: i128 = 40_000_000;
        let Some(block) = block else { return Ok(false) };
        if let Some(lane) = self
            .lanes
            .iter_mut()
            .find(|lane| lane.number == block.track)
        {
            let ticks = i128::from(self.cluster_time) + i128::from(block.time);
            let time = (self.segment_time + ticks * i128::from(self.scale)).min(i64::MAX.into());
            self.end_time = self.end_time.max(time + USUAL_FRAME);
            // The first block need not be the earliest, so a file that starts near 0 is left as it is.
            let origin = *self.origin.get_or_insert(if time > NANOS.into() {
                time - i128::from(NANOS)
            } else {
                0
            });
            lane.push(&block, time - origin, self.scale, &mut self.warnings)?;
        }
        Ok(true)
    }

    fn find_cluster(&mut self) -> Result<(), Error> {
        let mut last = 0u32;
        while self.position < self.length {
            let buffer = self.input.fill_buf()?;
            let is_mark = |&byte: &u8| {
                last = last << 8 | u32::from(byte);
                last == id::CLUSTER
            };
            match buffer.iter().position(is_mark) {
                Some(at) => return self.go_to(self.position + at as u64 + 1 - 4),
                None if buffer.is_empty() => self.length = self.position,
                None => {
                    let read = buffer.len() as u64;
                    self.go_to(self.length.min(self.position + read))?;
                }
            }
        }
        Ok(())
    }

    fn queued_bytes(&self) -> usize {
        self.lanes.iter().map(|lane| lane.ready.bytes).sum()
    }
}

impl<R: Read + Seek + Send> Demuxer for Reader<R> {
    fn next_frame(&mut self) -> Result<Option<Frame>, Error> {
        while !self.at_end
            && self.lanes.iter().any(|lane| lane.ready.bytes == 0)
            && self.queued_bytes() < MAX_QUEUED_BYTES
        {
            self.advance()?;
        }
        let firsts = self
            .lanes
            .iter()
            .filter_map(|lane| lane.ready.first())
            .map(Frame::pts_nanos);
        let lead = *self
            .lead
            .get_or_insert_with(|| firsts.min().unwrap_or(0).clamp(0, 2 * i64::from(NANOS)));
        let heads = self
            .lanes
            .iter_mut()
            .filter_map(|lane| Some((lane.ready.first()?.dts_nanos(), lane)));
        let frame = heads
            .min_by_key(|(time, _)| *time)
            .and_then(|(_, lane)| lane.ready.pop());
        Ok(frame.map(|frame| {
            let ticks = frame.track.ticks(lead);
            Frame {
                dts: frame.dts - ticks,
                pts: frame.pts - ticks,
                ..frame
            }
        }))
    }

    fn take_warnings(&mut self) -> Vec<String> {
        self.warnings.take()
    }

    fn duration(&self) -> Option<Duration> {
        self.duration
    }
}
