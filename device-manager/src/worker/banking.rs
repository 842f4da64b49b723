//! The worker's use of its bank as a buffer. That IO goes on beside the disk's, and each piece of it is
//! an errand whose outcome the worker takes between two turns.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use futures::future::{LocalBoxFuture, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use stagger_model::StreamId;
use stagger_model::bank::{FETCHED_BYTES, JOURNAL_INTERVAL, PATIENCE};
use stagger_model::device::profile::Place;
use stagger_model::sched::rounds::Job;
use stagger_model::sched::timing::Moment;
use stagger_rpc::moment;
use tokio::time::{Instant, timeout};

use super::Worker;
use super::cache::Filled;
use super::writes::{Put, batch_of, size};
use crate::bank::{BankDevice, BankFragment, Pool};
use crate::device::Device;
use crate::error::Error;
use crate::format::Fragment;
use crate::store::{BankWrite, RunId};

pub enum BankCompletion {
    /// On each device, with whether it is durable.
    Journalled(Vec<(BankWrite, bool, Vec<Put>)>),
    Fetched(RunId, Vec<Fragment>),
    /// Of the read with this id.
    Buffered(u64, Vec<BankFragment>),
    Filled(Filled),
    Erased,
}

#[derive(Default)]
pub struct BankIo {
    pub pool: Pool,
    pub in_flight: FuturesUnordered<LocalBoxFuture<'static, BankCompletion>>,
    unjournalled: VecDeque<(Arc<BankDevice>, Put)>,
    /// The payloads of `unjournalled`, added up.
    unjournalled_bytes: u64,
    is_journalling: bool,
    journal_at: Moment,
    /// The runs that are being read back, with their sizes.
    fetching: BTreeMap<RunId, u64>,
    /// They are read back in the order of a sweep, which has got to here.
    sweep: Place,
}

impl BankIo {
    pub fn new(pool: Pool) -> Self {
        Self {
            pool,
            ..Self::default()
        }
    }

    /// Gives `put` back if the disk must journal it.
    pub fn take(&mut self, put: Put) -> Option<Put> {
        let bytes = size(&put.fragments);
        let first = put.fragments.first().map(|fragment| fragment.info.number);
        match first.and_then(|block| self.pool.journal_device(&put.strand, block, bytes)) {
            Some(device) => self.unjournalled.push_back((device, put)),
            None => return Some(put),
        }
        self.unjournalled_bytes += bytes;
        None
    }

    pub fn waiting_bytes(&self) -> u64 {
        self.unjournalled_bytes
    }

    pub fn forget(&mut self, stream: StreamId) {
        self.unjournalled
            .retain(|(_, put)| put.strand.take.stream != stream);
        self.unjournalled_bytes = self
            .unjournalled
            .iter()
            .map(|(_, put)| size(&put.fragments))
            .sum();
    }
}

impl<D: Device> Worker<D> {
    /// Takes back what devices have of the journal, and lets go of what failed ones had.
    pub(super) async fn review_banks(&mut self) -> Result<(), Error> {
        if let lost @ 1.. = self.store.review_banks(Instant::now()) {
            tracing::error!(
                "disk {}: {lost} blocks were on a bank that has failed",
                self.store.id()
            );
            self.status.send_modify(|status| {
                (status.damage.lost_blocks, status.damage.lost_at) =
                    (status.damage.lost_blocks + lost as u64, Some(moment()));
            });
        }
        for device in self
            .banking
            .pool
            .all()
            .iter()
            .filter(|device| device.stall() < PATIENCE)
        {
            self.store.recover_from(device, Instant::now()).await?;
        }
        Ok(())
    }

    /// Starts the errands that are due, and returns when another will be.
    pub(super) fn plan_banking(&mut self, now: Moment) -> Moment {
        let BankIo {
            in_flight,
            unjournalled,
            is_journalling,
            journal_at,
            ..
        } = &mut self.banking;
        in_flight.extend(self.store.take_spent().into_iter().map(|allocation| {
            allocation
                .erase()
                .map(|()| BankCompletion::Erased)
                .boxed_local()
        }));
        if unjournalled.is_empty() || *is_journalling {
            return Moment::MAX;
        } else if now < *journal_at {
            return *journal_at;
        }
        let mut writes = Vec::new();
        while let Some((device, _)) = unjournalled.front() {
            let (device, all) = (device.clone(), std::mem::take(unjournalled));
            let (ours, others): (Vec<_>, Vec<_>) = all
                .into_iter()
                .partition(|each| Arc::ptr_eq(&each.0, &device));
            let puts: Vec<_> = ours.into_iter().map(|each| each.1).collect();
            *unjournalled = others.into();
            match device
                .is_responsive()
                .then(|| self.store.begin_bank_write(&device, &batch_of(&puts)))
                .flatten()
            {
                Some(write) => writes.push((write, puts)),
                None => self.writes.unjournalled.extend(puts),
            }
        }
        let perform = async |(mut write, puts): (BankWrite, _)| {
            let is_durable = timeout(PATIENCE, write.perform()).await.unwrap_or(false);
            (write, is_durable, puts)
        };
        in_flight.push(
            join_all(writes.into_iter().map(perform))
                .map(BankCompletion::Journalled)
                .boxed_local(),
        );
        (*is_journalling, *journal_at) = (true, now + JOURNAL_INTERVAL);
        self.banking.unjournalled_bytes = 0;
        Moment::MAX
    }

    /// Reads back the next few of the runs that are `wanted`, beside those that are `ready` to write.
    pub(super) fn fetch(
        &mut self,
        mut wanted: Vec<(RunId, Job)>,
        mut ready: (usize, u64),
        now: Moment,
    ) {
        let BankIo {
            in_flight,
            fetching,
            sweep,
            ..
        } = &mut self.banking;
        wanted.retain(|(run, _)| !fetching.contains_key(run));
        let order = |job: &Job| {
            if job.due <= now {
                (0, job.due.as_secs_f64())
            } else {
                (1 + u8::from(job.place < *sweep), job.place.0)
            }
        };
        wanted.sort_by(|a, b| {
            order(&a.1)
                .partial_cmp(&order(&b.1))
                .unwrap_or(a.0.cmp(&b.0))
        });
        ready = (
            ready.0 + fetching.len(),
            ready.1 + fetching.values().sum::<u64>(),
        );
        for (run, job) in wanted {
            // Two at least, so that one is read while another is written.
            if ready.0 >= 2 && ready.1 + job.bytes > FETCHED_BYTES {
                break;
            }
            (ready, *sweep) = ((ready.0 + 1, ready.1 + job.bytes), job.place);
            fetching.insert(run, job.bytes);
            let banked: Vec<_> = self.store.banked(run).cloned().collect();
            in_flight.push(Box::pin(async move {
                BankCompletion::Fetched(
                    run,
                    join_all(banked.iter().map(BankFragment::load))
                        .await
                        .into_iter()
                        .flatten()
                        .collect(),
                )
            }));
        }
    }

    /// Also sends new errands on their way.
    pub(super) fn poll_completions(&mut self) -> bool {
        let mut has_any = false;
        while let Some(Some(done)) = self.banking.in_flight.next().now_or_never() {
            self.on_completion(done);
            has_any = true;
        }
        has_any
    }

    pub(super) fn on_completion(&mut self, done: BankCompletion) {
        match done {
            BankCompletion::Journalled(writes) => {
                self.banking.is_journalling = false;
                for (write, is_durable, puts) in writes {
                    self.store.end_bank_write(write, is_durable, Instant::now());
                    if is_durable {
                        self.acknowledge(puts)
                    } else {
                        self.writes.unjournalled.extend(puts)
                    }
                }
            }
            BankCompletion::Fetched(run, fragments) => {
                self.banking.fetching.remove(&run);
                self.store.restore(run, fragments);
                // If it has failed, that is known before the run is asked for again.
                if self
                    .store
                    .banked(run)
                    .any(|banked| banked.allocation.device.is_closed())
                {
                    self.review_at = Moment::ZERO;
                }
            }
            BankCompletion::Buffered(id, banked) => self.reads.buffered(id, banked),
            BankCompletion::Filled(filled) => self.cache.filled(filled),
            BankCompletion::Erased => {}
        }
    }

    /// For a clean stop.
    pub(super) async fn finish_in_flight(&mut self) {
        while let Some(done) = self.banking.in_flight.next().await {
            self.on_completion(done);
        }
        self.writes
            .unjournalled
            .extend(self.banking.unjournalled.drain(..).map(|each| each.1));
        self.banking.unjournalled_bytes = 0;
    }
}
