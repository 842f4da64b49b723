//! Keeps audio in step with video over hours, and free of clicks. All times are in nanoseconds.
//!
//! Cameras often time the two with different crystals, and stamp audio whenever they get round to
//! it. The assembler of a camera's connection owns both types here. Neither can fail.

const MILLISECOND: i64 = 1_000_000;
/// Length of the window over which the minimum delays are taken.
const WINDOW: i64 = 4000 * MILLISECOND;
/// Drift below this is not corrected, as the network may have caused it.
const MIN_CORRECTION: i64 = 15 * MILLISECOND;
/// A packet that starts within this of the last packet's end is meant to follow it directly.
const MAX_JITTER: i64 = 120 * MILLISECOND;

/// Corrects the drift of the audio clock against the video clock. It compares the minimum arrival
/// delays of the two tracks, whose difference should stay what it was at first.
#[derive(Debug, Default)]
pub struct Drift {
    window_start: Option<i64>,
    /// Minimum of arrival time less timestamp for video in this window.
    video_delay: Option<i64>,
    /// Minimum of arrival time less timestamp for audio in this window.
    audio_delay: Option<i64>,
    /// Audio delay less video delay in the first window.
    baseline: Option<i64>,
    /// Drift that the previous window showed and that was not corrected.
    last_error: i64,
    /// What is added to each audio timestamp.
    correction: i64,
}

impl Drift {
    /// Notes the timestamp and the arrival time of a video frame.
    pub fn on_video(&mut self, time: i64, arrival: i64) {
        self.video_delay = min_delay(self.video_delay, arrival.saturating_sub(time));
    }

    /// Returns the corrected time of an audio packet that is stamped `time`.
    pub fn on_audio(&mut self, time: i64, arrival: i64) -> i64 {
        let time = time.saturating_add(self.correction);
        self.audio_delay = min_delay(self.audio_delay, arrival.saturating_sub(time));
        if arrival - *self.window_start.get_or_insert(arrival) >= WINDOW
            && let Some((video_delay, audio_delay)) = self.video_delay.zip(self.audio_delay)
        {
            self.window_start = None;
            self.video_delay = None;
            self.audio_delay = None;
            let difference = audio_delay.saturating_sub(video_delay);
            let error = difference.saturating_sub(*self.baseline.get_or_insert(difference));
            // Correct only as much as two windows in a row agree on.
            let agreed = 0.clamp(error.min(self.last_error), error.max(self.last_error));
            let step = if agreed.saturating_abs() > MIN_CORRECTION {
                agreed
            } else {
                0
            };
            self.correction = self.correction.saturating_add(step);
            self.last_error = error.saturating_sub(step);
        }
        time
    }
}

fn min_delay(known: Option<i64>, delay: i64) -> Option<i64> {
    Some(known.map_or(delay, |known| known.min(delay)))
}

/// Lays audio packets end to end, and follows their timestamps only slowly.
#[derive(Debug, Default)]
pub struct Smoother {
    /// Start and end times of the last packet.
    last: Option<std::ops::Range<i64>>,
}

impl Smoother {
    /// When to play a packet, or `None` if that time is already filled.
    pub fn next(&mut self, time: i64, duration: i64, follows_loss: bool) -> Option<i64> {
        let time = match self.last {
            Some(std::ops::Range { start, end })
                if start < end
                    && time.abs_diff(end) < MAX_JITTER as u64
                    && !(follows_loss && end < time) =>
            {
                let max_slew = (end - start) / 50;
                end + ((time - end) / 16).clamp(-max_slew, max_slew)
            }
            Some(std::ops::Range { start, .. }) if time <= start => return None,
            _ => time,
        };
        self.last = Some(time..time.saturating_add(duration));
        Some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: i64 = 20 * MILLISECOND;

    #[test]
    fn audio_on_a_crystal_of_its_own_stays_with_the_video_for_an_hour() {
        for ppm in [0, 100, -100, 1000] {
            let mut drift = Drift::default();
            let mut smoother = Smoother::default();
            for number in 0..50 * 3600 {
                let own = number * STEP;
                let jitter = number * 7919 % 61 * MILLISECOND;
                let now = own - own / 1_000_000 * ppm;
                drift.on_video(now, now + 90 * MILLISECOND + jitter);
                let time = smoother
                    .next(drift.on_audio(own, now + jitter / 2), STEP, false)
                    .unwrap();
                assert!(
                    time.abs_diff(now) < if ppm == 0 { 1 } else { 30_000_000 },
                    "{ppm} ppm, packet {number}"
                );
            }
        }
    }

    #[test]
    fn wobble_is_smoothed_but_a_hole_is_kept() {
        let mut smoother = Smoother::default();
        let mut wobbly = |number: i64| {
            smoother
                .next(
                    number * STEP + number * 7919 % 50 * MILLISECOND,
                    STEP,
                    false,
                )
                .unwrap()
        };
        let times: Vec<_> = (0..500).map(&mut wobbly).collect();
        assert!(
            times
                .windows(2)
                .all(|pair| (pair[1] - pair[0]).abs_diff(STEP) < MILLISECOND as u64)
        );
        assert_eq!(smoother.next(504 * STEP, STEP, true), Some(504 * STEP));
        assert_eq!(smoother.next(600 * STEP, STEP, false), Some(600 * STEP));
        assert_eq!(smoother.next(500 * STEP, STEP, false), None);
    }
}
