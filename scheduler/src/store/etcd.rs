//! The catalog in etcd, and the election of its single writer.
//!
//! Each scheduler holds an etcd lease, and the one whose lease owns the leader key leads. Every
//! write is conditional on that key's creation revision, so etcd itself rejects the writes of a
//! deposed leader. A write that fails or times out ends the leader's term. Standbys poll, since
//! compaction would cancel a watch.
//!
//! A commit that is too large for one transaction is first staged outside the catalog, in batches,
//! and counts as made once it is marked complete. Each batch is then applied and deleted in one
//! transaction. A new leader applies any remaining batches before it reads anything.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};
use std::time::Duration;

use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, DeleteOptions, Error, GetOptions,
    Identity, PutOptions, TlsOptions, Txn, TxnOp,
};
use stagger_rpc::channel::root_cause;
use stagger_rpc::tls::TlsFiles;
use stagger_rpc::url::node_url;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::Code;

use super::interface::PAGE_BYTES;
use super::{CatalogError, CatalogStore, END, Edit, Entry, EntryPage, batches};
use crate::store::term::Term;

/// The prefix of all catalog keys in etcd.
const CATALOG: &str = "stagger/catalog/";
/// The key that holds the leader's URL.
const LEADER: &str = "stagger/leader";
/// The prefix under which each running scheduler lists its URL.
const SCHEDULERS: &str = "stagger/scheduler/";
/// The prefix of the staged batches of a large commit.
const STAGED: &str = "stagger/staged/";
/// The key that marks the staged batches as complete. It sorts after them.
const STAGED_COMPLETE: &str = "stagger/staged/complete";

/// Lifetime of a scheduler's lease: long enough to outlast an election within etcd.
pub const LEASE_TTL: Duration = Duration::from_secs(4);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
/// Timeout for connecting, and for calls that are safe to repeat. etcd-client sets no timeouts.
const READ_TIMEOUT: Duration = Duration::from_millis(1500);
/// Timeout for a catalog write or a compaction.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);
/// How many entries a read requests before their size is known.
const FIRST_READ_ENTRIES: usize = 128;
const MAX_READ_ENTRIES: usize = 4096;
/// The text of etcd's error for a write once it is over its quota.
const OVER_QUOTA: &str = "database space exceeded";
/// How many revisions compaction keeps. Without compaction, etcd keeps every old value.
const HISTORY_REVISIONS: i64 = 500;

/// A client of an etcd cluster. Calls go to one member until it fails, and then to the next.
#[derive(Clone)]
pub struct Etcd {
    /// Each member's URL and client.
    members: Arc<[(String, Client)]>,
    /// Index of the member in use.
    current: Arc<AtomicUsize>,
}

impl std::fmt::Debug for Etcd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list()
            .entries(self.members.iter().map(|(url, _)| url))
            .finish()
    }
}

fn tls_options(files: &TlsFiles) -> Result<TlsOptions, CatalogError> {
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
    /// Creates a client for the comma-separated `urls`. `https` URLs use `tls`. Nothing is sent
    /// yet.
    pub async fn connect(urls: &str, tls: &TlsFiles) -> Result<Self, CatalogError> {
        let bad_url = |_| {
            CatalogError(
                "--etcd takes http://HOST:PORT or https://HOST:PORT, as in http://127.0.0.1:2379"
                    .into(),
            )
        };
        let mut members = Vec::new();
        for url in urls.split(',') {
            let url = node_url(url).map_err(drop).map_err(bad_url)?;
            let options = ConnectOptions::new()
                .with_connect_timeout(READ_TIMEOUT)
                .with_keep_alive(LEASE_TTL * 2, LEASE_TTL)
                // Makes a member that is cut off from the others fail at once.
                .with_require_leader(true);
            let options = if url.starts_with("https") {
                options.with_tls(tls_options(tls)?)
            } else {
                options
            };
            let bad_tls = |error| {
                CatalogError(format!(
                    "cannot use etcd at {url} ({error}); check --etcd-ca, --etcd-cert and \
                     --etcd-key"
                ))
            };
            let client = Client::connect([&url], Some(options))
                .await
                .map_err(bad_tls)?;
            members.push((url, client));
        }
        Ok(Self {
            members: members.into(),
            current: Arc::default(),
        })
    }

    /// Tries `work` on each member in turn until it succeeds. It must be safe to repeat.
    async fn call<T, F>(&self, work: impl Fn(Client) -> F) -> Result<T, CatalogError>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut failures = Vec::new();
        for _ in 0..self.members.len() {
            match self.call_once(READ_TIMEOUT, &work).await {
                Ok(done) => return Ok(done),
                Err(failure) => failures.push(failure),
            }
        }
        failures.sort();
        Err(unusable(&failures.join(" or ")))
    }

    /// Tries `work` on the current member. On failure, moves on to the next member, and returns the
    /// failed member's URL with the reason.
    async fn call_once<T, F>(
        &self,
        time_limit: Duration,
        work: impl FnOnce(Client) -> F,
    ) -> Result<T, String>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let at = self.current.load(Ordering::Relaxed);
        let (url, client) = &self.members[at];
        let why = match timeout(time_limit, work(client.clone())).await {
            Ok(Ok(done)) => return Ok(done),
            Ok(Err(Error::GRpcStatus(status))) => root_cause(&status),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer".into(),
        };
        let next = (at + 1) % self.members.len();
        self.current
            .compare_exchange(at, next, Ordering::Relaxed, Ordering::Relaxed)
            .ok();
        Err(format!("{url} ({why})"))
    }

    /// A read-only view of the catalog: its fence never matches, so every write fails.
    pub(crate) fn reader(&self) -> FencedCatalog {
        FencedCatalog::new(self.clone(), -1, Term::until(Instant::now()))
    }

    /// Reads about one page of the keys in `from..to`. etcd limits a reply by entries and the
    /// client limits it by bytes, so the number requested adapts to the size of the entries so far.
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
                // A single entry must be readable, whatever size etcd is configured to allow.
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

    /// Takes a lease, and lists the scheduler at `url` for as long as the session is kept alive.
    pub(crate) async fn open_session(&self, url: &str) -> Result<ElectionSession, CatalogError> {
        let requested_at = Instant::now();
        let lease = self
            .call(
                |mut etcd| async move { etcd.lease_grant(LEASE_TTL.as_secs() as i64, None).await },
            )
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
        let etcd = self.clone();
        let term = Term::until(requested_at + LEASE_TTL);
        Ok(ElectionSession {
            etcd,
            url: url.into(),
            lease,
            term,
            compacted: AtomicI64::new(0),
        })
    }
}

/// Builds the error for failed `members`, with advice that fits the failure.
fn unusable(members: &str) -> CatalogError {
    let advice = if members.contains(OVER_QUOTA) {
        "it is over its quota, so restart its members with a larger --quota-backend-bytes or \
             free room with `etcdctl compact` and `etcdctl defrag`, and then run `etcdctl alarm \
             disarm`"
    } else {
        "start it, or check --etcd"
    };
    CatalogError(format!("cannot use etcd at {members}; {advice}"))
}

/// One scheduler's participation in the election, which lasts as long as its etcd lease.
#[derive(Debug)]
pub struct ElectionSession {
    etcd: Etcd,
    url: String,
    /// The id of the etcd lease.
    lease: i64,
    term: Term,
    /// The revision up to which this session has compacted etcd's history.
    compacted: AtomicI64,
}

impl ElectionSession {
    pub fn term(&self) -> &Term {
        &self.term
    }

    /// Renews the lease once, and extends the term.
    pub async fn renew(&self) -> Result<(), CatalogError> {
        let lease = self.lease;
        let requested_at = Instant::now();
        let renew = |mut etcd: Client| async move {
            let (mut keeper, mut replies) = etcd.lease_keep_alive(lease).await?;
            keeper.keep_alive().await?;
            replies.message().await
        };
        match self.etcd.call(renew).await?.map_or(0, |reply| reply.ttl()) {
            ..=0 => Err(CatalogError("its lease in etcd has expired".into())),
            _ => {
                self.term.extend(requested_at + LEASE_TTL);
                Ok(())
            }
        }
    }

    /// Renews the lease until the term ends, and returns why it ended.
    pub async fn keep_alive(&self) -> CatalogError {
        let mut why = None;
        let renewing = async {
            loop {
                sleep(RENEWAL_INTERVAL).await;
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

    /// Takes the leader key if it is free. Returns the writable catalog if this session leads, and
    /// otherwise the leader's URL.
    pub async fn try_lead(&self) -> Result<Result<FencedCatalog, String>, CatalogError> {
        loop {
            let found = self
                .etcd
                .call(|mut etcd| async move { etcd.get(LEADER, None).await })
                .await?;
            match found.kvs().first() {
                Some(key) if key.lease() == self.lease => {
                    let catalog = FencedCatalog::new(
                        self.etcd.clone(),
                        key.create_revision(),
                        self.term.clone(),
                    );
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

    /// Compacts etcd's history when that is due, and returns the URLs of the other schedulers.
    pub async fn compact_and_list_peers(&self) -> Result<Vec<String>, CatalogError> {
        let list = |mut etcd: Client| async move {
            etcd.get(SCHEDULERS, Some(GetOptions::new().with_prefix()))
                .await
        };
        let listed = self.etcd.call(list).await?;
        let compact_to = listed.header().map_or(0, |header| header.revision()) - HISTORY_REVISIONS;
        if compact_to > self.compacted.load(Ordering::Relaxed) + HISTORY_REVISIONS {
            self.compacted.store(compact_to, Ordering::Relaxed);
            // This fails harmlessly if etcd is configured to compact by itself.
            let _ = self
                .etcd
                .call_once(WRITE_TIMEOUT, |mut etcd| async move {
                    etcd.compact(compact_to, None).await
                })
                .await;
        }
        let urls = listed
            .kvs()
            .iter()
            .map(|key| String::from_utf8_lossy(key.value()).into_owned());
        Ok(urls.filter(|url| *url != self.url).collect())
    }

    /// Ends the term and revokes the lease, so that a standby can lead at once.
    pub async fn leave(self) {
        self.term.end();
        let _ = self
            .etcd
            .call_once(READ_TIMEOUT, |mut etcd| async move {
                etcd.lease_revoke(self.lease).await
            })
            .await;
    }
}

/// The catalog in etcd, writable only for as long as one particular leader holds the leader key.
#[derive(Debug)]
pub struct FencedCatalog {
    etcd: Etcd,
    /// The creation revision that the leader key must have for a write to succeed.
    fence: i64,
    term: Term,
    /// Held by the commit that is using the staged keys.
    staging: Mutex<()>,
}

impl FencedCatalog {
    fn new(etcd: Etcd, fence: i64, term: Term) -> Self {
        Self {
            etcd,
            fence,
            term,
            staging: Mutex::default(),
        }
    }

    /// Runs one fenced transaction. Any failure ends the term.
    async fn transact(&self, operations: Vec<TxnOp>) -> Result<(), CatalogError> {
        let is_leader = Compare::create_revision(LEADER, CompareOp::Equal, self.fence);
        let guarded = Txn::new().when([is_leader]).and_then(operations);
        let send = |mut etcd: Client| async move { etcd.txn(guarded).await };
        let failure = match self.etcd.call_once(WRITE_TIMEOUT, send).await {
            Ok(reply) if reply.succeeded() => return Ok(()),
            Ok(_) => CatalogError("another scheduler leads now; try again".into()),
            Err(failure) => unusable(&failure),
        };
        // The write may still be applied, so memory can no longer be trusted. The next term has a
        // new fence.
        self.term.end();
        Err(failure)
    }

    /// Stages `batches` outside the catalog, and marks them complete.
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
            let delete_batch = TxnOp::delete(key, None);
            let operations = batch.into_iter().map(operation).chain([delete_batch]);
            self.transact(operations.collect()).await?;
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
impl CatalogStore for FencedCatalog {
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
        // The commit now counts as made. A leader that cannot apply it must leave that to its
        // successor.
        self.finish_staged().await.inspect_err(|_| self.term.end())
    }
}
