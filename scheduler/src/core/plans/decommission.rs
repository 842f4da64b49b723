//! Decommissions disks, through the list of substitutions that redirect their footage.
//!
//! A disk is decommissioned when it is drained, lost, or away for too long. The substitutions are
//! in the catalog. Absences are timed in memory, so a new leader starts each wait afresh.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stagger_model::layout::placement::{Candidate, substitution_targets};
use stagger_model::layout::substitution::{Substitution, SubstitutionCause};
use stagger_model::{DiskId, Layout, Redundancy};

use crate::core::request::{Attempt, Plan, Planned, Scope};
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::{Disk, StoredSubstitution};

/// Any repair that began before a substitution was undone has stopped after this time.
const UNDO_GRACE_PERIOD: Duration = Duration::from_secs(600);

/// Substitutions and disk records that are committed together.
#[derive(Debug, Default)]
pub struct DiskChanges {
    pub substitutions: Vec<StoredSubstitution>,
    pub disks: Vec<Disk>,
}

impl DiskChanges {
    /// The transaction that stores the changes with a new epoch. The plan must have claimed the
    /// cluster.
    pub fn into_txn(self, state: &State) -> Txn {
        let count = self.substitutions.len() as u64;
        let epoch = (count > 0).then(|| Change::Epoch(state.catalog.arrangement().epoch() + count));
        let substitutions = self.substitutions.into_iter().map(Change::Substitution);
        substitutions
            .chain(self.disks.into_iter().map(Change::Disk))
            .chain(epoch)
            .collect()
    }
}

/// Commits `txn` with the whole cluster claimed. An empty one holds nobody up.
pub fn commit_for_cluster(attempt: &mut Attempt, txn: Txn) -> Planned<()> {
    if !txn.is_empty() {
        attempt.claim(Scope::Cluster)?;
    }
    Ok(Plan::commit(txn))
}

/// Adds to `changes` a substitution that spreads the footage of disk `from` over the disks
/// `to`.
pub fn substitute(
    state: &State,
    changes: &mut DiskChanges,
    from: DiskId,
    cause: SubstitutionCause,
    to: &[Candidate<'_>],
) {
    let targets: Vec<_> = to
        .iter()
        .filter(|each| each.disk != from)
        .copied()
        .collect();
    let to = substitution_targets(&targets);
    let wanted: BTreeSet<_> = to
        .iter()
        .chain([&from])
        .filter_map(|&disk| state.disks().domain_of(disk))
        .collect();
    let mut domains = BTreeMap::<_, Vec<_>>::new();
    for disk in state.catalog.expected_disks() {
        if let Some(domain) = state.disks().domain_of(disk.id)
            && wanted.contains(domain)
        {
            domains.entry(domain).or_default().push(disk.id);
        }
    }
    let number = state.catalog.arrangement().epoch() + 1 + changes.substitutions.len() as u64;
    let substitution = Substitution {
        number,
        cause,
        from,
        to,
        domains: domains.into_values().collect(),
    };
    changes.substitutions.push(StoredSubstitution {
        substitution,
        is_undone: false,
    });
}

/// Adds to `changes` the undoing of the decommissioning of `disk`, so that its footage returns
/// to it.
pub fn undo(state: &State, changes: &mut DiskChanges, disk: DiskId) {
    let undone = |each: &Substitution| StoredSubstitution {
        substitution: each.clone(),
        is_undone: true,
    };
    changes.substitutions.extend(
        state
            .catalog
            .arrangement()
            .decommissioning(disk)
            .map(undone),
    );
}

/// Returns the cause of the decommissioning of `disk` if some of its footage had nowhere to go,
/// and there are disks that have not been tried.
fn can_move_further(state: &State, disk: DiskId) -> Option<SubstitutionCause> {
    let cause = state
        .catalog
        .arrangement()
        .decommission_cause(disk)
        .filter(|_| state.repair.is_stranded(disk))?;
    let tried: BTreeSet<_> = state
        .catalog
        .arrangement()
        .decommissioning(disk)
        .flat_map(|each| &each.to)
        .collect();
    let has_more = state
        .disks()
        .open()
        .iter()
        .any(|open| !tried.contains(&open.disk));
    (has_more && tried.len() < Layout::MAX_RING).then_some(cause)
}

/// Starts rebuilding a disk that has been away too long, and cancels that for a disk that returns.
/// Handles one disk in each call.
pub fn review_decommissions(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    let arrangement = state.catalog.arrangement();
    let membership = &state.membership;
    let decommissioned: BTreeSet<_> = arrangement.active().map(|each| each.from).collect();
    let is_back = |&&disk: &&DiskId| {
        arrangement.decommission_cause(disk) == Some(SubstitutionCause::Away)
            && membership.is_in_service(disk)
            && membership.away_since(disk).is_none()
    };
    let is_overdue = |&&disk: &&DiskId| {
        let away = membership
            .away_since(disk)
            .map(|since| attempt.now.since(since));
        arrangement.decommission_cause(disk).is_none()
            && away.is_some_and(|away| away >= state.config.rebuild_after)
    };
    // If most disks are away, the network or the power has failed, so nothing is rebuilt.
    let are_most_there = membership.absent().len() <= membership.count_in_service();
    let mut changes = DiskChanges::default();
    if let Some(&disk) = decommissioned.iter().find(is_back) {
        attempt.claim(Scope::Cluster)?;
        tracing::info!("disk {disk} is back, so its footage returns to it");
        undo(state, &mut changes, disk);
    } else if are_most_there && let Some(&disk) = membership.absent().iter().find(is_overdue) {
        attempt.claim(Scope::Cluster)?;
        tracing::warn!("disk {disk} is still away, so its footage is being rebuilt on the others");
        substitute(
            state,
            &mut changes,
            disk,
            SubstitutionCause::Away,
            &state.disks().open(),
        );
    } else if let Some((disk, cause)) = decommissioned
        .iter()
        .find_map(|&disk| Some((disk, can_move_further(state, disk)?)))
    {
        attempt.claim(Scope::Cluster)?;
        substitute(state, &mut changes, disk, cause, &state.disks().open());
    }
    Ok(Plan::commit(changes.into_txn(state)))
}

/// Drops one undone substitution that is no longer needed. Most stay until all disks are in service
/// and repaired, which a site may never reach, so those that are redundant go at once.
pub fn drop_undone(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    let arrangement = state.catalog.arrangement();
    let is_repaired = || {
        attempt.now.since(state.repair.rearranged_at()) > UNDO_GRACE_PERIOD
            && !state.recovery.is_stale()
            && state.membership.has_every_disk()
            && state.repair.progress().is_none()
    };
    let undone = arrangement
        .substitutions()
        .iter()
        .find(|stored| stored.is_undone);
    let unneeded = undone
        .filter(|_| is_repaired())
        .map(|stored| stored.substitution.number);
    let dropped = arrangement
        .find_redundant()
        .or(unneeded)
        .map(Change::SubstitutionDropped);
    commit_for_cluster(attempt, Txn::from_iter(dropped))
}

/// Whether enough other disks are open to rebuild any of the footage of `disk`.
pub fn can_rebuild(state: &State, disk: DiskId) -> bool {
    // Each fragment needs a disk of its own, and footage without parity cannot be rebuilt.
    let kinds = state
        .catalog
        .streams()
        .by_redundancy()
        .map(|(kind, _)| kind.unwrap_or(Redundancy::MIRROR));
    let narrowest = kinds
        .filter(|kind| kind.parity() > 0)
        .map(Redundancy::width)
        .min();
    let needed = narrowest.unwrap_or(Redundancy::MIRROR.width());
    let in_service = state.membership.disks_in_service().map(|(other, _)| other);
    let others = in_service.filter(|&other| other != disk && state.disks().is_open(other));
    others.take(needed).count() == needed
}

/// The state of a disk's decommissioning, as the status shows it; empty if there is none to
/// show.
pub fn decommission_status(state: &State, disk: DiskId) -> &'static str {
    let is_clear = || {
        state.repair.is_survey_current()
            && !state.repair.is_stranded(disk)
            && !state.admission.slots().is_written(disk)
    };
    match state.catalog.arrangement().decommission_cause(disk) {
        None => "",
        Some(SubstitutionCause::Drained) if state.membership.is_in_service(disk) => {
            if is_clear() && !state.repair.repairing().any(|each| each.id == disk) {
                "drained"
            } else {
                "draining"
            }
        }
        Some(_) if is_clear() && state.repair.repairing().all(|each| each.fetching.is_none()) => {
            "rebuilt"
        }
        Some(_) if can_rebuild(state, disk) => "rebuilding",
        Some(_) => "",
    }
}
