//! What the disks and the archive have reported of removed streams, until the catalog has it.
//!
//! The core owns the [`Erasures`], so that no heartbeat waits for a commit. Nothing is lost with it:
//! a node repeats its report for as long as it is told to erase the stream.

use std::collections::{BTreeMap, BTreeSet};

use stagger_model::{DiskId, StreamId};

use crate::core::catalog::Catalog;
use crate::records::Removed;

/// Somewhere that footage is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Disk(DiskId),
    Archive,
}

/// The unrecorded news of removed streams.
#[derive(Debug, Default)]
pub struct Erasures {
    /// For each stream, whether each place that has reported still has some of it.
    reported: BTreeMap<StreamId, BTreeMap<Place, bool>>,
}

impl Erasures {
    pub fn note_erased(&mut self, stream: StreamId, place: Place) {
        self.reported
            .entry(stream)
            .or_default()
            .insert(place, false);
    }

    /// Notes that `place` has some of an erased stream, as a disk that was once forgotten may.
    pub fn note_leftover(&mut self, stream: StreamId, place: Place) {
        self.reported.entry(stream).or_default().insert(place, true);
    }

    pub fn has_news(&self) -> bool {
        !self.reported.is_empty()
    }

    /// Returns up to `limit` records that the reports change, and forgets those reports.
    pub fn take_records(&mut self, catalog: &Catalog, limit: usize) -> Vec<Removed> {
        let mut records = Vec::new();
        while records.len() < limit
            && let Some((stream, places)) = self.reported.pop_first()
        {
            let nowhere = Removed {
                stream,
                disks: BTreeSet::new(),
                is_in_archive: false,
            };
            let before = catalog.removed().get(&stream).unwrap_or(&nowhere);
            let mut removed = before.clone();
            for (place, has_some) in places {
                match place {
                    Place::Archive => removed.is_in_archive = has_some,
                    Place::Disk(disk) if has_some => _ = removed.disks.insert(disk),
                    Place::Disk(disk) => _ = removed.disks.remove(&disk),
                }
            }
            if removed != *before {
                records.push(removed);
            }
        }
        records
    }
}
