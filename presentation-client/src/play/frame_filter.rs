//! Turns blocks into the frames and gaps that a playback hands out.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_blocks::StoredTake;
use stagger_media::Frame;
use stagger_media::block::Block;
use stagger_model::footage::coverage::Stretch;
use stagger_model::footage::timeline::{gap_between, why_absent};
use stagger_model::{BlockInfo, GapReason, SessionId, WallTime};

use super::Event;
use crate::{Gap, Span, Stamp};

/// Two gateways date the same frame about this closely, which is less than a frame apart.
const JITTER: Duration = Duration::from_millis(15);
/// No more than so many overlap in time.
const MAX_SESSIONS: usize = 64;

#[derive(Debug)]
pub struct FrameFilter {
    range: Span,
    /// Until the first key frame is found: see [`super::seek::SeekPoint::key_by`].
    pub key_by: Option<WallTime>,
    /// Timestamps before the first key frame's, which cannot be decoded or are not wanted.
    floor: Option<i64>,
    /// The latest time of any picture that has been handed out. Those that are shown before it are wanted
    /// too, even if they are decoded after the range.
    latest_video: WallTime,
    /// Where the footage that has been handed out ends.
    pub end: Option<WallTime>,
    /// Why what comes next does not follow on from that.
    gap: Option<GapReason>,
    /// Of each session, the first frame that has not been handed out, with the latest session last. A
    /// take may be superseded after it is played.
    next: VecDeque<(SessionId, u64)>,
    /// The frame after those that were last read, and why any that it skips would be absent.
    expected: Option<(SessionId, u64)>,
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

    /// `is_whole` is false for the rest of a stretch that has been begun.
    pub fn enter(&mut self, block_range: &Stretch, is_whole: bool, hidden: bool) {
        self.why_absent = why_absent(hidden);
        let before = self.end.filter(|_| is_whole);
        self.gap = self
            .gap
            .or(before.and_then(|end| gap_between(end, block_range, self.why_absent)));
    }

    /// Notes that the block at `time` could not be had.
    pub fn miss(&mut self, time: WallTime, reason: GapReason) {
        self.end.get_or_insert(time);
        self.gap = self.gap.filter(|gap| gap.is_unreadable()).or(Some(reason));
    }

    /// `None` if all of `block` is in a later take as well.
    pub fn filter(
        &mut self,
        info: &BlockInfo,
        block: Block,
        stored: &StoredTake,
    ) -> Option<Vec<Event>> {
        let (superseded_from, superseded_at) =
            (stored.superseded.from, stored.superseded.at - JITTER);
        if superseded_from <= block.first_sequence || superseded_at <= info.from {
            // A hole before frames that were sent again is filled by those.
            self.gap = self.gap.filter(|&gap| gap != GapReason::Missing);
            return None;
        }
        let (origin, session) = (WallTime(block.origin), stored.take.session);
        // Where sessions overlap in time their takes alternate, and each claims to follow on.
        if self.next.back().is_some_and(|next| next.0 != session) {
            self.gap.get_or_insert(GapReason::ClockStepped);
        }
        self.follow_on(session, &block, superseded_from);
        let known = self.next.iter().rposition(|next| next.0 == session);
        let (unseen, mut last) = (known.map_or(0, |at| self.next[at].1), None);
        let (is_entry, skipped) = (self.key_by.is_some(), self.find_key(&block));
        let mut events = Vec::with_capacity(block.frames.len() + 1);
        for (at, frame) in block.frames.into_iter().enumerate() {
            let sequence = block.first_sequence.saturating_add(at as u64);
            if frame.key && frame.is_video() && at > skipped
                || self.gap.is_some() && self.end.is_some() && !is_entry
            {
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
            if let Some(at) = known.or((self.next.len() == MAX_SESSIONS).then_some(0)) {
                self.next.remove(at);
            }
            self.next.push_back((session, last.saturating_add(1)));
        }
        if !events.is_empty()
            && let Some((reason, from)) = self.gap.take().zip(self.end)
        {
            events.insert(
                0,
                Event::Gap(Gap {
                    from,
                    to: info.from.max(from),
                    reason,
                }),
            );
        }
        if self.gap.is_none() {
            self.end = Some(info.to.min(superseded_at));
        }
        Some(events)
    }

    /// The end of a take may be absent for too short a time for that to show, but its frames' numbers do.
    fn follow_on(&mut self, session: SessionId, block: &Block, superseded_from: u64) {
        let expected = self
            .expected
            .filter(|expected| expected.0 == session)
            .map(|own| own.1);
        if expected.is_some_and(|expected| expected < block.first_sequence) {
            self.gap.get_or_insert(self.why_absent);
        }
        let end = block
            .first_sequence
            .saturating_add(block.frames.len() as u64);
        self.expected = Some((session, end.min(superseded_from).max(expected.unwrap_or(0))));
    }

    /// How many of the first block's frames come before the key frame to start at.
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
        (self.key_by, self.floor) = (None, Some(key.pts_nanos()));
        at
    }

    /// Blocks that could not be read at the very end have no later frame to be reported before.
    pub fn last_gap(&self, stored_until: Option<WallTime>) -> Option<Gap> {
        let (reason, from) = self.gap.zip(self.end)?;
        Some(Gap {
            from,
            to: stored_until.unwrap_or(from).min(self.range.to).max(from),
            reason,
        })
    }
}
