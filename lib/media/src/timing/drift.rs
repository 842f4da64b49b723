//! Keeps sound with its pictures over hours, and free of clicks. All times are in nanoseconds.
//!
//! Cameras often time the two with different crystals, and stamp sound whenever they get round to it.

const MILLISECOND: i64 = 1_000_000;
const WINDOW: i64 = 4000 * MILLISECOND;
/// Less than this may be the network's doing.
const NOTICEABLE: i64 = 15 * MILLISECOND;
/// A packet that is this near to where the last one ends is meant to follow on.
const WOBBLE: i64 = 120 * MILLISECOND;

/// Compares how late the least delayed sound and the least delayed picture arrive. Whatever the
/// difference was at first, it should stay.
#[derive(Debug, Default)]
pub struct Drift {
    opened: Option<i64>,
    picture: Option<i64>,
    sound: Option<i64>,
    first: Option<i64>,
    last_error: i64,
    correction: i64,
}

impl Drift {
    pub fn picture(&mut self, time: i64, arrival: i64) {
        self.picture = least(self.picture, arrival.saturating_sub(time));
    }

    /// When to play sound that is stamped `time`.
    pub fn sound(&mut self, time: i64, arrival: i64) -> i64 {
        let time = time.saturating_add(self.correction);
        self.sound = least(self.sound, arrival.saturating_sub(time));
        if arrival - *self.opened.get_or_insert(arrival) >= WINDOW
            && let Some((picture, sound)) = self.picture.zip(self.sound)
        {
            (self.opened, self.picture, self.sound) = (None, None, None);
            let difference = sound.saturating_sub(picture);
            let error = difference.saturating_sub(*self.first.get_or_insert(difference));
            // Only what two windows agree on.
            let agreed = 0.clamp(error.min(self.last_error), error.max(self.last_error));
            let step = if agreed.saturating_abs() > NOTICEABLE {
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

fn least(known: Option<i64>, delay: i64) -> Option<i64> {
    Some(known.map_or(delay, |known| known.min(delay)))
}

/// Lays packets of sound end to end, and follows their timestamps only slowly.
#[derive(Debug, Default)]
pub struct Smoother {
    /// When the last packet begins and ends.
    last: Option<(i64, i64)>,
}

impl Smoother {
    /// When to play a packet, or `None` if that time is already filled.
    pub fn next(&mut self, time: i64, lasts: i64, follows_loss: bool) -> Option<i64> {
        let time = match self.last {
            Some((begins, ends))
                if begins < ends
                    && time.abs_diff(ends) < WOBBLE as u64
                    && !(follows_loss && ends < time) =>
            {
                let most = (ends - begins) / 50;
                ends + ((time - ends) / 16).clamp(-most, most)
            }
            Some((begins, _)) if time <= begins => return None,
            _ => time,
        };
        self.last = Some((time, time.saturating_add(lasts)));
        Some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: i64 = 20 * MILLISECOND;

    #[test]
    fn sound_on_a_crystal_of_its_own_stays_with_the_picture_for_an_hour() {
        for ppm in [0, 100, -100, 1000] {
            let (mut drift, mut smoother) = (Drift::default(), Smoother::default());
            for number in 0..50 * 3600 {
                let (own, jitter) = (number * STEP, number * 7919 % 61 * MILLISECOND);
                let now = own - own / 1_000_000 * ppm;
                drift.picture(now, now + 90 * MILLISECOND + jitter);
                let time = smoother
                    .next(drift.sound(own, now + jitter / 2), STEP, false)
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
