//! Keeps a failure that repeats from filling the log.

/// Logs a repeated failure once, and its end once.
#[derive(Debug, Default)]
pub struct FailureLog {
    /// The cause that was last logged; `None` while the task works.
    cause: Option<String>,
}

impl FailureLog {
    /// Logs that `task` has failed, unless it last failed for the same reason.
    pub fn failed(&mut self, task: &str, why: &str) {
        if self.cause.as_deref() != Some(why) {
            tracing::warn!("{task}: {why}");
            self.cause = Some(why.to_owned());
        }
    }

    /// Logs that `task` works again, if it had failed.
    pub fn succeeded(&mut self, task: &str) {
        if self.cause.take().is_some() {
            tracing::info!("{task}: working again");
        }
    }
}
