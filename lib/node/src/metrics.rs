//! `GET /metrics`, for Prometheus. Figures are gathered when they are asked for, so nothing that has
//! been removed lingers.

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

use crate::keyring::Bearer;
use crate::server::Entrance;
use crate::{auth_layer, diagnostics};

pub type Labels = Vec<(&'static str, String)>;

/// The figures of one scrape. Each name gets `stagger_` before it.
pub struct Sheet(Registry);

impl Sheet {
    pub fn gauges(
        &mut self,
        name: &str,
        help: &str,
        rows: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        rows.into_iter()
            .for_each(|(labels, value)| _ = family.get_or_create(&labels).set(value));
        self.0.register(name, help, family);
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: f64) {
        let gauge = Gauge::<f64, AtomicU64>::default();
        gauge.set(value);
        self.0.register(name, help, gauge);
    }

    /// Its name gets `_total` after it.
    pub fn counters(
        &mut self,
        name: &str,
        help: &str,
        rows: impl IntoIterator<Item = (Labels, u64)>,
    ) {
        let family = Family::<Labels, Counter>::default();
        rows.into_iter()
            .for_each(|(labels, value)| _ = family.get_or_create(&labels).inc_by(value));
        self.0.register(name, help, family);
    }

    /// Its name gets `_total` after it.
    pub fn seconds(
        &mut self,
        name: &str,
        help: &str,
        rows: impl IntoIterator<Item = (Labels, Duration)>,
    ) {
        let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
        rows.into_iter().for_each(|(labels, time)| {
            _ = family.get_or_create(&labels).inc_by(time.as_secs_f64())
        });
        self.0.register(name, help, family);
    }

    fn of_node(roles: &[&str], entrance: &Entrance) -> Self {
        let mut sheet = Self(Registry::with_prefix("stagger"));
        let labels = |role: &&str| {
            (
                vec![("role", (*role).into()), ("version", VERSION.into())],
                1.0,
            )
        };
        sheet.gauges(
            "role",
            "The roles of this process",
            roles.iter().map(labels),
        );
        sheet.gauge(
            "ready",
            "Whether it has joined its cluster and opened its disks",
            (*entrance.is_ready.borrow()).into(),
        );
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let kilobytes = status.lines().find_map(|line| {
            line.strip_prefix("VmRSS:")?
                .split_whitespace()
                .next()?
                .parse::<f64>()
                .ok()
        });
        if let Some(kilobytes) = kilobytes {
            sheet.gauge(
                "resident_memory_bytes",
                "The memory that this process has",
                kilobytes * 1024.0,
            );
        }
        sheet.gauge(
            "open_files",
            "Its files and connections",
            diagnostics::open_files() as f64,
        );
        let cpu = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
        sheet.seconds(
            "cpu_seconds",
            "The processor time that it has used",
            Duration::try_from(cpu).map(|time| (Vec::new(), time)),
        );
        entrance.traffic.add_to(&mut sheet);
        sheet
    }
}

/// `add` puts in what only this node's roles know, with its caller's token.
pub fn route<F: Future<Output = Sheet> + Send>(
    entrance: Entrance,
    roles: Vec<&'static str>,
    add: impl Fn(Sheet, Bearer) -> F + Clone + Send + Sync + 'static,
) -> Router {
    let answer = async move |request: Request| {
        let parts = request.into_parts().0;
        let admitted = async {
            auth_layer::admit(
                &entrance.keyring,
                Token::of(&parts.headers)?,
                Right::Status,
                &parts,
            )
            .await
        };
        let bearer = match admitted.await {
            Ok(bearer) => bearer,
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
        let (sheet, mut text) = (
            add(Sheet::of_node(&roles, &entrance), bearer).await,
            String::new(),
        );
        encode(&mut text, &sheet.0).expect("a string takes any text");
        (
            [(
                header::CONTENT_TYPE,
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
            )],
            text,
        )
            .into_response()
    };
    Router::new().route("/metrics", get(answer))
}
