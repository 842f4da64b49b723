//! Carries frames from recordings to live viewers, through memory.
//!
//! Each recording owns a [`Broadcast`], and each viewer has a queue of its own. A recording never
//! waits for a viewer: if the viewer falls too far behind, or the gateway has no memory to spare,
//! its queue is emptied, and it resumes at a later key frame after a gap. When a recording ends,
//! its viewers get what is queued and then the end of the stream.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};

use futures::StreamExt;
use futures::stream::BoxStream;
use stagger_model::{GapReason, StreamId, WallTime};
use stagger_presentation_client::{
    Budget, Client, Event, Frame, Gap, LiveSource, MemoryReservation, Priority, Stamp,
};
use stagger_rpc::lock;
use stagger_rpc::scheduler_client::SchedulerChannel;
use tokio::sync::Notify;

/// Maximum length of a viewer's queue. One more event empties it.
const MAX_QUEUED_EVENTS: usize = 256;
/// Bytes of a viewer's queue that its playback has already reserved. One further frame of any size
/// is also free.
const RESERVED_BYTES: u64 = 256 << 10;
/// Maximum size of the cached group of pictures (GOP), which lets a new viewer start at once.
const MAX_GOP_BYTES: usize = 4 << 20;
/// Maximum number of frames in the cached group of pictures.
const MAX_GOP_FRAMES: usize = 2048;

/// Makes the clients with which the gateway reads video for its callers. They play live from this
/// gateway's memory if it records the stream, and all share its memory budget.
#[derive(Clone, Debug)]
pub struct ClientFactory {
    /// The URL at which other nodes reach this gateway.
    url: String,
    broadcasts: Broadcasts,
}

impl ClientFactory {
    pub fn new(url: String, broadcasts: Broadcasts) -> Self {
        Self { url, broadcasts }
    }

    /// A client that acts with the token of `scheduler`.
    pub fn client(&self, scheduler: SchedulerChannel) -> Client {
        Client::with_scheduler(scheduler, self.url.clone())
            .with_live_source(self.broadcasts.clone())
            .with_budget(self.budget().clone())
    }

    /// The budget for all memory that the gateway holds for viewers.
    pub fn budget(&self) -> &Budget {
        &self.broadcasts.budget
    }
}

/// The broadcasts of the streams that this gateway is recording.
#[derive(Clone, Debug)]
pub struct Broadcasts {
    streams: Arc<Mutex<HashMap<StreamId, Weak<Mutex<BroadcastState>>>>>,
    budget: Budget,
}

/// The events that one viewer has yet to take.
#[derive(Debug)]
struct Queue {
    events: VecDeque<Event>,
    /// Total payload of the queued frames.
    bytes: u64,
    /// Covers the queued bytes beyond [`RESERVED_BYTES`].
    memory: MemoryReservation,
    /// Whether events were dropped. No more are queued until the viewer has been told.
    has_overflowed: bool,
    /// Whether the recording has ended.
    has_ended: bool,
}

/// One viewer's queue, which the recording fills and the viewer drains.
#[derive(Debug)]
struct Subscription {
    queue: Mutex<Queue>,
    changed: Notify,
}

/// What a viewer takes from its queue.
enum Received {
    Event(Event),
    Overflow,
    End,
}

fn payload_bytes(event: &Event) -> u64 {
    if let Event::Frame(frame, _) = event {
        frame.data.len() as u64
    } else {
        0
    }
}

impl Subscription {
    /// Queues `event`, or empties the queue if it is full or there is no memory for it.
    fn send(&self, event: Event) {
        let queue = &mut *lock(&self.queue);
        if queue.has_overflowed {
            return;
        }
        let extra_bytes = queue.bytes.saturating_sub(RESERVED_BYTES);
        if queue.events.len() < MAX_QUEUED_EVENTS
            && queue.memory.resize(Priority::Viewer, extra_bytes).is_ok()
        {
            queue.bytes += payload_bytes(&event);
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
        queue.bytes -= payload_bytes(&event);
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

/// What a recording shares with its viewers.
#[derive(Debug, Default)]
struct BroadcastState {
    viewers: Vec<Weak<Subscription>>,
    /// The frames since the last key frame; empty after a gap, or if there were too many.
    gop: Vec<Event>,
    gop_bytes: usize,
    has_video: bool,
    /// Wall time of the last frame sent.
    end: WallTime,
    /// Why the recording was interrupted since the last frame, if it was.
    gap: Option<GapReason>,
}

impl Drop for BroadcastState {
    fn drop(&mut self) {
        for viewer in self.viewers.iter().filter_map(Weak::upgrade) {
            viewer.end();
        }
    }
}

/// The sending side of one recording. Dropping it ends its viewers' playback.
#[derive(Debug)]
pub struct Broadcast(Arc<Mutex<BroadcastState>>);

/// The receiving side of one live viewer.
#[derive(Debug)]
pub struct Viewer {
    /// Events to return before any from the queue: at first, the cached group of pictures.
    ready: VecDeque<Event>,
    subscription: Arc<Subscription>,
    /// Covers the cached group of pictures until all of it has been returned.
    ready_memory: Option<MemoryReservation>,
    has_video: bool,
    /// Whether frames are being skipped until the next key frame.
    needs_key: bool,
    /// Wall time of the last frame returned.
    last_time: Option<WallTime>,
    /// Whether the queue has overflowed since the last frame returned.
    has_missed_frames: bool,
}

impl Broadcasts {
    pub fn new(budget: Budget) -> Self {
        Self {
            streams: Arc::default(),
            budget,
        }
    }

    /// Starts a broadcast of `stream`. New viewers get it in place of any earlier one.
    pub fn start(&self, stream: StreamId) -> Broadcast {
        let state = Arc::default();
        let mut streams = lock(&self.streams);
        streams.retain(|_, state| state.strong_count() > 0);
        streams.insert(stream, Arc::downgrade(&state));
        Broadcast(state)
    }

    /// How many watch each stream, for those that anybody does.
    pub fn count_viewers(&self) -> HashMap<StreamId, usize> {
        let count = |(&stream, state): (_, &Weak<Mutex<BroadcastState>>)| {
            let state = state.upgrade()?;
            let viewers = lock(&state)
                .viewers
                .iter()
                .filter(|viewer| viewer.strong_count() > 0)
                .count();
            (viewers > 0).then_some((stream, viewers))
        };
        lock(&self.streams).iter().filter_map(count).collect()
    }

    /// The bytes that the gateway holds for all its viewers.
    pub fn viewer_memory(&self) -> u64 {
        self.budget.used()
    }

    /// Subscribes to `stream`; `None` if this gateway is not recording it.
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
        // With no memory for the cached frames, the viewer starts at the next key frame.
        let ready_memory = self
            .budget
            .reserve(Priority::Viewer, state.gop_bytes as u64)
            .ok();
        let gop = if ready_memory.is_some() {
            &state.gop[..]
        } else {
            &[]
        };
        Some(Viewer {
            subscription,
            ready: gop.iter().cloned().collect(),
            ready_memory,
            has_video: state.has_video,
            needs_key: gop.is_empty(),
            last_time: None,
            has_missed_frames: false,
        })
    }
}

impl LiveSource for Broadcasts {
    fn watch(&self, stream: StreamId) -> Option<BoxStream<'static, Event>> {
        let next = async |mut viewer: Viewer| Some((viewer.next().await?, viewer));
        Some(futures::stream::unfold(self.viewer(stream)?, next).boxed())
    }
}

impl Broadcast {
    /// Queues a frame for every viewer, after any pending gap. Never waits.
    pub fn send(&self, frame: Frame, stamp: Stamp) {
        let state = &mut *lock(&self.0);
        state.has_video |= frame.is_video();
        let is_key = frame.key && frame.is_video() == state.has_video;
        let is_full = state.gop_bytes > MAX_GOP_BYTES || state.gop.len() > MAX_GOP_FRAMES;
        if is_key || is_full || state.gap.is_some() {
            state.gop.clear();
            state.gop_bytes = 0;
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
        if is_key || !state.gop.is_empty() {
            state.gop_bytes += frame.data.len();
            state.gop.push(Event::Frame(frame, stamp));
        }
    }

    /// Whether the broadcast had a viewer at its last frame, or has gained one since.
    pub fn is_watched(&self) -> bool {
        !lock(&self.0).viewers.is_empty()
    }

    /// Notes a gap, which viewers are told of before the next frame.
    pub fn interrupt(&self, reason: GapReason) {
        let mut state = lock(&self.0);
        state.gop.clear();
        state.gap.get_or_insert(reason);
    }
}

impl Viewer {
    /// The next frame or gap; `None` once the recording has ended.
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
                    self.needs_key = true;
                    self.has_missed_frames = true;
                    continue;
                }
            };
            self.has_video |= frame.is_video();
            if self.needs_key && !(frame.key && frame.is_video() == self.has_video) {
                continue;
            }
            self.needs_key = false;
            let previous = self.last_time.replace(stamp.time);
            if std::mem::take(&mut self.has_missed_frames)
                && let Some(from) = previous
            {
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

    fn send_frames(broadcast: &Broadcast, frames: std::ops::Range<u64>) {
        let track = Arc::new(Track::new(0, Codec::H264, 25));
        for sequence in frames {
            let pts = sequence as i64;
            let key = sequence % 10 == 0;
            let frame = Frame::new(track.clone(), pts, key, vec![0; 100_000].into());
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
        let summarize = |event| match event {
            Event::Frame(_, stamp) => Ok(stamp.sequence),
            Event::Gap(gap) => Err(gap.reason),
        };
        std::iter::from_fn(|| viewer.next().now_or_never()?)
            .map(summarize)
            .collect()
    }

    #[test]
    fn a_viewer_starts_at_the_last_key_frame_and_is_told_when_it_falls_behind() {
        let broadcasts = Broadcasts::new(Budget::default());
        let broadcast = broadcasts.start(StreamId(1));
        send_frames(&broadcast, 0..12);
        let mut viewer = broadcasts.viewer(StreamId(1)).unwrap();
        send_frames(&broadcast, 12..13);
        assert_eq!(seen(&mut viewer), [Ok(10), Ok(11), Ok(12)]);

        send_frames(&broadcast, 13..995);
        assert_eq!(seen(&mut viewer), []);
        send_frames(&broadcast, 995..1002);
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
        send_frames(&broadcast, 0..15);
        assert!(budget.used() > 1_000_000);
        assert_eq!(seen(&mut viewer).len(), 15);
        assert_eq!(budget.used(), 0);

        send_frames(&broadcast, 15..45);
        assert_eq!(budget.used(), 0);
        assert_eq!(seen(&mut viewer), []);
        send_frames(&broadcast, 45..51);
        assert_eq!(seen(&mut viewer), [Err(GapReason::ViewerBehind), Ok(50)]);
    }
}
