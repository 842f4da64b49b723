//! Keeps the scheduler's grants alive.
//!
//! A client owns one [`Leases`], and each recorder or playback owns a [`Lease`] in it. While any
//! exists, one task renews them all in a single call: once or twice a second. A lease is sent in
//! full only when more than its progress has changed. A renewal that fails changes nothing, as
//! running streams need no scheduler. A replaced ticket
//! or a revocation reaches the holder through [`Lease::watch`].

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use stagger_model::GrantId;
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_proto::v1::renew_reply::change::Change;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use stagger_rpc::{call, lock};
use tokio::sync::watch;
use tonic::Code;

use crate::{Cluster, Error};

/// How long to wait for the scheduler to confirm a release. A grant that is not released soon
/// expires anyway.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);

/// A client with more leases than this renews them only once a second.
const MAX_QUICKLY_RENEWED: usize = 64;

/// The current state of a grant.
#[derive(Clone, Debug)]
pub struct LeaseState {
    /// The signed ticket that is shown to the disks.
    pub ticket: Bytes,
    /// What `ticket` allows.
    pub claims: Arc<TicketClaims>,
    pub stream_name: String,
    /// The scheduler's reason, once it has revoked the grant.
    pub revoked: Option<String>,
}

/// All the leases of one client. Clones share them.
#[derive(Clone, Debug)]
pub struct Leases {
    cluster: Cluster,
    table: Arc<Mutex<Table>>,
}

#[derive(Debug, Default)]
struct Table {
    entries: HashMap<GrantId, Entry>,
    /// Whether the renewal task is running.
    renewing: bool,
    /// Counts the releases in flight: each holds a clone.
    releasing: Arc<()>,
}

impl Table {
    /// Builds the next renewal.
    fn renewal(&mut self) -> v1::RenewRequest {
        let mut request = v1::RenewRequest::default();
        for (grant, entry) in &mut self.entries {
            let lease = entry.to_wire();
            if entry
                .sent
                .as_ref()
                .is_some_and(|sent| sent.is_same_but_for_progress(&lease))
            {
                request.unchanged.push(lease.progress(grant.0));
            } else {
                entry.sent = Some(lease.clone());
                request.leases.push(lease);
            }
        }
        request
    }

    /// Has the lease of `grant` sent in full at the next renewal.
    fn resend(&mut self, grant: u64) {
        self.entries
            .entry(GrantId(grant))
            .and_modify(|entry| entry.sent = None);
    }
}

#[derive(Debug)]
struct Entry {
    state: watch::Sender<LeaseState>,
    /// What the next renewal tells the scheduler, apart from the ticket.
    report: v1::Lease,
    /// The last full report, with its ticket, that the scheduler is taken to have.
    sent: Option<v1::Lease>,
}

impl Entry {
    /// The report, with the current ticket filled in.
    fn to_wire(&self) -> v1::Lease {
        v1::Lease {
            ticket: self.state.borrow().ticket.clone(),
            ..self.report.clone()
        }
    }
}

/// One grant, which is renewed until this is released or dropped.
#[derive(Debug)]
pub struct Lease {
    leases: Leases,
    grant: GrantId,
    lease_state: watch::Receiver<LeaseState>,
}

impl Leases {
    /// Creates an empty set of leases, which are renewed with the scheduler of `cluster`.
    pub fn new(cluster: Cluster) -> Self {
        Self {
            cluster,
            table: Arc::default(),
        }
    }

    /// Decodes a grant, and notes the addresses of its disks.
    fn accept(&self, grant: v1::Grant) -> Result<LeaseState, Error> {
        let claims = TicketClaims::decode_unverified(&grant.ticket)?.into();
        self.cluster.update_addresses(grant.disks);
        // Copied, as a slice would keep the reply's buffer for as long as the stream runs.
        let ticket = Bytes::copy_from_slice(&grant.ticket);
        Ok(LeaseState {
            ticket,
            claims,
            stream_name: grant.stream_name,
            revoked: None,
        })
    }

    /// Starts renewing `grant`. Each renewal sends `report` to the scheduler.
    pub fn create(&self, grant: v1::Grant, report: v1::Lease) -> Result<Lease, Error> {
        let (state, lease_state) = watch::channel(self.accept(grant)?);
        let grant = lease_state.borrow().claims.grant;
        let mut table = lock(&self.table);
        table.entries.insert(
            grant,
            Entry {
                state,
                report,
                sent: None,
            },
        );
        if !table.renewing {
            table.renewing = true;
            tokio::spawn(self.clone().keep_renewing());
        }
        Ok(Lease {
            leases: self.clone(),
            grant,
            lease_state,
        })
    }

    /// Waits, for a few seconds at most, until no lease is left and every release has been
    /// answered.
    pub async fn wait_until_released(&self) {
        let is_done =
            |table: &Table| table.entries.is_empty() && Arc::strong_count(&table.releasing) == 1;
        let waiting = async {
            while !is_done(&lock(&self.table)) {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        let _ = tokio::time::timeout(RELEASE_TIMEOUT, waiting).await;
    }

    /// Renews all leases in one call, again and again, until none is left.
    async fn keep_renewing(self) {
        loop {
            tokio::time::sleep(self.interval()).await;
            {
                let mut table = lock(&self.table);
                table.renewing = !table.entries.is_empty();
                if !table.renewing {
                    return;
                }
            }
            // A new leader must learn what is running before it admits more.
            if self.renew().await {
                self.renew().await;
            }
        }
    }

    /// The time between renewals. A viewer's reports are not urgent, and a call costs a node nearly
    /// as much as a block does. Many leases cost the scheduler more than the call.
    fn interval(&self) -> Duration {
        let entries = &lock(&self.table).entries;
        let is_viewer = |entry: &Entry| entry.state.borrow().claims.access == v1::Access::Play;
        if entries.len() > MAX_QUICKLY_RENEWED || entries.values().all(is_viewer) {
            HEARTBEAT_INTERVAL
        } else {
            HEARTBEAT_INTERVAL / 2
        }
    }

    /// Renews all leases once. Returns whether the scheduler did not know some.
    async fn renew(&self) -> bool {
        let request = lock(&self.table).renewal();
        match call!(self.cluster.scheduler(), renew, request).await {
            Ok(reply) => {
                for change in reply.changes {
                    lock(&self.table).resend(change.grant);
                    self.apply(GrantId(change.grant), change.change);
                }
                for &grant in &reply.unknown {
                    lock(&self.table).resend(grant);
                }
                !reply.unknown.is_empty()
            }
            // Running streams do not need the scheduler, so its silence changes nothing.
            Err(error) => {
                if error.code() == Code::Unauthenticated {
                    self.revoke_readers(error.message());
                }
                for entry in lock(&self.table).entries.values_mut() {
                    entry.sent = None;
                }
                false
            }
        }
    }

    /// Revokes every lease that does not write, after the scheduler has rejected the token.
    ///
    /// A scheduler whose catalog is lost knows no tokens, and must not end a recording. The disks
    /// refuse the blocks of a token that is really revoked.
    fn revoke_readers(&self, why: &str) {
        for entry in lock(&self.table).entries.values() {
            if !entry.state.borrow().claims.allows_writing() {
                entry
                    .state
                    .send_modify(|state| state.revoked = Some(why.into()));
            }
        }
    }

    /// Passes the scheduler's `change` to the holder of `grant`, unless that is already released.
    fn apply(&self, grant: GrantId, change: Option<Change>) {
        let sender = lock(&self.table)
            .entries
            .get(&grant)
            .map(|entry| entry.state.clone());
        let Some(sender) = sender else { return };
        match change {
            Some(Change::Replaced(grant)) => {
                if let Ok(state) = self.accept(grant) {
                    let _ = sender.send(state);
                }
            }
            Some(Change::Revoked(why)) => sender.send_modify(|state| state.revoked = Some(why)),
            None => {}
        }
    }
}

impl Lease {
    /// Follows the grant's state, which the scheduler may replace or revoke.
    pub fn watch(&self) -> watch::Receiver<LeaseState> {
        self.lease_state.clone()
    }

    /// Changes what the scheduler is told at the next renewal.
    pub fn report(&self, change: impl FnOnce(&mut v1::Lease)) {
        if let Some(entry) = lock(&self.leases.table).entries.get_mut(&self.grant) {
            change(&mut entry.report)
        }
    }

    /// Stops renewing the grant at once. The future that is returned tells the scheduler.
    ///
    /// `complete` says that everything that the source had is stored.
    pub fn release(&self, complete: bool) -> impl Future<Output = Result<(), Error>> + use<> {
        let mut table = lock(&self.leases.table);
        let removed = table
            .entries
            .remove(&self.grant)
            .map(|entry| (entry, table.releasing.clone()));
        let scheduler = self.leases.cluster.scheduler().clone();
        async move {
            let Some((entry, _releasing)) = removed else {
                return Ok(());
            };
            let request = v1::ReleaseRequest {
                lease: Some(entry.to_wire()),
                complete,
            };
            match tokio::time::timeout(RELEASE_TIMEOUT, call!(scheduler, release, request)).await {
                Ok(reply) => Ok(reply.map(drop)?),
                Err(_) => Err(Error::new(
                    Code::Unavailable,
                    "the scheduler does not answer",
                )),
            }
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let release = self.release(false);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(release);
        }
    }
}
