//! Passes calls on as they are, with their caller's own token: to the scheduler, to the analytics,
//! and for clients that cannot reach them, to the device managers.

use std::convert::Infallible;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use stagger_proto::link::{Links, RELAY, SchedulerLink, cause};
use stagger_proto::v1::{analytics_server, device_manager_server, scheduler_server};
use stagger_proto::{ask, v1};
use tokio::sync::watch;
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::{Service, ServiceExt};

type Reply = BoxFuture<'static, Result<http::Response<Body>, Infallible>>;

#[derive(Clone, Debug)]
pub struct SchedulerProxy {
    pub(crate) scheduler: SchedulerLink,
    pub(crate) relays: bool,
}

impl NamedService for SchedulerProxy {
    const NAME: &str = scheduler_server::SERVICE_NAME;
}

impl Service<http::Request<Body>> for SchedulerProxy {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = Reply;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Reply {
        let relays = self.relays;
        let marked = move |mut reply: http::Response<Body>| {
            reply
                .headers_mut()
                .extend(relays.then(|| (http::HeaderName::from_static(RELAY), 1.into())));
            reply
        };
        self.scheduler.waiting(true).call(request).map(move |reply| reply.map(marked)).boxed()
    }
}

#[derive(Clone, Debug)]
pub struct DiskRelay {
    pub(crate) links: Links,
    /// It goes to no other address.
    pub(crate) device_managers: watch::Receiver<Vec<String>>,
}

impl NamedService for DiskRelay {
    const NAME: &str = device_manager_server::SERVICE_NAME;
}

impl Service<http::Request<Body>> for DiskRelay {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = Reply;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Reply {
        let wanted = request.headers().get(RELAY);
        let url = self
            .device_managers
            .borrow()
            .iter()
            .find(|url| wanted.is_some_and(|w| w == *url))
            .cloned();
        let links = self.links.clone();
        let passed = async move {
            let url = url.ok_or(Status::unavailable("the gateway knows no such device manager"))?;
            pass_on(&links, &url, request).await
        };
        passed.map(|passed| Ok(passed.unwrap_or_else(Status::into_http))).boxed()
    }
}

#[derive(Clone, Debug)]
pub struct AnalyticsProxy(pub(crate) SchedulerLink);

impl NamedService for AnalyticsProxy {
    const NAME: &str = analytics_server::SERVICE_NAME;
}

impl Service<http::Request<Body>> for AnalyticsProxy {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = Reply;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Reply {
        let scheduler = self.0.clone();
        let passed = async move {
            let url = ask!(scheduler, locate_analytics, v1::Done {}).await?.url;
            pass_on(scheduler.links(), &url, request).await
        };
        passed.map(|passed| Ok(passed.unwrap_or_else(Status::into_http))).boxed()
    }
}

async fn pass_on(
    links: &Links,
    url: &str,
    request: http::Request<Body>,
) -> Result<http::Response<Body>, Status> {
    let reply = links.channel(url)?.oneshot(request).await;
    reply.map_err(|error| Status::unavailable(cause(&Status::from_error(error.into()))))
}
