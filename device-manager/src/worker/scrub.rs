//! The worker's scrub: reads all footage about once a month, to find corruption while it can be
//! repaired.
//!
//! Its position is not stored. Damage is counted in the disk's status, which has the scheduler
//! start a repair.

use std::time::Duration;

use stagger_model::sched::rounds::{IoClass, Job};
use stagger_model::{BlockNumber, MonoTime, StrandId};
use stagger_rpc::monotonic_now;

use super::{JobKey, Worker};
use crate::device::Device;
use crate::store::{ReadCursor, check_outcome};

/// How long a routine pass over a full disk takes.
const PASS_DURATION: Duration = Duration::from_secs(30 * 24 * 3600);
/// The wait before a pass starts. A disk that has just been opened has catching up to do first.
const START_DELAY: Duration = Duration::from_secs(600);

/// A disk whose slowdown is above this is read at least every [`SLOW_DISK_READ_INTERVAL`], so that
/// it can show when it has recovered.
const SLOW_DISK_SLOWDOWN: f64 = 1.2;
const SLOW_DISK_READ_INTERVAL: Duration = Duration::from_millis(250);

/// Each damaged block is logged while no more than this many await repair, and after that ever
/// fewer.
const MAX_LOGGED_BLOCKS: u64 = 32;

/// The position and the pace of a scrub pass.
pub struct Scrub {
    /// The strand that is being checked, and the block after its current run.
    next: (StrandId, BlockNumber),
    cursor: Option<ReadCursor>,
    /// When the next read is due.
    due: MonoTime,
    /// When the last read ended.
    read_at: MonoTime,
    checked_bytes: u64,
    /// When the pass began, if it was asked for. Such a pass takes all idle time.
    requested_at: Option<MonoTime>,
}

impl Scrub {
    /// A routine pass that starts at a strand id chosen by the time. Strand ids are random, so a
    /// disk that is often restarted still gets to all of them.
    pub fn new(now: MonoTime) -> Self {
        let first = now.as_secs() % PASS_DURATION.as_secs() * (u64::MAX / PASS_DURATION.as_secs());
        Self::at(StrandId(first), now + START_DELAY)
    }

    fn at(first: StrandId, due: MonoTime) -> Self {
        Self {
            next: (first, BlockNumber(0)),
            cursor: None,
            due,
            read_at: monotonic_now(),
            checked_bytes: 0,
            requested_at: None,
        }
    }
}

impl<D: Device> Worker<D> {
    /// Starts a full-speed pass, unless the request with the id `order` has been acted on already.
    pub(super) fn order_scrub(&mut self, order: u64) {
        if self.status.borrow().damage.scrub_order != order {
            self.scrub = Scrub {
                requested_at: Some(monotonic_now()),
                ..Scrub::at(StrandId(0), monotonic_now())
            };
            self.status.send_modify(|status| {
                status.damage.scrub_order = order;
                status.damage.scrub_left = Some(Duration::ZERO);
            });
        }
    }

    /// Offers the next read to the rounds, if it is due.
    pub(super) fn plan_scrub(&mut self, now: MonoTime) {
        let is_slow = self.rounds.usage().slowdown() > SLOW_DISK_SLOWDOWN;
        let due = if is_slow {
            self.scrub
                .due
                .min(self.scrub.read_at + SLOW_DISK_READ_INTERVAL)
        } else {
            self.scrub.due
        };
        let job = Job {
            class: IoClass::Background,
            place: Default::default(),
            bytes: u64::MAX,
            due,
        };
        self.rounds
            .set(JobKey::Scrub, (job.due <= now).then_some(job));
    }

    /// Reads and verifies up to `bytes`, and sets when the next read is due.
    pub(super) async fn scrub(&mut self, bytes: usize) {
        let mut cursor = match self.scrub.cursor.take() {
            Some(cursor) => cursor,
            None => {
                let Some((strand, run)) = self.store.run_from(self.scrub.next) else {
                    self.scrub = Scrub::at(StrandId(0), monotonic_now() + START_DELAY);
                    return self.report_scrub(1.0);
                };
                self.scrub.next = (strand, run.end);
                self.store.begin_read(strand, run).await
            }
        };
        let mut checked = 0;
        for (block, found) in self.store.continue_read(&mut cursor, bytes).await {
            let (bytes, is_damaged) = check_outcome(&found);
            checked += bytes;
            if is_damaged {
                let (strand, _) = self.scrub.next;
                self.found_damage(strand, block);
            }
        }
        self.scrub.checked_bytes += checked;
        self.scrub.read_at = monotonic_now();
        self.scrub.cursor = Some(cursor).filter(|cursor| !cursor.is_done());
        if self.scrub.requested_at.is_none() {
            let rest =
                PASS_DURATION.mul_f64(checked as f64 / self.store.geometry().capacity() as f64);
            self.scrub.due = monotonic_now() + rest;
        } else if self.scrub.cursor.is_none() {
            // Queue behind the repairs that are waiting.
            self.scrub.due = monotonic_now();
        }
        self.report_scrub(
            (self.scrub.checked_bytes as f64 / self.store.used_bytes().max(1) as f64).min(1.0),
        );
    }

    /// Publishes that the fraction `part` of the pass is done.
    fn report_scrub(&mut self, part: f64) {
        let left = self
            .scrub
            .requested_at
            .map(|began| (monotonic_now() - began).mul_f64((1.0 - part) / part.max(1e-6)));
        self.publish();
        self.status.send_modify(|status| {
            status.damage.scrubbed = part;
            status.damage.scrub_left = left;
        });
    }

    /// Counts and logs a damaged block, unless it is known already.
    pub(super) fn found_damage(&mut self, strand: StrandId, block: BlockNumber) {
        if self.store.mark_damaged(strand, block)
            && let Some(strand) = self.store.strand(strand)
        {
            let disk = self.store.id();
            let take = &strand.take;
            self.status.send_modify(|status| {
                status.damage.damaged_blocks += 1;
                status.damage.unrepaired_blocks += 1;
            });
            // A failing disk has millions, which would drown the log. Status counts them all.
            let count = self.status.borrow().damage.unrepaired_blocks;
            if count <= MAX_LOGGED_BLOCKS || count.is_power_of_two() {
                tracing::error!(take = %take.id, count, "disk {disk}: block {block} of {} is damaged", take.stream_name);
            }
        }
    }
}
