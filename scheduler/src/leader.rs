//! A leader's state and background tasks.
//!
//! The election task or the standalone task owns the [`Leader`]. Dropping it aborts the tasks, and
//! the next leader loads its state from the catalog again.

use std::sync::Arc;

use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use tokio::sync::{Mutex, watch};
use tokio_util::task::AbortOnDropHandle;

use crate::catalog::{Catalog, CatalogError};
use crate::copies::{Copier, CopyFiles, Tracked, Tracker};
use crate::grpc::Service;
use crate::state::{self, State};
use crate::{AdminTokenSource, Options, alerts, catch_up};

/// Everything that exists only while this scheduler leads.
pub struct Leader {
    service: Service,
    _tasks: Vec<AbortOnDropHandle<()>>,
}

impl Leader {
    /// Loads the catalog, or creates a cluster in an empty one, and starts the leader's tasks.
    ///
    /// With `files`, the leader also keeps copies of the catalog on the disks.
    pub async fn begin(
        mut catalog: Box<dyn Catalog>,
        options: Options,
        standbys: watch::Receiver<Vec<String>>,
        admin: &AdminTokenSource,
        files: Option<CopyFiles>,
    ) -> Result<Self, CatalogError> {
        let copies = files.map(|files| (Arc::<Tracker>::default(), files));
        let tracker = copies.as_ref().map(|(tracker, _)| tracker.clone());
        if let Some(tracker) = tracker.clone() {
            catalog = Box::new(Tracked { catalog, tracker });
        }
        let mut state = State::load(catalog, options.clone(), standbys, admin).await?;
        state
            .open_audit()
            .await
            .map_err(|status| CatalogError(status.message().into()))?;
        state
            .resume()
            .await
            .map_err(|status| CatalogError(status.message().into()))?;
        options.keyring.set(state.trust().clone());

        let state = Arc::new(Mutex::new(state));
        let channels = options.channels.clone();
        let mut tasks = vec![tokio::spawn(tick(state.clone(), options))];
        if let Some((tracker, files)) = copies {
            tasks.push(tokio::spawn(catch_up::run(state.clone())));
            tasks.push(tokio::spawn(
                Copier::new(state.clone(), tracker, files).run(),
            ));
        }
        Ok(Self {
            service: Service {
                state,
                channels,
                queues: Arc::default(),
                tracker,
                unlocking: Arc::default(),
            },
            _tasks: tasks.into_iter().map(AbortOnDropHandle::new).collect(),
        })
    }

    pub fn service(&self) -> Service {
        self.service.clone()
    }

    /// Stores the rest of the audit log, and stops the leader's tasks.
    pub async fn resign(self) {
        if let Err(status) = self.service.state.lock().await.close_audit().await {
            tracing::error!(
                "the last of the audit log is not stored: {}",
                status.message()
            );
        }
    }
}

/// Runs the leader's periodic work and its alerts.
async fn tick(state: Arc<Mutex<State>>, options: Options) {
    let current_conditions = || async {
        let is_known = state.lock().await.is_warmed_up();
        if is_known {
            Some(alerts::conditions(&state::status(&state).await))
        } else {
            None
        }
    };
    let tick = async {
        loop {
            if let Err(status) = state.lock().await.tick().await {
                tracing::error!("{}", status.message());
            }
            tokio::time::sleep(HEARTBEAT_INTERVAL / 4).await;
        }
    };
    tokio::join!(tick, alerts::watch(options, current_conditions));
}
