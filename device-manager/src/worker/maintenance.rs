//! The worker's background work: following the scheduler's directives, closing idle extents, and
//! compacting.
//!
//! None of this state is stored. The scheduler repeats a directive until the disk reports it done.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::device::profile::DiskPosition;
use stagger_model::sched::rounds::{IoClass, Job};
use stagger_model::{MonoTime, StreamId};
use stagger_rpc::monotonic_now;
use tokio::time::Instant;

use super::{Directives, JobKey, Worker};
use crate::device::{Device, SECTOR_BYTES};
use crate::error::Error;
use crate::store::Expiry;

const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(1);
/// Sampling the streams' usage goes over every extent, so each lengthens the interval by this much.
const SAMPLE_INTERVAL_PER_EXTENT: Duration = Duration::from_micros(100);
/// The scheduler goes over every stream in a sample, so each lengthens the interval by this much.
const SAMPLE_INTERVAL_PER_STREAM: Duration = Duration::from_millis(10);
/// One chunk of compaction this often takes a few percent of a disk's time.
const COMPACTION_INTERVAL: Duration = Duration::from_secs(1);

/// A removed stream that is being deleted from the table and the journal.
struct Erasure {
    /// The journal segment that was next when the erasure began. Earlier segments may hold the
    /// stream.
    began: u64,
    /// The offsets that the stream's extents had; `None` once the disk has begun to overwrite them.
    offsets: Option<Vec<Range<u64>>>,
}

/// The state of a worker's background work.
#[derive(Default)]
pub struct Maintenance {
    /// The latest directives, until they have been followed.
    pub directives: Option<Arc<Directives>>,
    /// The streams that are being erased, while some of them is in the table or the journal.
    erasing: HashMap<StreamId, Erasure>,
    /// The version of the retention table that the store was last given.
    version: u64,
    /// What the scheduler wants expired, in answer to the last sample of the streams' usage.
    expiries: Option<Arc<[Expiry]>>,
    /// When the streams' usage is next sampled.
    next_sample_at: MonoTime,
    next_run_at: MonoTime,
    compact_at: MonoTime,
}

impl<D: Device> Worker<D> {
    /// Offers maintenance and compaction to the rounds, if they are due.
    pub(super) fn plan_maintenance(&mut self, now: MonoTime) {
        let job = |due| {
            (due <= now).then_some(Job {
                class: IoClass::Background,
                place: DiskPosition(0.0),
                bytes: 0,
                due,
            })
        };
        self.rounds
            .set(JobKey::Maintenance, job(self.maintenance.next_run_at));
        self.rounds.set(
            JobKey::Compact,
            job(self.maintenance.compact_at).filter(|_| self.store.wants_compaction()),
        );
    }

    /// Whether `stream` is erased or being erased, so that the disk refuses its blocks.
    pub(super) fn is_removed(&self, stream: StreamId) -> bool {
        let status = self.status.borrow();
        self.maintenance.erasing.contains_key(&stream)
            || status.retention.erasing.contains(&stream)
            || status.retention.erased.contains(&stream)
    }

    /// Reports a stream as erased after a pass of overwriting, unless a bank may still have some of
    /// it.
    pub(super) fn end_erasure(&mut self, stream: StreamId, has_all_banks: bool) {
        if self.maintenance.erasing.contains_key(&stream) {
            return;
        }
        if !has_all_banks {
            self.maintenance.erasing.insert(
                stream,
                Erasure {
                    began: self.store.begin_erase(),
                    offsets: None,
                },
            );
            return;
        }
        self.status.send_modify(|status| {
            status.retention.erasing.remove(&stream);
            status.retention.erased.insert(stream);
        });
    }

    /// Stores new retention rules at once, as a hold may be racing with a full disk. The other
    /// directives wait for the next maintenance job.
    pub(super) async fn accept_directives(
        &mut self,
        directives: Arc<Directives>,
    ) -> Result<(), Error> {
        self.retention_time = directives.retention_time.unwrap_or(self.retention_time);
        self.follow_retention_clock();
        let version = directives.retention_table.version;
        if std::mem::replace(&mut self.maintenance.version, version) != version {
            if self.store.is_changed_by(&directives.retention_table) {
                self.maintenance.expiries = None;
                self.maintenance.next_sample_at = MonoTime::ZERO;
            }
            if self.store.apply_rules(&directives.retention_table).await? {
                self.status
                    .send_modify(|status| status.retention.rules_version = version);
            }
        }
        self.maintenance.expiries = directives
            .expire
            .get(&self.store.id())
            .cloned()
            .or(self.maintenance.expiries.take());
        self.maintenance.directives = Some(directives);
        Ok(())
    }

    /// Deletes what the scheduler wants expired, and samples the streams' usage if that is due. It
    /// runs only after directives have come, so that nothing expires that a scheduler has not heard
    /// of.
    fn expire(&mut self) -> Result<(), Error> {
        let expiries = self.maintenance.expiries.take().unwrap_or_default();
        for expiry in expiries.iter() {
            self.store.expire(expiry)?;
        }
        if self.maintenance.next_sample_at <= monotonic_now() {
            let uses = self.store.uses();
            let staged = self.store.staged_bytes();
            self.maintenance.next_sample_at = monotonic_now()
                + SAMPLE_INTERVAL_PER_EXTENT * self.store.count_extents() as u32
                + SAMPLE_INTERVAL_PER_STREAM * uses.len() as u32;
            self.status.send_modify(|status| {
                status.space.uses = uses;
                status.space.staged_bytes = staged;
                status.space.sampled_at = Some(monotonic_now());
            });
        }
        Ok(())
    }

    /// Follows the latest directives, advances each erasure, and closes one idle extent.
    pub(super) async fn run_maintenance(&mut self) -> Result<(), Error> {
        if let Some(directives) = self.maintenance.directives.take() {
            if let Some(&order) = directives.scrub.get(&self.store.id()) {
                self.order_scrub(order);
            }
            for &stream in &directives.erase {
                if !self.is_removed(stream) {
                    self.writes.forget(stream);
                    self.banking.forget(stream);
                    let offsets = self.store.offsets_of_stream(stream);
                    let began = self.store.begin_erase();
                    self.maintenance.erasing.insert(
                        stream,
                        Erasure {
                            began,
                            offsets: Some(offsets),
                        },
                    );
                    self.store.drop_stream(stream)?;
                    self.publish();
                    self.status
                        .send_modify(|status| status.retention.erasing.extend([stream]));
                }
            }
            self.expire()?;
        }
        let erasing = self
            .maintenance
            .erasing
            .iter()
            .map(|(&stream, erasure)| (stream, erasure.began));
        for (stream, began) in Vec::from_iter(erasing) {
            // A bank that is away may have some of it, and would bring that back.
            let has_all_banks = self.banking.pool.all_reachable();
            self.review_banks().await?;
            if !self.store.erase(stream, began).await? {
                continue;
            }
            // The disk is overwritten without waiting for that bank, and again once the bank has
            // returned.
            let offsets = self
                .maintenance
                .erasing
                .get_mut(&stream)
                .and_then(|erasure| erasure.offsets.take());
            if has_all_banks {
                self.maintenance.erasing.remove(&stream);
            }
            if has_all_banks || offsets.is_some() {
                self.overwrite_stream(stream, offsets.unwrap_or_default());
            }
        }
        let more = self.store.close_idle_extent(Instant::now()).await?;
        let interval = if more {
            MAINTENANCE_INTERVAL / 10
        } else {
            MAINTENANCE_INTERVAL
        };
        self.maintenance.next_run_at = monotonic_now() + interval;
        Ok(())
    }

    /// Runs one step of compaction, with `bytes` of IO.
    pub(super) async fn compact(&mut self, bytes: u64) -> Result<(), Error> {
        self.maintenance.compact_at = monotonic_now() + COMPACTION_INTERVAL;
        // Each byte that is moved is both read and written.
        self.store
            .compact((bytes / 2).next_multiple_of(SECTOR_BYTES as u64))
            .await
    }
}
