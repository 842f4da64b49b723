//! Hands out frames in real time, a little early so that a player always has some in hand.

use std::time::Duration;

use stagger_model::WallTime;
use tokio::time::Instant;

use super::Event;

/// Frames go out in small bursts, between these two leads, which saves waking for each.
const LEAD: (Duration, Duration) = (Duration::from_millis(250), Duration::from_millis(500));
/// A consumer that has paused for longer goes on from where it is, and does not race to catch up.
const MAX_LATENESS: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Pacer {
    speed: f64,
    lead: (Duration, Duration),
    has_video: bool,
    /// The newest decode time so far, and when it is due.
    last: Option<(WallTime, Instant)>,
    after_gap: bool,
}

impl Pacer {
    pub fn new(speed: f64) -> Self {
        Self {
            speed,
            lead: LEAD,
            has_video: false,
            last: None,
            after_gap: false,
        }
    }

    /// For frames that are timed already to play at `speed`. Slow motion gets as many in hand as
    /// normal play does, since a decoder holds some back.
    pub fn retimed(speed: f64) -> Self {
        let slowness = 1.0 / speed.abs().min(1.0);
        Self {
            lead: (LEAD.0.mul_f64(slowness), LEAD.1.mul_f64(slowness)),
            ..Self::new(1.0)
        }
    }

    /// The next frame is due at once.
    pub fn restart(&mut self) {
        self.last = None;
    }

    /// Returns when `event` should go out. Calling it again for the same event changes nothing.
    pub async fn wait_for(&mut self, event: &Event) {
        let Event::Frame(frame, stamp) = event else {
            return self.after_gap = true;
        };
        self.has_video |= frame.is_video();
        if self.has_video && !frame.is_video() {
            return;
        }
        let now = Instant::now();
        let time = stamp
            .time
            .shifted(frame.dts_nanos().saturating_sub(frame.pts_nanos()));
        let (newest, due) = match self.last {
            Some((_, due)) if std::mem::take(&mut self.after_gap) => (time, due),
            Some((last, due)) => (last.max(time), due + time.since(last).div_f64(self.speed)),
            None => (time, now),
        };
        let due = if due + MAX_LATENESS < now { now } else { due };
        (self.last, self.after_gap) = (Some((newest, due)), false);
        if now + self.lead.1 < due {
            tokio::time::sleep_until(due - self.lead.0).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use stagger_media::{Codec, Frame, Track};
    use stagger_model::GapReason;

    use super::*;
    use crate::{Gap, Stamp};

    fn video_frame(millis: i64) -> Event {
        let track = Track::new(0, Codec::H264, 1000).into();
        let frame = Frame::new(track, millis, true, Default::default());
        Event::Frame(
            frame,
            Stamp {
                sequence: 0,
                time: WallTime(millis * 1_000_000),
            },
        )
    }

    #[tokio::test(start_paused = true)]
    async fn frames_are_never_late_nor_far_ahead_and_gaps_take_no_time() {
        let (mut pacer, start) = (Pacer::new(2.0), Instant::now());
        for frame in 0..500 {
            if frame == 250 {
                let gap = Gap {
                    from: WallTime(0),
                    to: WallTime(0),
                    reason: GapReason::CameraSilent,
                };
                pacer.wait_for(&Event::Gap(gap)).await;
            }
            pacer
                .wait_for(&video_frame(frame * 40 + frame / 250 * 3_600_000))
                .await;
            let early = frame * 20 - start.elapsed().as_millis() as i64;
            assert!(
                (0..=520).contains(&early),
                "frame {frame} is {early} ms early"
            );
        }
    }
}
