//! Decommissions disks, through the list of substitutions that redirect their footage.
//!
//! A disk is decommissioned when it is drained, lost, or away for too long. The substitutions are
//! in the catalog. Absences are timed in memory, so a new leader starts each wait afresh.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stagger_model::layout::placement::{Candidate, substitution_targets};
use stagger_model::layout::substitution::{Substitution, SubstitutionCause};
use stagger_model::{DiskId, Layout, Redundancy};
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{Disk, Epoch, Record, StoredSubstitution};

/// A disk that fails again within this time of returning counts as never having returned.
const MIN_STABLE_TIME: Duration = Duration::from_secs(60);

/// A period during which a disk is out of service.
#[derive(Clone, Copy, Debug)]
pub struct Absence {
    pub since: Instant,
    /// When the disk was last seen to be absent.
    last: Instant,
}

/// Substitutions and disk records that are committed together.
#[derive(Debug, Default)]
pub struct DiskChanges {
    pub substitutions: Vec<StoredSubstitution>,
    pub disks: Vec<Disk>,
}

impl AsRef<Substitution> for StoredSubstitution {
    fn as_ref(&self) -> &Substitution {
        &self.substitution
    }
}

/// Finds an undone substitution that sends readers only to disks that another one covers too.
fn find_redundant(list: &[StoredSubstitution]) -> Option<usize> {
    (0..list.len())
        .filter(|&at| list[at].is_undone)
        .find(|&at| {
            let mut others = list[..at].iter().chain(&list[at + 1..]);
            others.any(|other| other.substitution.covers(&list[at].substitution))
        })
}

impl State {
    /// The substitutions that have not been undone, oldest first.
    pub(super) fn active_substitutions(&self) -> impl DoubleEndedIterator<Item = &Substitution> {
        self.substitutions
            .iter()
            .filter(|stored| !stored.is_undone)
            .map(|stored| &stored.substitution)
    }

    /// The active substitutions that move all footage off `disk`.
    pub(super) fn decommissioning(
        &self,
        disk: DiskId,
    ) -> impl DoubleEndedIterator<Item = &Substitution> {
        self.active_substitutions()
            .filter(move |each| each.from == disk && each.cause.is_decommission())
    }

    /// Why `disk` is being decommissioned, if it is.
    pub(super) fn decommission_cause(&self, disk: DiskId) -> Option<SubstitutionCause> {
        self.decommissioning(disk)
            .next_back()
            .map(|each| each.cause)
    }

    /// The epoch of the latest rebalance. Takes that began earlier may have been moved, and so must
    /// not continue.
    pub(super) fn last_rebalance_epoch(&self) -> u64 {
        self.active_substitutions()
            .rfind(|each| matches!(each.cause, SubstitutionCause::Rebalanced { .. }))
            .map_or(0, |each| each.number)
    }

    /// Adds to `changes` a substitution that spreads the footage of disk `from` over the disks
    /// `to`.
    pub(super) fn substitute(
        &self,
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
            .filter_map(|&disk| self.domain_of(disk))
            .collect();
        let mut domains = BTreeMap::<_, Vec<_>>::new();
        for disk in self.expected_disks() {
            if let Some(domain) = self.domain_of(disk.id)
                && wanted.contains(domain)
            {
                domains.entry(domain).or_default().push(disk.id);
            }
        }
        let number = self.epoch + 1 + changes.substitutions.len() as u64;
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
    pub(super) fn undo(&self, changes: &mut DiskChanges, disk: DiskId) {
        let undone = |each: &Substitution| StoredSubstitution {
            substitution: each.clone(),
            is_undone: true,
        };
        changes
            .substitutions
            .extend(self.decommissioning(disk).map(undone));
    }

    /// Commits the changes with a new epoch, and notifies the nodes.
    pub(super) async fn commit_disk_changes(
        &mut self,
        DiskChanges {
            substitutions,
            disks,
        }: DiskChanges,
    ) -> Result<(), Status> {
        if substitutions.is_empty() && disks.is_empty() {
            return Ok(());
        }
        let epoch = self.epoch + substitutions.len() as u64;
        let edits = substitutions
            .iter()
            .map(Record::put)
            .chain(disks.iter().map(Record::put));
        self.catalog
            .commit(edits.chain([Epoch { epoch }.put()]).collect())
            .await?;
        for stored in substitutions {
            self.substitutions
                .retain(|old| old.substitution.number != stored.substitution.number);
            self.substitutions.push(stored);
        }
        self.substitutions
            .sort_by_key(|stored| stored.substitution.number);
        self.disks
            .extend(disks.into_iter().map(|disk| (disk.id, disk)));
        self.epoch = epoch;
        self.topology += 1;
        self.rules.changed(None);
        self.review_disks();
        self.repairs_changed();
        Ok(())
    }

    /// Starts rebuilding a disk that has been away too long, and cancels that for a disk that
    /// returns. Handles one disk in each call.
    pub(super) async fn review_decommissions(&mut self) -> Result<(), Status> {
        let now = Instant::now();
        let rebuild_after = self.options.rebuild_after;
        let absent: Vec<_> = self
            .expected_disks()
            .map(|disk| disk.id)
            .filter(|disk| !self.in_service.contains_key(disk))
            .collect();
        for &disk in &absent {
            let absence = self.absences.entry(disk).or_insert(Absence {
                since: now,
                last: now,
            });
            absence.last = now;
        }
        self.absences
            .retain(|_, absence| now - absence.last <= MIN_STABLE_TIME.min(rebuild_after));

        let mut changes = DiskChanges::default();
        let decommissioned = self
            .active_substitutions()
            .map(|each| each.from)
            .collect::<BTreeSet<_>>();
        let is_back = |disk: &&DiskId| {
            self.decommission_cause(**disk) == Some(SubstitutionCause::Away)
                && !self.absences.contains_key(disk)
        };
        let is_overdue = |disk: &&DiskId| {
            self.decommission_cause(**disk).is_none()
                && now - self.absences[disk].since >= rebuild_after
        };
        // If most disks are away, the network or the power has failed, so nothing is rebuilt.
        if let Some(&disk) = decommissioned.iter().find(is_back) {
            tracing::info!("disk {disk} is back, so its footage returns to it");
            self.undo(&mut changes, disk);
        } else if let Some(&disk) = absent
            .iter()
            .find(is_overdue)
            .filter(|_| absent.len() <= self.in_service.len())
        {
            tracing::warn!(
                "disk {disk} is still away, so its footage is being rebuilt on the others"
            );
            self.substitute(
                &mut changes,
                disk,
                SubstitutionCause::Away,
                &self.open_disks(),
            );
        } else if let Some((disk, cause)) = decommissioned
            .iter()
            .find_map(|&disk| Some((disk, self.can_move_further(disk)?)))
        {
            self.substitute(&mut changes, disk, cause, &self.open_disks());
        }
        self.commit_disk_changes(changes).await?;
        self.forget_redundant_substitution().await
    }

    /// Deletes one redundant undone substitution. The others stay until all disks are in service
    /// and repaired, which a site may never reach, so the list must not grow with each reboot.
    async fn forget_redundant_substitution(&mut self) -> Result<(), Status> {
        if let Some(at) = find_redundant(&self.substitutions) {
            let id = StoredSubstitution::id_of(self.substitutions[at].substitution.number);
            self.catalog
                .commit(vec![StoredSubstitution::delete(id)])
                .await?;
            self.substitutions.remove(at);
        }
        Ok(())
    }

    /// Whether enough other disks are open to rebuild any of the footage of `disk`.
    pub(super) fn can_rebuild(&self, disk: DiskId) -> bool {
        let others = self
            .open_disks()
            .iter()
            .filter(|open| open.disk != disk)
            .count();
        // Each fragment needs a disk of its own, and footage without parity cannot be rebuilt.
        let usual = Redundancy::MIRROR;
        let kinds = self
            .streams
            .values()
            .map(|stream| stream.redundancy.unwrap_or(usual));
        let narrowest = kinds
            .filter(|kind| kind.parity() > 0)
            .map(Redundancy::width)
            .min();
        others >= narrowest.unwrap_or(usual.width())
    }

    /// Returns the cause of the decommissioning of `disk` if some of its footage had nowhere to go,
    /// and there are disks that have not been tried.
    fn can_move_further(&self, disk: DiskId) -> Option<SubstitutionCause> {
        let cause = self
            .decommission_cause(disk)
            .filter(|_| self.is_stranded(disk))?;
        let tried: BTreeSet<_> = self
            .decommissioning(disk)
            .flat_map(|each| &each.to)
            .collect();
        let has_more = self
            .open_disks()
            .iter()
            .any(|open| !tried.contains(&open.disk));
        (has_more && tried.len() < Layout::MAX_RING).then_some(cause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outages_that_were_undone_leave_one_entry_for_each_place_that_readers_must_look() {
        let away = |number, from, to: &[u64]| StoredSubstitution {
            substitution: Substitution {
                number,
                cause: SubstitutionCause::Away,
                from: DiskId(from),
                to: to.iter().copied().map(DiskId).collect(),
                domains: Vec::new(),
            },
            is_undone: true,
        };
        let mut list = vec![away(0, 1, &[9])];
        for outage in 1..1000 {
            list.push(away(
                outage,
                1 + outage % 2,
                &[3, 4, 5][..1 + outage as usize % 3],
            ));
            while let Some(at) = find_redundant(&list) {
                list.remove(at);
            }
        }
        let mut left: Vec<_> = list
            .iter()
            .map(|each| (each.substitution.from.0, each.substitution.to.len()))
            .collect();
        left.sort_unstable();
        assert_eq!(left, [(1, 1), (1, 3), (2, 3)]);
    }
}
