//! One area's objects: what its cameras see of the same ground, as one track for each.

use std::collections::BTreeMap;

use stagger_model::{StreamId, WallTime};

use super::assign;
use super::geometry::{Point, between, distance};
use super::kalman::Axis;
use super::trajectory::{corners, part_of};

/// How long an object outlives its last sighting, in seconds.
const PATIENCE: f64 = 3.0;
/// By how much its speed may change in a second, in metres a second.
const AGILITY: f64 = 0.6;
/// Beside their stated errors, cameras disagree by so many metres.
const DISAGREEMENT: f64 = 0.12;
/// Of a stored path, in metres.
const TOLERANCE: f64 = 0.08;
const MOST_OBJECTS: usize = 1024;

/// Where one camera sees one of its tracks stand.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub place: Point,
    /// In metres.
    pub error: f64,
    /// That it was last taken for.
    pub object: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Object {
    pub id: u64,
    pub path: Vec<(WallTime, Point)>,
    axes: [Axis; 2],
    time: WallTime,
    /// When each camera last saw it.
    seen: BTreeMap<StreamId, WallTime>,
}

impl Object {
    fn at(&self, time: WallTime) -> [Axis; 2] {
        self.axes.map(|mut axis| {
            axis.predict(time.since(self.time).as_secs_f64(), AGILITY);
            // Another camera may be ahead of this one.
            axis.value -= axis.rate * self.time.since(time).as_secs_f64();
            axis
        })
    }

    pub fn place(&self, time: WallTime) -> Point {
        self.at(time).map(|axis| axis.value)
    }

    pub fn is_seen_by_another(&self, camera: StreamId, time: WallTime) -> bool {
        self.seen
            .iter()
            .any(|(&other, &seen)| other != camera && time.since(seen).as_secs_f64() < 0.75)
    }

    pub fn segments(&self) -> Vec<(WallTime, Point)> {
        let path = &self.path;
        let error = |first: usize, at: usize, last: usize| {
            distance(
                path[at].1,
                between(
                    path[first].1,
                    path[last].1,
                    part_of(path[at].0, path[first].0, path[last].0),
                ),
            ) / TOLERANCE
        };
        corners(path.len(), error)
            .into_iter()
            .map(|at| path[at])
            .collect()
    }

    fn cost(&self, time: WallTime, sighting: &Sighting) -> Option<f64> {
        let variance = self.at(time)[0].variance() + sighting.error.powi(2) + DISAGREEMENT.powi(2);
        let surprise = distance(self.place(time), sighting.place).powi(2) / variance;
        let habit = if sighting.object == Some(self.id) {
            0.0
        } else {
            2.0
        };
        // Minus twice the logarithm of its likelihood, so that a vague object does not win by vagueness.
        (surprise < 14.0)
            .then(|| (surprise + 2.0 * (variance / DISAGREEMENT.powi(2)).ln() + habit) / 30.0)
    }
}

#[derive(Debug, Default)]
pub struct Area {
    pub objects: Vec<Object>,
}

impl Area {
    /// Returns the object of each sighting. `name` gives the id for one that is new.
    pub fn step(
        &mut self,
        camera: StreamId,
        time: WallTime,
        sightings: &[Sighting],
        mut name: impl FnMut(usize) -> u64,
    ) -> Vec<Option<u64>> {
        let mut found = vec![None; sightings.len()];
        for (at, object) in assign(sightings.len(), self.objects.len(), |at, object| {
            self.objects[object].cost(time, &sightings[at])
        }) {
            let (object, Sighting { place, error, .. }) =
                (&mut self.objects[object], sightings[at]);
            let (now, then) = (object.time.max(time), object.place(time));
            (object.axes, object.time) = (object.at(now), now);
            for (axis, along) in object.axes.iter_mut().zip(0..) {
                axis.correct(
                    axis.value + place[along] - then[along],
                    error.hypot(DISAGREEMENT),
                );
            }
            object.seen.insert(camera, time);
            object.path.pop_if(|last| last.0 == now);
            object.path.push((now, object.place(now)));
            found[at] = Some(object.id);
        }
        for (at, &Sighting { place, error, .. }) in sightings.iter().enumerate() {
            // One that is placed so vaguely might be any of its neighbours.
            let is_clear = || {
                self.objects.iter().all(|object| {
                    object.seen.get(&camera) == Some(&time)
                        || distance(object.place(time), place) > 5.0 * error
                })
            };
            if found[at].is_none() && self.objects.len() < MOST_OBJECTS && is_clear() {
                let (id, axes) = (
                    name(at),
                    place.map(|value| Axis::new(value, error.hypot(DISAGREEMENT), 1.5)),
                );
                if self.objects.iter().all(|object| object.id != id) {
                    self.objects.push(Object {
                        id,
                        path: vec![(time, place)],
                        axes,
                        time,
                        seen: [(camera, time)].into(),
                    });
                }
                found[at] = Some(id);
            }
        }
        found
    }

    /// Takes out those that have not been seen for long, and the younger of two that are one.
    pub fn ended(&mut self, time: WallTime) -> Vec<Object> {
        let is_recent = |seen: &WallTime| time.since(*seen).as_secs_f64() < 1.25;
        let are_one = |old: &Object, young: &Object| {
            let are_told_apart = old.seen.iter().any(|(camera, seen)| {
                young
                    .seen
                    .get(camera)
                    .is_some_and(|also| is_recent(seen) && is_recent(also))
            });
            old.id < young.id
                && is_recent(&old.time)
                && !are_told_apart
                && distance(old.place(time), young.place(time)) < 0.4
        };
        let twins: Vec<_> = self
            .objects
            .iter()
            .filter(|young| self.objects.iter().any(|old| are_one(old, young)))
            .map(|young| young.id)
            .collect();
        self.objects
            .extract_if(.., |object| {
                twins.contains(&object.id) || time.since(object.time).as_secs_f64() > PATIENCE
            })
            .collect()
    }
}
