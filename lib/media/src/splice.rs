//! Joins recorded footage into the one continuous timeline that a container needs.
//!
//! Stored frames keep their source's timestamps, which start anew whenever a camera reconnects.
//! Between two cuts every frame moves by the same amount, so spacing and sync stay exact.

use std::sync::Arc;
use std::time::Duration;

use crate::{Frame, Track};

/// Duration in nanoseconds that is assumed for a video frame when nothing tells it.
pub(crate) const DEFAULT_FRAME_NANOS: i64 = 40_000_000;

/// Shifts timestamps so that they start at zero, and close up over gaps. Whoever writes an output
/// owns one.
#[derive(Debug, Default)]
pub struct Splicer {
    /// Nanoseconds to add to each timestamp, until the next cut.
    shift: Option<i64>,
    /// End time of the output so far, in nanoseconds; `None` before the first frame.
    end: Option<i64>,
    /// Output decode time of the last video frame since the cut, in nanoseconds.
    last_video_dts: Option<i64>,
}

impl Splicer {
    /// A splicer for a clip that is played from its beginning. Timestamps are kept until the first
    /// cut, so frames before zero stay hidden.
    pub fn keeping_zero() -> Self {
        Self {
            shift: Some(0),
            ..Self::default()
        }
    }

    /// Says that the next frame's timestamps have nothing to do with the last one's.
    pub fn cut(&mut self) {
        if self.end.is_some() {
            self.shift = None;
            self.last_video_dts = None;
        }
    }

    /// Moves a frame onto the output timeline.
    pub fn splice(&mut self, mut frame: Frame) -> Frame {
        let shift = *self.shift.get_or_insert_with(|| match self.end {
            Some(end) => end.saturating_sub(frame.dts_nanos()),
            None => frame.pts_nanos().saturating_neg(),
        });
        let ticks = frame.track.ticks(shift);
        frame.dts = frame.dts.saturating_add(ticks);
        frame.pts = frame.pts.saturating_add(ticks);

        let mut duration = frame.track.nanos(frame.duration.into());
        if frame.is_video() {
            let since = self.last_video_dts.replace(frame.dts_nanos());
            if duration == 0 {
                duration = since.map_or(DEFAULT_FRAME_NANOS, |last| {
                    frame.dts_nanos().saturating_sub(last)
                });
            }
        }
        self.end = self.end.max(Some(
            frame.pts_nanos().saturating_add(duration.max(1_000_000)),
        ));
        frame
    }
}

/// Drops the last video frames of `frames` if others that are shown before them are still to come,
/// as when footage with B-frames is cut off between two blocks.
pub fn drop_dangling_frames(frames: &mut Vec<Frame>) {
    /// No codec lets a video frame be overtaken by more.
    const MAX_REORDERED: usize = 16;

    let video: Vec<_> = frames.iter().filter(|frame| frame.is_video()).collect();
    let steps = video
        .windows(2)
        .map(|pair| pair[1].dts_nanos().saturating_sub(pair[0].dts_nanos()));
    let Some(longest_step) = steps.max() else {
        return;
    };
    let has_hole = |count: usize| {
        let mut times: Vec<_> = video[..count]
            .iter()
            .map(|frame| frame.pts_nanos())
            .collect();
        times.sort_unstable();
        // Whatever is still to come is shown after the last video frame is decoded.
        let decoded = video[count - 1].dts_nanos();
        let mut tail = times.windows(2).filter(|pair| decoded < pair[1]);
        tail.any(|pair| pair[1].saturating_sub(pair[0]) > longest_step.saturating_mul(3) / 2)
    };
    let mut counts = (1..=video.len()).rev().take(MAX_REORDERED);
    let mut kept = counts
        .find(|&count| !has_hole(count))
        .unwrap_or(video.len());
    frames.retain(|frame| {
        let is_kept = !frame.is_video() || kept > 0;
        kept -= usize::from(is_kept && frame.is_video());
        is_kept
    });
}

/// Puts video frames on a 90 kHz clock, which is fine enough for any playback speed.
#[derive(Debug, Default)]
pub struct Reclock {
    /// The last track that was seen.
    source: Option<Arc<Track>>,
    /// The copy of `source` that has a 90 kHz timescale.
    reclocked: Option<Arc<Track>>,
}

impl Reclock {
    /// A copy of `track` with a 90 kHz timescale: the same `Arc` until the track changes.
    fn reclocked_track(&mut self, track: &Arc<Track>) -> Arc<Track> {
        if self.source.as_ref() != Some(track) {
            self.source = Some(track.clone());
            self.reclocked = None;
        }
        let reclock = || {
            Arc::new(Track {
                timescale: 90_000,
                ..Track::clone(track)
            })
        };
        self.reclocked.get_or_insert_with(reclock).clone()
    }

    /// Retimes a key frame to be shown by itself at `time`.
    pub fn still(&mut self, frame: Frame, time: Duration) -> Frame {
        let track = self.reclocked_track(&frame.track);
        let ticks = track.ticks(time.as_nanos().try_into().unwrap_or(i64::MAX));
        Frame::new(track, ticks, true, frame.data)
    }

    /// Scales a video frame's timestamps so that it plays at `speed` times real time.
    pub fn at_speed(&mut self, frame: Frame, speed: f64) -> Frame {
        let track = self.reclocked_track(&frame.track);
        let scale = |ticks| track.ticks((frame.track.nanos(ticks) as f64 / speed) as i64);
        let dts = scale(frame.dts);
        let pts = scale(frame.pts);
        let duration = scale(frame.duration.into());
        Frame {
            track,
            dts,
            pts,
            duration: duration.try_into().unwrap_or(0),
            ..frame
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{Codec, Track};

    fn frame(codec: Codec, timescale: u32, pts: i64) -> Frame {
        let track = Arc::new(Track::new(u8::from(!codec.is_video()), codec, timescale));
        Frame::new(track, pts, true, Default::default())
    }

    #[test]
    fn footage_starts_at_zero_stays_in_sync_and_closes_up_over_a_cut() {
        let mut splicer = Splicer::default();
        let mut pts = |frame| splicer.splice(frame).pts;
        assert_eq!(pts(frame(Codec::H264, 90_000, 900_000)), 0);
        assert_eq!(pts(frame(Codec::Alaw, 8000, 80_160)), 160);
        assert_eq!(pts(frame(Codec::H264, 90_000, 903_000)), 3000);
        splicer.cut();
        assert_eq!(splicer.splice(frame(Codec::H264, 90_000, 17)).pts, 6000);
    }

    #[test]
    fn a_clip_keeps_its_hidden_lead_in() {
        assert_eq!(
            Splicer::keeping_zero()
                .splice(frame(Codec::H264, 90_000, -3000))
                .pts,
            -3000
        );
    }

    #[test]
    fn footage_that_is_cut_off_ends_with_a_whole_group_of_b_frames() {
        let order = [0, 4, 2, 1, 3, 8, 6, 5, 7];
        for (count, expected) in [(9, 9), (8, 5), (7, 5), (6, 5), (5, 5), (3, 1)] {
            let video_frame = |(dts, &pts)| Frame {
                dts,
                ..frame(Codec::H264, 25, pts)
            };
            let mut frames: Vec<_> = (-2..).zip(&order[..count]).map(video_frame).collect();
            drop_dangling_frames(&mut frames);
            assert_eq!(frames.len(), expected, "of {count}");
        }
    }
}
