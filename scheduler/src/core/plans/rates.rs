//! Raises the rate of a camera that was measured while little moved.
//!
//! A running recording is booked at what it sends in any case. The stored rate is what the camera is
//! given after a restart, and what minimums and the gateways' room are worked out from.

use stagger_model::BytesPerSecond;

use super::saving::save;
use crate::core::admission::Progress;
use crate::core::request::{Attempt, Plan, Planned, Scope};
use crate::core::state::State;
use crate::core::txn::Txn;
use crate::records::Stream;

/// A rate is raised once the camera's mean is this many times as high, so that it is seldom stored.
const MIN_GROWTH: f64 = 1.2;
/// Maximum streams that are saved in one transaction.
const MAX_STREAMS: usize = 16;

/// The rate that `stream` should have according to its `progress`; `None` if its own will do.
pub fn raised_rate(stream: &Stream, progress: Progress) -> Option<BytesPerSecond> {
    let mean = progress.rates?.mean;
    (stream.has_following_rate() && mean > stream.rate.times(MIN_GROWTH)).then_some(mean)
}

/// Stores the rates of some cameras that have outgrown theirs. One that cannot be stored now is noted
/// again at its next renewal.
pub fn save_rates(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    let mut txn = Txn::default();
    for id in state.cameras.take_outgrown(MAX_STREAMS) {
        if let Some(known) = state.catalog.streams().get(id)
            && let Some(lease) = state.admission.recording(known)
            && let Some(rate) = raised_rate(known, lease.report.progress)
            && attempt.try_claim_anew(Scope::Family(known.name.family()))
        {
            let stream = Stream {
                rate,
                ..Stream::clone(known)
            };
            save(state, &mut txn, stream, attempt.now)?;
        }
    }
    Ok(Plan::commit(txn))
}
