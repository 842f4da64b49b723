//! Takes what cameras see, in about the order of time, and gives tracks, objects and events.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use stagger_model::{StreamId, StreamName, WallTime};

use super::events::{Event, LULL, Usual, Watch};
use super::found::{Found, Stretch, Track};
use super::fusion::{Area, Object, Sighting};
use super::geometry::{Point, contains, distance, passes};
use super::scene::{Exit, Kind, Rule, Scene};
use super::tracker::{Tracker, Trail};
use super::trajectory::{Shape, length, segments};
use super::{Homography, Seen};

const MOST_TRAVELLERS: usize = 4096;

#[derive(Debug)]
struct Camera {
    name: StreamName,
    scene: Arc<Scene>,
    ground: Option<Homography>,
    tracker: Tracker,
    time: WallTime,
    usual: Usual,
    /// By track and rule.
    watches: HashMap<(u64, usize), Watch>,
    /// Those that may go on, by track and rule. Motion is of no one track.
    events: HashMap<(Option<u64>, usize), Event>,
}

/// An object that has left one camera for another.
#[derive(Debug)]
struct Traveller {
    object: u64,
    label: String,
    left: WallTime,
    exit: Exit,
}

#[derive(Debug, Default)]
pub struct Engine {
    cameras: BTreeMap<StreamId, Camera>,
    areas: BTreeMap<String, Area>,
    travellers: VecDeque<Traveller>,
    found: Found,
}

impl Engine {
    /// Adds a camera, or changes its scene. `usual` are the paths that it has seen before, oldest first.
    pub fn set_camera(
        &mut self,
        id: StreamId,
        name: StreamName,
        scene: Arc<Scene>,
        usual: Vec<Shape>,
    ) {
        let ground = scene.homography().ok().flatten();
        match self.cameras.get_mut(&id) {
            Some(known) if known.scene == scene => known.name = name,
            known => {
                let (tracker, time) = known.map_or((Tracker::default(), WallTime::MIN), |known| {
                    (std::mem::take(&mut known.tracker), known.time)
                });
                let mut camera = Camera {
                    name,
                    scene,
                    ground,
                    tracker,
                    time,
                    usual: Usual::default(),
                    watches: HashMap::new(),
                    events: HashMap::new(),
                };
                usual
                    .into_iter()
                    .for_each(|shape| _ = camera.usual.is_strange(shape));
                self.cameras.insert(id, camera);
            }
        }
    }

    /// `next` gives ids that rise.
    pub fn step(
        &mut self,
        id: StreamId,
        time: WallTime,
        mut seen: Seen,
        next: &mut impl FnMut() -> u64,
    ) {
        // A clock that has been set back begins everything anew. Two detectors only differ a little.
        if self
            .cameras
            .get(&id)
            .is_some_and(|camera| time + LULL < camera.time)
        {
            self.rest(id, next);
        }
        let Some(mut camera) = self.cameras.remove(&id) else {
            return;
        };
        let time = time.max(camera.time);
        camera.time = time;
        seen.detections.retain(|each| {
            seen.are_blobs
                || !camera
                    .scene
                    .mask
                    .iter()
                    .any(|mask| contains(&mask.points, each.rect.foot))
        });
        for trail in camera.tracker.step(time, &seen) {
            self.end(id, &mut camera, &trail, next);
        }
        let mut trails = std::mem::take(&mut camera.tracker.trails);
        let is_new: Vec<_> = trails
            .iter_mut()
            .map(|trail| {
                trail.is_confirmed() && trail.id.is_none() && trail.id.replace(next()).is_none()
            })
            .collect();
        self.fuse(id, &camera, &mut trails, next);
        for (trail, is_new) in trails
            .iter_mut()
            .zip(is_new)
            .filter(|(trail, _)| trail.id.is_some() && trail.placed() == time)
        {
            if trail.object.is_none() && (is_new || camera.scene.area.is_empty()) {
                trail.object = self
                    .arrival(&camera, trail)
                    .or(trail.id.filter(|_| camera.scene.area.is_empty()));
            }
            // What it did before it was confirmed counts too.
            for end in if is_new { 1 } else { trail.samples.len() }..=trail.samples.len() {
                self.judge(id, &mut camera, trail, end, next);
            }
            if time.since(trail.samples[0].time) > Track::LONGEST - LULL * 2 {
                self.found.tracks.push(track(id, &camera, trail));
                let (old, new) = (trail.id, next());
                camera.watches = camera
                    .watches
                    .drain()
                    .map(|((track, rule), watch)| {
                        ((if Some(track) == old { new } else { track }, rule), watch)
                    })
                    .collect();
                camera.events = camera
                    .events
                    .drain()
                    .map(|((track, rule), event)| {
                        ((if track == old { Some(new) } else { track }, rule), event)
                    })
                    .collect();
                (trail.id, trail.samples) =
                    (Some(new), trail.samples.split_off(trail.samples.len() - 1));
            }
        }
        camera.tracker.trails = trails;
        self.found.events.extend(
            camera
                .events
                .extract_if(|_, event| event.to + LULL < time)
                .map(|(_, event)| (id, event, false)),
        );
        self.cameras.insert(id, camera);
    }

    /// Tells the area where this camera sees its tracks, and carries those that it does not see.
    fn fuse(
        &mut self,
        id: StreamId,
        camera: &Camera,
        trails: &mut [Trail],
        next: &mut impl FnMut() -> u64,
    ) {
        let (Some(ground), name, time) = (&camera.ground, &camera.scene.area, camera.time) else {
            return;
        };
        let Some(mut area) =
            (!name.is_empty()).then(|| self.areas.remove(name).unwrap_or_default())
        else {
            return;
        };
        let sight = |(at, trail): (usize, &Trail)| {
            let (foot, slip) = (trail.measured.foot, 0.03 * trail.measured.size[1]);
            // One whose feet are out of the picture stands anywhere.
            let place = ground
                .to_ground(foot)
                .filter(|_| trail.id.is_some() && trail.seen == time && foot[1] < 0.995)?;
            let error = distance(place, ground.to_ground([foot[0], foot[1] - slip])?);
            (error < 3.0).then_some((
                at,
                Sighting {
                    place,
                    error,
                    object: trail.object,
                },
            ))
        };
        let (places, sightings): (Vec<_>, Vec<_>) =
            trails.iter().enumerate().filter_map(sight).unzip();
        let objects = area.step(id, time, &sightings, |at| {
            self.arrival(camera, &trails[places[at]])
                .unwrap_or_else(&mut *next)
        });
        places
            .into_iter()
            .zip(&objects)
            .for_each(|(at, object)| trails[at].object = object.or(trails[at].object));
        for trail in trails
            .iter_mut()
            .filter(|trail| trail.seen < time && !objects.contains(&trail.object))
        {
            let object = area.objects.iter().find(|object| {
                Some(object.id) == trail.object && object.is_seen_by_another(id, time)
            });
            let foot = object.and_then(|object| ground.to_picture(object.place(time)));
            foot.filter(|foot| foot.iter().all(|value| (0.0..=1.0).contains(value)))
                .into_iter()
                .for_each(|foot| trail.carry(time, foot));
        }
        self.found.objects.extend(
            area.ended(time)
                .iter()
                .filter_map(|object| stretch(name, object)),
        );
        for object in area
            .objects
            .iter_mut()
            .filter(|object| time.since(object.path[0].0) > Track::LONGEST)
        {
            self.found.objects.extend(stretch(name, object));
            object.path.drain(..object.path.len() - 1);
        }
        self.areas.insert(name.clone(), area);
    }

    /// The traveller that a new track is, if any: the one that is nearest to its usual time.
    fn arrival(&mut self, camera: &Camera, trail: &Trail) -> Option<u64> {
        let (first, label) = (trail.samples[0], trail.label());
        let lateness = |Traveller {
                            left,
                            exit:
                                Exit {
                                    camera: to,
                                    entry,
                                    travel: [least, most],
                                    ..
                                },
                            label: known,
                            ..
                        }: &Traveller| {
            let is_like = label.is_empty() || known.is_empty() || label == known;
            let fits = *to == camera.name
                && is_like
                && (*left + least.0..=*left + most.0).contains(&first.time)
                && contains(camera.scene.outline(entry)?, first.rect.foot);
            fits.then(|| first.time.since(*left).abs_diff((least.0 + most.0) / 2))
        };
        let object = self
            .travellers
            .iter()
            .filter_map(|each| Some((lateness(each)?, each.object)))
            .min()?
            .1;
        self.travellers.retain(|each| each.object != object);
        Some(object)
    }

    /// Applies the rules to a trail, as it was at the last of its first `end` samples.
    fn judge(
        &mut self,
        id: StreamId,
        camera: &mut Camera,
        trail: &Trail,
        end: usize,
        next: &mut impl FnMut() -> u64,
    ) {
        let (
            Camera {
                scene,
                ground,
                watches,
                events,
                ..
            },
            samples,
        ) = (camera, &trail.samples[..end]);
        for (number, rule) in scene.rule.iter().enumerate() {
            let watch = watches.entry((trail.id.unwrap_or(0), number)).or_default();
            let Some((from, detail)) = watch
                .see(rule, scene, ground.as_ref(), samples)
                .filter(|_| is_for(rule, trail.label()))
            else {
                continue;
            };
            let (key, to) = (
                (trail.id.filter(|_| rule.event != Kind::Motion), number),
                samples[end - 1].time,
            );
            let mut new = |from: WallTime| Event {
                id: next(),
                rule: rule.clone(),
                from: from.max(to - Track::LONGEST / 2),
                to,
                track: trail.id,
                label: trail.label().into(),
                detail: detail.clone(),
            };
            match events
                .get_mut(&key)
                .filter(|_| rule.event != Kind::Crossing)
            {
                Some(event) if to.since(event.from) < Track::LONGEST => event.to = event.to.max(to),
                Some(event) => {
                    self.found
                        .events
                        .push((id, std::mem::replace(event, new(event.to)), false))
                }
                None => {
                    self.found.events.push((
                        id,
                        events.entry(key).insert_entry(new(from)).get().clone(),
                        true,
                    ));
                }
            }
        }
    }

    fn end(
        &mut self,
        id: StreamId,
        camera: &mut Camera,
        trail: &Trail,
        next: &mut impl FnMut() -> u64,
    ) {
        let (track, scene) = (track(id, camera, trail), &camera.scene);
        let (feet, from, to) = (track.feet(), trail.samples[0].time, trail.placed());
        camera.watches.retain(|key, _| key.0 != track.id);
        if length(&feet) > 0.1 && camera.usual.is_strange(Shape::of(&feet)) {
            let applies = |rule: &&Rule| {
                rule.event == Kind::Unusual
                    && is_for(rule, &track.label)
                    && scene
                        .outline(&rule.place)
                        .is_none_or(|zone| passes(&feet, zone))
            };
            let event = |rule: &Rule| {
                (
                    id,
                    Event {
                        id: next(),
                        rule: rule.clone(),
                        from,
                        to,
                        track: trail.id,
                        label: track.label.clone(),
                        detail: String::new(),
                    },
                    true,
                )
            };
            self.found
                .events
                .extend(scene.rule.iter().filter(applies).map(event));
        }
        for exit in scene.exit.iter().filter(|exit| {
            scene
                .outline(&exit.zone)
                .zip(feet.last())
                .is_some_and(|(zone, &foot)| contains(zone, foot))
        }) {
            self.travellers.push_front(Traveller {
                object: track.object,
                label: track.label.clone(),
                left: to,
                exit: exit.clone(),
            });
        }
        self.travellers.truncate(MOST_TRAVELLERS);
        self.found.tracks.push(track);
    }

    /// Ends all that a camera has going, as its pictures have stopped.
    pub fn rest(&mut self, id: StreamId, next: &mut impl FnMut() -> u64) {
        let Some(mut camera) = self.cameras.remove(&id) else {
            return;
        };
        for trail in std::mem::take(&mut camera.tracker)
            .trails
            .iter()
            .filter(|trail| trail.id.is_some())
        {
            self.end(id, &mut camera, trail, next);
        }
        self.found
            .events
            .extend(camera.events.drain().map(|(_, event)| (id, event, false)));
        let name = &camera.scene.area;
        if self
            .cameras
            .values()
            .all(|other| other.scene.area != *name || other.time == WallTime::MIN)
        {
            self.found.objects.extend(
                self.areas
                    .remove(name)
                    .iter()
                    .flat_map(|area| &area.objects)
                    .filter_map(|object| stretch(name, object)),
            );
        }
        self.cameras.insert(
            id,
            Camera {
                time: WallTime::MIN,
                ..camera
            },
        );
    }

    /// Rests every camera that has shown nothing since `time`.
    pub fn rest_since(&mut self, time: WallTime, next: &mut impl FnMut() -> u64) {
        let silent: Vec<_> = self
            .cameras
            .iter()
            .filter(|(_, camera)| camera.time != WallTime::MIN && camera.time < time)
            .map(|(&id, _)| id)
            .collect();
        silent.into_iter().for_each(|id| self.rest(id, next));
    }

    /// What has ended or begun since the last call, and if `with_running`, all that is under way too.
    pub fn take(&mut self, with_running: bool) -> Found {
        let mut found = std::mem::take(&mut self.found);
        for (&id, camera) in self.cameras.iter().filter(|_| with_running) {
            found.tracks.extend(
                camera
                    .tracker
                    .trails
                    .iter()
                    .filter(|trail| trail.id.is_some())
                    .map(|trail| track(id, camera, trail)),
            );
            found.events.extend(
                camera
                    .events
                    .values()
                    .map(|event| (id, event.clone(), false)),
            );
        }
        found
    }

    /// The objects of an area that have `label` and were seen `since` then, oldest first, and where each will be at `time`.
    pub fn objects(
        &self,
        area: &str,
        label: &str,
        since: WallTime,
        time: WallTime,
    ) -> Vec<(u64, Point)> {
        let has_label = |object: &&Object| {
            label.is_empty()
                || self
                    .cameras
                    .values()
                    .flat_map(|camera| &camera.tracker.trails)
                    .any(|trail| trail.object == Some(object.id) && trail.label() == label)
        };
        self.areas
            .get(area)
            .iter()
            .flat_map(|area| &area.objects)
            .filter(has_label)
            .filter(|object| object.path.last().is_some_and(|last| since < last.0))
            .map(|object| (object.id, object.place(time)))
            .collect()
    }
}

fn is_for(rule: &Rule, label: &str) -> bool {
    rule.label.is_empty() || rule.label == label
}

/// One that was seen only for a moment was a slip of one camera's.
fn stretch(area: &str, object: &Object) -> Option<Stretch> {
    (object.path.len() > 2).then(|| (object.id, area.into(), object.segments()))
}

fn track(id: StreamId, camera: &Camera, trail: &Trail) -> Track {
    let (path, number) = (segments(&trail.samples), trail.id.unwrap_or(0));
    let metres = camera.ground.and_then(|ground| {
        path.iter()
            .map(|sample| ground.to_ground(sample.rect.foot))
            .collect::<Option<Vec<_>>>()
    });
    let speed = metres
        .map(|metres| length(&metres) / trail.placed().since(path[0].time).as_secs_f64().max(1e-3));
    Track {
        id: number,
        camera: id,
        object: trail.object.unwrap_or(number),
        label: trail.label().into(),
        path,
        speed,
    }
}
