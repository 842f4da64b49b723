//! The client and the server of `Put` and `Push`, the two calls that carry footage. On the wire
//! they are ordinary gRPC, but they are framed here so that payloads are not copied.

mod framing;
mod memory;

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{iter, once};
use futures::{Stream, StreamExt, TryStreamExt};
use http::header::{CONTENT_TYPE, HeaderValue, TE};
use http_body::Frame;
use http_body_util::StreamBody;
use stagger_proto::v1;
use stagger_proto::v1::device_manager_server::{DeviceManager, DeviceManagerServer, SERVICE_NAME};
use tonic::body::Body;
use tonic::codec::Codec;
use tonic::server::NamedService;
use tonic::service::interceptor::InterceptedService;
use tonic::{Code, Request, Status, Streaming};
use tonic_prost::ProstCodec;
use tower::{Service, ServiceExt};

use self::framing::BulkMessage;
pub use self::memory::{SECTOR_BYTES, aligned_buffer};
use crate::channel::{ChannelPool, TrafficClass};
use crate::quic::PushReplies;

const PUT_PATH: &str = "/stagger.v1.DeviceManager/Put";
const PUSH_PATH: &str = "/stagger.v1.DeviceManager/Push";
const GRPC_CONTENT_TYPE: HeaderValue = HeaderValue::from_static("application/grpc");

impl ChannelPool {
    /// Sends fragments to the device manager at `url`, and returns once they are durable.
    pub async fn put(&self, url: &str, request: v1::PutRequest) -> Result<(), Status> {
        let reply = self
            .bulk_call(url, PUT_PATH, iter(request.into_frames()))
            .await?;
        framing::single::<v1::PutReply>(reply, true).await.map(drop)
    }

    /// Starts a `Push` call to the device manager at `url`, over gRPC.
    pub async fn push(
        &self,
        url: &str,
        requests: impl Stream<Item = v1::PushRequest> + Send + 'static,
    ) -> Result<PushReplies, Status> {
        let reply = self
            .bulk_call(
                url,
                PUSH_PATH,
                requests.flat_map(|request| iter(request.into_frames())),
            )
            .await?;
        Ok(framing::messages(reply, true).boxed())
    }

    /// Sends `frames` as the body of a gRPC call, and returns the body of its reply. A `Put` to
    /// this process's own node uses no socket.
    async fn bulk_call(
        &self,
        url: &str,
        path: &'static str,
        frames: impl Stream<Item = Result<Frame<Bytes>, Status>> + Send + 'static,
    ) -> Result<Body, Status> {
        let mut request = http::Request::new(Body::new(StreamBody::new(frames)));
        *request.method_mut() = http::Method::POST;
        *request.uri_mut() = http::Uri::from_static(path);
        *request.version_mut() = http::Version::HTTP_2;
        request.headers_mut().extend([
            (CONTENT_TYPE, GRPC_CONTENT_TYPE),
            (TE, HeaderValue::from_static("trailers")),
        ]);
        let reply = match self.in_process().find(url).filter(|_| path == PUT_PATH) {
            Some(node) => {
                let Ok(reply) = InterceptedService::new(node, self.token.clone())
                    .oneshot(request)
                    .await;
                reply
            }
            None => {
                let reply = self
                    .device_manager_channel(TrafficClass::Footage, url)?
                    .oneshot(request)
                    .await;
                reply.map_err(|error| Status::from_error(error.into()))?
            }
        };
        match Status::from_header_map(reply.headers()) {
            Some(status) if status.code() != Code::Ok => Err(status),
            _ if reply.status().is_success() => Ok(Body::new(reply.into_body())),
            _ => Err(Status::unavailable(format!(
                "it answers {}",
                reply.status()
            ))),
        }
    }
}

/// Serves a device manager: `Put` and `Push` without copying payloads, and its other calls through
/// tonic.
#[derive(Debug)]
pub struct Server<T>(Arc<T>);

impl<T> Server<T> {
    pub fn new(service: T) -> Self {
        Self(Arc::new(service))
    }
}

impl<T> Clone for Server<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> NamedService for Server<T> {
    const NAME: &str = SERVICE_NAME;
}

impl<T: DeviceManager> Server<T> {
    async fn dispatch(self, request: http::Request<Body>) -> Result<http::Response<Body>, Status> {
        match request.uri().path() {
            PUT_PATH => {
                let (metadata, extensions, body) = Request::from_http(request).into_parts();
                let request =
                    Request::from_parts(metadata, extensions, framing::single(body, false).await?);
                let reply = self.0.put(request).await?.into_inner();
                Ok(streaming_reply(iter([Ok(reply)])))
            }
            PUSH_PATH => {
                let decoder = ProstCodec::<v1::Pushed, _>::default().decoder();
                let request = Request::from_http(request)
                    .map(|body| Streaming::new_request(decoder, body, None, None));
                Ok(streaming_reply(self.0.push(request).await?.into_inner()))
            }
            _ => Ok(DeviceManagerServer::from_arc(self.0)
                .max_decoding_message_size(stagger_proto::MAX_MESSAGE_BYTES)
                .oneshot(request)
                .await
                .unwrap_or_else(|never| match never {})),
        }
    }
}

/// A gRPC reply with `messages` up to the first error, and then the status.
fn streaming_reply<M: BulkMessage + 'static>(
    messages: impl Stream<Item = Result<M, Status>> + Send + 'static,
) -> http::Response<Body> {
    let frames = messages
        .map_ok(|message| iter(Vec::from_iter(message.into_frames())))
        .try_flatten();
    let trailers = |status: Status| {
        let mut trailers = http::HeaderMap::new();
        status
            .add_header(&mut trailers)
            .map(|()| Frame::trailers(trailers))
    };
    // The first error becomes the trailers, and a body is not polled after its trailers.
    let frames = frames
        .chain(once(async { Err(Status::ok("")) }))
        .map(move |frame| frame.or_else(trailers));
    let mut reply = http::Response::new(Body::new(StreamBody::new(frames)));
    reply.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    reply
}

impl<T: DeviceManager> Service<http::Request<Body>> for Server<T> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let dispatching = self.clone().dispatch(request);
        Box::pin(async move { Ok(dispatching.await.unwrap_or_else(Status::into_http)) })
    }
}
