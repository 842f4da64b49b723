//! Reads disks that no node has open, through a cluster of a moment that cannot write to them.

use std::time::Duration;

use anyhow::{Result, bail};
use stagger_device_manager::{Access, DeviceManager, DiskSpec, Hardware, machine_memory};
use stagger_model::BytesPerSecond;
use stagger_model::admission::{Limits, Policy};
use stagger_presentation_client::{Client, Error};
use stagger_proto::auth::{Keyring, Token};
use stagger_proto::link::SchedulerLink;
use stagger_proto::node::Applicant;
use stagger_proto::server::{self, Readiness};
use stagger_proto::{ask, v1};
use stagger_scheduler::catalog::Embedded;
use stagger_scheduler::{Options, Scheduler};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::RoutesBuilder;

use super::site::Cluster;
use crate::output::note;

pub async fn with(
    disks: Vec<DiskSpec>,
    work: impl AsyncFnOnce(&Cluster) -> Result<()>,
) -> Result<()> {
    let (data, token, keyring) = (tempfile::tempdir()?, Token::generate(), Keyring::default());
    let (mut manager, mut tries) = (DeviceManager::default(), 0..10);
    // A device manager needs the same port for UDP.
    let (listener, service) = loop {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        match manager.listen(listener.local_addr()?, keyring.clone()) {
            Err(_) if tries.next().is_some() => {}
            service => break (listener, service?),
        }
    };
    let url = format!("http://{}", listener.local_addr()?);
    let (options, admin) = (
        Options { url: url.clone(), policy: Policy::Conservative, rebuild_after: Duration::MAX },
        token.clone(),
    );
    let catalog = Embedded::open(&data.path().join("catalog"))?;
    let own = Scheduler::embedded(catalog, options, &keyring, Box::new(move || Ok(admin.clone())))
        .await?;
    let mut routes = RoutesBuilder::default();
    routes.add_service(own.service()).add_service(service);
    let _server = AbortOnDropHandle::new(tokio::spawn(server::serve(
        listener,
        routes.routes(),
        Default::default(),
        keyring.clone(),
        Readiness::default(),
    )));

    let scheduler = SchedulerLink::new(&url, token)?;
    let applicant = Applicant {
        data: data.path().into(),
        url,
        domain: None,
        scheduler: scheduler.clone(),
        keyring,
    };
    let limits =
        Limits { memory_bytes: machine_memory(), network: BytesPerSecond(1 << 40), bus: None };
    // One that cannot be read is worth a warning, as the others may have all that is wanted.
    let mut readable = Hardware::default();
    for disk in disks {
        let spec = disk.clone();
        match tokio::task::spawn_blocking(move || stagger_device_manager::identify(&spec)).await? {
            Ok(_) => readable.disks.push(disk),
            Err(stagger_device_manager::Error::IsBank) => readable.banks.push(disk),
            Err(error) => note(format_args!("warning: disk {disk}: {error}")),
        }
    }
    if readable.disks.is_empty() {
        bail!("no disk could be read; check the paths, and that no node has them open");
    }
    manager.start(applicant.join(true).await?, readable, Access::ReadOnly, limits).await?;
    ask!(scheduler, rebuild_catalog, v1::RebuildCatalogRequest::default())
        .await
        .map_err(Error::from)?;
    work(&Cluster { client: Client::through(scheduler.clone(), String::new()), scheduler }).await
}
