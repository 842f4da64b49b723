//! What lets a player in: a token, or a signed link to one range of one stream.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use stagger_presentation_client::{Client, Position};
use stagger_proto::auth::Token;
use stagger_proto::link::SchedulerLink;
use stagger_proto::ticket::Terms;
use stagger_proto::{ask, now, v1};
use tonic::{Code, Status};

use crate::asked::Asked;
use crate::{Gateway, link};

#[derive(Clone, Debug)]
pub struct Pass {
    pub scheduler: SchedulerLink,
    pub client: Client,
    link: Option<Terms>,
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
    pub fn check(
        gateway: &Gateway,
        authorization: Option<&str>,
        link: Option<&str>,
    ) -> Result<Self, Status> {
        let trust = gateway.keyring.trust()?;
        let (scheduler, link) = match (link, authorization.and_then(token_in)) {
            (Some(link), _) => {
                let terms = Terms::verify(&link::ticket(link), &trust.public_key).ok();
                let terms = terms
                    .filter(|terms| terms.access == v1::Access::Share)
                    .ok_or_else(not_for_this)?;
                (gateway.scheduler.clone(), Some(terms))
            }
            (None, Some(token)) => {
                let wrong = |_| {
                    Status::unauthenticated(
                        "that is not this cluster's token; it is in admin.token under the scheduler's --data",
                    )
                };
                gateway.keyring.check(&token).map_err(wrong)?;
                (gateway.scheduler.with_token(token), None)
            }
            (None, None) => {
                return Err(Status::unauthenticated(
                    "no token was sent; send `Authorization: Bearer TOKEN`, give it as the password, or use a link from `stagger share`",
                ));
            }
        };
        let pass = Self { client: gateway.client(scheduler.clone()), scheduler, link };
        pass.check_time().map(|()| pass)
    }

    pub fn check_time(&self) -> Result<(), Status> {
        match self.link.as_ref().is_some_and(|link| link.expires < now()) {
            true => Err(Status::permission_denied(
                "the link has expired; ask whoever sent it for another",
            )),
            false => Ok(()),
        }
    }

    /// Finds the stream, and keeps what is asked within a link's range.
    pub async fn confine(&self, asked: &mut Asked) -> Result<v1::StreamStatus, Status> {
        let located =
            ask!(self.scheduler, locate, v1::StreamRequest { name: asked.name.to_string() }).await;
        let stream = located.map(|located| located.stream.unwrap_or_default());
        let Some(link) = &self.link else { return stream };
        // A link does not even tell which other streams there are.
        let stream = stream.map_err(|status| {
            if status.code() == Code::NotFound { not_for_this() } else { status }
        })?;
        if stream.id != link.stream.0 {
            return Err(not_for_this());
        }
        self.narrow(asked).map(|()| stream)
    }

    /// For a stream that [`Self::confine`] has allowed.
    pub fn narrow(&self, asked: &mut Asked) -> Result<(), Status> {
        let Some(link) = &self.link else { return Ok(()) };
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
