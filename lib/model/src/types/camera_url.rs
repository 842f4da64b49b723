//! Redacts the secrets in a camera's URL.
//!
//! Some makers put a camera's access key in the URL's path, with nothing to mark it as a key. So
//! everything after the host is treated as a password.

/// The placeholder for a redacted part of a URL.
pub const REDACTED: &str = "***";

/// Redacts everything after the host in each camera URL in `text`. Passwords must already be
/// redacted.
pub fn redact_paths(text: &str) -> String {
    let words: Vec<_> = text.split(' ').map(redact_path).collect();
    words.join(" ")
}

/// Redacts everything after the host if `word` is a camera's URL, keeping a trailing comma.
fn redact_path(word: &str) -> String {
    let is_cameras = |scheme: &str| scheme.starts_with("rtsp") || scheme == "onvif";
    let Some((scheme, rest)) = word
        .split_once("://")
        .filter(|(scheme, _)| is_cameras(scheme))
    else {
        return word.into();
    };
    let (rest, comma) = rest
        .strip_suffix(',')
        .map_or((rest, ""), |rest| (rest, ","));
    let host_start = rest.find(&format!("{REDACTED}@")).unwrap_or(0);
    let path = rest[host_start..]
        .find(['/', '?', '#'])
        .map(|at| rest.split_at(host_start + at));
    match path {
        Some((place, path)) if path != "/" => format!("{scheme}://{place}/{REDACTED}{comma}"),
        _ => word.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_past_a_cameras_host_is_shown() {
        for (text, expected) in [
            ("rtsp://192.0.2.1:7447/Xk3Tq9", "rtsp://192.0.2.1:7447/***"),
            ("rtspt://a/b:***@cam?key=1", "rtspt://a/b:***@cam/***"),
            (
                "camera rtsp://cam/key, rate 1 Mbps",
                "camera rtsp://cam/***, rate 1 Mbps",
            ),
            ("onvif://admin:***@cam", "onvif://admin:***@cam"),
            (
                "a node at http://host:7400/x",
                "a node at http://host:7400/x",
            ),
        ] {
            assert_eq!(redact_paths(text), expected);
            assert_eq!(redact_paths(expected), expected);
        }
    }
}
