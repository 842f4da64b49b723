//! Reads and writes a stream as whole blocks, as the disks' background work. Repair and the archive
//! use it.
//!
//! A [`StreamBlocks`] is a snapshot, which its user makes for one pass and then drops. Nothing is
//! retried here: after a failure, the next pass locates the stream again.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use stagger_model::footage::coverage::BlockRange;
use stagger_model::footage::survival::DiskLocation;
use stagger_model::layout::home::Home;
use stagger_model::lifecycle::retention::StreamRules;
use stagger_model::sched::timing::Timetable;
use stagger_model::{BlockInfo, BlockNumber, DiskId, Strand, StreamId, Take, TakeId, WallTime};
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1;
use stagger_rpc::call;
use tokio::sync::watch;
use tonic::Code;

use crate::fetch::{Credit, Fetch, FetchContext, Fetched, PlanSegment, Transport};
use crate::index::{StoredTake, StreamIndex};
use crate::put::fragment;
use crate::{CallError, Cluster, Error, lease, parity};

/// A put request takes no more fragments once it holds this many bytes.
const MAX_PUT_BYTES: usize = 8 << 20;

/// One stream, opened with a repair ticket.
#[derive(Debug)]
pub struct StreamBlocks {
    /// Which blocks exist, and where. Copies that were staged from the archive do not count.
    pub index: StreamIndex,
    context: FetchContext,
    /// The ticket for a repair that a person has confirmed. Its writes may evict the oldest
    /// footage.
    confirmed_ticket: Bytes,
    /// Whether every repair is confirmed, and not only those for disks that were forgotten or
    /// drained.
    pub is_repair_confirmed: bool,
    /// The location of each of the stream's disks that is in service.
    pub locations: HashMap<DiskId, DiskLocation>,
}

/// Where the blocks of one take are: on the disks, in the archive, or both.
#[derive(Clone, Copy, Debug)]
pub struct BlockLocation<'a> {
    pub take: &'a Arc<Take>,
    pub on_disks: &'a [BlockRange],
    pub archived: &'a [BlockRange],
    /// Whether disks that do not answer may hold more of the take.
    pub is_partly_hidden: bool,
    /// Whether the recorder last reported progress in this take.
    pub is_at_front: bool,
}

impl StreamBlocks {
    /// Asks the scheduler for the takes of `stream`, and for a repair ticket. The disks are not
    /// queried until [`Self::query_all_disks`].
    pub async fn locate(cluster: &Cluster, stream: StreamId) -> Result<Self, Error> {
        Self::locate_for_survey(cluster, stream, false).await
    }

    /// Like [`Self::locate`]. The scheduler may delay a survey that `is_routine`.
    pub async fn locate_for_survey(
        cluster: &Cluster,
        stream: StreamId,
        is_routine: bool,
    ) -> Result<Self, Error> {
        let request = v1::StartRepairRequest {
            stream: stream.0,
            is_routine,
        };
        let mut located = call!(cluster.scheduler(), start_repair, request).await?;
        let confirmed_ticket = located.confirmed_ticket.clone();
        let is_repair_confirmed = located.is_repair_confirmed;
        let locations = located.locations.drain(..).map(Into::into).collect();
        let index = StreamIndex {
            sees_staged: false,
            ..StreamIndex::new(cluster, located)?
        };
        let lease_state = lease::LeaseState {
            claims: TicketClaims::decode_unverified(&index.ticket)?.into(),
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

    /// Asks every disk what it holds of the stream.
    pub async fn query_all_disks(self) -> Self {
        Self {
            index: self.index.query_all_disks().await,
            ..self
        }
    }

    /// The stream's retention rules and holds.
    pub fn rules(&self) -> &StreamRules {
        &self.index.rules
    }

    /// The time on the retention clock when the stream was located.
    pub fn retention_time(&self) -> WallTime {
        self.index.retention_time
    }

    /// Whether the stream has a recorder, so that one of its takes may still grow.
    pub fn is_open(&self) -> bool {
        ["recording", "connecting", "offline", "importing"].contains(&&*self.index.stream.state)
    }

    /// The stream's takes, in order of their start.
    pub fn takes(&self) -> impl Iterator<Item = BlockLocation<'_>> {
        self.index.takes.iter().map(|stored| BlockLocation {
            take: &stored.take,
            on_disks: &stored.on_disks,
            archived: &stored.archived,
            is_partly_hidden: stored.holdings.is_partly_offline()
                && stored.holdings.awaits_a_disk(),
            is_at_front: self.index.is_at_front(stored) == Some(true),
        })
    }

    fn stored(&self, take: TakeId) -> Result<&StoredTake, Error> {
        let stored = self
            .index
            .takes
            .iter()
            .find(|stored| stored.take.id == take);
        stored.ok_or_else(|| Error::new(Code::NotFound, "the recording is gone"))
    }

    /// Reads `blocks`, which must lie in one run, from the disks. Returns one outcome for each
    /// block.
    pub async fn read(
        &self,
        take: TakeId,
        blocks: Range<BlockNumber>,
    ) -> Result<Vec<Fetched>, Error> {
        let stored = self.stored(take)?.clone();
        let block_range = BlockRange {
            blocks: blocks.clone(),
            from: stored.take.time_of(blocks.start),
            to: stored.take.time_of(blocks.end),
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
        let mut fetch = Fetch::new(self.context.clone(), segment);
        fetch.allow(
            blocks.start,
            Credit {
                until: blocks.end,
                wanted: blocks.end,
            },
        );
        let mut found = Vec::new();
        for block in blocks.start.0..blocks.end.0 {
            found.push(fetch.gather(BlockNumber(block)).await?);
        }
        Ok(found)
    }

    /// Writes the fragments of `blocks` that belong in `home`, and returns their size in bytes. The
    /// blocks must lie in one run.
    ///
    /// With no blocks it is a barrier: it returns once all that the disk lists is durable.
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
        let strand = &*home.strand;
        let take = &*strand.take;
        let own_fragment = |(info, whole): &(BlockInfo, Bytes)| {
            let number = strand.fragment_of(info.number)?;
            let mut fragments = parity::split(whole, take.layout.redundancy());
            Some(fragment(info, fragments.swap_remove(number)))
        };
        let mut left = blocks.iter().filter_map(own_fragment).peekable();
        let mut total = 0;
        loop {
            let mut bytes = 0;
            let mut fragments = Vec::new();
            while let Some(fragment) = left.next_if(|_| bytes < MAX_PUT_BYTES) {
                bytes += fragment.payload.len();
                fragments.push(fragment);
            }
            let request = v1::PutRequest {
                ticket: ticket.clone(),
                disk: home.disk.0,
                take: Some(take.into()),
                strand: Some(strand.into()),
                fragments,
                is_surplus: false,
            };
            self.context.cluster.put(request).await?;
            total += bytes as u64;
            if left.peek().is_none() {
                return Ok(total);
            }
        }
    }

    /// Caches archived `blocks`, which must lie in one run, on the disks. Only data fragments are
    /// written, as the archive is their redundancy.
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
            let strand = Strand::new(take.clone(), place, &laps)?.staged();
            let home = Home {
                disk,
                strand: strand.into(),
            };
            self.put(&home, blocks, false).await?;
        }
        Ok(())
    }
}
