//! The way to the scheduler, through whichever of several URLs answers.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use stagger_model::Invalid;
use stagger_proto::MAX_MESSAGE_BYTES;
use stagger_proto::v1::analytics_client::AnalyticsClient;
use stagger_proto::v1::scheduler_client::SchedulerClient;
use tokio::time::{sleep, timeout};
use tonic::body::Body;
use tonic::service::interceptor::InterceptedService;
use tonic::{Code, Response, Status};
use tower::{Service, ServiceExt};

use crate::channel::{ALIVE, Link, Links, RELAY, cause};
use crate::token::Token;

/// How often a node reports to the scheduler.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// Longer than the slowest call, which measures a camera.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// A node that has not answered in this time is asked whether it is alive, and has as long again to
/// say so. That is shorter than an election, so callers are with the next leader when it begins.
const DOUBT: Duration = Duration::from_millis(1500);
const MOST_REQUEST_BYTES: usize = 4 << 20;
const ELSEWHERE: &str = "stagger-elsewhere";

/// Says that this node cannot get to a scheduler, though another might.
pub fn ask_elsewhere(why: impl Into<String>) -> Status {
    let mut status = Status::unavailable(why);
    status.metadata_mut().insert(ELSEWHERE, 1.into());
    status
}

/// One call to the scheduler, kept whole so that it can be made again.
#[derive(Clone, Debug)]
pub struct Call(pub http::Request<Bytes>);

impl Call {
    pub async fn read(request: http::Request<Body>) -> Result<Self, Status> {
        let (head, body) = request.into_parts();
        let body = Limited::new(body, MOST_REQUEST_BYTES)
            .collect()
            .await
            .map_err(|error| match error.is::<LengthLimitError>() {
                true => Status::out_of_range(
                    "a request to the scheduler may have at most 4 MiB; ask for less at a time",
                ),
                false => crate::invalid(error),
            })?;
        Ok(Self(http::Request::from_parts(head, body.to_bytes())))
    }

    pub fn request(&self) -> http::Request<Body> {
        self.0.clone().map(|body| Body::new(Full::new(body)))
    }

    /// The answer of the node at `url`, unless another node should be asked.
    pub async fn send(&self, links: &Links, url: &str) -> Result<http::Response<Body>, Status> {
        let reply = links.channel(url)?.oneshot(self.request()).await;
        let unreachable = |cause: &str| Status::unknown(format!("{url} ({cause})"));
        let reply =
            reply.map_err(|error| unreachable(&cause(&Status::from_error(error.into()))))?;
        match Status::from_header_map(reply.headers()) {
            Some(status) if status.metadata().contains_key(ELSEWHERE) => Err(status),
            Some(status) if status.code() == Code::Unimplemented => {
                Err(unreachable("it is not a scheduler or a gateway"))
            }
            _ => Ok(reply),
        }
    }
}

#[derive(Clone, Debug)]
pub struct SchedulerLink {
    links: Links,
    urls: Arc<[String]>,
    current: Arc<AtomicUsize>,
    timeout: Duration,
}

impl SchedulerLink {
    /// `urls` are separated by commas.
    pub fn new(urls: &str, links: Links) -> Result<Self, Invalid> {
        let urls = urls
            .split(',')
            .map(|url| links.tls().url(url))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            links,
            urls,
            current: Arc::default(),
            timeout: CALL_TIMEOUT,
        })
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    /// The one that answered last.
    pub fn url(&self) -> &str {
        &self.urls[self.current.load(Ordering::Relaxed)]
    }

    /// The same connections, with another caller's token.
    pub fn with_token(&self, token: Token) -> Self {
        Self {
            links: self.links.with_token(token),
            ..self.clone()
        }
    }

    /// With connections of its own.
    pub fn unshared(&self) -> Self {
        Self {
            links: self.links.unshared(),
            ..self.clone()
        }
    }

    /// For a call that, if it may `wait`, queues for as long as it takes.
    pub fn waiting(&self, wait: bool) -> Self {
        Self {
            timeout: if wait { Duration::MAX } else { self.timeout },
            ..self.clone()
        }
    }

    pub async fn ask<Q, R, F>(
        &self,
        request: Q,
        method: impl FnOnce(SchedulerClient<InterceptedService<Self, Token>>, Q) -> F,
    ) -> Result<R, Status>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        let client = SchedulerClient::with_interceptor(self.clone(), self.links.token.clone());
        method(client.max_decoding_message_size(MAX_MESSAGE_BYTES), request)
            .await
            .map(Response::into_inner)
    }

    /// The analytics, or the gateway that passes calls on to them.
    pub async fn analytics(&self) -> Result<AnalyticsClient<Link>, Status> {
        let url = crate::ask!(self, locate_analytics, stagger_proto::v1::Done {})
            .await?
            .url;
        self.links.analytics(&self.links.relay().unwrap_or(url))
    }

    /// Any gateway that is running, or the one that this process must go through.
    pub async fn gateway(
        &self,
    ) -> Result<stagger_proto::v1::gateway_client::GatewayClient<Link>, Status> {
        let url = crate::ask!(self, locate_gateway, stagger_proto::v1::Done {})
            .await?
            .url;
        self.links.gateway(&self.links.relay().unwrap_or(url))
    }

    /// Sends a call to each URL in turn, until one can answer it.
    async fn forward(&self, request: http::Request<Body>) -> Result<http::Response<Body>, Status> {
        let (call, first) = (
            Call::read(request).await?,
            self.current.load(Ordering::Relaxed),
        );
        let (mut unreachable, mut explained) = (Vec::new(), None);
        for at in (0..self.urls.len()).map(|step| (first + step) % self.urls.len()) {
            let url = &self.urls[at];
            let answer = tokio::select! {
                biased;
                answer = call.send(&self.links, url) => answer,
                _ = timeout(self.timeout, self.until_hung(url)) => Err(Status::unknown(format!("{url} (no answer)"))),
            };
            match answer {
                Ok(reply) => {
                    self.current.store(at, Ordering::Relaxed);
                    self.links
                        .set_relay(reply.headers().contains_key(RELAY).then_some(url));
                    return Ok(reply);
                }
                Err(status) if status.code() == Code::Unknown => {
                    unreachable.push(status.message().to_owned())
                }
                Err(status) => {
                    // It may be the next to lead, so the next call does not wait for one that is hung.
                    self.current.store(at, Ordering::Relaxed);
                    explained = Some(status)
                }
            }
        }
        Err(explained.unwrap_or_else(|| {
            ask_elsewhere(format!(
                "cannot reach Stagger at {}; start it with `stagger serve`, or give the URL of a \
                 scheduler or gateway that is running",
                unreachable.join(" or ")
            ))
        }))
    }

    /// Returns if the node stops answering altogether, and there is another to turn to.
    async fn until_hung(&self, url: &str) {
        if self.urls.len() == 1 {
            return std::future::pending().await;
        }
        loop {
            sleep(DOUBT).await;
            if timeout(DOUBT, self.links.probe(url, ALIVE)).await.is_err() {
                return;
            }
        }
    }
}

/// Passes a call on as it is, with whatever token it has.
impl Service<http::Request<Body>> for SchedulerLink {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let link = self.clone();
        Box::pin(async move {
            Ok(link
                .forward(request)
                .await
                .unwrap_or_else(Status::into_http))
        })
    }
}

/// Calls one method of the scheduler: `ask!(link, locate, request).await`.
#[macro_export]
macro_rules! ask {
    ($link:expr, $method:ident, $request:expr) => {
        $link.ask($request, |mut client, request| async move {
            client.$method(request).await
        })
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn after_a_failure_the_next_call_begins_with_a_node_that_answered() {
        let bind = || tokio::net::TcpListener::bind("127.0.0.1:0");
        let (hung, standby) = (bind().await.unwrap(), bind().await.unwrap());
        let urls = [&hung, &standby].map(|at| format!("http://{}", at.local_addr().unwrap()));
        let refuse = tower::service_fn(|_| async {
            Ok::<_, Infallible>(ask_elsewhere("no scheduler leads").into_http::<Body>())
        });
        let incoming = tonic::transport::server::TcpIncoming::from(standby);
        tokio::spawn(crate::channel::server().serve_with_incoming(refuse, incoming));

        let link =
            SchedulerLink::new(&urls.join(","), Links::anonymous(Default::default())).unwrap();
        let refusal = crate::ask!(link, status, stagger_proto::v1::StatusRequest::default())
            .await
            .unwrap_err();
        assert_eq!(
            (refusal.message(), link.url()),
            ("no scheduler leads", &*urls[1])
        );
    }

    #[tokio::test]
    async fn a_call_that_is_too_large_is_out_of_range() {
        let read = |bytes| {
            Call::read(http::Request::new(Body::new(Full::<Bytes>::from(
                vec![0; bytes],
            ))))
        };
        assert!(read(MOST_REQUEST_BYTES).await.is_ok());
        assert_eq!(
            read(MOST_REQUEST_BYTES + 1).await.unwrap_err().code(),
            Code::OutOfRange
        );
    }
}
