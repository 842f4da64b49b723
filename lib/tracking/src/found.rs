//! What the engine finds.

use std::time::Duration;

use stagger_model::{StreamId, WallTime};

use super::events::Event;
use super::geometry::{Point, distance, heading};
use super::trajectory::Sample;

#[derive(Clone, Debug, PartialEq)]
pub struct Track {
    pub id: u64,
    pub camera: StreamId,
    /// The same in every camera that has seen it.
    pub object: u64,
    pub label: String,
    /// The ends of its line segments.
    pub path: Vec<Sample>,
    /// Its mean, in metres a second, if the camera's ground is known.
    pub speed: Option<f64>,
}

impl Track {
    /// A longer track or event goes on as another, so that a search by time need look back only so far.
    pub const LONGEST: Duration = Duration::from_secs(300);

    pub fn feet(&self) -> Vec<Point> {
        self.path.iter().map(|sample| sample.rect.foot).collect()
    }

    /// From its start to its end, unless those are about the same.
    pub fn heading(&self) -> Option<f64> {
        let (from, to) = (self.path.first()?.rect.foot, self.path.last()?.rect.foot);
        (distance(from, to) > 0.02).then(|| heading(from, to))
    }
}

/// An object, its area, and a part of its path over that ground.
pub type Stretch = (u64, String, Vec<(WallTime, Point)>);

/// Each replaces what was given before under its id.
#[derive(Debug, Default)]
pub struct Found {
    pub tracks: Vec<Track>,
    pub objects: Vec<Stretch>,
    /// With whether it is new.
    pub events: Vec<(StreamId, Event, bool)>,
}
