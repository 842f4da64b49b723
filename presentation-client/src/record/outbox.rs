//! Decides which of a recorder's sealed blocks go to the disks in one message, and when.
//!
//! A message in flight costs several kilobytes and some timers at each end, whatever it carries. A
//! feed that keeps up sends each block at once. One that is behind gathers its small blocks into
//! runs, so that its backlog costs little more than its size, and is worked off in fewer calls.
//!
//! A recorder's writer owns the [`Outbox`], which does no IO. The recorder's buffer bounds it.

use std::collections::VecDeque;

use bytes::BytesMut;
use stagger_blocks::{EncodedBlock, WriteBatch, WriteKind};
use stagger_model::BlockInfo;
use stagger_rpc::bulk::aligned_buffer;

use super::segmenter::SealedBlock;

/// A clip's run goes in more than one message if each disk's part has more bytes than this.
const MAX_CLIP_MESSAGE_BYTES: usize = 16 << 20;
/// The most bytes for each disk in a feed's message of several blocks. A disk journals a message
/// without a break.
const MAX_FEED_MESSAGE_BYTES: usize = 256 << 10;
/// How many messages of a clip, or blocks of a feed, may be in flight at once. The rest wait in the
/// recorder's buffer.
const MAX_IN_FLIGHT: usize = 64;
/// A feed with this many messages in flight is behind, and sends only full ones.
const MAX_EAGER_MESSAGES: usize = 3;
/// A disk copies a block of fewer bytes than this anyway, so aligning it would only waste a sector.
const MIN_ALIGNED_BYTES: usize = 64 << 10;

/// What has been sent and is not yet acknowledged.
#[derive(Clone, Copy, Debug, Default)]
pub struct InFlight {
    pub messages: usize,
    pub blocks: usize,
}

/// The sealed blocks that have not been sent yet, oldest first.
#[derive(Debug, Default)]
pub struct Outbox {
    waiting: VecDeque<(SealedBlock, WriteKind)>,
}

impl Outbox {
    pub fn push(&mut self, sealed: SealedBlock, kind: WriteKind) {
        self.waiting.push_back((sealed, kind));
    }

    /// Removes and encodes the next batch, if one should be sent now. `finishing` says that no more
    /// blocks will come.
    pub fn pop(&mut self, in_flight: InFlight, finishing: bool) -> Option<WriteBatch> {
        let &(ref first, kind) = self.waiting.front()?;
        let is_clip = kind == WriteKind::Clip;
        let load = if is_clip {
            in_flight.messages
        } else {
            in_flight.blocks
        };
        if load >= MAX_IN_FLIGHT {
            return None;
        }
        let layout = &first.take.layout;
        let run = layout.run_of(first.number);
        let max_bytes = if is_clip {
            MAX_CLIP_MESSAGE_BYTES
        } else {
            MAX_FEED_MESSAGE_BYTES
        };
        let max_bytes = max_bytes * layout.redundancy().data() as usize;
        let mut bytes = 0;
        let belongs = |(sealed, own_kind): &&(SealedBlock, WriteKind)| {
            bytes += sealed.bytes;
            *own_kind == kind
                && sealed.take.id == first.take.id
                && run.contains(&sealed.number)
                && bytes <= max_bytes
        };
        let count = self.waiting.iter().take_while(belongs).count();
        let is_full = count < self.waiting.len();
        let is_eager = !is_clip && in_flight.messages < MAX_EAGER_MESSAGES;
        if !(is_full || is_eager || finishing) {
            return None;
        }
        let take = first.take.clone();
        let blocks = self
            .waiting
            .drain(..count.max(1))
            .map(|(sealed, _)| encode(sealed));
        Some(WriteBatch::new(take, kind, blocks.collect()))
    }
}

/// Encodes the frames of a block, and the summary that the disks keep in their index.
fn encode(sealed: SealedBlock) -> EncodedBlock {
    let SealedBlock {
        number,
        from,
        to,
        gap,
        block,
        ..
    } = sealed;
    let summary = block.summary().to_bytes();
    let next_sequence = block
        .first_sequence
        .saturating_add(block.frames.len() as u64);
    EncodedBlock {
        info: BlockInfo {
            number,
            from,
            to,
            gap,
            length: 0,
            checksum: 0,
            summary,
        },
        payload: block.encode_in(allocate),
        sequences: block.first_sequence..next_sequence,
        until: sealed.whole_until,
        buffered: sealed.bytes,
    }
}

/// Allocates the buffer for a block of `bytes`, aligned for direct IO if the block is large.
fn allocate(bytes: usize) -> BytesMut {
    if bytes < MIN_ALIGNED_BYTES {
        BytesMut::with_capacity(bytes)
    } else {
        aligned_buffer(bytes)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use stagger_media::block::Block;
    use stagger_model::BlockNumber;

    use super::super::segmenter::tests::template;
    use super::*;

    /// Offers blocks of `bytes` each, of which none is acknowledged. Returns the blocks in each
    /// message.
    fn sent(outbox: &mut Outbox, kind: WriteKind, blocks: u64, bytes: usize) -> Vec<usize> {
        let take = Arc::new(template());
        let mut sizes = Vec::new();
        for number in (0..blocks).map(BlockNumber) {
            let to = take.time_of(number + 1);
            let sealed = SealedBlock {
                take: take.clone(),
                number,
                from: take.time_of(number),
                to,
                whole_until: to,
                gap: None,
                block: Block {
                    origin: 0,
                    first_sequence: 0,
                    frames: Vec::new(),
                },
                bytes,
            };
            outbox.push(sealed, kind);
            let in_flight = InFlight {
                messages: sizes.len(),
                blocks: sizes.iter().sum(),
            };
            sizes.extend(
                outbox
                    .pop(in_flight, false)
                    .map(|batch| batch.block_count()),
            );
        }
        sizes
    }

    #[test]
    fn a_backlog_of_small_blocks_goes_in_runs_and_the_rest_follows_once_there_is_room() {
        let mut outbox = Outbox::default();
        assert_eq!(
            sent(&mut outbox, WriteKind::Live, 90, 2000),
            [1, 1, 1, 5, 8, 8, 8, 8, 8, 8, 8]
        );
        let rest = std::iter::from_fn(|| outbox.pop(InFlight::default(), false));
        assert_eq!(
            Vec::from_iter(rest.map(|batch| batch.block_count())),
            [8, 8, 8, 2]
        );
    }

    #[test]
    fn large_blocks_of_a_feed_go_alone_and_those_of_a_clip_in_runs() {
        assert_eq!(
            sent(&mut Outbox::default(), WriteKind::Live, 90, 500_000),
            [1; MAX_IN_FLIGHT]
        );
        assert_eq!(
            sent(&mut Outbox::default(), WriteKind::Clip, 20, 500_000),
            [8, 8]
        );
    }
}
