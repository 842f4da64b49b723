//! The one task that owns the [`Core`], and the [`Handle`] through which others reach it.
//!
//! The task awaits nothing but its channels. It takes the outcomes of commits first, then heartbeats
//! and renewals, then requests, a few of each in turn. A full channel refuses what comes. When the
//! task ends, with its term, every call through a handle fails.

use std::sync::Arc;
use std::time::Duration;

use stagger_model::MonoTime;
use stagger_node::keyring::{AuthConfig, Keyring};
use stagger_rpc::{monotonic_now, now};
use tokio::sync::{mpsc, oneshot};

use crate::core::audit::SpoolWork;
use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::plans::catch_up::first_scan_deadline;
use crate::core::request::{Attempt, Plan, Planned, Topic};
use crate::core::state::State;
use crate::core::{Core, Input, MAX_PENDING, Output, Reply, Request};
use crate::store::spool::Spool;
use crate::store::{CatalogStore, writer};

/// Maximum heartbeats, and maximum requests, that wait for the core.
const QUEUE_LENGTH: usize = 16_384;
/// Maximum heartbeats, and then requests, that are handled in one turn.
const BATCH: usize = 4;

/// The present, on both clocks.
pub fn read_clocks() -> Now {
    Now {
        mono: monotonic_now(),
        wall: now(),
    }
}

impl<T: Send + 'static> Reply<T> for oneshot::Sender<Result<T, Error>> {
    fn send(self, answer: Result<T, Error>) {
        let _ = oneshot::Sender::send(self, answer);
    }

    fn is_abandoned(&self) -> bool {
        self.is_closed()
    }
}

/// Sends requests to the core. A request that is dropped before it has been planned is forgotten,
/// and one that has been planned is committed all the same.
#[derive(Clone)]
pub struct Handle {
    heartbeats: mpsc::Sender<Request>,
    requests: mpsc::Sender<Request>,
}

async fn submit<T: Send + 'static>(
    queue: &mpsc::Sender<Request>,
    plan: impl FnMut(&mut State, &mut Attempt) -> Planned<T> + Send + 'static,
) -> Result<T, Error> {
    let stopped = || Error::Unavailable("the scheduler has stopped leading; try again".into());
    let (reply, answer) = oneshot::channel();
    match queue.try_send(Request::new(monotonic_now(), plan, reply)) {
        Ok(()) => {}
        Err(mpsc::error::TrySendError::Full(_)) => return Err(Error::Overloaded),
        Err(mpsc::error::TrySendError::Closed(_)) => return Err(stopped()),
    }
    answer.await.map_err(|_| stopped())?
}

/// Turns `answer`, which never waits and commits nothing, into a plan.
fn at_once<T: Send + 'static>(
    answer: impl FnOnce(&mut State, Now, MonoTime) -> Result<T, Error> + Send + 'static,
) -> impl FnMut(&mut State, &mut Attempt) -> Planned<T> + Send + 'static {
    let mut answer = Some(answer);
    move |state, attempt| {
        let answer = answer
            .take()
            .expect("a request that never waits is tried once");
        Ok(Plan::reply(answer(state, attempt.now, attempt.received)?))
    }
}

impl Handle {
    /// Has a caller's request planned, committed and answered. It first waits a moment if a stale
    /// catalog is about to learn from the disks what it lacks.
    pub async fn request<T: Send + 'static>(
        &self,
        mut plan: impl FnMut(&mut State, &mut Attempt) -> Planned<T> + Send + 'static,
    ) -> Result<T, Error> {
        self.plan(move |state, attempt| {
            if let Some(deadline) = first_scan_deadline(state) {
                attempt.prefer_until(false, Topic::Cluster, deadline)?;
            }
            plan(state, attempt)
        })
        .await
    }

    /// Like [`Self::request`], for the leader's own work, which must not wait for a catch-up.
    pub async fn plan<T: Send + 'static>(
        &self,
        plan: impl FnMut(&mut State, &mut Attempt) -> Planned<T> + Send + 'static,
    ) -> Result<T, Error> {
        submit(&self.requests, plan).await
    }

    /// Runs `answer` on the state as it is.
    pub async fn with_state<T: Send + 'static>(
        &self,
        answer: impl FnOnce(&mut State, Now) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.plan(at_once(|state, now, _| Ok(answer(state, now))))
            .await
    }

    /// Waits at most `timeout` for the state to become ready. Returns whether it has.
    pub async fn wait_for(
        &self,
        timeout: Duration,
        is_ready: impl Fn(&State, Now) -> bool + Send + 'static,
    ) -> Result<bool, Error> {
        self.plan(move |state, attempt| {
            let is_ready = is_ready(state, attempt.now);
            attempt.prefer(is_ready, Topic::Cluster, timeout)?;
            Ok(Plan::reply(is_ready))
        })
        .await
    }

    /// Has a heartbeat or a renewal answered ahead of the requests. `answer` is also given the time
    /// of its arrival.
    pub async fn heartbeat<T: Send + 'static>(
        &self,
        answer: impl FnOnce(&mut State, Now, MonoTime) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.waiting_heartbeat(at_once(answer)).await
    }

    /// Like [`Self::heartbeat`], for one whose answer may wait.
    pub async fn waiting_heartbeat<T: Send + 'static>(
        &self,
        plan: impl FnMut(&mut State, &mut Attempt) -> Planned<T> + Send + 'static,
    ) -> Result<T, Error> {
        submit(&self.heartbeats, plan).await
    }

    /// Whether the core's task has ended.
    pub fn is_closed(&self) -> bool {
        self.requests.is_closed()
    }
}

/// The owner of the core.
pub struct Actor {
    core: Core,
    store: Arc<dyn CatalogStore>,
    spool: Spool,
    keyring: Keyring,
    heartbeats: mpsc::Receiver<Request>,
    requests: mpsc::Receiver<Request>,
    txns: mpsc::Sender<writer::Submitted>,
    outcomes: mpsc::Receiver<writer::Committed>,
}

impl Actor {
    /// Returns a handle, and the futures of the core's task and of its writer's, to be spawned.
    pub fn start(
        core: Core,
        store: Arc<dyn CatalogStore>,
        spool: Spool,
        keyring: Keyring,
    ) -> (Handle, impl Future<Output = ()>, impl Future<Output = ()>) {
        let (heartbeat_sender, heartbeats) = mpsc::channel(QUEUE_LENGTH);
        let (request_sender, requests) = mpsc::channel(QUEUE_LENGTH);
        let (txns, txn_receiver) = mpsc::channel(MAX_PENDING);
        let (outcome_sender, outcomes) = mpsc::channel(QUEUE_LENGTH);
        let writing = writer::run(store.clone(), txn_receiver, outcome_sender);
        let actor = Self {
            core,
            store,
            spool,
            keyring,
            heartbeats,
            requests,
            txns,
            outcomes,
        };
        (
            Handle {
                heartbeats: heartbeat_sender,
                requests: request_sender,
            },
            actor.run(),
            writing,
        )
    }

    async fn run(mut self) {
        loop {
            let idle_time = self.core.next_deadline().saturating_sub(monotonic_now());
            tokio::select! {
                biased;
                committed = self.outcomes.recv() => match committed {
                    Some(committed) => self.on_committed(committed),
                    None => return,
                },
                Some(heartbeat) = self.heartbeats.recv() => self.handle(Input::Heartbeat(heartbeat)),
                Some(request) = self.requests.recv() => self.handle(Input::Request(request)),
                () = tokio::time::sleep(idle_time) => {}
            }
            self.take_turn();
            if !self.heartbeats.is_empty() || !self.requests.is_empty() {
                // Those who have just been answered may be waiting for this very thread.
                tokio::task::yield_now().await;
            }
        }
    }

    fn take_turn(&mut self) {
        for _ in 0..BATCH {
            let Ok(heartbeat) = self.heartbeats.try_recv() else {
                break;
            };
            self.handle(Input::Heartbeat(heartbeat));
        }
        for _ in 0..BATCH {
            let Ok(request) = self.requests.try_recv() else {
                break;
            };
            self.handle(Input::Request(request));
        }
        self.handle(Input::Tick {
            has_heard_all: self.heartbeats.is_empty(),
        });
        self.core.wake(read_clocks());
        self.carry_out();
    }

    fn on_committed(&mut self, (txns, outcome): writer::Committed) {
        for txn in txns {
            self.handle(Input::Committed(txn, outcome.clone().map_err(Error::from)));
        }
    }

    fn handle(&mut self, input: Input) {
        self.core.handle(read_clocks(), input);
        self.carry_out();
    }

    fn carry_out(&mut self) {
        while let Some(output) = self.core.poll_output() {
            match output {
                // The core has no more in flight than the channel holds, and ends with the writer.
                Output::Commit(id, txn) => _ = self.txns.try_send((id, txn)),
                Output::Reply(deliver) => deliver(),
                Output::Trust(trust) => self.keyring.set(AuthConfig::clone(&trust)),
                Output::Spool(SpoolWork::Add(event)) => self.spool.add(&event),
                Output::Spool(SpoolWork::Clear) if self.store.write_problem().is_none() => {
                    self.spool.clear()
                }
                Output::Spool(SpoolWork::Clear) => {}
            }
        }
    }
}
