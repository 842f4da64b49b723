//! Both ends of `Put` and `Push`, the two calls that carry footage. They are ordinary gRPC.

mod memory;
mod wire;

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

pub use self::memory::{SECTOR, aligned};
use self::wire::Bulky;
use crate::channel::{Links, Payload};
use crate::quic::Replies;

const PUT: &str = "/stagger.v1.DeviceManager/Put";
const PUSH: &str = "/stagger.v1.DeviceManager/Push";
const GRPC: HeaderValue = HeaderValue::from_static("application/grpc");

impl Links {
    pub async fn put(&self, url: &str, request: v1::PutRequest) -> Result<(), Status> {
        let reply = self.call(url, PUT, iter(request.into_frames())).await?;
        wire::single::<v1::PutReply>(reply, true).await.map(drop)
    }

    pub async fn push(
        &self,
        url: &str,
        requests: impl Stream<Item = v1::PushRequest> + Send + 'static,
    ) -> Result<Replies, Status> {
        let reply = self
            .call(
                url,
                PUSH,
                requests.flat_map(|request| iter(request.into_frames())),
            )
            .await?;
        Ok(wire::messages(reply, true).boxed())
    }

    async fn call(
        &self,
        url: &str,
        path: &'static str,
        frames: impl Stream<Item = Result<Frame<Bytes>, Status>> + Send + 'static,
    ) -> Result<Body, Status> {
        let mut request = http::Request::new(Body::new(StreamBody::new(frames)));
        (
            *request.method_mut(),
            *request.uri_mut(),
            *request.version_mut(),
        ) = (
            http::Method::POST,
            http::Uri::from_static(path),
            http::Version::HTTP_2,
        );
        request.headers_mut().extend([
            (CONTENT_TYPE, GRPC),
            (TE, HeaderValue::from_static("trailers")),
        ]);
        let reply = match self.in_process().find(url).filter(|_| path == PUT) {
            Some(node) => {
                let Ok(reply) = InterceptedService::new(node, self.token.clone())
                    .oneshot(request)
                    .await;
                reply
            }
            None => {
                let reply = self
                    .to_device_manager(Payload::Footage, url)?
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

/// A device manager's service.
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
    async fn answer(self, request: http::Request<Body>) -> Result<http::Response<Body>, Status> {
        match request.uri().path() {
            PUT => {
                let (metadata, extensions, body) = Request::from_http(request).into_parts();
                let request =
                    Request::from_parts(metadata, extensions, wire::single(body, false).await?);
                Ok(reply(iter([Ok(self.0.put(request).await?.into_inner())])))
            }
            PUSH => {
                let decoder = ProstCodec::<v1::Pushed, _>::default().decoder();
                let request = Request::from_http(request)
                    .map(|body| Streaming::new_request(decoder, body, None, None));
                Ok(reply(self.0.push(request).await?.into_inner()))
            }
            _ => Ok(DeviceManagerServer::from_arc(self.0)
                .max_decoding_message_size(stagger_proto::MAX_MESSAGE_BYTES)
                .oneshot(request)
                .await
                .unwrap_or_else(|never| match never {})),
        }
    }
}

/// Its messages up to the first error, and then its status.
fn reply<M: Bulky + 'static>(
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
    // Nothing is asked of a body after its trailers.
    let frames = frames
        .chain(once(async { Err(Status::ok("")) }))
        .map(move |frame| frame.or_else(trailers));
    let mut reply = http::Response::new(Body::new(StreamBody::new(frames)));
    reply.headers_mut().insert(CONTENT_TYPE, GRPC);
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
        let answering = self.clone().answer(request);
        Box::pin(async move { Ok(answering.await.unwrap_or_else(Status::into_http)) })
    }
}
