//! Makes frames of the pictures and sound that a camera sends, on one timeline that starts at the
//! first key frame. Arrival times are arguments, in nanoseconds from any fixed moment.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use stagger_media::{Frame, Track, h26x};

use super::VIDEO_SECOND;
use super::dts::{DecodeClock, Times};
use super::lip_sync::LipSync;

/// Packets of sound that wait for the first key frame. Beyond this the oldest is dropped.
const EARLY_SOUND: usize = 64;
/// Leading pictures are this close to their key frame; one that is further back is a jump.
const LEADING_TIME: i64 = 16 * VIDEO_SECOND;
const MAX_LEADING_PICTURES: u8 = 16;

#[derive(Default)]
pub struct Assembler {
    clock: DecodeClock,
    video_began_at_zero: Option<bool>,
    timeline: Option<Timeline>,
    /// With the camera's own times, and when each arrived.
    early_sound: VecDeque<(Frame, i64)>,
    /// At most a picture and the early sound, as the connection empties this before it reads on.
    ready: VecDeque<Frame>,
}

struct Timeline {
    /// The camera's time for the first key frame.
    origin: i64,
    /// How many more pictures may be leading ones.
    leading: u8,
    sync: LipSync,
}

impl Assembler {
    pub fn has_started(&self) -> bool {
        self.timeline.is_some()
    }

    pub fn pop(&mut self) -> Option<Frame> {
        self.ready.pop_front()
    }

    pub fn declare_reordering(&mut self, depth: Option<usize>) {
        self.clock.declare(depth);
    }

    /// Takes a picture with the camera's own time. It has no track until its parameters are known.
    pub fn picture(&mut self, track: Option<&Arc<Track>>, own: i64, data: Bytes, arrival: i64) {
        let began_at_zero = *self.video_began_at_zero.get_or_insert(own == 0);
        let Some(track) = track else { return };
        let key = h26x::is_key(track, &data);
        let timeline = match &mut self.timeline {
            None if !key => return,
            None => self.timeline.insert(Timeline {
                origin: own,
                leading: MAX_LEADING_PICTURES,
                sync: LipSync::new(track.nanos(own), began_at_zero, arrival),
            }),
            Some(timeline) => {
                // Pictures shown before the first key frame refer to ones that never arrived.
                let is_before = (timeline.origin - LEADING_TIME..timeline.origin).contains(&own);
                if timeline.leading > 0 && is_before && !key {
                    timeline.leading -= 1;
                    return;
                }
                timeline.leading = 0;
                timeline
            }
        };
        let Times { dts, pts } = self.clock.next(own - timeline.origin);
        timeline.sync.picture(track.nanos(dts), track.nanos(pts), arrival);
        self.ready.push_back(Frame { track: track.clone(), dts, pts, duration: 0, key, data });
        while let Some((frame, arrival)) = self.early_sound.pop_front() {
            self.sound(frame, arrival);
        }
    }

    /// Takes sound whose times are the camera's own.
    pub fn sound(&mut self, frame: Frame, arrival: i64) {
        let Some(timeline) = &mut self.timeline else {
            if self.early_sound.len() == EARLY_SOUND {
                self.early_sound.pop_front();
            }
            return self.early_sound.push_back((frame, arrival));
        };
        let Some(time) = timeline.sync.sound(frame.pts_nanos(), arrival) else { return };
        let pts = frame.track.ticks(time);
        let is_before_the_picture = timeline.leading > 0 && pts <= -i64::from(frame.duration);
        if !is_before_the_picture {
            self.ready.push_back(Frame { dts: pts, pts, ..frame });
        }
    }
}
