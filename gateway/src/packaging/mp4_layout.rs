//! Lays a range of footage out as fragments of MP4, from the block index alone. Any part of it can
//! then be made by reading only its own blocks, and has the same bytes each time.
//!
//! Here a *layout* is that of the file, and a *fragment* is MP4's. Neither has to do with a take's
//! layout on the disks, or with a block's fragments.
//!
//! The HTTP server owns a cache of layouts, since a player makes many requests for one range. A
//! layout that has been evicted, or that failed, is simply made again.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_media::Frame;
use stagger_media::block::Block;
use stagger_media::container::movie::Movie;
use stagger_media::splice::drop_dangling_frames;
use stagger_model::footage::export::{Absence, AbsenceCause};
use stagger_model::{GapReason, StreamId, WallTime};
use stagger_presentation_client::{
    BlockEntry, BlockIndex, Captioner, Client, Download, Position, Priority, Quality,
};
use stagger_proto::v1;

use super::VideoRequest;
use super::ttl_cache::TtlCache;
use crate::error::Error;
use crate::params::precise_time;

/// Maximum number of track formats in one range. Each costs a read before anything is sent.
const MAX_FORMATS: usize = 64;
/// Maximum number of cached layouts. That of a day's footage takes about 20 MB.
const MAX_LAYOUTS: usize = 32;
/// How long a layout stays cached after its last use.
const LAYOUT_TTL: Duration = Duration::from_secs(120);

/// The cache of layouts, by stream and range.
pub struct Mp4Layouts(TtlCache<(StreamId, Range<WallTime>), Arc<Mp4Layout>>);

impl Mp4Layouts {
    pub fn new() -> Self {
        Self(TtlCache::new(MAX_LAYOUTS, LAYOUT_TTL))
    }

    /// Calls `open` with the layout of each resolution that `request` allows, until one succeeds.
    ///
    /// A refusal by admission ends the search, unless the quality is `auto`. The error is the first
    /// refusal, or else the last failure.
    pub async fn open_first<T, F>(
        &self,
        request: &VideoRequest,
        open: impl Fn(Arc<Mp4Layout>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut failure = None::<Error>;
        for rendition in request.renditions()? {
            let attempt = async { open(self.get(request, rendition).await?).await };
            let error = match attempt.await {
                Ok(opened) => return Ok(opened),
                Err(error) => error,
            };
            let is_refused = error.is_refused();
            failure = failure.filter(Error::is_refused).or(Some(error));
            if is_refused && request.params.quality != Quality::Auto {
                break;
            }
        }
        Err(failure.expect("there is a resolution"))
    }

    /// The layout of the requested range of one resolution, from the cache if it is there.
    async fn get(
        &self,
        request: &VideoRequest,
        rendition: &v1::StreamStatus,
    ) -> Result<Arc<Mp4Layout>, Error> {
        let stream = StreamId(rendition.id);
        if let Some(range) = request.params.wall_range()
            && let Some(cached) = self.0.get(&(stream, range))
            && cached.name == rendition.name
        {
            return Ok(cached);
        }
        // Layouts that are only cached must not take the memory that viewers and downloads need.
        let budget = request.client.budget();
        self.0
            .evict_while(|| budget.used() > budget.ceiling(Priority::BestEffort) / 2);

        let layout = Arc::new(Mp4Layout::read(request, &rendition.name).await?);
        let key = (stream, layout.range.clone());
        self.0.remove(&key);
        if layout.index.is_incomplete {
            // Disks that come back may add to it.
            return Ok(layout);
        }
        Ok(self.0.get_or_insert_with(key, || layout))
    }
}

/// One of the two parts of a block: its *head*, which is the frames before its first key frame, or
/// the rest.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    /// The block's position among the entries of the index.
    pub entry: usize,
    /// Total size of the parts before this one, in bytes.
    pub offset: u64,
    /// The part's size as a fragment of MP4.
    pub bytes: u32,
    /// Nanoseconds to add to the part's timestamps, to put them on the file's timeline.
    pub shift: i64,
    /// When the part starts on the file's timeline, in nanoseconds; `None` for a head.
    start: Option<i64>,
    /// Whether a player can start decoding at this part.
    pub is_key: bool,
    /// Whether the part is the first of the layout, or the first after a gap.
    pub follows_gap: bool,
}

/// Consecutive parts that are sent together, as one fragment or one HLS segment.
pub struct Group {
    pub parts: Range<usize>,
    /// When the group plays on the file's timeline, in nanoseconds.
    pub span: Range<i64>,
}

/// Identifies the formats of a block's tracks, as its summary does. 0 means no such track.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Formats {
    pub video: u32,
    pub audio: u32,
}

impl Formats {
    pub fn both(self) -> [u32; 2] {
        [self.video, self.audio]
    }
}

/// Where each block of a range lies in an MP4 file. The file's timeline leaves the gaps out.
#[derive(Debug)]
pub struct Mp4Layout {
    /// The name of the stream, or of its layer.
    pub name: String,
    /// The index of the range's blocks.
    pub index: Arc<BlockIndex>,
    /// The range that gives this same layout whenever it is asked for.
    pub range: Range<WallTime>,
    /// The parts in the file's order. Never empty.
    pub parts: Vec<Part>,
    /// The length of the file's timeline, in nanoseconds.
    pub length: i64,
    /// A frame of each track, from which headers are made, by the id of its format.
    examples: BTreeMap<u32, Vec<Frame>>,
}

/// Splits the blocks of `entries` into parts. Returns those, and their length in nanoseconds.
fn lay_out(entries: &[BlockEntry]) -> (Vec<Part>, i64) {
    let has_video = entries.iter().any(|entry| entry.summary.has_video);
    let mut parts = Vec::new();
    let mut offset = 0;
    let mut end = 0_i64;
    // The shift of the unbroken footage that is being laid out.
    let mut current_shift = None;
    for (
        entry,
        BlockEntry {
            summary,
            is_discontinuous: is_cut,
            ..
        },
    ) in entries.iter().enumerate()
    {
        if *is_cut {
            current_shift = None;
        }
        let is_key = summary.key.is_some() || !has_video;
        let follows_gap = current_shift.is_none();
        // After a gap, nothing can be decoded until a key frame.
        if follows_gap && !is_key {
            continue;
        }
        let shift = *current_shift.get_or_insert(end.saturating_sub(summary.rest_start));
        let start = summary.rest_start.saturating_add(shift);
        let mut push = |bytes: u32, start, is_key| {
            if bytes > 0 {
                parts.push(Part {
                    entry,
                    offset,
                    bytes,
                    shift,
                    start,
                    is_key,
                    follows_gap,
                });
                offset += u64::from(bytes);
            }
        };
        if !follows_gap {
            push(summary.head_bytes, None, false);
        }
        push(summary.rest_bytes, Some(start), is_key);
        end = end.max(start.saturating_add(summary.rest_duration));
    }
    parts.shrink_to_fit();
    (parts, end)
}

impl Mp4Layout {
    /// Reads the index of the requested range of the stream or layer `name`, and lays it out.
    async fn read(request: &VideoRequest, name: &str) -> Result<Self, Error> {
        let params = &request.params;
        let index = Arc::new(
            request
                .client
                .block_index(name, params.from, params.to)
                .await?,
        );
        let from = match params.from {
            Some(Position::At(from)) => from,
            _ => index.span.from,
        };
        let to = match params.to {
            Some(Position::At(to)) if !index.is_growing => to,
            _ => index.span.to,
        };
        let (parts, length) = lay_out(&index.entries);
        if parts.is_empty() {
            return Err(Error::NotFound(
                "no picture in that range can be decoded yet; ask for a longer one".into(),
            ));
        }
        let mut layout = Self {
            name: name.into(),
            index,
            range: from..to,
            parts,
            length,
            examples: BTreeMap::new(),
        };
        layout.read_examples(&request.sampling_client()).await?;
        Ok(layout)
    }

    /// Reads one block of each format, to fill `examples`.
    async fn read_examples(&mut self, client: &Client) -> Result<(), Error> {
        for part in 0..self.parts.len() {
            let formats = self.formats(part);
            let is_known = |format: &u32| *format == 0 || self.examples.contains_key(format);
            if formats.both().iter().all(is_known) {
                continue;
            }
            if self.examples.len() >= MAX_FORMATS {
                let why = "the stream's settings change too often in that range; ask for less, \
                           or use `stagger export`";
                return Err(Error::FailedPrecondition(why.into()));
            }
            let entry = self.parts[part].entry;
            let block = match self.read_block(client, entry, false).await {
                // One block can be read with no reservation. The request's own read is refused
                // later.
                Err(Error::Refused(_)) => self.read_block(client, entry, true).await?,
                block => block?,
            };
            let video = Movie::new(block.frames.iter().rfind(|frame| frame.is_video()));
            let audio = Movie::new(block.frames.iter().filter(|frame| !frame.is_video()));
            for (format, movie) in [(formats.video, video), (formats.audio, audio)] {
                self.examples
                    .entry(format)
                    .or_insert_with(|| movie.examples().cloned().collect());
            }
        }
        Ok(())
    }

    /// Reads one block by itself. With `is_export`, the read has no reservation.
    async fn read_block(
        &self,
        client: &Client,
        entry: usize,
        is_export: bool,
    ) -> Result<Arc<Block>, Error> {
        let mut download = Download::new(
            client.clone(),
            &self.name,
            self.index.clone(),
            entry + 1,
            is_export,
        );
        let block = download.block(entry).await;
        download.release().await;
        Ok(block?)
    }

    /// The index's entry for the block of `part`.
    pub fn entry(&self, part: usize) -> &BlockEntry {
        &self.index.entries[self.parts[part].entry]
    }

    /// The formats of the tracks in the block of `part`.
    pub fn formats(&self, part: usize) -> Formats {
        let summary = &self.entry(part).summary;
        Formats {
            video: summary.video_format,
            audio: summary.audio_format,
        }
    }

    /// A frame of each track that has `format`; empty for format 0.
    pub fn examples(&self, format: u32) -> &[Frame] {
        self.examples.get(&format).map_or(&[], |examples| examples)
    }

    /// The MP4 tracks of the whole range, in the order in which they begin.
    pub fn movie(&self) -> Movie {
        let mut seen = HashSet::new();
        let formats = (0..self.parts.len())
            .flat_map(|part| self.formats(part).both())
            .filter(|&format| seen.insert(format));
        Movie::new(formats.flat_map(|format| self.examples(format)))
    }

    /// Total size of consecutive parts, in bytes.
    pub fn bytes_of(&self, parts: Range<usize>) -> u64 {
        self.parts[parts]
            .iter()
            .map(|part| u64::from(part.bytes))
            .sum()
    }

    /// Wall time of the key frame with which `part` begins.
    pub fn time_of(&self, part: usize) -> WallTime {
        let summary = &self.entry(part).summary;
        WallTime(summary.origin).shifted(summary.key.unwrap_or(summary.rest_start))
    }

    /// Wall time of what plays at `nanos` on the file's timeline, which must be within `part`.
    pub fn time_at(&self, part: usize, nanos: i64) -> WallTime {
        let shift = self.parts[part].shift;
        WallTime(self.entry(part).summary.origin).shifted(nanos.saturating_sub(shift))
    }

    /// A captioner that knows every part of the range for which the file has no footage.
    pub fn captioner(&self) -> Captioner {
        let BlockIndex {
            entries,
            ends,
            span,
            ..
        } = &*self.index;
        let mut captioner = Captioner::default();
        let leading = ends.before.into_iter();
        let stored = ends.before.map_or(span.from, |before| before.to);
        for absence in leading.chain(Absence::before_key_frame(stored, self.time_at(0, 0))) {
            captioner.add_gap(0, absence);
        }
        // The entry of the previous part that is not a head, and the wall time at which it ends.
        let mut previous = None::<(usize, WallTime)>;
        for (current, part) in self.parts.iter().enumerate() {
            let Some(start) = part.start else { continue };
            let time = self.time_at(current, start);
            if let Some((previous_entry, previous_end)) = previous {
                let between = &entries[previous_entry + 1..=part.entry];
                let recorded_reason = between.iter().find_map(|entry| entry.gap);
                if let Some(reason) =
                    recorded_reason.or(part.follows_gap.then_some(GapReason::Missing))
                {
                    let absence = Absence {
                        from: previous_end,
                        to: time.max(previous_end),
                        cause: AbsenceCause::Gap(reason),
                    };
                    captioner.add_gap(start, absence);
                }
            }
            let end = time.shifted(entries[part.entry].summary.rest_duration);
            previous = Some((part.entry, end));
        }
        if let Some(absence) = ends.after {
            captioner.end_with(self.length, absence);
        }
        captioner
    }

    /// Fails if a track's format changes so that players would show only one side of the change.
    pub fn check_formats(&self) -> Result<(), Error> {
        let mut seen = Vec::new();
        for current in 0..self.parts.len() {
            for format in self.formats(current).both() {
                if seen.contains(&format) {
                    continue;
                }
                let movie = Movie::new(seen.iter().flat_map(|&format| self.examples(format)));
                let mut examples = self.examples(format).iter();
                if let Some(changed) = examples.find(|frame| movie.would_split(&frame.track)) {
                    let to = self.entry(current).from;
                    let key = (current..self.parts.len()).find(|&part| self.parts[part].is_key);
                    return Err(Error::FailedPrecondition(format!(
                        "the stream changes to {} in that range, and players would show only one \
                         part of the file; ask for the part up to {} and the part from {} \
                         separately",
                        changed.track,
                        precise_time(to),
                        precise_time(key.map_or(to, |key| self.time_of(key)))
                    )));
                }
                seen.push(format);
            }
        }
        Ok(())
    }

    /// Divides the parts into groups. A group ends at a gap, at the first key frame after
    /// `min_nanos`, or before a part for which `must_split(first_part, part)` is true. It never
    /// ends before a head.
    pub fn groups(&self, min_nanos: i64, must_split: impl Fn(usize, usize) -> bool) -> Vec<Group> {
        let mut groups = Vec::<Group>::new();
        for (current, part) in self.parts.iter().enumerate() {
            let Some(start) = part.start else { continue };
            if let Some(last) = groups.last_mut() {
                let is_long = part.is_key && start.saturating_sub(last.span.start) >= min_nanos;
                if !is_long && !part.follows_gap && !must_split(last.parts.start, current) {
                    continue;
                }
                last.parts.end = current;
                last.span.end = start;
            }
            groups.push(Group {
                parts: current..self.parts.len(),
                span: start..self.length,
            });
        }
        groups
    }

    /// Prepares to read the blocks up to that of `last_part`. An export has no reservation.
    pub fn download(&self, client: &Client, last_part: usize, is_export: bool) -> Download {
        Download::new(
            client.clone(),
            &self.name,
            self.index.clone(),
            self.parts[last_part].entry + 1,
            is_export,
        )
    }

    /// Reads the frames of consecutive parts that have no gap between them.
    pub async fn frames(
        &self,
        parts: Range<usize>,
        download: &mut Download,
    ) -> Result<Vec<Frame>, Error> {
        let is_cut_off = parts.end == self.parts.len() && self.index.continues;
        let parts = &self.parts[parts];
        let mut frames = Vec::new();
        for part in parts {
            let entry = &self.index.entries[part.entry];
            let block = download.block(part.entry).await?;
            let head_frames = entry.summary.head_frames as usize;
            let positions = if part.start.is_none() {
                0..head_frames
            } else {
                head_frames..usize::MAX
            };
            let part_frames = entry.frames(&block, positions).into_iter();
            // Audio from before the first video frame would overlap the footage before the gap.
            frames.extend(part_frames.filter(|frame| {
                !part.follows_gap
                    || frame.is_video()
                    || entry.summary.rest_start <= frame.dts_nanos()
            }));
        }
        if is_cut_off {
            drop_dangling_frames(&mut frames);
        }
        Ok(frames)
    }
}
