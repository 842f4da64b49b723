//! What became of a load, whether it was real or simulated.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use crate::device::diskbench::percentile;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Tally {
    pub admitted: u32,
    pub refused: u32,
    /// Admitted, and then late at least once, or with frames lost.
    pub stalled: u32,
    /// Admitted, and then ended by overload or by a fault.
    pub ended: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub max: f64,
}

impl Percentiles {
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

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Report {
    pub cameras: Tally,
    pub viewers: Tally,
    /// Of those, the ones whose footage is not popular, if some is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_viewers: Option<Tally>,
    /// From asking to the first frame.
    pub start_up_seconds: Percentiles,
    /// Of all exports together.
    pub export_bytes_per_second: u64,
    pub missed_deadlines: u64,
    /// How often each cause of a refusal or an end came up.
    pub causes: BTreeMap<String, u32>,
}

impl Report {
    pub fn count_cause(&mut self, cause: &str) {
        *self.causes.entry(cause.to_owned()).or_default() += 1;
    }
}
