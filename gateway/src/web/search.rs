//! The routes that the analytics answer: searches and scenes.

use std::str::FromStr;

use axum::extract::Path;
use bytes::Bytes;
use http::{StatusCode, Uri};
use serde_json::Value;
use stagger_proto::v1;
use stagger_rpc::invalid;
use stagger_tracking::geometry::parse_points;
use tonic::Status;

use super::api::{answer, read, time};
use super::{Caller, Reply};
use crate::asked::Query;
use crate::json;

const PARAMETERS: [&str; 14] = [
    "stream",
    "from",
    "to",
    "object",
    "label",
    "region",
    "place",
    "direction",
    "faster_than",
    "slower_than",
    "event",
    "like",
    "limit",
    "page",
];

fn number<T: FromStr>(query: &Query, name: &str) -> Result<Option<T>, Status> {
    query
        .get(name)
        .map(|text| {
            text.parse()
                .map_err(|_| invalid(format!("{name}: write a number")))
        })
        .transpose()
}

pub async fn search(Caller(pass): Caller, uri: Uri) -> Reply {
    let query = Query::parse(uri.query());
    query.allow_only(&PARAMETERS)?;
    let text = |name| query.get(name).unwrap_or_default().to_owned();
    let moment = |name| {
        query
            .get(name)
            .map(|text| time(name, text).map(|time| time.0))
            .transpose()
    };
    let places = |name| {
        let points = parse_points(&text(name).replace('+', " "))
            .map_err(|why| invalid(format!("{name}: {why}")))?;
        Ok::<_, Status>(
            points
                .into_iter()
                .map(|[x, y]| v1::Place { x, y })
                .collect(),
        )
    };
    let request = v1::SearchRequest {
        streams: query.all("stream"),
        from: moment("from")?,
        to: moment("to")?,
        object: number(&query, "object")?,
        label: text("label"),
        region: places("region")?,
        place: text("place"),
        direction: text("direction"),
        faster_than: number(&query, "faster_than")?,
        slower_than: number(&query, "slower_than")?,
        event: text("event"),
        like: places("like")?,
        limit: number(&query, "limit")?.unwrap_or(0),
        page: text("page"),
    };
    answer(
        StatusCode::OK,
        &json::hits(
            pass.scheduler
                .analytics()
                .await?
                .search(request)
                .await?
                .get_ref(),
        ),
    )
}

fn shown(scene: &v1::Scene) -> Reply {
    answer(StatusCode::OK, &read(scene.json.as_bytes())?)
}

pub async fn scene(Caller(pass): Caller, Path(stream): Path<String>) -> Reply {
    shown(
        pass.scheduler
            .analytics()
            .await?
            .get_scene(v1::SceneRequest { stream })
            .await?
            .get_ref(),
    )
}

pub async fn set_scene(Caller(pass): Caller, Path(stream): Path<String>, body: Bytes) -> Reply {
    let json = read::<Value>(&body)?.to_string();
    shown(
        pass.scheduler
            .analytics()
            .await?
            .set_scene(v1::Scene { stream, json })
            .await?
            .get_ref(),
    )
}
