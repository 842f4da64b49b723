//! The task behind a recorder: sends sealed blocks, registers takes, and reports progress.
//!
//! It outlives a dropped recorder, until all that was accepted is stored. When the ticket brings a
//! new layout, it sends again whatever was waiting for disks that have gone. If blocks cannot be
//! stored, or the grant is revoked, it leaves the error for the recorder and ends.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, OptionFuture};
use futures::stream::{FuturesOrdered, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use stagger_blocks::{BlockWriter, LeaseState, WriteBatch, WriteKind};
use stagger_model::admission::meter::{FasterThanRealTime, RateMeter};
use stagger_model::{DiskId, Layout, Take, TakeId, WallTime};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_rpc::{call, lock, monotonic_now, now};
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Code;

use super::lag::Lag;
use super::outbox::{InFlight, Outbox};
use super::relocation::Relocations;
use super::segmenter::SealedBlock;
use super::{Progress, Shared};
use crate::{Client, Error, ErrorKind};

/// How long the end of a recording waits for a scheduler to register its takes.
const REGISTER_TIMEOUT: Duration = Duration::from_secs(15);
/// How often the lag is measured when nothing else wakes the writer.
const LAG_INTERVAL: Duration = Duration::from_secs(2);

/// A problem is shown for at least this long, so that the scheduler is sure to hear of it.
const MIN_PROBLEM_TIME: Duration = Duration::from_secs(2);

/// A batch whose write has not been acknowledged.
struct Unacknowledged {
    batch: Arc<WriteBatch>,
    /// The take that the batch is being stored in: its own, or a relocation.
    take: Arc<Take>,
}

/// The state of the task that stores one recorder's sealed blocks.
pub struct Writer {
    client: Client,
    shared: Arc<Shared>,
    lease_state: watch::Receiver<LeaseState>,
    is_clip: bool,
    outbox: Outbox,
    lag: Lag,
    /// The lag that the scheduler is being told, in seconds.
    reported_lag: u64,
    /// When the recorder's clock had last been stepped, as of the last blocks that were collected.
    clock_set_at: Instant,
    block_writer: BlockWriter,
    /// The writes in flight, which complete in order. Each yields a problem if it lacks fragments.
    puts: FuturesOrdered<BoxFuture<'static, Result<Option<String>, stagger_blocks::Error>>>,
    /// What each of `puts` is storing.
    unacknowledged: VecDeque<Unacknowledged>,
    relocations: Relocations,
    /// The claims of the ticket that is being followed. They and `usable` change only together with
    /// all that is unacknowledged, or a relocation could begin after a block that needs it.
    claims: Arc<TicketClaims>,
    /// The disks of the ticket's layout that are in service.
    usable: HashSet<DiskId>,
    /// When blocks last had to do without a disk, while status still shows that.
    degraded_at: Option<Instant>,
    /// The take of the last batch, which has been or is being registered.
    last_take: Option<TakeId>,
    /// Measures the stream's rate.
    meter: RateMeter,
    /// Tells whether a feed's blocks come faster than real time.
    faster_than_real_time: FasterThanRealTime,
    /// The calls that are entering takes in the catalog.
    registrations: FuturesUnordered<BoxFuture<'static, Result<(), Error>>>,
    /// The progress that the disks have acknowledged. It is announced only once the catalog has its
    /// takes, as nobody could find the footage before.
    stored: Progress,
    announced: watch::Sender<Progress>,
}

impl Writer {
    pub(super) fn new(
        client: Client,
        shared: Arc<Shared>,
        announced: watch::Sender<Progress>,
        is_clip: bool,
    ) -> Self {
        let stored = *announced.borrow();
        let lease_state = shared.lease.watch();
        let claims = lease_state.borrow().claims.clone();
        let clock_set_at = lock(&shared.state).epoch.instant;
        Self {
            block_writer: BlockWriter::new(
                client.cluster.clone(),
                lease_state.clone(),
                shared.ending.clone(),
            ),
            unacknowledged: VecDeque::new(),
            relocations: Relocations::default(),
            usable: HashSet::new(),
            claims,
            degraded_at: None,
            lease_state,
            client,
            shared,
            is_clip,
            outbox: Outbox::default(),
            lag: Lag::default(),
            reported_lag: 0,
            clock_set_at,
            puts: FuturesOrdered::new(),
            last_take: None,
            meter: RateMeter::default(),
            faster_than_real_time: FasterThanRealTime::default(),
            registrations: FuturesUnordered::new(),
            stored,
            announced,
        }
    }

    /// Writes until the recording ends, and returns what was stored.
    pub async fn run(mut self) -> Result<Progress, Error> {
        let outcome = self.write().await;
        if let Err(error) = &outcome {
            lock(&self.shared.state).failure = Some(error.clone());
            self.shared.room.notify_one();
        }
        outcome.map(|()| self.stored)
    }

    async fn write(&mut self) -> Result<(), Error> {
        // The segmenter has the first ticket's layout, which may have changed already.
        self.follow_grant()?;
        loop {
            let (deadline, finishing) = self.collect();
            self.dispatch(finishing);
            self.report_lag();
            let lag_deadline = self
                .lag
                .is_changing()
                .then(|| Instant::now() + LAG_INTERVAL);
            let deadline = deadline.or(lag_deadline);
            let only_takes_left = finishing && self.puts.is_empty();
            if only_takes_left && self.registrations.is_empty() {
                return Ok(());
            }
            tokio::select! {
                () = self.shared.work.notified() => {}
                Some(()) = OptionFuture::from(deadline.map(tokio::time::sleep_until)) => {}
                Some(problem) = self.puts.next() => self.acknowledge(problem?),
                Some(registered) = self.registrations.next() => {
                    registered?;
                    let has_more = !self.registrations.is_empty();
                    self.shared.lease.report(|report| report.has_unlisted_take = has_more);
                }
                Ok(()) = self.lease_state.changed() => self.follow_grant()?,
                () = tokio::time::sleep(REGISTER_TIMEOUT), if only_takes_left => {
                    let why = "the footage is on the disks, but no scheduler answers to list it";
                    return Err(Error::new(Code::Unavailable, why));
                }
            }
            if self.registrations.is_empty() && *self.announced.borrow() != self.stored {
                self.shared
                    .lease
                    .report(|report| report.durable_until = self.stored.until.map(|t| t.0));
                self.announced.send_replace(self.stored);
            }
        }
    }

    /// Moves the sealed blocks to the outbox. Returns when the segmenter next needs a tick, and
    /// whether the source has ended.
    fn collect(&mut self) -> (Option<Instant>, bool) {
        let is_ending = self.shared.ending.is_cancelled();
        let mut state = lock(&self.shared.state);
        let now = state.now();
        state.segmenter.tick(now);
        let sealed_blocks = state.segmenter.take_sealed_blocks();
        let deadline = state
            .segmenter
            .deadline()
            .map(|deadline| Instant::now() + deadline.since(now));
        let was_stepped = self.clock_set_at != state.epoch.instant;
        self.clock_set_at = state.epoch.instant;
        drop(state);
        for sealed in sealed_blocks {
            self.measure(&sealed);
            // Empty blocks come together and late, for the time in which a slow source had no
            // frame.
            let is_empty = sealed.bytes == 0;
            // A block is classed as it arrives, so that a backlog is still live when it is sent.
            let kind = if self.is_clip {
                WriteKind::Clip
            } else if !is_empty && self.faster_than_real_time.add_block(monotonic_now()) {
                WriteKind::Backfill
            } else {
                WriteKind::Live
            };
            let age = if is_empty || was_stepped {
                Duration::ZERO
            } else {
                now.since(sealed.to)
            };
            self.lag.add_block(monotonic_now(), age);
            self.outbox.push(sealed, kind);
        }
        (deadline, is_ending)
    }

    /// Sends every batch that the outbox lets go.
    fn dispatch(&mut self, finishing: bool) {
        while let Some(batch) = self.outbox.pop(self.in_flight(), finishing) {
            self.put(batch.into());
        }
    }

    fn in_flight(&self) -> InFlight {
        let blocks = self
            .unacknowledged
            .iter()
            .map(|sent| sent.batch.block_count())
            .sum();
        InFlight {
            messages: self.unacknowledged.len(),
            blocks,
        }
    }

    /// Tells the scheduler how far the recording is behind. Only real time is promised, so a clip,
    /// or a feed that is ahead of the clock, is never behind.
    fn report_lag(&mut self) {
        let lag = self.lag.measure(monotonic_now()).as_secs();
        let is_ahead = self
            .stored
            .until
            .is_some_and(|until| lock(&self.shared.state).now() < until);
        let lag = if self.is_clip || is_ahead { 0 } else { lag };
        if lag != self.reported_lag {
            self.reported_lag = lag;
            self.shared.lease.report(|report| report.lag_seconds = lag);
        }
    }

    /// Starts writing `batch`, relocated if its disks have gone, and registers its take if that is
    /// new.
    fn put(&mut self, batch: Arc<WriteBatch>) {
        let layout = self.claims.layout.as_ref().unwrap_or(&batch.take.layout);
        let can_stay = |old: &Layout| is_usable(old, layout, &self.usable);
        let (take, first) = self
            .relocations
            .route(&batch, layout, self.claims.slot, can_stay);
        // A relocation numbers its blocks anew, so the blocks of one run may fall in two of its
        // runs.
        if take.id != batch.take.id && batch.block_count() > 1 {
            for single in batch.split() {
                self.put(single.into());
            }
            return;
        }
        if self.last_take.replace(take.id) != Some(take.id) {
            // The scheduler checks the recorder's clock. A live block has just been dated by that
            // clock, which may have been set right since.
            let recorder_time = if self.is_clip { now() } else { batch.until };
            let registration = register(
                self.client.clone(),
                self.lease_state.clone(),
                take.clone(),
                recorder_time,
            );
            self.registrations.push(registration.boxed());
            self.shared
                .lease
                .report(|report| report.has_unlisted_take = true);
        }
        let put = self
            .block_writer
            .clone()
            .store(batch.clone(), take.clone(), first);
        self.puts.push_back(put.boxed());
        self.unacknowledged
            .push_back(Unacknowledged { batch, take });
    }

    /// Measures the stream's rate, and tells the scheduler after each run, so that it reserves what
    /// is really needed.
    fn measure(&mut self, sealed: &SealedBlock) {
        self.meter.add_block(
            sealed
                .block
                .frames
                .iter()
                .map(|frame| frame.data.len())
                .sum(),
        );
        if sealed.take.layout.run_of(sealed.number).end == sealed.number + 1
            && let Some(rates) = self.meter.rates()
        {
            self.shared.lease.report(|report| {
                report.mean_bytes_per_second = rates.mean.0;
                report.peak_bytes_per_second = rates.peak.0;
            });
        }
    }

    /// Counts the oldest unacknowledged batch as stored. `problem` says why it lacks fragments, if
    /// it does.
    fn acknowledge(&mut self, problem: Option<String>) {
        let Unacknowledged { batch, .. } = self
            .unacknowledged
            .pop_front()
            .expect("each put has its batch");
        lock(&self.shared.state).count_stored(batch.buffered);
        self.lag.stored(batch.block_count());
        self.shared.room.notify_one();
        if self
            .unacknowledged
            .front()
            .is_some_and(|next| next.batch.take.id != batch.take.id)
        {
            self.relocations.forget(batch.take.id);
        }
        if problem.is_some() {
            self.stored.exposed_below = batch.next_sequence;
        }
        if problem.is_some()
            || self
                .degraded_at
                .is_some_and(|at| at.elapsed() > MIN_PROBLEM_TIME)
        {
            self.degraded_at = problem.is_some().then(Instant::now);
            self.shared
                .lease
                .report(|report| report.disk_problem = problem.unwrap_or_default());
        }
        self.stored.sequence = batch.next_sequence;
        self.stored.until = Some(batch.until);
        self.stored.bytes += batch.bytes();
    }

    /// Follows the current ticket: its layout for new blocks, and for any unacknowledged ones whose
    /// disks have gone. Fails if the grant is revoked.
    fn follow_grant(&mut self) -> Result<(), Error> {
        let lease_state = self.lease_state.borrow_and_update().clone();
        if let Some(why) = lease_state.revoked {
            return Err(Error::new(Code::Aborted, why));
        }
        let Some(layout) = &lease_state.claims.layout else {
            return Ok(());
        };
        {
            let segmenter = &mut lock(&self.shared.state).segmenter;
            segmenter.template().stream_name =
                stagger_model::StreamName::parse_with_layer(&lease_state.stream_name)?;
            segmenter.set_layout(layout, lease_state.claims.slot);
            if self.claims.epoch != lease_state.claims.epoch {
                segmenter.end_take();
            }
            self.claims = lease_state.claims.clone();
        }
        self.usable = layout
            .ring()
            .iter()
            .copied()
            .filter(|&disk| self.client.cluster.is_in_service(disk))
            .collect();
        let is_stranded =
            |sent: &Unacknowledged| !is_usable(&sent.take.layout, layout, &self.usable);
        if self.unacknowledged.iter().any(is_stranded) {
            self.puts.clear();
            for sent in std::mem::take(&mut self.unacknowledged) {
                self.put(sent.batch);
            }
        }
        Ok(())
    }
}

/// Whether blocks that were numbered for the layout `old` can still be stored in it, now that the
/// ticket has `new`.
fn is_usable(old: &Layout, new: &Layout, usable: &HashSet<DiskId>) -> bool {
    old == new || old.ring().iter().all(|disk| usable.contains(disk))
}

/// Enters `take` in the catalog, and retries for as long as the scheduler is away. Recording goes
/// on meanwhile.
async fn register(
    client: Client,
    lease_state: watch::Receiver<LeaseState>,
    take: Arc<Take>,
    recorder_time: WallTime,
) -> Result<(), Error> {
    let began = Instant::now();
    loop {
        let request = v1::RegisterTakeRequest {
            ticket: lease_state.borrow().ticket.clone(),
            take: Some((&*take).into()),
            recorder_time: Some((recorder_time + began.elapsed()).0),
        };
        let outcome = call!(client.cluster.scheduler(), register_take, request).await;
        // A scheduler whose catalog is lost knows no tokens. The disks refuse one that is really
        // revoked.
        let is_unknown = outcome
            .as_ref()
            .is_err_and(|status| status.code() == Code::Unauthenticated);
        match outcome.map_err(Error::from) {
            Err(error) if is_unknown || error.kind() == ErrorKind::Unavailable => {}
            outcome => return outcome.map(drop),
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}
