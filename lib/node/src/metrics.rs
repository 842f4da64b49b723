//! `GET /metrics`, for Prometheus. Metrics are gathered anew for each scrape, so those of a removed
//! stream or disk do not linger.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::response::IntoResponse;
use axum::routing::get;
use http::{StatusCode, header};
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use stagger_model::types::access::Right;
use stagger_proto::VERSION;
use stagger_rpc::token::Token;
use tonic::Code;

use crate::keyring::Principal;
use crate::request_log::{RequestKind, RequestLog};
use crate::server::ServerContext;
use crate::{auth_layer, diagnostics};

/// The labels of one sample, as pairs of a name and a value.
pub type Labels = Vec<(&'static str, String)>;

/// The metrics of one scrape. Each name gets the prefix `stagger_`.
pub struct MetricsRegistry(Registry);

impl MetricsRegistry {
    /// Adds a gauge that has one sample for each row.
    pub fn gauges(
        &mut self,
        name: &str,
        help: &str,
        rows: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        for (labels, value) in rows {
            family.get_or_create(&labels).set(value);
        }
        self.0.register(name, help, family);
    }

    /// Adds a gauge that has no labels.
    pub fn gauge(&mut self, name: &str, help: &str, value: f64) {
        let gauge = Gauge::<f64, AtomicU64>::default();
        gauge.set(value);
        self.0.register(name, help, gauge);
    }

    /// Adds a counter that has one sample for each row. Its name gets the suffix `_total`.
    pub fn counters(
        &mut self,
        name: &str,
        help: &str,
        rows: impl IntoIterator<Item = (Labels, u64)>,
    ) {
        let family = Family::<Labels, Counter>::default();
        for (labels, value) in rows {
            family.get_or_create(&labels).inc_by(value);
        }
        self.0.register(name, help, family);
    }

    /// Adds a counter of seconds that has one sample for each row. Its name gets the suffix
    /// `_total`.
    pub fn seconds(
        &mut self,
        name: &str,
        help: &str,
        rows: impl IntoIterator<Item = (Labels, Duration)>,
    ) {
        let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
        for (labels, time) in rows {
            family.get_or_create(&labels).inc_by(time.as_secs_f64());
        }
        self.0.register(name, help, family);
    }

    /// The metrics that every node has.
    fn for_node(roles: &[&str], context: &ServerContext) -> Self {
        let mut metrics = Self(Registry::with_prefix("stagger"));
        let labels = |role: &&str| {
            (
                vec![("role", (*role).into()), ("version", VERSION.into())],
                1.0,
            )
        };
        metrics.gauges(
            "role",
            "The roles of this process",
            roles.iter().map(labels),
        );
        metrics.gauge(
            "ready",
            "Whether it has joined its cluster and opened its disks",
            (*context.is_ready.borrow()).into(),
        );
        if let Some(kilobytes) = resident_kilobytes() {
            metrics.gauge(
                "resident_memory_bytes",
                "The memory that this process has",
                kilobytes * 1024.0,
            );
        }
        metrics.gauge(
            "open_files",
            "Its files and connections",
            diagnostics::count_open_files() as f64,
        );
        let cpu = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
        metrics.seconds(
            "cpu_seconds",
            "The processor time that it has used",
            Duration::try_from(cpu).map(|time| (Vec::new(), time)),
        );
        metrics.add_requests(&context.request_log);
        metrics
    }

    /// Adds the counts and times of the requests that this node has answered.
    fn add_requests(&mut self, log: &RequestLog) {
        let rows = log.snapshot();
        let labels = |key: &RequestKind| -> Labels {
            vec![("call", key.call.clone()), ("outcome", key.outcome.into())]
        };
        self.counters(
            "requests",
            "Calls and HTTP requests that this node has answered",
            rows.iter()
                .map(|(key, counters)| (labels(key), counters.requests)),
        );
        self.seconds(
            "request_seconds",
            "The time until their answers began",
            rows.iter()
                .map(|(key, counters)| (labels(key), counters.latency)),
        );
    }
}

/// This process's resident memory in KiB; `None` if `/proc` does not give it.
fn resident_kilobytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let value = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    value.split_whitespace().next()?.parse().ok()
}

/// The route `/metrics`. `add_role_metrics` adds the metrics of this node's roles, for the caller
/// that it is given.
pub fn route<F: Future<Output = MetricsRegistry> + Send>(
    context: ServerContext,
    roles: Vec<&'static str>,
    add_role_metrics: impl Fn(MetricsRegistry, Principal) -> F + Clone + Send + Sync + 'static,
) -> Router {
    let scrape = async move |request: Request| {
        let (parts, _) = request.into_parts();
        let authorized = async {
            auth_layer::authorize(
                &context.keyring,
                Token::from_headers(&parts.headers)?,
                Right::Status,
                &parts,
            )
            .await
        };
        let principal = match authorized.await {
            Ok(principal) => principal,
            Err(refusal) => {
                let (status, challenge) = match refusal.code() {
                    Code::Unauthenticated => (
                        StatusCode::UNAUTHORIZED,
                        Some([(header::WWW_AUTHENTICATE, "Bearer realm=\"Stagger\"")]),
                    ),
                    Code::PermissionDenied => (StatusCode::FORBIDDEN, None),
                    _ => (StatusCode::SERVICE_UNAVAILABLE, None),
                };
                return (status, challenge, format!("{}\n", refusal.message())).into_response();
            }
        };
        let metrics =
            add_role_metrics(MetricsRegistry::for_node(&roles, &context), principal).await;
        let mut text = String::new();
        encode(&mut text, &metrics.0).expect("a string takes any text");
        (
            [(
                header::CONTENT_TYPE,
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
            )],
            text,
        )
            .into_response()
    };
    Router::new().route("/metrics", get(scrape))
}
