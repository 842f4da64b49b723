//! The place on each disk where schedulers keep copies of the catalog.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::DiskId;
use stagger_proto::v1;
use stagger_proto::v1::blobs_client::BlobsClient;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Response, Status};

use crate::channel::Links;
use crate::token::Token;

/// With what wraps it, a blob fits a message of gRPC's default limit, and the largest page of a disk.
pub const MAX_BLOB_BYTES: usize = (4 << 20) - (16 << 10);
/// The most that a disk stores with a blob.
const BLOB_HEAD_BYTES: u64 = 4096;
/// A disk that takes longer over one call counts as away, so that it holds up no other.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default)]
pub struct BlobListing {
    /// The length of each blob, by its key.
    pub lengths: BTreeMap<u64, u64>,
    /// The most that all blobs may take together.
    pub limit_bytes: u64,
    /// Each blob takes whole pages of this size, and those may come to twice the limit.
    pub page_bytes: u64,
}

impl BlobListing {
    /// How much of the limit a blob of `length` bytes uses up, by its bytes or by its pages.
    pub fn cost(&self, length: u64) -> u64 {
        let pages = (length + BLOB_HEAD_BYTES).next_multiple_of(self.page_bytes.max(1));
        length.max(pages / 2)
    }
}

/// One disk's blobs. The errors are those of the `Blobs` service.
#[tonic::async_trait]
pub trait BlobDisk: Send + Sync {
    fn id(&self) -> DiskId;

    async fn list(&self) -> Result<BlobListing, Status>;

    /// The content is empty if there is no such blob.
    async fn read(&self, key: u64) -> Result<Vec<u8>, Status>;

    /// Empty content deletes the blob.
    async fn put(&self, key: u64, content: Vec<u8>) -> Result<(), Status>;

    /// Lets go of a disk that was opened only for this.
    async fn close(&self) {}
}

pub type SharedBlobDisk = Arc<dyn BlobDisk>;

type Client = BlobsClient<InterceptedService<Channel, Token>>;

/// A disk that is reached through its node.
struct RemoteDisk {
    client: Client,
    id: DiskId,
}

impl Links {
    fn blobs(&self, url: &str) -> Result<Client, Status> {
        Ok(BlobsClient::with_interceptor(
            self.channel(url)?,
            self.token.clone(),
        ))
    }

    pub fn blob_disk(&self, url: &str, id: DiskId) -> Result<SharedBlobDisk, Status> {
        Ok(Arc::new(RemoteDisk {
            client: self.blobs(url)?,
            id,
        }))
    }

    /// All the disks that the node at `url` has in service.
    pub async fn blob_disks(&self, url: &str) -> Result<Vec<SharedBlobDisk>, Status> {
        let reply = in_time(self.blobs(url)?.list_disks(v1::ListDisksRequest {})).await?;
        reply
            .disks
            .into_iter()
            .map(|id| self.blob_disk(url, DiskId(id)))
            .collect()
    }
}

async fn in_time<T>(call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Status> {
    let answer = tokio::time::timeout(CALL_TIMEOUT, call).await;
    answer
        .map_err(|_| Status::unavailable("no answer"))?
        .map(Response::into_inner)
}

#[tonic::async_trait]
impl BlobDisk for RemoteDisk {
    fn id(&self) -> DiskId {
        self.id
    }

    async fn list(&self) -> Result<BlobListing, Status> {
        let request = v1::ListBlobsRequest { disk: self.id.0 };
        let reply = in_time(self.client.clone().list_blobs(request)).await?;
        Ok(BlobListing {
            lengths: reply.lengths.into_iter().collect(),
            limit_bytes: reply.limit_bytes,
            page_bytes: reply.page_bytes,
        })
    }

    async fn read(&self, key: u64) -> Result<Vec<u8>, Status> {
        let request = v1::ReadBlobRequest {
            disk: self.id.0,
            key,
        };
        Ok(in_time(self.client.clone().read_blob(request))
            .await?
            .content
            .into())
    }

    async fn put(&self, key: u64, content: Vec<u8>) -> Result<(), Status> {
        let request = v1::PutBlobRequest {
            disk: self.id.0,
            key,
            content: content.into(),
        };
        in_time(self.client.clone().put_blob(request))
            .await
            .map(drop)
    }
}
