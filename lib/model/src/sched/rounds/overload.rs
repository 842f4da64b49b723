//! Who gives way when a disk cannot keep its word: background work, then best effort, then the
//! newest viewers. Recording never does.

use std::collections::BTreeMap;

use super::job::{Class, Job};
use super::usage::Usage;
use crate::device::profile::Profile;
use crate::sched::timing::LEAD;
use crate::{GrantId, Moment, WallTime};

/// What viewers are cut back to, of the time that recording leaves. The rest clears the backlog.
const AFTER_SHEDDING: f64 = 0.85;
/// A slowdown that admission's caution does not cover.
const SLOW: f64 = 1.25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    None,
    BackgroundYields,
    BestEffortYields,
}

#[derive(Clone, Copy, Debug)]
pub struct Viewer {
    pub admitted: WallTime,
    /// The part of the disk's time that its reads take, by the profile.
    pub share: f64,
}

/// The overload state of one disk.
#[derive(Debug)]
pub(super) struct Overload {
    pressure: Pressure,
    viewers: BTreeMap<GrantId, Viewer>,
}

impl Overload {
    pub fn new() -> Self {
        Self {
            pressure: Pressure::None,
            viewers: BTreeMap::new(),
        }
    }

    /// Says what a viewer costs now, or with `None` that it has left.
    pub fn set_viewer(&mut self, grant: GrantId, viewer: Option<Viewer>) {
        match viewer {
            Some(viewer) => self.viewers.insert(grant, viewer),
            None => self.viewers.remove(&grant),
        };
    }

    pub fn pressure(&self) -> Pressure {
        self.pressure
    }

    /// Updates the pressure from the viewers' queued `reads`, and returns the viewers to end.
    pub fn review(
        &mut self,
        mut reads: Vec<&Job>,
        profile: &Profile,
        usage: &Usage,
        now: Moment,
    ) -> Vec<GrantId> {
        let slowdown = usage.slowdown();
        let spare = 1.0 - usage.share(Class::Recording);
        reads.sort_by_key(|job| job.due);
        // The part of the spare time that it takes to have every read done when it is due.
        let (mut work, mut need) = (0.0, 0.0_f64);
        let is_nearly_late = reads
            .iter()
            .any(|job| now < job.due && job.due < now + LEAD / 2);
        for job in reads {
            work += job.cost(profile).as_secs_f64() * slowdown;
            let left = job.due.saturating_sub(now).max(LEAD).as_secs_f64();
            need = need.max(work / (left * spare.max(0.01)));
        }
        self.pressure = match need {
            _ if spare < 0.05 => Pressure::BestEffortYields,
            ..0.88 => Pressure::None,
            ..0.94 => Pressure::BackgroundYields,
            _ => Pressure::BestEffortYields,
        };

        let mut load: f64 = self
            .viewers
            .values()
            .map(|viewer| viewer.share * slowdown)
            .sum();
        // Recording comes in bursts, so a forecast alone may wrong a disk that is keeping its word.
        let is_failing = need > 1.0 && (slowdown > SLOW || is_nearly_late);
        if !is_failing || load <= spare * AFTER_SHEDDING {
            return Vec::new();
        }
        let mut newest: Vec<_> = self
            .viewers
            .iter()
            .filter(|(_, viewer)| viewer.share > 0.0)
            .collect();
        newest.sort_by_key(|(_, viewer)| std::cmp::Reverse(viewer.admitted));
        let too_many = newest.into_iter().take_while(|(_, viewer)| {
            let was_too_much = load > spare * AFTER_SHEDDING;
            load -= viewer.share * slowdown;
            was_too_much
        });
        let shed: Vec<_> = too_many.map(|(&grant, _)| grant).collect();
        self.viewers.retain(|grant, _| !shed.contains(grant));
        shed
    }
}
