//! Builds audit events from requests.

use std::time::Duration;

use stagger_model::types::access::{Right, TokenInfo};
use stagger_model::types::units::{format_duration, format_size};
use stagger_model::{BytesPerSecond, StreamName, WallTime};
use stagger_node::keyring::Principal;
use stagger_node::manifest::format_time;
use stagger_proto::v1;
use stagger_rpc::now;
use tonic::Status;

use crate::audit::{Action, AuditEvent};

const MAX_DETAIL_CHARS: usize = 1000;

/// Builds an audit event that is not tied to a stream. `detail` is truncated, and stripped of
/// control characters.
pub fn audit_event(principal: &Principal, action: Action, detail: impl ToString) -> AuditEvent {
    let detail = detail
        .to_string()
        .chars()
        .filter(|c| !c.is_control())
        .take(MAX_DETAIL_CHARS)
        .collect();
    AuditEvent {
        request: principal.token.request_id().into(),
        ..AuditEvent::new(now(), principal.audit_name(), action, detail)
    }
}

/// Checks that the caller may access `stream`, and builds an audit event about it. `range` is in
/// nanoseconds since the Unix epoch.
pub fn authorize_and_audit(
    principal: &Principal,
    action: Action,
    stream: &StreamName,
    range: Option<(i64, i64)>,
    detail: impl ToString,
) -> Result<AuditEvent, Status> {
    principal.check_stream(stream)?;
    let range = range.map(|(from, to)| (WallTime(from), WallTime(to)));
    Ok(AuditEvent {
        stream: Some(stream.clone()),
        range,
        ..audit_event(principal, action, detail)
    })
}

/// Authorizes the start of a playback, and builds its audit event.
pub fn playback(
    principal: &Principal,
    stream: &StreamName,
    request: &v1::StartPlaybackRequest,
) -> Result<AuditEvent, Status> {
    let action = match request.purpose() {
        v1::Purpose::Analysis if principal.token_info.role.has(Right::Record) => Action::Analysed,
        v1::Purpose::Viewing => Action::Viewed,
        v1::Purpose::Export => Action::Exported,
        _ if request.speed == 0.0 => Action::Exported,
        _ => Action::Viewed,
    };
    let mut event = authorize_and_audit(
        principal,
        action,
        stream,
        Some((request.from, request.to)),
        "",
    )?;
    if action == Action::Viewed {
        // The range that is really sent is filled in from the viewer's progress reports.
        event.allowed = event.range.take();
    }
    Ok(event)
}

/// Describes the settings that are present in `wire` and in `others`, using their flag names.
pub fn settings(wire: &Option<v1::StreamSettings>, others: &[(&str, Option<String>)]) -> String {
    let wire = wire.clone().unwrap_or_default();
    let or_none = |show: fn(u64) -> String| {
        move |value| {
            if value == 0 {
                "none".into()
            } else {
                show(value)
            }
        }
    };
    let time = or_none(|seconds| format_duration(Duration::from_secs(seconds)));
    let own = [
        (
            "rate",
            wire.bytes_per_second
                .map(|rate| BytesPerSecond(rate).to_string()),
        ),
        ("keep", wire.keep_seconds.map(time)),
        ("keep-size", wire.keep_bytes.map(or_none(format_size))),
        ("keep-min", wire.minimum_seconds.map(time)),
        ("redundancy", wire.redundancy),
        ("archive-after", wire.archive_after_seconds.map(time)),
        (
            "archive-holds",
            wire.archives_holds.map(|does| does.to_string()),
        ),
        ("archive-keep", wire.archive_keep_seconds.map(time)),
        ("scan", wire.scan),
    ];
    let set: Vec<_> = others
        .iter()
        .chain(&own)
        .filter_map(|(name, value)| Some(format!("{name} {}", value.as_ref()?)))
        .collect();
    set.join(", ")
}

/// Describes a token's name, role, expiry and streams.
pub fn token(
    TokenInfo {
        name,
        role,
        streams,
        expires,
        ..
    }: &TokenInfo,
) -> String {
    let streams: String = streams
        .iter()
        .map(|stream| format!(", \"{stream}\""))
        .collect();
    let until = expires
        .map(|time| format!(" until {}", format_time(time)))
        .unwrap_or_default();
    format!("token \"{name}\": {role}{until}{streams}")
}
