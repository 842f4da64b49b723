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
mod grpc;
mod inventory_scan;
mod leader;
mod leader_proxy;
pub mod metrics;
mod standalone;
mod state;
mod term;
mod vault;

use std::path::PathBuf;
use std::time::Duration;

use stagger_model::admission::AdmissionPolicy;
use stagger_node::keyring::Keyring;
use stagger_node::webhook::Webhook;
use stagger_rpc::channel::ChannelPool;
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
use crate::leader::Leader;
use crate::leader_proxy::{LeaderProxy, Role};
use crate::standalone::Standalone;
use crate::term::Term;

/// A scheduler's configuration.
#[derive(Clone, Debug)]
pub struct Options {
    /// The URL at which other nodes reach this scheduler.
    pub url: String,
    /// The admission policy.
    pub policy: AdmissionPolicy,
    /// How long a disk may be away before its footage is rebuilt on other disks.
    pub rebuild_after: Duration,
    /// How long audit entries are kept.
    pub audit_keep: Duration,
    /// The file that holds audit entries until the catalog has them. If `None`, they wait only in
    /// memory.
    pub audit_spool: Option<PathBuf>,
    /// Default settings for new cameras and feeds.
    pub new_streams: stagger_proto::v1::StreamSettings,
    /// The receivers of alerts.
    pub webhooks: Vec<Webhook>,
    /// Overrides the time for which a condition must last before any alert fires.
    pub alert_after: Option<Duration>,
    /// The node's keyring. The scheduler gives it the cluster's tokens on loading and on each
    /// change.
    pub keyring: Keyring,
    /// Connections to other nodes. Calls on them carry the token of the original caller.
    pub channels: ChannelPool,
}

/// Supplies the first admin token. Called only when a new cluster is created in an empty catalog.
pub type AdminTokenSource = Box<dyn Fn() -> std::io::Result<Token> + Send + Sync>;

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
        catalog: impl Catalog + 'static,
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
        etcd: catalog::Etcd,
        options: Options,
        admin: AdminTokenSource,
        recovery: RecoveryOptions,
    ) -> Self {
        let channels = options.channels.clone();
        let (sender, role) = starting(&options);
        let recovery = Recovery::new(recovery, channels.clone(), true);
        let candidate = election::Candidate {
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
            service.flush_copies().await;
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
