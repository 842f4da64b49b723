//! Notices requests that the archive does not answer.
//!
//! A request that hangs returns no error to report. So the backend notes each one here while it
//! runs, and the uploader's reports ask whether any is overdue. An upload gets longer once the
//! network is known to be slow.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_model::BytesPerSecond;
use stagger_rpc::lock;
use tokio::time::Instant;

/// A request that carries little data is overdue after this long.
pub const STALL_THRESHOLD: Duration = Duration::from_secs(20);
/// An upload is never overdue sooner than this.
const MIN_UPLOAD_TIME: Duration = Duration::from_secs(40);
/// An upload is overdue once it has taken this many times as long as the last one suggests.
const UPLOAD_MARGIN: u32 = 3;
/// An upload of fewer bytes says more about the network's latency than about its speed.
const MIN_MEASURED_BYTES: u64 = 1 << 20;

#[derive(Debug, Default)]
struct State {
    /// When each running request will be overdue, by its number.
    due: HashMap<u64, Instant>,
    /// How many requests have begun, which numbers them.
    requests: u64,
    /// The rate of the last upload that was large enough to measure.
    upload_rate: Option<BytesPerSecond>,
}

/// The deadlines of the running requests. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Stalls(Arc<Mutex<State>>);

/// A request that is being watched, until this is dropped.
pub struct Running<'a> {
    stalls: &'a Stalls,
    number: u64,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        lock(&self.stalls.0).due.remove(&self.number);
    }
}

impl Stalls {
    /// Notes a request that should be answered within `allowed`.
    pub fn begin(&self, allowed: Duration) -> Running<'_> {
        let state = &mut *lock(&self.0);
        state.requests += 1;
        state.due.insert(state.requests, Instant::now() + allowed);
        Running {
            stalls: self,
            number: state.requests,
        }
    }

    /// Whether any running request is overdue.
    pub fn is_stalled(&self) -> bool {
        let now = Instant::now();
        lock(&self.0).due.values().any(|&due| due <= now)
    }

    /// How long an upload of `bytes` may take before it is overdue.
    pub fn upload_time(&self, bytes: u64) -> Duration {
        let rate = lock(&self.0).upload_rate;
        let expected = rate.map_or(0.0, |rate| bytes as f64 / rate.0.max(1) as f64);
        MIN_UPLOAD_TIME.max(Duration::from_secs_f64(expected) * UPLOAD_MARGIN)
    }

    /// Updates the expected rate from an upload of `bytes` that has succeeded.
    pub fn measure_upload(&self, bytes: u64, took: Duration) {
        if bytes >= MIN_MEASURED_BYTES {
            let took = took.max(Duration::from_millis(1));
            lock(&self.0).upload_rate = Some(BytesPerSecond::of(bytes, took));
        }
    }
}
