//! The one listener of a node: its services behind the token, and two probes that need none.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::routing::get;
use http::StatusCode;
use tokio::net::TcpListener;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tower::ServiceExt;

use crate::auth::Keyring;
use crate::link::{self, Links, cause};

/// Answers while the process runs.
pub const ALIVE: &str = "/healthz";
/// Answers with success once the node has joined its cluster and opened its disks, until it stops.
pub const READY: &str = "/readyz";

#[derive(Clone, Debug, Default)]
pub struct Readiness(Arc<AtomicBool>);

impl Readiness {
    pub fn set(&self, is_ready: bool) {
        self.0.store(is_ready, Ordering::Relaxed);
    }
}

pub async fn serve(
    listener: TcpListener,
    services: Routes,
    keyring: Keyring,
    readiness: Readiness,
) -> Result<(), tonic::transport::Error> {
    let ready = async move || match readiness.0.load(Ordering::Relaxed) {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "starting or stopping\n"),
    };
    // Only what is added after the layer is open.
    let guarded = services.into_axum_router().layer(keyring.layer());
    let router = guarded.route(ALIVE, get("alive\n")).route(READY, get(ready));
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    link::server().add_routes(Routes::from(router)).serve_with_incoming(incoming).await
}

impl Links {
    /// Whether the node at `url` answers [`ALIVE`] or [`READY`] with success, or why it does not answer.
    pub async fn probe(&self, url: &str, path: &'static str) -> Result<bool, String> {
        let mut request = http::Request::new(Body::empty());
        *request.uri_mut() = http::Uri::from_static(path);
        let reply = self.channel(url).map_err(|status| cause(&status))?.oneshot(request).await;
        Ok(reply.map_err(|error| cause(&Status::from_error(error.into())))?.status().is_success())
    }
}
