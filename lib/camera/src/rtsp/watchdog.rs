//! Notices a camera that keeps its connection open but sends no frames.
//!
//! The connection owns the [`Watchdog`], and fails with its error when it fires.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use crate::CameraError;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(6);
/// Timeout after the first frame. A slow camera must get as far as its second to show that it is
/// slow.
const SECOND_FRAME_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_TIMEOUT: Duration = Duration::from_secs(60);
/// Timeout after an RTCP BYE. That can overtake the last media, which a server sends from another
/// thread.
const BYE_TIMEOUT: Duration = Duration::from_millis(500);

/// A timeout on frames that adapts to the camera's frame rate. A frame only notes the time; the
/// timer is moved when it fires, once in several seconds.
pub struct Watchdog {
    timer: Pin<Box<Sleep>>,
    last_frame: Instant,
    /// The time between the last two frames; `None` until the first frame.
    last_gap: Option<Duration>,
    /// The timeout in use.
    limit: Duration,
}

impl Watchdog {
    /// The camera has `start_timeout` to send its first frame.
    pub fn new(start_timeout: Duration) -> Self {
        let timer = Box::pin(sleep(DEFAULT_TIMEOUT));
        Self {
            timer,
            last_frame: Instant::now(),
            last_gap: None,
            limit: start_timeout,
        }
    }

    /// Notes that a frame has arrived.
    pub fn on_frame(&mut self, now: Instant) {
        let gap = now - self.last_frame;
        if let Some(last_gap) = self.last_gap {
            // One long gap is a stall; two in a row are the camera's frame rate.
            self.limit = (3 * gap.min(last_gap)).clamp(DEFAULT_TIMEOUT, MAX_TIMEOUT);
            self.last_gap = Some(gap);
        } else {
            self.limit = SECOND_FRAME_TIMEOUT;
            self.last_gap = Some(Duration::MAX);
        }
        self.last_frame = now;
    }

    /// Shortens the timeout, as the camera has said that nothing more will come.
    pub fn on_bye(&mut self, now: Instant) {
        self.last_frame = now;
        self.limit = BYE_TIMEOUT;
        self.timer.as_mut().reset(now + BYE_TIMEOUT);
    }

    /// Ready, with the error to report, once no frame has come for the timeout.
    pub fn poll_stall(&mut self, cx: &mut Context<'_>) -> Poll<CameraError> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let now = Instant::now();
            let deadline = self.last_frame + self.limit;
            if now >= deadline {
                return Poll::Ready(CameraError::Stalled(self.limit));
            }
            // The limit can shrink before the timer fires again.
            self.timer
                .as_mut()
                .reset(deadline.min(now + DEFAULT_TIMEOUT));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::time::timeout;

    use super::*;

    /// Sends a video frame after each gap, and returns the seconds of silence that it takes to
    /// fail.
    async fn timeout_after(gaps_ms: &[u64]) -> u64 {
        let mut watchdog = Watchdog::new(Duration::from_secs(15));
        for &gap in gaps_ms {
            let stall = poll_fn(|cx| watchdog.poll_stall(cx));
            timeout(Duration::from_millis(gap), stall)
                .await
                .expect_err("gave up too soon");
            watchdog.on_frame(Instant::now());
        }
        let start = Instant::now();
        assert!(poll_fn(|cx| watchdog.poll_stall(cx)).await.is_stalled());
        start.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn six_seconds_without_a_frame_are_silence() {
        assert_eq!(timeout_after(&[14_000, 40, 40]).await, 6);
        assert_eq!(timeout_after(&[40; 400]).await, 6);
        assert_eq!(timeout_after(&[40, 40, 5000]).await, 6);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_camera_gets_its_time_to_start_and_then_three_of_its_intervals() {
        assert_eq!(timeout_after(&[]).await, 15);
        assert_eq!(timeout_after(&[0, 10_000, 10_000]).await, 30);
    }
}
