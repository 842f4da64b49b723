//! A scheduler's life on etcd: it stands by, leads when it can, and stands by again when it must.

use std::time::Duration;

use stagger_rpc::failure_log::Outage;
use stagger_rpc::scheduler_client::HEARTBEAT;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::alert_rules::{Condition, Kind};
use crate::catalog::etcd::{Etcd, Seat};
use crate::catalog::records::{Cluster, MOVING, StoredToken, load};
use crate::catalog::{Catalog, CatalogError, Edit, Embedded, MOST_EDITS};
use crate::copies::{CopyRecord, Recovery};
use crate::front::Role;
use crate::leading::Leading;
use crate::{Admin, Options, alerts};

/// A standby learns of a new leader and of changed tokens within this time.
const POLL: Duration = Duration::from_millis(200);

pub struct Candidate {
    pub etcd: Etcd,
    pub options: Options,
    pub admin: Admin,
    pub role: watch::Sender<Role>,
}

impl Candidate {
    pub async fn run(self, mut recovery: Recovery, stop: CancellationToken) {
        let look = || {
            let why = if let Role::Leaderless { why, .. } = &*self.role.borrow() {
                Some(why.clone())
            } else {
                None
            };
            let condition = why.map(|summary| Condition {
                kind: Kind::NoLeader,
                subject: self.options.url.clone(),
                summary,
            });
            std::future::ready(Some(Vec::from_iter(condition)))
        };
        tokio::join!(
            self.take_seats(&mut recovery, &stop),
            stop.run_until_cancelled(alerts::watch(self.options.clone(), look))
        );
    }

    async fn take_seats(&self, recovery: &mut Recovery, stop: &CancellationToken) {
        const WHAT: &str = "this scheduler cannot lead";
        let mut outage = Outage::default();
        while let Some(seat) = stop
            .run_until_cancelled(self.etcd.seat(&self.options.url))
            .await
        {
            let why = match seat {
                Err(why) => why,
                Ok(seat) => {
                    let why = tokio::select! {
                        why = seat.keep_alive() => why,
                        ended = self.stand(&seat, recovery, stop) => ended.err().unwrap_or(CatalogError("it is stopping".into())),
                    };
                    self.set_leaderless(&why);
                    seat.leave().await;
                    why
                }
            };
            if !stop.is_cancelled() {
                self.set_leaderless(&why);
                outage.failed(WHAT, &why.0);
            }
            stop.run_until_cancelled(sleep(POLL)).await;
        }
    }

    fn set_leaderless(&self, why: &CatalogError) {
        let why = format!("no scheduler leads: {why}");
        self.options.keyring.explain(why.clone());
        self.role.send_modify(|role| {
            let since = if let Role::Leaderless { since, .. } = role {
                *since
            } else {
                Instant::now()
            };
            *role = Role::Leaderless { since, why };
        });
    }

    /// Returns when it is told to stop.
    async fn stand(
        &self,
        seat: &Seat,
        recovery: &mut Recovery,
        stop: &CancellationToken,
    ) -> Result<(), CatalogError> {
        let mut save_at = Instant::now();
        let mut saving = Outage::default();
        let catalog = loop {
            if stop.is_cancelled() {
                return Ok(());
            }
            let leader = match seat.campaign().await? {
                Ok(catalog) => break catalog,
                Err(leader) => leader,
            };
            let (keyring, reader) = (&self.options.keyring, self.etcd.reader());
            if let Some(cluster) = load::<Cluster>(&reader, "").await?.pop()
                && !keyring
                    .trust()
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
                save_at = Instant::now() + HEARTBEAT;
            }
            if !matches!(&*self.role.borrow(), Role::Following(known) if *known == leader) {
                tracing::info!("standing by for the scheduler at {leader}");
                self.role.send_replace(Role::Following(leader));
            }
            sleep(POLL).await;
        };
        match stop.run_until_cancelled(recovery.prepare(&catalog)).await {
            Some(prepared) => prepared?,
            None => return Ok(()),
        }
        let (standbys, listed) = watch::channel(seat.tend().await?);
        let files = Some(recovery.files().clone());
        let options = self.options.clone();
        let leading =
            Leading::begin(Box::new(catalog), options, listed, &self.admin, files).await?;
        recovery.note_running();
        self.role
            .send_replace(Role::Leading(leading.service(), seat.term().clone()));
        tracing::info!("leading the cluster");
        while stop.run_until_cancelled(sleep(HEARTBEAT)).await.is_some() {
            // If etcd stays away, the term runs out.
            seat.tend()
                .await
                .into_iter()
                .for_each(|urls| drop(standbys.send(urls)));
        }
        leading.resign().await;
        Ok(())
    }
}

/// Does `work` on the catalog in `etcd`, which no scheduler may be using.
pub async fn while_stopped<T>(
    etcd: &Etcd,
    work: impl AsyncFnOnce(&dyn Catalog) -> Result<T, CatalogError>,
) -> Result<T, CatalogError> {
    let seat = etcd.seat("http://command.invalid:1").await?;
    let working = async {
        let catalog = seat.campaign().await?.map_err(|leader| {
            CatalogError(format!(
                "the scheduler at {leader} is using that etcd; stop every scheduler, or give an \
                 etcd that no cluster uses"
            ))
        })?;
        work(&catalog).await
    };
    let outcome = tokio::select! {
        outcome = working => outcome,
        why = seat.keep_alive() => Err(why),
    };
    seat.leave().await;
    outcome
}

/// Copies an embedded catalog into an etcd that has none, and returns how many entries it has.
pub async fn move_catalog(from: &Embedded, to: &Etcd) -> Result<usize, CatalogError> {
    let entries = from.list("").await?;
    let ours = load::<Cluster>(from, "").await?.pop();
    let ours = ours
        .ok_or(CatalogError("the catalog is empty; check --data".into()))?
        .id;
    let copy = async |catalog: &dyn Catalog| {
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
        // No scheduler takes a catalog that has this mark.
        catalog
            .commit(vec![Edit::Put(MOVING.into(), Vec::new())])
            .await?;
        for some in entries.chunks(MOST_EDITS - 1) {
            catalog
                .commit(
                    some.iter()
                        .cloned()
                        .map(|(key, value)| Edit::Put(key, value))
                        .collect(),
                )
                .await?;
        }
        catalog
            .commit(vec![Edit::DeletePrefix(MOVING.into())])
            .await
    };
    while_stopped(to, copy).await.map(|()| entries.len())
}
