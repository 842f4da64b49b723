//! Tokens: making and revoking them, and telling the nodes.

use std::time::Duration;

use stagger_model::types::access::{Holder, Right, Role};
use stagger_model::types::units::show_duration;
use stagger_model::{NodeId, StreamName, TokenId};
use stagger_node::keyring::Bearer;
use stagger_proto::v1;
use stagger_rpc::token::Token;
use stagger_rpc::{invalid, now, random_id};
use tonic::Status;

use super::State;
use crate::audit::Action;
use crate::catalog::records::{Cluster, Record, StoredToken};
use crate::catalog::{Edit, MOST_EDITS};
use crate::copies::tombstones::Tombstone;
use crate::vault::{Signers, Vault};

/// Every node has them all in memory, and is sent them all at each change.
const MOST_TOKENS: usize = 20_000;
/// They go in one message, so the names of streams in all their limits may take this much of it.
const MAX_LIMIT_BYTES: usize = stagger_proto::MAX_MESSAGE_BYTES / 2;
/// Status warns so long before an expiry that would stop recordings.
pub const NOTICE: Duration = Duration::from_secs(14 * 86_400);
/// An expired token stays listed so long, so that its user is told why it fails.
const LINGER: Duration = Duration::from_secs(30 * 86_400);

pub fn stored(holder: Holder, token: &Token, vault: &Vault) -> StoredToken {
    StoredToken {
        digest: token.digest(),
        vault: holder.role.has(Right::Join).then(|| vault.lock_with(token)),
        holder,
    }
}

fn locked() -> Status {
    Status::unavailable(
        "no node or admin has unlocked the site's keys yet; start a node, and try again",
    )
}

/// What a stream's name takes in a message, with its tag and its length.
fn limit_bytes(stream: &StreamName) -> usize {
    stream.as_str().len() + 3
}

impl State {
    /// Opens the vault with a caller's token, if it is still shut. Returns whether it is open.
    pub fn unlock(&mut self, bearer: &Bearer) -> bool {
        let locked = self
            .tokens
            .get(&bearer.holder.id)
            .and_then(|token| token.vault.as_ref());
        self.vault = self
            .vault
            .take()
            .or_else(|| Vault::unlock(locked?, &bearer.token));
        if self.signers.is_none() {
            self.signers = self.cluster.signing_key.open(self.vault.as_ref());
        }
        if bearer.token.is_weak() {
            self.weak_token = Some(bearer.holder.id);
        }
        self.vault.is_some()
    }

    pub fn vault(&self) -> Result<&Vault, Status> {
        self.vault.as_ref().ok_or_else(locked)
    }

    pub(super) fn signers(&self) -> Result<&Signers, Status> {
        self.signers.as_ref().ok_or_else(locked)
    }

    /// What status says while the cluster has a first token that could be guessed.
    pub(super) fn weak_token_warning(&self) -> Option<String> {
        let name = &self.tokens.get(&self.weak_token?)?.holder.name;
        Some(format!(
            "the token \"{name}\" is short enough to be guessed; replace it with one from `stagger token add`, and revoke it"
        ))
    }

    pub fn tokens(&self) -> impl Iterator<Item = &Holder> {
        self.tokens.values().map(|token| &token.holder)
    }

    pub async fn add_token(&mut self, holder: Holder) -> Result<Token, Status> {
        holder.check(now()).map_err(invalid)?;
        let (name, token) = (&holder.name, Token::generate());
        if self.tokens().any(|other| other.name == *name) {
            return Err(Status::already_exists(format!(
                "there is a token named \"{name}\"; choose another name, or revoke that one first"
            )));
        } else if self.tokens.len() >= MOST_TOKENS {
            return Err(Status::failed_precondition(format!(
                "there are {MOST_TOKENS} tokens, which is the most; revoke one"
            )));
        }
        self.check_limit_bytes(holder.streams.iter().map(limit_bytes).sum())?;
        let new = stored(
            Holder {
                id: TokenId(random_id()),
                ..holder
            },
            &token,
            self.vault()?,
        );
        self.change_trust(self.cluster.clone(), vec![new], None)
            .await
            .map(|()| token)
    }

    pub async fn revoke_token(&mut self, name: &str, force: bool) -> Result<(), Status> {
        let id = self
            .tokens()
            .find(|holder| holder.name == name)
            .map(|holder| holder.id);
        let id = id.ok_or_else(|| {
            Status::not_found("there is no token of that name; `stagger token ls` lists them")
        })?;
        if !self
            .tokens()
            .any(|other| other.id != id && other.role == Role::Admin && other.expires.is_none())
        {
            return Err(Status::failed_precondition(
                "it is the last admin's token that does not expire; first make another with `stagger token add NAME --role admin`",
            ));
        }
        if let Some(member) = self
            .nodes
            .values()
            .find(|member| !force && member.is_up() && member.token == Some(id))
        {
            return Err(Status::failed_precondition(format!(
                "the node at {} runs with this token, and would stop recording; restart it with one from `stagger token add NAME --role node`, or give --force",
                member.node.url
            )));
        }
        self.end_token(id).await
    }

    /// Removes a token for good, and ends all that is running with it.
    pub(super) async fn end_token(&mut self, id: TokenId) -> Result<(), Status> {
        let tombstone = Tombstone::RevokedToken(id);
        self.commit_trust(
            self.cluster.clone(),
            Vec::new(),
            Some(id),
            vec![tombstone.put()],
        )
        .await?;
        self.tombstones.insert(tombstone);
        let grants: Vec<_> = self
            .leases
            .values()
            .filter(|lease| lease.terms.holder == id)
            .map(|lease| lease.terms.grant)
            .collect();
        grants.into_iter().for_each(|grant| self.end_lease(grant));
        Ok(())
    }

    fn check_limit_bytes(&self, added: usize) -> Result<(), Status> {
        let limits = self.tokens().flat_map(|holder| &holder.streams);
        if added > 0 && limits.map(limit_bytes).sum::<usize>() + added > MAX_LIMIT_BYTES {
            return Err(Status::failed_precondition(
                "the tokens' lists of streams would be too long to send to the nodes; revoke a token that is limited to many",
            ));
        }
        Ok(())
    }

    pub(super) fn check_rename_in_tokens(
        &self,
        old: &StreamName,
        new: &StreamName,
    ) -> Result<(), Status> {
        let count = self
            .tokens()
            .filter(|holder| holder.streams.contains(old))
            .count();
        self.check_limit_bytes(count * limit_bytes(new).saturating_sub(limit_bytes(old)))
    }

    /// Takes `name` out of every token's limit, before a stream with a past is renamed to it. A token
    /// that is left with no stream is revoked. Returns a warning for each token.
    pub(super) async fn withdraw_name(
        &mut self,
        name: &StreamName,
        renamed: &StreamName,
    ) -> Result<Vec<String>, Status> {
        let would_gain = |token: &&StoredToken| {
            token.holder.streams.contains(name) && !token.holder.streams.contains(renamed)
        };
        let mut warnings = Vec::new();
        for mut token in Vec::from_iter(self.tokens.values().filter(would_gain).cloned()) {
            token.holder.streams.retain(|other| other != name);
            let is_left_empty = token.holder.streams.is_empty();
            let outcome = if is_left_empty {
                "is revoked"
            } else {
                "has lost that name"
            };
            let warning = format!(
                "the token \"{}\" was for another stream named \"{name}\", and {outcome}",
                token.holder.name
            );
            if is_left_empty {
                self.end_token(token.holder.id).await?;
            } else {
                self.change_trust(self.cluster.clone(), vec![token], None)
                    .await?;
            }
            self.note_own(Action::Revoked, renamed, None, warning.clone());
            warnings.push(warning);
        }
        Ok(warnings)
    }

    /// Limits follow a stream to its new name, and do not pass to whatever takes the old one.
    pub(super) async fn rename_in_tokens(
        &mut self,
        old: &StreamName,
        new: &StreamName,
    ) -> Result<(), Status> {
        let mut changed: Vec<_> = self
            .tokens
            .values()
            .filter(|token| token.holder.streams.contains(old))
            .cloned()
            .collect();
        let names = changed
            .iter_mut()
            .flat_map(|token| &mut token.holder.streams);
        names
            .filter(|name| *name == old)
            .for_each(|name| name.clone_from(new));
        for some in changed.chunks(MOST_EDITS / 8) {
            self.change_trust(self.cluster.clone(), some.into(), None)
                .await?;
        }
        Ok(())
    }

    pub(super) async fn expire_tokens(&mut self) -> Result<(), Status> {
        let long_ago = now().min(self.clock.time()) - LINGER;
        let stale = self
            .tokens()
            .find(|holder| holder.has_expired(long_ago))
            .map(|holder| holder.id);
        match stale {
            Some(id) => {
                self.change_trust(self.cluster.clone(), Vec::new(), Some(id))
                    .await
            }
            None => Ok(()),
        }
    }

    pub(super) async fn change_trust(
        &mut self,
        cluster: Cluster,
        changed: Vec<StoredToken>,
        gone: Option<TokenId>,
    ) -> Result<(), Status> {
        self.commit_trust(cluster, changed, gone, Vec::new()).await
    }

    async fn commit_trust(
        &mut self,
        cluster: Cluster,
        changed: Vec<StoredToken>,
        gone: Option<TokenId>,
        other_edits: Vec<Edit>,
    ) -> Result<(), Status> {
        let cluster = Cluster {
            trust_version: random_id(),
            ..cluster
        };
        let edits: Vec<Edit> = changed
            .iter()
            .map(Record::put)
            .chain(gone.map(StoredToken::delete))
            .chain([cluster.put()])
            .chain(other_edits)
            .collect();
        self.catalog.commit(edits).await?;
        self.tokens.retain(|&id, _| Some(id) != gone);
        self.tokens
            .extend(changed.into_iter().map(|token| (token.holder.id, token)));
        (self.trust, self.cluster) = (cluster.trust(self.tokens.values()), cluster);
        self.options.keyring.set(self.trust.clone());
        self.cameras_changed();
        Ok(())
    }

    pub(super) fn trust_for(&self, node: NodeId) -> Option<v1::Trust> {
        let is_told = self
            .nodes
            .get(&node)
            .is_some_and(|member| member.trust_version == self.trust.version);
        (!is_told).then(|| (&self.trust).into())
    }

    /// The URL of each node that goes by older tokens, and whether it is running.
    pub fn untold_nodes(&self) -> impl Iterator<Item = (&str, bool)> {
        let untold = self
            .nodes
            .values()
            .filter(|member| member.trust_version != self.trust.version);
        untold.map(|member| (&*member.node.url, member.is_up()))
    }

    pub(super) fn token_problems(&self) -> impl Iterator<Item = String> {
        let is_in_use = |holder: &Holder| match holder.role {
            Role::Camera => holder.streams.iter().any(|name| self.is_recording(name)),
            _ => self
                .nodes
                .values()
                .any(|member| member.token == Some(holder.id) && member.is_up()),
        };
        let now = now();
        self.tokens().filter(move |holder| holder.has_expired(now + NOTICE) && is_in_use(holder)).filter_map(move |holder| {
            let (name, left) = (&holder.name, show_duration(holder.expires?.since(now)));
            Some(format!("the token \"{name}\" expires in {left}, and recording needs it; replace it with one from `stagger token add`"))
        })
    }
}
