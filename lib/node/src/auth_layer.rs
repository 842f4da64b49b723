//! The middleware in front of every gRPC service. It authorizes each call by its token, throttles
//! it, and ends it if the token is revoked or expires on the way.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use http::request::Parts;
use http_body::{Frame, SizeHint};
use stagger_model::types::access::Right;
use stagger_proto::VERSION;
use stagger_rpc::token::{MAX_PROTOCOL, MIN_PROTOCOL, PROTOCOL_HEADER, Token};
use tonic::Status;

use crate::conn_limit::ConnInfo;
use crate::keyring::{Keyring, Principal};
use crate::rights;

/// The calls that keep admitted streams going. Admission bounds them, and no flood of other calls
/// may delay them.
const NEVER_THROTTLED: [&str; 7] = [
    "/stagger.v1.DeviceManager/Put",
    "/stagger.v1.DeviceManager/Push",
    "/stagger.v1.Scheduler/RegisterTake",
    "/stagger.v1.Scheduler/Renew",
    "/stagger.v1.Scheduler/ReportDisks",
    "/stagger.v1.Scheduler/ReportRepair",
    "/stagger.v1.Scheduler/AwaitCameras",
];

/// Lets a gRPC call through if its token has the right for it, and adds the caller to its
/// extensions.
pub(crate) async fn authorize_call(
    State(keyring): State<Keyring>,
    request: Request,
    next: Next,
) -> Response {
    let (mut parts, body) = request.into_parts();
    let authorized = async {
        check_protocol(&parts)?;
        keyring.auth_config()?;
        let token = Token::from_headers(&parts.headers)?;
        let right = rights::required_right(parts.uri.path());
        authorize(&keyring, token, right, &parts).await
    };
    let principal = match authorized.await {
        Ok(principal) => principal,
        Err(refusal) => return refusal.into_http(),
    };
    parts.extensions.insert(principal.clone());
    // A token may revoke itself, and must still get the reply.
    if parts.uri.path() == "/stagger.v1.Scheduler/RevokeToken" {
        return next.run(Request::from_parts(parts, body)).await;
    }
    let sender = principal.clone();
    let body = abort_on_failure(body, move || sender.check_still_valid());
    let reply = next.run(Request::from_parts(parts, body)).await;
    reply.map(|body| {
        Body::new(CheckedBody {
            body: Some(body),
            check: move || principal.check_still_valid(),
            has_trailers: true,
        })
    })
}

/// Checks that `token` has `right`, and then throttles the request.
pub async fn authorize(
    keyring: &Keyring,
    token: Token,
    right: Right,
    request: &Parts,
) -> Result<Principal, Status> {
    let principal = keyring.authorize(token, right, may_be_node(request))?;
    accept_request(request).await.map(|()| principal)
}

/// Whether a request's connection has presented a node's certificate, or needs none.
pub fn may_be_node(request: &Parts) -> bool {
    request
        .extensions
        .get::<ConnInfo>()
        .is_some_and(ConnInfo::may_be_node)
}

/// Marks the connection of a request with a valid token or share link as authenticated. Delays or
/// refuses the request if that connection sends too many.
pub async fn accept_request(request: &Parts) -> Result<(), Status> {
    let Some(connection) = request.extensions.get::<ConnInfo>() else {
        return Ok(());
    };
    connection.mark_authenticated();
    if NEVER_THROTTLED.contains(&request.uri.path()) {
        Ok(())
    } else {
        connection.throttle().await
    }
}

/// Refuses a caller that shares no protocol version with this node. Other programs than Stagger
/// state no version, since the public calls never change.
fn check_protocol(request: &Parts) -> Result<(), Status> {
    let Some(header) = request.headers.get(PROTOCOL_HEADER) else {
        return Ok(());
    };
    let parse_range = || {
        let (oldest, newest) = header.to_str().ok()?.split_once('-')?;
        Some((oldest.parse::<u32>().ok()?, newest.parse::<u32>().ok()?))
    };
    let advice = match parse_range() {
        Some((_, newest)) if newest < MIN_PROTOCOL => "too old for it; upgrade the caller",
        Some((oldest, _)) if oldest <= MAX_PROTOCOL => return Ok(()),
        _ => "too new for it; upgrade that node",
    };
    Err(Status::failed_precondition(format!(
        "the node runs Stagger {VERSION}, and its caller is {advice}"
    )))
}

/// Wraps `body` so that it fails as soon as `check` does, and no more of its data passes.
pub fn abort_on_failure(
    body: Body,
    check: impl Fn() -> Result<(), Status> + Send + Unpin + 'static,
) -> Body {
    Body::new(CheckedBody {
        body: Some(body),
        check,
        has_trailers: false,
    })
}

/// A body that runs a check before each frame of data, and ends when the check fails.
struct CheckedBody<F> {
    /// `None` once the check has failed.
    body: Option<Body>,
    check: F,
    /// Whether the body is a gRPC reply, which can give the failure in its trailers.
    has_trailers: bool,
}

impl<F: Fn() -> Result<(), Status> + Unpin> http_body::Body for CheckedBody<F> {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Some(body) = &mut self.body else {
            return Poll::Ready(None);
        };
        let frame = std::task::ready!(Pin::new(body).poll_frame(context));
        let is_data = matches!(&frame, Some(Ok(frame)) if frame.is_data());
        let Some(status) = is_data.then(&self.check).and_then(Result::err) else {
            return Poll::Ready(frame);
        };
        self.body = None;
        let mut trailers = http::HeaderMap::new();
        if self.has_trailers && status.add_header(&mut trailers).is_ok() {
            Poll::Ready(Some(Ok(Frame::trailers(trailers))))
        } else {
            Poll::Ready(Some(Err(axum::Error::new(status))))
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body
            .as_ref()
            .map_or_else(SizeHint::default, Body::size_hint)
    }
}
