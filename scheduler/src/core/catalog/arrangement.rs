//! Where footage can be: the rings, and the substitutions that move footage off their disks.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use stagger_model::DiskId;
use stagger_model::layout::substitution::{Substitution, SubstitutionCause};

use crate::records::{RingId, StoredSubstitution};

/// The committed rings and substitutions.
#[derive(Default)]
pub struct Arrangement {
    rings: BTreeMap<RingId, Arc<[DiskId]>>,
    /// All substitutions, in order of their numbers.
    substitutions: Arc<Vec<StoredSubstitution>>,
    /// A counter that rises whenever the substitutions change.
    epoch: u64,
    /// Why each disk that is being decommissioned is so.
    causes: HashMap<DiskId, SubstitutionCause>,
    /// Each ring's *reach*: its own disks, and all that a substitution may have moved its footage to.
    reach: HashMap<RingId, BTreeSet<DiskId>>,
    /// The rings whose reach includes each disk.
    by_disk: HashMap<DiskId, BTreeSet<RingId>>,
}

/// A ring that a substitution concerns, with every disk that was or is within its reach.
pub type MovedRing = (RingId, BTreeSet<DiskId>);

impl Arrangement {
    pub(super) fn add_ring(&mut self, disks: Arc<[DiskId]>) {
        let id = RingId::of(&disks);
        self.rings.insert(id, disks);
        self.index_reach(id);
    }

    pub(super) fn set_epoch(&mut self, epoch: u64) {
        self.epoch = epoch;
    }

    /// Sets each numbered substitution, or drops it if it is `None`. Returns the rings concerned.
    pub(super) fn substitute(
        &mut self,
        changes: Vec<(u64, Option<StoredSubstitution>)>,
    ) -> Vec<MovedRing> {
        let list = Arc::make_mut(&mut self.substitutions);
        let mut sources = BTreeSet::new();
        for (number, new) in changes {
            let old = list.extract_if(.., |old| old.substitution.number == number);
            sources.extend(old.chain(new.clone()).map(|each| each.substitution.from));
            list.extend(new);
        }
        list.sort_by_key(|stored| stored.substitution.number);
        let decommissions = self.active().filter(|each| each.cause.is_decommission());
        self.causes = decommissions.map(|each| (each.from, each.cause)).collect();

        let mut before = std::mem::take(&mut self.reach);
        self.by_disk.clear();
        let mut moved = Vec::new();
        for ring in Vec::from_iter(self.rings.keys().copied()) {
            self.index_reach(ring);
            let mut disks = before.remove(&ring).unwrap_or_default();
            disks.extend(self.reach(ring));
            if sources.contains(&Substitution::ANY_DISK) || !disks.is_disjoint(&sources) {
                moved.push((ring, disks));
            }
        }
        moved
    }

    fn index_reach(&mut self, ring: RingId) {
        let mut reach = BTreeSet::from_iter(self.rings[&ring].iter().copied());
        let mut count = 0;
        // A disk that has stood in for another may have been replaced in its turn.
        while count < reach.len() {
            count = reach.len();
            for StoredSubstitution { substitution, .. } in self.substitutions.iter() {
                if substitution.from == Substitution::ANY_DISK || reach.contains(&substitution.from)
                {
                    reach.extend(&substitution.to);
                }
            }
        }
        for &disk in &reach {
            self.by_disk.entry(disk).or_default().insert(ring);
        }
        self.reach.insert(ring, reach);
    }

    pub fn ring(&self, id: RingId) -> Option<&Arc<[DiskId]>> {
        self.rings.get(&id)
    }

    /// Every disk that may have footage of `ring`.
    pub fn reach(&self, ring: RingId) -> impl Iterator<Item = DiskId> {
        self.reach.get(&ring).into_iter().flatten().copied()
    }

    /// The rings that `disk` may have footage of.
    pub fn rings_on(&self, disk: DiskId) -> impl Iterator<Item = RingId> {
        self.by_disk.get(&disk).into_iter().flatten().copied()
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// All substitutions, those that were undone included, oldest first.
    pub fn substitutions(&self) -> &Arc<Vec<StoredSubstitution>> {
        &self.substitutions
    }

    /// The substitutions that have not been undone, oldest first.
    pub fn active(&self) -> impl DoubleEndedIterator<Item = &Substitution> {
        let active = self.substitutions.iter().filter(|stored| !stored.is_undone);
        active.map(|stored| &stored.substitution)
    }

    /// The active substitutions that move all footage off `disk`.
    pub fn decommissioning(&self, disk: DiskId) -> impl Iterator<Item = &Substitution> {
        self.active()
            .filter(move |each| each.from == disk && each.cause.is_decommission())
    }

    /// Why `disk` is being decommissioned, if it is.
    pub fn decommission_cause(&self, disk: DiskId) -> Option<SubstitutionCause> {
        self.causes.get(&disk).copied()
    }

    /// The epoch of the latest rebalance. Takes that began earlier may have been moved, and so must
    /// not continue.
    pub fn last_rebalance_epoch(&self) -> u64 {
        self.active()
            .rfind(|each| matches!(each.cause, SubstitutionCause::Rebalanced { .. }))
            .map_or(0, |each| each.number)
    }

    /// The number of an undone substitution that sends readers only to disks which another one
    /// covers too.
    pub fn find_redundant(&self) -> Option<u64> {
        let list = &self.substitutions;
        let undone = list.iter().filter(|stored| stored.is_undone);
        let is_covered = |undone: &&Substitution| {
            let mut others = list.iter().map(|other| &other.substitution);
            others.any(|other| other.number != undone.number && other.covers(undone))
        };
        let redundant = undone.map(|stored| &stored.substitution).find(is_covered);
        redundant.map(|redundant| redundant.number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn away(
        number: u64,
        from: u64,
        to: &[u64],
        is_undone: bool,
    ) -> (u64, Option<StoredSubstitution>) {
        let substitution = Substitution {
            number,
            cause: SubstitutionCause::Away,
            from: DiskId(from),
            to: to.iter().copied().map(DiskId).collect(),
            domains: Vec::new(),
        };
        (
            number,
            Some(StoredSubstitution {
                substitution,
                is_undone,
            }),
        )
    }

    #[test]
    fn outages_that_were_undone_leave_one_entry_for_each_place_that_readers_must_look() {
        let mut arrangement = Arrangement::default();
        arrangement.substitute(vec![away(0, 1, &[9], true)]);
        for outage in 1..1000 {
            let to = &[3, 4, 5][..1 + outage as usize % 3];
            arrangement.substitute(vec![away(outage, 1 + outage % 2, to, true)]);
            while let Some(number) = arrangement.find_redundant() {
                arrangement.substitute(vec![(number, None)]);
            }
        }
        let left = arrangement.substitutions().iter();
        let mut left: Vec<_> = left
            .map(|each| (each.substitution.from.0, each.substitution.to.len()))
            .collect();
        left.sort_unstable();
        assert_eq!(left, [(1, 1), (1, 3), (2, 3)]);
    }

    #[test]
    fn a_ring_reaches_the_stand_ins_of_its_stand_ins_until_their_substitution_is_dropped() {
        let mut arrangement = Arrangement::default();
        let ours = [1, 2].map(DiskId);
        let ring = RingId::of(&ours);
        arrangement.add_ring(ours.into());
        arrangement.add_ring([7, 8].map(DiskId).into());
        let moved = arrangement.substitute(vec![away(1, 3, &[4], false), away(2, 2, &[3], false)]);
        let all = BTreeSet::from([1, 2, 3, 4].map(DiskId));
        assert_eq!(moved, [(ring, all.clone())]);
        assert!(arrangement.rings_on(DiskId(4)).eq([ring]));

        // The disks that leave the reach are told too, so that they forget the ring.
        assert_eq!(arrangement.substitute(vec![(2, None)]), [(ring, all)]);
        assert!(arrangement.reach(ring).eq(ours));
        assert_eq!(arrangement.decommission_cause(DiskId(2)), None);
    }
}
