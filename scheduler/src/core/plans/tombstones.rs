//! Keeps erased streams and revoked tokens from coming back from an old copy, backup or disk.

use std::collections::BTreeSet;

use stagger_model::DiskId;

use super::decommission::commit_for_cluster;
use super::streams::erasure;
use super::tokens::{change_trust, revocation};
use crate::core::request::{Attempt, Planned, Scope};
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::Tombstone;

/// Stores the tombstones in `found`, and removes the streams and tokens that they name.
pub fn learn_tombstones(
    state: &mut State,
    attempt: &mut Attempt,
    found: &BTreeSet<Tombstone>,
) -> Planned<()> {
    let mut txn = Txn::default();
    let mut has_revoked = false;
    for &tombstone in found {
        // The stream's holds were released before it was erased, whatever this catalog says.
        if let Tombstone::ErasedStream(id) = tombstone
            && let Some(stream) = state.catalog.streams().get(id)
        {
            attempt.claim(Scope::Cluster)?;
            tracing::warn!("\"{}\" was erased, and so is removed again", stream.name);
            txn.push(erasure(state, id));
        } else if let Tombstone::RevokedToken(id) = tombstone
            && let Some(token) = state.catalog.token(id)
        {
            attempt.claim(Scope::Cluster)?;
            tracing::warn!(
                "the token \"{}\" was revoked, and so is removed again",
                token.holder.name
            );
            txn.extend(revocation(id));
            has_revoked = true;
        } else if !state.catalog.tombstones().contains(&tombstone) {
            txn.push(Change::Tombstone(tombstone));
        }
    }
    if has_revoked {
        change_trust(state, &mut txn, |_| {});
    }
    commit_for_cluster(attempt, txn)
}

/// Removes whatever the tombstones of a newly loaded catalog name. A recovery may have added some.
pub fn enforce_tombstones(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    // Version 0.1.0 kept only these records of an erasure.
    let erasing = state
        .catalog
        .removed()
        .keys()
        .map(|&stream| Tombstone::ErasedStream(stream));
    let all = erasing
        .chain(state.catalog.tombstones().iter().copied())
        .collect();
    learn_tombstones(state, attempt, &all)
}

/// The disks in service that may lack a tombstone, or have one that the catalog lacks.
pub fn disks_lacking_tombstones(state: &State) -> impl Iterator<Item = DiskId> {
    let count = state.catalog.tombstones().len();
    let disks = state.membership.disks_in_service().map(|(disk, _)| disk);
    disks.filter(move |&disk| !state.recovery.has_tombstones(disk, count))
}
