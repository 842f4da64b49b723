//! Turns the detections of many cameras into tracks, objects and events.
//!
//! An [`Engine`] has one owner, who feeds it frames in about the order of time, and collects the
//! results with [`Engine::take`]. It keeps everything in memory and cannot fail.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use stagger_model::{StreamId, StreamName, WallTime};

use super::events::{Baseline, EVENT_GAP, Event, RuleState};
use super::fusion::{Area, Object, Observation};
use super::geometry::{Point, contains, distance, passes};
use super::homography::Homography;
use super::output::{EventUpdate, ObjectPath, Output, Track};
use super::scene::{Exit, Kind, Rule, Scene};
use super::tracker::{FrameDetections, Tracker, Tracklet};
use super::trajectory::{Shape, length, segments};

const MAX_HANDOFFS: usize = 4096;
/// A position on the ground with a larger error, in metres, is not used for fusion.
const MAX_GROUND_ERROR: f64 = 3.0;
/// A shorter path, as a fraction of the frame, is neither learnt nor reported as unusual.
const MIN_BASELINE_PATH: f64 = 0.1;

/// The state of the analysis of one camera.
#[derive(Debug)]
struct Camera {
    name: StreamName,
    scene: Arc<Scene>,
    /// The mapping to the ground, if the scene is calibrated.
    ground: Option<Homography>,
    tracker: Tracker,
    /// The time of the last frame; `WallTime::MIN` while the camera is idle.
    time: WallTime,
    baseline: Baseline,
    /// What each rule remembers of each track, by the track's id and the rule's index.
    rule_states: HashMap<(u64, usize), RuleState>,
    /// The events that may yet go on, by track id and rule index. A motion event is shared by all
    /// tracks, so its key has no track.
    events: HashMap<(Option<u64>, usize), Event>,
}

impl Camera {
    fn is_idle(&self) -> bool {
        self.time == WallTime::MIN
    }

    /// Moves the rule states and the running events of track `old` to track `new`.
    fn renumber_track(&mut self, old: u64, new: u64) {
        let renumber = |track| if track == old { new } else { track };
        self.rule_states = self
            .rule_states
            .drain()
            .map(|((track, rule), state)| ((renumber(track), rule), state))
            .collect();
        self.events = self
            .events
            .drain()
            .map(|((track, rule), event)| ((track.map(renumber), rule), event))
            .collect();
    }
}

/// An object that has left one camera by an exit, and is expected in another.
#[derive(Debug)]
struct Handoff {
    object: u64,
    label: String,
    left_at: WallTime,
    exit: Exit,
}

/// Tracks objects in a set of cameras, and applies their scenes' rules.
///
/// Methods that may start a track, an object or an event take `next_id`, which must give rising
/// ids.
#[derive(Debug, Default)]
pub struct Engine {
    cameras: BTreeMap<StreamId, Camera>,
    /// The fused objects of each area, by its name.
    areas: BTreeMap<String, Area>,
    /// The objects that are expected in other cameras, newest first.
    handoffs: VecDeque<Handoff>,
    /// The results that have not been taken yet.
    output: Output,
}

impl Engine {
    /// Adds a camera, or changes its scene. `past_paths` are those that it has seen, oldest first.
    pub fn set_camera(
        &mut self,
        id: StreamId,
        name: StreamName,
        scene: Arc<Scene>,
        past_paths: Vec<Shape>,
    ) {
        let (tracker, time) = match self.cameras.get_mut(&id) {
            Some(known) if known.scene == scene => {
                known.name = name;
                return;
            }
            Some(known) => (std::mem::take(&mut known.tracker), known.time),
            None => (Tracker::default(), WallTime::MIN),
        };
        let mut baseline = Baseline::default();
        for shape in past_paths {
            baseline.learn(shape);
        }
        let camera = Camera {
            name,
            ground: scene.homography().ok().flatten(),
            scene,
            tracker,
            time,
            baseline,
            rule_states: HashMap::new(),
            events: HashMap::new(),
        };
        self.cameras.insert(id, camera);
    }

    /// Processes the detections of one frame of camera `id`. An unknown camera is ignored.
    pub fn step(
        &mut self,
        id: StreamId,
        time: WallTime,
        mut frame: FrameDetections,
        next_id: &mut impl FnMut() -> u64,
    ) {
        // A clock that was set back starts everything anew. A small step back is only the
        // difference between two detectors.
        if self
            .cameras
            .get(&id)
            .is_some_and(|camera| time + EVENT_GAP < camera.time)
        {
            self.end_camera(id, next_id);
        }
        let Some(mut camera) = self.cameras.remove(&id) else {
            return;
        };
        let time = time.max(camera.time);
        camera.time = time;

        // The motion detector has applied the masks to its blobs already.
        if !frame.are_blobs {
            let is_masked = |foot| {
                camera
                    .scene
                    .mask
                    .iter()
                    .any(|mask| contains(&mask.points, foot))
            };
            frame
                .detections
                .retain(|detection| !is_masked(detection.rect.foot));
        }
        for tracklet in camera.tracker.step(time, &frame) {
            self.end_track(id, &mut camera, &tracklet, next_id);
        }

        let mut tracklets = std::mem::take(&mut camera.tracker.tracklets);
        let mut newly_confirmed = Vec::new();
        for tracklet in &mut tracklets {
            let is_new = tracklet.is_confirmed() && tracklet.id.is_none();
            if is_new {
                tracklet.id = Some(next_id());
            }
            newly_confirmed.push(is_new);
        }
        self.fuse(id, &camera, &mut tracklets, next_id);
        for (tracklet, is_new) in tracklets.iter_mut().zip(newly_confirmed) {
            if tracklet.id.is_some() && tracklet.updated_at() == time {
                self.advance_track(id, &mut camera, tracklet, is_new, next_id);
            }
        }
        camera.tracker.tracklets = tracklets;

        for (_, event) in camera
            .events
            .extract_if(|_, event| event.to + EVENT_GAP < time)
        {
            self.output.events.push(EventUpdate {
                camera: id,
                event,
                is_new: false,
            });
        }
        self.cameras.insert(id, camera);
    }

    /// Handles a confirmed tracklet that has a new sample: finds its object, applies the rules, and
    /// splits the track if it has become too long.
    fn advance_track(
        &mut self,
        id: StreamId,
        camera: &mut Camera,
        tracklet: &mut Tracklet,
        is_new: bool,
        next_id: &mut impl FnMut() -> u64,
    ) {
        // In an area, fusion gives the object. Elsewhere a track is an object of its own.
        let is_standalone = camera.scene.area.is_empty();
        if tracklet.object.is_none() && (is_new || is_standalone) {
            let own_id = tracklet.id.filter(|_| is_standalone);
            tracklet.object = self.claim_handoff(camera, tracklet).or(own_id);
        }

        // What a tracklet did before it was confirmed counts too.
        let first_end = if is_new { 1 } else { tracklet.samples.len() };
        for end in first_end..=tracklet.samples.len() {
            self.apply_rules(id, camera, tracklet, end, next_id);
        }

        if camera.time.since(tracklet.samples[0].time) > Track::MAX_DURATION - EVENT_GAP * 2 {
            let finished = to_track(id, camera, tracklet);
            let new_id = next_id();
            camera.renumber_track(finished.id, new_id);
            self.output.tracks.push(finished);
            tracklet.id = Some(new_id);
            tracklet.samples = tracklet.samples.split_off(tracklet.samples.len() - 1);
        }
    }

    /// Tells the camera's area where it sees its tracklets, and moves those that it does not see to
    /// where other cameras see their objects.
    fn fuse(
        &mut self,
        id: StreamId,
        camera: &Camera,
        tracklets: &mut [Tracklet],
        next_id: &mut impl FnMut() -> u64,
    ) {
        let name = &camera.scene.area;
        let time = camera.time;
        let Some(ground) = &camera.ground else {
            return;
        };
        if name.is_empty() {
            return;
        }
        let mut area = self.areas.remove(name).unwrap_or_default();

        let (indices, observations): (Vec<_>, Vec<_>) = tracklets
            .iter()
            .enumerate()
            .filter_map(|(index, tracklet)| Some((index, observe(ground, tracklet, time)?)))
            .unzip();
        let objects = area.step(id, time, &observations, |observation| {
            self.claim_handoff(camera, &tracklets[indices[observation]])
                .unwrap_or_else(&mut *next_id)
        });
        for (index, object) in indices.into_iter().zip(&objects) {
            tracklets[index].object = object.or(tracklets[index].object);
        }

        for tracklet in tracklets {
            if tracklet.detected_at >= time || objects.contains(&tracklet.object) {
                continue;
            }
            let seen_elsewhere = area.objects.iter().find(|object| {
                Some(object.id) == tracklet.object && object.is_seen_by_another(id, time)
            });
            if let Some(object) = seen_elsewhere
                && let Some(foot) = ground.to_image(object.position(time))
                && foot.iter().all(|value| (0.0..=1.0).contains(value))
            {
                tracklet.move_to(time, foot);
            }
        }

        for object in area.remove_ended(time) {
            self.output.objects.extend(object_path(name, &object));
        }
        for object in &mut area.objects {
            if time.since(object.path[0].time) > Track::MAX_DURATION {
                self.output.objects.extend(object_path(name, object));
                object.path.drain(..object.path.len() - 1);
            }
        }
        self.areas.insert(name.clone(), area);
    }

    /// Finds the expected object that a new tracklet continues, and stops expecting it. Of several
    /// that fit, it takes the one whose travel time is nearest to the middle of its exit's range.
    fn claim_handoff(&mut self, camera: &Camera, tracklet: &Tracklet) -> Option<u64> {
        let first = tracklet.samples[0];
        let label = tracklet.label();
        let timing_error = |handoff: &Handoff| {
            let [shortest, longest] = handoff.exit.travel.map(|length| length.0);
            let expected = handoff.left_at + shortest..=handoff.left_at + longest;
            let fits = handoff.exit.camera == camera.name
                && (label.is_empty() || handoff.label.is_empty() || label == handoff.label)
                && expected.contains(&first.time)
                && contains(camera.scene.outline(&handoff.exit.entry)?, first.rect.foot);
            fits.then(|| {
                first
                    .time
                    .since(handoff.left_at)
                    .abs_diff((shortest + longest) / 2)
            })
        };
        let (_, object) = self
            .handoffs
            .iter()
            .filter_map(|handoff| Some((timing_error(handoff)?, handoff.object)))
            .min()?;
        self.handoffs.retain(|handoff| handoff.object != object);
        Some(object)
    }

    /// Applies the scene's rules to the first `end` samples of a tracklet.
    fn apply_rules(
        &mut self,
        id: StreamId,
        camera: &mut Camera,
        tracklet: &Tracklet,
        end: usize,
        next_id: &mut impl FnMut() -> u64,
    ) {
        let samples = &tracklet.samples[..end];
        let to = samples[end - 1].time;
        for (index, rule) in camera.scene.rule.iter().enumerate() {
            let state = camera
                .rule_states
                .entry((tracklet.id.unwrap_or(0), index))
                .or_default();
            let Some((from, detail)) =
                state.evaluate(rule, &camera.scene, camera.ground.as_ref(), samples)
            else {
                continue;
            };
            if !matches_label(rule, tracklet.label()) {
                continue;
            }

            let key = (tracklet.id.filter(|_| rule.event != Kind::Motion), index);
            let mut new_event = |from: WallTime| Event {
                id: next_id(),
                rule: rule.clone(),
                from: from.max(to - Track::MAX_DURATION / 2),
                to,
                track: tracklet.id,
                label: tracklet.label().into(),
                detail: detail.clone(),
            };
            // Each crossing is an event of its own. Any other event lasts while its condition
            // holds.
            let running = camera
                .events
                .get_mut(&key)
                .filter(|_| rule.event != Kind::Crossing);
            match running {
                Some(event) if to.since(event.from) < Track::MAX_DURATION => {
                    event.to = event.to.max(to)
                }
                Some(event) => {
                    let finished = std::mem::replace(event, new_event(event.to));
                    self.output.events.push(EventUpdate {
                        camera: id,
                        event: finished,
                        is_new: false,
                    });
                }
                None => {
                    let event = new_event(from);
                    camera.events.insert(key, event.clone());
                    self.output.events.push(EventUpdate {
                        camera: id,
                        event,
                        is_new: true,
                    });
                }
            }
        }
    }

    /// Outputs a tracklet that has ended, judges whether its path is unusual, and expects its
    /// object in other cameras if it left by an exit.
    fn end_track(
        &mut self,
        id: StreamId,
        camera: &mut Camera,
        tracklet: &Tracklet,
        next_id: &mut impl FnMut() -> u64,
    ) {
        let track = to_track(id, camera, tracklet);
        let scene = &camera.scene;
        let feet = track.feet();
        let to = tracklet.updated_at();
        camera
            .rule_states
            .retain(|&(track_id, _), _| track_id != track.id);

        if length(&feet) > MIN_BASELINE_PATH && camera.baseline.learn(Shape::from_path(&feet)) {
            for rule in &scene.rule {
                let applies = rule.event == Kind::Unusual
                    && matches_label(rule, &track.label)
                    && scene
                        .outline(&rule.place)
                        .is_none_or(|zone| passes(&feet, zone));
                if applies {
                    let event = Event {
                        id: next_id(),
                        rule: rule.clone(),
                        from: tracklet.samples[0].time,
                        to,
                        track: tracklet.id,
                        label: track.label.clone(),
                        detail: String::new(),
                    };
                    self.output.events.push(EventUpdate {
                        camera: id,
                        event,
                        is_new: true,
                    });
                }
            }
        }

        for exit in &scene.exit {
            if let Some(zone) = scene.outline(&exit.zone)
                && let Some(&last_foot) = feet.last()
                && contains(zone, last_foot)
            {
                self.handoffs.push_front(Handoff {
                    object: track.object,
                    label: track.label.clone(),
                    left_at: to,
                    exit: exit.clone(),
                });
            }
        }
        self.handoffs.truncate(MAX_HANDOFFS);
        self.output.tracks.push(track);
    }

    /// Ends the tracks and events of a camera whose frames have stopped. The objects of its area
    /// end too, if no other camera there is active.
    pub fn end_camera(&mut self, id: StreamId, next_id: &mut impl FnMut() -> u64) {
        let Some(mut camera) = self.cameras.remove(&id) else {
            return;
        };
        for tracklet in std::mem::take(&mut camera.tracker).tracklets {
            if tracklet.id.is_some() {
                self.end_track(id, &mut camera, &tracklet, next_id);
            }
        }
        for (_, event) in camera.events.drain() {
            self.output.events.push(EventUpdate {
                camera: id,
                event,
                is_new: false,
            });
        }

        let name = &camera.scene.area;
        let is_area_idle = self
            .cameras
            .values()
            .all(|other| other.scene.area != *name || other.is_idle());
        if is_area_idle && let Some(area) = self.areas.remove(name) {
            for object in &area.objects {
                self.output.objects.extend(object_path(name, object));
            }
        }
        camera.time = WallTime::MIN;
        self.cameras.insert(id, camera);
    }

    /// Calls [`Self::end_camera`] for each camera whose last frame is before `since`.
    pub fn end_idle_cameras(&mut self, since: WallTime, next_id: &mut impl FnMut() -> u64) {
        let silent: Vec<_> = self
            .cameras
            .iter()
            .filter(|(_, camera)| !camera.is_idle() && camera.time < since)
            .map(|(&id, _)| id)
            .collect();
        for id in silent {
            self.end_camera(id, next_id);
        }
    }

    /// Takes what has begun or ended since the last call. If `with_running`, the result also has
    /// the current state of the tracks and events that are under way.
    pub fn take(&mut self, with_running: bool) -> Output {
        let mut output = std::mem::take(&mut self.output);
        if !with_running {
            return output;
        }
        for (&id, camera) in &self.cameras {
            for tracklet in &camera.tracker.tracklets {
                if tracklet.id.is_some() {
                    output.tracks.push(to_track(id, camera, tracklet));
                }
            }
            for event in camera.events.values() {
                output.events.push(EventUpdate {
                    camera: id,
                    event: event.clone(),
                    is_new: false,
                });
            }
        }
        output
    }

    /// The id of each object of `area` that has `label` and was seen after `since`, oldest first,
    /// with its predicted position at `time`. An empty label matches all.
    pub fn objects(
        &self,
        area: &str,
        label: &str,
        since: WallTime,
        time: WallTime,
    ) -> Vec<(u64, Point)> {
        let Some(area) = self.areas.get(area) else {
            return Vec::new();
        };
        let has_label = |object: &Object| {
            let mut tracklets = self
                .cameras
                .values()
                .flat_map(|camera| &camera.tracker.tracklets);
            tracklets
                .any(|tracklet| tracklet.object == Some(object.id) && tracklet.label() == label)
        };
        area.objects
            .iter()
            .filter(|object| label.is_empty() || has_label(object))
            .filter(|object| object.path.last().is_some_and(|last| since < last.time))
            .map(|object| (object.id, object.position(time)))
            .collect()
    }
}

/// Whether `rule` applies to an object that has `label`.
fn matches_label(rule: &Rule, label: &str) -> bool {
    rule.label.is_empty() || rule.label == label
}

/// Where a tracklet stands on the ground; `None` unless it is confirmed, was detected at `time`,
/// and can be placed well enough.
fn observe(ground: &Homography, tracklet: &Tracklet, time: WallTime) -> Option<Observation> {
    let [x, y] = tracklet.detected_rect.foot;
    // An object whose feet are below the frame could stand anywhere.
    let is_usable = tracklet.id.is_some() && tracklet.detected_at == time && y < 0.995;
    if !is_usable {
        return None;
    }
    let position = ground.to_ground([x, y])?;
    // The error is how far the position moves if the box's lower edge is off by 3% of its height.
    let edge_error = 0.03 * tracklet.detected_rect.size[1];
    let error = distance(position, ground.to_ground([x, y - edge_error])?);
    (error < MAX_GROUND_ERROR).then_some(Observation {
        position,
        error,
        object: tracklet.object,
    })
}

/// An object's path as it is stored; `None` if it was seen so briefly that it was one camera's
/// mistake.
fn object_path(area: &str, object: &Object) -> Option<ObjectPath> {
    (object.path.len() > 2).then(|| ObjectPath {
        object: object.id,
        area: area.into(),
        waypoints: object.segments(),
    })
}

/// A tracklet of camera `id` as it is stored.
fn to_track(id: StreamId, camera: &Camera, tracklet: &Tracklet) -> Track {
    let path = segments(&tracklet.samples);
    let track_id = tracklet.id.unwrap_or(0);
    let ground_path: Option<Vec<_>> = camera.ground.and_then(|ground| {
        path.iter()
            .map(|sample| ground.to_ground(sample.rect.foot))
            .collect()
    });
    let speed = ground_path.map(|ground_path| {
        let seconds = tracklet.updated_at().since(path[0].time).as_secs_f64();
        length(&ground_path) / seconds.max(1e-3)
    });
    Track {
        id: track_id,
        camera: id,
        object: tracklet.object.unwrap_or(track_id),
        label: tracklet.label().into(),
        path,
        speed,
    }
}
