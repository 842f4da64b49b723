//! The leader's task that scans the disks for changes that a stale catalog may lack.
//!
//! The progress is kept in the core. After a failure the task logs the reason and tries again.

use std::sync::Arc;
use std::time::Duration;

use stagger_model::DiskId;
use stagger_proto::ticket::TicketClaims;
use stagger_rpc::failure_log::FailureLog;
use stagger_rpc::monotonic_now;
use tokio::time::sleep;

use super::inventory_scan::{ScanSources, scan_inventory};
use super::leadership::Leadership;
use super::rebuild::merge;
use crate::core::archive::ArchiveGateway;
use crate::core::error::Error;
use crate::core::membership::Service;
use crate::core::plans::Outline;
use crate::core::plans::catch_up::{note_scanned, readopt_recorder};
use crate::core::recovery::Scanned;
use crate::core::request::{Attempt, Halt, Plan, Planned, Topic};
use crate::core::state::State;

/// The pause between rounds while some disk or the archive is away.
const ROUND_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// Runs until the task is aborted. It is idle while the catalog is up to date.
pub async fn run(leadership: Arc<Leadership>) {
    let mut failure_log = FailureLog::default();
    loop {
        if let Err(error) = round(&leadership).await {
            failure_log.failed("catching up with the disks", &error.to_string());
            sleep(RETRY_DELAY).await;
        }
        sleep(ROUND_INTERVAL).await;
    }
}

/// The disks that have yet to be scanned or, once there are none, a gateway with the archive.
type Unscanned = (Vec<(DiskId, Service)>, Option<ArchiveGateway>);

/// Waits for a catch-up to be due, and answers with what it has to scan.
fn unscanned(state: &mut State, attempt: &mut Attempt) -> Planned<Unscanned> {
    let scanned = state
        .recovery
        .scanned()
        .ok_or(Halt::Wait(Topic::Commit, None))?;
    attempt.await_disks(state)?;
    let disks = state
        .membership
        .disks_in_service()
        .filter(|(disk, _)| !scanned.disks.contains(disk));
    let disks = Vec::from_iter(disks.map(|(disk, service)| (disk, service.clone())));
    let gateway = state
        .archive
        .serving(state.catalog.archive())
        .first()
        .copied()
        .cloned();
    let gateway = gateway.filter(|_| disks.is_empty() && !scanned.has_archive);
    Ok(Plan::reply((disks, gateway)))
}

async fn round(leadership: &Leadership) -> Result<(), Error> {
    let (disks, gateway) = leadership.core.plan(unscanned).await?;
    let of_disk = |(disk, Service { node, url, .. })| {
        Some((disk, url.to_string(), leadership.channels_to(node, &url)?))
    };
    let of_gateway = |gateway: ArchiveGateway| {
        let channels = leadership.channels_to(gateway.node, &gateway.url)?;
        Some((gateway.archive?, gateway.url, channels))
    };
    let sources = ScanSources {
        disks: disks.into_iter().filter_map(of_disk).collect(),
        archive: gateway.and_then(of_gateway),
    };
    let inventory = Arc::new(scan_inventory(sources).await);
    let scanned = Scanned {
        disks: inventory.answered.clone(),
        has_archive: inventory.archive.is_some() && inventory.unresponsive.is_empty(),
    };
    if !scanned.disks.is_empty() || scanned.has_archive {
        merge(leadership, &inventory, false, &mut Outline::default()).await?;
    }
    leadership
        .core
        .plan(move |state, attempt| Ok(note_scanned(state, attempt.now, &scanned)))
        .await?;
    match inventory.unresponsive.first() {
        Some(what) => Err(Error::Unavailable(format!("{what} did not answer"))),
        None => Ok(()),
    }
}

/// Makes the grant with these verified `claims` its stream's recorder, if a stale catalog has lost it.
pub async fn readopt(leadership: &Leadership, claims: &TicketClaims) -> Result<(), Error> {
    if leadership.readopts_until <= monotonic_now() {
        return Ok(());
    }
    let claims = claims.clone();
    leadership
        .core
        .plan(move |state, attempt| readopt_recorder(state, attempt, &claims))
        .await
}
