//! A track as it is stored: smoothed, and then simplified to the ends of line segments.

use stagger_model::WallTime;

use super::geometry::{Point, Rect, distance, lerp};

/// How far a stored box may be from the smoothed one, as a fraction of its size.
const TOLERANCE: f64 = 0.05;
/// Each sample is averaged with those within this time on either side.
const SMOOTHING_SECONDS: f64 = 0.3;

/// An object's bounding box at one time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    pub time: WallTime,
    pub rect: Rect,
}

/// Simplifies a path of `count` points by the Ramer-Douglas-Peucker algorithm, and returns the
/// indices that are kept. `error(first, index, last)` is a point's distance from the segment
/// between two others, and ends up at most 1.
pub fn simplify(count: usize, error: impl Fn(usize, usize, usize) -> f64) -> Vec<usize> {
    let mut kept = Vec::from_iter((count > 0).then_some(0));
    let mut ends = Vec::from_iter((count > 1).then(|| count - 1));
    while let Some((&first, &last)) = kept.last().zip(ends.last()) {
        let errors = (first + 1..last).map(|index| (error(first, index, last), index));
        match errors.max_by(|(a, _), (b, _)| a.total_cmp(b)) {
            Some((worst, index)) if worst > 1.0 => ends.push(index),
            _ => kept.extend(ends.pop()),
        }
    }
    kept
}

/// How far `time` is on the way from `from` to `to`, from 0 to 1.
pub fn fraction_between(time: WallTime, from: WallTime, to: WallTime) -> f64 {
    time.since(from).as_secs_f64() / to.since(from).as_secs_f64().max(1e-9)
}

/// The box at `time`, on the line between two samples.
fn interpolate(a: &Sample, b: &Sample, time: WallTime) -> Rect {
    let fraction = fraction_between(time, a.time, b.time);
    Rect {
        foot: lerp(a.rect.foot, b.rect.foot, fraction),
        size: lerp(a.rect.size, b.rect.size, fraction),
    }
}

/// Smooths a track's samples, and simplifies them to the ends of line segments.
pub fn segments(samples: &[Sample]) -> Vec<Sample> {
    // Samples are averaged in pairs from either side, so that steady motion is not shifted.
    let smooth = |index: usize| {
        let Sample { time, rect } = samples[index];
        let pairs = samples[..index]
            .iter()
            .rev()
            .zip(&samples[index + 1..])
            .take_while(|(before, after)| {
                after.time.since(before.time).as_secs_f64() <= 2.0 * SMOOTHING_SECONDS
            });
        let mut sum = rect.values();
        let mut count = 1.0;
        for (before, after) in pairs {
            let interpolated = interpolate(before, after, time).values();
            sum = std::array::from_fn(|axis| sum[axis] + interpolated[axis]);
            count += 1.0;
        }
        Sample {
            time,
            rect: Rect::from_values(sum.map(|value| value / count)),
        }
    };
    let smoothed: Vec<_> = (0..samples.len()).map(smooth).collect();
    let error = |first: usize, index: usize, last: usize| {
        let rect = smoothed[index].rect;
        let line = interpolate(&smoothed[first], &smoothed[last], smoothed[index].time);
        distance(rect.foot, line.foot).max(distance(rect.size, line.size) / 2.0)
            / (TOLERANCE * rect.area().sqrt())
    };
    simplify(smoothed.len(), error)
        .into_iter()
        .map(|index| smoothed[index])
        .collect()
}

/// The box of a stored path at `time`; `None` before its start and after its end.
pub fn rect_at(path: &[Sample], time: WallTime) -> Option<Rect> {
    let next = path.partition_point(|sample| sample.time < time);
    let after = path.get(next)?;
    if after.time == time {
        Some(after.rect)
    } else {
        Some(interpolate(&path[next.checked_sub(1)?], after, time))
    }
}

/// The length of a path, in the unit of its points.
pub fn length(path: &[Point]) -> f64 {
    path.windows(2).map(|step| distance(step[0], step[1])).sum()
}

/// A path's signature: eight points at even distances along it, each as a byte for x and a byte for
/// y.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape(pub [u8; 16]);

impl Shape {
    /// The mean distance between the points of similar paths is below this fraction of the frame.
    pub const MAX_MEAN_DISTANCE: f64 = 0.12;
    /// The maximum distance, per axis, between the end points of similar paths, as a fraction of
    /// the frame.
    pub const MAX_END_DISTANCE: f64 = 0.2;

    pub fn from_path(path: &[Point]) -> Self {
        let point_at = |number: usize| {
            let mut remaining = length(path) * number as f64 / 7.0;
            for step in path.windows(2).filter(|step| step[0] != step[1]) {
                let step_length = distance(step[0], step[1]);
                if remaining <= step_length {
                    return lerp(step[0], step[1], remaining / step_length);
                }
                remaining -= step_length;
            }
            path.last().copied().unwrap_or_default()
        };
        let points: [Point; 8] = std::array::from_fn(point_at);
        Self(std::array::from_fn(|byte| {
            (points[byte / 2][byte % 2] * 255.0).round() as u8
        }))
    }

    /// The distance from `other`; `None` if the two paths are not similar.
    pub fn distance_if_similar(&self, other: &Self) -> Option<f64> {
        let are_ends_near = [0, 1, 14, 15].iter().all(|&byte| {
            self.0[byte].abs_diff(other.0[byte]) <= (Self::MAX_END_DISTANCE * 255.0) as u8
        });
        are_ends_near
            .then(|| self.distance(other))
            .filter(|&distance| distance < Self::MAX_MEAN_DISTANCE)
    }

    /// The mean distance between the points of two paths, as a fraction of the frame.
    pub fn distance(&self, other: &Self) -> f64 {
        let point_distance = |(a, b): (&[u8], &[u8])| {
            [0, 1]
                .map(|axis| f32::from(a[axis].abs_diff(b[axis])).powi(2))
                .iter()
                .sum::<f32>()
                .sqrt()
        };
        f64::from(
            self.0
                .chunks(2)
                .zip(other.0.chunks(2))
                .map(point_distance)
                .sum::<f32>(),
        ) / (8.0 * 255.0)
    }
}
