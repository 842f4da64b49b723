//! Lets a stopping gateway wait until its last replies have gone out.
//!
//! Stopping is what completes a `HandOver` or a `Record` call. If the process ended at once, the
//! next gateway would not learn where to continue, and a source would not learn how far its frames
//! are stored.
//!
//! A handler returns before its reply is written, and the server drops a body once it has only
//! queued the frames. So a call counts as open until its trailers are dropped, which HTTP/2 does
//! when it encodes them for the socket, or when the caller has gone.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::BodyExt;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::Service;

/// How long a stopping gateway waits for callers that do not read their replies.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// The calls that a stopping gateway waits for. The others may last for hours, and are cut off.
const DRAINED_CALLS: [&str; 2] = ["/stagger.v1.Gateway/HandOver", "/stagger.v1.Gateway/Record"];

/// The calls whose replies have not gone out yet. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct OpenCalls(TaskTracker);

impl OpenCalls {
    /// Wraps `service`, so that [`Self::drain`] waits for its calls.
    pub fn track<S>(&self, service: S) -> Drained<S> {
        Drained {
            service,
            calls: self.0.clone(),
        }
    }

    /// Waits until no call is open, but no longer than [`DRAIN_TIMEOUT`].
    pub async fn drain(&self) {
        self.0.close();
        let _ = timeout(DRAIN_TIMEOUT, self.0.wait()).await;
    }
}

/// A gRPC service whose calls are drained when the gateway stops.
#[derive(Clone, Debug)]
pub struct Drained<S> {
    service: S,
    calls: TaskTracker,
}

impl<S: NamedService> NamedService for Drained<S> {
    const NAME: &str = S::NAME;
}

impl<S> Service<Request<Body>> for Drained<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible>,
    S::Future: Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.service.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        if !DRAINED_CALLS.contains(&request.uri().path()) {
            return self.service.call(request).boxed();
        }
        let token = self.calls.token();
        let reply = self.service.call(request);
        async move { Ok(hold_until_sent(reply.await?, token)) }.boxed()
    }
}

/// Makes `reply` keep `token` until its `grpc-status` has been sent.
fn hold_until_sent(mut reply: Response<Body>, token: TaskTrackerToken) -> Response<Body> {
    // A call that fails at once has its status among the headers, and must keep its empty body.
    if reply.headers().contains_key(Status::GRPC_STATUS) {
        attach_to_status(reply.headers_mut(), &token);
        return reply;
    }
    reply.map(|body| {
        Body::new(body.map_frame(move |mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                attach_to_status(trailers, &token);
            }
            frame
        }))
    })
}

/// Replaces the value of `grpc-status` with an equal one that owns a clone of `token`.
fn attach_to_status(headers: &mut HeaderMap, token: &TaskTrackerToken) {
    let Some(status) = headers.get_mut(Status::GRPC_STATUS) else {
        return;
    };
    let owner = TrackedValue {
        value: status.clone(),
        _token: token.clone(),
    };
    if let Ok(tracked) = HeaderValue::from_maybe_shared(Bytes::from_owner(owner)) {
        *status = tracked;
        // Otherwise the connection would keep the value in its header compression table.
        status.set_sensitive(true);
    }
}

/// The bytes of a header's value, which keep a call open for as long as they exist.
struct TrackedValue {
    value: HeaderValue,
    _token: TaskTrackerToken,
}

impl AsRef<[u8]> for TrackedValue {
    fn as_ref(&self) -> &[u8] {
        self.value.as_bytes()
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::Empty;
    use stagger_proto::v1;
    use stagger_proto::v1::gateway_client::GatewayClient;
    use tokio::net::TcpListener;
    use tokio::time::Instant;
    use tonic::transport::server::TcpIncoming;
    use tower::{ServiceExt, service_fn};

    use super::*;

    /// Answers any call with one empty message, and success.
    async fn answer(_: Request<Body>) -> Result<Response<Body>, Infallible> {
        let trailers = HeaderMap::from_iter([(Status::GRPC_STATUS, HeaderValue::from(0))]);
        let message = http_body_util::Full::new(Bytes::from_static(&[0; 5]));
        let body = message.with_trailers(std::future::ready(Some(Ok(trailers))));
        Ok(Response::new(Body::new(body)))
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_is_open_until_its_trailers_go_and_a_stuck_one_is_given_up() {
        let calls = OpenCalls::default();
        let call = async |path| {
            let request = Request::post(path)
                .body(Body::new(Empty::<Bytes>::new()))
                .unwrap();
            calls
                .track(service_fn(answer))
                .oneshot(request)
                .await
                .unwrap()
        };
        let _viewer = call("/stagger.v1.Gateway/Play").await;
        let unsent = call(DRAINED_CALLS[0]).await.collect().await.unwrap();
        assert_eq!(unsent.trailers().unwrap()[Status::GRPC_STATUS], "0");

        let started = Instant::now();
        calls.drain().await;
        assert_eq!(started.elapsed(), DRAIN_TIMEOUT);
        drop(unsent);
        calls.drain().await;
        assert_eq!(started.elapsed(), DRAIN_TIMEOUT);
    }

    #[tokio::test]
    async fn a_connection_that_stays_open_does_not_keep_its_answered_calls_open() {
        let calls = OpenCalls::default();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let service = calls.track(service_fn(answer));
        tokio::spawn(
            tonic::transport::Server::builder()
                .serve_with_incoming(service, TcpIncoming::from(listener)),
        );

        let channel = tonic::transport::Endpoint::new(url).unwrap().connect_lazy();
        let mut client = GatewayClient::new(channel);
        for _ in 0..3 {
            client
                .hand_over(v1::HandOverRequest::default())
                .await
                .unwrap();
            assert!(calls.0.is_empty());
        }
    }
}
