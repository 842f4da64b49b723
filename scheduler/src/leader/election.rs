//! Leader election for schedulers that share an etcd.
//!
//! One task owns the [`Candidate`]. It stands by while another scheduler leads, and leads when it
//! wins the election. If its lease is lost or a write fails, it drops all of the leader's state and
//! starts again with a new session.

use std::time::Duration;

use stagger_rpc::failure_log::FailureLog;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::tasks::Leader;
use crate::copies::files::CopyRecord;
use crate::copies::recovery::Recovery;
use crate::grpc::proxy::Role;
use crate::options::{AdminTokenSource, Options};
use crate::records::{Cluster, MOVING, StoredToken};
use crate::status::alert_rules::{AlertKind, Condition};
use crate::status::alerts;
use crate::store::etcd::{ElectionSession, Etcd};
use crate::store::loading::load;
use crate::store::{CatalogError, CatalogStore, Edit, Embedded, MAX_EDITS};

/// How often a standby checks for a new leader and for changed tokens.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// A scheduler that takes part in the election.
pub struct Candidate {
    pub etcd: Etcd,
    pub options: Options,
    pub admin: AdminTokenSource,
    /// Publishes this scheduler's role to its [`LeaderProxy`](crate::grpc::proxy::LeaderProxy).
    pub role: watch::Sender<Role>,
}

impl Candidate {
    /// Takes part in elections until `stop`, and raises an alert while no scheduler leads.
    pub async fn run(self, mut recovery: Recovery, stop: CancellationToken) {
        let current_conditions = || {
            let why = if let Role::Leaderless { why, .. } = &*self.role.borrow() {
                Some(why.clone())
            } else {
                None
            };
            let condition = why.map(|summary| Condition {
                kind: AlertKind::NoLeader,
                subject: self.options.url.clone(),
                summary,
            });
            std::future::ready(Some(Vec::from_iter(condition)))
        };
        tokio::join!(
            self.run_sessions(&mut recovery, &stop),
            stop.run_until_cancelled(alerts::watch(self.options.clone(), current_conditions))
        );
    }

    /// Opens one election session after another, until `stop`.
    async fn run_sessions(&self, recovery: &mut Recovery, stop: &CancellationToken) {
        const WHAT: &str = "this scheduler cannot lead";
        let mut failure_log = FailureLog::default();
        while let Some(session) = stop
            .run_until_cancelled(self.etcd.open_session(&self.options.url))
            .await
        {
            let why = match session {
                Err(why) => why,
                Ok(session) => {
                    let stopping = CatalogError("it is stopping".into());
                    let campaign = self.campaign(&session, recovery, stop);
                    let why = tokio::select! {
                        why = session.keep_alive() => why,
                        ended = campaign => ended.err().unwrap_or(stopping),
                    };
                    self.set_leaderless(&why);
                    session.leave().await;
                    why
                }
            };
            if !stop.is_cancelled() {
                self.set_leaderless(&why);
                failure_log.failed(WHAT, &why.0);
            }
            stop.run_until_cancelled(sleep(POLL_INTERVAL)).await;
        }
    }

    /// Publishes that no leader is known, keeping the time at which that began.
    fn set_leaderless(&self, why: &CatalogError) {
        let why = format!("no scheduler leads: {why}");
        self.options.keyring.set_waiting_reason(why.clone());
        self.role.send_modify(|role| {
            let since = if let Role::Leaderless { since, .. } = role {
                *since
            } else {
                Instant::now()
            };
            *role = Role::Leaderless { since, why };
        });
    }

    /// Stands by until this scheduler wins the election, and then leads. Returns `Ok` on `stop`.
    async fn campaign(
        &self,
        session: &ElectionSession,
        recovery: &mut Recovery,
        stop: &CancellationToken,
    ) -> Result<(), CatalogError> {
        let mut save_at = Instant::now();
        let mut saving = FailureLog::default();
        let catalog = loop {
            if stop.is_cancelled() {
                return Ok(());
            }
            let leader = match session.try_lead().await? {
                Ok(catalog) => break catalog,
                Err(leader) => leader,
            };
            let keyring = &self.options.keyring;
            let reader = self.etcd.reader();
            if let Some(cluster) = load::<Cluster>(&reader, "").await?.pop()
                && !keyring
                    .auth_config()
                    .is_ok_and(|trust| trust.version == cluster.trust_version)
            {
                keyring.set(cluster.trust(&load::<StoredToken>(&reader, "").await?));
            }
            // Whichever scheduler leads when the catalog is lost must be able to find its copies.
            if save_at <= Instant::now()
                && let Some(record) = load::<CopyRecord>(&reader, "").await?.pop()
            {
                recovery.note_running();
                if let Err(error) = recovery.files().save(record).await {
                    saving.failed(
                        "keeping the key to the catalog's copies",
                        &error.to_string(),
                    );
                }
                save_at = Instant::now() + HEARTBEAT_INTERVAL;
            }
            if !matches!(&*self.role.borrow(), Role::Following(known) if *known == leader) {
                tracing::info!("standing by for the scheduler at {leader}");
                self.role.send_replace(Role::Following(leader));
            }
            sleep(POLL_INTERVAL).await;
        };
        match stop.run_until_cancelled(recovery.prepare(&catalog)).await {
            Some(prepared) => prepared?,
            None => return Ok(()),
        }
        let (standbys, listed) = watch::channel(session.compact_and_list_peers().await?);
        let files = Some(recovery.files().clone());
        let options = self.options.clone();
        let leading = Leader::begin(Box::new(catalog), options, listed, &self.admin, files).await?;
        recovery.note_running();
        self.role
            .send_replace(Role::Leading(leading.service(), session.term().clone()));
        tracing::info!("leading the cluster");
        while stop
            .run_until_cancelled(sleep(HEARTBEAT_INTERVAL))
            .await
            .is_some()
        {
            if leading.has_failed() {
                return Err(CatalogError(
                    "its decisions have stopped on an error".into(),
                ));
            }
            // A failure needs no handling here: if etcd stays unreachable, the term expires.
            if let Ok(urls) = session.compact_and_list_peers().await {
                let _ = standbys.send(urls);
            }
        }
        leading.resign().await;
        Ok(())
    }
}

/// Runs `work` on the catalog in `etcd`, holding the leader key meanwhile. Fails if a scheduler is
/// leading.
pub async fn while_stopped<T>(
    etcd: &Etcd,
    work: impl AsyncFnOnce(&dyn CatalogStore) -> Result<T, CatalogError>,
) -> Result<T, CatalogError> {
    let session = etcd.open_session("http://command.invalid:1").await?;
    let working = async {
        let catalog = session.try_lead().await?.map_err(|leader| {
            CatalogError(format!(
                "the scheduler at {leader} is using that etcd; stop every scheduler, or give an \
                 etcd that no cluster uses"
            ))
        })?;
        work(&catalog).await
    };
    let outcome = tokio::select! {
        outcome = working => outcome,
        why = session.keep_alive() => Err(why),
    };
    session.leave().await;
    outcome
}

/// Copies an embedded catalog into an etcd that has no catalog. Returns the number of entries.
pub async fn move_catalog(from: &Embedded, to: &Etcd) -> Result<usize, CatalogError> {
    let entries = from.list("").await?;
    let ours = load::<Cluster>(from, "").await?.pop();
    let ours = ours
        .ok_or(CatalogError("the catalog is empty; check --data".into()))?
        .id;
    let copy = async |catalog: &dyn CatalogStore| {
        let is_half_moved = !catalog.list(MOVING).await?.is_empty();
        match load::<Cluster>(catalog, "")
            .await?
            .pop()
            .filter(|_| !is_half_moved)
        {
            None => {}
            Some(theirs) if theirs.id == ours && catalog.list("").await? == entries => {
                return Ok(());
            }
            Some(theirs) => {
                let theirs = theirs.id;
                return Err(CatalogError(format!(
                    "that etcd has a catalog of cluster {theirs} already; give an empty one"
                )));
            }
        }
        catalog
            .commit(vec![Edit::DeletePrefix(String::new())])
            .await?;
        // No scheduler loads a catalog while this key is present.
        catalog
            .commit(vec![Edit::Put(MOVING.into(), Vec::new())])
            .await?;
        for chunk in entries.chunks(MAX_EDITS - 1) {
            let puts = chunk
                .iter()
                .cloned()
                .map(|(key, value)| Edit::Put(key, value));
            catalog.commit(puts.collect()).await?;
        }
        catalog
            .commit(vec![Edit::DeletePrefix(MOVING.into())])
            .await
    };
    while_stopped(to, copy).await.map(|()| entries.len())
}
