//! One tracking engine, and the path from its results to the database and the actions.
//!
//! The live cameras share one session, and each analysis of stored footage has its own. Results
//! stay in memory until they are written. If a write fails they are lost, and their footage does
//! not count as analysed.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_model::{StreamId, WallTime};
use stagger_proto::v1;
use stagger_tracking::events::Event;
use stagger_tracking::{Engine, EventUpdate, FrameDetections, Output};

use crate::error::Error;
use crate::store::Camera;
use crate::{Shared, lock};

/// Frames that are further apart than this leave the time between them unanalysed.
const MAX_FRAME_GAP: Duration = Duration::from_secs(3);

#[derive(Default)]
struct State {
    engine: Engine,
    cameras: HashMap<StreamId, Camera>,
    /// The unwritten part of the span that each camera is in. No span is written twice, since its
    /// events may have been cleared in between.
    analysing: HashMap<StreamId, Range<WallTime>>,
    /// The unwritten spans that have ended.
    analysed: Vec<(StreamId, Range<WallTime>)>,
    /// The unwritten events from outside detectors.
    events: Vec<EventUpdate>,
    /// The counts of frames, tracks and events so far.
    totals: v1::Analysed,
}

/// What one write takes out of a session.
struct Batch {
    output: Output,
    /// The spans that count as analysed once `output` is written.
    analysed: Vec<(Camera, Range<WallTime>)>,
    /// The events to act on, each with its camera, and whether it is new.
    actions: Vec<(Camera, Event, bool)>,
    /// The session's totals, with this batch included.
    totals: v1::Analysed,
}

impl State {
    /// Takes the results that are not written yet. See [`Session::write`] for `with_running`.
    fn take_batch(&mut self, with_running: bool, runs_actions: bool) -> Batch {
        let mut output = self.engine.take(with_running);
        output.events.append(&mut self.events);
        let track_ids: HashSet<_> = output.tracks.iter().map(|track| track.id).collect();
        self.totals.tracks += track_ids.len() as u64;
        self.totals.events += output.events.iter().filter(|update| update.is_new).count() as u64;

        let mut actions = Vec::new();
        if runs_actions {
            for update in &output.events {
                if let Some(camera) = self.cameras.get(&update.camera) {
                    actions.push((camera.clone(), update.event.clone(), update.is_new));
                }
            }
        }

        let mut analysed = Vec::new();
        if with_running {
            let running = self
                .analysing
                .iter_mut()
                .map(|(&id, span)| (id, std::mem::replace(span, span.end..span.end)));
            for (id, span) in self.analysed.drain(..).chain(running) {
                if !span.is_empty()
                    && let Some(camera) = self.cameras.get(&id)
                {
                    analysed.push((camera.clone(), span));
                }
            }
        }
        Batch {
            output,
            analysed,
            actions,
            totals: self.totals,
        }
    }
}

/// An engine with its unwritten results. Several tasks may feed it.
pub struct Session {
    pub shared: Arc<Shared>,
    /// Whether events set off their webhooks and holds.
    runs_actions: bool,
    state: Mutex<State>,
    /// Held through each write, so that newer results are never written before older ones.
    write_lock: tokio::sync::Mutex<()>,
}

impl Session {
    pub fn new(shared: Arc<Shared>, runs_actions: bool) -> Self {
        Self {
            shared,
            runs_actions,
            state: Mutex::default(),
            write_lock: Default::default(),
        }
    }

    /// Whether the engine knows camera `id`.
    pub fn has(&self, id: StreamId) -> bool {
        lock(&self.state).cameras.contains_key(&id)
    }

    /// Adds a camera to the engine, or updates its name and scene.
    pub async fn set_camera(&self, camera: &Camera) -> Result<(), Error> {
        if lock(&self.state).cameras.get(&camera.id) == Some(camera) {
            return Ok(());
        }
        let past_paths = self.shared.store.recent_paths(camera.id).await?;
        let mut state = lock(&self.state);
        state.engine.set_camera(
            camera.id,
            camera.name.clone(),
            camera.scene.clone(),
            past_paths,
        );
        let old = state.cameras.insert(camera.id, camera.clone());
        // Footage that was analysed by other rules is not known to be quiet by these.
        if old.is_some_and(|old| !old.scene.has_same_analysis(&camera.scene)) {
            state.analysing.remove(&camera.id);
            state.analysed.retain(|(id, _)| *id != camera.id);
        }
        Ok(())
    }

    /// Runs `work` with the engine locked. It is also given the source of new ids.
    pub fn with_engine<T>(
        &self,
        work: impl FnOnce(&mut Engine, &mut dyn FnMut() -> u64) -> T,
    ) -> T {
        work(&mut lock(&self.state).engine, &mut || {
            self.shared.store.next_id()
        })
    }

    /// Processes the detections of one frame, and counts its time as analysed.
    pub fn step(&self, id: StreamId, time: WallTime, detections: FrameDetections) {
        let State {
            engine,
            analysing,
            analysed,
            totals,
            ..
        } = &mut *lock(&self.state);
        engine.step(id, time, detections, &mut || self.shared.store.next_id());
        totals.pictures += 1;
        let span = analysing.entry(id).or_insert(time..time);
        if (span.end - MAX_FRAME_GAP..span.end + MAX_FRAME_GAP).contains(&time) {
            span.end = span.end.max(time)
        } else {
            analysed.push((id, std::mem::replace(span, time..time)))
        }
    }

    /// Ends the tracks and events of a camera whose frames have stopped.
    pub fn end_camera(&self, id: StreamId) {
        self.with_engine(|engine, mut next_id| engine.end_camera(id, &mut next_id));
    }

    /// Adds an event from an outside detector.
    pub fn add_event(&self, id: StreamId, event: Event) {
        lock(&self.state).events.push(EventUpdate {
            camera: id,
            event,
            is_new: true,
        });
    }

    /// Writes the results so far, runs their actions, and returns the session's totals.
    ///
    /// If `with_running`, it also writes the tracks and events that are under way, and which spans
    /// have been analysed. Quiet footage is deleted by those spans, so they are written only
    /// together with all their events.
    pub async fn write(&self, with_running: bool) -> Result<v1::Analysed, Error> {
        let _guard = self.write_lock.lock().await;
        let batch = lock(&self.state).take_batch(with_running, self.runs_actions);
        let written = self.shared.store.add(batch.output, batch.analysed).await;
        if written.is_err() {
            // The batch's events are lost, so its footage must not count as quiet.
            let state = &mut *lock(&self.state);
            state.analysing.clear();
            state.analysed.clear();
        }
        for (camera, event, is_new) in batch.actions {
            self.shared
                .actions
                .act(&self.shared, camera, event, is_new)
                .await;
        }
        written.map(|()| batch.totals)
    }

    /// Ends all tracks and events, writes them, and returns the session's totals.
    pub async fn finish(&self) -> Result<v1::Analysed, Error> {
        self.with_engine(|engine, mut next_id| {
            engine.end_idle_cameras(WallTime::MAX, &mut next_id)
        });
        self.write(true)
            .await
            .inspect(|_| self.shared.sweep_needed.notify_one())
    }
}

#[cfg(test)]
mod tests {
    use stagger_model::ClusterId;
    use stagger_rpc::channel::ChannelPool;
    use stagger_rpc::scheduler_client::SchedulerChannel;

    use super::*;

    #[tokio::test]
    async fn what_was_cleared_does_not_count_as_analysed_again_when_a_live_camera_goes_on() {
        let directory = tempfile::tempdir().unwrap();
        let id = StreamId(1);
        let at = |seconds: i64| WallTime(seconds * 1_000_000_000);
        let scheduler =
            SchedulerChannel::new("127.0.0.1:1", ChannelPool::anonymous(Default::default()))
                .unwrap();
        let analytics =
            crate::Analytics::open(directory.path(), None, &scheduler, Vec::new()).unwrap();
        let live = &analytics.live;
        let store = &analytics.shared.store;
        live.set_camera(
            &store
                .camera(id, "door".parse().unwrap(), ClusterId(1))
                .await
                .unwrap(),
        )
        .await
        .unwrap();
        for second in 0..=20 {
            live.step(id, at(second), FrameDetections::default());
            live.write(true).await.unwrap();
            if second == 10 {
                store.clear(id, at(0)..at(10)).await.unwrap();
            }
        }
        assert_eq!(store.analysed(id).await.unwrap().spans, [at(10)..at(20)]);
    }
}
