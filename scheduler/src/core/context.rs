//! What the core is handed from outside, since it reads no clock and draws no random numbers.

use std::sync::Arc;
use std::time::Duration;

use stagger_model::admission::AdmissionPolicy;
use stagger_model::types::access::TokenInfo;
use stagger_model::{MonoTime, StreamName, WallTime};
use stagger_proto::ticket::TicketClaims;

use super::error::Error;
use super::settings::Settings;
use crate::records::audit::{Action, AuditEvent};

const MAX_DETAIL_CHARS: usize = 1000;

/// One moment, on both of the scheduler's clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub mono: MonoTime,
    pub wall: WallTime,
}

impl Now {
    /// The time since `earlier`; zero if that is still ahead.
    pub fn since(self, earlier: MonoTime) -> Duration {
        self.mono.saturating_sub(earlier)
    }
}

/// The settings that decisions depend on.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub policy: AdmissionPolicy,
    /// How long a disk may be away before its footage is rebuilt on other disks.
    pub rebuild_after: Duration,
    /// How long audit entries are kept.
    pub audit_keep: Duration,
    /// The default settings of new cameras and feeds.
    pub new_streams: Settings,
}

/// Gives out ids and versions, from a seed. They are unique, but not secret.
#[derive(Debug)]
pub struct Ids(u64);

impl Ids {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// The next id, by SplitMix64, which repeats none before it has given out all. It is never 0.
    pub fn draw(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)).max(1)
    }
}

/// The authenticated sender of a request.
#[derive(Clone, Debug)]
pub struct Caller {
    pub token: Arc<TokenInfo>,
    /// The name for the audit log. If a node acts for someone, it is that one's name.
    pub audit_name: String,
    /// The id that the logs have for the request.
    pub request_id: String,
    pub acts_for_another: bool,
}

impl Caller {
    /// Whether the caller is limited to some streams, or acts on behalf of a camera's token.
    pub fn is_limited(&self) -> bool {
        !self.token.streams.is_empty() || self.acts_for_another
    }

    /// Fails if the token is limited to other streams. The error does not reveal whether `stream`
    /// exists.
    pub fn check_stream(&self, stream: &StreamName) -> Result<(), Error> {
        if self.token.covers(stream) {
            return Ok(());
        }
        Err(Error::Forbidden(format!(
            "the token \"{}\" is limited to other streams; ask an admin for one that has this",
            self.token.name
        )))
    }

    /// Fails if the ticket was issued to another token.
    pub fn check_ticket(&self, claims: &TicketClaims) -> Result<(), Error> {
        if claims.token_id == self.token.id {
            return Ok(());
        }
        Err(Error::Forbidden(
            "the ticket was given to another token; ask the scheduler for one".into(),
        ))
    }

    /// Builds an audit event that is not tied to a stream. The log dates it when it takes it.
    /// `detail` is truncated, and stripped of control characters.
    pub fn event(&self, action: Action, detail: impl ToString) -> AuditEvent {
        let detail = detail.to_string();
        let printable = detail.chars().filter(|each| !each.is_control());
        let detail = printable.take(MAX_DETAIL_CHARS).collect();
        AuditEvent {
            request: self.request_id.clone(),
            ..AuditEvent::new(WallTime::MIN, self.audit_name.clone(), action, detail)
        }
    }

    /// Builds an audit event about `stream`.
    pub fn event_on(
        &self,
        action: Action,
        stream: &StreamName,
        detail: impl ToString,
    ) -> AuditEvent {
        AuditEvent {
            stream: Some(stream.clone()),
            ..self.event(action, detail)
        }
    }
}
