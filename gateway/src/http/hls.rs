//! The routes of HLS, for stored footage and for live video.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::header;

use super::{AppState, Reply, memory};
use crate::api::{QualityQuery, RangeQuery, SegmentQuery, SessionQuery, StreamPath};
use crate::packaging::VideoRequest;

fn playlist_response(text: String) -> Response {
    (
        [(header::CONTENT_TYPE, "application/vnd.apple.mpegurl")],
        text,
    )
        .into_response()
}

fn media_response(body: impl Into<Body>) -> Response {
    ([(header::CONTENT_TYPE, "video/mp4")], body.into()).into_response()
}

/// HLS: live if there is no range
#[utoipa::path(
    get,
    path = "/api/v1/streams/{name}/index.m3u8",
    operation_id = "getPlaylist",
    tag = "Video",
    params(StreamPath, RangeQuery, QualityQuery),
    responses((
        status = 200,
        description = "The playlist.",
        content_type = "application/vnd.apple.mpegurl",
    )),
)]
pub async fn playlist(State(state): State<Arc<AppState>>, request: VideoRequest) -> Reply {
    request.query.allow(&[])?;
    let text = state
        .hls_sessions
        .playlist(&state.layouts, &state.live_playlists, &request)
        .await?;
    Ok(playlist_response(text))
}

/// A header that a playlist names
#[utoipa::path(
    get,
    path = "/api/v1/streams/{name}/init.mp4",
    operation_id = "getHeader",
    tag = "Video",
    params(StreamPath, RangeQuery, QualityQuery, SessionQuery, SegmentQuery),
    responses((status = 200, description = "The header.", content_type = "video/mp4")),
)]
pub async fn init_segment(State(state): State<Arc<AppState>>, request: VideoRequest) -> Reply {
    request.query.allow(&["session", "at"])?;
    let header = state
        .hls_sessions
        .init_segment(&state.layouts, &request)
        .await?;
    Ok(media_response(header))
}

/// A segment that a playlist names
#[utoipa::path(
    get,
    path = "/api/v1/streams/{name}/segment.m4s",
    operation_id = "getSegment",
    tag = "Video",
    params(StreamPath, RangeQuery, QualityQuery, SessionQuery, SegmentQuery),
    responses((status = 200, description = "The segment.", content_type = "video/mp4")),
)]
pub async fn segment(State(state): State<Arc<AppState>>, request: VideoRequest) -> Reply {
    request.query.allow(&["session", "at"])?;
    let segment = state.hls_sessions.segment(&state.layouts, &request).await?;
    let length = segment
        .size
        .map(|size| [(header::CONTENT_LENGTH, size.to_string())]);
    let body = memory::hold_until_sent(Body::from_stream(segment.fragments), segment.memory);
    Ok((length, media_response(body)).into_response())
}

/// The live playlist that index.m3u8 names; no link opens it
#[utoipa::path(
    get,
    path = "/api/v1/streams/{name}/live.m3u8",
    operation_id = "getLivePlaylist",
    tag = "Video",
    params(StreamPath, RangeQuery, QualityQuery),
    responses((
        status = 200,
        description = "The playlist.",
        content_type = "application/vnd.apple.mpegurl",
    )),
)]
pub async fn live_playlist(State(state): State<Arc<AppState>>, request: VideoRequest) -> Reply {
    request.query.allow(&[])?;
    let text = state.live_playlists.playlist(&request).await?;
    Ok(playlist_response(text))
}

/// A header that the live playlist names
#[utoipa::path(
    get,
    path = "/api/v1/streams/{name}/live.mp4",
    operation_id = "getLiveHeader",
    tag = "Video",
    params(StreamPath, RangeQuery, QualityQuery, SegmentQuery),
    responses((status = 200, description = "The header.", content_type = "video/mp4")),
)]
pub async fn live_init_segment(State(state): State<Arc<AppState>>, request: VideoRequest) -> Reply {
    request.query.allow(&["at"])?;
    let header = state.live_playlists.init_segment(&request).await?;
    Ok(media_response(header))
}

/// A segment that the live playlist names
#[utoipa::path(
    get,
    path = "/api/v1/streams/{name}/live.m4s",
    operation_id = "getLiveSegment",
    tag = "Video",
    params(StreamPath, RangeQuery, QualityQuery, SegmentQuery),
    responses((status = 200, description = "The segment.", content_type = "video/mp4")),
)]
pub async fn live_segment(State(state): State<Arc<AppState>>, request: VideoRequest) -> Reply {
    request.query.allow(&["at"])?;
    let segment = state.live_playlists.segment(&request).await?;
    Ok(media_response(segment))
}
