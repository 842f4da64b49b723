//! `hold add`, `ls` and `rm`.

use anyhow::Result;
use serde_json::{Value, json};
use stagger_model::units::show_duration;
use stagger_model::{HoldId, StreamName, WallTime};
use stagger_presentation_client::{Error, Position};
use stagger_proto::{ask, now, v1};

use super::listing::time_or_dash;
use super::shortening::{length, loss_from_release};
use super::site::Cluster;
use super::streams::confirm;
use crate::input::args::{Format, Hold, Range};
use crate::output::{Table, json, local_time, note, say};

pub async fn run(cluster: &Cluster, command: Hold) -> Result<()> {
    match command {
        Hold::Add { name, range, reason, expires } => {
            add(cluster, name, &range, reason, expires).await
        }
        Hold::Ls { name, format } => list(cluster, name, format).await,
        Hold::Rm { id, yes } => remove(cluster, id, yes).await,
    }
}

/// Without its ends, a range is from the oldest footage and up to the newest.
pub async fn resolve(
    cluster: &Cluster,
    name: &StreamName,
    range: &Range,
) -> Result<(WallTime, WallTime)> {
    let timeline = cluster.client.timeline(name.as_str()).await?;
    let oldest = timeline.spans.first().map_or_else(now, |span| span.from);
    let newest = timeline.spans.last().map_or(WallTime::MIN, |span| span.to).max(now());
    let time = |position| match position {
        Position::At(time) => time,
        Position::AfterStart(offset) => oldest + offset,
    };
    Ok((range.from.map_or(oldest, time), range.to.map_or(newest, time)))
}

async fn add(
    cluster: &Cluster,
    name: StreamName,
    range: &Range,
    reason: String,
    expires: Option<WallTime>,
) -> Result<()> {
    let (from, to) = resolve(cluster, &name, range).await?;
    let added = cluster.client.hold(name.as_str(), from..to, reason, expires, false).await?;
    // Only now is it certain what was not deleted meanwhile.
    let found = length(&cluster.client.timeline(name.as_str()).await?.spans, from..to, &[]);
    let (id, coming) =
        (HoldId(added.hold.unwrap_or_default().id), if now() < to { " so far" } else { "" });
    let until = expires.map_or("it is released".into(), local_time);
    say(format_args!(
        "Hold {id} keeps \"{name}\" from {} to {} ({} of footage{coming}) until {until}.",
        local_time(from),
        local_time(to),
        show_duration(found)
    ));
    added.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    Ok(())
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
            hold.reason.clone(),
        ]
    };
    if format.json {
        json::print(
            &json!({"holds": holds.iter().map(|(name, hold)| json::hold(name, hold)).collect::<Value>()}),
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
    if let Some(stream) =
        streams.iter().find(|stream| stream.holds.iter().any(|hold| hold.id == id.0))
        && let Some(loss) = loss_from_release(cluster, stream, id).await?
    {
        confirm(yes, &loss)?;
    }
    ask!(cluster.scheduler, remove_hold, v1::RemoveHoldRequest { id: id.0 })
        .await
        .map_err(Error::from)?;
    say(format_args!("Released hold {id}."));
    Ok(())
}
