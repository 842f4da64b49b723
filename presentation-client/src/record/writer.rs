//! The task behind a recorder: sends finished blocks, registers takes, and reports progress.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, OptionFuture};
use futures::stream::{FuturesOrdered, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use stagger_blocks::{Batch, Held, Kind, Putter};
use stagger_model::admission::meter::{Haste, Meter};
use stagger_model::{DiskId, Layout, Take, TakeId, WallTime};
use stagger_proto::ticket::Terms;
use stagger_proto::v1;
use stagger_rpc::{ask, lock, moment, now};
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Code;

use super::bridge::Bridges;
use super::cutter::Cut;
use super::lag::Lag;
use super::outbox::{InFlight, Outbox};
use super::{Progress, Shared};
use crate::{Client, Error, ErrorKind};

/// How long the end of a recording waits for a scheduler to register its takes with.
const LAST_PATIENCE: Duration = Duration::from_secs(15);
/// How often the lag is measured when nothing else wakes the writer.
const LAG_INTERVAL: Duration = Duration::from_secs(2);

/// A problem is shown for at least this long, so that the scheduler is sure to hear of it.
const SHOWN: Duration = Duration::from_secs(2);

pub struct Writer {
    client: Client,
    shared: Arc<Shared>,
    held: watch::Receiver<Held>,
    is_clip: bool,
    outbox: Outbox,
    lag: Lag,
    /// The lag that the scheduler is being told, in seconds.
    reported_lag: u64,
    /// When the recorder's clock had last been stepped, as of the last blocks that were collected.
    clock_set_at: Instant,
    putter: Putter,
    puts: FuturesOrdered<BoxFuture<'static, Result<Option<String>, stagger_blocks::Error>>>,
    /// What each of those is storing, and in which take.
    unacknowledged: VecDeque<(Arc<Batch>, Arc<Take>)>,
    bridges: Bridges,
    /// The terms that it is following, and the disks of those that are in service. They change only
    /// together with all that is unacknowledged, or a bridge could begin after a block that needs it.
    terms: Arc<Terms>,
    usable: HashSet<DiskId>,
    /// When blocks last had to do without a disk.
    short_at: Option<Instant>,
    last_take: Option<TakeId>,
    meter: Meter,
    haste: Haste,
    registrations: FuturesUnordered<BoxFuture<'static, Result<(), Error>>>,
    /// What the disks have. It is announced only once the catalog has its takes, as nobody could
    /// find it before.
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
        let held = shared.lease.watch();
        let terms = held.borrow().terms.clone();
        let clock_set_at = lock(&shared.state).epoch.1;
        Self {
            putter: Putter::new(client.cluster.clone(), held.clone(), shared.ending.clone()),
            unacknowledged: VecDeque::new(),
            bridges: Bridges::default(),
            usable: HashSet::new(),
            terms,
            short_at: None,
            held,
            client,
            shared,
            is_clip,
            outbox: Outbox::default(),
            lag: Lag::default(),
            reported_lag: 0,
            clock_set_at,
            puts: FuturesOrdered::new(),
            last_take: None,
            meter: Meter::default(),
            haste: Haste::default(),
            registrations: FuturesUnordered::new(),
            stored,
            announced,
        }
    }

    pub async fn run(mut self) -> Result<Progress, Error> {
        let outcome = self.write().await;
        if let Err(error) = &outcome {
            lock(&self.shared.state).failure = Some(error.clone());
            self.shared.room.notify_one();
        }
        outcome.map(|()| self.stored)
    }

    async fn write(&mut self) -> Result<(), Error> {
        // The cutter has the first terms, which may have changed already.
        self.follow_grant()?;
        loop {
            let (deadline, finishing) = self.collect();
            self.dispatch(finishing);
            self.report_lag();
            let deadline = deadline.or(self
                .lag
                .is_changing()
                .then(|| Instant::now() + LAG_INTERVAL));
            let only_takes_left = finishing && self.puts.is_empty();
            if only_takes_left && self.registrations.is_empty() {
                return Ok(());
            }
            tokio::select! {
                () = self.shared.work.notified() => {}
                Some(()) = OptionFuture::from(deadline.map(tokio::time::sleep_until)) => {}
                Some(problem) = self.puts.next() => self.count(problem?),
                Some(registered) = self.registrations.next() => {
                    registered?;
                    let has_more = !self.registrations.is_empty();
                    self.shared.lease.report(|report| report.has_unlisted_take = has_more);
                }
                Ok(()) = self.held.changed() => self.follow_grant()?,
                () = tokio::time::sleep(LAST_PATIENCE), if only_takes_left => {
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

    /// Takes over the blocks that are finished. Returns when to look again, and whether the
    /// source has ended.
    fn collect(&mut self) -> (Option<Instant>, bool) {
        let is_ending = self.shared.ending.is_cancelled();
        let mut state = lock(&self.shared.state);
        let now = state.now();
        state.cutter.tick(now);
        let cuts = state.cutter.finished_blocks();
        let deadline = state
            .cutter
            .deadline()
            .map(|deadline| Instant::now() + deadline.since(now));
        let was_stepped = std::mem::replace(&mut self.clock_set_at, state.epoch.1) != state.epoch.1;
        drop(state);
        for cut in cuts {
            self.measure(&cut);
            // Empty blocks come together and late, for the time in which a slow source had no frame.
            let is_empty = cut.bytes == 0;
            let kind = match self.is_clip {
                true => Kind::Clip,
                // This goes by when a block comes, so that a backlog is still live when it is sent.
                false if !is_empty && self.haste.add_block(moment()) => Kind::Surplus,
                false => Kind::Live,
            };
            let has_age = !is_empty && !was_stepped;
            self.lag.add_block(
                moment(),
                if has_age {
                    now.since(cut.to)
                } else {
                    Duration::ZERO
                },
            );
            self.outbox.push(cut, kind);
        }
        (deadline, is_ending)
    }

    fn dispatch(&mut self, finishing: bool) {
        while let Some(batch) = self.outbox.pop(self.in_flight(), finishing) {
            self.put(batch.into());
        }
    }

    fn in_flight(&self) -> InFlight {
        let blocks = self
            .unacknowledged
            .iter()
            .map(|(batch, _)| batch.block_count())
            .sum();
        InFlight {
            messages: self.unacknowledged.len(),
            blocks,
        }
    }

    /// Only real time is promised, so a clip, or a feed that is ahead of the clock, is never behind.
    fn report_lag(&mut self) {
        let lag = self.lag.measure(moment()).as_secs();
        let is_ahead = self
            .stored
            .until
            .is_some_and(|until| lock(&self.shared.state).now() < until);
        let lag = if self.is_clip || is_ahead { 0 } else { lag };
        if std::mem::replace(&mut self.reported_lag, lag) != lag {
            self.shared.lease.report(|report| report.lag_seconds = lag);
        }
    }

    fn put(&mut self, batch: Arc<Batch>) {
        let (terms, usable) = (&self.terms, &self.usable);
        let layout = terms.layout.as_ref().unwrap_or(&batch.take.layout);
        let (take, first) = self.bridges.route(&batch, (layout, terms.slot), |old| {
            is_usable(old, layout, usable)
        });
        // A bridge numbers its blocks anew, so those of one run may be in two of its runs.
        if take.id != batch.take.id && batch.block_count() > 1 {
            for single in batch.split() {
                self.put(single.into());
            }
            return;
        }
        if self.last_take.replace(take.id) != Some(take.id) {
            // A live block has just been dated by the clock in question, which may have been set right since.
            let recorder_time = if self.is_clip { now() } else { batch.until };
            let registration = register(
                self.client.clone(),
                self.held.clone(),
                take.clone(),
                recorder_time,
            );
            self.registrations.push(registration.boxed());
            self.shared
                .lease
                .report(|report| report.has_unlisted_take = true);
        }
        self.puts.push_back(
            self.putter
                .clone()
                .store(batch.clone(), take.clone(), first)
                .boxed(),
        );
        self.unacknowledged.push_back((batch, take));
    }

    /// Tells the scheduler the rate after each run, so that it reserves what is really needed.
    fn measure(&mut self, cut: &Cut) {
        self.meter
            .add_block(cut.block.frames.iter().map(|frame| frame.data.len()).sum());
        if cut.take.layout.run_of(cut.number).end == cut.number + 1
            && let Some(rates) = self.meter.rates()
        {
            self.shared.lease.report(|report| {
                (report.mean_bytes_per_second, report.peak_bytes_per_second) =
                    (rates.mean.0, rates.peak.0)
            });
        }
    }

    fn count(&mut self, problem: Option<String>) {
        let (batch, _) = self
            .unacknowledged
            .pop_front()
            .expect("each put has its batch");
        lock(&self.shared.state).count_stored(batch.buffered);
        self.lag.stored(batch.block_count());
        self.shared.room.notify_one();
        if self
            .unacknowledged
            .front()
            .is_some_and(|(next, _)| next.take.id != batch.take.id)
        {
            self.bridges.forget(batch.take.id);
        }
        if problem.is_some() {
            self.stored.exposed_below = batch.next_sequence;
        }
        if problem.is_some() || self.short_at.is_some_and(|at| at.elapsed() > SHOWN) {
            self.short_at = problem.is_some().then(Instant::now);
            self.shared
                .lease
                .report(|report| report.disk_problem = problem.unwrap_or_default());
        }
        self.stored.sequence = batch.next_sequence;
        self.stored.until = Some(batch.until);
        self.stored.bytes += batch.bytes();
    }

    fn follow_grant(&mut self) -> Result<(), Error> {
        let held = self.held.borrow_and_update().clone();
        if let Some(why) = held.revoked {
            return Err(Error::new(Code::Aborted, why));
        }
        let Some(layout) = &held.terms.layout else {
            return Ok(());
        };
        {
            let cutter = &mut lock(&self.shared.state).cutter;
            cutter.template().stream_name = stagger_model::StreamName::or_layer(&held.stream_name)?;
            cutter.relay(layout, held.terms.slot);
            if std::mem::replace(&mut self.terms, held.terms.clone()).epoch != held.terms.epoch {
                cutter.end_take();
            }
        }
        self.usable = layout
            .ring()
            .iter()
            .copied()
            .filter(|&disk| self.client.cluster.is_in_service(disk))
            .collect();
        if self
            .unacknowledged
            .iter()
            .any(|(_, take)| !is_usable(&take.layout, layout, &self.usable))
        {
            self.puts.clear();
            std::mem::take(&mut self.unacknowledged)
                .into_iter()
                .for_each(|(batch, _)| self.put(batch));
        }
        Ok(())
    }
}

/// Whether blocks that were cut for `old` can still be stored as they should, now that it is `new`.
fn is_usable(old: &Layout, new: &Layout, usable: &HashSet<DiskId>) -> bool {
    old == new || old.ring().iter().all(|disk| usable.contains(disk))
}

/// Tries for as long as the scheduler is away. Recording goes on meanwhile.
async fn register(
    client: Client,
    held: watch::Receiver<Held>,
    take: Arc<Take>,
    recorder_time: WallTime,
) -> Result<(), Error> {
    let began = Instant::now();
    loop {
        let request = v1::RegisterTakeRequest {
            ticket: held.borrow().ticket.clone(),
            take: Some((&*take).into()),
            recorder_time: Some((recorder_time + began.elapsed()).0),
        };
        let outcome = ask!(client.cluster.scheduler(), register_take, request).await;
        // A scheduler whose catalog is lost knows no tokens. The disks refuse one that is really revoked.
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
