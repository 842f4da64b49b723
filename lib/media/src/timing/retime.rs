//! Mends a camera's timestamps by comparing them with when its frames arrive.
//!
//! Good timestamps come out as they went in, wobble and all. What is mended is a jump, a clock
//! that stands still, and one that runs at a plainly wrong rate. A frame can be late but never
//! early, so only the least delayed frame of each while is evidence. All times are in nanoseconds.

use std::collections::VecDeque;

const MILLISECOND: i64 = 1_000_000;
const SECOND: i64 = 1000 * MILLISECOND;
/// The least that counts as a jump, and the same before the stream has shown its habits.
const JUMP: (i64, i64) = (SECOND / 2, 4 * SECOND);
const REMEMBERED_STEPS: usize = 32;
const WINDOW: i64 = 3 * SECOND / 2;
/// Drift within this, in parts per million, is left to the recorder's own slewing.
const DRIFT_PPM: i64 = 400;
/// A standing error of the first is trimmed away, down to the second.
const ASTRAY: (i64, i64) = (250 * MILLISECOND, 20 * MILLISECOND);
/// For how many windows it must stand.
const PATIENCE: usize = 7;
/// A clock whose rate is off by more than this share has the wrong unit or frame rate.
const WRONG_RATE: f64 = 0.03;

/// For how many windows a fault must last, at first and once the clock has kept time for so many.
/// A network that is slow for a while looks just the same.
const EVIDENCE: (usize, usize) = (4, 20);
/// No frame is dated further ahead of its usual delay.
const EARLIEST: i64 = 2 * SECOND;

/// For one track of one connection.
#[derive(Debug, Default)]
pub struct Retimer {
    /// The last frame's own time, and when it came.
    last: Option<(i64, i64)>,
    /// Its mended time, and the latest that has been given out.
    time: i64,
    highest: i64,
    steps: VecDeque<i64>,
    /// The time that was given to frames whose timestamps stood still.
    lent: i64,
    pub has_stood_still: bool,
    pace: Pace,
}

impl Retimer {
    /// The time for the next frame, in decoding order. Unless the stream `may_reorder`, times rise.
    pub fn next(&mut self, own: i64, arrival: i64, may_reorder: bool) -> i64 {
        if let Some((last_own, last_arrival)) = self.last.replace((own, arrival)) {
            let step = self.step(
                own.saturating_sub(last_own),
                arrival,
                arrival - last_arrival,
                may_reorder,
            );
            self.time = self.time.saturating_add(step);
        } else {
            (self.time, self.highest) = (own, own.saturating_sub(MILLISECOND));
        }
        self.time -= self.pace.take_back(arrival.saturating_sub(self.time));
        if let Some(lag) = self
            .pace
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

    fn step(&mut self, own: i64, arrival: i64, waited: i64, may_reorder: bool) -> i64 {
        if own == 0 {
            (self.lent, self.has_stood_still) = (self.lent + waited, true);
            return waited;
        }
        let (step, lent) = (self.pace.scaled(own), std::mem::take(&mut self.lent));
        // A coarse clock makes up for the time that was lent. One that had stopped does not.
        let step = if step > lent - lent / 10 {
            step - lent
        } else {
            step.min(waited)
        };
        let leap = self
            .steps
            .iter()
            .map(|step| step.saturating_abs())
            .max()
            .unwrap_or(0);
        let slack = leap
            .saturating_mul(4)
            .max(if self.steps.len() < 4 { JUMP.1 } else { JUMP.0 });
        let is_early = self.time.saturating_add(step).saturating_sub(slack)
            > arrival.saturating_sub(self.pace.usual_delay());
        // A step back may only undo the one before.
        let last = self.steps.back().copied().unwrap_or(0);
        let is_jump = is_early && step > waited.saturating_add(slack)
            || step
                < -if may_reorder {
                    slack
                } else {
                    (JUMP.0 / 2).saturating_add(last.max(0))
                };
        if is_jump {
            return self
                .likely_step(may_reorder)
                .filter(|_| waited < slack)
                .unwrap_or(waited);
        }
        if self.steps.len() == REMEMBERED_STEPS {
            self.steps.pop_front();
        }
        self.steps.push_back(step);
        step
    }

    /// With B-frames, steps come in a pattern: this is the one that followed the last one before.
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
struct Least {
    delay: i64,
    arrival: i64,
}

/// Keeps the delay between a frame's time and its arrival about what it was at first.
#[derive(Debug, Default)]
struct Pace {
    /// When the window opened.
    window: Option<(i64, Least)>,
    /// Of the last few windows.
    history: VecDeque<Least>,
    usual: Option<i64>,
    /// What the camera's steps are multiplied by, if not 1, and a further share that is added.
    rate: Option<f64>,
    trim: f64,
    astray: usize,
    /// The windows in which the clock has been right.
    right: usize,
    /// All that was taken back from frames that were too early.
    taken: i64,
}

impl Pace {
    fn scaled(&self, step: i64) -> i64 {
        match self.rate.unwrap_or(1.0) * (1.0 + self.trim) {
            1.0 => step,
            factor => (step as f64 * factor) as i64,
        }
    }

    fn usual_delay(&self) -> i64 {
        self.usual
            .or(self.window.map(|(_, least)| least.delay))
            .unwrap_or(0)
    }

    fn take_back(&mut self, delay: i64) -> i64 {
        let excess = self.usual.map_or(0, |usual| {
            usual.saturating_sub(delay).saturating_sub(EARLIEST).max(0)
        });
        self.taken = self.taken.saturating_add(excess);
        excess
    }

    fn evidence(&self) -> usize {
        if self.right < EVIDENCE.0 {
            EVIDENCE.0
        } else {
            EVIDENCE.1
        }
    }

    /// Returns how far to move on at once, if the clock has been found wrong.
    fn observe(&mut self, arrival: i64, delay: i64) -> Option<i64> {
        let (opened, least) = self
            .window
            .get_or_insert((arrival, Least { delay, arrival }));
        if delay < least.delay {
            *least = Least { delay, arrival };
        }
        let (length, least) = (arrival - *opened, *least);
        if length < WINDOW {
            return None;
        }
        self.window = None;
        let (usual, drift) = (
            self.usual.get_or_insert(least.delay),
            length / 1_000_000 * DRIFT_PPM,
        );
        *usual += least.delay.saturating_sub(*usual).clamp(-drift, drift);
        let (error, lag) = (
            least.delay.saturating_sub(*usual),
            delay.saturating_sub(*usual).max(0),
        );
        let is_astray = error.saturating_abs() > if self.trim == 0.0 { ASTRAY.0 } else { ASTRAY.1 };
        (self.astray, self.right) = if is_astray {
            (self.astray + 1, self.right)
        } else {
            (0, self.right + 1)
        };
        // Only a late frame can be the network's doing, and trimming away a little of that is no harm.
        let patience = if error > 2 * ASTRAY.0 {
            PATIENCE.max(self.evidence())
        } else {
            PATIENCE
        };
        self.trim = if self.astray >= patience {
            (error as f64 / 1e10).clamp(-0.05, 0.05)
        } else {
            0.0
        };
        self.history.push_back(Least {
            delay: least.delay.saturating_sub(self.taken),
            ..least
        });
        let (low, high) = self.growth()?;
        let is_steady =
            low.abs().min(high.abs()) > WRONG_RATE && (0.8..1.25).contains(&(low / high));
        let lag = if is_steady && high < 0.9999 && self.trim == 0.0 {
            self.rate =
                Some((self.rate.unwrap_or(1.0) / (1.0 - (low + high) / 2.0)).clamp(1e-4, 1e4));
            lag
        } else if error > SECOND && low.abs().max(high.abs()) < WRONG_RATE {
            // Frames are neither falling behind nor catching up, so their clock stood still a while.
            error
        } else {
            return None;
        };
        (self.history, self.astray, self.trim, self.right) = Default::default();
        Some(lag)
    }

    /// The least and the most that the delay grew in each of the last windows, as a share of time.
    fn growth(&mut self) -> Option<(f64, f64)> {
        let oldest = self.history.len().checked_sub(self.evidence())?;
        self.history.drain(..oldest);
        let pairs = self.history.iter().zip(self.history.iter().skip(1));
        let shares = pairs.map(|(a, b)| {
            b.delay.saturating_sub(a.delay) as f64 / (b.arrival - a.arrival).max(1) as f64
        });
        Some(shares.fold((f64::MAX, f64::MIN), |(low, high), share| {
            (low.min(share), high.max(share))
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
