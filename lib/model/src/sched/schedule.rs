//! Turns a viewer's timetable into deadlines and jobs for one disk.
//!
//! A device manager keeps one [`ViewerSchedule`] for each viewer of each disk, and drops it when the
//! viewer leaves. Nothing here can fail.

use std::ops::Range;

use crate::MonoTime;
use crate::device::profile::DiskPosition;
use crate::sched::prefetch::ReadCoalescer;
use crate::sched::rounds::{IoClass, Job};
use crate::sched::timing::{FIRST_READ_WINDOW, STARTUP_WINDOW, Timetable, release};

/// Computes the deadlines of one viewer's runs on one disk.
#[derive(Clone, Copy, Debug)]
pub struct ViewerSchedule {
    start: MonoTime,
    timetable: Timetable,
    coalescer: ReadCoalescer,
}

impl ViewerSchedule {
    /// A schedule whose `timetable` counts from `start`, for a viewer with this prefetch `depth`.
    pub fn new(start: MonoTime, timetable: Timetable, depth: u32) -> Self {
        Self {
            start,
            timetable,
            coalescer: ReadCoalescer::new(depth),
        }
    }

    /// The deadlines of the viewer's next run on this disk. `blocks` count from the timetable's
    /// first block, and `lap` is the run's lap round the ring.
    pub fn next_run(&mut self, lap: u64, blocks: Range<u64>) -> RunDeadlines {
        let first = self.timetable.first + self.timetable.step * blocks.start as f64;
        let read_due = self
            .coalescer
            .read_due(lap, self.timetable.due(blocks.start));
        RunDeadlines {
            start: self.start,
            timetable: Timetable {
                first,
                ..self.timetable
            },
            first_read: self.timetable.first_read(blocks),
            read_due: self.start + read_due,
        }
    }
}

/// When a viewer needs the blocks of one run.
#[derive(Clone, Copy, Debug)]
pub struct RunDeadlines {
    /// When the viewer's playback starts.
    start: MonoTime,
    /// The timetable from the run's first block on.
    timetable: Timetable,
    /// How many of the run's blocks belong to the viewer's first read.
    first_read: usize,
    /// When the read that includes the run is due.
    read_due: MonoTime,
}

impl RunDeadlines {
    /// The earliest time at which the disk may read the run.
    pub fn release(&self) -> MonoTime {
        release(self.read_due)
    }

    /// Whether the run is read early, together with the run before it.
    pub fn is_prefetch(&self) -> bool {
        self.read_due < self.start + self.timetable.due(0)
    }

    /// These deadlines, postponed for a client that asked only `now`. Asking late must not put a
    /// client ahead of others.
    pub fn asked_at(self, now: MonoTime) -> Self {
        let notice = self.read_due.saturating_sub(self.start).min(STARTUP_WINDOW);
        let late = (now + notice).saturating_sub(self.read_due);
        Self {
            start: self.start + late,
            read_due: self.read_due + late,
            ..self
        }
    }

    /// The job that is left once `delivered` blocks have been read.
    pub fn job(&self, delivered: usize, place: DiskPosition, bytes: u64) -> Job {
        let class = if delivered < self.first_read {
            IoClass::FirstRead
        } else {
            IoClass::Playback
        };
        // Start-up reads go in order of admission, as admission assumed.
        let is_startup = self.read_due < self.start + STARTUP_WINDOW;
        Job {
            class,
            place,
            bytes,
            due: if is_startup {
                self.start
            } else {
                self.read_due
            },
        }
    }

    /// Whether block `index` of the run has missed its deadline, if it is read only `now`.
    pub fn is_late(&self, index: usize, now: MonoTime) -> bool {
        self.start + self.timetable.due(index as u64).max(FIRST_READ_WINDOW) < now
    }
}
