//! Which footage may go early: what was analysed, and is near no event.

use std::ops::Range;

use stagger_model::WallTime;
use stagger_model::types::ranges::without;

use super::scene::Keep;

pub type Span = Range<WallTime>;

/// An event that is yet to be found may reach back by `unsettled`, before the end of what was analysed.
pub fn quiet(
    keep: &Keep,
    analysed: &[Span],
    events: &[Span],
    unsettled: std::time::Duration,
    now: WallTime,
) -> Vec<Span> {
    let Some(age) = keep.quiet else {
        return Vec::new();
    };
    let settled: Vec<_> = analysed
        .iter()
        .map(|span| {
            span.start + keep.after.0
                ..(span.end - keep.before.0)
                    .min(now - unsettled - keep.before.0)
                    .min(now - age.0)
        })
        .collect();
    without(
        &settled,
        &events
            .iter()
            .map(|event| event.start - keep.before.0..event.end + keep.after.0)
            .collect::<Vec<_>>(),
    )
}
