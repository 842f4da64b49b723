//! Works out what a change of retention or the release of a hold would delete, so that the user can
//! be asked first.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use stagger_model::types::ranges::difference;
use stagger_model::types::units::{format_duration, format_size};
use stagger_model::{HoldId, StreamName, WallTime};
use stagger_presentation_client::Span;
use stagger_proto::v1;
use stagger_rpc::now;

use crate::cli::args::Retention;
use crate::cli::output::local_time;
use crate::site::Cluster;

/// Total length of the parts of `spans` that lie within `range` and outside `spared`.
pub fn footage_length(
    spans: &[Span],
    range: Range<WallTime>,
    spared: &[Range<WallTime>],
) -> Duration {
    let within = |span: &Span| span.from.max(range.start)..span.to.min(range.end);
    let left = difference(&Vec::from_iter(spans.iter().map(within)), spared);
    left.iter().map(|part| part.end.since(part.start)).sum()
}

/// The periods that a stream's holds protect, leaving out the hold `except`.
fn held_periods(stream: &v1::StreamStatus, except: Option<HoldId>) -> Vec<Range<WallTime>> {
    let holds = stream
        .holds
        .iter()
        .filter(|hold| Some(HoldId(hold.id)) != except);
    holds.flat_map(v1::Hold::periods).collect()
}

/// The `new` limit, if it is stricter than the `old` one. Zero means no limit.
fn lowered(new: Option<u64>, old: u64) -> Option<u64> {
    new.filter(|&new| new > 0 && !(1..=new).contains(&old))
}

/// Describes the footage that the stream `name` would lose under the rules in `retention`. `None`
/// if it would lose nothing, or does not exist.
pub async fn loss_from_change(
    cluster: &Cluster,
    name: &StreamName,
    retention: &Retention,
) -> Result<Option<String>> {
    let seconds = |limit: Option<Duration>| limit.map(|limit| limit.as_secs());
    if retention.keep.is_none()
        && retention.keep_size.is_none()
        && retention.archive_keep.is_none()
        && retention.archive_after.is_none()
    {
        return Ok(None);
    }
    let Some(stream) = cluster.existing(name).await? else {
        return Ok(None);
    };
    let timeline = cluster.client.timeline(name.as_str()).await?;
    let held = held_periods(&stream, None);
    let is_archived = seconds(retention.archive_after).unwrap_or(stream.archive_after_seconds) > 0;
    // Footage outlives `--keep` while it waits to be archived. When archiving is turned off, the
    // limit applies at once, as if it were new.
    let stops_archiving = stream.archive_after_seconds > 0 && !is_archived;
    let keep = if stops_archiving {
        lowered(seconds(retention.keep).or(Some(stream.keep_seconds)), 0)
    } else {
        lowered(seconds(retention.keep), stream.keep_seconds)
    };
    let archive_keep = seconds(retention.archive_keep).unwrap_or(stream.archive_keep_seconds);
    let disks_suffix = if !is_archived {
        ""
    } else if archive_keep > 0 {
        " from the disks. What is older than --archive-keep goes for good, and the rest once the archive has it"
    } else {
        " from the disks, once the archive has it"
    };
    let mut losses = Vec::new();
    for (flag, limit, spans, place) in [
        ("--keep", keep, &timeline.on_disks, disks_suffix),
        (
            "--archive-keep",
            lowered(seconds(retention.archive_keep), stream.archive_keep_seconds),
            &timeline.archived,
            " from the archive",
        ),
    ] {
        let before = limit.map_or(WallTime::MIN, |limit| now() - Duration::from_secs(limit));
        let lost = footage_length(spans, WallTime::MIN..before, &held);
        if !lost.is_zero() {
            losses.push(format!(
                "This {flag} deletes {} of older footage of \"{name}\" (before {}){place}",
                format_duration(lost),
                local_time(before)
            ));
        }
    }
    let unheld = stream.stored_bytes - stream.held_bytes.min(stream.stored_bytes);
    if let Some(limit) =
        lowered(retention.keep_size, stream.keep_bytes).filter(|&limit| limit < unheld)
    {
        let lost = footage_length(&timeline.on_disks, WallTime::MIN..WallTime::MAX, &held)
            .mul_f64(1.0 - limit as f64 / unheld as f64);
        losses.push(format!(
            "This --keep-size deletes the oldest {} of \"{name}\" (about {}){disks_suffix}",
            format_size(unheld - limit),
            format_duration(lost)
        ));
    }
    Ok((!losses.is_empty()).then(|| losses.join(". ")))
}

/// Describes the footage that only the hold `id` keeps from being deleted, if there is any.
pub async fn loss_from_release(
    cluster: &Cluster,
    stream: &v1::StreamStatus,
    id: HoldId,
) -> Result<Option<String>> {
    let Some(hold) = stream.holds.iter().find(|hold| hold.id == id.0) else {
        return Ok(None);
    };
    let timeline = cluster.client.timeline(&stream.name).await?;
    let before = |seconds| {
        if seconds == 0 {
            WallTime::MIN
        } else {
            now() - Duration::from_secs(seconds)
        }
    };
    let outside_hold = difference(
        std::slice::from_ref(&(WallTime::MIN..WallTime::MAX)),
        &hold.periods(),
    );
    let spared = [outside_hold, held_periods(stream, Some(id))].concat();
    let lost = |spans, seconds| footage_length(spans, WallTime::MIN..before(seconds), &spared);
    let lost = lost(&timeline.on_disks, stream.keep_seconds)
        .max(lost(&timeline.archived, stream.archive_keep_seconds));
    let name = &stream.name;
    Ok(if !lost.is_zero() {
        Some(format!(
            "Without this hold, {} of \"{name}\" is past its time, and is deleted",
            format_duration(lost)
        ))
    } else if (1..stream.stored_bytes).contains(&stream.keep_bytes) {
        Some(format!(
            "Without this hold, its footage counts against the --keep-size of \"{name}\", and \
             the oldest beyond {} is deleted",
            format_size(stream.keep_bytes)
        ))
    } else {
        None
    })
}
