//! What is stored of a stream: its takes from the catalog, and their blocks from the disks.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use stagger_model::footage::coverage::{Held, Holdings, Stretch};
use stagger_model::footage::supersede;
use stagger_model::footage::supersede::Superseded;
use stagger_model::footage::timeline::{SEAM, Span, TakeFootage, Timeline};
use stagger_model::layout::substitution::Substitution;
use stagger_model::lifecycle::archive::union;
use stagger_model::lifecycle::repair::Horizon;
use stagger_model::lifecycle::retention::Rules;
use stagger_model::{BlockInfo, BlockNumber, DiskId, Invalid, StrandId, Take, TakeId, WallTime};
use stagger_proto::v1;
use stagger_rpc::ask;
use tokio::time::timeout;

use crate::archive::ArchiveAccess;
use crate::{Cluster, Error};

/// A disk that takes longer than this to say what it holds is treated as offline.
const QUERY_TIMEOUT: Duration = Duration::from_secs(10);
/// A viewer waits only this long for a disk that it can do without, and less for one in doubt.
const HASTE: (Duration, Duration) = (Duration::from_millis(600), Duration::from_millis(50));
/// What the scheduler and the disks say of a running recording agrees to within this.
const REPORT_TOLERANCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct StoredTake {
    pub take: Arc<Take>,
    pub holdings: Arc<Holdings>,
    /// From the disks or the archive.
    pub readable: Arc<[Stretch]>,
    pub archived: Arc<[Stretch]>,
    /// Apart from copies that are staged.
    pub on_disks: Arc<[Stretch]>,
    pub superseded: Superseded,
}

impl StoredTake {
    pub fn new(take: Arc<Take>, archived: Arc<[Stretch]>) -> Self {
        Self {
            superseded: Superseded::NOWHERE,
            holdings: Holdings::new(take.clone(), &[], Arc::default(), Vec::new()).into(),
            readable: Arc::default(),
            on_disks: Arc::default(),
            archived,
            take,
        }
    }

    /// Whether a deposed recorder began it after its successor's. Nothing of it is then readable.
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

    pub fn is_on_disks(&self, block: BlockNumber) -> bool {
        self.holdings.count(block) >= self.take.layout.redundancy().data()
    }

    /// Whether disks that do not answer may have footage of the range that nothing else has.
    fn may_hide(&self, from: WallTime, to: WallTime) -> bool {
        let is_archived = self.archived.iter().any(|block_range| {
            block_range.from <= from.max(self.take.start + SEAM) && to <= block_range.to
        });
        self.holdings.is_partly_hidden()
            && !is_archived
            && (self.archived.is_empty() || self.holdings.awaits_a_disk())
    }
}

#[derive(Clone, Debug)]
pub struct StreamIndex {
    pub stream: v1::StreamStatus,
    pub live_url: String,
    pub archive_url: String,
    pub rules: Arc<Rules>,
    /// Footage that ends by then is being deleted, unless it is protected.
    pub expired: WallTime,
    pub quiet: Vec<Range<WallTime>>,
    /// What the retention clock showed when the footage was located.
    pub retention_time: WallTime,
    /// Whether staged copies count. For a repair they do not.
    pub sees_staged: bool,
    /// In order of their start.
    pub takes: Vec<StoredTake>,
    /// Of the disks that are full.
    pub eviction_watermarks: HashMap<DiskId, Horizon>,
    pub ticket: Bytes,
    /// All that may hold any of it.
    pub disks: Vec<DiskId>,
    pub substitutions: Arc<[Substitution]>,
    pub cluster: Cluster,
}

impl StreamIndex {
    /// Asks the scheduler for the takes of `stream`. The disks are not queried yet.
    pub async fn locate(cluster: &Cluster, stream: &str) -> Result<Self, Error> {
        let located = ask!(
            cluster.scheduler(),
            locate,
            v1::StreamRequest {
                name: stream.into()
            }
        )
        .await?;
        Self::new(cluster, located)
    }

    pub(crate) fn new(cluster: &Cluster, located: v1::Located) -> Result<Self, Error> {
        let disks = located
            .disks
            .iter()
            .map(|address| DiskId(address.disk))
            .collect();
        cluster.update_addresses(located.disks);
        let mut takes = Vec::new();
        let archived = located
            .archived
            .into_iter()
            .map(|each| each.read().map(|(take, stretches)| (take.id, stretches)));
        let mut archived = archived.collect::<Result<HashMap<_, _>, _>>()?;
        let rules = serde_json::from_str::<Rules>(&located.rules)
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

    /// Asks the disks what they hold now. This needs no scheduler.
    pub async fn query_all_disks(self) -> Self {
        self.query_disks(false).await
    }

    /// With `is_urgent`, a disk that is slow to answer is left out if the others have everything.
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
        let ask =
            async |disk: DiskId| (disk, query_holdings(&cluster, disk, request.clone()).await);
        let mut asked: FuturesUnordered<_> = awaited.iter().copied().map(ask).collect();
        let mut replies = HashMap::new();
        while !awaited.is_empty() {
            let haste = if awaited.iter().all(|&disk| cluster.is_suspect(disk)) {
                HASTE.1
            } else {
                HASTE.0
            };
            if let Ok(Some((disk, reply))) = timeout(haste, asked.next()).await {
                awaited.retain(|&other| other != disk);
                replies.extend(reply.map(|reply| (disk, reply)));
            } else if is_urgent {
                self.apply_replies(&replies);
                if !self.may_hide(WallTime::MIN, WallTime::MAX) {
                    awaited.into_iter().for_each(|disk| cluster.suspect(disk));
                    return self;
                }
            }
        }
        self.apply_replies(&replies);
        self
    }

    fn apply_replies(&mut self, replies: &HashMap<DiskId, v1::HoldingsReply>) {
        let answered = Arc::new(replies.keys().copied().collect::<HashSet<_>>());
        self.eviction_watermarks = replies
            .iter()
            .filter_map(|(&disk, reply)| {
                Some((
                    disk,
                    Horizon {
                        take: WallTime(reply.horizon_take?),
                        until: WallTime(reply.horizon_until),
                    },
                ))
            })
            .collect();
        let mut by_take = HashMap::<TakeId, Vec<_>>::new();
        for (&disk, reply) in replies {
            reply.strands.iter().for_each(|held| {
                by_take
                    .entry(TakeId(held.take))
                    .or_default()
                    .push((disk, held))
            });
        }
        for stored in &mut self.takes {
            let take = &stored.take;
            let held = |(disk, wire): (_, &v1::holdings_reply::Held)| {
                Ok::<_, Invalid>(Held {
                    disk,
                    strand: wire
                        .strand
                        .clone()
                        .unwrap_or_default()
                        .of(take.clone())?
                        .into(),
                    stretches: wire
                        .stretches
                        .iter()
                        .map(|&each| each.try_into())
                        .collect::<Result<_, _>>()?,
                    damaged: wire.damaged.iter().copied().map(BlockNumber).collect(),
                })
            };
            let mut held: Vec<_> = by_take
                .remove(&take.id)
                .into_iter()
                .flatten()
                .flat_map(held)
                .collect();
            let holdings = |held| {
                Arc::new(Holdings::new(
                    take.clone(),
                    &self.substitutions,
                    answered.clone(),
                    held,
                ))
            };
            let staged: Vec<_> = held
                .extract_if(.., |held| held.strand.is_staged())
                .collect();
            stored.holdings = holdings(held.clone());
            stored.on_disks = stored.holdings.readable().into();
            if self.sees_staged && !staged.is_empty() {
                stored.holdings = holdings([held, staged].concat());
            }
            stored.readable = match stored.archived.is_empty() {
                true => stored.on_disks.clone(),
                false => union(take, [&stored.on_disks[..], &stored.archived].concat()).into(),
            };
        }
        let takes = self.takes.iter_mut();
        supersede::by_takeover(
            takes.map(|each| (&*each.take, each.readable.first(), &mut each.superseded)),
        );
        for stored in self.takes.iter_mut().filter(|stored| stored.is_void()) {
            stored.readable = Arc::default();
        }
    }

    /// Without the takes that are void. The last is then the one that a recorder adds to.
    pub fn valid_takes(&self) -> impl DoubleEndedIterator<Item = &StoredTake> {
        self.takes.iter().filter(|stored| !stored.is_void())
    }

    /// Where on `disk` the footage of a span lies. Nothing, if it does not say.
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
        let patience = if self.cluster.is_suspect(disk) {
            HASTE.1
        } else {
            HASTE.0 * 2
        };
        let reply = timeout(patience, manager.places(request))
            .await
            .ok()
            .and_then(Result::ok);
        reply.map(tonic::Response::into_inner).unwrap_or_default()
    }

    /// The index entries of those of `blocks` that some disk has, in order.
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
        let (first, end) = (blocks.start.0, blocks.end.0);
        let ask = async |(disk, StrandId(strand)): (DiskId, StrandId)| {
            let request = v1::IndexRequest {
                ticket: self.ticket.clone(),
                disk: disk.0,
                strand,
                first,
                end,
            };
            let mut manager = self.cluster.device_manager(disk).ok()?;
            Some(
                timeout(QUERY_TIMEOUT, manager.index(request))
                    .await
                    .ok()?
                    .ok()?
                    .into_inner()
                    .blocks,
            )
        };
        let is_away = numbers
            .clone()
            .any(|block| stored.is_archived(block) && !stored.is_on_disks(block));
        let recalled = if is_away {
            let archive = ArchiveAccess {
                cluster: &self.cluster,
                url: &self.archive_url,
                ticket: &self.ticket,
            };
            archive.index(&stored.take, blocks).await
        } else {
            Vec::new()
        };
        let disks: HashSet<_> = numbers.filter_map(holder).collect();
        let entries = join_all(disks.into_iter().map(ask))
            .await
            .into_iter()
            .flatten()
            .flatten();
        let mut found: Vec<BlockInfo> = entries
            .chain(recalled)
            .filter_map(|info| info.try_into().ok())
            .collect();
        found.sort_by_key(|info| info.number);
        found.dedup_by_key(|info| info.number);
        found
    }

    pub fn is_live(&self) -> bool {
        self.stream.is_live()
    }

    /// Whether the recorder was last at work in this take, if it has said. Once a clock has gone back,
    /// that need not be the last in order.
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

    /// Whether footage between `from` and `to` may be out of reach.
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
            .any(|(stored, end)| stored.may_hide(from, to.min(end - SEAM)))
    }

    pub fn timeline(&self) -> Timeline {
        let takes = self.valid_takes().map(
            |StoredTake {
                 take,
                 readable,
                 archived,
                 on_disks,
                 ..
             }| {
                TakeFootage {
                    take,
                    readable,
                    archived,
                    on_disks,
                }
            },
        );
        stagger_model::footage::timeline::of(
            &Vec::from_iter(takes),
            self.may_hide(WallTime::MIN, WallTime::MAX),
        )
    }
}

/// All the pages of what a disk holds. `None` if it does not answer.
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
            .links()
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
