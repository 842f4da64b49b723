//! Reads disks that no node has open, for `disk ls` and `disk export`.
//!
//! It starts a temporary cluster in this process, on loopback: a scheduler with an empty catalog,
//! and a device manager that opens the disks read-only. The catalog is rebuilt from the disks, and
//! the ordinary commands then run against it. Nothing outlasts the command, and the disks are never
//! written to.

use std::time::Duration;

use anyhow::{Result, bail};
use stagger_device_manager::{DeviceManager, DiskKey, DiskSpec, Hardware, IoMode, machine_memory};
use stagger_model::BytesPerSecond;
use stagger_model::admission::{AdmissionPolicy, NodeLimits};
use stagger_node::join::JoinConfig;
use stagger_node::server::ServerContext;
use stagger_presentation_client::{Client, Error};
use stagger_proto::v1;
use stagger_rpc::call;
use stagger_rpc::channel::ChannelPool;
use stagger_rpc::env::Listener;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::tls::Tls;
use stagger_rpc::token::Token;
use stagger_scheduler::store::Embedded;
use stagger_scheduler::{Options, Scheduler};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;

use crate::cli::output::warn;
use crate::site::Cluster;

/// How many further ports to try, to find one that is free for both TCP and UDP.
const MAX_BIND_RETRIES: u32 = 10;

/// Runs `work` against a temporary cluster made of `disks`.
pub async fn with_cluster(
    disks: Vec<DiskSpec>,
    key: Option<DiskKey>,
    work: impl AsyncFnOnce(&Cluster) -> Result<()>,
) -> Result<()> {
    let data = tempfile::tempdir()?;
    let token = Token::generate();
    let server_context = ServerContext::default();
    let keyring = server_context.keyring.clone();
    let channels = ChannelPool::new(token.clone(), Tls::default());
    let mut manager = DeviceManager::default();
    let mut retries = 0..MAX_BIND_RETRIES;
    // A device manager needs the same port for TCP and UDP, and the UDP port may be in use.
    let (listener, service) = loop {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        match stagger_node::quic_server::Server::bind(listener.local_addr()?, channels.tls(), true)
        {
            Err(_) if retries.next().is_some() => {}
            udp => break (listener, manager.listen(udp?, keyring.clone())),
        }
    };
    let url = format!("http://{}", listener.local_addr()?);
    let options = Options {
        url: url.clone(),
        policy: AdmissionPolicy::Conservative,
        rebuild_after: Duration::MAX,
        audit_keep: Duration::MAX,
        audit_spool: None,
        new_streams: Default::default(),
        webhooks: Vec::new(),
        alert_after: None,
        keyring: keyring.clone(),
        channels: channels.clone(),
    };
    let catalog = Embedded::open(&data.path().join("catalog"))?;
    let embedded_scheduler =
        Scheduler::embedded(catalog, options, Box::new(move || Ok(token.clone()))).await?;
    let routes = Routes::new(embedded_scheduler.service())
        .add_service(service)
        .add_service(manager.blob_service());
    let _server = AbortOnDropHandle::new(tokio::spawn(server_context.serve(
        Listener::Tcp(listener),
        routes,
        Vec::new(),
        Default::default(),
    )));

    let scheduler = SchedulerChannel::new(&url, channels)?;
    let join_config = JoinConfig {
        data_dir: data.path().into(),
        url,
        domain: None,
        scheduler: scheduler.clone(),
        keyring,
    };
    let limits = NodeLimits {
        memory_bytes: machine_memory(),
        network: BytesPerSecond(1 << 40),
        bus: None,
    };
    let readable = identify_devices(disks, key).await?;
    manager
        .start(
            join_config.join(true).await?,
            readable,
            IoMode::ReadOnly,
            limits,
        )
        .await?;
    let request = v1::RebuildCatalogRequest {
        force: false,
        has_no_other_nodes: true,
    };
    call!(scheduler, rebuild_catalog, request)
        .await
        .map_err(Error::from)?;
    work(&Cluster {
        client: Client::with_scheduler(scheduler.clone(), String::new()),
        scheduler,
    })
    .await
}

/// Sorts `devices` into disks and bank devices. A device that cannot be read is left out with a
/// warning, since the others may have all the footage that is wanted.
async fn identify_devices(devices: Vec<DiskSpec>, key: Option<DiskKey>) -> Result<Hardware> {
    let mut readable = Hardware {
        key,
        ..Default::default()
    };
    for device in devices {
        let spec = device.clone();
        let key = readable.key.clone();
        let identify = move || stagger_device_manager::identify(&spec, key.as_ref());
        match tokio::task::spawn_blocking(identify).await? {
            Ok(_) => readable.disks.push(device),
            Err(stagger_device_manager::Error::IsBank) => readable.banks.push(device),
            Err(error) => warn(format_args!("disk {device}: {error}")),
        }
    }
    if readable.disks.is_empty() {
        bail!("no disk could be read; see the warnings above");
    }
    Ok(readable)
}
