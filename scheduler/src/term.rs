//! For how long a scheduler may act as the leader.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// It runs out by the clock, so a process that was paused knows on waking, with no word from anyone.
#[derive(Clone, Debug)]
pub struct Term {
    until: watch::Sender<Instant>,
    ended: CancellationToken,
}

impl Term {
    pub fn until(until: Instant) -> Self {
        Self {
            until: watch::Sender::new(until),
            ended: CancellationToken::new(),
        }
    }

    /// Of a scheduler that has a catalog to itself.
    pub fn for_life() -> Self {
        Self::until(Instant::now() + Duration::from_secs(100 * 365 * 24 * 3600))
    }

    pub fn is_running(&self) -> bool {
        !self.ended.is_cancelled() && Instant::now() < *self.until.borrow()
    }

    pub fn end(&self) {
        self.ended.cancel();
    }
}

#[cfg(feature = "etcd")]
impl Term {
    /// One that has run out stays so.
    pub fn extend(&self, until: Instant) {
        if self.is_running() {
            self.until.send_replace(until);
        }
    }

    pub async fn over(&self) {
        while self.is_running() {
            let until = *self.until.borrow();
            self.ended
                .run_until_cancelled(tokio::time::sleep_until(until))
                .await;
        }
    }
}
