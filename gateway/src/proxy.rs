//! Passes calls on to the scheduler as they are, with their caller's own token.

use std::convert::Infallible;
use std::task::{Context, Poll};

use futures::future::BoxFuture;
use stagger_proto::link::{SchedulerLink, cause};
use stagger_proto::v1::scheduler_server::SERVICE_NAME;
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::{Service, ServiceExt};

/// Goes to whichever scheduler answered the gateway's own last call.
#[derive(Clone, Debug)]
pub struct SchedulerProxy(pub(crate) SchedulerLink);

impl NamedService for SchedulerProxy {
    const NAME: &str = SERVICE_NAME;
}

impl Service<http::Request<Body>> for SchedulerProxy {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let scheduler = self.0.clone();
        Box::pin(async move {
            let url = scheduler.url();
            let passed = async {
                let reply = scheduler.links().channel(url)?.oneshot(request).await;
                reply.map_err(|error| Status::from_error(error.into()))
            };
            Ok(passed.await.unwrap_or_else(|status| {
                let why = format!(
                    "the gateway cannot reach the scheduler at {url} ({}); start it",
                    cause(&status)
                );
                Status::unavailable(why).into_http()
            }))
        })
    }
}
