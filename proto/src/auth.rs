//! Tokens: sent with every call, and checked in front of every service.

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, PoisonError, RwLock};

use serde::{Deserialize, Serialize};
use stagger_model::{ClusterId, Invalid};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::{Interceptor, InterceptorLayer};
use tonic::{Request, Status};

use crate::link::ask_elsewhere;
use crate::v1;

const HEADER: &str = "authorization";
const SCHEME: &str = "Bearer ";

/// A secret that opens the cluster. It is never printed by accident.
#[derive(Clone)]
pub struct Token(AsciiMetadataValue);

impl Token {
    pub fn generate() -> Self {
        hex::encode(crate::random::<24>()).parse().expect("hexadecimal is a valid token")
    }

    /// The token that a request came with, for making further calls on its behalf.
    pub fn of<T>(request: &Request<T>) -> Result<Self, Status> {
        let header = request.metadata().get(HEADER).and_then(|value| value.to_str().ok());
        let parts = header.and_then(|header| header.split_at_checked(SCHEME.len()));
        let secret = parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME));
        secret.and_then(|(_, secret)| secret.parse().ok()).ok_or_else(|| {
            Status::unauthenticated("no token was sent; send `authorization: Bearer TOKEN`")
        })
    }

    pub fn reveal(&self) -> &str {
        self.0.to_str().map_or("", |header| &header[SCHEME.len()..])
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
        let header =
            format!("{SCHEME}{secret}").parse::<AsciiMetadataValue>().ok().filter(|_| plain);
        let mut header = header.ok_or_else(|| {
            Invalid("a token is ASCII letters, digits and signs, with no spaces".into())
        })?;
        header.set_sensitive(true);
        Ok(Self(header))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert(HEADER, self.0.clone());
        Ok(request)
    }
}

/// SHA-256 of a token.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(#[serde(with = "hex")] Vec<u8>);

/// All that a node needs to check tokens and tickets without the scheduler. None of it is secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trust {
    pub cluster: ClusterId,
    #[serde(with = "hex")]
    pub public_key: Vec<u8>,
    pub tokens: Vec<Digest>,
    /// The clusters whose nodes and disks are this one's now.
    #[serde(default)]
    pub adopted: Vec<ClusterId>,
}

impl Trust {
    pub fn includes(&self, cluster: ClusterId) -> bool {
        self.cluster == cluster || self.adopted.contains(&cluster)
    }
}

impl From<v1::Trust> for Trust {
    fn from(wire: v1::Trust) -> Self {
        Self {
            cluster: ClusterId(wire.cluster),
            adopted: wire.adopted.into_iter().map(ClusterId).collect(),
            public_key: wire.public_key.into(),
            tokens: wire.token_digests.into_iter().map(|digest| Digest(digest.into())).collect(),
        }
    }
}

impl From<&Trust> for v1::Trust {
    fn from(trust: &Trust) -> Self {
        Self {
            cluster: trust.cluster.0,
            adopted: trust.adopted.iter().map(|cluster| cluster.0).collect(),
            public_key: trust.public_key.clone().into(),
            token_digests: trust.tokens.iter().map(|digest| digest.0.clone().into()).collect(),
        }
    }
}

/// A process's current [`Trust`]. Until it has one, it refuses every call.
#[derive(Clone, Debug, Default)]
pub struct Keyring(Arc<RwLock<Known>>);

#[derive(Debug, Default)]
struct Known {
    trust: Option<Arc<Trust>>,
    awaited: Option<String>,
}

impl Keyring {
    pub fn set(&self, trust: Trust) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).trust = Some(Arc::new(trust));
    }

    /// Says what it is waiting for, while it has no trust.
    pub fn explain(&self, why: String) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).awaited = Some(why);
    }

    pub fn trust(&self) -> Result<Arc<Trust>, Status> {
        let Known { trust, awaited } = &*self.0.read().unwrap_or_else(PoisonError::into_inner);
        let usual = "this node has not joined a cluster yet; check its --join";
        trust.clone().ok_or_else(|| ask_elsewhere(awaited.as_deref().unwrap_or(usual)))
    }

    /// Goes in front of a whole server, so that no call can be left open by mistake.
    pub fn layer(&self) -> InterceptorLayer<Self> {
        InterceptorLayer::new(self.clone())
    }
}

impl Interceptor for Keyring {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        self.trust()?;
        self.check(&Token::of(&request)?).map(|()| request)
    }
}

impl Keyring {
    pub fn check(&self, token: &Token) -> Result<(), Status> {
        // Comparing digests leaks nothing through timing that would help to find a token.
        if self.trust()?.tokens.contains(&token.digest()) {
            return Ok(());
        }
        Err(Status::unauthenticated(
            "the token is not this cluster's; set STAGGER_TOKEN to the one in admin.token under \
             the scheduler's --data, or to the one it was first started with",
        ))
    }
}
