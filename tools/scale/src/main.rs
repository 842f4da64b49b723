//! Runs a real scheduler, on a real etcd, against a large cluster of pretended nodes. It times
//! admissions, the status, and what follows the loss of a gateway or a disk.

mod cluster;
mod device_manager;
mod gateway;
mod history;
mod slow_link;
mod timing;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use futures::{StreamExt, TryStreamExt};
use stagger_proto::v1;
use stagger_proto::v1::change_disks_request::{Change, Disks, disks::Which};
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::{call, lock};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

use crate::cluster::{Cluster, spawn};
use crate::slow_link::SlowLink;

const DISKS_PER_NODE: u64 = 10;
const CAMERAS_PER_GATEWAY: u64 = 100;
/// The first gateway, which is later lost, has this many cameras, or a tenth of all if that is less.
const LOST_CAMERAS: u64 = 1000;
/// The id of the first gateway.
const FIRST_GATEWAY: u64 = 1 << 20;
/// How many cameras are being added at once.
const CONCURRENT_ADDITIONS: usize = 32;
/// The time in which every node has joined.
const JOINING_TIME: Duration = Duration::from_secs(4);
/// Prometheus's usual interval between scrapes.
const SCRAPE_INTERVAL: Duration = Duration::from_secs(15);

#[derive(Parser)]
#[command(about = "Times a scheduler with an empty catalog under a pretended cluster")]
struct Flags {
    /// URL of the scheduler, whose catalog must be empty
    #[arg(long, env = "STAGGER_URL")]
    url: String,
    /// Admin token of the scheduler
    #[arg(long, env = "STAGGER_TOKEN", hide_env_values = true)]
    token: String,
    /// Address of etcd
    #[arg(long)]
    etcd: SocketAddr,
    /// Address at which the scheduler looks for etcd, and from which this relays to it
    #[arg(long)]
    relay: SocketAddr,
    /// Only time a cold start, of a scheduler that has the catalog of an earlier run
    #[arg(long)]
    cold: bool,
    /// Number of cameras
    #[arg(long, default_value_t = 10_000)]
    cameras: u64,
    /// Number of disks
    #[arg(long, default_value_t = 1000)]
    disks: u64,
    /// Days of history to give each camera, at one take per day
    #[arg(long, default_value_t = 365)]
    days: u32,
    /// How long each kind of admission is timed, in seconds
    #[arg(long, default_value_t = 20)]
    seconds: u64,
}

impl Flags {
    fn lost_cameras(&self) -> u64 {
        LOST_CAMERAS.min(self.cameras / 10)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let flags = Flags::parse();
    let began = Instant::now();
    let link = SlowLink::start(flags.relay, flags.etcd)?;
    let channels = ChannelPool::new(flags.token.parse()?, Default::default());
    let cluster = Arc::new(Cluster::new(SchedulerChannel::new(&flags.url, channels)?));
    while call!(cluster.scheduler, join, v1::Node::default())
        .await
        .is_err()
    {
        sleep(Duration::from_millis(100)).await;
    }
    for node in 0..flags.disks.div_ceil(DISKS_PER_NODE) {
        let disks = node * DISKS_PER_NODE + 1..=flags.disks.min((node + 1) * DISKS_PER_NODE);
        spawn(device_manager::run(
            cluster.clone(),
            node + 1,
            disks.collect(),
        ));
    }
    if flags.cold {
        start_other_gateways(&cluster, &flags);
        cluster
            .await_recordings(|all| all.len() as u64 >= flags.cameras)
            .await;
        println!(
            "{} cameras are recording {:.0?} after a cold start",
            flags.cameras,
            began.elapsed()
        );
        return Ok(());
    }
    let first_gateway = add_cameras(&cluster, &flags).await?;
    let mut etcd = etcd_client::Client::connect([flags.etcd.to_string()], None).await?;
    history::make(&cluster, &mut etcd, flags.days).await?;
    let bytes = etcd.status().await?.db_size();
    println!(
        "with {} takes each, etcd has {} MB: {:.0}% of its default quota",
        flags.days,
        bytes / 1_000_000,
        bytes as f64 / f64::from(1_u32 << 31) * 100.0
    );
    spawn(scrape(cluster.scheduler.unshared()));
    time_admissions(&cluster, &etcd, &link, Duration::from_secs(flags.seconds)).await?;
    time_status(&cluster.scheduler).await?;
    link.set_delay(Duration::from_millis(30));
    lose_gateway(&cluster, first_gateway).await?;
    link.set_delay(Duration::ZERO);
    lose_disk(&cluster).await
}

fn start_other_gateways(cluster: &Arc<Cluster>, flags: &Flags) {
    for number in 1..=(flags.cameras - flags.lost_cameras()).div_ceil(CAMERAS_PER_GATEWAY) {
        spawn(gateway::run(cluster.clone(), FIRST_GATEWAY + number, true));
    }
}

/// Starts the gateways, and gives them their cameras. Returns the first gateway's task.
async fn add_cameras(cluster: &Arc<Cluster>, flags: &Flags) -> Result<AbortHandle> {
    let began = Instant::now();
    let add = async |numbers: std::ops::Range<u64>| {
        sleep(JOINING_TIME).await;
        let adding = futures::stream::iter(numbers)
            .map(|number| timing::add_camera(&cluster.scheduler, format!("camera-{number}")));
        adding
            .buffer_unordered(CONCURRENT_ADDITIONS)
            .try_collect::<()>()
            .await
    };
    let first_gateway = spawn(gateway::run(cluster.clone(), FIRST_GATEWAY, false));
    add(0..flags.lost_cameras()).await?;
    start_other_gateways(cluster, flags);
    add(flags.lost_cameras()..flags.cameras).await?;
    cluster
        .await_recordings(|all| all.len() as u64 >= flags.cameras)
        .await;
    println!(
        "{} cameras on {} disks, added in {:.0?}",
        flags.cameras,
        flags.disks,
        began.elapsed()
    );
    Ok(first_gateway)
}

/// Asks for the whole status as often as Prometheus would.
async fn scrape(scheduler: SchedulerChannel) -> Result<()> {
    loop {
        sleep(SCRAPE_INTERVAL).await;
        call!(scheduler, status, v1::StatusRequest::default()).await?;
    }
}

async fn time_admissions(
    cluster: &Arc<Cluster>,
    etcd: &etcd_client::Client,
    link: &SlowLink,
    length: Duration,
) -> Result<()> {
    println!("one kind at a time:");
    timing::run(cluster, etcd, length, false).await?;
    println!("all kinds at once:");
    let surveyed = *lock(&cluster.surveys);
    timing::run(cluster, etcd, length, true).await?;
    let rate = (*lock(&cluster.surveys) - surveyed) / length.as_secs();
    println!("meanwhile the nodes surveyed {rate} streams a second");
    println!("all kinds at once, with etcd 250 ms slow:");
    link.set_delay(Duration::from_millis(250));
    timing::run(cluster, etcd, length, true).await?;
    link.set_delay(Duration::ZERO);
    Ok(())
}

async fn time_status(scheduler: &SchedulerChannel) -> Result<()> {
    for (what, page_size) in [
        ("a page of 100 streams, with all nodes and disks,", 100),
        ("the whole status", 0),
    ] {
        let began = Instant::now();
        let status = call!(
            scheduler,
            status,
            v1::StatusRequest {
                page_size,
                ..Default::default()
            }
        )
        .await?;
        println!(
            "{what} took {:.0?}, and says {} with {} viewers",
            began.elapsed(),
            status.health,
            status.viewers
        );
    }
    Ok(())
}

async fn lose_gateway(cluster: &Cluster, task: AbortHandle) -> Result<()> {
    let count = lock(&cluster.recordings)
        .values()
        .filter(|each| each.gateway == FIRST_GATEWAY)
        .count();
    let began = Instant::now();
    task.abort();
    let mut most_down = 0;
    let watching = async {
        loop {
            let request = v1::StatusRequest {
                only_problems: true,
                ..Default::default()
            };
            let nodes = call!(cluster.scheduler, status, request).await?.nodes;
            let is_healthy = |status: &&v1::NodeStatus| {
                status
                    .node
                    .as_ref()
                    .is_some_and(|node| node.id != FIRST_GATEWAY)
            };
            most_down = most_down.max(
                nodes
                    .iter()
                    .filter(is_healthy)
                    .filter(|status| !status.up)
                    .count(),
            );
            sleep(Duration::from_secs(1)).await;
        }
    };
    tokio::select! {
        () = cluster.await_recordings(|all| all.values().all(|each| each.gateway != FIRST_GATEWAY)) => {}
        failed = watching => return failed,
    }
    println!(
        "with etcd 30 ms slow, the {count} cameras of a dead gateway record again after {:.1?}, and \
         {most_down} healthy nodes were shown down",
        began.elapsed()
    );
    Ok(())
}

async fn lose_disk(cluster: &Cluster) -> Result<()> {
    const DISK: u64 = 1;
    *lock(&cluster.failed_disk) = Some(DISK);
    sleep(JOINING_TIME).await;
    let began = Instant::now();
    let change = Some(Change::Forget(Disks {
        which: Some(Which::Disk(DISK)),
    }));
    call!(
        cluster.scheduler,
        change_disks,
        v1::ChangeDisksRequest {
            change,
            preview: false
        }
    )
    .await?;
    cluster
        .first_fetch
        .subscribe()
        .wait_for(Option::is_some)
        .await?;
    println!(
        "a node begins to rebuild a disk {:.1?} after the command to forget it",
        began.elapsed()
    );
    Ok(())
}
