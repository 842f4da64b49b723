//! The connection to a cluster, and what is known of its disks.
//!
//! Each client, repair task and archive owns a [`Cluster`], and its tasks share clones. The
//! addresses come from the scheduler's replies, and stay in use while no scheduler answers. A disk
//! that fails a reader is suspect for a while, so that readers prefer other copies.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_model::DiskId;
use stagger_proto::v1;
use stagger_proto::v1::device_manager_client::DeviceManagerClient;
use stagger_rpc::channel::Channel;
use stagger_rpc::lock;
use stagger_rpc::scheduler_client::SchedulerChannel;
use tokio::time::Instant;

use crate::CallError;

/// How long a disk that has failed a reader is used only where no other disk will do.
const SUSPECT_PERIOD: Duration = Duration::from_secs(30);

/// A connection to a cluster's scheduler and disks. Clones share it.
#[derive(Clone, Debug)]
pub struct Cluster {
    scheduler: SchedulerChannel,
    /// The URL of the device manager of each disk in service, as the scheduler last gave it.
    disks: Arc<Mutex<HashMap<DiskId, String>>>,
    /// When each disk last failed a reader.
    suspects: Arc<Mutex<HashMap<DiskId, Instant>>>,
}

impl Cluster {
    /// Creates a connection that knows no disks yet. Nothing is sent.
    pub fn new(scheduler: SchedulerChannel) -> Self {
        Self {
            scheduler,
            disks: Arc::default(),
            suspects: Arc::default(),
        }
    }

    pub fn scheduler(&self) -> &SchedulerChannel {
        &self.scheduler
    }

    /// Whether the scheduler last gave an address for `disk`.
    pub fn is_in_service(&self, disk: DiskId) -> bool {
        lock(&self.disks).contains_key(&disk)
    }

    /// A client for the device manager that has `disk`. Fails if the disk is out of service.
    pub fn device_manager(&self, disk: DiskId) -> Result<DeviceManagerClient<Channel>, CallError> {
        Ok(self.scheduler.pool().device_manager(&self.url_of(disk)?)?)
    }

    /// Records the addresses in a reply from the scheduler. An empty URL means that the disk is out
    /// of service.
    pub(crate) fn update_addresses(&self, addresses: Vec<v1::DiskAddress>) {
        let mut disks = lock(&self.disks);
        for v1::DiskAddress { disk, url } in addresses {
            if url.is_empty() {
                disks.remove(&DiskId(disk));
            } else {
                disks.insert(DiskId(disk), url);
            }
        }
    }

    /// Has readers avoid `disk` for [`SUSPECT_PERIOD`].
    pub(crate) fn suspect(&self, disk: DiskId) {
        lock(&self.suspects).insert(disk, Instant::now());
    }

    pub(crate) fn is_suspect(&self, disk: DiskId) -> bool {
        lock(&self.suspects)
            .get(&disk)
            .is_some_and(|since| since.elapsed() < SUSPECT_PERIOD)
    }

    /// The URL of the device manager that has `disk`.
    pub(crate) fn url_of(&self, disk: DiskId) -> Result<String, CallError> {
        let url = lock(&self.disks).get(&disk).cloned();
        url.ok_or_else(|| CallError::unavailable("it is out of service"))
    }

    /// Sends fragments to the disk that `request` names, and returns once they are durable.
    pub(crate) async fn put(&self, request: v1::PutRequest) -> Result<(), CallError> {
        let url = self.url_of(DiskId(request.disk))?;
        Ok(self.scheduler.pool().put(&url, request).await?)
    }
}
