//! The console's files, which are in the binary, and signing in by a printed link.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::{Path, State};
use axum::response::IntoResponse;
use bytes::Bytes;
use http::{StatusCode, header};
use serde_json::json;
use stagger_model::types::access::Role;
use stagger_proto::v1;
use stagger_rpc::token::{Digest, Token};
use stagger_rpc::{ask, lock, now, random};
use tokio::time::Instant;
use tonic::Status;

use super::api::answer;
use super::{Reply, Site};

/// Of the token that an invitation is exchanged for.
const TOKEN_LIFE: Duration = Duration::from_secs(30 * 86_400);
const INVITATION_LIFE: Duration = Duration::from_secs(3600);

macro_rules! files {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../console/", $name)))),*] };
}

const FILES: &[(&str, &str)] = &files![
    "index.html" "style.css" "icon.svg" "main.js" "api.js" "dom.js" "format.js" "sign-in.js" "add-camera.js" "wall.js"
    "playback.js" "deck.js" "timeline.js" "selection.js" "cluster.js" "feed.js" "screen.js" "reel.js"
    "overlay.js" "scene.js" "search.js"
];

/// A secret that is printed in place of the token, as logs are kept and passed around.
#[derive(Clone, Debug, Default)]
pub struct Invitation(Arc<Mutex<Option<(Digest, Instant)>>>);

impl Invitation {
    pub fn renew(&self) -> String {
        let secret = Token::generate();
        *lock(&self.0) = Some((secret.digest(), Instant::now()));
        secret.reveal().into()
    }

    /// Whether `secret` is the invitation's. If so, it is never good again.
    fn take(&self, secret: &Token) -> bool {
        let is_good = |(digest, made): &mut (Digest, Instant)| {
            *digest == secret.digest() && made.elapsed() < INVITATION_LIFE
        };
        lock(&self.0).take_if(is_good).is_some()
    }
}

pub async fn page() -> Reply {
    file(Path("index.html".into())).await
}

pub async fn file(Path(name): Path<String>) -> Reply {
    let (_, text) = FILES
        .iter()
        .find(|file| file.0 == name)
        .ok_or_else(|| Status::not_found("the console has no such file"))?;
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, kind)], *text).into_response())
}

pub async fn sign_in(State(site): State<Arc<Site>>, body: Bytes) -> Reply {
    let secret = String::from_utf8_lossy(&body).parse().ok();
    if !secret.is_some_and(|secret| site.gateway.invitation.take(&secret)) {
        return Err(Status::permission_denied(
            "the link has been used, or has expired; sign in with a token",
        )
        .into());
    }
    let name = format!("console-{:08x}", u32::from_le_bytes(random()));
    let wanted = v1::TokenInfo {
        name,
        role: Role::Operator.to_string(),
        expires: Some((now() + TOKEN_LIFE).0),
        ..Default::default()
    };
    answer(
        StatusCode::OK,
        &json!({"token": ask!(site.gateway.scheduler, add_token, wanted).await?.token}),
    )
}
