//! The entry point of the scheduler's gRPC service. The leader serves each call, and a standby
//! forwards it to the leader.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use stagger_proto::v1::scheduler_server::{SERVICE_NAME, SchedulerServer};
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::scheduler_client::{BufferedCall, not_leader};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::ServiceExt;

use super::Service;
use crate::store::term::Term;

/// How long a call waits for a new leader. An election takes less.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(7);
const RETRY_DELAY: Duration = Duration::from_millis(200);
/// Marks a call that a standby has forwarded, so that it is not forwarded again.
const FORWARDED_HEADER: &str = "stagger-passed-on";

/// A scheduler's present role in the cluster.
#[derive(Clone)]
#[cfg_attr(not(feature = "etcd"), expect(dead_code))]
pub enum Role {
    /// This scheduler leads, for as long as the term runs.
    Leading(Service, Term),
    /// This scheduler is a standby for the leader at the given URL.
    Following(String),
    /// No leader is known. `why` is shown to callers.
    Leaderless { since: Instant, why: String },
}

/// A `tower` service that routes each call to the current leader.
#[derive(Clone)]
pub struct LeaderProxy {
    pub(crate) role: watch::Receiver<Role>,
    pub(crate) channels: ChannelPool,
}

impl LeaderProxy {
    /// Serves or forwards a call, retrying across changes of leader for up to [`ELECTION_TIMEOUT`].
    async fn answer(
        mut self,
        request: http::Request<Body>,
    ) -> Result<http::Response<Body>, Status> {
        let mut call = BufferedCall::read(request).await?;
        let is_forwarded = call
            .0
            .headers_mut()
            .insert(FORWARDED_HEADER, 1.into())
            .is_some();
        let mut failing_since = None;
        loop {
            let role = self.role.borrow_and_update().clone();
            let attempt = async {
                match &role {
                    Role::Leading(service, term) if term.is_running() => {
                        if let Some(principal) = call.0.extensions().get() {
                            service.0.unlock(principal).await;
                        }
                        let server = SchedulerServer::new(service.clone());
                        let Ok(reply) = server.oneshot(call.request()).await;
                        // The process may have been paused past the end of its term, which makes
                        // the reply invalid.
                        if term.is_running() {
                            Ok(reply)
                        } else {
                            Err("its leader was deposed".into())
                        }
                    }
                    Role::Following(url) if !is_forwarded => {
                        let reply = call.send(&self.channels, url).await;
                        reply.map_err(|status| {
                            format!("its leader does not answer: {}", status.message())
                        })
                    }
                    Role::Leaderless { why, .. } => Err(why.clone()),
                    _ => Err("its schedulers are choosing a leader; try again".into()),
                }
            };
            let why = tokio::select! {
                biased;
                answer = attempt => match answer {
                    Ok(reply) => return Ok(reply),
                    Err(why) => why,
                },
                Ok(()) = self.role.changed() => continue,
            };
            let since = match role {
                Role::Leaderless { since, .. } => since,
                _ => *failing_since.get_or_insert_with(Instant::now),
            };
            if is_forwarded || since.elapsed() > ELECTION_TIMEOUT {
                return Err(not_leader(format!(
                    "the cluster takes no new requests, as {why}"
                )));
            }
            let _ = timeout(RETRY_DELAY, self.role.changed()).await;
        }
    }
}

impl NamedService for LeaderProxy {
    const NAME: &str = SERVICE_NAME;
}

impl tower::Service<http::Request<Body>> for LeaderProxy {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let proxy = self.clone();
        Box::pin(async move {
            Ok(proxy
                .answer(request)
                .await
                .unwrap_or_else(Status::into_http))
        })
    }
}
