//! What the pretended nodes share. They make the same calls to the scheduler as real ones, but store
//! nothing.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use futures::FutureExt;
use stagger_proto::v1;
use stagger_rpc::lock;
use stagger_rpc::scheduler_client::SchedulerChannel;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::Instant;

/// Rate of every stream, in bytes per second.
pub const RATE: u64 = 500_000;

/// A camera's running recording.
#[derive(Clone)]
pub struct Recording {
    pub ticket: Bytes,
    /// The id of the gateway that records it.
    pub gateway: u64,
}

pub struct Cluster {
    pub scheduler: SchedulerChannel,
    /// The recordings whose first take is registered, by their stream's id.
    pub recordings: Mutex<HashMap<u64, Recording>>,
    /// The ids of the streams on each disk, by the disk's id.
    pub streams_by_disk: Mutex<HashMap<u64, Vec<u64>>>,
    /// The leases of viewers and feeds that no gateway has taken on yet.
    pub new_leases: Mutex<Vec<v1::Lease>>,
    /// The disk that has failed, if any.
    pub failed_disk: Mutex<Option<u64>>,
    /// When a node could first fetch some of the failed disk's footage.
    pub first_fetch: watch::Sender<Option<Instant>>,
    /// How many streams the nodes have surveyed for repairs.
    pub surveys: Mutex<u64>,
}

impl Cluster {
    pub fn new(scheduler: SchedulerChannel) -> Self {
        Self {
            scheduler,
            recordings: Mutex::default(),
            streams_by_disk: Mutex::default(),
            new_leases: Mutex::default(),
            failed_disk: Mutex::default(),
            first_fetch: watch::Sender::new(None),
            surveys: Mutex::default(),
        }
    }

    /// Waits until the `recordings` are as `is_ready` wants them.
    pub async fn await_recordings(&self, is_ready: impl Fn(&HashMap<u64, Recording>) -> bool) {
        while !is_ready(&lock(&self.recordings)) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

/// Starts a task of a pretended node. Its failure would make the figures too good, so that ends the
/// process.
pub fn spawn(node: impl Future<Output = Result<()>> + Send + 'static) -> AbortHandle {
    tokio::spawn(node.map(|ended| {
        if let Err(error) = ended {
            eprintln!("error: a node has failed: {error:#}");
            std::process::exit(1);
        }
    }))
    .abort_handle()
}

pub fn node(id: u64, url: String) -> v1::Node {
    v1::Node {
        id,
        url,
        domain: id.to_string(),
        ..Default::default()
    }
}
