//! The retention clock, and the corrections for takes that were recorded under a wrong clock.
//!
//! The core owns the [`Clock`], and stores it every few minutes. A lost or stale stored value can
//! only be behind, so a failure here delays deletion and never hastens it.

use std::collections::BTreeMap;
use std::time::Duration;

use stagger_model::lifecycle::retention_clock::{
    CLOCK_TOLERANCE, Correction, MAX_RESTART_GAP, RetentionClock,
};
use stagger_model::{MonoTime, StreamId, WallTime};

use crate::core::context::Now;
use crate::core::error::Error;

/// How often the clock is stored. Well under [`MAX_RESTART_GAP`], so that after a restart wall time
/// is close to the stored time.
const STORE_INTERVAL: Duration = Duration::from_secs(300);
/// Maximum corrections waiting for the catalog. Beyond it, takes that need one are refused.
const MAX_UNSAVED: usize = 100_000;

/// The running retention clock, by which footage, holds and audit entries expire.
#[derive(Debug)]
pub struct Clock {
    clock: RetentionClock,
    advanced_at: MonoTime,
    /// When the clock was last stored; `None` if it must be stored at once.
    stored_at: Option<MonoTime>,
    /// Nanoseconds by which wall time was ahead of the retention clock when that last advanced.
    lag: i64,
    /// Whether wall time has jumped in this term, so that downtime cannot explain the lag.
    has_jumped: bool,
    /// Whether any stream may have a correction that is still in doubt.
    has_unsettled: bool,
    /// Corrections that are not yet in their streams' rules. Nothing in those streams expires
    /// meanwhile.
    unsaved: BTreeMap<StreamId, Vec<Correction>>,
    unsaved_count: usize,
}

impl Clock {
    /// Resumes from the `stored` clock. Without one, starts from the `newest` date in the catalog,
    /// or else from wall time.
    pub fn resume(stored: Option<RetentionClock>, newest: Option<WallTime>, now: Now) -> Self {
        let mut clock =
            stored.unwrap_or_else(|| RetentionClock::after(newest.unwrap_or(now.wall), now.wall));
        clock.resume(now.wall);
        Self {
            clock,
            advanced_at: now.mono,
            stored_at: None,
            lag: clock.lag(now.wall),
            has_jumped: false,
            has_unsettled: true,
            unsaved: BTreeMap::new(),
            unsaved_count: 0,
        }
    }

    /// The retention clock's time.
    pub fn time(&self, now: Now) -> WallTime {
        self.clock.time() + now.since(self.advanced_at)
    }

    /// Advances the retention clock to the present, and returns it.
    pub fn advance(&mut self, now: Now) -> RetentionClock {
        self.clock.advance(now.since(self.advanced_at), now.wall);
        self.advanced_at = now.mono;
        let lag_before = std::mem::replace(&mut self.lag, self.clock.lag(now.wall));
        let has_stepped = u128::from(self.lag.abs_diff(lag_before)) > CLOCK_TOLERANCE.as_nanos();
        self.has_jumped = (self.has_jumped || has_stepped) && !self.clock.agrees_with(now.wall);
        self.clock
    }

    /// Sets the retention clock to `time`, which an admin has confirmed.
    pub fn confirm(&mut self, time: WallTime, now: Now) {
        self.advance(now);
        self.clock.confirm(time);
        self.advance(now);
    }

    /// Sets the clock back to the `newest` date that a rebuild has found, if it is far beyond that
    /// date.
    pub fn limit_to(&mut self, newest: WallTime, now: Now) {
        let limited = RetentionClock::after(newest, self.time(now)).time();
        self.advance(now);
        self.clock.confirm(limited);
        self.lag = self.clock.lag(now.wall);
        self.stored_at = None;
    }

    pub fn is_due_for_storing(&self, now: Now) -> bool {
        self.stored_at
            .is_none_or(|at| now.since(at) >= STORE_INTERVAL)
    }

    pub fn note_stored(&mut self, now: Now) {
        self.stored_at = Some(now.mono);
    }

    /// Nanoseconds by which wall time is ahead of the retention clock, if the two are far apart.
    pub fn mismatch(&self) -> Option<i64> {
        Some(self.lag).filter(|lag| Duration::from_nanos(lag.unsigned_abs()) > MAX_RESTART_GAP)
    }

    /// Whether one of the clocks is certainly wrong. Otherwise a lag may only mean that the site
    /// was switched off.
    pub fn is_suspect(&self) -> bool {
        self.has_jumped || self.lag < 0
    }

    /// Whether doubtful corrections can be settled, and some may be left.
    pub fn can_settle(&self, now: Now) -> bool {
        self.has_unsettled && self.clock.agrees_with(now.wall)
    }

    pub fn note_all_settled(&mut self) {
        self.has_unsettled = false;
    }

    /// The corrections of `stream` that are not yet in its rules.
    pub fn unsaved_of(&self, stream: StreamId) -> &[Correction] {
        self.unsaved.get(&stream).map_or(&[], Vec::as_slice)
    }

    pub fn has_unsaved(&self, stream: StreamId) -> bool {
        self.unsaved.contains_key(&stream)
    }

    pub fn streams_with_unsaved(&self) -> impl Iterator<Item = StreamId> {
        self.unsaved.keys().copied()
    }

    pub fn add_unsaved(&mut self, stream: StreamId, correction: Correction) -> Result<(), Error> {
        if self.unsaved_count >= MAX_UNSAVED {
            return Err(Error::Unavailable(
                "the catalog cannot be changed; see `stagger status`".into(),
            ));
        }
        if self
            .unsaved_of(stream)
            .iter()
            .all(|known| known.take != correction.take)
        {
            self.unsaved.entry(stream).or_default().push(correction);
            self.unsaved_count += 1;
        }
        Ok(())
    }

    /// Notes that the first `count` unsaved corrections of `stream` need no saving any more.
    pub fn note_saved(&mut self, stream: StreamId, count: usize) {
        let mut unsaved = self.unsaved.remove(&stream).unwrap_or_default();
        for saved in unsaved.drain(..count.min(unsaved.len())) {
            self.has_unsettled |= saved.is_disputed();
            self.unsaved_count -= 1;
        }
        if !unsaved.is_empty() {
            self.unsaved.insert(stream, unsaved);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const YEAR: Duration = Duration::from_secs(365 * 86_400);

    #[test]
    fn a_jump_of_wall_time_ages_nothing_until_it_is_confirmed() {
        let start = Now {
            mono: Duration::from_secs(100),
            wall: WallTime(0) + 50 * YEAR,
        };
        let mut clock = Clock::resume(None, None, start);
        let jumped = Now {
            mono: start.mono + Duration::from_secs(1),
            wall: start.wall + YEAR,
        };
        clock.advance(jumped);
        assert!(clock.time(jumped) < start.wall + Duration::from_secs(2));
        assert!(clock.is_suspect() && clock.mismatch().is_some() && !clock.can_settle(jumped));

        clock.confirm(jumped.wall, jumped);
        assert_eq!(clock.time(jumped), jumped.wall);
        assert!(!clock.is_suspect() && clock.mismatch().is_none() && clock.can_settle(jumped));
    }
}
