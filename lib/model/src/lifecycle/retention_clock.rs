//! The retention clock, by which footage, holds, the archive and the audit log expire.
//!
//! A wall clock can be wrong by years, for seconds or for weeks, and deleting cannot be undone. So
//! the scheduler keeps a clock that advances with monotonic time, and moves towards wall time only
//! slowly. An admin must confirm a real jump. Footage is dated by its recorder's wall clock,
//! so a take whose dates disagree with the retention clock has a [`Correction`].

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::types::time::nanos;
use crate::{Take, TakeId, WallTime};

/// The clock gains or loses on monotonic time by at most one part in this many.
const SLEW_DIVISOR: i64 = 100;
/// A restarting scheduler that finds wall time at most this far ahead assumes that it was stopped
/// for that long.
pub const MAX_RESTART_GAP: Duration = Duration::from_secs(15 * 60);
/// Clocks that differ by less than this count as the same.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);

/// The clock's state, as the catalog stores it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RetentionClock {
    time: WallTime,
    /// Total nanoseconds by which the clock has moved beyond monotonic time.
    gained: i64,
}

impl RetentionClock {
    pub fn new(time: WallTime) -> Self {
        Self { time, gained: 0 }
    }

    /// The clock for a catalog that has none, whose newest entry or footage is dated `evidence`.
    pub fn after(evidence: WallTime, wall: WallTime) -> Self {
        // Takes begin daily, and so the newest may be that old on a site that has never stopped.
        let is_plausible = wall.since(evidence) <= Take::MAX_DURATION + MAX_RESTART_GAP;
        Self::new(if is_plausible { wall } else { evidence })
    }

    pub fn time(self) -> WallTime {
        self.time
    }

    /// The nanoseconds by which `wall` is ahead of this clock; negative if it is behind.
    pub fn lag(self, wall: WallTime) -> i64 {
        wall.0.saturating_sub(self.time.0)
    }

    /// Whether `wall` is within [`CLOCK_TOLERANCE`] of this clock.
    pub fn agrees_with(self, wall: WallTime) -> bool {
        is_negligible(self.lag(wall))
    }

    /// Resumes after a period in which no scheduler ran. Jumps to `wall` only if that is at most
    /// [`MAX_RESTART_GAP`] ahead.
    pub fn resume(&mut self, wall: WallTime) {
        if (0..=nanos(MAX_RESTART_GAP)).contains(&self.lag(wall)) {
            self.confirm(wall);
        }
    }

    /// Advances by `elapsed` monotonic time, and a little towards `wall`.
    pub fn advance(&mut self, elapsed: Duration, wall: WallTime) {
        self.time = self.time + elapsed;
        let max_gain = nanos(elapsed) / SLEW_DIVISOR;
        self.gain(self.lag(wall).clamp(-max_gain, max_gain));
    }

    /// Jumps to `wall`, which an admin has said is right.
    pub fn confirm(&mut self, wall: WallTime) {
        self.gain(self.lag(wall));
    }

    fn gain(&mut self, gain: i64) {
        self.time = self.time.shifted(gain);
        self.gained = self.gained.saturating_add(gain);
    }

    /// The correction for a take whose recorder's clock shows `recorder`, while the scheduler's
    /// shows `wall`. `None` if the take's dates are right.
    pub fn correct(self, take: TakeId, recorder: WallTime, wall: WallTime) -> Option<Correction> {
        let recorder_error = significant(wall.0.saturating_sub(recorder.0));
        let site_error = significant(self.lag(wall).saturating_neg());
        let doubt = Some(ClockDispute {
            site_error,
            gained: self.gained,
        })
        .filter(|_| site_error != 0);
        Correction::new(take, recorder_error, doubt)
    }

    /// The correction for an imported take. A person may have given its date, so the date is only
    /// ever taken to be newer than it says, which deletes nothing early.
    pub fn correct_import(self, take: TakeId, wall: WallTime) -> Option<Correction> {
        self.correct(take, wall, wall)
            .filter(|correction| correction.offset() > 0)
    }

    /// Resolves a disputed correction, once this clock agrees with wall time again. Wall time is
    /// taken to have been right by as much as this clock has moved towards it. Returns `None` if no
    /// correction remains.
    pub fn settle(self, correction: Correction) -> Option<Correction> {
        let Some(ClockDispute { site_error, gained }) = correction.doubt else {
            return Some(correction);
        };
        let left = site_error.saturating_add(self.gained.saturating_sub(gained));
        let left = left.clamp(site_error.min(0), site_error.max(0));
        Correction::new(
            correction.take,
            significant(correction.error.saturating_add(left)),
            None,
        )
    }
}

/// Whether two clocks that differ by `difference` nanoseconds count as the same.
fn is_negligible(difference: i64) -> bool {
    difference.unsigned_abs() < nanos(CLOCK_TOLERANCE).unsigned_abs()
}

/// `difference`, or zero if it is within [`CLOCK_TOLERANCE`].
fn significant(difference: i64) -> i64 {
    if is_negligible(difference) {
        0
    } else {
        difference
    }
}

/// How far the dates of one take are from the retention clock's time when it was recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Correction {
    pub take: TakeId,
    /// The nanoseconds by which the dates are known to be too early; negative if too late.
    error: i64,
    /// Set while it is unknown whether the wall clock or the retention clock was right.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    doubt: Option<ClockDispute>,
}

/// A disagreement between the scheduler's wall clock and the retention clock. Either may prove
/// right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct ClockDispute {
    /// The nanoseconds by which the wall clock was behind.
    site_error: i64,
    /// The nanoseconds that the retention clock had gained when the take began.
    gained: i64,
}

impl Correction {
    fn new(take: TakeId, error: i64, doubt: Option<ClockDispute>) -> Option<Self> {
        (error != 0 || doubt.is_some()).then_some(Self { take, error, doubt })
    }

    /// Whether the correction awaits [`RetentionClock::settle`].
    pub fn is_disputed(self) -> bool {
        self.doubt.is_some()
    }

    /// The nanoseconds to add to the take's dates when ageing it. While the clocks disagree, the
    /// later time counts.
    pub fn offset(self) -> i64 {
        self.error
            .saturating_add(self.doubt.map_or(0, |doubt| doubt.site_error.max(0)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TAKE: TakeId = TakeId(1);
    const NOW: WallTime = WallTime(1_800_000_000_000_000_000);
    const DAY: Duration = Duration::from_secs(86_400);
    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_jump_either_way_moves_the_clock_by_a_hundredth_of_the_time_that_it_lasts() {
        for wrong in [NOW + DAY * 1100, WallTime(0)] {
            let mut clock = RetentionClock::new(NOW);
            clock.resume(wrong);
            clock.advance(SECOND * 100, wrong);
            assert_eq!(clock.lag(NOW + SECOND * 100).abs(), nanos(SECOND));
            clock.advance(SECOND * 100, NOW + SECOND * 200);
            assert_eq!(clock.time(), NOW + SECOND * 200);
        }
    }

    #[test]
    fn a_short_stop_is_believed_and_a_long_one_is_made_up_slowly_or_confirmed() {
        let mut clock = RetentionClock::new(NOW);
        clock.resume(NOW + MAX_RESTART_GAP);
        assert_eq!(clock.time(), NOW + MAX_RESTART_GAP);

        let mut slow = RetentionClock::new(NOW);
        slow.resume(NOW + DAY);
        let mut confirmed = slow;
        slow.advance(DAY * 99, NOW + DAY * 100);
        assert!(!slow.agrees_with(NOW + DAY * 100));
        slow.advance(DAY, NOW + DAY * 101);
        assert!(slow.agrees_with(NOW + DAY * 101));
        confirmed.confirm(NOW + DAY);
        assert_eq!(confirmed.time(), NOW + DAY);
    }

    #[test]
    fn a_recorder_with_a_wrong_clock_is_corrected_at_once() {
        let clock = RetentionClock::new(NOW);
        assert_eq!(clock.correct(TAKE, NOW - SECOND * 59, NOW), None);
        for recorder in [NOW - DAY * 40, NOW + DAY * 40] {
            let correction = clock.correct(TAKE, recorder, NOW).unwrap();
            assert_eq!(recorder.shifted(correction.offset()), NOW);
            assert_eq!(clock.settle(correction), Some(correction));
        }
    }

    #[test]
    fn footage_is_aged_from_the_later_time_until_one_of_the_clocks_gives_way() {
        for wall in [NOW - DAY * 40, NOW + DAY * 40] {
            let clock = RetentionClock::new(NOW);
            let correction = clock.correct(TAKE, wall, wall).unwrap();
            assert_eq!(wall.shifted(correction.offset()), wall.max(NOW));

            let wall_was_wrong = clock.settle(correction).unwrap();
            assert_eq!(wall.shifted(wall_was_wrong.offset()), NOW);

            let mut confirmed = clock;
            confirmed.confirm(wall);
            assert_eq!(confirmed.settle(correction), None);
        }
    }

    #[test]
    fn a_catalog_with_no_clock_believes_wall_time_only_near_its_newest_date() {
        assert_eq!(RetentionClock::after(NOW, NOW + DAY).time(), NOW + DAY);
        assert_eq!(RetentionClock::after(NOW, NOW + DAY * 2).time(), NOW);
        assert_eq!(RetentionClock::after(NOW + DAY * 9, NOW).time(), NOW);
    }

    #[test]
    fn an_import_is_never_made_older_than_its_date() {
        let clock = RetentionClock::new(NOW);
        assert_eq!(clock.correct_import(TAKE, NOW + DAY), None);
        assert_eq!(
            clock
                .correct_import(TAKE, NOW - DAY)
                .map(Correction::offset),
            Some(nanos(DAY))
        );
    }
}
