//! The status of a stream.

use std::time::Duration;

use stagger_model::footage::survival::{Survives, of_layout};
use stagger_model::types::units::format_duration;
use stagger_proto::v1::{self, Access, StreamKind};

use crate::core::context::Now;
use crate::core::state::State;
use crate::records::{Source, Stream};

/// Like [`describe`], with each day's deletions, and each period of the holds from scene
/// rules.
pub fn describe_in_full(state: &State, stream: &Stream, now: Now) -> v1::StreamStatus {
    let mut status = describe(state, stream, now);
    let entries = state
        .retention
        .deletions
        .of(stream.id)
        .map(|record| record.entries());
    status.deleted = entries.unwrap_or_default().iter().map(Into::into).collect();
    for (shown, hold) in status.holds.iter_mut().zip(&stream.retention.holds) {
        let parts = if hold.is_event_hold() {
            hold.periods()
        } else {
            Vec::new()
        };
        shown.parts = parts
            .iter()
            .map(|part| v1::Period {
                from: part.start.0,
                to: part.end.0,
            })
            .collect();
    }
    status
}

/// The status of `stream` and its layers, without the retention forecast.
pub fn describe(state: &State, stream: &Stream, now: Now) -> v1::StreamStatus {
    let lease = state.admission.recording(stream);
    let layout = lease.and_then(|lease| lease.claims.layout.as_ref());
    let (kind, url) = match &stream.source {
        Source::Camera { shown_url, .. } => (StreamKind::Camera, shown_url.clone()),
        Source::Feed => (
            StreamKind::Feed,
            stream.stale_url.clone().unwrap_or_default(),
        ),
        Source::Clip { .. } => (StreamKind::Clip, String::new()),
    };
    let (activity, problem) = state_of(state, stream, now);
    let retention = &stream.retention;
    let usual = state.catalog.usual_redundancy();
    let durable_until = lease.and_then(|lease| lease.report.progress.durable_until);
    let deleted = state
        .retention
        .deletions
        .of(stream.id)
        .map(|record| record.totals());
    let being_recorded = layout.map(|layout| of_layout(layout, state.membership.locations()));
    let mut layers: Vec<_> = state.catalog.streams().layers_of(&stream.name).collect();
    layers.sort_by_key(|layer| (layer.level(), std::cmp::Reverse(layer.rate)));
    v1::StreamStatus {
        layers: layers
            .into_iter()
            .map(|layer| describe(state, layer, now))
            .collect(),
        scan: stream.scan.to_string(),
        id: stream.id.0,
        name: stream.name.to_string(),
        kind: kind.into(),
        state: activity.into(),
        problem,
        url,
        bytes_per_second: stream.rate.0,
        keep_seconds: retention.keep_seconds.unwrap_or(0),
        keep_bytes: retention.keep_bytes.unwrap_or(0),
        minimum_seconds: retention.minimum_seconds.unwrap_or(0),
        archive_after_seconds: retention.archive_after_seconds.unwrap_or(0),
        archives_holds: retention.archives_holds,
        archive_keep_seconds: retention.archive_keep_seconds.unwrap_or(0),
        holds: retention.holds.iter().map(Into::into).collect(),
        stored_bytes: state
            .retention
            .usage
            .of(stream.id)
            .map(|each| each.share.bytes + each.held_bytes)
            .sum(),
        held_bytes: state
            .retention
            .usage
            .of(stream.id)
            .map(|each| each.held_bytes)
            .sum(),
        deleted: deleted.unwrap_or_default().iter().map(Into::into).collect(),
        forecast_seconds: None,
        redundancy: stream.redundancy.unwrap_or(usual).to_string(),
        recorded_as: layout
            .map(|layout| layout.redundancy().to_string())
            .unwrap_or_default(),
        survives: state
            .survival
            .of(stream.id)
            .into_iter()
            .chain(being_recorded)
            .min()
            .map_or("", Survives::as_str)
            .into(),
        durable_until: durable_until.or(stream.durable_until).map(|time| time.0),
    }
}

/// The stream's state as the status names it, and its problem, which is empty if it has none.
fn state_of(state: &State, stream: &Stream, now: Now) -> (&'static str, String) {
    let Some(lease) = state.admission.recording(stream) else {
        return match &stream.source {
            Source::Camera { .. } if !state.is_warmed_up(now) => ("connecting", String::new()),
            Source::Camera { .. } => {
                let idle = "no gateway is recording it; start `stagger gateway`";
                (
                    "offline",
                    state.cameras.refusal(stream.id).unwrap_or(idle).into(),
                )
            }
            // The recorder may just not have reported yet, and clients that follow the stream
            // must not stop.
            Source::Feed if stream.recorder.is_some() && !state.is_warmed_up(now) => {
                ("connecting", String::new())
            }
            Source::Clip { complete: false } => (
                "incomplete",
                "its import was cut short; `stagger rm` it and import it again".into(),
            ),
            _ => ("stored", String::new()),
        };
    };
    let report = &lease.report;
    let wanted = stream
        .redundancy
        .unwrap_or(state.catalog.usual_redundancy());
    let layout = lease.claims.layout.as_ref();
    if !report.source_problem.is_empty() {
        ("offline", report.source_problem.clone())
    } else if lease.claims.access == Access::Import {
        ("importing", String::new())
    } else if !report.disk_problem.is_empty() {
        ("recording", report.disk_problem.clone())
    } else if report.lag_seconds > 0 {
        let problem = format!(
            "its recording is {} behind; check the load on its gateway, its disks and the \
                 network",
            format_duration(Duration::from_secs(report.lag_seconds))
        );
        ("recording", problem)
    } else if let Some(rates) = lease
        .report
        .progress
        .rates
        .filter(|rates| rates.mean > stream.rate.times(1.5) && !stream.has_following_rate())
    {
        let problem = format!(
            "it sends {}, far above its rate of {}; correct that with `stagger set --rate`",
            rates.mean, stream.rate
        );
        ("recording", problem)
    } else if report.progress.durable_until.is_none() {
        ("connecting", String::new())
    } else if layout.is_some_and(|layout| layout.redundancy().parity() < wanted.parity()) {
        let problem =
            format!("too few disks are in service for redundancy {wanted}; add or mend one");
        ("recording", problem)
    } else {
        ("recording", String::new())
    }
}
