//! Puts the frames of all tracks on one timeline that starts at 0, and hands them out in decoding
//! order. The stream's own clock starts anywhere, wraps, and jumps where recordings were joined.
//!
//! The reader owns the timeline. It cannot fail: a jump is closed up with a warning, and a track
//! that falls silent is not waited for.

use std::collections::{BTreeMap, VecDeque};

use super::{SECOND, wrapping_step};
use crate::Frame;
use crate::container::{IoMode, Warnings, memory_bytes};

/// A step back of less than this is jitter.
const MAX_JITTER: i64 = SECOND / 5;
/// A step beyond this from the newest frame of any track is a new clock, not a pause.
const MAX_PAUSE: i64 = 60 * SECOND;
/// When more bytes than this are queued, the earliest frame leaves without waiting for the other
/// tracks.
const MAX_QUEUED_BYTES: usize = 64 << 20;

/// Interleaves the frames of all tracks. All times are in 90 kHz ticks.
pub(super) struct Timeline {
    tracks: BTreeMap<u8, TrackState>,
    /// How long a frame waits for the other tracks.
    max_wait: i64,
    /// What is added to the stream's clock since its last jump.
    offset: i64,
    span: Option<Span>,
    /// The time that becomes 0: the earliest presentation time when the first frame leaves.
    origin: Option<i64>,
    queued_bytes: usize,
}

#[derive(Clone, Copy)]
struct Span {
    /// Decode time of the first frame.
    first: i64,
    /// The highest decode time of any frame.
    newest: i64,
}

#[derive(Default)]
struct TrackState {
    queue: VecDeque<Frame>,
    /// What is added to this track's times. Tracks meet a jump one after another, so each remembers
    /// which side of it it is on.
    offset: i64,
    last_dts: Option<i64>,
    last_step: i64,
}

impl Timeline {
    pub fn new(mode: IoMode) -> Self {
        let max_wait = if mode == IoMode::Live {
            SECOND
        } else {
            10 * SECOND
        };
        let tracks = BTreeMap::new();
        Self {
            tracks,
            max_wait,
            offset: 0,
            span: None,
            origin: None,
            queued_bytes: 0,
        }
    }

    /// Makes the other tracks wait for the track with this id.
    pub fn expect(&mut self, id: u8) {
        self.tracks.entry(id).or_default();
    }

    /// Queues a frame whose times are on the stream's own clock.
    pub fn push(&mut self, mut frame: Frame, warnings: &mut Warnings) {
        let Span { first, newest } = *self.span.get_or_insert(Span {
            first: frame.dts,
            newest: frame.dts,
        });
        let state = self.tracks.entry(frame.track.id).or_default();
        let fit = |offset: i64| {
            let dts = newest + wrapping_step(newest, frame.dts + offset);
            let onward = state.last_dts.is_none_or(|last| dts > last - MAX_JITTER);
            (onward && (dts - newest).abs() < MAX_PAUSE).then_some((offset, dts))
        };
        let own = state.last_dts.and_then(|_| fit(state.offset));
        // After a track's long silence both can fit, and the nearer is right.
        let nearest = own.into_iter().chain(fit(self.offset));
        let (offset, dts) = nearest
            .min_by_key(|(_, dts)| (dts - newest).abs())
            .unwrap_or_else(|| {
                warnings.add("the timestamps jump; what follows was joined to what came before");
                let dts = newest + state.last_step.clamp(1, SECOND);
                self.offset = dts - frame.dts;
                (self.offset, dts)
            });
        let delay = Some(frame.pts - frame.dts).filter(|delay| (0..MAX_PAUSE * 20).contains(delay));
        frame.dts = state.last_dts.map_or(dts, |last| dts.max(last + 1));
        frame.pts = frame.dts.max(dts + delay.unwrap_or(0));
        state.last_step = frame.dts - state.last_dts.unwrap_or(frame.dts);
        state.offset = offset;
        state.last_dts = Some(frame.dts);
        self.span = Some(Span {
            first,
            newest: newest.max(frame.dts),
        });
        self.queued_bytes += memory_bytes(&frame);
        state.queue.push_back(frame);
    }

    /// The earliest frame, unless an earlier one may still come.
    pub fn pop(&mut self, at_end: bool) -> Option<Frame> {
        let Span { first, newest } = self.span?;
        let heads = self
            .tracks
            .iter()
            .filter_map(|(&id, state)| Some((state.queue.front()?.dts, id)));
        let (dts, id) = heads.min()?;
        // A track that has fallen silent is not waited for, or it would delay every frame.
        let is_awaited = |state: &TrackState| {
            state.last_dts.is_none_or(|last| last < dts)
                && newest - state.last_dts.unwrap_or(first) < 2 * self.max_wait
        };
        let can_wait =
            !at_end && newest - dts < self.max_wait && self.queued_bytes < MAX_QUEUED_BYTES;
        if can_wait && self.tracks.values().any(is_awaited) {
            return None;
        }
        let origin = *self.origin.get_or_insert_with(|| {
            let heads = self.tracks.values().filter_map(|state| state.queue.front());
            heads.map(|frame| frame.pts).min().unwrap_or(dts)
        });
        let frame = self.tracks.get_mut(&id)?.queue.pop_front()?;
        self.queued_bytes -= memory_bytes(&frame);
        Some(Frame {
            dts: frame.dts - origin,
            pts: frame.pts - origin,
            ..frame
        })
    }
}
