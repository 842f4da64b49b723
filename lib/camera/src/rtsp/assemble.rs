//! Puts a camera's pictures and sound on one timeline that starts at the first key frame. Arrival
//! times are arguments, in nanoseconds from any fixed moment.

use std::collections::VecDeque;

use stagger_media::Frame;
use stagger_media::dts::{DecodeClock, SECOND, Times};
use stagger_media::timing::drift::{Drift, Smoother};
use stagger_media::timing::lip_sync::LipSync;

/// Packets of sound that wait for the first key frame. Beyond this the oldest is dropped.
const EARLY_SOUND: usize = 128;
/// Leading pictures are this close to their key frame; one that is further back is a jump.
const LEADING_TIME: i64 = 16 * SECOND;
const MAX_LEADING_PICTURES: u8 = 16;
/// Years beyond any real connection, and far from overflow.
const MAX_TICKS: i64 = 1 << 50;

#[derive(Default)]
pub struct Assembler {
    has_video: bool,
    clock: DecodeClock,
    video_began_at_zero: Option<bool>,
    timeline: Option<Timeline>,
    /// The first time of a source that has only sound.
    sound_origin: Option<i64>,
    smoother: Smoother,
    /// With the camera's own times, and when each arrived.
    early_sound: VecDeque<(Frame, i64)>,
    has_lost: bool,
    has_lost_sound: bool,
    /// What one packet gave or let go, as the connection empties this before it reads on.
    ready: VecDeque<Frame>,
}

struct Timeline {
    /// The camera's time for the first key frame.
    origin: i64,
    /// How many more pictures may be leading ones.
    leading: u8,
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

    pub fn pop(&mut self) -> Option<Frame> {
        self.ready.pop_front()
    }

    /// What is lost before the first frame was never going to be recorded.
    pub fn note_loss(&mut self, is_video: bool) {
        self.has_lost |= self.timeline.is_some() || self.sound_origin.is_some();
        self.has_lost_sound |= !is_video;
    }

    /// Whether anything has been lost since the last call.
    pub fn take_loss(&mut self) -> bool {
        std::mem::take(&mut self.has_lost)
    }

    /// Takes a picture whose `pts` is the camera's own, of a stream that reorders to `depth`.
    pub fn picture(&mut self, frame: Frame, depth: Option<usize>, arrival: i64) {
        let (own, track) = (frame.pts.clamp(-MAX_TICKS, MAX_TICKS), &frame.track);
        let began_at_zero = *self.video_began_at_zero.get_or_insert(own == 0);
        let timeline = match &mut self.timeline {
            None if !frame.key => return,
            None => self.timeline.insert(Timeline {
                origin: own,
                leading: MAX_LEADING_PICTURES,
                sync: LipSync::new(track.nanos(own), began_at_zero, arrival),
                drift: Drift::default(),
            }),
            Some(timeline) => {
                // Pictures shown before the first key frame refer to ones that never arrived.
                let is_before = (timeline.origin - LEADING_TIME..timeline.origin).contains(&own);
                if timeline.leading > 0 && is_before && !frame.key {
                    timeline.leading -= 1;
                    return;
                }
                timeline.leading = 0;
                timeline
            }
        };
        self.clock.declare(depth);
        let Times { dts, pts } = self.clock.next(own - timeline.origin);
        timeline
            .sync
            .picture(track.nanos(dts), track.nanos(pts), arrival);
        timeline.drift.picture(track.nanos(dts), arrival);
        self.ready.push_back(Frame { dts, pts, ..frame });
        while let Some((frame, arrival)) = self.early_sound.pop_front() {
            self.sound(frame, arrival);
        }
    }

    /// Takes sound whose `pts` is the camera's own.
    pub fn sound(&mut self, frame: Frame, arrival: i64) {
        let (own, lasts) = (frame.pts_nanos(), frame.track.nanos(frame.duration.into()));
        let time = match &mut self.timeline {
            Some(Timeline {
                sync,
                drift,
                leading,
                ..
            }) => {
                let time = sync
                    .sound(own, arrival)
                    .filter(|&time| *leading == 0 || time > -lasts);
                time.map(|time| drift.sound(time, arrival))
            }
            None if self.has_video => {
                if self.early_sound.len() == EARLY_SOUND {
                    self.early_sound.pop_front();
                }
                return self.early_sound.push_back((frame, arrival));
            }
            None => Some(own.saturating_sub(*self.sound_origin.get_or_insert(own))),
        };
        let follows_loss = std::mem::take(&mut self.has_lost_sound);
        if let Some(time) = time.and_then(|time| self.smoother.next(time, lasts, follows_loss)) {
            let pts = frame.track.ticks(time);
            self.ready.push_back(Frame {
                dts: pts,
                pts,
                ..frame
            });
        }
    }
}
