//! The perspective mapping between a camera's image and flat ground.

use stagger_model::Invalid;

use super::geometry::{Point, bounds, distance};

type Matrix = [[f64; 3]; 3];

/// The mapping between a camera's image and the ground, in both directions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Homography {
    to_ground: Matrix,
    to_image: Matrix,
}

/// Maps a point through `matrix`; `None` if it is beyond the horizon, or behind the camera.
fn apply(matrix: &Matrix, [x, y]: Point) -> Option<Point> {
    let [a, b, depth] = matrix.map(|row| row[0] * x + row[1] * y + row[2]);
    (depth > 1e-9).then_some([a / depth, b / depth])
}

/// The matrix that moves `points` to about the unit square around the origin, and its inverse.
/// Fitting there is more precise.
fn normalization(points: impl Iterator<Item = Point> + Clone) -> [Matrix; 2] {
    let [low, high] = bounds(points.clone());
    let count = points.clone().count() as f64;
    let [x, y] = [0, 1].map(|axis| points.clone().map(|point| point[axis]).sum::<f64>() / count);
    let scale = distance(low, high);
    [
        [
            [1.0 / scale, 0.0, -x / scale],
            [0.0, 1.0 / scale, -y / scale],
            [0.0, 0.0, 1.0],
        ],
        [[scale, 0.0, x], [0.0, scale, y], [0.0, 0.0, 1.0]],
    ]
}

fn multiply(a: &Matrix, b: &Matrix) -> Matrix {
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

/// Solves eight linear equations by Gauss-Jordan elimination. The last column is the right-hand
/// side.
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
    /// Fits the mapping by least squares, to pairs of a point in the image and its place on the
    /// ground.
    pub fn fit(pairs: &[(Point, Point)]) -> Result<Self, Invalid> {
        // Points in the wrong order fold the ground over its own horizon.
        let maps_back = |fitted: &Self| {
            pairs.iter().all(|&(image, ground)| {
                fitted.to_ground(image).is_some()
                    && fitted
                        .to_image(ground)
                        .is_some_and(|back| distance(back, image) < 0.05)
            })
        };
        match Self::least_squares(pairs) {
            Some(fitted) if pairs.len() >= 4 && maps_back(&fitted) => Ok(fitted),
            _ => Err(Invalid(
                "the ground's points do not fit a flat ground; give four or more that are spread \
                 out, with no three in a line, and check each pair"
                    .into(),
            )),
        }
    }

    /// Solves the normal equations of the direct linear transform; `None` if they are degenerate.
    fn least_squares(pairs: &[(Point, Point)]) -> Option<Self> {
        let [normalize_image, restore_image] = normalization(pairs.iter().map(|&(image, _)| image));
        let [normalize_ground, restore_ground] =
            normalization(pairs.iter().map(|&(_, ground)| ground));
        let mut normal = [[0.0; 9]; 8];
        for &(image, ground) in pairs {
            let [x, y] = apply(&normalize_image, image)?;
            let [u, v] = apply(&normalize_ground, ground)?;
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
        let normalized = [[a, b, c], [d, e, f], [g, h, 1.0]];
        Some(Self {
            to_ground: multiply(&multiply(&restore_ground, &normalized), &normalize_image),
            to_image: multiply(
                &multiply(&restore_image, &inverse(&normalized)?),
                &normalize_ground,
            ),
        })
    }

    /// The place on the ground that a point of the image shows; `None` beyond the horizon.
    pub fn to_ground(&self, image: Point) -> Option<Point> {
        apply(&self.to_ground, image)
    }

    /// The point of the image that shows a place on the ground; `None` behind the camera.
    pub fn to_image(&self, ground: Point) -> Option<Point> {
        apply(&self.to_image, ground)
    }
}
