//! Blocks that only the archive has. They come through a gateway, which stages them meanwhile.

use std::ops::Range;

use stagger_model::{BlockInfo, BlockNumber, GapReason, Take};
use stagger_proto::v1;
use tokio::time::timeout;
use tonic::Streaming;

use super::fetched::Fetched;
use crate::CallError;
use crate::archive::{ARCHIVE_TIMEOUT, ArchiveAccess};

#[derive(Default)]
pub struct ArchiveReader {
    /// The blocks that it is still to pass.
    blocks: Range<BlockNumber>,
    replies: Option<Streaming<v1::Recalled>>,
    /// It came in place of one that the archive lacks.
    early: Option<v1::Recalled>,
    has_failed: bool,
}

impl ArchiveReader {
    /// The first of `wanted`. The rest are asked for with it.
    pub async fn get(
        &mut self,
        archive: ArchiveAccess<'_>,
        take: &Take,
        wanted: Range<BlockNumber>,
    ) -> Fetched {
        // A stream that was left unread for long may have been closed, so a failure gets one more try.
        for _ in 0..2 * usize::from(!self.has_failed) {
            match timeout(ARCHIVE_TIMEOUT, self.next(archive, take, wanted.clone())).await {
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
        archive: ArchiveAccess<'_>,
        take: &Take,
        wanted: Range<BlockNumber>,
    ) -> Result<Fetched, CallError> {
        let block = wanted.start;
        let replies = match &mut self.replies {
            Some(replies) if self.blocks.contains(&block) => replies,
            replies => {
                (self.blocks, self.early) = (wanted.clone(), None);
                replies.insert(archive.blocks(take, wanted).await?)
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
