//! The JSON routes that the analytics answer: searches and scenes.

use std::str::FromStr;

use axum::extract::Path;
use bytes::Bytes;
use http::{StatusCode, Uri};
use serde_json::Value;
use stagger_proto::v1;
use stagger_tracking::geometry::parse_points;
use utoipa::IntoParams;

use super::Reply;
use super::json::{json_response, parse_json};
use crate::api::{Hits, Scene, SearchQuery, StreamPath};
use crate::auth::AuthContext;
use crate::error::Error;
use crate::params::{Query, parse_wall_time};

/// Tracks or events, newest first, each with its clip
#[utoipa::path(
    get,
    path = "/api/v1/search",
    operation_id = "search",
    tag = "API",
    params(SearchQuery),
    responses((status = 200, description = "One page of results.", body = Hits)),
)]
pub async fn search(auth: AuthContext, uri: Uri) -> Reply {
    let request = search_request(&Query::parse(uri.query()))?;
    let mut analytics = auth.scheduler.analytics().await?;
    let reply = analytics.search(request).await?;
    json_response(StatusCode::OK, &Hits::from(reply.get_ref()))
}

fn search_request(query: &Query) -> Result<v1::SearchRequest, Error> {
    let described = SearchQuery::into_params(|| None);
    let names: Vec<_> = described.iter().map(|each| each.name.as_str()).collect();
    query.allow_only(&names)?;

    let text = |name| query.get(name).unwrap_or_default().to_owned();
    Ok(v1::SearchRequest {
        streams: query.all("stream"),
        from: time_nanos(query, "from")?,
        to: time_nanos(query, "to")?,
        object: number(query, "object")?,
        label: text("label"),
        region: points(query, "region")?,
        place: text("place"),
        direction: text("direction"),
        faster_than: number(query, "faster_than")?,
        slower_than: number(query, "slower_than")?,
        event: text("event"),
        like: points(query, "like")?,
        limit: number(query, "limit")?.unwrap_or(0),
        page: text("page"),
    })
}

fn number<T: FromStr>(query: &Query, name: &str) -> Result<Option<T>, Error> {
    let number = query.get(name).map(str::parse).transpose();
    number.map_err(|_| Error::Invalid(format!("{name}: write a number")))
}

/// The parameter `name` as a wall time, in nanoseconds since 1970.
fn time_nanos(query: &Query, name: &str) -> Result<Option<i64>, Error> {
    let time = query.get(name).map(|text| parse_wall_time(name, text));
    Ok(time.transpose()?.map(|time| time.0))
}

/// The parameter `name` as points in the picture; none if it is left out.
fn points(query: &Query, name: &str) -> Result<Vec<v1::Place>, Error> {
    let text = query.get(name).unwrap_or_default().replace('+', " ");
    let points = parse_points(&text).map_err(|why| Error::Invalid(format!("{name}: {why}")))?;
    Ok(points
        .into_iter()
        .map(|[x, y]| v1::Place { x, y })
        .collect())
}

/// A camera's masks, zones, lines and rules
#[utoipa::path(
    get,
    path = "/api/v1/streams/{name}/scene",
    operation_id = "getScene",
    tag = "API",
    params(StreamPath),
    responses((status = 200, description = "The scene.", body = Scene)),
)]
pub async fn scene(auth: AuthContext, Path(stream): Path<String>) -> Reply {
    let mut analytics = auth.scheduler.analytics().await?;
    let reply = analytics.get_scene(v1::SceneRequest { stream }).await?;
    scene_response(reply.get_ref())
}

/// Replace a camera's masks, zones, lines and rules
#[utoipa::path(
    put,
    path = "/api/v1/streams/{name}/scene",
    operation_id = "setScene",
    tag = "API",
    params(StreamPath),
    request_body = Scene,
    responses((status = 200, description = "The scene as it is now.", body = Scene)),
)]
pub async fn set_scene(auth: AuthContext, Path(stream): Path<String>, body: Bytes) -> Reply {
    let json = parse_json::<Value>(&body)?.to_string();
    let mut analytics = auth.scheduler.analytics().await?;
    let reply = analytics.set_scene(v1::Scene { stream, json }).await?;
    scene_response(reply.get_ref())
}

fn scene_response(scene: &v1::Scene) -> Reply {
    json_response(StatusCode::OK, &parse_json::<Value>(scene.json.as_bytes())?)
}
