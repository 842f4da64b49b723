//! What stands in front of every service: it lets a call in by its token, and ends it with that.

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
use stagger_rpc::token::{PROTOCOL, PROTOCOLS, Token};
use tonic::Status;

use crate::conn_limit::Guest;
use crate::keyring::{Bearer, Keyring};
use crate::rights;

/// Calls that keep admitted streams going. Admission bounds them, and no flood may hold them up.
const NEVER_THROTTLED: [&str; 7] = [
    "/stagger.v1.DeviceManager/Put",
    "/stagger.v1.DeviceManager/Push",
    "/stagger.v1.Scheduler/RegisterTake",
    "/stagger.v1.Scheduler/Renew",
    "/stagger.v1.Scheduler/ReportDisks",
    "/stagger.v1.Scheduler/ReportRepair",
    "/stagger.v1.Scheduler/AwaitCameras",
];

pub(crate) async fn guard(
    State(keyring): State<Keyring>,
    request: Request,
    next: Next,
) -> Response {
    let (mut parts, body) = request.into_parts();
    let admitted = async {
        check_protocol(&parts)?;
        keyring.trust()?;
        admit(
            &keyring,
            Token::of(&parts.headers)?,
            rights::of(parts.uri.path()).1,
            &parts,
        )
        .await
    };
    let bearer = match admitted.await {
        Ok(bearer) => bearer,
        Err(refusal) => return refusal.into_http(),
    };
    parts.extensions.insert(bearer.clone());
    // A token may revoke itself, and is told that it has.
    if parts.uri.path() == "/stagger.v1.Scheduler/RevokeToken" {
        return next.run(Request::from_parts(parts, body)).await;
    }
    let sender = bearer.clone();
    let reply = next
        .run(Request::from_parts(
            parts,
            until(body, move || sender.check()),
        ))
        .await;
    reply.map(|body| {
        Body::new(Until {
            body: Some(body),
            check: move || bearer.check(),
            has_trailers: true,
        })
    })
}

pub async fn admit(
    keyring: &Keyring,
    token: Token,
    right: Right,
    request: &Parts,
) -> Result<Bearer, Status> {
    let bearer = keyring.admit(token, right, may_be_node(request))?;
    let_in(request).await.map(|()| bearer)
}

pub fn may_be_node(request: &Parts) -> bool {
    request
        .extensions
        .get::<Guest>()
        .is_some_and(Guest::may_be_node)
}

/// Counts a request whose token or link is good, and waits if its connection sends too many.
pub async fn let_in(request: &Parts) -> Result<(), Status> {
    let Some(guest) = request.extensions.get::<Guest>() else {
        return Ok(());
    };
    guest.recognise();
    match NEVER_THROTTLED.contains(&request.uri.path()) {
        true => Ok(()),
        false => guest.await_turn().await,
    }
}

/// Other programs state none, as the public calls never change.
fn check_protocol(request: &Parts) -> Result<(), Status> {
    let Some(spoken) = request.headers.get(PROTOCOL) else {
        return Ok(());
    };
    let ends = spoken.to_str().ok().and_then(|text| text.split_once('-'));
    let step = match ends
        .and_then(|(oldest, newest)| oldest.parse::<u32>().ok().zip(newest.parse::<u32>().ok()))
    {
        Some((_, newest)) if newest < PROTOCOLS.0 => "too old for it; upgrade the caller",
        Some((oldest, _)) if oldest <= PROTOCOLS.1 => return Ok(()),
        _ => "too new for it; upgrade that node",
    };
    Err(Status::failed_precondition(format!(
        "the node runs Stagger {VERSION}, and its caller is {step}"
    )))
}

/// Breaks `body` off once `check` fails, so that nothing more of it passes.
pub fn until(body: Body, check: impl Fn() -> Result<(), Status> + Send + Unpin + 'static) -> Body {
    Body::new(Until {
        body: Some(body),
        check,
        has_trailers: false,
    })
}

struct Until<F> {
    body: Option<Body>,
    check: F,
    /// It is a gRPC reply, which can end with its reason.
    has_trailers: bool,
}

impl<F: Fn() -> Result<(), Status> + Unpin> http_body::Body for Until<F> {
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
        Poll::Ready(Some(
            match self.has_trailers && status.add_header(&mut trailers).is_ok() {
                true => Ok(Frame::trailers(trailers)),
                false => Err(axum::Error::new(status)),
            },
        ))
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
