//! Keeps a failure that repeats from filling the log.

/// Logs a repeated failure once, and its end once.
#[derive(Debug, Default)]
pub struct Outage(Option<String>);

impl Outage {
    pub fn failed(&mut self, what: &str, why: &str) {
        if self.0.as_deref() != Some(why) {
            tracing::warn!("{what}: {why}");
            self.0 = Some(why.to_owned());
        }
    }

    pub fn ended(&mut self, what: &str) {
        if self.0.take().is_some() {
            tracing::info!("{what}: working again");
        }
    }
}
