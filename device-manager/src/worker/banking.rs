//! The worker's IO on its bank: journalling live puts, and reading runs back to write them to the
//! disk.
//!
//! This IO runs beside the disk's, as futures whose completions the worker handles between two
//! jobs. A put that the bank does not journal in time goes to the disk's own journal instead.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use futures::future::{LocalBoxFuture, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use stagger_model::bank::{BANK_TIMEOUT, JOURNAL_INTERVAL, READ_BACK_BYTES};
use stagger_model::device::profile::DiskPosition;
use stagger_model::sched::rounds::Job;
use stagger_model::{MonoTime, StreamId};
use stagger_rpc::monotonic_now;
use tokio::time::{Instant, timeout};

use super::Worker;
use super::cache::Filled;
use super::writes::{Put, batch_of, size};
use crate::bank::{BankDevice, BankFragment, Pool};
use crate::device::Device;
use crate::error::Error;
use crate::format::Fragment;
use crate::store::{BankWrite, RunId};

/// The result of one operation on the bank.
pub enum BankCompletion {
    /// One journal write for each device, with whether it is durable and the puts that it carries.
    Journalled(Vec<(BankWrite, bool, Vec<Put>)>),
    /// The fragments of a run that were read back.
    Fetched(RunId, Vec<Fragment>),
    /// The blocks of the read with this id that are now buffered on the bank.
    Buffered(u64, Vec<BankFragment>),
    /// Blocks were copied to the cache.
    Filled(Filled),
    /// A spent journal segment was erased.
    Erased,
}

/// A worker's queued and running operations on its bank.
#[derive(Default)]
pub struct BankIo {
    pub pool: Pool,
    pub in_flight: FuturesUnordered<LocalBoxFuture<'static, BankCompletion>>,
    /// The live puts that wait for the next journal write, each with the device chosen for it.
    unjournalled: VecDeque<(Arc<BankDevice>, Put)>,
    /// The total size of the payloads in `unjournalled`.
    unjournalled_bytes: u64,
    is_journalling: bool,
    /// The earliest time for the next journal write.
    journal_at: MonoTime,
    /// The runs that are being read back, with their sizes in bytes.
    fetching: BTreeMap<RunId, u64>,
    /// The disk place of the last run that was read back. Runs are read in the order of a sweep
    /// over the disk.
    sweep: DiskPosition,
}

impl BankIo {
    pub fn new(pool: Pool) -> Self {
        Self {
            pool,
            ..Self::default()
        }
    }

    /// Queues `put` for the bank's journal. Returns it if the disk must journal it instead.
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

    /// Drops the waiting puts of a stream that has been removed.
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
    /// Counts the fragments lost with failed devices, and recovers the journal from devices that
    /// are newly open.
    pub(super) async fn review_banks(&mut self) -> Result<(), Error> {
        if let lost @ 1.. = self.store.review_banks(Instant::now()) {
            tracing::error!(
                "disk {}: {lost} blocks were on a bank that has failed",
                self.store.id()
            );
            self.status.send_modify(|status| {
                status.damage.lost_blocks += lost as u64;
                status.damage.lost_at = Some(monotonic_now());
            });
        }
        for device in self
            .banking
            .pool
            .all()
            .iter()
            .filter(|device| device.stall() < BANK_TIMEOUT)
        {
            self.store.recover_from(device, Instant::now()).await?;
        }
        Ok(())
    }

    /// Starts the erasures and the journal write that are due. Returns when the next write is due.
    pub(super) fn plan_banking(&mut self, now: MonoTime) -> MonoTime {
        let BankIo {
            in_flight,
            unjournalled,
            is_journalling,
            journal_at,
            ..
        } = &mut self.banking;
        for segment in self.store.take_spent() {
            in_flight.push(
                segment
                    .erase()
                    .map(|()| BankCompletion::Erased)
                    .boxed_local(),
            );
        }
        if unjournalled.is_empty() || *is_journalling {
            return MonoTime::MAX;
        } else if now < *journal_at {
            return *journal_at;
        }
        let mut writes = Vec::new();
        while let Some((device, _)) = unjournalled.front() {
            let device = device.clone();
            let all = std::mem::take(unjournalled);
            let (ours, others): (Vec<_>, Vec<_>) = all
                .into_iter()
                .partition(|(chosen, _)| Arc::ptr_eq(chosen, &device));
            let puts: Vec<_> = ours.into_iter().map(|(_, put)| put).collect();
            *unjournalled = others.into();
            let write = if device.is_responsive() {
                self.store.begin_bank_write(&device, &batch_of(&puts))
            } else {
                None
            };
            match write {
                Some(write) => writes.push((write, puts)),
                None => self.writes.unjournalled.extend(puts),
            }
        }
        let perform = async |(mut write, puts): (BankWrite, _)| {
            let is_durable = timeout(BANK_TIMEOUT, write.perform())
                .await
                .unwrap_or(false);
            (write, is_durable, puts)
        };
        in_flight.push(
            join_all(writes.into_iter().map(perform))
                .map(BankCompletion::Journalled)
                .boxed_local(),
        );
        *is_journalling = true;
        *journal_at = now + JOURNAL_INTERVAL;
        self.banking.unjournalled_bytes = 0;
        MonoTime::MAX
    }

    /// Starts to read back the next few of the `wanted` runs. The runs that are already in memory,
    /// `ready_runs` of `ready_bytes` in all, count against the limit.
    pub(super) fn fetch(
        &mut self,
        mut wanted: Vec<(RunId, Job)>,
        mut ready_runs: usize,
        mut ready_bytes: u64,
        now: MonoTime,
    ) {
        let BankIo {
            in_flight,
            fetching,
            sweep,
            ..
        } = &mut self.banking;
        wanted.retain(|(run, _)| !fetching.contains_key(run));
        // Overdue runs come first, then those ahead of the sweep, then those behind it.
        let order = |job: &Job| {
            if job.due <= now {
                (0, job.due.as_secs_f64())
            } else {
                (1 + u8::from(job.place < *sweep), job.place.0)
            }
        };
        wanted.sort_by(|(a_run, a_job), (b_run, b_job)| {
            order(a_job)
                .partial_cmp(&order(b_job))
                .unwrap_or(a_run.cmp(b_run))
        });
        ready_runs += fetching.len();
        ready_bytes += fetching.values().sum::<u64>();
        for (run, job) in wanted {
            // Two at least, so that one is read while another is written.
            if ready_runs >= 2 && ready_bytes + job.bytes > READ_BACK_BYTES {
                break;
            }
            ready_runs += 1;
            ready_bytes += job.bytes;
            *sweep = job.place;
            fetching.insert(run, job.bytes);
            let banked: Vec<_> = self.store.banked(run).cloned().collect();
            in_flight.push(Box::pin(async move {
                let loaded = join_all(banked.iter().map(BankFragment::load)).await;
                BankCompletion::Fetched(run, loaded.into_iter().flatten().collect())
            }));
        }
    }

    /// Handles the operations that have completed, and returns whether there were any. Polling also
    /// starts the new ones.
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
                // If a device has failed, drop its fragments before the run is asked for again.
                if self
                    .store
                    .banked(run)
                    .any(|banked| banked.allocation.device.is_closed())
                {
                    self.review_at = MonoTime::ZERO;
                }
            }
            BankCompletion::Buffered(id, banked) => self.reads.buffered(id, banked),
            BankCompletion::Filled(filled) => self.cache.filled(filled),
            BankCompletion::Erased => {}
        }
    }

    /// Waits for all operations on the bank, and hands the puts that still wait to the disk's
    /// journal. This is for a clean stop.
    pub(super) async fn finish_in_flight(&mut self) {
        while let Some(done) = self.banking.in_flight.next().await {
            self.on_completion(done);
        }
        self.writes
            .unjournalled
            .extend(self.banking.unjournalled.drain(..).map(|(_, put)| put));
        self.banking.unjournalled_bytes = 0;
    }
}
