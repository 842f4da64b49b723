//! Groups frames into blocks, gives them their wall time, and starts takes.
//!
//! A recorder and its writer share the [`Segmenter`] under a lock. It does no IO, is told the time,
//! and cannot fail: whatever is wrong with a source's timestamps becomes a gap.
//!
//! Within a take, a block is absent only where there is a gap: a period in which a slow source has
//! no frame still gets an empty block. The first block after a gap carries the reason.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use stagger_media::Frame;
use stagger_media::block::Block;
use stagger_model::footage::clock::MediaClock;
use stagger_model::{BlockNumber, GapReason, Layout, Take, TakeId, WallTime};

/// How long the first frames are held to find the least delayed of them, since many cameras open
/// with a burst of old ones.
const WARM_UP: Duration = Duration::from_millis(400);
/// More footage than this during a warm-up is not a camera's burst, but a file sent at full speed.
const MAX_BURST: Duration = Duration::from_secs(4);
/// How long past its period a block waits for a frame of the next period, before it is closed
/// anyway.
const CLOSE_GRACE: Duration = Duration::from_millis(200);
/// A block is closed early once it has this many bytes for each data fragment, so that a fragment
/// fits a message.
const MAX_FRAGMENT_BYTES: usize = 16 << 20;
/// The bytes that a frame counts for beside its data, so that empty frames cannot fill memory.
pub const FRAME_OVERHEAD: usize = 128;
/// A pause in a live source is a gap if it is longer than this, and much longer than the interval
/// before it.
const MIN_GAP: Duration = Duration::from_secs(3);
/// A pause longer than this is always a gap, rather than thousands of empty blocks.
const MAX_PAUSE: Duration = Duration::from_secs(3600);

/// A block that takes no more frames, and is not encoded yet.
#[derive(Debug)]
pub struct SealedBlock {
    pub take: Arc<Take>,
    pub number: BlockNumber,
    /// When the block's footage begins.
    pub from: WallTime,
    /// When the block's footage ends.
    pub to: WallTime,
    /// Every frame before this time is in this block or an earlier one. With B-frames it is before
    /// `to`.
    pub whole_until: WallTime,
    /// Why the block does not follow on from the footage before it, if it does not.
    pub gap: Option<GapReason>,
    pub block: Block,
    /// The size of the block's frames, with [`FRAME_OVERHEAD`] for each.
    pub bytes: usize,
}

/// A frame, and when it reached the recorder.
#[derive(Debug)]
struct Arrival {
    frame: Frame,
    sequence: u64,
    at: WallTime,
}

/// The block that frames are being added to.
#[derive(Debug)]
struct OpenBlock {
    sealed: SealedBlock,
    /// When the block's first frame arrived.
    opened: WallTime,
    /// Whether `sealed` has its times from frames yet, and not only from its period.
    timed: bool,
}

/// The last frame of the leading track, which is the one that sets the time: video, if there is
/// any.
#[derive(Clone, Copy, Debug)]
struct LastFrame {
    /// The frame's decode timestamp, in nanoseconds.
    dts: i64,
    /// How long the frame came after the one before it.
    interval: Option<Duration>,
}

/// Turns the frames of one source into sealed blocks.
#[derive(Debug)]
pub struct Segmenter {
    /// The fields that each new take starts from, such as its stream, session and layout.
    template: Take,
    /// The stream's slot in the disks' cycle, which sets the first block number of a live take.
    slot: u32,
    /// Whether the source is a clip, whose timestamps are trusted. A live source's are checked
    /// against the clock.
    is_clip: bool,
    /// Maps timestamps to wall time. `None` during a warm-up.
    clock: Option<MediaClock>,
    /// The wall time of timestamp zero for an earlier recorder of this session, until the first
    /// frame confirms or refutes it.
    inherited: Option<WallTime>,
    /// Whether the first frame is the very next after the earlier recorder's last.
    is_resumed: bool,
    /// The frames that are held during a warm-up.
    warming: Vec<Arrival>,
    has_video: bool,
    last: Option<LastFrame>,
    /// A time at which a block should end, as should one every period before and after.
    grid: Option<WallTime>,
    /// When the last take began, unless the clock has been stepped since.
    last_start: Option<WallTime>,
    /// The current take, or `None` if the next block starts a new one.
    take: Option<Arc<Take>>,
    open: Option<OpenBlock>,
    /// The number after that of the last block that was opened.
    next: BlockNumber,
    /// When the footage of the sealed blocks ends.
    end: WallTime,
    /// The reason for the gap before the next block, if there is one.
    gap: Option<GapReason>,
    /// The sealed blocks that the writer has yet to collect.
    finished: VecDeque<SealedBlock>,
}

impl Segmenter {
    /// Creates a segmenter for a source that sends frames as they happen. Takes get successive ids
    /// after that of `template`, and `gap` says why there is no footage before the first.
    pub fn live(template: Take, slot: u32, gap: GapReason) -> Self {
        Self {
            template,
            slot,
            is_clip: false,
            clock: None,
            inherited: None,
            is_resumed: false,
            warming: Vec::new(),
            has_video: false,
            last: None,
            grid: None,
            last_start: None,
            take: None,
            open: None,
            next: BlockNumber(0),
            end: WallTime::MIN,
            gap: Some(gap),
            finished: VecDeque::new(),
        }
    }

    /// Creates a segmenter for a file whose timestamp zero is at the wall time `origin`.
    pub fn clip(template: Take, origin: WallTime) -> Self {
        let clock = Some(MediaClock::new(origin));
        Self {
            is_clip: true,
            clock,
            ..Self::live(template, 0, GapReason::NotRecording)
        }
    }

    /// Has blocks end at `grid`, and at whole periods from it, such as together with those of the
    /// stream's other resolutions. A live source's first take ends early to get there, as it must
    /// not seem to begin before a take that it follows.
    pub fn align(&mut self, grid: WallTime) {
        self.grid = Some(grid);
    }

    /// The last time at or before `time` at which a block should end.
    fn on_grid(&self, time: WallTime) -> WallTime {
        let period = self.template.period.as_nanos() as i64;
        let past_grid = self
            .grid
            .map_or(0, |grid| time.0.saturating_sub(grid.0).rem_euclid(period));
        time.shifted(-past_grid)
    }

    /// Continues footage of the same session, which had its timestamp zero at `origin`, and ended
    /// at `end`.
    pub fn resume(&mut self, origin: WallTime, end: WallTime) {
        self.inherited = Some(origin);
        self.end = end;
        self.is_resumed = true;
    }

    /// The wall time of `frame`, or `None` during a warm-up.
    pub fn time_of(&self, frame: &Frame) -> Option<WallTime> {
        self.clock
            .as_ref()
            .map(|clock| clock.origin().shifted(frame.pts_nanos()))
    }

    /// Adds a frame that arrived at `now`.
    pub fn add(&mut self, frame: Frame, sequence: u64, now: WallTime) {
        self.has_video |= frame.is_video();
        if let Some(origin) = self.inherited.take() {
            let time = origin.shifted(frame.dts_nanos());
            if self.end - MIN_GAP <= time && time <= self.end.max(now) + MIN_GAP {
                self.clock = Some(MediaClock::new(origin));
                self.gap = (self.end + MIN_GAP < time).then_some(GapReason::NoFrames);
            }
        }
        let is_checked = !self.is_clip && self.leads(&frame);
        if is_checked
            && let Some(clock) = &mut self.clock
            && !clock.observe(frame.dts_nanos(), now)
        {
            self.restart(GapReason::TimestampsJumped);
        }
        let arrival = Arrival {
            frame,
            sequence,
            at: now,
        };
        if self.clock.is_some() {
            return self.place(arrival);
        }
        let first = self
            .warming
            .iter()
            .find(|earlier| earlier.frame.track.id == arrival.frame.track.id);
        let span = first.map_or(0, |first| {
            arrival
                .frame
                .dts_nanos()
                .saturating_sub(first.frame.dts_nanos())
        });
        self.warming.push(arrival);
        if span.unsigned_abs() > MAX_BURST.as_nanos() as u64 || self.warming.len() > 1000 {
            self.end_warm_up(true);
        }
    }

    /// When [`Self::tick`] will next have something to do.
    pub fn deadline(&self) -> Option<WallTime> {
        let warm = self.warming.first().map(|first| first.at + WARM_UP);
        let open = self
            .open
            .as_ref()
            .map(|open| open.opened + self.template.period + CLOSE_GRACE);
        warm.or(open).filter(|_| !self.is_clip)
    }

    /// Ends a warm-up, and closes a block, whose time is up at `now`.
    pub fn tick(&mut self, now: WallTime) {
        while self.deadline().is_some_and(|deadline| deadline <= now) {
            if self.warming.is_empty() {
                self.close()
            } else {
                self.end_warm_up(false)
            }
        }
    }

    /// Seals all the frames that have been added.
    pub fn flush(&mut self) {
        while !self.warming.is_empty() {
            self.end_warm_up(false);
        }
        self.close();
    }

    /// Notes that frames were lost here, and that the timestamps go on.
    pub fn skip(&mut self, reason: GapReason) {
        self.flush();
        self.gap.get_or_insert(reason);
    }

    /// Notes that the source has left out some sequence numbers. Before its first frame, that makes
    /// no gap.
    pub fn skip_numbers(&mut self) {
        self.is_resumed = false;
        if self.clock.is_some() || !self.warming.is_empty() {
            self.skip(GapReason::NoFrames);
        }
    }

    /// Notes that the source has stopped, and that its timestamps will start anew.
    pub fn restart(&mut self, reason: GapReason) {
        self.skip(reason);
        self.clock = None;
        self.inherited = None;
        self.last = None;
    }

    /// Notes that the wall clock has been stepped, which starts a new take. A step back starts a
    /// new session too, as readers order the takes of a session by their times.
    pub fn step_clock(&mut self, is_back: bool) {
        // This comes first, as frames that are still warming up belong to the old session.
        self.restart(GapReason::ClockStepped);
        self.template.session.0 = self.template.session.0.wrapping_add(is_back.into());
        self.take = None;
        self.last_start = None;
        self.end = WallTime::MIN;
    }

    /// Starts a new take at the next block, if `layout` or `slot` has changed.
    pub fn set_layout(&mut self, layout: &Layout, slot: u32) {
        if self.template.layout != *layout || self.slot != slot {
            self.template.layout = layout.clone();
            self.slot = slot;
            self.end_take();
        }
    }

    /// Starts a new take at the next block.
    pub fn end_take(&mut self) {
        self.take = None;
    }

    /// What the next take is made from.
    pub fn template(&mut self) -> &mut Take {
        &mut self.template
    }

    pub fn has_finished_blocks(&self) -> bool {
        !self.finished.is_empty()
    }

    /// Removes and returns the sealed blocks, oldest first.
    pub fn take_sealed_blocks(&mut self) -> VecDeque<SealedBlock> {
        std::mem::take(&mut self.finished)
    }

    /// Whether `frame` sets the time. Video does if there is any, as a camera's audio timestamps
    /// are less reliable.
    fn leads(&self, frame: &Frame) -> bool {
        frame.is_video() || !self.has_video
    }

    /// Sets the clock from the least delayed of the held frames, and places them. With
    /// `is_unpaced`, their arrival times mean nothing, and the first frame sets it.
    fn end_warm_up(&mut self, is_unpaced: bool) {
        let warming = std::mem::take(&mut self.warming);
        let mut leading = warming
            .iter()
            .filter(|arrival| self.leads(&arrival.frame))
            .peekable();
        let Some(first) = leading.peek().copied().or(warming.first()) else {
            return;
        };
        let origin_by = |arrival: &Arrival| {
            arrival
                .at
                .shifted(arrival.frame.pts_nanos().saturating_neg())
        };
        let paced = leading.filter(|_| !is_unpaced).map(origin_by);
        let least_delayed = paced.fold(origin_by(first), Ord::min);
        let no_overlap = self.end.shifted(first.frame.pts_nanos().saturating_neg());
        self.clock = Some(MediaClock::new(least_delayed.max(no_overlap)));
        // The frames go through the clock again, so that a jump among them is found too.
        for arrival in warming {
            self.add(arrival.frame, arrival.sequence, arrival.at);
        }
    }

    /// Puts a frame in the open block, after closing that and opening the next if it is over or
    /// full.
    fn place(&mut self, arrival: Arrival) {
        let Arrival {
            frame,
            sequence,
            at,
        } = arrival;
        let origin = self.clock.as_ref().map_or(at, MediaClock::origin);
        let leads = self.leads(&frame);
        let trusted = leads || self.is_clip;
        let time = if trusted {
            origin.shifted(frame.dts_nanos())
        } else {
            at.max(self.end)
        };
        let interval = if leads {
            self.note_interval(&frame, time)
        } else {
            None
        };

        // A take that began off the grid ends at the grid's next line.
        if let Some(take) = self.take.as_ref().filter(|_| leads)
            && self.on_grid(take.start) < take.start
            && take.start < self.on_grid(time)
        {
            self.close();
            self.end_take();
        }
        let is_over =
            |open: &OpenBlock| trusted && open.sealed.number < open.sealed.take.block_at(time);
        let is_full = |sealed: &SealedBlock| {
            sealed.bytes >= MAX_FRAGMENT_BYTES * sealed.take.layout.redundancy().data() as usize
        };
        if self
            .open
            .as_ref()
            .is_some_and(|open| is_over(open) || is_full(&open.sealed))
        {
            self.close();
        }
        let mut open = self
            .open
            .take()
            .unwrap_or_else(|| self.open_block(time, origin, sequence, at));
        if leads {
            let stated = Duration::from_nanos(frame.track.nanos(frame.duration.into()) as u64);
            let guessed = interval.unwrap_or_default().min(self.template.period);
            let lasts = if stated.is_zero() {
                guessed
            } else {
                stated.min(MAX_PAUSE)
            };
            let sealed = &mut open.sealed;
            let wall = |nanos| WallTime(sealed.block.origin).shifted(nanos);
            let shown = wall(frame.pts_nanos());
            let whole = wall(frame.dts_nanos()) + lasts;
            // At a low frame rate a frame may be shown long after its block, which readers find by
            // the block's own time.
            let near = shown.min(wall(frame.dts_nanos()) + self.template.period);
            // What a clip has before its zero only primes the decoder, and is not footage.
            let begins = if self.is_clip {
                near.max(wall(0))
            } else {
                near
            };
            if !open.timed {
                open.timed = true;
                sealed.from = begins;
                sealed.to = begins;
            }
            sealed.from = sealed.from.min(begins);
            sealed.to = sealed.to.max(near + lasts);
            sealed.whole_until = whole;
        } else if self.is_clip && !open.timed {
            let ends = frame
                .track
                .nanos(frame.pts.saturating_add(frame.duration.into()));
            open.sealed.to = open.sealed.from.max(origin.shifted(ends));
        }
        open.sealed.bytes += frame.data.len() + FRAME_OVERHEAD;
        open.sealed.block.frames.push(frame);
        self.open = Some(open);
    }

    /// Returns how long after the last one a frame of the leading track comes. If that is too long,
    /// it starts a gap, and returns the previous interval instead.
    fn note_interval(&mut self, frame: &Frame, time: WallTime) -> Option<Duration> {
        let dts = frame.dts_nanos();
        let interval = self
            .last
            .map(|last| WallTime(dts).since(WallTime(last.dts)));
        let usual = self.last.and_then(|last| last.interval);
        self.last = Some(LastFrame { dts, interval });
        let allowed = usual
            .filter(|_| !self.is_clip)
            .map_or(MAX_PAUSE, |usual| MIN_GAP.max(usual * 3));
        let end = self.open.as_ref().map_or(self.end, |open| open.sealed.to);
        if interval? > allowed && time.since(end) > MIN_GAP {
            self.close();
            self.gap.get_or_insert(GapReason::NoFrames);
            return usual;
        }
        interval
    }

    /// Opens the block for a frame at `time`, in a new take if need be. Unless there is a gap, the
    /// periods since the last block get empty blocks.
    fn open_block(
        &mut self,
        time: WallTime,
        origin: WallTime,
        sequence: u64,
        now: WallTime,
    ) -> OpenBlock {
        let current = self
            .take
            .take()
            .filter(|take| time.since(take.start) < Take::MAX_DURATION);
        let take = current.unwrap_or_else(|| self.start_take(self.following_on(time), sequence));
        self.take = Some(take.clone());
        let number = take.block_at(time).max(self.next);
        let sealed = |number, gap| SealedBlock {
            take: take.clone(),
            number,
            from: take.time_of(number),
            to: take.time_of(number + 1),
            whole_until: take.time_of(number),
            gap,
            block: Block {
                origin: origin.0,
                first_sequence: sequence,
                frames: Vec::new(),
            },
            bytes: 0,
        };
        if self.gap.is_none() {
            self.finished
                .extend((self.next.0..number.0).map(|empty| sealed(BlockNumber(empty), None)));
        }
        self.next = number + 1;
        OpenBlock {
            sealed: sealed(number, self.gap.take()),
            opened: now,
            timed: false,
        }
    }

    /// When a take whose first frame is at `time` begins. After a slow source's wait it begins
    /// where the footage ended, so that empty blocks fill the wait, which would otherwise look like
    /// a loss.
    fn following_on(&self, time: WallTime) -> WallTime {
        let is_late = (self.template.period..MAX_PAUSE).contains(&time.since(self.end));
        let follows = self.gap.is_none() && (self.last_start.is_some() || self.is_resumed);
        // One nanosecond later, so never together with the last take, whose only frame may have
        // lasted no time.
        if follows && is_late {
            self.end.shifted(1)
        } else {
            time
        }
    }

    /// Makes the next take. It begins on the grid line before `start`, if that is later than the
    /// last take's start.
    fn start_take(&mut self, start: WallTime, first_sequence: u64) -> Arc<Take> {
        let aligned = self.on_grid(start);
        let is_free = self.last_start.map_or(self.is_clip, |last| last < aligned);
        let start = if is_free { aligned } else { start };
        self.last_start = Some(start);
        let layout = &self.template.layout;
        self.next = if self.is_clip {
            BlockNumber(0)
        } else {
            Take::first_block(layout, self.slot, start)
        };
        self.template.id = TakeId(self.template.id.0.wrapping_add(1));
        Arc::new(Take {
            start,
            first_block: self.next,
            first_sequence,
            ..self.template.clone()
        })
    }

    /// Seals the open block, if there is one.
    fn close(&mut self) {
        if let Some(OpenBlock { sealed, .. }) = self.open.take() {
            self.end = self.end.max(sealed.to);
            self.finished.push_back(sealed);
        }
    }
}

#[cfg(test)]
pub(super) mod tests;
