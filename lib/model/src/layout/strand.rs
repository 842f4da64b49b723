//! A strand: what one disk holds of a take.

use std::ops::Range;
use std::sync::Arc;

use crate::{BlockNumber, Invalid, StrandId, Take};

/// The fragments that a layout puts at one place of its ring, or those of some laps round it.
///
/// A strand never changes, so a disk can say "all of it from here to there" and be understood.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Strand {
    pub id: StrandId,
    pub take: Arc<Take>,
    place: usize,
    /// For each fragment, a bit for each lap, modulo [`Self::LAPS`]. Empty if every bit is set, as a
    /// disk keeps all its strands in memory and most have every lap.
    laps: Box<[u32]>,
    is_staged: bool,
}

/// Stirs two numbers into one. Stored identities come from this, so it never changes.
pub(crate) fn mix(a: u64, b: u64) -> u64 {
    let mixed = (a ^ b.wrapping_mul(0x9e37_79b9_7f4a_7c15)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 29).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 32
}

impl Strand {
    pub const LAPS: u32 = u32::BITS;

    /// No `laps` means all of them.
    pub fn new(take: Arc<Take>, place: usize, laps: &[u32]) -> Result<Self, Invalid> {
        let width = take.layout.redundancy().width();
        if place >= take.layout.ring().len() || ![0, width].contains(&laps.len()) {
            return Err(Invalid(
                "the strand's place or laps do not fit its layout".into(),
            ));
        }
        let bits = (0..width).map(|fragment| laps.get(fragment).copied().unwrap_or(u32::MAX));
        let id = bits.fold(mix(take.id.0, place as u64), |id, laps| {
            mix(id, laps.into())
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

    /// Its twin for footage that is brought back from the archive. That belongs on no disk in
    /// particular, is never repaired, and shares no extent with what was recorded.
    pub fn staged(self) -> Self {
        Self {
            id: StrandId(mix(self.id.0, u64::MAX)),
            is_staged: true,
            ..self
        }
    }

    pub fn is_staged(&self) -> bool {
        self.is_staged
    }

    /// What a recorder writes to the disk of one fragment of `block`.
    pub fn written(take: &Arc<Take>, block: BlockNumber, fragment: usize) -> Self {
        Self::new(take.clone(), take.layout.place_of(block, fragment), &[]).expect("it is a place")
    }

    pub fn place(&self) -> usize {
        self.place
    }

    /// As [`Self::new`] takes them.
    pub fn laps(&self) -> &[u32] {
        &self.laps
    }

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
        let lap = block.0 / layout.turn_blocks() % u64::from(Self::LAPS);
        self.has(fragment, lap as u32).then_some(fragment)
    }

    /// Its runs among `blocks`, cut to those.
    pub fn runs(&self, blocks: Range<BlockNumber>) -> impl Iterator<Item = Range<BlockNumber>> {
        self.take
            .layout
            .runs(blocks)
            .filter(|run| self.fragment_of(run.start).is_some())
    }

    /// The blocks after which it repeats.
    pub fn period_blocks(&self) -> u64 {
        self.take.layout.turn_blocks() * u64::from(Self::LAPS)
    }

    /// Its first block from `block` on.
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
