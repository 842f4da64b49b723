//! Turns blocks into the frames and gaps that a playback hands out.
//!
//! The task behind a playback owns the [`FrameFilter`], which does no IO. It drops the frames
//! before the first key frame and after the range, and those that two takes both hold, so that each
//! frame comes once. A gap is held back until the frame that ends it.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_blocks::StoredTake;
use stagger_media::Frame;
use stagger_media::block::Block;
use stagger_model::footage::coverage::BlockRange;
use stagger_model::footage::timeline::{default_gap_reason, gap_between};
use stagger_model::{BlockInfo, GapReason, SessionId, WallTime};

use super::Event;
use crate::{Gap, Span, Stamp};

/// How closely two gateways date the same frame. It is less than the time between frames.
const JITTER: Duration = Duration::from_millis(15);
/// How many sessions are remembered. No more than this many overlap in time.
const MAX_SESSIONS: usize = 64;

/// A position in the frames of a session.
#[derive(Clone, Copy, Debug)]
struct SessionCursor {
    session: SessionId,
    sequence: u64,
}

/// Decides which frames a playback hands out, and where it reports gaps.
#[derive(Debug)]
pub struct FrameFilter {
    /// The range that was asked for.
    range: Span,
    /// Set until the first key frame is found: see [`super::seek::SeekPoint::key_by`].
    pub key_by: Option<WallTime>,
    /// The timestamp of that key frame, in nanoseconds. Frames before it cannot be decoded or are
    /// not wanted.
    floor: Option<i64>,
    /// The latest time of any video frame that has been handed out. Frames that are shown before it
    /// are wanted too, even if they are decoded after the range.
    latest_video: WallTime,
    /// Where the footage that has been handed out ends.
    pub end: Option<WallTime>,
    /// Why the next frame does not follow on from `end`, if it does not.
    gap: Option<GapReason>,
    /// For each session, the first frame that has not been handed out, with the latest session
    /// last. A take may be superseded after it is played, and its frames then come again.
    next: VecDeque<SessionCursor>,
    /// The frame after the last block that was read.
    expected: Option<SessionCursor>,
    /// The reason to give for footage that is absent with no reason recorded.
    why_absent: GapReason,
}

impl FrameFilter {
    pub fn new(range: Span) -> Self {
        Self {
            range,
            key_by: None,
            floor: None,
            latest_video: WallTime::MIN,
            end: None,
            gap: None,
            next: VecDeque::new(),
            expected: None,
            why_absent: GapReason::Missing,
        }
    }

    /// Notes that the next blocks are those of `block_range`. `is_whole` is false for the rest of a
    /// range that has been begun, and `hidden` says that offline disks may hold footage.
    pub fn enter(&mut self, block_range: &BlockRange, is_whole: bool, hidden: bool) {
        self.why_absent = default_gap_reason(hidden);
        let before = self.end.filter(|_| is_whole);
        self.gap = self
            .gap
            .or(before.and_then(|end| gap_between(end, block_range, self.why_absent)));
    }

    /// Notes that the block at `time` could not be read.
    pub fn miss(&mut self, time: WallTime, reason: GapReason) {
        self.end.get_or_insert(time);
        self.gap = self.gap.filter(|gap| gap.is_unreadable()).or(Some(reason));
    }

    /// Returns the events of `block`, or `None` if a later take has all its frames, and so the rest
    /// of this take is not needed.
    pub fn filter(
        &mut self,
        info: &BlockInfo,
        block: Block,
        stored: &StoredTake,
    ) -> Option<Vec<Event>> {
        let superseded_from = stored.superseded.from;
        let superseded_at = stored.superseded.at - JITTER;
        if superseded_from <= block.first_sequence || superseded_at <= info.from {
            // The frames that were sent again fill any hole before them.
            self.gap = self.gap.filter(|&gap| gap != GapReason::Missing);
            return None;
        }
        let origin = WallTime(block.origin);
        let session = stored.take.session;
        // Where sessions overlap in time their takes alternate, and each claims to follow on.
        if self.next.back().is_some_and(|next| next.session != session) {
            self.gap.get_or_insert(GapReason::ClockStepped);
        }
        self.check_sequence(session, &block, superseded_from);
        let known = self.next.iter().rposition(|next| next.session == session);
        let unseen = known.map_or(0, |at| self.next[at].sequence);
        // Read first, as finding the key frame clears `key_by`.
        let is_entry = self.key_by.is_some();
        let skipped = self.find_key(&block);
        let mut last = None;
        let mut events = Vec::with_capacity(block.frames.len() + 1);
        for (at, frame) in block.frames.into_iter().enumerate() {
            let sequence = block.first_sequence.saturating_add(at as u64);
            let is_later_key = frame.key && frame.is_video() && at > skipped;
            let follows_gap = self.gap.is_some() && self.end.is_some() && !is_entry;
            if is_later_key || follows_gap {
                self.floor = None;
            }
            let time = origin.shifted(frame.pts_nanos());
            let is_in_range = origin.shifted(frame.dts_nanos()) < self.range.to
                || frame.is_video() && time < self.latest_video;
            let is_wanted = (at >= skipped || !frame.is_video() && self.floor.is_some())
                && self.floor.is_none_or(|floor| floor <= frame.pts_nanos())
                && (unseen..superseded_from).contains(&sequence)
                && time < superseded_at
                && is_in_range;
            if is_wanted {
                if frame.is_video() {
                    self.latest_video = self.latest_video.max(time);
                }
                events.push(Event::Frame(frame, Stamp { sequence, time }));
                last = Some(sequence);
            }
        }
        if let Some(last) = last {
            if let Some(at) = known {
                self.next.remove(at);
            } else if self.next.len() == MAX_SESSIONS {
                self.next.pop_front();
            }
            self.next.push_back(SessionCursor {
                session,
                sequence: last.saturating_add(1),
            });
        }
        if !events.is_empty()
            && let Some((reason, from)) = self.gap.take().zip(self.end)
        {
            let to = info.from.max(from);
            events.insert(0, Event::Gap(Gap { from, to, reason }));
        }
        if self.gap.is_none() {
            self.end = Some(info.to.min(superseded_at));
        }
        Some(events)
    }

    /// Notes a gap if `block` skips frames of its session. The missing end of a take may be too
    /// short to show in the times, but it shows in the sequence numbers.
    fn check_sequence(&mut self, session: SessionId, block: &Block, superseded_from: u64) {
        let expected = self
            .expected
            .filter(|expected| expected.session == session)
            .map(|expected| expected.sequence);
        if expected.is_some_and(|expected| expected < block.first_sequence) {
            self.gap.get_or_insert(self.why_absent);
        }
        let end = block
            .first_sequence
            .saturating_add(block.frames.len() as u64);
        let sequence = end.min(superseded_from).max(expected.unwrap_or(0));
        self.expected = Some(SessionCursor { session, sequence });
    }

    /// Looks in `block` for the key frame to start at, if that is still to be found. Returns how
    /// many of its frames to skip.
    fn find_key(&mut self, block: &Block) -> usize {
        let Some(by) = self.key_by else { return 0 };
        let has_video = block.frames.iter().any(Frame::is_video);
        let mut keys = block
            .frames
            .iter()
            .enumerate()
            .filter(|(_, f)| f.key && f.is_video() == has_video);
        let by_then = keys
            .clone()
            .rfind(|(_, key)| WallTime(block.origin).shifted(key.pts_nanos()) <= by);
        let Some((at, key)) = by_then.or(keys.next()) else {
            return block.frames.len();
        };
        self.key_by = None;
        self.floor = Some(key.pts_nanos());
        at
    }

    /// The gap to report at the end of the playback, if its last blocks could not be read and so no
    /// frame followed them.
    pub fn last_gap(&self, stored_until: Option<WallTime>) -> Option<Gap> {
        let (reason, from) = self.gap.zip(self.end)?;
        Some(Gap {
            from,
            to: stored_until.unwrap_or(from).min(self.range.to).max(from),
            reason,
        })
    }
}
