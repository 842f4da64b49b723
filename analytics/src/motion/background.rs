//! Background subtraction: each pixel has a mean colour and a variance, and both are learnt
//! continuously.

use stagger_model::WallTime;
use stagger_tracking::geometry::{Rect, contains};
use stagger_tracking::scene::Scene;

use super::blobs::{BlobFinder, FAINT, STRONG};

/// The least difference from the background that counts, in levels of 255, at a sensitivity of 1.
const MIN_DIFFERENCE: f32 = 18.0;
/// A difference must also be this many times the pixel's own standard deviation.
const NOISE_FACTOR: f32 = 4.0;
/// The time constant with which a pixel learns, while nothing is in front of it.
const LEARNING_SECONDS: f32 = 4.0;
/// A pixel that has differed for this long becomes background: a car has parked there.
const ABSORB_SECONDS: f32 = 120.0;
/// When this fraction of the image differs, the light or the camera has changed, and the image
/// becomes the background.
const GLOBAL_CHANGE_FRACTION: f32 = 0.6;

/// The model of what a camera shows when nothing moves.
pub struct Background {
    /// The image's width and height, in pixels.
    size: [usize; 2],
    /// Each pixel's mean, as three planes of Y, U and V.
    mean: Vec<f32>,
    variance: Vec<f32>,
    /// For how many seconds each pixel has differed.
    age: Vec<f32>,
    /// For each pixel, 0 if the scene masks it, and else 255.
    mask: Vec<u8>,
    /// For each pixel of the last image, its [`FAINT`] and [`STRONG`] bits.
    marks: Vec<u8>,
    /// [`MIN_DIFFERENCE`], scaled by the scene's sensitivity.
    min_difference: f32,
    /// The time of the last image.
    time: Option<WallTime>,
    blobs: BlobFinder,
}

impl Background {
    /// Starts from each pixel's median in `images`; `None` if there are none.
    pub fn learn(size: [usize; 2], images: &[&[u8]], scene: &Scene) -> Option<Self> {
        let count = size[0] * size[1];
        let mut values = Vec::new();
        let median = |index: usize| {
            values.clear();
            values.extend(images.iter().map(|image| image[index]));
            f32::from(*values.select_nth_unstable(images.len() / 2).1)
        };
        let mean = (0..images.first()?.len()).map(median).collect();
        let is_masked = |index: usize| {
            let x = ((index % size[0]) as f64 + 0.5) / size[0] as f64;
            let y = ((index / size[0]) as f64 + 0.5) / size[1] as f64;
            scene.mask.iter().any(|mask| contains(&mask.points, [x, y]))
        };
        let mask = (0..count)
            .map(|index| if is_masked(index) { 0 } else { 255 })
            .collect();
        let min_difference = MIN_DIFFERENCE / scene.sensitivity as f32;
        Some(Self {
            size,
            mean,
            variance: vec![4.0; count],
            age: vec![0.0; count],
            mask,
            marks: vec![0; count],
            min_difference,
            time: None,
            blobs: BlobFinder::new(size, scene.sensitivity),
        })
    }

    /// How many times brighter the whole image is than the background, as when the camera changes
    /// its exposure.
    fn gain(&self, image: &[u8]) -> f32 {
        let sampled = image[..self.marks.len()].iter().zip(&self.mean).step_by(97);
        let mut ratios: Vec<_> = sampled
            .map(|(&now, &expected)| (f32::from(now) + 8.0) / (expected + 8.0))
            .collect();
        let middle = ratios.len() / 2;
        *ratios.select_nth_unstable_by(middle, f32::total_cmp).1
    }

    /// Returns the boxes of what differs from the background, and learns from the image.
    pub fn detect(&mut self, time: WallTime, image: &[u8]) -> Vec<Rect> {
        let seconds = time
            .since(self.time.replace(time).unwrap_or(time))
            .as_secs_f32()
            .min(1.0);
        let count = self.marks.len();
        let gain = self.gain(image);
        let min_limit = self.min_difference * self.min_difference;
        let learning_rate = seconds / LEARNING_SECONDS;
        let (mean_y, rest) = self.mean.split_at_mut(count);
        let (mean_u, mean_v) = rest.split_at_mut(count);
        let ys = &image[..count];
        let us = &image[count..][..count];
        let vs = &image[2 * count..][..count];
        let mean_v = &mut mean_v[..count];
        let variance = &mut self.variance[..count];
        let age = &mut self.age[..count];
        let mask = &self.mask[..count];
        let marks = &mut self.marks[..count];
        // This loop has no branches, so that the compiler vectorizes it.
        for index in 0..count {
            let expected = (mean_y[index] + 8.0) * gain - 8.0;
            let y = f32::from(ys[index]) - expected;
            let u = f32::from(us[index]) - mean_u[index];
            let v = f32::from(vs[index]) - mean_v[index];
            // A shadow darkens a little, and changes no colour.
            let weight = if (y < 0.0) & (-y < 0.3 * expected) {
                0.3
            } else {
                1.0
            };
            let squared_distance = weight * y * y + 4.0 * (u * u + v * v);
            let noise = NOISE_FACTOR * NOISE_FACTOR * variance[index];
            let limit = if noise > min_limit { noise } else { min_limit };
            let is_strong = squared_distance > 2.25 * limit;
            let is_faint = squared_distance > limit;
            marks[index] =
                ((u8::from(is_strong) * STRONG) | (u8::from(is_faint) * FAINT)) & mask[index];
            age[index] = if is_faint {
                age[index] + seconds
            } else {
                age[index] * (1.0 - learning_rate)
            };
            let step = if is_faint {
                if age[index] > ABSORB_SECONDS {
                    1.0
                } else {
                    0.0
                }
            } else {
                learning_rate
            };
            mean_y[index] = expected + step * y;
            mean_u[index] += step * u;
            mean_v[index] += step * v;
            let variance_rate = if is_strong { 0.0 } else { learning_rate * 0.5 };
            variance[index] += variance_rate * (squared_distance - variance[index]);
        }
        let changed_pixels: u32 = self.marks.iter().map(|&mark| u32::from(mark & FAINT)).sum();
        if changed_pixels as f32 > GLOBAL_CHANGE_FRACTION * count as f32 {
            self.reset_region([[0, 0], self.size], image);
            return Vec::new();
        }
        let mut found = Vec::new();
        for blob in self.blobs.find(&self.marks) {
            // Where a learnt object has left, the edges are in the background and not in the image.
            if self
                .blobs
                .edge_contrast(&blob, |index| f32::from(image[index]))
                < 0.5 * self.blobs.edge_contrast(&blob, |index| self.mean[index])
            {
                self.reset_region(blob.corners, image);
            } else {
                found.extend(self.blobs.split(&blob));
            }
        }
        found
    }

    /// Takes the image as the background between two corners.
    fn reset_region(&mut self, [[left, top], [right, bottom]]: [[usize; 2]; 2], image: &[u8]) {
        let height = self.size[1];
        for row in (0..3).flat_map(|plane| (top..bottom).map(move |row| plane * height + row)) {
            let range = row * self.size[0] + left..row * self.size[0] + right;
            for (mean, &now) in self.mean[range.clone()].iter_mut().zip(&image[range]) {
                *mean = now.into();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use stagger_tracking::scene::Outline;

    use super::*;

    const SIZE: [usize; 2] = [160, 120];

    /// A noisy grey image, with a bright square of 20 pixels at `left`, if that is given.
    fn image(left: Option<usize>, light: f32, random: &mut fastrand::Rng) -> Vec<u8> {
        let is_lit = |index: usize| {
            left.is_some_and(|left| {
                (left..left + 20).contains(&(index % SIZE[0]))
                    && (50..70).contains(&(index / SIZE[0]))
            })
        };
        let luma = (0..SIZE[0] * SIZE[1]).map(|index| {
            ((if is_lit(index) { 170.0 } else { 80.0 } + random.f32() * 8.0) * light) as u8
        });
        luma.chain(std::iter::repeat_n(128, 2 * SIZE[0] * SIZE[1]))
            .collect()
    }

    fn found(scene: &Scene, learnt: Option<usize>, shown: Option<usize>, light: f32) -> Vec<Rect> {
        let mut random = fastrand::Rng::with_seed(1);
        let mut background =
            Background::learn(SIZE, &[&image(learnt, 1.0, &mut random)], scene).unwrap();
        background.detect(WallTime(0), &image(shown, light, &mut random))
    }

    #[test]
    fn a_new_object_is_found_and_noise_a_change_of_light_a_mask_and_what_has_left_are_not() {
        let plain = Scene::default();
        for light in [1.0, 1.4] {
            let square = Rect::new(0.25, 50.0 / 120.0, 0.125, 1.0 / 6.0);
            let rects = found(&plain, None, Some(40), light);
            assert!(matches!(rects[..], [only] if only.iou(square) > 0.8));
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
