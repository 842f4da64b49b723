//! Finds how far an earlier recorder of a session got, from the disks themselves.

use stagger_blocks::{StoredTake, StreamIndex};
use stagger_media::block::Summary;
use stagger_model::{BlockNumber, GapReason, Take, WallTime};

use crate::{Client, Error};

/// No recorder has more blocks than this unacknowledged, so any block before the last so many was
/// complete.
const MAX_UNACKNOWLEDGED_BLOCKS: u64 = 128;

/// Where a session goes on.
#[derive(Debug)]
pub struct ResumePoint {
    /// The sequence number of the first frame that is not stored as it should be.
    pub sequence: u64,
    /// The wall time of the session's timestamp zero.
    pub origin: WallTime,
    /// When the footage before that frame ends.
    pub end: WallTime,
}

/// Finds the stored takes of the session of `template`, in the order of their recorders.
pub async fn earlier_takes(client: &Client, template: &Take) -> Result<StreamIndex, Error> {
    let mut index = client.locate(template.stream_name.as_str()).await?;
    index
        .takes
        .retain(|stored| stored.take.session == template.session);
    let mut index = index.query_all_disks().await;
    index.takes.sort_by_key(|stored| stored.take.generation);
    Ok(index)
}

/// Finds where to resume, given the result of [`earlier_takes`]. Returns `None` if the session has
/// no footage.
pub async fn find(index: &StreamIndex) -> Result<Option<ResumePoint>, Error> {
    let last = index
        .takes
        .iter()
        .rev()
        .find_map(|stored| Some((stored, stored.readable.last()?.blocks.end)));
    let Some((stored, end)) = last else {
        return Ok(None);
    };

    let window = end
        .saturating_sub(MAX_UNACKNOWLEDGED_BLOCKS)
        .max(stored.take.first_block)..end;
    let mut numbers = (window.start.0..window.end.0).map(BlockNumber);
    let settled = numbers
        .find(|&block| is_unsettled(stored, block))
        .unwrap_or(end);
    let entries = index.block_infos(stored, window).await;
    let last_settled = entries.iter().rfind(|info| info.number < settled);
    let point = match (last_settled, entries.first()) {
        (Some(info), _) => {
            let summary = Summary::from_bytes(&info.summary)?;
            let sequence = summary.first_sequence.saturating_add(summary.frames.into());
            ResumePoint {
                sequence,
                origin: WallTime(summary.origin),
                end: info.to,
            }
        }
        (None, Some(later)) => ResumePoint {
            sequence: stored.take.first_sequence,
            origin: WallTime(Summary::from_bytes(&later.summary)?.origin),
            end: stored.take.start,
        },
        (None, None) => return Ok(None),
    };
    // A later take that stored nothing has still claimed the frames from its first on.
    Ok(Some(ResumePoint {
        sequence: point.sequence.min(stored.superseded.from),
        ..point
    }))
}

/// Whether `block` lacks a copy, or is absent with no reason that its recorder gave.
fn is_unsettled(stored: &StoredTake, block: BlockNumber) -> bool {
    let holdings = &stored.holdings;
    match stored
        .readable
        .iter()
        .find(|block_range| block < block_range.blocks.end)
    {
        Some(next) if block < next.blocks.start => {
            matches!(next.gap, Some(GapReason::Missing | GapReason::DiskOffline))
        }
        _ => holdings.count(block) < holdings.reachable(block),
    }
}
