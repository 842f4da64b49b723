//! Reads whole blocks along a plan that its caller has made, with no filtering and no pacing.
//!
//! A fast scan or a download owns the [`BlockReader`], and with it the task that reads. A paced
//! reader ends early if it is not read on time, which frees its reservation. Its owner then opens
//! another from where it has got to.

use std::collections::VecDeque;

use bytes::Bytes;
use stagger_blocks::{FetchContext, StreamIndex};
use stagger_model::WallTime;
use stagger_model::sched::timing::WATERMARKS;
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use super::frame_filter::FrameFilter;
use super::read_ahead::{ReadAhead, ReadMode, blocks_in};
use super::read_plan::ReadPlan;
use super::reader::{ReadBlock, ReadItem, ReadTask};
use super::reservation::{Reservation, ReserveRequest};
use crate::{Client, Error, Span, Transport};

/// How a [`BlockReader`] is admitted.
#[derive(Clone, Debug, Default)]
pub struct BlockReaderOptions {
    /// The rate in blocks a second, or `None` for best effort.
    pub speed: Option<f64>,
    /// For a fast scan, the seconds of footage that go by in a second. Otherwise 0.
    pub scan_speed: f64,
    /// The ticket whose reservation the reader takes over, or empty.
    pub replaces: Bytes,
    /// The memory reservation of the reader that it takes over from.
    pub read_ahead: Option<ReadAhead>,
    pub transport: Transport,
    /// Whether to queue for admission rather than be refused.
    pub wait: bool,
}

/// Yields the blocks of a plan, in order. Dropping it ends the reading.
#[derive(Debug)]
pub struct BlockReader {
    batches: mpsc::Receiver<Result<ReadItem, Error>>,
    pub reservation: Reservation,
    pub read_ahead: ReadAhead,
    _task: AbortOnDropHandle<()>,
}

/// The footage that a ticket for `segments` covers, and the audit log shows. It has a period to
/// spare at each end, as a block's frames may lie outside its own period.
fn ticket_range(segments: &ReadPlan) -> Span {
    let ends = segments.iter().flat_map(|segment| {
        let take = &segment.stored.take;
        let range = &segment.block_range;
        [
            range.from.min(take.time_of(range.blocks.start)) - take.period,
            range.to.max(take.time_of(range.blocks.end)) + take.period,
        ]
    });
    Span {
        from: ends.clone().min().unwrap_or(WallTime::MIN),
        to: ends.max().unwrap_or(WallTime::MAX),
    }
}

impl BlockReader {
    /// Has `segments` admitted, and starts reading them.
    pub async fn open(
        client: &Client,
        index: &StreamIndex,
        segments: ReadPlan,
        options: BlockReaderOptions,
    ) -> Result<Self, Error> {
        let BlockReaderOptions {
            speed,
            scan_speed,
            replaces,
            read_ahead,
            transport,
            wait,
        } = options;
        let read_ahead = read_ahead.unwrap_or_else(|| ReadAhead::new(&client.budget));
        let blocks = segments
            .iter()
            .map(|segment| segment.block_range.blocks.end.0 - segment.block_range.blocks.start.0);
        read_ahead.reserve(index, ReadMode::at(speed), blocks.sum())?;
        let range = Span {
            from: WallTime::MIN,
            to: WallTime::MAX,
        };
        let mut reservation =
            Reservation::new(client.clone(), ticket_range(&segments), speed, wait);
        reservation.scan_speed = scan_speed;
        let request = ReserveRequest {
            index,
            segments: &segments,
            follows: false,
            running: None,
            replaces,
        };
        let granted = reservation.reserve(request).await?;
        let (_, never_paused) = watch::channel(false);
        let (sender, batches) = mpsc::channel(blocks_in(WATERMARKS.end, speed.unwrap_or(1.0)));
        let archive_url = index.archive_url.clone();
        let task = ReadTask {
            context: FetchContext::new(
                client.cluster.clone(),
                granted.lease_state,
                transport,
                archive_url,
            ),
            reservation: reservation.clone(),
            index: index.clone(),
            range,
            speed,
            follows: false,
            yields_blocks: true,
            paused: never_paused,
            batches: sender,
            read_ahead: read_ahead.clone(),
            priming: None,
            frame_filter: FrameFilter::new(range),
            entry_points: Vec::new(),
            segments,
            fetches: VecDeque::new(),
            next: None,
            extend_at: granted.extend_at,
        };
        Ok(Self {
            batches,
            reservation,
            read_ahead,
            _task: AbortOnDropHandle::new(tokio::spawn(task.run())),
        })
    }

    /// Waits for the next block. Returns `None` at the end of the plan, or once the reader has
    /// ended early. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Option<ReadBlock>, Error> {
        match self.batches.recv().await.transpose()? {
            Some(ReadItem::Block(read_block)) => Ok(Some(read_block)),
            _ => Ok(None),
        }
    }
}
