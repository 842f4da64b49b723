//! Gives each request its id, logs it, and counts it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::{MatchedPath, Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http::HeaderValue;
use stagger_rpc::lock;
use stagger_rpc::token::{REQUEST_ID_HEADER, request_id};
use tokio::time::Instant;
use tonic::Code;
use tracing::Instrument;

use crate::rights;

/// What requests are counted by. A caller can invent neither field, so the number of kinds is
/// bounded.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestKind {
    /// The path of the gRPC call, or the pattern of the HTTP route.
    pub call: String,
    pub outcome: &'static str,
}

/// The totals of one kind of request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub requests: u64,
    /// The total time until their replies began.
    pub latency: Duration,
}

/// The totals of the requests that a node has answered since it started. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct RequestLog(Arc<Mutex<BTreeMap<RequestKind, Counters>>>);

impl RequestLog {
    /// A copy of the current totals.
    pub fn snapshot(&self) -> BTreeMap<RequestKind, Counters> {
        lock(&self.0).clone()
    }
}

/// Classifies a reply by its gRPC or HTTP status, for the `outcome` label.
fn outcome(reply: &Response) -> &'static str {
    let code = reply
        .headers()
        .get("grpc-status")
        .map(|code| Code::from_bytes(code.as_bytes()));
    match (code, reply.status().as_u16()) {
        (Some(Code::Unauthenticated | Code::PermissionDenied), _) | (_, 401 | 403) => "denied",
        (Some(Code::ResourceExhausted | Code::Unavailable), _) | (_, 503) => "refused",
        (Some(Code::Internal | Code::Unknown | Code::DataLoss), _) | (_, 500..) => "failed",
        (None | Some(Code::Ok), ..=399) => "ok",
        _ => "invalid",
    }
}

/// The middleware that gives a request its id, and logs and counts its reply.
pub async fn observe(
    State(request_log): State<RequestLog>,
    mut request: Request,
    next: Next,
) -> Response {
    let id = request_id(
        request
            .headers()
            .get(REQUEST_ID_HEADER)
            .and_then(|id| id.to_str().ok()),
    );
    let header = HeaderValue::from_str(&id).expect("an id is plain");
    request
        .headers_mut()
        .insert(REQUEST_ID_HEADER, header.clone());
    // Never log the query, which may hold a share link.
    let route = request
        .extensions()
        .get::<MatchedPath>()
        .map(MatchedPath::as_str);
    let call = rights::known_call(request.uri().path())
        .or(route)
        .unwrap_or("other")
        .to_owned();
    let started = Instant::now();
    let span = tracing::error_span!("request", id);
    let mut reply = next.run(request).instrument(span.clone()).await;
    reply.headers_mut().insert(REQUEST_ID_HEADER, header);
    let outcome = outcome(&reply);
    let took = started.elapsed();
    span.in_scope(|| tracing::debug!(call, outcome, millis = took.as_millis() as u64, "answered"));
    let mut totals = lock(&request_log.0);
    let counters = totals.entry(RequestKind { call, outcome }).or_default();
    counters.requests += 1;
    counters.latency += took;
    reply
}
