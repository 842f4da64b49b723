//! Cuts frames into blocks, gives them their wall time, and starts takes. It does no IO, and is
//! told the time.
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
/// More footage than this in a warm-up is not a camera's burst, but a file sent at full speed.
const MAX_BURST: Duration = Duration::from_secs(4);
/// How long past its period a block waits for a frame of the next, before it is closed anyway.
const CLOSE_GRACE: Duration = Duration::from_millis(200);
/// A block is closed early at this size for each fragment of data, so that those fit a message.
const MAX_FRAGMENT_BYTES: usize = 16 << 20;
/// What a frame costs beside its data, so that empty frames cannot fill memory.
pub const FRAME_OVERHEAD: usize = 128;
/// A pause in a live source is a gap if it is this long, and much longer than the last.
const MIN_GAP: Duration = Duration::from_secs(3);
/// Any longer pause is a gap, rather than thousands of empty blocks.
const MAX_PAUSE: Duration = Duration::from_secs(3600);

/// A finished block.
#[derive(Debug)]
pub struct SealedBlock {
    pub take: Arc<Take>,
    pub number: BlockNumber,
    pub from: WallTime,
    pub to: WallTime,
    /// Every frame before this is in this block or an earlier one. B-frames put it before `to`.
    pub whole_until: WallTime,
    pub gap: Option<GapReason>,
    pub block: Block,
    /// Of its frames, with their overhead.
    pub bytes: usize,
}

#[derive(Debug)]
struct Arrival {
    frame: Frame,
    sequence: u64,
    at: WallTime,
}

#[derive(Debug)]
struct OpenBlock {
    sealed: SealedBlock,
    opened: WallTime,
    /// Whether `sealed` has its times from frames yet, and not only from its period.
    timed: bool,
}

#[derive(Debug)]
pub struct Segmenter {
    /// All that the next take shares with the last.
    template: Take,
    slot: u32,
    /// A clip's timestamps are trusted. A live source's are watched against the clock.
    is_clip: bool,
    clock: Option<MediaClock>,
    /// The origin of an earlier recorder of this session, until the first frame confirms it.
    inherited: Option<WallTime>,
    /// Whether the first frame is the very next after that recorder's last.
    is_resumed: bool,
    warming: Vec<Arrival>,
    has_video: bool,
    /// The last decode time of the leading track, and how long it came after the one before.
    last: Option<(i64, Option<Duration>)>,
    /// A moment at which a block should end, as should one each period before and after.
    grid: Option<WallTime>,
    /// When the last take began, unless the clock has been stepped since.
    last_start: Option<WallTime>,
    take: Option<Arc<Take>>,
    open: Option<OpenBlock>,
    next: BlockNumber,
    /// Of the footage so far.
    end: WallTime,
    gap: Option<GapReason>,
    finished: VecDeque<SealedBlock>,
}

impl Segmenter {
    /// For a source that sends frames as they happen. Takes get successive ids from `template`'s.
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

    /// For a file whose timestamp zero is at `origin`.
    pub fn clip(template: Take, origin: WallTime) -> Self {
        let clock = Some(MediaClock::new(origin));
        Self {
            is_clip: true,
            clock,
            ..Self::live(template, 0, GapReason::NotRecording)
        }
    }

    /// Has blocks end together with those of the stream's other resolutions. A live source's first
    /// take ends early for that, as it must not seem to begin before a take that it follows.
    pub fn align(&mut self, grid: WallTime) {
        self.grid = Some(grid);
    }

    /// The last moment by `time` at which a block should end.
    fn on_grid(&self, time: WallTime) -> WallTime {
        let period = self.template.period.as_nanos() as i64;
        time.shifted(
            -self
                .grid
                .map_or(0, |grid| time.0.saturating_sub(grid.0).rem_euclid(period)),
        )
    }

    /// Goes on from footage of the same session that had this `origin`, and ended at `end`.
    pub fn resume(&mut self, origin: WallTime, end: WallTime) {
        (self.inherited, self.end, self.is_resumed) = (Some(origin), end, true);
    }

    /// The wall time of a frame that has just been added, as far as that is known yet.
    pub fn time_of(&self, frame: &Frame) -> Option<WallTime> {
        self.clock
            .as_ref()
            .map(|clock| clock.origin().shifted(frame.pts_nanos()))
    }

    pub fn add(&mut self, frame: Frame, sequence: u64, now: WallTime) {
        self.has_video |= frame.is_video();
        if let Some(origin) = self.inherited.take() {
            let time = origin.shifted(frame.dts_nanos());
            if self.end - MIN_GAP <= time && time <= self.end.max(now) + MIN_GAP {
                self.clock = Some(MediaClock::new(origin));
                self.gap = (self.end + MIN_GAP < time).then_some(GapReason::NoFrames);
            }
        }
        let watched = !self.is_clip && self.leads(&frame);
        if self
            .clock
            .as_mut()
            .is_some_and(|clock| watched && !clock.observe(frame.dts_nanos(), now))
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

    pub fn tick(&mut self, now: WallTime) {
        while self.deadline().is_some_and(|deadline| deadline <= now) {
            if self.warming.is_empty() {
                self.close()
            } else {
                self.end_warm_up(false)
            }
        }
    }

    /// Finishes whatever is unfinished.
    pub fn flush(&mut self) {
        while !self.warming.is_empty() {
            self.end_warm_up(false);
        }
        self.close();
    }

    /// Frames were lost here, and timestamps go on.
    pub fn skip(&mut self, reason: GapReason) {
        self.flush();
        self.gap.get_or_insert(reason);
    }

    /// The source has left out some of its frames. Before its first, that says nothing.
    pub fn skip_numbers(&mut self) {
        self.is_resumed = false;
        if self.clock.is_some() || !self.warming.is_empty() {
            self.skip(GapReason::NoFrames);
        }
    }

    /// The source has stopped, and its timestamps will start anew.
    pub fn restart(&mut self, reason: GapReason) {
        self.skip(reason);
        (self.clock, self.inherited, self.last) = (None, None, None);
    }

    /// Later footage may now have earlier times, which only a new take can hold. If it does, it is
    /// of a new session too, as readers order the takes of a session by their times.
    pub fn step_clock(&mut self, is_back: bool) {
        // First, as frames that are still warming up are of the old session.
        self.restart(GapReason::ClockStepped);
        self.template.session.0 = self.template.session.0.wrapping_add(is_back.into());
        (self.take, self.last_start, self.end) = (None, None, WallTime::MIN);
    }

    /// Starts a new take at the next block, if `layout` is new.
    pub fn set_layout(&mut self, layout: &Layout, slot: u32) {
        if (&self.template.layout, self.slot) != (layout, slot) {
            (self.template.layout, self.slot, self.take) = (layout.clone(), slot, None);
        }
    }

    /// Starts a new take at the next block.
    pub fn end_take(&mut self) {
        self.take = None;
    }

    pub fn template(&mut self) -> &mut Take {
        &mut self.template
    }

    pub fn has_finished_blocks(&self) -> bool {
        !self.finished.is_empty()
    }

    pub fn finished_blocks(&mut self) -> VecDeque<SealedBlock> {
        std::mem::take(&mut self.finished)
    }

    /// Pictures set the time, as a camera's sound is less to be trusted.
    fn leads(&self, frame: &Frame) -> bool {
        frame.is_video() || !self.has_video
    }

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
        // Again through the clock, so that a jump among these frames is found too.
        warming
            .into_iter()
            .for_each(|arrival| self.add(arrival.frame, arrival.sequence, arrival.at));
    }

    fn place(
        &mut self,
        Arrival {
            frame,
            sequence,
            at,
        }: Arrival,
    ) {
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
            let (shown, whole) = (wall(frame.pts_nanos()), wall(frame.dts_nanos()) + lasts);
            // Where pictures are rare, one is shown long after its block, which readers find by its own time.
            let near = shown.min(wall(frame.dts_nanos()) + self.template.period);
            // What a clip has before its zero only primes the decoder, and is not footage.
            let begins = if self.is_clip {
                near.max(wall(0))
            } else {
                near
            };
            if !std::mem::replace(&mut open.timed, true) {
                (sealed.from, sealed.to) = (begins, begins);
            }
            (sealed.from, sealed.to, sealed.whole_until) =
                (sealed.from.min(begins), sealed.to.max(near + lasts), whole);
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

    /// How long after the last one a frame of the leading track comes. Too long is a gap.
    fn note_interval(&mut self, frame: &Frame, time: WallTime) -> Option<Duration> {
        let dts = frame.dts_nanos();
        let interval = self
            .last
            .map(|(last, _)| WallTime(dts).since(WallTime(last)));
        let usual = self
            .last
            .replace((dts, interval))
            .and_then(|(_, usual)| usual);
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
            .filter(|take| time.since(take.start) < Take::LONGEST);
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

    /// When a take with its first frame at `time` begins. Empty blocks bridge a slow source's wait, or it would seem a loss.
    fn following_on(&self, time: WallTime) -> WallTime {
        let is_late = (self.template.period..MAX_PAUSE).contains(&time.since(self.end));
        let follows = self.gap.is_none() && (self.last_start.is_some() || self.is_resumed);
        // Never together with the last take, whose one frame may have lasted no time.
        if follows && is_late {
            self.end.shifted(1)
        } else {
            time
        }
    }

    fn start_take(&mut self, start: WallTime, first_sequence: u64) -> Arc<Take> {
        let aligned = self.on_grid(start);
        let is_free = self.last_start.map_or(self.is_clip, |last| last < aligned);
        let start = *self
            .last_start
            .insert(if is_free { aligned } else { start });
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

    fn close(&mut self) {
        if let Some(OpenBlock { sealed, .. }) = self.open.take() {
            self.end = self.end.max(sealed.to);
            self.finished.push_back(sealed);
        }
    }
}

#[cfg(test)]
pub(super) mod tests;
