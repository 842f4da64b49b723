//! Passes calls on as they are, with their caller's own token: to the scheduler, to the analytics,
//! and for clients that cannot reach them, to the device managers.

use std::convert::Infallible;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use http_body_util::BodyExt;
use stagger_presentation_client::{Budget, Priority};
use stagger_proto::v1;
use stagger_proto::v1::{analytics_server, device_manager_server, scheduler_server};
use stagger_rpc::ask;
use stagger_rpc::channel::{Links, RELAY, STREAM_WINDOW, cause};
use stagger_rpc::scheduler_client::SchedulerLink;
use tokio::sync::watch;
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::{Service, ServiceExt};

type Call = http::Request<Body>;
type Answer = Result<http::Response<Body>, Status>;

/// The service called `NAME`, as it is elsewhere.
pub trait Elsewhere: Clone + Send + 'static {
    const NAME: &str;

    fn answer(self, call: Call) -> impl Future<Output = Answer> + Send;
}

#[derive(Clone, Debug)]
pub struct Proxy<T>(pub(crate) T);

impl<T: Elsewhere> NamedService for Proxy<T> {
    const NAME: &str = T::NAME;
}

impl<T: Elsewhere> Service<Call> for Proxy<T> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, call: Call) -> Self::Future {
        self.0
            .clone()
            .answer(call)
            .map(|answer| Ok(answer.unwrap_or_else(Status::into_http)))
            .boxed()
    }
}

#[derive(Clone, Debug)]
pub struct Scheduler {
    pub(crate) link: SchedulerLink,
    pub(crate) relays: bool,
}

impl Elsewhere for Scheduler {
    const NAME: &str = scheduler_server::SERVICE_NAME;

    async fn answer(self, call: Call) -> Answer {
        let Ok(mut reply) = self.link.waiting(true).call(call).await;
        reply.headers_mut().extend(
            self.relays
                .then(|| (http::HeaderName::from_static(RELAY), 1.into())),
        );
        Ok(reply)
    }
}

#[derive(Clone, Debug)]
pub struct DeviceManagers {
    pub(crate) links: Links,
    /// It goes to no other address.
    pub(crate) urls: watch::Receiver<Vec<String>>,
    pub(crate) budget: Budget,
}

impl Elsewhere for DeviceManagers {
    const NAME: &str = device_manager_server::SERVICE_NAME;

    async fn answer(self, call: Call) -> Answer {
        let wanted = call.headers().get(RELAY);
        let url = self
            .urls
            .borrow()
            .iter()
            .find(|url| wanted.is_some_and(|w| w == *url))
            .cloned();
        let url = url.ok_or(Status::unavailable(
            "the gateway knows no such device manager",
        ))?;
        if !call.uri().path().ends_with("/Push") {
            return pass_on(&self.links, &url, call).await;
        }
        // If its client stops reading, the gateway holds a window that has come, and a frame that is going.
        let memory = self
            .budget
            .reserve(Priority::Viewer, u64::from(STREAM_WINDOW) * 3 / 2)?;
        let hold_memory = move |frame| {
            let _ = &memory;
            frame
        };
        let reply = pass_on(&self.links, &url, call).await?;
        Ok(reply.map(|body| Body::new(body.map_frame(hold_memory))))
    }
}

#[derive(Clone, Debug)]
pub struct Analytics(pub(crate) SchedulerLink);

impl Elsewhere for Analytics {
    const NAME: &str = analytics_server::SERVICE_NAME;

    async fn answer(self, call: Call) -> Answer {
        let url = ask!(self.0, locate_analytics, v1::Done {}).await?.url;
        pass_on(self.0.links(), &url, call).await
    }
}

async fn pass_on(links: &Links, url: &str, request: Call) -> Answer {
    let reply = links.channel(url)?.oneshot(request).await;
    reply.map_err(|error| Status::unavailable(cause(&Status::from_error(error.into()))))
}
