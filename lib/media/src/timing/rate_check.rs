//! Finds the true rate of a track whose SDP may state a wrong one, before any of it is recorded.
//!
//! Later corrections can date a track truly, but cannot restore its pitch, or take back frames that
//! were dated too late. The track's receiver owns the [`RateCheck`], and holds the track's first
//! frames until it has decided. Times are in nanoseconds.

const MILLISECOND: i64 = 1_000_000;
/// A camera may begin with a burst, so what comes within this time is not measured.
const WARM_UP: i64 = 80 * MILLISECOND;
/// A rate that looks right is accepted after measuring for this long.
const MIN_SPAN: i64 = 200 * MILLISECOND;
/// The check ends this long after the first frame.
const MAX_DURATION: i64 = 2500 * MILLISECOND;
/// A rate within this factor of another counts as that one.
const TOLERANCE: f64 = 1.12;
/// Maximum frames that are measured, and so held.
const MAX_POINTS: usize = 1024;
/// The rates at which cameras sample audio, or count time.
const USUAL_RATES: [u32; 11] = [
    1000, 8000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 90_000, 1_000_000,
];

/// How far a track had got at one arrival.
#[derive(Clone, Copy, Debug)]
struct Point {
    arrival: i64,
    /// Samples or ticks since any fixed moment.
    count: i64,
}

/// The rate between the first and the last of `points`, if those are far enough apart.
fn rate_over(points: &[Point]) -> Option<f64> {
    let (first, last) = points.first().zip(points.last())?;
    let span = Some(last.arrival - first.arrival).filter(|&span| span >= MIN_SPAN)?;
    Some(last.count.saturating_sub(first.count) as f64 * 1e9 / span as f64)
}

fn is_near(measured: f64, rate: u32) -> bool {
    (1.0 / TOLERANCE..TOLERANCE).contains(&(measured / f64::from(rate)))
}

/// Measures the samples or the ticks of one track against their arrival.
#[derive(Debug)]
pub struct RateCheck {
    declared: u32,
    points: Vec<Point>,
}

impl RateCheck {
    pub fn new(declared: u32) -> Self {
        Self {
            declared,
            points: Vec::new(),
        }
    }

    /// Notes that the track had reached `count` at `arrival`.
    pub fn observe(&mut self, count: i64, arrival: i64) {
        // With B-frames, timestamps also step back.
        let count = self
            .points
            .last()
            .map_or(count, |last| last.count.max(count));
        self.points.push(Point { arrival, count });
    }

    /// When [`Self::verdict`] gives a rate at the latest; `None` before the first frame.
    pub fn deadline(&self) -> Option<i64> {
        Some(self.points.first()?.arrival + MAX_DURATION)
    }

    /// The track's rate; `None` if it is too soon to say. It is the declared one unless the track has
    /// kept steadily to another that is usual.
    pub fn verdict(&self, now: i64) -> Option<u32> {
        let start = self.points.first()?.arrival + WARM_UP;
        let measured = &self.points[self.points.partition_point(|point| point.arrival < start)..];
        if rate_over(measured).is_some_and(|rate| is_near(rate, self.declared)) {
            return Some(self.declared);
        }
        if now < self.deadline()? && self.points.len() < MAX_POINTS {
            return None;
        }
        let (early, late) = measured.split_at(measured.len() / 2);
        let is_steady_at = |&rate: &u32| {
            [early, late]
                .into_iter()
                .all(|half| rate_over(half).is_some_and(|measured| is_near(measured, rate)))
        };
        let mut usual = USUAL_RATES
            .into_iter()
            .filter(is_steady_at)
            .collect::<Vec<_>>();
        let overall = rate_over(measured).unwrap_or_default();
        usual.sort_by_key(|&rate| (f64::from(rate) - overall).abs() as u64);
        Some(usual.first().copied().unwrap_or(self.declared))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on a track that has the rate `actual`, and the milliseconds that it took. `arrival`
    /// gives the time at which each 40 ms of it come.
    fn verdict(declared: u32, actual: i64, arrival: impl Fn(i64) -> i64) -> (u32, i64) {
        let mut check = RateCheck::new(declared);
        let found = (0..).find_map(|number| {
            let now = arrival(number * 40);
            check.observe(actual * number / 25, now * MILLISECOND);
            Some((check.verdict(now * MILLISECOND)?, now))
        });
        found.unwrap()
    }

    #[test]
    fn a_right_rate_is_accepted_at_once_even_after_a_burst() {
        assert_eq!(verdict(8000, 8000, |sent| sent), (8000, 280));
        assert_eq!(
            verdict(8000, 8000, |sent| (sent - 2000).max(0)),
            (8000, 280)
        );
    }

    #[test]
    fn a_wrong_rate_is_replaced_by_the_usual_one_that_the_track_keeps_to() {
        let jitter = |sent| sent + sent * 7919 % 30;
        for (declared, actual) in [
            (8000, 16_000),
            (16_000, 8000),
            (30_000, 90_000),
            (48_000, 24_000),
            (8000, 44_100),
        ] {
            assert_eq!(verdict(declared, actual, jitter).0, actual as u32);
        }
    }

    #[test]
    fn a_link_that_catches_up_is_not_taken_for_a_wrong_rate() {
        let catching_up = |sent: i64| (sent / 2).max(sent - 1500);
        assert_eq!(verdict(8000, 8000, catching_up).0, 8000);
    }
}
