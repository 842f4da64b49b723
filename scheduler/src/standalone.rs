//! The life of a scheduler that has its catalog in a file: it leads for as long as that file is
//! sound, and replaces it from the disks when it is not.

use std::path::PathBuf;
use std::time::Duration;

use stagger_rpc::failure_log::Outage;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::catalog::{CatalogError, Embedded};
use crate::copies::Recovery;
use crate::front::Role;
use crate::leading::Leading;
use crate::state::{CatchUp, Lapse};
use crate::term::Term;
use crate::{Admin, Options};

/// How often it tries a recovery that must wait, or a file that could not be written.
const RETRY_DELAY: Duration = Duration::from_secs(1);

pub struct Standalone {
    pub path: PathBuf,
    pub options: Options,
    pub admin: Admin,
    pub recovery: Recovery,
    pub role: watch::Sender<Role>,
}

/// An open catalog, with the work on it once that has begun.
pub struct Opened {
    catalog: Embedded,
    /// Whether the last scheduler left commits unstored.
    was_behind: bool,
    leading: Option<(Leading, Term)>,
}

impl Standalone {
    /// Leads at once, unless a recovery must wait for disks. An error is one that no waiting mends.
    pub async fn start(&mut self) -> Result<Opened, CatalogError> {
        let mut opened = self.open().await?;
        match self.recovery.prepare(&opened.catalog).await {
            Ok(()) => self.lead(&mut opened).await?,
            Err(why) => self.explain(&why),
        }
        Ok(opened)
    }

    async fn open(&self) -> Result<Opened, CatalogError> {
        let path = self.path.clone();
        let open = move || {
            if let Some(why) = Embedded::damage(&path) {
                let aside = Embedded::set_aside(&path).map_err(|error| {
                    CatalogError(format!("cannot rename {}: {error}", path.display()))
                })?;
                tracing::error!(
                    "the catalog is damaged ({why}), and is now {}; no footage is touched",
                    aside.display()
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
            CatchUp::record(catalog, Lapse::Unwritten).await?;
            catalog.clear_mark();
        }
        let leading = Leading::begin(
            Box::new(catalog.clone()),
            self.options.clone(),
            watch::channel(Vec::new()).1,
            &self.admin,
            Some(self.recovery.files().clone()),
        )
        .await?;
        self.recovery.note_running();
        let term = Term::for_life();
        self.role
            .send_replace(Role::Leading(leading.service(), term.clone()));
        opened.leading = Some((leading, term));
        Ok(())
    }

    fn explain(&self, why: &CatalogError) {
        self.options.keyring.explain(why.0.clone());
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

    pub async fn run(mut self, opened: Opened, stop: CancellationToken) {
        const WHAT: &str = "the scheduler cannot start";
        let mut opened = Some(opened);
        let mut outage = Outage::default();
        while stop.run_until_cancelled(sleep(RETRY_DELAY)).await.is_some() {
            if let Some(Err(why)) = stop.run_until_cancelled(self.tend(&mut opened)).await {
                outage.failed(WHAT, &why.0);
                self.explain(&why);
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

    /// Takes the next step towards leading on a sound file.
    async fn tend(&mut self, slot: &mut Option<Opened>) -> Result<(), CatalogError> {
        if let Some(damaged) = slot.take_if(|opened| opened.catalog.is_damaged()) {
            self.explain(&CatalogError(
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
        if opened.leading.is_some() {
            // A failure shows in status, or as damage at the next step.
            let _ = opened.catalog.store_deferred().await;
            return Ok(());
        }
        self.recovery.prepare(&opened.catalog).await?;
        self.lead(opened).await
    }
}
