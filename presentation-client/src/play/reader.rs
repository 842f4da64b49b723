//! The task behind a playback: follows its route, and keeps its buffer between two watermarks.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_blocks::{Carrier, Credit, Fetch, Footage, Leg};
use stagger_media::block::Block;
use stagger_model::sched::timing::{FIRST_READ, OPENING, REACH, WATERMARKS};
use stagger_model::{BlockNumber, GapReason, Take, TakeId, WallTime};
use stagger_rpc::now;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout};
use tokio_util::sync::DropGuard;
use tonic::Code;

use super::booking::{Booking, Request};
use super::departure::Departure;
use super::read_ahead::{ReadAhead, blocks_in, window_blocks};
use super::route::{self, OVERSHOOT};
use super::sieve::Sieve;
use super::{Event, seek};
use crate::{Error, ErrorKind, Gap, Span};

/// How often a playback that has caught up with the recorder asks the disks for more.
const POLL: Duration = Duration::from_millis(300);
/// When they have had nothing for this long, the recorder may have stopped or begun a new take.
const QUIET: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Spooled {
    #[cfg(feature = "internal")]
    pub take: TakeId,
    #[cfg(feature = "internal")]
    pub number: BlockNumber,
    pub block: Result<Block, Gap>,
    pub ends_leg: bool,
    /// The periods of its leg, up to its own.
    pub read: Span,
}

#[derive(Debug)]
pub enum Batch {
    Events(Vec<Event>),
    Whole(Spooled),
}

pub type Batches = mpsc::Sender<Result<Batch, Error>>;

pub struct Reader {
    pub carrier: Carrier,
    pub booking: Booking,
    pub footage: Footage,
    pub range: Span,
    /// In blocks a second. `None` is best effort.
    pub speed: Option<f64>,
    pub follows: bool,
    /// It hands out whole blocks, and ends with its first route or at its first pause.
    pub is_spool: bool,
    pub paused: watch::Receiver<bool>,
    pub batches: Batches,
    pub read_ahead: ReadAhead,
    /// Dropped once the first read is here. Starting on less could stall within it.
    pub priming: Option<DropGuard>,
    pub sieve: Sieve,
    pub entries: Vec<seek::Start>,
    pub legs: VecDeque<Leg>,
    /// For the first few of those.
    pub fetches: VecDeque<Fetch>,
    /// Where the route goes on from, once there is any footage.
    pub next: Option<Departure>,
    pub extend_at: Option<f64>,
}

impl Reader {
    pub async fn run(mut self) {
        if let Err(error) = self.read().await {
            self.priming = None;
            self.fetches.clear();
            self.booking.release().await;
            drop(self.batches.send(Err(error)).await);
        }
    }

    async fn read(&mut self) -> Result<(), Error> {
        let (mut last_news, mut last_look, mut last_located) =
            (Instant::now(), Instant::now(), Instant::now());
        loop {
            if self.legs.is_empty() {
                self.plan();
            }
            // A block may be durable before the one ahead of it, so a hole is given time to fill.
            let is_settled = !self.follows || last_news.elapsed() > QUIET;
            let is_fresh = |leg: &Leg| {
                leg.stretch.gap == Some(GapReason::Missing) && now() < leg.stretch.from + QUIET * 2
            };
            if let Some(leg) = self.legs.front().filter(|leg| is_settled || !is_fresh(leg)) {
                self.read_leg(leg.clone()).await?;
                last_news = Instant::now();
                continue;
            }
            self.priming = None;
            let is_over = self.range.to <= self.sieve.end.unwrap_or(WallTime::MIN) + OVERSHOOT
                || self.range.to + QUIET * 2 < now();
            if !self.follows || is_over {
                let gap = self
                    .sieve
                    .last_gap(self.footage.timeline().spans.last().map(|last| last.to));
                drop(
                    self.batches
                        .send(Ok(Batch::Events(gap.map(Event::Gap).into_iter().collect())))
                        .await,
                );
                self.booking.release().await;
                return Ok(());
            }
            self.check_grant()?;
            tokio::time::sleep_until(last_look + POLL).await;
            last_look = Instant::now();
            // One that is well behind the recorder has no time to wait for a new take.
            let is_behind = self.sieve.end.is_some_and(|end| end + QUIET * 2 < now());
            if is_settled || is_behind && last_located.elapsed() > QUIET {
                (last_news, last_located) =
                    (if is_settled { last_look } else { last_news }, last_look);
                // Without a scheduler, the takes that are known still play.
                let locating = Footage::locate(&self.carrier.cluster, &self.footage.stream.name);
                if let Ok(Ok(located)) = timeout(QUIET / 2, locating).await {
                    self.follows = located.is_live() && located.stream.id == self.footage.stream.id;
                    // It goes on from the takes that it has, so it needs none from before those.
                    let oldest = self.footage.takes.first().map(|stored| stored.take.start);
                    self.footage = located;
                    self.footage.takes.retain(|stored| {
                        oldest.is_none_or(|oldest| {
                            oldest.min(now()) - Take::LONGEST <= stored.take.start
                        })
                    });
                }
            }
            self.footage = self.footage.clone().survey(true).await;
            self.legs.clear();
            // If the take that was playing has become void, look for the place anew. The sieve drops what its session sends twice.
            let void = || self.footage.takes.iter().filter(|stored| stored.is_void());
            self.next
                .take_if(|next| void().any(|stored| stored.take.id == next.take));
            let reached = self
                .sieve
                .end
                .map_or(WallTime::MIN, |end| end - QUIET)
                .max(self.range.from);
            if self.next.is_none()
                && let Some(start) = seek::start(&self.footage, reached).await
            {
                (self.next, self.sieve.key_by) = (Some(start.departure()), start.key_by);
            }
        }
    }

    /// In the route's seconds.
    fn elapsed(&self) -> f64 {
        self.carrier.origin.elapsed().as_secs_f64()
    }

    fn plan(&mut self) {
        self.fetches.clear();
        if let Some(next) = self.next {
            let next = Departure {
                after: next.after.max(self.elapsed()),
                ..next
            };
            self.legs = route::plan(
                &self.footage,
                next,
                &self.entries,
                self.range,
                self.speed.unwrap_or(1.0),
            );
        }
    }

    fn go_on_from(&mut self, take: TakeId, block: BlockNumber, after: f64) {
        self.next = (!self.is_spool).then_some(Departure {
            take,
            block,
            time: None,
            after,
        });
    }

    fn check_grant(&self) -> Result<(), Error> {
        let revoked = self.carrier.held.borrow().revoked.clone();
        revoked.map_or(Ok(()), |why| Err(Error::new(Code::Aborted, why)))
    }

    async fn read_leg(&mut self, leg: Leg) -> Result<(), Error> {
        let (take, blocks) = (&leg.stored.take, leg.stretch.blocks.clone());
        let readable = &leg.stored.readable;
        let is_whole = readable
            .binary_search_by_key(&blocks.start, |stretch| stretch.blocks.start)
            .is_ok();
        self.sieve.key_by = leg.key_by.or(self.sieve.key_by);
        self.sieve.enter(
            &leg.stretch,
            is_whole || leg.key_by.is_some(),
            self.footage.may_hide(self.range.from, self.range.to),
        );
        let mut until = blocks.start;
        for number in (blocks.start.0..blocks.end.0).map(BlockNumber) {
            self.check_grant()?;
            self.priming.take_if(|_| {
                self.speed.is_none()
                    || leg.due(number) >= FIRST_READ.as_secs_f64()
                    || self.batches.capacity() == 0
            });
            if until <= number || *self.paused.borrow() {
                self.go_on_from(take.id, number, leg.due(number));
                if !self.wait_for_room(leg.due(number)).await {
                    return self.pause().await;
                }
                self.extend().await;
                until = self.allow(&leg, number);
            }
            let fetched = self.fetches[0].get(number).await?;
            if let Ok((info, payload)) = &fetched {
                let to = info.to.min(self.range.to);
                self.booking.note_sent(Span {
                    from: info.from.min(to),
                    to,
                });
                self.read_ahead.observe(payload.len() as u64)?;
            }
            if self.is_spool {
                let block = match fetched {
                    Ok((_, payload)) => Ok(Block::decode(payload)?),
                    Err(reason) => Err(Gap {
                        from: take.time_of(number),
                        to: take.time_of(number + 1),
                        reason,
                    }),
                };
                let read = Span {
                    from: take.time_of(blocks.start),
                    to: take.time_of(number + 1),
                };
                let whole = Spooled {
                    #[cfg(feature = "internal")]
                    take: take.id,
                    #[cfg(feature = "internal")]
                    number,
                    block,
                    read,
                    ends_leg: number + 1 == blocks.end,
                };
                drop(self.batches.send(Ok(Batch::Whole(whole))).await);
                continue;
            }
            let events = match fetched {
                Ok((info, payload)) => {
                    let events = self.sieve.sift(&info, Block::decode(payload)?, &leg.stored);
                    // A picture may last far beyond its block, while sound goes on in the next.
                    let until = info.to.min(take.time_of(number + 1));
                    events.map(|events| (events, self.range.to + OVERSHOOT <= until))
                }
                Err(_) if self.range.to <= take.time_of(number) => None,
                Err(reason) => {
                    self.sieve.miss(take.time_of(number), reason);
                    continue;
                }
            };
            let (events, is_last) = events.unwrap_or((Vec::new(), true));
            if !events.is_empty() {
                drop(self.batches.send(Ok(Batch::Events(events))).await);
            }
            if is_last {
                self.go_on_from(take.id, BlockNumber::LIMIT, leg.due(number));
                self.legs.clear();
                return Ok(());
            }
        }
        self.go_on_from(take.id, blocks.end, leg.end());
        self.legs.pop_front();
        self.fetches.pop_front();
        Ok(())
    }

    /// Lets the disks send what the buffer has room for, and read what will be needed after that.
    /// Returns the block at which to do so again.
    fn allow(&mut self, leg: &Leg, next: BlockNumber) -> BlockNumber {
        let layout = &leg.stored.take.layout;
        let (room, reach) = match self.speed {
            Some(_) => (
                self.batches.capacity().max(1) as u64,
                REACH.as_secs_f64() + WATERMARKS.end.as_secs_f64() / 2.0,
            ),
            None => {
                let blocks = window_blocks(layout);
                (blocks, blocks as f64 * leg.timetable.step)
            }
        };
        let horizon = leg.due(next) + reach;
        for (at, leg) in self
            .legs
            .iter()
            .enumerate()
            .take_while(|(at, leg)| *at == 0 || leg.timetable.first < horizon)
        {
            if self.fetches.len() == at {
                self.fetches
                    .push_back(Fetch::new(self.carrier.clone(), leg.clone()));
            }
            let first = leg.stretch.blocks.start;
            let (from, until) = if at == 0 {
                (next, next + room)
            } else {
                (first, first)
            };
            let wanted =
                first + ((horizon - leg.timetable.first) / leg.timetable.step).ceil() as u64;
            self.fetches[at].allow(
                from,
                Credit {
                    until,
                    wanted: wanted.max(until),
                },
            );
        }
        next + if self.speed.is_some() { room } else { 1 }
    }

    /// Waits for the buffer to fall to its low watermark. Returns false if the viewer pauses, or
    /// has not played so far by the time that the next block is `due`.
    async fn wait_for_room(&mut self, due: f64) -> bool {
        let Some(speed) = self.speed else { return true };
        let patience = Duration::from_secs_f64((due - self.elapsed()).max(0.0));
        let room = self.batches.max_capacity() - blocks_in(WATERMARKS.start, speed);
        tokio::select! {
            biased;
            Ok(_) = self.paused.wait_for(|&paused| paused) => false,
            waited = timeout(patience, self.batches.reserve_many(room.max(1))) => waited.is_ok(),
        }
    }

    /// Gives up the reservation until the viewer goes on, and then asks for it again.
    async fn pause(&mut self) -> Result<(), Error> {
        self.priming = None;
        self.fetches.clear();
        self.booking.release().await;
        if self.is_spool {
            self.legs.clear();
            return Ok(());
        }
        drop(self.paused.wait_for(|&paused| !paused).await);
        let room =
            self.batches.max_capacity() - blocks_in(WATERMARKS.start, self.speed.unwrap_or(1.0));
        drop(self.batches.reserve_many(room.max(1)).await);

        let held = (self.batches.max_capacity() - self.batches.capacity()) as f64;
        let after = held * Take::PERIOD.as_secs_f64() / self.speed.unwrap_or(1.0);
        self.next = self.next.map(|next| Departure { after, ..next });
        self.carrier.origin = Instant::now();
        self.plan();
        let booked = self.book(None).await;
        self.carrier.origin = Instant::now();
        // A playback that is running does not need the scheduler.
        booked.or_else(|error| {
            if error.kind() == ErrorKind::Unavailable {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    /// Books further, long before what is booked runs out. Failing that, the playback goes on
    /// with the even share of its ring that it has held all along, and tries again.
    async fn extend(&mut self) {
        let now = self.elapsed();
        if self.extend_at.is_some_and(|at| at < now) {
            self.extend_at = Some(now + 60.0);
            drop(
                timeout(
                    WATERMARKS.start / 2,
                    self.book(Some((now, OPENING.as_secs_f64()))),
                )
                .await,
            );
        }
    }

    async fn book(&mut self, running: Option<(f64, f64)>) -> Result<(), Error> {
        let (follows, replaces) = (self.follows, self.booking.ticket());
        let booked = self
            .booking
            .book(Request {
                footage: &self.footage,
                legs: &self.legs,
                follows,
                running,
                replaces,
            })
            .await?;
        (self.carrier.held, self.extend_at) = (booked.held, booked.extend_at);
        Ok(())
    }
}
