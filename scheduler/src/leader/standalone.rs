//! A scheduler whose catalog is a local file.
//!
//! One task owns the [`Standalone`]. It leads for as long as the file is intact. If the file is
//! damaged, it ends the term, renames the file, and recovers the catalog from the copies on the
//! disks.

use std::path::PathBuf;
use std::time::Duration;

use stagger_rpc::failure_log::FailureLog;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::tasks::Leader;
use crate::copies::recovery::Recovery;
use crate::grpc::proxy::Role;
use crate::options::{AdminTokenSource, Options};
use crate::records::StaleCause;
use crate::store::loading::mark_stale;
use crate::store::term::Term;
use crate::store::{CatalogError, Embedded};

/// How often to retry a recovery that is waiting, or a file that could not be written.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// The only scheduler of a site.
pub struct Standalone {
    pub path: PathBuf,
    pub options: Options,
    pub admin: AdminTokenSource,
    pub recovery: Recovery,
    pub role: watch::Sender<Role>,
}

/// An open catalog, and its leader once that has started.
pub struct Opened {
    catalog: Embedded,
    /// Whether the previous scheduler stopped with commits that were not stored.
    was_behind: bool,
    leading: Option<(Leader, Term)>,
}

impl Standalone {
    /// Opens the catalog and leads at once, unless a recovery must wait for disks. Fails only on
    /// errors that waiting cannot fix.
    pub async fn start(&mut self) -> Result<Opened, CatalogError> {
        let mut opened = self.open().await?;
        match self.recovery.prepare(&opened.catalog).await {
            Ok(()) => self.lead(&mut opened).await?,
            Err(why) => self.set_leaderless(&why),
        }
        Ok(opened)
    }

    /// Opens the catalog file. A damaged file is renamed first, and an empty one takes its place.
    async fn open(&self) -> Result<Opened, CatalogError> {
        let path = self.path.clone();
        let open = move || {
            if let Some(why) = Embedded::find_damage(&path) {
                let new_path = Embedded::move_aside(&path).map_err(|error| {
                    CatalogError(format!("cannot rename {}: {error}", path.display()))
                })?;
                tracing::error!(
                    "the catalog is damaged ({why}), and is now {}; no footage is touched",
                    new_path.display()
                );
            }
            Embedded::open_to_serve(&path)
        };
        let opened = tokio::task::spawn_blocking(open).await;
        let (catalog, was_behind) = opened.map_err(|error| CatalogError(error.to_string()))??;
        Ok(Opened {
            catalog,
            was_behind,
            leading: None,
        })
    }

    async fn lead(&mut self, opened: &mut Opened) -> Result<(), CatalogError> {
        let catalog = &opened.catalog;
        if opened.was_behind {
            mark_stale(catalog, StaleCause::Unwritten).await?;
            catalog.clear_mark();
        }
        let leading = Leader::begin(
            Box::new(catalog.clone()),
            self.options.clone(),
            watch::channel(Vec::new()).1,
            &self.admin,
            Some(self.recovery.files().clone()),
        )
        .await?;
        self.recovery.note_running();
        let term = Term::unlimited();
        self.role
            .send_replace(Role::Leading(leading.service(), term.clone()));
        opened.leading = Some((leading, term));
        Ok(())
    }

    /// Publishes that this scheduler cannot lead, keeping the time at which that began.
    fn set_leaderless(&self, why: &CatalogError) {
        self.options.keyring.set_waiting_reason(why.0.clone());
        self.role.send_modify(|role| {
            let since = if let Role::Leaderless { since, .. } = role {
                *since
            } else {
                Instant::now()
            };
            *role = Role::Leaderless {
                since,
                why: why.0.clone(),
            };
        });
    }

    /// Supervises the catalog until `stop`, and then stores whatever still waits in memory.
    pub async fn run(mut self, opened: Opened, stop: CancellationToken) {
        const WHAT: &str = "the scheduler cannot start";
        let mut opened = Some(opened);
        let mut failure_log = FailureLog::default();
        while stop.run_until_cancelled(sleep(RETRY_DELAY)).await.is_some() {
            if let Some(Err(why)) = stop.run_until_cancelled(self.step(&mut opened)).await {
                failure_log.failed(WHAT, &why.0);
                self.set_leaderless(&why);
            }
        }
        if let Some(Opened {
            catalog,
            leading: Some((leading, _)),
            ..
        }) = opened
        {
            leading.resign().await;
            let _ = catalog.store_deferred().await;
        }
    }

    /// Takes the next step towards leading on an intact file.
    async fn step(&mut self, slot: &mut Option<Opened>) -> Result<(), CatalogError> {
        if let Some(damaged) = slot.take_if(|opened| opened.catalog.is_damaged()) {
            self.set_leaderless(&CatalogError(
                "the catalog is damaged, and is being replaced".into(),
            ));
            if let Some((_, term)) = damaged.leading {
                term.end();
            }
        }
        let opened = match slot {
            Some(opened) => opened,
            None => slot.insert(self.open().await?),
        };
        if let Some((_, term)) = opened.leading.take_if(|(leader, _)| leader.has_failed()) {
            term.end();
        }
        if opened.leading.is_some() {
            // A failure shows in the status, or as damage at the next step.
            let _ = opened.catalog.store_deferred().await;
            return Ok(());
        }
        self.recovery.prepare(&opened.catalog).await?;
        self.lead(opened).await
    }
}
