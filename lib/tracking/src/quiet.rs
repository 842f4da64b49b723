//! Finds the footage that a scene's `quiet` rule lets go early: what was analysed, and is near no
//! event.

use std::ops::Range;

use stagger_model::WallTime;
use stagger_model::types::ranges::difference;

use super::scene::Keep;

/// A range of wall time.
pub type Span = Range<WallTime>;

/// The parts of `analysed` that are old enough to go, and are in no event's clip. An event that is
/// yet to be found may begin as much as `unsettled` before `now`.
pub fn quiet_spans(
    keep: &Keep,
    analysed: &[Span],
    events: &[Span],
    unsettled: std::time::Duration,
    now: WallTime,
) -> Vec<Span> {
    let Some(age) = keep.quiet else {
        return Vec::new();
    };
    let latest = (now - unsettled - keep.before.0).min(now - age.0);
    // An event just outside what was analysed would claim footage at its edges.
    let settled: Vec<_> = analysed
        .iter()
        .map(|span| span.start + keep.after.0..(span.end - keep.before.0).min(latest))
        .collect();
    let clips: Vec<_> = events
        .iter()
        .map(|event| event.start - keep.before.0..event.end + keep.after.0)
        .collect();
    difference(&settled, &clips)
}
