//! Aims a camera at a place on the ground, turning no faster than it can.

use serde::{Deserialize, Serialize};

use super::geometry::{Point, distance, heading, turn};

/// Of its range, in a second.
const ZOOM_SPEED: f64 = 0.3;

/// Pan and tilt from -1 to 1, and zoom from 0 to 1, as ONVIF has them.
pub type Pose = [f64; 3];

/// How a camera that pans, tilts and zooms is mounted over its area. Angles are degrees.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Follow {
    /// On the ground, and above it.
    pub position: [f64; 3],
    /// Where it looks at pan 0: from the ground's y axis, toward its x axis.
    pub heading: f64,
    /// What ONVIF's -1 and 1 stand for. Tilt is from the horizon, and negative below it.
    pub pan: [f64; 2],
    pub tilt: [f64; 2],
    /// The angle of view at zoom 0 and 1.
    pub view: [f64; 2],
    /// The most in a second.
    pub pan_speed: f64,
    pub tilt_speed: f64,
    /// The metres that its picture should span.
    pub width: f64,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub label: String,
    /// Of its ONVIF service, unless its URL is `onvif://`.
    pub port: u16,
}

impl Default for Follow {
    fn default() -> Self {
        Self {
            position: [0.0; 3],
            heading: 0.0,
            pan: [-180.0, 180.0],
            tilt: [-90.0, 0.0],
            view: [60.0, 6.0],
            pan_speed: 80.0,
            tilt_speed: 50.0,
            width: 5.0,
            label: String::new(),
            port: 80,
        }
    }
}

impl Follow {
    pub fn aim(&self, place: Point) -> Pose {
        let [x, y, height] = self.position;
        let (range, middle) = (distance([x, y], place), (self.pan[0] + self.pan[1]) / 2.0);
        // In a picture y runs down, and on the ground up.
        let pan = middle
            + turn(
                self.heading + middle,
                heading([x, -y], [place[0], -place[1]]),
            );
        let tilt = (0.9 - height).atan2(range).to_degrees();
        let within = |angle: f64, [low, high]: [f64; 2]| {
            ((angle - low) / (high - low) * 2.0 - 1.0).clamp(-1.0, 1.0)
        };
        // Zoom is even in focal length.
        let [wide, narrow] = self.view.map(|view| 1.0 / (view / 2.0).to_radians().tan());
        let wanted = range.hypot(height - 0.9) / (self.width / 2.0);
        [
            within(pan, self.pan),
            within(tilt, self.tilt),
            if narrow > wide {
                ((wanted - wide) / (narrow - wide)).clamp(0.0, 1.0)
            } else {
                0.0
            },
        ]
    }

    /// As far from `pose` toward `goal` as it gets in so many seconds. It zooms out while it has far to turn.
    pub fn toward(&self, pose: Pose, mut goal: Pose, seconds: f64) -> Pose {
        let rates = [
            2.0 * self.pan_speed / (self.pan[1] - self.pan[0]).abs(),
            2.0 * self.tilt_speed / (self.tilt[1] - self.tilt[0]).abs(),
            ZOOM_SPEED,
        ];
        if (0..2).any(|axis| (goal[axis] - pose[axis]).abs() > rates[axis]) {
            goal[2] = 0.0;
        }
        [0, 1, 2].map(|axis| {
            pose[axis]
                + (goal[axis] - pose[axis]).clamp(-rates[axis] * seconds, rates[axis] * seconds)
        })
    }
}
