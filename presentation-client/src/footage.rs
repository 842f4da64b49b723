//! What is stored of a stream: its takes from the catalog, and their blocks from the disks.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use stagger_model::coverage::{Holdings, Stretch};
use stagger_model::{BlockInfo, BlockNumber, DiskId, GapReason, Take, TakeId, WallTime};
use stagger_proto::{ask, v1};
use tokio::time::timeout;

use crate::{Client, Error};

/// A disk that takes longer than this to say what it holds is treated as offline.
const PATIENCE: Duration = Duration::from_secs(10);
/// Takes that follow on from each other meet to within this.
const SEAM: Duration = Duration::from_secs(2);

/// Unbroken footage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// When it begins.
    pub from: WallTime,
    /// When it ends.
    pub to: WallTime,
}

/// A time for which there is no footage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    /// When the footage before it ends.
    pub from: WallTime,
    /// When the footage after it begins.
    pub to: WallTime,
    /// Why.
    pub reason: GapReason,
}

/// When a stream has footage, and why it has none in between.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timeline {
    /// In order of time.
    pub spans: Vec<Span>,
    /// One between each two spans.
    pub gaps: Vec<Gap>,
    /// Disks that do not answer may hold the only copy of further footage.
    pub incomplete: bool,
}

#[derive(Clone, Debug)]
pub struct StoredTake {
    pub take: Arc<Take>,
    pub holdings: Arc<Holdings>,
    pub readable: Arc<[Stretch]>,
    /// Its frames from this number on were sent again, and belong to a later take.
    pub superseded_from: u64,
}

impl StoredTake {
    /// The fragments of `block` that can be had, and their disks, best first.
    pub fn holders(&self, block: BlockNumber) -> impl Iterator<Item = (usize, DiskId)> {
        self.take
            .layout
            .disks_of(block)
            .enumerate()
            .filter(move |&(_, disk)| self.holdings.holds(disk, block))
    }

    /// Whether some of its runs are on no disk that answers.
    fn is_partly_hidden(&self) -> bool {
        let layout = &self.take.layout;
        let mut runs = layout.runs(BlockNumber(0)..BlockNumber(layout.turn_blocks()));
        runs.any(|run| !layout.disks_of(run.start).any(|disk| self.holdings.0.contains_key(&disk)))
    }
}

#[derive(Clone, Debug)]
pub struct Footage {
    pub stream: v1::StreamStatus,
    pub live_url: String,
    /// In order of their start.
    pub takes: Vec<StoredTake>,
    client: Client,
    ticket: Bytes,
}

impl Client {
    /// Lists a stream's footage and gaps. This reads no footage from the disks.
    pub async fn timeline(&self, stream: &str) -> Result<Timeline, Error> {
        Ok(self.locate(stream).await?.surveyed().await.timeline())
    }

    /// The takes of `stream`, with nothing known yet of their blocks.
    pub(crate) async fn locate(&self, stream: &str) -> Result<Footage, Error> {
        let located =
            ask!(self.scheduler, locate, v1::StreamRequest { name: stream.into() }).await?;
        self.learn(located.disks);
        let (mut takes, mut resent) = (Vec::new(), HashMap::new());
        for take in located.takes.into_iter().rev() {
            let take = Arc::new(Take::try_from(take)?);
            let from = resent.entry(take.session).or_insert(u64::MAX);
            let superseded_from = std::mem::replace(from, take.first_sequence.min(*from));
            takes.push(StoredTake {
                take,
                holdings: Arc::default(),
                readable: Arc::default(),
                superseded_from,
            });
        }
        takes.reverse();
        let stream = located.stream.unwrap_or_default();
        Ok(Footage {
            stream,
            live_url: located.live_url,
            takes,
            client: self.clone(),
            ticket: located.ticket,
        })
    }
}

impl Footage {
    /// Asks the disks what they hold now. This needs no scheduler.
    pub async fn surveyed(mut self) -> Self {
        let rings = self.takes.iter().flat_map(|stored| stored.take.layout.ring().iter().copied());
        let asked = rings.collect::<BTreeSet<_>>().into_iter().map(|disk| self.holdings(disk));
        let mut answers: HashMap<_, _> = join_all(asked).await.into_iter().flatten().collect();
        for stored in &mut self.takes {
            let take = &stored.take;
            let held = |&disk: &DiskId| {
                Some((disk, answers.get_mut(&disk)?.remove(&take.id).unwrap_or_default()))
            };
            stored.holdings = Holdings(take.layout.ring().iter().filter_map(held).collect()).into();
            stored.readable = stored.holdings.readable(take).into();
        }
        self
    }

    async fn holdings(&self, disk: DiskId) -> Option<(DiskId, HashMap<TakeId, Vec<Stretch>>)> {
        let request = v1::HoldingsRequest { ticket: self.ticket.clone(), disk: disk.0 };
        let mut manager = self.client.device_manager(disk).ok()?;
        let reply = timeout(PATIENCE, manager.holdings(request)).await.ok()?.ok()?.into_inner();
        let mut takes = HashMap::<_, Vec<_>>::new();
        for stretch in reply.stretches {
            takes.entry(TakeId(stretch.take)).or_default().push(stretch.try_into().ok()?);
        }
        Some((disk, takes))
    }

    /// Where on `disk` the footage of a span lies. Nothing, if it does not say.
    pub async fn places(&self, disk: DiskId, span: Span) -> Vec<v1::places_reply::Extent> {
        let request = v1::PlacesRequest {
            ticket: self.ticket.clone(),
            disk: disk.0,
            from: span.from.0,
            to: span.to.0,
        };
        let Ok(mut manager) = self.client.device_manager(disk) else { return Vec::new() };
        let reply = timeout(PATIENCE, manager.places(request)).await.ok().and_then(Result::ok);
        reply.map(|reply| reply.into_inner().extents).unwrap_or_default()
    }

    /// The index entries of those of `blocks` that some disk has, in order.
    pub async fn index(&self, stored: &StoredTake, blocks: Range<BlockNumber>) -> Vec<BlockInfo> {
        let holder = |block| stored.holders(block).next().map(|(_, disk)| disk);
        let numbers = (blocks.start.0..blocks.end.0).map(BlockNumber);
        let (take, first, end) = (stored.take.id.0, blocks.start.0, blocks.end.0);
        let ask = async |disk: DiskId| {
            let request =
                v1::IndexRequest { ticket: self.ticket.clone(), disk: disk.0, take, first, end };
            let mut manager = self.client.device_manager(disk).ok()?;
            Some(timeout(PATIENCE, manager.index(request)).await.ok()?.ok()?.into_inner().blocks)
        };
        let disks: BTreeSet<_> = numbers.filter_map(holder).collect();
        let entries = join_all(disks.into_iter().map(ask)).await.into_iter().flatten().flatten();
        let mut found: Vec<BlockInfo> = entries.filter_map(|info| info.try_into().ok()).collect();
        found.sort_by_key(|info| info.number);
        found.dedup_by_key(|info| info.number);
        found
    }

    /// Whether a recorder has the stream, or a camera should.
    pub fn is_live(&self) -> bool {
        self.stream.kind() == v1::StreamKind::Camera
            || ["recording", "connecting", "offline"].contains(&&*self.stream.state)
    }

    /// Whether footage between `from` and `to` may be out of reach.
    pub fn may_hide(&self, from: WallTime, to: WallTime) -> bool {
        let ends = self.takes.iter().skip(1).map(|next| next.take.start).chain([WallTime::MAX]);
        let within =
            |(stored, end): &(&StoredTake, WallTime)| stored.take.start < to && from < *end;
        self.takes.iter().zip(ends).filter(within).any(|(stored, _)| stored.is_partly_hidden())
    }

    pub fn timeline(&self) -> Timeline {
        let mut stretches: Vec<_> =
            self.takes.iter().flat_map(|stored| &*stored.readable).collect();
        stretches.sort_by_key(|stretch| stretch.from);
        let incomplete = self.may_hide(WallTime::MIN, WallTime::MAX);
        let mut timeline = Timeline { incomplete, ..Timeline::default() };
        for stretch in stretches {
            if let Some(last) = timeline.spans.last_mut() {
                match gap_between(last.to, stretch, incomplete).filter(|_| last.to < stretch.from) {
                    Some(reason) => {
                        timeline.gaps.push(Gap { from: last.to, to: stretch.from, reason })
                    }
                    None => {
                        last.to = last.to.max(stretch.to);
                        continue;
                    }
                }
            }
            timeline.spans.push(Span { from: stretch.from, to: stretch.to });
        }
        timeline
    }
}

/// Why `next` does not follow on from footage that ends at `end`, if it does not. A take that
/// says that it follows on may have lost what came before it, perhaps to a `hidden` disk.
pub fn gap_between(end: WallTime, next: &Stretch, hidden: bool) -> Option<GapReason> {
    let lost = if hidden { GapReason::DiskOffline } else { GapReason::Missing };
    next.gap.or((end + SEAM < next.from).then_some(lost))
}
