//! Runs emulated disks on the thread of their emulated machine.
//!
//! A disk's loop cannot move between threads, and a gRPC handler that adds a disk cannot spawn such
//! a task itself. It sends the loop to one local task, which spawns it.

use tokio::sync::mpsc;

/// More disks than a node is ever given at once.
const QUEUE_CAPACITY: usize = 1024;

type Start = Box<dyn FnOnce() + Send>;

/// A handle to the local task. That task ends once all handles are dropped.
#[derive(Clone, Debug)]
pub struct LocalTasks(mpsc::Sender<Start>);

impl LocalTasks {
    /// Starts the local task. The caller must be in a `LocalSet`.
    pub fn start() -> Self {
        let (sender, mut receiver) = mpsc::channel::<Start>(QUEUE_CAPACITY);
        tokio::task::spawn_local(async move {
            while let Some(start) = receiver.recv().await {
                start();
            }
        });
        Self(sender)
    }

    /// Spawns the future that `make` returns as a local task.
    pub fn spawn<F: Future<Output = ()> + 'static>(
        &self,
        make: impl FnOnce() -> F + Send + 'static,
    ) {
        let start = Box::new(|| {
            tokio::task::spawn_local(make());
        });
        self.0
            .try_send(start)
            .expect("the local task is running, and keeps up");
    }
}
