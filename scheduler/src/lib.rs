//! The scheduler: keeps the catalog, knows the nodes, and admits and places streams.
//!
//! No media byte passes through it, and running streams do not need it.

pub mod catalog;
mod service;
mod state;

use std::sync::Arc;

use stagger_model::admission::Policy;
use stagger_proto::auth::{Keyring, Token};
use stagger_proto::node::HEARTBEAT;
use stagger_proto::v1::scheduler_server::SchedulerServer;
use tokio::sync::Mutex;

use crate::catalog::{Catalog, CatalogError};
use crate::service::Service;
use crate::state::State;

/// Starts a scheduler that others reach at `url`, and gives `keyring` the cluster's tokens. It runs
/// for as long as the service that is returned exists.
///
/// An empty catalog founds a new cluster, whose admin token `admin` must give.
pub async fn start(
    catalog: Box<dyn Catalog>,
    url: String,
    policy: Policy,
    keyring: &Keyring,
    admin: impl FnOnce() -> std::io::Result<Token>,
) -> Result<SchedulerServer<Service>, CatalogError> {
    let state = State::load(catalog, url, policy, admin).await?;
    keyring.set(state.trust().clone());
    let state = Arc::new(Mutex::new(state));
    let running = Arc::downgrade(&state);
    tokio::spawn(async move {
        while let Some(state) = running.upgrade() {
            state.lock().await.tick();
            drop(state);
            tokio::time::sleep(HEARTBEAT / 2).await;
        }
    });
    Ok(SchedulerServer::new(Service { state }))
}
