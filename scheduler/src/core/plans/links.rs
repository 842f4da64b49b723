//! Decides what a share link or a download may reach, and for how long.

use std::ops::Range;
use std::time::Duration;

use stagger_model::types::access::{Right, TokenInfo};
use stagger_model::{StreamName, WallTime};
use stagger_proto::ticket::{Access, TicketClaims};

use super::grants::new_claims;
use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::state::State;

/// Maximum lifetime of a share link, which can be revoked only by revoking its creator's token.
const MAX_LINK_LIFETIME: Duration = Duration::from_secs(366 * 24 * 3600);
/// A viewer's link may last as long as its footage plays, up to this limit.
const MAX_VIEWER_LINK_RANGE: Duration = Duration::from_secs(25 * 3600);
/// How much longer than its footage a viewer's link may last.
const VIEWER_LINK_MARGIN: Duration = Duration::from_secs(3660);
/// A range may end this far in the future and still count as recorded, to allow for a fast clock.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(10);
/// How long a browser has to begin a download.
const DOWNLOAD_LIFETIME: Duration = Duration::from_secs(600);

/// Applies the limits on links made by a viewer: recorded footage only, and a short lifetime.
fn check_viewers_link(
    from: WallTime,
    to: WallTime,
    expires: WallTime,
    now: Now,
) -> Result<(), Error> {
    if now.wall + MAX_CLOCK_SKEW < to {
        Err(Error::Forbidden(
            "a viewer's link is only for footage that is already recorded; end the range by now, \
             or ask an operator"
                .into(),
        ))
    } else if now.wall + to.since(from).min(MAX_VIEWER_LINK_RANGE) + VIEWER_LINK_MARGIN < expires {
        Err(Error::Forbidden(
            "a viewer's link lasts at most an hour longer than its range; choose an hour, or ask \
             an operator"
                .into(),
        ))
    } else {
        Ok(())
    }
}

/// The claims of a share link that lasts `until` a time, or else of a download. They expire no
/// later than the caller's token.
pub fn share(
    state: &mut State,
    name: &StreamName,
    range: Range<WallTime>,
    until: Option<WallTime>,
    holder: &TokenInfo,
    now: Now,
) -> Result<TicketClaims, Error> {
    let from = range.start;
    let (access, to, expires) = match until {
        Some(until) => (Access::Share, range.end, until),
        // A download is not audited as a link, so it must not reach into the future.
        None => (
            Access::Download,
            range.end.min(now.wall),
            now.wall + DOWNLOAD_LIFETIME,
        ),
    };
    if to <= from {
        return Err(Error::invalid(
            "the range ends before it begins; swap its ends",
        ));
    } else if !(now.wall..now.wall + MAX_LINK_LIFETIME).contains(&expires) {
        return Err(Error::invalid(
            "a link must expire in the next year; give a time such as 7d",
        ));
    } else if until.is_some() && !holder.role.has(Right::Operate) {
        check_viewers_link(from, to, expires, now)?;
    }
    let expires = expires.min(holder.expires.unwrap_or(WallTime::MAX));
    let stream = state.catalog.streams().by_name(name)?.id;
    Ok(TicketClaims {
        from,
        to,
        expires,
        ..new_claims(state, stream, access, holder.id, now)
    })
}
