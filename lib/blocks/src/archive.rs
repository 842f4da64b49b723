//! Calls to the gateway that serves the archive.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use stagger_model::{BlockNumber, Take};
use stagger_proto::v1;
use tokio::time::timeout;
use tonic::Streaming;

use crate::{CallError, Cluster};

/// How long to wait for one archived block, or for the index of a range of them.
pub const ARCHIVE_TIMEOUT: Duration = Duration::from_secs(60);

/// What is needed to read one stream from the archive.
#[derive(Clone, Copy)]
pub struct ArchiveAccess<'a> {
    pub cluster: &'a Cluster,
    /// The URL of the gateway that serves the archive.
    pub url: &'a str,
    /// A ticket for the stream.
    pub ticket: &'a Bytes,
}

impl ArchiveAccess<'_> {
    /// Streams the archived blocks in the range `blocks`, in order.
    pub async fn blocks(
        self,
        take: &Take,
        blocks: Range<BlockNumber>,
    ) -> Result<Streaming<v1::Recalled>, CallError> {
        self.open(take, blocks, false).await
    }

    /// Lists the index entries of the archived blocks in the range `blocks`. Returns none if the
    /// archive does not answer.
    pub async fn index(self, take: &Take, blocks: Range<BlockNumber>) -> Vec<v1::BlockInfo> {
        let listing = async {
            let replies = self.open(take, blocks, true).await.ok()?;
            let entries = replies.map_ok(|reply| reply.info.unwrap_or_default());
            entries.try_collect().await.ok()
        };
        timeout(ARCHIVE_TIMEOUT, listing)
            .await
            .ok()
            .flatten()
            .unwrap_or_default()
    }

    async fn open(
        self,
        take: &Take,
        blocks: Range<BlockNumber>,
        is_index: bool,
    ) -> Result<Streaming<v1::Recalled>, CallError> {
        let request = v1::RecallRequest {
            ticket: self.ticket.clone(),
            take: take.id.0,
            first: blocks.start.0,
            end: blocks.end.0,
            is_index,
        };
        let mut archive = self.cluster.scheduler().pool().archive(self.url)?;
        Ok(archive.recall(request).await?.into_inner())
    }
}
