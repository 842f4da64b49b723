//! A scheduler's life on etcd: it stands by, leads when it can, and stands by again when it must.

use std::convert::Infallible;
use std::time::Duration;

use stagger_proto::auth::Keyring;
use stagger_proto::node::{HEARTBEAT, Outage};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::catalog::etcd::{Etcd, Seat};
use crate::catalog::records::{Cluster, MOVING, load};
use crate::catalog::{Catalog, CatalogError, Edit, Embedded, MOST_EDITS};
use crate::front::Role;
use crate::state::State;
use crate::{Admin, Options, lead};

const POLL: Duration = Duration::from_millis(200);

pub struct Candidate {
    pub etcd: Etcd,
    pub options: Options,
    pub keyring: Keyring,
    pub admin: Admin,
    pub role: watch::Sender<Role>,
}

impl Candidate {
    pub async fn run(self, stop: CancellationToken) {
        const WHAT: &str = "this scheduler cannot lead";
        let mut outage = Outage::default();
        while let Some(seat) = stop.run_until_cancelled(self.etcd.seat(&self.options.url)).await {
            let why = match seat {
                Err(why) => why,
                Ok(seat) => {
                    let why = tokio::select! {
                        () = stop.cancelled() => CatalogError("it is stopping".into()),
                        why = seat.keep_alive() => why,
                        Err(why) = self.stand(&seat) => why,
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
        self.keyring.explain(why.clone());
        self.role.send_modify(|role| {
            let since =
                if let Role::Leaderless { since, .. } = role { *since } else { Instant::now() };
            *role = Role::Leaderless { since, why };
        });
    }

    async fn stand(&self, seat: &Seat) -> Result<Infallible, CatalogError> {
        let catalog = loop {
            let leader = match seat.campaign().await? {
                Ok(catalog) => break catalog,
                Err(leader) => leader,
            };
            if self.keyring.trust().is_err()
                && let Some(cluster) = load::<Cluster>(&self.etcd.reader(), "").await?.pop()
            {
                self.keyring.set(cluster.trust());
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
        let (service, _ticking) = lead(state, &self.keyring);
        self.role.send_replace(Role::Leading(service, seat.term().clone()));
        tracing::info!("leading the cluster");
        loop {
            sleep(HEARTBEAT).await;
            // If etcd stays away, the term runs out.
            seat.tend().await.into_iter().for_each(|urls| drop(standbys.send(urls)));
        }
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
