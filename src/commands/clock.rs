//! `clock show` and `clock confirm`: the clock by which footage expires.

use std::time::Duration;

use anyhow::Result;
use stagger_model::lifecycle::retention_clock::CLOCK_TOLERANCE;
use stagger_model::types::units::format_duration_in_words;
use stagger_model::{HoldId, StreamName, WallTime};
use stagger_presentation_client::Error;
use stagger_proto::v1;
use stagger_rpc::call;

use super::confirm::confirm;
use super::retention_preview::footage_length;
use crate::cli::args::{Clock, Consent};
use crate::cli::output::{local_time, say};
use crate::site::Cluster;

/// Shows both clocks. For `clock confirm`, it then lists what would expire, and asks before it sets
/// the retention clock.
pub async fn run(cluster: &Cluster, command: Clock) -> Result<()> {
    let status = cluster.status().await?;
    let wall = WallTime(status.time);
    let retention = WallTime(status.retention_time);
    say(format_args!(
        "The scheduler's clock shows {}.",
        local_time(wall)
    ));
    say(format_args!(
        "The retention clock shows {}.",
        local_time(retention)
    ));
    let Clock::Confirm(Consent { preview, yes }) = command else {
        return Ok(());
    };
    if wall.since(retention).max(retention.since(wall)) < CLOCK_TOLERANCE {
        say("They agree, so there is nothing to confirm.");
        return Ok(());
    }
    let mut losses = Vec::new();
    // Only moving the retention clock forward can expire anything.
    if retention < wall {
        for stream in &status.streams {
            losses.extend(losses_at(cluster, &stream.name, wall).await?);
        }
    }
    for loss in &losses {
        say(format_args!("  ! {loss}"));
    }
    if losses.is_empty() {
        say("No footage or hold is past its time by the scheduler's clock.");
    }
    if !preview {
        confirm(yes, "This sets the retention clock to the scheduler's")?;
        let request = v1::ConfirmClockRequest { time: status.time };
        call!(cluster.scheduler, confirm_clock, request)
            .await
            .map_err(Error::from)?;
        say("The clock is confirmed.");
    }
    Ok(())
}

/// Describes the holds and footage of the stream `name` that would expire if the retention clock
/// showed `time`.
async fn losses_at(cluster: &Cluster, name: &str, time: WallTime) -> Result<Vec<String>> {
    let stream = cluster.stream(&StreamName::parse_with_layer(name)?).await?;
    let (ended, lasting): (Vec<_>, Vec<_>) = stream
        .holds
        .iter()
        .partition(|hold| hold.expires.is_some_and(|expires| expires <= time.0));
    let mut losses = Vec::new();
    for hold in ended {
        losses.push(format!(
            "Hold {} on \"{name}\" ends. {}",
            HoldId(hold.id),
            hold.reason
        ));
    }
    let held = Vec::from_iter(lasting.into_iter().flat_map(v1::Hold::periods));
    let timeline = cluster.client.timeline(name).await?;
    for (seconds, spans, place) in [
        (stream.keep_seconds, &timeline.on_disks, "the disks"),
        (
            stream.archive_keep_seconds,
            &timeline.archived,
            "the archive",
        ),
    ] {
        let lost = footage_length(
            spans,
            WallTime::MIN..time - Duration::from_secs(seconds),
            &held,
        );
        if seconds > 0 && !lost.is_zero() {
            losses.push(format!(
                "{} of \"{name}\" is deleted from {place}.",
                format_duration_in_words(lost)
            ));
        }
    }
    if timeline.incomplete {
        losses.push(format!(
            "Disks that are away may have more of \"{name}\" that is past its time."
        ));
    }
    Ok(losses)
}
