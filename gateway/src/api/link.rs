//! The URLs of a share link.

use serde::Serialize;
use utoipa::ToSchema;

use super::Timestamp;
use crate::auth::encode_link;
use crate::params::percent_encode;

/// Signed URLs that play one range of one stream, with no token.
#[derive(Debug, Serialize, ToSchema)]
pub struct Links {
    pub mp4: String,
    /// The HLS playlist. Null only for a download.
    #[schema(required)]
    pub hls: Option<String>,
    /// The RTSP URL. Null for a download, or if the gateway does not serve RTSP.
    #[schema(required)]
    pub rtsp: Option<String>,
    pub expires: Timestamp,
}

/// One share link, as a URL for each kind of player.
pub struct Urls {
    pub mp4: String,
    pub hls: String,
    /// The RTSP URL; `None` if the gateway's RTSP port is not known.
    pub rtsp: Option<String>,
}

/// Builds the URLs that play a signed `ticket`. `gateway` is `http://HOST:PORT` or
/// `https://HOST:PORT`.
pub fn urls(gateway: &str, rtsp_port: Option<u16>, stream: &str, ticket: &[u8]) -> Urls {
    let name = percent_encode(stream);
    let link = encode_link(ticket);
    let uri = gateway.parse::<http::Uri>().ok();
    let host = uri.as_ref().and_then(http::Uri::host);
    let scheme = if gateway.starts_with("https") {
        "rtsps"
    } else {
        "rtsp"
    };
    Urls {
        mp4: format!("{gateway}/api/v1/streams/{name}/video.mp4?link={link}"),
        hls: format!("{gateway}/api/v1/streams/{name}/index.m3u8?link={link}"),
        rtsp: host
            .zip(rtsp_port)
            .map(|(host, port)| format!("{scheme}://{host}:{port}/{name}?link={link}")),
    }
}
