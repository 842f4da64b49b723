//! A camera's URL, split into its location and its credentials.
//!
//! People paste passwords as they are, with `@`, `/`, `#` and `%` in them, so the credentials are
//! cut out before a URL parser sees the rest. Nothing here ever prints a password.

use std::fmt;

use percent_encoding::percent_decode_str;
use stagger_model::types::camera_url::REDACTED;
use url::Url;

use crate::CameraError;

const MAX_URL_BYTES: usize = 2048;

// The messages for a URL that cannot be used.
const NO_SCHEME: &str = "the url must start with rtsp://, as in rtsp://user:password@host/path";
const HTTP: &str = "this is a web address; use the camera's rtsp:// url, or write onvif:// to \
                    ask the camera for it";
const TLS: &str = "rtsps:// is not supported; use the camera's rtsp:// url, usually on port 554";
const OTHER_SCHEME: &str =
    "only rtsp:// and onvif:// are supported; look up the url in the camera's manual";
const NO_HOST: &str = "the url has no host; write it as rtsp://user:password@host/path";
const BAD_HOST: &str = "the url's host is not valid; give a name, an ipv4 address or [ipv6]";
const BAD_PORT: &str =
    "the url's port is not a number from 1 to 65535; write rtsp://user:password@host:554/path";
const CONTROL: &str = "the url holds a line break or control character; type it on one line";
const TOO_LONG: &str = "the url is over 2048 bytes long; check what was pasted";
const AMBIGUOUS: &str = "it is unclear where the url's password ends; \
    write @ as %40 in the password and the path, and / as %2f and ? as %3f in the password";

/// Endings of the parameter names under which cameras take a secret in the path or query.
const SECRET_NAMES: [&str; 10] = [
    "password", "passwd", "pass", "pas", "pwd", "psw", "token", "secret", "auth", "key",
];

/// A user name and a password. It has no `Debug`, so that it cannot be logged.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub username: String,
    pub password: String,
}

/// How to reach a camera's stream, as the scheme of its URL says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    /// RTSP over TCP if the camera accepts that, and else over UDP.
    Rtsp,
    RtspOverTcp,
    RtspOverUdp,
    /// The camera is asked for its RTSP URL.
    Onvif,
}

const SCHEMES: [(&str, Scheme); 4] = [
    ("rtsp", Scheme::Rtsp),
    ("rtspt", Scheme::RtspOverTcp),
    ("rtspu", Scheme::RtspOverUdp),
    ("onvif", Scheme::Onvif),
];

/// A checked URL. `Display` and `Debug` hide its password, and all that follows its host.
#[derive(Clone, PartialEq, Eq)]
pub struct CameraUrl {
    scheme: Scheme,
    /// The URL without its credentials, and with `rtsp://` for any scheme.
    location: Url,
    /// The credentials as they were typed, with no escapes decoded.
    credentials: Option<Credentials>,
}

impl CameraUrl {
    /// Parses an `rtsp://`, `rtspt://`, `rtspu://` or `onvif://` URL as a person typed it.
    pub fn parse(text: &str) -> Result<Self, CameraError> {
        Self::parse_trimmed(text.trim()).map_err(CameraError::BadUrl)
    }

    /// Parses the address of an ONVIF camera, which needs no scheme and may be its web address.
    pub fn parse_device(text: &str) -> Result<Self, CameraError> {
        let has_scheme = |(scheme, _): &(&str, &str)| scheme.chars().all(char::is_alphabetic);
        let remainder = match text.trim().split_once("://").filter(has_scheme) {
            Some((scheme, remainder))
                if ["http", "onvif"].contains(&&*scheme.to_ascii_lowercase()) =>
            {
                remainder
            }
            Some(_) => {
                return Err(CameraError::BadUrl(
                    "give the camera's onvif address, as in user:password@192.0.2.10:80",
                ));
            }
            None => text.trim(),
        };
        Self::parse(&format!("onvif://{remainder}"))
    }

    fn parse_trimmed(text: &str) -> Result<Self, &'static str> {
        if text.len() > MAX_URL_BYTES {
            return Err(TOO_LONG);
        }
        if text.contains(char::is_control) {
            return Err(CONTROL);
        }
        let (scheme, rest) = text.split_once("://").ok_or(NO_SCHEME)?;
        let scheme = match scheme.to_ascii_lowercase().as_str() {
            "rtsps" => return Err(TLS),
            "http" | "https" => return Err(HTTP),
            name => {
                let &(_, scheme) = SCHEMES
                    .iter()
                    .find(|&&(known, _)| known == name)
                    .ok_or(OTHER_SCHEME)?;
                scheme
            }
        };
        let (credentials, remainder) = split_credentials(rest)?;
        let location = Url::parse(&format!("rtsp://{remainder}")).map_err(|_| BAD_HOST)?;
        let credentials = credentials
            .filter(|credentials| !credentials.is_empty())
            .map(|credentials| {
                let (username, password) = credentials.split_once(':').unwrap_or((credentials, ""));
                Credentials {
                    username: username.into(),
                    password: password.into(),
                }
            });
        Ok(Self {
            scheme,
            location,
            credentials,
        })
    }

    pub(crate) fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// The host name or address, in brackets if it is IPv6.
    pub(crate) fn host(&self) -> &str {
        self.location.host_str().unwrap_or_default()
    }

    /// The URL to follow for a redirect to `url`. The credentials are not passed on to another
    /// host.
    pub(crate) fn redirected(&self, url: &str) -> Option<Self> {
        let other = Self::parse(url)
            .ok()
            .filter(|other| other.scheme == Scheme::Rtsp)?;
        let credentials = other.credentials.clone().or(self
            .credentials
            .clone()
            .filter(|_| other.host() == self.host()));
        Some(Self {
            scheme: self.scheme,
            credentials,
            ..other
        })
    }

    /// The URL of a stream that this camera has named. Cameras often name themselves wrongly, as
    /// from behind a router, so only the port and the path are taken.
    pub(crate) fn stream_at(&self, url: &str) -> Option<Self> {
        let mut other = Self::parse(url)
            .ok()
            .filter(|other| other.scheme == Scheme::Rtsp)?;
        other.location.set_host(Some(self.host())).ok()?;
        Some(Self {
            credentials: self.credentials.clone().or(other.credentials),
            ..other
        })
    }

    /// The URL of the same camera's ONVIF service, at `port`. An `onvif://` URL is returned as it
    /// is.
    pub fn device_at(&self, port: u16) -> Option<Self> {
        if self.scheme == Scheme::Onvif {
            return Some(self.clone());
        }
        let device = Self::parse(&format!("onvif://{}:{port}", self.host())).ok()?;
        Some(Self {
            credentials: self.credentials.clone(),
            ..device
        })
    }

    pub(crate) fn location(&self) -> &Url {
        &self.location
    }

    /// The likelier reading of the credentials, and the other if there is one: `%23` in a password
    /// may stand for `#` or for itself. The order matters, as cameras lock out after a few
    /// failures.
    pub(crate) fn credential_candidates(&self) -> (Option<Credentials>, Option<Credentials>) {
        let Some(raw) = self.credentials.clone() else {
            return (None, None);
        };
        let decoded = unescape(&raw.username)
            .zip(unescape(&raw.password))
            .map(|(username, password)| Credentials { username, password })
            .filter(|decoded| *decoded != raw);
        // Someone who escapes a password escapes these first.
        if decoded.is_none() || raw.password.contains(['@', '/', '#', '?']) {
            (Some(raw), decoded)
        } else {
            (decoded, Some(raw))
        }
    }
}

/// Decodes percent escapes. `None` if that gives invalid UTF-8 or a control character.
fn unescape(text: &str) -> Option<String> {
    let decoded = percent_decode_str(text).decode_utf8().ok()?;
    (!decoded.contains(char::is_control)).then(|| decoded.into_owned())
}

/// Splits what follows the scheme into the credentials and the rest. A wrong guess would send a
/// password to the wrong host, so a URL with two readings is refused.
fn split_credentials(text: &str) -> Result<(Option<&str>, &str), &'static str> {
    let cuts = text
        .match_indices('@')
        .map(|(at, _)| (Some(&text[..at]), &text[at + 1..]));
    let mut problem = NO_HOST;
    for (credentials, remainder) in [(None, text)].into_iter().chain(cuts) {
        let (authority, path) =
            remainder.split_at(remainder.find(['/', '?']).unwrap_or(remainder.len()));
        if let Err(found) = check_authority(authority) {
            problem = found;
            continue;
        }
        // An `@` after an `=` is part of a parameter's value.
        return match path.split_once('@') {
            Some((before, _)) if !before.contains('=') => Err(AMBIGUOUS),
            _ => Ok((credentials, remainder)),
        };
    }
    Err(problem)
}

/// Checks a host with an optional port.
fn check_authority(authority: &str) -> Result<(), &'static str> {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !authority.ends_with(']') => (host, Some(port)),
        _ => (authority, None),
    };
    let is_name = host
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let is_ipv6 = host.starts_with('[') && url::Host::parse(host).is_ok();
    if host.is_empty() {
        Err(NO_HOST)
    } else if !is_name && !is_ipv6 {
        Err(BAD_HOST)
    } else if port.is_some_and(|port| !matches!(port.parse::<u16>(), Ok(1..))) {
        Err(BAD_PORT)
    } else {
        Ok(())
    }
}

/// Where the value of the first parameter that holds a secret starts.
fn find_secret(text: &str) -> Option<usize> {
    let lower = text.to_ascii_lowercase();
    let is_secret = |at: &usize| SECRET_NAMES.iter().any(|name| lower[..*at].ends_with(name));
    lower
        .match_indices('=')
        .map(|(at, _)| at)
        .find(is_secret)
        .map(|at| at + 1)
}

/// Where the next `&name=` starts. Any other `&` may belong to a password.
fn find_parameter(text: &str) -> Option<usize> {
    text.match_indices('&').map(|(at, _)| at).find(|at| {
        text[at + 1..]
            .trim_start_matches(|c: char| c.is_alphanumeric() || c == '_')
            .starts_with('=')
    })
}

impl CameraUrl {
    /// The URL with its path, and without whatever looks like a password. It is only for the person
    /// who has just given the camera's credentials, and needs the URL to add the camera.
    pub fn with_path(&self) -> String {
        let scheme = SCHEMES.iter().find(|&&(_, scheme)| scheme == self.scheme);
        let mut text = format!("{}://", scheme.map_or("", |&(name, _)| name));
        match &self.credentials {
            // A user name on its own is often a token.
            Some(credentials) if credentials.password.is_empty() => text += "***@",
            Some(credentials) => text += &format!("{}:***@", credentials.username),
            None => {}
        }
        let mut rest = self.location.as_str().trim_start_matches("rtsp://");
        while let Some(start) = find_secret(rest) {
            let (shown, secret) = rest.split_at(start);
            text += &format!("{shown}***");
            rest = find_parameter(secret).map_or("", |end| &secret[end..]);
        }
        text + rest
    }
}

impl fmt::Display for CameraUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut location = self.location.clone();
        let has_path = location.path().len() > 1
            || location.query().is_some()
            || location.fragment().is_some();
        location.set_path(if has_path { REDACTED } else { "" });
        location.set_query(None);
        location.set_fragment(None);
        f.write_str(
            &Self {
                location,
                ..self.clone()
            }
            .with_path(),
        )
    }
}

impl fmt::Debug for CameraUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CameraUrl({self})")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn passwords(url: &CameraUrl) -> Vec<String> {
        let (first, second) = url.credential_candidates();
        first
            .into_iter()
            .chain(second)
            .map(|credentials| credentials.password)
            .collect()
    }

    #[test]
    fn an_awkward_password_is_read_raw_or_escaped() {
        for typed in ["a@b#c:/d%23", "a%40b%23c%3A%2Fd%2523"] {
            let url = CameraUrl::parse(&format!("rtsp://admin:{typed}@cam:8554/a?b=1")).unwrap();
            assert_eq!(url.location().as_str(), "rtsp://cam:8554/a?b=1");
            assert_eq!(passwords(&url)[0], "a@b#c:/d%23");
            assert_eq!(passwords(&url).len(), 2);
        }
    }

    #[test]
    fn a_plain_password_is_tried_once() {
        assert_eq!(
            passwords(&CameraUrl::parse("rtsp://u:100%@cam").unwrap()),
            ["100%"]
        );
    }

    #[test]
    fn secrets_are_hidden_wherever_they_are() {
        for (typed, shown) in [
            (" RTSP://u:hush@[::1]:554/a\n", "rtsp://u:***@[::1]:554/a"),
            ("rtsp://hush@cam/a", "rtsp://***@cam/a"),
            (
                "rtsp://cam/a?user=u&PWD=hush&hush&channel=1",
                "rtsp://cam/a?user=u&PWD=***&channel=1",
            ),
            (
                "rtsp://cam/user=u_password=hush_channel=1.sdp",
                "rtsp://cam/user=u_password=***",
            ),
            (
                "rtsp://u:hush@cam/a?password=hush@hush",
                "rtsp://u:***@cam/a?password=***",
            ),
            ("rtsp://cam/a?channel=1", "rtsp://cam/a?channel=1"),
        ] {
            let url = CameraUrl::parse(typed).unwrap();
            assert_eq!(url.with_path(), shown);
            assert_eq!(
                url.to_string(),
                stagger_model::types::camera_url::redact_paths(shown)
            );
            assert!(url.to_string().ends_with("/***") && !format!("{url:?}").contains("hush"));
        }
    }

    #[test]
    fn each_mistake_has_its_own_message() {
        for (typed, message) in [
            ("u:hush@cam/a", NO_SCHEME),
            ("http://u:hush@cam/a", HTTP),
            ("rtsps://u:hush@cam/a", TLS),
            ("rtmp://cam/a", OTHER_SCHEME),
            ("rtsp://u:hush@/a", NO_HOST),
            ("rtsp://", NO_HOST),
            ("rtsp://u:hush@my cam/a", BAD_HOST),
            ("rtsp://u:hush@cam:70000/a", BAD_PORT),
            ("rtsp://u:hush", BAD_PORT),
            ("rtsp://u:hu\r\nsh@cam", CONTROL),
            ("rtsp://u:123/hush@cam/a", AMBIGUOUS),
            ("rtsp://u:hush@cam/a@b", AMBIGUOUS),
        ] {
            assert_eq!(
                CameraUrl::parse(typed),
                Err(CameraError::BadUrl(message)),
                "{typed}"
            );
        }
    }

    fn seeded() -> ProptestConfig {
        ProptestConfig {
            rng_seed: RngSeed::Fixed(554),
            failure_persistence: None,
            ..ProptestConfig::default()
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_raw_password_is_kept_whole_or_refused(password in "[a1é@:/?#%&\\[\\] ]{1,12}") {
            match CameraUrl::parse(&format!("rtsp://admin:{password}@cam/live")) {
                Ok(url) => {
                    prop_assert_eq!(url.with_path(), "rtsp://admin:***@cam/live");
                    prop_assert!(passwords(&url).contains(&password));
                }
                Err(error) => prop_assert_eq!(error, CameraError::BadUrl(AMBIGUOUS)),
            }
        }
    }
}
