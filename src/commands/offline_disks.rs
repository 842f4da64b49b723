//! Reads disks that no node has open, through a cluster of a moment that cannot write to them.

use std::time::Duration;

use anyhow::{Result, bail};
use stagger_device_manager::{Access, DeviceManager, DiskKey, DiskSpec, Hardware, machine_memory};
use stagger_model::BytesPerSecond;
use stagger_model::admission::{Limits, Policy};
use stagger_node::join::Applicant;
use stagger_node::server::Entrance;
use stagger_presentation_client::{Client, Error};
use stagger_proto::v1;
use stagger_rpc::ask;
use stagger_rpc::channel::Links;
use stagger_rpc::env::Listener;
use stagger_rpc::scheduler_client::SchedulerLink;
use stagger_rpc::tls::Tls;
use stagger_rpc::token::Token;
use stagger_scheduler::catalog::Embedded;
use stagger_scheduler::{Options, Scheduler};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;

use crate::cli::output::note;
use crate::site::Cluster;

pub async fn with(
    disks: Vec<DiskSpec>,
    key: Option<DiskKey>,
    work: impl AsyncFnOnce(&Cluster) -> Result<()>,
) -> Result<()> {
    let (data, token, entrance) = (tempfile::tempdir()?, Token::generate(), Entrance::default());
    let (keyring, links) = (
        entrance.keyring.clone(),
        Links::new(token.clone(), Tls::default()),
    );
    let (mut manager, mut tries) = (DeviceManager::default(), 0..10);
    // A device manager needs the same port for UDP.
    let (listener, service) = loop {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        match stagger_node::quic_server::Server::bind(listener.local_addr()?, links.tls(), true) {
            Err(_) if tries.next().is_some() => {}
            udp => break (listener, manager.listen(udp?, keyring.clone())),
        }
    };
    let url = format!("http://{}", listener.local_addr()?);
    let options = Options {
        url: url.clone(),
        policy: Policy::Conservative,
        rebuild_after: Duration::MAX,
        audit_keep: Duration::MAX,
        audit_spool: None,
        new_streams: Default::default(),
        webhooks: Vec::new(),
        alert_after: None,
        keyring: keyring.clone(),
        links: links.clone(),
    };
    let catalog = Embedded::open(&data.path().join("catalog"))?;
    let own = Scheduler::embedded(catalog, options, Box::new(move || Ok(token.clone()))).await?;
    let routes = Routes::new(own.service())
        .add_service(service)
        .add_service(manager.blob_service());
    let _server = AbortOnDropHandle::new(tokio::spawn(entrance.serve(
        Listener::Tcp(listener),
        routes,
        Vec::new(),
        Default::default(),
    )));

    let scheduler = SchedulerLink::new(&url, links)?;
    let applicant = Applicant {
        data: data.path().into(),
        url,
        domain: None,
        scheduler: scheduler.clone(),
        keyring,
    };
    let limits = Limits {
        memory_bytes: machine_memory(),
        network: BytesPerSecond(1 << 40),
        bus: None,
    };
    // One that cannot be read is worth a warning, as the others may have all that is wanted.
    let mut readable = Hardware {
        key,
        ..Default::default()
    };
    for disk in disks {
        let (spec, key) = (disk.clone(), readable.key.clone());
        match tokio::task::spawn_blocking(move || {
            stagger_device_manager::identify(&spec, key.as_ref())
        })
        .await?
        {
            Ok(_) => readable.disks.push(disk),
            Err(stagger_device_manager::Error::IsBank) => readable.banks.push(disk),
            Err(error) => note(format_args!("warning: disk {disk}: {error}")),
        }
    }
    if readable.disks.is_empty() {
        bail!("no disk could be read; see the warnings above");
    }
    manager
        .start(
            applicant.join(true).await?,
            readable,
            Access::ReadOnly,
            limits,
        )
        .await?;
    let request = v1::RebuildCatalogRequest {
        force: false,
        has_no_other_nodes: true,
    };
    ask!(scheduler, rebuild_catalog, request)
        .await
        .map_err(Error::from)?;
    work(&Cluster {
        client: Client::through(scheduler.clone(), String::new()),
        scheduler,
    })
    .await
}
