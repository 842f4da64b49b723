//! The reads that a disk has yet to do. A disk is usually well ahead of the minimum that admission
//! assumes.

use std::collections::HashMap;
use std::time::Duration;

use super::job::Job;
use crate::MonoTime;
use crate::device::profile::Profile;
use crate::sched::timing::{REQUEST_AHEAD, deadline_round, round_at};

/// The time resolution of a [`Backlog`].
const STEP: Duration = Duration::from_millis(250);

/// Upper bounds on the time to finish the viewers' reads that are due by now, and by each further
/// quarter of a second. The last entry covers every queued read.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Backlog(pub Vec<Duration>);

impl Backlog {
    /// Sums the time of the queued `reads` by when they are due, on a disk with this `profile`.
    pub(super) fn of(reads: &[&Job], profile: &Profile, now: MonoTime) -> Self {
        let mut ios_by_round = HashMap::<u64, f64>::new();
        for job in reads {
            *ios_by_round.entry(deadline_round(job.due)).or_default() += 1.0;
        }
        let mut steps = Vec::new();
        for job in reads {
            let round = deadline_round(job.due);
            // Late reads go in order of their deadlines, so they share no sweep.
            let ios = if round <= round_at(now) {
                1.0
            } else {
                ios_by_round[&round]
            };
            // The worst case, as conservative admission counts it: a full rotation for each IO.
            let positioning = profile.positioning(ios, ios) / ios;
            let step = step_of(job.due.saturating_sub(now));
            steps.resize(steps.len().max(step + 1), Duration::ZERO);
            steps[step] += Duration::from_secs_f64(positioning)
                + profile.rate_at(job.place).time_for(job.bytes);
        }
        for step in 1..steps.len() {
            steps[step] = steps[step] + steps[step - 1];
        }
        Self(steps)
    }

    /// The time to finish the reads that are due within `time` from now.
    pub fn due_within(&self, time: Duration) -> Duration {
        self.0.get(step_of(time)).copied().unwrap_or(self.total())
    }

    /// The time to finish all queued reads.
    pub fn total(&self) -> Duration {
        self.0.last().copied().unwrap_or_default()
    }
}

/// The index of the [`Backlog`] entry that covers `time` from now.
fn step_of(time: Duration) -> usize {
    time.min(REQUEST_AHEAD).as_nanos().div_ceil(STEP.as_nanos()) as usize
}
