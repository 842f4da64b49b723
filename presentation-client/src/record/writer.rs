//! The task behind a recorder: sends finished blocks, registers takes, and reports progress.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, OptionFuture};
use futures::stream::{FuturesOrdered, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use stagger_model::meter::{Haste, Meter};
use stagger_model::{Take, TakeId};
use stagger_proto::{ask, moment, now, v1};
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Code;

use super::cutter::Cut;
use super::put::{self, Kind, Stored};
use super::{Progress, Shared};
use crate::lease::Held;
use crate::{Client, Error, ErrorKind, lock};

/// A disagreement between the two clocks that no slewing explains.
const CLOCK_STEP: Duration = Duration::from_secs(1);
/// A clip's run goes in more than one message if it is larger than this.
const RUN_BYTES: usize = 16 << 20;
/// How long the end of a recording waits for a scheduler to register its takes with.
const LAST_PATIENCE: Duration = Duration::from_secs(15);
/// Blocks on their way at once. The rest wait their turn, within the recorder's buffer.
const MOST_IN_FLIGHT: usize = 64;

pub struct Writer {
    client: Client,
    shared: Arc<Shared>,
    held: watch::Receiver<Held>,
    is_clip: bool,
    waiting: VecDeque<Cut>,
    puts: FuturesOrdered<BoxFuture<'static, Result<Stored, Error>>>,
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
        Self {
            held: shared.lease.watch(),
            client,
            shared,
            is_clip,
            waiting: VecDeque::new(),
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
        loop {
            let (deadline, finishing) = self.collect();
            self.dispatch(finishing);
            let only_takes_left = finishing && self.puts.is_empty();
            if only_takes_left && self.registrations.is_empty() {
                return Ok(());
            }
            tokio::select! {
                () = self.shared.work.notified() => {}
                Some(()) = OptionFuture::from(deadline.map(tokio::time::sleep_until)) => {}
                Some(stored) = self.puts.next() => self.count(stored?),
                Some(registered) = self.registrations.next() => registered?,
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
        let (wall, steady) = (now(), state.now());
        if !self.is_clip && wall.since(steady).max(steady.since(wall)) > CLOCK_STEP {
            state.cutter.step_clock();
            state.epoch = (wall, Instant::now());
        }
        let now = state.now();
        state.cutter.tick(now);
        self.waiting.extend(state.cutter.finished_blocks());
        (state.cutter.deadline().map(|deadline| Instant::now() + deadline.since(now)), is_ending)
    }

    fn dispatch(&mut self, finishing: bool) {
        while let Some(count) =
            self.next_batch(finishing).filter(|_| self.puts.len() < MOST_IN_FLIGHT)
        {
            let cuts: Vec<_> = self.waiting.drain(..count).collect();
            let take = cuts[0].take.clone();
            cuts.iter().for_each(|cut| self.measure(cut));
            if self.last_take.replace(take.id) != Some(take.id) {
                self.registrations
                    .push(register(self.client.clone(), self.held.clone(), take).boxed());
            }
            let kind = match self.is_clip {
                true => Kind::Clip,
                // Empty blocks come together, for the time in which a slow source had no frame.
                false if cuts[0].bytes > 0 && self.haste.add_block(moment()) => Kind::Surplus,
                false => Kind::Live,
            };
            let (client, held, ending) =
                (self.client.clone(), self.held.clone(), self.shared.ending.clone());
            self.puts.push_back(put::store(client, held, cuts, kind, ending).boxed());
        }
    }

    /// Tells the scheduler the rate after each run, so that it reserves what is really needed.
    fn measure(&mut self, cut: &Cut) {
        self.meter.add_block(cut.block.frames.iter().map(|frame| frame.data.len()).sum());
        if cut.take.layout.run_of(cut.number).end == cut.number + 1
            && let Some(rates) = self.meter.rates()
        {
            self.shared.lease.report(|report| {
                (report.mean_bytes_per_second, report.peak_bytes_per_second) =
                    (rates.mean.0, rates.peak.0)
            });
        }
    }

    /// How many waiting blocks go in the next message: one of a feed, or a run of a clip.
    fn next_batch(&self, finishing: bool) -> Option<usize> {
        let first = self.waiting.front()?;
        let run = first.take.layout.run_of(first.number);
        let mut bytes = 0;
        let belongs = |cut: &&Cut| {
            bytes += cut.bytes;
            self.is_clip
                && cut.take.id == first.take.id
                && run.contains(&cut.number)
                && bytes <= RUN_BYTES
        };
        let count = self.waiting.iter().take_while(belongs).count();
        (count < self.waiting.len() || finishing).then_some(count.max(1))
    }

    fn count(&mut self, stored: Stored) {
        lock(&self.shared.state).buffered -= stored.buffered;
        self.shared.room.notify_one();
        self.shared.lease.report(|report| report.disk_problem = stored.problem.unwrap_or_default());
        self.stored.sequence = stored.next_sequence;
        self.stored.until = Some(stored.until);
        self.stored.bytes += stored.bytes;
    }

    fn follow_grant(&mut self) -> Result<(), Error> {
        let held = self.held.borrow_and_update().clone();
        if let Some(why) = held.revoked {
            return Err(Error::new(Code::Aborted, why));
        }
        let cutter = &mut lock(&self.shared.state).cutter;
        cutter.template().stream_name = held.stream_name.parse()?;
        held.terms.layout.iter().for_each(|layout| cutter.relay(layout, held.terms.slot));
        Ok(())
    }
}

/// Tries for as long as the scheduler is away. Recording goes on meanwhile.
async fn register(
    client: Client,
    held: watch::Receiver<Held>,
    take: Arc<Take>,
) -> Result<(), Error> {
    loop {
        let request = v1::RegisterTakeRequest {
            ticket: held.borrow().ticket.clone(),
            take: Some((&*take).into()),
        };
        match ask!(client.scheduler, register_take, request).await.map_err(Error::from) {
            Err(error) if error.kind() == ErrorKind::Unavailable => {}
            outcome => return outcome.map(drop),
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}
