//! The worker's background work: deleting, closing idle extents, and compacting.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::StreamId;
use stagger_model::device::profile::Place;
use stagger_model::sched::rounds::{Class, Job};
use stagger_model::sched::timing::Moment;
use stagger_rpc::moment;
use tokio::time::Instant;

use super::{Directives, JobKey, Worker};
use crate::device::{Device, SECTOR};
use crate::error::Error;
use crate::store::Expiry;

const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(1);
/// A look goes over every extent, and the scheduler over every stream, so a disk with many waits longer for its next.
const LOOK_INTERVAL: (Duration, Duration) = (Duration::from_micros(100), Duration::from_millis(10));
/// One chunk of compaction this often takes a few percent of a disk's time.
const COMPACTION_INTERVAL: Duration = Duration::from_secs(1);

struct Erasure {
    /// What the store gave when it began.
    began: u64,
    /// Where the stream's extents were, until the disk has begun to overwrite those.
    offsets: Option<Vec<Range<u64>>>,
}

#[derive(Default)]
pub struct Maintenance {
    pub directives: Option<Arc<Directives>>,
    /// The streams that are being erased, while some of them is in the table or the journal.
    erasing: HashMap<StreamId, Erasure>,
    /// Of the rules that the store was last given.
    version: u64,
    /// What the scheduler has made of the last look.
    expiries: Option<Arc<[Expiry]>>,
    next_sample_at: Moment,
    next_run_at: Moment,
    compact_at: Moment,
}

impl<D: Device> Worker<D> {
    pub(super) fn plan_maintenance(&mut self, now: Moment) {
        let job = |due| {
            Some(Job {
                class: Class::Background,
                place: Place(0.0),
                bytes: 0,
                due,
            })
            .filter(|_| due <= now)
        };
        self.rounds
            .set(JobKey::Maintenance, job(self.maintenance.next_run_at));
        self.rounds.set(
            JobKey::Compact,
            job(self.maintenance.compact_at).filter(|_| self.store.wants_compaction()),
        );
    }

    /// Whether `stream` is gone or going, so that no more of it is taken.
    pub(super) fn is_removed(&self, stream: StreamId) -> bool {
        let status = self.status.borrow();
        self.maintenance.erasing.contains_key(&stream)
            || status.retention.erasing.contains(&stream)
            || status.retention.erased.contains(&stream)
    }

    /// Reports a stream as erased after a pass of overwriting, unless a bank may still have some of it.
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

    /// Rules are stored at once, as a hold may be racing with a full disk.
    pub(super) async fn accept_directives(
        &mut self,
        directives: Arc<Directives>,
    ) -> Result<(), Error> {
        self.retention_time = directives.retention_time.unwrap_or(self.retention_time);
        self.follow_retention_clock();
        let version = directives.retention_table.version;
        if std::mem::replace(&mut self.maintenance.version, version) != version {
            if self.store.is_changed_by(&directives.retention_table) {
                (self.maintenance.expiries, self.maintenance.next_sample_at) = (None, Moment::ZERO);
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

    /// Only on orders, so that nothing expires that a scheduler has not heard of.
    fn expire(&mut self) -> Result<(), Error> {
        let expiries = self.maintenance.expiries.take().unwrap_or_default();
        expiries
            .iter()
            .try_for_each(|order| self.store.expire(order))?;
        if self.maintenance.next_sample_at <= moment() {
            let (uses, staged) = (self.store.uses(), self.store.staged_bytes());
            self.maintenance.next_sample_at = moment()
                + LOOK_INTERVAL.0 * self.store.count_extents() as u32
                + LOOK_INTERVAL.1 * uses.len() as u32;
            self.status.send_modify(|status| {
                (
                    status.space.uses,
                    status.space.staged_bytes,
                    status.space.sampled_at,
                ) = (uses, staged, Some(moment()))
            });
        }
        Ok(())
    }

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
            // The disk does not wait for that bank, and is gone over again when it has returned.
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
        self.maintenance.next_run_at = moment()
            + if more {
                MAINTENANCE_INTERVAL / 10
            } else {
                MAINTENANCE_INTERVAL
            };
        Ok(())
    }

    pub(super) async fn compact(&mut self, bytes: u64) -> Result<(), Error> {
        self.maintenance.compact_at = moment() + COMPACTION_INTERVAL;
        // It is both read and written.
        self.store
            .compact((bytes / 2).next_multiple_of(SECTOR as u64))
            .await
    }
}
