//! Moves blocks to a new layout, when the disks that they were numbered for have gone.
//!
//! Such blocks get a short take of their own on the new layout. It belongs to the same session, and
//! so replaces whatever part of them did reach the old disks. A recorder's writer owns the
//! [`Relocations`], and routes every batch through it in order.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_blocks::WriteBatch;
use stagger_model::{BlockNumber, Layout, Take, TakeId};
use stagger_rpc::random_id;

/// The take that stands in for the rest of another.
#[derive(Debug)]
struct Relocation {
    take: Arc<Take>,
    /// The number that its first block had in the original take.
    first: BlockNumber,
}

/// The relocations of the takes that a recorder is still writing.
#[derive(Debug, Default)]
pub struct Relocations {
    /// The current relocation of each original take that has one.
    by_take: HashMap<TakeId, Relocation>,
}

impl Relocations {
    /// Returns the take to store `batch` in, and the number that its first block has there. If the
    /// batch's layout is not usable, that is a take on `layout`, in `slot`.
    pub fn route(
        &mut self,
        batch: &WriteBatch,
        layout: &Layout,
        slot: u32,
        is_usable: impl Fn(&Layout) -> bool,
    ) -> (Arc<Take>, BlockNumber) {
        let original = &batch.take;
        let number = batch.first_block();
        let current = self
            .by_take
            .get(&original.id)
            .map_or(original, |relocation| &relocation.take);
        if !is_usable(&current.layout) {
            // Takes are ordered by their start. The new one must come after any that it replaces,
            // and before the next, even if its blocks are numbered ahead of their time.
            let start = original
                .time_of(number)
                .min(batch.begins())
                .max(current.start.shifted(1));
            let take = Arc::new(Take {
                id: TakeId(random_id()),
                layout: layout.clone(),
                start,
                first_block: Take::first_block(layout, slot, start),
                first_sequence: batch.first_sequence,
                ..Take::clone(original)
            });
            self.by_take.insert(
                original.id,
                Relocation {
                    take,
                    first: number,
                },
            );
        }
        let Some(Relocation { take, first }) = self.by_take.get(&original.id) else {
            return (original.clone(), number);
        };
        assert!(*first <= number, "blocks are routed in order");
        (
            take.clone(),
            take.first_block + number.saturating_sub(first.0).0,
        )
    }

    /// Forgets the relocation of `take`, of which no more blocks will come.
    pub fn forget(&mut self, take: TakeId) {
        self.by_take.remove(&take);
    }
}
