//! Reads blocks from the archive, through a gateway that also stages them on the disks.
//!
//! A `Fetch` owns one reader. Once the archive has failed it, every later block of that segment is
//! a gap at once, so that a playback does not wait out a timeout for each.

use std::ops::Range;

use stagger_model::{BlockInfo, BlockNumber, GapReason, Take};
use stagger_proto::v1;
use tokio::time::timeout;
use tonic::Streaming;

use super::fetched::Fetched;
use crate::CallError;
use crate::archive::{ARCHIVE_TIMEOUT, ArchiveAccess};

/// Reads successive archived blocks of one take through one call.
#[derive(Default)]
pub struct ArchiveReader {
    /// The blocks that the open call is still to bring.
    blocks: Range<BlockNumber>,
    replies: Option<Streaming<v1::Recalled>>,
    /// A later block that came in place of one that the archive lacks.
    early: Option<v1::Recalled>,
    has_failed: bool,
}

impl ArchiveReader {
    /// Returns the first block of `wanted`. If a call must be opened, it asks for all of `wanted`.
    pub async fn get(
        &mut self,
        archive: ArchiveAccess<'_>,
        take: &Take,
        wanted: Range<BlockNumber>,
    ) -> Fetched {
        if self.has_failed {
            return Err(GapReason::ArchiveOffline);
        }
        // A stream that was left unread for long may have been closed, so a failure gets one more
        // try.
        for _ in 0..2 {
            match timeout(ARCHIVE_TIMEOUT, self.next(archive, take, wanted.clone())).await {
                Ok(Ok(fetched)) => return fetched,
                Ok(Err(_)) => *self = Self::default(),
                Err(_) => break,
            }
        }
        self.has_failed = true;
        Err(GapReason::ArchiveOffline)
    }

    /// Makes one attempt at the first block of `wanted`.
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
                self.blocks = wanted.clone();
                self.early = None;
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
            let Some(reply) = next else {
                return Ok(Err(GapReason::Damaged));
            };
            let info = BlockInfo::try_from(reply.info.clone().unwrap_or_default())
                .map_err(stagger_rpc::invalid)?;
            if info.number > block {
                self.early = Some(reply);
                return Ok(Err(GapReason::Damaged));
            } else if info.number == block {
                let is_intact = crc_fast::crc32_iscsi(&reply.payload) == info.checksum;
                return Ok(if is_intact {
                    Ok((info, reply.payload))
                } else {
                    Err(GapReason::Damaged)
                });
            }
        }
    }
}
