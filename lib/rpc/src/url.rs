//! The URLs of nodes.

use stagger_model::Invalid;

/// Checks the URL of a node, and adds `http://` if it has no scheme.
pub fn node_url(text: &str) -> Result<String, Invalid> {
    let text = text.trim().trim_end_matches('/');
    let url = if text.contains("://") {
        text.to_owned()
    } else {
        format!("http://{text}")
    };
    let is_valid = url.parse::<http::Uri>().is_ok_and(|uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.host().is_some_and(|host| !host.is_empty())
            && uri.port().is_some()
            && uri.path() == "/"
    });
    // The error does not quote the text, which may be a camera's URL with its password.
    if !is_valid || url.contains('@') {
        return Err(Invalid(
            "a node's URL is HOST:PORT, perhaps after http:// or https://, as in \
             http://127.0.0.1:7400"
                .into(),
        ));
    }
    Ok(url)
}

/// The `HOST:PORT` part of a node's URL.
pub fn host_and_port(url: &str) -> &str {
    url.split_once("://").map_or(url, |(_scheme, rest)| rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn node_urls_need_a_port_but_not_a_scheme() {
        assert_eq!(node_url(" host:7400/ ").unwrap(), "http://host:7400");
        assert_eq!(node_url("http://[::1]:7400").unwrap(), "http://[::1]:7400");
        for text in [
            "",
            "host",
            "rtsp://host:554",
            "http://a:b@host:1",
            "http://host:1/path",
        ] {
            assert!(node_url(text).is_err(), "{text}");
        }
    }
}
