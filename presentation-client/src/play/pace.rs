//! Hands out frames in real time, a little early so that a player always has some in hand.

use std::time::Duration;

use stagger_model::WallTime;
use tokio::time::Instant;

use super::Event;

/// A wait ends this long before its frame is due.
const MIN_LEAD: Duration = Duration::from_millis(250);
/// A frame goes out at once if it is due within this. So frames go in small bursts, which saves
/// waking for each.
const MAX_LEAD: Duration = Duration::from_millis(500);
/// A consumer that is later than this has paused. It goes on from where it is, and does not race to
/// catch up.
const MAX_LATENESS: Duration = Duration::from_secs(2);

/// The newest frame that has been paced.
#[derive(Clone, Copy, Debug)]
struct Paced {
    /// The wall time at which the frame is decoded.
    time: WallTime,
    due: Instant,
}

/// Delays events until they are nearly due. Video sets the pace, if there is any, and gaps take no
/// time.
#[derive(Debug)]
pub struct Pacer {
    /// The multiple of real time.
    speed: f64,
    min_lead: Duration,
    max_lead: Duration,
    has_video: bool,
    last: Option<Paced>,
    /// Whether a gap has passed since the last frame.
    after_gap: bool,
}

impl Pacer {
    pub fn new(speed: f64) -> Self {
        Self {
            speed,
            min_lead: MIN_LEAD,
            max_lead: MAX_LEAD,
            has_video: false,
            last: None,
            after_gap: false,
        }
    }

    /// Creates a pacer for frames whose timestamps are already scaled to `speed`. In slow motion
    /// the lead is longer, so that a decoder, which holds some frames back, has as many in hand as
    /// at normal speed.
    pub fn retimed(speed: f64) -> Self {
        let slowness = 1.0 / speed.abs().min(1.0);
        Self {
            min_lead: MIN_LEAD.mul_f64(slowness),
            max_lead: MAX_LEAD.mul_f64(slowness),
            ..Self::new(1.0)
        }
    }

    /// Makes the next frame due at once.
    pub fn restart(&mut self) {
        self.last = None;
    }

    /// Returns when `event` should go out. Calling it again for the same event changes nothing.
    pub async fn wait_for(&mut self, event: &Event) {
        let Event::Frame(frame, stamp) = event else {
            self.after_gap = true;
            return;
        };
        self.has_video |= frame.is_video();
        if self.has_video && !frame.is_video() {
            return;
        }
        let now = Instant::now();
        let time = stamp
            .time
            .shifted(frame.dts_nanos().saturating_sub(frame.pts_nanos()));
        let mut paced = match self.last {
            Some(last) if self.after_gap => Paced {
                time,
                due: last.due,
            },
            Some(last) => Paced {
                time: last.time.max(time),
                due: last.due + time.since(last.time).div_f64(self.speed),
            },
            None => Paced { time, due: now },
        };
        if paced.due + MAX_LATENESS < now {
            paced.due = now;
        }
        self.last = Some(paced);
        self.after_gap = false;
        if now + self.max_lead < paced.due {
            tokio::time::sleep_until(paced.due - self.min_lead).await;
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
        let mut pacer = Pacer::new(2.0);
        let start = Instant::now();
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
