//! Creates and revokes tokens, and keeps their limits in step with the streams' names.

use std::time::Duration;

use stagger_model::types::access::{Role, TokenInfo};
use stagger_model::{StreamName, TokenId};

use crate::core::error::Error;
use crate::core::request::{Attempt, Plan, Planned, Scope};
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::{Cluster, StoredToken, Tombstone};

/// Maximum number of tokens. Every node keeps all of them in memory, and is sent all at each
/// change.
const MAX_TOKENS: usize = 20_000;
/// Maximum total size of the stream names in all tokens' limits, since the tokens travel in one
/// message.
const MAX_LIMIT_BYTES: usize = stagger_proto::MAX_MESSAGE_BYTES / 2;
/// How long an expired token stays listed, so that its user is told why it fails.
const EXPIRED_TOKEN_RETENTION: Duration = Duration::from_secs(30 * 86_400);

/// The bytes that a stream's name takes in a message, with its tag and length.
fn limit_bytes(stream: &StreamName) -> usize {
    stream.as_str().len() + 3
}

/// Fails if `added` more bytes of stream names would exceed [`MAX_LIMIT_BYTES`].
fn check_limit_bytes(state: &State, added: usize) -> Result<(), Error> {
    let limits = state.catalog.tokens().flat_map(|holder| &holder.streams);
    if added > 0 && limits.map(limit_bytes).sum::<usize>() + added > MAX_LIMIT_BYTES {
        return Err(Error::Precondition(
            "the tokens' lists of streams would be too long to send to the nodes; revoke a \
                 token that is limited to many"
                .into(),
        ));
    }
    Ok(())
}

/// Revokes a token. Refuses the last admin token that does not expire and, without `force`, one
/// that a running node uses.
pub fn revoke_token(
    state: &mut State,
    attempt: &mut Attempt,
    name: &str,
    force: bool,
) -> Planned<()> {
    attempt.await_warm_up(state)?;
    attempt.claim(Scope::Cluster)?;
    let id = state
        .catalog
        .tokens()
        .find(|holder| holder.name == name)
        .map(|holder| holder.id);
    let id = id.ok_or_else(|| {
        Error::NotFound("there is no token of that name; `stagger token ls` lists them".into())
    })?;
    let has_other_admin = state
        .catalog
        .tokens()
        .any(|other| other.id != id && other.role == Role::Admin && other.expires.is_none());
    if !has_other_admin {
        return Err(Error::Precondition(
            "it is the last admin's token that does not expire; first make another with \
                 `stagger token add NAME --role admin`"
                .into(),
        )
        .into());
    }
    if let Some(member) = state
        .membership
        .members()
        .find(|member| !force && member.runs_with(id))
    {
        return Err(Error::Precondition(format!(
            "the node at {} runs with this token, and would stop recording; restart it with \
                 one from `stagger token add NAME --role node`, or give --force",
            member.node.url
        ))
        .into());
    }
    let mut txn = Txn::from_iter(revocation(id));
    change_trust(state, &mut txn, |_| {});
    Ok(Plan::commit(txn))
}

/// Stores the cluster's record with this `change` and a new version, so that the nodes fetch the
/// tokens and keys again. The plan must have claimed the cluster.
pub fn change_trust(state: &mut State, txn: &mut Txn, change: impl FnOnce(&mut Cluster)) {
    let mut cluster = state.catalog.cluster().clone();
    cluster.trust_version = state.ids.draw();
    change(&mut cluster);
    txn.push(Change::Cluster(cluster));
}

/// The changes that remove a token for good.
pub fn revocation(id: TokenId) -> [Change; 2] {
    [
        Change::TokenRemoved(id),
        Change::Tombstone(Tombstone::RevokedToken(id)),
    ]
}

/// Stores a new token. Answers with a warning for each of its streams that does not exist.
pub fn add_token(
    state: &mut State,
    attempt: &mut Attempt,
    token: &StoredToken,
) -> Planned<Vec<String>> {
    let TokenInfo {
        name,
        role,
        streams,
        ..
    } = &token.holder;
    token
        .holder
        .check(attempt.now.wall)
        .map_err(Error::invalid)?;
    attempt.claim(Scope::Cluster)?;
    if state.catalog.tokens().any(|other| other.name == *name) {
        return Err(Error::Exists(format!(
            "there is a token named \"{name}\"; choose another name, or revoke that one first"
        ))
        .into());
    } else if state.catalog.stored_tokens().len() >= MAX_TOKENS {
        return Err(Error::Precondition(format!(
            "there are {MAX_TOKENS} tokens, which is the most; revoke one"
        ))
        .into());
    }
    check_limit_bytes(state, streams.iter().map(limit_bytes).sum())?;
    let unknown = streams
        .iter()
        .filter(|name| *role != Role::Camera && state.catalog.streams().find(name).is_none());
    let warnings = unknown
        .map(|name| format!("there is no stream named \"{name}\" yet"))
        .collect();
    let mut txn = Txn::from_iter([Change::Token(token.clone())]);
    change_trust(state, &mut txn, |_| {});
    Ok(Plan::commit(txn).answer(warnings))
}

/// Renames a stream in the tokens' limits, so that they follow it and do not pass to whatever takes
/// the old name. Tokens for another stream that had the `new` name lose that name, and are revoked
/// if they have no other. Returns a warning for each of those.
pub fn rename_in_tokens(
    state: &mut State,
    txn: &mut Txn,
    old: &StreamName,
    new: &StreamName,
) -> Result<Vec<String>, Error> {
    let followers = state
        .catalog
        .tokens()
        .filter(|holder| holder.streams.contains(old));
    check_limit_bytes(
        state,
        followers.count() * limit_bytes(new).saturating_sub(limit_bytes(old)),
    )?;
    let names_either = |token: &&StoredToken| {
        token
            .holder
            .streams
            .iter()
            .any(|name| name == old || name == new)
    };
    let concerned = Vec::from_iter(state.catalog.stored_tokens().filter(names_either).cloned());
    if !concerned.is_empty() {
        change_trust(state, txn, |_| {});
    }
    let mut warnings = Vec::new();
    for mut token in concerned {
        let TokenInfo {
            id, name, streams, ..
        } = &mut token.holder;
        let follows = streams.contains(old);
        streams.retain(|other| other != new);
        for limit in streams.iter_mut().filter(|limit| *limit == old) {
            limit.clone_from(new);
        }
        if !follows {
            let outcome = if streams.is_empty() {
                "is revoked"
            } else {
                "has lost that name"
            };
            warnings.push(format!(
                "the token \"{name}\" was for another stream named \"{new}\", and {outcome}"
            ));
        }
        if streams.is_empty() {
            txn.extend(revocation(*id));
        } else {
            txn.push(Change::Token(token));
        }
    }
    Ok(warnings)
}

/// Removes one token that expired more than [`EXPIRED_TOKEN_RETENTION`] ago, if there is any.
pub fn expire_tokens(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    let long_ago =
        attempt.now.wall.min(state.retention_time(attempt.now)) - EXPIRED_TOKEN_RETENTION;
    let expired = state
        .catalog
        .tokens()
        .find(|holder| holder.has_expired(long_ago));
    let mut txn = Txn::default();
    if let Some(id) = expired.map(|holder| holder.id) {
        attempt.claim(Scope::Cluster)?;
        txn.push(Change::TokenRemoved(id));
        change_trust(state, &mut txn, |_| {});
    }
    Ok(Plan::commit(txn))
}
