//! Where footage belongs once disks have been lost, drained or evened out, or have returned.
//!
//! A cluster has one ordered list of substitutions, which applies to every take. Each moves only
//! what is on its own disk, so the catalog changes by one entry however much footage there is.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::layout::crowding::{crowds, is_crowded};
use crate::layout::placement::{Candidate, can_span};
use crate::layout::strand::mix;
use crate::{DiskId, Strand, Take, WallTime};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    /// The disk may yet return, so what has no other copy stays with it.
    Away,
    Lost,
    Drained,
    /// Moves about `thousandths` of its strands, of the takes that began `before`.
    Evened {
        thousandths: u32,
        before: WallTime,
    },
    /// Moves strands, from any disk, of the takes that began `before` and lie in too few domains.
    Spread {
        before: WallTime,
        /// Some disks were away, so the next one that has more disks to choose from replaces it.
        is_interim: bool,
    },
}

impl Cause {
    /// Whether the disk is to hold nothing.
    pub fn is_retirement(self) -> bool {
        matches!(self, Self::Away | Self::Lost | Self::Drained)
    }
}

/// Gives the strands of one disk to others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Substitution {
    /// Rises along the list.
    pub number: u64,
    pub cause: Cause,
    /// [`Self::ANY_DISK`] for a spreading.
    pub from: DiskId,
    /// A disk that should take more is listed more often.
    pub to: Vec<DiskId>,
    /// The disks that fail together, for each domain that `to` has a disk of. A spreading lists all.
    pub domains: Vec<Vec<DiskId>>,
}

/// Every fragment of the take is in exactly one of these.
pub fn homes(take: &Arc<Take>, substitutions: &[Substitution]) -> Vec<Home> {
    let written = |(place, &disk)| Home {
        disk,
        strand: Strand::new(take.clone(), place, &[])
            .expect("it is a place")
            .into(),
    };
    let mut homes: Vec<_> = take.layout.ring().iter().enumerate().map(written).collect();
    for substitution in substitutions {
        if let Cause::Spread { before, .. } = substitution.cause {
            if take.start < before
                && let Some(spread) = substitution.spread(take, &homes)
            {
                homes = spread;
            }
            continue;
        }
        // From the end, so that the parts of a strand go in behind what is still to be looked at.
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

/// Picks from a `list` the substitutions that may have moved any of `takes`, whose rings have `disks`.
/// Adds to `disks` those that the footage may have been moved to.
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
    // Order does not matter here, so that one of two like substitutions can stand for both.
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
                .filter(|pair| pair.1)
                .map(|pair| pair.0)
                .collect();
        }
    }
}

impl Substitution {
    /// No disk has this id.
    pub const ANY_DISK: DiskId = DiskId(0);

    /// Whether readers who look where this may have put footage also look wherever `other` may have.
    pub fn covers(&self, other: &Self) -> bool {
        let has_its_takes = match (self.cause, other.cause) {
            (
                Cause::Spread { before, .. },
                Cause::Spread {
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

    /// Whether this is a spreading that may apply to any of `takes`. Other substitutions may have crowded
    /// a take, if it is on a disk that footage was `moved_from`.
    fn may_spread(&self, takes: &[&Take], moved_from: &BTreeSet<DiskId>) -> bool {
        let Cause::Spread { before, .. } = self.cause else {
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

    /// Homes with which a crowded take survives the loss of any domain. `None` if it stays as it is.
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
        if !can_span(&open, take.layout.redundancy()) {
            return None;
        }
        let mut spread = homes.to_vec();
        let places = take.layout.ring().len();
        // Each take begins at another place, so that all disks of a crowded machine give up some.
        let first_place = mix(take.id.0, 0) as u32 as usize;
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
            Cause::Away => strand.take.layout.redundancy().parity() > 0,
            Cause::Lost | Cause::Drained | Cause::Spread { .. } => true,
            Cause::Evened {
                thousandths,
                before,
            } => {
                strand.take.start < before
                    && mix(strand.id.0, self.number) % 1000 < thousandths.into()
            }
        }
    }

    /// The new homes of `strand`. It moves whole or not at all, as disks free space by strands.
    fn split(&self, strand: &Strand, homes: &[Home]) -> Option<Vec<Home>> {
        if !self.applies_to(strand) {
            return None;
        }
        let layout = &strand.take.layout;
        let (places, width) = (layout.ring().len(), layout.redundancy().width());
        let mut parts = Vec::<(DiskId, Vec<u32>)>::new();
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
                let turn = mix(strand.id.0, fragment as u64) as u32 as usize + lap as usize;
                let disk = self.pick(&beside, turn)?;
                let at = parts
                    .iter()
                    .position(|part| part.0 == disk)
                    .unwrap_or_else(|| {
                        parts.push((disk, vec![0; width]));
                        parts.len() - 1
                    });
                parts[at].1[fragment] |= 1 << lap;
            }
        }
        let home = |(disk, laps): (DiskId, Vec<u32>)| {
            let part = Strand::new(strand.take.clone(), strand.place(), &laps);
            Home {
                disk,
                strand: part.expect("it is a part of a sound strand").into(),
            }
        };
        Some(parts.into_iter().map(home).collect())
    }

    /// Of the disks that are furthest from the run's other fragments, the one whose turn it is.
    fn pick(&self, beside: &[DiskId], turn: usize) -> Option<DiskId> {
        let crowd = |disk: &DiskId| {
            let domain = self.domains.iter().find(|domain| domain.contains(disk));
            domain.map_or(0, |domain| {
                beside.iter().filter(|disk| domain.contains(disk)).count()
            })
        };
        let free = || self.to.iter().filter(|disk| !beside.contains(disk));
        let least = free().map(crowd).min()?;
        // Evening out is a choice, and must not cost any safety.
        if matches!(self.cause, Cause::Evened { .. }) && least > crowd(&self.from) {
            return None;
        }
        let best: Vec<_> = free().filter(|disk| crowd(disk) == least).collect();
        Some(*best[turn % best.len()])
    }
}

pub use crate::layout::home::Home; // TEMP-MOVE: keep as a private `use`
