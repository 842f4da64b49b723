//! Background subtraction: each pixel has a usual colour and a usual noise, and both are learnt all the time.

use stagger_model::WallTime;
use stagger_tracking::geometry::{Rect, contains};
use stagger_tracking::scene::Scene;

use super::blobs::{Blobs, FAINT, STRONG};

/// The least difference that counts, in levels of 255.
const FLOOR: f32 = 18.0;
/// And how many times its own noise.
const NOISE: f32 = 4.0;
/// The seconds in which a pixel learns, while nothing is in front of it.
const LEARNING: f32 = 4.0;
/// A pixel that has differed for so many seconds is background: a car has parked there.
const STAYING: f32 = 120.0;
/// When this part of the picture differs, the light or the camera has changed.
const UPSET: f32 = 0.6;

pub struct Background {
    size: [usize; 2],
    /// Three planes.
    mean: Vec<f32>,
    variance: Vec<f32>,
    /// For how long each has differed.
    age: Vec<f32>,
    /// 0 where it is masked, and else 255.
    open: Vec<u8>,
    marks: Vec<u8>,
    floor: f32,
    time: Option<WallTime>,
    blobs: Blobs,
}

impl Background {
    pub fn learn(size: [usize; 2], pictures: &[&[u8]], scene: &Scene) -> Option<Self> {
        let (count, mut values) = (size[0] * size[1], Vec::new());
        let median = |at: usize| {
            values.clear();
            values.extend(pictures.iter().map(|picture| picture[at]));
            f32::from(*values.select_nth_unstable(pictures.len() / 2).1)
        };
        let mean = (0..pictures.first()?.len()).map(median).collect();
        let is_masked = |at: usize| {
            scene.mask.iter().any(|mask| {
                contains(
                    &mask.points,
                    [
                        ((at % size[0]) as f64 + 0.5) / size[0] as f64,
                        ((at / size[0]) as f64 + 0.5) / size[1] as f64,
                    ],
                )
            })
        };
        let (open, floor) = (
            (0..count)
                .map(|at| if is_masked(at) { 0 } else { 255 })
                .collect(),
            FLOOR / scene.sensitivity as f32,
        );
        Some(Self {
            size,
            mean,
            variance: vec![4.0; count],
            age: vec![0.0; count],
            open,
            marks: vec![0; count],
            floor,
            time: None,
            blobs: Blobs::new(size, scene.sensitivity),
        })
    }

    /// How much brighter the whole picture is than the background, as when the camera changes its exposure.
    fn gain(&self, picture: &[u8]) -> f32 {
        let some = picture[..self.marks.len()]
            .iter()
            .zip(&self.mean)
            .step_by(97);
        let mut ratios: Vec<_> = some
            .map(|(&now, &usual)| (f32::from(now) + 8.0) / (usual + 8.0))
            .collect();
        let middle = ratios.len() / 2;
        *ratios.select_nth_unstable_by(middle, f32::total_cmp).1
    }

    pub fn see(&mut self, time: WallTime, picture: &[u8]) -> Vec<Rect> {
        let seconds = time
            .since(self.time.replace(time).unwrap_or(time))
            .as_secs_f32()
            .min(1.0);
        let (count, gain, floor, pace) = (
            self.marks.len(),
            self.gain(picture),
            self.floor * self.floor,
            seconds / LEARNING,
        );
        let (mean_y, rest) = self.mean.split_at_mut(count);
        let (mean_u, mean_v) = rest.split_at_mut(count);
        let (ys, us, vs, mean_v) = (
            &picture[..count],
            &picture[count..][..count],
            &picture[2 * count..][..count],
            &mut mean_v[..count],
        );
        let (variance, age, open, marks) = (
            &mut self.variance[..count],
            &mut self.age[..count],
            &self.open[..count],
            &mut self.marks[..count],
        );
        // With no branch, so that it is done many pixels at a time.
        for at in 0..count {
            let usual = (mean_y[at] + 8.0) * gain - 8.0;
            let (y, u, v) = (
                f32::from(ys[at]) - usual,
                f32::from(us[at]) - mean_u[at],
                f32::from(vs[at]) - mean_v[at],
            );
            // A shadow darkens a little, and changes no colour.
            let weight = if (y < 0.0) & (-y < 0.3 * usual) {
                0.3
            } else {
                1.0
            };
            let (apart, noise) = (
                weight * y * y + 4.0 * (u * u + v * v),
                NOISE * NOISE * variance[at],
            );
            let limit = if noise > floor { noise } else { floor };
            let (is_strong, is_faint) = (apart > 2.25 * limit, apart > limit);
            marks[at] = ((u8::from(is_strong) * STRONG) | (u8::from(is_faint) * FAINT)) & open[at];
            age[at] = if is_faint {
                age[at] + seconds
            } else {
                age[at] * (1.0 - pace)
            };
            let step = if is_faint {
                if age[at] > STAYING { 1.0 } else { 0.0 }
            } else {
                pace
            };
            (mean_y[at], mean_u[at], mean_v[at]) = (
                usual + step * y,
                mean_u[at] + step * u,
                mean_v[at] + step * v,
            );
            variance[at] += if is_strong { 0.0 } else { pace * 0.5 } * (apart - variance[at]);
        }
        if self
            .marks
            .iter()
            .map(|&mark| u32::from(mark & FAINT))
            .sum::<u32>() as f32
            > UPSET * count as f32
        {
            self.adopt([[0, 0], self.size], picture);
            return Vec::new();
        }
        let mut found = Vec::new();
        for blob in self.blobs.find(&self.marks) {
            // What has left a place that it was learnt in has its outline in the background alone.
            if self.blobs.outline(&blob, |at| f32::from(picture[at]))
                < 0.5 * self.blobs.outline(&blob, |at| self.mean[at])
            {
                self.adopt(blob.corners, picture);
            } else {
                found.extend(self.blobs.split(&blob));
            }
        }
        found
    }

    fn adopt(&mut self, [[left, top], [right, bottom]]: [[usize; 2]; 2], picture: &[u8]) {
        let height = self.size[1];
        for row in (0..3).flat_map(|plane| (top..bottom).map(move |row| plane * height + row)) {
            let range = row * self.size[0] + left..row * self.size[0] + right;
            self.mean[range.clone()]
                .iter_mut()
                .zip(&picture[range])
                .for_each(|(mean, &now)| *mean = now.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use stagger_tracking::scene::Outline;

    use super::*;

    const SIZE: [usize; 2] = [160, 120];

    /// A noisy grey picture, with a bright square of 20 pixels if it has a left edge.
    fn picture(left: Option<usize>, light: f32, random: &mut fastrand::Rng) -> Vec<u8> {
        let is_lit = |at: usize| {
            left.is_some_and(|left| {
                (left..left + 20).contains(&(at % SIZE[0])) && (50..70).contains(&(at / SIZE[0]))
            })
        };
        let luma = (0..SIZE[0] * SIZE[1])
            .map(|at| ((if is_lit(at) { 170.0 } else { 80.0 } + random.f32() * 8.0) * light) as u8);
        luma.chain(std::iter::repeat_n(128, 2 * SIZE[0] * SIZE[1]))
            .collect()
    }

    fn found(scene: &Scene, learnt: Option<usize>, shown: Option<usize>, light: f32) -> Vec<Rect> {
        let mut random = fastrand::Rng::with_seed(1);
        let mut background =
            Background::learn(SIZE, &[&picture(learnt, 1.0, &mut random)], scene).unwrap();
        background.see(WallTime(0), &picture(shown, light, &mut random))
    }

    #[test]
    fn a_new_object_is_found_and_noise_a_change_of_light_a_mask_and_what_has_left_are_not() {
        let plain = Scene::default();
        for light in [1.0, 1.4] {
            assert!(
                matches!(found(&plain, None, Some(40), light)[..], [only] if only.overlap(Rect::new(0.25, 50.0 / 120.0, 0.125, 1.0 / 6.0)) > 0.8)
            );
            assert_eq!(found(&plain, None, None, light), []);
        }
        let masked = Scene {
            mask: vec![Outline {
                name: String::new(),
                points: vec![[0.0, 0.0], [0.5, 0.0], [0.5, 1.0], [0.0, 1.0]],
            }],
            ..Scene::default()
        };
        assert_eq!(
            [
                found(&masked, None, Some(40), 1.0).len(),
                found(&masked, None, Some(100), 1.0).len(),
                found(&plain, Some(40), None, 1.0).len()
            ],
            [0, 1, 0]
        );
    }
}
