//! Gives schedulers the blobs of each disk: over gRPC, or directly before the node has started.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use stagger_model::DiskId;
use stagger_proto::v1;
use stagger_proto::v1::blobs_server::Blobs;
use stagger_rpc::blobs::{BlobDisk, BlobListing, MAX_BLOB_BYTES, SharedBlobDisk};
use stagger_rpc::invalid;
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use crate::bank::Pool;
use crate::disks::{DiskSet, Hardware, known_disks};
use crate::volume::{DiskSpec, IoMode, OpenOptions};
use crate::worker::{BlobCommand, Command, Disk, Reply};

/// How long a disk may take to open, to answer a blob command, or to close.
const DIRECT_TIMEOUT: Duration = Duration::from_secs(30);

/// A disk that is in service, as a place for blobs.
struct OpenDisk {
    id: DiskId,
    disk: Disk,
}

impl OpenDisk {
    /// `None` if `disk` is out of service.
    fn of(disk: &Disk) -> Option<Self> {
        Some(Self {
            id: disk.id_in_service()?,
            disk: disk.clone(),
        })
    }

    async fn request<T>(&self, command: impl FnOnce(Reply<T>) -> BlobCommand) -> Result<T, Status> {
        let asking = self.disk.request(|reply| Command::Blob(command(reply)));
        match timeout(DIRECT_TIMEOUT, asking).await {
            Ok(outcome) => Ok(outcome?),
            Err(_) => Err(Status::unavailable("no answer")),
        }
    }
}

#[tonic::async_trait]
impl BlobDisk for OpenDisk {
    fn id(&self) -> DiskId {
        self.id
    }

    async fn list(&self) -> Result<BlobListing, Status> {
        self.request(|reply| BlobCommand::List { reply }).await
    }

    async fn read(&self, key: u64) -> Result<Vec<u8>, Status> {
        self.request(|reply| BlobCommand::Read { key, reply })
            .await
            .map(Vec::from)
    }

    async fn put(&self, key: u64, content: Vec<u8>) -> Result<(), Status> {
        self.request(|reply| BlobCommand::Put {
            key,
            content: content.into(),
            reply,
        })
        .await
    }

    async fn close(&self) {
        let _ = timeout(DIRECT_TIMEOUT, self.disk.stop()).await;
    }
}

/// Opens the disks that a node is given or remembers, for reading only. Any that fails is left out.
/// The caller must close the rest before the node starts.
pub async fn open_for_blobs(data: PathBuf, hardware: Hardware) -> Vec<SharedBlobDisk> {
    let options = OpenOptions {
        keyring: Default::default(),
        access: IoMode::ReadOnly,
        key: hardware.key,
        #[cfg(any(test, fuzzing, feature = "sim"))]
        local_tasks: None,
    };
    let known = known_disks(&data).unwrap_or_default();
    let paths: BTreeSet<_> = hardware
        .disks
        .into_iter()
        .chain(known)
        .map(|spec| spec.path)
        .collect();
    let open = async |path| {
        let spec = DiskSpec { path, size: None };
        let (disk, opened) = Disk::start(spec, None, options.clone(), Pool::default()).ok()?;
        let _ = timeout(DIRECT_TIMEOUT, opened).await;
        let open = OpenDisk::of(&disk);
        if open.is_none() {
            let _ = timeout(Duration::from_secs(1), disk.stop()).await;
        }
        open.map(|open| Arc::new(open) as SharedBlobDisk)
    };
    join_all(paths.into_iter().map(open))
        .await
        .into_iter()
        .flatten()
        .collect()
}

/// The `Blobs` gRPC service, through which schedulers keep copies of the catalog on this node's
/// disks.
#[derive(Debug)]
pub struct BlobService {
    disk_set: Arc<DiskSet>,
}

impl BlobService {
    pub(crate) fn new(disk_set: Arc<DiskSet>) -> Self {
        Self { disk_set }
    }

    fn disk(&self, id: u64) -> Result<OpenDisk, Status> {
        let disks = self.disk_set.disks();
        let found = disks
            .iter()
            .filter_map(OpenDisk::of)
            .find(|open| open.id.0 == id);
        found.ok_or_else(|| {
            Status::unavailable(format!(
                "disk {} is not in service on this node",
                DiskId(id)
            ))
        })
    }
}

#[tonic::async_trait]
impl Blobs for BlobService {
    async fn list_disks(
        &self,
        _: Request<v1::ListDisksRequest>,
    ) -> Result<Response<v1::ListDisksReply>, Status> {
        let disks = self.disk_set.disks();
        let disks = disks
            .iter()
            .filter_map(OpenDisk::of)
            .map(|open| open.id.0)
            .collect();
        Ok(Response::new(v1::ListDisksReply { disks }))
    }

    async fn list_blobs(
        &self,
        request: Request<v1::ListBlobsRequest>,
    ) -> Result<Response<v1::ListBlobsReply>, Status> {
        let BlobListing {
            lengths,
            limit_bytes,
            page_bytes,
        } = self.disk(request.get_ref().disk)?.list().await?;
        Ok(Response::new(v1::ListBlobsReply {
            lengths: lengths.into_iter().collect(),
            limit_bytes,
            page_bytes,
        }))
    }

    async fn read_blob(
        &self,
        request: Request<v1::ReadBlobRequest>,
    ) -> Result<Response<v1::Blob>, Status> {
        let v1::ReadBlobRequest { disk, key } = request.into_inner();
        Ok(Response::new(v1::Blob {
            content: self.disk(disk)?.read(key).await?.into(),
        }))
    }

    async fn put_blob(
        &self,
        request: Request<v1::PutBlobRequest>,
    ) -> Result<Response<v1::PutBlobReply>, Status> {
        let v1::PutBlobRequest { disk, key, content } = request.into_inner();
        if content.len() > MAX_BLOB_BYTES {
            return Err(invalid(format!(
                "a blob has at most {MAX_BLOB_BYTES} bytes"
            )));
        }
        self.disk(disk)?.put(key, content.into()).await?;
        Ok(Response::new(v1::PutBlobReply {}))
    }
}
