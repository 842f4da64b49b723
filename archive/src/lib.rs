//! The archive: copies footage to S3 or a directory, and restores it. It is Mitra's tertiary store,
//! and SfinX's backup manager.
//!
//! A gateway runs it. It reads and writes whole blocks, on connections of its own and as the disks'
//! background work. So an archive that is slow, down or full holds up nothing else.

mod backend;
mod gc;
mod grpc;
mod location;
mod object;
mod sealed;
mod stalls;
mod store;
mod uploader;

use stagger_blocks::Cluster;
use stagger_model::Take;
use stagger_model::footage::coverage::BlockRange;
use stagger_node::join::Member;
use stagger_node::sealing::Key;
use stagger_proto::v1;
use stagger_proto::v1::archive_server::ArchiveServer;
use stagger_rpc::call;
use stagger_rpc::scheduler_client::SchedulerChannel;

pub use crate::location::Location;
use crate::store::ArchiveStore;

/// Why the archive cannot be used, with the next step.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// A handle to an archive, and to the cluster whose footage it keeps. Clones share both.
#[derive(Clone, Debug)]
pub struct Archive {
    store: ArchiveStore,
    cluster: Cluster,
}

impl Archive {
    /// Opens the archive at `location`. Nothing is sent yet, so an archive that is down does not
    /// stop a node from starting. With a `key`, everything that it writes about streams is
    /// encrypted.
    pub fn new(
        location: Location,
        key: Option<Key>,
        scheduler: &SchedulerChannel,
    ) -> Result<Self, Error> {
        Ok(Self {
            store: ArchiveStore::new(location, key)?,
            cluster: Cluster::new(scheduler.unshared()),
        })
    }

    /// The gRPC service through which readers get archived blocks.
    pub fn service(&self) -> ArchiveServer<grpc::Service> {
        ArchiveServer::new(grpc::Service::new(self.clone()))
    }

    /// Copies and deletes footage by the streams' rules, until the future is dropped.
    pub async fn run(self, member: Member) {
        uploader::run(self, member).await;
    }

    /// Fails unless the location still holds the archive `id`, as a directory may be unmounted at
    /// any time.
    async fn confirm(&self, id: u64) -> Result<(), Error> {
        if self.store.identify(false).await? == id {
            return Ok(());
        }
        Err(Error(format!(
            "{} has become another archive; check its mount",
            self.store.location
        )))
    }

    /// Tells the catalog which blocks of `take` the archive `id` has. Returns false, and changes
    /// nothing, if the stream's rules are no longer at `revision`.
    async fn register(
        &self,
        id: u64,
        take: &Take,
        stretches: &[BlockRange],
        revision: Option<u64>,
    ) -> Result<bool, Error> {
        let request = v1::RegisterArchivedRequest {
            archive: id,
            archived: Some(v1::Archived::new(take, stretches)),
            revision,
        };
        match call!(self.cluster.scheduler(), register_archived, request).await {
            Err(status) if status.code() == tonic::Code::Aborted => Ok(false),
            Err(status) => Err(stagger_blocks::Error::from(status).into()),
            Ok(_) => Ok(true),
        }
    }
}

impl From<stagger_blocks::Error> for Error {
    fn from(error: stagger_blocks::Error) -> Self {
        Self(error.to_string())
    }
}
