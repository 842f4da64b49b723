//! SfinX's analysis, from boxes on: tracks, their fusion across cameras, events, and a camera that follows.
//!
//! Places in a picture are fractions of it, from its top left. Those on the ground are metres.

mod engine;
pub mod events;
pub mod follow;
mod found;
mod fusion;
pub mod geometry;
mod homography;
mod kalman;
pub mod quiet;
pub mod scene;
mod tracker;
pub mod trajectory;

use pathfinding::kuhn_munkres::kuhn_munkres_min;
use pathfinding::matrix::Matrix;

pub use self::engine::Engine;
pub use self::found::{Found, Track};
pub use self::homography::Homography;
pub use self::tracker::{Detection, Seen};

/// Pairs rows with columns at the least cost in all. A pair with no cost, or one of 1 or more, is never made.
fn assign(
    rows: usize,
    columns: usize,
    cost: impl Fn(usize, usize) -> Option<f64>,
) -> Vec<(usize, usize)> {
    const UNPAIRED: i64 = 1_000_000;
    if rows == 0 || columns == 0 {
        return Vec::new();
    }
    let weigh = |(row, column)| {
        (column < columns)
            .then(|| cost(row, column))
            .flatten()
            .filter(|cost| cost.is_finite())
            .map_or(UNPAIRED, |cost| (cost.min(1.0) * UNPAIRED as f64) as i64)
    };
    let weights = Matrix::from_fn(rows, columns.max(rows), weigh);
    kuhn_munkres_min(&weights)
        .1
        .into_iter()
        .enumerate()
        .filter(|&pair| weights[pair] < UNPAIRED)
        .collect()
}

#[cfg(test)]
mod tests;
