//! Tokens, and the other metadata that goes with every call: the request id, the protocol version,
//! and whom a node is acting for.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use stagger_model::{Invalid, TokenId};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::{Request, Status};

const AUTHORIZATION_HEADER: &str = "authorization";
const SCHEME: &str = "Bearer ";
/// A secret with fewer characters is weak.
pub const MIN_SECRET_CHARACTERS: usize = 16;
/// A secret with fewer distinct characters is weak.
const MIN_DIFFERENT_CHARACTERS: usize = 6;
/// The header with the id that all calls of one command, or of one outside request, share.
pub const REQUEST_ID_HEADER: &str = "x-request-id";
/// The header with the id of the token that a node is acting for.
const FOR_TOKEN_HEADER: &str = "stagger-for";
/// The header that a node sends when it acts for its own analytics.
const FOR_ANALYTICS_HEADER: &str = "stagger-for-analytics";
/// The header with the id of the token that made the share link that a node is acting for.
const FOR_LINK_HEADER: &str = "stagger-for-link";
/// The header with the oldest and the newest protocol that the caller speaks, as in `1-2`.
pub const PROTOCOL_HEADER: &str = "stagger-protocol";
/// The oldest protocol that this build speaks. It rises when support for an older one is dropped.
pub const MIN_PROTOCOL: u32 = 2;
/// The newest protocol that this build speaks. It rises when an older Stagger would misunderstand
/// this one.
pub const MAX_PROTOCOL: u32 = 2;
static PROTOCOL_RANGE: LazyLock<AsciiMetadataValue> = LazyLock::new(|| {
    format!("{MIN_PROTOCOL}-{MAX_PROTOCOL}")
        .parse()
        .expect("digits suit a header")
});

/// A secret that gives access to the cluster, and the request that it is being used for. `Debug`
/// hides the secret.
#[derive(Clone)]
pub struct Token {
    /// `Bearer`, followed by the secret.
    header: AsciiMetadataValue,
    /// The request id, which is sent with each call.
    request_id: Option<AsciiMetadataValue>,
    /// Whom a node is acting for, if not itself.
    pub on_behalf_of: Option<OnBehalfOf>,
}

/// Whom a node is acting for.
#[derive(Clone, Copy, Debug)]
pub enum OnBehalfOf {
    /// The user of this token.
    Token(TokenId),
    /// The node's own analytics.
    Analytics,
    /// The user of a share link that this token made.
    ShareLink(TokenId),
}

impl Token {
    /// A new random token.
    pub fn generate() -> Self {
        hex::encode(crate::random::<24>())
            .parse()
            .expect("hexadecimal is a valid token")
    }

    /// Reads the token that a request was sent with, so that further calls can be made with it.
    pub fn from_headers(headers: &http::HeaderMap) -> Result<Self, Status> {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let parts =
            text(AUTHORIZATION_HEADER).and_then(|header| header.split_at_checked(SCHEME.len()));
        let secret = parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME));
        let token: Self = secret
            .and_then(|(_, secret)| secret.parse().ok())
            .ok_or_else(|| {
                Status::unauthenticated("no token was sent; send `authorization: Bearer TOKEN`")
            })?;
        let id = |name| text(name)?.parse().ok().map(TokenId);
        let behalf = id(FOR_LINK_HEADER)
            .map(OnBehalfOf::ShareLink)
            .or(id(FOR_TOKEN_HEADER).map(OnBehalfOf::Token))
            .or(text(FOR_ANALYTICS_HEADER).map(|_| OnBehalfOf::Analytics));
        Ok(Self {
            on_behalf_of: behalf,
            ..token.for_request(text(REQUEST_ID_HEADER))
        })
    }

    /// Sets the request id: `id` if that is safe to log, or else a new one.
    pub fn for_request(self, id: Option<&str>) -> Self {
        Self {
            request_id: request_id(id).parse().ok(),
            ..self
        }
    }

    /// This node's token, marked as acting for `other` in the request `id`.
    pub fn acting_for(&self, other: OnBehalfOf, id: &str) -> Self {
        Self {
            on_behalf_of: Some(other),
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
        matches!(self.on_behalf_of, Some(OnBehalfOf::Analytics))
    }

    /// Whether a node is using the token for someone else.
    pub fn acts_for_another(&self) -> bool {
        self.on_behalf_of.is_some()
    }

    /// The request id; empty if there is none.
    pub fn request_id(&self) -> &str {
        self.request_id
            .as_ref()
            .and_then(|id| id.to_str().ok())
            .unwrap_or_default()
    }

    /// The secret itself.
    pub fn reveal(&self) -> &str {
        self.header
            .to_str()
            .map_or("", |header| &header[SCHEME.len()..])
    }

    /// What is stored in place of the token.
    pub fn digest(&self) -> TokenDigest {
        let digest = ring::digest::digest(&ring::digest::SHA256, self.reveal().as_bytes());
        TokenDigest(digest.as_ref().to_vec())
    }
}

impl FromStr for Token {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let secret = text.trim();
        let is_printable = !secret.is_empty() && secret.bytes().all(|byte| byte.is_ascii_graphic());
        let header = format!("{SCHEME}{secret}")
            .parse::<AsciiMetadataValue>()
            .ok()
            .filter(|_| is_printable);
        let mut header = header.ok_or_else(|| {
            Invalid("a token is ASCII letters, digits and signs, with no spaces".into())
        })?;
        header.set_sensitive(true);
        Ok(Self {
            header,
            request_id: None,
            on_behalf_of: None,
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
        metadata.insert(AUTHORIZATION_HEADER, self.header.clone());
        metadata.insert(PROTOCOL_HEADER, PROTOCOL_RANGE.clone());
        if let Some(id) = &self.request_id {
            metadata.insert(REQUEST_ID_HEADER, id.clone());
        }
        match self.on_behalf_of {
            Some(OnBehalfOf::Token(id)) => metadata.insert(FOR_TOKEN_HEADER, id.0.into()),
            Some(OnBehalfOf::ShareLink(id)) => metadata.insert(FOR_LINK_HEADER, id.0.into()),
            Some(OnBehalfOf::Analytics) => metadata.insert(FOR_ANALYTICS_HEADER, 1.into()),
            None => None,
        };
        Ok(request)
    }
}

/// SHA-256 of a token.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TokenDigest(#[serde(with = "hex")] pub Vec<u8>);

/// A request id: `given` if that is safe to log, or else a new random one.
pub fn request_id(given: Option<&str>) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    let given = given.filter(|id| (1..=64).contains(&id.len()) && id.bytes().all(is_plain));
    given.map_or_else(|| hex::encode(crate::random::<8>()), Into::into)
}
