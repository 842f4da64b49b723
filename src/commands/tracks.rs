//! `tracks`: what a camera has seen, as a table, JSON or MOTChallenge's text.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use anyhow::Result;
use stagger_model::{StreamName, WallTime};
use stagger_presentation_client::{Event, Pace, PlayOptions};
use stagger_proto::v1;
use stagger_tracking::geometry::Rect;
use stagger_tracking::trajectory::{Sample, rect_at};

use super::search::{find, show, to_strings};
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
    let request = v1::SearchRequest {
        streams: to_strings(&names),
        from,
        to,
        limit: u32::MAX,
        ..Default::default()
    };
    let mut found = find(cluster, request).await?;
    // A search gives the newest first.
    found.hits.reverse();
    if format == TracksFormat::Mot && !json {
        return print_mot(cluster, &names[0], &range, &found.hits).await;
    }
    show(
        &found,
        Format {
            json: json || format == TracksFormat::Json,
        },
    );
    Ok(())
}

/// The time of a video frame, and its size in pixels as it is displayed, after rotation.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct FrameInfo {
    time: WallTime,
    width: u16,
    height: u16,
}

/// Reads the footage in `range`, and returns the visible frames of its first video track, in the
/// order in which a player shows them.
async fn read_frames(
    cluster: &Cluster,
    name: &StreamName,
    range: &Range,
) -> Result<Vec<FrameInfo>> {
    let mut options = PlayOptions::default();
    options.from = range.from;
    options.to = range.to;
    options.pace = Pace::BestEffort;
    let mut playback = cluster.client.play(name.as_str(), options).await?;
    let mut first_track = None;
    let mut frames = Vec::new();
    while let Some(event) = playback.next().await? {
        if let Event::Frame(frame, stamp) = event
            && frame.is_video()
            && !frame.hidden
            && *first_track.get_or_insert(frame.track.id) == frame.track.id
        {
            let mut info = FrameInfo {
                time: stamp.time,
                width: frame.track.width,
                height: frame.track.height,
            };
            if frame.track.rotation % 180 != 0 {
                std::mem::swap(&mut info.width, &mut info.height);
            }
            frames.push(info);
        }
    }
    frames.sort_unstable();
    Ok(frames)
}

fn to_sample(vertex: &v1::hit::Vertex) -> Sample {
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
}

/// Prints the tracks in `hits` in MOTChallenge's format: a line for each box in each frame, with
/// frames and pixels counted from 1.
async fn print_mot(
    cluster: &Cluster,
    name: &StreamName,
    range: &Range,
    hits: &[v1::Hit],
) -> Result<()> {
    /// Allows for the rounding of a path's times to whole milliseconds.
    const SLACK: Duration = Duration::from_millis(2);

    let frames = read_frames(cluster, name, range).await?;
    let frames_before = |time| frames.partition_point(|frame| frame.time < time);
    let mut boxes = Vec::new();
    for track in hits.iter().filter_map(|hit| hit.track.as_ref()) {
        let path: Vec<_> = track.path.iter().map(to_sample).collect();
        let Some((start, end)) = path.first().zip(path.last()) else {
            continue;
        };
        let indices = frames_before(start.time - SLACK)..frames_before(end.time + SLACK);
        for index in indices {
            let time = frames[index].time.clamp(start.time, end.time);
            if let Some(rect) = rect_at(&path, time) {
                boxes.push((index, track.id, rect));
            }
        }
    }
    boxes.sort_by_key(|&(index, id, _)| (index, id));

    let mut out = BufWriter::new(io::stdout().lock());
    for (index, id, rect) in boxes {
        let [left, top] = rect.corners()[0];
        let [width, height] = rect.size;
        let frame_width = f64::from(frames[index].width);
        let frame_height = f64::from(frames[index].height);
        let written = writeln!(
            out,
            "{},{id},{:.1},{:.1},{:.1},{:.1},1,-1,-1,-1",
            index + 1,
            left * frame_width + 1.0,
            top * frame_height + 1.0,
            width * frame_width,
            height * frame_height
        );
        // A closed pipe, as after `head`, is not an error.
        if written.is_err() {
            break;
        }
    }
    Ok(())
}
