//! Reads the blocks of a range for a player that pulls them: at least in real time, and faster
//! while the disks have time to spare.
//!
//! The gateway owns one [`Download`] for each reader of an MP4 file or HLS playlist. It begins as
//! an admitted playback. Once its player is well ahead it goes on by best effort, and keeps a
//! reservation to fall back on if the player's lead runs out. After an error, the next call is
//! admitted anew.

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
use crate::{BlockIndex, Client, Error, ErrorKind, Span};

/// Best effort ends when the player's lead falls to this.
const MIN_LEAD: Duration = Duration::from_secs(3);
/// Best effort begins when the player's lead reaches this.
const BEST_EFFORT_LEAD: Duration = Duration::from_secs(7);
/// How long to wait after a switch between admitted and best-effort reading was refused.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// The open block reader of a download.
#[derive(Debug)]
struct Cursor {
    reader: BlockReader,
    /// The position of the entry whose block the reader brings next.
    next: usize,
}

/// The block that a download returned last, which is kept as it is often asked for again.
#[derive(Debug)]
struct LastBlock {
    /// The position of the block's entry.
    at: usize,
    block: Arc<Block>,
}

/// Reads the blocks that a [`BlockIndex`] lists, one at a time, by the position of their entries.
#[derive(Debug)]
pub struct Download {
    client: Client,
    stream: String,
    block_index: Arc<BlockIndex>,
    /// The position after the last entry that may be asked for.
    end: usize,
    /// Whether it reads only by best effort, with no reservation at all.
    is_export: bool,
    cursor: Option<Cursor>,
    /// The reservation to fall back on. It is set while a download that is not an export reads by
    /// best effort.
    fallback: Option<Reservation>,
    /// The memory for reading ahead, which passes from one block reader to the next.
    read_ahead: ReadAhead,
    last: Option<LastBlock>,
    /// When the player would have played all that it has been given.
    played_at: Instant,
    /// The earliest time to try again to switch between admitted and best-effort reading.
    switch_at: Instant,
}

impl Download {
    /// Prepares to read the entries of `block_index` below `end`. Nothing is reserved until the
    /// first block is asked for. With `is_export`, it reads only by best effort.
    pub fn new(
        client: Client,
        stream: &str,
        block_index: Arc<BlockIndex>,
        end: usize,
        is_export: bool,
    ) -> Self {
        let now = Instant::now();
        Self {
            read_ahead: ReadAhead::new(&client.budget),
            client,
            stream: stream.into(),
            block_index,
            end,
            is_export,
            cursor: None,
            fallback: None,
            last: None,
            played_at: now,
            switch_at: now,
        }
    }

    /// Reads the block of the entry at position `at`. Asking for any but the last block or the next
    /// one is a seek, which is admitted anew.
    pub async fn block(&mut self, at: usize) -> Result<Arc<Block>, Error> {
        if let Some(last) = self.last.as_ref().filter(|last| last.at == at) {
            return Ok(last.block.clone());
        }
        let entry = self.block_index.entries[at].clone();
        if self.last.as_ref().is_none_or(|last| last.at + 1 != at) {
            self.played_at = Instant::now();
        }
        // Whether the reader was opened for this block, so that opening another could not help.
        let mut is_fresh = false;
        loop {
            let now = Instant::now();
            if self.cursor.as_ref().is_none_or(|cursor| cursor.next != at) {
                let is_ahead = self.fallback.is_some() && now + MIN_LEAD < self.played_at;
                self.open(at, !self.is_export && !is_ahead).await?;
                is_fresh = true;
            } else if self.is_admitted()
                && now + BEST_EFFORT_LEAD <= self.played_at
                && self.switch_at <= now
            {
                let switched = self.switch_to_best_effort(at).await;
                self.tolerate_refusal(switched)?;
            }
            let Some(cursor) = &mut self.cursor else {
                continue;
            };
            let deadline = if self.fallback.is_none() {
                now + Take::MAX_DURATION
            } else {
                self.switch_at.max(self.played_at - MIN_LEAD)
            };
            let Ok(next) = timeout_at(deadline, cursor.reader.next()).await else {
                let switched = self.open(at, !self.is_export).await;
                self.tolerate_refusal(switched)?;
                continue;
            };
            let Some(read) = next.inspect_err(|_| self.cursor = None)? else {
                // The reader was left unread, or has come to the end of its take.
                self.cursor = None;
                if is_fresh { break } else { continue }
            };
            self.played_at = self.played_at.max(Instant::now()) + Take::PERIOD;
            if read.take != entry.take || read.number != entry.number {
                is_fresh &= read.number < entry.number;
                continue;
            }
            let block = match read.block {
                Ok(block) => Arc::new(block),
                Err(gap) => {
                    self.cursor = None;
                    let why = format!("some of the footage cannot be read: {}", gap.reason);
                    return Err(Error::new(Code::Unavailable, why));
                }
            };
            if let Some(cursor) = &mut self.cursor {
                cursor.next = at + 1;
            }
            self.last = Some(LastBlock {
                at,
                block: block.clone(),
            });
            return Ok(block);
        }
        Err(gone())
    }

    /// Whether the download reads only by best effort, with no reservation.
    pub fn is_export(&self) -> bool {
        self.is_export
    }

    /// Whether the download is reading as an admitted playback.
    fn is_admitted(&self) -> bool {
        !self.is_export && self.fallback.is_none()
    }

    /// Passes on the outcome of a switch, except that a refusal only postpones the next try.
    fn tolerate_refusal(&mut self, switched: Result<(), Error>) -> Result<(), Error> {
        self.switch_at = Instant::now();
        if switched.is_err() {
            self.switch_at += RETRY_DELAY;
        }
        match switched {
            Err(error) if error.kind() == ErrorKind::Refused => Ok(()),
            other => other,
        }
    }

    /// Finds where the blocks are now of the take that the entry at `at` belongs to.
    async fn locate_take(&self, at: usize) -> Result<StreamIndex, Error> {
        let mut index = self.client.locate(&self.stream).await?;
        index
            .takes
            .retain(|stored| stored.take.id == self.block_index.entries[at].take);
        Ok(index.query_disks(true).await)
    }

    /// The ticket of the reservation that the download holds, or empty.
    fn ticket(&self) -> bytes::Bytes {
        let reading = self
            .cursor
            .as_ref()
            .map(|cursor| &cursor.reader.reservation);
        let current = self.fallback.as_ref().or(reading);
        current.map(Reservation::ticket).unwrap_or_default()
    }

    /// Exchanges the admitted playback for a fallback reservation, and reads on from `at` by best
    /// effort.
    async fn switch_to_best_effort(&mut self, at: usize) -> Result<(), Error> {
        let index = self.locate_take(at).await?;
        // The memory comes first, as the admitted reader cannot go on once its ticket has been
        // replaced.
        self.read_ahead.reserve(
            &index,
            ReadMode::BestEffort,
            self.end.saturating_sub(at) as u64,
        )?;
        let fallback =
            Reservation::new(self.client.clone(), self.block_index.span, Some(1.0), false);
        let request = ReserveRequest {
            index: &index,
            segments: &VecDeque::new(),
            follows: true,
            running: None,
            replaces: self.ticket(),
        };
        fallback.reserve(request).await?;
        self.fallback = Some(fallback);
        self.open(at, false).await
    }

    /// Opens a block reader from the entry at `at` to the last entry of the same take.
    async fn open(&mut self, at: usize, is_admitted: bool) -> Result<(), Error> {
        let index = self.locate_take(at).await?;
        let entries = &self.block_index.entries[at..self.end.max(at + 1)];
        let first = &entries[0];
        let same_take = entries.iter().take_while(|entry| entry.take == first.take);
        let end = same_take.last().unwrap_or(first).number + 1;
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
        let reader = BlockReader::open(&self.client, &index, segments, options).await?;
        self.cursor = Some(Cursor { reader, next: at });
        if is_admitted {
            self.fallback = None;
        }
        Ok(())
    }

    /// Gives up the download's reservations, and returns once they are free for others. It can
    /// still be read, and is then admitted anew.
    pub async fn release(&mut self) {
        let reading = self.cursor.take().map(|cursor| cursor.reader.reservation);
        self.read_ahead.release();
        for reservation in reading.into_iter().chain(self.fallback.take()) {
            reservation.release().await;
        }
    }
}

/// The error for a listed block that is no longer there.
fn gone() -> Error {
    Error::new(
        Code::NotFound,
        "some of the footage has just been deleted, or its disks have gone; ask for the range \
         again",
    )
}
