//! Words requests for the audit log.

use std::time::Duration;

use stagger_model::types::access::{Holder, Right};
use stagger_model::types::units::{show_duration, show_size};
use stagger_model::{BytesPerSecond, StreamName, WallTime};
use stagger_node::keyring::Bearer;
use stagger_node::manifest::stated;
use stagger_proto::v1;
use stagger_rpc::now;
use tonic::Status;

use crate::audit::{Action, Deed};

const LONGEST_DETAIL: usize = 1000;

/// One that is about no stream.
pub fn deed(bearer: &Bearer, action: Action, detail: impl ToString) -> Deed {
    let detail = detail
        .to_string()
        .chars()
        .filter(|c| !c.is_control())
        .take(LONGEST_DETAIL)
        .collect();
    Deed {
        request: bearer.token.request().into(),
        ..Deed::new(now(), bearer.who(), action, detail)
    }
}

/// Fails unless the token reaches the stream.
pub fn on(
    bearer: &Bearer,
    action: Action,
    stream: &StreamName,
    range: Option<(i64, i64)>,
    detail: impl ToString,
) -> Result<Deed, Status> {
    bearer.check_stream(stream)?;
    let range = range.map(|(from, to)| (WallTime(from), WallTime(to)));
    Ok(Deed {
        stream: Some(stream.clone()),
        range,
        ..deed(bearer, action, detail)
    })
}

/// The entry for the start of a playback.
pub fn playback(
    bearer: &Bearer,
    stream: &StreamName,
    request: &v1::StartPlaybackRequest,
) -> Result<Deed, Status> {
    let action = match request.purpose() {
        v1::Purpose::Analysis if bearer.holder.role.has(Right::Record) => Action::Analysed,
        v1::Purpose::Viewing => Action::Viewed,
        v1::Purpose::Export => Action::Exported,
        _ if request.speed == 0.0 => Action::Exported,
        _ => Action::Viewed,
    };
    let mut deed = on(bearer, action, stream, Some((request.from, request.to)), "")?;
    if action == Action::Viewed {
        // The viewer's reports say how much of that it is really sent.
        deed.allowed = deed.range.take();
    }
    Ok(deed)
}

/// Those that are set, and `others`, named as their flags are.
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
    let time = or_none(|seconds| show_duration(Duration::from_secs(seconds)));
    let own = [
        (
            "rate",
            wire.bytes_per_second
                .map(|rate| BytesPerSecond(rate).to_string()),
        ),
        ("keep", wire.keep_seconds.map(time)),
        ("keep-size", wire.keep_bytes.map(or_none(show_size))),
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

pub fn token(
    Holder {
        name,
        role,
        streams,
        expires,
        ..
    }: &Holder,
) -> String {
    let streams: String = streams
        .iter()
        .map(|stream| format!(", \"{stream}\""))
        .collect();
    format!(
        "token \"{name}\": {role}{}{streams}",
        expires
            .map(|time| format!(" until {}", stated(time)))
            .unwrap_or_default()
    )
}
