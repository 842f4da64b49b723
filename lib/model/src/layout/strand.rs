//! A strand: what one disk holds of a take.

use std::ops::Range;
use std::sync::Arc;

use crate::{BlockNumber, Invalid, StrandId, Take};

/// The fragments that a layout puts at one place of its ring, on all laps round the ring or on
/// some. Other systems call this a shard.
///
/// A strand never changes, so a disk can report what it holds of one as ranges of blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Strand {
    pub id: StrandId,
    pub take: Arc<Take>,
    /// Index into the layout's ring.
    place: usize,
    /// For each fragment, one bit for each lap modulo [`Self::LAPS`]. Empty if every bit is set,
    /// which saves memory: a disk keeps all its strands in memory, and most have every lap.
    laps: Box<[u32]>,
    is_staged: bool,
}

/// Hashes two numbers into one. Stored ids are derived with this function, so it must never change.
pub(crate) fn hash_pair(a: u64, b: u64) -> u64 {
    let mixed = (a ^ b.wrapping_mul(0x9e37_79b9_7f4a_7c15)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 29).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 32
}

impl Strand {
    /// The number of laps after which a strand's pattern repeats.
    pub const LAPS: u32 = u32::BITS;

    /// The strand at `place` of the take's ring. `laps` has one bit mask for each fragment, or is
    /// empty for all laps.
    pub fn new(take: Arc<Take>, place: usize, laps: &[u32]) -> Result<Self, Invalid> {
        let width = take.layout.redundancy().width();
        if place >= take.layout.ring().len() || ![0, width].contains(&laps.len()) {
            return Err(Invalid(
                "the strand's place or laps do not fit its layout".into(),
            ));
        }
        let bits = (0..width).map(|fragment| laps.get(fragment).copied().unwrap_or(u32::MAX));
        let id = bits.fold(hash_pair(take.id.0, place as u64), |id, laps| {
            hash_pair(id, laps.into())
        });
        let has_all = laps.iter().all(|&laps| laps == u32::MAX);
        let laps = if has_all { Box::default() } else { laps.into() };
        Ok(Self {
            id: StrandId(id),
            take,
            place,
            laps,
            is_staged: false,
        })
    }

    /// The counterpart of this strand for footage that is restored from the archive. A staged
    /// strand belongs on no particular disk, is never repaired, and shares no extent with recorded
    /// footage.
    pub fn staged(self) -> Self {
        Self {
            id: StrandId(hash_pair(self.id.0, u64::MAX)),
            is_staged: true,
            ..self
        }
    }

    /// Whether the strand holds footage that was restored from the archive.
    pub fn is_staged(&self) -> bool {
        self.is_staged
    }

    /// The strand to which a recorder writes this `fragment` of `block`.
    pub fn written(take: &Arc<Take>, block: BlockNumber, fragment: usize) -> Self {
        Self::new(take.clone(), take.layout.place_of(block, fragment), &[]).expect("it is a place")
    }

    /// The strand's index into its layout's ring.
    pub fn place(&self) -> usize {
        self.place
    }

    /// One bit mask of laps for each fragment; empty if the strand has all laps.
    pub fn laps(&self) -> &[u32] {
        &self.laps
    }

    /// Whether the strand includes `fragment` on `lap`.
    pub(crate) fn has(&self, fragment: usize, lap: u32) -> bool {
        fragment < self.take.layout.redundancy().width()
            && self
                .laps
                .get(fragment)
                .is_none_or(|laps| laps >> lap & 1 == 1)
    }

    /// Which fragment of `block` is in this strand, if any.
    pub fn fragment_of(&self, block: BlockNumber) -> Option<usize> {
        let layout = &self.take.layout;
        let places = layout.ring().len();
        let fragment = (self.place + places - layout.place_of(block, 0)) % places;
        let lap = block.0 / layout.lap_blocks() % u64::from(Self::LAPS);
        self.has(fragment, lap as u32).then_some(fragment)
    }

    /// The strand's runs within `blocks`, clipped to that range.
    pub fn runs(&self, blocks: Range<BlockNumber>) -> impl Iterator<Item = Range<BlockNumber>> {
        self.take
            .layout
            .runs(blocks)
            .filter(|run| self.fragment_of(run.start).is_some())
    }

    /// The number of blocks after which the strand's pattern repeats.
    pub fn period_blocks(&self) -> u64 {
        self.take.layout.lap_blocks() * u64::from(Self::LAPS)
    }

    /// The strand's first block at or after `block`.
    pub fn next_from(&self, block: BlockNumber) -> Option<BlockNumber> {
        self.runs(block..block + self.period_blocks())
            .next()
            .map(|run| run.start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Redundancy;
    use crate::layout::take::tests::take;

    #[test]
    fn a_strand_has_the_runs_of_its_place_in_its_laps() {
        let take = Arc::new(take(3, Redundancy::MIRROR));
        let firsts = |laps: &[u32]| {
            let strand = Strand::new(take.clone(), 1, laps).unwrap();
            let runs = strand.runs(BlockNumber(0)..BlockNumber(30));
            runs.map(|run| (run.start.0, strand.fragment_of(run.start).unwrap()))
                .collect::<Vec<_>>()
        };
        assert_eq!(
            firsts(&[]),
            [(0, 1), (4, 0), (12, 1), (16, 0), (24, 1), (28, 0)]
        );
        assert_eq!(firsts(&[0b010, 0b100]), [(16, 0), (24, 1)]);

        let sparse = Strand::new(take.clone(), 1, &[1, 0]).unwrap();
        assert_eq!(
            sparse.next_from(BlockNumber(8)),
            Some(BlockNumber(32 * 12 + 4))
        );
        assert!(Strand::new(take.clone(), 3, &[]).is_err() && Strand::new(take, 0, &[1]).is_err());
    }

    #[test]
    fn ids_are_stored_and_so_never_change() {
        let strand = Strand::new(take(3, Redundancy::MIRROR).into(), 1, &[]).unwrap();
        assert_eq!(strand.id.to_string(), "9a36e557d3f53d0a");
    }
}
