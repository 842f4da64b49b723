//! What lets a player in: a token, or a signed link to one range of one stream.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use stagger_model::TokenId;
use stagger_model::types::access::Right;
use stagger_node::keyring::Keyring;
use stagger_presentation_client::{Client, Position};
use stagger_proto::ticket::Terms;
use stagger_proto::v1;
use stagger_rpc::scheduler_client::SchedulerLink;
use stagger_rpc::token::{Behalf, Token};
use stagger_rpc::{ask, now};
use tonic::{Code, Status};

use crate::asked::Asked;
use crate::{Gateway, link};

#[derive(Clone, Debug)]
pub struct Pass {
    pub scheduler: SchedulerLink,
    pub client: Client,
    /// For blocks that only the gateway sees, and that the audit log therefore leaves out.
    pub sampler: Client,
    /// The token that was shown, or that made the link.
    pub holder: TokenId,
    link: Option<Terms>,
    keyring: Keyring,
}

/// What a request comes with.
#[derive(Clone, Copy, Debug)]
pub struct Shown<'a> {
    pub authorization: Option<&'a str>,
    pub link: Option<&'a str>,
    /// It asks for an MP4 file to save.
    pub is_download: bool,
    pub request: &'a str,
    pub may_be_node: bool,
}

/// The token in an `Authorization` header: a bearer's, or a password with any user name.
fn token_in(header: &str) -> Option<Token> {
    let (scheme, rest) = header.trim().split_once(' ')?;
    match &*scheme.to_ascii_lowercase() {
        "bearer" => rest.parse().ok(),
        "basic" => String::from_utf8(BASE64_STANDARD.decode(rest.trim()).ok()?)
            .ok()?
            .split_once(':')?
            .1
            .parse()
            .ok(),
        _ => None,
    }
}

impl Pass {
    pub fn new(gateway: &Gateway, shown: Shown<'_>, right: Right) -> Result<Self, Status> {
        let (keyring, trust) = (gateway.keyring.clone(), gateway.keyring.trust()?);
        let (scheduler, holder, link) = match (shown.link, shown.authorization.and_then(token_in)) {
            (Some(link), _) => {
                let terms = Terms::verify(&link::ticket(link), &trust.public_key).ok();
                let terms = terms.ok_or_else(not_for_this)?;
                let behalf = match terms.access {
                    v1::Access::Share => Behalf::Link(terms.holder),
                    v1::Access::Download if shown.is_download && now() <= terms.expires => {
                        Behalf::Holder(terms.holder)
                    }
                    _ => return Err(not_for_this()),
                };
                (
                    gateway.on_behalf(behalf, shown.request),
                    terms.holder,
                    Some(terms),
                )
            }
            (None, Some(token)) => {
                let bearer = keyring.admit(
                    token.for_request(Some(shown.request)),
                    right,
                    shown.may_be_node,
                )?;
                (
                    gateway.scheduler.with_token(bearer.token),
                    bearer.holder.id,
                    None,
                )
            }
            (None, None) => {
                return Err(Status::unauthenticated(
                    "no token was sent; send `Authorization: Bearer TOKEN`, give it as the password, or use a link from `stagger share`",
                ));
            }
        };
        let own = gateway.on_behalf(Behalf::Holder(holder), shown.request);
        let sampler = gateway.client(own).with_purpose(v1::Purpose::Sample);
        let pass = Self {
            client: gateway.client(scheduler.clone()),
            sampler,
            scheduler,
            holder,
            link,
            keyring,
        };
        pass.check().map(|()| pass)
    }

    /// Whether it still holds.
    pub fn check(&self) -> Result<(), Status> {
        let ended = |how| {
            Status::permission_denied(format!(
                "the link has {how}; ask whoever sent it for another"
            ))
        };
        match (&self.link, self.keyring.holder(self.holder)) {
            (None, holder) => holder.map(drop),
            // A download that has begun takes as long as it needs.
            (Some(link), _) if link.access == v1::Access::Share && link.expires < now() => {
                Err(ended("expired"))
            }
            (Some(_), holder) => holder
                .map(drop)
                .map_err(|_| ended("ended with the token that made it")),
        }
    }

    /// For work that outlasts the request and that other viewers share, so that it does not end with this token.
    pub fn lasting(&self, gateway: &Gateway) -> Client {
        let behalf = if self.link.is_some() {
            Behalf::Link(self.holder)
        } else {
            Behalf::Holder(self.holder)
        };
        gateway.client(gateway.on_behalf(behalf, self.scheduler.links().token().request()))
    }

    /// Finds the stream, and keeps what is asked within a link's range.
    pub async fn confine(&self, asked: &mut Asked) -> Result<v1::StreamStatus, Status> {
        let name = asked.name.to_string();
        let Some(link) = &self.link else {
            return ask!(self.scheduler, describe, v1::StreamRequest { name }).await;
        };
        let stream = ask!(
            self.scheduler,
            follow,
            v1::FollowRequest {
                stream: link.stream.0,
                name
            }
        )
        .await;
        // A link does not even tell which other streams there are.
        let stream = stream.map_err(|status| {
            if status.code() == Code::NotFound {
                not_for_this()
            } else {
                status
            }
        })?;
        asked.name = stream.name.parse().map_err(|_| not_for_this())?;
        self.narrow(asked).map(|()| stream)
    }

    /// For a stream that [`Self::confine`] has allowed.
    pub fn narrow(&self, asked: &mut Asked) -> Result<(), Status> {
        let Some(link) = &self.link else {
            return Ok(());
        };
        let time = |position| match position {
            Position::At(time) => time,
            Position::AfterStart(offset) => link.from + offset,
        };
        let (from, to) = (
            asked.from.map_or(link.from, time).max(link.from),
            asked.to.map_or(link.to, time).min(link.to),
        );
        if to <= from {
            return Err(Status::permission_denied(
                "the link is not for that range; leave out `from` and `to`",
            ));
        }
        (asked.from, asked.to) = (Some(Position::At(from)), Some(Position::At(to)));
        Ok(())
    }
}

fn not_for_this() -> Status {
    Status::permission_denied(
        "the link is damaged, or is not for this stream; check that all of it was copied",
    )
}
