//! Describes requests for the audit log.

use std::time::Duration;

use stagger_model::BytesPerSecond;
use stagger_model::types::access::{Right, TokenInfo};
use stagger_model::types::units::{format_duration, format_size};
use stagger_node::manifest::format_time;
use stagger_proto::v1;

use crate::core::context::Caller;
use crate::records::audit::Action;

/// What the start of a playback counts as; `None` if a gateway only samples the footage.
pub fn playback(caller: &Caller, request: &v1::StartPlaybackRequest) -> Option<Action> {
    Some(match request.purpose() {
        // Only a node can act on behalf of another token, so a viewer cannot avoid the log this way.
        v1::Purpose::Sample if caller.acts_for_another => return None,
        v1::Purpose::Analysis if caller.token.role.has(Right::Record) => Action::Analysed,
        v1::Purpose::Viewing => Action::Viewed,
        v1::Purpose::Export => Action::Exported,
        _ if request.speed == 0.0 => Action::Exported,
        _ => Action::Viewed,
    })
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
