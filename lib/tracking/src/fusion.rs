//! Fuses what the cameras of one area see of the same ground into one object for each real thing.

use std::collections::BTreeMap;

use stagger_model::{StreamId, WallTime};

use super::assign;
use super::geometry::{Point, distance, lerp};
use super::kalman::Axis;
use super::output::Waypoint;
use super::trajectory::{fraction_between, simplify};

/// An object ends when no camera has seen it for this long.
const OBJECT_TIMEOUT_SECONDS: f64 = 3.0;
/// By how much an object's speed may change in a second, in metres a second.
const ACCELERATION_NOISE: f64 = 0.6;
/// By how many metres cameras disagree, beyond the error of each observation.
const CALIBRATION_ERROR: f64 = 0.12;
/// How far a stored path may be from the estimated one, in metres.
const TOLERANCE: f64 = 0.08;
const MAX_OBJECTS: usize = 1024;

/// Where one camera sees one of its tracklets on the ground.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub position: Point,
    /// The standard error of `position`, in metres.
    pub error: f64,
    /// The object that the tracklet was last matched with.
    pub object: Option<u64>,
}

/// One real thing in an area, as all its cameras together see it.
#[derive(Clone, Debug)]
pub struct Object {
    pub id: u64,
    /// The estimated positions since the path was last output.
    pub path: Vec<Waypoint>,
    /// The Kalman filters of x and y.
    axes: [Axis; 2],
    /// The time for which `axes` hold.
    time: WallTime,
    /// When each camera last saw the object.
    seen_at: BTreeMap<StreamId, WallTime>,
}

impl Object {
    /// The filters, moved to `time`.
    fn predict(&self, time: WallTime) -> [Axis; 2] {
        self.axes.map(|mut axis| {
            axis.predict(time.since(self.time).as_secs_f64(), ACCELERATION_NOISE);
            // Another camera may be ahead of this one.
            axis.value -= axis.rate * self.time.since(time).as_secs_f64();
            axis
        })
    }

    /// The estimated position at `time`, in metres.
    pub fn position(&self, time: WallTime) -> Point {
        self.predict(time).map(|axis| axis.value)
    }

    /// Whether a camera other than `camera` has seen the object just before `time`.
    pub fn is_seen_by_another(&self, camera: StreamId, time: WallTime) -> bool {
        self.seen_at
            .iter()
            .any(|(&other, &seen)| other != camera && time.since(seen).as_secs_f64() < 0.75)
    }

    /// The path, simplified to the ends of line segments.
    pub fn segments(&self) -> Vec<Waypoint> {
        let path = &self.path;
        let error = |first: usize, index: usize, last: usize| {
            let fraction = fraction_between(path[index].time, path[first].time, path[last].time);
            let on_segment = lerp(path[first].position, path[last].position, fraction);
            distance(path[index].position, on_segment) / TOLERANCE
        };
        simplify(path.len(), error)
            .into_iter()
            .map(|index| path[index])
            .collect()
    }

    /// Corrects the estimate by what `camera` saw at `time`, which may be before the last update.
    fn update(&mut self, camera: StreamId, time: WallTime, observation: Observation) {
        let now = self.time.max(time);
        let predicted = self.position(time);
        self.axes = self.predict(now);
        self.time = now;
        for (axis, index) in self.axes.iter_mut().zip(0..) {
            let measured = axis.value + observation.position[index] - predicted[index];
            axis.correct(measured, observation.error.hypot(CALIBRATION_ERROR));
        }
        self.seen_at.insert(camera, time);
        self.path.pop_if(|last| last.time == now);
        self.path.push(Waypoint {
            time: now,
            position: self.position(now),
        });
    }

    /// The cost of matching `observation` with this object; `None` if it is too far away.
    fn cost(&self, time: WallTime, observation: &Observation) -> Option<f64> {
        let variance = self.predict(time)[0].variance()
            + observation.error.powi(2)
            + CALIBRATION_ERROR.powi(2);
        let squared_deviation =
            distance(self.position(time), observation.position).powi(2) / variance;
        let switch_penalty = if observation.object == Some(self.id) {
            0.0
        } else {
            2.0
        };
        // The cost is minus twice the log-likelihood, so that an uncertain object does not win by
        // being uncertain.
        (squared_deviation < 14.0).then(|| {
            (squared_deviation + 2.0 * (variance / CALIBRATION_ERROR.powi(2)).ln() + switch_penalty)
                / 30.0
        })
    }
}

/// The objects on one piece of ground, oldest first.
#[derive(Debug, Default)]
pub struct Area {
    pub objects: Vec<Object>,
}

impl Area {
    /// Matches one frame's observations with objects, and returns the object of each, if it has
    /// one. `new_id` gives the id of a new object, from the index of its observation.
    pub fn step(
        &mut self,
        camera: StreamId,
        time: WallTime,
        observations: &[Observation],
        mut new_id: impl FnMut(usize) -> u64,
    ) -> Vec<Option<u64>> {
        let mut matched = vec![None; observations.len()];
        let pairs = assign(observations.len(), self.objects.len(), |index, object| {
            self.objects[object].cost(time, &observations[index])
        });
        for (index, object) in pairs {
            let object = &mut self.objects[object];
            object.update(camera, time, observations[index]);
            matched[index] = Some(object.id);
        }
        for (index, observation) in observations.iter().enumerate() {
            let Observation {
                position, error, ..
            } = *observation;
            // An observation near an object that this camera has not matched may be that object,
            // and starts no new one.
            let is_clear = || {
                self.objects.iter().all(|object| {
                    object.seen_at.get(&camera) == Some(&time)
                        || distance(object.position(time), position) > 5.0 * error
                })
            };
            if matched[index].is_none() && self.objects.len() < MAX_OBJECTS && is_clear() {
                let id = new_id(index);
                let axes =
                    position.map(|value| Axis::new(value, error.hypot(CALIBRATION_ERROR), 1.5));
                if self.objects.iter().all(|object| object.id != id) {
                    self.objects.push(Object {
                        id,
                        path: vec![Waypoint { time, position }],
                        axes,
                        time,
                        seen_at: [(camera, time)].into(),
                    });
                }
                matched[index] = Some(id);
            }
        }
        matched
    }

    /// Removes and returns the objects that have timed out, and the younger of any two that are the
    /// same thing.
    pub fn remove_ended(&mut self, time: WallTime) -> Vec<Object> {
        let is_recent = |seen: &WallTime| time.since(*seen).as_secs_f64() < 1.25;
        let is_duplicate = |old: &Object, young: &Object| {
            let are_told_apart = old.seen_at.iter().any(|(camera, seen)| {
                young
                    .seen_at
                    .get(camera)
                    .is_some_and(|also| is_recent(seen) && is_recent(also))
            });
            old.id < young.id
                && is_recent(&old.time)
                && !are_told_apart
                && distance(old.position(time), young.position(time)) < 0.4
        };
        let duplicates: Vec<_> = self
            .objects
            .iter()
            .filter(|young| self.objects.iter().any(|old| is_duplicate(old, young)))
            .map(|young| young.id)
            .collect();
        self.objects
            .extract_if(.., |object| {
                duplicates.contains(&object.id)
                    || time.since(object.time).as_secs_f64() > OBJECT_TIMEOUT_SECONDS
            })
            .collect()
    }
}
