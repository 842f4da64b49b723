//! Reads a camera's authentication challenges, and answers them: Basic (RFC 7617) and Digest (RFC
//! 7616).
//!
//! The usual crate refuses realms that real cameras send, and answers wrongly when there is no `qop`
//! or when `auth-int` is offered, so this is Stagger's own.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use md5::{Digest as _, Md5};
use ring::digest::{SHA256, SHA512_256, digest};

use crate::camera_url::Credentials;

/// Maximum parameters that are read of one challenge.
const MAX_PARAMETERS: usize = 16;
/// Maximum challenges that are read of one header.
const MAX_CHALLENGES: usize = 8;

/// A way to prove a password, from the strongest to the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Method {
    Sha512_256,
    Sha256,
    Md5,
    Basic,
}

impl Method {
    /// The hexadecimal hash of `parts`, joined by colons.
    fn hash(self, parts: &[&[u8]]) -> String {
        let text = parts.join(&b':');
        match self {
            Self::Sha512_256 => hex::encode(digest(&SHA512_256, &text)),
            Self::Sha256 => hex::encode(digest(&SHA256, &text)),
            Self::Md5 | Self::Basic => hex::encode(Md5::digest(&text)),
        }
    }
}

/// The request that an answer is for.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub method: &'a str,
    pub uri: &'a str,
    pub body: &'a [u8],
}

/// A challenge that can be answered. Its values are bytes, since a realm may be in any encoding.
#[derive(Clone, Debug)]
pub struct Challenge {
    pub(crate) method: Method,
    parameters: Parameters,
    /// How many requests have been answered with this nonce.
    nonce_count: u32,
}

/// The names of a challenge's parameters, in lower case, and their values.
#[derive(Clone, Debug, Default)]
struct Parameters(Vec<(Vec<u8>, Vec<u8>)>);

impl Parameters {
    fn get(&self, name: &str) -> Option<&[u8]> {
        let found = self.0.iter().find(|(known, _)| known == name.as_bytes());
        found.map(|(_, value)| &value[..])
    }

    fn lower_case(&self, name: &str) -> Option<String> {
        Some(String::from_utf8_lossy(self.get(name)?).to_ascii_lowercase())
    }
}

/// Takes bytes off the front of `text` until one `is_end`.
fn take_until<'a>(text: &mut &'a [u8], is_end: impl Fn(&u8) -> bool) -> &'a [u8] {
    let length = text.iter().position(is_end).unwrap_or(text.len());
    text.split_off(..length).unwrap_or_default()
}

/// Takes a parameter's value, quoted or not, off the front of `text`.
fn take_value(text: &mut &[u8]) -> Vec<u8> {
    let Some(quoted) = text.strip_prefix(b"\"") else {
        return take_until(text, |&byte| byte == b',').trim_ascii().into();
    };
    *text = quoted;
    let mut value = Vec::new();
    while let Some(&byte) = text.split_off_first() {
        match (byte, text.first()) {
            (b'\\', Some(b'"' | b'\\')) => value.extend(text.split_off_first()),
            // A quote with more of the value behind it is one that the camera has not escaped.
            (b'"', None | Some(b',' | b' ')) => break,
            _ => value.push(byte),
        }
    }
    value
}

impl Challenge {
    /// The challenges in one `WWW-Authenticate` header that can be answered.
    pub fn parse_all(mut header: &[u8]) -> Vec<Self> {
        let mut found = Vec::<(Vec<u8>, Parameters)>::new();
        loop {
            take_until(&mut header, |byte| !b", \t".contains(byte));
            if header.is_empty() || found.len() > MAX_CHALLENGES {
                break;
            }
            let word = take_until(&mut header, |byte| b"=, \t".contains(byte)).to_ascii_lowercase();
            let Some(rest) = header.trim_ascii_start().strip_prefix(b"=") else {
                found.push((word, Parameters::default()));
                continue;
            };
            header = rest.trim_ascii_start();
            let value = take_value(&mut header);
            if let Some((_, parameters)) = found.last_mut()
                && parameters.0.len() < MAX_PARAMETERS
            {
                parameters.0.push((word, value));
            }
        }
        found
            .into_iter()
            .filter_map(|(scheme, parameters)| Self::new(&scheme, parameters))
            .collect()
    }

    fn new(scheme: &[u8], parameters: Parameters) -> Option<Self> {
        let algorithm = parameters.lower_case("algorithm").unwrap_or_default();
        let method = match (
            scheme,
            &*algorithm.trim_end_matches("-sess").replace('-', ""),
        ) {
            (b"basic", _) => Method::Basic,
            (b"digest", "" | "md5") => Method::Md5,
            (b"digest", "sha256") => Method::Sha256,
            (b"digest", "sha512256") => Method::Sha512_256,
            _ => return None,
        };
        let is_complete = method == Method::Basic || parameters.get("nonce").is_some();
        is_complete.then_some(Self {
            method,
            parameters,
            nonce_count: 0,
        })
    }

    /// Whether the camera says that the last answer was right, but for a nonce that is too old.
    pub fn is_stale(&self) -> bool {
        self.parameters.lower_case("stale").as_deref() == Some("true")
    }

    /// The `qop` to answer with; `None` if the camera offers none.
    fn quality_of_protection(&self) -> Option<&'static str> {
        let offered = self.parameters.lower_case("qop")?;
        let is_offered = |wanted: &&str| offered.split(',').any(|each| each.trim() == *wanted);
        ["auth", "auth-int"].into_iter().find(is_offered)
    }

    /// The value of the `Authorization` header for `request`. `client_nonce` is random.
    pub(crate) fn answer(
        &mut self,
        credentials: &Credentials,
        request: Request<'_>,
        client_nonce: &str,
    ) -> Vec<u8> {
        let Credentials { username, password } = credentials;
        if self.method == Method::Basic {
            return format!(
                "Basic {}",
                STANDARD.encode(format!("{username}:{password}"))
            )
            .into();
        }
        self.nonce_count = self.nonce_count.wrapping_add(1);
        let count = format!("{:08x}", self.nonce_count);
        let hash = |parts: &[&[u8]]| self.method.hash(parts).into_bytes();
        let realm = self.parameters.get("realm").unwrap_or_default();
        let nonce = self.parameters.get("nonce").unwrap_or_default();
        let algorithm = self.parameters.get("algorithm").unwrap_or_default();
        let is_session = algorithm.to_ascii_lowercase().ends_with(b"-sess");
        let qop = self.quality_of_protection();

        let mut secret = hash(&[username.as_bytes(), realm, password.as_bytes()]);
        if is_session {
            secret = hash(&[&secret, nonce, client_nonce.as_bytes()]);
        }
        let mut target = format!("{}:{}", request.method, request.uri);
        if qop == Some("auth-int") {
            target += &format!(":{}", self.method.hash(&[request.body]));
        }
        let target = hash(&[target.as_bytes()]);
        let response = match qop {
            Some(qop) => hash(&[
                &secret,
                nonce,
                format!("{count}:{client_nonce}:{qop}").as_bytes(),
                &target,
            ]),
            None => hash(&[&secret, nonce, &target]),
        };

        let mut fields = vec![
            quoted("username", username.as_bytes()),
            quoted("realm", realm),
            quoted("nonce", nonce),
            quoted("uri", request.uri.as_bytes()),
            quoted("response", &response),
        ];
        // Some old cameras that name MD5 take only the plainest answer, in which it goes unsaid.
        if !algorithm.is_empty() && (qop.is_some() || is_session || self.method != Method::Md5) {
            fields.push([b"algorithm=", algorithm].concat());
        }
        fields.extend(qop.map(|qop| format!("qop={qop}, nc={count}").into_bytes()));
        if qop.is_some() || is_session {
            fields.push(quoted("cnonce", client_nonce.as_bytes()));
        }
        fields.extend(
            self.parameters
                .get("opaque")
                .map(|opaque| quoted("opaque", opaque)),
        );
        [b"Digest ", &fields.join(&b", "[..])[..]].concat()
    }
}

/// A parameter with its value in quotes. Control characters are left out, as they could end the
/// header.
fn quoted(name: &str, value: &[u8]) -> Vec<u8> {
    let mut field = format!("{name}=\"").into_bytes();
    for &byte in value.iter().filter(|byte| !byte.is_ascii_control()) {
        if matches!(byte, b'"' | b'\\') {
            field.push(b'\\');
        }
        field.push(byte);
    }
    field.push(b'"');
    field
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The answer to `header` in the example of RFC 7616, section 3.9.1.
    fn answer(header: &[u8]) -> Vec<u8> {
        let credentials = Credentials {
            username: "Mufasa".into(),
            password: "Circle of Life".into(),
        };
        let request = Request {
            method: "GET",
            uri: "/dir/index.html",
            body: b"body",
        };
        Challenge::parse_all(header)[0].answer(
            &credentials,
            request,
            "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ",
        )
    }

    fn answer_with(parameters: &str) -> String {
        let header = format!(
            "Digest realm=\"http-auth@example.org\", nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", {parameters}"
        );
        String::from_utf8(answer(header.as_bytes())).unwrap()
    }

    #[test]
    fn answers_are_those_of_the_rfc_and_of_its_formulas() {
        for (parameters, response, ending) in [
            (
                "qop=\"auth, auth-int\", algorithm=MD5",
                "8ca523f5e9506fed4657c9700eebdbec",
                "algorithm=MD5, qop=auth, nc=00000001",
            ),
            (
                "qop=\"auth-int,auth\", algorithm=SHA-256",
                "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1",
                "qop=auth,",
            ),
            (
                "algorithm=\"SHA-256\"",
                "a1306b0595a6c7fe96c448631fb5cfbd5107bd1fe1da729d978dd7446b812363",
                "algorithm=SHA-256",
            ),
            (
                "qop=auth-int",
                "9aaa3cbaec2406853a7cb784c6813d11",
                "qop=auth-int",
            ),
            (
                "qop=auth, algorithm=MD5-sess, opaque=\"\"",
                "e783283f46242139c486a698fec7211d",
                "opaque=\"\"",
            ),
        ] {
            let answer = answer_with(parameters);
            assert!(
                answer.contains(response) && answer.contains(ending),
                "{answer}"
            );
        }
    }

    #[test]
    fn any_realm_is_given_back_as_it_came() {
        for (sent, answered) in [
            (
                &b"\"IP Camera(C6), \xc9\xe3\xcf\xf1\""[..],
                &b"\"IP Camera(C6), \xc9\xe3\xcf\xf1\""[..],
            ),
            (b"Login to 4L0", b"\"Login to 4L0\""),
            (br#""a \"b\" c""#, br#""a \"b\" c""#),
            (b"\"\"", b"\"\""),
        ] {
            let answer = answer(&[b"Digest realm=", sent, b",nonce=\"n\""].concat());
            assert!(
                answer.starts_with(
                    &[
                        b"Digest username=\"Mufasa\", realm=",
                        answered,
                        b", nonce=\"n\""
                    ]
                    .concat()
                )
            );
        }
    }

    #[test]
    fn one_header_may_hold_several_challenges_of_which_some_are_unknown() {
        let header =
            b"Negotiate, Digest realm=\"a\", nonce=\"b\", algorithm=SHA-1, DIGEST nonce=c, basic";
        let methods = Challenge::parse_all(header)
            .into_iter()
            .map(|challenge| challenge.method);
        assert_eq!(Vec::from_iter(methods), [Method::Md5, Method::Basic]);
    }
}
