//! One engine, and the way from what it finds to the database and the actions. Live cameras share
//! one, and each analysis of stored footage has its own.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_model::{StreamId, WallTime};
use stagger_proto::v1;
use stagger_tracking::events::Event;
use stagger_tracking::{Engine, Seen};
use tonic::Status;

use crate::store::Camera;
use crate::{Shared, lock};

/// Pictures that are further apart than this leave the time between them unanalysed.
const SEAM: Duration = Duration::from_secs(3);

#[derive(Default)]
struct State {
    engine: Engine,
    cameras: HashMap<StreamId, Camera>,
    /// What is not written yet, of the stretch that each camera is in and of those that have ended.
    /// Nothing is written twice, as the events that went with it may have been cleared since.
    analysing: HashMap<StreamId, Range<WallTime>>,
    analysed: Vec<(StreamId, Range<WallTime>)>,
    /// From outside.
    events: Vec<(StreamId, Event, bool)>,
    tally: v1::Analysed,
}

pub struct Session {
    pub shared: Arc<Shared>,
    acts: bool,
    state: Mutex<State>,
    /// So that what is newer is never written before what is older.
    writing: tokio::sync::Mutex<()>,
}

impl Session {
    pub fn new(shared: Arc<Shared>, acts: bool) -> Self {
        Self {
            shared,
            acts,
            state: Mutex::default(),
            writing: Default::default(),
        }
    }

    pub fn has(&self, id: StreamId) -> bool {
        lock(&self.state).cameras.contains_key(&id)
    }

    pub async fn set_camera(&self, camera: &Camera) -> Result<(), Status> {
        if lock(&self.state).cameras.get(&camera.id) != Some(camera) {
            let (usual, mut state) = (self.shared.store.usual(camera.id).await?, lock(&self.state));
            state
                .engine
                .set_camera(camera.id, camera.name.clone(), camera.scene.clone(), usual);
            if state
                .cameras
                .insert(camera.id, camera.clone())
                .is_some_and(|old| !old.scene.finds_the_same(&camera.scene))
            {
                state.analysing.remove(&camera.id);
                state.analysed.retain(|span| span.0 != camera.id);
            }
        }
        Ok(())
    }

    pub fn with_engine<T>(
        &self,
        work: impl FnOnce(&mut Engine, &mut dyn FnMut() -> u64) -> T,
    ) -> T {
        work(&mut lock(&self.state).engine, &mut || {
            self.shared.store.next_id()
        })
    }

    pub fn step(&self, id: StreamId, time: WallTime, seen: Seen) {
        let State {
            engine,
            analysing,
            analysed,
            tally,
            ..
        } = &mut *lock(&self.state);
        engine.step(id, time, seen, &mut || self.shared.store.next_id());
        tally.pictures += 1;
        let span = analysing.entry(id).or_insert(time..time);
        match (span.end - SEAM..span.end + SEAM).contains(&time) {
            true => span.end = span.end.max(time),
            false => analysed.push((id, std::mem::replace(span, time..time))),
        }
    }

    pub fn rest(&self, id: StreamId) {
        self.with_engine(|engine, mut next| engine.rest(id, &mut next));
    }

    pub fn add_event(&self, id: StreamId, event: Event) {
        lock(&self.state).events.push((id, event, true));
    }

    /// With `is_whole`, also what is under way, and how far the analysis has got. Footage is deleted
    /// by that, so it is written only with the events that it has.
    pub async fn write(&self, is_whole: bool) -> Result<v1::Analysed, Status> {
        let _writing = self.writing.lock().await;
        let (found, analysed, deeds, tally) = {
            let State {
                engine,
                cameras,
                analysing,
                analysed,
                events,
                tally,
            } = &mut *lock(&self.state);
            let mut found = engine.take(is_whole);
            found.events.append(events);
            tally.tracks += found
                .tracks
                .iter()
                .map(|track| track.id)
                .collect::<HashSet<_>>()
                .len() as u64;
            tally.events += found.events.iter().filter(|event| event.2).count() as u64;
            let acting = found.events.iter().filter(|_| self.acts);
            let deeds: Vec<_> = acting
                .filter_map(|(id, event, is_new)| {
                    Some((cameras.get(id)?.clone(), event.clone(), *is_new))
                })
                .collect();
            let mut spans = Vec::new();
            if is_whole {
                let running = analysing
                    .iter_mut()
                    .map(|(&id, span)| (id, std::mem::replace(span, span.end..span.end)));
                let new = analysed
                    .drain(..)
                    .chain(running)
                    .filter(|(_, span)| !span.is_empty());
                spans.extend(new.filter_map(|(id, span)| Some((cameras.get(&id)?.clone(), span))));
            }
            (found, spans, deeds, *tally)
        };
        let written = self.shared.store.add(found, analysed).await;
        if written.is_err() {
            // Its events are lost, so that footage must not count as quiet.
            let state = &mut *lock(&self.state);
            (state.analysing, state.analysed) = Default::default();
        }
        for (camera, event, is_new) in deeds {
            self.shared
                .actions
                .act(&self.shared, camera, event, is_new)
                .await;
        }
        written.map(|()| tally)
    }

    pub async fn finish(&self) -> Result<v1::Analysed, Status> {
        self.with_engine(|engine, mut next| engine.rest_since(WallTime::MAX, &mut next));
        self.write(true)
            .await
            .inspect(|_| self.shared.untidy.notify_one())
    }
}

#[cfg(test)]
mod tests {
    use stagger_model::ClusterId;
    use stagger_rpc::channel::Links;
    use stagger_rpc::scheduler_client::SchedulerLink;

    use super::*;

    #[tokio::test]
    async fn what_was_cleared_does_not_count_as_analysed_again_when_a_live_camera_goes_on() {
        let (directory, id, at) = (tempfile::tempdir().unwrap(), StreamId(1), |seconds: i64| {
            WallTime(seconds * 1_000_000_000)
        });
        let scheduler =
            SchedulerLink::new("127.0.0.1:1", Links::anonymous(Default::default())).unwrap();
        let analytics =
            crate::Analytics::open(directory.path(), None, &scheduler, Vec::new()).unwrap();
        let (live, store) = (&analytics.live, &analytics.shared.store);
        live.set_camera(
            &store
                .camera(id, "door".parse().unwrap(), ClusterId(1))
                .await
                .unwrap(),
        )
        .await
        .unwrap();
        for second in 0..=20 {
            live.step(id, at(second), Seen::default());
            live.write(true).await.unwrap();
            if second == 10 {
                store.clear(id, at(0)..at(10)).await.unwrap();
            }
        }
        assert_eq!(store.analysed(id).await.unwrap().0, [at(10)..at(20)]);
    }
}
