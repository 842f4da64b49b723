//! Aims a camera at a place on the ground, turning no faster than it can.

use serde::{Deserialize, Serialize};

use super::geometry::{Point, angle_between, distance, heading};

/// The fraction of its range by which a camera zooms in a second.
const ZOOM_SPEED: f64 = 0.3;
/// The height above the ground that the camera aims at, in metres: the middle of a person.
const TARGET_HEIGHT: f64 = 0.9;

/// Pan and tilt from -1 to 1, and zoom from 0 to 1, as ONVIF has them.
pub type Pose = [f64; 3];

/// How a camera that pans, tilts and zooms is mounted over its area. Angles are degrees.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Follow {
    /// The camera's x and y on the ground, and its height, in metres.
    pub position: [f64; 3],
    /// Where the camera looks at pan 0, measured from the ground's y axis toward its x axis.
    pub heading: f64,
    /// The angles that ONVIF's pan of -1 and 1 stand for.
    pub pan: [f64; 2],
    /// The angles that ONVIF's tilt of -1 and 1 stand for. They are from the horizon, and negative
    /// below it.
    pub tilt: [f64; 2],
    /// The angle of view at zoom 0 and 1.
    pub view: [f64; 2],
    /// The fastest pan, in degrees a second.
    pub pan_speed: f64,
    /// The fastest tilt, in degrees a second.
    pub tilt_speed: f64,
    /// How many metres the image should span at the object.
    pub width: f64,
    /// Only objects with this label are followed; any, if it is empty.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub label: String,
    /// The port of the camera's ONVIF service, unless its URL is `onvif://`.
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
    /// The pose that frames an object at `target` on the ground.
    pub fn aim(&self, target: Point) -> Pose {
        let [x, y, height] = self.position;
        let range = distance([x, y], target);
        let middle = (self.pan[0] + self.pan[1]) / 2.0;
        // Headings are for images, where y runs down. On the ground it runs up.
        let bearing = heading([x, -y], [target[0], -target[1]]);
        let pan = middle + angle_between(self.heading + middle, bearing);
        let tilt = (TARGET_HEIGHT - height).atan2(range).to_degrees();
        let normalize = |angle: f64, [low, high]: [f64; 2]| {
            ((angle - low) / (high - low) * 2.0 - 1.0).clamp(-1.0, 1.0)
        };
        // Zoom is linear in focal length.
        let [wide, narrow] = self.view.map(|view| 1.0 / (view / 2.0).to_radians().tan());
        let wanted = range.hypot(height - TARGET_HEIGHT) / (self.width / 2.0);
        let zoom = if narrow > wide {
            ((wanted - wide) / (narrow - wide)).clamp(0.0, 1.0)
        } else {
            0.0
        };
        [normalize(pan, self.pan), normalize(tilt, self.tilt), zoom]
    }

    /// The pose that the camera reaches in `seconds`, on its way from `pose` to `goal`. It zooms
    /// out while it has more than a second left to turn.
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
