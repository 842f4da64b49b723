//! The scheduler and the device managers, each on a machine of its own.

use std::path::{Path, PathBuf};
use std::time::Duration;

use stagger_device_manager::{DeviceManager, DiskSpec, Hardware, IoMode};
use stagger_model::BytesPerSecond;
use stagger_model::admission::NodeLimits;
use stagger_model::types::units::{GIB, MIB};
use stagger_node::join::{JoinConfig, Member};
use stagger_node::server::{HttpRoutes, ServerContext};
use stagger_presentation_client::Client;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::token::Token;
use stagger_scheduler::{Options, Scheduler};
use tokio::time::sleep;
use tonic::service::Routes;

use crate::catalog::MemoryCatalog;
use crate::env::{self, PORT};

/// Name of the scheduler's machine.
pub const SCHEDULER: &str = "scheduler";
/// Name of the machine of the scheduler that leads only while a fault says so.
pub const STANDBY: &str = "standby";
/// Size of each bank device.
const BANK_BYTES: u64 = 64 * MIB;
/// Size of each disk, unless the run has large blocks.
pub const DISK_BYTES: u64 = 64 * MIB;

fn token() -> Token {
    "token-of-the-simulation"
        .parse()
        .expect("the token is valid")
}

pub fn url_of(machine: &str) -> String {
    format!("http://{machine}:{PORT}")
}

fn scheduler_urls() -> String {
    [SCHEDULER, STANDBY].map(url_of).join(",")
}

/// A new client for the scheduler's calls, with the admin token.
pub fn scheduler_client() -> SchedulerChannel {
    SchedulerChannel::new(
        &scheduler_urls(),
        ChannelPool::new(token(), Default::default()),
    )
    .expect("the URL is valid")
}

/// A new client for footage, with the admin token.
pub fn client() -> Client {
    Client::with_scheduler(scheduler_client(), String::new())
}

/// A new client for footage, with `token`.
pub fn client_with(token: Token) -> Client {
    let channels = ChannelPool::new(token, Default::default());
    let link = SchedulerChannel::new(&scheduler_urls(), channels).expect("the URL is valid");
    Client::with_scheduler(link, String::new())
}

/// The path that identifies the emulated disk of `machine`.
pub fn disk_path(root: &Path, machine: &str) -> PathBuf {
    root.join(machine).join("disk")
}

/// The path that identifies the emulated bank device of `machine`.
pub fn bank_path(root: &Path, machine: &str) -> PathBuf {
    root.join(machine).join("bank")
}

/// The program of a scheduler's machine. It takes no connection unless it is the one to lead.
pub async fn scheduler(
    machine: &str,
    catalog: MemoryCatalog,
    rebuild_after: Duration,
) -> turmoil::Result {
    env::boot(machine);
    if catalog.condition().is_standby_leading != (machine == STANDBY) {
        return std::future::pending().await;
    }
    let server_context = ServerContext::default();
    let keyring = server_context.keyring.clone();
    let channels = ChannelPool::anonymous(Default::default());
    let options = Options {
        url: url_of(machine),
        policy: Default::default(),
        rebuild_after,
        audit_keep: Duration::from_secs(86_400),
        audit_spool: None,
        new_streams: Default::default(),
        webhooks: Vec::new(),
        alert_after: None,
        keyring,
        channels,
    };
    let scheduler = loop {
        match Scheduler::embedded(catalog.clone(), options.clone(), Box::new(|| Ok(token()))).await
        {
            Ok(scheduler) => break scheduler,
            Err(_) => sleep(Duration::from_secs(1)).await,
        }
    };
    Ok(server_context
        .serve(
            env::listen().await?,
            Routes::new(scheduler.service()),
            Vec::new(),
            HttpRoutes::default(),
        )
        .await?)
}

/// Serves the `routes` of a node on `machine`, and has it join the cluster.
pub async fn join(
    machine: &str,
    root: &Path,
    context: ServerContext,
    routes: Routes,
) -> turmoil::Result<Member> {
    let data_dir = root.join(machine);
    std::fs::create_dir_all(&data_dir)?;
    let keyring = context.keyring.clone();
    tokio::spawn(context.serve(
        env::listen().await?,
        routes,
        Vec::new(),
        HttpRoutes::default(),
    ));
    let config = JoinConfig {
        data_dir,
        url: url_of(machine),
        domain: None,
        scheduler: scheduler_client(),
        keyring,
    };
    Ok(config.join(false).await?)
}

/// The program of a device manager's machine, which has one emulated disk and also repairs.
pub async fn device_manager(
    machine: String,
    root: PathBuf,
    disk_bytes: u64,
    has_bank: bool,
) -> turmoil::Result {
    env::boot(&machine);
    let context = ServerContext::default();
    let mut manager = DeviceManager::default();
    let routes = Routes::new(manager.service(context.keyring.clone()));
    let member = join(&machine, &root, context, routes).await?;
    let bank = DiskSpec {
        path: bank_path(&root, &machine),
        size: Some(BANK_BYTES),
    };
    let hardware = Hardware {
        disks: vec![DiskSpec {
            path: disk_path(&root, &machine),
            size: Some(disk_bytes),
        }],
        banks: Vec::from_iter(has_bank.then_some(bank)),
        ..Hardware::default()
    };
    let node = stagger_model::NodeId(member.node.id);
    let limits = NodeLimits {
        memory_bytes: GIB,
        network: BytesPerSecond(100_000_000),
        bus: None,
    };
    manager
        .start(member, hardware, IoMode::Emulated, limits)
        .await?;
    stagger_device_manager::repair(scheduler_client(), node).await;
    Ok(())
}
