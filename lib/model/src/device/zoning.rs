//! Chooses the zone of a take's next extent.
//!
//! A take's extents go round the zones, as in Mitra's FIXB, so that its viewers see the disk's
//! mean rate. The recordings of one group go round together, which is IMP's cylinder placement:
//! their open extents are side by side, and their round of writes hardly seeks.
//!
//! That holds among streams of about one bit rate. Where rates differ, each goes round its own
//! share of the zones, the highest rates in the fastest: IMP's zoning placement.
//!
//! A disk's store owns its one [`Zoning`]. It only guides placement, so it is not stored and cannot
//! fail.

use std::ops::Range;

use crate::{BlockNumber, Layout, Take, WallTime};

/// The number of groups in a cycle: one for each round.
const GROUPS: usize = Layout::RUN_BLOCKS as usize;
/// Shares of the zones are computed from about this many of the latest extents.
const RECENT_EXTENTS: f64 = 256.0;
/// Rates are counted in buckets of a logarithmic scale, with this many buckets to a doubling.
const BUCKETS_PER_DOUBLING: f64 = 4.0;
/// Rates that are at most this many buckets apart, about a factor of three, share their zones.
const SIMILAR_BUCKETS: usize = 6;

/// The zone in which each group is opening its extents.
#[derive(Clone, Debug)]
pub struct Zoning {
    /// The number of zones on the disk.
    zones: usize,
    /// The current zone of each group.
    of_group: [usize; GROUPS],
    /// Bytes recently given to extents, in buckets by the size of their runs.
    by_rate: [f64; 160],
}

impl Zoning {
    pub fn new(zones: usize) -> Self {
        Self {
            zones: zones.max(1),
            of_group: std::array::from_fn(|group| group * zones / GROUPS),
            by_rate: [0.0; _],
        }
    }

    /// Counts a new extent for runs of `run_bytes`, and returns the zones that suit it.
    pub fn share(&mut self, run_bytes: u64, extent_bytes: u64) -> Range<usize> {
        let bucket = ((run_bytes.max(1) as f64).log2() * BUCKETS_PER_DOUBLING) as usize;
        let bucket = bucket.min(self.by_rate.len() - 1);
        for bytes in &mut self.by_rate {
            *bytes *= 1.0 - 1.0 / RECENT_EXTENTS;
        }
        self.by_rate[bucket] += extent_bytes.max(1) as f64;
        let total: f64 = self.by_rate.iter().sum();
        // The number of zones that the rates in `bucket` and above would fill.
        let zones_from = |bucket: usize| {
            let bytes: f64 = self.by_rate.iter().skip(bucket).sum();
            (bytes / total * self.zones as f64).round() as usize
        };
        let first = zones_from(bucket + SIMILAR_BUCKETS + 1).min(self.zones - 1);
        first..zones_from(bucket.saturating_sub(SIMILAR_BUCKETS)).max(first + 1)
    }

    /// The group in whose round the run of `block` is written.
    pub fn group_of(take: &Take, block: BlockNumber) -> usize {
        let end = take.time_of(take.layout.run_of(block).end);
        end.since(WallTime(0)).as_secs() as usize % GROUPS
    }

    /// The zone for a recording's next extent, among the zones of its `share`. `last` is the zone
    /// of its previous extent. The first recording of a group to fill an extent moves the group on.
    pub fn for_recording(
        &mut self,
        group: usize,
        last: Option<usize>,
        share: Range<usize>,
    ) -> usize {
        let zone = &mut self.of_group[group % GROUPS];
        // A few light streams must not drag a whole group to their zones.
        if share.len() * 2 <= self.zones {
            return next(last.unwrap_or(*zone), share);
        }
        if last == Some(*zone) || !share.contains(zone) {
            *zone = next(*zone, share);
        }
        *zone
    }

    /// The zone for the next extent of an import, which is in no group. `random` picks the first
    /// zone.
    pub fn for_import(last: Option<usize>, random: usize, share: Range<usize>) -> usize {
        last.map_or(share.start + random % share.len(), |last| next(last, share))
    }
}

/// The zone after `zone` within `share`, wrapping round.
fn next(zone: usize, share: Range<usize>) -> usize {
    if share.contains(&(zone + 1)) {
        zone + 1
    } else {
        share.start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn light_streams_get_the_slowest_zones_and_streams_of_one_rate_get_them_all() {
        let mut zoning = Zoning::new(8);
        for run in [4_000_000, 2_500_000, 5_000_000] {
            assert_eq!(zoning.share(run, run * 8), 0..8);
        }
        let mut both = || [4_000_000, 500_000].map(|run| zoning.share(run, run * 8));
        assert_eq!((0..100).map(|_| both()).last(), Some([0..7, 7..8]));
        assert_eq!(zoning.for_recording(2, Some(7), 7..8), 7);
        assert_eq!(zoning.for_recording(2, None, 0..7), 2);
        assert_eq!(Zoning::for_import(Some(6), 0, 0..7), 0);
    }

    #[test]
    fn a_group_goes_round_the_zones_together_and_groups_are_in_different_ones() {
        let mut zoning = Zoning::new(8);
        let mut zones = [None; 3];
        for lap in 0..20 {
            zones = zones.map(|last| Some(zoning.for_recording(5, last, 0..8)));
            assert_eq!(zones, [Some((5 + lap) % 8); 3]);
        }
        assert_eq!(
            [0, 1, 2].map(|group| zoning.for_recording(group, None, 0..8)),
            [0, 1, 2]
        );
    }
}
