//! Fake device managers and gateways, which make the same calls to the scheduler as real ones, but
//! store nothing.
//!
//! Each node is a task, and all share one [`Cluster`]. If any of them fails, the process exits.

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
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1::renew_reply::change::Change;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_proto::{to_json, v1};
use stagger_rpc::scheduler_client::{HEARTBEAT_INTERVAL, SchedulerChannel};
use stagger_rpc::{call, lock, now, random_id};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tonic::body::Body;
use tonic::transport::server::TcpIncoming;

/// Rate of every stream, in bytes per second.
pub const RATE: u64 = 500_000;
const DISK_BYTES: u64 = 24_000_000_000_000;
/// How often a full disk of [`DISK_BYTES`] lists its streams.
const LISTING_INTERVAL: Duration = Duration::from_secs(29);
/// Prometheus's usual interval between scrapes.
const SCRAPE_INTERVAL: Duration = Duration::from_secs(15);

/// The state that the fake nodes share.
pub struct Cluster {
    pub scheduler: SchedulerChannel,
    /// The cameras' tickets.
    pub recordings: Mutex<Vec<bytes::Bytes>>,
    /// The ids of the streams on each disk, by the disk's id.
    streams_by_disk: Mutex<HashMap<u64, Vec<u64>>>,
    /// For each gateway, the leases that it renews, by their grant's id.
    leases: Mutex<Vec<HashMap<u64, v1::Lease>>>,
    /// How many streams the nodes have located while scanning for repairs. They scan only while
    /// this is `Some`.
    pub repair_scans: watch::Sender<Option<u64>>,
}

/// Starts a task of a fake node. Its failure would make the figures too good, so that ends the
/// process.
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
    pub fn new(scheduler: SchedulerChannel) -> Self {
        Self {
            scheduler,
            recordings: Mutex::default(),
            streams_by_disk: Mutex::default(),
            leases: Mutex::default(),
            repair_scans: watch::Sender::new(None),
        }
    }

    /// Has a gateway renew `lease` from now on. `gateway` is taken modulo the number of gateways.
    pub fn add_lease(&self, gateway: usize, lease: v1::Lease) -> Result<()> {
        let grant = TicketClaims::decode_unverified(&lease.ticket)?.grant.0;
        let mut leases = lock(&self.leases);
        let gateways = leases.len();
        leases[gateway % gateways].insert(grant, lease);
        Ok(())
    }

    /// Runs a fake device manager, which sends heartbeats for `disks`.
    pub async fn device_manager(self: Arc<Self>, id: u64, disks: Vec<u64>) -> Result<()> {
        let scheduler = self.scheduler.unshared();
        let profile = Profile::hard_disk(BytesPerSecond(240_000_000), BytesPerSecond(110_000_000));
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
        let mut next_listings: Vec<_> = disks
            .iter()
            .map(|_| Instant::now() + LISTING_INTERVAL.mul_f64(fastrand::f64()))
            .collect();
        sleep(HEARTBEAT_INTERVAL.mul_f64(fastrand::f64())).await;
        spawn(self.clone().repair(scheduler.clone(), id));
        loop {
            // A report lists the streams of at most one disk.
            let mut has_listed = false;
            report.uses.clear();
            for (&disk, next_listing) in disks.iter().zip(&mut next_listings) {
                let is_listed = !has_listed && *next_listing <= Instant::now();
                let mut streams = Vec::new();
                if is_listed {
                    has_listed = true;
                    *next_listing += LISTING_INTERVAL;
                    streams = self.list_streams(disk);
                }
                report.uses.push(v1::DiskUse {
                    disk,
                    rules_version: report.rules_version,
                    is_listed,
                    streams,
                });
            }
            let reply = call!(scheduler, report_disks, report.clone()).await?;
            if let Some(auth) = reply.trust
                && let Some(node) = &mut report.node
            {
                node.trust_version = auth.version;
            }
            let has_new_rules = report.rules_version != reply.rules_version;
            report.rules_version = reply.rules_version;
            sleep(if has_new_rules {
                HEARTBEAT_INTERVAL / 8
            } else {
                HEARTBEAT_INTERVAL
            })
            .await;
        }
    }

    /// The streams on `disk`, as a full disk would list them.
    fn list_streams(&self, disk: u64) -> Vec<v1::disk_use::Stream> {
        let stream = |&id: &u64| v1::disk_use::Stream {
            id,
            bytes: DISK_BYTES / 400,
            ..Default::default()
        };
        let streams_by_disk = lock(&self.streams_by_disk);
        streams_by_disk
            .get(&disk)
            .into_iter()
            .flatten()
            .map(stream)
            .collect()
    }

    /// Runs a node's fake repair task: it reports regularly, and locates random streams while scans
    /// are on.
    async fn repair(self: Arc<Self>, scheduler: SchedulerChannel, node: u64) -> Result<()> {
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
                version.send_replace(call!(scheduler, report_repair, report).await?.version);
                sleep(HEARTBEAT_INTERVAL / 2).await;
            }
        };
        let scanning = async {
            loop {
                self.repair_scans
                    .subscribe()
                    .wait_for(Option::is_some)
                    .await?;
                let ticket = fastrand::choice(&*lock(&self.recordings)).cloned();
                let stream = TicketClaims::decode_unverified(&ticket.unwrap_or_default())?
                    .stream
                    .0;
                call!(scheduler, start_repair, v1::StartRepairRequest { stream }).await?;
                self.repair_scans
                    .send_modify(|count| *count = count.map(|count| count + 1));
            }
        };
        tokio::select! {
            failed = reporting => failed,
            failed = scanning => failed,
        }
    }

    /// Runs a fake gateway, which starts a recording for each camera that it is assigned.
    pub async fn gateway(self: Arc<Self>, id: u64) -> Result<()> {
        let scheduler = self.scheduler.unshared();
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}", listener.local_addr()?);
        tokio::spawn(
            tonic::transport::Server::builder()
                .serve_with_incoming(Prober, TcpIncoming::from(listener).with_nodelay(Some(true))),
        );
        let gateway_index = {
            let mut leases = lock(&self.leases);
            leases.push(HashMap::new());
            leases.len() - 1
        };
        spawn(self.clone().renew(scheduler.clone(), gateway_index));
        let mut report = v1::GatewayReport {
            node: Some(node(id, url.clone())),
            ..Default::default()
        };
        let mut running = HashSet::new();
        loop {
            let reply = call!(scheduler, await_cameras, report.clone()).await?;
            if let Some(auth) = reply.trust
                && let Some(node) = &mut report.node
            {
                node.trust_version = auth.version;
            }
            report.version = reply.version;
            for stream in reply
                .cameras
                .iter()
                .map(|order| order.stream)
                .filter(|&stream| running.insert(stream))
            {
                let session = random_id();
                let request = v1::StartRecordingRequest {
                    stream: Some(Named::Camera(stream)),
                    session,
                    live_url: url.clone(),
                    ..Default::default()
                };
                let v1::Grant { ticket, disks, .. } =
                    call!(scheduler, start_recording, request).await?;
                for disk in &disks {
                    lock(&self.streams_by_disk)
                        .entry(disk.disk)
                        .or_default()
                        .push(stream);
                }
                lock(&self.recordings).push(ticket.clone());
                self.add_lease(
                    gateway_index,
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

    /// Renews one gateway's leases, twice per heartbeat.
    async fn renew(
        self: Arc<Self>,
        scheduler: SchedulerChannel,
        gateway_index: usize,
    ) -> Result<()> {
        sleep(HEARTBEAT_INTERVAL.mul_f64(fastrand::f64())).await;
        loop {
            sleep(HEARTBEAT_INTERVAL / 2).await;
            let renewed = |lease: &mut v1::Lease| {
                // A new peak about once in five minutes.
                lease.peak_bytes_per_second =
                    lease.peak_bytes_per_second.max(RATE) + u64::from(fastrand::u32(..600) == 0);
                lease.mean_bytes_per_second = fastrand::u64(RATE * 9 / 10..RATE);
                lease.durable_until = Some(now().0);
                lease.clone()
            };
            let leases = lock(&self.leases)[gateway_index]
                .values_mut()
                .map(renewed)
                .collect();
            for change in call!(scheduler, renew, v1::RenewRequest { leases })
                .await?
                .changes
            {
                match change.change {
                    Some(Change::Replaced(grant)) => {
                        if let Some(lease) =
                            lock(&self.leases)[gateway_index].get_mut(&change.grant)
                        {
                            lease.ticket = grant.ticket;
                        }
                    }
                    other => anyhow::bail!("a lease has ended: {other:?}"),
                }
            }
        }
    }

    /// Asks for the status as often as Prometheus would.
    pub async fn scrape(self: Arc<Self>) -> Result<()> {
        let scheduler = self.scheduler.unshared();
        loop {
            sleep(SCRAPE_INTERVAL).await;
            call!(scheduler, status, v1::StatusRequest {}).await?;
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
