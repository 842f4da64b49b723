//! `analyze`, `search` and `sql`.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::Value;
use stagger_model::types::units::format_duration;
use stagger_model::{StreamName, WallTime};
use stagger_presentation_client::{Error, Position};
use stagger_proto::v1;
use stagger_tracking::geometry::{direction_name, parse_points};

use super::export::export;
use super::time_range::resolve_nanos;
use crate::cli::Usage;
use crate::cli::args::{Analyze, Export, Format, Range, Search};
use crate::cli::output::{
    PROGRESS_STEPS, Table, json, local_time, note, progress_bar, quoted, say, warn,
};
use crate::site::Cluster;

pub(super) fn to_strings(names: &[StreamName]) -> Vec<String> {
    names.iter().map(ToString::to_string).collect()
}

/// The output of `sql --json`.
#[derive(Serialize)]
struct SqlJson<'a> {
    columns: &'a [String],
    rows: &'a [Vec<Value>],
}

/// Runs `analyze`, and shows its progress until the analytics have finished.
pub async fn analyze(cluster: &Cluster, Analyze { names, range, act }: Analyze) -> Result<()> {
    let from = resolve_nanos(cluster, &names, range.from).await?;
    let to = resolve_nanos(cluster, &names, range.to).await?;
    let request = v1::AnalyzeRequest {
        streams: to_strings(&names),
        from,
        to,
        act,
    };
    let mut analytics = cluster.analytics().await?;
    let mut replies = analytics
        .analyze(request)
        .await
        .map_err(Error::from)?
        .into_inner();
    let mut last = v1::Analysed::default();
    let bar = progress_bar("analysing", PROGRESS_STEPS);
    while let Some(reply) = replies.message().await.map_err(Error::from)? {
        bar.set_position((reply.done * PROGRESS_STEPS as f64) as u64);
        last = reply;
    }
    drop(bar);
    let v1::Analysed {
        pictures,
        tracks,
        events,
        ..
    } = last;
    let names: Vec<_> = names.iter().map(|name| quoted(name.as_str())).collect();
    let names = names.join(" ");
    say(format_args!(
        "Looked at {pictures} pictures. Tracks: {tracks}. Events: {events}. List them with \
         `stagger search {names}`, and with `--event any`."
    ));
    Ok(())
}

/// Collects the hits of `request` from page after page, up to its limit. The reply's `next` is not
/// empty if there may be more.
pub(super) async fn find(
    cluster: &Cluster,
    mut request: v1::SearchRequest,
) -> Result<v1::SearchReply> {
    let mut analytics = cluster.analytics().await?;
    let mut hits = Vec::new();
    loop {
        let page = analytics
            .search(request.clone())
            .await
            .map_err(Error::from)?
            .into_inner();
        request.limit = request.limit.saturating_sub(page.hits.len() as u32);
        request.page = page.next;
        hits.extend(page.hits);
        if request.limit == 0 || request.page.is_empty() {
            return Ok(v1::SearchReply {
                hits,
                next: request.page,
            });
        }
    }
}

pub async fn search(cluster: &Cluster, args: Search) -> Result<()> {
    let Search {
        names,
        range,
        event,
        object,
        label,
        place,
        region,
        like,
        direction,
        faster_than,
        slower_than,
        limit,
        save,
        format,
    } = args;
    let parse_places = |flag: &str, text: Option<String>| {
        let points = parse_points(&text.unwrap_or_default())
            .map_err(|why| Usage(format!("{flag}: {why}")))?;
        Ok::<_, Usage>(
            points
                .into_iter()
                .map(|[x, y]| v1::Place { x, y })
                .collect(),
        )
    };
    let region = parse_places("--region", region)?;
    let like = parse_places("--like", like)?;
    let from = resolve_nanos(cluster, &names, range.from).await?;
    let to = resolve_nanos(cluster, &names, range.to).await?;
    let request = v1::SearchRequest {
        streams: to_strings(&names),
        from,
        to,
        object,
        label: label.unwrap_or_default(),
        region,
        place: place.unwrap_or_default(),
        direction: direction.unwrap_or_default(),
        faster_than,
        slower_than,
        event: event.unwrap_or_default(),
        like,
        limit,
        page: String::new(),
    };
    let found = find(cluster, request).await?;
    if let Some(from) = from.map(WallTime)
        && found.hits.is_empty()
        && stagger_rpc::now() < from
    {
        warn(format_args!(
            "{} is yet to come; for last night, write --from 'yesterday 22:00'",
            local_time(from)
        ));
    }
    show(&found, format);
    match save {
        Some(directory) => save_clips(cluster, &found.hits, &directory).await,
        None => Ok(()),
    }
}

/// Prints hits as JSON, or as a table with the command that plays the first one.
pub(super) fn show(found: &v1::SearchReply, format: Format) {
    let row = |hit: &v1::Hit| {
        let track = hit.track.as_ref();
        let event = hit.event.clone().unwrap_or_default();
        let way = track
            .and_then(|track| track.heading)
            .map(|degrees| direction_name(degrees).to_owned());
        let speed = track
            .and_then(|track| track.speed)
            .map(|speed| format!("{speed:.1} m/s"));
        let what = if hit.event.is_some() {
            [event.kind, event.place, hit.label.clone(), event.detail]
        } else {
            [
                "track".into(),
                hit.label.clone(),
                way.unwrap_or_default(),
                speed.unwrap_or_default(),
            ]
        };
        let what = what
            .into_iter()
            .filter(|word| !word.is_empty())
            .collect::<Vec<_>>()
            .join(", ");
        let from = WallTime(hit.from);
        let length = WallTime(hit.to).since(from);
        [
            hit.stream.clone(),
            local_time(from),
            format_duration(length),
            track.map_or("-".into(), |track| track.object.to_string()),
            what,
        ]
    };
    match &found.hits[..] {
        _ if format.json => json::print(&json::hits(found)),
        [] => say(
            "Nothing was found. It looks only at what `stagger analyze NAME` or `stagger \
                   scene on NAME` has analysed. An event needs a rule, and a speed needs the \
                   ground; see `stagger scene show NAME`.",
        ),
        hits @ [first, ..] => {
            say(Table::new(
                ["STREAM", "FROM", "LENGTH", "OBJECT", "WHAT"],
                hits.iter().map(row),
            ));
            let [from, to] = [first.clip_from, first.clip_to]
                .map(WallTime)
                .map(json::time);
            let more = if found.next.is_empty() {
                ""
            } else {
                "There may be more; raise --limit. "
            };
            note(format_args!(
                "{more}--save DIR exports their clips. To play the first:\n  stagger play {} \
                 --from {from} --to {to} | ffplay -",
                quoted(&first.stream)
            ));
        }
    }
}

/// Exports the clip of each hit into `directory`. A clip that fails does not stop the others, but
/// fails the command.
async fn save_clips(cluster: &Cluster, hits: &[v1::Hit], directory: &Path) -> Result<()> {
    std::fs::create_dir_all(directory).with_context(|| {
        format!(
            "cannot make {}, so give --save another",
            directory.display()
        )
    })?;
    let stop = crate::cli::signals::stop_requested()?;
    let mut failures = 0;
    for hit in hits {
        let (kind, id) = match &hit.event {
            Some(event) => (event.kind.as_str(), event.id),
            None => ("track", hit.track.as_ref().map_or(0, |track| track.id)),
        };
        let stem = format!(
            "{}-{}-{kind}-{id}",
            hit.stream,
            WallTime(hit.from).timestamp().strftime("%Y%m%dT%H%M%SZ")
        );
        let output =
            directory.join(stem.replace(|c: char| !c.is_alphanumeric() && c != '-', "_") + ".mp4");
        if output.exists() {
            warn(format_args!(
                "{} exists; remove it, or give --save another directory",
                output.display()
            ));
            failures += 1;
            continue;
        }
        let [from, to] =
            [hit.clip_from, hit.clip_to].map(|time| Some(Position::At(WallTime(time))));
        let args = Export {
            name: hit.stream.parse()?,
            range: Range { from, to },
            output,
            no_sound: false,
            force: false,
        };
        if let Err(error) = export(cluster, args, false).await {
            if stop.is_cancelled() {
                return Err(error);
            }
            warn(format_args!("{error:#}"));
            failures += 1;
        }
    }
    anyhow::ensure!(
        failures == 0,
        "{failures} of {} clips were not saved whole; the warnings say why",
        hits.len()
    );
    Ok(())
}

pub async fn sql(cluster: &Cluster, sql: String, format: Format) -> Result<()> {
    let mut analytics = cluster.analytics().await?;
    let reply = analytics.sql(v1::SqlRequest { sql }).await;
    let v1::SqlReply { columns, rows } = reply.map_err(Error::from)?.into_inner();
    let rows = rows
        .iter()
        .map(|row| serde_json::from_str::<Vec<Value>>(row))
        .collect::<Result<Vec<_>, _>>()?;
    let cell = |value: &Value| match value {
        Value::Null => "-".into(),
        Value::String(text) => text.replace(char::is_control, " "),
        other => other.to_string(),
    };
    if format.json {
        json::print(&SqlJson {
            columns: &columns,
            rows: &rows,
        });
    } else {
        say(Table::from_vecs(
            columns,
            rows.iter().map(|row| row.iter().map(cell).collect()),
        ));
    }
    Ok(())
}
