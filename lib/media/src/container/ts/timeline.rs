//! Puts the frames of all tracks on one timeline that starts at 0, and hands them out in decoding
//! order. The stream's own clock starts anywhere, wraps, and jumps where recordings were joined.

use std::collections::{BTreeMap, VecDeque};

use super::{SECOND, wrapping_step};
use crate::Frame;
use crate::container::{Pace, Warnings, weight};

/// A step back of less than this is jitter.
const MAX_JITTER: i64 = SECOND / 5;
/// A step beyond this from the newest frame of any track is a new clock, not a pause.
const MAX_PAUSE: i64 = 60 * SECOND;
/// When more than this is waiting, the earliest frame leaves whatever may still come before it.
const MAX_QUEUED_BYTES: usize = 64 << 20;

pub(super) struct Timeline {
    lanes: BTreeMap<u8, Lane>,
    /// How long a frame waits for the other tracks.
    patience: i64,
    /// What is added to the stream's clock since its last jump.
    offset: i64,
    /// The `dts` of the first frame, and the latest of any.
    span: Option<(i64, i64)>,
    origin: Option<i64>,
    queued_bytes: usize,
}

#[derive(Default)]
struct Lane {
    queue: VecDeque<Frame>,
    /// Tracks meet a jump one after another, so each remembers which side of it it is on.
    offset: i64,
    last_dts: Option<i64>,
    last_step: i64,
}

impl Timeline {
    pub fn new(pace: Pace) -> Self {
        let patience = if pace == Pace::Live {
            SECOND
        } else {
            10 * SECOND
        };
        let lanes = BTreeMap::new();
        Self {
            lanes,
            patience,
            offset: 0,
            span: None,
            origin: None,
            queued_bytes: 0,
        }
    }

    /// Makes the other tracks wait for this one.
    pub fn expect(&mut self, id: u8) {
        self.lanes.entry(id).or_default();
    }

    pub fn push(&mut self, mut frame: Frame, warnings: &mut Warnings) {
        let (first, newest) = *self.span.get_or_insert((frame.dts, frame.dts));
        let lane = self.lanes.entry(frame.track.id).or_default();
        let place = |offset: i64| {
            let dts = newest + wrapping_step(newest, frame.dts + offset);
            let onward = lane.last_dts.is_none_or(|last| dts > last - MAX_JITTER);
            (onward && (dts - newest).abs() < MAX_PAUSE).then_some((offset, dts))
        };
        let own = lane.last_dts.and_then(|_| place(lane.offset));
        // After a track's long silence both can fit, and the nearer is right.
        let nearest = own.into_iter().chain(place(self.offset));
        let (offset, dts) = nearest
            .min_by_key(|(_, dts)| (dts - newest).abs())
            .unwrap_or_else(|| {
                warnings.add("the timestamps jump; what follows was joined to what came before");
                let dts = newest + lane.last_step.clamp(1, SECOND);
                self.offset = dts - frame.dts;
                (self.offset, dts)
            });
        let delay = Some(frame.pts - frame.dts).filter(|delay| (0..MAX_PAUSE * 20).contains(delay));
        frame.dts = lane.last_dts.map_or(dts, |last| dts.max(last + 1));
        frame.pts = frame.dts.max(dts + delay.unwrap_or(0));
        lane.last_step = frame.dts - lane.last_dts.unwrap_or(frame.dts);
        (lane.offset, lane.last_dts) = (offset, Some(frame.dts));
        self.span = Some((first, newest.max(frame.dts)));
        self.queued_bytes += weight(&frame);
        lane.queue.push_back(frame);
    }

    /// The earliest frame, unless an earlier one may still come.
    pub fn pop(&mut self, at_end: bool) -> Option<Frame> {
        let (first, newest) = self.span?;
        let heads = self
            .lanes
            .iter()
            .filter_map(|(&id, lane)| Some((lane.queue.front()?.dts, id)));
        let (dts, id) = heads.min()?;
        // A track that has fallen silent is not waited for, or it would delay every frame.
        let awaited = |lane: &Lane| {
            lane.last_dts.is_none_or(|last| last < dts)
                && newest - lane.last_dts.unwrap_or(first) < 2 * self.patience
        };
        let can_wait =
            !at_end && newest - dts < self.patience && self.queued_bytes < MAX_QUEUED_BYTES;
        if can_wait && self.lanes.values().any(awaited) {
            return None;
        }
        let origin = *self.origin.get_or_insert_with(|| {
            let heads = self.lanes.values().filter_map(|lane| lane.queue.front());
            heads.map(|frame| frame.pts).min().unwrap_or(dts)
        });
        let frame = self.lanes.get_mut(&id)?.queue.pop_front()?;
        self.queued_bytes -= weight(&frame);
        Some(Frame {
            dts: frame.dts - origin,
            pts: frame.pts - origin,
            ..frame
        })
    }
}
