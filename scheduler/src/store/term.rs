//! The period during which a scheduler may act as the leader.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// A leader's term. Clones share the same state.
///
/// The term expires by the local clock, so a process that was paused knows on waking that it no
/// longer leads, without asking anyone.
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

    /// A term that never expires, for a scheduler that is its catalog's only user.
    pub fn unlimited() -> Self {
        Self::until(Instant::now() + Duration::from_secs(100 * 365 * 24 * 3600))
    }

    pub fn is_running(&self) -> bool {
        !self.ended.is_cancelled() && Instant::now() < *self.until.borrow()
    }

    /// Ends the term now, for all clones.
    pub fn end(&self) {
        self.ended.cancel();
    }
}

#[cfg(feature = "etcd")]
impl Term {
    /// Moves the end of the term to `until`. A term that has already ended stays ended.
    pub fn extend(&self, until: Instant) {
        if self.is_running() {
            self.until.send_replace(until);
        }
    }

    /// Waits until the term has expired or been ended.
    pub async fn over(&self) {
        while self.is_running() {
            let until = *self.until.borrow();
            self.ended
                .run_until_cancelled(tokio::time::sleep_until(until))
                .await;
        }
    }
}
