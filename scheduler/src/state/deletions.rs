//! Keeps each stream's record of deletions, and enters those that are not routine in the audit log.
//!
//! [`State`] owns the [`Deletions`]. The disks keep running totals, so a record is stored only
//! rarely: a leader that loads an older one works out the rest from the totals.

use std::collections::HashMap;
use std::time::Duration;

use stagger_model::lifecycle::deletion_record::{Deleted, DeletionRecord};
use stagger_model::types::units::{format_duration, format_size};
use stagger_model::{DiskId, StreamId};
use stagger_node::manifest::format_time;
use stagger_proto::v1;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::audit::Action;
use crate::catalog::MAX_EDITS;
use crate::catalog::records::{Record, StreamDeletions};

/// How long a routine change to a record waits to be stored.
const ROUTINE_DELAY: Duration = Duration::from_secs(6 * 3600);
/// How long any other change waits, so that the disks of one deletion share one audit entry.
const AUDIT_DELAY: Duration = Duration::from_secs(5);
/// Continuing deletion makes at most one audit entry for each stream and reason in this time.
const AUDIT_INTERVAL: Duration = Duration::from_secs(600);

/// A record's changes that the catalog does not have yet.
#[derive(Debug)]
struct Unsaved {
    /// When the record is to be stored.
    due: Instant,
    /// The deletions that are not yet in the audit log, by reason.
    unaudited: DeletionRecord,
}

/// The deletion records of all streams.
#[derive(Debug, Default)]
pub struct Deletions {
    records: HashMap<StreamId, DeletionRecord>,
    unsaved: HashMap<StreamId, Unsaved>,
    audited_at: HashMap<StreamId, Instant>,
}

impl Deletions {
    pub fn new(stored: Vec<StreamDeletions>) -> Self {
        let records = stored
            .into_iter()
            .map(|stored| (stored.stream, stored.record))
            .collect();
        Self {
            records,
            ..Self::default()
        }
    }

    pub fn of(&self, stream: StreamId) -> Option<&DeletionRecord> {
        self.records.get(&stream)
    }

    pub fn forget(&mut self, stream: StreamId) {
        self.records.remove(&stream);
        self.unsaved.remove(&stream);
        self.audited_at.remove(&stream);
    }

    /// Updates a stream's record from the running `totals` that `disk` reports.
    pub fn count(&mut self, stream: StreamId, disk: DiskId, totals: &[v1::Deleted]) {
        for total in totals.iter().filter_map(v1::Deleted::to_model) {
            if let Some(new) = self.records.entry(stream).or_default().count(disk, total) {
                self.plan_saving(stream, new, ROUTINE_DELAY);
            }
        }
    }

    /// Adds a deletion that no disk has a total of, and that must therefore be stored soon.
    pub fn add(&mut self, stream: StreamId, deleted: Deleted) {
        self.records.entry(stream).or_default().add(deleted);
        self.plan_saving(stream, deleted, AUDIT_DELAY);
    }

    /// Schedules the record to be stored within `delay`, or sooner if `new` needs an audit entry.
    fn plan_saving(&mut self, stream: StreamId, new: Deleted, delay: Duration) {
        let now = Instant::now();
        let blank = || Unsaved {
            due: now + delay,
            unaudited: DeletionRecord::default(),
        };
        let unsaved = self.unsaved.entry(stream).or_insert_with(blank);
        unsaved.due = unsaved.due.min(now + delay);
        if !new.reason.is_routine() {
            let earliest = self
                .audited_at
                .get(&stream)
                .map_or(now, |&at| at + AUDIT_INTERVAL);
            unsaved.due = unsaved.due.min(earliest.max(now + AUDIT_DELAY));
            unsaved.unaudited.add(new);
        }
    }
}

impl State {
    /// Stores some of the records that are due, with their audit entries.
    pub(super) async fn save_deletions(&mut self) -> Result<(), Status> {
        let now = Instant::now();
        let due = self
            .deletions
            .unsaved
            .iter()
            .filter(|(_, unsaved)| unsaved.due <= now);
        let streams = Vec::from_iter(due.map(|(&stream, _)| stream).take(MAX_EDITS / 4));
        if streams.is_empty() {
            return Ok(());
        }
        let mut edits = Vec::new();
        for &stream in &streams {
            self.audit_deletions(stream);
            let record = self.deletions.records.entry(stream).or_default();
            record.retain_disks(|disk| self.disks.contains_key(&disk));
            edits.push(
                StreamDeletions {
                    stream,
                    record: record.clone(),
                }
                .put(),
            );
        }
        // Write the audit log first: a crash in between then duplicates an entry rather than losing
        // it.
        self.write_audit().await?;
        self.catalog.commit(edits).await?;
        for stream in streams {
            self.deletions.unsaved.remove(&stream);
        }
        Ok(())
    }

    fn audit_deletions(&mut self, stream: StreamId) {
        let Some(name) = self.streams.get(&stream).map(|stream| stream.name.clone()) else {
            return;
        };
        let Some(unsaved) = self.deletions.unsaved.get_mut(&stream) else {
            return;
        };
        for deleted in std::mem::take(&mut unsaved.unaudited).totals() {
            let detail = format!(
                "{} of footage ({}), up to {}, {}",
                format_duration(deleted.length),
                format_size(deleted.bytes),
                format_time(deleted.until),
                deleted.reason.phrase()
            );
            self.record_own_action(Action::Deleted, &name, None, detail);
            self.deletions.audited_at.insert(stream, Instant::now());
        }
    }
}
