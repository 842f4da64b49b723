//! Where footage belongs once disks have been lost, drained or evened out.
//!
//! A cluster has one ordered list of substitutions, which applies to every take. Each moves only
//! what is on its own disk, so the catalog changes by one entry however much footage there is.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::strand::mix;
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
}

/// Gives the strands of one disk to others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Substitution {
    /// Rises along the list.
    pub number: u64,
    pub cause: Cause,
    pub from: DiskId,
    /// A disk that should take more is listed more often.
    pub to: Vec<DiskId>,
    /// The disks that fail together, for each domain that `to` has a disk of.
    pub domains: Vec<Vec<DiskId>>,
}

/// A strand, and the disk that should hold it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Home {
    pub disk: DiskId,
    pub strand: Arc<Strand>,
}

/// Every fragment of the take is in exactly one of these.
pub fn homes(take: &Arc<Take>, substitutions: &[Substitution]) -> Vec<Home> {
    let written = |(place, &disk)| Home {
        disk,
        strand: Strand::new(take.clone(), place, &[]).expect("it is a place").into(),
    };
    let mut homes: Vec<_> = take.layout.ring().iter().enumerate().map(written).collect();
    for substitution in substitutions {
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

impl Substitution {
    fn applies_to(&self, strand: &Strand) -> bool {
        match self.cause {
            Cause::Away => strand.take.layout.redundancy().parity() > 0,
            Cause::Lost | Cause::Drained => true,
            Cause::Evened { thousandths, before } => {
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
                let beside: Vec<_> = homes.iter().filter(is_beside).map(|home| home.disk).collect();
                let turn = mix(strand.id.0, fragment as u64) as u32 as usize + lap as usize;
                let disk = self.pick(&beside, turn)?;
                let at = parts.iter().position(|part| part.0 == disk).unwrap_or_else(|| {
                    parts.push((disk, vec![0; width]));
                    parts.len() - 1
                });
                parts[at].1[fragment] |= 1 << lap;
            }
        }
        let home = |(disk, laps): (DiskId, Vec<u32>)| {
            let part = Strand::new(strand.take.clone(), strand.place(), &laps);
            Home { disk, strand: part.expect("it is a part of a sound strand").into() }
        };
        Some(parts.into_iter().map(home).collect())
    }

    /// Of the disks that are furthest from the run's other fragments, the one whose turn it is.
    fn pick(&self, beside: &[DiskId], turn: usize) -> Option<DiskId> {
        let crowd = |disk: &DiskId| {
            let domain = self.domains.iter().find(|domain| domain.contains(disk));
            domain.map_or(0, |domain| beside.iter().filter(|disk| domain.contains(disk)).count())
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
