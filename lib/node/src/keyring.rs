//! What a node knows of tokens, and the callers that it has recognised by them.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use serde::{Deserialize, Serialize};
use stagger_model::types::access::{Holder, Right, Role};
use stagger_model::{ClusterId, StreamName, TokenId};
use stagger_proto::ticket::Terms;
use stagger_proto::v1;
use stagger_rpc::now;
use stagger_rpc::scheduler_client::ask_elsewhere;
use stagger_rpc::token::{Behalf, Digest, Token};
use tonic::{Request, Status};

/// All that a node needs to check tokens and tickets without the scheduler. None of it is secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trust {
    pub cluster: ClusterId,
    /// Changes whenever the rest does.
    pub version: u64,
    #[serde(with = "hex")]
    pub public_key: Vec<u8>,
    pub tokens: Vec<(Digest, Holder)>,
    /// The clusters whose nodes and disks are this one's now.
    pub adopted: Vec<ClusterId>,
}

impl Trust {
    pub fn includes(&self, cluster: ClusterId) -> bool {
        self.cluster == cluster || self.adopted.contains(&cluster)
    }
}

impl From<v1::Trust> for Trust {
    fn from(wire: v1::Trust) -> Self {
        // One with a role that this version does not know opens nothing here.
        let known = |token: v1::trust::Token| {
            Some((Digest(token.digest.into()), token.info?.try_into().ok()?))
        };
        Self {
            cluster: ClusterId(wire.cluster),
            version: wire.version,
            adopted: wire.adopted.into_iter().map(ClusterId).collect(),
            public_key: wire.public_key.into(),
            tokens: wire.tokens.into_iter().filter_map(known).collect(),
        }
    }
}

impl From<&Trust> for v1::Trust {
    fn from(trust: &Trust) -> Self {
        let token = |(digest, holder): &(Digest, Holder)| v1::trust::Token {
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

/// A process's current [`Trust`]. Until it has one, it refuses every call.
#[derive(Clone, Debug, Default)]
pub struct Keyring(Arc<RwLock<Known>>);

#[derive(Debug, Default)]
struct Known {
    trust: Option<Arc<Trust>>,
    ids: HashMap<Digest, TokenId>,
    holders: HashMap<TokenId, Arc<Holder>>,
    /// A scheduler in this process keeps it up to date.
    is_first_hand: bool,
    awaited: Option<String>,
}

impl Keyring {
    /// For a scheduler.
    pub fn set(&self, trust: Trust) {
        self.replace(trust, true);
    }

    /// For what a scheduler has said, which may be older than what one in this process knows.
    pub fn hear(&self, trust: Trust) {
        self.replace(trust, false);
    }

    fn replace(&self, trust: Trust, is_first_hand: bool) {
        let ids = trust
            .tokens
            .iter()
            .map(|(digest, holder)| (digest.clone(), holder.id))
            .collect();
        let holders = trust
            .tokens
            .iter()
            .map(|(_, holder)| (holder.id, holder.clone().into()))
            .collect();
        let mut known = self.0.write().unwrap_or_else(PoisonError::into_inner);
        if is_first_hand || !known.is_first_hand {
            *known = Known {
                trust: Some(trust.into()),
                ids,
                holders,
                is_first_hand,
                awaited: None,
            };
        }
    }

    /// Says what it is waiting for, while it has no trust.
    pub fn explain(&self, why: String) {
        self.0
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .awaited = Some(why);
    }

    fn known(&self) -> RwLockReadGuard<'_, Known> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn trust(&self) -> Result<Arc<Trust>, Status> {
        let Known { trust, awaited, .. } = &*self.known();
        let usual = "this node has not joined a cluster yet; check its --join";
        trust
            .clone()
            .ok_or_else(|| ask_elsewhere(awaited.as_deref().unwrap_or(usual)))
    }

    /// Fails if the token has been revoked or has expired.
    pub fn holder(&self, id: TokenId) -> Result<Arc<Holder>, Status> {
        let ended =
            |how| Status::unauthenticated(format!("the token has {how}; ask an admin for another"));
        match self.known().holders.get(&id) {
            None => Err(ended("been revoked")),
            Some(holder) if holder.has_expired(now()) => Err(ended("expired")),
            Some(holder) => Ok(holder.clone()),
        }
    }

    /// `may_be_node` is false for a caller that could have shown a node's certificate, and has not.
    pub fn admit(
        &self,
        mut token: Token,
        right: Right,
        may_be_node: bool,
    ) -> Result<Bearer, Status> {
        self.trust()?;
        // Comparing digests leaks nothing through timing that would help to find a token.
        let id = self.known().ids.get(&token.digest()).copied();
        let holder = self.holder(id.ok_or_else(|| {
            Status::unauthenticated(
                "the token is not this cluster's, or has been revoked; the first is in admin.token \
                 under the scheduler's --data, unless that was started with STAGGER_TOKEN",
            )
        })?)?;
        if let Some(lack) = holder.lack(right) {
            return Err(Status::permission_denied(lack));
        }
        if !may_be_node && (right == Right::Join || holder.role == Role::Node) {
            return Err(Status::permission_denied(
                "a node must show a certificate of the cluster's authority; make it one with `stagger tls issue`, or for a command use a token of another role",
            ));
        }
        token.behalf.take_if(|_| !holder.role.has(Right::Join));
        Ok(Bearer {
            holder,
            token,
            keyring: self.clone(),
        })
    }
}

/// A caller whose token is good for the call that it is making.
#[derive(Clone, Debug)]
pub struct Bearer {
    pub holder: Arc<Holder>,
    pub token: Token,
    keyring: Keyring,
}

impl Bearer {
    pub fn of<T>(request: &Request<T>) -> Result<Self, Status> {
        request
            .extensions()
            .get()
            .cloned()
            .ok_or_else(|| Status::internal("the call was not checked"))
    }

    pub fn cluster(&self) -> Result<ClusterId, Status> {
        self.keyring.trust().map(|trust| trust.cluster)
    }

    /// Whether it has since been revoked or has expired.
    pub fn check(&self) -> Result<(), Status> {
        self.keyring.holder(self.holder.id).map(drop)
    }

    /// The answer is the same whether or not there is such a stream.
    pub fn check_stream(&self, stream: &StreamName) -> Result<(), Status> {
        self.holder.covers(stream).then_some(()).ok_or_else(|| {
            let name = &self.holder.name;
            Status::permission_denied(format!("the token \"{name}\" is limited to other streams; ask an admin for one that has this"))
        })
    }

    pub fn check_ticket(&self, terms: &Terms) -> Result<(), Status> {
        (terms.holder == self.holder.id)
            .then_some(())
            .ok_or_else(|| {
                Status::permission_denied(
                    "the ticket was given to another token; ask the scheduler for one",
                )
            })
    }

    /// Reads a ticket that is signed, has not expired, and is this caller's.
    pub fn read_ticket(&self, ticket: &[u8]) -> Result<Terms, Status> {
        let terms = Terms::verify(ticket, &self.keyring.trust()?.public_key)?;
        self.check_ticket(&terms)?;
        terms.check_time(now()).map(|()| terms)
    }

    /// Who is really calling, for the audit log.
    pub fn who(&self) -> String {
        let name = |id| {
            self.keyring
                .known()
                .holders
                .get(&id)
                .map_or_else(|| format!("{id}"), |holder| holder.name.clone())
        };
        match self.token.behalf {
            Some(Behalf::Holder(id)) => name(id),
            Some(Behalf::Link(id)) => format!("{} (link)", name(id)),
            Some(Behalf::Analytics) => "(analytics)".into(),
            None => self.holder.name.clone(),
        }
    }
}
