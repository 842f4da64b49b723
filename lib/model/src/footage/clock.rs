//! Ties a source's timestamps to the recorder's wall clock.
//!
//! A frame can arrive late but never early, so the least-delayed recent frame is the best evidence
//! of when frames were captured. The estimate slews towards it, so that wall time never runs
//! backwards.
//!
//! A recorder owns the [`MediaClock`] of its source. When the timestamps break, the clock rejects
//! the frame, and the recorder starts a new clock.

use std::time::Duration;

use crate::WallTime;

/// One second, in nanoseconds.
const SECOND: i64 = 1_000_000_000;
/// The fastest slew, in parts per million.
const MAX_SLEW_PPM: i64 = 500;
/// How long to look for the least-delayed frame.
const WINDOW: Duration = Duration::from_secs(10);
/// Largest step in timestamps that arrival times need not explain, in nanoseconds.
const MAX_JUMP: i64 = 3 * SECOND;
/// Largest forward step, in nanoseconds, for a source that is not sending in real time, whose
/// arrival times explain nothing.
const MAX_UNPACED_JUMP: i64 = 60 * SECOND;
/// Largest lasting error that is slewed away, in nanoseconds. More would take over an hour.
const MAX_DRIFT: i64 = 2 * SECOND;

/// The newest timestamp so far.
#[derive(Clone, Copy, Debug)]
struct LastFrame {
    /// The timestamp, in nanoseconds.
    media: i64,
    arrival: WallTime,
}

/// The search for the least-delayed frame, which lasts for [`WINDOW`].
#[derive(Clone, Copy, Debug)]
struct Window {
    opened: WallTime,
    /// The earliest origin that any frame in the window implies.
    earliest_origin: WallTime,
}

/// Maps one unbroken sequence of timestamps to wall time.
#[derive(Clone, Debug)]
pub struct MediaClock {
    /// The wall time of timestamp zero.
    origin: WallTime,
    /// The origin that the last full window suggests.
    target: WallTime,
    last: Option<LastFrame>,
    window: Option<Window>,
}

impl MediaClock {
    /// A clock whose timestamp zero is at wall time `origin`.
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

    /// Updates the estimate with a frame's timestamp `media`, in nanoseconds, and its `arrival`.
    /// Returns false if the frame breaks the sequence of timestamps, and needs a new clock.
    #[must_use]
    pub fn observe(&mut self, media: i64, arrival: WallTime) -> bool {
        let seen = arrival.shifted(media.saturating_neg());
        let last = self.last.unwrap_or(LastFrame { media, arrival });
        let advance = media.saturating_sub(last.media);
        let waited = arrival.0.saturating_sub(last.arrival.0);
        let last_captured = self.origin.shifted(last.media);
        let delay = last.arrival.0.saturating_sub(last_captured.0);
        let allowed = if delay.saturating_abs() < MAX_DRIFT {
            MAX_JUMP
        } else {
            MAX_UNPACED_JUMP
        };
        // Frames that were held up may catch up, but may not overtake the clock.
        let early = self.origin.0.saturating_sub(seen.0) > MAX_JUMP;
        if advance < -MAX_JUMP || early && advance.saturating_sub(waited) > allowed {
            return false;
        }
        self.last = Some(LastFrame {
            media: media.max(last.media),
            arrival,
        });

        let step = advance.max(0) / 1_000_000 * MAX_SLEW_PPM;
        self.origin = self
            .target
            .clamp(self.origin.shifted(-step), self.origin.shifted(step));

        let mut window = self.window.unwrap_or(Window {
            opened: arrival,
            earliest_origin: seen,
        });
        window.earliest_origin = window.earliest_origin.min(seen);
        if arrival.since(window.opened) < WINDOW {
            self.window = Some(window);
            return true;
        }
        self.window = None;
        // A source that is working off a backlog is late too, but less so each time.
        let has_drifted = self.target > self.origin.shifted(MAX_DRIFT)
            && window.earliest_origin >= self.target.shifted(-SECOND / 10);
        self.target = window.earliest_origin;
        !has_drifted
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
