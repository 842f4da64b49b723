//! Keeps the retention clock, and the corrections for takes that were recorded under a wrong clock.
//!
//! [`State`] owns the [`Clock`], and stores it every few minutes. A lost or stale stored value can
//! only be behind, so a failure here delays deletion and never hastens it.

use std::time::Duration;

use stagger_model::lifecycle::retention_clock::{
    CLOCK_TOLERANCE, Correction, MAX_RESTART_GAP, RetentionClock,
};
use stagger_model::types::units::format_duration_in_words;
use stagger_model::{StreamId, Take, WallTime};
use stagger_node::manifest::format_time;
use stagger_rpc::now;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::audit::Action;
use crate::catalog::records::{Record, Source, Stream};

/// How often the clock is stored. Well under [`MAX_RESTART_GAP`], so that after a restart wall time
/// is close to the stored time.
const STORE_INTERVAL: Duration = Duration::from_secs(300);
/// Maximum corrections in one stream's rules, which every disk stores.
const MAX_CORRECTIONS: usize = 2048;
/// Maximum corrections waiting for the catalog. Beyond it, takes that need one are refused.
const MAX_UNSAVED: usize = 100_000;
/// Maximum streams whose rules one tick changes, so that heartbeats are not delayed.
const STREAMS_PER_TICK: usize = 16;

/// The running retention clock, by which footage, holds and audit entries expire.
#[derive(Debug)]
pub struct Clock {
    clock: RetentionClock,
    advanced_at: Instant,
    /// When the clock was last stored; `None` if it must be stored at the next tick.
    stored_at: Option<Instant>,
    /// Nanoseconds by which wall time was ahead of the retention clock at the last tick.
    lag: i64,
    /// Whether wall time has jumped while this scheduler ran, so that downtime cannot explain the
    /// lag.
    has_jumped: bool,
    /// Whether any stream may have a correction that is still in doubt.
    has_unsettled: bool,
    /// Corrections that are not yet in their streams' rules. Nothing in those streams expires
    /// meanwhile.
    unsaved: Vec<(StreamId, Correction)>,
}

impl Clock {
    /// Resumes from the `stored` clock. Without one, starts from the `newest` date in the catalog,
    /// or else from wall time.
    pub fn resume(stored: Option<RetentionClock>, newest: Option<WallTime>) -> Self {
        let wall = now();
        let mut clock =
            stored.unwrap_or_else(|| RetentionClock::after(newest.unwrap_or(wall), wall));
        clock.resume(wall);
        Self {
            clock,
            advanced_at: Instant::now(),
            stored_at: None,
            lag: clock.lag(wall),
            has_jumped: false,
            has_unsettled: true,
            unsaved: Vec::new(),
        }
    }

    /// The retention clock's current time.
    pub fn time(&self) -> WallTime {
        self.clock.time() + self.advanced_at.elapsed()
    }

    pub fn has_unsaved(&self, stream: StreamId) -> bool {
        self.unsaved.iter().any(|(other, _)| *other == stream)
    }

    /// Sets the clock back to the `newest` date that a rebuild has found, if it is far beyond that
    /// date.
    pub fn limit_to(&mut self, newest: WallTime) {
        let limited = RetentionClock::after(newest, self.time()).time();
        self.advance();
        self.clock.confirm(limited);
        self.lag = self.clock.lag(now());
        self.stored_at = None;
    }

    /// Advances the retention clock to the present, and returns the wall time.
    fn advance(&mut self) -> WallTime {
        let wall = now();
        let before = std::mem::replace(&mut self.advanced_at, Instant::now());
        self.clock.advance(self.advanced_at - before, wall);
        let lag_before = std::mem::replace(&mut self.lag, self.clock.lag(wall));
        let has_stepped = u128::from(self.lag.abs_diff(lag_before)) > CLOCK_TOLERANCE.as_nanos();
        self.has_jumped = (self.has_jumped || has_stepped) && !self.clock.agrees_with(wall);
        wall
    }

    /// The message for the status while wall time and the retention clock are far apart.
    pub fn mismatch_warning(&self) -> Option<String> {
        let apart = Duration::from_nanos(self.lag.unsigned_abs());
        (apart > MAX_RESTART_GAP).then(|| {
            format!(
                "the scheduler's clock is {} {} the retention clock, by which footage expires; \
                 if it is really {}, run `stagger clock confirm`, and otherwise correct the \
                 machine's clock",
                format_duration_in_words(apart),
                if self.lag > 0 { "ahead of" } else { "behind" },
                format_time(now())
            )
        })
    }

    /// Whether one of the clocks is certainly wrong. Otherwise a lag may only mean that the site
    /// was switched off.
    pub fn is_suspect(&self) -> bool {
        self.has_jumped || self.lag < 0
    }
}

impl State {
    /// Advances the clock, stores it when due, and saves and settles corrections.
    pub(super) async fn review_clock(&mut self) -> Result<(), Status> {
        let wall = self.clock.advance();
        let stored_at = self.clock.stored_at;
        if stored_at.is_none_or(|at| at.elapsed() >= STORE_INTERVAL) {
            self.store_clock().await?;
        }
        self.save_corrections().await?;
        if self.clock.has_unsettled && self.clock.clock.agrees_with(wall) && !self.is_restored {
            self.settle_corrections().await?;
        }
        Ok(())
    }

    async fn store_clock(&mut self) -> Result<(), Status> {
        self.catalog.commit(vec![self.clock.clock.put()]).await?;
        self.clock.stored_at = Some(Instant::now());
        Ok(())
    }

    /// Sets the retention clock to wall time, which an admin has `seen` and confirmed. Returns the
    /// retention clock's previous time.
    pub async fn confirm_clock(&mut self, seen: WallTime) -> Result<WallTime, Status> {
        let wall = self.clock.advance();
        if !(seen..seen + MAX_RESTART_GAP).contains(&wall) {
            return Err(Status::failed_precondition(
                "the scheduler's clock has changed since it was shown; run the command again",
            ));
        }
        let before = self.clock.clock;
        let mut confirmed = before;
        confirmed.confirm(wall);
        self.catalog.commit(vec![confirmed.put()]).await?;
        self.clock.clock = confirmed;
        self.clock.advance();
        Ok(before.time())
    }

    /// Records how far the dates of a new `take` are wrong, given the time on its `recorder`'s
    /// clock.
    pub(super) async fn correct_take(
        &mut self,
        take: &Take,
        recorder: Option<WallTime>,
    ) -> Result<(), Status> {
        let wall = self.clock.advance();
        let stream = self.stream_by_id(take.stream)?;
        let is_known = stream
            .retention
            .corrections
            .iter()
            .any(|known| known.take == take.id);
        let correction = match self.head_of(stream).source {
            Source::Clip { .. } => self.clock.clock.correct_import(take.id, wall),
            _ => self
                .clock
                .clock
                .correct(take.id, recorder.unwrap_or(wall), wall),
        };
        let Some(correction) = correction.filter(|_| !is_known) else {
            return Ok(());
        };
        if self.clock.unsaved.len() >= MAX_UNSAVED {
            return Err(Status::unavailable(
                "the catalog cannot be changed; see `stagger status`",
            ));
        }
        self.clock.unsaved.push((take.stream, correction));
        // Recording must not stop if this fails. The next tick tries again.
        let _ = self.save_corrections().await;
        Ok(())
    }

    /// Moves some of the unsaved corrections into their streams' rules.
    async fn save_corrections(&mut self) -> Result<(), Status> {
        // Saving rules from a backup would make them newer than those on the disks.
        let count = if self.is_restored {
            0
        } else {
            STREAMS_PER_TICK
        };
        for _ in 0..count {
            let Some(&(id, correction)) = self.clock.unsaved.last() else {
                break;
            };
            if let Some(mut stream) = self.streams.get(&id).cloned() {
                stream
                    .retention
                    .corrections
                    .retain(|known| known.take != correction.take);
                stream.retention.corrections.push(correction);
                self.limit_corrections(&mut stream);
                self.save(stream).await?;
                self.clock.has_unsettled |= correction.is_disputed();
            }
            self.clock.unsaved.pop();
        }
        Ok(())
    }

    /// If `stream` has too many corrections, drops the least important: one that hastens deletion,
    /// or else the oldest.
    fn limit_corrections(&mut self, stream: &mut Stream) {
        let corrections = &mut stream.retention.corrections;
        if corrections.len() > MAX_CORRECTIONS {
            let harmless = corrections
                .iter()
                .position(|correction| correction.offset() <= 0);
            corrections.remove(harmless.unwrap_or(0));
            if harmless.is_none() {
                let detail = "its recorder's clock has been wrong for so long that its oldest \
                              footage is now aged by its dates";
                self.record_own_action(Action::Changed, &stream.name, None, detail.into());
            }
        }
    }

    /// Resolves some streams' doubtful corrections, now that wall time and the retention clock
    /// agree.
    async fn settle_corrections(&mut self) -> Result<(), Status> {
        let has_unsettled = |stream: &&Stream| {
            stream
                .retention
                .corrections
                .iter()
                .any(|each| each.is_disputed())
        };
        let streams = Vec::from_iter(
            self.streams
                .values()
                .filter(has_unsettled)
                .take(STREAMS_PER_TICK)
                .map(|stream| stream.id),
        );
        self.clock.has_unsettled = !streams.is_empty();
        if self.clock.has_unsettled {
            // Settling depends on how far the clock has moved, which must survive a restart.
            self.store_clock().await?;
        }
        for id in streams {
            let mut stream = self.stream_by_id(id)?.clone();
            let corrections = stream.retention.corrections.iter();
            stream.retention.corrections = corrections
                .filter_map(|&each| self.clock.clock.settle(each))
                .collect();
            self.save(stream).await?;
        }
        Ok(())
    }
}
