//! The JSON routes. Times and settings are written as they are for commands.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::response::IntoResponse;
use bytes::Bytes;
use http::{HeaderMap, StatusCode, Uri, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use stagger_model::types::units::parse_duration;
use stagger_model::{BytesPerSecond, HoldId, StreamName, WallTime};
use stagger_presentation_client::Position;
use stagger_proto::v1;
use stagger_rpc::{ask, invalid, now};
use tonic::Status;

use super::{Caller, Reply, Site, header_of};
use crate::asked::{Query, position};
use crate::{json, link};

pub fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T, Status> {
    serde_json::from_slice(body)
        .map_err(|error| invalid(format!("the request's JSON is wrong: {error}")))
}

pub fn answer(status: StatusCode, value: &Value) -> Reply {
    Ok((
        status,
        [(header::CONTENT_TYPE, "application/json")],
        format!("{value}\n"),
    )
        .into_response())
}

fn duration(field: &str, text: &str) -> Result<Duration, Status> {
    parse_duration(text).map_err(|why| invalid(format!("{field}: {why}")))
}

pub fn time(field: &str, text: &str) -> Result<WallTime, Status> {
    match position(field, text)? {
        Position::At(time) => Ok(time),
        Position::AfterStart(_) => Err(invalid(format!("{field}: give a time, and not an offset"))),
    }
}

pub async fn status(Caller(pass): Caller) -> Reply {
    let mut status = json::status(&ask!(pass.scheduler, status, v1::StatusRequest {}).await?);
    status["time"] = json::time(now()).into();
    answer(StatusCode::OK, &status)
}

pub async fn listing(
    State(site): State<Arc<Site>>,
    Caller(pass): Caller,
    Path(name): Path<String>,
    uri: Uri,
) -> Reply {
    let query = Query::parse(uri.query());
    let end = |field| {
        query
            .get(field)
            .map(|text| position(field, text))
            .transpose()
    };
    let from = end("from")?;
    let to = end("to")?;
    let _turn = site.surveys.acquire().await;
    let stream = ask!(
        pass.scheduler,
        describe,
        v1::StreamRequest { name: name.clone() }
    )
    .await?;
    let timeline = pass.client.timeline_between(&name, from, to).await?;
    answer(StatusCode::OK, &json::listing(&stream, &timeline))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewCamera {
    name: String,
    url: String,
    sub_url: Option<String>,
    rate: Option<String>,
    keep: Option<String>,
    scan: Option<String>,
}

pub async fn add_camera(Caller(pass): Caller, body: Bytes) -> Reply {
    let NewCamera {
        name,
        url,
        sub_url,
        rate,
        keep,
        scan,
    } = read(&body)?;
    let name: StreamName = name.parse().map_err(invalid)?;
    let rate = rate
        .map(|rate| rate.parse::<BytesPerSecond>())
        .transpose()
        .map_err(|why| invalid(format!("rate: {why}")))?;
    let keep = keep.map(|keep| duration("keep", &keep)).transpose()?;
    let before = ask!(
        pass.scheduler,
        locate,
        v1::StreamRequest {
            name: name.to_string()
        }
    );
    if keep.is_some() && before.await.is_ok_and(|before| !before.takes.is_empty()) {
        let why = format!(
            "\"{name}\" has footage, which this could delete; leave `keep` out, and change it with `stagger set`"
        );
        return Err(Status::already_exists(why).into());
    }
    let (bytes_per_second, keep_seconds) =
        (rate.map(|rate| rate.0), keep.map(|keep| keep.as_secs()));
    let settings = Some(v1::StreamSettings {
        bytes_per_second,
        keep_seconds,
        scan,
        ..Default::default()
    });
    let added = ask!(
        pass.scheduler,
        add_camera,
        v1::AddCameraRequest {
            name: name.to_string(),
            url,
            settings,
            wait: false
        }
    )
    .await?;
    let (stream, mut camera) = (
        added.stream.unwrap_or_default(),
        added.camera.unwrap_or_default(),
    );
    if let Some(url) = sub_url {
        let request = v1::AddCameraRequest {
            name: format!("{name}/sub"),
            url,
            settings: None,
            wait: false,
        };
        let failure = ask!(pass.scheduler, add_camera, request).await.err();
        camera
            .warnings
            .extend(failure.map(|why| format!("its sub-stream was not added: {}", why.message())));
    }
    answer(
        StatusCode::CREATED,
        &json!({"stream": json::stream(&stream), "tracks": camera.tracks, "warnings": camera.warnings}),
    )
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewHold {
    from: String,
    to: String,
    #[serde(default)]
    reason: String,
}

pub async fn add_hold(Caller(pass): Caller, Path(name): Path<String>, body: Bytes) -> Reply {
    let NewHold { from, to, reason } = read(&body)?;
    let request = v1::AddHoldRequest {
        name: name.clone(),
        from: time("from", &from)?.0,
        to: time("to", &to)?.0,
        reason,
        ..Default::default()
    };
    let added = pass.client.hold(request).await?;
    // A person's hold has one range.
    let hold = json::hold(&name, &added.hold.unwrap_or_default()).pop();
    answer(
        StatusCode::CREATED,
        &json!({"hold": hold, "warnings": added.warnings}),
    )
}

pub async fn remove_hold(Caller(pass): Caller, Path(id): Path<String>) -> Reply {
    let id: HoldId =
        serde_json::from_value(id.into()).map_err(|_| invalid("that is not a hold's id"))?;
    ask!(
        pass.scheduler,
        remove_hold,
        v1::RemoveHoldRequest { id: id.0 }
    )
    .await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewLink {
    from: String,
    to: String,
    expires: Option<String>,
    #[serde(default)]
    download: bool,
}

pub async fn share(
    State(site): State<Arc<Site>>,
    Caller(pass): Caller,
    Path(name): Path<String>,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Reply {
    let NewLink {
        from,
        to,
        expires,
        download,
    } = read(&body)?;
    let expires = now() + duration("expires", expires.as_deref().unwrap_or("1d"))?;
    let request = v1::ShareRequest {
        name: name.clone(),
        from: time("from", &from)?.0,
        to: time("to", &to)?.0,
        expires: expires.0,
        is_download: download,
    };
    let shared = ask!(pass.scheduler, share, request).await?;
    // The address that has worked for the caller, which behind a published port is not its own.
    let host =
        header_of(&headers, header::HOST).or(uri.authority().map(|authority| authority.as_str()));
    let own_scheme = site.gateway.url.split(':').next().unwrap_or_default();
    let gateway = host.map_or(site.gateway.url.clone(), |host| {
        format!("{own_scheme}://{host}")
    });
    let mut urls = link::urls(&gateway, site.rtsp_port, &name, &shared.ticket);
    // A proxy that ends TLS is reached by https, or the link would cross the network in the clear.
    if is_behind_tls(&headers) {
        for url in [&mut urls.mp4, &mut urls.hls] {
            *url = url.replacen("http://", "https://", 1);
        }
    }
    let expires = json::time(WallTime(shared.expires));
    let links = match download {
        true => {
            json!({"mp4": format!("{}&download", urls.mp4), "hls": null, "rtsp": null, "expires": expires})
        }
        false => json!({"mp4": urls.mp4, "hls": urls.hls, "rtsp": urls.rtsp, "expires": expires}),
    };
    answer(StatusCode::CREATED, &links)
}

fn is_behind_tls(headers: &HeaderMap) -> bool {
    let forwarded = header_of(headers, header::FORWARDED).unwrap_or_default();
    let protocol = header_of(
        headers,
        header::HeaderName::from_static("x-forwarded-proto"),
    );
    forwarded.to_lowercase().contains("proto=https")
        || protocol.is_some_and(|text| text.starts_with("https"))
}
