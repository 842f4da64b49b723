//! Notices a camera that keeps its connection open but sends no pictures.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use crate::CameraError;

const USUAL_LIMIT: Duration = Duration::from_secs(6);
/// A slow camera must get as far as its second picture to show that it is slow.
const SECOND_PICTURE_LIMIT: Duration = Duration::from_secs(20);
const LONGEST_LIMIT: Duration = Duration::from_secs(60);
/// A goodbye can overtake the last media, which a server sends from another thread.
const GOODBYE_LIMIT: Duration = Duration::from_millis(500);

/// A picture only notes the time. The timer is moved when it fires, once in several seconds.
pub struct Watchdog {
    timer: Pin<Box<Sleep>>,
    last_picture: Instant,
    /// `None` until the first picture.
    last_gap: Option<Duration>,
    limit: Duration,
}

impl Watchdog {
    pub fn new() -> Self {
        let timer = Box::pin(sleep(USUAL_LIMIT));
        Self {
            timer,
            last_picture: Instant::now(),
            last_gap: None,
            limit: USUAL_LIMIT,
        }
    }

    pub fn picture(&mut self, now: Instant) {
        let gap = now - self.last_picture;
        (self.limit, self.last_gap) = match self.last_gap {
            None => (SECOND_PICTURE_LIMIT, Some(Duration::MAX)),
            // One long gap is a stall; two in a row are the camera's habit.
            Some(last) => (
                (3 * gap.min(last)).clamp(USUAL_LIMIT, LONGEST_LIMIT),
                Some(gap),
            ),
        };
        self.last_picture = now;
    }

    /// The camera has said that nothing more will come.
    pub fn goodbye(&mut self, now: Instant) {
        (self.last_picture, self.limit) = (now, GOODBYE_LIMIT);
        self.timer.as_mut().reset(now + GOODBYE_LIMIT);
    }

    pub fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<CameraError> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let (now, deadline) = (Instant::now(), self.last_picture + self.limit);
            if now >= deadline {
                return Poll::Ready(CameraError::Silence(self.limit));
            }
            // The limit can shrink before the timer fires again.
            self.timer.as_mut().reset(deadline.min(now + USUAL_LIMIT));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::time::timeout;

    use super::*;

    /// Sends a picture after each gap, and returns the seconds of silence that it takes to fail.
    async fn patience_after(gaps_ms: &[u64]) -> u64 {
        let mut watchdog = Watchdog::new();
        for &gap in gaps_ms {
            let silence = poll_fn(|cx| watchdog.poll_silence(cx));
            timeout(Duration::from_millis(gap), silence)
                .await
                .expect_err("gave up too soon");
            watchdog.picture(Instant::now());
        }
        let start = Instant::now();
        assert!(poll_fn(|cx| watchdog.poll_silence(cx)).await.is_silence());
        start.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn six_seconds_without_a_picture_are_silence() {
        assert_eq!(patience_after(&[]).await, 6);
        assert_eq!(patience_after(&[40; 400]).await, 6);
        assert_eq!(patience_after(&[40, 40, 5000]).await, 6);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_camera_gets_three_of_its_intervals() {
        assert_eq!(patience_after(&[0, 10_000, 10_000]).await, 30);
    }
}
