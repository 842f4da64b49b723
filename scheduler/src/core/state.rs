//! The parts of the core, side by side.
//!
//! Each part keeps its own fields private. Decisions that need several parts are the functions in
//! `plans`, which are handed the [`State`].

use std::time::Duration;

use stagger_model::lifecycle::retention_clock::RetentionClock;
use stagger_model::{DiskId, MonoTime, StreamName, WallTime};

use super::admission::Admission;
use super::analytics::Analytics;
use super::archive::Archive;
use super::audit::Audit;
use super::cameras::Cameras;
use super::catalog::Catalog;
use super::context::{Config, Ids, Now};
use super::membership::{DiskReport, Membership, NODE_TIMEOUT};
use super::placement::{Disks, Groups};
use super::recovery::Recovery;
use super::repair::Repair;
use super::retention::clock::Clock;
use super::retention::deletions::Deletions;
use super::retention::erasures::Erasures;
use super::retention::rules::Rules;
use super::retention::usage::Usage;
use super::survival::Survival;
use super::txn::{Change, Txn};
use crate::records::audit::AuditEvent;
use crate::records::{AuditHour, Cluster, StreamDeletions};

/// How long a new leader waits before it trusts its view of the load. Nodes and clients report once
/// a second, so all have reported by then.
const LEADER_WARM_UP: Duration = Duration::from_millis(2500);

/// All that a new leader has read from the store.
pub struct Stored {
    pub cluster: Cluster,
    /// Whether the cluster has only just been created, so that nothing can be running.
    pub is_new: bool,
    /// The records of the core's catalog, as a transaction that would store them.
    pub records: Txn,
    pub clock: Option<RetentionClock>,
    pub deletions: Vec<StreamDeletions>,
    pub audit_hours: Vec<AuditHour>,
    /// The audit entries that the last leader left in the spool.
    pub spooled: Vec<AuditEvent>,
    /// Whether the catalog has yet to catch up with the disks.
    pub must_catch_up: bool,
}

/// The parts that decide what may be deleted.
pub struct Retention {
    pub clock: Clock,
    pub rules: Rules,
    pub usage: Usage,
    pub deletions: Deletions,
    pub erasures: Erasures,
}

/// Everything that the leader knows.
pub struct State {
    pub config: Config,
    pub ids: Ids,
    /// When the term began.
    pub leads_since: MonoTime,
    /// End of the warm-up. Before it, there may be nodes and running streams that have not reported.
    pub warm_up_until: MonoTime,
    pub catalog: Catalog,
    pub membership: Membership,
    pub admission: Admission,
    pub groups: Groups,
    pub cameras: Cameras,
    pub retention: Retention,
    pub repair: Repair,
    pub survival: Survival,
    pub archive: Archive,
    pub analytics: Analytics,
    pub audit: Audit,
    pub recovery: Recovery,
}

impl State {
    /// The state of a leader that has applied none of `stored.records` yet. Those are returned.
    pub(super) fn new(stored: Stored, config: Config, seed: u64, now: Now) -> (Self, Txn) {
        let mut ids = Ids::new(seed);
        let audit = Audit::new(stored.audit_hours, stored.spooled);
        // Revisions are timestamps too.
        let dates = stored
            .records
            .streams()
            .flat_map(|stream| [stream.durable_until, Some(WallTime(stream.revision as i64))]);
        let newest = dates.chain([audit.newest_hour()]).max().flatten();
        let mut changes = stored.records.changes().iter();
        let is_from_backup = changes.any(|change| matches!(change, Change::FromBackup(true)));
        let warm_up = if stored.is_new {
            Duration::ZERO
        } else {
            LEADER_WARM_UP
        };
        let state = Self {
            config,
            leads_since: now.mono,
            warm_up_until: now.mono + warm_up,
            catalog: Catalog::new(stored.cluster),
            membership: Membership::default(),
            admission: Admission::new(config.policy),
            groups: Groups::default(),
            cameras: Cameras::new(ids.draw()),
            retention: Retention {
                clock: Clock::resume(stored.clock, newest, now),
                rules: Rules::default(),
                usage: Usage::default(),
                deletions: Deletions::new(stored.deletions),
                erasures: Erasures::default(),
            },
            repair: Repair::new(now.mono),
            survival: Survival::default(),
            archive: Archive::default(),
            analytics: Analytics::new(ids.draw()),
            audit,
            recovery: Recovery::new(is_from_backup, stored.must_catch_up),
            ids,
        };
        (state, stored.records)
    }

    /// Whether the leader has run for long enough to have heard of every running stream.
    pub fn is_warmed_up(&self, now: Now) -> bool {
        self.warm_up_until <= now.mono
    }

    /// Whether every disk has reported, or has had enough time to.
    pub fn are_disks_known(&self, now: Now) -> bool {
        self.is_warmed_up(now) || self.membership.has_every_disk()
    }

    /// Whether the leader has run for long enough to count a node that never reported as down.
    pub fn can_detect_failures(&self, now: Now) -> bool {
        now.since(self.leads_since) >= NODE_TIMEOUT
    }

    /// The time of the retention clock.
    pub fn retention_time(&self, now: Now) -> WallTime {
        self.retention.clock.time(now)
    }

    /// The disks, as placement sees them.
    pub fn disks(&self) -> Disks<'_> {
        Disks {
            catalog: &self.catalog,
            membership: &self.membership,
            ledger: self.admission.ledger(),
        }
    }

    /// Placement's groups, for changing, beside the disks that they are made of.
    pub fn placement(&mut self) -> (&mut Groups, Disks<'_>) {
        let disks = Disks {
            catalog: &self.catalog,
            membership: &self.membership,
            ledger: self.admission.ledger(),
        };
        (&mut self.groups, disks)
    }

    /// The latest report on `disk` from its node.
    pub fn disk_report(&self, disk: DiskId) -> Option<&DiskReport> {
        self.membership.disk_report(disk, &self.catalog)
    }

    /// The bytes in use on `disk`; 0 if it has not reported.
    pub fn used_bytes(&self, disk: DiskId) -> u64 {
        self.disk_report(disk).map_or(0, |disk| disk.used_bytes)
    }

    /// The bytes that `disk` can take without deleting footage; 0 if it has not reported.
    pub fn spare_bytes(&self, disk: DiskId) -> u64 {
        self.disk_report(disk).map_or(0, |disk| disk.spare_bytes)
    }

    /// Whether the stream `name` or any of its layers has a running recorder.
    pub fn is_recording(&self, name: &StreamName) -> bool {
        let mut family = self.catalog.streams().family(name);
        family.any(|stream| self.admission.recording(stream).is_some())
    }

    /// Whether the catalog lists an archive, or a gateway is running with one.
    pub fn has_archive(&self) -> bool {
        self.catalog.archive().is_some() || self.archive.running().next().is_some()
    }

    /// Fills in the id of the stream that `event` names, which follows it through a rename.
    pub fn identify_stream(&self, event: &mut AuditEvent) {
        let head = event
            .stream
            .as_ref()
            .and_then(|name| self.catalog.streams().find(&name.family()));
        event.stream_id = event.stream_id.or(head.map(|head| head.id));
    }

    /// Queues `event` for the audit log, unless it repeats a recent one. Nobody waits for it.
    pub fn record_audit(&mut self, mut event: AuditEvent, now: Now) {
        self.identify_stream(&mut event);
        self.audit
            .record(event, now.wall, self.retention.clock.time(now));
    }

    /// Has `stream` surveyed for repairs by the nodes that may have its footage.
    pub fn mark_for_repair(&mut self, stream: stagger_model::StreamId, now: Now) {
        if let Some(stream) = self.catalog.streams().get(stream) {
            self.repair
                .mark_stream(stream, &self.catalog, &self.membership, now.mono);
        }
    }
}
