//! The tokens that a node accepts, and the callers that it has authenticated by them.
//!
//! The roles of a process share one keyring. The scheduler sends it the digests of all tokens, so
//! each node checks calls by itself, and goes on doing so while the scheduler is away.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use serde::{Deserialize, Serialize};
use stagger_model::types::access::{Right, Role, TokenInfo};
use stagger_model::{ClusterId, StreamName, TokenId};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_rpc::now;
use stagger_rpc::scheduler_client::not_leader;
use stagger_rpc::token::{OnBehalfOf, Token, TokenDigest};
use tonic::{Request, Status};

/// All that a node needs to check tokens and tickets without the scheduler. None of it is secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuthConfig {
    pub cluster: ClusterId,
    /// Changes whenever any other field does.
    pub version: u64,
    /// The scheduler's key, which verifies tickets.
    #[serde(with = "hex")]
    pub public_key: Vec<u8>,
    /// Each token's digest, with its id, role and limits.
    pub tokens: Vec<(TokenDigest, TokenInfo)>,
    /// Former clusters whose nodes and disks this cluster has adopted.
    pub adopted: Vec<ClusterId>,
}

impl AuthConfig {
    /// Whether `cluster` is this one, or one that it has adopted.
    pub fn includes(&self, cluster: ClusterId) -> bool {
        self.cluster == cluster || self.adopted.contains(&cluster)
    }
}

impl From<v1::Trust> for AuthConfig {
    fn from(wire: v1::Trust) -> Self {
        // A token whose role this version does not know is left out, and so is refused here.
        let decode = |token: v1::trust::Token| {
            Some((
                TokenDigest(token.digest.into()),
                token.info?.try_into().ok()?,
            ))
        };
        Self {
            cluster: ClusterId(wire.cluster),
            version: wire.version,
            adopted: wire.adopted.into_iter().map(ClusterId).collect(),
            public_key: wire.public_key.into(),
            tokens: wire.tokens.into_iter().filter_map(decode).collect(),
        }
    }
}

impl From<&AuthConfig> for v1::Trust {
    fn from(trust: &AuthConfig) -> Self {
        let token = |(digest, holder): &(TokenDigest, TokenInfo)| v1::trust::Token {
            info: Some(holder.into()),
            digest: digest.0.clone().into(),
        };
        Self {
            cluster: trust.cluster.0,
            version: trust.version,
            adopted: trust.adopted.iter().map(|cluster| cluster.0).collect(),
            public_key: trust.public_key.clone().into(),
            tokens: trust.tokens.iter().map(token).collect(),
        }
    }
}

/// A process's current [`AuthConfig`], shared by its clones. Until it has one, it refuses every call.
#[derive(Clone, Debug, Default)]
pub struct Keyring(Arc<RwLock<KeyringState>>);

#[derive(Debug, Default)]
struct KeyringState {
    trust: Option<Arc<AuthConfig>>,
    ids_by_digest: HashMap<TokenDigest, TokenId>,
    tokens_by_id: HashMap<TokenId, Arc<TokenInfo>>,
    /// Whether a scheduler in this process keeps the state up to date.
    is_authoritative: bool,
    /// Why there is no configuration yet.
    waiting_reason: Option<String>,
}

impl Keyring {
    /// Replaces the configuration with that of a scheduler in this process.
    pub fn set(&self, trust: AuthConfig) {
        self.replace(trust, true);
    }

    /// Replaces the configuration with one from a scheduler's reply. Ignored once a scheduler in
    /// this process has set it, since the reply may be older.
    pub fn set_reported(&self, trust: AuthConfig) {
        self.replace(trust, false);
    }

    fn replace(&self, trust: AuthConfig, is_authoritative: bool) {
        let ids_by_digest = trust
            .tokens
            .iter()
            .map(|(digest, holder)| (digest.clone(), holder.id))
            .collect();
        let tokens_by_id = trust
            .tokens
            .iter()
            .map(|(_, holder)| (holder.id, holder.clone().into()))
            .collect();
        let mut state = self.0.write().unwrap_or_else(PoisonError::into_inner);
        if is_authoritative || !state.is_authoritative {
            *state = KeyringState {
                trust: Some(trust.into()),
                ids_by_digest,
                tokens_by_id,
                is_authoritative,
                waiting_reason: None,
            };
        }
    }

    /// Sets the message with which calls are refused while there is no configuration.
    pub fn set_waiting_reason(&self, why: String) {
        self.0
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .waiting_reason = Some(why);
    }

    fn state(&self) -> RwLockReadGuard<'_, KeyringState> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// The current configuration. Until there is one, the error tells callers to try another node.
    pub fn auth_config(&self) -> Result<Arc<AuthConfig>, Status> {
        let KeyringState {
            trust,
            waiting_reason,
            ..
        } = &*self.state();
        let default_reason = "this node has not joined a cluster yet; check its --join";
        trust
            .clone()
            .ok_or_else(|| not_leader(waiting_reason.as_deref().unwrap_or(default_reason)))
    }

    /// Looks up a token by its id. Fails if it has been revoked or has expired.
    pub fn token_info(&self, id: TokenId) -> Result<Arc<TokenInfo>, Status> {
        let ended =
            |how| Status::unauthenticated(format!("the token has {how}; ask an admin for another"));
        match self.state().tokens_by_id.get(&id) {
            None => Err(ended("been revoked")),
            Some(holder) if holder.has_expired(now()) => Err(ended("expired")),
            Some(holder) => Ok(holder.clone()),
        }
    }

    /// Authenticates `token`, and checks that it has `right`. `may_be_node` is false for a caller
    /// that could have presented a node's certificate, and has not.
    pub fn authorize(
        &self,
        mut token: Token,
        right: Right,
        may_be_node: bool,
    ) -> Result<Principal, Status> {
        self.auth_config()?;
        // Comparing digests leaks nothing through timing that would help to find a token.
        let id = self.state().ids_by_digest.get(&token.digest()).copied();
        let Some(id) = id else {
            return Err(Status::unauthenticated(
                "the token is not this cluster's, or has been revoked; the first is in \
                 admin.token under the scheduler's --data, unless that was started with \
                 STAGGER_TOKEN",
            ));
        };
        let holder = self.token_info(id)?;
        if let Some(reason) = holder.denial_reason(right) {
            return Err(Status::permission_denied(reason));
        }
        if !may_be_node && (right == Right::Join || holder.role == Role::Node) {
            return Err(Status::permission_denied(
                "a node must show a certificate of the cluster's authority; make it one with \
                 `stagger tls issue`, or for a command use a token of another role",
            ));
        }
        // Only a node may claim to act for someone else.
        if !holder.role.has(Right::Join) {
            token.on_behalf_of = None;
        }
        Ok(Principal {
            token_info: holder,
            token,
            keyring: self.clone(),
        })
    }
}

/// A caller whose token is good for the call that it is making.
#[derive(Clone, Debug)]
pub struct Principal {
    /// The token's name, role and limits, as they were when the call began.
    pub token_info: Arc<TokenInfo>,
    /// The token itself, for making further calls as this caller.
    pub token: Token,
    keyring: Keyring,
}

impl Principal {
    /// The caller of a gRPC request, as the authorization layer recorded it.
    pub fn from_request<T>(request: &Request<T>) -> Result<Self, Status> {
        request
            .extensions()
            .get()
            .cloned()
            .ok_or_else(|| Status::internal("the call was not checked"))
    }

    /// The cluster that this node belongs to.
    pub fn cluster(&self) -> Result<ClusterId, Status> {
        self.keyring.auth_config().map(|trust| trust.cluster)
    }

    /// Fails if the token has been revoked or has expired since the call began.
    pub fn check_still_valid(&self) -> Result<(), Status> {
        self.keyring.token_info(self.token_info.id).map(drop)
    }

    /// Fails if the token is limited to other streams. The error does not reveal whether `stream`
    /// exists.
    pub fn check_stream(&self, stream: &StreamName) -> Result<(), Status> {
        if self.token_info.covers(stream) {
            return Ok(());
        }
        let name = &self.token_info.name;
        Err(Status::permission_denied(format!(
            "the token \"{name}\" is limited to other streams; ask an admin for one that has this"
        )))
    }

    /// Fails if the ticket was issued to another token.
    pub fn check_ticket(&self, claims: &TicketClaims) -> Result<(), Status> {
        if claims.token_id == self.token_info.id {
            return Ok(());
        }
        Err(Status::permission_denied(
            "the ticket was given to another token; ask the scheduler for one",
        ))
    }

    /// Decodes a ticket, and checks that it is signed, has not expired, and is this caller's.
    pub fn verify_ticket(&self, ticket: &[u8]) -> Result<TicketClaims, Status> {
        let claims = TicketClaims::verify(ticket, &self.keyring.auth_config()?.public_key)?;
        self.check_ticket(&claims)?;
        claims.check_expiry(now())?;
        Ok(claims)
    }

    /// The caller's name for the audit log. If a node is acting for someone, it is that one's name.
    pub fn audit_name(&self) -> String {
        let name = |id| {
            self.keyring
                .state()
                .tokens_by_id
                .get(&id)
                .map_or_else(|| format!("{id}"), |holder| holder.name.clone())
        };
        match self.token.on_behalf_of {
            Some(OnBehalfOf::Token(id)) => name(id),
            Some(OnBehalfOf::ShareLink(id)) => format!("{} (link)", name(id)),
            Some(OnBehalfOf::Analytics) => "(analytics)".into(),
            None => self.token_info.name.clone(),
        }
    }
}
