//! How a request is answered: it is planned against committed state, and its plan is committed.
//!
//! A request is a function that the core calls with an [`Attempt`]. It returns a [`Plan`], fails, or
//! waits. One that waits is parked, and called again when its [`Topic`] comes up, so it must change
//! nothing before its last chance to wait.

use std::collections::HashSet;
use std::time::Duration;

use stagger_model::{MonoTime, NodeId, StreamName};

use super::context::Now;
use super::error::Error;
use super::state::State;
use super::txn::Txn;
use crate::records::audit::AuditEvent;

/// How long a request waits for the records of nodes and disks that have just reported.
const NEW_HARDWARE_TIMEOUT: Duration = Duration::from_secs(2);

/// What a change reads and writes. Two changes with the same scope are never in flight together.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    /// A stream with its layers, by the name of the stream. The name need not exist yet.
    Family(StreamName),
    /// The room that is promised to holds and minimums.
    Guarantees,
    /// The records of nodes and disks.
    Hardware,
    /// The records of removed streams.
    Erasures,
    /// The stored retention clock.
    Clock,
    /// Everything. Such a change waits for all others, and holds up those that come later.
    Cluster,
}

/// What a parked request waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    /// A commit has ended.
    Commit,
    /// A node has reported, a commit has ended, or time has passed.
    Cluster,
    /// A reservation has been freed, or time has passed.
    Capacity,
    /// The orders of this gateway have changed.
    Orders(NodeId),
}

/// Why an attempt gives no plan.
#[derive(Debug)]
pub enum Halt {
    Failed(Error),
    /// The request is parked until its topic comes up, or at most until the given time.
    Wait(Topic, Option<MonoTime>),
}

impl<E: Into<Error>> From<E> for Halt {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// The scopes of the changes that are in flight.
#[derive(Debug, Default)]
pub struct Scopes {
    held: HashSet<Scope>,
    /// The request that waits for [`Scope::Cluster`]. Later requests wait behind it, so that it
    /// does not starve.
    cluster_waiter: Option<u64>,
}

impl Scopes {
    pub(super) fn hold(&mut self, scopes: &[Scope]) {
        self.held.extend(scopes.iter().cloned());
    }

    pub(super) fn release(&mut self, scopes: &[Scope]) {
        for scope in scopes {
            self.held.remove(scope);
        }
    }

    /// Ends the turn of the request `number` for the cluster's scope. Returns whether it had one.
    pub(super) fn leave(&mut self, number: u64) -> bool {
        self.cluster_waiter
            .take_if(|waiter| *waiter == number)
            .is_some()
    }
}

/// One attempt to answer a request.
pub struct Attempt<'a> {
    pub now: Now,
    /// The request's place in the order of arrival.
    pub number: u64,
    /// When the request arrived.
    pub received: MonoTime,
    pub(super) scopes: &'a mut Scopes,
    /// The scopes that the plan holds until its commit has ended.
    pub(super) claimed: Vec<Scope>,
}

impl Attempt<'_> {
    /// Claims `scope` for the plan, unless a change with that scope is in flight.
    pub fn try_claim(&mut self, scope: Scope) -> bool {
        let Scopes {
            held,
            cluster_waiter,
        } = &mut *self.scopes;
        if cluster_waiter.is_some_and(|waiter| waiter < self.number) {
            return false;
        }
        let is_free = match scope {
            Scope::Cluster => held.is_empty(),
            _ => !held.contains(&scope) && !held.contains(&Scope::Cluster),
        };
        if is_free {
            self.claimed.push(scope);
        } else if scope == Scope::Cluster {
            *cluster_waiter = Some(self.number);
        }
        is_free
    }

    /// Like [`Self::try_claim`], but fails too if this plan has the scope already.
    pub fn try_claim_anew(&mut self, scope: Scope) -> bool {
        !self.claimed.contains(&scope) && self.try_claim(scope)
    }

    /// Claims `scope` for the plan, or waits for the change that has it.
    pub fn claim(&mut self, scope: Scope) -> Result<(), Halt> {
        let is_claimed = self.try_claim(scope);
        self.require(is_claimed, Topic::Commit)
    }

    /// Claims the stream or layer `name`, with all of its family.
    pub fn claim_family(&mut self, name: &StreamName) -> Result<(), Halt> {
        self.claim(Scope::Family(name.family()))
    }

    /// Waits for `topic`, for as long as it takes, unless `is_ready`.
    pub fn require(&self, is_ready: bool, topic: Topic) -> Result<(), Halt> {
        if is_ready {
            Ok(())
        } else {
            Err(Halt::Wait(topic, None))
        }
    }

    /// Waits for `topic` unless `is_ready`, but only until the request is `timeout` old.
    pub fn prefer(&self, is_ready: bool, topic: Topic, timeout: Duration) -> Result<(), Halt> {
        self.prefer_until(is_ready, topic, self.received + timeout)
    }

    /// Waits for `topic` unless `is_ready`, but only until the `deadline`.
    pub fn prefer_until(
        &self,
        is_ready: bool,
        topic: Topic,
        deadline: MonoTime,
    ) -> Result<(), Halt> {
        if is_ready || deadline <= self.now.mono {
            Ok(())
        } else {
            Err(Halt::Wait(topic, Some(deadline)))
        }
    }

    /// Waits until `is_ready`, or else until the leader has heard of all that is running.
    pub fn await_warm_up_unless(&self, is_ready: bool, state: &State) -> Result<(), Halt> {
        self.prefer_until(is_ready, Topic::Cluster, state.warm_up_until)?;
        // A node that has just reported its disks expects them to be used.
        self.prefer(
            !state.membership.has_unrecorded(),
            Topic::Cluster,
            NEW_HARDWARE_TIMEOUT,
        )
    }

    /// Waits until the leader has heard of every running stream.
    pub fn await_warm_up(&self, state: &State) -> Result<(), Halt> {
        self.await_warm_up_unless(false, state)
    }

    /// Waits until every disk has reported, or has had enough time to.
    pub fn await_disks(&self, state: &State) -> Result<(), Halt> {
        self.await_warm_up_unless(state.membership.has_every_disk(), state)
    }
}

type Finish<T> = Box<dyn FnOnce(&mut State, Now) -> T + Send>;
type Undo = Box<dyn FnOnce(&mut State, Now, &Error) + Send>;

/// What a request changes, and how it is answered once that is committed.
pub struct Plan<T> {
    pub(super) txn: Txn,
    /// The audit entries that are committed with the transaction.
    pub(super) events: Vec<AuditEvent>,
    pub(super) finish: Finish<T>,
    /// The steps that free what was reserved, if the commit fails.
    pub(super) undo: Vec<Undo>,
}

/// The outcome of one attempt.
pub type Planned<T> = Result<Plan<T>, Halt>;

impl Plan<()> {
    pub fn commit(txn: Txn) -> Self {
        Self {
            txn,
            ..Self::reply(())
        }
    }
}

impl<T: Send + 'static> Plan<T> {
    /// A plan that changes nothing in the catalog, and so is answered at once.
    pub fn reply(value: T) -> Self {
        Self {
            txn: Txn::default(),
            events: Vec::new(),
            finish: Box::new(|_, _| value),
            undo: Vec::new(),
        }
    }

    /// Adds a step for when the transaction has been applied. Its result is the answer.
    pub fn then<U>(self, step: impl FnOnce(&mut State, Now, T) -> U + Send + 'static) -> Plan<U> {
        let earlier = self.finish;
        Plan {
            txn: self.txn,
            events: self.events,
            finish: Box::new(|state, now| {
                let value = earlier(state, now);
                step(state, now, value)
            }),
            undo: self.undo,
        }
    }

    /// Answers with `value` once the transaction has been applied.
    pub fn answer<U: Send + 'static>(self, value: U) -> Plan<U> {
        self.then(|_, _, _| value)
    }

    /// Adds a step for when the commit has failed.
    pub fn or_else(mut self, step: impl FnOnce(&mut State, Now, &Error) + Send + 'static) -> Self {
        self.undo.push(Box::new(step));
        self
    }

    /// Commits `events` to the audit log in the same transaction.
    pub fn audited(mut self, events: impl IntoIterator<Item = AuditEvent>) -> Self {
        self.events.extend(events);
        self
    }

    /// Makes the commit fail, rather than wait in memory, while the store cannot be written.
    pub fn durable(mut self) -> Self {
        self.txn.must_be_durable = true;
        self
    }
}
