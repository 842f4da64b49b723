//! Fair access to the [`State`] mutex, and running changes to completion.
//!
//! The queues belong to one leader's [`Service`], and end with its term.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use stagger_model::types::access::Right;
use stagger_node::keyring::Principal;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tonic::{Code, Response, Status};
use tracing::Instrument;

use super::{RpcResult, Service};
use crate::audit::AuditEvent;
use crate::catalog::durably;
use crate::state::{AdmissionMode, State};

/// How often a queued request retries admission.
const RETRY_DELAY: Duration = Duration::from_millis(200);

/// Callers queue by kind, and only the head of each queue waits for the state. A request is
/// therefore never behind hundreds of heartbeats, nor a heartbeat behind hundreds of requests.
#[derive(Debug, Default)]
pub struct Queues {
    requests: Mutex<()>,
    heartbeats: Mutex<()>,
    /// Serializes repair scans, in which every node locates every stream. Held for the whole call.
    pub(super) repair_scans: Mutex<()>,
}

/// Caches what the state has learnt from callers' tokens, so that most calls need not lock it.
#[derive(Debug, Default)]
pub struct Unlocking {
    /// Whether the vault is unlocked.
    is_open: AtomicBool,
    has_seen_weak_token: AtomicBool,
}

impl Service {
    /// Locks the state through the heartbeat queue.
    pub(super) async fn for_heartbeat(&self) -> OwnedMutexGuard<State> {
        self.for_heartbeat_when(|_| true).await
    }

    /// Locks the state through the heartbeat queue, once `ready` returns true.
    pub(super) async fn for_heartbeat_when(
        &self,
        ready: impl Fn(&State) -> bool,
    ) -> OwnedMutexGuard<State> {
        self.behind(&self.queues.heartbeats, ready).await
    }

    /// Locks the state through the request queue, once `ready` returns true and no catch-up scan is
    /// imminent.
    pub(super) async fn when(&self, ready: impl Fn(&State) -> bool) -> OwnedMutexGuard<State> {
        self.behind(&self.queues.requests, |state| {
            !state.is_about_to_catch_up() && ready(state)
        })
        .await
    }

    /// Locks the state through `queue`, polling until `ready` returns true.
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

    /// Locks the state through the request queue.
    pub(super) async fn state(&self) -> OwnedMutexGuard<State> {
        self.when(|_| true).await
    }

    /// Runs a change that needs admission. With `wait`, retries until there is capacity.
    pub(super) async fn admitted<
        T: Send + 'static,
        F: Future<Output = Result<T, Status>> + Send + 'static,
    >(
        &self,
        wait: bool,
        ready: fn(&State) -> bool,
        change: impl Fn(OwnedMutexGuard<State>, AdmissionMode) -> F,
    ) -> RpcResult<T> {
        let mode = if wait {
            self.state().await.join_queue()
        } else {
            AdmissionMode::Immediate
        };
        loop {
            match whole(change(self.when(ready).await, mode)).await {
                Err(refusal)
                    if refusal.code() == Code::ResourceExhausted
                        && self.state().await.is_waiting(mode) => {}
                outcome => return outcome,
            }
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }

    /// Makes a change durable, and returns once its audit entry is durable too.
    pub(super) async fn audited<T: Send + 'static>(
        &self,
        event: AuditEvent,
        change: impl Future<Output = Result<T, Status>> + Send + 'static,
    ) -> RpcResult<T> {
        let service = self.clone();
        whole(async move {
            let done = durably(change).await?;
            service.state().await.record_audit(event);
            service.await_audit_of_change().await?;
            Ok(done)
        })
        .await
    }

    /// Waits until all audit entries recorded so far are durable. The state is not locked
    /// meanwhile.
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

    /// Like [`Self::await_audit`], but an error tells the caller that the change itself was made.
    pub(super) async fn await_audit_of_change(&self) -> Result<(), Status> {
        let stored = self.await_audit().await;
        stored.map_err(|status| Status::internal(format!("it is done, but {}", status.message())))
    }

    /// Unlocks the vault with the first token that can, and notes whether the token is weak.
    pub(crate) async fn unlock(&self, principal: &Principal) {
        let Unlocking {
            is_open,
            has_seen_weak_token,
        } = &*self.unlocking;
        let may_open =
            !is_open.load(Ordering::Relaxed) && principal.token_info.role.has(Right::Join);
        if may_open
            || principal.token.is_weak() && !has_seen_weak_token.swap(true, Ordering::Relaxed)
        {
            is_open.store(self.state.lock().await.unlock(principal), Ordering::Relaxed);
        }
    }

    /// Waits for the running nodes to learn of changed tokens. Returns a warning for each node that
    /// has not.
    pub(super) async fn await_token_propagation(&self) -> Vec<String> {
        let propagated = self.when(|state| {
            state.is_warmed_up() && state.nodes_with_stale_tokens().all(|(_, is_up)| !is_up)
        });
        // Standbys poll for tokens five times a second.
        let standbys = tokio::time::sleep(HEARTBEAT_INTERVAL / 2);
        let _ = tokio::join!(
            async {
                tokio::time::timeout(HEARTBEAT_INTERVAL * 8, propagated)
                    .await
                    .is_ok()
            },
            standbys
        );
        let state = self.state().await;
        let mut warnings = Vec::new();
        for (url, _) in state.nodes_with_stale_tokens() {
            warnings.push(format!(
                "{url} has not heard of this, and goes by the old tokens until it reaches a \
                 scheduler"
            ));
        }
        warnings
    }
}

/// Runs a change in its own task, so that it finishes even if the caller disconnects. Otherwise a
/// commit could reach the catalog without being applied in memory.
pub(super) async fn whole<T: Send + 'static>(
    change: impl Future<Output = Result<T, Status>> + Send + 'static,
) -> RpcResult<T> {
    let done = tokio::spawn(change.in_current_span())
        .await
        .map_err(|error| Status::internal(error.to_string()))?;
    done.map(Response::new)
}
