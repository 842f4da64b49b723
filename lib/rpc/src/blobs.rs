//! The client of the `Blobs` service: a small area on each disk where schedulers keep copies of the
//! catalog.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::DiskId;
use stagger_proto::v1;
use stagger_proto::v1::blobs_client::BlobsClient;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Response, Status};

use crate::channel::ChannelPool;
use crate::token::Token;

/// The size limit of a blob. With its envelope it fits gRPC's default message limit, and a disk's
/// largest page.
pub const MAX_BLOB_BYTES: usize = (4 << 20) - (16 << 10);
/// The most bytes that a disk stores beside each blob.
const BLOB_HEADER_BYTES: u64 = 4096;
/// A disk that takes longer over one call counts as unavailable, so that it delays no other disk.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

/// The blobs on one disk, and the space that they may use.
#[derive(Clone, Debug, Default)]
pub struct BlobListing {
    /// The length of each blob in bytes, by its key.
    pub lengths: BTreeMap<u64, u64>,
    /// The limit on the total length of all blobs.
    pub limit_bytes: u64,
    /// Each blob takes whole pages of this size. All pages together may come to twice the limit.
    pub page_bytes: u64,
}

impl BlobListing {
    /// How much of the limit a blob of `length` bytes uses up, by its bytes or by its pages.
    pub fn cost(&self, length: u64) -> u64 {
        let pages = (length + BLOB_HEADER_BYTES).next_multiple_of(self.page_bytes.max(1));
        length.max(pages / 2)
    }
}

/// Why a call on a disk's blobs has failed, as the `Blobs` service answers.
pub type BlobError = Status;

/// One disk's blobs.
#[tonic::async_trait]
pub trait BlobDisk: Send + Sync {
    fn id(&self) -> DiskId;

    async fn list(&self) -> Result<BlobListing, Status>;

    /// Reads a blob. The content is empty if there is no such blob.
    async fn read(&self, key: u64) -> Result<Vec<u8>, Status>;

    /// Stores a blob. Empty content deletes it.
    async fn put(&self, key: u64, content: Vec<u8>) -> Result<(), Status>;

    /// Closes a disk that was opened only for its blobs.
    async fn close(&self) {}
}

pub type SharedBlobDisk = Arc<dyn BlobDisk>;

type Client = BlobsClient<InterceptedService<Channel, Token>>;

/// A disk that is reached through its node.
struct RemoteDisk {
    client: Client,
    id: DiskId,
}

impl ChannelPool {
    fn blobs(&self, url: &str) -> Result<Client, Status> {
        Ok(BlobsClient::with_interceptor(
            self.channel(url)?,
            self.token.clone(),
        ))
    }

    /// The blobs of disk `id`, on the node at `url`.
    pub fn blob_disk(&self, url: &str, id: DiskId) -> Result<SharedBlobDisk, Status> {
        Ok(Arc::new(RemoteDisk {
            client: self.blobs(url)?,
            id,
        }))
    }

    /// All the disks that the node at `url` has in service.
    pub async fn blob_disks(&self, url: &str) -> Result<Vec<SharedBlobDisk>, Status> {
        let reply = with_timeout(self.blobs(url)?.list_disks(v1::ListDisksRequest {})).await?;
        reply
            .disks
            .into_iter()
            .map(|id| self.blob_disk(url, DiskId(id)))
            .collect()
    }
}

/// Waits for a call's reply for at most [`CALL_TIMEOUT`].
async fn with_timeout<T>(
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    let reply = tokio::time::timeout(CALL_TIMEOUT, call).await;
    reply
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
        let reply = with_timeout(self.client.clone().list_blobs(request)).await?;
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
        Ok(with_timeout(self.client.clone().read_blob(request))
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
        with_timeout(self.client.clone().put_blob(request))
            .await
            .map(drop)
    }
}
