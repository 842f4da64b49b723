//! Reads whole blocks along a route that its user has planned, with no sieve and no pacing.
//!
//! A spool ends early if it is not read on time, which frees its reservation. Its user then opens
//! another from where it has got to.

use std::collections::VecDeque;

use bytes::Bytes;
use stagger_blocks::{Carrier, Footage, Leg};
use stagger_model::WallTime;
use stagger_model::sched::timing::WATERMARKS;
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use super::booking::{Booking, Request};
use super::read_ahead::{ReadAhead, Reading, blocks_in};
use super::reader::{Batch, Reader, Spooled};
use super::sieve::Sieve;
use crate::{Client, Error, Span, Transport};

#[derive(Clone, Debug, Default)]
pub struct SpoolOptions {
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
pub struct Spool {
    batches: mpsc::Receiver<Result<Batch, Error>>,
    pub booking: Booking,
    pub read_ahead: ReadAhead,
    _task: AbortOnDropHandle<()>,
}

/// What its tickets cover, and the audit log shows. A block's frames may be outside its period.
fn reach(legs: &VecDeque<Leg>) -> Span {
    let ends = legs.iter().flat_map(
        |Leg {
             stored, stretch, ..
         }| {
            let (take, blocks) = (&stored.take, &stretch.blocks);
            [
                stretch.from.min(take.time_of(blocks.start)) - take.period,
                stretch.to.max(take.time_of(blocks.end)) + take.period,
            ]
        },
    );
    Span {
        from: ends.clone().min().unwrap_or(WallTime::MIN),
        to: ends.max().unwrap_or(WallTime::MAX),
    }
}

impl Spool {
    pub async fn open(
        client: &Client,
        footage: &Footage,
        legs: VecDeque<Leg>,
        options: SpoolOptions,
    ) -> Result<Self, Error> {
        let SpoolOptions {
            speed,
            scan_speed,
            replaces,
            read_ahead,
            transport,
            wait,
        } = options;
        let read_ahead = read_ahead.unwrap_or_else(|| ReadAhead::new(&client.budget));
        let blocks = legs
            .iter()
            .map(|leg| leg.stretch.blocks.end.0 - leg.stretch.blocks.start.0);
        read_ahead.reserve(footage, Reading::at(speed), blocks.sum())?;
        let range = Span {
            from: WallTime::MIN,
            to: WallTime::MAX,
        };
        let mut booking = Booking::new(client.clone(), reach(&legs), speed, wait);
        booking.scan_speed = scan_speed;
        let booked = booking
            .book(Request {
                footage,
                legs: &legs,
                follows: false,
                running: None,
                replaces,
            })
            .await?;
        let (sender, batches) = mpsc::channel(blocks_in(WATERMARKS.end, speed.unwrap_or(1.0)));
        let archive_url = footage.archive_url.clone();
        let reader = Reader {
            carrier: Carrier::new(client.cluster.clone(), booked.held, transport, archive_url),
            booking: booking.clone(),
            footage: footage.clone(),
            range,
            speed,
            follows: false,
            is_spool: true,
            paused: watch::channel(false).1,
            batches: sender,
            read_ahead: read_ahead.clone(),
            priming: None,
            sieve: Sieve::new(range),
            entries: Vec::new(),
            legs,
            fetches: VecDeque::new(),
            next: None,
            extend_at: booked.extend_at,
        };
        Ok(Self {
            batches,
            booking,
            read_ahead,
            _task: AbortOnDropHandle::new(tokio::spawn(reader.run())),
        })
    }

    /// It is safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Spooled>, Error> {
        match self.batches.recv().await.transpose()? {
            Some(Batch::Whole(spooled)) => Ok(Some(spooled)),
            _ => Ok(None),
        }
    }
}
