//! The scheduler's decisions, with no IO, clock or source of randomness.
//!
//! One task owns the [`Core`], hands it [`Input`]s, and carries out its [`Output`]s. A change is
//! planned against committed state, committed by the store, and only then applied and answered. The
//! core goes on meanwhile, so no commit delays a heartbeat or a viewer. If a commit fails, what its
//! plan reserved is freed. If the term ends, the core is dropped, and the next leader loads another.

pub mod admission;
pub mod analytics;
pub mod archive;
pub mod audit;
pub mod cameras;
pub mod catalog;
mod chores;
pub mod context;
pub mod error;
mod events;
mod feed;
pub mod inventory;
mod job;
pub mod membership;
mod parking;
pub mod placement;
pub mod plans;
pub mod recovery;
pub mod repair;
pub mod request;
pub mod retention;
pub mod settings;
pub mod state;
pub mod survival;
#[cfg(test)]
mod tests;
pub mod txn;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use stagger_model::MonoTime;
use stagger_node::keyring::AuthConfig;

use self::audit::SpoolWork;
use self::cameras::Notified;
use self::chores::{Agenda, Chore};
use self::context::{Config, Now};
use self::error::Error;
use self::job::{Commit, Outcome};
pub use self::job::{Delivery, Reply, Request};
use self::parking::Parking;
use self::request::{Attempt, Scope, Scopes, Topic};
use self::state::{State, Stored};
use self::txn::{Change, Txn};

/// How often the core does its periodic work.
const TICK_INTERVAL: Duration = Duration::from_millis(250);
/// A tick that comes this late shows that the scheduler itself has stalled.
const STALL: Duration = Duration::from_secs(1);
/// After a stall, nodes and clients have this long to be heard before any is given up.
const STALL_GRACE: Duration = Duration::from_secs(2);
/// Maximum requests that are parked, and maximum transactions that are in flight. Further ones are
/// refused.
pub const MAX_PENDING: usize = 16_384;

/// Identifies a transaction until its commit has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TxnId(u64);

/// What the core is told.
pub enum Input {
    /// A node's heartbeat or a client's renewal, which may be what a parked request waits for.
    Heartbeat(Request),
    Request(Request),
    /// The store has committed a transaction, or has failed to.
    Committed(TxnId, Result<(), Error>),
    /// [`Core::next_deadline`] has come. Failures are detected only if no heartbeat is waiting.
    Tick {
        has_heard_all: bool,
    },
}

/// What the core asks for, in order.
pub enum Output {
    /// Commit the transaction after all earlier ones, and answer with [`Input::Committed`].
    Commit(TxnId, Arc<Txn>),
    Reply(Delivery),
    /// Give this node's keyring the new tokens and keys.
    Trust(Arc<AuthConfig>),
    Spool(SpoolWork),
}

/// Who has made a request.
#[derive(Clone, Copy)]
enum Origin {
    Caller,
    Chore(Chore),
}

/// A request that has not been answered.
struct Pending {
    number: u64,
    origin: Origin,
    request: Request,
}

/// A transaction that the store has been given.
struct InFlight {
    origin: Origin,
    txn: Arc<Txn>,
    scopes: Vec<Scope>,
    commit: Commit,
}

/// The leader's state, and the requests that it is working on.
pub struct Core {
    state: State,
    scopes: Scopes,
    parking: Parking<Pending>,
    in_flight: BTreeMap<TxnId, InFlight>,
    agenda: Agenda,
    outputs: VecDeque<Output>,
    /// The last number that a request or a transaction was given.
    last_number: u64,
    next_tick: MonoTime,
    /// The earliest time at which a silent node or lease may be given up.
    detects_from: MonoTime,
}

impl Core {
    /// Begins a term with what the store has. `seed` is random.
    pub fn new(stored: Stored, config: Config, seed: u64, now: Now) -> Self {
        let (mut state, records) = State::new(stored, config, seed, now);
        events::apply(&mut state, &records, now);
        Self {
            state,
            scopes: Scopes::default(),
            parking: Parking::new(),
            in_flight: BTreeMap::new(),
            agenda: Agenda::default(),
            outputs: VecDeque::new(),
            last_number: 0,
            next_tick: now.mono,
            detects_from: now.mono,
        }
    }

    pub fn handle(&mut self, now: Now, input: Input) {
        match input {
            Input::Heartbeat(request) => {
                self.begin(Origin::Caller, request, now);
                self.parking.raise(Topic::Cluster);
            }
            Input::Request(request) => self.begin(Origin::Caller, request, now),
            Input::Committed(id, outcome) => self.end_commit(id, outcome, now),
            Input::Tick { has_heard_all } if self.next_tick <= now.mono => {
                self.tick(has_heard_all, now)
            }
            Input::Tick { .. } => {}
        }
    }

    /// Tries again the requests and chores that the inputs so far may have unblocked. Call it after
    /// each batch of inputs.
    pub fn wake(&mut self, now: Now) {
        self.raise_topics();
        self.begin_chores(now);
        for pending in self.parking.wake(now.mono) {
            self.attempt(pending, now);
        }
        self.begin_chores(now);
        self.raise_topics();
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// When the core needs [`Input::Tick`], if no other input comes first.
    pub fn next_deadline(&self) -> MonoTime {
        let parked = self.parking.next_deadline();
        parked.map_or(self.next_tick, |parked| parked.min(self.next_tick))
    }

    fn begin_chores(&mut self, now: Now) {
        for chore in self.agenda.take_due(&mut self.state) {
            self.begin(Origin::Chore(chore), chore.request(now), now);
        }
    }

    fn raise_topics(&mut self) {
        if self.state.admission.take_has_freed() {
            self.parking.raise(Topic::Capacity);
        }
        match self.state.cameras.take_notified() {
            Notified::All => self.parking.raise_all_orders(),
            Notified::Some(gateways) => {
                for gateway in gateways {
                    self.parking.raise(Topic::Orders(gateway));
                }
            }
        }
    }

    fn tick(&mut self, has_heard_all: bool, now: Now) {
        if now.since(self.next_tick) > STALL {
            self.detects_from = now.mono + STALL_GRACE;
        }
        self.next_tick = now.mono + TICK_INTERVAL;
        if has_heard_all && self.detects_from <= now.mono {
            chores::detect_failures(&mut self.state, now);
        }
        chores::review(&mut self.state, now);
        self.flush_spool();
        self.agenda.on_tick();
        self.parking.raise(Topic::Cluster);
        self.parking.raise(Topic::Capacity);
    }

    fn draw_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn begin(&mut self, origin: Origin, request: Request, now: Now) {
        let number = self.draw_number();
        self.attempt(
            Pending {
                number,
                origin,
                request,
            },
            now,
        );
    }

    /// Tries to plan a request, and then parks it, commits its plan, or answers it.
    fn attempt(&mut self, pending: Pending, now: Now) {
        let Pending {
            number,
            origin,
            request,
        } = pending;
        let had_turn = self.scopes.leave(number);
        let mut attempt = Attempt {
            now,
            number,
            received: request.received(),
            scopes: &mut self.scopes,
            claimed: Vec::new(),
        };
        let may_wait = self.parking.len() < MAX_PENDING;
        let outcome = request.attempt(&mut self.state, &mut attempt, may_wait);
        let scopes = attempt.claimed;
        self.flush_spool();
        match outcome {
            Outcome::Parked(request, topic, deadline) => {
                self.parking.park(
                    number,
                    Pending {
                        number,
                        origin,
                        request,
                    },
                    topic,
                    deadline,
                );
                return;
            }
            Outcome::Answered(delivery) => {
                self.outputs.extend(delivery.map(Output::Reply));
                if let Origin::Chore(chore) = origin {
                    self.agenda.on_idle(chore);
                }
            }
            Outcome::Planned(txn, commit) => self.begin_commit(origin, txn, scopes, commit, now),
        }
        self.state.admission.leave_queue(number);
        // Those that waited behind the request may go on, even if it has committed nothing.
        if self.scopes.leave(number) || had_turn {
            self.parking.raise(Topic::Commit);
        }
    }

    fn begin_commit(
        &mut self,
        origin: Origin,
        mut txn: Txn,
        scopes: Vec<Scope>,
        mut commit: Commit,
        now: Now,
    ) {
        for event in &mut commit.events {
            self.state.identify_stream(event);
            let true_time = self.state.retention_time(now);
            for edit in self.state.audit.enter(event, now.wall, true_time) {
                txn.push(Change::Other(edit));
            }
        }
        let id = TxnId(self.draw_number());
        let txn = Arc::new(txn);
        let has_room = self.in_flight.len() < MAX_PENDING;
        self.scopes.hold(&scopes);
        self.in_flight.insert(
            id,
            InFlight {
                origin,
                txn: txn.clone(),
                scopes,
                commit,
            },
        );
        if has_room {
            self.outputs.push_back(Output::Commit(id, txn));
        } else {
            self.end_commit(id, Err(Error::Overloaded), now);
        }
    }

    fn end_commit(&mut self, id: TxnId, outcome: Result<(), Error>, now: Now) {
        let Some(InFlight {
            origin,
            txn,
            scopes,
            commit,
        }) = self.in_flight.remove(&id)
        else {
            return;
        };
        self.scopes.release(&scopes);
        if outcome.is_ok() {
            let trust = self.state.catalog.trust().clone();
            events::apply(&mut self.state, &txn, now);
            if !Arc::ptr_eq(&trust, self.state.catalog.trust()) {
                self.outputs
                    .push_back(Output::Trust(self.state.catalog.trust().clone()));
            }
            for event in &commit.events {
                commit.span.in_scope(|| audit::log(event));
            }
        } else {
            for event in &commit.events {
                self.state.audit.uncount(event);
            }
        }
        if let Origin::Chore(chore) = origin {
            self.agenda.on_commit(chore, &outcome);
        }
        let delivery = commit.end(&mut self.state, now, outcome);
        self.flush_spool();
        self.outputs.push_back(Output::Reply(delivery));
        self.parking.raise(Topic::Commit);
        self.parking.raise(Topic::Cluster);
    }

    /// Asks for the spool to be brought up to date. That comes before the reply that caused it.
    fn flush_spool(&mut self) {
        let work = self.state.audit.take_spool_work();
        self.outputs.extend(work.into_iter().map(Output::Spool));
    }
}
