//! What the engine produces: tracks, the paths of fused objects, and events.

use std::time::Duration;

use stagger_model::{StreamId, WallTime};

use super::events::Event;
use super::geometry::{Point, distance, heading};
use super::trajectory::Sample;

/// The path of one object through one camera's view.
#[derive(Clone, Debug, PartialEq)]
pub struct Track {
    pub id: u64,
    pub camera: StreamId,
    /// The object's id, which is the same in every camera that has seen it.
    pub object: u64,
    /// What the object is; empty if that is not known.
    pub label: String,
    /// The ends of the track's line segments.
    pub path: Vec<Sample>,
    /// The mean speed in metres a second; `None` if the camera is not calibrated.
    pub speed: Option<f64>,
}

impl Track {
    /// A longer track or event continues under a new id, so that a search by time need look back
    /// only this far.
    pub const MAX_DURATION: Duration = Duration::from_secs(300);

    /// The points of the path at which the object stands.
    pub fn feet(&self) -> Vec<Point> {
        self.path.iter().map(|sample| sample.rect.foot).collect()
    }

    /// The heading in degrees from the track's start to its end; `None` if those are about the
    /// same.
    pub fn heading(&self) -> Option<f64> {
        let from = self.path.first()?.rect.foot;
        let to = self.path.last()?.rect.foot;
        (distance(from, to) > 0.02).then(|| heading(from, to))
    }
}

/// Where an object was on the ground at one time.
#[derive(Clone, Copy, Debug)]
pub struct Waypoint {
    pub time: WallTime,
    /// In metres.
    pub position: Point,
}

/// A part of one object's path over the ground of an area.
#[derive(Debug)]
pub struct ObjectPath {
    pub object: u64,
    pub area: String,
    /// The ends of the path's line segments.
    pub waypoints: Vec<Waypoint>,
}

/// The latest state of an event.
#[derive(Debug)]
pub struct EventUpdate {
    pub camera: StreamId,
    pub event: Event,
    /// Whether the event has just begun. False for later updates, and for the continuation of a
    /// long event.
    pub is_new: bool,
}

/// A batch of the engine's results. Each track or event replaces any earlier one with the same id.
#[derive(Debug, Default)]
pub struct Output {
    pub tracks: Vec<Track>,
    pub objects: Vec<ObjectPath>,
    pub events: Vec<EventUpdate>,
}

impl Output {
    pub fn is_empty(&self) -> bool {
        self.tracks.is_empty() && self.objects.is_empty() && self.events.is_empty()
    }
}
