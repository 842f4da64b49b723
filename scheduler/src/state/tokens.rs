//! Creates and revokes tokens, and distributes them to the nodes.

use std::time::Duration;

use stagger_model::types::access::{Right, Role, TokenInfo};
use stagger_model::types::units::format_duration;
use stagger_model::{NodeId, StreamName, TokenId};
use stagger_node::keyring::Principal;
use stagger_proto::v1;
use stagger_rpc::token::Token;
use stagger_rpc::{invalid, now, random_id};
use tonic::Status;

use super::State;
use crate::audit::Action;
use crate::catalog::records::{Cluster, Record, StoredToken};
use crate::catalog::{Edit, MAX_EDITS};
use crate::copies::tombstones::Tombstone;
use crate::vault::{Signers, Vault};

/// Maximum number of tokens. Every node keeps all of them in memory, and is sent all at each
/// change.
const MAX_TOKENS: usize = 20_000;
/// Maximum total size of the stream names in all tokens' limits, since the tokens travel in one
/// message.
const MAX_LIMIT_BYTES: usize = stagger_proto::MAX_MESSAGE_BYTES / 2;
/// How long before an expiry that would stop recordings the status begins to warn.
pub const EXPIRY_NOTICE: Duration = Duration::from_secs(14 * 86_400);
/// How long an expired token stays listed, so that its user is told why it fails.
const EXPIRED_TOKEN_RETENTION: Duration = Duration::from_secs(30 * 86_400);

/// Builds the record of `token`, with the vault key if its role may join the cluster.
pub fn stored(holder: TokenInfo, token: &Token, vault: &Vault) -> StoredToken {
    StoredToken {
        digest: token.digest(),
        vault: holder.role.has(Right::Join).then(|| vault.lock_with(token)),
        holder,
    }
}

/// The error while the vault is still locked.
fn locked() -> Status {
    Status::unavailable(
        "no node or admin has unlocked the site's keys yet; start a node, and try again",
    )
}

/// The bytes that a stream's name takes in a message, with its tag and length.
fn limit_bytes(stream: &StreamName) -> usize {
    stream.as_str().len() + 3
}

impl State {
    /// Tries to unlock the vault with the caller's token, and notes a weak token. Returns whether
    /// the vault is unlocked.
    pub fn unlock(&mut self, principal: &Principal) -> bool {
        let locked = self
            .tokens
            .get(&principal.token_info.id)
            .and_then(|token| token.vault.as_ref());
        self.vault = self
            .vault
            .take()
            .or_else(|| Vault::unlock(locked?, &principal.token));
        if self.signers.is_none() {
            self.signers = self.cluster.signing_key.open(self.vault.as_ref());
        }
        if principal.token.is_weak() {
            self.weak_token = Some(principal.token_info.id);
        }
        self.vault.is_some()
    }

    pub fn vault(&self) -> Result<&Vault, Status> {
        self.vault.as_ref().ok_or_else(locked)
    }

    pub(super) fn signers(&self) -> Result<&Signers, Status> {
        self.signers.as_ref().ok_or_else(locked)
    }

    /// The warning for the status while a token is in use that could be guessed.
    pub(super) fn weak_token_warning(&self) -> Option<String> {
        let name = &self.tokens.get(&self.weak_token?)?.holder.name;
        Some(format!(
            "the token \"{name}\" is short enough to be guessed; replace it with one from \
             `stagger token add`, and revoke it"
        ))
    }

    pub fn tokens(&self) -> impl Iterator<Item = &TokenInfo> {
        self.tokens.values().map(|token| &token.holder)
    }

    /// Creates a token with the rights of `holder`, and returns its secret.
    pub async fn add_token(&mut self, holder: TokenInfo) -> Result<Token, Status> {
        holder.check(now()).map_err(invalid)?;
        let name = &holder.name;
        let token = Token::generate();
        if self.tokens().any(|other| other.name == *name) {
            return Err(Status::already_exists(format!(
                "there is a token named \"{name}\"; choose another name, or revoke that one first"
            )));
        } else if self.tokens.len() >= MAX_TOKENS {
            return Err(Status::failed_precondition(format!(
                "there are {MAX_TOKENS} tokens, which is the most; revoke one"
            )));
        }
        self.check_limit_bytes(holder.streams.iter().map(limit_bytes).sum())?;
        let new = stored(
            TokenInfo {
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

    /// Revokes a token. Refuses the last admin token that does not expire and, without `force`, one
    /// that a running node uses.
    pub async fn revoke_token(&mut self, name: &str, force: bool) -> Result<(), Status> {
        let id = self
            .tokens()
            .find(|holder| holder.name == name)
            .map(|holder| holder.id);
        let id = id.ok_or_else(|| {
            Status::not_found("there is no token of that name; `stagger token ls` lists them")
        })?;
        let has_other_admin = self
            .tokens()
            .any(|other| other.id != id && other.role == Role::Admin && other.expires.is_none());
        if !has_other_admin {
            return Err(Status::failed_precondition(
                "it is the last admin's token that does not expire; first make another with \
                 `stagger token add NAME --role admin`",
            ));
        }
        if let Some(member) = self
            .nodes
            .values()
            .find(|member| !force && member.is_up() && member.token == Some(id))
        {
            return Err(Status::failed_precondition(format!(
                "the node at {} runs with this token, and would stop recording; restart it with \
                 one from `stagger token add NAME --role node`, or give --force",
                member.node.url
            )));
        }
        self.end_token(id).await
    }

    /// Removes a token for good, and ends all leases that were granted to it.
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
            .filter(|lease| lease.claims.token_id == id)
            .map(|lease| lease.claims.grant)
            .collect();
        for grant in grants {
            self.end_lease(grant);
        }
        Ok(())
    }

    /// Fails if `added` more bytes of stream names would exceed [`MAX_LIMIT_BYTES`].
    fn check_limit_bytes(&self, added: usize) -> Result<(), Status> {
        let limits = self.tokens().flat_map(|holder| &holder.streams);
        if added > 0 && limits.map(limit_bytes).sum::<usize>() + added > MAX_LIMIT_BYTES {
            return Err(Status::failed_precondition(
                "the tokens' lists of streams would be too long to send to the nodes; revoke a \
                 token that is limited to many",
            ));
        }
        Ok(())
    }

    /// Fails if renaming a stream in the tokens' limits would exceed [`MAX_LIMIT_BYTES`].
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

    /// Removes `name` from the limits of the tokens that would otherwise gain access when the
    /// stream `renamed` takes that name. A token left with no stream is revoked. Returns a warning
    /// for each token.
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
            self.record_own_action(Action::Revoked, renamed, None, warning.clone());
            warnings.push(warning);
        }
        Ok(warnings)
    }

    /// Renames a stream in the tokens' limits, so that they follow it and do not pass to whatever
    /// takes the old name.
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
        for name in names.filter(|name| *name == old) {
            name.clone_from(new);
        }
        for some in changed.chunks(MAX_EDITS / 8) {
            self.change_trust(self.cluster.clone(), some.into(), None)
                .await?;
        }
        Ok(())
    }

    /// Removes one token that expired more than [`EXPIRED_TOKEN_RETENTION`] ago, if there is any.
    pub(super) async fn expire_tokens(&mut self) -> Result<(), Status> {
        let long_ago = now().min(self.clock.time()) - EXPIRED_TOKEN_RETENTION;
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

    /// Stores `cluster` and the `changed` tokens, deletes the token `gone`, and notifies the nodes.
    pub(super) async fn change_trust(
        &mut self,
        cluster: Cluster,
        changed: Vec<StoredToken>,
        gone: Option<TokenId>,
    ) -> Result<(), Status> {
        self.commit_trust(cluster, changed, gone, Vec::new()).await
    }

    /// Like [`Self::change_trust`], with `other_edits` in the same commit.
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
        self.trust = cluster.trust(self.tokens.values());
        self.cluster = cluster;
        self.options.keyring.set(self.trust.clone());
        self.cameras_changed();
        Ok(())
    }

    /// The current tokens and keys, unless `node` has them already.
    pub(super) fn trust_for(&self, node: NodeId) -> Option<v1::Trust> {
        let is_up_to_date = self
            .nodes
            .get(&node)
            .is_some_and(|member| member.trust_version == self.trust.version);
        (!is_up_to_date).then(|| (&self.trust).into())
    }

    /// The URL of each node that has an older version of the tokens, and whether it is running.
    pub fn nodes_with_stale_tokens(&self) -> impl Iterator<Item = (&str, bool)> {
        let outdated = self
            .nodes
            .values()
            .filter(|member| member.trust_version != self.trust.version);
        outdated.map(|member| (&*member.node.url, member.is_up()))
    }

    /// Reports the tokens that recordings depend on and that expire soon.
    pub(super) fn token_problems(&self) -> impl Iterator<Item = String> {
        let is_in_use = |holder: &TokenInfo| match holder.role {
            Role::Camera => holder.streams.iter().any(|name| self.is_recording(name)),
            _ => self
                .nodes
                .values()
                .any(|member| member.token == Some(holder.id) && member.is_up()),
        };
        let now = now();
        let expiring = self
            .tokens()
            .filter(move |holder| holder.has_expired(now + EXPIRY_NOTICE) && is_in_use(holder));
        expiring.filter_map(move |holder| {
            let name = &holder.name;
            let left = format_duration(holder.expires?.since(now));
            Some(format!(
                "the token \"{name}\" expires in {left}, and recording needs it; replace it with \
                 one from `stagger token add`"
            ))
        })
    }
}
