//! Where a read plan begins.

use stagger_model::{BlockNumber, TakeId, WallTime};

/// Where a route begins: a block, and the moment of footage in it that plays `after` seconds.
#[derive(Clone, Copy, Debug)]
pub struct StartPosition {
    pub take: TakeId,
    pub block: BlockNumber,
    /// Or else the block's own beginning.
    pub time: Option<WallTime>,
    pub after: f64,
}
