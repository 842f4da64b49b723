//! Keeps grants alive: one call renews all that a client holds, twice a second, or once if it only views.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stagger_model::GrantId;
use stagger_proto::ticket::Terms;
use stagger_proto::v1;
use stagger_proto::v1::renew_reply::change::Change;
use stagger_rpc::scheduler_client::HEARTBEAT;
use stagger_rpc::{ask, lock};
use tokio::sync::watch;

use crate::{Client, Error};

/// A grant that is not released runs out soon anyway, so nobody waits long to release one.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);

/// A grant as it stands now.
#[derive(Clone, Debug)]
pub struct Held {
    pub ticket: Bytes,
    pub terms: Arc<Terms>,
    pub stream_name: String,
    /// Why it has ended, if it has.
    pub revoked: Option<String>,
}

#[derive(Debug, Default)]
pub struct Leases {
    held: HashMap<GrantId, (watch::Sender<Held>, v1::Lease)>,
    renewing: bool,
    /// Each release that is on its way has a clone.
    releasing: Arc<()>,
}

/// Renewed until it is released or dropped.
#[derive(Debug)]
pub struct Lease {
    client: Client,
    grant: GrantId,
    held: watch::Receiver<Held>,
}

impl Client {
    fn accept(&self, grant: v1::Grant) -> Result<Held, Error> {
        let terms = Terms::read(&grant.ticket)?.into();
        self.learn(grant.disks);
        // Copied, as a slice would keep the reply's buffer for as long as the stream runs.
        let ticket = Bytes::copy_from_slice(&grant.ticket);
        Ok(Held {
            ticket,
            terms,
            stream_name: grant.stream_name,
            revoked: None,
        })
    }

    pub(crate) fn lease(&self, grant: v1::Grant, report: v1::Lease) -> Result<Lease, Error> {
        let (sender, held) = watch::channel(self.accept(grant)?);
        let grant = held.borrow().terms.grant;
        let mut leases = lock(&self.leases);
        leases.held.insert(grant, (sender, report));
        if !std::mem::replace(&mut leases.renewing, true) {
            tokio::spawn(self.clone().keep_renewing());
        }
        Ok(Lease {
            client: self.clone(),
            grant,
            held,
        })
    }

    /// Returns once all that has been dropped is free for others, for a process that is about to end.
    #[doc(hidden)]
    pub async fn released(&self) {
        let is_done =
            |leases: &Leases| leases.held.is_empty() && Arc::strong_count(&leases.releasing) == 1;
        let waiting = async {
            while !is_done(&lock(&self.leases)) {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        drop(tokio::time::timeout(RELEASE_TIMEOUT, waiting).await);
    }

    async fn keep_renewing(self) {
        loop {
            // Nothing that a viewer reports is urgent, and a call costs a node nearly as much as a block does.
            let only_views = lock(&self.leases)
                .held
                .values()
                .all(|(held, _)| held.borrow().terms.access == v1::Access::Play);
            tokio::time::sleep(if only_views { HEARTBEAT } else { HEARTBEAT / 2 }).await;
            let leases: Vec<_> = {
                let mut leases = lock(&self.leases);
                leases.renewing = !leases.held.is_empty();
                leases
                    .held
                    .values()
                    .map(|(held, report)| with_ticket(held, report))
                    .collect()
            };
            if leases.is_empty() {
                return;
            }
            // Running streams do not need the scheduler, so its silence changes nothing.
            let reply = ask!(self.scheduler, renew, v1::RenewRequest { leases }).await;
            if let Err(refusal) = &reply
                && refusal.code() == tonic::Code::Unauthenticated
            {
                // A scheduler whose catalog is lost knows no tokens, and must not end a recording. The
                // disks refuse the blocks of a token that is really revoked.
                for (held, _) in lock(&self.leases).held.values() {
                    if !held.borrow().terms.writes() {
                        held.send_modify(|held| held.revoked = Some(refusal.message().into()));
                    }
                }
            }
            for change in reply.map(|reply| reply.changes).unwrap_or_default() {
                let sender = lock(&self.leases)
                    .held
                    .get(&GrantId(change.grant))
                    .map(|l| l.0.clone());
                match (sender, change.change) {
                    (Some(sender), Some(Change::Replaced(grant))) => {
                        self.accept(grant)
                            .into_iter()
                            .for_each(|held| drop(sender.send(held)));
                    }
                    (Some(sender), Some(Change::Revoked(why))) => {
                        sender.send_modify(|held| held.revoked = Some(why));
                    }
                    _ => {}
                }
            }
        }
    }
}

fn with_ticket(held: &watch::Sender<Held>, report: &v1::Lease) -> v1::Lease {
    v1::Lease {
        ticket: held.borrow().ticket.clone(),
        ..report.clone()
    }
}

impl Lease {
    pub fn watch(&self) -> watch::Receiver<Held> {
        self.held.clone()
    }

    /// Changes what the scheduler is told at the next renewal.
    pub fn report(&self, change: impl FnOnce(&mut v1::Lease)) {
        if let Some((_, report)) = lock(&self.client.leases).held.get_mut(&self.grant) {
            change(report)
        }
    }

    /// Ends the grant. `complete` says that all that the source had is stored.
    pub fn release(&self, complete: bool) -> impl Future<Output = Result<(), Error>> + use<> {
        let mut leases = lock(&self.client.leases);
        let removed = leases
            .held
            .remove(&self.grant)
            .map(|held| (held, leases.releasing.clone()));
        let scheduler = self.client.scheduler.clone();
        async move {
            let Some(((held, report), _releasing)) = removed else {
                return Ok(());
            };
            let request = v1::ReleaseRequest {
                lease: Some(with_ticket(&held, &report)),
                complete,
            };
            match tokio::time::timeout(RELEASE_TIMEOUT, ask!(scheduler, release, request)).await {
                Ok(reply) => Ok(reply.map(drop)?),
                Err(_) => Err(tonic::Status::unavailable("the scheduler does not answer").into()),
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
