//! The leader's task that asks the disks for what its catalog may lack, when it has reason to.

use std::sync::Arc;
use std::time::Duration;

use stagger_rpc::failure_log::Outage;
use tokio::sync::Mutex;
use tokio::time::sleep;

use crate::state::State;
use crate::survey::survey;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_DELAY: Duration = Duration::from_secs(5);

pub async fn run(state: Arc<Mutex<State>>) {
    const WHAT: &str = "catching up with the disks";
    let mut outage = Outage::default();
    loop {
        sleep(POLL_INTERVAL).await;
        let Some(witnesses) = state.lock().await.catch_up_witnesses() else {
            continue;
        };
        let found = survey(witnesses).await;
        let silent = found
            .silent
            .first()
            .map(|what| format!("{what} did not answer"));
        let outcome = state.lock().await.catch_up_with(found).await;
        if let Some(why) = outcome
            .err()
            .map(|status| status.message().to_owned())
            .or(silent)
        {
            outage.failed(WHAT, &why);
            sleep(RETRY_DELAY).await;
        }
    }
}
