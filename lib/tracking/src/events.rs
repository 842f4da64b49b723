//! Evaluates a scene's rules against its tracks, sample by sample.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_model::WallTime;

use super::Homography;
use super::geometry::{
    Point, angle_between, contains, crosses, direction_name, distance, heading, side,
};
use super::scene::{Kind, Rule, Scene};
use super::trajectory::{Sample, Shape};

/// How long a stay is loitering, unless its rule says otherwise.
const DEFAULT_LOITERING_TIME: Duration = Duration::from_secs(30);
/// An event ends, and its rule may fire again, once its condition has not held for this long.
pub const EVENT_GAP: Duration = Duration::from_secs(3);
/// No path is unusual until a camera has seen this many.
const MIN_BASELINE_PATHS: usize = 50;

/// Something that a rule has found, or that an outside detector has reported.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub id: u64,
    pub rule: Rule,
    pub from: WallTime,
    /// The end of the event, which moves on while the event lasts.
    pub to: WallTime,
    /// The track that set the event off; `None` for an event from outside.
    pub track: Option<u64>,
    /// What the object is; empty if that is not known.
    pub label: String,
    /// A few words for people, such as the direction of a crossing.
    pub detail: String,
}

/// What one rule remembers of one track.
#[derive(Clone, Debug, Default)]
pub struct RuleState {
    /// The last sample that was clear of the line, or that ended a step.
    anchor: Option<Sample>,
    /// When the track entered the zone.
    since: Option<WallTime>,
    /// Whether the track has been seen outside the zone.
    was_outside: bool,
    /// The heading of the last step, in degrees.
    heading: Option<f64>,
    /// The degrees turned so far, or the steps in a row that went the wrong way.
    progress: f64,
}

impl RuleState {
    /// Evaluates `rule` at the last of `samples`. If its condition holds, returns since when, and
    /// the event's detail.
    pub fn evaluate(
        &mut self,
        rule: &Rule,
        scene: &Scene,
        ground: Option<&Homography>,
        samples: &[Sample],
    ) -> Option<(WallTime, String)> {
        let now @ &Sample { time, rect } = samples.last()?;
        let outline = scene.outline(&rule.place);
        let scale = rect.area().sqrt();
        if let (Kind::Crossing, Some(&[a, b])) = (rule.event, outline) {
            return self.crossing(rule, [a, b], *now, (0.1 * scale).min(0.02));
        }
        if !outline.is_none_or(|zone| contains(zone, rect.foot)) {
            *self = Self {
                was_outside: true,
                ..Self::default()
            };
            return None;
        }
        let since = *self.since.get_or_insert(time);
        let anchor = *self.anchor.get_or_insert(*now);
        // A step is a move that is too long to be the jitter of a box.
        let has_stepped = distance(anchor.rect.foot, rect.foot) > (0.4 * scale).min(0.05);
        let step_heading = has_stepped.then(|| heading(anchor.rect.foot, rect.foot));
        if has_stepped {
            self.anchor = Some(*now);
        }
        let fires_if = |holds: bool, from| holds.then(|| (from, String::new()));
        match rule.event {
            Kind::Motion => fires_if(true, since),
            // An object that is first seen inside the zone has entered it too.
            Kind::Entering => fires_if(!self.was_outside || since < time, since),
            Kind::Loitering => fires_if(
                time.since(since) >= rule.after.map_or(DEFAULT_LOITERING_TIME, |after| after.0),
                since,
            ),
            Kind::Circling => {
                if let Some(new) = step_heading {
                    // Turning back on the spot is no part of a circle.
                    let turned = self
                        .heading
                        .replace(new)
                        .map_or(0.0, |old| angle_between(old, new));
                    self.progress = if turned.abs() > 120.0 {
                        0.0
                    } else {
                        self.progress + turned
                    };
                }
                fires_if(self.progress.abs() >= 360.0, since)
            }
            Kind::WrongWay => {
                if let Some(new) = step_heading {
                    self.progress = if angle_between(rule.direction?.heading(), new).abs() < 60.0 {
                        self.progress + 1.0
                    } else {
                        0.0
                    };
                }
                fires_if(step_heading.is_some() && self.progress >= 3.0, anchor.time)
            }
            Kind::Speeding => {
                let before = samples
                    .iter()
                    .rev()
                    .find(|sample| time.since(sample.time).as_secs() >= 1)?;
                let ground = ground?;
                let metres = distance(
                    ground.to_ground(before.rect.foot)?,
                    ground.to_ground(rect.foot)?,
                );
                let speed = metres / time.since(before.time).as_secs_f64();
                (speed > rule.speed?).then(|| (before.time, format!("{speed:.1} m/s")))
            }
            Kind::Crossing | Kind::Unusual | Kind::Outside => None,
        }
    }

    /// Evaluates a crossing. The track must get `margin` clear of the line, so that standing on it
    /// does not count as crossing it again and again.
    fn crossing(
        &mut self,
        rule: &Rule,
        line: [Point; 2],
        now: Sample,
        margin: f64,
    ) -> Option<(WallTime, String)> {
        let to = now.rect.foot;
        let is_clear_of_line = side(line, to).abs() > margin;
        if !is_clear_of_line {
            return None;
        }
        let before = self.anchor.replace(now)?;
        let across = heading(line[0], line[1]) + 90.0 * side(line, to).signum();
        let is_wanted = rule
            .direction
            .is_none_or(|direction| angle_between(direction.heading(), across).abs() < 89.0);
        (crosses(line, [before.rect.foot, to]) && is_wanted)
            .then(|| (before.time, direction_name(across).into()))
    }
}

/// The paths that a camera has seen lately, newest first. New paths are compared with them.
#[derive(Debug, Default)]
pub struct Baseline(VecDeque<Shape>);

impl Baseline {
    /// How many paths are remembered.
    pub const CAPACITY: usize = 2000;

    /// Adds a path, and returns whether it is unusual: fewer than one in a hundred were similar.
    pub fn learn(&mut self, shape: Shape) -> bool {
        let similar = self
            .0
            .iter()
            .filter(|known| known.distance(&shape) < Shape::MAX_MEAN_DISTANCE)
            .count();
        let is_unusual = self.0.len() >= MIN_BASELINE_PATHS && similar * 100 < self.0.len();
        self.0.push_front(shape);
        self.0.truncate(Self::CAPACITY);
        is_unusual
    }
}
