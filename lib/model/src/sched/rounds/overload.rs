//! Decides who yields when a disk cannot meet its deadlines: background work, then best effort,
//! then the newest viewers. Recording never yields.

use std::collections::BTreeMap;

use super::job::{IoClass, Job};
use super::usage::DiskUtilization;
use crate::device::profile::Profile;
use crate::sched::timing::READ_LEAD;
use crate::{GrantId, MonoTime, WallTime};

/// The fraction of the time left by recording that viewers are cut back to. The rest clears the
/// backlog.
const LOAD_AFTER_SHEDDING: f64 = 0.85;
/// A disk that takes more than this multiple of its profile's time is slower than admission allows
/// for.
const MAX_TOLERATED_SLOWDOWN: f64 = 1.25;

/// Which low-priority classes must yield to admitted streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    None,
    /// Background work stops.
    BackgroundYields,
    /// Background work stops, and best effort loses its guaranteed share.
    BestEffortYields,
}

/// The load that one viewer puts on a disk.
#[derive(Clone, Copy, Debug)]
pub struct ViewerLoad {
    /// When the viewer was admitted. The newest viewers are ended first.
    pub admitted: WallTime,
    /// The fraction of the disk's time that the viewer's reads take, by the profile.
    pub share: f64,
}

/// The overload state of one disk.
#[derive(Debug)]
pub(super) struct Overload {
    pressure: Pressure,
    viewers: BTreeMap<GrantId, ViewerLoad>,
}

impl Overload {
    pub fn new() -> Self {
        Self {
            pressure: Pressure::None,
            viewers: BTreeMap::new(),
        }
    }

    /// Sets the load of the viewer with this `grant`, or with `None` removes the viewer.
    pub fn set_viewer(&mut self, grant: GrantId, viewer: Option<ViewerLoad>) {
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
        usage: &DiskUtilization,
        now: MonoTime,
    ) -> Vec<GrantId> {
        let slowdown = usage.slowdown();
        let spare = 1.0 - usage.share(IoClass::Recording);
        reads.sort_by_key(|job| job.due);
        // `need` is the fraction of the spare time that it takes to finish every read on time.
        let mut work = 0.0;
        let mut need = 0.0_f64;
        let is_nearly_late = reads
            .iter()
            .any(|job| now < job.due && job.due < now + READ_LEAD / 2);
        for job in reads {
            work += job.cost(profile).as_secs_f64() * slowdown;
            let left = job.due.saturating_sub(now).max(READ_LEAD).as_secs_f64();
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
        // Recording comes in bursts, so the forecast alone could condemn a disk that meets its
        // deadlines.
        let is_failing = need > 1.0 && (slowdown > MAX_TOLERATED_SLOWDOWN || is_nearly_late);
        if !is_failing || load <= spare * LOAD_AFTER_SHEDDING {
            return Vec::new();
        }
        let mut newest: Vec<_> = self
            .viewers
            .iter()
            .filter(|(_, viewer)| viewer.share > 0.0)
            .collect();
        newest.sort_by_key(|(_, viewer)| std::cmp::Reverse(viewer.admitted));
        let mut shed = Vec::new();
        for (&grant, viewer) in newest {
            if load > spare * LOAD_AFTER_SHEDDING {
                load -= viewer.share * slowdown;
                shed.push(grant);
            } else {
                break;
            }
        }
        self.viewers.retain(|grant, _| !shed.contains(grant));
        shed
    }
}
