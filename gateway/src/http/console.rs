//! The console's routes: its files, which are in the binary, signing in by a printed link, and
//! video.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::response::IntoResponse;
use bytes::Bytes;
use futures::StreamExt;
use http::{HeaderName, StatusCode, header};
use stagger_model::types::access::Role;
use stagger_proto::v1;
use stagger_rpc::token::{Token, TokenDigest};
use stagger_rpc::{call, lock, now, random};
use tokio::time::Instant;

use super::json::{json_response, parse_json};
use super::{AppState, Reply, memory};
use crate::api::{SignedIn, Tiles};
use crate::auth::AuthContext;
use crate::error::Error;
use crate::packaging::console_stream;

/// How long the token lasts that an invitation is exchanged for.
const TOKEN_LIFETIME: Duration = Duration::from_secs(30 * 86_400);
/// How long an invitation can be used.
const INVITATION_LIFETIME: Duration = Duration::from_secs(3600);

/// Pairs the name of each of the console's files with its text.
macro_rules! files {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../console/", $name)))),*] };
}

const FILES: &[(&str, &str)] = &files![
    "index.html" "style.css" "icon.svg" "main.js" "api.js" "dom.js" "format.js" "sign-in.js" "add-camera.js" "live-grid.js"
    "playback.js" "playback-clock.js" "timeline.js" "selection.js" "cluster.js" "stream-client.js" "tile.js" "media-buffer.js"
    "overlay.js" "scene.js" "search.js"
];

/// A one-time secret that is printed in place of a token, because logs are kept and passed around.
/// Only its digest is kept, in memory. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Invitation(Arc<Mutex<Option<IssuedSecret>>>);

#[derive(Debug)]
struct IssuedSecret {
    digest: TokenDigest,
    issued: Instant,
}

impl Invitation {
    /// Makes a new secret in place of any earlier one, and returns it.
    pub fn renew(&self) -> String {
        let secret = Token::generate();
        *lock(&self.0) = Some(IssuedSecret {
            digest: secret.digest(),
            issued: Instant::now(),
        });
        secret.reveal().into()
    }

    /// Whether `secret` is the invitation's and has not expired. If so, it can never be used again.
    fn redeem(&self, secret: &Token) -> bool {
        let is_good = |IssuedSecret { digest, issued }: &mut IssuedSecret| {
            *digest == secret.digest() && issued.elapsed() < INVITATION_LIFETIME
        };
        lock(&self.0).take_if(is_good).is_some()
    }
}

/// The console
#[utoipa::path(
    get,
    path = "/",
    operation_id = "getConsole",
    tag = "Console",
    responses((status = 200, description = "The page.", content_type = "text/html")),
)]
pub async fn page() -> Reply {
    file(Path("index.html".into())).await
}

/// One of the console's files
#[utoipa::path(
    get,
    path = "/console/{file}",
    operation_id = "getConsoleFile",
    tag = "Console",
    params(("file" = String, Path, example = "main.js")),
    responses((status = 200, description = "The file.", content_type = "*/*")),
)]
pub async fn file(Path(name): Path<String>) -> Reply {
    let (_, text) = FILES
        .iter()
        .find(|(file_name, _)| *file_name == name)
        .ok_or_else(|| Error::NotFound("the console has no such file".into()))?;
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, kind)], *text).into_response())
}

/// Exchange a printed invitation for a token
#[utoipa::path(
    post,
    path = "/console/sign-in",
    operation_id = "signIn",
    tag = "Console",
    request_body(content = String, content_type = "text/plain"),
    responses((status = 200, description = "The new token.", body = SignedIn)),
)]
pub async fn sign_in(State(state): State<Arc<AppState>>, body: Bytes) -> Reply {
    let secret = String::from_utf8_lossy(&body).parse().ok();
    if !secret.is_some_and(|secret| state.config.invitation.redeem(&secret)) {
        return Err(Error::Denied(
            "the link has been used, or has expired; sign in with a token".into(),
        ));
    }
    let name = format!("console-{:08x}", u32::from_le_bytes(random()));
    let wanted = v1::TokenInfo {
        name,
        role: Role::Operator.to_string(),
        expires: Some((now() + TOKEN_LIFETIME).0),
        ..Default::default()
    };
    let token = call!(state.config.scheduler, add_token, wanted)
        .await?
        .token;
    json_response(StatusCode::OK, &SignedIn { token })
}

/// Every tile's video in one reply
#[utoipa::path(
    post,
    path = "/console/watch",
    operation_id = "watch",
    tag = "Console",
    request_body = Tiles,
    responses((
        status = 200,
        description = "The tiles' messages.",
        content_type = "application/octet-stream",
    )),
)]
pub async fn watch(State(state): State<Arc<AppState>>, auth: AuthContext, body: Bytes) -> Reply {
    let tiles: Tiles = parse_json(&body)?;
    let stream = console_stream::start(&state.config.clients.client(auth.scheduler), tiles)?;
    let body = Body::from_stream(stream.chunks.map(Ok::<_, Infallible>));
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        // Asks a reverse proxy not to buffer the reply.
        (HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    Ok((headers, memory::hold_until_sent(body, stream.memory)).into_response())
}
