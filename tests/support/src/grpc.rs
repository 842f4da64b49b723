//! gRPC by hand, for any call and any headers.

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use stagger_rpc::channel::ChannelPool;
use tonic::Status;
use tower::ServiceExt;

/// Sends one message, and returns the last that comes back.
pub async fn call(
    links: &ChannelPool,
    url: &str,
    path: &str,
    headers: &[(&str, &str)],
    message: &[u8],
) -> Result<Bytes, Status> {
    let framed = Bytes::from([&[0][..], &(message.len() as u32).to_be_bytes(), message].concat());
    let request = http::Request::post(path)
        .header("content-type", "application/grpc")
        .header("te", "trailers");
    let request = headers.iter().fold(request, |request, &(name, value)| {
        request.header(name, value)
    });
    let request = request
        .body(tonic::body::Body::new(Full::new(framed)))
        .unwrap();
    let (head, body) = links
        .channel(url)?
        .oneshot(request)
        .await
        .map_err(|error| Status::from_error(error.into()))?
        .into_parts();
    let body = body.collect().await?;
    let status = Status::from_header_map(&head.headers)
        .or_else(|| Status::from_header_map(body.trailers()?))
        .unwrap();
    if status.code() != tonic::Code::Ok {
        return Err(status);
    }
    let (mut rest, mut last) = (body.to_bytes(), Bytes::new());
    while let Some(&[_, length @ ..]) = rest.first_chunk::<5>() {
        last = rest
            .split_to(5 + u32::from_be_bytes(length) as usize)
            .slice(5..);
    }
    Ok(last)
}
