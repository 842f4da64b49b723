//! A stream as whole blocks, read and written as background work: for repairs and the archive.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use stagger_model::footage::coverage::Stretch;
use stagger_model::footage::survival::Location;
use stagger_model::layout::substitution::Home;
use stagger_model::lifecycle::retention::Rules;
use stagger_model::sched::timing::Timetable;
use stagger_model::{BlockInfo, BlockNumber, DiskId, Strand, StreamId, Take, TakeId, WallTime};
use stagger_proto::ticket::Terms;
use stagger_proto::v1;
use stagger_rpc::ask;
use tokio::sync::watch;
use tonic::Code;

use crate::fetch::{Credit, Fetch, FetchContext, Fetched, PlanSegment, Transport};
use crate::index::{StoredTake, StreamIndex};
use crate::put::fragment;
use crate::{CallError, Cluster, Error, lease, parity};

/// A message takes no more blocks once it has this much.
const MAX_PUT_BYTES: usize = 8 << 20;

#[derive(Debug)]
pub struct StreamBlocks {
    pub index: StreamIndex,
    context: FetchContext,
    /// For a repair that a person has confirmed: its blocks may displace the oldest footage.
    confirmed_ticket: Bytes,
    /// Every repair is confirmed, and not only those for disks that were forgotten or drained.
    pub is_repair_confirmed: bool,
    /// Where each of the stream's disks is, for those that are in service.
    pub locations: HashMap<DiskId, Location>,
}

/// Where a take's blocks are.
#[derive(Clone, Copy, Debug)]
pub struct BlockLocation<'a> {
    pub take: &'a Arc<Take>,
    pub on_disks: &'a [Stretch],
    pub archived: &'a [Stretch],
    /// Disks that do not answer may have more of it.
    pub is_partly_hidden: bool,
    /// Its recorder was last at work in it.
    pub is_at_front: bool,
}

impl StreamBlocks {
    /// Nothing is known of the disks until [`StreamBlocks::surveyed`].
    pub async fn locate(cluster: &Cluster, stream: StreamId) -> Result<Self, Error> {
        let mut located = ask!(
            cluster.scheduler(),
            start_repair,
            v1::StartRepairRequest { stream: stream.0 }
        )
        .await?;
        let confirmed_ticket = located.confirmed_ticket.clone();
        let is_repair_confirmed = located.is_repair_confirmed;
        let locations = located.locations.drain(..).map(Into::into).collect();
        let index = StreamIndex {
            sees_staged: false,
            ..StreamIndex::new(cluster, located)?
        };
        let lease_state = lease::LeaseState {
            claims: Terms::read(&index.ticket)?.into(),
            ticket: index.ticket.clone(),
            stream_name: index.stream.name.clone(),
            revoked: None,
        };
        // The ticket has no lease, so nothing renews or revokes it.
        let (_, lease_state) = watch::channel(lease_state);
        let context =
            FetchContext::new(cluster.clone(), lease_state, Transport::Grpc, String::new());
        Ok(Self {
            index,
            context,
            confirmed_ticket,
            is_repair_confirmed,
            locations,
        })
    }

    pub async fn query_all_disks(self) -> Self {
        Self {
            index: self.index.query_all_disks().await,
            ..self
        }
    }

    pub fn rules(&self) -> &Rules {
        &self.index.rules
    }

    /// What the retention clock showed when the stream was located.
    pub fn retention_time(&self) -> WallTime {
        self.index.retention_time
    }

    /// Whether a take may be growing.
    pub fn is_open(&self) -> bool {
        ["recording", "connecting", "offline", "importing"].contains(&&*self.index.stream.state)
    }

    /// In order of their start.
    pub fn takes(&self) -> impl Iterator<Item = BlockLocation<'_>> {
        self.index.takes.iter().map(
            |stored @ StoredTake {
                 take,
                 on_disks,
                 archived,
                 holdings,
                 ..
             }| BlockLocation {
                take,
                on_disks,
                archived,
                is_partly_hidden: holdings.is_partly_hidden() && holdings.awaits_a_disk(),
                is_at_front: self.index.is_at_front(stored) == Some(true),
            },
        )
    }

    fn stored(&self, take: TakeId) -> Result<&StoredTake, Error> {
        let stored = self
            .index
            .takes
            .iter()
            .find(|stored| stored.take.id == take);
        stored.ok_or_else(|| Error::new(Code::NotFound, "the take is gone"))
    }

    /// Each of the blocks of one run, from the disks, or why it cannot be had.
    pub async fn read(
        &self,
        take: TakeId,
        blocks: Range<BlockNumber>,
    ) -> Result<Vec<Fetched>, Error> {
        let stored = self.stored(take)?.clone();
        let (from, to) = (
            stored.take.time_of(blocks.start),
            stored.take.time_of(blocks.end),
        );
        let block_range = Stretch {
            blocks: blocks.clone(),
            from,
            to,
            gap: None,
        };
        let segment = PlanSegment {
            stored,
            block_range,
            key_by: None,
            timetable: Timetable {
                first: 0.0,
                step: 1.0,
            },
        };
        let (mut fetch, mut found) = (Fetch::new(self.context.clone(), segment), Vec::new());
        fetch.allow(
            blocks.start,
            Credit {
                until: blocks.end,
                wanted: blocks.end,
            },
        );
        for block in blocks.start.0..blocks.end.0 {
            found.push(fetch.gather(BlockNumber(block)).await?);
        }
        Ok(found)
    }

    /// Stores the fragments that `home` has of the blocks of one run. Returns their size. With none,
    /// it returns once all that the disk lists is durable.
    pub async fn put(
        &self,
        home: &Home,
        blocks: &[(BlockInfo, Bytes)],
        is_confirmed: bool,
    ) -> Result<u64, CallError> {
        let ticket = if is_confirmed {
            &self.confirmed_ticket
        } else {
            &self.index.ticket
        };
        let (strand, take) = (&*home.strand, &*home.strand.take);
        let own = |(info, whole): &(BlockInfo, Bytes)| {
            Some(fragment(
                info,
                parity::split(whole, take.layout.redundancy())
                    .swap_remove(strand.fragment_of(info.number)?),
            ))
        };
        let (mut left, mut total) = (blocks.iter().filter_map(own).peekable(), 0);
        loop {
            let mut bytes = 0;
            let next = || {
                left.next_if(|_| bytes < MAX_PUT_BYTES)
                    .inspect(|fragment| bytes += fragment.payload.len())
            };
            let request = v1::PutRequest {
                ticket: ticket.clone(),
                disk: home.disk.0,
                take: Some(take.into()),
                strand: Some(strand.into()),
                fragments: std::iter::from_fn(next).collect(),
                is_surplus: false,
            };
            self.context.cluster.put(request).await?;
            total += bytes as u64;
            if left.peek().is_none() {
                return Ok(total);
            }
        }
    }

    /// Puts the blocks of one run back on the disks. The archive is their redundancy.
    pub async fn stage(&self, take: TakeId, blocks: &[(BlockInfo, Bytes)]) -> Result<(), Error> {
        let take = &self.stored(take)?.take;
        let running: Vec<_> = self
            .index
            .disks
            .iter()
            .copied()
            .filter(|&disk| self.context.cluster.is_in_service(disk))
            .collect();
        let Some((first, _)) = blocks.first().filter(|_| !running.is_empty()) else {
            return Ok(());
        };
        let data = take.layout.redundancy().data() as usize;
        let laps: Vec<_> = (0..take.layout.redundancy().width())
            .map(|fragment| if fragment < data { u32::MAX } else { 0 })
            .collect();
        for place in (0..data).map(|fragment| take.layout.place_of(first.number, fragment)) {
            let disk = Some(take.layout.ring()[place])
                .filter(|disk| running.contains(disk))
                .unwrap_or(running[place % running.len()]);
            self.put(
                &Home {
                    disk,
                    strand: Strand::new(take.clone(), place, &laps)?.staged().into(),
                },
                blocks,
                false,
            )
            .await?;
        }
        Ok(())
    }
}
