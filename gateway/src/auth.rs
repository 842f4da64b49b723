//! Authenticates HTTP and RTSP requests, by a token or by a share link.
//!
//! A share link is a ticket that the scheduler has signed for one range of one stream. Both kinds
//! of credential are checked against this node's keyring, with no call to the scheduler. gRPC calls
//! are authenticated by the node's server before they reach the gateway.

use std::ops::Range;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use stagger_model::types::access::Right;
use stagger_model::{StreamName, TokenId, WallTime};
use stagger_node::keyring::Keyring;
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::token::{OnBehalfOf, Token};
use stagger_rpc::{call, now};

use crate::error::Error;

/// What a request presents to be authenticated.
#[derive(Clone, Copy, Debug)]
pub struct Credentials<'a> {
    /// The value of the `Authorization` header.
    pub authorization: Option<&'a str>,
    /// The value of the `link` parameter. If there is one, `authorization` is ignored.
    pub link: Option<&'a str>,
    /// Whether the request is for an MP4 file to save, which is all that a download link allows.
    pub is_download: bool,
    /// The request's id, which follows it into the logs of other nodes.
    pub request_id: &'a str,
    /// Whether the connection may use a node's token.
    pub may_be_node: bool,
}

/// Checks credentials, and makes scheduler clients that act for their holders.
#[derive(Clone, Debug)]
pub struct Authenticator {
    /// A scheduler client with the gateway's own token.
    scheduler: SchedulerChannel,
    keyring: Keyring,
}

impl Authenticator {
    pub fn new(scheduler: SchedulerChannel, keyring: Keyring) -> Self {
        Self { scheduler, keyring }
    }

    /// Whether the gateway's own token may create other tokens.
    pub fn can_make_tokens(&self) -> bool {
        let token = self.scheduler.pool().token().clone();
        self.keyring
            .authorize(token, Right::Administer, true)
            .is_ok()
    }

    /// A scheduler client that calls with a caller's own token.
    pub fn with_token(&self, token: Token) -> SchedulerChannel {
        self.scheduler.with_token(token)
    }

    /// A scheduler client that calls with the gateway's token, for a caller whose own would not do.
    pub fn on_behalf(&self, caller: OnBehalfOf, request_id: &str) -> SchedulerChannel {
        let token = self.scheduler.pool().token().acting_for(caller, request_id);
        self.scheduler.with_token(token)
    }

    /// Accepts a valid share link, or else a token whose role has `right`.
    pub fn authenticate(
        &self,
        credentials: Credentials<'_>,
        right: Right,
    ) -> Result<AuthContext, Error> {
        let trust = self.keyring.auth_config()?;
        let request_id = credentials.request_id;
        let context = |scheduler, holder, link| AuthContext {
            scheduler,
            holder,
            link,
            request_id: request_id.into(),
            authenticator: self.clone(),
        };
        let context = if let Some(link) = credentials.link {
            let terms = TicketClaims::verify(&decode_link(link), &trust.public_key)
                .map_err(|_| wrong_link())?;
            let caller = match terms.access {
                v1::Access::Share => OnBehalfOf::ShareLink(terms.token_id),
                v1::Access::Download if credentials.is_download && now() <= terms.expires => {
                    OnBehalfOf::Token(terms.token_id)
                }
                _ => return Err(wrong_link()),
            };
            context(
                self.on_behalf(caller, request_id),
                terms.token_id,
                Some(terms),
            )
        } else if let Some(token) = credentials.authorization.and_then(parse_authorization) {
            let token = token.for_request(Some(request_id));
            let principal = self
                .keyring
                .authorize(token, right, credentials.may_be_node)?;
            context(
                self.with_token(principal.token),
                principal.token_info.id,
                None,
            )
        } else {
            return Err(Error::Unauthenticated(
                "no token was sent; send `Authorization: Bearer TOKEN`, give it as the password, \
                 or use a link from `stagger share`"
                    .into(),
            ));
        };
        context.check()?;
        Ok(context)
    }
}

/// An authenticated caller.
#[derive(Clone, Debug)]
pub struct AuthContext {
    /// A scheduler client that acts as the caller.
    pub scheduler: SchedulerChannel,
    /// The token that the caller sent, or that made its share link.
    pub holder: TokenId,
    /// The terms of the share link, if the caller came with one.
    link: Option<TicketClaims>,
    request_id: String,
    authenticator: Authenticator,
}

impl AuthContext {
    /// Fails if the token has since been revoked, or the token or the link has expired.
    pub fn check(&self) -> Result<(), Error> {
        let holder = self.authenticator.keyring.token_info(self.holder);
        let Some(link) = &self.link else {
            holder?;
            return Ok(());
        };
        let ended = |how| {
            Error::Denied(format!(
                "the link has {how}; ask whoever sent it for another"
            ))
        };
        // A download link does not expire here: a download that has begun takes as long as it
        // needs.
        if link.access == v1::Access::Share && link.expires < now() {
            Err(ended("expired"))
        } else if holder.is_err() {
            Err(ended("ended with the token that made it"))
        } else {
            Ok(())
        }
    }

    /// A scheduler client for reads that the gateway makes for its own use while serving the
    /// caller.
    pub fn scheduler_for_sampling(&self) -> SchedulerChannel {
        self.authenticator
            .on_behalf(OnBehalfOf::Token(self.holder), &self.request_id)
    }

    /// A scheduler client for work that other viewers share, which must not end with the caller's
    /// token.
    pub fn scheduler_for_shared_work(&self) -> SchedulerChannel {
        let caller = if self.link.is_some() {
            OnBehalfOf::ShareLink(self.holder)
        } else {
            OnBehalfOf::Token(self.holder)
        };
        self.authenticator
            .on_behalf(caller, self.scheduler.pool().token().request_id())
    }

    /// The range to which the caller's share link is limited; `None` for a token.
    pub fn link_range(&self) -> Option<Range<WallTime>> {
        self.link.as_ref().map(|link| link.from..link.to)
    }

    /// Looks a stream up as the caller. A share link follows its stream through a rename, and then
    /// `name` is changed to the new name.
    pub async fn find_stream(&self, name: &mut StreamName) -> Result<v1::StreamStatus, Error> {
        let Some(link) = &self.link else {
            let request = v1::StreamRequest {
                name: name.to_string(),
            };
            return Ok(call!(self.scheduler, describe, request).await?);
        };
        let request = v1::FollowRequest {
            stream: link.stream.0,
            name: name.to_string(),
        };
        let stream = match call!(self.scheduler, follow, request)
            .await
            .map_err(Error::from)
        {
            // A link must not reveal which other streams exist.
            Err(Error::NotFound(_)) => return Err(wrong_link()),
            other => other?,
        };
        *name = stream.name.parse().map_err(|_| wrong_link())?;
        Ok(stream)
    }
}

/// Writes a signed ticket as the value of a URL's `link` parameter.
pub fn encode_link(ticket: &[u8]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(ticket)
}

/// The ticket in a `link` parameter. A damaged link gives an empty ticket, which never verifies.
fn decode_link(link: &str) -> Vec<u8> {
    BASE64_URL_SAFE_NO_PAD.decode(link).unwrap_or_default()
}

/// The token in an `Authorization` header: a bearer token, or a Basic password with any user name.
fn parse_authorization(header: &str) -> Option<Token> {
    let (scheme, value) = header.trim().split_once(' ')?;
    match &*scheme.to_ascii_lowercase() {
        "bearer" => value.parse().ok(),
        "basic" => {
            let decoded = BASE64_STANDARD.decode(value.trim()).ok()?;
            let (_user, password) = str::from_utf8(&decoded).ok()?.split_once(':')?;
            password.parse().ok()
        }
        _ => None,
    }
}

fn wrong_link() -> Error {
    Error::Denied(
        "the link is damaged, or is not for this stream; check that all of it was copied".into(),
    )
}
