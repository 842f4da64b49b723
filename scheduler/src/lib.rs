//! The scheduler: keeps the catalog, knows the nodes, and admits and places streams.
//!
//! No media byte passes through it, and running streams do not need it.

mod admin_recovery;
mod alert_rules;
mod alerts;
mod audit;
pub mod catalog;
mod catch_up;
mod copies;
#[cfg(feature = "etcd")]
mod election;
mod front;
mod leading;
pub mod metrics;
mod service;
mod standalone;
mod state;
mod survey;
mod term;
mod vault;

use std::path::PathBuf;
use std::time::Duration;

use stagger_model::admission::Policy;
use stagger_node::keyring::Keyring;
use stagger_node::webhook::Webhook;
use stagger_rpc::channel::Links;
use stagger_rpc::token::Token;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub use crate::admin_recovery::{RecoveredAdmin, recover_admin};
use crate::catalog::{Catalog, CatalogError};
use crate::copies::Recovery;
pub use crate::copies::{CopyFiles, OwnDisks, RecoveryOptions};
#[cfg(feature = "etcd")]
pub use crate::election::{move_catalog, while_stopped};
use crate::front::{Front, Role};
use crate::leading::Leading;
use crate::standalone::Standalone;
use crate::term::Term;

#[derive(Clone, Debug)]
pub struct Options {
    /// Where others reach this scheduler.
    pub url: String,
    pub policy: Policy,
    /// How long a disk may be away before its footage is rebuilt on the others.
    pub rebuild_after: Duration,
    pub audit_keep: Duration,
    /// Where audit entries wait for the catalog. Without it, they wait in memory.
    pub audit_spool: Option<PathBuf>,
    /// What a new camera or feed has where it is given nothing else.
    pub new_streams: stagger_proto::v1::StreamSettings,
    pub webhooks: Vec<Webhook>,
    /// In place of each alert's own delay.
    pub alert_after: Option<Duration>,
    /// It is given the cluster's tokens as soon as they are known, and whenever they change.
    pub keyring: Keyring,
    /// For calls to other nodes, which go with the token of whoever asked.
    pub links: Links,
}

/// Gives the admin token, if an empty catalog founds a new cluster.
pub type Admin = Box<dyn Fn() -> std::io::Result<Token> + Send + Sync>;

pub struct Scheduler {
    links: Links,
    role: watch::Receiver<Role>,
    stop: CancellationToken,
    task: AbortOnDropHandle<()>,
}

impl Scheduler {
    /// One that has `catalog` to itself and keeps no copies of it, for a cluster that does not last.
    pub async fn embedded(
        catalog: impl Catalog + 'static,
        options: Options,
        admin: Admin,
    ) -> Result<Self, CatalogError> {
        let links = options.links.clone();
        let standbys = watch::channel(Vec::new()).1;
        let leading = Leading::begin(Box::new(catalog), options, standbys, &admin, None).await?;
        let role = watch::channel(Role::Leading(leading.service(), Term::for_life())).1;
        let stop = CancellationToken::new();
        let stopped = stop.clone().cancelled_owned();
        let task = tokio::spawn(async move {
            stopped.await;
            leading.resign().await;
        });
        Ok(Self {
            links,
            role,
            stop,
            task: AbortOnDropHandle::new(task),
        })
    }

    /// The only one of its site, with the catalog in the file at `path`.
    pub async fn on_file(
        path: PathBuf,
        options: Options,
        admin: Admin,
        recovery: RecoveryOptions,
    ) -> Result<Self, CatalogError> {
        let links = options.links.clone();
        let (sender, role) = starting(&options);
        let recovery = Recovery::new(recovery, links.clone(), false);
        let mut standalone = Standalone {
            path,
            options,
            admin,
            recovery,
            role: sender,
        };
        let opened = standalone.start().await?;
        let stop = CancellationToken::new();
        let task = AbortOnDropHandle::new(tokio::spawn(standalone.run(opened, stop.clone())));
        Ok(Self {
            links,
            role,
            stop,
            task,
        })
    }

    /// One of several, of which one leads. It waits for etcd for as long as that takes.
    #[cfg(feature = "etcd")]
    pub fn on_etcd(
        etcd: catalog::Etcd,
        options: Options,
        admin: Admin,
        recovery: RecoveryOptions,
    ) -> Self {
        let links = options.links.clone();
        let (sender, role) = starting(&options);
        let recovery = Recovery::new(recovery, links.clone(), true);
        let candidate = election::Candidate {
            etcd,
            options,
            admin,
            role: sender,
        };
        let stop = CancellationToken::new();
        let task = AbortOnDropHandle::new(tokio::spawn(candidate.run(recovery, stop.clone())));
        Self {
            links,
            role,
            stop,
            task,
        }
    }

    pub fn service(&self) -> Front {
        Front {
            role: self.role.clone(),
            links: self.links.clone(),
        }
    }

    /// Brings the catalog's copies up to date, for a node that is about to close its disks.
    pub async fn flush_copies(&self) {
        let role = self.role.borrow().clone();
        if let Role::Leading(service, _) = role {
            service.flush_copies().await;
        }
    }

    /// Lets a standby lead at once.
    pub async fn stop(self) {
        self.stop.cancel();
        let _ = self.task.await;
    }
}

fn starting(options: &Options) -> (watch::Sender<Role>, watch::Receiver<Role>) {
    let why = "its schedulers are starting; try again".to_owned();
    options.keyring.explain(why.clone());
    watch::channel(Role::Leaderless {
        since: tokio::time::Instant::now(),
        why,
    })
}
