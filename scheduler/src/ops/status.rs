//! Drives the gathering of the status, and keeps a recent one of a large cluster.

use std::sync::Arc;
use std::time::Duration;

use stagger_proto::v1;
use stagger_rpc::lock;
use tokio::time::{Instant, sleep};

use super::leadership::Leadership;
use crate::core::error::Error;
use crate::core::request::Plan;
use crate::status::gathering::Gathering;
use crate::status::view::OwnReport;

/// With more streams than this, pages are cut from a status that is gathered in the background.
const MAX_FRESH_STREAMS: usize = 2000;
/// The least time between two gatherings in the background.
const MIN_INTERVAL: Duration = Duration::from_secs(2);
/// The most time between two of them.
const MAX_INTERVAL: Duration = Duration::from_secs(20);
/// The pause after such a gathering is this multiple of the time that it took.
const PAUSE_FACTOR: u32 = 10;

/// Gathers the status of the whole cluster.
pub async fn gather(leadership: &Leadership) -> Result<v1::ClusterStatus, Error> {
    leadership
        .core
        .request(|state, attempt| attempt.await_disks(state).map(Plan::reply))
        .await?;
    let options = &leadership.options;
    let mut gathering = Gathering::new(OwnReport {
        url: options.url.clone(),
        standbys: leadership.standbys.borrow().clone(),
        certificate_expires: options.channels.tls().certificate_expiry(),
        write_problem: leadership.store.write_problem(),
        webhook_problems: options
            .webhooks
            .iter()
            .filter_map(|webhook| webhook.problem())
            .collect(),
    });
    loop {
        let is_complete;
        (is_complete, gathering) = leadership
            .view(move |view| (gathering.add_slice(view), gathering))
            .await?;
        if is_complete {
            return Ok(gathering.finish());
        }
    }
}

/// The status of the whole cluster: as it is now if the cluster is small, and otherwise as it
/// lately was.
pub async fn recent(leadership: &Leadership) -> Result<Arc<v1::ClusterStatus>, Error> {
    let snapshot = lock(&leadership.snapshot).clone();
    match snapshot {
        Some(status) => Ok(status),
        None => gather(leadership).await.map(Arc::new),
    }
}

/// Keeps a recent status while the cluster is large. Runs until the task is aborted.
pub async fn keep_snapshot(leadership: Arc<Leadership>) {
    loop {
        let began = Instant::now();
        let is_large = leadership
            .core
            .with_state(|state, _| state.catalog.streams().len() > MAX_FRESH_STREAMS);
        let snapshot = match is_large.await {
            Ok(true) => gather(&leadership).await.ok().map(Arc::new),
            _ => None,
        };
        *lock(&leadership.snapshot) = snapshot;
        sleep((began.elapsed() * PAUSE_FACTOR).clamp(MIN_INTERVAL, MAX_INTERVAL)).await;
    }
}
