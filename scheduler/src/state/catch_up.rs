//! Brings a catalog that may lack its latest changes up to date from the disks.
//!
//! Until the first disk has been scanned, the catalog is treated like one from a backup: nothing
//! expires, and no rule changes. The [`CatchUp`] record stays until every disk and the archive have
//! been scanned, however long one is away. [`State`] holds the [`Progress`] in memory, so a new
//! leader scans everything again.

use std::collections::HashSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stagger_model::DiskId;
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_rpc::now;
use tonic::Status;

use super::tombstones::Tombstones;
use super::{Inventory, State};
use crate::audit::{Action, AuditEvent};
use crate::catalog::records::{RESTORED, Record, Stream, load};
use crate::catalog::{Catalog, CatalogError};
use crate::copies::tombstones;
use crate::inventory_scan::ScanSources;

/// How long requests wait for a new leader's first scan of the disks.
const FIRST_SCAN_TIMEOUT: Duration = Duration::from_secs(5);
/// Every running recorder has presented its ticket to a new leader within this time.
const FIRST_RENEWAL_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a catalog may lack its latest changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StaleCause {
    /// The catalog was recovered from a copy on the disks.
    Copy,
    /// The catalog was recovered from a copy that lacks part of the audit log or of the takes.
    PartialCopy,
    /// The scheduler stopped with commits that were only in memory.
    Unwritten,
    /// The catalog is older than its copies on the disks.
    Rollback,
}

impl StaleCause {
    fn for_audit_log(self) -> &'static str {
        match self {
            Self::Copy => {
                "the catalog was lost and came back from the disks; this log may lack the last \
                 minute before that"
            }
            Self::PartialCopy => {
                "the catalog was lost and came back from a partial copy on the disks; this log \
                 may lack older entries, and the last minute before that"
            }
            Self::Unwritten => {
                "the scheduler stopped while its catalog could not be written; this log lacks \
                 the entries of that time"
            }
            Self::Rollback => {
                "the catalog was older than its copies on the disks; this log lacks the entries \
                 in between"
            }
        }
    }
}

/// The record that the catalog has yet to catch up with the disks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CatchUp {
    /// The cause, until it has been entered in the audit log.
    unlogged: Option<StaleCause>,
}

impl CatchUp {
    pub fn after(cause: StaleCause) -> Self {
        Self {
            unlogged: Some(cause),
        }
    }

    /// Stores the record in a catalog that is not loaded yet, unless one with an unlogged cause is
    /// there already.
    pub async fn record(catalog: &dyn Catalog, cause: StaleCause) -> Result<(), CatalogError> {
        match load::<Self>(catalog, "").await?.pop() {
            Some(Self { unlogged: Some(_) }) => Ok(()),
            _ => catalog.commit(vec![Self::after(cause).put()]).await,
        }
    }
}

impl Record for CatchUp {
    const PREFIX: &str = "catch-up";

    fn id(&self) -> String {
        String::new()
    }
}

/// Which sources have been scanned since this leader began to catch up.
#[derive(Debug, Default)]
pub struct Progress {
    disks: HashSet<DiskId>,
    has_asked_archive: bool,
}

impl State {
    pub async fn begin_catch_up(&mut self, cause: StaleCause) -> Result<(), Status> {
        self.resume_catch_up(CatchUp::after(cause)).await
    }

    /// Resumes what a newly loaded catalog marks as unfinished: enforcing tombstones, and catching
    /// up.
    pub async fn resume(&mut self) -> Result<(), Status> {
        self.tombstones = Tombstones::new(tombstones::load(&*self.catalog).await?);
        self.enforce_tombstones().await?;
        if let Some(record) = load::<CatchUp>(&*self.catalog, "").await?.pop() {
            self.resume_catch_up(record).await?;
            self.is_restored = true;
            self.began_behind = true;
        }
        Ok(())
    }

    async fn resume_catch_up(&mut self, record: CatchUp) -> Result<(), Status> {
        if let Some(cause) = record.unlogged {
            self.catalog
                .commit(vec![CatchUp { unlogged: None }.put()])
                .await?;
            let detail = cause.for_audit_log().into();
            let event = AuditEvent::new(now(), "(scheduler)".into(), Action::Changed, detail);
            self.record_audit(event);
            // Recording must continue even if the catalog has no space for this entry yet.
            let _ = self.write_audit().await;
        }
        self.catch_up = Some(Progress::default());
        Ok(())
    }

    /// Whether requests should wait briefly, because a stale catalog has not scanned any disk yet.
    pub fn is_about_to_catch_up(&self) -> bool {
        self.catch_up.is_some()
            && self.is_restored
            && self.leads_since.elapsed() < FIRST_SCAN_TIMEOUT
    }

    /// Whether a running recorder may still turn up whose grant the stale catalog does not have.
    pub fn may_have_lost_recorders(&self) -> bool {
        self.began_behind && self.leads_since.elapsed() < FIRST_RENEWAL_TIMEOUT
    }

    /// Restores the grant in `ticket` as its stream's recorder, if that grant was among the changes
    /// that the catalog lost.
    pub async fn readopt_recorder(&mut self, ticket: &[u8]) -> Result<(), Status> {
        if !self.may_have_lost_recorders() {
            return Ok(());
        }
        if self.is_about_to_catch_up() {
            return Err(Status::unavailable("the catalog is catching up; try again"));
        }
        let is_new = |grant| !self.leases.contains_key(&grant) && !self.ended.contains_key(&grant);
        if !TicketClaims::grant_of(ticket).is_some_and(is_new) {
            return Ok(());
        }
        let Ok(claims) = TicketClaims::verify(ticket, &self.trust.public_key) else {
            return Ok(());
        };
        let Some(stream) = self.streams.get(&claims.stream) else {
            return Ok(());
        };
        let is_latest = self
            .recording(stream)
            .is_none_or(|other| other.claims.admitted_at < claims.admitted_at);
        if claims.allows_writing() && is_latest && stream.recorder != Some(claims.grant) {
            let stream = Stream {
                recorder: Some(claims.grant),
                ..stream.clone()
            };
            self.save_verbatim(vec![stream]).await?;
        }
        Ok(())
    }

    /// Whether the disks may know of erasures, revocations and rules that the catalog does not.
    pub fn may_be_outdated(&self) -> bool {
        self.is_restored
    }

    /// The disks that have yet to be scanned or, once there are none, the archive. Returns `None`
    /// if no catch-up is due.
    pub fn catch_up_sources(&self) -> Option<ScanSources> {
        let progress = self.catch_up.as_ref().filter(|_| self.are_disks_known())?;
        let mut sources = ScanSources::default();
        for (&disk, (node, url)) in &self.in_service {
            if !progress.disks.contains(&disk)
                && let Some(channels) = self.channels_to(*node, url)
            {
                sources.disks.push((disk, url.clone(), channels));
            }
        }
        if sources.disks.is_empty() && !progress.has_asked_archive {
            sources.archive = self.archive.serving().first().and_then(|&(url, id)| {
                let member = self.nodes.values().find(|member| member.node.url == url)?;
                Some((id, url.into(), self.channels_to(member.node.id, url)?))
            });
        }
        Some(sources)
    }

    /// Adds the result of a scan to the catalog, and ends the catch-up once everything has been
    /// scanned.
    pub async fn catch_up_with(&mut self, inventory: Inventory) -> Result<(), Status> {
        let answered = inventory.answered.clone();
        let has_asked_archive = inventory.archive.is_some() && inventory.unresponsive.is_empty();
        if !answered.is_empty() || has_asked_archive {
            self.rebuild(inventory, false, &mut v1::Plan::default())
                .await?;
        }
        let Some(progress) = &mut self.catch_up else {
            return Ok(());
        };
        progress.disks.extend(answered);
        progress.has_asked_archive |= has_asked_archive;

        let Some(progress) = &self.catch_up else {
            return Ok(());
        };
        let has_every_disk = self
            .expected_disks()
            .all(|disk| progress.disks.contains(&disk.id));
        let has_any_disk = has_every_disk || !progress.disks.is_empty();
        let is_done = has_every_disk && (progress.has_asked_archive || self.archive.id.is_none());
        // After a restore from a backup, only `catalog rebuild` lifts the restrictions.
        if self.is_restored && has_any_disk && self.catalog.list(RESTORED).await?.is_empty() {
            self.trust_catalog_again();
        }
        if is_done {
            self.catalog.commit(vec![CatchUp::delete("")]).await?;
            self.catch_up = None;
            tracing::info!("the catalog has caught up with the disks");
        }
        Ok(())
    }
}
