//! The device manager: owns disks, keeps fragments on them, and pushes those to clients.
//!
//! It knows nothing of codecs or of the catalog. Fragments are opaque.

mod bank;
mod blobs;
mod device;
mod disk;
mod error;
mod examine;
mod format;
mod heartbeat;
mod key;
mod limits;
mod profiler;
mod remembered;
mod roster;
mod service;
mod store;

use std::sync::Arc;

use futures::future::{OptionFuture, join_all};
use stagger_model::admission::Limits;
use stagger_node::diagnostics::ExamineStorage;
use stagger_node::join::Member;
use stagger_node::keyring::Keyring;
use stagger_node::metrics::Sheet;
use stagger_proto::v1::blobs_server::BlobsServer;
use stagger_rpc::bulk;
use tokio_util::task::AbortOnDropHandle;

pub use crate::bank::BankSettings;
pub use crate::blobs::{BlobService, open_for_blobs};
pub use crate::device::emulated::Emulated;
pub use crate::device::tune_allocator;
pub use crate::disk::{Checked, Damage, DiskSpec, Formatted, check, format, identify, profile};
use crate::disk::{Disk, Opening};
pub use crate::error::Error;
pub use crate::examine::examine;
use crate::heartbeat::Heartbeat;
pub use crate::key::DiskKey;
pub use crate::limits::{machine_memory, machine_network};
use crate::roster::Roster;
pub use crate::roster::known_disks;
use crate::service::Service;
#[cfg(fuzzing)]
pub use crate::store::fuzz::fuzz_disk;

/// Why a device manager did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0}")]
    Data(#[from] std::io::Error),
    #[error("disk {0}: {1}")]
    Disk(DiskSpec, Error),
    #[error("bank {0}: {1}")]
    Bank(DiskSpec, Error),
}

/// What a device manager is started with.
#[derive(Clone, Debug, Default)]
pub struct Hardware {
    pub disks: Vec<DiskSpec>,
    pub banks: Vec<DiskSpec>,
    pub settings: BankSettings,
    pub key: Option<DiskKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// With io_uring, where that is allowed.
    Fastest,
    Threads,
    /// To the disks of any cluster, which are never written.
    ReadOnly,
    /// To [`Emulated`] disks in place of the files, on the caller's own thread.
    Emulated,
}

/// Its service can listen before it has joined a cluster, and has no disks until it is started.
#[derive(Debug, Default)]
pub struct DeviceManager {
    roster: Arc<Roster>,
    heartbeat: Option<(AbortOnDropHandle<()>, Member)>,
    quic: Option<AbortOnDropHandle<()>>,
}

impl DeviceManager {
    /// Starts serving over UDP, and returns the service for TCP.
    pub fn listen(
        &mut self,
        server: stagger_node::quic_server::Server,
        keyring: Keyring,
    ) -> bulk::Server<Service> {
        let service = Service::new(self.roster.clone(), keyring.clone(), server.certificate());
        let pushing = service.clone();
        let serving = server.serve(keyring, move |bearer, requests| {
            pushing.clone().open_push(bearer, requests)
        });
        self.quic = Some(AbortOnDropHandle::new(tokio::spawn(serving)));
        bulk::Server::new(service)
    }

    /// For a node that has no UDP.
    pub fn service(&self, keyring: Keyring) -> bulk::Server<Service> {
        bulk::Server::new(Service::new(
            self.roster.clone(),
            keyring,
            Default::default(),
        ))
    }

    /// Serves the place on each disk where schedulers keep copies of the catalog.
    pub fn blob_service(&self) -> BlobsServer<BlobService> {
        BlobsServer::new(BlobService::new(self.roster.clone()))
    }

    pub fn examiner(&self) -> ExamineStorage {
        let roster = self.roster.clone();
        Arc::new(move || {
            let disks = roster.disks();
            let answering = disks.iter().filter(|disk| !disk.watchdog.is_hung());
            examine(answering.map(|disk| disk.spec.target()))
        })
    }

    /// Adds what it knows of its disks itself, for when no scheduler is there to say.
    pub fn meter(&self) -> impl Fn(&mut Sheet) + Clone + use<> {
        let roster = self.roster.clone();
        move |sheet| {
            let disks = roster.disks();
            let each = |value: fn(&Disk) -> f64| {
                disks
                    .iter()
                    .map(move |disk| (vec![("path", disk.spec.to_string())], value(disk)))
            };
            sheet.gauges(
                "own_disk_up",
                "Whether this node has it in service",
                each(|disk| disk.state().1.is_empty().into()),
            );
            sheet.gauges(
                "own_disk_used_time_ratio",
                "The part of the last few seconds in which it was working",
                each(|disk| disk.condition().used_time),
            );
        }
    }

    /// Opens the disks, making those that are new, and offers them to the scheduler.
    pub async fn start(
        &mut self,
        member: Member,
        hardware: Hardware,
        access: Access,
        limits: Limits,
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
        let opening = Opening {
            keyring: member.keyring.clone(),
            access,
            banks: self.roster.banks.devices.clone(),
            key: hardware.key.clone(),
        };
        let open = async {
            self.roster
                .banks
                .start(
                    &member.data,
                    opening.clone(),
                    hardware.banks,
                    hardware.settings,
                )
                .await?;
            self.roster
                .start(&member.data, opening, hardware.disks)
                .await
        };
        let mut heartbeat = Heartbeat::new(
            member.clone(),
            self.roster.clone(),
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
        self.heartbeat = Some((
            AbortOnDropHandle::new(tokio::spawn(async move {
                tokio::join!(
                    heartbeat.run(),
                    OptionFuture::from((access != Access::Emulated).then(device::keep_trimming))
                );
            })),
            member,
        ));
        Ok(())
    }

    /// Writes out all that is in memory, and closes the disks.
    pub async fn stop(self) {
        if let Some((beating, member)) = self.heartbeat {
            drop(beating);
            heartbeat::leave(&member).await;
        }
        join_all(self.roster.disks().iter().map(Disk::stop)).await;
        self.roster.banks.stop().await;
    }
}
