//! What is stored of a stream: its takes, from the catalog, and their blocks, from the disks.
//!
//! A [`StreamIndex`] is a snapshot that its reader owns, and refreshes by querying the disks again.
//! A disk that does not answer is left out rather than reported as an error;
//! [`StreamIndex::may_hide`] says whether that matters for a range.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use stagger_model::footage::coverage::{BlockRange, StrandInventory, TakeInventory};
use stagger_model::footage::supersede;
use stagger_model::footage::supersede::Superseded;
use stagger_model::footage::timeline::{JOIN_TOLERANCE, Span, TakeFootage, Timeline};
use stagger_model::layout::substitution::Substitution;
use stagger_model::lifecycle::archive::union;
use stagger_model::lifecycle::deletion::DeletionPolicy;
use stagger_model::lifecycle::repair::EvictionWatermark;
use stagger_model::lifecycle::retention::StreamRules;
use stagger_model::{BlockInfo, BlockNumber, DiskId, Invalid, StrandId, Take, TakeId, WallTime};
use stagger_proto::v1;
use stagger_rpc::call;
use tokio::time::timeout;

use crate::archive::ArchiveAccess;
use crate::{Cluster, Error};

/// A disk that takes longer than this to list what it holds is treated as offline.
const QUERY_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a viewer waits for a disk that it can do without.
const OPTIONAL_DISK_TIMEOUT: Duration = Duration::from_millis(600);
/// How long a viewer waits for a suspect disk that it can do without.
const SUSPECT_DISK_TIMEOUT: Duration = Duration::from_millis(50);
/// How far the scheduler and the disks may disagree about where a running recording ends.
const REPORT_TOLERANCE: Duration = Duration::from_secs(10);

/// One take, and what is known of its blocks.
#[derive(Clone, Debug)]
pub struct StoredTake {
    pub take: Arc<Take>,
    /// Which disk holds which fragments.
    pub holdings: Arc<TakeInventory>,
    /// The blocks that can be read, from the disks or from the archive.
    pub readable: Arc<[BlockRange]>,
    /// The blocks that the catalog lists in the archive.
    pub archived: Arc<[BlockRange]>,
    /// The blocks that can be read from the disks, not counting copies staged from the archive.
    pub on_disks: Arc<[BlockRange]>,
    /// Where later takes replace this one.
    pub superseded: Superseded,
}

impl StoredTake {
    /// Creates a take whose disks have not been queried yet.
    pub fn new(take: Arc<Take>, archived: Arc<[BlockRange]>) -> Self {
        Self {
            superseded: Superseded::NOWHERE,
            holdings: TakeInventory::new(take.clone(), &[], Arc::default(), Vec::new()).into(),
            readable: Arc::default(),
            on_disks: Arc::default(),
            archived,
            take,
        }
    }

    /// Whether a deposed recorder began this take after its successor's. Nothing of a void take is
    /// readable.
    pub fn is_void(&self) -> bool {
        self.superseded.voids(&self.take)
    }

    pub fn is_archived(&self, block: BlockNumber) -> bool {
        let at = self
            .archived
            .partition_point(|block_range| block_range.blocks.end <= block);
        self.archived
            .get(at)
            .is_some_and(|block_range| block_range.blocks.contains(&block))
    }

    /// Whether the disks that answered hold enough fragments to rebuild `block`.
    pub fn is_on_disks(&self, block: BlockNumber) -> bool {
        self.holdings.count(block) >= self.take.layout.redundancy().data()
    }

    /// Whether disks that do not answer may hold the only copy of footage between `from` and `to`.
    fn may_hide(&self, from: WallTime, to: WallTime) -> bool {
        let is_archived = self.archived.iter().any(|block_range| {
            block_range.from <= from.max(self.take.start + JOIN_TOLERANCE) && to <= block_range.to
        });
        self.holdings.is_partly_offline()
            && !is_archived
            && (self.archived.is_empty() || self.holdings.awaits_a_disk())
    }
}

/// A stream's takes, and where their blocks are.
#[derive(Clone, Debug)]
pub struct StreamIndex {
    /// The stream's settings and state, as the scheduler reported them.
    pub stream: v1::StreamStatus,
    /// The URL of the gateway that is recording the stream, or empty.
    pub live_url: String,
    /// The URL of a gateway that can read the archive, or empty.
    pub archive_url: String,
    pub rules: Arc<StreamRules>,
    /// Footage that ends by this time is being deleted, unless it is protected.
    pub expired: WallTime,
    /// Periods that a scene's `quiet` rule is deleting, unless they are protected.
    pub quiet: Vec<Range<WallTime>>,
    /// The time on the retention clock when the stream was located.
    pub retention_time: WallTime,
    /// Whether copies staged from the archive count as being on the disks. For a repair they do
    /// not.
    pub sees_staged: bool,
    /// The takes, in order of their start.
    pub takes: Vec<StoredTake>,
    /// How far each full disk has evicted this stream.
    pub eviction_watermarks: HashMap<DiskId, EvictionWatermark>,
    /// The ticket that is shown to the disks when they are queried.
    pub ticket: Bytes,
    /// Every disk that may hold any of the stream.
    pub disks: Vec<DiskId>,
    /// The changes of disk that apply to the takes' layouts, in order.
    pub substitutions: Arc<[Substitution]>,
    pub cluster: Cluster,
}

impl StreamIndex {
    /// Asks the scheduler for the takes of `stream`. The disks are not queried yet.
    pub async fn locate(cluster: &Cluster, stream: &str) -> Result<Self, Error> {
        let located = call!(
            cluster.scheduler(),
            locate,
            v1::StreamRequest {
                name: stream.into()
            }
        )
        .await?;
        Self::new(cluster, located)
    }

    /// Decodes the scheduler's answer, and notes the addresses of the disks in it.
    pub(crate) fn new(cluster: &Cluster, located: v1::Located) -> Result<Self, Error> {
        let disks = located
            .disks
            .iter()
            .map(|address| DiskId(address.disk))
            .collect();
        cluster.update_addresses(located.disks);
        let mut takes = Vec::new();
        let mut archived = HashMap::new();
        for wire in located.archived {
            let (take, block_ranges) = wire.into_model()?;
            archived.insert(take.id, block_ranges);
        }
        let rules = serde_json::from_str::<StreamRules>(&located.rules)
            .map_err(|_| Invalid("the scheduler is a newer Stagger; upgrade this one".into()))?;
        for take in located.takes {
            let take = Arc::new(Take::try_from(take)?);
            let archived = archived.remove(&take.id).unwrap_or_default();
            takes.push(StoredTake::new(take, archived.into()));
        }
        supersede::by_resending(
            takes
                .iter_mut()
                .map(|each| (&*each.take, &mut each.superseded)),
        );
        let substitutions = located
            .substitutions
            .into_iter()
            .map(Substitution::try_from);
        Ok(Self {
            stream: located.stream.unwrap_or_default(),
            live_url: located.live_url,
            archive_url: located.archive_url,
            rules: rules.into(),
            expired: WallTime(located.expired),
            quiet: located.quiet.iter().map(Into::into).collect(),
            retention_time: WallTime(located.retention_time),
            sees_staged: true,
            takes,
            eviction_watermarks: HashMap::new(),
            ticket: located.ticket,
            disks,
            substitutions: substitutions.collect::<Result<_, _>>()?,
            cluster: cluster.clone(),
        })
    }

    /// Asks every disk what it holds now, and waits for each to answer or time out. This needs no
    /// scheduler.
    pub async fn query_all_disks(self) -> Self {
        self.query_disks(false).await
    }

    /// Asks the disks what they hold now. With `is_urgent`, a slow disk is left out, and becomes
    /// suspect, as soon as the others are known to have everything.
    pub async fn query_disks(mut self, is_urgent: bool) -> Self {
        let cluster = self.cluster.clone();
        let ticket = self.ticket.clone();
        let mut awaited = self.disks.clone();
        let starts = || self.takes.iter().map(|stored| stored.take.start.0);
        let request = v1::HoldingsRequest {
            ticket,
            from: starts().min(),
            to: starts().max(),
            ..Default::default()
        };
        let query =
            async |disk: DiskId| (disk, query_holdings(&cluster, disk, request.clone()).await);
        let mut queries: FuturesUnordered<_> = awaited.iter().copied().map(query).collect();
        let mut replies = HashMap::new();
        while !awaited.is_empty() {
            let wait = if awaited.iter().all(|&disk| cluster.is_suspect(disk)) {
                SUSPECT_DISK_TIMEOUT
            } else {
                OPTIONAL_DISK_TIMEOUT
            };
            if let Ok(Some((disk, reply))) = timeout(wait, queries.next()).await {
                awaited.retain(|&other| other != disk);
                replies.extend(reply.map(|reply| (disk, reply)));
            } else if is_urgent {
                self.apply_replies(&replies);
                if !self.may_hide(WallTime::MIN, WallTime::MAX) {
                    for disk in awaited {
                        cluster.suspect(disk);
                    }
                    return self;
                }
            }
        }
        self.apply_replies(&replies);
        self
    }

    /// Rebuilds what is known of each take's blocks from the disks' `replies`.
    fn apply_replies(&mut self, replies: &HashMap<DiskId, v1::HoldingsReply>) {
        let answered = Arc::new(replies.keys().copied().collect::<HashSet<_>>());
        self.eviction_watermarks = replies
            .iter()
            .filter_map(|(&disk, reply)| {
                Some((
                    disk,
                    EvictionWatermark {
                        take: WallTime(reply.horizon_take?),
                        until: WallTime(reply.horizon_until),
                    },
                ))
            })
            .collect();
        let mut by_take = HashMap::<TakeId, Vec<_>>::new();
        for (&disk, reply) in replies {
            for wire in &reply.strands {
                let strands = by_take.entry(TakeId(wire.take)).or_default();
                strands.push((disk, wire));
            }
        }
        for stored in &mut self.takes {
            let take = &stored.take;
            let listed = by_take.remove(&take.id).into_iter().flatten();
            // A strand that does not decode counts as absent.
            let mut strands: Vec<_> = listed
                .filter_map(|(disk, wire)| decode_inventory(take, disk, wire).ok())
                .collect();
            let holdings_of = |strands| {
                Arc::new(TakeInventory::new(
                    take.clone(),
                    &self.substitutions,
                    answered.clone(),
                    strands,
                ))
            };
            let staged: Vec<_> = strands
                .extract_if(.., |inventory| inventory.strand.is_staged())
                .collect();
            stored.holdings = holdings_of(strands.clone());
            stored.on_disks = stored.holdings.readable().into();
            if self.sees_staged && !staged.is_empty() {
                stored.holdings = holdings_of([strands, staged].concat());
            }
            stored.readable = if stored.archived.is_empty() {
                stored.on_disks.clone()
            } else {
                union(take, [&stored.on_disks[..], &stored.archived].concat()).into()
            };
        }
        let takes = self.takes.iter_mut();
        supersede::by_takeover(
            takes.map(|each| (&*each.take, each.readable.first(), &mut each.superseded)),
        );
        // Footage that a lost gateway's clock dated ahead may still be from before the takeover.
        let policy = DeletionPolicy::new(&self.rules.retention);
        for StoredTake {
            take, superseded, ..
        } in &mut self.takes
        {
            let ahead = take.start.since(policy.recorded_at(take.id, take.start));
            superseded.at = superseded.at + ahead;
        }
        for stored in self.takes.iter_mut().filter(|stored| stored.is_void()) {
            stored.readable = Arc::default();
        }
    }

    /// The takes that are not void, in order. The last is the one that a recorder adds to.
    pub fn valid_takes(&self) -> impl DoubleEndedIterator<Item = &StoredTake> {
        self.takes.iter().filter(|stored| !stored.is_void())
    }

    /// Asks `disk` in which extents and caches the footage of `span` lies. The reply is empty if
    /// the disk does not answer in time.
    pub async fn places(&self, disk: DiskId, span: Span) -> v1::PlacesReply {
        let request = v1::PlacesRequest {
            ticket: self.ticket.clone(),
            disk: disk.0,
            from: span.from.0,
            to: span.to.0,
        };
        let Ok(mut manager) = self.cluster.device_manager(disk) else {
            return Default::default();
        };
        let wait = if self.cluster.is_suspect(disk) {
            SUSPECT_DISK_TIMEOUT
        } else {
            OPTIONAL_DISK_TIMEOUT * 2
        };
        match timeout(wait, manager.places(request)).await {
            Ok(Ok(reply)) => reply.into_inner(),
            _ => v1::PlacesReply::default(),
        }
    }

    /// Reads the index entries of `blocks`, in order. A block that neither a disk nor the archive
    /// lists is left out.
    pub async fn block_infos(
        &self,
        stored: &StoredTake,
        blocks: Range<BlockNumber>,
    ) -> Vec<BlockInfo> {
        let holder = |block| {
            let source = stored
                .holdings
                .sources(block)
                .min_by_key(|each| self.cluster.is_suspect(each.disk));
            source.map(|source| (source.disk, source.strand))
        };
        let numbers = (blocks.start.0..blocks.end.0).map(BlockNumber);
        let query = async |(disk, StrandId(strand)): (DiskId, StrandId)| {
            let request = v1::IndexRequest {
                ticket: self.ticket.clone(),
                disk: disk.0,
                strand,
                first: blocks.start.0,
                end: blocks.end.0,
            };
            let mut manager = self.cluster.device_manager(disk).ok()?;
            let reply = timeout(QUERY_TIMEOUT, manager.index(request))
                .await
                .ok()?
                .ok()?;
            Some(reply.into_inner().blocks)
        };
        let needs_archive = numbers
            .clone()
            .any(|block| stored.is_archived(block) && !stored.is_on_disks(block));
        let archived = if needs_archive {
            let archive = ArchiveAccess {
                cluster: &self.cluster,
                url: &self.archive_url,
                ticket: &self.ticket,
            };
            archive.index(&stored.take, blocks.clone()).await
        } else {
            Vec::new()
        };
        let disks: HashSet<_> = numbers.filter_map(holder).collect();
        let replies = join_all(disks.into_iter().map(query)).await;
        let on_disks = replies.into_iter().flatten().flatten();
        let mut found: Vec<BlockInfo> = on_disks
            .chain(archived)
            .filter_map(|info| info.try_into().ok())
            .collect();
        found.sort_by_key(|info| info.number);
        found.dedup_by_key(|info| info.number);
        found
    }

    /// Whether the stream is being recorded from a live source.
    pub fn is_live(&self) -> bool {
        self.stream.is_live()
    }

    /// Whether the recorder last reported progress in `stored`, or `None` if it has reported none.
    /// After a clock has stepped back, that need not be the last take in order.
    pub fn is_at_front(&self, stored: &StoredTake) -> Option<bool> {
        let end = stored
            .readable
            .last()
            .map_or(stored.take.start, |last| last.to);
        let near = stored.take.start - REPORT_TOLERANCE..=end + REPORT_TOLERANCE;
        self.stream
            .durable_until
            .map(|until| near.contains(&WallTime(until)))
    }

    /// Whether disks that do not answer may hold the only copy of footage between `from` and `to`.
    pub fn may_hide(&self, from: WallTime, to: WallTime) -> bool {
        let ends = self
            .valid_takes()
            .skip(1)
            .map(|next| next.take.start)
            .chain([WallTime::MAX]);
        let within =
            |(stored, end): &(&StoredTake, WallTime)| stored.take.start < to && from < *end;
        self.valid_takes()
            .zip(ends)
            .filter(within)
            .any(|(stored, end)| stored.may_hide(from, to.min(end - JOIN_TOLERANCE)))
    }

    /// The spans and gaps of the footage that can be read.
    pub fn timeline(&self) -> Timeline {
        let takes = self.valid_takes().map(|stored| TakeFootage {
            take: &stored.take,
            readable: &stored.readable,
            archived: &stored.archived,
            on_disks: &stored.on_disks,
        });
        let is_incomplete = self.may_hide(WallTime::MIN, WallTime::MAX);
        stagger_model::footage::timeline::from_takes(&Vec::from_iter(takes), is_incomplete)
    }
}

/// Decodes what `disk` says that it holds of one strand of `take`.
fn decode_inventory(
    take: &Arc<Take>,
    disk: DiskId,
    wire: &v1::holdings_reply::Held,
) -> Result<StrandInventory, Invalid> {
    let strand = wire
        .strand
        .clone()
        .unwrap_or_default()
        .to_model(take.clone())?;
    let block_ranges = wire.stretches.iter().map(|&each| each.try_into());
    Ok(StrandInventory {
        disk,
        strand: strand.into(),
        ranges: block_ranges.collect::<Result<_, _>>()?,
        damaged: wire.damaged.iter().copied().map(BlockNumber).collect(),
    })
}

/// Collects all the pages of a disk's listing. Returns `None` if the disk fails or does not answer.
async fn query_holdings(
    cluster: &Cluster,
    disk: DiskId,
    request: v1::HoldingsRequest,
) -> Option<v1::HoldingsReply> {
    let mut all = v1::HoldingsReply {
        next: Some(0),
        ..Default::default()
    };
    while let Some(first) = all.next {
        let request = v1::HoldingsRequest {
            disk: disk.0,
            first,
            ..request.clone()
        };
        let asked = async {
            Ok::<_, crate::CallError>(cluster.device_manager(disk)?.holdings(request).await?)
        };
        let mut page = cluster
            .scheduler()
            .pool()
            .await_reply(QUERY_TIMEOUT, asked)
            .await?
            .ok()?
            .into_inner();
        all.strands.append(&mut page.strands);
        all = v1::HoldingsReply {
            strands: all.strands,
            ..page
        };
    }
    Some(all)
}
