//! The settings of a stream that a request can change.

use stagger_model::footage::scan::Density;
use stagger_model::{BytesPerSecond, Redundancy};

/// The settings that a request changes. `None` leaves a setting as it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub rate: Option<BytesPerSecond>,
    /// Whether `rate` was measured, and not typed.
    pub is_rate_measured: bool,
    pub redundancy: Option<Redundancy>,
    pub scan: Option<Density>,
    // For each of the following limits, `Some(0)` removes the limit.
    pub keep_seconds: Option<u64>,
    pub keep_bytes: Option<u64>,
    pub minimum_seconds: Option<u64>,
    pub archive_after_seconds: Option<u64>,
    pub archive_keep_seconds: Option<u64>,
    pub archives_holds: Option<bool>,
}
