//! The tasks that record, which a gateway must wait for before it stops.
//!
//! The gateway owns the set, and each task holds a clone. A recording that fails while the gateway
//! runs is reported by its own task. One that fails while the gateway stops makes the stop fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use stagger_presentation_client::{Error as ClientError, Recorder};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The running recordings, of cameras and of feeds.
#[derive(Clone, Debug, Default)]
pub struct Recordings {
    tasks: TaskTracker,
    stopping: CancellationToken,
    /// Whether footage could not be stored while stopping.
    has_lost_footage: Arc<AtomicBool>,
}

impl Recordings {
    pub fn count(&self) -> usize {
        self.tasks.len()
    }

    /// A token that [`Self::stop`] cancels. Cancelling it affects no other token.
    pub fn stop_token(&self) -> CancellationToken {
        self.stopping.child_token()
    }

    /// Runs a recording on `runtime`. It must end soon after its [`Self::stop_token`] is cancelled.
    pub fn spawn_on<F>(&self, recording: F, runtime: &Handle) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.tasks.spawn_on(recording, runtime)
    }

    /// Stores all that `recorder` still holds, and remembers a failure for [`Self::stop`].
    pub async fn finish(&self, recorder: Recorder) -> Result<(), ClientError> {
        let finished = recorder.finish().await;
        if finished.is_err() && self.stopping.is_cancelled() {
            self.has_lost_footage.store(true, Ordering::Relaxed);
        }
        finished.map(|_| ())
    }

    /// Ends every recording, and returns whether all that they had received is stored.
    pub async fn stop(&self) -> bool {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        !self.has_lost_footage.load(Ordering::Relaxed)
    }
}
