//! Gives each request its id, logs it, and counts it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::{MatchedPath, Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http::HeaderValue;
use stagger_rpc::lock;
use stagger_rpc::token::{REQUEST_ID, request_id};
use tokio::time::Instant;
use tonic::Code;
use tracing::Instrument;

use crate::metrics::{Labels, Sheet};
use crate::rights;

/// How many there were, and how long they took to begin their answers.
type Tally = (u64, Duration);

/// By call or route, and by outcome. A caller chooses neither, so there are only so many.
#[derive(Clone, Debug, Default)]
pub struct Traffic(Arc<Mutex<BTreeMap<(String, &'static str), Tally>>>);

impl Traffic {
    pub fn add_to(&self, sheet: &mut Sheet) {
        let tallies = lock(&self.0).clone();
        let labels = |(call, outcome): &(String, &str)| -> Labels {
            vec![("call", call.clone()), ("outcome", (*outcome).into())]
        };
        sheet.counters(
            "requests",
            "Calls and HTTP requests that this node has answered",
            tallies.iter().map(|(key, tally)| (labels(key), tally.0)),
        );
        sheet.seconds(
            "request_seconds",
            "The time until their answers began",
            tallies.iter().map(|(key, tally)| (labels(key), tally.1)),
        );
    }
}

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

pub async fn observe(State(traffic): State<Traffic>, mut request: Request, next: Next) -> Response {
    let id = request_id(
        request
            .headers()
            .get(REQUEST_ID)
            .and_then(|id| id.to_str().ok()),
    );
    let header = HeaderValue::from_str(&id).expect("an id is plain");
    request.headers_mut().insert(REQUEST_ID, header.clone());
    // Never the query, which may be a link.
    let call = match (
        rights::of(request.uri().path()).0,
        request.extensions().get::<MatchedPath>(),
    ) {
        ("other", Some(route)) => route.as_str().to_owned(),
        (call, _) => call.to_owned(),
    };
    let (began, span) = (Instant::now(), tracing::error_span!("request", id));
    let mut reply = next.run(request).instrument(span.clone()).await;
    reply.headers_mut().insert(REQUEST_ID, header);
    let (outcome, took) = (outcome(&reply), began.elapsed());
    span.in_scope(|| tracing::debug!(call, outcome, millis = took.as_millis() as u64, "answered"));
    let mut tallies = lock(&traffic.0);
    let tally = tallies.entry((call, outcome)).or_default();
    *tally = (tally.0 + 1, tally.1 + took);
    reply
}
