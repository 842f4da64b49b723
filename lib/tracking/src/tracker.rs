//! Follows boxes from one picture of a camera to the next, and through short occlusions.

use std::collections::BTreeMap;

use stagger_model::WallTime;

use super::assign;
use super::geometry::{Point, Rect, distance};
use super::kalman::Axis;
use super::trajectory::Sample;

/// So many sightings make a track.
const CONFIRMING: u32 = 3;
/// How long one that is not seen is kept, in seconds: before it is confirmed, and after.
const PATIENCE: (f64, f64) = (0.6, 2.5);
/// How long one is kept that is only ever seen merged with another.
const MERGED: f64 = 8.0;
const MOST_TRACKS: usize = 256;
const MOST_LABELS: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub struct Detection {
    pub rect: Rect,
    /// Empty if it is not known.
    pub label: String,
}

/// What one picture shows.
#[derive(Clone, Debug, Default)]
pub struct Seen {
    pub detections: Vec<Detection>,
    /// They are patches that differ from the background, each of which may be several objects, or none.
    pub are_blobs: bool,
}

#[derive(Clone, Debug)]
pub struct Trail {
    /// Given once it is confirmed.
    pub id: Option<u64>,
    pub object: Option<u64>,
    /// Up to when it was last placed.
    pub samples: Vec<Sample>,
    /// By this camera, on its own.
    pub seen: WallTime,
    /// As it was seen then.
    pub measured: Rect,
    axes: [Axis; 4],
    sightings: u32,
    /// It is no patch of light, or the place of something that has left.
    is_real: bool,
    labels: BTreeMap<String, u32>,
}

impl Trail {
    fn new(time: WallTime, rect: Rect) -> Self {
        let scale = rect.area().sqrt();
        let [x, y, width, height] = rect.values();
        let axes = [(x, 3.0), (y, 3.0), (width, 0.1), (height, 0.1)]
            .map(|(value, pace)| Axis::new(value, 0.1 * scale, pace * scale));
        Self {
            id: None,
            object: None,
            samples: vec![Sample { time, rect }],
            seen: time,
            measured: rect,
            axes,
            sightings: 1,
            is_real: false,
            labels: BTreeMap::new(),
        }
    }

    pub fn rect(&self) -> Rect {
        Rect::of(self.axes.map(|axis| axis.value))
    }

    pub fn label(&self) -> &str {
        self.labels
            .iter()
            .max_by_key(|(_, votes)| **votes)
            .map_or("", |(label, _)| label)
    }

    pub fn placed(&self) -> WallTime {
        self.samples.last().map_or(self.seen, |last| last.time)
    }

    pub fn is_confirmed(&self) -> bool {
        self.is_real && self.sightings >= CONFIRMING
    }

    fn predict(&mut self, seconds: f64) {
        let scale = self.rect().area().sqrt();
        self.axes
            .iter_mut()
            .zip([1.0, 1.0, 0.1, 0.1])
            .for_each(|(axis, agility)| axis.predict(seconds, agility * scale));
        self.axes[2..]
            .iter_mut()
            .for_each(|side| side.rate *= 0.5f64.powf(seconds * 2.0));
    }

    /// The errors are of its place and its size, as parts of its size.
    fn place(&mut self, time: WallTime, rect: Rect, errors: [f64; 2]) {
        let scale = self.rect().area().sqrt();
        for (at, (axis, value)) in self.axes.iter_mut().zip(rect.values()).enumerate() {
            axis.correct(value, errors[at / 2] * scale);
        }
        self.samples.pop_if(|last| last.time == time);
        self.samples.push(Sample {
            time,
            rect: self.rect(),
        });
    }

    /// Puts it where other cameras see it.
    pub fn carry(&mut self, time: WallTime, foot: Point) {
        self.place(
            time,
            Rect {
                foot,
                ..self.rect()
            },
            [0.15, 0.5],
        );
    }

    fn cost(&self, rect: Rect) -> Option<f64> {
        let own = self.rect();
        let doubt = ((self.axes[0].variance() + self.axes[1].variance()) / own.area())
            .sqrt()
            .min(1.5);
        let (near, ratio) = (
            own.padded(doubt).overlap(rect.padded(doubt)),
            own.area() / rect.area(),
        );
        // One that is surely here comes before one that might be anywhere.
        (near > 0.15 && (0.2..5.0).contains(&ratio)).then(|| {
            1.0 - (near / (1.0 + doubt) + own.overlap(rect)) / 2.0
                - if self.id.is_some() { 0.1 } else { 0.0 }
        })
    }
}

#[derive(Debug, Default)]
pub struct Tracker {
    pub trails: Vec<Trail>,
    time: Option<WallTime>,
}

impl Tracker {
    /// Returns the trails that have ended. Time must not go back.
    pub fn step(&mut self, time: WallTime, seen: &Seen) -> Vec<Trail> {
        let seconds = time
            .since(self.time.replace(time).unwrap_or(time))
            .as_secs_f64();
        let is_lost = |trail: &mut Trail| {
            let patience = if trail.id.is_some() {
                PATIENCE.1
            } else {
                PATIENCE.0
            };
            let is_carried = trail.object.is_some() && !seen.are_blobs;
            time.since(trail.placed()).as_secs_f64() > patience.max(seconds.min(1.1) * 1.5)
                || time.since(trail.seen).as_secs_f64()
                    > if is_carried { MERGED * 4.0 } else { MERGED }
        };
        let ended = self
            .trails
            .extract_if(.., is_lost)
            .filter(|trail| trail.id.is_some())
            .collect();
        self.trails
            .iter_mut()
            .for_each(|trail| trail.predict(seconds));
        let mut detections: Vec<_> = seen.detections.iter().take(MOST_TRACKS).collect();
        let mut free: Vec<usize> = (0..self.trails.len()).collect();
        if seen.are_blobs {
            detections.retain(|blob| !self.share(time, blob.rect, &mut free));
        }
        let pairs = assign(free.len(), detections.len(), |trail, detection| {
            self.trails[free[trail]].cost(detections[detection].rect)
        });
        for &(trail, detection) in &pairs {
            let (trail, Detection { rect, label }) =
                (&mut self.trails[free[trail]], detections[detection]);
            // What the picture's edge cuts off really does grow or shrink fast.
            let is_cut = rect
                .corners()
                .as_flattened()
                .iter()
                .any(|at| !(0.005..0.995).contains(at));
            trail.place(
                time,
                *rect,
                [
                    0.07,
                    if is_cut {
                        0.02
                    } else if seen.are_blobs {
                        0.15
                    } else {
                        0.1
                    },
                ],
            );
            (trail.seen, trail.measured, trail.sightings) =
                (time, *rect, trail.sightings.saturating_add(1));
            trail.is_real |= !seen.are_blobs || trail.has_travelled();
            if !label.is_empty()
                && (trail.labels.len() < MOST_LABELS || trail.labels.contains_key(label))
            {
                *trail.labels.entry(label.clone()).or_default() += 1;
            }
        }
        for (_, new) in detections
            .iter()
            .enumerate()
            .filter(|(at, _)| pairs.iter().all(|pair| pair.1 != *at))
        {
            let is_part = |trail: &Trail| {
                seen.are_blobs
                    && trail.placed() == time
                    && trail.rect().common(new.rect) > 0.5 * new.rect.area()
            };
            if self.trails.len() < MOST_TRACKS && !self.trails.iter().any(is_part) {
                self.trails.push(Trail::new(time, new.rect));
            }
        }
        // One that never moves is not kept for ever.
        self.trails
            .iter_mut()
            .filter(|trail| trail.id.is_none() && trail.samples.len() > 100)
            .for_each(|trail| drop(trail.samples.drain(..50)));
        ended
    }

    /// If several tracks have run into one blob, keeps each within it, and takes them off `free`.
    fn share(&mut self, time: WallTime, blob: Rect, free: &mut Vec<usize>) -> bool {
        let is_inside = |&at: &usize| {
            let trail = &self.trails[at];
            trail.id.is_some()
                && time.since(trail.placed()).as_secs_f64() < 1.0
                && trail.rect().common(blob) > 0.5 * trail.rect().area()
        };
        let inside: Vec<_> = free.iter().copied().filter(is_inside).collect();
        if inside.len() < 2 {
            return false;
        }
        let mut rects: Vec<_> = inside
            .iter()
            .map(|&at| self.trails[at].rect().within(blob))
            .collect();
        // Each of the blob's edges is that of whichever is nearest to it.
        for (corner, axis) in [(0, 0), (1, 0), (0, 1), (1, 1)] {
            let gap = |rect: &Rect| blob.corners()[corner][axis] - rect.corners()[corner][axis];
            if let Some(nearest) = rects
                .iter_mut()
                .min_by(|a, b| gap(a).abs().total_cmp(&gap(b).abs()))
                && gap(nearest).abs() < 0.5 * nearest.size[axis]
            {
                nearest.foot[axis] += gap(nearest);
            }
        }
        for (&at, rect) in inside.iter().zip(rects) {
            self.trails[at].place(time, rect, [0.15, 0.5]);
        }
        free.retain(|at| !inside.contains(at));
        true
    }
}

impl Trail {
    /// Both of its corners have moved, as a patch that only grows or shrinks keeps one.
    fn has_travelled(&self) -> bool {
        let (first, now) = (self.samples[0].rect, self.rect());
        let least = (0.3 * first.area().sqrt()).min(0.04);
        let moved = [0, 1].map(|corner| distance(first.corners()[corner], now.corners()[corner]));
        moved[0].min(moved[1]) > least || moved[0].max(moved[1]) > 0.2
    }
}
