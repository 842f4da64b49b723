//! Runs a real scheduler, on a real etcd, against a large cluster of fake nodes. It then times
//! admissions, and measures the size of the catalog.

mod history;
mod nodes;
mod timing;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use futures::{StreamExt, TryStreamExt};
use stagger_proto::v1;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::{call, lock};
use tokio::time::{Instant, sleep};

use crate::nodes::Cluster;

const DISKS_PER_NODE: u64 = 10;
const CAMERAS_PER_GATEWAY: u64 = 100;

#[derive(Parser)]
#[command(about = "Times a scheduler with an empty catalog under a pretended cluster")]
struct Flags {
    /// URL of the scheduler, whose catalog must be empty
    #[arg(long, env = "STAGGER_URL")]
    url: String,
    /// Admin token of the scheduler
    #[arg(long, env = "STAGGER_TOKEN", hide_env_values = true)]
    token: String,
    /// URL of the etcd that the scheduler uses
    #[arg(long)]
    etcd: String,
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

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Flags {
        url,
        token,
        etcd,
        cameras,
        disks,
        days,
        seconds,
    } = Flags::parse();
    let scheduler =
        SchedulerChannel::new(&url, ChannelPool::new(token.parse()?, Default::default()))?;
    let cluster = Arc::new(Cluster::new(scheduler.clone()));
    let began = Instant::now();
    for node in 0..disks.div_ceil(DISKS_PER_NODE) {
        let disk_ids = node * DISKS_PER_NODE + 1..=disks.min((node + 1) * DISKS_PER_NODE);
        nodes::spawn(cluster.clone().device_manager(node + 1, disk_ids.collect()));
    }
    for gateway in 0..cameras.div_ceil(CAMERAS_PER_GATEWAY) {
        nodes::spawn(cluster.clone().gateway(disks + 1 + gateway));
    }
    sleep(Duration::from_secs(4)).await;

    let adding = futures::stream::iter(0..cameras)
        .map(|number| timing::add_camera(&scheduler, format!("camera-{number}")));
    adding.buffer_unordered(2).try_collect::<()>().await?;
    while (lock(&cluster.recordings).len() as u64) < cameras {
        sleep(Duration::from_millis(100)).await;
    }
    println!(
        "{cameras} cameras on {disks} disks, added in {:.0?}",
        began.elapsed()
    );
    let mut etcd = etcd_client::Client::connect([etcd], None).await?;
    history::make(&cluster, &mut etcd, days).await?;
    let bytes = etcd.status().await?.db_size();
    println!(
        "with {days} takes each, etcd has {} MB: {:.0}% of its default quota",
        bytes / 1_000_000,
        bytes as f64 / f64::from(1_u32 << 31) * 100.0
    );

    nodes::spawn(cluster.clone().scrape());
    for (phase, is_together, is_scanning) in [
        ("one kind at a time", false, false),
        ("all kinds at once", true, false),
        ("while every node surveys for repairs too", true, true),
    ] {
        println!("{phase}:");
        cluster.repair_scans.send_replace(is_scanning.then_some(0));
        timing::run(&cluster, &etcd, Duration::from_secs(seconds), is_together).await?;
    }
    let rate = cluster.repair_scans.send_replace(None).unwrap_or(0) / seconds;
    println!("the surveys located {rate} streams a second");
    let began = Instant::now();
    let status = call!(scheduler, status, v1::StatusRequest {}).await?;
    println!(
        "status took {:.0?}, and says {} with {} viewers",
        began.elapsed(),
        status.health,
        status.viewers
    );
    Ok(())
}
