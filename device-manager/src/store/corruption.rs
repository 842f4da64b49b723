//! Keeps track of damaged blocks, and gives the order in which a scrub looks for them.
//!
//! The list is only in memory. What a restart forgets, the next scrub or reader finds again.

use std::ops::Range;

use stagger_model::{BlockNumber, StrandId};

use super::Store;
use crate::device::Device;

/// The most damaged blocks that are tracked. Any more are found again once these are repaired.
const MAX_DAMAGED_BLOCKS: usize = 1 << 16;

impl<D: Device> Store<D> {
    /// Tracks a damaged block. Returns false if it is known already, is not on the disk, or the
    /// list is full.
    pub fn mark_damaged(&mut self, strand: StrandId, block: BlockNumber) -> bool {
        self.damaged.len() < MAX_DAMAGED_BLOCKS
            && self.table.may_hold(strand, block)
            && !self.damaged.contains_key(&(strand, block))
            && self.damaged.insert((strand, block), true).is_none()
    }

    /// Stops counting the damaged blocks in a range as awaiting repair. They stay listed as
    /// damaged.
    pub fn dismiss_damage(&mut self, strand: StrandId, blocks: Range<BlockNumber>) {
        for (_, is_needed) in self
            .damaged
            .range_mut((strand, blocks.start)..(strand, blocks.end))
        {
            *is_needed = false;
        }
    }

    /// Forgets the damaged blocks that have been deleted, and counts those that await repair.
    pub fn count_unrepaired(&mut self) -> u64 {
        self.damaged
            .retain(|&(strand, block), _| self.table.may_hold(strand, block));
        self.damaged
            .values()
            .filter(|&&is_needed| is_needed)
            .count() as u64
    }

    pub(super) fn damaged_of(&self, strand: StrandId) -> impl Iterator<Item = BlockNumber> {
        let of_strand = self
            .damaged
            .range((strand, BlockNumber(0))..=(strand, BlockNumber::LIMIT));
        of_strand.map(|(&(_, block), _)| block)
    }

    /// The first stored run from a block of a strand on, in order of strand and then of block.
    pub fn run_from(
        &self,
        (first_strand, first_block): (StrandId, BlockNumber),
    ) -> Option<(StrandId, Range<BlockNumber>)> {
        self.table.strands_from(first_strand).find_map(|entry| {
            let strand = &entry.strand;
            let from = if strand.id == first_strand {
                first_block
            } else {
                BlockNumber(0)
            };
            let block_ranges = self
                .table
                .extents_of(strand.id)
                .flat_map(|(_, extent)| &extent.block_ranges);
            let runs = block_ranges
                .filter_map(|s| strand.runs(s.blocks.start.max(from)..s.blocks.end).next());
            Some((strand.id, runs.min_by_key(|run| run.start)?))
        })
    }
}
