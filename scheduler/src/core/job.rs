//! Lets the core keep requests with different types of answer side by side.

use stagger_model::MonoTime;
use tracing::Span;

use super::context::Now;
use super::error::Error;
use super::request::{Attempt, Halt, Plan, Planned, Topic};
use super::state::State;
use super::txn::Txn;
use crate::records::audit::AuditEvent;

/// Where the answer to a request goes.
pub trait Reply<T>: Send + 'static {
    fn send(self, answer: Result<T, Error>);

    /// Whether nobody waits for the answer any more.
    fn is_abandoned(&self) -> bool;
}

/// An answer that is ready to be sent, by calling it.
pub type Delivery = Box<dyn FnOnce() + Send>;

type End = Box<dyn FnOnce(&mut State, Now, Result<(), Error>) -> Delivery + Send>;

/// What is left of a request once its plan is being committed.
pub(super) struct Commit {
    /// The audit entries that are committed with the transaction.
    pub events: Vec<AuditEvent>,
    pub span: Span,
    end: End,
}

impl Commit {
    /// Finishes or undoes the plan, and returns the answer.
    pub fn end(self, state: &mut State, now: Now, outcome: Result<(), Error>) -> Delivery {
        self.span.in_scope(|| (self.end)(state, now, outcome))
    }
}

/// What has become of one attempt.
pub(super) enum Outcome {
    /// The request is over. It has no answer if its caller has gone.
    Answered(Option<Delivery>),
    Parked(Request, Topic, Option<MonoTime>),
    Planned(Txn, Commit),
}

trait Job: Send {
    fn attempt(
        self: Box<Self>,
        state: &mut State,
        attempt: &mut Attempt,
        may_wait: bool,
    ) -> Outcome;
}

struct TypedJob<F, R> {
    plan: F,
    reply: R,
    /// The span of the call, so that what the core logs has the request's id.
    span: Span,
}

fn deliver<T: Send + 'static>(reply: impl Reply<T>, answer: Result<T, Error>) -> Delivery {
    Box::new(|| reply.send(answer))
}

impl<T, F, R> Job for TypedJob<F, R>
where
    T: Send + 'static,
    F: FnMut(&mut State, &mut Attempt) -> Planned<T> + Send + 'static,
    R: Reply<T>,
{
    fn attempt(
        mut self: Box<Self>,
        state: &mut State,
        attempt: &mut Attempt,
        may_wait: bool,
    ) -> Outcome {
        if self.reply.is_abandoned() {
            return Outcome::Answered(None);
        }
        let span = self.span.clone();
        let _entered = span.enter();
        let answer = match (self.plan)(state, attempt) {
            Err(Halt::Wait(topic, deadline)) if may_wait => {
                let request = Request {
                    received: attempt.received,
                    job: self,
                };
                return Outcome::Parked(request, topic, deadline);
            }
            Err(Halt::Wait(..)) => Err(Error::Overloaded),
            Err(Halt::Failed(error)) => Err(error),
            Ok(plan) if plan.txn.is_empty() && plan.events.is_empty() => {
                Ok((plan.finish)(state, attempt.now))
            }
            Ok(Plan {
                txn,
                events,
                finish,
                undo,
            }) => {
                let reply = self.reply;
                let end = move |state: &mut State, now, outcome: Result<(), Error>| {
                    if let Err(error) = &outcome {
                        for step in undo {
                            step(state, now, error);
                        }
                    }
                    deliver(reply, outcome.map(|()| finish(state, now)))
                };
                let commit = Commit {
                    events,
                    span: span.clone(),
                    end: Box::new(end),
                };
                return Outcome::Planned(txn, commit);
            }
        };
        Outcome::Answered(Some(deliver(self.reply, answer)))
    }
}

/// A request to the core.
pub struct Request {
    received: MonoTime,
    job: Box<dyn Job>,
}

impl Request {
    /// A request that arrived at the time `received`, and that the function `plan` answers.
    pub fn new<T: Send + 'static>(
        received: MonoTime,
        plan: impl FnMut(&mut State, &mut Attempt) -> Planned<T> + Send + 'static,
        reply: impl Reply<T>,
    ) -> Self {
        let job = Box::new(TypedJob {
            plan,
            reply,
            span: Span::current(),
        });
        Self { received, job }
    }

    pub(super) fn received(&self) -> MonoTime {
        self.received
    }

    /// Tries to plan the request. Unless it `may_wait`, it is refused where it would be parked.
    pub(super) fn attempt(
        self,
        state: &mut State,
        attempt: &mut Attempt,
        may_wait: bool,
    ) -> Outcome {
        self.job.attempt(state, attempt, may_wait)
    }
}
