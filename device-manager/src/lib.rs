//! The device manager: owns disks, stores fragments on them, and pushes those to clients.
//!
//! It knows nothing of codecs or of the catalog. Fragments are opaque.
//!
//! The modules are layers, and each imports only those before it: `error`, `device` (sector IO),
//! `format` (the bytes on a disk), `volume` (naming, formatting and opening), `bank` (fast devices
//! in front of the disks), `store` (one disk's contents), `worker` (one disk's thread), `disks`
//! (the node's set), and then `heartbeat`, `repair` and `grpc`. This file only wires them.

mod bank;
mod device;
mod disks;
mod error;
mod format;
mod grpc;
mod heartbeat;
mod repair;
mod store;
mod volume;
mod worker;

use std::sync::Arc;

use futures::future::{OptionFuture, join_all};
use stagger_model::admission::NodeLimits;
use stagger_node::diagnostics::StorageDiagnostics;
use stagger_node::join::Member;
use stagger_node::keyring::Keyring;
use stagger_node::metrics::MetricsRegistry;
use stagger_proto::v1::blobs_server::BlobsServer;
use stagger_rpc::bulk;
use tokio_util::task::AbortOnDropHandle;

pub use crate::bank::BankSettings;
#[cfg(any(test, fuzzing, feature = "sim"))]
pub use crate::device::emulated::Emulated;
pub use crate::device::{machine_memory, machine_network, tune_allocator};
use crate::disks::DiskSet;
pub use crate::disks::{Hardware, StartError, known_disks};
pub use crate::error::Error;
pub use crate::format::DiskKey;
use crate::grpc::Service;
pub use crate::grpc::{BlobService, open_for_blobs};
use crate::heartbeat::Heartbeat;
pub use crate::repair::repair;
#[cfg(fuzzing)]
pub use crate::store::fuzz::fuzz_disk;
pub use crate::store::{CheckReport, Damage, check, identify, profile};
use crate::volume::OpenOptions;
pub use crate::volume::{DiskSpec, FormattedDisk, IoMode, diagnose_storage, format};
use crate::worker::Disk;

/// A node's storage role. Its services can listen before the node has joined a cluster, and have no
/// disks until [`Self::start`].
#[derive(Debug, Default)]
pub struct DeviceManager {
    disk_set: Arc<DiskSet>,
    /// The heartbeat task, and the membership that it reports for; `None` until started.
    heartbeat: Option<(AbortOnDropHandle<()>, Member)>,
    /// The task that serves pushes over QUIC; `None` unless [`Self::listen`] was called.
    quic: Option<AbortOnDropHandle<()>>,
}

impl DeviceManager {
    /// Starts serving over UDP, and returns the service for TCP.
    pub fn listen(
        &mut self,
        server: stagger_node::quic_server::Server,
        keyring: Keyring,
    ) -> bulk::Server<Service> {
        let service = Service::new(self.disk_set.clone(), keyring.clone(), server.certificate());
        let pushing = service.clone();
        let serving = server.serve(keyring, move |principal, requests| {
            pushing.clone().open_push(principal, requests)
        });
        self.quic = Some(AbortOnDropHandle::new(tokio::spawn(serving)));
        bulk::Server::new(service)
    }

    /// The TCP service alone, for a node that does not serve over UDP.
    pub fn service(&self, keyring: Keyring) -> bulk::Server<Service> {
        bulk::Server::new(Service::new(
            self.disk_set.clone(),
            keyring,
            Default::default(),
        ))
    }

    /// The service through which schedulers keep copies of the catalog on each disk.
    pub fn blob_service(&self) -> BlobsServer<BlobService> {
        BlobsServer::new(BlobService::new(self.disk_set.clone()))
    }

    /// A function that runs `stagger doctor`'s storage checks on every disk that is not hung.
    pub fn storage_diagnostics(&self) -> StorageDiagnostics {
        let disk_set = self.disk_set.clone();
        Arc::new(move || {
            let disks = disk_set.disks();
            let answering = disks.iter().filter(|disk| !disk.watchdog.is_hung());
            diagnose_storage(answering.map(|disk| disk.spec.target()))
        })
    }

    /// A function that adds this node's own disk metrics to a registry. They need no scheduler.
    pub fn metrics_collector(&self) -> impl Fn(&mut MetricsRegistry) + Clone + use<> {
        let disk_set = self.disk_set.clone();
        move |sheet| {
            let disks = disk_set.disks();
            let each = |value: fn(&Disk) -> f64| {
                disks
                    .iter()
                    .map(move |disk| (vec![("path", disk.spec.to_string())], value(disk)))
            };
            sheet.gauges(
                "own_disk_up",
                "Whether this node has the disk in service",
                each(|disk| disk.problem().is_empty().into()),
            );
            sheet.gauges(
                "own_disk_used_time_ratio",
                "The share of the last few seconds in which the disk was busy",
                each(|disk| disk.status().load.used_time),
            );
        }
    }

    /// Opens the banks and then the disks, formatting those that are new, and reports them to the
    /// scheduler. Fails if the configuration is wrong, or if the scheduler refuses a disk.
    pub async fn start(
        &mut self,
        member: Member,
        hardware: Hardware,
        access: IoMode,
        limits: NodeLimits,
    ) -> Result<(), StartError> {
        if let Some(both) = hardware
            .banks
            .iter()
            .find(|bank| hardware.disks.iter().any(|disk| disk.path == bank.path))
        {
            let why = "it is given as a disk too; give each a path of its own";
            return Err(StartError::Bank(
                both.clone(),
                Error::Unsuitable(why.into()),
            ));
        }
        let options = OpenOptions {
            keyring: member.keyring.clone(),
            access,
            key: hardware.key.clone(),
            #[cfg(any(test, fuzzing, feature = "sim"))]
            local_tasks: access
                .is_emulated()
                .then(device::local_tasks::LocalTasks::start),
        };
        let open = async {
            self.disk_set
                .banks
                .start(
                    &member.data_dir,
                    options.clone(),
                    hardware.banks,
                    hardware.settings,
                )
                .await?;
            self.disk_set
                .start(&member.data_dir, options, hardware.disks)
                .await
        };
        let mut heartbeat = Heartbeat::new(
            member.clone(),
            self.disk_set.clone(),
            limits,
            hardware.key.is_some(),
        );
        // Measuring a new disk takes a while, and status should say so.
        tokio::select! {
            biased;
            started = open => started?,
            () = heartbeat.run() => {}
        }
        if let Some((disk, why)) = heartbeat.beat().await {
            heartbeat::leave(&member).await;
            return Err(StartError::Disk(disk, Error::Unsuitable(why)));
        }
        let background = tokio::spawn(async move {
            let trimming = (!access.is_emulated()).then(device::keep_trimming);
            tokio::join!(heartbeat.run(), OptionFuture::from(trimming));
        });
        self.heartbeat = Some((AbortOnDropHandle::new(background), member));
        Ok(())
    }

    /// Tells the scheduler that the node is leaving, writes out all that is in memory, and closes
    /// the disks.
    pub async fn stop(self) {
        if let Some((beating, member)) = self.heartbeat {
            drop(beating);
            heartbeat::leave(&member).await;
        }
        join_all(self.disk_set.disks().iter().map(Disk::stop)).await;
        self.disk_set.banks.stop().await;
    }
}
