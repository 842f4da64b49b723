//! Lets a command run inside another program, with that program's files and stop signal in place of
//! the process's.

use std::fs::File;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

tokio::task_local! {
    static CURRENT: Arc<Embedding>;
}

/// What an embedded command has in place of a process's standard streams and signals. It has no
/// standard input, so it asks no questions.
#[derive(Debug)]
pub struct Embedding {
    pub stdout: File,
    pub stderr: File,
    /// Cancelling this asks for a clean stop, as Ctrl-C does.
    pub stop: CancellationToken,
}

impl Embedding {
    /// The embedding of the running task, or `None` if the command has the process to itself.
    pub(crate) fn current() -> Option<Arc<Self>> {
        CURRENT.try_with(Arc::clone).ok()
    }

    /// Runs `command` with this embedding as the current one. Tasks that it spawns do not inherit
    /// it.
    pub(crate) async fn scope<T>(self, command: impl Future<Output = T>) -> T {
        CURRENT.scope(Arc::new(self), command).await
    }
}
