//! A range of footage as one MP4 file, of which any bytes can be read.
//!
//! The file is never stored: each request makes the fragments that it needs. If a block cannot be
//! read, the reply ends short of its length.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stagger_media::container::movie::{self, Movie};
use stagger_media::container::{Caption, Labels};
use stagger_model::file_stem;
use stagger_presentation_client::{Captioner, Download, ErrorKind};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::mp4_layout::{Group, Mp4Layout};
use crate::error::Error;

/// A player that has read nothing for this long counts as paused, and gives up its reservation.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(20);
/// A fragment is read whole before it is sent, so it ends at this many parts, key frame or not.
const MAX_FRAGMENT_PARTS: usize = 12;
/// A fragment also ends once it has this many bytes.
const MAX_FRAGMENT_BYTES: u64 = 16 << 20;
/// A long file has about this many fragments at most, since its index holds no more than 65,535.
const MAX_FRAGMENTS: i64 = 50_000;
/// Fragments in memory at once: one that is being read, as frames and as bytes, and one being sent.
const FRAGMENTS_IN_MEMORY: u64 = 3;
/// How often a download that has paused, and finds no memory to go on, tries again.
const RESUME_INTERVAL: Duration = Duration::from_secs(2);

/// The MP4 file of an [`Mp4Layout`]: a header, and then its fragments. The file has a title, a
/// date, chapters for its gaps, and a subtitle for each second.
pub struct Mp4File {
    pub layout: Arc<Mp4Layout>,
    movie: Movie,
    captioner: Captioner,
    /// The start of the file, up to and including the index of its fragments.
    header: Bytes,
    /// Every fragment. The index must list them all: after a seek, ffmpeg skips any that it lacks.
    fragments: Vec<Fragment>,
}

struct Fragment {
    parts: Range<usize>,
    /// When the fragment plays on the file's timeline, in nanoseconds.
    span: Range<i64>,
    /// Where the fragment lies, counted from the end of the header.
    bytes: Range<u64>,
}

/// The subtitles of the fragment with these `parts` and this `span`.
fn captions(
    layout: &Mp4Layout,
    captioner: &Captioner,
    parts: &Range<usize>,
    span: &Range<i64>,
) -> Vec<Caption> {
    captioner.captions(span.clone(), layout.time_at(parts.start, span.start))
}

impl Mp4File {
    /// Builds the header. Fails if a format changes so that one file cannot hold the range.
    pub fn new(layout: Arc<Mp4Layout>) -> Result<Self, Error> {
        layout.check_formats()?;
        let captioner = layout.captioner();
        let start_time = layout.time_of(0);
        let movie = layout.movie().labelled(Labels {
            title: layout.name.clone(),
            recorded: start_time.0,
            chapters: captioner.chapters(start_time, layout.length),
        });
        let must_split = |first: usize, next: usize| {
            next - first >= MAX_FRAGMENT_PARTS
                || layout.parts[next].offset - layout.parts[first].offset >= MAX_FRAGMENT_BYTES
        };
        let mut fragments = Vec::new();
        let mut index = Vec::new();
        let mut offset = 0;
        for Group { parts, span } in layout.groups(layout.length / MAX_FRAGMENTS, must_split) {
            let text_bytes = movie::caption_bytes(&captions(&layout, &captioner, &parts, &span));
            let bytes = layout.bytes_of(parts.clone()) + u64::from(text_bytes);
            index.push((bytes, span.end, layout.parts[parts.start].is_key));
            fragments.push(Fragment {
                parts,
                span,
                bytes: offset..offset + bytes,
            });
            offset += bytes;
        }
        let length = Duration::from_nanos(layout.length.max(0) as u64);
        let header = [movie.header(Some(length))?, movie.index(&index)?]
            .concat()
            .into();
        Ok(Self {
            layout,
            movie,
            captioner,
            header,
            fragments,
        })
    }

    /// The file's size in bytes.
    pub fn size(&self) -> u64 {
        self.header.len() as u64 + self.fragments.last().map_or(0, |last| last.bytes.end)
    }

    /// A tag that changes whenever the file's bytes do. The header has every fragment's size and
    /// time, and the first take says whose footage they are.
    pub fn etag(&self) -> String {
        format!(
            "\"{}-{:08x}\"",
            self.layout.index.entries[0].take,
            crc_fast::crc32_iscsi(&self.header)
        )
    }

    /// The fragments that overlap `bytes` of the file.
    fn fragments(&self, bytes: &Range<u64>) -> &[Fragment] {
        if bytes.is_empty() {
            return &[];
        }
        let count_before = |offset: u64| {
            self.fragments
                .partition_point(|fragment| self.offset(fragment) < offset)
        };
        let first = count_before(bytes.start.saturating_add(1)).saturating_sub(1);
        &self.fragments[first..count_before(bytes.end)]
    }

    /// The parts of the layout that must be read to send `bytes` of the file.
    pub fn parts(&self, bytes: &Range<u64>) -> Range<usize> {
        let fragments = self.fragments(bytes);
        match fragments.first().zip(fragments.last()) {
            Some((first, last)) => first.parts.start..last.parts.end,
            None => 0..0,
        }
    }

    /// The number of parts of the range for which the file has no footage.
    pub fn gap_count(&self) -> usize {
        self.captioner.count_absences()
    }

    /// Where `fragment` begins in the file.
    fn offset(&self, fragment: &Fragment) -> u64 {
        self.header.len() as u64 + fragment.bytes.start
    }

    /// The most memory that sending `bytes` of the file takes at once.
    pub fn memory_bytes(&self, bytes: &Range<u64>) -> u64 {
        let largest = self
            .fragments(bytes)
            .iter()
            .map(|each| each.bytes.end - each.bytes.start)
            .max();
        let fixed = self.header.len() + size_of_val(&self.fragments[..]);
        fixed as u64 + largest.unwrap_or(0) * FRAGMENTS_IN_MEMORY
    }

    /// Reads a fragment's blocks, and muxes them to exactly the size that the index gives it.
    async fn make_fragment(
        &self,
        fragment: &Fragment,
        download: &mut Download,
    ) -> Result<Vec<u8>, Error> {
        let Fragment { parts, span, bytes } = fragment;
        let frames = self.layout.frames(parts.clone(), download).await?;
        let captions = captions(&self.layout, &self.captioner, parts, span);
        let shift = self.layout.parts[parts.start].shift;
        let mut data =
            self.movie
                .captioned_fragment(parts.start as u32 + 1, &frames, shift, &captions);
        movie::pad(&mut data, (bytes.end - bytes.start) as u32)
            .map_err(|error| Error::DataLoss(error.to_string()))?;
        Ok(data)
    }

    /// The name under which to save the file: the stream, and the time of its first frame in UTC.
    pub fn file_name(&self) -> String {
        let start_time = self
            .layout
            .time_of(0)
            .timestamp()
            .strftime("%Y-%m-%dT%H-%M-%SZ");
        let ending = if self.layout.index.is_incomplete {
            "partial.mp4"
        } else {
            "mp4"
        };
        format!("{} {start_time}.{ending}", file_stem(&self.layout.name))
    }

    /// Sends `bytes` of the file to `out`, one fragment at a time, until they end, `out` closes, or
    /// a block cannot be read.
    pub async fn send(
        self,
        bytes: Range<u64>,
        mut download: Download,
        out: mpsc::Sender<Result<Bytes, Error>>,
    ) {
        let requested_part = |data: Bytes, offset: u64| {
            let [start, end] = [bytes.start, bytes.end]
                .map(|at| at.saturating_sub(offset).min(data.len() as u64) as usize);
            data.slice(start..end)
        };
        let _ = out.send(Ok(requested_part(self.header.clone(), 0))).await;
        for fragment in self.fragments(&bytes) {
            if timeout(PAUSE_TIMEOUT, out.reserve()).await.is_err() {
                download.release().await;
            }
            let Ok(permit) = out.reserve().await else {
                break;
            };
            // Others may have taken an export's memory while it paused. It has no deadline, so it
            // waits.
            let first_entry = self.layout.parts[fragment.parts.start].entry;
            while download.is_export() && !out.is_closed() {
                let block = download.block(first_entry).await;
                if !block.is_err_and(|error| error.kind() == ErrorKind::Refused) {
                    break;
                }
                sleep(RESUME_INTERVAL).await;
            }
            match self.make_fragment(fragment, &mut download).await {
                Ok(data) => permit.send(Ok(requested_part(data.into(), self.offset(fragment)))),
                // The reply ends short of its length, and the player's next request is told why.
                Err(error) => {
                    tracing::warn!(
                        "a download of \"{}\" is cut short: {error}",
                        self.layout.name
                    );
                    return permit.send(Err(error));
                }
            }
        }
        download.release().await;
    }
}
