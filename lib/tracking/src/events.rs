//! Finds the events of a scene's rules in its tracks, as they go.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_model::WallTime;

use super::Homography;
use super::geometry::{Point, contains, crosses, distance, heading, side, turn, way};
use super::scene::{Kind, Rule, Scene};
use super::trajectory::{Sample, Shape};

const LOITERING: Duration = Duration::from_secs(30);
/// A condition has ended, and may fire again, once it has not held for this long.
pub const LULL: Duration = Duration::from_secs(3);
/// A path is judged against the last so many, once there are the first of these.
const USUAL: (usize, usize) = (50, 2000);

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub id: u64,
    pub rule: Rule,
    pub from: WallTime,
    /// It moves on while the event lasts.
    pub to: WallTime,
    pub track: Option<u64>,
    pub label: String,
    pub detail: String,
}

/// What one rule remembers of one track.
#[derive(Clone, Debug, Default)]
pub struct Watch {
    /// Where it last was for sure: clear of the line, or a stride ago.
    anchor: Option<Sample>,
    /// Since when it has been in the place.
    since: Option<WallTime>,
    was_outside: bool,
    heading: Option<f64>,
    /// Degrees of turning, or strides the wrong way.
    sum: f64,
}

impl Watch {
    /// Since when the rule's condition has held, and a word on it, if it does at the last of `samples`.
    pub fn see(
        &mut self,
        rule: &Rule,
        scene: &Scene,
        ground: Option<&Homography>,
        samples: &[Sample],
    ) -> Option<(WallTime, String)> {
        let now @ &Sample { time, rect } = samples.last()?;
        let (place, scale) = (scene.outline(&rule.place), rect.area().sqrt());
        if let (Kind::Crossing, Some(&[a, b])) = (rule.event, place) {
            return self.crossing(rule, [a, b], *now, (0.1 * scale).min(0.02));
        }
        if !place.is_none_or(|zone| contains(zone, rect.foot)) {
            *self = Self {
                was_outside: true,
                ..Self::default()
            };
            return None;
        }
        let since = *self.since.get_or_insert(time);
        let anchor = *self.anchor.get_or_insert(*now);
        let stride = (distance(anchor.rect.foot, rect.foot) > (0.4 * scale).min(0.05))
            .then(|| heading(anchor.rect.foot, rect.foot));
        self.anchor = stride.map(|_| *now).or(self.anchor);
        let plain = |holds: bool, from| holds.then(|| (from, String::new()));
        match rule.event {
            Kind::Motion => plain(true, since),
            // One that is first seen within it has come in too.
            Kind::Entering => plain(!self.was_outside || since < time, since),
            Kind::Loitering => plain(
                time.since(since) >= rule.after.map_or(LOITERING, |after| after.0),
                since,
            ),
            Kind::Circling => {
                if let Some(new) = stride {
                    // Turning back on the spot is no part of a circle.
                    let turned = self.heading.replace(new).map_or(0.0, |old| turn(old, new));
                    self.sum = if turned.abs() > 120.0 {
                        0.0
                    } else {
                        self.sum + turned
                    };
                }
                plain(self.sum.abs() >= 360.0, since)
            }
            Kind::WrongWay => {
                if let Some(new) = stride {
                    self.sum = if turn(rule.direction?.heading(), new).abs() < 60.0 {
                        self.sum + 1.0
                    } else {
                        0.0
                    };
                }
                plain(stride.is_some() && self.sum >= 3.0, anchor.time)
            }
            Kind::Speeding => {
                let before = samples
                    .iter()
                    .rev()
                    .find(|sample| time.since(sample.time).as_secs() >= 1)?;
                let speed = distance(
                    ground?.to_ground(before.rect.foot)?,
                    ground?.to_ground(rect.foot)?,
                ) / time.since(before.time).as_secs_f64();
                (speed > rule.speed?).then(|| (before.time, format!("{speed:.1} m/s")))
            }
            Kind::Crossing | Kind::Unusual | Kind::Outside => None,
        }
    }

    /// It must get `margin` clear of the line, so that standing on it is not crossing it again and again.
    fn crossing(
        &mut self,
        rule: &Rule,
        line: [Point; 2],
        now: Sample,
        margin: f64,
    ) -> Option<(WallTime, String)> {
        let to = now.rect.foot;
        let before = (side(line, to).abs() > margin).then(|| self.anchor.replace(now))??;
        let across = heading(line[0], line[1]) + 90.0 * side(line, to).signum();
        let is_wanted = rule
            .direction
            .is_none_or(|direction| turn(direction.heading(), across).abs() < 89.0);
        (crosses(line, [before.rect.foot, to]) && is_wanted)
            .then(|| (before.time, way(across).into()))
    }
}

/// The paths that a camera has lately seen.
#[derive(Debug, Default)]
pub struct Usual(VecDeque<Shape>);

impl Usual {
    pub const MOST: usize = USUAL.1;

    /// Learns it, and returns whether fewer than one in a hundred were like it.
    pub fn is_strange(&mut self, shape: Shape) -> bool {
        let alike = self
            .0
            .iter()
            .filter(|known| known.distance(&shape) < Shape::ALIKE)
            .count();
        let is_strange = self.0.len() >= USUAL.0 && alike * 100 < self.0.len();
        self.0.push_front(shape);
        self.0.truncate(USUAL.1);
        is_strange
    }
}
