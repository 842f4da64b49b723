//! What a scheduler's callers meet: the service if it leads, and else a way to the one that does.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use stagger_proto::v1::scheduler_server::{SERVICE_NAME, SchedulerServer};
use stagger_rpc::channel::Links;
use stagger_rpc::scheduler_client::{Call, ask_elsewhere};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::ServiceExt;

use crate::service::Service;
use crate::term::Term;

/// A call is held this long for a new leader, which is longer than an election takes.
const ELECTION: Duration = Duration::from_secs(7);
const RETRY: Duration = Duration::from_millis(200);
/// On a call that a standby has passed on, which must not be passed on again.
const PASSED_ON: &str = "stagger-passed-on";

#[derive(Clone)]
#[cfg_attr(not(feature = "etcd"), expect(dead_code))]
pub enum Role {
    Leading(Service, Term),
    Following(String),
    Leaderless { since: Instant, why: String },
}

#[derive(Clone)]
pub struct Front {
    pub(crate) role: watch::Receiver<Role>,
    pub(crate) links: Links,
}

impl Front {
    async fn answer(
        mut self,
        request: http::Request<Body>,
    ) -> Result<http::Response<Body>, Status> {
        let mut call = Call::read(request).await?;
        let is_passed_on = call.0.headers_mut().insert(PASSED_ON, 1.into()).is_some();
        let mut failing_since = None;
        loop {
            let role = self.role.borrow_and_update().clone();
            let attempt = async {
                match &role {
                    Role::Leading(service, term) if term.is_running() => {
                        if let Some(bearer) = call.0.extensions().get() {
                            service.unlock(bearer).await;
                        }
                        let server = SchedulerServer::new(service.clone());
                        let Ok(reply) = server.oneshot(call.request()).await;
                        // It may have been paused meanwhile, and then its word counts for nothing.
                        Some(reply)
                            .filter(|_| term.is_running())
                            .ok_or("its leader was deposed".into())
                    }
                    Role::Following(url) if !is_passed_on => {
                        let reply = call.send(&self.links, url).await;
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
            if is_passed_on || since.elapsed() > ELECTION {
                return Err(ask_elsewhere(format!(
                    "the cluster takes no new requests, as {why}"
                )));
            }
            drop(timeout(RETRY, self.role.changed()).await);
        }
    }
}

impl NamedService for Front {
    const NAME: &str = SERVICE_NAME;
}

impl tower::Service<http::Request<Body>> for Front {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let front = self.clone();
        Box::pin(async move {
            Ok(front
                .answer(request)
                .await
                .unwrap_or_else(Status::into_http))
        })
    }
}
