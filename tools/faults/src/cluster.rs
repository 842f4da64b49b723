//! The scheduler and the device managers, each on a machine of its own.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_device_manager::{DeviceManager, DiskSpec, Hardware, IoMode};
use stagger_model::BytesPerSecond;
use stagger_model::admission::NodeLimits;
use stagger_model::types::units::{GIB, MIB};
use stagger_node::join::JoinConfig;
use stagger_node::server::{HttpRoutes, ServerContext};
use stagger_presentation_client::Client;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::lock;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::token::Token;
use stagger_scheduler::catalog::{Catalog, CatalogError, Edit};
use stagger_scheduler::{Options, Scheduler};
use tokio::time::sleep;
use tonic::service::Routes;

use crate::env::{self, PORT};

/// Name of the scheduler's machine.
pub const SCHEDULER: &str = "scheduler";
/// Size of each disk, unless the run has large blocks.
pub const DISK_BYTES: u64 = 64 * MIB;

/// A catalog in memory that survives crashes of its scheduler. A commit sleeps before and after it
/// takes effect, so that a crash can fall on either side.
#[derive(Clone, Debug, Default)]
pub struct MemoryCatalog(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

#[async_trait::async_trait]
impl Catalog for MemoryCatalog {
    async fn list(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, CatalogError> {
        Ok(lock(&self.0)
            .iter()
            .filter(|(key, _)| key.starts_with(prefix))
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect())
    }

    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        sleep(Duration::from_millis(5)).await;
        for edit in edits {
            match edit {
                Edit::Put(key, value) => {
                    lock(&self.0).insert(key, value);
                }
                Edit::DeletePrefix(prefix) => {
                    lock(&self.0).retain(|key, _| !key.starts_with(&prefix))
                }
            }
        }
        sleep(Duration::from_millis(5)).await;
        Ok(())
    }
}

fn token() -> Token {
    "token-of-the-simulation"
        .parse()
        .expect("the token is valid")
}

fn url_of(machine: &str) -> String {
    format!("http://{machine}:{PORT}")
}

/// A new client for the scheduler's calls, with the admin token.
pub fn scheduler_client() -> SchedulerChannel {
    SchedulerChannel::new(
        &url_of(SCHEDULER),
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
    let link = SchedulerChannel::new(&url_of(SCHEDULER), channels).expect("the URL is valid");
    Client::with_scheduler(link, String::new())
}

/// The path that identifies the emulated disk of `machine`.
pub fn disk_path(root: &Path, machine: &str) -> PathBuf {
    root.join(machine).join("disk")
}

/// The program of the scheduler's machine.
pub async fn scheduler(catalog: MemoryCatalog, rebuild_after: Duration) -> turmoil::Result {
    env::boot(SCHEDULER);
    let server_context = ServerContext::default();
    let keyring = server_context.keyring.clone();
    let channels = ChannelPool::anonymous(Default::default());
    let options = Options {
        url: url_of(SCHEDULER),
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
    let scheduler = Scheduler::embedded(catalog, options, Box::new(|| Ok(token()))).await?;
    Ok(server_context
        .serve(
            env::listen().await?,
            Routes::new(scheduler.service()),
            Vec::new(),
            HttpRoutes::default(),
        )
        .await?)
}

/// The program of a device manager's machine, which has one emulated disk and also repairs.
pub async fn device_manager(machine: String, root: PathBuf, disk_bytes: u64) -> turmoil::Result {
    env::boot(&machine);
    let server_context = ServerContext::default();
    let mut manager = DeviceManager::default();
    let data = root.join(&machine);
    std::fs::create_dir_all(&data)?;
    let keyring = server_context.keyring.clone();
    let routes = Routes::new(manager.service(server_context.keyring.clone()));
    tokio::spawn(server_context.serve(
        env::listen().await?,
        routes,
        Vec::new(),
        HttpRoutes::default(),
    ));
    let member = JoinConfig {
        data_dir: data,
        url: url_of(&machine),
        domain: None,
        scheduler: scheduler_client(),
        keyring,
    }
    .join(false)
    .await?;
    let hardware = Hardware {
        disks: vec![DiskSpec {
            path: disk_path(&root, &machine),
            size: Some(disk_bytes),
        }],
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
