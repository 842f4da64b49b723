//! The leader's task that scans the disks for changes that a stale catalog may lack.
//!
//! The progress is kept in [`State`]. After a failure the task logs the reason and tries again.

use std::sync::Arc;
use std::time::Duration;

use stagger_rpc::failure_log::FailureLog;
use tokio::sync::Mutex;
use tokio::time::sleep;

use crate::inventory_scan::scan_inventory;
use crate::state::State;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// Runs until the task is aborted. It is idle while the catalog is up to date.
pub async fn run(state: Arc<Mutex<State>>) {
    const WHAT: &str = "catching up with the disks";
    let mut failure_log = FailureLog::default();
    loop {
        sleep(POLL_INTERVAL).await;
        let Some(sources) = state.lock().await.catch_up_sources() else {
            continue;
        };
        let inventory = scan_inventory(sources).await;
        let unresponsive = inventory
            .unresponsive
            .first()
            .map(|what| format!("{what} did not answer"));
        let outcome = state.lock().await.catch_up_with(inventory).await;
        let failure = outcome.err().map(|status| status.message().to_owned());
        if let Some(why) = failure.or(unresponsive) {
            failure_log.failed(WHAT, &why);
            sleep(RETRY_DELAY).await;
        }
    }
}
