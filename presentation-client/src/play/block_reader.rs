//! Reads whole blocks along a route that its user has planned, with no sieve and no pacing.
//!
//! A spool ends early if it is not read on time, which frees its reservation. Its user then opens
//! another from where it has got to.

use std::collections::VecDeque;

use bytes::Bytes;
use stagger_blocks::{FetchContext, PlanSegment, StreamIndex};
use stagger_model::WallTime;
use stagger_model::sched::timing::WATERMARKS;
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use super::frame_filter::FrameFilter;
use super::read_ahead::{ReadAhead, ReadMode, blocks_in};
use super::reader::{Batch, ReadBlock, ReadTask};
use super::reservation::{Reservation, ReserveRequest};
use crate::{Client, Error, Span, Transport};

#[derive(Clone, Debug, Default)]
pub struct BlockReaderOptions {
    /// In blocks a second. `None` is best effort.
    pub speed: Option<f64>,
    pub scan_speed: f64,
    /// The ticket whose reservation it takes over.
    pub replaces: Bytes,
    /// The memory of the spool that it takes over from.
    pub read_ahead: Option<ReadAhead>,
    pub transport: Transport,
    pub wait: bool,
}

#[derive(Debug)]
pub struct BlockReader {
    batches: mpsc::Receiver<Result<Batch, Error>>,
    pub reservation: Reservation,
    pub read_ahead: ReadAhead,
    _task: AbortOnDropHandle<()>,
}

/// What its tickets cover, and the audit log shows. A block's frames may be outside its period.
fn reach(segments: &VecDeque<PlanSegment>) -> Span {
    let ends = segments.iter().flat_map(
        |PlanSegment {
             stored,
             block_range,
             ..
         }| {
            let (take, blocks) = (&stored.take, &block_range.blocks);
            [
                block_range.from.min(take.time_of(blocks.start)) - take.period,
                block_range.to.max(take.time_of(blocks.end)) + take.period,
            ]
        },
    );
    Span {
        from: ends.clone().min().unwrap_or(WallTime::MIN),
        to: ends.max().unwrap_or(WallTime::MAX),
    }
}

impl BlockReader {
    pub async fn open(
        client: &Client,
        index: &StreamIndex,
        segments: VecDeque<PlanSegment>,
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
        let mut reservation = Reservation::new(client.clone(), reach(&segments), speed, wait);
        reservation.scan_speed = scan_speed;
        let granted = reservation
            .reserve(ReserveRequest {
                index,
                segments: &segments,
                follows: false,
                running: None,
                replaces,
            })
            .await?;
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
            paused: watch::channel(false).1,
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

    /// It is safe to cancel.
    pub async fn next(&mut self) -> Result<Option<ReadBlock>, Error> {
        match self.batches.recv().await.transpose()? {
            Some(Batch::Block(read_block)) => Ok(Some(read_block)),
            _ => Ok(None),
        }
    }
}
