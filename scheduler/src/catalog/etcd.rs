//! The catalog in etcd, and the election of its one writer.
//!
//! Each scheduler holds a lease, and whoever's lease has the leader key leads. Every write is
//! conditional on that key's creation revision, so a deposed leader's writes fail in etcd itself,
//! whatever it believes. Standbys poll, as a watch would be cancelled by compaction.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};
use std::time::Duration;

use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, DeleteOptions, Error, GetOptions,
    Identity, PutOptions, TlsOptions, Txn, TxnOp,
};
use stagger_proto::link::{cause, node_url};
use stagger_proto::tls::Files;
use tokio::time::{Instant, sleep, timeout};

use super::{Catalog, CatalogError, Edit, MOST_EDITS};
use crate::term::Term;

const CATALOG: &str = "stagger/catalog/";
const LEADER: &str = "stagger/leader";
const SCHEDULERS: &str = "stagger/scheduler/";

/// Long enough to outlast an election of etcd's own.
pub const LEASE: Duration = Duration::from_secs(4);
const RENEWAL: Duration = Duration::from_millis(500);
/// The client has no time limit of its own. A write has the second of these.
const PATIENCE: (Duration, Duration) = (Duration::from_millis(1500), Duration::from_secs(5));
/// A reply holds at most 4 MiB, and no entry is near a 128th of that.
const PAGE: i64 = 128;
/// etcd keeps every old value until it is told otherwise. This many changes are kept.
const HISTORY: i64 = 500;

/// The members of an etcd cluster. Calls go to the one that answered last.
#[derive(Clone)]
pub struct Etcd {
    members: Arc<[(String, Client)]>,
    current: Arc<AtomicUsize>,
}

impl std::fmt::Debug for Etcd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.members.iter().map(|member| &member.0)).finish()
    }
}

fn tls_options(files: &Files) -> Result<TlsOptions, CatalogError> {
    let read = |path: &std::path::PathBuf| {
        std::fs::read(path).map_err(|error| {
            CatalogError(format!(
                "cannot read {}: {error}; check the path and its owner",
                path.display()
            ))
        })
    };
    let options = match &files.authority {
        Some(path) => TlsOptions::new().ca_certificate(Certificate::from_pem(read(path)?)),
        None => TlsOptions::new().with_native_roots(),
    };
    Ok(match files.certificate.as_ref().zip(files.key.as_ref()) {
        Some((certificate, key)) => {
            options.identity(Identity::from_pem(read(certificate)?, read(key)?))
        }
        None => options,
    })
}

impl Etcd {
    /// `urls` are separated by commas, and those with `https` use `tls`. Nothing is sent yet.
    pub async fn connect(urls: &str, tls: &Files) -> Result<Self, CatalogError> {
        let unsound = |_| {
            CatalogError(
                "--etcd takes http://HOST:PORT or https://HOST:PORT, as in http://127.0.0.1:2379"
                    .into(),
            )
        };
        let mut members = Vec::new();
        for url in urls.split(',') {
            let url = node_url(url).map_err(drop).map_err(unsound)?;
            let options = ConnectOptions::new()
                .with_connect_timeout(PATIENCE.0)
                .with_keep_alive(LEASE * 2, LEASE)
                // A member that is cut off from the rest then fails at once.
                .with_require_leader(true);
            let options = if url.starts_with("https") {
                options.with_tls(tls_options(tls)?)
            } else {
                options
            };
            let unfit = |error| {
                CatalogError(format!(
                    "cannot use etcd at {url} ({error}); check --etcd-ca, --etcd-cert and --etcd-key"
                ))
            };
            members
                .push((url.clone(), Client::connect([&url], Some(options)).await.map_err(unfit)?));
        }
        Ok(Self { members: members.into(), current: Arc::default() })
    }

    /// For work that is safe to repeat.
    async fn call<T, F>(&self, work: impl Fn(Client) -> F) -> Result<T, CatalogError>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut failures = Vec::new();
        for _ in 0..self.members.len() {
            match self.once(PATIENCE.0, &work).await {
                Ok(done) => return Ok(done),
                Err(failure) => failures.push(failure),
            }
        }
        failures.sort();
        Err(unusable(&failures.join(" or ")))
    }

    async fn once<T, F>(
        &self,
        patience: Duration,
        work: impl FnOnce(Client) -> F,
    ) -> Result<T, String>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let at = self.current.load(Ordering::Relaxed);
        let (url, client) = &self.members[at];
        let why = match timeout(patience, work(client.clone())).await {
            Ok(Ok(done)) => return Ok(done),
            Ok(Err(Error::GRpcStatus(status))) => cause(&status),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer".into(),
        };
        let next = (at + 1) % self.members.len();
        self.current.compare_exchange(at, next, Ordering::Relaxed, Ordering::Relaxed).ok();
        Err(format!("{url} ({why})"))
    }

    /// A catalog that cannot be written.
    pub(crate) fn reader(&self) -> Fenced {
        Fenced { etcd: self.clone(), fence: -1, term: Term::until(Instant::now()) }
    }

    /// Lists the scheduler at `url`, for as long as the seat is kept alive.
    pub(crate) async fn seat(&self, url: &str) -> Result<Seat, CatalogError> {
        let asked = Instant::now();
        let lease = self
            .call(|mut etcd| async move { etcd.lease_grant(LEASE.as_secs() as i64, None).await })
            .await?
            .id();
        let list = |mut etcd: Client| async move {
            etcd.put(
                format!("{SCHEDULERS}{lease:016x}"),
                url,
                Some(PutOptions::new().with_lease(lease)),
            )
            .await
        };
        self.call(list).await?;
        let (etcd, term) = (self.clone(), Term::until(asked + LEASE));
        Ok(Seat { etcd, url: url.into(), lease, term, compacted: AtomicI64::new(0) })
    }
}

fn unusable(members: &str) -> CatalogError {
    CatalogError(format!("cannot use etcd at {members}; start it, or check --etcd"))
}

/// One scheduler's lease.
#[derive(Debug)]
pub struct Seat {
    etcd: Etcd,
    url: String,
    lease: i64,
    term: Term,
    compacted: AtomicI64,
}

impl Seat {
    pub fn term(&self) -> &Term {
        &self.term
    }

    pub async fn renew(&self) -> Result<(), CatalogError> {
        let (lease, asked) = (self.lease, Instant::now());
        let renew = |mut etcd: Client| async move {
            let (mut keeper, mut replies) = etcd.lease_keep_alive(lease).await?;
            keeper.keep_alive().await?;
            replies.message().await
        };
        match self.etcd.call(renew).await?.map_or(0, |reply| reply.ttl()) {
            ..=0 => Err(CatalogError("its lease in etcd has expired".into())),
            _ => {
                self.term.extend(asked + LEASE);
                Ok(())
            }
        }
    }

    /// Returns why the seat is lost.
    pub async fn keep_alive(&self) -> CatalogError {
        let mut why = None;
        let renewing = async {
            loop {
                sleep(RENEWAL).await;
                why = self.renew().await.err();
            }
        };
        tokio::select! {
            () = renewing => {}
            () = self.term.over() => {}
        }
        why.unwrap_or(CatalogError(
            "it has lost its lease in etcd; check etcd, and the way to it".into(),
        ))
    }

    /// Leads if nobody does. Returns the catalog, or else the leader's URL.
    pub async fn campaign(&self) -> Result<Result<Fenced, String>, CatalogError> {
        loop {
            let found =
                self.etcd.call(|mut etcd| async move { etcd.get(LEADER, None).await }).await?;
            match found.kvs().first() {
                Some(key) if key.lease() == self.lease => {
                    let (etcd, term) = (self.etcd.clone(), self.term.clone());
                    return Ok(Ok(Fenced { etcd, fence: key.create_revision(), term }));
                }
                Some(key) => return Ok(Err(String::from_utf8_lossy(key.value()).into())),
                None => {}
            }
            let claim =
                TxnOp::put(LEADER, &*self.url, Some(PutOptions::new().with_lease(self.lease)));
            let claim = &Txn::new()
                .when([Compare::create_revision(LEADER, CompareOp::Equal, 0)])
                .and_then([claim]);
            self.etcd.call(|mut etcd| async move { etcd.txn(claim.clone()).await }).await?;
        }
    }

    /// The leader's chores: compacts the history. Returns the URLs of the other schedulers.
    pub async fn tend(&self) -> Result<Vec<String>, CatalogError> {
        let list = |mut etcd: Client| async move {
            etcd.get(SCHEDULERS, Some(GetOptions::new().with_prefix())).await
        };
        let listed = self.etcd.call(list).await?;
        let spent = listed.header().map_or(0, |header| header.revision()) - HISTORY;
        if spent > self.compacted.load(Ordering::Relaxed) + HISTORY {
            self.compacted.store(spent, Ordering::Relaxed);
            // It fails if etcd has been told to compact by itself, which is as good.
            drop(
                self.etcd
                    .once(PATIENCE.1, |mut etcd| async move { etcd.compact(spent, None).await })
                    .await,
            );
        }
        let urls = listed.kvs().iter().map(|key| String::from_utf8_lossy(key.value()).into_owned());
        Ok(urls.filter(|url| *url != self.url).collect())
    }

    /// Lets a standby lead at once.
    pub async fn leave(self) {
        self.term.end();
        drop(
            self.etcd
                .once(PATIENCE.0, |mut etcd| async move { etcd.lease_revoke(self.lease).await })
                .await,
        );
    }
}

/// The catalog, as one leader has it.
#[derive(Debug)]
pub struct Fenced {
    etcd: Etcd,
    fence: i64,
    term: Term,
}

#[async_trait::async_trait]
impl Catalog for Fenced {
    async fn list(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, CatalogError> {
        let mut from = format!("{CATALOG}{prefix}").into_bytes();
        // No text has this byte, so it comes after every key with the prefix.
        let (end, mut entries) = ([&from[..], &[0xff]].concat(), Vec::new());
        loop {
            let (key, options) = (&from, &GetOptions::new().with_range(&*end).with_limit(PAGE));
            let page = self
                .etcd
                .call(|mut etcd| async move { etcd.get(&**key, Some(options.clone())).await })
                .await?;
            for entry in page.kvs() {
                entries.push((
                    String::from_utf8_lossy(&entry.key()[CATALOG.len()..]).into(),
                    entry.value().into(),
                ));
                from = [entry.key(), &[0]].concat();
            }
            if !page.more() {
                return Ok(entries);
            }
        }
    }

    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        if edits.len() > MOST_EDITS {
            return Err(CatalogError("that is too much to change at once; change less".into()));
        }
        let operation = |edit| match edit {
            Edit::Put(key, value) => TxnOp::put(format!("{CATALOG}{key}"), value, None),
            Edit::DeletePrefix(key) => {
                TxnOp::delete(format!("{CATALOG}{key}"), Some(DeleteOptions::new().with_prefix()))
            }
        };
        let guarded =
            Txn::new().when([Compare::create_revision(LEADER, CompareOp::Equal, self.fence)]);
        let guarded = guarded.and_then(edits.into_iter().map(operation).collect::<Vec<_>>());
        let failure = match self
            .etcd
            .once(PATIENCE.1, |mut etcd| async move { etcd.txn(guarded).await })
            .await
        {
            Ok(reply) if reply.succeeded() => return Ok(()),
            Ok(_) => CatalogError("another scheduler leads now; try again".into()),
            Err(failure) => unusable(&failure),
        };
        // It may yet be applied, so memory cannot be trusted. The next term has a new fence.
        self.term.end();
        Err(failure)
    }
}
