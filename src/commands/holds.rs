//! `hold add`, `ls` and `rm`.

use std::time::Duration;

use anyhow::Result;
use stagger_model::types::units::format_duration_in_words;
use stagger_model::{HoldId, StreamName, WallTime};
use stagger_presentation_client::{Error, Timeline};
use stagger_proto::v1;
use stagger_rpc::{call, now};

use super::confirm::confirm;
use super::describe::{purpose, time_or_dash};
use super::retention_preview::{footage_length, loss_from_release};
use super::time_range;
use crate::cli::args::{Format, Hold, Range};
use crate::cli::output::{Table, json, local_time, say, warn};
use crate::site::Cluster;

pub async fn run(cluster: &Cluster, command: Hold) -> Result<()> {
    match command {
        Hold::Add {
            name,
            range,
            reason,
            expires,
        } => add(cluster, name, &range, reason, expires).await,
        Hold::Ls { name, format } => list(cluster, name, format).await,
        Hold::Rm { id, yes } => remove(cluster, id, yes).await,
    }
}

/// Places a hold, and reports how much footage it protects.
async fn add(
    cluster: &Cluster,
    name: StreamName,
    range: &Range,
    reason: String,
    expires: Option<WallTime>,
) -> Result<()> {
    let started_at = now();
    let timeline = cluster.client.timeline(name.as_str()).await?;
    let (from, to) = time_range::resolve(&timeline, range);
    let request = v1::AddHoldRequest {
        name: name.to_string(),
        from: from.0,
        to: to.0,
        reason,
        expires: expires.map(|time| time.0),
        ..Default::default()
    };
    let added = cluster.client.place_hold(request).await?;
    // The timeline is read again, since footage may have been deleted before the hold took effect.
    let timeline = cluster.client.timeline(name.as_str()).await?;
    let id = HoldId(added.hold.unwrap_or_default().id);
    let so_far = if now() < to { " so far" } else { "" };
    let until = expires.map_or("it is released".into(), |time| {
        // Rounded to seconds, so that `--expires 90d` is shown as 90 days.
        let left = Duration::from_secs(time.since(started_at).as_secs_f64().round() as u64);
        format!(
            "{} ({} from now)",
            local_time(time),
            format_duration_in_words(left)
        )
    });
    say(format_args!(
        "Hold {id} keeps \"{name}\" from {} to {} ({} of footage{so_far}) until {until}.",
        local_time(from),
        local_time(to),
        format_duration_in_words(footage_length(&timeline.spans, from..to, &[]))
    ));
    if let Some(warning) = shortfall(&timeline, from..to, now()) {
        warn(warning);
    }
    for warning in &added.warnings {
        warn(warning);
    }
    Ok(())
}

/// A warning if a hold on `range` protects much less footage than the range suggests.
fn shortfall(
    timeline: &Timeline,
    range: std::ops::Range<WallTime>,
    now: WallTime,
) -> Option<String> {
    /// How much of the range may have no footage before that is worth a warning.
    const SLACK: Duration = Duration::from_secs(30);

    let found = footage_length(&timeline.spans, range.clone(), &[]);
    let elapsed = range.end.min(now).since(range.start);
    let cause = if timeline.incomplete {
        ", on the disks that answer"
    } else {
        ""
    };
    if found.is_zero() && now < range.start {
        let wait = format_duration_in_words(range.start.since(now));
        Some(format!(
            "the range begins {wait} from now, so nothing is held yet; for an earlier day, give \
             its date"
        ))
    } else if found.is_zero() && (elapsed > SLACK || range.end <= now) {
        Some(format!(
            "there is no footage in the range{cause}; `stagger ls NAME` shows what there is"
        ))
    } else if found + SLACK < elapsed {
        let missing = format_duration_in_words(elapsed - found);
        Some(format!(
            "{missing} of the range has no footage{cause}; `stagger ls NAME` shows why"
        ))
    } else {
        None
    }
}

async fn list(cluster: &Cluster, name: Option<StreamName>, format: Format) -> Result<()> {
    let streams = match name {
        Some(name) => vec![cluster.stream(&name).await?],
        None => cluster.status().await?.streams,
    };
    let holds: Vec<_> = streams
        .iter()
        .flat_map(|stream| stream.holds.iter().map(|hold| (&*stream.name, hold)))
        .collect();
    let row = |&(name, hold): &(&str, &v1::Hold)| {
        let [from, to] = [hold.from, hold.to].map(|time| local_time(WallTime(time)));
        [
            HoldId(hold.id).to_string(),
            name.into(),
            from,
            to,
            time_or_dash(hold.expires.map(WallTime)),
            purpose(hold),
        ]
    };
    if format.json {
        json::print_list(
            "holds",
            holds.iter().flat_map(|(name, hold)| json::hold(name, hold)),
        );
    } else if holds.is_empty() {
        say("There are no holds. Add one with `stagger hold add NAME --from T --to T`.");
    } else {
        say(Table::new(
            ["HOLD", "STREAM", "FROM", "TO", "EXPIRES", "REASON"],
            holds.iter().map(row),
        ));
    }
    Ok(())
}

/// Releases a hold, asking first if footage would be deleted as a result.
async fn remove(cluster: &Cluster, id: HoldId, yes: bool) -> Result<()> {
    let streams = cluster.status().await?.streams;
    let has_hold = |stream: &&v1::StreamStatus| stream.holds.iter().any(|hold| hold.id == id.0);
    if let Some(listed) = streams.iter().find(has_hold) {
        let stream = cluster
            .stream(&StreamName::parse_with_layer(&listed.name)?)
            .await?;
        if let Some(loss) = loss_from_release(cluster, &stream, id).await? {
            confirm(yes, &loss)?;
        }
    }
    call!(
        cluster.scheduler,
        remove_hold,
        v1::RemoveHoldRequest { id: id.0 }
    )
    .await
    .map_err(Error::from)?;
    say(format_args!("Released hold {id}."));
    Ok(())
}
