//! Follows bounding boxes from one frame of a camera to the next, and through short occlusions.

use std::collections::BTreeMap;

use stagger_model::WallTime;

use super::assign;
use super::geometry::{Point, Rect, distance};
use super::kalman::Axis;
use super::trajectory::Sample;

/// How many detections a tracklet needs before it counts as a track.
const DETECTIONS_TO_CONFIRM: u32 = 3;
/// An unconfirmed tracklet ends when it has not been updated for this long.
const TENTATIVE_TIMEOUT_SECONDS: f64 = 0.6;
/// A confirmed tracklet ends when it has not been updated for this long.
const CONFIRMED_TIMEOUT_SECONDS: f64 = 2.5;
/// A tracklet ends when it has had no detection of its own for this long, though it was updated
/// from a shared blob. One that other cameras may update gets four times as long.
const OCCLUSION_TIMEOUT_SECONDS: f64 = 8.0;
/// The errors of a box that is inferred, and not detected.
const INFERRED_ERRORS: BoxErrors = BoxErrors {
    position: 0.15,
    size: 0.5,
};
const MAX_TRACKS: usize = 256;
const MAX_LABELS: usize = 16;

/// The standard errors of a measured box, as fractions of its size.
#[derive(Clone, Copy)]
struct BoxErrors {
    position: f64,
    size: f64,
}

/// One bounding box in one frame.
#[derive(Clone, Debug, PartialEq)]
pub struct Detection {
    pub rect: Rect,
    /// What the object is; empty if that is not known.
    pub label: String,
}

/// The bounding boxes of one frame.
#[derive(Clone, Debug, Default)]
pub struct FrameDetections {
    pub detections: Vec<Detection>,
    /// Whether the boxes come from background subtraction, so that each may be several objects, or
    /// none.
    pub are_blobs: bool,
}

/// One object that a camera is following, confirmed or not.
#[derive(Clone, Debug)]
pub struct Tracklet {
    /// The id of its track, given once it is confirmed.
    pub id: Option<u64>,
    /// The id of the object, across cameras, that it has been matched with.
    pub object: Option<u64>,
    /// The filtered boxes up to the last update.
    pub samples: Vec<Sample>,
    /// When this camera last detected it, apart from any other object.
    pub detected_at: WallTime,
    /// The box of the last detection, unfiltered.
    pub detected_rect: Rect,
    /// The Kalman filters of the foot's x and y, the width and the height.
    axes: [Axis; 4],
    detection_count: u32,
    /// Whether it is known to be an object, and not a patch of light or the place of something
    /// that has left.
    is_real: bool,
    /// How many detections gave each label.
    labels: BTreeMap<String, u32>,
}

impl Tracklet {
    fn new(time: WallTime, rect: Rect) -> Self {
        let scale = rect.area().sqrt();
        let [x, y, width, height] = rect.values();
        let axes = [(x, 3.0), (y, 3.0), (width, 0.1), (height, 0.1)]
            .map(|(value, rate_error)| Axis::new(value, 0.1 * scale, rate_error * scale));
        Self {
            id: None,
            object: None,
            samples: vec![Sample { time, rect }],
            detected_at: time,
            detected_rect: rect,
            axes,
            detection_count: 1,
            is_real: false,
            labels: BTreeMap::new(),
        }
    }

    /// The current estimate of the box.
    pub fn rect(&self) -> Rect {
        Rect::from_values(self.axes.map(|axis| axis.value))
    }

    /// The label that most detections gave; empty if none gave any.
    pub fn label(&self) -> &str {
        self.labels
            .iter()
            .max_by_key(|(_, votes)| **votes)
            .map_or("", |(label, _)| label)
    }

    /// The time of the last sample, whether that was detected or inferred.
    pub fn updated_at(&self) -> WallTime {
        self.samples
            .last()
            .map_or(self.detected_at, |last| last.time)
    }

    pub fn is_confirmed(&self) -> bool {
        self.is_real && self.detection_count >= DETECTIONS_TO_CONFIRM
    }

    fn predict(&mut self, seconds: f64) {
        let scale = self.rect().area().sqrt();
        for (axis, acceleration_noise) in self.axes.iter_mut().zip([1.0, 1.0, 0.1, 0.1]) {
            axis.predict(seconds, acceleration_noise * scale);
        }
        // A box does not go on growing or shrinking: that rate halves every half second.
        for side in &mut self.axes[2..] {
            side.rate *= 0.5f64.powf(seconds * 2.0);
        }
    }

    /// Corrects the filters by a box, and adds a sample.
    fn update(&mut self, time: WallTime, rect: Rect, errors: BoxErrors) {
        let scale = self.rect().area().sqrt();
        let errors = [errors.position, errors.position, errors.size, errors.size];
        for ((axis, value), error) in self.axes.iter_mut().zip(rect.values()).zip(errors) {
            axis.correct(value, error * scale);
        }
        self.samples.pop_if(|last| last.time == time);
        self.samples.push(Sample {
            time,
            rect: self.rect(),
        });
    }

    /// Updates the tracklet to where other cameras see its object.
    pub fn move_to(&mut self, time: WallTime, foot: Point) {
        self.update(
            time,
            Rect {
                foot,
                ..self.rect()
            },
            INFERRED_ERRORS,
        );
    }

    /// Updates the tracklet by a detection of its own.
    fn add_detection(&mut self, time: WallTime, detection: &Detection, is_blob: bool) {
        let Detection { rect, label } = detection;
        // A box that the frame's edge cuts off really does grow or shrink fast.
        let is_cut = rect
            .corners()
            .as_flattened()
            .iter()
            .any(|value| !(0.005..0.995).contains(value));
        let size = if is_cut {
            0.02
        } else if is_blob {
            0.15
        } else {
            0.1
        };
        self.update(
            time,
            *rect,
            BoxErrors {
                position: 0.07,
                size,
            },
        );
        self.detected_at = time;
        self.detected_rect = *rect;
        self.detection_count = self.detection_count.saturating_add(1);
        self.is_real |= !is_blob || self.has_travelled();
        if !label.is_empty() && (self.labels.len() < MAX_LABELS || self.labels.contains_key(label))
        {
            *self.labels.entry(label.clone()).or_default() += 1;
        }
    }

    /// Whether the box has moved since its first sample. Both corners must have, unless one has
    /// moved far, since a patch of light that grows or shrinks keeps one in place.
    fn has_travelled(&self) -> bool {
        let first = self.samples[0].rect;
        let now = self.rect();
        let threshold = (0.3 * first.area().sqrt()).min(0.04);
        let moved = [0, 1].map(|corner| distance(first.corners()[corner], now.corners()[corner]));
        moved[0].min(moved[1]) > threshold || moved[0].max(moved[1]) > 0.2
    }

    /// The cost of matching a detected box with this tracklet; `None` if it is too far off, or of
    /// too different a size.
    fn cost(&self, rect: Rect) -> Option<f64> {
        let own = self.rect();
        let uncertainty = ((self.axes[0].variance() + self.axes[1].variance()) / own.area())
            .sqrt()
            .min(1.5);
        let padded_iou = own.padded(uncertainty).iou(rect.padded(uncertainty));
        let ratio = own.area() / rect.area();
        // A tracklet that is surely here is preferred to one that might be anywhere.
        (padded_iou > 0.15 && (0.2..5.0).contains(&ratio)).then(|| {
            1.0 - (padded_iou / (1.0 + uncertainty) + own.iou(rect)) / 2.0
                - if self.id.is_some() { 0.1 } else { 0.0 }
        })
    }
}

/// The tracklets of one camera.
#[derive(Debug, Default)]
pub struct Tracker {
    pub tracklets: Vec<Tracklet>,
    /// The time of the last frame.
    time: Option<WallTime>,
}

impl Tracker {
    /// Processes one frame, and returns the confirmed tracklets that have ended. `time` must not go
    /// back.
    pub fn step(&mut self, time: WallTime, frame: &FrameDetections) -> Vec<Tracklet> {
        let previous = self.time.replace(time).unwrap_or(time);
        let seconds = time.since(previous).as_secs_f64();
        let is_lost = |tracklet: &mut Tracklet| {
            let timeout = if tracklet.id.is_some() {
                CONFIRMED_TIMEOUT_SECONDS
            } else {
                TENTATIVE_TIMEOUT_SECONDS
            };
            // At a low frame rate, a tracklet must last until the next frame.
            let timeout = timeout.max(seconds.min(1.1) * 1.5);
            let may_be_seen_elsewhere = tracklet.object.is_some() && !frame.are_blobs;
            let occlusion_timeout = if may_be_seen_elsewhere {
                OCCLUSION_TIMEOUT_SECONDS * 4.0
            } else {
                OCCLUSION_TIMEOUT_SECONDS
            };
            time.since(tracklet.updated_at()).as_secs_f64() > timeout
                || time.since(tracklet.detected_at).as_secs_f64() > occlusion_timeout
        };
        let ended = self
            .tracklets
            .extract_if(.., is_lost)
            .filter(|tracklet| tracklet.id.is_some())
            .collect();
        for tracklet in &mut self.tracklets {
            tracklet.predict(seconds);
        }

        let mut detections: Vec<_> = frame.detections.iter().take(MAX_TRACKS).collect();
        let mut unmatched: Vec<usize> = (0..self.tracklets.len()).collect();
        if frame.are_blobs {
            detections.retain(|blob| !self.share_blob(time, blob.rect, &mut unmatched));
        }
        let pairs = assign(unmatched.len(), detections.len(), |tracklet, detection| {
            self.tracklets[unmatched[tracklet]].cost(detections[detection].rect)
        });
        for &(tracklet, detection) in &pairs {
            self.tracklets[unmatched[tracklet]].add_detection(
                time,
                detections[detection],
                frame.are_blobs,
            );
        }

        for (index, new) in detections.iter().enumerate() {
            if pairs.iter().any(|&(_, matched)| matched == index) {
                continue;
            }
            let contains_new = |tracklet: &Tracklet| {
                frame.are_blobs
                    && tracklet.updated_at() == time
                    && tracklet.rect().intersection_area(new.rect) > 0.5 * new.rect.area()
            };
            if self.tracklets.len() < MAX_TRACKS && !self.tracklets.iter().any(contains_new) {
                self.tracklets.push(Tracklet::new(time, new.rect));
            }
        }

        // A blob that never moves is never confirmed, and its samples must not pile up.
        for tracklet in &mut self.tracklets {
            if tracklet.id.is_none() && tracklet.samples.len() > 100 {
                tracklet.samples.drain(..50);
            }
        }
        ended
    }

    /// If several tracks have run into one blob, keeps each within it, removes them from
    /// `unmatched`, and returns true.
    fn share_blob(&mut self, time: WallTime, blob: Rect, unmatched: &mut Vec<usize>) -> bool {
        let is_inside = |&index: &usize| {
            let tracklet = &self.tracklets[index];
            tracklet.id.is_some()
                && time.since(tracklet.updated_at()).as_secs_f64() < 1.0
                && tracklet.rect().intersection_area(blob) > 0.5 * tracklet.rect().area()
        };
        let inside: Vec<_> = unmatched.iter().copied().filter(is_inside).collect();
        if inside.len() < 2 {
            return false;
        }
        let mut rects: Vec<_> = inside
            .iter()
            .map(|&index| self.tracklets[index].rect().within(blob))
            .collect();
        // Each edge of the blob is taken for that of the box nearest to it.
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
        for (&index, rect) in inside.iter().zip(rects) {
            self.tracklets[index].update(time, rect, INFERRED_ERRORS);
        }
        unmatched.retain(|index| !inside.contains(index));
        true
    }
}
