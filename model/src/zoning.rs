//! Chooses the zone of a take's next extent.
//!
//! A take's extents go round the zones, as in Mitra's FIXB, so that its viewers see the disk's
//! mean rate. The recordings of one group go round together, which is IMP's cylinder placement:
//! their open extents are side by side, and their round of writes hardly seeks.

use crate::{BlockNumber, Layout, Take, WallTime};

const GROUPS: usize = Layout::RUN_BLOCKS as usize;

/// The zone in which each group is opening its extents.
#[derive(Clone, Debug)]
pub struct Zoning {
    zones: usize,
    of_group: [usize; GROUPS],
}

impl Zoning {
    pub fn new(zones: usize) -> Self {
        Self { zones: zones.max(1), of_group: std::array::from_fn(|group| group * zones / GROUPS) }
    }

    /// The group in whose round the run of `block` is written.
    pub fn group_of(take: &Take, block: BlockNumber) -> usize {
        let end = take.time_of(take.layout.run_of(block).end);
        end.since(WallTime(0)).as_secs() as usize % GROUPS
    }

    /// For a recording whose `last` extent is in that zone. The first of a group to fill an extent
    /// moves the group on.
    pub fn for_recording(&mut self, group: usize, last: Option<usize>) -> usize {
        let zone = &mut self.of_group[group % GROUPS];
        if last == Some(*zone) {
            *zone = (*zone + 1) % self.zones;
        }
        *zone
    }

    /// For an import, which is in no group. `random` picks where it begins.
    pub fn for_import(&self, last: Option<usize>, random: usize) -> usize {
        last.map_or(random, |last| last + 1) % self.zones
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_goes_round_the_zones_together_and_groups_are_in_different_ones() {
        let mut zoning = Zoning::new(8);
        let mut zones = [None; 3];
        for lap in 0..20 {
            zones = zones.map(|last| Some(zoning.for_recording(5, last)));
            assert_eq!(zones, [Some((5 + lap) % 8); 3]);
        }
        assert_eq!([0, 1, 2].map(|group| zoning.for_recording(group, None)), [0, 1, 2]);
    }
}
