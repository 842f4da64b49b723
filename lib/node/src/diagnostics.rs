//! The `Checkup` service, which every node has.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use rustix::process::{Resource, getrlimit};
use stagger_proto::v1;
use stagger_proto::v1::checkup_server::{Checkup, CheckupServer};
use stagger_proto::v1::examine_request::Peer;
use stagger_proto::v1::examined::Storage;
use stagger_rpc::channel::{ALIVE, Links};
use stagger_rpc::now;
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use crate::keyring::Bearer;

const PATIENCE: Duration = Duration::from_secs(4);
const AT_ONCE: usize = 64;

/// It may block.
pub type ExamineStorage = Arc<dyn Fn() -> Storage + Send + Sync>;

pub struct Service {
    links: Links,
    storage: Option<ExamineStorage>,
}

pub fn service(links: Links, storage: Option<ExamineStorage>) -> CheckupServer<Service> {
    CheckupServer::new(Service { links, storage })
}

pub fn open_files() -> u64 {
    std::fs::read_dir("/proc/self/fd").map_or(0, |files| files.count() as u64)
}

/// A node raises its own limit to the hard one.
pub fn examine_process() -> v1::Examined {
    let most_open_files = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX);
    v1::Examined {
        time: now().0,
        open_files: open_files(),
        most_open_files,
        ..Default::default()
    }
}

async fn reach(links: &Links, Peer { url, has_disks }: Peer) -> Option<String> {
    let silent = || "no answer".to_owned();
    if let Err(why) = timeout(PATIENCE, links.probe(&url, ALIVE))
        .await
        .unwrap_or_else(|_| Err(silent()))
    {
        return Some(format!("{url} ({why})"));
    }
    if !has_disks {
        return None;
    }
    let is_open = matches!(
        timeout(PATIENCE, links.reach_over_udp(&url)).await,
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
        // New connections, as old ones outlive a firewall's rule or a certificate.
        let links = self
            .links
            .unshared()
            .with_token(Bearer::of(&request)?.token);
        let (mut examined, peers) = (examine_process(), request.into_inner().peers);
        // With no peers it is asked for its clock, and answers at once.
        if let Some(storage) = self.storage.clone().filter(|_| !peers.is_empty()) {
            examined.storage = timeout(PATIENCE, tokio::task::spawn_blocking(move || storage()))
                .await
                .ok()
                .and_then(Result::ok);
        }
        let tries = futures::stream::iter(peers)
            .map(|peer| reach(&links, peer))
            .buffered(AT_ONCE);
        examined.unreachable = tries.filter_map(std::future::ready).collect().await;
        Ok(Response::new(examined))
    }
}
