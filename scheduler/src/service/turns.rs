//! How a call gets its turn at the state, and sees its change through.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use stagger_model::types::access::Right;
use stagger_node::keyring::Bearer;
use stagger_rpc::scheduler_client::HEARTBEAT;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tonic::{Code, Response, Status};
use tracing::Instrument;

use super::{Answer, Service};
use crate::audit::Deed;
use crate::catalog::durably;
use crate::state::{Entry, State};

/// How often a request in the queue tries for its place.
const RETRY: Duration = Duration::from_millis(200);

/// Callers queue in one of these, and only the first of each waits for the state. So a request is
/// never behind hundreds of heartbeats, nor a heartbeat behind hundreds of requests.
#[derive(Debug, Default)]
pub struct Queues {
    requests: Mutex<()>,
    heartbeats: Mutex<()>,
    /// Every node surveys every stream, and keeps its place here until it has its answer.
    pub(super) surveys: Mutex<()>,
}

/// What the state has learnt from callers' tokens, so that later calls need not wait to tell it again.
#[derive(Debug, Default)]
pub struct Unlocking {
    is_open: AtomicBool,
    has_seen_weak_token: AtomicBool,
}

impl Service {
    pub(super) async fn for_heartbeat(&self) -> OwnedMutexGuard<State> {
        self.for_heartbeat_when(|_| true).await
    }

    pub(super) async fn for_heartbeat_when(
        &self,
        ready: impl Fn(&State) -> bool,
    ) -> OwnedMutexGuard<State> {
        self.behind(&self.queues.heartbeats, ready).await
    }

    /// The state, once a scheduler that has just started has learnt enough.
    pub(super) async fn when(&self, ready: impl Fn(&State) -> bool) -> OwnedMutexGuard<State> {
        self.behind(&self.queues.requests, |state| {
            !state.is_about_to_catch_up() && ready(state)
        })
        .await
    }

    async fn behind(
        &self,
        queue: &Mutex<()>,
        ready: impl Fn(&State) -> bool,
    ) -> OwnedMutexGuard<State> {
        loop {
            let first = queue.lock().await;
            let state = self.state.clone().lock_owned().await;
            if ready(&state) {
                return state;
            }
            drop((first, state));
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    pub(super) async fn state(&self) -> OwnedMutexGuard<State> {
        self.when(|_| true).await
    }

    /// Makes a change that needs admission, and if it may `wait`, tries until there is a place.
    pub(super) async fn admitted<
        T: Send + 'static,
        F: Future<Output = Result<T, Status>> + Send + 'static,
    >(
        &self,
        wait: bool,
        ready: fn(&State) -> bool,
        change: impl Fn(OwnedMutexGuard<State>, Entry) -> F,
    ) -> Answer<T> {
        let entry = if wait {
            self.state().await.join_queue()
        } else {
            Entry::Now
        };
        loop {
            match whole(change(self.when(ready).await, entry)).await {
                Err(refusal)
                    if refusal.code() == Code::ResourceExhausted
                        && self.state().await.is_waiting(entry) => {}
                outcome => return outcome,
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Makes a change durably, and answers once the audit log has it too.
    pub(super) async fn audited<T: Send + 'static>(
        &self,
        deed: Deed,
        change: impl Future<Output = Result<T, Status>> + Send + 'static,
    ) -> Answer<T> {
        let service = self.clone();
        whole(async move {
            let done = durably(change).await?;
            service.state().await.note(deed);
            service.await_audit_of_change().await?;
            Ok(done)
        })
        .await
    }

    /// Returns once all entries that are noted by now are on stable storage. It holds up nobody else.
    pub(super) async fn await_audit(&self) -> Result<(), Status> {
        let position = self.state.lock().await.audit_position();
        loop {
            let mut state = self.state.lock().await;
            let Some(ended) = state.advance_audit(position).await? else {
                return state.check_audit();
            };
            drop(state);
            ended.cancelled().await;
        }
    }

    /// As [`Self::await_audit`], for the entry of a change that has been made by now.
    pub(super) async fn await_audit_of_change(&self) -> Result<(), Status> {
        let stored = self.await_audit().await;
        stored.map_err(|status| Status::internal(format!("it is done, but {}", status.message())))
    }

    /// Opens the vault with the first token that can, and notes a token that is weak.
    pub(crate) async fn unlock(&self, bearer: &Bearer) {
        let Unlocking {
            is_open,
            has_seen_weak_token,
        } = &*self.unlocking;
        let may_open = !is_open.load(Ordering::Relaxed) && bearer.holder.role.has(Right::Join);
        if may_open || bearer.token.is_weak() && !has_seen_weak_token.swap(true, Ordering::Relaxed)
        {
            is_open.store(self.state.lock().await.unlock(bearer), Ordering::Relaxed);
        }
    }

    /// Waits for the running nodes to learn of changed tokens, and names those that have not.
    pub(super) async fn untold(&self) -> Vec<String> {
        let told =
            self.when(|state| state.knows_load() && state.untold_nodes().all(|(_, is_up)| !is_up));
        // A standby looks for itself, five times a second.
        let standbys = tokio::time::sleep(HEARTBEAT / 2);
        tokio::join!(
            async { drop(tokio::time::timeout(HEARTBEAT * 8, told).await) },
            standbys
        );
        self.state().await.untold_nodes().map(|(url, _)| format!("{url} has not heard of this, and goes by the old tokens until it reaches a scheduler")).collect()
    }
}

/// Finishes a change even if its caller hangs up, so that memory never lags the catalog.
pub(super) async fn whole<T: Send + 'static>(
    change: impl Future<Output = Result<T, Status>> + Send + 'static,
) -> Answer<T> {
    let done = tokio::spawn(change.in_current_span())
        .await
        .map_err(|error| Status::internal(error.to_string()))?;
    done.map(Response::new)
}
