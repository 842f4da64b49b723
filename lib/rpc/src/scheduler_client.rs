//! Calls the leading scheduler, through whichever of several URLs answers.
//!
//! A call goes first to the URL that answered last. If that node is unreachable, hung or cannot
//! reach a leader, the call is repeated at each other URL in turn. If none answers, it fails with
//! `UNAVAILABLE`.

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

use crate::channel::{Channel, ChannelPool, LIVENESS_PATH, RELAY_HEADER, root_cause};
use crate::token::Token;

/// How often a node reports to the scheduler.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// The time limit of a call to one URL. It is longer than the slowest call, which measures a
/// camera.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// A node that has not replied in this time is probed, and has as long again to answer the probe.
/// Both together are shorter than an election, so callers have moved on when the next leader
/// starts.
const PROBE_INTERVAL: Duration = Duration::from_millis(1500);
/// The size limit of a request, which is buffered so that it can be repeated.
const MAX_REQUEST_BYTES: usize = 4 << 20;
/// Marks a status that tells the caller to try another URL.
const NOT_LEADER_HEADER: &str = "stagger-elsewhere";

/// A status saying that this node cannot reach the leading scheduler, though another node might.
pub fn not_leader(why: impl Into<String>) -> Status {
    let mut status = Status::unavailable(why);
    status.metadata_mut().insert(NOT_LEADER_HEADER, 1.into());
    status
}

/// One call to the scheduler, kept whole so that it can be made again.
#[derive(Clone, Debug)]
pub struct BufferedCall(pub http::Request<Bytes>);

impl BufferedCall {
    /// Buffers the whole body of `request`.
    pub async fn read(request: http::Request<Body>) -> Result<Self, Status> {
        let (head, body) = request.into_parts();
        let body = match Limited::new(body, MAX_REQUEST_BYTES).collect().await {
            Ok(body) => body,
            Err(error) if error.is::<LengthLimitError>() => {
                return Err(Status::out_of_range(
                    "a request to the scheduler may have at most 4 MiB; ask for less at a time",
                ));
            }
            Err(error) => return Err(crate::invalid(error)),
        };
        Ok(Self(http::Request::from_parts(head, body.to_bytes())))
    }

    /// A new copy of the request.
    pub fn request(&self) -> http::Request<Body> {
        self.0.clone().map(|body| Body::new(Full::new(body)))
    }

    /// Sends the call to the node at `url`. An error means that another node should be tried; its
    /// code is `UNKNOWN` if this node could not be reached, or is no scheduler or gateway.
    pub async fn send(
        &self,
        pool: &ChannelPool,
        url: &str,
    ) -> Result<http::Response<Body>, Status> {
        let reply = pool.channel(url)?.oneshot(self.request()).await;
        let unreachable = |cause: &str| Status::unknown(format!("{url} ({cause})"));
        let reply =
            reply.map_err(|error| unreachable(&root_cause(&Status::from_error(error.into()))))?;
        match Status::from_header_map(reply.headers()) {
            Some(status) if status.metadata().contains_key(NOT_LEADER_HEADER) => Err(status),
            Some(status) if status.code() == Code::Unimplemented => {
                Err(unreachable("it is not a scheduler or a gateway"))
            }
            _ => Ok(reply),
        }
    }
}

/// A channel to the leading scheduler. Clones share their connections, and the URL that answered
/// last.
#[derive(Clone, Debug)]
pub struct SchedulerChannel {
    pool: ChannelPool,
    urls: Arc<[String]>,
    /// The index in `urls` of the one that answered last.
    current: Arc<AtomicUsize>,
    /// The time limit of a call to one URL.
    timeout: Duration,
}

impl SchedulerChannel {
    /// Makes a channel to the schedulers or gateways at `urls`, which are separated by commas.
    pub fn new(urls: &str, pool: ChannelPool) -> Result<Self, Invalid> {
        let urls = urls
            .split(',')
            .map(|url| pool.tls().url(url))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            pool,
            urls,
            current: Arc::default(),
            timeout: CALL_TIMEOUT,
        })
    }

    /// The pool that this channel connects through.
    pub fn pool(&self) -> &ChannelPool {
        &self.pool
    }

    /// The URL that answered last.
    pub fn url(&self) -> &str {
        &self.urls[self.current.load(Ordering::Relaxed)]
    }

    /// A channel that shares these connections, but calls with another token.
    pub fn with_token(&self, token: Token) -> Self {
        Self {
            pool: self.pool.with_token(token),
            ..self.clone()
        }
    }

    /// A channel to the same URLs, with connections of its own.
    pub fn unshared(&self) -> Self {
        Self {
            pool: self.pool.unshared(),
            ..self.clone()
        }
    }

    /// A channel whose calls have no time limit if `wait` is set, for requests that queue for
    /// admission.
    pub fn waiting(&self, wait: bool) -> Self {
        Self {
            timeout: if wait { Duration::MAX } else { self.timeout },
            ..self.clone()
        }
    }

    /// Makes one unary call. [`crate::call!`] is the short way to use this.
    pub async fn unary<Q, R, F>(
        &self,
        request: Q,
        method: impl FnOnce(SchedulerClient<InterceptedService<Self, Token>>, Q) -> F,
    ) -> Result<R, Status>
    where
        F: Future<Output = Result<Response<R>, Status>>,
    {
        let client = SchedulerClient::with_interceptor(self.clone(), self.pool.token.clone());
        method(client.max_decoding_message_size(MAX_MESSAGE_BYTES), request)
            .await
            .map(Response::into_inner)
    }

    /// A client for the analytics, or for the gateway that relays calls to them.
    pub async fn analytics(&self) -> Result<AnalyticsClient<Channel>, Status> {
        let url = crate::call!(self, locate_analytics, stagger_proto::v1::Done {})
            .await?
            .url;
        self.pool.analytics(&self.pool.relay().unwrap_or(url))
    }

    /// A client for any running gateway, or for the one that this process must go through.
    pub async fn gateway(
        &self,
    ) -> Result<stagger_proto::v1::gateway_client::GatewayClient<Channel>, Status> {
        let url = crate::call!(self, locate_gateway, stagger_proto::v1::Done {})
            .await?
            .url;
        self.pool.gateway(&self.pool.relay().unwrap_or(url))
    }

    /// Sends a call to each URL in turn, until one can answer it.
    async fn forward(&self, request: http::Request<Body>) -> Result<http::Response<Body>, Status> {
        let call = BufferedCall::read(request).await?;
        let first = self.current.load(Ordering::Relaxed);
        let mut unreachable = Vec::new();
        let mut refusal_from_node = None;
        for index in (0..self.urls.len()).map(|step| (first + step) % self.urls.len()) {
            let url = &self.urls[index];
            let answer = tokio::select! {
                biased;
                answer = call.send(&self.pool, url) => answer,
                _ = timeout(self.timeout, self.until_hung(url)) => {
                    Err(Status::unknown(format!("{url} (no answer)")))
                }
            };
            match answer {
                Ok(reply) => {
                    self.current.store(index, Ordering::Relaxed);
                    self.pool
                        .set_relay(reply.headers().contains_key(RELAY_HEADER).then_some(url));
                    return Ok(reply);
                }
                Err(status) if status.code() == Code::Unknown => {
                    unreachable.push(status.message().to_owned())
                }
                Err(status) => {
                    // This node may be the next leader. Begin with it next time, and not with a
                    // hung one.
                    self.current.store(index, Ordering::Relaxed);
                    refusal_from_node = Some(status)
                }
            }
        }
        Err(refusal_from_node.unwrap_or_else(|| {
            not_leader(format!(
                "cannot reach Stagger at {}; start it with `stagger serve`, or give the URL of a \
                 scheduler or gateway that is running",
                unreachable.join(" or ")
            ))
        }))
    }

    /// Returns when the node at `url` stops answering probes. Never returns if there is no other
    /// URL to try.
    async fn until_hung(&self, url: &str) {
        if self.urls.len() == 1 {
            return std::future::pending().await;
        }
        loop {
            sleep(PROBE_INTERVAL).await;
            if timeout(PROBE_INTERVAL, self.pool.probe(url, LIVENESS_PATH))
                .await
                .is_err()
            {
                return;
            }
        }
    }
}

/// Forwards a call unchanged, with whatever token it has.
impl Service<http::Request<Body>> for SchedulerChannel {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let scheduler = self.clone();
        Box::pin(async move {
            Ok(scheduler
                .forward(request)
                .await
                .unwrap_or_else(Status::into_http))
        })
    }
}

/// Calls one method of the scheduler: `call!(scheduler, locate, request).await`.
#[macro_export]
macro_rules! call {
    ($scheduler:expr, $method:ident, $request:expr) => {
        $scheduler.unary($request, |mut client, request| async move {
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
        let hung = bind().await.unwrap();
        let standby = bind().await.unwrap();
        let urls = [&hung, &standby].map(|index| format!("http://{}", index.local_addr().unwrap()));
        let refuse = tower::service_fn(|_| async {
            Ok::<_, Infallible>(not_leader("no scheduler leads").into_http::<Body>())
        });
        let incoming = tonic::transport::server::TcpIncoming::from(standby);
        tokio::spawn(crate::channel::server().serve_with_incoming(refuse, incoming));

        let scheduler =
            SchedulerChannel::new(&urls.join(","), ChannelPool::anonymous(Default::default()))
                .unwrap();
        let refusal = crate::call!(
            scheduler,
            status,
            stagger_proto::v1::StatusRequest::default()
        )
        .await
        .unwrap_err();
        assert_eq!(
            (refusal.message(), scheduler.url()),
            ("no scheduler leads", &*urls[1])
        );
    }

    #[tokio::test]
    async fn a_call_that_is_too_large_is_out_of_range() {
        let read = |bytes| {
            BufferedCall::read(http::Request::new(Body::new(Full::<Bytes>::from(
                vec![0; bytes],
            ))))
        };
        assert!(read(MAX_REQUEST_BYTES).await.is_ok());
        assert_eq!(
            read(MAX_REQUEST_BYTES + 1).await.unwrap_err().code(),
            Code::OutOfRange
        );
    }
}
