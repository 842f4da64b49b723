//! The `Checkup` service, which every node has. It reports the node's clock, open files and
//! storage, and which peers it cannot reach, for `stagger doctor`.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use rustix::process::{Resource, getrlimit};
use stagger_proto::v1;
use stagger_proto::v1::checkup_server::{Checkup, CheckupServer};
use stagger_proto::v1::examine_request::Peer;
use stagger_proto::v1::examined::Storage;
use stagger_rpc::channel::{ChannelPool, LIVENESS_PATH};
use stagger_rpc::now;
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use crate::keyring::Principal;

/// The time limit of each probe of a peer, and of the check of the storage.
const CHECK_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_CONCURRENT_PROBES: usize = 64;

/// Reports on a node's storage. It may block.
pub type StorageDiagnostics = Arc<dyn Fn() -> Storage + Send + Sync>;

/// The `Checkup` service of one node.
pub struct Service {
    pool: ChannelPool,
    storage: Option<StorageDiagnostics>,
}

/// Makes the service. `storage` is `None` on a node that has no disks.
pub fn service(pool: ChannelPool, storage: Option<StorageDiagnostics>) -> CheckupServer<Service> {
    CheckupServer::new(Service { pool, storage })
}

/// How many files this process has open; 0 if that cannot be read.
pub fn count_open_files() -> u64 {
    std::fs::read_dir("/proc/self/fd").map_or(0, |files| files.count() as u64)
}

/// Reports this process's clock and open files. The limit given is the hard one, to which a node
/// raises its own.
pub fn diagnose_process() -> v1::Examined {
    let most_open_files = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX);
    v1::Examined {
        time: now().0,
        open_files: count_open_files(),
        most_open_files,
        ..Default::default()
    }
}

/// Probes a peer over TCP, and over UDP too if it has disks. Returns what could not be reached, if
/// anything.
async fn check_peer(pool: &ChannelPool, Peer { url, has_disks }: Peer) -> Option<String> {
    let probed = timeout(CHECK_TIMEOUT, pool.probe(&url, LIVENESS_PATH)).await;
    if let Err(why) = probed.unwrap_or_else(|_| Err("no answer".to_owned())) {
        return Some(format!("{url} ({why})"));
    }
    if !has_disks {
        return None;
    }
    let is_open = matches!(
        timeout(CHECK_TIMEOUT, pool.connect_over_udp(&url)).await,
        Ok(Ok(_))
    );
    (!is_open).then(|| format!("{url} over UDP"))
}

#[tonic::async_trait]
impl Checkup for Service {
    async fn examine(
        &self,
        request: Request<v1::ExamineRequest>,
    ) -> Result<Response<v1::Examined>, Status> {
        // Use new connections: old ones still work after a firewall's rule or a certificate has
        // changed.
        let pool = self
            .pool
            .unshared()
            .with_token(Principal::from_request(&request)?.token);
        let mut report = diagnose_process();
        let peers = request.into_inner().peers;
        // A request with no peers only reads the clock, so it must be answered at once.
        if let Some(storage) = self.storage.clone().filter(|_| !peers.is_empty()) {
            report.storage = timeout(
                CHECK_TIMEOUT,
                tokio::task::spawn_blocking(move || storage()),
            )
            .await
            .ok()
            .and_then(Result::ok);
        }
        let checks = futures::stream::iter(peers)
            .map(|peer| check_peer(&pool, peer))
            .buffered(MAX_CONCURRENT_PROBES);
        report.unreachable = checks.filter_map(std::future::ready).collect().await;
        Ok(Response::new(report))
    }
}
