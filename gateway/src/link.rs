//! The URLs of a signed link.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use crate::asked::encode;

pub struct Urls {
    pub mp4: String,
    pub hls: String,
    pub rtsp: Option<String>,
}

/// `gateway` is as in `http://HOST:PORT`, or the same with `https`.
pub fn urls(gateway: &str, rtsp_port: Option<u16>, stream: &str, ticket: &[u8]) -> Urls {
    let (name, link) = (encode(stream), BASE64_URL_SAFE_NO_PAD.encode(ticket));
    let host = gateway
        .parse::<http::Uri>()
        .ok()
        .and_then(|uri| uri.host().map(str::to_owned));
    let rtsp = if gateway.starts_with("https") {
        "rtsps"
    } else {
        "rtsp"
    };
    Urls {
        mp4: format!("{gateway}/api/v1/streams/{name}/video.mp4?link={link}"),
        hls: format!("{gateway}/api/v1/streams/{name}/index.m3u8?link={link}"),
        rtsp: host
            .zip(rtsp_port)
            .map(|(host, port)| format!("{rtsp}://{host}:{port}/{name}?link={link}")),
    }
}

pub(crate) fn ticket(link: &str) -> Vec<u8> {
    BASE64_URL_SAFE_NO_PAD.decode(link).unwrap_or_default()
}
