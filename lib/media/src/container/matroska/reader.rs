//! Reads a Matroska file from front to back, and after damage goes on at the next cluster.
//!
//! The caller owns the reader as a `Demuxer`. Damage is a warning; a file with no tracks or no
//! frames, or a failed read, is an error.

use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::time::Duration;

use super::block::Block;
use super::ebml::id;
use super::elements::{Master, take_header, uint};
use super::track_state::TrackState;
use crate::container::{Demuxer, Warnings, no_supported_track};
use crate::ticks::NANOS_PER_SECOND;
use crate::{Error, Frame, MAX_FRAME_BYTES};

/// The largest element that is read into memory.
const MAX_ELEMENT_BYTES: u64 = 2 * MAX_FRAME_BYTES as u64;
/// When more bytes than this are queued, a track that is behind or has ended is no longer waited
/// for.
const MAX_QUEUED_BYTES: usize = 8 << 20;
const MAX_TRACKS: usize = 64;
/// Maximum length of an element's id and size together.
const MAX_HEADER_BYTES: u64 = 12;

/// The demuxer for Matroska and WebM.
pub struct Reader<R> {
    input: BufReader<R>,
    /// Offset in the file of the next byte to read.
    position: u64,
    /// Length of the file in bytes.
    length: u64,
    tracks: Vec<TrackState>,
    /// Nanoseconds in one tick of the segment.
    timestamp_scale: u64,
    duration: Option<Duration>,
    /// Timestamp of the current cluster, in the segment's ticks.
    cluster_time: u64,
    /// When the current segment begins, in nanoseconds. Joined files have several segments.
    segment_time: i128,
    /// When the blocks so far end, in nanoseconds.
    end_time: i128,
    /// Nanoseconds taken off each block's time, which brings the file's start to within a second of
    /// 0.
    origin: Option<i128>,
    /// Nanoseconds then taken off each frame's time, so that the first frame is presented at 0.
    lead: Option<i64>,
    at_end: bool,
    warnings: Warnings,
}

impl<R: Read + Seek> Reader<R> {
    /// Reads as far as the first frame, so that a useless file fails here.
    pub fn open(mut input: R) -> Result<Self, Error> {
        let length = input.seek(SeekFrom::End(0))?;
        let input = BufReader::with_capacity(64 << 10, input);
        let mut reader = Self {
            input,
            position: length,
            length,
            timestamp_scale: 1_000_000,
            tracks: Vec::new(),
            duration: None,
            cluster_time: 0,
            segment_time: 0,
            end_time: 0,
            origin: None,
            lead: None,
            at_end: false,
            warnings: Warnings::default(),
        };
        reader.find_tracks()?;
        reader.seek_to(0)?;
        while !reader.at_end && reader.queued_bytes() == 0 {
            reader.advance()?;
        }
        if reader.queued_bytes() == 0 {
            return Err(Error::DamagedMatroska("it ends before its first frame"));
        }
        Ok(reader)
    }

    /// Finds and reads the `Tracks` element. It is usually before the clusters, but need not be.
    fn find_tracks(&mut self) -> Result<(), Error> {
        self.seek_to(0)?;
        loop {
            match self.header()? {
                Some((id::SEGMENT, _)) => {}
                Some((id::TRACKS, Some(size))) if self.fits(size) && size <= MAX_ELEMENT_BYTES => {
                    let body = self.body(size)?;
                    return self.take_tracks(Master(&body));
                }
                Some((_, Some(size))) if self.fits(size) => self.seek_to(self.position + size)?,
                _ => return Err(Error::DamagedMatroska("it has no list of tracks")),
            }
        }
    }

    fn take_tracks(&mut self, entries: Master) -> Result<(), Error> {
        let mut tracks = Vec::new();
        let mut skipped = Vec::new();
        for entry in entries.all(id::TRACK_ENTRY).take(MAX_TRACKS) {
            match TrackState::new(tracks.len() as u8, Master(entry)) {
                Ok(state) => tracks.push(state),
                Err(format) => {
                    self.warnings.skipped(&format);
                    skipped.push(format);
                }
            }
        }
        if tracks.is_empty() {
            return Err(no_supported_track(&skipped));
        }
        // What a joined file's earlier tracks still hold goes out first.
        for (index, mut old) in std::mem::take(&mut self.tracks).into_iter().enumerate() {
            old.release(0);
            let index = index.min(tracks.len() - 1);
            while let Some(frame) = old.ready.pop() {
                tracks[index].ready.push(frame);
            }
        }
        self.tracks = tracks;
        Ok(())
    }

    fn seek_to(&mut self, position: u64) -> Result<(), Error> {
        self.input
            .seek_relative(position as i64 - self.position as i64)?;
        self.position = position;
        Ok(())
    }

    /// Whether the file has `size` more bytes.
    fn fits(&self, size: u64) -> bool {
        size <= self.length - self.position
    }

    fn body(&mut self, size: u64) -> Result<Vec<u8>, Error> {
        let mut body = vec![0; size as usize];
        self.input.read_exact(&mut body)?;
        self.position += size;
        Ok(body)
    }

    /// Reads an element's id and size. `None` if they are malformed.
    fn header(&mut self) -> Result<Option<(u32, Option<u64>)>, Error> {
        let bytes = self.body(MAX_HEADER_BYTES.min(self.length - self.position))?;
        let mut rest = &bytes[..];
        let header = take_header(&mut rest);
        self.seek_to(self.position - rest.len() as u64)?;
        Ok(header)
    }

    /// Reads one element, or skips to the next cluster if it is damaged.
    fn advance(&mut self) -> Result<(), Error> {
        let start = self.position;
        if start < self.length && !self.read_element()? {
            self.warnings
                .add("the file is cut short or damaged; the frames that it still holds were read");
            self.seek_to(start + 1)?;
            self.find_cluster()?;
        }
        self.at_end = self.position == self.length;
        if self.at_end {
            for state in &mut self.tracks {
                state.release(0);
            }
        }
        Ok(())
    }

    /// Reads one element, and returns whether it was valid. Segments and clusters are entered,
    /// whatever size they claim.
    fn read_element(&mut self) -> Result<bool, Error> {
        let (id, size) = match self.header()? {
            Some((id @ (id::SEGMENT | id::CLUSTER), size)) => {
                if id == id::SEGMENT {
                    self.segment_time = self.end_time;
                }
                if size.is_some_and(|size| !self.fits(size)) {
                    self.warnings.add(
                        "the file is cut short or damaged; the frames that it still holds were \
                         read",
                    );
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
            self.seek_to(self.position + size)?;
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
            id::INFO => self.take_info(Master(&body)),
            id::TRACKS if self.segment_time > 0 => self.take_tracks(Master(&body))?,
            id::TRACKS => {}
            id::TIMESTAMP => self.cluster_time = uint(&body),
            id::SIMPLE_BLOCK => return self.take_block(Block::simple(&body)),
            _ => return self.take_block(Block::group(Master(&body))),
        }
        Ok(true)
    }

    fn take_info(&mut self, info: Master) {
        self.timestamp_scale = info
            .uint(id::TIMESTAMP_SCALE)
            .unwrap_or(1_000_000)
            .clamp(1, NANOS_PER_SECOND.into());
        let seconds = info
            .float(id::DURATION)
            .map(|ticks| ticks * self.timestamp_scale as f64 / 1e9);
        self.duration = seconds
            .filter(|&seconds| seconds > 0.0)
            .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    }

    /// Hands a block to its track, and returns whether it was valid.
    fn take_block(&mut self, block: Option<Block>) -> Result<bool, Error> {
        const DEFAULT_FRAME_NANOS: i128 = 40_000_000;
        let Some(block) = block else { return Ok(false) };
        if let Some(state) = self
            .tracks
            .iter_mut()
            .find(|state| state.number == block.track)
        {
            let ticks = i128::from(self.cluster_time) + i128::from(block.time);
            let time =
                (self.segment_time + ticks * i128::from(self.timestamp_scale)).min(i64::MAX.into());
            self.end_time = self.end_time.max(time + DEFAULT_FRAME_NANOS);
            // The first block need not be the earliest, so a file that starts near 0 is left as it
            // is.
            let origin = *self
                .origin
                .get_or_insert(if time > NANOS_PER_SECOND.into() {
                    time - i128::from(NANOS_PER_SECOND)
                } else {
                    0
                });
            state.push(
                &block,
                time - origin,
                self.timestamp_scale,
                &mut self.warnings,
            )?;
        }
        Ok(true)
    }

    /// Moves to the next occurrence of a cluster's id, or to the end of the file.
    fn find_cluster(&mut self) -> Result<(), Error> {
        let mut last = 0u32;
        while self.position < self.length {
            let buffer = self.input.fill_buf()?;
            let is_mark = |&byte: &u8| {
                last = last << 8 | u32::from(byte);
                last == id::CLUSTER
            };
            match buffer.iter().position(is_mark) {
                Some(at) => return self.seek_to(self.position + at as u64 + 1 - 4),
                None if buffer.is_empty() => self.length = self.position,
                None => {
                    let read = buffer.len() as u64;
                    self.seek_to(self.length.min(self.position + read))?;
                }
            }
        }
        Ok(())
    }

    fn queued_bytes(&self) -> usize {
        self.tracks.iter().map(|state| state.ready.bytes).sum()
    }
}

impl<R: Read + Seek + Send> Demuxer for Reader<R> {
    fn next_frame(&mut self) -> Result<Option<Frame>, Error> {
        while !self.at_end
            && self.tracks.iter().any(|state| state.ready.bytes == 0)
            && self.queued_bytes() < MAX_QUEUED_BYTES
        {
            self.advance()?;
        }
        let first_times = self
            .tracks
            .iter()
            .filter_map(|state| state.ready.first())
            .map(Frame::pts_nanos);
        let lead = *self.lead.get_or_insert_with(|| {
            first_times
                .min()
                .unwrap_or(0)
                .clamp(0, 2 * i64::from(NANOS_PER_SECOND))
        });
        let heads = self
            .tracks
            .iter_mut()
            .filter_map(|state| Some((state.ready.first()?.dts_nanos(), state)));
        let frame = heads
            .min_by_key(|(time, _)| *time)
            .and_then(|(_, state)| state.ready.pop());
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
