//! The timetable that admission books, disks keep, and viewers rely on.

use std::ops::Range;
use std::time::Duration;

use crate::MonoTime;

/// Duration of a round: one sweep of a disk, for the group of streams whose runs are due next.
pub const ROUND: Duration = Duration::from_secs(1);
/// A run may be read this many rounds before its own, when the disk would otherwise be idle.
pub const WORK_AHEAD: u64 = 8;
/// A run's round ends this long before the run is due. That covers the network, and the offset
/// between the scheduler's rounds and a disk's.
pub const READ_LEAD: Duration = Duration::from_secs(1);
/// The blocks that a new viewer needs within this time are its first read, which overtakes all
/// other reads.
pub const FIRST_READ_WINDOW: Duration = Duration::from_millis(900);
/// The runs that a new viewer needs within this time are its start-up reads, which cannot wait for
/// a round.
pub const STARTUP_WINDOW: Duration = Duration::from_millis(2500);
/// A client asks for runs this far ahead, which is before their earliest round.
pub const REQUEST_AHEAD: Duration = Duration::from_secs(WORK_AHEAD + 2);
/// The low and high watermarks of a playback's buffer, in playing time. A client lets the disks
/// send until the buffer reaches the end of this range, and again once it has fallen to the start.
pub const WATERMARKS: Range<Duration> = Duration::from_secs(2)..Duration::from_secs(4);

/// How often a disk that is recording writes its journal.
pub const JOURNAL_INTERVAL: Duration = Duration::from_millis(500);
/// A block that waits longer than this for the journal has missed its deadline.
pub const JOURNAL_DEADLINE: Duration = Duration::from_secs(1);
/// How often a disk commits its table, which frees the journal.
pub const COMMIT_INTERVAL: Duration = Duration::from_secs(4);
/// How long a complete run may wait in memory while urgent reads go first.
pub const RUN_WRITE_TIMEOUT: Duration = Duration::from_secs(4);

/// How often a disk looks ahead for overload.
pub const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

/// The round that is under way at `moment`.
pub fn round_at(moment: MonoTime) -> u64 {
    (moment.as_nanos() / ROUND.as_nanos()) as u64
}

/// When `round` begins.
pub fn start_of(round: u64) -> MonoTime {
    Duration::from_secs(round * ROUND.as_secs())
}

/// The round before whose start a run that is `due` should have been read.
pub fn deadline_round(due: MonoTime) -> u64 {
    round_at(due.saturating_sub(READ_LEAD))
}

/// The earliest time at which a disk may read a run that is `due`. The runs of a round are released
/// together, to share a sweep.
pub fn release(due: MonoTime) -> MonoTime {
    start_of(deadline_round(due).saturating_sub(WORK_AHEAD))
}

/// When each block of a playback is needed, counted from a start that is now or soon.
#[derive(Clone, Copy, Debug)]
pub struct Timetable {
    /// Seconds until the first block begins. Negative if playback starts inside that block.
    pub first: f64,
    /// The seconds that a block lasts at the playback's speed.
    pub step: f64,
}

impl Timetable {
    /// The time until the block that is `index` after the first is needed.
    pub fn due(&self, index: u64) -> Duration {
        let seconds = self.first + self.step * index as f64;
        Duration::try_from_secs_f64(seconds.min(1e9)).unwrap_or_default()
    }

    /// How many of `blocks` belong to the first read.
    pub fn first_read(&self, blocks: Range<u64>) -> usize {
        blocks
            .take_while(|&index| self.due(index) < FIRST_READ_WINDOW)
            .count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_asks_before_a_disk_may_read() {
        for due in (20_000..22_000).map(Duration::from_millis) {
            assert!(
                due - REQUEST_AHEAD <= release(due)
                    && start_of(deadline_round(due)) + READ_LEAD <= due
            );
        }
    }

    #[test]
    fn a_viewer_that_starts_late_in_a_block_or_fast_needs_more_at_once() {
        let first_read = |first, step| Timetable { first, step }.first_read(0..8);
        assert_eq!(
            [
                first_read(0.0, 1.0),
                first_read(-0.7, 1.0),
                first_read(0.0, 0.25)
            ],
            [1, 2, 4]
        );
    }
}
