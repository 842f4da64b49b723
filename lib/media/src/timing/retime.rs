//! Corrects a camera's timestamps by comparing them with the arrival times of its frames.
//!
//! Good timestamps come out as they went in, jitter and all. What is corrected is a jump, a clock
//! that stands still, and a clock that runs at a plainly wrong rate. A frame can be late but never
//! early, so only the least delayed frame of each window is evidence. All times are in nanoseconds.

use std::collections::VecDeque;

const MILLISECOND: i64 = 1_000_000;
const SECOND: i64 = 1000 * MILLISECOND;
/// The smallest step that counts as a jump of the camera's clock.
const MIN_JUMP: i64 = SECOND / 2;
/// The smallest step that counts as a jump until four steps have shown what is usual.
const MIN_JUMP_AT_START: i64 = 4 * SECOND;
/// How many recent steps between frames are kept.
const STEP_HISTORY: usize = 32;
/// Length of the window over which the minimum delay is taken.
const WINDOW: i64 = 3 * SECOND / 2;
/// Drift within this, in parts per million, is left to the recorder's own slewing.
const DRIFT_PPM: i64 = 400;
/// A lasting error above this starts trimming the clock's rate.
const TRIM_START_ERROR: i64 = 250 * MILLISECOND;
/// Trimming goes on until the error is down to this.
const TRIM_STOP_ERROR: i64 = 20 * MILLISECOND;
/// For how many windows an error must last before trimming starts.
const TRIM_AFTER_WINDOWS: usize = 7;
/// A clock whose rate is off by more than this share has the wrong unit or frame rate.
const WRONG_RATE: f64 = 0.03;

/// For how many windows a wrong rate must last before it is corrected, in a clock not yet proven.
const EVIDENCE_WINDOWS: usize = 4;
/// For how many windows a wrong rate must last in a clock that has kept time for
/// [`EVIDENCE_WINDOWS`]. A network that is slow for a while looks just the same.
const PROVEN_EVIDENCE_WINDOWS: usize = 20;
/// No frame is dated further than this ahead of what its arrival and the baseline delay imply.
const MAX_LEAD: i64 = 2 * SECOND;

/// A frame's timestamp from the camera, and its arrival time.
#[derive(Clone, Copy, Debug)]
struct Observation {
    camera_time: i64,
    arrival: i64,
}

/// Corrects the timestamps of one track of one connection. The track's receiver owns it. It cannot
/// fail: where timestamps are useless, it goes by arrival times.
#[derive(Debug, Default)]
pub struct Retimer {
    last: Option<Observation>,
    /// The corrected time of the last frame.
    time: i64,
    /// The highest time that has been returned.
    highest: i64,
    /// The latest steps between frames, oldest first.
    steps: VecDeque<i64>,
    /// Arrival time that stood in for steps while the timestamps stood still.
    substituted: i64,
    /// Whether two frames in a row have ever had the same timestamp.
    pub has_stood_still: bool,
    rate_control: RateControl,
}

impl Retimer {
    /// The corrected time of the next frame, in decoding order. Unless the stream `may_reorder`,
    /// times rise.
    pub fn next(&mut self, camera_time: i64, arrival: i64, may_reorder: bool) -> i64 {
        if let Some(last) = self.last.replace(Observation {
            camera_time,
            arrival,
        }) {
            let step = self.step(
                camera_time.saturating_sub(last.camera_time),
                arrival,
                arrival - last.arrival,
                may_reorder,
            );
            self.time = self.time.saturating_add(step);
        } else {
            self.time = camera_time;
            self.highest = camera_time.saturating_sub(MILLISECOND);
        }
        self.time -= self
            .rate_control
            .clamp_lead(arrival.saturating_sub(self.time));
        if let Some(lag) = self
            .rate_control
            .observe(arrival, arrival.saturating_sub(self.time))
        {
            self.time = self.time.saturating_add(lag);
            self.steps.clear();
        }
        let time = if may_reorder {
            self.time
        } else {
            self.time.max(self.highest.saturating_add(MILLISECOND / 10))
        };
        self.highest = self.highest.max(time);
        time
    }

    /// The corrected step to a frame that arrived `waited` after the previous one.
    fn step(&mut self, camera_step: i64, arrival: i64, waited: i64, may_reorder: bool) -> i64 {
        if camera_step == 0 {
            self.substituted += waited;
            self.has_stood_still = true;
            return waited;
        }
        let step = self.rate_control.scaled(camera_step);
        let substituted = std::mem::take(&mut self.substituted);
        // A coarse clock makes up for the time that was substituted. A clock that had stopped does
        // not.
        let step = if step > substituted - substituted / 10 {
            step - substituted
        } else {
            step.min(waited)
        };
        let largest_step = self
            .steps
            .iter()
            .map(|step| step.saturating_abs())
            .max()
            .unwrap_or(0);
        let slack = largest_step.saturating_mul(4).max(if self.steps.len() < 4 {
            MIN_JUMP_AT_START
        } else {
            MIN_JUMP
        });
        let is_early = self.time.saturating_add(step).saturating_sub(slack)
            > arrival.saturating_sub(self.rate_control.baseline_delay());
        // A step back may only undo the one before.
        let last = self.steps.back().copied().unwrap_or(0);
        let max_step_back = if may_reorder {
            slack
        } else {
            (MIN_JUMP / 2).saturating_add(last.max(0))
        };
        let jumps_ahead = is_early && step > waited.saturating_add(slack);
        let is_jump = jumps_ahead || step < -max_step_back;
        if is_jump {
            return self
                .likely_step(may_reorder)
                .filter(|_| waited < slack)
                .unwrap_or(waited);
        }
        if self.steps.len() == STEP_HISTORY {
            self.steps.pop_front();
        }
        self.steps.push_back(step);
        step
    }

    /// Predicts the next step. With B-frames, steps come in a pattern, so it is the step that
    /// followed the closest earlier match of the last step.
    fn likely_step(&self, may_reorder: bool) -> Option<i64> {
        let last = *self.steps.back()?;
        let pairs = self.steps.iter().zip(self.steps.iter().skip(1));
        let next = pairs
            .rev()
            .min_by_key(|(before, _)| before.abs_diff(last))
            .map_or(last, |(_, &next)| next);
        Some(next).filter(|&next| may_reorder || next > 0)
    }
}

/// The least delayed frame of a window.
#[derive(Clone, Copy, Debug)]
struct MinDelay {
    /// Arrival time less corrected timestamp.
    delay: i64,
    arrival: i64,
}

/// The window that is being measured.
#[derive(Clone, Copy, Debug)]
struct Window {
    start: i64,
    min: MinDelay,
}

/// Keeps the delay between a frame's time and its arrival about what it was at first.
#[derive(Debug, Default)]
struct RateControl {
    window: Option<Window>,
    /// The minimum delays of the last few windows, oldest first.
    history: VecDeque<MinDelay>,
    /// The delay to keep to: that of the first window, following slow drift.
    baseline: Option<i64>,
    /// The factor for the camera's steps, once its rate has been found wrong.
    rate: Option<f64>,
    /// A further fraction that is added to each step, to work off a lasting error.
    trim: f64,
    /// Windows in a row whose error was over the threshold.
    bad_windows: usize,
    /// Windows in which the clock has been right, since the last correction.
    good_windows: usize,
    /// Total time that was taken off frames that were dated too far ahead.
    clamped: i64,
}

impl RateControl {
    fn scaled(&self, step: i64) -> i64 {
        match self.rate.unwrap_or(1.0) * (1.0 + self.trim) {
            1.0 => step,
            factor => (step as f64 * factor) as i64,
        }
    }

    fn baseline_delay(&self) -> i64 {
        self.baseline
            .or(self.window.map(|window| window.min.delay))
            .unwrap_or(0)
    }

    /// How much to take off the time of a frame with this delay, to keep within [`MAX_LEAD`].
    fn clamp_lead(&mut self, delay: i64) -> i64 {
        let excess = self.baseline.map_or(0, |baseline| {
            baseline
                .saturating_sub(delay)
                .saturating_sub(MAX_LEAD)
                .max(0)
        });
        self.clamped = self.clamped.saturating_add(excess);
        excess
    }

    fn evidence_windows(&self) -> usize {
        if self.good_windows < EVIDENCE_WINDOWS {
            EVIDENCE_WINDOWS
        } else {
            PROVEN_EVIDENCE_WINDOWS
        }
    }

    /// Notes a frame's delay. Returns how far to move the time on at once, if the clock has been
    /// found wrong.
    fn observe(&mut self, arrival: i64, delay: i64) -> Option<i64> {
        let window = self.window.get_or_insert(Window {
            start: arrival,
            min: MinDelay { delay, arrival },
        });
        if delay < window.min.delay {
            window.min = MinDelay { delay, arrival };
        }
        let length = arrival - window.start;
        let min = window.min;
        if length < WINDOW {
            return None;
        }
        self.window = None;
        let baseline = self.baseline.get_or_insert(min.delay);
        let drift = length / 1_000_000 * DRIFT_PPM;
        *baseline += min.delay.saturating_sub(*baseline).clamp(-drift, drift);
        let error = min.delay.saturating_sub(*baseline);
        let lag = delay.saturating_sub(*baseline).max(0);
        let threshold = if self.trim == 0.0 {
            TRIM_START_ERROR
        } else {
            TRIM_STOP_ERROR
        };
        if error.saturating_abs() > threshold {
            self.bad_windows += 1;
        } else {
            self.bad_windows = 0;
            self.good_windows += 1;
        }
        // Only a late frame can be the network's doing, and trimming away a little of that is no
        // harm.
        let windows_needed = if error > 2 * TRIM_START_ERROR {
            TRIM_AFTER_WINDOWS.max(self.evidence_windows())
        } else {
            TRIM_AFTER_WINDOWS
        };
        self.trim = if self.bad_windows >= windows_needed {
            (error as f64 / 1e10).clamp(-0.05, 0.05)
        } else {
            0.0
        };
        self.history.push_back(MinDelay {
            delay: min.delay.saturating_sub(self.clamped),
            ..min
        });
        let (low, high) = self.delay_slopes()?;
        let is_steady =
            low.abs().min(high.abs()) > WRONG_RATE && (0.8..1.25).contains(&(low / high));
        let lag = if is_steady && high < 0.9999 && self.trim == 0.0 {
            self.rate =
                Some((self.rate.unwrap_or(1.0) / (1.0 - (low + high) / 2.0)).clamp(1e-4, 1e4));
            lag
        } else if error > SECOND && low.abs().max(high.abs()) < WRONG_RATE {
            // Frames are neither falling behind nor catching up, so their clock stood still a
            // while.
            error
        } else {
            return None;
        };
        self.history.clear();
        self.bad_windows = 0;
        self.trim = 0.0;
        self.good_windows = 0;
        Some(lag)
    }

    /// The lowest and highest rates at which the delay grew between recent windows, as fractions of
    /// elapsed time. `None` until there are enough windows.
    fn delay_slopes(&mut self) -> Option<(f64, f64)> {
        let oldest = self.history.len().checked_sub(self.evidence_windows())?;
        self.history.drain(..oldest);
        let pairs = self.history.iter().zip(self.history.iter().skip(1));
        let slopes = pairs.map(|(a, b)| {
            b.delay.saturating_sub(a.delay) as f64 / (b.arrival - a.arrival).max(1) as f64
        });
        Some(slopes.fold((f64::MAX, f64::MIN), |(low, high), slope| {
            (low.min(slope), high.max(slope))
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: i64 = 40 * MILLISECOND;

    fn jitter(now: i64) -> i64 {
        now + now / STEP * 7919 % 30 * MILLISECOND
    }

    /// How far from true time each frame is put, with the camera's clock and the network as
    /// functions of true time.
    fn errors(
        seconds: i64,
        step: i64,
        own: impl Fn(i64) -> i64,
        arrival: impl Fn(i64) -> i64,
    ) -> Vec<i64> {
        let mut retimer = Retimer::default();
        let times = (0..seconds * SECOND).step_by(step as usize);
        times
            .map(|now| retimer.next(own(now), arrival(now), false) - now)
            .collect()
    }

    #[track_caller]
    fn assert_within(errors: &[i64], milliseconds: i64) {
        let worst = errors.iter().map(|error| error.abs()).max().unwrap() / MILLISECOND;
        assert!(worst <= milliseconds, "{worst} ms");
    }

    #[test]
    fn a_good_clock_is_left_alone_through_a_burst_a_stall_and_a_pause() {
        let network = |now| match now / SECOND {
            ..2 => 2 * SECOND,
            20..26 => 26 * SECOND,
            _ => jitter(now),
        };
        assert_within(&errors(60, STEP, |now| now, network), 0);
        let paused = |now| {
            if now < 10 * SECOND {
                now
            } else {
                now + 5 * SECOND
            }
        };
        assert_eq!(errors(30, STEP, paused, paused).last(), Some(&(5 * SECOND)));
        assert_eq!(
            errors(3600, STEP, |now| now + now / 10_000, jitter).last(),
            Some(&359_996_000)
        );
    }

    #[test]
    fn a_network_that_is_slow_for_a_while_is_not_taken_for_a_wrong_clock() {
        let congested = |now: i64| {
            now + ((now - 8 * SECOND) * 3 / 10)
                .min(4 * (16 * SECOND - now) / 5 + 1300 * MILLISECOND)
                .max(0)
        };
        assert_within(&errors(60, STEP, |now| now, congested), 0);
        let late = |now: i64| {
            if (8..18).contains(&(now / SECOND)) {
                now + 1500 * MILLISECOND
            } else if now / SECOND < 8 {
                now
            } else {
                now.max(19_500 * MILLISECOND)
            }
        };
        assert_within(&errors(60, STEP, |now| now, late), 0);
    }

    #[test]
    fn a_clock_that_keeps_stepping_ahead_never_dates_footage_far_in_the_future() {
        assert_within(
            &errors(
                600,
                STEP,
                |now| now + now / (2 * SECOND) * 400 * MILLISECOND,
                jitter,
            ),
            2500,
        );
        let late_key_frames = |now: i64| {
            now + if now % SECOND == 0 && now > 0 {
                300 * MILLISECOND
            } else {
                0
            }
        };
        assert_within(&errors(60, STEP, late_key_frames, jitter), 300);
    }

    #[test]
    fn a_jump_either_way_leaves_no_trace() {
        for by in [8500 * SECOND, SECOND, -SECOND, -8500 * SECOND] {
            let own = |now| if now < 4 * SECOND { now } else { now + by };
            assert_within(&errors(20, STEP, own, jitter), 0);
        }
    }

    #[test]
    fn a_jump_among_b_frames_keeps_their_pattern() {
        for at in 20..24 {
            let mut retimer = Retimer::default();
            for count in 0..60 {
                let shown = (count / 4 * 4 + [4, 2, 1, 3][count as usize % 4]) * STEP;
                let own = shown + if count < at { 0 } else { 8500 * SECOND };
                assert_eq!(
                    retimer.next(own, count * STEP, true),
                    shown,
                    "a jump at {at}"
                );
            }
        }
    }

    #[test]
    fn wobble_never_turns_time_back_or_adds_up() {
        let errors = errors(
            60,
            STEP,
            |now| now + now / STEP * 104_729 % 120 * MILLISECOND,
            jitter,
        );
        assert!(errors.windows(2).all(|pair| pair[1] - pair[0] > -STEP));
        assert_within(&errors, 120);
    }

    #[test]
    fn a_clock_that_stands_still_or_ticks_once_a_second_goes_by_arrival() {
        assert_within(&errors(60, STEP, |_| 0, jitter), 30);
        assert_within(&errors(60, STEP, |now| now / SECOND * SECOND, jitter), 60);
        let stood = |now: i64| {
            if now < 10 * SECOND {
                now
            } else {
                now + 5 * SECOND
            }
        };
        assert_within(
            &errors(90, STEP, |now| now, stood)[2000..]
                .iter()
                .map(|error| error - 5 * SECOND)
                .collect::<Vec<_>>(),
            30,
        );
    }

    #[test]
    fn a_clock_at_the_wrong_rate_is_brought_to_true_time() {
        // One frame a second that is stamped as 25, milliseconds for ticks, and 30 for 25.
        for (step, rate) in [
            (SECOND, 0.04),
            (STEP, 1.0 / 90.0),
            (STEP, 25.0 / 30.0),
            (STEP, 1.002),
            (STEP, 0.99),
        ] {
            let errors = errors(600, step, |now| (now as f64 * rate) as i64, jitter);
            assert_within(&errors[errors.len() / 20..], 500);
        }
    }
}
