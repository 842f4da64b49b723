//! The routes. They are made from openapi.json, so none can lack its description or its right.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use http::{HeaderValue, header};
use serde::Deserialize;
use stagger_model::types::access::Right;
use stagger_node::auth_layer::{let_in, may_be_node, until};
use stagger_open_files::{self, Purpose};
use stagger_presentation_client::Priority;
use stagger_rpc::token::REQUEST_ID;

use super::{
    Refusal, Reply, Site, api, console, header_of, hls, live_hls, memory, mp4, search, watch,
};
use crate::asked::Query;
use crate::pass::{Pass, Shown};

const OPENAPI: &str = include_str!("../../openapi.json");

#[derive(Deserialize)]
struct Description {
    /// By path, and then by method.
    paths: BTreeMap<String, BTreeMap<String, Operation>>,
}

#[derive(Deserialize)]
struct Operation {
    #[serde(rename = "operationId")]
    id: String,
    /// Null for one that is open to all. It may not be left out.
    #[serde(rename = "x-right", deserialize_with = "Option::deserialize")]
    right: Option<Right>,
    #[serde(default)]
    security: Vec<BTreeMap<String, Vec<String>>>,
}

fn handler(id: &str, method: MethodFilter) -> Option<MethodRouter<Arc<Site>>> {
    Some(match id {
        "getStatus" => on(method, api::status),
        "getStream" => on(method, api::listing),
        "addCamera" => on(method, api::add_camera),
        "addHold" => on(method, api::add_hold),
        "removeHold" => on(method, api::remove_hold),
        "addLinks" => on(method, api::share),
        "search" => on(method, search::search),
        "getScene" => on(method, search::scene),
        "setScene" => on(method, search::set_scene),
        "getMp4" => on(method, mp4::video),
        "getPlaylist" => on(method, hls::playlist),
        "getHeader" => on(method, hls::header),
        "getSegment" => on(method, hls::segment),
        "getLivePlaylist" => on(method, live_hls::playlist),
        "getLiveHeader" => on(method, live_hls::header),
        "getLiveSegment" => on(method, live_hls::segment),
        "getDescription" => on(
            method,
            ([(header::CONTENT_TYPE, "application/json")], OPENAPI),
        ),
        "getConsole" => on(method, console::page),
        "getConsoleFile" => on(method, console::file),
        "signIn" => on(method, console::sign_in),
        "watch" => on(method, watch::watch),
        // Every node has these, and not only a gateway.
        "getMetrics" | "getAlive" | "getReady" => return None,
        _ => panic!("openapi.json has {id}, and nothing answers it"),
    })
}

pub fn described(site: &Arc<Site>) -> Router<Arc<Site>> {
    const SOUND: &str = "openapi.json is in the binary, and every test reads it";
    let mut router = Router::new();
    for (path, operations) in serde_json::from_str::<Description>(OPENAPI)
        .expect(SOUND)
        .paths
    {
        for (
            method,
            Operation {
                id,
                right,
                security,
            },
        ) in operations
        {
            let method = method
                .to_uppercase()
                .parse::<http::Method>()
                .ok()
                .and_then(|method| method.try_into().ok());
            let Some(handler) = handler(&id, method.expect(SOUND)) else {
                continue;
            };
            let takes_links = security.iter().any(|way| way.contains_key("link"));
            let has_video = takes_links || id == "watch";
            let door = right.map(|right| Door {
                site: site.clone(),
                right,
                takes_links,
                has_video,
            });
            router = router.route(
                &path,
                match door {
                    Some(door) => handler.route_layer(from_fn_with_state(door, admit)),
                    None => handler,
                },
            );
        }
    }
    router
}

#[derive(Clone)]
struct Door {
    site: Arc<Site>,
    right: Right,
    /// It is for players.
    takes_links: bool,
    /// Its replies may keep a connection busy for hours.
    has_video: bool,
}

async fn admit(State(door): State<Door>, request: Request, next: Next) -> Response {
    let mut response = door.pass(request, next).await.into_response();
    // Lets an integrator's page play a link. A browser sends no password along under this.
    let anywhere = (
        header::ACCESS_CONTROL_ALLOW_ORIGIN,
        HeaderValue::from_static("*"),
    );
    response
        .headers_mut()
        .extend(door.takes_links.then_some(anywhere));
    response
}

impl Door {
    async fn pass(&self, request: Request, next: Next) -> Reply {
        let (mut parts, body) = request.into_parts();
        let query = Query::parse(parts.uri.query());
        // A browser repeats a password unasked, for any other site's page too.
        let is_bearer = |header: &&str| {
            header
                .get(..6)
                .is_some_and(|scheme| scheme.eq_ignore_ascii_case("bearer"))
        };
        let shown = Shown {
            authorization: header_of(&parts.headers, header::AUTHORIZATION)
                .filter(|header| parts.method.is_safe() || is_bearer(header)),
            link: query.get("link").filter(|_| self.takes_links),
            is_download: parts.uri.path().ends_with("/video.mp4")
                && query.get("download").is_some(),
            request: header_of(&parts.headers, header::HeaderName::from_static(REQUEST_ID))
                .unwrap_or_default(),
            may_be_node: may_be_node(&parts),
        };
        let pass = Pass::new(&self.site.gateway, shown, self.right);
        let pass = pass.map_err(|status| Refusal {
            invites_password: self.takes_links,
            ..status.into()
        })?;
        let_in(&parts).await?;
        if self.has_video
            && let Err(shortage) = stagger_open_files::reserve(Purpose::Viewer, 0)
        {
            let refusal = Refusal::from(tonic::Status::resource_exhausted(shortage.to_string()));
            return Ok(([(header::CONNECTION, "close")], refusal).into_response());
        }
        parts.extensions.insert(pass.clone());
        let response = next.run(Request::from_parts(parts, body)).await;
        let priority = if self.has_video {
            Priority::Viewer
        } else {
            Priority::Answer
        };
        let response = memory::count(&self.site.gateway.budget, priority, response).await?;
        Ok(response.map(|body| until(body, move || pass.check())))
    }
}
