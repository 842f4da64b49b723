//! The task behind a playback: walks the takes, and turns their blocks into frames and gaps.

use std::time::Duration;

use stagger_media::Frame;
use stagger_media::block::Block;
use stagger_model::coverage::Stretch;
use stagger_model::{BlockInfo, BlockNumber, GapReason, TakeId, WallTime};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
use tonic::Code;

use super::Event;
use super::fetch::Fetch;
use super::seek::{self, Start};
use crate::footage::{Footage, StoredTake, gap_between};
use crate::lease::Held;
use crate::{Client, Error, Gap, Span, Stamp};

/// How often a playback that has caught up with the recorder asks the disks for more.
const POLL: Duration = Duration::from_millis(300);
/// When they have had nothing for this long, the recorder may have stopped or begun a new take.
const QUIET: Duration = Duration::from_secs(2);
/// Frames are stored in decode order, and sound a little apart, so blocks are read this far on.
const OVERSHOOT: Duration = Duration::from_millis(500);

pub type Batches = mpsc::Sender<Result<Vec<Event>, Error>>;

pub struct Reader {
    client: Client,
    held: watch::Receiver<Held>,
    footage: Footage,
    range: Span,
    follows: bool,
    batches: Batches,
    /// The next block to read.
    cursor: Option<(TakeId, BlockNumber)>,
    /// Until the first key frame is found: see [`Start::key_by`].
    key_by: Option<WallTime>,
    /// Timestamps before the first key frame's, which cannot be decoded or are not wanted.
    floor: Option<i64>,
    /// Where the footage that has been handed out ends.
    end: Option<WallTime>,
    /// Why what comes next does not follow on from that.
    gap: Option<GapReason>,
}

impl Reader {
    pub fn new(
        client: Client,
        held: watch::Receiver<Held>,
        footage: Footage,
        range: Span,
        follows: bool,
        batches: Batches,
    ) -> Self {
        Self {
            client,
            held,
            footage,
            range,
            follows,
            batches,
            cursor: None,
            key_by: None,
            floor: None,
            end: None,
            gap: None,
        }
    }

    pub async fn run(mut self, start: Option<Start>) {
        let (mut held, batches) = (self.held.clone(), self.batches.clone());
        let revoked =
            async { held.wait_for(|held| held.revoked.is_some()).await.ok()?.revoked.clone() };
        let outcome = tokio::select! {
            outcome = self.read(start) => outcome,
            Some(why) = revoked => Err(Error::new(Code::Aborted, why)),
        };
        if let Err(error) = outcome {
            drop(batches.send(Err(error)).await);
        }
    }

    async fn read(&mut self, mut start: Option<Start>) -> Result<(), Error> {
        let mut last_news = Instant::now();
        loop {
            if let Some(start) = start.take() {
                (self.cursor, self.key_by) = (Some((start.take, start.block)), start.key_by);
            }
            // A block may be durable before the one ahead of it, so a hole is given time to fill.
            let is_settled = !self.follows || last_news.elapsed() > QUIET;
            let fresh = |stretch: &Stretch| {
                stretch.gap == Some(GapReason::Missing)
                    && stagger_proto::now() < stretch.from + QUIET * 2
            };
            if let Some((stored, stretch)) =
                self.next_stretch().filter(|(_, s)| is_settled || !fresh(s))
            {
                self.read_stretch(&stored, stretch).await?;
                last_news = Instant::now();
                continue;
            }
            let is_over = self.range.to <= self.end.unwrap_or(WallTime::MIN) + OVERSHOOT
                || self.range.to + QUIET * 2 < stagger_proto::now();
            if !self.follows || is_over {
                return self.finish().await;
            }
            tokio::time::sleep(POLL).await;
            if is_settled {
                last_news = Instant::now();
                // Without a scheduler, the takes that are known still play.
                if let Ok(located) = self.client.locate(&self.footage.stream.name).await {
                    self.follows = located.is_live() && located.stream.id == self.footage.stream.id;
                    self.footage = located;
                }
            }
            self.footage = self.footage.clone().surveyed().await;
            if self.cursor.is_none() {
                start = seek::start(&self.footage, self.range.from).await;
            }
        }
    }

    /// The first footage from the cursor on that is in the range, cut to begin at the cursor.
    fn next_stretch(&self) -> Option<(StoredTake, Stretch)> {
        let (take, block) = self.cursor?;
        let mut takes = self.footage.takes.iter().skip_while(|stored| stored.take.id != take);
        takes.find_map(|stored| {
            let is_current = stored.take.id == take;
            let is_ahead = |s: &&Stretch| {
                if is_current { block < s.blocks.end } else { self.range.from < s.to }
            };
            let mut stretch =
                stored.readable.iter().find(is_ahead).filter(|s| s.from < self.range.to)?.clone();
            if is_current && stretch.blocks.start < block {
                (stretch.blocks.start, stretch.gap) = (block, None);
                stretch.from = self.end.unwrap_or(stretch.from);
            }
            Some((stored.clone(), stretch))
        })
    }

    async fn read_stretch(&mut self, stored: &StoredTake, stretch: Stretch) -> Result<(), Error> {
        let take = &stored.take;
        let hidden = self.footage.may_hide(self.range.from, self.range.to);
        self.gap = self.gap.or(self.end.and_then(|end| gap_between(end, &stretch, hidden)));
        // Late frames are in later blocks than their time says; the next call goes on to those.
        let likely_end = take.block_at(self.range.to + OVERSHOOT).max(stretch.blocks.start) + 1;
        let end = stretch.blocks.end.min(likely_end);
        let mut fetch = Fetch::new(self.client.clone(), self.held.clone(), stored, end);
        self.cursor = Some((take.id, end));
        for number in (stretch.blocks.start.0..end.0).map(BlockNumber) {
            let is_done = match fetch.get(number).await? {
                Ok((info, payload)) => self.hand_out(stored, &info, Block::decode(payload)?).await,
                Err(_) if self.range.to <= take.time_of(number) => true,
                Err(reason) => {
                    self.end.get_or_insert(take.time_of(number));
                    self.gap = self.gap.filter(|gap| gap.is_unreadable()).or(Some(reason));
                    false
                }
            };
            if is_done {
                self.cursor = Some((take.id, BlockNumber::LIMIT));
                break;
            }
        }
        Ok(())
    }

    /// Returns true if the take has nothing more for this playback.
    async fn hand_out(&mut self, stored: &StoredTake, info: &BlockInfo, block: Block) -> bool {
        if stored.superseded_from <= block.first_sequence {
            // A hole before frames that were sent again is filled by those.
            self.gap = self.gap.filter(|&gap| gap != GapReason::Missing);
            return true;
        }
        let origin = WallTime(block.origin);
        let skipped = self.find_key(&block);
        let mut events = Vec::with_capacity(block.frames.len() + 1);
        for (at, frame) in block.frames.into_iter().enumerate() {
            let sequence = block.first_sequence.saturating_add(at as u64);
            if frame.key && frame.is_video() && at > skipped
                || self.gap.is_some() && self.end.is_some()
            {
                self.floor = None;
            }
            let is_wanted = (at >= skipped || !frame.is_video() && self.floor.is_some())
                && self.floor.is_none_or(|floor| floor <= frame.pts_nanos())
                && sequence < stored.superseded_from
                && origin.shifted(frame.dts_nanos()) < self.range.to;
            if is_wanted {
                let time = origin.shifted(frame.pts_nanos());
                events.push(Event::Frame(frame, Stamp { sequence, time }));
            }
        }
        if !events.is_empty() {
            if let Some((reason, from)) = self.gap.take().zip(self.end) {
                events.insert(0, Event::Gap(Gap { from, to: info.from.max(from), reason }));
            }
            drop(self.batches.send(Ok(events)).await);
        }
        if self.gap.is_none() {
            self.end = Some(info.to);
        }
        self.range.to + OVERSHOOT <= info.to
    }

    /// How many of the first block's frames come before the key frame to start at.
    fn find_key(&mut self, block: &Block) -> usize {
        let Some(by) = self.key_by else { return 0 };
        let has_video = block.frames.iter().any(Frame::is_video);
        let mut keys =
            block.frames.iter().enumerate().filter(|(_, f)| f.key && f.is_video() == has_video);
        let by_then =
            keys.clone().rfind(|(_, key)| WallTime(block.origin).shifted(key.pts_nanos()) <= by);
        let Some((at, key)) = by_then.or(keys.next()) else { return block.frames.len() };
        (self.key_by, self.floor) = (None, Some(key.pts_nanos()));
        at
    }

    /// Blocks that could not be read at the very end have no later frame to be reported before.
    async fn finish(&mut self) -> Result<(), Error> {
        if let Some((reason, from)) = self.gap.zip(self.end) {
            let stored = self.footage.timeline().spans.last().map_or(from, |last| last.to);
            let gap = Gap { from, to: stored.min(self.range.to).max(from), reason };
            drop(self.batches.send(Ok(vec![Event::Gap(gap)])).await);
        }
        Ok(())
    }
}
