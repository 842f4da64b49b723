//! The device manager: owns disks, keeps fragments on them, and pushes those to clients.
//!
//! It knows nothing of codecs or of the catalog. Fragments are opaque.

mod device;
mod disk;
mod error;
mod format;
mod heartbeat;
mod limits;
mod profiler;
mod service;
mod store;

use std::net::SocketAddr;
use std::time::Duration;

use futures::future::join_all;
use stagger_model::admission::Limits;
use stagger_proto::auth::Keyring;
use stagger_proto::node::Member;
use stagger_proto::v1::device_manager_server::DeviceManagerServer;
use stagger_proto::{MAX_MESSAGE_BYTES, quic};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::disk::Disk;
pub use crate::disk::{DiskSpec, Formatted, format, profile};
pub use crate::error::Error;
use crate::heartbeat::{Heartbeat, KnownDisks};
pub use crate::limits::{machine_memory, machine_network};
use crate::service::Service;

/// How long one disk may hold up the start of the others.
const PATIENCE: Duration = Duration::from_secs(30);

/// Why a device manager did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{0}")]
    Data(#[from] std::io::Error),
    #[error("disk {0}: {1}")]
    Disk(DiskSpec, Error),
}

/// Its service can listen before it has joined a cluster, and has no disks until it is started.
#[derive(Debug, Default)]
pub struct DeviceManager {
    disks: watch::Sender<Vec<Disk>>,
    heartbeat: Option<AbortOnDropHandle<()>>,
    quic: Option<AbortOnDropHandle<()>>,
}

impl DeviceManager {
    /// Starts serving over UDP at `address`, and returns the service for TCP.
    pub fn listen(
        &mut self,
        address: SocketAddr,
        keyring: Keyring,
    ) -> std::io::Result<DeviceManagerServer<Service>> {
        let server = quic::Server::bind(address)?;
        let service = Service::new(self.disks.subscribe(), keyring.clone(), server.certificate());
        let pushing = service.clone();
        let serving = server.serve(keyring, move |requests| pushing.clone().open_push(requests));
        self.quic = Some(AbortOnDropHandle::new(tokio::spawn(serving)));
        Ok(DeviceManagerServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    /// Opens the disks, making those that are new, and offers them to the scheduler.
    ///
    /// A disk that has been in service before and now has a fault is only reported, as the others
    /// must go on. A mistake in what was asked for is an error.
    pub async fn start(
        &mut self,
        member: Member,
        specs: Vec<DiskSpec>,
        allow_io_uring: bool,
        limits: Limits,
    ) -> Result<(), StartError> {
        let mut known = KnownDisks::load(&member.data)?;
        let mut openings = Vec::new();
        for spec in specs {
            let (disk, opened) =
                Disk::start(spec.clone(), known.at(&spec), member.cluster(), allow_io_uring)
                    .map_err(|error| StartError::Disk(spec, error))?;
            self.disks.send_modify(|disks| disks.push(disk));
            openings.push(tokio::time::timeout(PATIENCE, opened));
        }
        let outcomes = join_all(openings).await;
        let disks = self.disks.borrow().clone();
        known.update(&member.data, &disks)?;
        for (at, (disk, outcome)) in disks.iter().zip(outcomes).enumerate() {
            let spec = disk.spec.clone();
            let id = disk.condition().id;
            match outcome {
                Ok(Ok(Ok(()))) => {
                    let opened = |other: &&Disk| other.condition().problem.is_empty();
                    if let Some(twin) =
                        disks[..at].iter().filter(opened).find(|d| d.condition().id == id)
                    {
                        let why = format!("it is a copy of {}; give only one of them", twin.spec);
                        return Err(StartError::Disk(spec, Error::Unsuitable(why)));
                    }
                }
                Ok(Ok(Err(error))) if id.is_none() || matches!(error, Error::Busy) => {
                    return Err(StartError::Disk(spec, error));
                }
                Ok(Ok(Err(error))) => tracing::error!("disk {spec}: {error}"),
                _ => tracing::warn!("disk {spec} is slow to open; going on without it for now"),
            }
        }
        let mut heartbeat = Heartbeat::new(member, disks, known, limits);
        heartbeat.beat().await;
        self.heartbeat = Some(AbortOnDropHandle::new(tokio::spawn(heartbeat.run())));
        Ok(())
    }

    /// Writes out all that is in memory, and closes the disks.
    pub async fn stop(self) {
        drop(self.heartbeat);
        let disks = self.disks.borrow().clone();
        join_all(disks.iter().map(Disk::stop)).await;
    }
}
