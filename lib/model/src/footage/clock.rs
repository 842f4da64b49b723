//! Ties a source's timestamps to the recorder's wall clock.
//!
//! A frame can arrive late but never early, so the least-delayed frame of the last while is the
//! best evidence of when frames were captured. The estimate slews towards it, so that wall time
//! never runs backwards, and gives up only on timestamps that have plainly broken.

use std::time::Duration;

use crate::WallTime;

const SECOND: i64 = 1_000_000_000;
/// The fastest slew, in parts per million.
const SLEW_PPM: i64 = 500;
/// How long to look for the least-delayed frame.
const WINDOW: Duration = Duration::from_secs(10);
/// A step in timestamps that arrival times do not explain.
const JUMP: i64 = 3 * SECOND;
/// The same, for a source that is not sending in real time, whose arrival times explain nothing.
const UNPACED_JUMP: i64 = 60 * SECOND;
/// A standing error that slewing would take over an hour to remove.
const ADRIFT: i64 = 2 * SECOND;

/// The estimate for one unbroken run of timestamps.
#[derive(Clone, Debug)]
pub struct MediaClock {
    /// The wall time of timestamp zero.
    origin: WallTime,
    /// The origin that the last full window suggests.
    target: WallTime,
    /// The newest timestamp, and when it came.
    last: Option<(i64, WallTime)>,
    /// When the window opened, and the earliest origin seen in it.
    window: Option<(WallTime, WallTime)>,
}

impl MediaClock {
    pub fn new(origin: WallTime) -> Self {
        Self {
            origin,
            target: origin,
            last: None,
            window: None,
        }
    }

    /// The wall time of timestamp zero.
    pub fn origin(&self) -> WallTime {
        self.origin
    }

    /// Takes in a frame's timestamp, in nanoseconds. Returns false if the frame does not belong to
    /// this run of timestamps, and needs a new clock.
    #[must_use]
    pub fn observe(&mut self, media: i64, arrival: WallTime) -> bool {
        let seen = arrival.shifted(media.saturating_neg());
        let (last_media, last_arrival) = self.last.unwrap_or((media, arrival));
        let advance = media.saturating_sub(last_media);
        let waited = arrival.0.saturating_sub(last_arrival.0);
        let delay = last_arrival
            .0
            .saturating_sub(self.origin.shifted(last_media).0);
        let allowed = if delay.saturating_abs() < ADRIFT {
            JUMP
        } else {
            UNPACED_JUMP
        };
        // Frames that were held up may catch up, but may not overtake the clock.
        let early = self.origin.0.saturating_sub(seen.0) > JUMP;
        if advance < -JUMP || early && advance.saturating_sub(waited) > allowed {
            return false;
        }
        self.last = Some((media.max(last_media), arrival));

        let step = advance.max(0) / 1_000_000 * SLEW_PPM;
        self.origin = self
            .target
            .clamp(self.origin.shifted(-step), self.origin.shifted(step));

        let (opened, least) = self.window.unwrap_or((arrival, seen));
        let least = least.min(seen);
        if arrival.since(opened) < WINDOW {
            self.window = Some((opened, least));
            return true;
        }
        self.window = None;
        // A source that is working off a backlog is late too, but less so each time.
        let adrift =
            self.target > self.origin.shifted(ADRIFT) && least >= self.target.shifted(-SECOND / 10);
        self.target = least;
        !adrift
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: i64 = SECOND / 25;

    #[test]
    fn a_fast_camera_clock_and_jitter_leave_wall_time_true_for_an_hour() {
        let mut clock = MediaClock::new(WallTime(0));
        let mut previous = WallTime::MIN;
        for frame in 0..25 * 3600 {
            let captured = frame * FRAME;
            let media = captured + captured / 10_000;
            let delay = frame * 7919 % 200 * 1_000_000;
            assert!(clock.observe(media, WallTime(captured + delay)));
            let wall = clock.origin().shifted(media);
            assert!(
                wall > previous && (wall.0 - captured).abs() < SECOND / 50,
                "frame {frame}"
            );
            previous = wall;
        }
    }

    #[test]
    fn a_jump_either_way_needs_a_new_clock() {
        for jump in [8500 * SECOND, 5 * SECOND, -5 * SECOND] {
            let mut clock = MediaClock::new(WallTime(0));
            assert!(clock.observe(0, WallTime(0)));
            assert!(!clock.observe(jump, WallTime(FRAME)));
        }
    }

    #[test]
    fn a_stall_and_the_burst_after_it_keep_the_clock() {
        let mut clock = MediaClock::new(WallTime(0));
        for frame in 0..25 * 200 {
            let captured = frame * FRAME;
            // Nothing comes for 30 s, then the backlog comes at twice its speed.
            let arrival = captured.max(if frame < 50 {
                0
            } else {
                31 * SECOND + captured / 2
            });
            assert!(clock.observe(captured, WallTime(arrival)), "frame {frame}");
        }
        assert!(clock.origin().0.abs() < SECOND / 20);
    }

    #[test]
    fn timestamps_that_paused_for_good_need_a_new_clock() {
        let mut clock = MediaClock::new(WallTime(0));
        let late = |frame: i64| WallTime(frame * FRAME + if frame < 50 { 0 } else { 5 * SECOND });
        assert!((0..25 * 40).any(|frame| !clock.observe(frame * FRAME, late(frame))));
    }
}
