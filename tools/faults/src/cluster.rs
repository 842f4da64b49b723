//! The scheduler and the device managers, each on a machine of its own.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_device_manager::{Access, DeviceManager, DiskSpec, Hardware};
use stagger_model::BytesPerSecond;
use stagger_model::admission::Limits;
use stagger_model::types::units::{GIB, MIB};
use stagger_node::join::Applicant;
use stagger_node::server::{Entrance, Pages};
use stagger_presentation_client::Client;
use stagger_rpc::channel::Links;
use stagger_rpc::lock;
use stagger_rpc::scheduler_client::SchedulerLink;
use stagger_rpc::token::Token;
use stagger_scheduler::catalog::{Catalog, CatalogError, Edit};
use stagger_scheduler::{Options, Scheduler};
use tokio::time::sleep;
use tonic::service::Routes;

use crate::env::{self, PORT};

pub const SCHEDULER: &str = "scheduler";
pub const DISK_BYTES: u64 = 64 * MIB;

/// It outlasts its scheduler, which may die before or after a commit takes effect.
#[derive(Clone, Debug, Default)]
pub struct Memory(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

#[async_trait::async_trait]
impl Catalog for Memory {
    async fn list(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, CatalogError> {
        Ok(lock(&self.0)
            .iter()
            .filter(|entry| entry.0.starts_with(prefix))
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect())
    }

    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        sleep(Duration::from_millis(5)).await;
        for edit in edits {
            match edit {
                Edit::Put(key, value) => drop(lock(&self.0).insert(key, value)),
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
    "token-of-the-simulation".parse().expect("it is one")
}

fn url_of(machine: &str) -> String {
    format!("http://{machine}:{PORT}")
}

pub fn link() -> SchedulerLink {
    SchedulerLink::new(&url_of(SCHEDULER), Links::new(token(), Default::default()))
        .expect("it is a URL")
}

pub fn client() -> Client {
    Client::through(link(), String::new())
}

pub fn client_with(token: Token) -> Client {
    let links = Links::new(token, Default::default());
    let link = SchedulerLink::new(&url_of(SCHEDULER), links).expect("it is a URL");
    Client::through(link, String::new())
}

pub fn disk_of(root: &Path, machine: &str) -> PathBuf {
    root.join(machine).join("disk")
}

pub async fn scheduler(catalog: Memory, rebuild_after: Duration) -> turmoil::Result {
    env::boot(SCHEDULER);
    let entrance = Entrance::default();
    let (keyring, links) = (
        entrance.keyring.clone(),
        Links::anonymous(Default::default()),
    );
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
        links,
    };
    let scheduler = Scheduler::embedded(catalog, options, Box::new(|| Ok(token()))).await?;
    Ok(entrance
        .serve(
            env::listen().await?,
            Routes::new(scheduler.service()),
            Vec::new(),
            Pages::default(),
        )
        .await?)
}

pub async fn device_manager(machine: String, root: PathBuf, disk_bytes: u64) -> turmoil::Result {
    env::boot(&machine);
    let (entrance, mut manager, data) = (
        Entrance::default(),
        DeviceManager::default(),
        root.join(&machine),
    );
    std::fs::create_dir_all(&data)?;
    let (keyring, routes) = (
        entrance.keyring.clone(),
        Routes::new(manager.service(entrance.keyring.clone())),
    );
    tokio::spawn(entrance.serve(env::listen().await?, routes, Vec::new(), Pages::default()));
    let member = Applicant {
        data,
        url: url_of(&machine),
        domain: None,
        scheduler: link(),
        keyring,
    }
    .join(false)
    .await?;
    let hardware = Hardware {
        disks: vec![DiskSpec {
            path: disk_of(&root, &machine),
            size: Some(disk_bytes),
        }],
        ..Hardware::default()
    };
    let (node, limits) = (
        stagger_model::NodeId(member.node.id),
        Limits {
            memory_bytes: GIB,
            network: BytesPerSecond(100_000_000),
            bus: None,
        },
    );
    manager
        .start(member, hardware, Access::Emulated, limits)
        .await?;
    client().repair(node).await;
    Ok(())
}
