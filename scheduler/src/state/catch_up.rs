//! A catalog that may lack its last changes, and takes them from the disks by itself.
//!
//! Until a first disk has been asked, it is treated like one from a backup: nothing expires, and no
//! rule changes. The record stays until every disk and the archive have been asked, however long
//! one is away.

use std::collections::HashSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stagger_model::DiskId;
use stagger_proto::ticket::Terms;
use stagger_proto::v1;
use stagger_rpc::now;
use tonic::Status;

use super::tombstones::Tombstones;
use super::{Found, State};
use crate::audit::{Action, Deed};
use crate::catalog::records::{RESTORED, Record, Stream, load};
use crate::catalog::{Catalog, CatalogError};
use crate::copies::tombstones;
use crate::survey::Witnesses;

/// A new scheduler has asked its first disks within this time, if any is running.
const FIRST_SURVEY: Duration = Duration::from_secs(5);
/// Every running recorder has shown its ticket to a new scheduler within this time.
const FIRST_RENEWALS: Duration = Duration::from_secs(30);

/// Why a catalog may lack its last changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Lapse {
    Copy,
    PartialCopy,
    Unwritten,
    Rollback,
}

impl Lapse {
    fn for_audit_log(self) -> &'static str {
        match self {
            Self::Copy => {
                "the catalog was lost and came back from the disks; this log may lack the last minute before that"
            }
            Self::PartialCopy => {
                "the catalog was lost and came back from a partial copy on the disks; this log may lack older entries, and the last minute before that"
            }
            Self::Unwritten => {
                "the scheduler stopped while its catalog could not be written; this log lacks the entries of that time"
            }
            Self::Rollback => {
                "the catalog was older than its copies on the disks; this log lacks the entries in between"
            }
        }
    }
}

/// The catalog's record that it has yet to catch up.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CatchUp {
    /// `None` once the audit log tells of it.
    unlogged: Option<Lapse>,
}

impl CatchUp {
    pub fn after(lapse: Lapse) -> Self {
        Self {
            unlogged: Some(lapse),
        }
    }

    /// Records `lapse` in a catalog that is not loaded yet, unless a recovery has just left another.
    pub async fn record(catalog: &dyn Catalog, lapse: Lapse) -> Result<(), CatalogError> {
        match load::<Self>(catalog, "").await?.pop() {
            Some(Self { unlogged: Some(_) }) => Ok(()),
            _ => catalog.commit(vec![Self::after(lapse).put()]).await,
        }
    }
}

impl Record for CatchUp {
    const PREFIX: &str = "catch-up";

    fn id(&self) -> String {
        String::new()
    }
}

/// What has been asked since this scheduler began to catch up.
#[derive(Debug, Default)]
pub struct Progress {
    disks: HashSet<DiskId>,
    has_asked_archive: bool,
}

impl State {
    pub async fn begin_catch_up(&mut self, lapse: Lapse) -> Result<(), Status> {
        self.resume_catch_up(CatchUp::after(lapse)).await
    }

    /// Goes on with what a catalog that has just been loaded says is unfinished.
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
        if let Some(lapse) = record.unlogged {
            self.catalog
                .commit(vec![CatchUp { unlogged: None }.put()])
                .await?;
            let detail = lapse.for_audit_log().into();
            let deed = Deed::new(now(), "(scheduler)".into(), Action::Changed, detail);
            self.note(deed);
            // Recording must go on, even if the catalog has no room for that entry yet.
            let _ = self.write_audit().await;
        }
        self.catch_up = Some(Progress::default());
        Ok(())
    }

    /// Whether a request had better wait a moment, than meet a catalog that has not asked any disk.
    pub fn is_about_to_catch_up(&self) -> bool {
        self.catch_up.is_some() && self.is_restored && self.leads_since.elapsed() < FIRST_SURVEY
    }

    pub fn may_have_lost_recorders(&self) -> bool {
        self.began_behind && self.leads_since.elapsed() < FIRST_RENEWALS
    }

    /// Has a recorder go on whose grant was among the changes that the catalog has lost.
    pub async fn readopt_recorder(&mut self, ticket: &[u8]) -> Result<(), Status> {
        if !self.may_have_lost_recorders() {
            return Ok(());
        }
        if self.is_about_to_catch_up() {
            return Err(Status::unavailable("the catalog is catching up; try again"));
        }
        let is_new = |grant| !self.leases.contains_key(&grant) && !self.ended.contains_key(&grant);
        if !Terms::grant_of(ticket).is_some_and(is_new) {
            return Ok(());
        }
        let Ok(terms) = Terms::verify(ticket, &self.trust.public_key) else {
            return Ok(());
        };
        let Some(stream) = self.streams.get(&terms.stream) else {
            return Ok(());
        };
        let is_latest = self
            .recording(stream)
            .is_none_or(|other| other.terms.admitted < terms.admitted);
        if terms.writes() && is_latest && stream.recorder != Some(terms.grant) {
            let stream = Stream {
                recorder: Some(terms.grant),
                ..stream.clone()
            };
            self.save_as_they_are(vec![stream]).await?;
        }
        Ok(())
    }

    /// Whether the disks may know of erasures, revocations and rules that the catalog does not.
    pub fn may_be_outdated(&self) -> bool {
        self.is_restored
    }

    /// The disks that have yet to be asked, or else the archive. `None` if there is nothing to do.
    pub fn catch_up_witnesses(&self) -> Option<Witnesses> {
        let progress = self.catch_up.as_ref().filter(|_| self.knows_disks())?;
        let mut witnesses = Witnesses::default();
        for (&disk, (node, url)) in &self.in_service {
            if let Some(links) = self
                .links_to(*node, url)
                .filter(|_| !progress.disks.contains(&disk))
            {
                witnesses.disks.push((disk, url.clone(), links));
            }
        }
        if witnesses.disks.is_empty() && !progress.has_asked_archive {
            witnesses.archive = self.archive.serving().first().and_then(|&(url, id)| {
                let member = self.nodes.values().find(|member| member.node.url == url)?;
                Some((id, url.into(), self.links_to(member.node.id, url)?))
            });
        }
        Some(witnesses)
    }

    pub async fn catch_up_with(&mut self, found: Found) -> Result<(), Status> {
        let answered = found.answered.clone();
        let has_asked_archive = found.archive.is_some() && found.silent.is_empty();
        if !answered.is_empty() || has_asked_archive {
            self.rebuild(found, false, &mut v1::Plan::default()).await?;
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
            .expected()
            .all(|disk| progress.disks.contains(&disk.id));
        let has_any_disk = has_every_disk || !progress.disks.is_empty();
        let is_done = has_every_disk && (progress.has_asked_archive || self.archive.id.is_none());
        // Only `catalog rebuild` ends the caution that follows a restore.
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
