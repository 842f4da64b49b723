//! Finds the block in which a playback starts, from the disks' indexes alone.

use std::ops::Range;
use std::time::Duration;

use stagger_blocks::{StoredTake, StreamIndex};
use stagger_media::block::Summary;
use stagger_model::footage::coverage::BlockRange;
use stagger_model::{BlockInfo, BlockNumber, GapReason, TakeId, WallTime};

use super::start_position::StartPosition;

/// A key frame this little after the wanted time still counts as at it, as people copy times from
/// listings, which round them.
const ROUNDING: Duration = Duration::from_millis(1);
/// How many blocks are searched for a key frame. A stream with none so near is played without one.
pub const MAX_SEARCH_BLOCKS: u64 = 1000;

/// The block at which reading begins, and the frame in it.
#[derive(Clone, Copy, Debug)]
pub struct SeekPoint {
    pub take: TakeId,
    pub block: BlockNumber,
    /// When the block begins.
    pub time: WallTime,
    /// If set, playback begins at the block's last key frame by this time, or failing that at its
    /// first key frame. Otherwise it begins at the block's first frame.
    pub key_by: Option<WallTime>,
}

impl SeekPoint {
    /// The start of a plan that plays from this point at once.
    pub fn start_position(&self) -> StartPosition {
        StartPosition {
            take: self.take,
            block: self.block,
            time: self.key_by,
            after: 0.0,
        }
    }
}

/// Finds the key frame at or before `from`, or else the first footage after it. Returns `None` if
/// no footage is stored at or after `from`.
pub async fn start(index: &StreamIndex, from: WallTime) -> Option<SeekPoint> {
    let block_ranges = || {
        index
            .takes
            .iter()
            .flat_map(|stored| stored.readable.iter().map(move |s| (stored, s)))
    };
    let at = block_ranges().position(|(_, block_range)| from < block_range.to)?;
    let (stored, block_range) = block_ranges().nth(at)?;
    let by = from + ROUNDING;
    let whole = SeekPoint {
        take: stored.take.id,
        block: block_range.blocks.start,
        time: block_range.from,
        key_by: None,
    };
    let is_beginning = block_range.blocks.start == stored.take.first_block
        && block_range.gap == Some(GapReason::NotRecording);
    if from <= block_range.from && is_beginning {
        return Some(whole);
    }
    if let Some(start) = key_before(index, stored, block_range, by).await {
        return Some(start);
    }
    // A range of blocks whose timestamps follow on from another's may begin between key frames.
    let mut later = block_range;
    for (stored, before) in block_ranges()
        .take(at)
        .collect::<Vec<_>>()
        .into_iter()
        .rev()
    {
        let follows_on = matches!(
            later.gap,
            None | Some(GapReason::PacketsLost | GapReason::NoFrames)
        );
        if !follows_on
            || by < block_range.from
            || by.since(before.to).as_secs() > MAX_SEARCH_BLOCKS / 4
        {
            break;
        }
        if let Some(start) = key_before(index, stored, before, by).await {
            return Some(start);
        }
        later = before;
    }
    let near = stored.take.block_at(from).clamp(
        block_range.blocks.start,
        block_range.blocks.end.saturating_sub(1),
    );
    for reach in [16, MAX_SEARCH_BLOCKS] {
        let entries = index
            .block_infos(stored, near..block_range.blocks.end.min(near + reach))
            .await;
        if let Some(info) = entries
            .iter()
            .find(|info| entry_point(info, &entries).is_some())
        {
            return Some(SeekPoint {
                block: info.number,
                time: info.from,
                key_by: Some(by),
                ..whole
            });
        }
    }
    Some(SeekPoint {
        block: near,
        ..whole
    })
}

/// Finds where to enter the takes of other sessions than that of `first` that also hold the time
/// `from`. Sessions overlap once a clock has been stepped back.
pub async fn overlaps(
    index: &StreamIndex,
    first: Option<SeekPoint>,
    from: WallTime,
) -> Vec<SeekPoint> {
    let mut later = index
        .takes
        .iter()
        .skip_while(|stored| Some(stored.take.id) != first.map(|first| first.take));
    let session = later.next().map(|stored| stored.take.session);
    let mut entries = Vec::new();
    for stored in later.filter(|stored| Some(stored.take.session) != session) {
        if let Some(block_range) = stored
            .readable
            .iter()
            .find(|block_range| block_range.from < from && from < block_range.to)
        {
            entries.extend(key_before(index, stored, block_range, from + ROUNDING).await);
        }
    }
    entries
}

/// Searches `block_range` for the last key frame by the time `by`, in a window of blocks that
/// grows.
async fn key_before(
    index: &StreamIndex,
    stored: &StoredTake,
    block_range: &BlockRange,
    by: WallTime,
) -> Option<SeekPoint> {
    if by < block_range.from {
        return None;
    }
    let within = |blocks: Range<BlockNumber>| {
        blocks.start.max(block_range.blocks.start)..blocks.end.min(block_range.blocks.end)
    };
    let near = stored
        .take
        .block_at(by)
        .min(block_range.blocks.end.saturating_sub(1));
    let mut back = 4;
    let mut ahead = 2;
    loop {
        let window = within(near.saturating_sub(back)..near + ahead);
        let entries = index.block_infos(stored, window.clone()).await;
        // Frames that came late are in later blocks than their time says.
        let may_be_later =
            window.end < block_range.blocks.end && entries.last().is_some_and(|last| last.to <= by);
        let found = entries
            .iter()
            .rfind(|info| entry_point(info, &entries).is_some_and(|key| key <= by));
        let can_look_back = window.start > block_range.blocks.start && back < MAX_SEARCH_BLOCKS / 4;
        match found {
            _ if may_be_later && ahead < MAX_SEARCH_BLOCKS / 4 => ahead *= 4,
            // There may be video further back, and only no new frame of it in this window.
            Some(_) if can_look_back && !entries.iter().any(has_video) => back *= 4,
            Some(info) => {
                return Some(SeekPoint {
                    take: stored.take.id,
                    block: info.number,
                    time: info.from,
                    key_by: Some(by),
                });
            }
            None if can_look_back => back *= 4,
            None => return None,
        }
    }
}

/// The first time in a block at which decoding can start: at a video key frame, or at any audio if
/// none of the blocks `around` it has video.
fn entry_point(info: &BlockInfo, around: &[BlockInfo]) -> Option<WallTime> {
    match Summary::from_bytes(&info.summary).unwrap_or_default() {
        Summary {
            key: Some(key),
            origin,
            ..
        } => Some(WallTime(origin).shifted(key)),
        Summary { frames: 1.., .. } if !around.iter().any(has_video) => Some(info.from),
        _ => None,
    }
}

fn has_video(info: &BlockInfo) -> bool {
    Summary::from_bytes(&info.summary).is_ok_and(|summary| summary.has_video)
}
