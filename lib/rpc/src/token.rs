//! Tokens, and what else goes with every call.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use stagger_model::{Invalid, TokenId};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::{Request, Status};

const HEADER: &str = "authorization";
const SCHEME: &str = "Bearer ";
pub const MIN_SECRET_CHARACTERS: usize = 16;
const MIN_DIFFERENT_CHARACTERS: usize = 6;
/// The same on every call that one command or one outside request leads to.
pub const REQUEST_ID: &str = "x-request-id";
/// The token that a node is acting for.
const FOR_HOLDER: &str = "stagger-for";
const FOR_ANALYTICS: &str = "stagger-for-analytics";
const FOR_LINK: &str = "stagger-for-link";
/// The oldest and the newest protocol that the caller speaks, as in `1-2`.
pub const PROTOCOL: &str = "stagger-protocol";
/// The second rises when an older Stagger would misunderstand this one, and the first when this
/// one stops speaking an older one's way.
pub const PROTOCOLS: (u32, u32) = (2, 2);
static SPOKEN: LazyLock<AsciiMetadataValue> = LazyLock::new(|| {
    format!("{}-{}", PROTOCOLS.0, PROTOCOLS.1)
        .parse()
        .expect("digits suit a header")
});

/// A secret that opens the cluster, and the request that it is being used for. It is never printed
/// by accident.
#[derive(Clone)]
pub struct Token {
    header: AsciiMetadataValue,
    request: Option<AsciiMetadataValue>,
    pub behalf: Option<Behalf>,
}

/// Whom a node is acting for.
#[derive(Clone, Copy, Debug)]
pub enum Behalf {
    Holder(TokenId),
    /// Its own analytics.
    Analytics,
    /// Whoever has a link that this token made.
    Link(TokenId),
}

impl Token {
    pub fn generate() -> Self {
        hex::encode(crate::random::<24>())
            .parse()
            .expect("hexadecimal is a valid token")
    }

    /// The bearer's token in a request, for making further calls on its behalf.
    pub fn of(headers: &http::HeaderMap) -> Result<Self, Status> {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let parts = text(HEADER).and_then(|header| header.split_at_checked(SCHEME.len()));
        let secret = parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME));
        let token: Self = secret
            .and_then(|(_, secret)| secret.parse().ok())
            .ok_or_else(|| {
                Status::unauthenticated("no token was sent; send `authorization: Bearer TOKEN`")
            })?;
        let id = |name| text(name)?.parse().ok().map(TokenId);
        let behalf = id(FOR_LINK)
            .map(Behalf::Link)
            .or(id(FOR_HOLDER).map(Behalf::Holder))
            .or(text(FOR_ANALYTICS).map(|_| Behalf::Analytics));
        Ok(Self {
            behalf,
            ..token.for_request(text(REQUEST_ID))
        })
    }

    /// With the caller's own id for the request if that is fit for a log, and else with a new one.
    pub fn for_request(self, id: Option<&str>) -> Self {
        Self {
            request: request_id(id).parse().ok(),
            ..self
        }
    }

    /// A node's, for what it does for `other` in the request `id`.
    pub fn on_behalf(&self, other: Behalf, id: &str) -> Self {
        Self {
            behalf: Some(other),
            ..self.clone().for_request(Some(id))
        }
    }

    /// Whether the secret is so short or so plain that somebody could guess it.
    pub fn is_weak(&self) -> bool {
        let characters: std::collections::HashSet<_> = self.reveal().bytes().collect();
        self.reveal().len() < MIN_SECRET_CHARACTERS || characters.len() < MIN_DIFFERENT_CHARACTERS
    }

    /// Whether a node is using the token for its own analytics.
    pub fn acts_for_analytics(&self) -> bool {
        matches!(self.behalf, Some(Behalf::Analytics))
    }

    /// Whether a node is using the token for someone else.
    pub fn acts_for_another(&self) -> bool {
        self.behalf.is_some()
    }

    pub fn request(&self) -> &str {
        self.request
            .as_ref()
            .and_then(|id| id.to_str().ok())
            .unwrap_or_default()
    }

    pub fn reveal(&self) -> &str {
        self.header
            .to_str()
            .map_or("", |header| &header[SCHEME.len()..])
    }

    /// What is stored in place of the token.
    pub fn digest(&self) -> Digest {
        let digest = ring::digest::digest(&ring::digest::SHA256, self.reveal().as_bytes());
        Digest(digest.as_ref().to_vec())
    }
}

impl FromStr for Token {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let secret = text.trim();
        let plain = !secret.is_empty() && secret.bytes().all(|byte| byte.is_ascii_graphic());
        let header = format!("{SCHEME}{secret}")
            .parse::<AsciiMetadataValue>()
            .ok()
            .filter(|_| plain);
        let mut header = header.ok_or_else(|| {
            Invalid("a token is ASCII letters, digits and signs, with no spaces".into())
        })?;
        header.set_sensitive(true);
        Ok(Self {
            header,
            request: None,
            behalf: None,
        })
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let metadata = request.metadata_mut();
        metadata.insert(HEADER, self.header.clone());
        metadata.insert(PROTOCOL, SPOKEN.clone());
        self.request
            .iter()
            .for_each(|id| drop(metadata.insert(REQUEST_ID, id.clone())));
        match self.behalf {
            Some(Behalf::Holder(id)) => metadata.insert(FOR_HOLDER, id.0.into()),
            Some(Behalf::Link(id)) => metadata.insert(FOR_LINK, id.0.into()),
            Some(Behalf::Analytics) => metadata.insert(FOR_ANALYTICS, 1.into()),
            None => None,
        };
        Ok(request)
    }
}

/// SHA-256 of a token.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest(#[serde(with = "hex")] pub Vec<u8>);

/// `given`, if that is fit for a log, and else a new one.
pub fn request_id(given: Option<&str>) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    let given = given.filter(|id| (1..=64).contains(&id.len()) && id.bytes().all(is_plain));
    given.map_or_else(|| hex::encode(crate::random::<8>()), Into::into)
}
