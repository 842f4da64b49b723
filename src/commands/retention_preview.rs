//! Works out what a change would delete, so that it can be shown first.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use stagger_model::types::ranges::without;
use stagger_model::types::units::{show_duration, show_size};
use stagger_model::{HoldId, StreamName, WallTime};
use stagger_presentation_client::Span;
use stagger_proto::v1;
use stagger_rpc::now;

use crate::cli::args::Retention;
use crate::cli::output::local_time;
use crate::site::Cluster;

/// How much of `spans` is in `range`, and not `spared`.
pub fn length(spans: &[Span], range: Range<WallTime>, spared: &[Range<WallTime>]) -> Duration {
    let within = |span: &Span| span.from.max(range.start)..span.to.min(range.end);
    let left = without(&Vec::from_iter(spans.iter().map(within)), spared);
    left.iter().map(|part| part.end.since(part.start)).sum()
}

fn held(stream: &v1::StreamStatus, except: Option<HoldId>) -> Vec<Range<WallTime>> {
    let holds = stream
        .holds
        .iter()
        .filter(|hold| Some(HoldId(hold.id)) != except);
    holds.flat_map(v1::Hold::periods).collect()
}

/// The new limit, if it is lower than the `old`. Zero means none.
fn lowered(new: Option<u64>, old: u64) -> Option<u64> {
    new.filter(|&new| new > 0 && !(1..=new).contains(&old))
}

/// What `keeping` would delete of a stream, if anything.
pub async fn loss_from(
    cluster: &Cluster,
    name: &StreamName,
    retention: &Retention,
) -> Result<Option<String>> {
    let seconds = |limit: Option<Duration>| limit.map(|limit| limit.as_secs());
    if (
        retention.keep,
        retention.keep_size,
        retention.archive_keep,
        retention.archive_after,
    ) == (None, None, None, None)
    {
        return Ok(None);
    }
    let Some(stream) = cluster.existing(name).await? else {
        return Ok(None);
    };
    let (timeline, held) = (
        cluster.client.timeline(name.as_str()).await?,
        held(&stream, None),
    );
    let is_archived = seconds(retention.archive_after).unwrap_or(stream.archive_after_seconds) > 0;
    // Without its rule for the archive, footage that was waiting for that waits no more.
    let waited = stream.archive_after_seconds > 0 && !is_archived;
    let keep = lowered(
        seconds(retention.keep).or(waited.then_some(stream.keep_seconds)),
        if waited { 0 } else { stream.keep_seconds },
    );
    let archive_keep = seconds(retention.archive_keep).unwrap_or(stream.archive_keep_seconds);
    let local = match () {
        () if !is_archived => "",
        () if archive_keep > 0 => {
            " from the disks. What is older than --archive-keep goes for good, and the rest once the archive has it"
        }
        () => " from the disks, once the archive has it",
    };
    let mut losses = Vec::new();
    for (flag, limit, spans, place) in [
        ("--keep", keep, &timeline.on_disks, local),
        (
            "--archive-keep",
            lowered(seconds(retention.archive_keep), stream.archive_keep_seconds),
            &timeline.archived,
            " from the archive",
        ),
    ] {
        let before = limit.map_or(WallTime::MIN, |limit| now() - Duration::from_secs(limit));
        let lost = length(spans, WallTime::MIN..before, &held);
        losses.extend((!lost.is_zero()).then(|| {
            format!(
                "This {flag} deletes {} of older footage of \"{name}\" (before {}){place}",
                show_duration(lost),
                local_time(before)
            )
        }));
    }
    let unheld = stream.stored_bytes - stream.held_bytes.min(stream.stored_bytes);
    if let Some(limit) =
        lowered(retention.keep_size, stream.keep_bytes).filter(|&limit| limit < unheld)
    {
        let lost = length(&timeline.on_disks, WallTime::MIN..WallTime::MAX, &held)
            .mul_f64(1.0 - limit as f64 / unheld as f64);
        losses.push(format!(
            "This --keep-size deletes the oldest {} of \"{name}\" (about {}){local}",
            show_size(unheld - limit),
            show_duration(lost)
        ));
    }
    Ok((!losses.is_empty()).then(|| losses.join(". ")))
}

/// What only the hold `id` is keeping.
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
    let others = without(
        std::slice::from_ref(&(WallTime::MIN..WallTime::MAX)),
        &hold.periods(),
    );
    let spared = [others, held(stream, Some(id))].concat();
    let lost = |spans, seconds| length(spans, WallTime::MIN..before(seconds), &spared);
    let lost = lost(&timeline.on_disks, stream.keep_seconds)
        .max(lost(&timeline.archived, stream.archive_keep_seconds));
    let name = &stream.name;
    Ok(match () {
        () if !lost.is_zero() => Some(format!(
            "Without this hold, {} of \"{name}\" is past its time, and is deleted",
            show_duration(lost)
        )),
        () if (1..stream.stored_bytes).contains(&stream.keep_bytes) => Some(format!(
            "Without this hold, its footage counts against the --keep-size of \"{name}\", and the oldest beyond {} is deleted",
            show_size(stream.keep_bytes)
        )),
        () => None,
    })
}
