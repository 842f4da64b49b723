//! Keeps track of damaged blocks, and gives the order in which a scrub looks for them.
//!
//! The list is only in memory. What a restart forgets, the next scrub or reader finds again.

use std::ops::Range;

use stagger_model::{BlockNumber, StrandId};

use super::Store;
use crate::device::Device;

/// Any more are found again once these are mended.
const MAX_DAMAGED_BLOCKS: usize = 1 << 16;

impl<D: Device> Store<D> {
    /// Returns whether this is news.
    pub fn mark_damaged(&mut self, strand: StrandId, block: BlockNumber) -> bool {
        self.damaged.len() < MAX_DAMAGED_BLOCKS
            && self.table.may_hold(strand, block)
            && !self.damaged.contains_key(&(strand, block))
            && self.damaged.insert((strand, block), true).is_none()
    }

    /// They stay listed as damaged, but no longer count as unmended.
    pub fn dismiss_damage(&mut self, strand: StrandId, blocks: Range<BlockNumber>) {
        self.damaged
            .range_mut((strand, blocks.start)..(strand, blocks.end))
            .for_each(|(_, is_needed)| *is_needed = false);
    }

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
        first: (StrandId, BlockNumber),
    ) -> Option<(StrandId, Range<BlockNumber>)> {
        self.table.strands_from(first.0).find_map(|entry| {
            let strand = &entry.strand;
            let from = if strand.id == first.0 {
                first.1
            } else {
                BlockNumber(0)
            };
            let stretches = self
                .table
                .extents_of(strand.id)
                .flat_map(|(_, extent)| &extent.stretches);
            let runs = stretches
                .filter_map(|s| strand.runs(s.blocks.start.max(from)..s.blocks.end).next());
            Some((strand.id, runs.min_by_key(|run| run.start)?))
        })
    }
}
