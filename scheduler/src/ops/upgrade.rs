//! Upgrades a version 1 catalog: removes the secrets that it stored unencrypted, and lists each
//! stream's rings. A step that fails is tried again, and the next leader does what is left.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use stagger_model::StreamId;
use stagger_model::types::camera_url::redact_paths;
use stagger_rpc::failure_log::FailureLog;

use super::leadership::Leadership;
use super::takes::forget_takes;
use crate::core::error::Error;
use crate::core::request::{Plan, Scope, Topic};
use crate::core::txn::{Change, Txn};
use crate::records::audit::{AuditCategory, AuditEvent};
use crate::records::vault::SigningKey;
use crate::records::{self, AuditHour, Format, MAX_EDITS, Record, Stream};
use crate::store::loading::load;

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// How many streams are upgraded at once, so that they share commits.
const CONCURRENT_STREAMS: usize = 32;

/// Runs until the catalog is upgraded. `exposed_urls` are the cameras whose stored rules show their
/// URLs' paths.
pub async fn run(leadership: Arc<Leadership>, exposed_urls: Vec<StreamId>) {
    let upgrade = async || {
        leadership
            .core
            .plan(|state, attempt| attempt.await_warm_up(state).map(Plan::reply))
            .await?;
        tokio::try_join!(
            seal_signing_key(&leadership),
            upgrade_streams(&leadership, &exposed_urls)
        )
    };
    let mut failure_log = FailureLog::default();
    while let Err(error) = upgrade().await {
        failure_log.failed("upgrading the catalog", &error.to_string());
        tokio::time::sleep(RETRY_DELAY).await;
    }
}

async fn seal_signing_key(leadership: &Leadership) -> Result<(), Error> {
    let stored = leadership
        .core
        .with_state(|state, _| state.catalog.cluster().signing_key.clone());
    let SigningKey::Clear { signing_seed } = stored.await? else {
        return Ok(());
    };
    leadership.keys.await_unlock().await;
    // This comes first, since the encrypted key marks the catalog as upgraded.
    hide_audited_paths(leadership).await?;
    let sealed = SigningKey::sealed(&signing_seed, leadership.keys.vault()?);
    leadership
        .core
        .plan(move |state, attempt| {
            attempt.claim(Scope::Cluster)?;
            let mut cluster = state.catalog.cluster().clone();
            cluster.signing_key = sealed.clone();
            let format = Format {
                version: records::VERSION,
            };
            Ok(Plan::commit(Txn::from_iter([
                Change::Other(format.put()),
                Change::Cluster(cluster),
            ])))
        })
        .await
}

/// Redacts the paths of camera URLs in the audit log.
async fn hide_audited_paths(leadership: &Leadership) -> Result<(), Error> {
    let buckets = leadership
        .core
        .with_state(|state, _| Vec::from_iter(state.audit.buckets()))
        .await?;
    for (category, hour) in buckets
        .into_iter()
        .filter(|(category, _)| *category == AuditCategory::Changes)
    {
        let mut changes = Vec::new();
        for event in
            load::<AuditEvent>(&*leadership.store, &AuditHour::id_of(category, hour)).await?
        {
            let detail = redact_paths(&event.detail);
            if detail != event.detail {
                changes.push(Change::Other(AuditEvent { detail, ..event }.put()));
            }
        }
        for some in changes.chunks(MAX_EDITS - 1) {
            let txn: Txn = some.iter().cloned().collect();
            leadership
                .core
                .plan(move |_, _| Ok(Plan::commit(txn.clone())))
                .await?;
        }
    }
    Ok(())
}

async fn upgrade_streams(leadership: &Leadership, exposed_urls: &[StreamId]) -> Result<(), Error> {
    let revising = Vec::from_iter(
        exposed_urls
            .iter()
            .map(|&camera| revise(leadership, camera)),
    );
    stream::iter(revising)
        .buffer_unordered(CONCURRENT_STREAMS)
        .try_collect::<()>()
        .await?;
    let unlisted = leadership
        .core
        .with_state(|state, _| state.catalog.streams().on_ring(None).clone());
    let listing = Vec::from_iter(
        unlisted
            .await?
            .into_iter()
            .map(|stream| forget_takes(leadership, stream, &[])),
    );
    stream::iter(listing)
        .buffer_unordered(CONCURRENT_STREAMS)
        .try_collect()
        .await
}

/// Gives a camera a new revision, so that the disks and the archive replace their copies of its
/// rules.
async fn revise(leadership: &Leadership, camera: StreamId) -> Result<(), Error> {
    leadership
        .core
        .plan(move |state, attempt| {
            // Rules saved from a backup would pass for newer than those on the disks.
            attempt.require(!state.recovery.is_stale(), Topic::Cluster)?;
            let mut txn = Txn::default();
            if let Some(camera) = state.catalog.streams().get(camera) {
                attempt.claim_family(&camera.name)?;
                txn.put_stream(Arc::new(Stream {
                    revision: camera.revision + 1,
                    ..Stream::clone(camera)
                }));
            }
            Ok(Plan::commit(txn))
        })
        .await
}
