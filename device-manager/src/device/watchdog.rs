//! Notices from outside that a disk has stopped answering.
//!
//! The disk's thread notes when each IO begins and ends, and may block for ever in between. Any
//! other thread can ask whether the disk is hung. A hung disk is out of service until its IO has
//! been prompt for a probation period, which doubles each time that it hangs again.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_model::MonoTime;
use stagger_rpc::{lock, monotonic_now};

/// A sound drive finishes any one IO in less than this.
const SLOW_IO: Duration = Duration::from_secs(1);
/// A disk is hung once slow IOs in a row have taken this long. Drives for RAID retry a sector for 7
/// s.
const HANG_TIMEOUT: Duration = Duration::from_secs(8);
const MIN_PROBATION: Duration = Duration::from_secs(2);
const MAX_PROBATION: Duration = Duration::from_secs(64);
/// A disk that has been in service for this long starts again from the shortest probation.
const PROBATION_RESET: Duration = Duration::from_secs(600);
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Detects that a disk is hung. Clones watch the same disk.
#[derive(Clone, Debug, Default)]
pub struct Watchdog(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    /// The number of operations under way.
    pending: usize,
    /// When an operation last ended, or began on an idle disk.
    changed_at: MonoTime,
    /// The time taken by slow operations since the last prompt transfer.
    slow_time: Duration,
    is_hung: bool,
    /// The end of the first prompt transfer since the last slow operation.
    prompt_since: Option<MonoTime>,
    /// How long IO must be prompt before a hung disk is back in service.
    probation: Duration,
    recovered_at: MonoTime,
}

impl State {
    /// The time taken by the latest slow operations in a row, including one that is under way.
    fn stall(&self, now: MonoTime) -> Duration {
        let current = now.saturating_sub(self.changed_at);
        self.slow_time
            + if self.pending > 0 && current >= SLOW_IO {
                current
            } else {
                Duration::ZERO
            }
    }

    /// Marks the disk as hung if it has stalled for too long.
    fn review(&mut self, now: MonoTime) {
        if !self.is_hung && self.stall(now) >= HANG_TIMEOUT {
            let is_relapse = now < self.recovered_at + PROBATION_RESET;
            let probation = if is_relapse {
                self.probation * 2
            } else {
                Duration::ZERO
            };
            self.probation = probation.clamp(MIN_PROBATION, MAX_PROBATION);
            self.is_hung = true;
        }
    }

    /// Records the end of an operation. Only a prompt transfer counts towards recovery.
    fn end(&mut self, is_transfer: bool, now: MonoTime) {
        self.review(now);
        let taken = now.saturating_sub(self.changed_at);
        self.pending -= 1;
        self.changed_at = now;
        if taken >= SLOW_IO {
            self.slow_time += taken;
            self.prompt_since = None;
        } else if is_transfer {
            self.slow_time = Duration::ZERO;
            let prompt_since = *self.prompt_since.get_or_insert(now);
            if self.is_hung && prompt_since + self.probation <= now {
                self.is_hung = false;
                self.recovered_at = now;
            }
        }
    }
}

/// A guard that marks an operation as under way until it is dropped.
#[must_use]
pub struct Operation<'a> {
    watchdog: &'a Watchdog,
    is_transfer: bool,
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        lock(&self.watchdog.0).end(self.is_transfer, monotonic_now());
    }
}

impl Watchdog {
    /// Times a read or a write.
    pub fn transfer(&self) -> Operation<'_> {
        self.begin(true)
    }

    /// Times a flush or a call to the file system. These can be prompt without reaching the drive.
    pub fn call(&self) -> Operation<'_> {
        self.begin(false)
    }

    fn begin(&self, is_transfer: bool) -> Operation<'_> {
        let mut state = lock(&self.0);
        if state.pending == 0 {
            state.changed_at = monotonic_now();
        }
        state.pending += 1;
        Operation {
            watchdog: self,
            is_transfer,
        }
    }

    pub fn is_hung(&self) -> bool {
        let mut state = lock(&self.0);
        state.review(monotonic_now());
        state.is_hung
    }

    /// Returns once the disk is hung.
    pub async fn hung(&self) {
        while !self.is_hung() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Returns once slow operations in a row have taken as long as `limit`.
    pub async fn stalled_for(&self, limit: Duration) {
        while lock(&self.0).stall(monotonic_now()) < limit {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Whether any operation is under way.
    pub fn is_busy(&self) -> bool {
        lock(&self.0).pending > 0
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    async fn transfer(watchdog: &Watchdog, millis: u64) {
        let _operation = watchdog.transfer();
        sleep(Duration::from_millis(millis)).await;
    }

    /// The number of prompt transfers, half a second each, after which it is no longer hung.
    async fn recover(watchdog: &Watchdog) -> u32 {
        let mut count = 0;
        while watchdog.is_hung() {
            transfer(watchdog, 500).await;
            count += 1;
        }
        count
    }

    #[tokio::test(start_paused = true)]
    async fn one_endless_io_or_many_slow_ones_are_a_hang_but_a_retried_sector_is_not() {
        let watchdog = Watchdog::default();
        for _ in 0..10 {
            transfer(&watchdog, 7000).await;
            transfer(&watchdog, 10).await;
            sleep(Duration::from_secs(60)).await;
            assert!(!watchdog.is_hung());
        }
        let endless = watchdog.transfer();
        watchdog.hung().await;
        drop(endless);
        assert!(watchdog.is_hung(), "it has yet to show that it is well");
        recover(&watchdog).await;

        for _ in 0..4 {
            assert!(!watchdog.is_hung());
            transfer(&watchdog, 2000).await;
            let _flush = watchdog.call();
        }
        assert!(watchdog.is_hung());
    }

    #[tokio::test(start_paused = true)]
    async fn a_disk_that_keeps_hanging_is_left_out_for_longer_until_it_has_been_well() {
        let watchdog = Watchdog::default();
        let mut counts = Vec::new();
        for rest in [0, 0, 0, 0, 0, 0, 0, 700] {
            sleep(Duration::from_secs(rest)).await;
            transfer(&watchdog, 9000).await;
            counts.push(recover(&watchdog).await);
        }
        assert_eq!(counts, [5, 9, 17, 33, 65, 129, 129, 5]);
    }
}
