//! Where a read plan begins.

use stagger_model::{BlockNumber, TakeId, WallTime};

/// The first block of a read plan, and when it is due.
#[derive(Clone, Copy, Debug)]
pub struct StartPosition {
    pub take: TakeId,
    pub block: BlockNumber,
    /// The moment of footage at which playing begins, or `None` for the beginning of the block.
    pub time: Option<WallTime>,
    /// When that moment plays, in seconds from the start of the plan.
    pub after: f64,
}
