//! The catalog in etcd, and the election of its one writer.
//!
//! Each scheduler holds a lease, and whoever's lease has the leader key leads. Every write is
//! conditional on that key's creation revision, so a deposed leader's writes fail in etcd itself,
//! whatever it believes. Standbys poll, as a watch would be cancelled by compaction.
//!
//! A commit that is too large for one transaction is first stored beside the catalog, in batches,
//! and counts as made once it is marked complete there. Each batch is then applied and crossed off
//! in one transaction. A new leader applies those that are left before it reads anything.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};
use std::time::Duration;

use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, DeleteOptions, Error, GetOptions,
    Identity, PutOptions, TlsOptions, Txn, TxnOp,
};
use stagger_rpc::channel::{cause, node_url};
use stagger_rpc::tls::Files;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::Code;

use super::{Catalog, CatalogError, END, Edit, Entry, EntryPage, PAGE_BYTES, batches};
use crate::term::Term;

const CATALOG: &str = "stagger/catalog/";
const LEADER: &str = "stagger/leader";
const SCHEDULERS: &str = "stagger/scheduler/";
/// The batches of a large commit, and the key that marks them complete, which sorts after them.
const STAGED: &str = "stagger/staged/";
const STAGED_COMPLETE: &str = "stagger/staged/complete";

/// Long enough to outlast an election of etcd's own.
pub const LEASE: Duration = Duration::from_secs(4);
const RENEWAL: Duration = Duration::from_millis(500);
/// The client has no time limit of its own. A write has the second of these.
const PATIENCE: (Duration, Duration) = (Duration::from_millis(1500), Duration::from_secs(5));
/// How many entries a read asks for before it knows their size, and at most.
const FIRST_READ_ENTRIES: usize = 128;
const MAX_READ_ENTRIES: usize = 4096;
/// What etcd says of every write once it is over its quota.
const OVER_QUOTA: &str = "database space exceeded";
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
        f.debug_list()
            .entries(self.members.iter().map(|member| &member.0))
            .finish()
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
            members.push((
                url.clone(),
                Client::connect([&url], Some(options))
                    .await
                    .map_err(unfit)?,
            ));
        }
        Ok(Self {
            members: members.into(),
            current: Arc::default(),
        })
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
        self.current
            .compare_exchange(at, next, Ordering::Relaxed, Ordering::Relaxed)
            .ok();
        Err(format!("{url} ({why})"))
    }

    /// A catalog that cannot be written.
    pub(crate) fn reader(&self) -> Fenced {
        Fenced::new(self.clone(), -1, Term::until(Instant::now()))
    }

    /// Reads about a page of the keys from `from` up to `to`. etcd limits a reply by its number of
    /// entries and the client by its bytes, so the number follows the size of what has come.
    async fn page(&self, from: &str, to: &str) -> Result<EntryPage, CatalogError> {
        let mut page = EntryPage {
            entries: Vec::new(),
            next: Some(from.into()),
        };
        let mut page_bytes = 0;
        let mut limit = FIRST_READ_ENTRIES;
        while let Some(from) = page.next.as_deref().filter(|_| page_bytes < PAGE_BYTES) {
            let options = &GetOptions::new().with_range(to).with_limit(limit as i64);
            let read = |etcd: Client| async move {
                // One entry must be readable, whatever size etcd was set to allow.
                let max_bytes = if limit == 1 {
                    usize::MAX
                } else {
                    4 * PAGE_BYTES
                };
                let mut keys = etcd.kv_client().max_decoding_message_size(max_bytes);
                match keys.get(from, Some(options.clone())).await {
                    Err(Error::GRpcStatus(status))
                        if status.code() == Code::OutOfRange && limit > 1 =>
                    {
                        Ok(None)
                    }
                    reply => reply.map(Some),
                }
            };
            let Some(reply) = self.call(read).await? else {
                limit = limit.div_ceil(8);
                continue;
            };
            let mut reply_bytes = 0;
            for entry in reply.kvs() {
                reply_bytes += entry.key().len() + entry.value().len();
                let key = String::from_utf8_lossy(entry.key()).into_owned();
                page.entries.push((key, entry.value().into()));
            }
            page_bytes += reply_bytes;
            limit = (limit * PAGE_BYTES / reply_bytes.max(1)).clamp(1, MAX_READ_ENTRIES);
            let last = page.entries.last().filter(|_| reply.more());
            page.next = last.map(|(key, _)| format!("{key}\0"));
        }
        Ok(page)
    }

    async fn list(&self, prefix: &str) -> Result<Vec<Entry>, CatalogError> {
        let end = format!("{prefix}{END}");
        let mut entries = Vec::new();
        let mut next = Some(prefix.to_owned());
        while let Some(from) = next {
            let page = self.page(&from, &end).await?;
            entries.extend(page.entries);
            next = page.next;
        }
        Ok(entries)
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
        Ok(Seat {
            etcd,
            url: url.into(),
            lease,
            term,
            compacted: AtomicI64::new(0),
        })
    }
}

fn unusable(members: &str) -> CatalogError {
    let advice = match members.contains(OVER_QUOTA) {
        true => {
            "it is over its quota, so restart its members with a larger --quota-backend-bytes or \
             free room with `etcdctl compact` and `etcdctl defrag`, and then run `etcdctl alarm \
             disarm`"
        }
        false => "start it, or check --etcd",
    };
    CatalogError(format!("cannot use etcd at {members}; {advice}"))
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
            let found = self
                .etcd
                .call(|mut etcd| async move { etcd.get(LEADER, None).await })
                .await?;
            match found.kvs().first() {
                Some(key) if key.lease() == self.lease => {
                    let catalog =
                        Fenced::new(self.etcd.clone(), key.create_revision(), self.term.clone());
                    catalog.finish_staged().await?;
                    return Ok(Ok(catalog));
                }
                Some(key) => return Ok(Err(String::from_utf8_lossy(key.value()).into())),
                None => {}
            }
            let claim = TxnOp::put(
                LEADER,
                &*self.url,
                Some(PutOptions::new().with_lease(self.lease)),
            );
            let claim = &Txn::new()
                .when([Compare::create_revision(LEADER, CompareOp::Equal, 0)])
                .and_then([claim]);
            self.etcd
                .call(|mut etcd| async move { etcd.txn(claim.clone()).await })
                .await?;
        }
    }

    /// The leader's chores: compacts the history. Returns the URLs of the other schedulers.
    pub async fn tend(&self) -> Result<Vec<String>, CatalogError> {
        let list = |mut etcd: Client| async move {
            etcd.get(SCHEDULERS, Some(GetOptions::new().with_prefix()))
                .await
        };
        let listed = self.etcd.call(list).await?;
        let spent = listed.header().map_or(0, |header| header.revision()) - HISTORY;
        if spent > self.compacted.load(Ordering::Relaxed) + HISTORY {
            self.compacted.store(spent, Ordering::Relaxed);
            // It fails if etcd has been told to compact by itself, which is as good.
            drop(
                self.etcd
                    .once(PATIENCE.1, |mut etcd| async move {
                        etcd.compact(spent, None).await
                    })
                    .await,
            );
        }
        let urls = listed
            .kvs()
            .iter()
            .map(|key| String::from_utf8_lossy(key.value()).into_owned());
        Ok(urls.filter(|url| *url != self.url).collect())
    }

    /// Lets a standby lead at once.
    pub async fn leave(self) {
        self.term.end();
        drop(
            self.etcd
                .once(PATIENCE.0, |mut etcd| async move {
                    etcd.lease_revoke(self.lease).await
                })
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
    /// Held by the one commit that is using the staged keys.
    staging: Mutex<()>,
}

impl Fenced {
    fn new(etcd: Etcd, fence: i64, term: Term) -> Self {
        Self {
            etcd,
            fence,
            term,
            staging: Mutex::default(),
        }
    }

    async fn transact(&self, operations: Vec<TxnOp>) -> Result<(), CatalogError> {
        let is_leader = Compare::create_revision(LEADER, CompareOp::Equal, self.fence);
        let guarded = Txn::new().when([is_leader]).and_then(operations);
        let send = |mut etcd: Client| async move { etcd.txn(guarded).await };
        let failure = match self.etcd.once(PATIENCE.1, send).await {
            Ok(reply) if reply.succeeded() => return Ok(()),
            Ok(_) => CatalogError("another scheduler leads now; try again".into()),
            Err(failure) => unusable(&failure),
        };
        // It may yet be applied, so memory cannot be trusted. The next term has a new fence.
        self.term.end();
        Err(failure)
    }

    /// Stores `batches` beside the catalog, and marks them complete.
    pub(super) async fn stage(&self, batches: &[Vec<Edit>]) -> Result<(), CatalogError> {
        for (number, batch) in batches.iter().enumerate() {
            let key = format!("{STAGED}{number:08}");
            self.transact(vec![TxnOp::put(key, batches::to_bytes(batch), None)])
                .await?;
        }
        self.transact(vec![TxnOp::put(STAGED_COMPLETE, [], None)])
            .await
    }

    /// Applies the staged batches if they are complete, and else discards them.
    async fn finish_staged(&self) -> Result<(), CatalogError> {
        let mut staged = self.etcd.list(STAGED).await?;
        let Some((last, _)) = staged.pop() else {
            return Ok(());
        };
        for (key, bytes) in staged.into_iter().filter(|_| last == STAGED_COMPLETE) {
            let batch = batches::from_bytes(&bytes).ok_or_else(|| {
                CatalogError(format!("etcd's key {key} is damaged; restore the catalog"))
            })?;
            let crossing_off = TxnOp::delete(key, None);
            self.transact(
                batch
                    .into_iter()
                    .map(operation)
                    .chain([crossing_off])
                    .collect(),
            )
            .await?;
        }
        self.transact(vec![TxnOp::delete(
            STAGED,
            Some(DeleteOptions::new().with_prefix()),
        )])
        .await
    }
}

fn operation(edit: Edit) -> TxnOp {
    match edit {
        Edit::Put(key, value) => TxnOp::put(format!("{CATALOG}{key}"), value, None),
        Edit::DeletePrefix(key) => TxnOp::delete(
            format!("{CATALOG}{key}"),
            Some(DeleteOptions::new().with_prefix()),
        ),
    }
}

fn without_prefix(mut entries: Vec<Entry>) -> Vec<Entry> {
    for (key, _) in &mut entries {
        key.drain(..CATALOG.len());
    }
    entries
}

#[async_trait::async_trait]
impl Catalog for Fenced {
    async fn list(&self, prefix: &str) -> Result<Vec<Entry>, CatalogError> {
        self.etcd
            .list(&format!("{CATALOG}{prefix}"))
            .await
            .map(without_prefix)
    }

    async fn page(&self, from: &str, to: &str) -> Result<EntryPage, CatalogError> {
        let page = self
            .etcd
            .page(&format!("{CATALOG}{from}"), &format!("{CATALOG}{to}"))
            .await?;
        let next = page.next.map(|key| key[CATALOG.len()..].into());
        Ok(EntryPage {
            entries: without_prefix(page.entries),
            next,
        })
    }

    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        let mut batches = batches::split(edits)?;
        if batches.len() == 1 {
            return self
                .transact(batches.remove(0).into_iter().map(operation).collect())
                .await;
        }
        let _alone = self.staging.lock().await;
        self.stage(&batches).await?;
        // The commit is made, so a leader that cannot finish it must leave that to the next.
        self.finish_staged().await.inspect_err(|_| self.term.end())
    }
}
