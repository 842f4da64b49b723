//! The list of substitutions, and the disks that it takes footage off.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stagger_model::layout::placement::{Candidate, deal};
use stagger_model::layout::substitution::{Cause, Substitution};
use stagger_model::{DiskId, Layout, Redundancy};
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{Disk, Epoch, Record, StoredSubstitution};

/// A disk that fails again within this has not really come back.
const PROBATION: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct Absence {
    pub since: Instant,
    last: Instant,
}

/// What is committed together.
#[derive(Debug, Default)]
pub struct Revision {
    pub substitutions: Vec<StoredSubstitution>,
    pub disks: Vec<Disk>,
}

impl AsRef<Substitution> for StoredSubstitution {
    fn as_ref(&self) -> &Substitution {
        &self.substitution
    }
}

/// The index of a substitution that is undone, and that sends readers to no disk that another does not.
fn find_redundant(list: &[StoredSubstitution]) -> Option<usize> {
    (0..list.len())
        .filter(|&at| list[at].is_undone)
        .find(|&at| {
            let mut others = list[..at].iter().chain(&list[at + 1..]);
            others.any(|other| other.substitution.covers(&list[at].substitution))
        })
}

impl State {
    pub(super) fn in_force(&self) -> impl DoubleEndedIterator<Item = &Substitution> {
        self.substitutions
            .iter()
            .filter(|stored| !stored.is_undone)
            .map(|stored| &stored.substitution)
    }

    /// Those that take everything off `disk`.
    pub(super) fn retiring(&self, disk: DiskId) -> impl DoubleEndedIterator<Item = &Substitution> {
        self.in_force()
            .filter(move |each| each.from == disk && each.cause.is_retirement())
    }

    /// Why `disk` is to hold nothing, if it is.
    pub(super) fn retirement(&self, disk: DiskId) -> Option<Cause> {
        self.retiring(disk).next_back().map(|each| each.cause)
    }

    /// Takes that began before this epoch may have been moved, and so must not go on.
    pub(super) fn last_evened(&self) -> u64 {
        self.in_force()
            .rfind(|each| matches!(each.cause, Cause::Evened { .. }))
            .map_or(0, |each| each.number)
    }

    /// Adds to `revision` a substitution that deals what is on `from` to the disks `to`.
    pub(super) fn substitute(
        &self,
        revision: &mut Revision,
        from: DiskId,
        cause: Cause,
        to: &[Candidate<'_>],
    ) {
        let to = deal(
            &to.iter()
                .filter(|each| each.disk != from)
                .copied()
                .collect::<Vec<_>>(),
        );
        let wanted: BTreeSet<_> = to
            .iter()
            .chain([&from])
            .filter_map(|&disk| self.domain_of(disk))
            .collect();
        let mut domains = BTreeMap::<_, Vec<_>>::new();
        for disk in self.expected() {
            let domain = self
                .domain_of(disk.id)
                .filter(|domain| wanted.contains(domain));
            domain
                .into_iter()
                .for_each(|domain| domains.entry(domain).or_default().push(disk.id));
        }
        let number = self.epoch + 1 + revision.substitutions.len() as u64;
        let substitution = Substitution {
            number,
            cause,
            from,
            to,
            domains: domains.into_values().collect(),
        };
        revision.substitutions.push(StoredSubstitution {
            substitution,
            is_undone: false,
        });
    }

    /// Has the footage of `disk` belong on it again.
    pub(super) fn undo(&self, revision: &mut Revision, disk: DiskId) {
        let undone = |each: &Substitution| StoredSubstitution {
            substitution: each.clone(),
            is_undone: true,
        };
        revision
            .substitutions
            .extend(self.retiring(disk).map(undone));
    }

    pub(super) async fn revise(
        &mut self,
        Revision {
            substitutions,
            disks,
        }: Revision,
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
        (self.epoch, self.topology) = (epoch, self.topology + 1);
        self.rules.changed(None);
        self.review_disks();
        self.repairs_changed();
        Ok(())
    }

    /// Rebuilds the disks that have been away too long, and calls that off for any that return.
    pub(super) async fn review_retirements(&mut self) -> Result<(), Status> {
        let (now, patience) = (Instant::now(), self.options.rebuild_after);
        let absent: Vec<_> = self
            .expected()
            .map(|disk| disk.id)
            .filter(|disk| !self.in_service.contains_key(disk))
            .collect();
        for &disk in &absent {
            self.absences
                .entry(disk)
                .or_insert(Absence {
                    since: now,
                    last: now,
                })
                .last = now;
        }
        self.absences
            .retain(|_, absence| now - absence.last <= PROBATION.min(patience));

        let mut revision = Revision::default();
        let retired = self
            .in_force()
            .map(|each| each.from)
            .collect::<BTreeSet<_>>();
        let is_back = |disk: &&DiskId| {
            self.retirement(**disk) == Some(Cause::Away) && !self.absences.contains_key(disk)
        };
        let is_overdue = |disk: &&DiskId| {
            self.retirement(**disk).is_none() && now - self.absences[disk].since >= patience
        };
        if let Some(&disk) = retired.iter().find(is_back) {
            tracing::info!("disk {disk} is back, so its footage returns to it");
            self.undo(&mut revision, disk);
        // With most disks away it is the network or the power that has failed, and not they.
        } else if let Some(&disk) = absent
            .iter()
            .find(is_overdue)
            .filter(|_| absent.len() <= self.in_service.len())
        {
            tracing::warn!(
                "disk {disk} is still away, so its footage is being rebuilt on the others"
            );
            self.substitute(&mut revision, disk, Cause::Away, &self.open_disks());
        } else if let Some((disk, cause)) = retired
            .iter()
            .find_map(|&disk| Some((disk, self.can_move_further(disk)?)))
        {
            self.substitute(&mut revision, disk, cause, &self.open_disks());
        }
        self.revise(revision).await?;
        self.forget_redundant_substitution().await
    }

    /// Undone substitutions stay listed until all disks are in service and at rest. A site may never
    /// get there, and must not gather one more for each reboot meanwhile.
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

    /// Whether footage that `disk` holds has any other disk to be rebuilt on.
    pub(super) fn can_rebuild(&self, disk: DiskId) -> bool {
        let others = self
            .open_disks()
            .iter()
            .filter(|open| open.disk != disk)
            .count();
        // Each fragment needs a disk of its own, and footage with no parity cannot be rebuilt at all.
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

    /// Some footage of a retired disk had nowhere to go, and there are disks that were not tried.
    fn can_move_further(&self, disk: DiskId) -> Option<Cause> {
        let cause = self.retirement(disk).filter(|_| self.is_stranded(disk))?;
        let tried: BTreeSet<_> = self.retiring(disk).flat_map(|each| &each.to).collect();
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
                cause: Cause::Away,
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
