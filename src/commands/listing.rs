//! `ls` and `camera ls`.

use anyhow::Result;
use futures::{StreamExt, TryStreamExt};
use stagger_model::footage::scan::Level;
use stagger_model::lifecycle::deletion_record::Deleted;
use stagger_model::types::units::{format_duration, format_size};
use stagger_model::{HoldId, StreamName, WallTime};
use stagger_presentation_client::{ErrorKind, Position, Timeline};
use stagger_proto::v1::{self, StreamKind};

use super::describe::{NO_STREAMS, keep, purpose, rate, retention, time_or_dash};
use super::status::say_if_more;
use crate::cli::args::{Format, Page, Range};
use crate::cli::output::{Table, json, local_time, say, warn};
use crate::site::Cluster;

/// How many timelines `ls` fetches at once.
const CONCURRENT_TIMELINES: usize = 16;

/// Runs `camera ls`.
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
        json::print_list("cameras", cameras.iter().map(json::stream));
    } else if cameras.is_empty() {
        say("There are no cameras yet. Add one with `stagger camera add NAME RTSP_URL`.");
    } else {
        say(Table::new(
            ["CAMERA", "STATE", "RATE", "REDUNDANCY", "KEEP", "URL"],
            cameras.iter().map(row),
        ));
        for camera in cameras.iter().filter(|camera| !camera.problem.is_empty()) {
            say(format_args!("  ! {}: {}", camera.name, camera.problem));
        }
    }
    Ok(())
}

/// Runs `ls`, for the stream `name` or else for every stream.
pub async fn list(
    cluster: &Cluster,
    name: Option<StreamName>,
    range: Range,
    page: &Page,
    format: Format,
) -> Result<()> {
    match name {
        Some(name) => footage(cluster, name, range, format).await,
        None => streams(cluster, range, page, format).await,
    }
}

/// Prints a line for each stream, which sums up its footage within `range`.
async fn streams(cluster: &Cluster, range: Range, page: &Page, format: Format) -> Result<()> {
    let with_timeline = async |stream: v1::StreamStatus| match cluster
        .client
        .timeline_between(&stream.name, range.from, range.to)
        .await
    {
        // The stream was removed or renamed since the status was read.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok((stream, Timeline::default())),
        timeline => timeline.map(|timeline| (stream, timeline)),
    };
    let status = cluster.status_page(page, true).await?;
    let streams = futures::stream::iter(status.streams);
    let listed: Vec<_> = streams
        .map(with_timeline)
        .buffered(CONCURRENT_TIMELINES)
        .try_collect()
        .await?;
    let row = |(stream, timeline): &(v1::StreamStatus, Timeline)| {
        [
            stream.name.clone(),
            stream.kind().as_str().into(),
            stream.state.clone(),
            time_or_dash(timeline.spans.first().map(|span| span.from)),
            time_or_dash(timeline.spans.last().map(|span| span.to)),
            format_duration(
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
        json::print_page("streams", listings, &status.next_page);
    } else if listed.is_empty() && page.is_selective() {
        say("No stream matches.");
    } else if listed.is_empty() {
        say(NO_STREAMS);
    } else {
        say(Table::new(
            ["STREAM", "KIND", "STATE", "FROM", "TO", "FOOTAGE", "GAPS"],
            listed.iter().map(row),
        ));
        warn_if_incomplete(listed.iter().any(|(_, timeline)| timeline.incomplete));
        say_if_more(&status.next_page);
    }
    Ok(())
}

/// Prints one stream's settings, layers, timeline and deletions.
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
    let kind = stream.kind().as_str();
    let state = &stream.state;
    let redundancy = &stream.redundancy;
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
        let what = match Level::of_label(label) {
            Some(level) => format!("key frames for {} times", level.speed()),
            None => format!("{}, {}", layer.state, rate(layer)),
        };
        say(format_args!(
            "  layer {label}: {what}, {}",
            format_size(layer.stored_bytes)
        ));
    }
    let rows = timeline_rows(&stream, &timeline, range);
    if !rows.is_empty() {
        let table = Table::new(["FROM", "TO", "LENGTH", "WHAT"], rows);
        say(format_args!("\n{table}"));
    } else if timeline.earlier.or(timeline.later).is_some() {
        say("\nIt has no footage in that range.");
    } else {
        say("\nIt has no footage.");
    }
    show_deleted(&stream);
    warn_if_incomplete(timeline.incomplete);
    Ok(())
}

/// Table rows for a stream's footage, gaps, overlaps, archived spans and holds, in order of time.
fn timeline_rows(stream: &v1::StreamStatus, timeline: &Timeline, range: Range) -> Vec<[String; 4]> {
    let mut periods: Vec<(WallTime, WallTime, String)> = Vec::new();
    for span in &timeline.spans {
        periods.push((span.from, span.to, "footage".into()));
    }
    for gap in &timeline.gaps {
        periods.push((gap.from, gap.to, format!("gap: {}", gap.reason)));
    }
    for span in &timeline.overlaps {
        let what = "recorded twice, as the recorder's clock was set back; both are kept";
        periods.push((span.from, span.to, what.into()));
    }
    for span in &timeline.archived {
        periods.push((span.from, span.to, "in the archive".into()));
    }
    for hold in &stream.holds {
        let ends_before = matches!(range.from, Some(Position::At(from)) if hold.to <= from.0);
        let begins_after = matches!(range.to, Some(Position::At(to)) if to.0 <= hold.from);
        if !ends_before && !begins_after {
            let what = format!("hold {} {}", HoldId(hold.id), purpose(hold));
            periods.push((WallTime(hold.from), WallTime(hold.to), what));
        }
    }
    periods.sort();
    let row = |(from, to, what): (WallTime, WallTime, String)| {
        [
            local_time(from),
            local_time(to),
            format_duration(to.since(from)),
            what,
        ]
    };
    periods.into_iter().map(row).collect()
}

/// Prints the record of what has been deleted from a stream, and why.
fn show_deleted(stream: &v1::StreamStatus) {
    let row = |deleted: Deleted| {
        [
            local_time(deleted.first),
            local_time(deleted.last),
            format_duration(deleted.length),
            format_size(deleted.bytes),
            deleted.reason.phrase().into(),
        ]
    };
    if !stream.deleted.is_empty() {
        let rows = stream
            .deleted
            .iter()
            .filter_map(v1::Deleted::to_model)
            .map(row);
        say(format_args!(
            "\n{}",
            Table::new(["DELETED FROM", "TO", "LENGTH", "SIZE", "WHY"], rows)
        ));
    }
}

fn warn_if_incomplete(incomplete: bool) {
    if incomplete {
        warn("disks are offline, and may hold more footage; see `stagger status`");
    }
}
