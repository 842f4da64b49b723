//! Live viewing: each recording shares its frames with viewers as they arrive.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};

use futures::StreamExt;
use futures::stream::BoxStream;
use stagger_model::{GapReason, StreamId, WallTime};
use stagger_presentation_client::{Event, Frame, Gap, Memory, Stamp};
use stagger_proto::lock;
use tokio::sync::broadcast;

/// A viewer that is further behind than this many frames loses some. The recording never waits.
const BACKLOG: usize = 256;
/// The frames since the last key frame let a new viewer start at once, if they are no more than this.
const RECENT: (usize, usize) = (4 << 20, 2048);

/// The streams that this gateway is recording.
#[derive(Clone, Debug, Default)]
pub struct Broadcasts(Arc<Mutex<HashMap<StreamId, Weak<Mutex<State>>>>>);

#[derive(Debug, Default)]
struct State {
    /// There is a channel only while there are viewers, as it keeps its backlog in memory.
    viewers: Option<broadcast::Sender<Event>>,
    recent: Vec<Event>,
    recent_bytes: usize,
    has_video: bool,
    end: WallTime,
    gap: Option<GapReason>,
}

/// One recording's end. Dropping it ends its viewers' playback.
#[derive(Debug)]
pub struct Broadcast(Arc<Mutex<State>>);

/// One viewer's end.
#[derive(Debug)]
pub struct Viewer {
    ready: VecDeque<Event>,
    events: broadcast::Receiver<Event>,
    has_video: bool,
    needs_key: bool,
    /// The last frame handed out, and whether some after it were missed.
    last: Option<(WallTime, bool)>,
}

impl Broadcasts {
    pub fn start(&self, stream: StreamId) -> Broadcast {
        let state = Arc::default();
        let mut streams = lock(&self.0);
        streams.retain(|_, state| state.strong_count() > 0);
        streams.insert(stream, Arc::downgrade(&state));
        Broadcast(state)
    }

    fn viewer(&self, stream: StreamId) -> Option<Viewer> {
        let state = lock(&self.0).get(&stream)?.upgrade()?;
        let mut state = lock(&state);
        Some(Viewer {
            events: state
                .viewers
                .get_or_insert_with(|| broadcast::Sender::new(BACKLOG))
                .subscribe(),
            ready: state.recent.iter().cloned().collect(),
            has_video: state.has_video,
            needs_key: state.recent.is_empty(),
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
        let gap = state.gap.take().map(|reason| Gap { from: state.end, to: stamp.time, reason });
        state.end = stamp.time;
        if let Some(viewers) = &state.viewers {
            let mut events =
                gap.map(Event::Gap).into_iter().chain([Event::Frame(frame.clone(), stamp)]);
            if events.any(|event| viewers.send(event).is_err()) {
                state.viewers = None;
            }
        }
        if is_key || !state.recent.is_empty() {
            state.recent_bytes += frame.data.len();
            state.recent.push(Event::Frame(frame, stamp));
        }
    }

    pub fn is_watched(&self) -> bool {
        lock(&self.0).viewers.is_some()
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
                Some(event) => Ok(event),
                None => self.events.recv().await,
            };
            let (frame, stamp) = match received {
                Ok(Event::Frame(frame, stamp)) => (frame, stamp),
                Ok(Event::Gap(_)) if self.needs_key => continue,
                Ok(gap) => return Some(gap),
                Err(broadcast::error::RecvError::Closed) => return None,
                Err(broadcast::error::RecvError::Lagged(_)) => {
                    self.events = self.events.resubscribe();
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
            let frame = Frame::new(track, pts, key, Default::default());
            broadcast.send(frame, Stamp { sequence, time: WallTime(pts) });
        }
    }

    fn seen(viewer: &mut Viewer) -> Vec<Result<u64, GapReason>> {
        let brief = |event| match event {
            Event::Frame(_, stamp) => Ok(stamp.sequence),
            Event::Gap(gap) => Err(gap.reason),
        };
        std::iter::from_fn(|| viewer.next().now_or_never()?).map(brief).collect()
    }

    #[test]
    fn a_viewer_starts_at_the_last_key_frame_and_is_told_when_it_falls_behind() {
        let broadcasts = Broadcasts::default();
        let broadcast = broadcasts.start(StreamId(1));
        film(&broadcast, 0..12);
        let mut viewer = broadcasts.viewer(StreamId(1)).unwrap();
        film(&broadcast, 12..13);
        assert_eq!(seen(&mut viewer), [Ok(10), Ok(11), Ok(12)]);

        film(&broadcast, 13..995);
        assert_eq!(seen(&mut viewer), []);
        film(&broadcast, 995..1002);
        assert_eq!(seen(&mut viewer), [Err(GapReason::ViewerBehind), Ok(1000), Ok(1001)]);

        drop(broadcast);
        assert_eq!(viewer.next().now_or_never(), Some(None));
        assert!(broadcasts.viewer(StreamId(1)).is_none());
    }
}
