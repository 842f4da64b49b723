//! Reads an outline's blocks for a player that pulls them: at least in real time, and faster while
//! the disks have time to spare.
//!
//! It begins as an admitted playback. Once its player is well ahead it goes on by best effort, and
//! keeps a reservation to fall back on if the player's lead runs out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use stagger_blocks::Footage;
use stagger_media::block::Block;
use stagger_model::{Take, WallTime};
use tokio::time::{Instant, timeout_at};
use tonic::Code;

use crate::play::booking::{Booking, Request};
use crate::play::departure::Departure;
use crate::play::read_ahead::{ReadAhead, Reading};
use crate::play::route;
use crate::play::spool::{Spool, SpoolOptions};
use crate::{Client, Error, ErrorKind, Outline, Span};

/// Best effort begins at the greater lead, and ends at the lesser.
const LEAD: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(7));
/// After a refusal to change between the two, it stays as it is for so long.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Download {
    client: Client,
    stream: String,
    outline: Arc<Outline>,
    /// The entry after the last that may be asked for.
    end: usize,
    /// It has no reservation at all.
    is_export: bool,
    /// With the entry that it brings next.
    spool: Option<(Spool, usize)>,
    /// Set while the spool is best effort.
    reservation: Option<Booking>,
    /// The memory for its spool, which one passes to the next.
    read_ahead: ReadAhead,
    last: Option<(usize, Arc<Block>)>,
    /// When its player would have played all that it has been given.
    played_at: Instant,
    change_at: Instant,
}

impl Download {
    pub fn new(
        client: Client,
        stream: &str,
        outline: Arc<Outline>,
        end: usize,
        is_export: bool,
    ) -> Self {
        let (stream, now) = (stream.into(), Instant::now());
        Self {
            read_ahead: ReadAhead::new(&client.budget),
            client,
            stream,
            outline,
            end,
            is_export,
            spool: None,
            reservation: None,
            last: None,
            played_at: now,
            change_at: now,
        }
    }

    /// The block of the entry `at`. Any but the last one or the next is admitted anew.
    pub async fn block(&mut self, at: usize) -> Result<Arc<Block>, Error> {
        if let Some((_, block)) = self.last.as_ref().filter(|last| last.0 == at) {
            return Ok(block.clone());
        }
        let (entry, mut is_fresh) = (self.outline.entries[at].clone(), false);
        if self.last.as_ref().is_none_or(|last| last.0 + 1 != at) {
            self.played_at = Instant::now();
        }
        loop {
            let now = Instant::now();
            if self.spool.as_ref().is_none_or(|spool| spool.1 != at) {
                let is_ahead = self.reservation.is_some() && now + LEAD.0 < self.played_at;
                self.open(at, !self.is_export && !is_ahead).await?;
                is_fresh = true;
            } else if self.is_admitted() && now + LEAD.1 <= self.played_at && self.change_at <= now
            {
                let hurried = self.hurry(at).await;
                self.bear(hurried)?;
            }
            let is_patient = self.reservation.is_none();
            let Some((spool, _)) = &mut self.spool else {
                continue;
            };
            let patience = if is_patient {
                now + Take::LONGEST
            } else {
                self.change_at.max(self.played_at - LEAD.0)
            };
            let Ok(next) = timeout_at(patience, spool.next()).await else {
                let admitted = self.open(at, !self.is_export).await;
                self.bear(admitted)?;
                continue;
            };
            let Some(spooled) = next.inspect_err(|_| self.spool = None)? else {
                // It was left unread, or has come to the end of its take.
                self.spool = None;
                if is_fresh { break } else { continue }
            };
            self.played_at = self.played_at.max(Instant::now()) + Take::PERIOD;
            if (spooled.take, spooled.number) == (entry.take, entry.number) {
                let unreadable = |gap: crate::Gap| {
                    Error::new(
                        Code::Unavailable,
                        format!("some of the footage cannot be read: {}", gap.reason),
                    )
                };
                let block = Arc::new(
                    spooled
                        .block
                        .map_err(unreadable)
                        .inspect_err(|_| self.spool = None)?,
                );
                self.spool.iter_mut().for_each(|spool| spool.1 = at + 1);
                return Ok(self.last.insert((at, block)).1.clone());
            }
            is_fresh &= spooled.number < entry.number;
        }
        Err(gone())
    }

    pub fn is_export(&self) -> bool {
        self.is_export
    }

    fn is_admitted(&self) -> bool {
        !self.is_export && self.reservation.is_none()
    }

    /// A change that is refused leaves it going as it was.
    fn bear(&mut self, change: Result<(), Error>) -> Result<(), Error> {
        self.change_at = Instant::now()
            + if change.is_ok() {
                Duration::ZERO
            } else {
                RETRY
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
    async fn footage(&self, at: usize) -> Result<Footage, Error> {
        let mut footage = self.client.locate(&self.stream).await?;
        footage
            .takes
            .retain(|stored| stored.take.id == self.outline.entries[at].take);
        Ok(footage.survey(true).await)
    }

    fn ticket(&self) -> bytes::Bytes {
        let booking = self
            .reservation
            .as_ref()
            .or(self.spool.as_ref().map(|(spool, _)| &spool.booking));
        booking.map(Booking::ticket).unwrap_or_default()
    }

    async fn hurry(&mut self, at: usize) -> Result<(), Error> {
        let (footage, range) = (self.footage(at).await?, self.outline.span);
        // First, as the admitted spool cannot go on once its ticket has been replaced.
        self.read_ahead.reserve(
            &footage,
            Reading::BestEffort,
            self.end.saturating_sub(at) as u64,
        )?;
        let reservation = Booking::new(self.client.clone(), range, Some(1.0), false);
        let legs = &VecDeque::new();
        reservation
            .book(Request {
                footage: &footage,
                legs,
                follows: true,
                running: None,
                replaces: self.ticket(),
            })
            .await?;
        self.reservation = Some(reservation);
        self.open(at, false).await
    }

    async fn open(&mut self, at: usize, is_admitted: bool) -> Result<(), Error> {
        let (footage, entries) = (
            self.footage(at).await?,
            &self.outline.entries[at..self.end.max(at + 1)],
        );
        let first = &entries[0];
        let end = entries
            .iter()
            .take_while(|entry| entry.take == first.take)
            .last()
            .unwrap_or(first)
            .number
            + 1;
        let departure = Departure {
            take: first.take,
            block: first.number,
            time: None,
            after: 0.0,
        };
        let range = Span {
            from: WallTime::MIN,
            to: WallTime::MAX,
        };
        let mut legs = route::plan(&footage, departure, &[], range, 1.0);
        legs.retain(|leg| leg.stretch.blocks.start < end);
        for leg in &mut legs {
            leg.stretch.blocks.end = leg.stretch.blocks.end.min(end);
            leg.stretch.to = leg.stretch.to.min(self.outline.span.to);
        }
        if legs
            .front()
            .is_none_or(|leg| leg.stretch.blocks.start != first.number)
        {
            return Err(gone());
        }
        let options = SpoolOptions {
            speed: is_admitted.then_some(1.0),
            replaces: self.ticket(),
            read_ahead: Some(self.read_ahead.clone()),
            ..Default::default()
        };
        self.spool = Some((
            Spool::open(&self.client, &footage, legs, options).await?,
            at,
        ));
        self.reservation.take_if(|_| is_admitted);
        Ok(())
    }

    /// Returns once its reservation is free for others. It can still be read, and is admitted anew.
    pub async fn rest(&mut self) {
        let spool = self.spool.take().map(|(spool, _)| spool.booking);
        self.read_ahead.release();
        for booking in spool.into_iter().chain(self.reservation.take()) {
            booking.release().await;
        }
    }
}

fn gone() -> Error {
    Error::new(
        Code::NotFound,
        "some of the footage has just been deleted, or its disks have gone; ask for the range again",
    )
}
