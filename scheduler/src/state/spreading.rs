//! Spreads footage over more machines, when the nodes report that some lies on too few.

use std::collections::{BTreeMap, BTreeSet};

use stagger_model::layout::placement::{can_span_domains, substitution_targets};
use stagger_model::layout::spreading;
use stagger_model::layout::substitution::{Substitution, SubstitutionCause};
use stagger_model::{Redundancy, WallTime};
use tonic::Status;

use super::State;
use super::decommission::DiskChanges;
use crate::catalog::records::StoredSubstitution;

impl State {
    /// Updates the substitution that spreads crowded footage, if the open disks allow a better
    /// layout.
    pub(super) async fn review_spreading(&mut self) -> Result<(), Status> {
        // Footage stays where it is until all reports describe the disks as they are now.
        if !self.is_repair_scan_current() || self.is_restored || !self.can_detect_failures() {
            return Ok(());
        }
        let mut crowded = BTreeMap::new();
        for safety in self.repair_reports().flat_map(|report| &report.safety) {
            for (redundancy, &start) in &safety.crowded {
                let latest = crowded.entry(redundancy).or_insert(start);
                *latest = start.max(*latest);
            }
        }
        if crowded.is_empty() {
            return Ok(());
        }
        let open = self.open_disks();
        let can_be_spread = |redundancy: &str| {
            redundancy
                .parse::<Redundancy>()
                .is_ok_and(|redundancy| can_span_domains(&open, redundancy))
        };
        crowded.retain(|redundancy, _| can_be_spread(redundancy));
        let Some(latest) = crowded.into_values().max() else {
            return Ok(());
        };

        let mut domains = BTreeMap::<_, Vec<_>>::new();
        let mut is_interim = false;
        for disk in self.expected_disks() {
            if let Some(domain) = self.domain_of(disk.id) {
                domains.entry(domain).or_default().push(disk.id);
            }
            is_interim |= match self.decommission_cause(disk.id) {
                Some(cause) => cause == SubstitutionCause::Away,
                None => !self.in_service.contains_key(&disk.id),
            };
        }
        let wanted = Substitution {
            number: self.epoch + 1,
            // The cutoff is a take's own start time, so no clock affects it.
            cause: SubstitutionCause::Spread {
                before: WallTime(latest).shifted(1),
                is_interim,
            },
            from: Substitution::ANY_DISK,
            to: substitution_targets(&open),
            domains: domains.into_values().collect(),
        };
        let open: BTreeSet<_> = open.iter().map(|candidate| candidate.disk).collect();
        let change = spreading::plan(&Vec::from_iter(self.active_substitutions()), wanted, &open);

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
        self.commit_disk_changes(changes).await
    }
}
