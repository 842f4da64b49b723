//! The scheduler: keeps the catalog, knows the nodes, and admits and places streams.
//!
//! No media byte passes through it, and running streams do not need it.

mod actor;
mod copies;
mod core;
mod grpc;
mod leader;
mod ops;
mod options;
mod records;
mod status;
pub mod store;

use std::path::PathBuf;

use stagger_rpc::channel::ChannelPool;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub use crate::copies::files::CopyFiles;
use crate::copies::recovery::Recovery;
pub use crate::copies::recovery::{OwnDisks, RecoveryOptions};
use crate::grpc::proxy::{LeaderProxy, Role};
#[cfg(feature = "etcd")]
pub use crate::leader::election::{move_catalog, while_stopped};
use crate::leader::standalone::Standalone;
use crate::leader::tasks::Leader;
pub use crate::ops::admin_recovery::{RecoveredAdmin, recover_admin};
pub use crate::options::{AdminTokenSource, Options};
pub use crate::status::metrics;
use crate::store::term::Term;
use crate::store::{CatalogError, CatalogStore};

/// A running scheduler. Dropping it aborts its tasks; [`Self::stop`] ends them cleanly.
pub struct Scheduler {
    channels: ChannelPool,
    role: watch::Receiver<Role>,
    stop: CancellationToken,
    task: AbortOnDropHandle<()>,
}

impl Scheduler {
    /// Starts a scheduler for a temporary cluster. It is the only user of `catalog`, and keeps no
    /// copies of it on the disks.
    pub async fn embedded(
        catalog: impl CatalogStore + 'static,
        options: Options,
        admin: AdminTokenSource,
    ) -> Result<Self, CatalogError> {
        let channels = options.channels.clone();
        let (_, standbys) = watch::channel(Vec::new());
        let leading = Leader::begin(Box::new(catalog), options, standbys, &admin, None).await?;
        let (_, role) = watch::channel(Role::Leading(leading.service(), Term::unlimited()));
        let stop = CancellationToken::new();
        let stopped = stop.clone().cancelled_owned();
        let task = tokio::spawn(async move {
            stopped.await;
            leading.resign().await;
        });
        Ok(Self {
            channels,
            role,
            stop,
            task: AbortOnDropHandle::new(task),
        })
    }

    /// Starts the only scheduler of a site, with its catalog in the file at `path`.
    pub async fn on_file(
        path: PathBuf,
        options: Options,
        admin: AdminTokenSource,
        recovery: RecoveryOptions,
    ) -> Result<Self, CatalogError> {
        let channels = options.channels.clone();
        let (sender, role) = starting(&options);
        let recovery = Recovery::new(recovery, channels.clone(), false);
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
            channels,
            role,
            stop,
            task,
        })
    }

    /// Starts one of several schedulers that elect a leader through `etcd`. It waits in the
    /// background for as long as etcd is unreachable.
    #[cfg(feature = "etcd")]
    pub fn on_etcd(
        etcd: store::Etcd,
        options: Options,
        admin: AdminTokenSource,
        recovery: RecoveryOptions,
    ) -> Self {
        let channels = options.channels.clone();
        let (sender, role) = starting(&options);
        let recovery = Recovery::new(recovery, channels.clone(), true);
        let candidate = leader::election::Candidate {
            etcd,
            options,
            admin,
            role: sender,
        };
        let stop = CancellationToken::new();
        let task = AbortOnDropHandle::new(tokio::spawn(candidate.run(recovery, stop.clone())));
        Self {
            channels,
            role,
            stop,
            task,
        }
    }

    /// The gRPC service to add to the node's server.
    pub fn service(&self) -> LeaderProxy {
        LeaderProxy {
            role: self.role.clone(),
            channels: self.channels.clone(),
        }
    }

    /// Brings the catalog's copies up to date. Call it before the node closes its disks.
    pub async fn flush_copies(&self) {
        let role = self.role.borrow().clone();
        if let Role::Leading(service, _) = role {
            ops::copying::flush_copies(&service.0).await;
        }
    }

    /// Stops the scheduler and gives up its leadership, so that a standby can take over at once.
    pub async fn stop(self) {
        self.stop.cancel();
        let _ = self.task.await;
    }
}

/// Creates the role channel of a scheduler that knows no leader yet.
fn starting(options: &Options) -> (watch::Sender<Role>, watch::Receiver<Role>) {
    let why = "its schedulers are starting; try again".to_owned();
    options.keyring.set_waiting_reason(why.clone());
    watch::channel(Role::Leaderless {
        since: tokio::time::Instant::now(),
        why,
    })
}
