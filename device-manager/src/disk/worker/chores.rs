//! The worker's background work: deleting, closing idle extents, and compacting.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::pacing::Moment;
use stagger_model::profile::Place;
use stagger_model::rounds::{Class, Job};
use stagger_model::{StreamId, WallTime};
use stagger_proto::moment;
use tokio::time::Instant;

use super::{Key, Worker};
use crate::Error;
use crate::device::{Device, SECTOR};
use crate::disk::Orders;

const CHORES_INTERVAL: Duration = Duration::from_secs(1);
/// One chunk of compaction this often takes a few percent of a disk's time.
const COMPACTION_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Chores {
    pub orders: Option<Arc<Orders>>,
    /// The streams that are being erased, each with what the store gave when that began.
    erasing: HashMap<StreamId, u64>,
    chores_at: Moment,
    compact_at: Moment,
}

impl<D: Device> Worker<D> {
    pub(super) fn plan_chores(&mut self, now: Moment) {
        let job = |due| {
            Some(Job { class: Class::Background, place: Place(0.0), bytes: 0, due })
                .filter(|_| due <= now)
        };
        self.rounds.set(Key::Chores, job(self.chores.chores_at));
        self.rounds.set(
            Key::Compact,
            job(self.chores.compact_at).filter(|_| self.store.wants_compaction()),
        );
    }

    /// Whether `stream` is gone or going, so that no more of it is taken.
    pub(super) fn is_removed(&self, stream: StreamId) -> bool {
        self.chores.erasing.contains_key(&stream)
            || self.condition.borrow().erased.contains(&stream)
    }

    pub(super) async fn do_chores(&mut self) -> Result<(), Error> {
        if let Some(orders) = self.chores.orders.take() {
            if let Some(&order) = orders.scrub.get(&self.store.id()) {
                self.order_scrub(order);
            }
            for &stream in &orders.erase {
                if !self.is_removed(stream) {
                    self.writes.forget(stream);
                    self.chores.erasing.insert(stream, self.store.begin_erase());
                    self.store.expire(stream, WallTime::MAX)?;
                }
            }
            for (&stream, &keep) in &orders.keep {
                self.store.expire(stream, stagger_proto::now() - keep)?;
            }
        }
        for (stream, began) in self.chores.erasing.clone() {
            if self.store.erase(stream, began).await? {
                self.chores.erasing.remove(&stream);
                self.condition.send_modify(|condition| condition.erased.extend([stream]));
            }
        }
        let more = self.store.close_idle_extent(Instant::now()).await?;
        self.chores.chores_at =
            moment() + if more { CHORES_INTERVAL / 10 } else { CHORES_INTERVAL };
        Ok(())
    }

    pub(super) async fn compact(&mut self, bytes: u64) -> Result<(), Error> {
        self.chores.compact_at = moment() + COMPACTION_INTERVAL;
        // It is both read and written.
        self.store.compact((bytes / 2).next_multiple_of(SECTOR as u64)).await
    }
}
