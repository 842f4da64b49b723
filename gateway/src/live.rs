//! Live viewing: each recording shares its frames with viewers as they arrive.
//!
//! The recording never waits. Each viewer has a queue, which is emptied if the viewer falls too far
//! behind or the gateway has no memory to spare, and the viewer then goes on from a later key frame.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};

use futures::StreamExt;
use futures::stream::BoxStream;
use stagger_model::{GapReason, StreamId, WallTime};
use stagger_presentation_client::{
    Budget, Event, Frame, Gap, Memory, Priority, Reservation, Stamp,
};
use stagger_rpc::lock;
use tokio::sync::Notify;

/// A viewer that is further behind than this many frames loses some.
const BACKLOG: usize = 256;
/// Each playback has reserved this much of a queue already. So has one frame, however large.
const RESERVED_BYTES: u64 = 256 << 10;
/// The frames since the last key frame let a new viewer start at once, if they are no more than this.
const RECENT: (usize, usize) = (4 << 20, 2048);

/// The streams that this gateway is recording.
#[derive(Clone, Debug)]
pub struct Broadcasts {
    streams: Arc<Mutex<HashMap<StreamId, Weak<Mutex<State>>>>>,
    budget: Budget,
}

/// The events that one viewer has yet to take.
#[derive(Debug)]
struct Queue {
    events: VecDeque<Event>,
    bytes: u64,
    memory: Reservation,
    /// Events were dropped, and none is queued until the viewer has been told so.
    has_overflowed: bool,
    has_ended: bool,
}

#[derive(Debug)]
struct Subscription {
    queue: Mutex<Queue>,
    changed: Notify,
}

enum Received {
    Event(Event),
    Overflow,
    End,
}

fn size(event: &Event) -> u64 {
    if let Event::Frame(frame, _) = event {
        frame.data.len() as u64
    } else {
        0
    }
}

impl Subscription {
    fn send(&self, event: Event) {
        let queue = &mut *lock(&self.queue);
        if queue.has_overflowed {
            return;
        }
        let further_bytes = queue.bytes.saturating_sub(RESERVED_BYTES);
        if queue.events.len() < BACKLOG
            && queue.memory.resize(Priority::Viewer, further_bytes).is_ok()
        {
            queue.bytes += size(&event);
            queue.events.push_back(event);
        } else {
            queue.events.clear();
            queue.bytes = 0;
            queue.memory.shrink_to(0);
            queue.has_overflowed = true;
        }
        self.changed.notify_one();
    }

    fn end(&self) {
        lock(&self.queue).has_ended = true;
        self.changed.notify_one();
    }

    fn try_receive(&self) -> Option<Received> {
        let queue = &mut *lock(&self.queue);
        if std::mem::take(&mut queue.has_overflowed) {
            return Some(Received::Overflow);
        }
        let Some(event) = queue.events.pop_front() else {
            return queue.has_ended.then_some(Received::End);
        };
        queue.bytes -= size(&event);
        queue
            .memory
            .shrink_to(queue.bytes.saturating_sub(RESERVED_BYTES));
        Some(Received::Event(event))
    }

    async fn receive(&self) -> Received {
        loop {
            match self.try_receive() {
                Some(received) => return received,
                None => self.changed.notified().await,
            }
        }
    }
}

#[derive(Debug, Default)]
struct State {
    viewers: Vec<Weak<Subscription>>,
    recent: Vec<Event>,
    recent_bytes: usize,
    has_video: bool,
    end: WallTime,
    gap: Option<GapReason>,
}

impl Drop for State {
    fn drop(&mut self) {
        for viewer in self.viewers.iter().filter_map(Weak::upgrade) {
            viewer.end();
        }
    }
}

/// One recording's end. Dropping it ends its viewers' playback.
#[derive(Debug)]
pub struct Broadcast(Arc<Mutex<State>>);

/// One viewer's end.
#[derive(Debug)]
pub struct Viewer {
    ready: VecDeque<Event>,
    subscription: Arc<Subscription>,
    /// For the frames since the last key frame, until they have been taken.
    ready_memory: Option<Reservation>,
    has_video: bool,
    needs_key: bool,
    /// The last frame handed out, and whether some after it were missed.
    last: Option<(WallTime, bool)>,
}

impl Broadcasts {
    pub fn new(budget: Budget) -> Self {
        Self {
            streams: Arc::default(),
            budget,
        }
    }

    pub fn start(&self, stream: StreamId) -> Broadcast {
        let state = Arc::default();
        let mut streams = lock(&self.streams);
        streams.retain(|_, state| state.strong_count() > 0);
        streams.insert(stream, Arc::downgrade(&state));
        Broadcast(state)
    }

    fn viewer(&self, stream: StreamId) -> Option<Viewer> {
        let state = lock(&self.streams).get(&stream)?.upgrade()?;
        let mut state = lock(&state);
        let queue = Queue {
            events: VecDeque::new(),
            bytes: 0,
            memory: self.budget.empty(),
            has_overflowed: false,
            has_ended: false,
        };
        let subscription = Arc::new(Subscription {
            queue: queue.into(),
            changed: Notify::new(),
        });
        state.viewers.retain(|viewer| viewer.strong_count() > 0);
        state.viewers.push(Arc::downgrade(&subscription));
        // With no room for the recent frames, it begins at the next key frame.
        let ready_memory = self
            .budget
            .reserve(Priority::Viewer, state.recent_bytes as u64)
            .ok();
        let recent = if ready_memory.is_some() {
            &state.recent[..]
        } else {
            &[]
        };
        Some(Viewer {
            subscription,
            ready: recent.iter().cloned().collect(),
            ready_memory,
            has_video: state.has_video,
            needs_key: recent.is_empty(),
            last: None,
        })
    }
}

impl Memory for Broadcasts {
    fn watch(&self, stream: StreamId) -> Option<BoxStream<'static, Event>> {
        let next = async |mut viewer: Viewer| Some((viewer.next().await?, viewer));
        Some(futures::stream::unfold(self.viewer(stream)?, next).boxed())
    }
}

impl Broadcast {
    pub fn send(&self, frame: Frame, stamp: Stamp) {
        let state = &mut *lock(&self.0);
        state.has_video |= frame.is_video();
        let is_key = frame.key && frame.is_video() == state.has_video;
        let is_full = state.recent_bytes > RECENT.0 || state.recent.len() > RECENT.1;
        if is_key || is_full || state.gap.is_some() {
            state.recent.clear();
            state.recent_bytes = 0;
        }
        let gap = state.gap.take().map(|reason| Gap {
            from: state.end,
            to: stamp.time,
            reason,
        });
        state.end = stamp.time;
        state.viewers.retain(|viewer| {
            let Some(viewer) = viewer.upgrade() else {
                return false;
            };
            if let Some(gap) = gap {
                viewer.send(Event::Gap(gap));
            }
            viewer.send(Event::Frame(frame.clone(), stamp));
            true
        });
        if is_key || !state.recent.is_empty() {
            state.recent_bytes += frame.data.len();
            state.recent.push(Event::Frame(frame, stamp));
        }
    }

    pub fn is_watched(&self) -> bool {
        !lock(&self.0).viewers.is_empty()
    }

    pub fn interrupt(&self, reason: GapReason) {
        let mut state = lock(&self.0);
        state.recent.clear();
        state.gap.get_or_insert(reason);
    }
}

impl Viewer {
    /// `None` once the recording has ended.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            let received = match self.ready.pop_front() {
                Some(event) => Received::Event(event),
                None => {
                    self.ready_memory = None;
                    self.subscription.receive().await
                }
            };
            let (frame, stamp) = match received {
                Received::Event(Event::Frame(frame, stamp)) => (frame, stamp),
                Received::Event(Event::Gap(_)) if self.needs_key => continue,
                Received::Event(gap) => return Some(gap),
                Received::End => return None,
                Received::Overflow => {
                    (self.needs_key, self.last) = (true, self.last.map(|(time, _)| (time, true)));
                    continue;
                }
            };
            self.has_video |= frame.is_video();
            if self.needs_key && !(frame.key && frame.is_video() == self.has_video) {
                continue;
            }
            self.needs_key = false;
            if let Some((from, true)) = self.last.replace((stamp.time, false)) {
                self.ready.push_front(Event::Frame(frame, stamp));
                return Some(Event::Gap(Gap {
                    from,
                    to: stamp.time,
                    reason: GapReason::ViewerBehind,
                }));
            }
            return Some(Event::Frame(frame, stamp));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use stagger_media::{Codec, Track};

    use super::*;

    fn film(broadcast: &Broadcast, frames: std::ops::Range<u64>) {
        let track = Arc::new(Track::new(0, Codec::H264, 25));
        for sequence in frames {
            let (track, pts, key) = (track.clone(), sequence as i64, sequence % 10 == 0);
            let frame = Frame::new(track, pts, key, vec![0; 100_000].into());
            broadcast.send(
                frame,
                Stamp {
                    sequence,
                    time: WallTime(pts),
                },
            );
        }
    }

    fn seen(viewer: &mut Viewer) -> Vec<Result<u64, GapReason>> {
        let brief = |event| match event {
            Event::Frame(_, stamp) => Ok(stamp.sequence),
            Event::Gap(gap) => Err(gap.reason),
        };
        std::iter::from_fn(|| viewer.next().now_or_never()?)
            .map(brief)
            .collect()
    }

    #[test]
    fn a_viewer_starts_at_the_last_key_frame_and_is_told_when_it_falls_behind() {
        let broadcasts = Broadcasts::new(Budget::default());
        let broadcast = broadcasts.start(StreamId(1));
        film(&broadcast, 0..12);
        let mut viewer = broadcasts.viewer(StreamId(1)).unwrap();
        film(&broadcast, 12..13);
        assert_eq!(seen(&mut viewer), [Ok(10), Ok(11), Ok(12)]);

        film(&broadcast, 13..995);
        assert_eq!(seen(&mut viewer), []);
        film(&broadcast, 995..1002);
        assert_eq!(
            seen(&mut viewer),
            [Err(GapReason::ViewerBehind), Ok(1000), Ok(1001)]
        );

        drop(broadcast);
        assert_eq!(viewer.next().now_or_never(), Some(None));
        assert!(broadcasts.viewer(StreamId(1)).is_none());
    }

    #[test]
    fn a_viewer_that_is_stuck_loses_its_backlog_once_the_memory_runs_out() {
        let budget = Budget::new(2_000_000);
        let broadcasts = Broadcasts::new(budget.clone());
        let broadcast = broadcasts.start(StreamId(1));
        let mut viewer = broadcasts.viewer(StreamId(1)).unwrap();
        film(&broadcast, 0..15);
        assert!(budget.used() > 1_000_000);
        assert_eq!(seen(&mut viewer).len(), 15);
        assert_eq!(budget.used(), 0);

        film(&broadcast, 15..45);
        assert_eq!(budget.used(), 0);
        assert_eq!(seen(&mut viewer), []);
        film(&broadcast, 45..51);
        assert_eq!(seen(&mut viewer), [Err(GapReason::ViewerBehind), Ok(50)]);
    }
}
