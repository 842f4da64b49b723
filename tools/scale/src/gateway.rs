//! A pretended gateway: it starts a recording for each camera that it is assigned, and renews it.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use anyhow::{Context as _, Result};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use stagger_model::{SessionId, Take, TakeId};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_proto::v1::renew_reply::change::Change;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_rpc::scheduler_client::{HEARTBEAT_INTERVAL, SchedulerChannel};
use stagger_rpc::{call, lock, now, random_id};
use tokio::net::TcpListener;
use tokio::time::sleep;
use tonic::Code;
use tonic::body::Body;
use tonic::transport::server::TcpIncoming;

use crate::cluster::{Cluster, RATE, Recording, node, spawn};

struct Lease {
    report: v1::Lease,
    /// Whether the scheduler has been sent the lease in full.
    is_known: bool,
}

struct Gateway {
    id: u64,
    url: String,
    cluster: Arc<Cluster>,
    scheduler: SchedulerChannel,
    /// The leases, by their grant's id.
    leases: Mutex<HashMap<u64, Lease>>,
}

/// Runs the gateway `id`. With `has_viewers`, it also takes on the leases of viewers and feeds.
pub async fn run(cluster: Arc<Cluster>, id: u64, has_viewers: bool) -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let gateway = Arc::new(Gateway {
        id,
        url: format!("http://{}", listener.local_addr()?),
        scheduler: cluster.scheduler.unshared(),
        cluster,
        leases: Mutex::default(),
    });
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    sleep(HEARTBEAT_INTERVAL.mul_f64(fastrand::f64())).await;
    tokio::select! {
        failed = tonic::transport::Server::builder().serve_with_incoming(Prober, incoming) => Ok(failed?),
        failed = gateway.follow_orders() => failed,
        failed = gateway.keep_renewing(has_viewers) => failed,
    }
}

impl Gateway {
    async fn follow_orders(self: &Arc<Self>) -> Result<()> {
        let mut report = v1::GatewayReport {
            node: Some(node(self.id, self.url.clone())),
            limits: Some(v1::Limits {
                memory_bytes: 32 << 30,
                network_bytes_per_second: 1_125_000_000,
                bus_bytes_per_second: None,
            }),
            ..Default::default()
        };
        let mut running = HashSet::new();
        loop {
            let reply = call!(self.scheduler, await_cameras, report.clone()).await?;
            if let Some((trust, node)) = reply.trust.zip(report.node.as_mut()) {
                node.trust_version = trust.version;
            }
            report.version = reply.version;
            for order in reply
                .cameras
                .iter()
                .filter(|order| running.insert(order.stream))
            {
                spawn(self.clone().record(order.stream));
            }
        }
    }

    /// Starts to record a camera, and tries again as a real gateway does if the scheduler is busy.
    async fn record(self: Arc<Self>, stream: u64) -> Result<()> {
        let session = random_id();
        let request = v1::StartRecordingRequest {
            stream: Some(Named::Camera(stream)),
            session,
            live_url: self.url.clone(),
            ..Default::default()
        };
        let grant = loop {
            match call!(self.scheduler, start_recording, request.clone()).await {
                Err(error) if error.code() == Code::Unavailable => sleep(HEARTBEAT_INTERVAL).await,
                granted => break granted?,
            }
        };
        for address in &grant.disks {
            lock(&self.cluster.streams_by_disk)
                .entry(address.disk)
                .or_default()
                .push(stream);
        }
        // A slice would keep the reply's whole buffer.
        let ticket = Bytes::copy_from_slice(&grant.ticket);
        self.add_lease(v1::Lease {
            ticket: ticket.clone(),
            session,
            live_url: self.url.clone(),
            ..Default::default()
        })?;
        self.begin_take(ticket).await
    }

    async fn begin_take(self: Arc<Self>, ticket: Bytes) -> Result<()> {
        let TicketClaims {
            stream,
            layout,
            slot,
            ..
        } = TicketClaims::decode_unverified(&ticket)?;
        let layout = layout.context("a recording has no layout")?;
        let start = now();
        let take = Take {
            id: TakeId(random_id()),
            stream,
            stream_name: "camera".parse()?,
            first_block: Take::first_block(&layout, slot, start),
            layout,
            start,
            period: Take::PERIOD,
            session: SessionId(random_id()),
            generation: 0,
            first_sequence: 0,
        };
        let request = v1::RegisterTakeRequest {
            ticket: ticket.clone(),
            take: Some((&take).into()),
            recorder_time: None,
        };
        loop {
            match call!(self.scheduler, register_take, request.clone()).await {
                Err(error) if error.code() == Code::Unavailable => sleep(HEARTBEAT_INTERVAL).await,
                registered => break registered.map(drop)?,
            }
        }
        lock(&self.cluster.recordings).insert(
            stream.0,
            Recording {
                ticket,
                gateway: self.id,
            },
        );
        Ok(())
    }

    fn add_lease(&self, report: v1::Lease) -> Result<()> {
        let grant = TicketClaims::decode_unverified(&report.ticket)?.grant.0;
        lock(&self.leases).insert(
            grant,
            Lease {
                report,
                is_known: false,
            },
        );
        Ok(())
    }

    fn renewal(&self) -> v1::RenewRequest {
        let mut request = v1::RenewRequest::default();
        let durable_until = Some(now().0);
        for (&grant, Lease { report, is_known }) in lock(&self.leases).iter_mut() {
            // A new peak about once in five minutes.
            report.peak_bytes_per_second =
                report.peak_bytes_per_second.max(RATE) + u64::from(fastrand::u32(..300) == 0);
            report.mean_bytes_per_second = fastrand::u64(RATE * 9 / 10..RATE);
            report.durable_until = durable_until;
            if std::mem::replace(is_known, true) {
                request.unchanged.push(report.progress(grant));
            } else {
                request.leases.push(report.clone());
            }
        }
        request
    }

    /// Renews all leases once a second, as a client with many does.
    async fn keep_renewing(self: &Arc<Self>, has_viewers: bool) -> Result<()> {
        loop {
            sleep(HEARTBEAT_INTERVAL).await;
            if has_viewers {
                for lease in std::mem::take(&mut *lock(&self.cluster.new_leases)) {
                    self.add_lease(lease)?;
                }
            }
            let request = self.renewal();
            if request == v1::RenewRequest::default() {
                continue;
            }
            let reply = call!(self.scheduler, renew, request).await?;
            anyhow::ensure!(reply.unknown.is_empty(), "a lease has expired");
            for v1::renew_reply::Change { grant, change } in reply.changes {
                let Some(Change::Replaced(replacement)) = change else {
                    anyhow::bail!("a lease has ended: {change:?}");
                };
                self.replace_ticket(grant, Bytes::copy_from_slice(&replacement.ticket))?;
            }
        }
    }

    /// Goes on with a new ticket, and begins a new take if a recording's layout has changed.
    fn replace_ticket(self: &Arc<Self>, grant: u64, ticket: Bytes) -> Result<()> {
        let mut leases = lock(&self.leases);
        let lease = leases.get_mut(&grant).context("there is no such lease")?;
        lease.is_known = false;
        let old = TicketClaims::decode_unverified(&std::mem::replace(
            &mut lease.report.ticket,
            ticket.clone(),
        ))?;
        if old.allows_writing() && old.layout != TicketClaims::decode_unverified(&ticket)?.layout {
            spawn(self.clone().begin_take(ticket));
        }
        Ok(())
    }
}

/// Answers every call as a gateway answers `Probe` for a camera that works.
#[derive(Clone)]
struct Prober;

impl tower::Service<http::Request<Body>> for Prober {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let probe = tower::service_fn(async |request: tonic::Request<v1::ProbeRequest>| {
            Ok(tonic::Response::new(v1::ProbeReply {
                url: request.into_inner().url,
                ..Default::default()
            }))
        });
        async move {
            Ok(tonic::server::Grpc::new(tonic_prost::ProstCodec::default())
                .unary(probe, request)
                .await)
        }
        .boxed()
    }
}
