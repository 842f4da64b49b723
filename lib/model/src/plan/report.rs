//! The results of running a load, real or simulated.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use crate::device::diskbench::percentile;

/// How many cameras, or viewers, had each outcome.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct StreamCounts {
    pub admitted: u32,
    pub refused: u32,
    /// Streams that were admitted, and then were late at least once or lost frames.
    pub stalled: u32,
    /// Streams that were admitted, and then ended by overload or by a fault.
    pub ended: u32,
}

/// The distribution of a measurement.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub max: f64,
}

impl Percentiles {
    /// The percentiles of `times`, in seconds.
    pub fn seconds(times: &[Duration]) -> Self {
        let at = |share| percentile(times.iter().copied(), share).as_secs_f64();
        Self {
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            max: at(1.0),
        }
    }
}

/// The results of a benchmark or a simulation.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Report {
    pub cameras: StreamCounts,
    pub viewers: StreamCounts,
    /// The subset of `viewers` whose footage is not popular, if some footage is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_viewers: Option<StreamCounts>,
    /// The time from a viewer's request to its first frame.
    pub start_up_seconds: Percentiles,
    /// The throughput of all exports together.
    pub export_bytes_per_second: u64,
    pub missed_deadlines: u64,
    /// How often each cause of a refusal or an end came up.
    pub causes: BTreeMap<String, u32>,
}

impl Report {
    /// Counts one refusal or end with this `cause`.
    pub fn count_cause(&mut self, cause: &str) {
        *self.causes.entry(cause.to_owned()).or_default() += 1;
    }
}
