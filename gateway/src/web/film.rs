//! Lays a range out as fragments of MP4, from the index alone. Any part of it can then be made by
//! reading only its own blocks, and is the same bytes each time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use stagger_media::Frame;
use stagger_media::block::Block;
use stagger_media::container::movie::Movie;
use stagger_media::splice::drop_dangling_pictures;
use stagger_model::footage::export::{Absence, Cause};
use stagger_model::{GapReason, WallTime};
use stagger_presentation_client::{
    Captioner, Client, Download, Entry, Error, ErrorKind, Outline, Position, Priority, Quality,
};
use tonic::Status;

use super::Player;
use super::recent::Recent;
use crate::asked::exact;

/// Each kind of track costs a read before anything is sent.
const MOST_FORMATS: usize = 64;

/// By stream and range. A day takes about 20 MB.
pub type Films = Recent<(u64, WallTime, WallTime), Arc<Film>, 32, 120>;

/// A block's frames before its first key picture, or from that on.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub entry: usize,

    /// Among the fragments.
    pub offset: u64,
    pub bytes: u32,
    /// Added to its timestamps, in nanoseconds.
    pub shift: i64,
    /// When it begins in the film, which is not known of a head.
    begins: Option<i64>,
    pub is_key: bool,
    pub follows_gap: bool,
}

#[derive(Debug)]
pub struct Film {
    /// The stream or the layer.
    pub name: String,
    pub outline: Arc<Outline>,
    /// Asks for this same film.
    pub range: Range<WallTime>,
    pub parts: Vec<Part>,
    /// In nanoseconds.
    pub length: i64,
    /// A frame of each track, by the formats that summaries give.
    examples: BTreeMap<u32, Vec<Frame>>,
}

fn lay_out(entries: &[Entry]) -> (Vec<Part>, i64) {
    let has_video = entries.iter().any(|entry| entry.summary.has_video);
    let (mut parts, mut offset, mut end, mut shift) = (Vec::new(), 0, 0_i64, None);
    for (
        entry,
        Entry {
            summary, is_cut, ..
        },
    ) in entries.iter().enumerate()
    {
        shift.take_if(|_| *is_cut);
        let (is_key, follows_gap) = (summary.key.is_some() || !has_video, shift.is_none());
        if follows_gap && !is_key {
            continue;
        }
        let shift = *shift.get_or_insert(end.saturating_sub(summary.rest_begins));
        let begins = summary.rest_begins.saturating_add(shift);
        let head = (
            if follows_gap { 0 } else { summary.head_bytes },
            None,
            false,
        );
        for (bytes, begins, is_key) in [head, (summary.rest_bytes, Some(begins), is_key)] {
            parts.extend((bytes > 0).then_some(Part {
                entry,
                offset,
                bytes,
                shift,
                begins,
                is_key,
                follows_gap,
            }));
            offset += u64::from(bytes);
        }
        end = end.max(begins.saturating_add(summary.rest_lasts));
    }
    parts.shrink_to_fit();
    (parts, end)
}

impl Film {
    /// Of the first resolution that its player allows, and that `open` then succeeds with.
    pub async fn first<T, F>(
        films: &Films,
        player: &Player,
        open: impl Fn(Arc<Self>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut failure = None::<Error>;
        for rung in player.asked.quality.among(&player.stream)? {
            let error =
                match async { open(Self::find(films, player, rung.id, &rung.name).await?).await }
                    .await
                {
                    Ok(opened) => return Ok(opened),
                    Err(error) => error,
                };
            let is_refused = error.kind() == ErrorKind::Refused;
            failure = failure
                .filter(|first| first.kind() == ErrorKind::Refused)
                .or(Some(error));
            if is_refused && player.asked.quality != Quality::Auto {
                break;
            }
        }
        Err(failure.expect("there is a resolution"))
    }

    async fn find(
        films: &Films,
        Player { pass, asked, .. }: &Player,
        id: u64,
        name: &str,
    ) -> Result<Arc<Self>, Error> {
        if let (Some(Position::At(from)), Some(Position::At(to))) = (asked.from, asked.to)
            && let Some(known) = films
                .get(&(id, from, to))
                .filter(|known| known.name == name)
        {
            return Ok(known);
        }
        // Films that are only remembered must not take the memory that viewers and downloads need.
        let budget = pass.client.budget();
        films.make_room(|| budget.used() > budget.ceiling(Priority::BestEffort) / 2);
        let outline = Arc::new(pass.client.outline(name, asked.from, asked.to).await?);
        let from = if let Some(Position::At(from)) = asked.from {
            from
        } else {
            outline.span.from
        };
        let to = match asked.to {
            Some(Position::At(to)) if !outline.is_growing => to,
            _ => outline.span.to,
        };
        let ((parts, length), key) = (lay_out(&outline.entries), (id, from, to));
        let mut film = Self {
            name: name.into(),
            outline,
            range: from..to,
            parts,
            length,
            examples: BTreeMap::new(),
        };
        film.read_examples(&pass.sampler).await?;
        films.remove(&key);
        Ok(if film.outline.is_incomplete {
            film.into()
        } else {
            films.get_or(key, || film.into())
        })
    }

    async fn read_examples(&mut self, client: &Client) -> Result<(), Error> {
        if self.parts.is_empty() {
            return Err(Status::not_found(
                "no picture in that range can be decoded yet; ask for a longer one",
            )
            .into());
        }
        for at in 0..self.parts.len() {
            let entry = self.parts[at].entry;
            let formats = self.formats(at);
            if formats
                .iter()
                .all(|format| *format == 0 || self.examples.contains_key(format))
            {
                continue;
            }
            if self.examples.len() >= MOST_FORMATS {
                return Err(Status::failed_precondition("the stream's settings change too often in that range; ask for less, or use `stagger export`").into());
            }
            let block = match self.read_alone(client, entry, false).await {
                // Whoever wants more than this one block is refused in its turn.
                Err(error) if error.kind() == ErrorKind::Refused => {
                    self.read_alone(client, entry, true).await?
                }
                block => block?,
            };
            let picture = block.frames.iter().rfind(|frame| frame.is_video());
            let sounds = block.frames.iter().filter(|frame| !frame.is_video());
            for (format, movie) in formats
                .into_iter()
                .zip([Movie::new(picture), Movie::new(sounds)])
            {
                self.examples
                    .entry(format)
                    .or_insert_with(|| movie.examples().cloned().collect());
            }
        }
        Ok(())
    }

    async fn read_alone(
        &self,
        client: &Client,
        entry: usize,
        is_export: bool,
    ) -> Result<Arc<Block>, Error> {
        let mut download = Download::new(
            client.clone(),
            &self.name,
            self.outline.clone(),
            entry + 1,
            is_export,
        );
        let block = download.block(entry).await;
        download.rest().await;
        block
    }

    /// Of the pictures and of the sound of a part's block.
    pub fn formats(&self, part: usize) -> [u32; 2] {
        let summary = &self.outline.entries[self.parts[part].entry].summary;
        [summary.picture_format, summary.sound_format]
    }

    pub fn examples(&self, format: u32) -> &[Frame] {
        self.examples.get(&format).map_or(&[], |examples| examples)
    }

    /// With every track, in the order in which they begin.
    pub fn movie(&self) -> Movie {
        let mut seen = std::collections::HashSet::new();
        let formats = (0..self.parts.len())
            .flat_map(|part| self.formats(part))
            .filter(|&format| seen.insert(format));
        Movie::new(formats.flat_map(|format| self.examples(format)))
    }

    /// The size of some successive parts.
    pub fn bytes_of(&self, parts: Range<usize>) -> u64 {
        self.parts[parts]
            .iter()
            .map(|part| u64::from(part.bytes))
            .sum()
    }

    /// When a part that begins with a key frame was filmed.
    pub fn time_of(&self, part: usize) -> WallTime {
        let summary = &self.outline.entries[self.parts[part].entry].summary;
        WallTime(summary.origin).shifted(summary.key.unwrap_or(summary.rest_begins))
    }

    /// When what is shown `at` so many nanoseconds into the film was recorded, if that is in `part`.
    pub fn time_at(&self, part: usize, at: i64) -> WallTime {
        let Part { entry, shift, .. } = self.parts[part];
        WallTime(self.outline.entries[entry].summary.origin).shifted(at.saturating_sub(shift))
    }

    /// Knows every part of the range that the film lacks.
    pub fn captioner(&self) -> Captioner {
        let Outline {
            entries,
            ends,
            span,
            ..
        } = &*self.outline;
        let mut captioner = Captioner::default();
        let leading = ends.before.into_iter();
        let stored = ends.before.map_or(span.from, |before| before.to);
        for absence in leading.chain(Absence::before_key_frame(stored, self.time_at(0, 0))) {
            captioner.add_gap(0, absence);
        }
        // The entry of the last part that has a time, and when that ends.
        let mut last = None::<(usize, WallTime)>;
        for (at, part) in self.parts.iter().enumerate() {
            let Some(begins) = part.begins else { continue };
            let time = self.time_at(at, begins);
            if let Some((entry, end)) = last {
                let reason = entries[entry + 1..=part.entry]
                    .iter()
                    .find_map(|entry| entry.gap);
                if let Some(reason) = reason.or(part.follows_gap.then_some(GapReason::Missing)) {
                    let cause = Cause::Gap(reason);
                    captioner.add_gap(
                        begins,
                        Absence {
                            from: end,
                            to: time.max(end),
                            cause,
                        },
                    );
                }
            }
            last = Some((
                part.entry,
                time.shifted(entries[part.entry].summary.rest_lasts),
            ));
        }
        if let Some(absence) = ends.after {
            captioner.end_with(self.length, absence);
        }
        captioner
    }

    /// Fails if a track changes so that players would show only what comes before, or only the rest.
    pub fn check_unchanging(&self) -> Result<(), Status> {
        let mut seen = Vec::new();
        for at in 0..self.parts.len() {
            for format in self.formats(at) {
                if seen.contains(&format) {
                    continue;
                }
                let movie = Movie::new(seen.iter().flat_map(|&format| self.examples(format)));
                let mut examples = self.examples(format).iter();
                if let Some(changed) = examples.find(|frame| movie.would_split(&frame.track)) {
                    let to = self.outline.entries[self.parts[at].entry].from;
                    let key = (at..self.parts.len()).find(|&part| self.parts[part].is_key);
                    return Err(Status::failed_precondition(format!(
                        "the stream changes to {} in that range, and players would show only one part of the file; ask for the part up to {} and the part from {} separately",
                        changed.track,
                        exact(to),
                        exact(key.map_or(to, |key| self.time_of(key)))
                    )));
                }
                seen.push(format);
            }
        }
        Ok(())
    }

    /// Runs of parts, each with its span in the film. One ends at a gap, at the first key frame after
    /// `least` nanoseconds, or before a part that `is_apart` from its first.
    pub fn groups(
        &self,
        least: i64,
        is_apart: impl Fn(usize, usize) -> bool,
    ) -> Vec<(Range<usize>, Range<i64>)> {
        let mut groups = Vec::<(Range<usize>, Range<i64>)>::new();
        for (at, part) in self.parts.iter().enumerate() {
            let Some(begins) = part.begins else { continue };
            if let Some((parts, span)) = groups.last_mut() {
                let is_long = part.is_key && begins.saturating_sub(span.start) >= least;
                if !is_long && !part.follows_gap && !is_apart(parts.start, at) {
                    continue;
                }
                (parts.end, span.end) = (at, begins);
            }
            groups.push((at..self.parts.len(), begins..self.length));
        }
        groups
    }

    pub fn download(&self, client: &Client, last_part: usize, is_export: bool) -> Download {
        Download::new(
            client.clone(),
            &self.name,
            self.outline.clone(),
            self.parts[last_part].entry + 1,
            is_export,
        )
    }

    /// The frames of successive parts that have no gap between them.
    pub async fn frames(
        &self,
        parts: Range<usize>,
        download: &mut Download,
    ) -> Result<Vec<Frame>, Error> {
        let is_cut_off = parts.end == self.parts.len() && self.outline.goes_on;
        let parts = &self.parts[parts];
        let mut frames = Vec::new();
        for part in parts {
            let (entry, block) = (
                &self.outline.entries[part.entry],
                download.block(part.entry).await?,
            );
            let head = entry.summary.head_frames as usize;
            let own = entry
                .frames(
                    &block,
                    if part.begins.is_none() {
                        0..head
                    } else {
                        head..usize::MAX
                    },
                )
                .into_iter();
            // Sound from before the first picture would overlap the footage before the gap.
            frames.extend(own.filter(|frame| {
                !part.follows_gap
                    || frame.is_video()
                    || entry.summary.rest_begins <= frame.dts_nanos()
            }));
        }
        if is_cut_off {
            drop_dangling_pictures(&mut frames);
        }
        Ok(frames)
    }
}
