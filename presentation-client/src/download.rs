//! Reads an outline's blocks for a player that pulls them: at least in real time, and faster while
//! the disks have time to spare.
//!
//! It begins as an admitted playback. Once its player is well ahead it goes on by best effort, and
//! keeps a reservation to fall back on if the player's lead runs out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use stagger_blocks::StreamIndex;
use stagger_media::block::Block;
use stagger_model::{Take, WallTime};
use tokio::time::{Instant, timeout_at};
use tonic::Code;

use crate::play::block_reader::{BlockReader, BlockReaderOptions};
use crate::play::read_ahead::{ReadAhead, ReadMode};
use crate::play::read_plan;
use crate::play::reservation::{Reservation, ReserveRequest};
use crate::play::start_position::StartPosition;
use crate::{Client, Error, ErrorKind, Outline, Span};

/// Best effort begins at the greater lead, and ends at the lesser.
const LEAD: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(7));
/// After a refusal to change between the two, it stays as it is for so long.
const RETRY_DELAY: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Download {
    client: Client,
    stream: String,
    block_index: Arc<Outline>,
    /// The entry after the last that may be asked for.
    end: usize,
    /// It has no reservation at all.
    is_export: bool,
    /// With the entry that it brings next.
    block_reader: Option<(BlockReader, usize)>,
    /// Set while the spool is best effort.
    fallback: Option<Reservation>,
    /// The memory for its spool, which one passes to the next.
    read_ahead: ReadAhead,
    last: Option<(usize, Arc<Block>)>,
    /// When its player would have played all that it has been given.
    played_at: Instant,
    switch_at: Instant,
}

impl Download {
    pub fn new(
        client: Client,
        stream: &str,
        block_index: Arc<Outline>,
        end: usize,
        is_export: bool,
    ) -> Self {
        let (stream, now) = (stream.into(), Instant::now());
        Self {
            read_ahead: ReadAhead::new(&client.budget),
            client,
            stream,
            block_index,
            end,
            is_export,
            block_reader: None,
            fallback: None,
            last: None,
            played_at: now,
            switch_at: now,
        }
    }

    /// The block of the entry `at`. Any but the last one or the next is admitted anew.
    pub async fn block(&mut self, at: usize) -> Result<Arc<Block>, Error> {
        if let Some((_, block)) = self.last.as_ref().filter(|last| last.0 == at) {
            return Ok(block.clone());
        }
        let (entry, mut is_fresh) = (self.block_index.entries[at].clone(), false);
        if self.last.as_ref().is_none_or(|last| last.0 + 1 != at) {
            self.played_at = Instant::now();
        }
        loop {
            let now = Instant::now();
            if self
                .block_reader
                .as_ref()
                .is_none_or(|block_reader| block_reader.1 != at)
            {
                let is_ahead = self.fallback.is_some() && now + LEAD.0 < self.played_at;
                self.open(at, !self.is_export && !is_ahead).await?;
                is_fresh = true;
            } else if self.is_admitted() && now + LEAD.1 <= self.played_at && self.switch_at <= now
            {
                let hurried = self.switch_to_best_effort(at).await;
                self.tolerate_refusal(hurried)?;
            }
            let is_patient = self.fallback.is_none();
            let Some((block_reader, _)) = &mut self.block_reader else {
                continue;
            };
            let patience = if is_patient {
                now + Take::LONGEST
            } else {
                self.switch_at.max(self.played_at - LEAD.0)
            };
            let Ok(next) = timeout_at(patience, block_reader.next()).await else {
                let admitted = self.open(at, !self.is_export).await;
                self.tolerate_refusal(admitted)?;
                continue;
            };
            let Some(read_block) = next.inspect_err(|_| self.block_reader = None)? else {
                // It was left unread, or has come to the end of its take.
                self.block_reader = None;
                if is_fresh { break } else { continue }
            };
            self.played_at = self.played_at.max(Instant::now()) + Take::PERIOD;
            if (read_block.take, read_block.number) == (entry.take, entry.number) {
                let unreadable = |gap: crate::Gap| {
                    Error::new(
                        Code::Unavailable,
                        format!("some of the footage cannot be read: {}", gap.reason),
                    )
                };
                let block = Arc::new(
                    read_block
                        .block
                        .map_err(unreadable)
                        .inspect_err(|_| self.block_reader = None)?,
                );
                self.block_reader
                    .iter_mut()
                    .for_each(|block_reader| block_reader.1 = at + 1);
                return Ok(self.last.insert((at, block)).1.clone());
            }
            is_fresh &= read_block.number < entry.number;
        }
        Err(gone())
    }

    pub fn is_export(&self) -> bool {
        self.is_export
    }

    fn is_admitted(&self) -> bool {
        !self.is_export && self.fallback.is_none()
    }

    /// A change that is refused leaves it going as it was.
    fn tolerate_refusal(&mut self, change: Result<(), Error>) -> Result<(), Error> {
        self.switch_at = Instant::now()
            + if change.is_ok() {
                Duration::ZERO
            } else {
                RETRY_DELAY
            };
        change.or_else(|error| {
            if error.kind() == ErrorKind::Refused {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    /// The take of the entry `at`, as it is now.
    async fn locate_take(&self, at: usize) -> Result<StreamIndex, Error> {
        let mut index = self.client.locate(&self.stream).await?;
        index
            .takes
            .retain(|stored| stored.take.id == self.block_index.entries[at].take);
        Ok(index.query_disks(true).await)
    }

    fn ticket(&self) -> bytes::Bytes {
        let reservation = self.fallback.as_ref().or(self
            .block_reader
            .as_ref()
            .map(|(block_reader, _)| &block_reader.reservation));
        reservation.map(Reservation::ticket).unwrap_or_default()
    }

    async fn switch_to_best_effort(&mut self, at: usize) -> Result<(), Error> {
        let (index, range) = (self.locate_take(at).await?, self.block_index.span);
        // First, as the admitted spool cannot go on once its ticket has been replaced.
        self.read_ahead.reserve(
            &index,
            ReadMode::BestEffort,
            self.end.saturating_sub(at) as u64,
        )?;
        let fallback = Reservation::new(self.client.clone(), range, Some(1.0), false);
        let segments = &VecDeque::new();
        fallback
            .reserve(ReserveRequest {
                index: &index,
                segments,
                follows: true,
                running: None,
                replaces: self.ticket(),
            })
            .await?;
        self.fallback = Some(fallback);
        self.open(at, false).await
    }

    async fn open(&mut self, at: usize, is_admitted: bool) -> Result<(), Error> {
        let (index, entries) = (
            self.locate_take(at).await?,
            &self.block_index.entries[at..self.end.max(at + 1)],
        );
        let first = &entries[0];
        let end = entries
            .iter()
            .take_while(|entry| entry.take == first.take)
            .last()
            .unwrap_or(first)
            .number
            + 1;
        let start_position = StartPosition {
            take: first.take,
            block: first.number,
            time: None,
            after: 0.0,
        };
        let range = Span {
            from: WallTime::MIN,
            to: WallTime::MAX,
        };
        let mut segments = read_plan::plan(&index, start_position, &[], range, 1.0);
        segments.retain(|segment| segment.block_range.blocks.start < end);
        for segment in &mut segments {
            segment.block_range.blocks.end = segment.block_range.blocks.end.min(end);
            segment.block_range.to = segment.block_range.to.min(self.block_index.span.to);
        }
        if segments
            .front()
            .is_none_or(|segment| segment.block_range.blocks.start != first.number)
        {
            return Err(gone());
        }
        let options = BlockReaderOptions {
            speed: is_admitted.then_some(1.0),
            replaces: self.ticket(),
            read_ahead: Some(self.read_ahead.clone()),
            ..Default::default()
        };
        self.block_reader = Some((
            BlockReader::open(&self.client, &index, segments, options).await?,
            at,
        ));
        self.fallback.take_if(|_| is_admitted);
        Ok(())
    }

    /// Returns once its reservation is free for others. It can still be read, and is admitted anew.
    pub async fn rest(&mut self) {
        let block_reader = self
            .block_reader
            .take()
            .map(|(block_reader, _)| block_reader.reservation);
        self.read_ahead.release();
        for reservation in block_reader.into_iter().chain(self.fallback.take()) {
            reservation.release().await;
        }
    }
}

fn gone() -> Error {
    Error::new(
        Code::NotFound,
        "some of the footage has just been deleted, or its disks have gone; ask for the range again",
    )
}
