//! Applies a track's edit list, which says which parts of it are shown, and when.
//!
//! A cut may fall between key frames. The video frames that are then needed but not shown are kept
//! as hidden frames, and packed into the last ticks before the next part, so that they take no
//! time.

use std::sync::Arc;

use super::Sample;
use super::index::{Budget, TrackIndex};
use crate::container::Warnings;
use crate::ticks::{MAX_TICKS, rescale};
use crate::{Error, Track};

/// A clock of at least this many ticks a second has room for hidden video frames.
const MIN_FINE_TIMESCALE: u32 = 90_000;

/// One edit: the track's media from `from` to `to` is shown from `at` in the movie. All are in the
/// track's ticks.
struct Part {
    from: i64,
    to: i64,
    at: i64,
}

impl TrackIndex {
    /// Moves the samples from the track's own time to the movie's. The edits of a `fragmented` file
    /// were written before its length was known.
    pub fn apply_edits(
        &mut self,
        movie_timescale: u32,
        fragmented: bool,
        budget: &mut Budget,
        warnings: &mut Warnings,
    ) -> Result<(), Error> {
        let shown = || {
            self.edits
                .entries
                .iter()
                .filter(|edit| edit.media_time.is_some())
        };
        if shown().any(|edit| edit.media_rate != 1.into()) {
            warnings.add("an edit changes the speed; that part was kept at its own speed");
        }
        let is_cut = shown().count() > 1;
        let is_video = self
            .descriptions
            .iter()
            .flatten()
            .any(|track| track.codec.is_video());
        if is_cut && is_video {
            self.refine_clock();
        }
        let parts = self.parts(movie_timescale, fragmented);
        let unedited = std::mem::take(&mut self.samples);
        for (number, part) in parts.iter().enumerate() {
            budget.search(unedited.len())?;
            let start = self.samples.len();
            let is_first = number == 0;
            if is_video {
                self.samples.extend(video_samples(&unedited, part))
            } else {
                self.samples
                    .extend(audio_samples(&unedited, part, is_first, self.timescale))
            }
            if !is_first {
                budget.count(self.samples.len() - start)?;
            }
            if !is_first && is_video {
                pack_hidden_frames(&mut self.samples, start, part.at);
            }
        }
        if is_cut {
            let mut times: Vec<_> = self.samples.iter().map(|sample| sample.pts).collect();
            times.sort_unstable();
            for (sample, time) in self.samples.iter_mut().zip(times) {
                sample.dts = time;
            }
        }
        // With negative composition offsets, frames would be shown before they are decoded.
        let early = self
            .samples
            .iter()
            .map(|sample| sample.dts - sample.pts)
            .fold(0, i64::max);
        for sample in &mut self.samples {
            sample.dts -= early;
        }
        Ok(())
    }

    /// The parts of the track that are shown: at least one.
    fn parts(&self, movie_timescale: u32, fragmented: bool) -> Vec<Part> {
        let mut parts = Vec::new();
        let mut at = 0;
        for edit in &self.edits.entries {
            let length = rescale(edit.segment_duration, movie_timescale, self.timescale);
            if let Some(from) = edit
                .media_time
                .map(|from| from.min(MAX_TICKS as u64) as i64)
            {
                parts.push(Part {
                    from,
                    to: from + length,
                    at,
                });
            }
            at = (at + length).min(MAX_TICKS);
        }
        match parts.last_mut() {
            Some(last) if fragmented || last.to == last.from => last.to = i64::MAX,
            Some(_) => {}
            None => parts.push(Part {
                from: 0,
                to: i64::MAX,
                at,
            }),
        }
        parts
    }

    /// Multiplies the timescale until it has room for hidden frames.
    fn refine_clock(&mut self) {
        let coarse = self.timescale;
        let fine = self.timescale * MIN_FINE_TIMESCALE.div_ceil(self.timescale);
        for sample in &mut self.samples {
            sample.dts = rescale(sample.dts, coarse, fine);
            sample.pts = rescale(sample.pts, coarse, fine);
            sample.duration = sample.duration.saturating_mul(fine / coarse);
        }
        for edit in &mut self.edits.entries {
            edit.media_time = edit
                .media_time
                .map(|time| rescale(time, coarse, fine) as u64);
        }
        for track in self.descriptions.iter_mut().flatten() {
            *track = Arc::new(Track {
                timescale: fine,
                ..Track::clone(track)
            });
        }
        self.timescale = fine;
    }
}

/// A sample with its times moved to where `part` is shown.
fn moved(sample: &Sample, part: &Part) -> Sample {
    let by = part.at - part.from;
    Sample {
        dts: sample.dts + by,
        pts: sample.pts + by,
        ..*sample
    }
}

/// The video samples that `part` shows, and the samples that they depend on.
fn video_samples<'a>(unedited: &'a [Sample], part: &'a Part) -> impl Iterator<Item = Sample> + 'a {
    let end = unedited
        .iter()
        .rposition(|sample| sample.pts < part.to)
        .map_or(0, |last| last + 1);
    // Where every video frame is marked as a key frame, the marks may be wrong.
    let is_marked = unedited.iter().any(|sample| !sample.key) || part.at > 0;
    let start = unedited[..end]
        .iter()
        .rposition(|sample| sample.key && sample.pts <= part.from && is_marked);
    unedited[start.unwrap_or(0)..end].iter().map(|sample| {
        let is_before = sample.pts < part.from && part.at > 0;
        Sample {
            hidden: is_before || part.to <= sample.pts,
            ..moved(sample, part)
        }
    })
}

/// The audio samples that `part` shows. Audio is cut between packets; only at the very start can
/// some be kept to prime the decoder.
fn audio_samples<'a>(
    unedited: &'a [Sample],
    part: &'a Part,
    is_first: bool,
    timescale: u32,
) -> impl Iterator<Item = Sample> + 'a {
    let is_wanted = move |sample: &&Sample| {
        if is_first && part.at == 0 {
            (part.from - i64::from(timescale)..part.to).contains(&sample.pts)
        } else {
            let middle = sample.pts + i64::from(sample.duration / 2);
            (part.from..part.to).contains(&middle)
        }
    };
    unedited
        .iter()
        .filter(is_wanted)
        .map(|sample| moved(sample, part))
}

/// Gives the hidden video frames on both sides of a cut one tick each, just before `at`, in their
/// order. The samples of the later part begin at `start`.
fn pack_hidden_frames(samples: &mut [Sample], start: usize, at: i64) {
    const MAX_REORDERED: usize = 64;
    let near = start.saturating_sub(MAX_REORDERED);
    let last_shown = samples[near..start]
        .iter()
        .filter(|sample| !sample.hidden)
        .map(|sample| sample.pts)
        .max();
    let is_at_cut = |&index: &usize| {
        let Sample { hidden, pts, .. } = samples[index];
        hidden
            && if index < start {
                Some(pts) > last_shown
            } else {
                pts < at
            }
    };
    let mut indexes: Vec<_> = (near..samples.len()).filter(is_at_cut).collect();
    indexes.sort_by_key(|&index| (index >= start, samples[index].pts));
    for (ticks, index) in (1..).zip(indexes.into_iter().rev()) {
        samples[index].pts = at - ticks;
        samples[index].duration = 1;
    }
}
