//! Queries the disks for only the takes that a range of time needs.
//!
//! A disk's listing of a stream grows with its gaps, and a poor camera has millions in a year. So a
//! range is queried with just enough around it to know the nearest footage on either side.

use std::ops::Range;
use std::time::Duration;

use stagger_blocks::StreamIndex;
use stagger_model::{Take, WallTime};

use crate::{Position, Span};

/// Frames may lie this far outside their take, and a key frame this far before a range.
const MARGIN: Duration = Duration::from_secs(3600);

/// The positions of the takes that may have footage of `range`, given their `starts` in order.
fn overlapping(starts: &[WallTime], range: Span) -> Range<usize> {
    let first = starts.partition_point(|&start| start + Take::MAX_DURATION + MARGIN < range.from);
    let end = starts.partition_point(|&start| start - MARGIN < range.to);
    first..end.max(first)
}

/// Queries the takes of `range`, and further ones until there is footage on each side or no take is
/// left. The other takes are left out of the result.
pub async fn query_range(mut located: StreamIndex, range: Span, is_urgent: bool) -> StreamIndex {
    let all = std::mem::take(&mut located.takes);
    let starts = Vec::from_iter(all.iter().map(|stored| stored.take.start));
    let mut selected = overlapping(&starts, range);
    let mut step = 1;
    loop {
        let index = StreamIndex {
            takes: all[selected.clone()].to_vec(),
            ..located.clone()
        };
        let is_needless = selected.is_empty() && !all.is_empty();
        let index = if is_needless {
            index
        } else {
            index.query_disks(is_urgent).await
        };
        let block_ranges = || index.takes.iter().flat_map(|stored| stored.readable.iter());
        let mut wider = selected.clone();
        if !block_ranges().any(|block_range| block_range.from < range.from) {
            wider.start = selected.start.saturating_sub(step);
        }
        if !block_ranges().any(|block_range| range.to < block_range.to) {
            wider.end = all.len().min(selected.end + step);
        }
        if wider == selected {
            return index;
        }
        selected = wider;
        step *= 4;
    }
}

/// Does what [`query_range`] does, for a range as a caller gives it. An offset counts from the
/// oldest footage, so a range with one needs all the takes before it too.
pub async fn query_positions(
    located: StreamIndex,
    from: Option<Position>,
    to: Option<Position>,
    is_urgent: bool,
) -> StreamIndex {
    let range = match (from, to) {
        (Some(Position::At(from)), Some(Position::At(to))) => Span { from, to },
        (Some(Position::At(from)), None) => Span {
            from,
            to: WallTime::MAX,
        },
        (_, Some(Position::At(to))) => Span {
            from: WallTime::MIN,
            to,
        },
        _ => Span {
            from: WallTime::MIN,
            to: WallTime::MAX,
        },
    };
    query_range(located, range, is_urgent).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_hour_of_a_year_needs_two_takes() {
        let hour = |hours: u32| WallTime(0) + Duration::from_secs(3600) * hours;
        let starts = Vec::from_iter((0..365).map(|day| hour(day * 24)));
        let selected = |from, to| overlapping(&starts, Span { from, to });
        assert_eq!(selected(hour(2400), hour(2401)), 99..101);
        assert_eq!(selected(hour(9000), WallTime::MAX), 365..365);
        assert_eq!(selected(WallTime::MIN, WallTime::MAX), 0..365);
    }
}
