//! A scheduler's life on etcd: it stands by, leads when it can, and stands by again when it must.

use std::time::Duration;

use stagger_model::alerts::{Condition, Kind};
use stagger_proto::node::{HEARTBEAT, Outage};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::catalog::etcd::{Etcd, Seat};
use crate::catalog::records::{Cluster, MOVING, StoredToken, load};
use crate::catalog::{Catalog, CatalogError, Edit, Embedded, MOST_EDITS};
use crate::front::Role;
use crate::state::State;
use crate::{Admin, Options, alerts, lead};

/// A standby learns of a new leader and of changed tokens within this time.
const POLL: Duration = Duration::from_millis(200);

pub struct Candidate {
    pub etcd: Etcd,
    pub options: Options,
    pub admin: Admin,
    pub role: watch::Sender<Role>,
}

impl Candidate {
    pub async fn run(self, stop: CancellationToken) {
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
            self.take_seats(&stop),
            stop.run_until_cancelled(alerts::watch(self.options.clone(), look))
        );
    }

    async fn take_seats(&self, stop: &CancellationToken) {
        const WHAT: &str = "this scheduler cannot lead";
        let mut outage = Outage::default();
        while let Some(seat) = stop.run_until_cancelled(self.etcd.seat(&self.options.url)).await {
            let why = match seat {
                Err(why) => why,
                Ok(seat) => {
                    let why = tokio::select! {
                        why = seat.keep_alive() => why,
                        ended = self.stand(&seat, stop) => ended.err().unwrap_or(CatalogError("it is stopping".into())),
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
            let since =
                if let Role::Leaderless { since, .. } = role { *since } else { Instant::now() };
            *role = Role::Leaderless { since, why };
        });
    }

    /// Returns when it is told to stop.
    async fn stand(&self, seat: &Seat, stop: &CancellationToken) -> Result<(), CatalogError> {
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
                && !keyring.trust().is_ok_and(|trust| trust.version == cluster.trust_version)
            {
                keyring.set(cluster.trust(&load::<StoredToken>(&reader, "").await?));
            }
            if !matches!(&*self.role.borrow(), Role::Following(known) if *known == leader) {
                tracing::info!("standing by for the scheduler at {leader}");
                self.role.send_replace(Role::Following(leader));
            }
            sleep(POLL).await;
        };
        let (standbys, listed) = watch::channel(seat.tend().await?);
        let state =
            State::load(Box::new(catalog), self.options.clone(), listed, &self.admin).await?;
        let (service, leading) = lead(state);
        self.role.send_replace(Role::Leading(service, seat.term().clone()));
        tracing::info!("leading the cluster");
        while stop.run_until_cancelled(sleep(HEARTBEAT)).await.is_some() {
            // If etcd stays away, the term runs out.
            seat.tend().await.into_iter().for_each(|urls| drop(standbys.send(urls)));
        }
        leading.resign().await;
        Ok(())
    }
}

/// Copies an embedded catalog into an etcd that has none, and returns how many entries it has.
pub async fn move_catalog(from: &Embedded, to: &Etcd) -> Result<usize, CatalogError> {
    let entries = from.list("").await?;
    let ours = load::<Cluster>(from, "").await?.pop();
    let ours = ours.ok_or(CatalogError("the catalog is empty; check --data".into()))?.id;
    let seat = to.seat("http://catalog-move.invalid:1").await?;
    let copy = async {
        let catalog = seat.campaign().await?.map_err(|leader| {
            CatalogError(format!(
                "the scheduler at {leader} is using that etcd; give one that no cluster uses"
            ))
        })?;
        let is_half_moved = !catalog.list(MOVING).await?.is_empty();
        match load::<Cluster>(&catalog, "").await?.pop().filter(|_| !is_half_moved) {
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
        catalog.commit(vec![Edit::DeletePrefix(String::new())]).await?;
        // No scheduler takes a catalog that has this mark.
        catalog.commit(vec![Edit::Put(MOVING.into(), Vec::new())]).await?;
        // A quarter, so that they stay within etcd's limit on bytes too.
        for some in entries.chunks(MOST_EDITS / 4) {
            catalog
                .commit(some.iter().cloned().map(|(key, value)| Edit::Put(key, value)).collect())
                .await?;
        }
        catalog.commit(vec![Edit::DeletePrefix(MOVING.into())]).await
    };
    let outcome = tokio::select! {
        outcome = copy => outcome,
        why = seat.keep_alive() => Err(why),
    };
    seat.leave().await;
    outcome.map(|()| entries.len())
}
