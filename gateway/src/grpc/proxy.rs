//! Forwards gRPC calls unchanged, with their caller's own token: to the scheduler, to the
//! analytics, and, for clients that cannot reach them, to the device managers.

use std::convert::Infallible;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use http_body_util::BodyExt;
use stagger_presentation_client::{Budget, Priority};
use stagger_proto::v1;
use stagger_proto::v1::{analytics_server, device_manager_server, scheduler_server};
use stagger_rpc::call;
use stagger_rpc::channel::{ChannelPool, RELAY_HEADER, STREAM_WINDOW_BYTES, root_cause};
use stagger_rpc::scheduler_client::SchedulerChannel;
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::{Service, ServiceExt};

use crate::error::Error;
use crate::ingest::Directory;

type Call = http::Request<Body>;
type Reply = Result<http::Response<Body>, Status>;

/// A gRPC service on another node, to which calls can be forwarded.
pub trait Upstream: Clone + Send + 'static {
    /// The service's full name.
    const NAME: &str;

    fn forward(self, call: Call) -> impl Future<Output = Reply> + Send;
}

/// Serves an [`Upstream`] service on this node.
#[derive(Clone, Debug)]
pub struct Proxy<T>(pub(crate) T);

impl<T: Upstream> NamedService for Proxy<T> {
    const NAME: &str = T::NAME;
}

impl<T: Upstream> Service<Call> for Proxy<T> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, call: Call) -> Self::Future {
        self.0
            .clone()
            .forward(call)
            .map(|reply| Ok(reply.unwrap_or_else(Status::into_http)))
            .boxed()
    }
}

/// Forwards to the active scheduler.
#[derive(Clone, Debug)]
pub struct Scheduler {
    pub(crate) scheduler: SchedulerChannel,
    /// Whether replies tell clients to reach the device managers through this gateway too.
    pub(crate) relays: bool,
}

impl Upstream for Scheduler {
    const NAME: &str = scheduler_server::SERVICE_NAME;

    async fn forward(self, call: Call) -> Reply {
        let Ok(mut reply) = self.scheduler.waiting(true).call(call).await;
        if self.relays {
            reply.headers_mut().insert(RELAY_HEADER, 1.into());
        }
        Ok(reply)
    }
}

/// Forwards to the device manager that each call names in a header.
#[derive(Clone)]
pub struct DeviceManagers {
    pub(crate) channels: ChannelPool,
    /// Lists the device managers. A call is forwarded to no other address.
    pub(crate) directory: Directory,
    /// Pays for the footage that is buffered on its way to a client.
    pub(crate) budget: Budget,
}

impl Upstream for DeviceManagers {
    const NAME: &str = device_manager_server::SERVICE_NAME;

    async fn forward(self, call: Call) -> Reply {
        let wanted = call.headers().get(RELAY_HEADER);
        let Some(url) = wanted.and_then(|url| self.directory.device_manager(url.as_bytes())) else {
            return Err(
                Error::Unavailable("the gateway knows no such device manager".into()).into(),
            );
        };
        if !call.uri().path().ends_with("/Push") {
            return forward_to(&self.channels, &url, call).await;
        }
        // If the client stops reading, the gateway holds one incoming window and one outgoing
        // frame.
        let memory = self
            .budget
            .reserve(Priority::Viewer, u64::from(STREAM_WINDOW_BYTES) * 3 / 2)?;
        let hold_memory = move |frame| {
            let _ = &memory;
            frame
        };
        let reply = forward_to(&self.channels, &url, call).await?;
        Ok(reply.map(|body| Body::new(body.map_frame(hold_memory))))
    }
}

/// Forwards to whichever node runs the analytics.
#[derive(Clone, Debug)]
pub struct Analytics {
    pub(crate) scheduler: SchedulerChannel,
}

impl Upstream for Analytics {
    const NAME: &str = analytics_server::SERVICE_NAME;

    async fn forward(self, call: Call) -> Reply {
        let url = call!(self.scheduler, locate_analytics, v1::Done {})
            .await?
            .url;
        forward_to(self.scheduler.pool(), &url, call).await
    }
}

async fn forward_to(channels: &ChannelPool, url: &str, request: Call) -> Reply {
    let reply = channels.channel(url)?.oneshot(request).await;
    reply.map_err(|error| Error::Unavailable(root_cause(&Status::from_error(error.into()))).into())
}
