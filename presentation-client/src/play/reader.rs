//! The task behind a playback or a block reader: follows a read plan, and keeps a buffer between
//! two watermarks.
//!
//! Its owner holds the other end of the buffer, and aborts the task when it is dropped. At the end
//! of the plan, a task that follows a recording polls the disks for more. On an error it releases
//! its reservation, sends the error as its last item, and ends.

use std::collections::VecDeque;
use std::time::Duration;

use stagger_blocks::{Credit, Fetch, FetchContext, PlanSegment, StreamIndex};
use stagger_media::block::Block;
use stagger_model::sched::timing::{FIRST_READ_WINDOW, REQUEST_AHEAD, STARTUP_WINDOW, WATERMARKS};
use stagger_model::{BlockNumber, GapReason, Take, TakeId, WallTime};
use stagger_rpc::now;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout};
use tokio_util::sync::DropGuard;
use tonic::Code;

use super::frame_filter::FrameFilter;
use super::read_ahead::{ReadAhead, blocks_in, window_blocks};
use super::read_plan::{self, OVERSHOOT, ReadPlan};
use super::reservation::{Reservation, ReserveRequest, Running};
use super::start_position::StartPosition;
use super::{Event, seek};
use crate::{Error, ErrorKind, Gap, Span};

/// How often a playback that has caught up with the recorder asks the disks for more.
const POLL_INTERVAL: Duration = Duration::from_millis(300);
/// When the disks have had nothing new for this long, the recorder may have stopped or begun a new
/// take.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// One block of a plan, as a block reader yields it.
#[derive(Debug)]
pub struct ReadBlock {
    #[cfg(feature = "internal")]
    pub take: TakeId,
    #[cfg(feature = "internal")]
    pub number: BlockNumber,
    /// The decoded block, or the gap that stands for it if it could not be read.
    pub block: Result<Block, Gap>,
    /// Whether this is the last block of its segment.
    pub ends_segment: bool,
    /// The time from the start of the block's segment to the end of the block's own period.
    pub read: Span,
}

/// One item of a task's buffer, which holds about one block.
#[derive(Debug)]
pub enum ReadItem {
    /// The frames and gaps of one block, for a playback.
    Events(Vec<Event>),
    /// One whole block, for a block reader.
    Block(ReadBlock),
}

/// The task's end of its buffer.
pub type Batches = mpsc::Sender<Result<ReadItem, Error>>;

/// The state of the task. Its owner fills in every field, and spawns [`Self::run`].
pub struct ReadTask {
    pub context: FetchContext,
    pub reservation: Reservation,
    /// What was last known of the stream's takes and blocks.
    pub index: StreamIndex,
    /// The range that was asked for.
    pub range: Span,
    /// The rate in blocks a second, or `None` for best effort.
    pub speed: Option<f64>,
    /// Whether to wait for new footage at the end of the plan.
    pub follows: bool,
    /// Whether it hands out whole blocks. If so, it ends with its first plan or at its first pause.
    pub yields_blocks: bool,
    pub paused: watch::Receiver<bool>,
    pub batches: Batches,
    pub read_ahead: ReadAhead,
    /// Dropped once the first read is buffered, which lets the playback start. Starting on less
    /// could stall at once.
    pub priming: Option<DropGuard>,
    pub frame_filter: FrameFilter,
    /// Where to enter the takes of other sessions that overlap the start of the range.
    pub entry_points: Vec<seek::SeekPoint>,
    /// What is left of the plan.
    pub segments: ReadPlan,
    /// The fetches of the first few of `segments`, in the same order.
    pub fetches: VecDeque<Fetch>,
    /// Where the next plan begins. `None` until there is any footage.
    pub next: Option<StartPosition>,
    /// When to extend the reservation, in seconds from the start of the plan.
    pub extend_at: Option<f64>,
}

impl ReadTask {
    pub async fn run(mut self) {
        if let Err(error) = self.read().await {
            self.priming = None;
            self.fetches.clear();
            self.reservation.release().await;
            let _ = self.batches.send(Err(error)).await;
        }
    }

    /// Reads segment after segment, until the range or the recording ends.
    async fn read(&mut self) -> Result<(), Error> {
        let mut last_progress = Instant::now();
        let mut last_poll = last_progress;
        let mut last_located = last_progress;
        loop {
            if self.segments.is_empty() {
                self.plan();
            }
            // A block may be durable before the one ahead of it, so a hole is given time to fill.
            let is_settled = !self.follows || last_progress.elapsed() > IDLE_TIMEOUT;
            let is_fresh = |segment: &PlanSegment| {
                segment.block_range.gap == Some(GapReason::Missing)
                    && now() < segment.block_range.from + IDLE_TIMEOUT * 2
            };
            if let Some(segment) = self
                .segments
                .front()
                .filter(|segment| is_settled || !is_fresh(segment))
            {
                self.read_segment(segment.clone()).await?;
                last_progress = Instant::now();
                continue;
            }
            self.priming = None;
            let is_over = self.range.to
                <= self.frame_filter.end.unwrap_or(WallTime::MIN) + OVERSHOOT
                || self.range.to + IDLE_TIMEOUT * 2 < now();
            if !self.follows || is_over {
                let stored_until = self.index.timeline().spans.last().map(|last| last.to);
                let gap = self.frame_filter.last_gap(stored_until);
                let events = Vec::from_iter(gap.map(Event::Gap));
                let _ = self.batches.send(Ok(ReadItem::Events(events))).await;
                self.reservation.release().await;
                return Ok(());
            }
            self.check_grant()?;
            tokio::time::sleep_until(last_poll + POLL_INTERVAL).await;
            last_poll = Instant::now();
            // A playback that is well behind the recorder has no time to wait for a new take.
            let is_behind = self
                .frame_filter
                .end
                .is_some_and(|end| end + IDLE_TIMEOUT * 2 < now());
            if is_settled || is_behind && last_located.elapsed() > IDLE_TIMEOUT {
                if is_settled {
                    last_progress = last_poll;
                }
                last_located = last_poll;
                // Without a scheduler, the takes that are known still play.
                let locating = StreamIndex::locate(&self.context.cluster, &self.index.stream.name);
                if let Ok(Ok(located)) = timeout(IDLE_TIMEOUT / 2, locating).await {
                    self.follows = located.is_live() && located.stream.id == self.index.stream.id;
                    // The playback only moves forwards, so it needs no takes from before those that
                    // it has.
                    let oldest = self.index.takes.first().map(|stored| stored.take.start);
                    self.index = located;
                    self.index.takes.retain(|stored| {
                        oldest.is_none_or(|oldest| {
                            oldest.min(now()) - Take::MAX_DURATION <= stored.take.start
                        })
                    });
                }
            }
            self.index = self.index.clone().query_disks(true).await;
            self.segments.clear();
            // If the take that was playing has become void, seek again. The frame filter drops what
            // its session sends twice.
            let void = || self.index.takes.iter().filter(|stored| stored.is_void());
            self.next
                .take_if(|next| void().any(|stored| stored.take.id == next.take));
            let reached = self
                .frame_filter
                .end
                .map_or(WallTime::MIN, |end| end - IDLE_TIMEOUT)
                .max(self.range.from);
            if self.next.is_none()
                && let Some(start) = seek::start(&self.index, reached).await
            {
                self.next = Some(start.start_position());
                self.frame_filter.key_by = start.key_by;
            }
        }
    }

    /// The time since the start of the plan, in seconds.
    fn elapsed(&self) -> f64 {
        self.context.origin.elapsed().as_secs_f64()
    }

    /// Replaces the plan with one that begins at `next`.
    fn plan(&mut self) {
        self.fetches.clear();
        if let Some(next) = self.next {
            let next = StartPosition {
                after: next.after.max(self.elapsed()),
                ..next
            };
            self.segments = read_plan::plan(
                &self.index,
                next,
                &self.entry_points,
                self.range,
                self.speed.unwrap_or(1.0),
            );
        }
    }

    /// Notes where a new plan would begin: at `block`, which is due `after` seconds from the start
    /// of the current plan.
    fn resume_at(&mut self, take: TakeId, block: BlockNumber, after: f64) {
        self.next = (!self.yields_blocks).then_some(StartPosition {
            take,
            block,
            time: None,
            after,
        });
    }

    /// Fails if the scheduler has revoked the playback's grant.
    fn check_grant(&self) -> Result<(), Error> {
        let revoked = self.context.lease_state.borrow().revoked.clone();
        revoked.map_or(Ok(()), |why| Err(Error::new(Code::Aborted, why)))
    }

    /// Reads `segment`, the first of the plan, into the buffer. It returns early after a pause,
    /// which makes a new plan.
    async fn read_segment(&mut self, segment: PlanSegment) -> Result<(), Error> {
        let take = &segment.stored.take;
        let blocks = segment.block_range.blocks.clone();
        let readable = &segment.stored.readable;
        let is_whole = readable
            .binary_search_by_key(&blocks.start, |block_range| block_range.blocks.start)
            .is_ok();
        self.frame_filter.key_by = segment.key_by.or(self.frame_filter.key_by);
        self.frame_filter.enter(
            &segment.block_range,
            is_whole || segment.key_by.is_some(),
            self.index.may_hide(self.range.from, self.range.to),
        );
        let mut until = blocks.start;
        for number in (blocks.start.0..blocks.end.0).map(BlockNumber) {
            self.check_grant()?;
            let is_primed = self.speed.is_none()
                || segment.due(number) >= FIRST_READ_WINDOW.as_secs_f64()
                || self.batches.capacity() == 0;
            if is_primed {
                self.priming = None;
            }
            if until <= number || *self.paused.borrow() {
                self.resume_at(take.id, number, segment.due(number));
                if !self.wait_for_room(segment.due(number)).await {
                    return self.pause().await;
                }
                self.extend().await;
                until = self.allow(&segment, number);
            }
            let fetched = self.fetches[0].get(number).await?;
            if let Ok((info, payload)) = &fetched {
                let to = info.to.min(self.range.to);
                self.reservation.note_sent(Span {
                    from: info.from.min(to),
                    to,
                });
                self.read_ahead.observe(payload.len() as u64)?;
            }
            if self.yields_blocks {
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
                let whole = ReadBlock {
                    #[cfg(feature = "internal")]
                    take: take.id,
                    #[cfg(feature = "internal")]
                    number,
                    block,
                    read,
                    ends_segment: number + 1 == blocks.end,
                };
                let _ = self.batches.send(Ok(ReadItem::Block(whole))).await;
                continue;
            }
            let events = match fetched {
                Ok((info, payload)) => {
                    let events =
                        self.frame_filter
                            .filter(&info, Block::decode(payload)?, &segment.stored);
                    // A video frame may last far beyond its block, while audio goes on in the next.
                    let until = info.to.min(take.time_of(number + 1));
                    events.map(|events| (events, self.range.to + OVERSHOOT <= until))
                }
                Err(_) if self.range.to <= take.time_of(number) => None,
                Err(reason) => {
                    self.frame_filter.miss(take.time_of(number), reason);
                    continue;
                }
            };
            let (events, is_last) = events.unwrap_or((Vec::new(), true));
            if !events.is_empty() {
                let _ = self.batches.send(Ok(ReadItem::Events(events))).await;
            }
            if is_last {
                self.resume_at(take.id, BlockNumber::LIMIT, segment.due(number));
                self.segments.clear();
                return Ok(());
            }
        }
        self.resume_at(take.id, blocks.end, segment.end());
        self.segments.pop_front();
        self.fetches.pop_front();
        Ok(())
    }

    /// Lets the disks send the blocks from `next` on that the buffer has room for, and read ahead
    /// those that will be needed after that. Returns the block at which to call this again.
    fn allow(&mut self, segment: &PlanSegment, next: BlockNumber) -> BlockNumber {
        let layout = &segment.stored.take.layout;
        let (room, reach) = match self.speed {
            Some(_) => (
                self.batches.capacity().max(1) as u64,
                REQUEST_AHEAD.as_secs_f64() + WATERMARKS.end.as_secs_f64() / 2.0,
            ),
            None => {
                let blocks = window_blocks(layout);
                (blocks, blocks as f64 * segment.timetable.step)
            }
        };
        let horizon = segment.due(next) + reach;
        for (at, segment) in self.segments.iter().enumerate() {
            let is_within_reach = at == 0 || segment.timetable.first < horizon;
            if !is_within_reach {
                break;
            }
            if self.fetches.len() == at {
                self.fetches
                    .push_back(Fetch::new(self.context.clone(), segment.clone()));
            }
            let first = segment.block_range.blocks.start;
            let (from, until) = if at == 0 {
                (next, next + room)
            } else {
                (first, first)
            };
            let wanted = first
                + ((horizon - segment.timetable.first) / segment.timetable.step).ceil() as u64;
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
    /// has not played that far when the next block is `due`, in seconds from the start of the plan.
    async fn wait_for_room(&mut self, due: f64) -> bool {
        let Some(speed) = self.speed else { return true };
        let limit = Duration::from_secs_f64((due - self.elapsed()).max(0.0));
        let room = self.batches.max_capacity() - blocks_in(WATERMARKS.start, speed);
        tokio::select! {
            biased;
            Ok(_) = self.paused.wait_for(|&paused| paused) => false,
            waited = timeout(limit, self.batches.reserve_many(room.max(1))) => waited.is_ok(),
        }
    }

    /// Gives up the reservation until the viewer goes on, and then asks for it again.
    async fn pause(&mut self) -> Result<(), Error> {
        self.priming = None;
        self.fetches.clear();
        self.reservation.release().await;
        if self.yields_blocks {
            self.segments.clear();
            return Ok(());
        }
        let _ = self.paused.wait_for(|&paused| !paused).await;
        let room =
            self.batches.max_capacity() - blocks_in(WATERMARKS.start, self.speed.unwrap_or(1.0));
        let _ = self.batches.reserve_many(room.max(1)).await;

        let buffered = (self.batches.max_capacity() - self.batches.capacity()) as f64;
        let after = buffered * Take::PERIOD.as_secs_f64() / self.speed.unwrap_or(1.0);
        self.next = self.next.map(|next| StartPosition { after, ..next });
        self.context.origin = Instant::now();
        self.plan();
        let reserved = self.reserve(None).await;
        self.context.origin = Instant::now();
        // A playback that is running does not need the scheduler.
        match reserved {
            Err(error) if error.kind() == ErrorKind::Unavailable => Ok(()),
            other => other,
        }
    }

    /// Extends the reservation, long before it runs out. If that fails, the playback goes on with
    /// the even share of its ring that it has held all along, and tries again in a minute.
    async fn extend(&mut self) {
        let now = self.elapsed();
        if self.extend_at.is_some_and(|at| at < now) {
            self.extend_at = Some(now + 60.0);
            let running = Running {
                elapsed: now,
                read_ahead: STARTUP_WINDOW.as_secs_f64(),
            };
            let _ = timeout(WATERMARKS.start / 2, self.reserve(Some(running))).await;
        }
    }

    /// Has the rest of the plan admitted, in place of the current reservation.
    async fn reserve(&mut self, running: Option<Running>) -> Result<(), Error> {
        let request = ReserveRequest {
            index: &self.index,
            segments: &self.segments,
            follows: self.follows,
            running,
            replaces: self.reservation.ticket(),
        };
        let granted = self.reservation.reserve(request).await?;
        self.context.lease_state = granted.lease_state;
        self.extend_at = granted.extend_at;
        Ok(())
    }
}
