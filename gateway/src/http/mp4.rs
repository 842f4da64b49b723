//! The route `video.mp4`: a range of footage as one file, with byte ranges.

use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use stagger_presentation_client::{Download, MemoryReservation, Position, Priority};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::{AppState, Reply, header_of, memory};
use crate::api::{DownloadQuery, QualityQuery, RangeQuery, StreamPath};
use crate::error::Error;
use crate::packaging::{Mp4File, Mp4Layout, VideoRequest};
use crate::params::percent_encode;

/// The header that counts the parts of the range for which the file has no footage.
const GAPS: HeaderName = HeaderName::from_static("stagger-gaps");

/// A file that has been admitted, and is ready to send.
struct OpenFile {
    file: Mp4File,
    /// The bytes that the `Range` header asks for; `None` for the whole file.
    requested: Option<Range<u64>>,
    /// Whether the request is for some bytes of a file that will differ by the next request.
    needs_redirect: bool,
    download: Download,
    memory: MemoryReservation,
}

/// Fragmented MP4, with byte ranges
///
/// The header Stagger-Gaps counts the parts of the range that the file lacks, and its chapters and
/// subtitles show them. A range in which the codec changes is refused.
#[utoipa::path(
    get,
    path = "/api/v1/streams/{name}/video.mp4",
    operation_id = "getMp4",
    tag = "Video",
    params(StreamPath, RangeQuery, QualityQuery, DownloadQuery),
    responses(
        (status = 200, description = "The whole file.", content_type = "video/mp4"),
        (status = 206, description = "The bytes that Range asked for.", content_type = "video/mp4"),
    ),
)]
pub async fn video(
    State(state): State<Arc<AppState>>,
    method: Method,
    headers: HeaderMap,
    request: VideoRequest,
) -> Reply {
    request.query.allow(&["download"])?;
    let is_export = request.query.get("download").is_some();
    let has_body = method == Method::GET;
    let open = |layout| open_file(layout, &request, &headers, is_export, has_body);
    let OpenFile {
        file,
        requested,
        needs_redirect,
        download,
        memory,
    } = state.layouts.open_first(&request, open).await?;
    if needs_redirect {
        return Ok(redirect_to_fixed_range(request, &file.layout));
    }

    let size = file.size();
    let mut status = StatusCode::OK;
    let mut fields = HeaderMap::new();
    let mut set = |name, value: String| {
        if let Ok(value) = HeaderValue::from_bytes(value.as_bytes()) {
            fields.insert::<HeaderName>(name, value);
        }
    };
    if let Some(bytes) = &requested {
        if bytes.is_empty() {
            set(header::CONTENT_RANGE, format!("bytes */{size}"));
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, fields).into_response());
        }
        status = StatusCode::PARTIAL_CONTENT;
        set(
            header::CONTENT_RANGE,
            format!("bytes {}-{}/{size}", bytes.start, bytes.end - 1),
        );
    }
    let bytes = requested.unwrap_or(0..size);
    set(header::CONTENT_TYPE, "video/mp4".into());
    set(
        header::CONTENT_LENGTH,
        (bytes.end - bytes.start).to_string(),
    );
    set(header::ACCEPT_RANGES, "bytes".into());
    set(header::ETAG, file.etag());
    set(
        header::CONTENT_DISPOSITION,
        disposition(&file.file_name(), is_export),
    );
    set(GAPS, file.gap_count().to_string());

    let (sender, chunks) = mpsc::channel(1);
    if has_body {
        tokio::spawn(file.send(bytes, download, sender));
    }
    let body = memory::hold_until_sent(Body::from_stream(ReceiverStream::new(chunks)), memory);
    Ok((status, fields, body).into_response())
}

/// Builds the file of `layout`, and reserves the memory and the disk time to send it.
async fn open_file(
    layout: Arc<Mp4Layout>,
    request: &VideoRequest,
    headers: &HeaderMap,
    is_export: bool,
    has_body: bool,
) -> Result<OpenFile, Error> {
    let file = Mp4File::new(layout.clone())?;
    let is_unchanged = header_of(headers, header::IF_RANGE).is_none_or(|tag| tag == file.etag());
    let requested = header_of(headers, header::RANGE)
        .filter(|_| is_unchanged)
        .and_then(|range| byte_range(range, file.size()));
    let bytes = requested.clone().unwrap_or(0..file.size());
    let parts = file.parts(&bytes);

    let priority = if is_export {
        Priority::BestEffort
    } else {
        Priority::Viewer
    };
    let memory = request
        .client
        .budget()
        .reserve(priority, file.memory_bytes(&bytes))?;
    let mut download = layout.download(&request.client, parts.end.saturating_sub(1), is_export);

    let will_grow =
        layout.index.is_growing && request.params.to != Some(Position::At(layout.range.end));
    let needs_redirect = requested.is_some() && (!request.params.is_fixed || will_grow);
    // The first block is read before the status line is sent, so that a refusal can be reported
    // there.
    if has_body && !parts.is_empty() && !needs_redirect {
        download.block(layout.parts[parts.start].entry).await?;
    }
    Ok(OpenFile {
        file,
        requested,
        needs_redirect,
        download,
        memory,
    })
}

/// Sends a player to the range as it is now, so that all its requests get bytes of the same file.
fn redirect_to_fixed_range(request: VideoRequest, layout: &Mp4Layout) -> Response {
    let location = format!("video.mp4?{}", request.query.with_range(&layout.range));
    // ffmpeg remembers a redirect only if it may be cached, and `Vary` keeps browsers from caching
    // it.
    let caching = [
        (header::CACHE_CONTROL, "private, max-age=86400"),
        (header::VARY, "*"),
    ];
    (
        StatusCode::TEMPORARY_REDIRECT,
        caching,
        [(header::LOCATION, location)],
    )
        .into_response()
}

/// The value of `Content-Disposition`. `curl -J` reads only the first form of the name, and
/// browsers the second.
fn disposition(name: &str, is_export: bool) -> String {
    let kind = if is_export { "attachment" } else { "inline" };
    let encoded = percent_encode(name);
    format!("{kind}; filename=\"{name}\"; filename*=UTF-8''{encoded}")
}

/// The bytes that a `Range` header asks of a file of `size` bytes. Several ranges, or a malformed
/// one, give `None`: they are answered with the whole file, as RFC 9110 allows.
fn byte_range(header: &str, size: u64) -> Option<Range<u64>> {
    match header.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", count) => Some(size.saturating_sub(count.parse().ok()?)..size),
        (first, "") => Some(first.parse().ok()?..size),
        (first, last) => {
            let first: u64 = first.parse().ok()?;
            let last: u64 = last.parse().ok()?;
            (first <= last).then_some(first..last.saturating_add(1).min(size))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn byte_ranges_are_read_as_the_standard_has_them() {
        for (header, expected) in [
            ("bytes=0-", Some(0..100)),
            ("bytes=10-19", Some(10..20)),
            ("bytes=90-18446744073709551615", Some(90..100)),
            ("bytes=-30", Some(70..100)),
            ("bytes=-500", Some(0..100)),
            ("bytes=100-", Some(100..100)),
            ("bytes=5-4", None),
            ("bytes=0-1,5-6", None),
            ("frames=0-1", None),
        ] {
            assert_eq!(byte_range(header, 100), expected, "{header}");
        }
    }
}
