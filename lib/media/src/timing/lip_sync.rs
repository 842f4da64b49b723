//! Keeps sound on the picture's timeline.
//!
//! Each RTP track counts from its own random start. The camera's RTP-Info header relates them
//! exactly, but it may be missing or wrong, and either clock may jump later. So every packet of
//! sound is checked against the pictures that arrived with it, and is moved if it cannot be right.
//!
//! All times are in nanoseconds. Arrival times count from any fixed moment.

const MILLISECOND: i64 = 1_000_000;

/// How far RTP-Info may differ from arrival times before it is taken to be wrong.
const STATED_TOLERANCE: i64 = 400 * MILLISECOND;
/// The same where both tracks start at exactly 0, which is also how a missing header looks.
const UNSTATED_TOLERANCE: i64 = 100 * MILLISECOND;
/// How far sound may stray later on. Wide, because each correction is audible.
const RUNNING_TOLERANCE: i64 = 1500 * MILLISECOND;

/// After a stall, the pictures that were held up may all come before the sound.
const BACKLOG: i64 = 6000 * MILLISECOND;

/// Where the video has got to.
#[derive(Clone, Copy, Debug)]
struct Picture {
    dts: i64,
    highest_pts: i64,
    arrival: i64,
    /// How long the next picture can be expected to take.
    interval: i64,
}

#[derive(Debug)]
pub struct LipSync {
    picture: Picture,
    /// What to add to the sound's own time if RTP-Info is right.
    stated_offset: i64,
    video_began_at_zero: bool,
    /// The offset that was chosen at the start, and the one in use.
    offsets: Option<(i64, i64)>,
    last_sound: Option<i64>,
    /// The pictures have jumped ahead since then, which a backlog does not do.
    has_leapt: bool,
}

impl LipSync {
    /// Starts at the first picture, which is shown at 0 and which the camera stamped `origin`.
    pub fn new(origin: i64, video_began_at_zero: bool, arrival: i64) -> Self {
        Self {
            picture: Picture {
                dts: i64::MIN,
                highest_pts: 0,
                arrival,
                interval: 0,
            },
            stated_offset: origin.saturating_neg(),
            video_began_at_zero,
            offsets: None,
            last_sound: None,
            has_leapt: false,
        }
    }

    pub fn picture(&mut self, dts: i64, pts: i64, arrival: i64) {
        let latest = &mut self.picture;
        let jumped_back = dts < latest.dts;
        latest.dts = dts;
        if jumped_back {
            self.last_sound = None;
        } else if pts > latest.highest_pts {
            self.has_leapt |= pts.saturating_sub(latest.highest_pts) > RUNNING_TOLERANCE;
            latest.interval = pts
                .saturating_sub(latest.highest_pts)
                .min(arrival - latest.arrival);
        } else {
            return;
        }
        (latest.highest_pts, latest.arrival) = (pts, arrival);
    }

    /// When to play sound that the camera stamped `own`, or `None` if that time is already filled.
    pub fn sound(&mut self, own: i64, arrival: i64) -> Option<i64> {
        let Picture {
            dts,
            highest_pts,
            interval,
            ..
        } = self.picture;
        let waited = arrival - self.picture.arrival;
        let by_arrival = highest_pts.saturating_add(waited).saturating_sub(own);
        let (first, current) = *self.offsets.get_or_insert_with(|| {
            let unstated = self.video_began_at_zero && own == 0;
            let tolerance = if unstated {
                UNSTATED_TOLERANCE
            } else {
                STATED_TOLERANCE
            };
            let agrees = self.stated_offset.abs_diff(by_arrival) <= tolerance.unsigned_abs();
            let offset = if agrees {
                self.stated_offset
            } else {
                by_arrival
            };
            (offset, offset)
        });

        // A stalled network delays both tracks alike, so waiting widens the range of times that
        // are believed and does not move it.
        let earliest = dts.saturating_add(waited.min(0) - RUNNING_TOLERANCE);
        let latest = highest_pts.saturating_add(waited.max(0) + interval + RUNNING_TOLERANCE);
        let fits = |offset: &i64| (earliest..=latest).contains(&own.saturating_add(*offset));

        let goes_on = |last: i64| {
            (last..last.saturating_add(STATED_TOLERANCE)).contains(&own.saturating_add(current))
        };
        let is_backlog = !std::mem::take(&mut self.has_leapt)
            && self.last_sound.is_some_and(goes_on)
            && (earliest.saturating_sub(BACKLOG)..earliest).contains(&own.saturating_add(current));
        // Where both clocks jump alike, the first offset becomes exact again.
        let offset = [current, first]
            .into_iter()
            .find(fits)
            .unwrap_or(if is_backlog { current } else { by_arrival });
        self.offsets = Some((first, offset));

        let time = own.saturating_add(offset);
        if self.last_sound.is_some_and(|last| time <= last) {
            return None;
        }
        self.last_sound = Some(time);
        Some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: i64 = 1000 * MILLISECOND;
    const STEP: i64 = 40 * MILLISECOND;
    /// How much later than its picture each packet of sound arrives.
    const DELAY: i64 = 10 * MILLISECOND;

    /// Plays 20 s, with each clock as a function of true time, and returns how far each packet
    /// of sound is from its picture.
    fn errors(
        video: impl Fn(i64) -> i64,
        sound: impl Fn(i64) -> i64,
        arrival: impl Fn(i64) -> i64,
    ) -> Vec<i64> {
        let mut sync = LipSync::new(video(0), video(0) == 0, 0);
        let play = |now| {
            let pts = video(now) - video(0);
            sync.picture(pts, pts, arrival(now));
            sync.sound(sound(now), arrival(now + DELAY))
                .expect("no sound is dropped")
                - pts
        };
        (0..500).map(|number| number * STEP).map(play).collect()
    }

    fn steady(now: i64) -> i64 {
        now
    }

    fn jumping(at: i64, by: i64) -> impl Fn(i64) -> i64 {
        move |now| if now < at { now } else { now + by }
    }

    #[test]
    fn a_correct_rtp_info_is_followed_exactly() {
        assert_eq!(
            errors(|now| now + SECOND, |now| now + SECOND, steady),
            [0; 500]
        );
    }

    #[test]
    fn a_wrong_rtp_info_gives_way_to_arrival_times() {
        for wrong_by in [-9000 * SECOND, SECOND, 9000 * SECOND] {
            assert_eq!(errors(steady, |now| now + wrong_by, steady), [DELAY; 500]);
        }
    }

    #[test]
    fn without_rtp_info_sound_that_starts_late_is_played_late() {
        let mut sync = LipSync::new(0, true, 0);
        sync.picture(0, 0, 0);
        assert_eq!(sync.sound(0, 300 * MILLISECOND), Some(300 * MILLISECOND));
    }

    #[test]
    fn sound_stays_with_the_picture_when_either_clock_jumps() {
        for by in [-8500 * SECOND, -5 * SECOND, 5 * SECOND, 8500 * SECOND] {
            assert_eq!(
                errors(jumping(SECOND, by), steady, steady)[25..],
                [DELAY; 475]
            );
            assert_eq!(
                errors(steady, jumping(SECOND, by), steady)[25..],
                [DELAY; 475]
            );
        }
    }

    #[test]
    fn clocks_that_jump_alike_are_exact_again_afterwards() {
        let by = 8500 * SECOND;
        assert_eq!(
            errors(jumping(2 * SECOND, by), jumping(SECOND, by), steady)[50..],
            [0; 450]
        );
    }

    #[test]
    fn sound_that_comes_behind_a_backlog_of_pictures_keeps_its_time() {
        let mut sync = LipSync::new(0, true, 0);
        sync.picture(0, 0, 0);
        assert_eq!(sync.sound(0, 0), Some(0));
        let held_up = || (1..100).map(|number| number * STEP);
        held_up().for_each(|time| sync.picture(time, time, 4 * SECOND));
        held_up().for_each(|time| assert_eq!(sync.sound(time, 4 * SECOND), Some(time)));
    }

    #[test]
    fn a_network_stall_moves_nothing() {
        let stall = SECOND + DELAY..5 * SECOND;
        let arrival = |now| if stall.contains(&now) { stall.end } else { now };
        assert_eq!(errors(steady, steady, arrival), [0; 500]);
    }
}
