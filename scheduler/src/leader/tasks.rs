//! A leader's core and background tasks.
//!
//! The election task or the standalone task owns the [`Leader`]. Dropping it aborts the tasks, and
//! the next leader loads its state from the catalog again.

use std::sync::{Arc, Mutex};

use stagger_model::MonoTime;
use stagger_node::keyring::AuthConfig;
use stagger_rpc::random_id;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::actor::{Actor, read_clocks};
use crate::copies::files::CopyFiles;
use crate::copies::tracking::{Tracked, Tracker};
use crate::core::Core;
use crate::core::audit::own_event;
use crate::core::context::Config;
use crate::core::error::Error;
use crate::core::plans::catch_up::{FIRST_RENEWAL_TIMEOUT, begin_catch_up};
use crate::core::plans::tombstones::enforce_tombstones;
use crate::grpc::{Service, decode};
use crate::ops::audit::close_audit;
use crate::ops::copier::Copier;
use crate::ops::keys::Keys;
use crate::ops::leadership::Leadership;
use crate::ops::{catch_up, status, upgrade};
use crate::options::{AdminTokenSource, Options};
use crate::records::audit::{Action, AuditEvent};
use crate::records::{AuditWriter, Record, StaleCause};
use crate::status::alerts;
use crate::store::loading::{Loaded, load, load_catalog};
use crate::store::spool::Spool;
use crate::store::{CatalogError, CatalogStore};

/// Everything that exists only while this scheduler leads.
pub struct Leader {
    leadership: Arc<Leadership>,
    tasks: Vec<AbortOnDropHandle<()>>,
}

impl Leader {
    /// Loads the catalog, or creates a cluster in an empty one, and starts the leader's tasks.
    ///
    /// With `files`, the leader also keeps copies of the catalog on the disks.
    pub async fn begin(
        mut catalog: Box<dyn CatalogStore>,
        options: Options,
        standbys: watch::Receiver<Vec<String>>,
        admin: &AdminTokenSource,
        files: Option<CopyFiles>,
    ) -> Result<Self, CatalogError> {
        let as_catalog_error = |error: Error| CatalogError(error.to_string());
        let config = Config {
            policy: options.policy,
            rebuild_after: options.rebuild_after,
            audit_keep: options.audit_keep,
            new_streams: decode::settings(Some(options.new_streams.clone()))
                .map_err(as_catalog_error)?,
        };
        let tracker = files.is_some().then(Arc::<Tracker>::default);
        if let Some(tracker) = tracker.clone() {
            catalog = Box::new(Tracked { catalog, tracker });
        }
        let store = Arc::<dyn CatalogStore>::from(catalog);
        let Loaded {
            mut stored,
            vault,
            unlogged,
            exposed_urls,
        } = load_catalog(&*store, admin).await?;
        let (spool, spooled) = open_spool(&options);
        stored.spooled = spooled;
        let last_writer = load::<AuditWriter>(&*store, "").await?.pop();
        store
            .commit(vec![
                AuditWriter {
                    url: options.url.clone(),
                }
                .put(),
            ])
            .await?;

        let now = read_clocks();
        let keys = Keys::new(stored.cluster.signing_key.clone(), vault);
        let readopts_until = if stored.must_catch_up {
            now.mono + FIRST_RENEWAL_TIMEOUT
        } else {
            MonoTime::ZERO
        };
        let core = Core::new(stored, config, random_id(), now);
        let (core, deciding, writing) =
            Actor::start(core, store.clone(), spool, options.keyring.clone());
        let leadership = Arc::new(Leadership {
            core,
            store,
            options,
            keys,
            standbys,
            tracker,
            readopts_until,
            observed: Arc::default(),
            snapshot: Mutex::default(),
            node_tokens: Mutex::default(),
            next_routine_survey: Mutex::default(),
        });
        let mut leader = Self {
            leadership: leadership.clone(),
            tasks: Vec::new(),
        };
        leader.spawn(deciding);
        leader.spawn(writing);
        resume(&leadership, last_writer, unlogged)
            .await
            .map_err(as_catalog_error)?;
        leader.spawn(watch_alerts(leadership.clone()));
        leader.spawn(status::keep_snapshot(leadership.clone()));
        leader.spawn(upgrade::run(leadership.clone(), exposed_urls));
        if let Some((tracker, files)) = leadership.tracker.clone().zip(files) {
            leader.spawn(catch_up::run(leadership.clone()));
            leader.spawn(Copier::new(leadership, tracker, files).run());
        }
        Ok(leader)
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.push(AbortOnDropHandle::new(tokio::spawn(task)));
    }

    pub fn service(&self) -> Service {
        Service(self.leadership.clone())
    }

    /// Whether the core has stopped on a broken invariant, and must be loaded again.
    pub fn has_failed(&self) -> bool {
        self.leadership.core.is_closed()
    }

    /// Stores the rest of the audit log, and stops the leader's tasks.
    pub async fn resign(self) {
        if let Err(error) = close_audit(&self.leadership).await {
            tracing::error!("the last of the audit log is not stored: {error}");
        }
    }
}

/// Opens the audit log's spool, and returns the entries that the last leader left in it.
fn open_spool(options: &Options) -> (Spool, Vec<AuditEvent>) {
    let Some(path) = &options.audit_spool else {
        return Default::default();
    };
    let opened = Spool::open(path)
        .inspect_err(|error| tracing::warn!("audit entries wait only in memory: {error}"));
    opened.unwrap_or_default()
}

/// Finishes what the last leader left undone, and then lets callers in.
async fn resume(
    leadership: &Leadership,
    last_writer: Option<AuditWriter>,
    unlogged: Option<StaleCause>,
) -> Result<(), Error> {
    let core = &leadership.core;
    if let Some(AuditWriter { url }) = last_writer {
        let detail = format!(
            "the scheduler at {url} did not stop cleanly, so its last entries of viewing and \
             recording may be missing"
        );
        core.with_state(|state, now| {
            state.record_audit(own_event(Action::Lost, None, None, detail), now)
        })
        .await?;
    }
    core.plan(enforce_tombstones).await?;
    if let Some(cause) = unlogged {
        core.plan(move |_, _| Ok(begin_catch_up(cause))).await?;
    }
    let keyring = leadership.options.keyring.clone();
    core.with_state(move |state, _| keyring.set(AuthConfig::clone(state.catalog.trust())))
        .await
}

async fn watch_alerts(leadership: Arc<Leadership>) {
    let current_conditions = || async {
        let is_known = leadership
            .core
            .with_state(|state, now| state.is_warmed_up(now))
            .await
            .ok()?;
        if !is_known {
            return None;
        }
        Some(alerts::conditions(
            &*status::recent(&leadership).await.ok()?,
        ))
    };
    alerts::watch(leadership.options.clone(), current_conditions).await;
}
