//! The video analysis of SfinX, from bounding boxes on: tracks, their fusion across cameras,
//! events, and aiming a camera that follows an object. It does no IO.
//!
//! Image coordinates are fractions of the frame, from its top left. Ground coordinates are metres.

mod engine;
pub mod events;
pub mod follow;
mod fusion;
pub mod geometry;
mod homography;
mod kalman;
mod output;
pub mod quiet;
pub mod scene;
mod tracker;
pub mod trajectory;

use pathfinding::kuhn_munkres::kuhn_munkres_min;
use pathfinding::matrix::Matrix;

pub use self::engine::Engine;
pub use self::homography::Homography;
pub use self::output::{EventUpdate, ObjectPath, Output, Track, Waypoint};
pub use self::tracker::{Detection, FrameDetections};

/// Pairs rows with columns at the least total cost, by the Hungarian algorithm. A pair whose cost
/// is `None`, or 1 or more, is never made.
fn assign(
    rows: usize,
    columns: usize,
    cost: impl Fn(usize, usize) -> Option<f64>,
) -> Vec<(usize, usize)> {
    /// The integer weight of a cost of 1, which is that of leaving a row unpaired.
    const UNPAIRED: i64 = 1_000_000;
    if rows == 0 || columns == 0 {
        return Vec::new();
    }
    let weight = |(row, column)| {
        // The algorithm needs at least as many columns as rows, so the matrix is padded.
        if column >= columns {
            return UNPAIRED;
        }
        match cost(row, column) {
            Some(cost) if cost.is_finite() => (cost.min(1.0) * UNPAIRED as f64) as i64,
            _ => UNPAIRED,
        }
    };
    let weights = Matrix::from_fn(rows, columns.max(rows), weight);
    let (_total, column_of_row) = kuhn_munkres_min(&weights);
    column_of_row
        .into_iter()
        .enumerate()
        .filter(|&pair| weights[pair] < UNPAIRED)
        .collect()
}

#[cfg(test)]
mod tests;
