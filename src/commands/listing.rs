//! `ls` and `camera ls`.

use anyhow::Result;
use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};
use stagger_model::footage::scan::Level;
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::types::units::{show_duration, show_size};
use stagger_model::{HoldId, StreamName, WallTime};
use stagger_presentation_client::{ErrorKind, Position, Timeline};
use stagger_proto::v1::{self, StreamKind};

use super::describe::{NO_STREAMS, keep, purpose, rate, retention, time_or_dash};
use crate::cli::args::{Format, Range};
use crate::cli::output::{Table, json, local_time, note, say};
use crate::site::Cluster;

pub async fn cameras(cluster: &Cluster, format: Format) -> Result<()> {
    let mut cameras = cluster.status().await?.streams;
    cameras.retain(|stream| stream.kind() == StreamKind::Camera);
    let row = |camera: &v1::StreamStatus| {
        let v1::StreamStatus {
            name,
            state,
            redundancy,
            url,
            ..
        } = camera.clone();
        [name, state, rate(camera), redundancy, keep(camera), url]
    };
    if format.json {
        json::print(&json!({"cameras": cameras.iter().map(json::stream).collect::<Value>()}));
    } else if cameras.is_empty() {
        say("There are no cameras yet. Add one with `stagger camera add NAME RTSP_URL`.");
    } else {
        say(Table::new(
            ["CAMERA", "STATE", "RATE", "REDUNDANCY", "KEEP", "URL"],
            cameras.iter().map(row),
        ));
        let troubled = cameras.iter().filter(|camera| !camera.problem.is_empty());
        troubled.for_each(|camera| say(format_args!("  ! {}: {}", camera.name, camera.problem)));
    }
    Ok(())
}

pub async fn list(
    cluster: &Cluster,
    name: Option<StreamName>,
    range: Range,
    format: Format,
) -> Result<()> {
    match name {
        Some(name) => footage(cluster, name, range, format).await,
        None => streams(cluster, range, format).await,
    }
}

async fn streams(cluster: &Cluster, range: Range, format: Format) -> Result<()> {
    let survey = async |stream: v1::StreamStatus| match cluster
        .client
        .timeline_between(&stream.name, range.from, range.to)
        .await
    {
        // It was removed or renamed a moment ago.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok((stream, Timeline::default())),
        timeline => timeline.map(|timeline| (stream, timeline)),
    };
    let streams = futures::stream::iter(cluster.status().await?.streams);
    let listed: Vec<_> = streams.map(survey).buffered(16).try_collect().await?;
    let row = |(stream, timeline): &(v1::StreamStatus, Timeline)| {
        [
            stream.name.clone(),
            stream.kind().word().into(),
            stream.state.clone(),
            time_or_dash(timeline.spans.first().map(|span| span.from)),
            time_or_dash(timeline.spans.last().map(|span| span.to)),
            show_duration(
                timeline
                    .spans
                    .iter()
                    .map(|span| span.to.since(span.from))
                    .sum(),
            ),
            timeline.gaps.len().to_string(),
        ]
    };
    if format.json {
        let listings = listed
            .iter()
            .map(|(stream, timeline)| json::listing(stream, timeline));
        json::print(&json!({"streams": listings.collect::<Value>()}));
    } else if listed.is_empty() {
        say(NO_STREAMS);
    } else {
        say(Table::new(
            ["STREAM", "KIND", "STATE", "FROM", "TO", "FOOTAGE", "GAPS"],
            listed.iter().map(row),
        ));
        warn_if(listed.iter().any(|(_, timeline)| timeline.incomplete));
    }
    Ok(())
}

async fn footage(cluster: &Cluster, name: StreamName, range: Range, format: Format) -> Result<()> {
    let (stream, timeline) = tokio::try_join!(
        cluster.stream(&name),
        cluster
            .client
            .timeline_between(name.as_str(), range.from, range.to)
    )?;
    if format.json {
        json::print(&json::listing(&stream, &timeline));
        return Ok(());
    }
    let (kind, state, redundancy) = (stream.kind().word(), &stream.state, &stream.redundancy);
    say(format_args!(
        "{name}: {kind}, {state}, {}, redundancy {redundancy}, {}",
        rate(&stream),
        retention(&stream)
    ));
    if !stream.problem.is_empty() {
        say(format_args!("  ! {}", stream.problem));
    }
    for layer in &stream.layers {
        let label = layer.name.rsplit('/').next().unwrap_or_default();
        let what = Level::of_label(label)
            .map_or(format!("{}, {}", layer.state, rate(layer)), |level| {
                format!("key frames for {} times", level.speed())
            });
        say(format_args!(
            "  layer {label}: {what}, {}",
            show_size(layer.stored_bytes)
        ));
    }
    let spans = timeline
        .spans
        .iter()
        .map(|span| (span.from, span.to, "footage".into()));
    let gaps = timeline
        .gaps
        .iter()
        .map(|gap| (gap.from, gap.to, format!("gap: {}", gap.reason)));
    let twice = "recorded twice, as the recorder's clock was set back; both are kept";
    let overlaps = timeline
        .overlaps
        .iter()
        .map(|span| (span.from, span.to, twice.into()));
    let archived = timeline
        .archived
        .iter()
        .map(|span| (span.from, span.to, "in the archive".into()));
    let is_in_range = |hold: &&v1::Hold| {
        let ends_before = matches!(range.from, Some(Position::At(from)) if hold.to <= from.0);
        let begins_after = matches!(range.to, Some(Position::At(to)) if to.0 <= hold.from);
        !ends_before && !begins_after
    };
    let held = stream.holds.iter().filter(is_in_range).map(|hold| {
        (
            WallTime(hold.from),
            WallTime(hold.to),
            format!("hold {} {}", HoldId(hold.id), purpose(hold)),
        )
    });
    let mut rows: Vec<(_, _, String)> = spans
        .chain(gaps)
        .chain(overlaps)
        .chain(archived)
        .chain(held)
        .collect();
    rows.sort();
    let row = |(from, to, what): (WallTime, WallTime, String)| {
        [
            local_time(from),
            local_time(to),
            show_duration(to.since(from)),
            what,
        ]
    };
    match rows.is_empty() {
        true if timeline.earlier.or(timeline.later).is_some() => {
            say("\nIt has no footage in that range.")
        }
        true => say("\nIt has no footage."),
        false => say(format_args!(
            "\n{}",
            Table::new(["FROM", "TO", "LENGTH", "WHAT"], rows.into_iter().map(row))
        )),
    }
    show_deleted(&stream);
    warn_if(timeline.incomplete);
    Ok(())
}

fn show_deleted(stream: &v1::StreamStatus) {
    let row = |deleted: Deleted| {
        [
            local_time(deleted.first),
            local_time(deleted.last),
            show_duration(deleted.length),
            show_size(deleted.bytes),
            deleted.reason.phrase().into(),
        ]
    };
    if !stream.deleted.is_empty() {
        let rows = stream.deleted.iter().filter_map(v1::Deleted::read).map(row);
        say(format_args!(
            "\n{}",
            Table::new(["DELETED FROM", "TO", "LENGTH", "SIZE", "WHY"], rows)
        ));
    }
}

fn warn_if(incomplete: bool) {
    if incomplete {
        note("warning: disks are offline, and may hold more footage; see `stagger status`");
    }
}
