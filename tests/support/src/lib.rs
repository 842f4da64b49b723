//! What the tests of the whole product share: sites of real processes, numbered frames, and clients.

pub mod feed;
pub mod grpc;
pub mod http;
mod json;
pub mod media;
mod process;
mod site;

use std::time::{Duration, Instant};

pub use self::json::{find_disk, gap_reasons, is_at_rest, span_seconds, summarize_audit};
pub use self::process::Process;
pub use self::site::{Site, TOKEN};

/// Only a test that is failing waits this long.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let give_up = Instant::now() + WAIT_TIMEOUT;
    loop {
        if let Some(found) = found() {
            return found;
        }
        assert!(Instant::now() < give_up, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
