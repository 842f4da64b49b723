//! Turns `--from` and `--to`, which may be offsets from a stream's start, into wall times.

use anyhow::{Result, bail};
use stagger_model::{StreamName, WallTime};
use stagger_presentation_client::{Position, Timeline};
use stagger_rpc::now;

use crate::cli::Usage;
use crate::cli::args::Range;
use crate::site::Cluster;

/// The start and end of `range` within a stream. The start defaults to the oldest footage. The end
/// defaults to the newest footage or the present, whichever is later.
pub fn resolve(timeline: &Timeline, range: &Range) -> (WallTime, WallTime) {
    let oldest = start_of(timeline);
    let footage_end = timeline.spans.last().map_or(WallTime::MIN, |span| span.to);
    let newest = footage_end.max(now());
    let time = |position| match position {
        Position::At(time) => time,
        Position::AfterStart(offset) => oldest + offset,
    };
    let from = range.from.map_or(oldest, time);
    let to = range.to.map_or(newest, time);
    (from, to)
}

/// One end of a range as nanoseconds since 1970, for a request to the analytics. An offset counts
/// from the start of the first stream in `names`.
pub async fn resolve_nanos(
    cluster: &Cluster,
    names: &[StreamName],
    position: Option<Position>,
) -> Result<Option<i64>> {
    let time = match (position, names.first()) {
        (None, _) => return Ok(None),
        (Some(Position::At(time)), _) => time,
        (Some(Position::AfterStart(offset)), Some(name)) => {
            let timeline = cluster.client.timeline(name.as_str()).await?;
            start_of(&timeline) + offset
        }
        (Some(Position::AfterStart(_)), None) => bail!(Usage(
            "an offset is from the start of a stream; name one, or give a time".into()
        )),
    };
    Ok(Some(time.0))
}

/// The time of the oldest footage, or the present if there is none.
fn start_of(timeline: &Timeline) -> WallTime {
    timeline.spans.first().map_or_else(now, |span| span.from)
}
