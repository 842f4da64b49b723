//! Aims a camera at a place on the ground, turning no faster than it can.

use super::geometry::{Point, distance, heading, turn};
use super::scene::Follow;

/// Of its range, in a second.
const ZOOM_SPEED: f64 = 0.3;

/// Pan and tilt from -1 to 1, and zoom from 0 to 1, as ONVIF has them.
pub type Pose = [f64; 3];

impl Follow {
    pub fn aim(&self, place: Point) -> Pose {
        let [x, y, height] = self.position;
        let (range, middle) = (distance([x, y], place), (self.pan[0] + self.pan[1]) / 2.0);
        // In a picture y runs down, and on the ground up.
        let pan = middle + turn(self.heading + middle, heading([x, -y], [place[0], -place[1]]));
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
            if narrow > wide { ((wanted - wide) / (narrow - wide)).clamp(0.0, 1.0) } else { 0.0 },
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
