//! Puts a camera's video frames and audio on one timeline that starts at the first key frame.
//! Arrival times are arguments, in nanoseconds from any fixed moment.
//!
//! The connection owns the [`Assembler`]. It does no IO and cannot fail: frames that cannot be
//! placed are dropped.

use std::collections::VecDeque;

use stagger_media::Frame;
use stagger_media::dts::{DecodeClock, SECOND, Times};
use stagger_media::timing::drift::{Drift, Smoother};
use stagger_media::timing::lip_sync::LipSync;

/// How many audio packets wait for the first key frame. Beyond this the oldest is dropped.
const MAX_EARLY_AUDIO: usize = 128;
/// Leading frames, which follow a key frame but are shown before it, are this close to it. A frame
/// that is further back is a jump.
const MAX_LEADING_TICKS: i64 = 16 * SECOND;
const MAX_LEADING_FRAMES: u8 = 16;
/// Video that is this many nanoseconds ahead of its arrival has come from a backlog.
const BACKLOG_LEAD: i64 = 400_000_000;
/// Limit on a timestamp's size: years beyond any real connection, and far from overflow.
const MAX_TICKS: i64 = 1 << 50;

/// Joins the frames of a connection's video and audio tracks into one stream.
#[derive(Default)]
pub struct Assembler {
    has_video: bool,
    clock: DecodeClock,
    /// Whether the camera stamped its first video frame 0; `None` before that frame.
    video_began_at_zero: Option<bool>,
    /// `None` until the first key frame.
    timeline: Option<Timeline>,
    /// The first timestamp of a source that has only audio, in nanoseconds.
    audio_origin: Option<i64>,
    smoother: Smoother,
    /// Audio that came before the first key frame, with the camera's times, and when each packet
    /// arrived.
    early_audio: VecDeque<(Frame, i64)>,
    /// Whether anything was lost since the last [`Self::take_loss`].
    has_lost: bool,
    /// Whether audio was lost since the last audio packet.
    has_lost_audio: bool,
    /// Frames to hand out. It stays short, as the connection empties it before it reads on.
    ready: VecDeque<Frame>,
}

/// What is known once the first key frame has come.
struct Timeline {
    /// The camera's time for the first key frame, in 90 kHz ticks.
    origin: i64,
    /// How many more frames may be dropped as leading frames.
    leading: u8,
    /// When the first key frame arrived.
    first_arrival: i64,
    /// How much more video has come since then than time has passed, in nanoseconds.
    lead: i64,
    sync: LipSync,
    drift: Drift,
}

impl Assembler {
    pub fn new(has_video: bool) -> Self {
        Self {
            has_video,
            ..Self::default()
        }
    }

    /// The next frame that is ready, of either track.
    pub fn pop(&mut self) -> Option<Frame> {
        self.ready.pop_front()
    }

    /// Notes that packets were lost. Loss before the first frame is not reported, as it was never
    /// going to be recorded.
    pub fn note_loss(&mut self, is_video: bool) {
        self.has_lost |= self.timeline.is_some() || self.audio_origin.is_some();
        self.has_lost_audio |= !is_video;
    }

    /// Whether the video has so far come faster than it plays.
    pub fn is_catching_up(&self) -> bool {
        self.timeline
            .as_ref()
            .is_some_and(|timeline| timeline.lead > BACKLOG_LEAD)
    }

    /// Whether anything has been lost since the last call.
    pub fn take_loss(&mut self) -> bool {
        std::mem::take(&mut self.has_lost)
    }

    /// Takes a video frame whose `pts` is the camera's own. `depth` is the stream's reorder depth,
    /// if it is known.
    pub fn push_video(&mut self, frame: Frame, depth: Option<usize>, arrival: i64) {
        let camera_time = frame.pts.clamp(-MAX_TICKS, MAX_TICKS);
        let track = &frame.track;
        let began_at_zero = *self.video_began_at_zero.get_or_insert(camera_time == 0);
        let timeline = match &mut self.timeline {
            None if !frame.key => return,
            None => self.timeline.insert(Timeline {
                origin: camera_time,
                leading: MAX_LEADING_FRAMES,
                first_arrival: arrival,
                lead: 0,
                sync: LipSync::new(track.nanos(camera_time), began_at_zero, arrival),
                drift: Drift::default(),
            }),
            Some(timeline) => {
                // Video frames shown before the first key frame refer to ones that never arrived.
                let is_before =
                    (timeline.origin - MAX_LEADING_TICKS..timeline.origin).contains(&camera_time);
                if timeline.leading > 0 && is_before && !frame.key {
                    timeline.leading -= 1;
                    return;
                }
                timeline.leading = 0;
                timeline
            }
        };
        self.clock.declare(depth);
        let Times { dts, pts } = self.clock.next(camera_time - timeline.origin);
        timeline
            .sync
            .on_video(track.nanos(dts), track.nanos(pts), arrival);
        timeline.lead = track
            .nanos(dts)
            .saturating_sub(arrival - timeline.first_arrival);
        timeline.drift.on_video(track.nanos(dts), arrival);
        self.ready.push_back(Frame { dts, pts, ..frame });
        while let Some((frame, arrival)) = self.early_audio.pop_front() {
            self.push_audio(frame, arrival);
        }
    }

    /// Takes audio whose `pts` is the camera's own.
    pub fn push_audio(&mut self, frame: Frame, arrival: i64) {
        let camera_time = frame.pts_nanos();
        let duration = frame.track.nanos(frame.duration.into());
        let time = match &mut self.timeline {
            Some(Timeline {
                sync,
                drift,
                leading,
                ..
            }) => {
                let time = sync
                    .on_audio(camera_time, arrival)
                    .filter(|&time| *leading == 0 || time > -duration);
                time.map(|time| drift.on_audio(time, arrival))
            }
            None if self.has_video => {
                if self.early_audio.len() == MAX_EARLY_AUDIO {
                    self.early_audio.pop_front();
                }
                return self.early_audio.push_back((frame, arrival));
            }
            None => Some(camera_time.saturating_sub(*self.audio_origin.get_or_insert(camera_time))),
        };
        let follows_loss = std::mem::take(&mut self.has_lost_audio);
        if let Some(time) = time.and_then(|time| self.smoother.next(time, duration, follows_loss)) {
            let pts = frame.track.ticks(time);
            self.ready.push_back(Frame {
                dts: pts,
                pts,
                ..frame
            });
        }
    }
}
