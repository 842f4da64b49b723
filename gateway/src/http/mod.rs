//! The HTTP server: video for standard players, a JSON API, and the console.
//!
//! `routes` lists every route with who may use it, and `access` enforces that before a handler
//! runs. All requests share one [`AppState`], which holds only caches and handles. A failure is
//! answered with one line of text.

mod access;
mod analytics;
mod console;
mod error;
mod hls;
mod json;
mod memory;
mod mp4;
mod openapi;
mod routes;

use std::sync::Arc;

use axum::Router;
use axum::middleware::map_response;
use axum::response::Response;
use axum::routing::any;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use stagger_rpc::scheduler_client::SchedulerChannel;
use tokio::sync::Semaphore;

pub use self::console::Invitation;
use crate::auth::Authenticator;
use crate::error::Error;
use crate::live::ClientFactory;
use crate::packaging::{HlsSessions, LivePlaylists, Mp4Layouts};

/// Lets a page run and load only the console's own files, whatever a name or a reason holds.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; media-src 'self' blob:; connect-src 'self'; base-uri 'none'; \
    form-action 'none'; frame-ancestors 'none'";

/// Maximum number of listings that are made at once. Each holds a whole timeline in memory.
const MAX_LISTINGS: usize = 16;

type Reply = Result<Response, Error>;

/// What the HTTP server needs of the rest of the gateway.
pub struct Config {
    /// A scheduler client with the gateway's own token.
    pub scheduler: SchedulerChannel,
    pub authenticator: Authenticator,
    pub clients: ClientFactory,
    pub invitation: Invitation,
    /// The URL at which other nodes reach this gateway.
    pub url: String,
    /// The port of the gateway's RTSP server, if it has one.
    pub rtsp_port: Option<u16>,
}

/// What all requests share.
struct AppState {
    config: Config,
    layouts: Mp4Layouts,
    hls_sessions: HlsSessions,
    live_playlists: LivePlaylists,
    listing_permits: Semaphore,
}

/// Builds the router. It must be called within a Tokio runtime, as the caches spawn tasks.
pub fn router(config: Config) -> Router {
    let state = Arc::new(AppState {
        config,
        layouts: Mp4Layouts::new(),
        hls_sessions: HlsSessions::new(),
        live_playlists: LivePlaylists::new(),
        listing_permits: Semaphore::new(MAX_LISTINGS),
    });
    routes::router(&state)
        .route("/api/{*rest}", any(not_found))
        .route("/{file}", any(not_found))
        .layer(map_response(add_security_headers))
        .with_state(state)
}

async fn not_found() -> Error {
    Error::NotFound(
        "there is nothing at this address; /api/v1/openapi.json lists the routes".into(),
    )
}

/// Adds the headers that every reply has, unless its handler has set them.
async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .entry(name)
            .or_insert(HeaderValue::from_static(value));
    }
    response
}

/// The value of the header `name`, if it is there and is ASCII.
fn header_of(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}
