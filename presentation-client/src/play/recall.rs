//! Blocks that only the archive has. They come through a gateway, which stages them meanwhile.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use stagger_model::{BlockInfo, BlockNumber, GapReason, Take};
use stagger_proto::v1;
use tokio::time::timeout;
use tonic::{Status, Streaming};

use super::fetch::Fetched;
use crate::Client;
use crate::footage::Footage;

const PATIENCE: Duration = Duration::from_secs(60);

/// The gateway's URL, and a ticket for the stream.
type Way<'a> = (&'a str, &'a Bytes);

async fn open(
    client: &Client,
    (url, ticket): Way<'_>,
    take: &Take,
    blocks: Range<BlockNumber>,
    is_index: bool,
) -> Result<Streaming<v1::Recalled>, Status> {
    let request = v1::RecallRequest {
        ticket: ticket.clone(),
        take: take.id.0,
        first: blocks.start.0,
        end: blocks.end.0,
        is_index,
    };
    Ok(client
        .scheduler
        .links()
        .archive(url)?
        .recall(request)
        .await?
        .into_inner())
}

/// Nothing, if the archive does not answer.
pub async fn index(
    footage: &Footage,
    take: &Take,
    blocks: Range<BlockNumber>,
) -> Vec<v1::BlockInfo> {
    let asked = async {
        let entries = open(
            &footage.client,
            (&footage.archive_url, &footage.ticket),
            take,
            blocks,
            true,
        )
        .await?;
        entries
            .map_ok(|entry| entry.info.unwrap_or_default())
            .try_collect()
            .await
    };
    timeout(PATIENCE, asked)
        .await
        .ok()
        .and_then(Result::ok)
        .unwrap_or_default()
}

#[derive(Default)]
pub struct Recall {
    /// The blocks that it is still to pass.
    blocks: Range<BlockNumber>,
    replies: Option<Streaming<v1::Recalled>>,
    /// It came in place of one that the archive lacks.
    early: Option<v1::Recalled>,
    has_failed: bool,
}

impl Recall {
    /// The first of `wanted`. The rest are asked for with it.
    pub async fn get(
        &mut self,
        client: &Client,
        way: Way<'_>,
        take: &Take,
        wanted: Range<BlockNumber>,
    ) -> Fetched {
        // A stream that was left unread for long may have been closed, so a failure gets one more try.
        for _ in 0..2 * usize::from(!self.has_failed) {
            match timeout(PATIENCE, self.next(client, way, take, wanted.clone())).await {
                Ok(Ok(fetched)) => return fetched,
                Ok(Err(_)) => *self = Self::default(),
                Err(_) => break,
            }
        }
        self.has_failed = true;
        Err(GapReason::ArchiveOffline)
    }

    async fn next(
        &mut self,
        client: &Client,
        way: Way<'_>,
        take: &Take,
        wanted: Range<BlockNumber>,
    ) -> Result<Fetched, Status> {
        let block = wanted.start;
        let replies = match &mut self.replies {
            Some(replies) if self.blocks.contains(&block) => replies,
            replies => {
                (self.blocks, self.early) = (wanted.clone(), None);
                replies.insert(open(client, way, take, wanted, false).await?)
            }
        };
        self.blocks.start = block + 1;
        loop {
            let next = if self.early.is_some() {
                self.early.take()
            } else {
                replies.message().await?
            };
            let Some(recalled) = next else {
                return Ok(Err(GapReason::Damaged));
            };
            let info = BlockInfo::try_from(recalled.info.clone().unwrap_or_default())
                .map_err(stagger_rpc::invalid)?;
            if info.number > block {
                self.early = Some(recalled);
                return Ok(Err(GapReason::Damaged));
            } else if info.number == block {
                let is_whole = crc_fast::crc32_iscsi(&recalled.payload) == info.checksum;
                return Ok(if is_whole {
                    Ok((info, recalled.payload))
                } else {
                    Err(GapReason::Damaged)
                });
            }
        }
    }
}
