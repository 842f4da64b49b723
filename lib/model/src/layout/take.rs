//! Takes, and the conversion between times and block numbers.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BlockNumber, Layout, SessionId, StreamId, StreamName, TakeId, WallTime};

/// A span of one stream, written by one recorder with one layout. Other systems call this a
/// recording.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Take {
    pub id: TakeId,
    pub stream: StreamId,
    /// The stream's name when the take began, stored so that a disk describes itself.
    pub stream_name: StreamName,
    pub layout: Layout,
    /// When the period of `first_block` begins.
    pub start: WallTime,
    /// Number of the take's first block.
    pub first_block: BlockNumber,
    /// Duration of each block.
    pub period: Duration,
    /// The source's session, which numbers the frames.
    pub session: SessionId,
    /// The session's number for the take's first frame. From this frame on, the take replaces
    /// whatever earlier takes of the session hold.
    pub first_sequence: u64,
    /// When the recorder was admitted, in milliseconds since 1970, so it rises with each recorder
    /// of the stream. Takes are ordered by this before `start`, because a catalog rebuild also
    /// lists takes that a lost recorder began after its successor had taken over.
    pub generation: u64,
}

impl Take {
    /// Default duration of a block.
    pub const PERIOD: Duration = Duration::from_secs(1);
    /// Maximum duration of a take. It bounds the search for the takes that overlap a range.
    pub const MAX_DURATION: Duration = Duration::from_secs(24 * 3600);

    /// The number that a take beginning at `start` gives its first block. Block numbers then
    /// follow the wall clock, so the runs of streams in different `slot`s end at different times.
    pub fn first_block(layout: &Layout, slot: u32, start: WallTime) -> BlockNumber {
        let periods = start.since(WallTime(0)).as_nanos() / Self::PERIOD.as_nanos();
        BlockNumber((periods as u64 + u64::from(slot)) % layout.lap_blocks())
    }

    /// The block whose period holds `time`. A frame that came late is in a later one.
    pub fn block_at(&self, time: WallTime) -> BlockNumber {
        let periods = time.since(self.start).as_nanos() / self.period.as_nanos().max(1);
        (self.first_block + periods as u64).min(BlockNumber::LIMIT)
    }

    /// When the period of `block` begins.
    pub fn time_of(&self, block: BlockNumber) -> WallTime {
        let periods = u32::try_from(block.0.saturating_sub(self.first_block.0));
        self.start + self.period.saturating_mul(periods.unwrap_or(u32::MAX))
    }

    /// When the take's recorder was admitted, by the scheduler's clock.
    pub fn admitted_at(&self) -> WallTime {
        WallTime(0) + Duration::from_millis(self.generation)
    }

    /// How long a run lasts.
    pub fn cycle(&self) -> Duration {
        self.period * self.layout.run_blocks()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::{DiskId, Redundancy};

    pub fn take(disks: u64, redundancy: Redundancy) -> Take {
        Take {
            id: TakeId(1),
            stream: StreamId(1),
            stream_name: "door".parse().unwrap(),
            layout: Layout::new((0..disks).map(DiskId).collect(), 0, 1, redundancy, 4).unwrap(),
            start: WallTime(0),
            first_block: BlockNumber(0),
            period: Take::PERIOD,
            session: SessionId(1),
            first_sequence: 0,
            generation: 0,
        }
    }

    #[test]
    fn streams_in_different_slots_end_their_runs_at_different_times() {
        let mut take = take(1, Redundancy::NONE);
        let mut phases = Vec::new();
        for slot in 0..4 {
            take.start = WallTime(0) + Duration::from_secs(1000 + 7 * u64::from(slot));
            take.first_block = Take::first_block(&take.layout, slot, take.start);
            let run_end = take.time_of(take.layout.run_of(take.first_block).end);
            phases.push(run_end.since(WallTime(0)).as_secs() % 4);
        }
        phases.sort_unstable();
        assert_eq!(phases, [0, 1, 2, 3]);
    }
}
