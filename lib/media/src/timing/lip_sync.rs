//! Keeps audio on the video's timeline.
//!
//! Each RTP track counts from its own random start. The camera's RTP-Info header relates them
//! exactly, but it may be missing or wrong, and either clock may jump later. So every audio packet
//! is checked against the video that arrived with it, and is moved if it cannot be right.
//!
//! All times are in nanoseconds. Arrival times count from any fixed moment.

const MILLISECOND: i64 = 1_000_000;

/// How far RTP-Info may differ from arrival times before it is taken to be wrong.
const STATED_TOLERANCE: i64 = 400 * MILLISECOND;
/// The tolerance for RTP-Info where both tracks start at exactly 0, which is also how a missing
/// header looks.
const UNSTATED_TOLERANCE: i64 = 100 * MILLISECOND;
/// How far audio may stray later on. Wide, because each correction is audible.
const RUNNING_TOLERANCE: i64 = 1500 * MILLISECOND;

/// How far audio may lag after a network stall, when all the delayed video arrives before it.
const MAX_BACKLOG: i64 = 6000 * MILLISECOND;

/// Where the video has got to.
#[derive(Clone, Copy, Debug)]
struct VideoPosition {
    dts: i64,
    highest_pts: i64,
    /// When the frame with `highest_pts` arrived.
    arrival: i64,
    /// Expected time until the next video frame.
    interval: i64,
}

/// What is added to the camera's audio timestamps to put them on the video's timeline.
#[derive(Clone, Copy, Debug)]
struct Offsets {
    /// The offset that was chosen for the first packet.
    first: i64,
    /// The offset in use.
    current: i64,
}

/// Maps one connection's audio timestamps onto its video timeline. The connection's assembler owns
/// it. It cannot fail: audio that would overlap earlier audio is dropped.
#[derive(Debug)]
pub struct LipSync {
    video: VideoPosition,
    /// What to add to the audio's own time if RTP-Info is right.
    stated_offset: i64,
    /// Whether the camera stamped the first video frame 0.
    video_began_at_zero: bool,
    /// `None` until the first audio packet.
    offsets: Option<Offsets>,
    /// Output time of the last audio packet.
    last_audio: Option<i64>,
    /// Whether the video has jumped ahead since the last audio packet, which a backlog does not do.
    has_jumped: bool,
}

impl LipSync {
    /// Starts at the first video frame, which is shown at 0 and which the camera stamped `origin`.
    pub fn new(origin: i64, video_began_at_zero: bool, arrival: i64) -> Self {
        Self {
            video: VideoPosition {
                dts: i64::MIN,
                highest_pts: 0,
                arrival,
                interval: 0,
            },
            stated_offset: origin.saturating_neg(),
            video_began_at_zero,
            offsets: None,
            last_audio: None,
            has_jumped: false,
        }
    }

    /// Notes a video frame's times on the output timeline, and when it arrived.
    pub fn on_video(&mut self, dts: i64, pts: i64, arrival: i64) {
        let latest = &mut self.video;
        let jumped_back = dts < latest.dts;
        latest.dts = dts;
        if jumped_back {
            self.last_audio = None;
        } else if pts > latest.highest_pts {
            self.has_jumped |= pts.saturating_sub(latest.highest_pts) > RUNNING_TOLERANCE;
            latest.interval = pts
                .saturating_sub(latest.highest_pts)
                .min(arrival - latest.arrival);
        } else {
            return;
        }
        latest.highest_pts = pts;
        latest.arrival = arrival;
    }

    /// When to play audio that the camera stamped `camera_time`, or `None` if that time is already
    /// filled.
    pub fn on_audio(&mut self, camera_time: i64, arrival: i64) -> Option<i64> {
        let VideoPosition {
            dts,
            highest_pts,
            interval,
            ..
        } = self.video;
        let waited = arrival - self.video.arrival;
        let by_arrival = highest_pts
            .saturating_add(waited)
            .saturating_sub(camera_time);
        let Offsets { first, current } = *self.offsets.get_or_insert_with(|| {
            let unstated = self.video_began_at_zero && camera_time == 0;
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
            Offsets {
                first: offset,
                current: offset,
            }
        });

        // A stalled network delays both tracks alike, so waiting widens the range of times that
        // are believed and does not move it.
        let earliest = dts.saturating_add(waited.min(0) - RUNNING_TOLERANCE);
        let latest = highest_pts.saturating_add(waited.max(0) + interval + RUNNING_TOLERANCE);
        let fits =
            |offset: &i64| (earliest..=latest).contains(&camera_time.saturating_add(*offset));

        let continues = |last: i64| {
            (last..last.saturating_add(STATED_TOLERANCE))
                .contains(&camera_time.saturating_add(current))
        };
        let is_backlog = !std::mem::take(&mut self.has_jumped)
            && self.last_audio.is_some_and(continues)
            && (earliest.saturating_sub(MAX_BACKLOG)..earliest)
                .contains(&camera_time.saturating_add(current));
        // Where both clocks jump alike, the first offset becomes exact again.
        let offset = [current, first]
            .into_iter()
            .find(fits)
            .unwrap_or(if is_backlog { current } else { by_arrival });
        self.offsets = Some(Offsets {
            first,
            current: offset,
        });

        let time = camera_time.saturating_add(offset);
        if self.last_audio.is_some_and(|last| time <= last) {
            return None;
        }
        self.last_audio = Some(time);
        Some(time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: i64 = 1000 * MILLISECOND;
    const STEP: i64 = 40 * MILLISECOND;
    /// How much later than its video frame each audio packet arrives.
    const DELAY: i64 = 10 * MILLISECOND;

    /// Plays 20 s, with each clock as a function of true time, and returns how far each packet
    /// of audio is from its video frame.
    fn errors(
        video: impl Fn(i64) -> i64,
        audio: impl Fn(i64) -> i64,
        arrival: impl Fn(i64) -> i64,
    ) -> Vec<i64> {
        let mut sync = LipSync::new(video(0), video(0) == 0, 0);
        let play = |now| {
            let pts = video(now) - video(0);
            sync.on_video(pts, pts, arrival(now));
            sync.on_audio(audio(now), arrival(now + DELAY))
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
    fn without_rtp_info_audio_that_starts_late_is_played_late() {
        let mut sync = LipSync::new(0, true, 0);
        sync.on_video(0, 0, 0);
        assert_eq!(sync.on_audio(0, 300 * MILLISECOND), Some(300 * MILLISECOND));
    }

    #[test]
    fn audio_stays_with_the_video_when_either_clock_jumps() {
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
    fn audio_that_comes_behind_a_backlog_of_frames_keeps_its_time() {
        let mut sync = LipSync::new(0, true, 0);
        sync.on_video(0, 0, 0);
        assert_eq!(sync.on_audio(0, 0), Some(0));
        let held_up = || (1..100).map(|number| number * STEP);
        for time in held_up() {
            sync.on_video(time, time, 4 * SECOND);
        }
        for time in held_up() {
            assert_eq!(sync.on_audio(time, 4 * SECOND), Some(time));
        }
    }

    #[test]
    fn a_network_stall_moves_nothing() {
        let stall = SECOND + DELAY..5 * SECOND;
        let arrival = |now| if stall.contains(&now) { stall.end } else { now };
        assert_eq!(errors(steady, steady, arrival), [0; 500]);
    }
}
