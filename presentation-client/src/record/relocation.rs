//! Moves blocks that were cut for disks that have gone.
//!
//! They get a short take of their own on the new layout. It is of the same session, and so replaces
//! whatever part of them did reach the old disks.

use std::collections::HashMap;
use std::sync::Arc;

use stagger_blocks::WriteBatch;
use stagger_model::{BlockNumber, Layout, Take, TakeId};
use stagger_rpc::random_id;

#[derive(Debug, Default)]
pub struct Relocations {
    /// By the take that was left: the bridge, and the old number of its first block.
    by_take: HashMap<TakeId, (Arc<Take>, BlockNumber)>,
}

impl Relocations {
    /// The take to store `batch` in, and the number that its first block has there.
    pub fn route(
        &mut self,
        batch: &WriteBatch,
        (layout, slot): (&Layout, u32),
        is_usable: impl Fn(&Layout) -> bool,
    ) -> (Arc<Take>, BlockNumber) {
        let (old, number) = (&batch.take, batch.first_block());
        let (take, first) = match self.by_take.get(&old.id) {
            None if is_usable(&old.layout) => return (old.clone(), number),
            Some(relocation) if is_usable(&relocation.0.layout) => relocation,
            _ => {
                // Takes are ordered by their start. This must come after any that it replaces, and
                // before the next, even if its blocks are numbered ahead of their time.
                let former = self
                    .by_take
                    .get(&old.id)
                    .map_or(old, |relocation| &relocation.0);
                let start = old
                    .time_of(number)
                    .min(batch.begins())
                    .max(former.start.shifted(1));
                let relocation = Take {
                    id: TakeId(random_id()),
                    layout: layout.clone(),
                    start,
                    first_block: Take::first_block(layout, slot, start),
                    first_sequence: batch.first_sequence,
                    ..Take::clone(old)
                };
                &*self
                    .by_take
                    .entry(old.id)
                    .insert_entry((relocation.into(), number))
                    .into_mut()
            }
        };
        assert!(*first <= number, "blocks are routed in order");
        (take.clone(), take.first_block + number.back(first.0).0)
    }

    /// No more blocks of `take` will come.
    pub fn forget(&mut self, take: TakeId) {
        self.by_take.remove(&take);
    }
}
