//! Where footage belongs after disks have been lost, drained or rebalanced, or have returned.
//!
//! A cluster has one ordered list of substitutions, which applies to every take. Each moves only
//! what is on its own disk, so the catalog changes by one entry however much footage there is.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::layout::crowding::{crowds, is_crowded};
use crate::layout::home::Home;
use crate::layout::placement::{Candidate, can_span_domains};
use crate::layout::strand::hash_pair;
use crate::{DiskId, Strand, Take, WallTime};

/// Why a substitution moves footage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SubstitutionCause {
    /// The disk is offline and may return, so footage with no other copy stays with it.
    Away,
    /// An operator has declared the disk lost.
    Lost,
    /// An operator is emptying the disk.
    Drained,
    /// Rebalancing: moves about `thousandths` of the disk's strands, among the takes that began
    /// `before`.
    #[serde(rename = "evened")]
    Rebalanced { thousandths: u32, before: WallTime },
    /// Moves strands from any disk, for the takes that began `before` and lie in too few domains.
    Spread {
        before: WallTime,
        /// Some disks were offline, so the next spreading with more disks to choose from replaces
        /// this one.
        is_interim: bool,
    },
}

impl SubstitutionCause {
    /// Whether the substitution empties its disk.
    pub fn is_decommission(self) -> bool {
        matches!(self, Self::Away | Self::Lost | Self::Drained)
    }
}

/// A rule that moves the strands of one disk to others. Other systems call this a remap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Substitution {
    /// Sequence number, which rises along the list.
    pub number: u64,
    pub cause: SubstitutionCause,
    /// The disk that footage leaves; [`Self::ANY_DISK`] for a spreading.
    pub from: DiskId,
    /// The disks that footage goes to. A disk that should take more is listed more often.
    pub to: Vec<DiskId>,
    /// The disks of each failure domain that `to` touches. A spreading lists all domains.
    pub domains: Vec<Vec<DiskId>>,
}

/// Where each strand of `take` belongs after `substitutions`. Every fragment of the take is in
/// exactly one of the homes.
pub fn homes(take: &Arc<Take>, substitutions: &[Substitution]) -> Vec<Home> {
    let written = |(place, &disk)| Home {
        disk,
        strand: Strand::new(take.clone(), place, &[])
            .expect("it is a place")
            .into(),
    };
    let mut homes: Vec<_> = take.layout.ring().iter().enumerate().map(written).collect();
    for substitution in substitutions {
        if let SubstitutionCause::Spread { before, .. } = substitution.cause {
            if take.start < before
                && let Some(spread) = substitution.spread(take, &homes)
            {
                homes = spread;
            }
            continue;
        }
        // Go backwards, so that splicing in a strand's parts shifts only homes already visited.
        for at in (0..homes.len()).rev() {
            if homes[at].disk == substitution.from
                && let Some(parts) = substitution.split(&homes[at].strand, &homes)
            {
                homes.splice(at..=at, parts);
            }
        }
    }
    homes
}

/// Selects from `list` the substitutions that may have moved any of `takes`. `disks` starts as the
/// disks of the takes' rings, and gains those that the footage may have moved to.
pub fn relevant<'a, T: AsRef<Substitution>>(
    list: &'a [T],
    takes: &[&Take],
    disks: &mut BTreeSet<DiskId>,
) -> Vec<&'a T> {
    let moved_from: BTreeSet<_> = list.iter().map(|each| each.as_ref().from).collect();
    let mut is_relevant: Vec<_> = list
        .iter()
        .map(|each| each.as_ref().may_spread(takes, &moved_from))
        .collect();
    // Ignore the list's order, so that one of two equivalent substitutions can stand for both.
    loop {
        let count = disks.len();
        for (each, is_relevant) in list.iter().map(T::as_ref).zip(&mut is_relevant) {
            *is_relevant |= disks.contains(&each.from);
            if *is_relevant {
                disks.extend(&each.to);
            }
        }
        if disks.len() == count {
            return list
                .iter()
                .zip(is_relevant)
                .filter_map(|(substitution, is_relevant)| is_relevant.then_some(substitution))
                .collect();
        }
    }
}

impl Substitution {
    /// The `from` of a spreading, which moves footage from any disk. No real disk has this id.
    pub const ANY_DISK: DiskId = DiskId(0);

    /// Whether a reader that follows this substitution also looks everywhere that `other` may have
    /// put footage.
    pub fn covers(&self, other: &Self) -> bool {
        let has_its_takes = match (self.cause, other.cause) {
            (
                SubstitutionCause::Spread { before, .. },
                SubstitutionCause::Spread {
                    before: other_before,
                    ..
                },
            ) => other_before <= before && self.domains == other.domains,
            _ => self.from == other.from,
        };
        has_its_takes && other.to.iter().all(|disk| self.to.contains(disk))
    }

    /// The index in `domains` of each disk that is listed there.
    fn domain_indexes(&self) -> HashMap<DiskId, usize> {
        let domains = self.domains.iter().enumerate();
        domains
            .flat_map(|(index, disks)| disks.iter().map(move |&disk| (disk, index)))
            .collect()
    }

    /// Whether this is a spreading that may apply to any of `takes`. A take on a disk in
    /// `moved_from` counts, since another substitution may have crowded it.
    fn may_spread(&self, takes: &[&Take], moved_from: &BTreeSet<DiskId>) -> bool {
        let SubstitutionCause::Spread { before, .. } = self.cause else {
            return false;
        };
        let indexes = self.domain_indexes();
        takes
            .iter()
            .filter(|take| take.start < before)
            .any(|&take| {
                take.layout
                    .ring()
                    .iter()
                    .any(|disk| moved_from.contains(disk))
                    || is_crowded(&homes(&take.clone().into(), &[]), |disk| indexes.get(&disk))
            })
    }

    /// New homes with which a crowded take survives the loss of any domain; `None` if the take is
    /// not crowded or cannot be spread.
    fn spread(&self, take: &Take, homes: &[Home]) -> Option<Vec<Home>> {
        let indexes = self.domain_indexes();
        let domain_of = |disk| indexes.get(&disk);
        if !is_crowded(homes, domain_of) {
            return None;
        }
        let names: Vec<_> = (0..self.domains.len())
            .map(|index| index.to_string())
            .collect();
        let candidate = |&disk: &DiskId| {
            Some(Candidate {
                disk,
                domain: &names[*domain_of(disk)?],
                weight: 1.0,
                load: 0.0,
            })
        };
        let open: Vec<_> = BTreeSet::from_iter(&self.to)
            .into_iter()
            .filter_map(candidate)
            .collect();
        if !can_span_domains(&open, take.layout.redundancy()) {
            return None;
        }
        let mut spread = homes.to_vec();
        let places = take.layout.ring().len();
        // Each take begins at another place, so that all disks of a crowded machine give up some.
        let first_place = hash_pair(take.id.0, 0) as u32 as usize;
        for place in (first_place..first_place + places).map(|place| place % places) {
            for at in (0..spread.len()).rev() {
                if spread[at].strand.place() == place
                    && crowds(&spread[at], &spread, domain_of)
                    && let Some(parts) = self.split(&spread[at].strand, &spread)
                {
                    spread.splice(at..=at, parts);
                }
            }
        }
        (!is_crowded(&spread, domain_of)).then_some(spread)
    }

    fn applies_to(&self, strand: &Strand) -> bool {
        match self.cause {
            SubstitutionCause::Away => strand.take.layout.redundancy().parity() > 0,
            SubstitutionCause::Lost
            | SubstitutionCause::Drained
            | SubstitutionCause::Spread { .. } => true,
            SubstitutionCause::Rebalanced {
                thousandths,
                before,
            } => {
                strand.take.start < before
                    && hash_pair(strand.id.0, self.number) % 1000 < thousandths.into()
            }
        }
    }

    /// The new homes of `strand`; `None` if it stays. A strand moves whole or not at all, because
    /// disks free space by strands.
    fn split(&self, strand: &Strand, homes: &[Home]) -> Option<Vec<Home>> {
        if !self.applies_to(strand) {
            return None;
        }
        let layout = &strand.take.layout;
        let places = layout.ring().len();
        let width = layout.redundancy().width();
        let mut laps_by_disk = Vec::<(DiskId, Vec<u32>)>::new();
        for fragment in 0..width {
            for lap in (0..Strand::LAPS).filter(|&lap| strand.has(fragment, lap)) {
                let first = strand.place() + places - fragment;
                let is_beside = |home: &&Home| {
                    let other = (home.strand.place() + 2 * places - first) % places;
                    other != fragment && home.strand.has(other, lap)
                };
                let beside: Vec<_> = homes
                    .iter()
                    .filter(is_beside)
                    .map(|home| home.disk)
                    .collect();
                let rotation =
                    hash_pair(strand.id.0, fragment as u64) as u32 as usize + lap as usize;
                let disk = self.pick(&beside, rotation)?;
                let known = laps_by_disk.iter().position(|(other, _)| *other == disk);
                let index = known.unwrap_or(laps_by_disk.len());
                if known.is_none() {
                    laps_by_disk.push((disk, vec![0; width]));
                }
                let (_, laps) = &mut laps_by_disk[index];
                laps[fragment] |= 1 << lap;
            }
        }
        let home = |(disk, laps): (DiskId, Vec<u32>)| {
            let part = Strand::new(strand.take.clone(), strand.place(), &laps);
            Home {
                disk,
                strand: part.expect("it is a part of a sound strand").into(),
            }
        };
        Some(laps_by_disk.into_iter().map(home).collect())
    }

    /// Picks a target disk for one fragment, whose run has its other fragments on the disks
    /// `beside`. Among the disks whose domains have the fewest of those, `rotation` selects one
    /// round-robin.
    fn pick(&self, beside: &[DiskId], rotation: usize) -> Option<DiskId> {
        let crowd = |disk: &DiskId| {
            let domain = self.domains.iter().find(|domain| domain.contains(disk));
            domain.map_or(0, |domain| {
                beside.iter().filter(|disk| domain.contains(disk)).count()
            })
        };
        let free = || self.to.iter().filter(|disk| !beside.contains(disk));
        let min_crowd = free().map(crowd).min()?;
        // Rebalancing is optional, so it must not cost any safety.
        if matches!(self.cause, SubstitutionCause::Rebalanced { .. })
            && min_crowd > crowd(&self.from)
        {
            return None;
        }
        let best: Vec<_> = free().filter(|disk| crowd(disk) == min_crowd).collect();
        Some(*best[rotation % best.len()])
    }
}
