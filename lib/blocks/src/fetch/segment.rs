//! The unit of a read plan: unbroken footage of one take, with the times at which its blocks are
//! due.

use stagger_model::footage::coverage::BlockRange;
use stagger_model::sched::timing::Timetable;
use stagger_model::{BlockNumber, WallTime};

use crate::index::StoredTake;

/// One segment of a read plan: unbroken footage of one take.
#[derive(Clone, Debug)]
pub struct PlanSegment {
    pub stored: StoredTake,
    /// The blocks to read, and their times.
    pub block_range: BlockRange,
    /// When each block is due, counted from the start of the plan.
    pub timetable: Timetable,
    /// Set if playback enters the segment at a key frame: the last in its first block by this time.
    pub key_by: Option<WallTime>,
}

impl PlanSegment {
    /// When `block` begins to play, in seconds from the start of the plan.
    pub fn due(&self, block: BlockNumber) -> f64 {
        self.timetable.first
            + self.timetable.step * block.saturating_sub(self.block_range.blocks.start.0).0 as f64
    }

    /// When the footage at `time` plays, in seconds from the start of the plan.
    fn due_at(&self, time: WallTime) -> f64 {
        let take = &self.stored.take;
        let periods = time
            .since(take.time_of(self.block_range.blocks.start))
            .div_duration_f64(take.period);
        (self.timetable.first + self.timetable.step * periods)
            .min(self.due(self.block_range.blocks.end))
    }

    /// When the segment has finished playing, in seconds from the start of the plan.
    pub fn end(&self) -> f64 {
        self.due_at(self.block_range.to)
    }
}
