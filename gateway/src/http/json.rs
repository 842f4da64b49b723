//! The JSON routes that the scheduler answers: status, cameras, listings, holds and share links.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::response::IntoResponse;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode, Uri, header};
use serde::Serialize;
use serde::de::DeserializeOwned;
use stagger_model::types::units::parse_duration;
use stagger_model::{BytesPerSecond, HoldId, StreamName, WallTime};
use stagger_proto::v1;
use stagger_rpc::{call, now};

use super::{AppState, Reply, header_of};
use crate::api::{
    self, CameraAdded, Hold, HoldAdded, Links, Listing, NewCamera, NewHold, NewLink, PageQuery,
    RangeQuery, Status, StreamPath, Timestamp,
};
use crate::auth::AuthContext;
use crate::error::Error;
use crate::params::{Query, parse_wall_time};

/// Parses a request's body as JSON, whatever its `Content-Type`.
pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(body)
        .map_err(|error| Error::Invalid(format!("the request's JSON is wrong: {error}")))
}

/// A response with `value` as one line of JSON.
pub fn json_response(status: StatusCode, value: &impl Serialize) -> Reply {
    let json = serde_json::to_string(value).map_err(|error| Error::Internal(error.to_string()))?;
    Ok((
        status,
        [(header::CONTENT_TYPE, "application/json")],
        json + "\n",
    )
        .into_response())
}

/// Parses a duration such as `30d`. `field` names it in the error.
fn duration(field: &str, text: &str) -> Result<Duration, Error> {
    parse_duration(text).map_err(|why| Error::Invalid(format!("{field}: {why}")))
}

/// Health, what needs attention, nodes, disks, streams and room
#[utoipa::path(
    get,
    path = "/api/v1/status",
    operation_id = "getStatus",
    tag = "API",
    params(PageQuery),
    responses((status = 200, description = "The cluster's status.", body = Status)),
)]
pub async fn status(auth: AuthContext, uri: Uri) -> Reply {
    let query = Query::parse(uri.query());
    let request = v1::StatusRequest {
        page_size: query
            .value("page_size", "a number of streams")?
            .unwrap_or(0),
        page: query.get("page").unwrap_or_default().into(),
        prefix: query.get("prefix").unwrap_or_default().into(),
        only_problems: query.value("problems", "true or false")?.unwrap_or(false),
        without_hardware: query.value("hardware", "true or false")? == Some(false),
    };
    let cluster = call!(auth.scheduler, status, request).await?;
    let status = Status {
        cluster: (&cluster).into(),
        time: Timestamp(now()),
    };
    json_response(StatusCode::OK, &status)
}

/// A stream's settings, footage and gaps
///
/// With `from` or `to`, only that range is listed, which is much faster for a stream with many
/// gaps. Spans are cut at its ends, and a gap that reaches into it is whole.
#[utoipa::path(
    get,
    path = "/api/v1/streams/{name}",
    operation_id = "getStream",
    tag = "API",
    params(StreamPath, RangeQuery),
    responses((status = 200, description = "The stream's listing.", body = Listing)),
)]
pub async fn listing(
    State(state): State<Arc<AppState>>,
    auth: AuthContext,
    Path(name): Path<String>,
    uri: Uri,
) -> Reply {
    let query = Query::parse(uri.query());
    let from = query.position("from")?;
    let to = query.position("to")?;
    let _permit = state.listing_permits.acquire().await;
    let request = v1::StreamRequest { name: name.clone() };
    let stream = call!(auth.scheduler, describe, request).await?;
    let client = state.config.clients.client(auth.scheduler);
    let timeline = client.timeline_between(&name, from, to).await?;
    json_response(StatusCode::OK, &Listing::new(&stream, &timeline))
}

/// Try a camera, and record it from now on
#[utoipa::path(
    post,
    path = "/api/v1/cameras",
    operation_id = "addCamera",
    tag = "API",
    request_body = NewCamera,
    responses((status = 201, description = "The camera is added.", body = CameraAdded)),
)]
pub async fn add_camera(auth: AuthContext, body: Bytes) -> Reply {
    let camera: NewCamera = parse_json(&body)?;
    let name: StreamName = camera.name.parse().map_err(Error::invalid)?;
    let rate = camera
        .rate
        .map(|rate| rate.parse::<BytesPerSecond>())
        .transpose()
        .map_err(|why| Error::Invalid(format!("rate: {why}")))?;
    let keep = camera
        .keep
        .map(|keep| duration("keep", &keep))
        .transpose()?;
    if keep.is_some() && has_footage(&auth, &name).await {
        return Err(Error::Exists(format!(
            "\"{name}\" has footage, which this could delete; leave `keep` out, and change it \
             with `stagger set`"
        )));
    }
    let settings = v1::StreamSettings {
        bytes_per_second: rate.map(|rate| rate.0),
        keep_seconds: keep.map(|keep| keep.as_secs()),
        scan: camera.scan,
        ..Default::default()
    };
    let request = v1::AddCameraRequest {
        name: name.to_string(),
        url: camera.url,
        settings: Some(settings),
        wait: false,
        is_offline: camera.offline,
    };
    let added = call!(auth.scheduler, add_camera, request).await?;
    let probe = added.camera.unwrap_or_default();
    let mut reply = CameraAdded {
        stream: (&added.stream.unwrap_or_default()).into(),
        tracks: probe.tracks,
        warnings: probe.warnings,
    };
    if let Some(url) = camera.sub_url {
        let request = v1::AddCameraRequest {
            name: format!("{name}/sub"),
            url,
            settings: None,
            wait: false,
            is_offline: camera.offline,
        };
        if let Err(status) = call!(auth.scheduler, add_camera, request).await {
            reply.warnings.push(format!(
                "its sub-stream was not added: {}",
                status.message()
            ));
        }
    }
    json_response(StatusCode::CREATED, &reply)
}

/// Whether a stream called `name` exists, and has been recorded.
async fn has_footage(auth: &AuthContext, name: &StreamName) -> bool {
    let request = v1::StreamRequest {
        name: name.to_string(),
    };
    let located = call!(auth.scheduler, locate, request).await;
    located.is_ok_and(|stream| !stream.takes.is_empty())
}

/// Keep a range, whatever retention says
#[utoipa::path(
    post,
    path = "/api/v1/streams/{name}/holds",
    operation_id = "addHold",
    tag = "API",
    params(StreamPath),
    request_body = NewHold,
    responses((status = 201, description = "The hold is placed.", body = HoldAdded)),
)]
pub async fn add_hold(
    State(state): State<Arc<AppState>>,
    auth: AuthContext,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply {
    let hold: NewHold = parse_json(&body)?;
    let request = v1::AddHoldRequest {
        name: name.clone(),
        from: parse_wall_time("from", &hold.from)?.0,
        to: parse_wall_time("to", &hold.to)?.0,
        reason: hold.reason,
        ..Default::default()
    };
    let client = state.config.clients.client(auth.scheduler);
    let added = client.place_hold(request).await?;
    let reply = HoldAdded {
        // A person's hold has one range.
        hold: Hold::per_range(&name, &added.hold.unwrap_or_default()).pop(),
        warnings: added.warnings,
    };
    json_response(StatusCode::CREATED, &reply)
}

/// Release a hold
#[utoipa::path(
    delete,
    path = "/api/v1/holds/{id}",
    operation_id = "removeHold",
    tag = "API",
    params(("id" = String, Path, description = "The hold's id.", pattern = "^[0-9a-f]{16}$")),
    responses((status = 204, description = "The hold is released.")),
)]
pub async fn remove_hold(auth: AuthContext, Path(id): Path<String>) -> Reply {
    let id = HoldId::try_from(id).map_err(|_| Error::invalid("that is not a hold's id"))?;
    let request = v1::RemoveHoldRequest { id: id.0 };
    call!(auth.scheduler, remove_hold, request).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// Sign links that play a range with no token
#[utoipa::path(
    post,
    path = "/api/v1/streams/{name}/links",
    operation_id = "addLinks",
    tag = "API",
    params(StreamPath),
    request_body = NewLink,
    responses((status = 201, description = "The signed links.", body = Links)),
)]
pub async fn add_links(
    State(state): State<Arc<AppState>>,
    auth: AuthContext,
    Path(name): Path<String>,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Reply {
    let link: NewLink = parse_json(&body)?;
    let expires = now() + duration("expires", link.expires.as_deref().unwrap_or("1d"))?;
    let request = v1::ShareRequest {
        name: name.clone(),
        from: parse_wall_time("from", &link.from)?.0,
        to: parse_wall_time("to", &link.to)?.0,
        expires: expires.0,
        is_download: link.download,
    };
    let shared = call!(auth.scheduler, share, request).await?;

    let gateway = url_used_by_caller(&state.config.url, &uri, &headers);
    let mut urls = api::urls(&gateway, state.config.rtsp_port, &name, &shared.ticket);
    // A proxy that ends TLS must be reached by https, or the link would cross the network in the
    // clear.
    if is_behind_tls(&headers) {
        for url in [&mut urls.mp4, &mut urls.hls] {
            *url = url.replacen("http://", "https://", 1);
        }
    }
    let expires = Timestamp(WallTime(shared.expires));
    let links = if link.download {
        Links {
            mp4: urls.mp4 + "&download",
            hls: None,
            rtsp: None,
            expires,
        }
    } else {
        Links {
            mp4: urls.mp4,
            hls: Some(urls.hls),
            rtsp: urls.rtsp,
            expires,
        }
    };
    json_response(StatusCode::CREATED, &links)
}

/// The gateway's URL with the host that the caller used. Behind a published port, that differs from
/// the gateway's `own_url`.
fn url_used_by_caller(own_url: &str, uri: &Uri, headers: &HeaderMap) -> String {
    let authority = uri.authority().map(|authority| authority.as_str());
    let scheme = own_url.split(':').next().unwrap_or_default();
    match header_of(headers, header::HOST).or(authority) {
        Some(host) => format!("{scheme}://{host}"),
        None => own_url.into(),
    }
}

/// Whether a reverse proxy says that the caller reached it over TLS.
fn is_behind_tls(headers: &HeaderMap) -> bool {
    let forwarded = header_of(headers, header::FORWARDED).unwrap_or_default();
    let protocol = header_of(headers, HeaderName::from_static("x-forwarded-proto"));
    forwarded.to_lowercase().contains("proto=https")
        || protocol.is_some_and(|text| text.starts_with("https"))
}
