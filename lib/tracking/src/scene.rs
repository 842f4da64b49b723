//! A camera's scene: what an operator says about its view, which events to find there, and what
//! they set off. The fields' names are the keys of the scene file.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stagger_model::types::units::{format_duration, parse_duration};
use stagger_model::{Invalid, StreamName};

use super::Homography;
use super::follow::Follow;
use super::geometry::Point;

/// The most landmarks, masks, zones, lines, exits or rules in one scene.
const MAX_ITEMS: usize = 64;
const MAX_POLYGON_POINTS: usize = 64;
const MAX_NAME_CHARS: usize = 64;

/// How one camera is analysed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scene {
    /// Whether the camera is analysed as it is recorded.
    pub live: bool,
    /// Whether its frames are searched for motion, in addition to any boxes from outside
    /// detectors.
    pub motion: bool,
    /// The most frames that are analysed in a second.
    pub rate: f64,
    /// A factor from 0.25 to 4. The higher it is, the fainter and smaller are the things that
    /// count.
    pub sensitivity: f64,
    /// The name of the ground that the camera shares with others; empty if it shares none.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub area: String,
    /// The landmarks that calibrate the camera.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ground: Vec<Landmark>,
    /// Polygons in which nothing is detected.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub mask: Vec<Outline>,
    /// Named polygons, for rules and exits.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub zone: Vec<Outline>,
    /// Named lines, for crossings.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub line: Vec<Outline>,
    /// The ways by which objects go on to other cameras.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exit: Vec<Exit>,
    pub rule: Vec<Rule>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep: Option<Keep>,
    /// Set for a camera that turns to follow the objects of its area.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub follow: Option<Follow>,
}

impl Default for Scene {
    fn default() -> Self {
        Self {
            live: false,
            motion: true,
            rate: 8.0,
            sensitivity: 1.0,
            area: String::new(),
            ground: Vec::new(),
            mask: Vec::new(),
            zone: Vec::new(),
            line: Vec::new(),
            exit: Vec::new(),
            rule: vec![Rule::new(Kind::Motion)],
            keep: None,
            follow: None,
        }
    }
}

/// A point whose place is known both in the image and on the ground.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Landmark {
    /// The point in the image, in fractions of the frame.
    pub picture: Point,
    /// The point on the ground.
    pub metres: Point,
}

/// A polygon or a line in the image.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Outline {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name: String,
    pub points: Vec<Point>,
}

/// A way to another camera: what leaves by `zone` comes into the view of `camera`, in its zone
/// `entry`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Exit {
    pub zone: String,
    pub camera: StreamName,
    pub entry: String,
    /// The shortest and the longest time that the way takes.
    pub travel: [Length; 2],
}

/// The kinds of event.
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
    /// A path that is unlike those that the camera usually sees.
    Unusual,
    /// An event that an outside detector reports.
    Outside,
}

impl Kind {
    /// The kind's name, as scene files, the database and webhooks have it.
    pub fn name(self) -> String {
        if self == Self::WrongWay {
            "wrong-way".into()
        } else {
            format!("{self:?}").to_lowercase()
        }
    }
}

/// A direction in the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Up,
    Right,
    Down,
    Left,
}

impl Direction {
    /// The direction in degrees, clockwise from up.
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

/// One kind of event to find, and what it sets off.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub event: Kind,
    /// The name of a crossing's line, or else of a zone; empty for the whole frame.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub place: String,
    /// Only objects with this label count; any, if it is empty.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub label: String,
    /// The direction of the crossings that count, or the one that is the wrong way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub direction: Option<Direction>,
    /// How long a stay is loitering.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<Length>,
    /// The speed limit, in metres a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub speed: Option<f64>,
    /// Whether each event is sent to the webhooks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub webhook: bool,
    /// How long each event's footage is held.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold: Option<Length>,
    /// Whether each event's footage is copied to the archive.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub archive: bool,
}

impl Rule {
    /// A rule for `event` anywhere in the frame, which sets nothing off.
    pub fn new(event: Kind) -> Self {
        Self {
            event,
            place: String::new(),
            label: String::new(),
            direction: None,
            after: None,
            speed: None,
            webhook: false,
            hold: None,
            archive: false,
        }
    }
}

/// Which footage belongs to an event, and how long the rest is kept.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keep {
    /// Footage that was analysed and had no event goes at this age.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quiet: Option<Length>,
    /// How much footage before an event belongs to it, for clips and holds too.
    pub before: Length,
    /// How much footage after an event belongs to it, for clips and holds too.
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

/// A duration that is written as on the command line, such as `30d`.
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
        let short = format_duration(length);
        if parse_duration(&short) == Ok(length) {
            short
        } else {
            format!("{}s", length.as_secs_f64())
        }
    }
}

/// Whether `name` is short and printable enough for a zone, a line, an area or a label.
pub fn is_valid_name(name: &str) -> bool {
    name.chars().count() <= MAX_NAME_CHARS && !name.contains(char::is_control)
}

/// Fails with `message` unless the condition `holds`.
fn ensure(holds: bool, message: impl Into<String>) -> Result<(), Invalid> {
    if holds {
        Ok(())
    } else {
        Err(Invalid(message.into()))
    }
}

fn has_outline(outlines: &[Outline], name: &str) -> bool {
    outlines.iter().any(|outline| outline.name == name)
}

impl Scene {
    /// The mapping to the ground; `None` if there are no landmarks. Fails if they fit no flat
    /// ground.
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

    /// Whether both scenes find the same events, so that footage which is quiet by one is quiet by
    /// the other.
    pub fn has_same_analysis(&self, other: &Self) -> bool {
        let analysis_settings = |scene: &Self| Self {
            live: false,
            keep: None,
            follow: None,
            ..scene.clone()
        };
        analysis_settings(self) == analysis_settings(other)
    }

    /// The points of the zone or line that has `name`.
    pub fn outline(&self, name: &str) -> Option<&[Point]> {
        self.zone
            .iter()
            .chain(&self.line)
            .find(|outline| outline.name == name)
            .map(|outline| &outline.points[..])
    }

    /// Checks the whole scene. The error says what is wrong, and how to mend it.
    pub fn check(&self) -> Result<(), Invalid> {
        let counts = [
            self.ground.len(),
            self.mask.len(),
            self.zone.len(),
            self.line.len(),
            self.exit.len(),
            self.rule.len(),
        ];
        ensure(
            counts.iter().all(|&count| count <= MAX_ITEMS),
            format!("a scene has at most {MAX_ITEMS} of each kind of thing; take some out"),
        )?;
        ensure(
            (1.0..=30.0).contains(&self.rate),
            "rate is pictures a second; give 1 to 30",
        )?;
        ensure(
            (0.25..=4.0).contains(&self.sensitivity),
            "sensitivity is a factor; give 0.25 to 4",
        )?;
        self.check_outlines()?;

        let is_calibrated = self.homography()?.is_some();
        ensure(
            self.area.is_empty() || is_calibrated || self.follow.is_some(),
            "an area needs the camera's ground; give four or more [[ground]] points",
        )?;
        for exit in &self.exit {
            self.check_exit(exit)?;
        }
        for rule in &self.rule {
            self.check_rule(rule, is_calibrated)?;
        }
        ensure(
            self.keep.is_none_or(|keep| keep.quiet.is_none()) || !self.rule.is_empty(),
            "with no rule, all footage would be quiet and be deleted; add a rule",
        )?;
        if let Some(follow) = &self.follow {
            self.check_follow(follow)?;
        }
        Ok(())
    }

    /// Checks the points and the names of the masks, zones, lines and landmarks.
    fn check_outlines(&self) -> Result<(), Invalid> {
        let outlines = self.mask.iter().chain(&self.zone).chain(&self.line);
        let landmarks = self.ground.iter().map(|landmark| &landmark.picture);
        let points = outlines
            .flat_map(|outline| &outline.points)
            .chain(landmarks);
        ensure(
            points.flatten().all(|value| (0.0..=1.0).contains(value)),
            "a point in the picture is two fractions of it, not pixels; write them from 0 to 1, \
             as in [0.5, 0.25]",
        )?;

        let mut polygons = self.mask.iter().chain(&self.zone);
        ensure(
            polygons.all(|outline| (3..=MAX_POLYGON_POINTS).contains(&outline.points.len())),
            format!("a zone or a mask is a polygon; give 3 to {MAX_POLYGON_POINTS} points"),
        )?;
        ensure(
            self.line
                .iter()
                .all(|line| matches!(line.points[..], [a, b] if a != b)),
            "a line has two ends; give two different points",
        )?;

        let names: BTreeSet<_> = self
            .zone
            .iter()
            .chain(&self.line)
            .map(|outline| &*outline.name)
            .filter(|name| !name.is_empty() && is_valid_name(name))
            .collect();
        ensure(
            names.len() == self.zone.len() + self.line.len() && is_valid_name(&self.area),
            format!(
                "each zone and line needs a name of its own; give one of up to {MAX_NAME_CHARS} \
                 characters"
            ),
        )
    }

    fn check_exit(&self, exit: &Exit) -> Result<(), Invalid> {
        let zone = &exit.zone;
        ensure(
            has_outline(&self.zone, zone),
            format!("an exit names the zone {zone:?}, and there is none; add it"),
        )?;
        let [Length(shortest), Length(longest)] = exit.travel;
        ensure(
            shortest < longest && longest.as_secs() <= 3600,
            "an exit's travel is its least time and then its most; give up to 1h",
        )
    }

    fn check_rule(&self, rule: &Rule, is_calibrated: bool) -> Result<(), Invalid> {
        let event = rule.event;
        let word = event.name();
        let place = &rule.place;
        let (kind, outlines) = if event == Kind::Crossing {
            ("line", &self.line)
        } else {
            ("zone", &self.zone)
        };
        let needs_place = matches!(event, Kind::Crossing | Kind::Entering);
        ensure(
            has_outline(outlines, place) || (place.is_empty() && !needs_place),
            format!(
                "the rule for {word} needs a {kind} as its place, and there is none named \
                 {place:?}; add one, or name another"
            ),
        )?;
        ensure(
            event != Kind::WrongWay || rule.direction.is_some(),
            "the rule for wrong-way needs the direction that is wrong; give up, right, down or \
             left",
        )?;
        ensure(
            event != Kind::Speeding
                || (is_calibrated && rule.speed.is_some_and(|speed| speed > 0.0)),
            "the rule for speeding needs a speed in metres a second, and [[ground]] points; give \
             both",
        )?;
        for (key, is_given, is_used) in [
            (
                "direction",
                rule.direction.is_some(),
                matches!(event, Kind::Crossing | Kind::WrongWay),
            ),
            ("after", rule.after.is_some(), event == Kind::Loitering),
            ("speed", rule.speed.is_some(), event == Kind::Speeding),
            ("place", !place.is_empty(), event != Kind::Outside),
        ] {
            ensure(
                is_used || !is_given,
                format!("the rule for {word} takes no {key}; leave it out"),
            )?;
        }
        ensure(
            rule.hold.is_none_or(|Length(lifetime)| !lifetime.is_zero()),
            "a hold of no time keeps nothing; give one such as \"30d\"",
        )?;
        ensure(
            is_valid_name(&rule.label),
            format!("a label has at most {MAX_NAME_CHARS} characters; shorten it"),
        )
    }

    fn check_follow(&self, follow: &Follow) -> Result<(), Invalid> {
        ensure(
            !self.area.is_empty() && self.ground.is_empty(),
            "a camera that follows needs the area that it looks at, and has no [[ground]] of its \
             own, as it moves",
        )?;

        let Follow {
            position,
            heading,
            pan,
            tilt,
            ..
        } = follow;
        let mut mounting = position.iter().chain(pan).chain(tilt).chain([heading]);
        ensure(
            position[2] > 0.0 && mounting.all(|value| value.is_finite()),
            "follow needs its position; give x, y and its height, in metres",
        )?;

        let [wide, narrow] = follow.view;
        let are_ranges_valid =
            pan[0] != pan[1] && tilt[0] != tilt[1] && 180.0 > wide && wide >= narrow;
        let are_positive = [narrow, follow.pan_speed, follow.tilt_speed, follow.width]
            .iter()
            .all(|&value| value > 0.0);
        ensure(
            are_ranges_valid && are_positive,
            "follow has a range that is empty or a figure that is not above 0; check pan, tilt, \
             view, the speeds and width",
        )
    }
}
