//! The mapping between a picture and flat ground.

use stagger_model::Invalid;

use super::geometry::{Point, bounds, distance};

type Matrix = [[f64; 3]; 3];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Homography {
    to_ground: Matrix,
    to_picture: Matrix,
}

/// `None` beyond the horizon, or behind the camera.
fn apply(matrix: &Matrix, [x, y]: Point) -> Option<Point> {
    let [a, b, depth] = matrix.map(|row| row[0] * x + row[1] * y + row[2]);
    (depth > 1e-9).then_some([a / depth, b / depth])
}

/// Moves points to about the unit square round the origin, and back, for the sake of precision.
fn normalising(points: impl Iterator<Item = Point> + Clone) -> [Matrix; 2] {
    let ([low, high], count) = (bounds(points.clone()), points.clone().count() as f64);
    let ([x, y], scale) = (
        [0, 1].map(|axis| points.clone().map(|point| point[axis]).sum::<f64>() / count),
        distance(low, high),
    );
    [
        [
            [1.0 / scale, 0.0, -x / scale],
            [0.0, 1.0 / scale, -y / scale],
            [0.0, 0.0, 1.0],
        ],
        [[scale, 0.0, x], [0.0, scale, y], [0.0, 0.0, 1.0]],
    ]
}

fn times(a: &Matrix, b: &Matrix) -> Matrix {
    a.map(|row| [0, 1, 2].map(|column| (0..3).map(|at| row[at] * b[at][column]).sum()))
}

fn inverse(m: &Matrix) -> Option<Matrix> {
    let minor = |r: usize, c: usize| {
        m[(r + 1) % 3][(c + 1) % 3] * m[(r + 2) % 3][(c + 2) % 3]
            - m[(r + 1) % 3][(c + 2) % 3] * m[(r + 2) % 3][(c + 1) % 3]
    };
    let determinant: f64 = (0..3).map(|column| m[0][column] * minor(0, column)).sum();
    (determinant.abs() > 1e-6)
        .then(|| [0, 1, 2].map(|row| [0, 1, 2].map(|column| minor(column, row) / determinant)))
}

/// Gauss-Jordan elimination. The last column is the right-hand side.
fn solve(mut rows: [[f64; 9]; 8]) -> Option<[f64; 8]> {
    for at in 0..8 {
        let best = (at..8).max_by(|&a, &b| rows[a][at].abs().total_cmp(&rows[b][at].abs()))?;
        rows.swap(at, best);
        let pivot = Some(rows[at][at]).filter(|pivot| pivot.abs() > 1e-9)?;
        let unit = rows[at].map(|value| value / pivot);
        rows = rows.map(|row| std::array::from_fn(|column| row[column] - row[at] * unit[column]));
        rows[at] = unit;
    }
    Some(rows.map(|row| row[8]))
}

impl Homography {
    /// By least squares, from places in the picture and where each is on the ground.
    pub fn fit(pairs: &[(Point, Point)]) -> Result<Self, Invalid> {
        let fitted = || {
            let (picture, ground) = (
                normalising(pairs.iter().map(|pair| pair.0)),
                normalising(pairs.iter().map(|pair| pair.1)),
            );
            let mut normal = [[0.0; 9]; 8];
            for &(from, to) in pairs {
                let ([x, y], [u, v]) = (apply(&picture[0], from)?, apply(&ground[0], to)?);
                for row in [
                    [x, y, 1.0, 0.0, 0.0, 0.0, -u * x, -u * y, u],
                    [0.0, 0.0, 0.0, x, y, 1.0, -v * x, -v * y, v],
                ] {
                    normal = std::array::from_fn(|a| {
                        std::array::from_fn(|b| normal[a][b] + row[a] * row[b])
                    });
                }
            }
            let [a, b, c, d, e, f, g, h] = solve(normal)?;
            let middle = [[a, b, c], [d, e, f], [g, h, 1.0]];
            let fitted = Self {
                to_ground: times(&times(&ground[1], &middle), &picture[0]),
                to_picture: times(&times(&picture[1], &inverse(&middle)?), &ground[0]),
            };
            // Points in the wrong order fold the ground over its own horizon.
            pairs
                .iter()
                .all(|&(from, to)| {
                    fitted.to_ground(from).is_some()
                        && fitted
                            .to_picture(to)
                            .is_some_and(|back| distance(back, from) < 0.05)
                })
                .then_some(fitted)
        };
        fitted().filter(|_| pairs.len() >= 4).ok_or(Invalid("the ground's points do not fit a flat ground; give four or more that are spread out, with no three in a line, and check each pair".into()))
    }

    pub fn to_ground(&self, picture: Point) -> Option<Point> {
        apply(&self.to_ground, picture)
    }

    pub fn to_picture(&self, ground: Point) -> Option<Point> {
        apply(&self.to_picture, ground)
    }
}
