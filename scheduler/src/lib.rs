//! The scheduler: keeps the catalog, knows the nodes, and admits and places streams.
//!
//! No media byte passes through it, and running streams do not need it.

mod alerts;
pub mod catalog;
#[cfg(feature = "etcd")]
mod election;
mod front;
pub mod metrics;
mod service;
mod state;
mod survey;
mod term;
mod vault;

use std::sync::Arc;
use std::time::Duration;

use stagger_model::admission::Policy;
use stagger_proto::auth::Token;
use stagger_proto::keyring::Keyring;
use stagger_proto::link::Links;
use stagger_proto::node::HEARTBEAT;
use stagger_proto::v1::scheduler_server::SchedulerServer;
use stagger_proto::webhook::Webhook;
use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::catalog::{Catalog, CatalogError};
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
    pub audit_keep: Duration,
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
    pub async fn embedded(
        catalog: impl Catalog + 'static,
        options: Options,
        admin: Admin,
    ) -> Result<Self, CatalogError> {
        let links = options.links.clone();
        let state =
            State::load(Box::new(catalog), options, watch::channel(Vec::new()).1, &admin).await?;
        let ((service, leading), stop) = (lead(state), CancellationToken::new());
        let stopped = stop.clone().cancelled_owned();
        let task = tokio::spawn(async move {
            stopped.await;
            leading.resign().await;
        });
        let role = watch::channel(Role::Leading(service, Term::for_life())).1;
        Ok(Self { links, role, stop, task: AbortOnDropHandle::new(task) })
    }

    /// One of several, of which one leads. It waits for etcd for as long as that takes.
    #[cfg(feature = "etcd")]
    pub fn on_etcd(etcd: catalog::Etcd, options: Options, admin: Admin) -> Self {
        let why = "its schedulers are starting; try again".to_owned();
        options.keyring.explain(why.clone());
        let (sender, role) =
            watch::channel(Role::Leaderless { since: tokio::time::Instant::now(), why });
        let links = options.links.clone();
        let candidate = election::Candidate { etcd, options, admin, role: sender };
        let stop = CancellationToken::new();
        Self {
            links,
            role,
            task: AbortOnDropHandle::new(tokio::spawn(candidate.run(stop.clone()))),
            stop,
        }
    }

    pub fn service(&self) -> Front {
        Front { role: self.role.clone(), links: self.links.clone() }
    }

    /// Lets a standby lead at once.
    pub async fn stop(self) {
        self.stop.cancel();
        drop(self.task.await);
    }
}

/// The work of a leader, which ends when this is dropped.
struct Leading {
    state: Arc<Mutex<State>>,
    _ticking: AbortOnDropHandle<()>,
}

impl Leading {
    async fn resign(self) {
        if let Err(status) = self.state.lock().await.write_audit().await {
            tracing::error!("the last of the audit log is not stored: {}", status.message());
        }
    }
}

fn lead(state: State) -> (SchedulerServer<Service>, Leading) {
    let options = state.options().clone();
    options.keyring.set(state.trust().clone());
    let state = Arc::new(Mutex::new(state));
    let service = SchedulerServer::new(Service {
        state: state.clone(),
        links: options.links.clone(),
        queues: Arc::default(),
    });
    let leading = state.clone();
    let ticking = tokio::spawn(async move {
        let look = || async {
            let is_known = state.lock().await.knows_load();
            if is_known { Some(alerts::conditions(&state::status(&state).await)) } else { None }
        };
        let tick = async {
            loop {
                if let Err(status) = state.lock().await.tick().await {
                    tracing::error!("{}", status.message());
                }
                tokio::time::sleep(HEARTBEAT / 4).await;
            }
        };
        tokio::join!(tick, alerts::watch(options, look));
    });
    (service, Leading { state: leading, _ticking: AbortOnDropHandle::new(ticking) })
}
