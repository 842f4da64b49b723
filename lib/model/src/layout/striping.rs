//! Staggered striping as arithmetic: a block gives its disks.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{BlockNumber, DiskId, Invalid, Redundancy};

/// Where a take's blocks are: fragment `f` of block `n` is on
/// `ring[(start + (n / run_blocks) * stride + f) mod ring.len()]`. A larger disk has more places.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "UncheckedLayout")]
pub struct Layout {
    ring: Arc<[DiskId]>,
    start: u32,
    stride: u32,
    redundancy: Redundancy,
    run_blocks: u32,
}

/// A layout as deserialized, before validation.
#[derive(Deserialize)]
struct UncheckedLayout {
    ring: Arc<[DiskId]>,
    start: u32,
    stride: u32,
    redundancy: Redundancy,
    run_blocks: u32,
}

impl TryFrom<UncheckedLayout> for Layout {
    type Error = Invalid;

    fn try_from(read: UncheckedLayout) -> Result<Self, Invalid> {
        Self::new(
            read.ring,
            read.start,
            read.stride,
            read.redundancy,
            read.run_blocks,
        )
    }
}

impl Layout {
    /// Maximum number of distinct disks in a ring.
    pub const MAX_RING: usize = 32;
    /// Maximum number of places in a ring.
    pub const MAX_PLACES: usize = 64;
    /// Default number of blocks in a run.
    pub const RUN_BLOCKS: u32 = 8;

    /// Validates and builds a layout. Fails if a value is out of range, or if two fragments of a
    /// block could fall on one disk.
    pub fn new(
        ring: Arc<[DiskId]>,
        start: u32,
        stride: u32,
        redundancy: Redundancy,
        run_blocks: u32,
    ) -> Result<Self, Invalid> {
        let is_apart = |place: usize| {
            (1..redundancy.width()).all(|step| ring[place] != ring[(place + step) % ring.len()])
        };
        let is_valid = (redundancy.width()..=Self::MAX_PLACES).contains(&ring.len())
            && (0..ring.len()).all(is_apart)
            && (start as usize) < ring.len()
            && (1..=ring.len()).contains(&(stride as usize))
            && (1..=256).contains(&run_blocks);
        if !is_valid {
            return Err(Invalid(
                "the layout's ring, start, stride or run is out of range".into(),
            ));
        }
        Ok(Self {
            ring,
            start,
            stride,
            redundancy,
            run_blocks,
        })
    }

    /// The disk at each place.
    pub fn ring(&self) -> &Arc<[DiskId]> {
        &self.ring
    }

    /// The place of the first fragment of block 0.
    pub fn start(&self) -> u32 {
        self.start
    }

    /// The number of places by which each run moves on from the one before.
    pub fn stride(&self) -> u32 {
        self.stride
    }

    pub fn redundancy(&self) -> Redundancy {
        self.redundancy
    }

    /// The number of blocks in a run.
    pub fn run_blocks(&self) -> u32 {
        self.run_blocks
    }

    /// The number of blocks in one lap round the ring, after which placement repeats.
    pub fn lap_blocks(&self) -> u64 {
        u64::from(self.run_blocks) * self.ring.len() as u64
    }

    /// The whole run that `block` is in.
    pub fn run_of(&self, block: BlockNumber) -> Range<BlockNumber> {
        let first = block.saturating_sub(block.0 % u64::from(self.run_blocks));
        first..first + self.run_blocks.into()
    }

    /// Splits `blocks` at run boundaries.
    pub fn runs(&self, blocks: Range<BlockNumber>) -> impl Iterator<Item = Range<BlockNumber>> {
        let mut next = blocks.start;
        std::iter::from_fn(move || {
            let part = next..self.run_of(next).end.min(blocks.end);
            next = part.end.max(next);
            (!part.is_empty()).then_some(part)
        })
    }

    /// The index into the ring for this `fragment` of `block`.
    pub fn place_of(&self, block: BlockNumber, fragment: usize) -> usize {
        let places = self.ring.len() as u64;
        let run = block.0 / u64::from(self.run_blocks) % places;
        ((u64::from(self.start) + run * u64::from(self.stride) + fragment as u64) % places) as usize
    }

    /// The disk to which this `fragment` of `block` is written. A substitution may have moved it
    /// since.
    pub fn disk_of(&self, block: BlockNumber, fragment: usize) -> DiskId {
        self.ring[self.place_of(block, fragment)]
    }

    /// The fraction of the ring's places that `disk` has.
    pub fn fraction_on(&self, disk: DiskId) -> f64 {
        self.ring.iter().filter(|&&other| other == disk).count() as f64 / self.ring.len() as f64
    }

    /// The disks that hold `block`, in the order of its fragments.
    pub fn disks_of(&self, block: BlockNumber) -> impl Iterator<Item = DiskId> {
        (0..self.redundancy.width()).map(move |fragment| self.disk_of(block, fragment))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_move_round_the_ring_by_the_stride() {
        let ring = (10..15).map(DiskId).collect();
        let layout = Layout::new(ring, 3, 2, Redundancy::MIRROR, 8).unwrap();
        let disks = |n| {
            layout
                .disks_of(BlockNumber(n))
                .map(|disk| disk.0)
                .collect::<Vec<_>>()
        };
        assert_eq!(
            [disks(0), disks(7), disks(8), disks(24)],
            [[13, 14], [13, 14], [10, 11], [14, 10]]
        );
    }

    #[test]
    fn a_layout_that_would_put_two_copies_on_one_disk_is_refused() {
        let ring = |ids: &[u64]| ids.iter().copied().map(DiskId).collect();
        assert!(Layout::new(ring(&[1]), 0, 1, Redundancy::MIRROR, 8).is_err());
        assert!(Layout::new(ring(&[1, 1]), 0, 1, Redundancy::MIRROR, 8).is_err());
        assert!(Layout::new(ring(&[1, 2, 1]), 0, 1, Redundancy::MIRROR, 8).is_err());
        assert!(Layout::new(ring(&[1, 2, 1, 3]), 0, 1, Redundancy::MIRROR, 8).is_ok());
        assert!(Layout::new(ring(&[]), 0, 1, Redundancy::NONE, 8).is_err());
        assert!(Layout::new(ring(&[1]), 0, 1, Redundancy::NONE, 0).is_err());
    }
}
