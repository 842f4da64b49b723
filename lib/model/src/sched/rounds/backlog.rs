//! What a disk has yet to read. It is usually well ahead of the least that admission counts on.

use std::collections::HashMap;
use std::time::Duration;

use super::Rounds;
use crate::admission::Policy;
use crate::sched::timing::{Moment, REACH, deadline_round, round_at};

const STEP: Duration = Duration::from_millis(250);

/// For now and each step from now, no less than it takes to finish the viewers' reads that are due
/// by then. The last is for all that the disk has been given.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Backlog(pub Vec<Duration>);

impl Backlog {
    pub fn due_within(&self, time: Duration) -> Duration {
        self.0.get(step_of(time)).copied().unwrap_or(self.total())
    }

    pub fn total(&self) -> Duration {
        self.0.last().copied().unwrap_or_default()
    }
}

fn step_of(time: Duration) -> usize {
    time.min(REACH).as_nanos().div_ceil(STEP.as_nanos()) as usize
}

impl<K: Copy + Ord> Rounds<K> {
    pub fn backlog(&self, now: Moment) -> Backlog {
        let mut sweeps = HashMap::<u64, f64>::new();
        self.reads()
            .for_each(|job| *sweeps.entry(deadline_round(job.due)).or_default() += 1.0);
        let mut steps = Vec::new();
        for job in self.reads() {
            let round = deadline_round(job.due);
            // What is late goes in the order of its time, and shares no sweep.
            let ios = if round <= round_at(now) {
                1.0
            } else {
                sweeps[&round]
            };
            let positioning = Policy::Conservative.positioning(&self.profile, ios) / ios;
            let step = step_of(job.due.saturating_sub(now));
            steps.resize(steps.len().max(step + 1), Duration::ZERO);
            steps[step] += Duration::from_secs_f64(positioning)
                + self.profile.rate_at(job.place).time_for(job.bytes);
        }
        for step in 1..steps.len() {
            steps[step] = steps[step] + steps[step - 1];
        }
        Backlog(steps)
    }
}
