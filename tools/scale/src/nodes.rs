//! Device managers and gateways that say to the scheduler what real ones do, and store nothing.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::Result;
use futures::FutureExt;
use futures::future::BoxFuture;
use stagger_model::BytesPerSecond;
use stagger_model::device::profile::Profile;
use stagger_proto::ticket::Terms;
use stagger_proto::v1::renew_reply::change::Change;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_proto::{to_json, v1};
use stagger_rpc::scheduler_client::{HEARTBEAT, SchedulerLink};
use stagger_rpc::{ask, lock, now, random_id};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tonic::body::Body;
use tonic::transport::server::TcpIncoming;

pub const RATE: u64 = 500_000;
const DISK_BYTES: u64 = 24_000_000_000_000;
/// How often a full disk of that size lists its streams.
const LOOK: Duration = Duration::from_secs(29);
/// Prometheus's usual interval.
const SCRAPE: Duration = Duration::from_secs(15);

pub struct Cluster {
    pub link: SchedulerLink,
    /// The cameras' tickets.
    pub recordings: Mutex<Vec<bytes::Bytes>>,
    /// The streams that each disk has.
    holdings: Mutex<HashMap<u64, Vec<u64>>>,
    /// What each gateway renews, by its grant.
    leases: Mutex<Vec<HashMap<u64, v1::Lease>>>,
    /// While nodes survey, how many streams they have located.
    pub surveys: watch::Sender<Option<u64>>,
}

/// A node that fails would make the figures too good, so that ends the run.
pub fn spawn(node: impl Future<Output = Result<()>> + Send + 'static) {
    tokio::spawn(node.map(|ended| {
        if let Err(error) = ended {
            eprintln!("error: a node has failed: {error:#}");
            std::process::exit(1);
        }
    }));
}

fn node(id: u64, url: String) -> v1::Node {
    v1::Node {
        id,
        url,
        domain: id.to_string(),
        ..Default::default()
    }
}

impl Cluster {
    pub fn new(link: SchedulerLink) -> Self {
        let (recordings, holdings, leases, surveys) = Default::default();
        Self {
            link,
            recordings,
            holdings,
            leases,
            surveys,
        }
    }

    /// Has some gateway renew a grant from now on.
    pub fn hold(&self, gateway: usize, lease: v1::Lease) -> Result<()> {
        let (grant, mut leases) = (Terms::read(&lease.ticket)?.grant.0, lock(&self.leases));
        let gateways = leases.len();
        leases[gateway % gateways].insert(grant, lease);
        Ok(())
    }

    pub async fn device_manager(self: Arc<Self>, id: u64, disks: Vec<u64>) -> Result<()> {
        let (link, profile) = (
            self.link.unshared(),
            Profile::hard_disk(BytesPerSecond(240_000_000), BytesPerSecond(110_000_000)),
        );
        let disk = |&id: &u64| v1::Disk {
            id,
            path: format!("/disk/{id}"),
            state: v1::DiskState::Ok.into(),
            capacity_bytes: DISK_BYTES,
            profile: to_json(&profile),
            ..Default::default()
        };
        let mut report = v1::DiskReport {
            node: Some(node(id, format!("http://127.0.1.1:{id}"))),
            disks: disks.iter().map(disk).collect(),
            limits: Some(v1::Limits {
                memory_bytes: 32 << 30,
                network_bytes_per_second: 1_125_000_000,
                bus_bytes_per_second: None,
            }),
            ..Default::default()
        };
        let mut looks: Vec<_> = disks
            .iter()
            .map(|_| Instant::now() + LOOK.mul_f64(fastrand::f64()))
            .collect();
        sleep(HEARTBEAT.mul_f64(fastrand::f64())).await;
        spawn(self.clone().repair(link.clone(), id));
        loop {
            let mut has_listed = false;
            let mut disk_use = |(&disk, look): (&u64, &mut Instant)| {
                let is_listed =
                    *look <= Instant::now() && !std::mem::replace(&mut has_listed, true);
                *look += if is_listed { LOOK } else { Duration::ZERO };
                let stream = |&id: &u64| v1::disk_use::Stream {
                    id,
                    bytes: DISK_BYTES / 400,
                    ..Default::default()
                };
                let streams = lock(&self.holdings)
                    .get(&disk)
                    .filter(|_| is_listed)
                    .into_iter()
                    .flatten()
                    .map(stream)
                    .collect();
                v1::DiskUse {
                    disk,
                    rules_version: report.rules_version,
                    is_listed,
                    streams,
                }
            };
            report.uses = disks.iter().zip(&mut looks).map(&mut disk_use).collect();
            let orders = ask!(link, report_disks, report.clone()).await?;
            orders
                .trust
                .zip(report.node.as_mut())
                .into_iter()
                .for_each(|(trust, node)| node.trust_version = trust.version);
            let is_news = std::mem::replace(&mut report.rules_version, orders.rules_version)
                != orders.rules_version;
            sleep(if is_news { HEARTBEAT / 8 } else { HEARTBEAT }).await;
        }
    }

    async fn repair(self: Arc<Self>, link: SchedulerLink, node: u64) -> Result<()> {
        let version = watch::Sender::new(0);
        let reporting = async {
            loop {
                let known = *version.borrow();
                let report = v1::RepairReport {
                    node,
                    version: known,
                    surveyed: known,
                    ..Default::default()
                };
                version.send_replace(ask!(link, report_repair, report).await?.version);
                sleep(HEARTBEAT / 2).await;
            }
        };
        let surveying = async {
            loop {
                self.surveys.subscribe().wait_for(Option::is_some).await?;
                let stream = Terms::read(
                    &fastrand::choice(&*lock(&self.recordings))
                        .cloned()
                        .unwrap_or_default(),
                )?
                .stream
                .0;
                ask!(link, start_repair, v1::StartRepairRequest { stream }).await?;
                self.surveys
                    .send_modify(|count| *count = count.map(|count| count + 1));
            }
        };
        tokio::select! {
            failed = reporting => failed,
            failed = surveying => failed,
        }
    }

    pub async fn gateway(self: Arc<Self>, id: u64) -> Result<()> {
        let (link, listener) = (
            self.link.unshared(),
            TcpListener::bind("127.0.0.1:0").await?,
        );
        let url = format!("http://{}", listener.local_addr()?);
        tokio::spawn(
            tonic::transport::Server::builder()
                .serve_with_incoming(Prober, TcpIncoming::from(listener).with_nodelay(Some(true))),
        );
        let own = {
            let mut leases = lock(&self.leases);
            leases.push(HashMap::new());
            leases.len() - 1
        };
        spawn(self.clone().renew(link.clone(), own));
        let (mut report, mut running) = (
            v1::GatewayReport {
                node: Some(node(id, url.clone())),
                ..Default::default()
            },
            HashSet::new(),
        );
        loop {
            let orders = ask!(link, await_cameras, report.clone()).await?;
            orders
                .trust
                .zip(report.node.as_mut())
                .into_iter()
                .for_each(|(trust, node)| node.trust_version = trust.version);
            report.version = orders.version;
            for stream in orders
                .cameras
                .iter()
                .map(|order| order.stream)
                .filter(|&stream| running.insert(stream))
            {
                let (session, live_url) = (random_id(), url.clone());
                let request = v1::StartRecordingRequest {
                    stream: Some(Named::Camera(stream)),
                    session,
                    live_url,
                    ..Default::default()
                };
                let v1::Grant { ticket, disks, .. } = ask!(link, start_recording, request).await?;
                disks.iter().for_each(|disk| {
                    lock(&self.holdings)
                        .entry(disk.disk)
                        .or_default()
                        .push(stream)
                });
                lock(&self.recordings).push(ticket.clone());
                self.hold(
                    own,
                    v1::Lease {
                        ticket,
                        session,
                        live_url: url.clone(),
                        ..Default::default()
                    },
                )?;
            }
        }
    }

    async fn renew(self: Arc<Self>, link: SchedulerLink, own: usize) -> Result<()> {
        sleep(HEARTBEAT.mul_f64(fastrand::f64())).await;
        loop {
            sleep(HEARTBEAT / 2).await;
            let renewed = |lease: &mut v1::Lease| {
                // A new peak about once in five minutes.
                lease.peak_bytes_per_second =
                    lease.peak_bytes_per_second.max(RATE) + u64::from(fastrand::u32(..600) == 0);
                (lease.mean_bytes_per_second, lease.durable_until) =
                    (fastrand::u64(RATE * 9 / 10..RATE), Some(now().0));
                lease.clone()
            };
            let leases = lock(&self.leases)[own].values_mut().map(renewed).collect();
            for change in ask!(link, renew, v1::RenewRequest { leases })
                .await?
                .changes
            {
                match change.change {
                    Some(Change::Replaced(grant)) => drop(
                        lock(&self.leases)[own]
                            .entry(change.grant)
                            .and_modify(|lease| lease.ticket = grant.ticket),
                    ),
                    other => anyhow::bail!("a lease has ended: {other:?}"),
                }
            }
        }
    }

    pub async fn scrape(self: Arc<Self>) -> Result<()> {
        let link = self.link.unshared();
        loop {
            sleep(SCRAPE).await;
            ask!(link, status, v1::StatusRequest {}).await?;
        }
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
        let probe = tower::service_fn(async |asked: tonic::Request<v1::ProbeRequest>| {
            Ok(tonic::Response::new(v1::ProbeReply {
                url: asked.into_inner().url,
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
