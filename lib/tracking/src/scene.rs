//! A camera's scene: what an operator says of its picture, and what is to come of what happens there.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stagger_model::types::units::{parse_duration, show_duration};
use stagger_model::{Invalid, StreamName};

use super::Homography;
use super::follow::Follow;
use super::geometry::Point;

const MOST: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scene {
    /// It is analysed as it is recorded.
    pub live: bool,
    /// Its pictures are searched for what moves, beside any boxes from outside.
    pub motion: bool,
    /// The most pictures that are looked at in a second.
    pub rate: f64,
    /// From 0.25 to 4. With more, fainter and smaller things count.
    pub sensitivity: f64,
    /// The cameras of one area share one ground.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub area: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ground: Vec<Landmark>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub mask: Vec<Outline>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub zone: Vec<Outline>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub line: Vec<Outline>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exit: Vec<Exit>,
    pub rule: Vec<Rule>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep: Option<Keep>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub follow: Option<Follow>,
}

impl Default for Scene {
    fn default() -> Self {
        let (area, ground, mask, zone, line, exit, keep, follow) = Default::default();
        Self {
            live: false,
            motion: true,
            rate: 8.0,
            sensitivity: 1.0,
            area,
            ground,
            mask,
            zone,
            line,
            exit,
            rule: vec![Rule::of(Kind::Motion)],
            keep,
            follow,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Landmark {
    pub picture: Point,
    pub metres: Point,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Outline {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name: String,
    pub points: Vec<Point>,
}

/// What leaves by `zone` comes into the view of `camera`, in its zone `entry`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Exit {
    pub zone: String,
    pub camera: StreamName,
    pub entry: String,
    /// The least and the most time.
    pub travel: [Length; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Motion,
    Crossing,
    Entering,
    Loitering,
    Circling,
    Speeding,
    WrongWay,
    Unusual,
    Outside,
}

impl Kind {
    pub fn word(self) -> String {
        if self == Self::WrongWay {
            "wrong-way".into()
        } else {
            format!("{self:?}").to_lowercase()
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Up,
    Right,
    Down,
    Left,
}

impl Direction {
    pub fn heading(self) -> f64 {
        f64::from(self as u8) * 90.0
    }
}

impl std::str::FromStr for Direction {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known = [Self::Up, Self::Right, Self::Down, Self::Left]
            .into_iter()
            .find(|each| format!("{each:?}").eq_ignore_ascii_case(text));
        known.ok_or(Invalid(
            "a direction is up, right, down or left, as in the picture".into(),
        ))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub event: Kind,
    /// The line of a crossing, or else a zone. Without one, the whole picture.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub place: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub label: String,
    /// Of the crossings that count, or the way that is wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub direction: Option<Direction>,
    /// How long a stay is loitering.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<Length>,
    /// In metres a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub speed: Option<f64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub webhook: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold: Option<Length>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub archive: bool,
}

impl Rule {
    pub fn of(event: Kind) -> Self {
        let (place, label, direction, after, speed, webhook, hold, archive) = Default::default();
        Self {
            event,
            place,
            label,
            direction,
            after,
            speed,
            webhook,
            hold,
            archive,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keep {
    /// Footage that was analysed and had no event goes at this age.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quiet: Option<Length>,
    /// What belongs to an event, for clips and holds too.
    pub before: Length,
    pub after: Length,
}

impl Default for Keep {
    fn default() -> Self {
        Self {
            quiet: None,
            before: Length(Duration::from_secs(5)),
            after: Length(Duration::from_secs(5)),
        }
    }
}

/// A duration, written as for commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Length(pub Duration);

impl TryFrom<String> for Length {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        parse_duration(&text).map(Self)
    }
}

impl From<Length> for String {
    fn from(Length(length): Length) -> Self {
        let short = show_duration(length);
        if parse_duration(&short) == Ok(length) {
            short
        } else {
            format!("{}s", length.as_secs_f64())
        }
    }
}

pub fn is_name(name: &str) -> bool {
    name.chars().count() <= MOST && !name.contains(char::is_control)
}

fn need(holds: bool, fault: impl FnOnce() -> String) -> Result<(), Invalid> {
    holds.then_some(()).ok_or_else(|| Invalid(fault()))
}

impl Scene {
    pub fn homography(&self) -> Result<Option<Homography>, Invalid> {
        let pairs: Vec<_> = self
            .ground
            .iter()
            .map(|each| (each.picture, each.metres))
            .collect();
        (!pairs.is_empty())
            .then(|| Homography::fit(&pairs))
            .transpose()
    }

    /// Whether footage that had no event by this scene has none by the other.
    pub fn finds_the_same(&self, other: &Self) -> bool {
        let bare = |scene: &Self| Self {
            live: false,
            keep: None,
            follow: None,
            ..scene.clone()
        };
        bare(self) == bare(other)
    }

    pub fn outline(&self, name: &str) -> Option<&[Point]> {
        self.zone
            .iter()
            .chain(&self.line)
            .find(|outline| outline.name == name)
            .map(|outline| &outline.points[..])
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let counts = [
            self.ground.len(),
            self.mask.len(),
            self.zone.len(),
            self.line.len(),
            self.exit.len(),
            self.rule.len(),
        ];
        need(counts.iter().all(|&count| count <= MOST), || {
            format!("a scene has at most {MOST} of each kind of thing; take some out")
        })?;
        need((1.0..=30.0).contains(&self.rate), || {
            "rate is pictures a second; give 1 to 30".into()
        })?;
        need((0.25..=4.0).contains(&self.sensitivity), || {
            "sensitivity is a factor; give 0.25 to 4".into()
        })?;
        let outlines = || self.mask.iter().chain(&self.zone).chain(&self.line);
        let points = outlines()
            .flat_map(|outline| &outline.points)
            .chain(self.ground.iter().map(|each| &each.picture));
        need(
            points.flatten().all(|value| (0.0..=1.0).contains(value)),
            || {
                "a point in the picture is two fractions of it, not pixels; write them from 0 to 1, as in [0.5, 0.25]".into()
            },
        )?;
        need(
            self.mask
                .iter()
                .chain(&self.zone)
                .all(|outline| (3..=MOST).contains(&outline.points.len())),
            || format!("a zone or a mask is a polygon; give 3 to {MOST} points"),
        )?;
        need(
            self.line
                .iter()
                .all(|line| matches!(line.points[..], [a, b] if a != b)),
            || "a line has two ends; give two different points".into(),
        )?;
        let names: BTreeSet<_> = self
            .zone
            .iter()
            .chain(&self.line)
            .map(|outline| &*outline.name)
            .filter(|name| !name.is_empty() && is_name(name))
            .collect();
        need(
            names.len() == self.zone.len() + self.line.len() && is_name(&self.area),
            || {
                format!(
                    "each zone and line needs a name of its own; give one of up to {MOST} characters"
                )
            },
        )?;
        let is_calibrated = self.homography()?.is_some();
        need(
            self.area.is_empty() || is_calibrated || self.follow.is_some(),
            || "an area needs the camera's ground; give four or more [[ground]] points".into(),
        )?;
        let has =
            |outlines: &[Outline], name: &str| outlines.iter().any(|outline| outline.name == name);
        for Exit { zone, travel, .. } in &self.exit {
            need(has(&self.zone, zone), || {
                format!("an exit names the zone {zone:?}, and there is none; add it")
            })?;
            need(
                travel[0].0 < travel[1].0 && travel[1].0.as_secs() <= 3600,
                || "an exit's travel is its least time and then its most; give up to 1h".into(),
            )?;
        }
        for rule @ Rule { event, place, .. } in &self.rule {
            let (word, (kind, outlines)) = (
                event.word(),
                if *event == Kind::Crossing {
                    ("line", &self.line)
                } else {
                    ("zone", &self.zone)
                },
            );
            let needs_place = matches!(event, Kind::Crossing | Kind::Entering);
            need(
                has(outlines, place) || place.is_empty() && !needs_place,
                || {
                    format!(
                        "the rule for {word} needs a {kind} as its place, and there is none named {place:?}; add one, or name another"
                    )
                },
            )?;
            need(*event != Kind::WrongWay || rule.direction.is_some(), || {
                "the rule for wrong-way needs the direction that is wrong; give up, right, down or left".into()
            })?;
            need(
                *event != Kind::Speeding
                    || is_calibrated && rule.speed.is_some_and(|speed| speed > 0.0),
                || {
                    "the rule for speeding needs a speed in metres a second, and [[ground]] points; give both".into()
                },
            )?;
            for (key, is_given, is_used) in [
                (
                    "direction",
                    rule.direction.is_some(),
                    matches!(event, Kind::Crossing | Kind::WrongWay),
                ),
                ("after", rule.after.is_some(), *event == Kind::Loitering),
                ("speed", rule.speed.is_some(), *event == Kind::Speeding),
                ("place", !place.is_empty(), *event != Kind::Outside),
            ] {
                need(is_used || !is_given, || {
                    format!("the rule for {word} takes no {key}; leave it out")
                })?;
            }
            need(rule.hold.is_none_or(|life| !life.0.is_zero()), || {
                "a hold of no time keeps nothing; give one such as \"30d\"".into()
            })?;
            need(is_name(&rule.label), || {
                format!("a label has at most {MOST} characters; shorten it")
            })?;
        }
        need(
            self.keep.is_none_or(|keep| keep.quiet.is_none()) || !self.rule.is_empty(),
            || "with no rule, all footage would be quiet and be deleted; add a rule".into(),
        )?;
        self.follow.as_ref().map_or(Ok(()), |follow| {
            let Follow { position, heading, pan, tilt, view, pan_speed, tilt_speed, width, .. } = follow;
            need(!self.area.is_empty() && self.ground.is_empty(), || "a camera that follows needs the area that it looks at, and has no [[ground]] of its own, as it moves".into())?;
            need(position[2] > 0.0 && position.iter().chain(pan).chain(tilt).chain([heading]).all(|value| value.is_finite()), || "follow needs its position; give x, y and its height, in metres".into())?;
            need(pan[0] != pan[1] && tilt[0] != tilt[1] && 180.0 > view[0] && view[0] >= view[1] && [view[1], *pan_speed, *tilt_speed, *width].iter().all(|&value| value > 0.0), || "follow has a range that is empty or a figure that is not above 0; check pan, tilt, view, the speeds and width".into())
        })
    }
}
