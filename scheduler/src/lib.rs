//! The scheduler: keeps the catalog, knows the nodes, and admits and places streams.
//!
//! No media byte passes through it, and running streams do not need it.

pub mod catalog;
#[cfg(feature = "etcd")]
mod election;
mod front;
pub mod metrics;
mod service;
mod state;
mod survey;
mod term;

use std::sync::Arc;
use std::time::Duration;

use stagger_model::admission::Policy;
use stagger_proto::auth::{Keyring, Token};
use stagger_proto::link::Links;
use stagger_proto::node::HEARTBEAT;
use stagger_proto::v1::scheduler_server::SchedulerServer;
use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::catalog::{CatalogError, Embedded};
#[cfg(feature = "etcd")]
pub use crate::election::move_catalog;
use crate::front::{Front, Role};
use crate::service::Service;
use crate::state::State;
use crate::term::Term;

#[derive(Clone, Debug)]
pub struct Options {
    /// Where others reach this scheduler.
    pub url: String,
    pub policy: Policy,
    /// How long a disk may be away before its footage is rebuilt on the others.
    pub rebuild_after: Duration,
}

/// Gives the admin token, if an empty catalog founds a new cluster.
pub type Admin = Box<dyn Fn() -> std::io::Result<Token> + Send + Sync>;

/// A running scheduler. It gives its keyring the cluster's tokens as soon as it knows them.
pub struct Scheduler {
    role: watch::Receiver<Role>,
    stop: CancellationToken,
    task: AbortOnDropHandle<()>,
}

impl Scheduler {
    pub async fn embedded(
        catalog: Embedded,
        options: Options,
        keyring: &Keyring,
        admin: Admin,
    ) -> Result<Self, CatalogError> {
        let state =
            State::load(Box::new(catalog), options, watch::channel(Vec::new()).1, &admin).await?;
        let ((service, ticking), stop) = (lead(state, keyring), CancellationToken::new());
        let stopped = stop.clone().cancelled_owned();
        let task = tokio::spawn(async move {
            stopped.await;
            drop(ticking);
        });
        let role = watch::channel(Role::Leading(service, Term::for_life())).1;
        Ok(Self { role, stop, task: AbortOnDropHandle::new(task) })
    }

    /// One of several, of which one leads. It waits for etcd for as long as that takes.
    #[cfg(feature = "etcd")]
    pub fn on_etcd(etcd: catalog::Etcd, options: Options, keyring: &Keyring, admin: Admin) -> Self {
        let why = "its schedulers are starting; try again".to_owned();
        keyring.explain(why.clone());
        let (sender, role) =
            watch::channel(Role::Leaderless { since: tokio::time::Instant::now(), why });
        let candidate =
            election::Candidate { etcd, options, keyring: keyring.clone(), admin, role: sender };
        let stop = CancellationToken::new();
        Self { role, task: AbortOnDropHandle::new(tokio::spawn(candidate.run(stop.clone()))), stop }
    }

    pub fn service(&self) -> Front {
        Front { role: self.role.clone(), links: Links::anonymous() }
    }

    /// Lets a standby lead at once.
    pub async fn stop(self) {
        self.stop.cancel();
        drop(self.task.await);
    }
}

fn lead(state: State, keyring: &Keyring) -> (SchedulerServer<Service>, AbortOnDropHandle<()>) {
    keyring.set(state.trust().clone());
    let state = Arc::new(Mutex::new(state));
    let service = SchedulerServer::new(Service { state: state.clone() });
    let ticking = tokio::spawn(async move {
        loop {
            if let Err(status) = state.lock().await.tick().await {
                tracing::error!("{}", status.message());
            }
            tokio::time::sleep(HEARTBEAT / 4).await;
        }
    });
    (service, AbortOnDropHandle::new(ticking))
}
