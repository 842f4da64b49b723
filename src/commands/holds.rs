//! `hold add`, `ls` and `rm`.

use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use stagger_model::types::units::spell_duration;
use stagger_model::{HoldId, StreamName, WallTime};
use stagger_presentation_client::{Error, Timeline};
use stagger_proto::v1;
use stagger_rpc::{ask, now};

use super::confirm::confirm;
use super::describe::{purpose, time_or_dash};
use super::retention_preview::{length, loss_from_release};
use super::time_range;
use crate::cli::args::{Format, Hold, Range};
use crate::cli::output::{Table, json, local_time, note, say};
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

async fn add(
    cluster: &Cluster,
    name: StreamName,
    range: &Range,
    reason: String,
    expires: Option<WallTime>,
) -> Result<()> {
    let asked_at = now();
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
    let added = cluster.client.hold(request).await?;
    // Only now is it certain what was not deleted meanwhile.
    let timeline = cluster.client.timeline(name.as_str()).await?;
    let id = HoldId(added.hold.unwrap_or_default().id);
    let coming = if now() < to { " so far" } else { "" };
    let until = expires.map_or("it is released".into(), |time| {
        // The moments since the command was typed are not worth showing.
        let left = Duration::from_secs(time.since(asked_at).as_secs_f64().round() as u64);
        format!("{} ({} from now)", local_time(time), spell_duration(left))
    });
    say(format_args!(
        "Hold {id} keeps \"{name}\" from {} to {} ({} of footage{coming}) until {until}.",
        local_time(from),
        local_time(to),
        spell_duration(length(&timeline.spans, from..to, &[]))
    ));
    for warning in shortfall(&timeline, from..to, now())
        .iter()
        .chain(&added.warnings)
    {
        note(format_args!("warning: {warning}"));
    }
    Ok(())
}

/// How a hold on `range` keeps less than whoever placed it can have meant, if it does.
fn shortfall(
    timeline: &Timeline,
    range: std::ops::Range<WallTime>,
    now: WallTime,
) -> Option<String> {
    /// Footage may lack this much of a range without anybody being surprised.
    const SLACK: Duration = Duration::from_secs(30);

    let found = length(&timeline.spans, range.clone(), &[]);
    let passed = range.end.min(now).since(range.start);
    let cause = if timeline.incomplete {
        ", on the disks that answer"
    } else {
        ""
    };
    if found.is_zero() && now < range.start {
        let wait = spell_duration(range.start.since(now));
        Some(format!(
            "the range begins {wait} from now, so nothing is held yet; for an earlier day, give its date"
        ))
    } else if found.is_zero() && (passed > SLACK || range.end <= now) {
        Some(format!(
            "there is no footage in the range{cause}; `stagger ls NAME` shows what there is"
        ))
    } else if found + SLACK < passed {
        let missing = spell_duration(passed - found);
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
        json::print(
            &json!({"holds": holds.iter().flat_map(|(name, hold)| json::hold(name, hold)).collect::<Value>()}),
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

async fn remove(cluster: &Cluster, id: HoldId, yes: bool) -> Result<()> {
    let streams = cluster.status().await?.streams;
    if let Some(stream) = streams
        .iter()
        .find(|stream| stream.holds.iter().any(|hold| hold.id == id.0))
        && let Some(loss) = loss_from_release(
            cluster,
            &cluster.stream(&StreamName::or_layer(&stream.name)?).await?,
            id,
        )
        .await?
    {
        confirm(yes, &loss)?;
    }
    ask!(
        cluster.scheduler,
        remove_hold,
        v1::RemoveHoldRequest { id: id.0 }
    )
    .await
    .map_err(Error::from)?;
    say(format_args!("Released hold {id}."));
    Ok(())
}
