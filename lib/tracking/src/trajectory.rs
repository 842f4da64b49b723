//! A track as it is stored: smoothed, and then cut down to the ends of line segments.

use stagger_model::WallTime;

use super::geometry::{Point, Rect, between, distance};

/// How far a stored box may be from the smoothed one, as a part of its size.
const TOLERANCE: f64 = 0.05;
/// Samples within so many seconds are averaged.
const SMOOTHING: f64 = 0.3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    pub time: WallTime,
    pub rect: Rect,
}

/// The indices of the ends of segments that keep every point's `error` within 1, by Ramer, Douglas and Peucker.
pub fn corners(count: usize, error: impl Fn(usize, usize, usize) -> f64) -> Vec<usize> {
    let (mut kept, mut ends) = (
        Vec::from_iter((count > 0).then_some(0)),
        Vec::from_iter((count > 1).then(|| count - 1)),
    );
    while let Some((&first, &last)) = kept.last().zip(ends.last()) {
        let worst = (first + 1..last)
            .map(|at| (error(first, at, last), at))
            .max_by(|a, b| a.0.total_cmp(&b.0));
        match worst.filter(|worst| worst.0 > 1.0) {
            Some((_, at)) => ends.push(at),
            None => kept.extend(ends.pop()),
        }
    }
    kept
}

pub fn part_of(time: WallTime, from: WallTime, to: WallTime) -> f64 {
    time.since(from).as_secs_f64() / to.since(from).as_secs_f64().max(1e-9)
}

fn mix(a: &Sample, b: &Sample, time: WallTime) -> Rect {
    let part = part_of(time, a.time, b.time);
    Rect {
        foot: between(a.rect.foot, b.rect.foot, part),
        size: between(a.rect.size, b.rect.size, part),
    }
}

pub fn segments(samples: &[Sample]) -> Vec<Sample> {
    // By pairs on either side, so that steady motion is not shifted.
    let smooth = |at: usize| {
        let Sample { time, rect } = samples[at];
        let pairs = samples[..at]
            .iter()
            .rev()
            .zip(&samples[at + 1..])
            .take_while(|(before, after)| {
                after.time.since(before.time).as_secs_f64() <= 2.0 * SMOOTHING
            });
        let (sum, count) = pairs.fold((rect.values(), 1.0), |(sum, count), (before, after)| {
            let mixed = mix(before, after, time).values();
            (
                std::array::from_fn(|axis| sum[axis] + mixed[axis]),
                count + 1.0,
            )
        });
        Sample {
            time,
            rect: Rect::of(sum.map(|value| value / count)),
        }
    };
    let all: Vec<_> = (0..samples.len()).map(smooth).collect();
    let error = |first: usize, at: usize, last: usize| {
        let (rect, line) = (all[at].rect, mix(&all[first], &all[last], all[at].time));
        distance(rect.foot, line.foot).max(distance(rect.size, line.size) / 2.0)
            / (TOLERANCE * rect.area().sqrt())
    };
    corners(all.len(), error)
        .into_iter()
        .map(|at| all[at])
        .collect()
}

/// `None` before its start and after its end.
pub fn rect_at(path: &[Sample], time: WallTime) -> Option<Rect> {
    let next = path.partition_point(|sample| sample.time < time);
    let after = path.get(next)?;
    if after.time == time {
        Some(after.rect)
    } else {
        Some(mix(&path[next.checked_sub(1)?], after, time))
    }
}

pub fn length(path: &[Point]) -> f64 {
    path.windows(2).map(|step| distance(step[0], step[1])).sum()
}

/// Eight points at even distances along a path, each as two bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape(pub [u8; 16]);

impl Shape {
    /// Paths that are further apart than this are not alike.
    pub const ALIKE: f64 = 0.12;
    /// Nor are those whose ends are, along either axis.
    pub const ENDS: f64 = 0.2;

    pub fn of(path: &[Point]) -> Self {
        let at = |number: usize| {
            let mut left = length(path) * number as f64 / 7.0;
            for step in path.windows(2).filter(|step| step[0] != step[1]) {
                match distance(step[0], step[1]) {
                    long if left <= long => return between(step[0], step[1], left / long),
                    long => left -= long,
                }
            }
            path.last().copied().unwrap_or_default()
        };
        let points: [Point; 8] = std::array::from_fn(at);
        Self(std::array::from_fn(|byte| {
            (points[byte / 2][byte % 2] * 255.0).round() as u8
        }))
    }

    /// Its distance from a path that is like it.
    pub fn likeness(&self, other: &Self) -> Option<f64> {
        let are_ends_near = [0, 1, 14, 15]
            .iter()
            .all(|&byte| self.0[byte].abs_diff(other.0[byte]) <= (Self::ENDS * 255.0) as u8);
        are_ends_near
            .then(|| self.distance(other))
            .filter(|&distance| distance < Self::ALIKE)
    }

    /// The mean distance between their points, as a part of the picture.
    pub fn distance(&self, other: &Self) -> f64 {
        let apart = |(a, b): (&[u8], &[u8])| {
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
                .map(apart)
                .sum::<f32>(),
        ) / (8.0 * 255.0)
    }
}
