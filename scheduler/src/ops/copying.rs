//! Waits for the nodes to have what must not be lost or outdated: the catalog's copies, the
//! tombstones and the tokens.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use stagger_model::DiskId;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use stagger_rpc::token::Token;
use tokio::time::timeout;

use super::audit::flush_audit;
use super::leadership::Leadership;
use crate::copies::tombstones::DiskTombstones;
use crate::core::error::Error;
use crate::core::membership::Member;
use crate::core::plans::tombstones::{disks_lacking_tombstones, learn_tombstones};
use crate::core::state::State;
use crate::records::Tombstone;

/// How long a call waits for the disks to store a copy of the catalog.
const COPY_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a call waits for the disks to store new tombstones.
const TOMBSTONE_TIMEOUT: Duration = Duration::from_secs(12);
/// How long a heartbeat waits for the tombstones of its node's disks.
const TOMBSTONE_READ_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a call waits for the running nodes to have new tokens.
const TOKEN_TIMEOUT: Duration = Duration::from_secs(8);

/// Waits up to [`COPY_TIMEOUT`] for the disks to have a copy of the catalog as it is now.
pub async fn flush_copies(leadership: &Leadership) {
    if let Some(tracker) = &leadership.tracker {
        let _ = flush_audit(leadership, None).await;
        let _ = timeout(COPY_TIMEOUT, tracker.flush()).await;
    }
}

/// Waits for every disk in service to store the tombstones of erased streams and revoked tokens.
/// Returns a warning if any has not.
pub async fn store_tombstones(leadership: &Leadership) -> Result<Option<String>, Error> {
    if leadership.tracker.is_none() {
        return Ok(None);
    }
    let storing = leadership.core.wait_for(TOMBSTONE_TIMEOUT, |state, now| {
        state.are_disks_known(now) && disks_lacking_tombstones(state).next().is_none()
    });
    let (stored, ()) = tokio::join!(storing, flush_copies(leadership));
    stored?;
    leadership.core.with_state(|state, _| {
        let lacking = Vec::from_iter(disks_lacking_tombstones(state).map(|disk| disk.to_string()));
        if state.catalog.count_expected_disks() > 0 && lacking.len() == state.membership.count_in_service() {
            Some("no disk has recorded this yet, so it would not outlast a loss of the catalog; \
                 see `stagger status`".into())
        } else {
            (!lacking.is_empty()).then(|| format!("these disks have not recorded this yet: {}", lacking.join(", ")))
        }
    }).await
}

/// Gives the catalog the tombstones that a disk has.
pub async fn learn(leadership: &Leadership, found: BTreeSet<Tombstone>) -> Result<(), Error> {
    leadership
        .core
        .plan(move |state, attempt| learn_tombstones(state, attempt, &found))
        .await
}

/// Reads the tombstones from `disks` of the node at `url`. If a disk fails, the copier reads its
/// tombstones later.
pub async fn learn_from_disks(
    leadership: &Leadership,
    url: &str,
    disks: Vec<DiskId>,
    token: &Token,
) {
    let channels = leadership.options.channels.with_token(token.clone());
    let disks = Vec::from_iter(
        disks
            .into_iter()
            .filter_map(|disk| channels.blob_disk(url, disk).ok()),
    );
    let reads = disks
        .iter()
        .map(|disk| timeout(TOMBSTONE_READ_TIMEOUT, DiskTombstones::read(&**disk)));
    for on_disk in join_all(reads).await.into_iter().flatten().flatten() {
        let _ = learn(leadership, on_disk.found).await;
    }
}

fn nodes_with_stale_tokens(state: &State) -> impl Iterator<Item = &Member> {
    state
        .membership
        .members()
        .filter(|member| member.trust_version() != state.catalog.trust().version)
}

/// Waits for the running nodes to learn of changed tokens. Returns a warning for each node that has
/// not.
pub async fn await_token_propagation(leadership: &Leadership) -> Result<Vec<String>, Error> {
    let propagated = leadership.core.wait_for(TOKEN_TIMEOUT, |state, now| {
        state.is_warmed_up(now) && !nodes_with_stale_tokens(state).any(Member::is_up)
    });
    // Standbys poll for tokens five times a second.
    let (propagated, ()) = tokio::join!(propagated, tokio::time::sleep(HEARTBEAT_INTERVAL / 2));
    propagated?;
    let warning = |member: &Member| {
        format!(
            "{} has not heard of this, and goes by the old tokens until it reaches a scheduler",
            member.node.url
        )
    };
    leadership
        .core
        .with_state(move |state, _| nodes_with_stale_tokens(state).map(warning).collect())
        .await
}
