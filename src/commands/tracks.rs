//! `tracks`: what a camera has seen, as a table, JSON or MOTChallenge's text.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use stagger_model::{StreamName, WallTime};
use stagger_presentation_client::{Event, Pace, PlayOptions};
use stagger_proto::v1;
use stagger_tracking::geometry::Rect;
use stagger_tracking::trajectory::{Sample, rect_at};

use super::search::{find, show, words};
use super::time_range::resolve_nanos;
use crate::cli::args::{Format, Range, Tracks, TracksFormat};
use crate::site::Cluster;

pub async fn tracks(
    cluster: &Cluster,
    Tracks {
        name,
        range,
        format,
        json,
    }: Tracks,
) -> Result<()> {
    let names = [name];
    let from = resolve_nanos(cluster, &names, range.from).await?;
    let to = resolve_nanos(cluster, &names, range.to).await?;
    let mut found = find(
        cluster,
        v1::SearchRequest {
            streams: words(&names),
            from,
            to,
            limit: u32::MAX,
            ..Default::default()
        },
    )
    .await?;
    found.hits.reverse();
    if format == TracksFormat::Mot && !json {
        return mot(cluster, &names[0], &range, &found.hits).await;
    }
    show(
        &found,
        Format {
            json: json || format == TracksFormat::Json,
        },
    );
    Ok(())
}

/// Frames are numbered as a player shows them, so it reads the footage for their times.
async fn mot(cluster: &Cluster, name: &StreamName, range: &Range, hits: &[v1::Hit]) -> Result<()> {
    let (mut options, mut frames) = (PlayOptions::default(), Vec::new());
    (options.from, options.to, options.pace) = (range.from, range.to, Pace::BestEffort);
    let (mut playback, mut first) = (cluster.client.play(name.as_str(), options).await?, None);
    while let Some(event) = playback.next().await? {
        if let Event::Frame(frame, stamp) = event
            && frame.is_video()
            && !frame.hidden
            && *first.get_or_insert(frame.track.id) == frame.track.id
        {
            let (track, is_turned) = (&frame.track, frame.track.rotation % 180 != 0);
            frames.push((
                stamp.time,
                if is_turned {
                    [track.height, track.width]
                } else {
                    [track.width, track.height]
                },
            ));
        }
    }
    frames.sort_unstable();
    let sample = |vertex: &v1::hit::Vertex| {
        let v1::Box {
            left,
            top,
            width,
            height,
            ..
        } = vertex.r#box.clone().unwrap_or_default();
        Sample {
            time: WallTime(vertex.time),
            rect: Rect::new(left.into(), top.into(), width.into(), height.into()),
        }
    };
    let mut boxes = Vec::new();
    for track in hits.iter().filter_map(|hit| hit.track.as_ref()) {
        let path: Vec<_> = track.path.iter().map(sample).collect();
        let Some((start, end)) = path.first().zip(path.last()) else {
            continue;
        };
        // A path's times are whole milliseconds.
        let slack = std::time::Duration::from_millis(2);
        let [first, last] = [start.time - slack, end.time + slack]
            .map(|time| frames.partition_point(|frame| frame.0 < time));
        boxes.extend((first..last).filter_map(|at| {
            Some((
                at,
                track.id,
                rect_at(&path, frames[at].0.clamp(start.time, end.time))?,
            ))
        }));
    }
    boxes.sort_by_key(|&(at, id, _)| (at, id));
    let mut out = BufWriter::new(io::stdout().lock());
    // A reader that has gone is no failure.
    drop(boxes.into_iter().try_for_each(|(at, id, rect)| {
        let ([left, top], [width, height], [across, down]) =
            (rect.corners()[0], rect.size, frames[at].1.map(f64::from));
        writeln!(
            out,
            "{},{id},{:.1},{:.1},{:.1},{:.1},1,-1,-1,-1",
            at + 1,
            left * across + 1.0,
            top * down + 1.0,
            width * across,
            height * down
        )
    }));
    Ok(())
}
