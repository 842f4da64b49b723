//! Spreads footage over more machines, when the nodes report that some lies on too few.

use std::collections::{BTreeMap, BTreeSet};

use stagger_model::layout::placement::{can_span_domains, substitution_targets};
use stagger_model::layout::spreading;
use stagger_model::layout::substitution::{Substitution, SubstitutionCause};

use super::decommission::DiskChanges;
use crate::core::request::{Attempt, Plan, Planned, Scope};
use crate::core::state::State;
use crate::records::StoredSubstitution;

/// Updates the substitution that spreads crowded footage, if the open disks allow a better
/// layout.
pub fn review_spreading(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    // Footage stays where it is until all reports describe the disks as they are now.
    if !state.repair.is_survey_current()
        || state.recovery.is_stale()
        || !state.can_detect_failures(attempt.now)
    {
        return Ok(Plan::reply(()));
    }
    let crowded: Vec<_> = state
        .repair
        .reports()
        .flat_map(|report| &report.crowded)
        .collect();
    if crowded.is_empty() {
        return Ok(Plan::reply(()));
    }
    let open = state.disks().open();
    let can_be_spread = crowded
        .into_iter()
        .filter(|(redundancy, _)| can_span_domains(&open, *redundancy));
    let Some(latest) = can_be_spread.map(|&(_, start)| start).max() else {
        return Ok(Plan::reply(()));
    };

    let mut domains = BTreeMap::<_, Vec<_>>::new();
    let mut is_interim = false;
    for disk in state.catalog.expected_disks() {
        if let Some(domain) = state.disks().domain_of(disk.id) {
            domains.entry(domain).or_default().push(disk.id);
        }
        is_interim |= match state.catalog.arrangement().decommission_cause(disk.id) {
            Some(cause) => cause == SubstitutionCause::Away,
            None => !state.membership.is_in_service(disk.id),
        };
    }
    let wanted = Substitution {
        number: state.catalog.arrangement().epoch() + 1,
        // The cutoff is a take's own start time, so no clock affects it.
        cause: SubstitutionCause::Spread {
            before: latest.shifted(1),
            is_interim,
        },
        from: Substitution::ANY_DISK,
        to: substitution_targets(&open),
        domains: domains.into_values().collect(),
    };
    let open: BTreeSet<_> = open.iter().map(|candidate| candidate.disk).collect();
    let change = spreading::plan(
        &Vec::from_iter(state.catalog.arrangement().active()),
        wanted,
        &open,
    );

    if change.put.is_some() || !change.undo.is_empty() {
        attempt.claim(Scope::Cluster)?;
    }
    let mut changes = DiskChanges::default();
    for substitution in change.undo {
        changes.substitutions.push(StoredSubstitution {
            substitution,
            is_undone: true,
        });
    }
    if let Some(substitution) = change.put {
        tracing::info!("some footage lies on too few machines, and is being spread over more");
        changes.substitutions.push(StoredSubstitution {
            substitution,
            is_undone: false,
        });
    }
    Ok(Plan::commit(changes.into_txn(state)))
}
