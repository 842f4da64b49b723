//! Derives decode times from the presentation times that RTP and Matroska carry.
//!
//! If no frame is overtaken by more than `depth` others, the nth frame can be decoded at the
//! (n - depth)th smallest presentation time, which is known by the time the nth arrives. So no
//! frame waits, and at depth 0 the two times are equal.
//!
//! `dts <= pts` always, and `dts` rises except where the camera's clock jumps back. `pts` is
//! changed only where it falls at or a little before a decode time that is already given out.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Ticks in a second. All times in this module are in these ticks.
pub const SECOND: i64 = 90_000;

/// Reorder depth for a stream that declares none: enough for a pyramid of seven B-frames.
const ASSUMED_DEPTH: usize = 3;
/// How long a stream that declares no depth is given to show that it reorders.
const PROBE_TICKS: i64 = SECOND;
/// How long a depth that was not declared is kept after the last sign that it is needed.
const DEPTH_HOLD_TICKS: i64 = 60 * SECOND;
/// Frame interval of the decode times that are made up at the start and after a jump.
const ASSUMED_STEP: i64 = SECOND / 25;
/// The longest run of B-frames that encoders make, and a margin.
const MAX_B_FRAME_RUN: i64 = 20;
/// The smallest step in time that counts as a jump of the source's clock.
const MIN_JUMP_TICKS: i64 = 2 * SECOND;

/// The decode and presentation times of one frame, in 90 kHz ticks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Times {
    pub dts: i64,
    pub pts: i64,
}

/// Assigns decode times to the frames of one video track. Whoever reads the track owns one. It
/// accepts any input, and starts again after a jump.
#[derive(Debug, Default)]
pub struct DecodeClock {
    /// The reorder depth that the stream's parameters declare, if any.
    declared: Option<usize>,
    /// The reorder depth in use.
    depth: usize,
    /// The presentation time at which `depth` falls back to what is declared.
    depth_until: i64,
    /// Times that are not yet used as a decode time. At most `depth` between calls.
    unused: BinaryHeap<Reverse<i64>>,
    last_dts: Option<i64>,
    highest_pts: i64,
    /// The latest forward step of the highest presentation time, which is at least the frame
    /// interval.
    last_step: Option<i64>,
    /// The furthest that a frame's presentation time has been behind the highest.
    max_lag: i64,
    is_file: bool,
}

impl DecodeClock {
    /// A clock for a file, where a long step forward is a still image and not a jump.
    pub fn for_file() -> Self {
        Self {
            is_file: true,
            ..Self::default()
        }
    }

    /// Takes the depth from new stream parameters.
    pub fn declare(&mut self, depth: Option<usize>) {
        self.declared = depth;
        self.depth = self.depth.max(depth.unwrap_or(0));
    }

    /// Times the next video frame, in decoding order.
    pub fn next(&mut self, pts: i64) -> Times {
        let last_dts = match self.last_dts {
            None => self.start(pts),
            Some(last_dts) if self.is_jump(pts, last_dts) => self.restart(pts, last_dts),
            Some(last_dts) => last_dts,
        };
        self.observe(pts, last_dts);
        let mut times = Times {
            dts: last_dts + 1,
            pts: pts.max(last_dts + 1),
        };
        if pts > last_dts {
            self.unused.push(Reverse(pts));
            while self.unused.len() > self.depth
                && let Some(Reverse(smallest)) = self.unused.pop()
            {
                times.dts = smallest.clamp(times.dts, pts);
            }
        }
        self.last_dts = Some(times.dts);
        times
    }

    fn is_jump(&self, pts: i64, last_dts: i64) -> bool {
        let usual_step = self
            .last_step
            .map_or(SECOND, |last_step| last_step.min(SECOND));
        pts < last_dts - MIN_JUMP_TICKS
            || !self.is_file
                && pts - self.highest_pts > MIN_JUMP_TICKS.max(MAX_B_FRAME_RUN * usual_step)
    }

    fn start(&mut self, pts: i64) -> i64 {
        self.depth = self.declared.unwrap_or(ASSUMED_DEPTH);
        self.depth_until = pts + PROBE_TICKS;
        self.seed(pts, 0)
    }

    /// A jump may come in the middle of a group, with video frames to follow that are shown
    /// earlier.
    fn restart(&mut self, pts: i64, last_dts: i64) -> i64 {
        self.depth_until += pts - self.highest_pts;
        let floor = self.seed(pts, if self.depth == 0 { 0 } else { self.max_lag });
        if pts > last_dts {
            floor.max(last_dts)
        } else {
            floor
        }
    }

    /// Makes up the first `depth` decode times, and returns a time before them all.
    fn seed(&mut self, pts: i64, lead: i64) -> i64 {
        let before = |steps: usize| pts - lead - steps as i64 * ASSUMED_STEP;
        self.unused.clear();
        self.unused
            .extend((1..=self.depth).map(|steps| Reverse(before(steps))));
        self.highest_pts = pts;
        before(self.depth + 1)
    }

    /// Adapts the depth to what the stream does.
    fn observe(&mut self, pts: i64, last_dts: i64) {
        if pts < self.highest_pts {
            self.max_lag = self.max_lag.max(self.highest_pts - pts);
            self.depth_until = pts + DEPTH_HOLD_TICKS;
            if pts < last_dts && self.depth < ASSUMED_DEPTH {
                self.depth += 1;
            }
        } else if pts > self.highest_pts {
            self.last_step = Some(pts - self.highest_pts);
            self.highest_pts = pts;
            if pts >= self.depth_until {
                self.depth = self.declared.unwrap_or(0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const STEP: i64 = SECOND / 25;

    /// Presentation times in decoding order: a key frame, then runs of B-frames as pyramids.
    fn pyramids(runs: &[i64], step: i64) -> Vec<i64> {
        fn between(low: i64, high: i64, order: &mut Vec<i64>) {
            if high - low > 1 {
                let middle = (low + high) / 2;
                order.push(middle);
                between(low, middle, order);
                between(middle, high, order);
            }
        }
        let mut order = vec![0];
        let mut anchor = 0;
        for run in runs {
            order.push(anchor + run + 1);
            between(anchor, anchor + run + 1, &mut order);
            anchor += run + 1;
        }
        order.into_iter().map(|number| number * step).collect()
    }

    fn derive(declared: Option<usize>, pts: &[i64]) -> Vec<Times> {
        let mut clock = DecodeClock::default();
        clock.declare(declared);
        pts.iter().map(|&pts| clock.next(pts)).collect()
    }

    fn assert_faithful(times: &[Times], pts: &[i64]) {
        assert!(
            times
                .iter()
                .zip(pts)
                .all(|(t, &pts)| t.pts == pts && t.dts <= pts),
            "{times:?}"
        );
        assert!(times.is_sorted_by(|a, b| a.dts < b.dts), "{times:?}");
    }

    #[test]
    fn a_stream_that_declares_nothing_settles_on_equal_times_within_a_second() {
        for step in [STEP, SECOND] {
            let pts = pyramids(&[0; 50], step);
            let times = derive(None, &pts);
            assert_faithful(&times, &pts);
            assert!(times.iter().all(|t| t.dts == t.pts || t.pts < SECOND));
        }
    }

    #[test]
    fn b_frames_that_were_denied_cost_the_times_of_one_group() {
        let pts = pyramids(&[3; 10], STEP);
        assert_faithful(&derive(Some(0), &pts)[5..], &pts[5..]);
    }

    #[test]
    fn a_short_step_back_is_absorbed_and_then_forgotten() {
        let pts: Vec<i64> = (0..50)
            .chain(25..2000)
            .map(|number| number * STEP)
            .collect();
        let times = derive(Some(0), &pts);
        assert!(times.is_sorted_by(|a, b| a.dts < b.dts));
        assert_faithful(&times[75..], &pts[75..]);
        assert_eq!(
            times.last(),
            Some(&Times {
                dts: 1999 * STEP,
                pts: 1999 * STEP
            })
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(554), ..Default::default() })]

        #[test]
        fn without_b_frames_the_times_are_equal(mut pts in vec(0..1000 * SECOND, 1..100)) {
            pts.sort_unstable();
            pts.dedup();
            for (times, pts) in derive(Some(0), &pts).into_iter().zip(pts) {
                prop_assert_eq!(times, Times { dts: pts, pts });
            }
        }

        #[test]
        fn b_frames_keep_their_times(runs in vec(0..=7i64, 1..40), step in 1500..=SECOND) {
            let pts = pyramids(&runs, step);
            assert_faithful(&derive(Some(3), &pts), &pts);
        }

        #[test]
        fn undeclared_b_frames_keep_their_times(runs in vec(1..=7i64, 1..40)) {
            let pts = pyramids(&runs, STEP);
            assert_faithful(&derive(None, &pts), &pts);
        }

        #[test]
        fn a_jump_passes_straight_through(
            run in 0..=7i64,
            at in 10..30usize,
            seconds in prop_oneof![-20_000..-3i64, 8..20_000i64],
        ) {
            let mut pts = pyramids(&[run; 40], STEP);
            for pts in pts[at..].iter_mut() { *pts += seconds * SECOND; }
            let times = derive(Some(run.min(3) as usize), &pts);
            assert_faithful(&times[..at], &pts[..at]);
            assert_faithful(&times[at..], &pts[at..]);
            prop_assert!(times.iter().all(|t| t.pts - t.dts < SECOND));
        }

        #[test]
        fn any_times_give_a_valid_order(
            declared in proptest::option::of(0..=16usize),
            pts in vec(-3 * SECOND..3 * SECOND, 1..200),
        ) {
            let times = derive(declared, &pts);
            prop_assert!(times.iter().all(|t| t.dts <= t.pts));
            prop_assert!(times.is_sorted_by(|a, b| a.dts < b.dts || b.pts < a.dts - MIN_JUMP_TICKS));
        }
    }
}
