//! Repairs one stream on a node's disks: fetches what they lack, and drops what has moved away.
//!
//! A [`Job`] is a snapshot of the stream, made anew for each survey and each pass. It yields
//! [`Task`]s, each of which is fetched and then stored. A task that fails is not retried: the next
//! survey finds its work again.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use stagger_blocks::{
    CallError, Cluster, Error, StoredTake, StreamBlocks, StreamIndex, first_sequence,
};
use stagger_model::footage::coverage::StrandInventory;
use stagger_model::layout::home::Home;
use stagger_model::layout::substitution::SubstitutionCause;
use stagger_model::lifecycle::deletion::{DeletionPolicy, EvictionClass};
use stagger_model::lifecycle::repair::{
    DropDecision, Unwanted, drop_decision, is_confirmed, is_unrecoverable, misplaced_strands,
    missing_blocks,
};
use stagger_model::{BlockInfo, BlockNumber, BytesPerSecond, DiskId, GapReason, StreamId};
use stagger_proto::v1;
use stagger_rpc::lock;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::Code;

use super::agenda::{Mending, Scope};
use super::progress::{Backlog, Progress};
use super::survival::{BLOCKS_IN_FLIGHT, Safety, assess};

/// Roughly how many bytes of blocks a node's repairs hold in memory.
pub const MAX_BUFFER_BYTES: u32 = 128 << 20;
/// A take that has had no footage for this long will get none from a recorder's buffer.
const ABANDON_AFTER: Duration = Duration::from_secs(2 * 24 * 3600);

/// The repair of one stream on one node.
pub struct Job {
    blocks: StreamBlocks,
    /// The node's own disks that may hold some of the stream.
    disks: Vec<DiskId>,
    policy: DeletionPolicy,
    /// For each take, the block from which on its damage is harmless, as a later take has the same
    /// frames. [`BlockNumber::LIMIT`] if there is none.
    resent: Vec<BlockNumber>,
}

/// One step of a job: a run to fetch, or a strand to drop.
pub struct Task {
    job: Arc<Job>,
    /// The position of the take in the job's index.
    take: usize,
    work: Work,
    /// Whether a person has agreed that this repair may evict older footage.
    is_confirmed: bool,
}

enum Work {
    /// Rebuild the fragments of these blocks, of one run, that belong in this home.
    Fetch(Home, Range<BlockNumber>),
    /// Delete this strand from its disk, once its new homes have it.
    Drop(StrandInventory),
}

/// A task whose blocks have been read, and wait to be written.
pub struct FetchedTask<'a> {
    task: Task,
    blocks: Vec<(BlockInfo, Bytes)>,
    /// Why some of the blocks could not be read.
    problem: Option<String>,
    /// The blocks' share of [`MAX_BUFFER_BYTES`].
    _permit: Option<SemaphorePermit<'a>>,
}

impl Job {
    /// Locates `stream` and queries its disks. `disks` are the node's own, and it fails unless
    /// those that matter answer.
    pub async fn plan(
        cluster: &Cluster,
        stream: StreamId,
        disks: Vec<DiskId>,
        is_routine: bool,
    ) -> Result<Self, Error> {
        let mut blocks = StreamBlocks::locate_for_survey(cluster, stream, is_routine).await?;
        let index = &mut blocks.index;
        let disks: Vec<_> = disks
            .into_iter()
            .filter(|disk| index.disks.contains(disk))
            .collect();
        // If all the stream's disks are out of service, every node takes it on, so that it is still
        // reported.
        let is_ours =
            !disks.is_empty() || index.disks.iter().all(|&disk| !cluster.is_in_service(disk));
        index.takes.retain(|_| is_ours);
        let blocks = if is_ours {
            blocks.query_all_disks().await
        } else {
            blocks
        };
        let has_answered =
            |stored: &StoredTake| disks.iter().all(|&disk| stored.holdings.has_answered(disk));
        if !blocks.index.takes.iter().all(has_answered) {
            return Err(Error::new(
                Code::Unavailable,
                "the node's own disks do not answer",
            ));
        }
        let mut resent = Vec::new();
        for stored in &blocks.index.takes {
            resent.push(dismiss_resent_damage(&blocks.index, stored, &disks).await?);
        }
        Ok(Self {
            policy: DeletionPolicy::new(&blocks.rules().retention),
            blocks,
            disks,
            resent,
        })
    }

    /// The ids of the takes that have no blocks left, as confirmed by every disk that could hold
    /// any. The last take is never among them.
    pub fn empty_takes(&self) -> Vec<u64> {
        let StreamIndex {
            stream,
            takes,
            disks,
            substitutions,
            ..
        } = &self.blocks.index;
        // An import lists takes with old dates before their blocks arrive. One that has lost touch
        // with the scheduler may still be running.
        if ["importing", "incomplete", "connecting"].contains(&&*stream.state) {
            return Vec::new();
        }
        let is_gone = |disk| {
            substitutions.iter().any(|each| {
                each.from == disk
                    && matches!(
                        each.cause,
                        SubstitutionCause::Lost | SubstitutionCause::Drained
                    )
            })
        };
        let is_empty = |pair: &&[StoredTake]| {
            let StoredTake {
                take,
                holdings,
                archived,
                ..
            } = &pair[0];
            // A take that is dated too early comes first, though its recording may only be
            // beginning.
            let began = self.policy.recorded_at(take.id, take.start);
            let is_known = disks
                .iter()
                .all(|&disk| holdings.has_answered(disk) || is_gone(disk));
            is_known
                && !holdings.is_partly_offline()
                && holdings.strands().next().is_none()
                && archived.is_empty()
                && began.max(pair[1].take.start) + ABANDON_AFTER < self.blocks.retention_time()
        };
        takes
            .windows(2)
            .filter(is_empty)
            .map(|pair| pair[0].take.id.0)
            .collect()
    }

    /// The disks on which footage that may still exist belongs.
    pub fn homes(&self) -> BTreeSet<DiskId> {
        let stored = self.blocks.index.takes.iter().filter(|stored| {
            stored.holdings.strands().next().is_some() || stored.holdings.is_partly_offline()
        });
        stored
            .flat_map(|stored| &stored.holdings.homes)
            .map(|home| home.disk)
            .collect()
    }

    /// The absent disks without which some footage cannot be read.
    pub fn missed(&self) -> BTreeSet<DiskId> {
        let has_hole = |stored: &StoredTake| {
            stored
                .on_disks
                .iter()
                .any(|block_range| block_range.gap == Some(GapReason::DiskOffline))
        };
        let mut missed = BTreeSet::new();
        for stored in &self.blocks.index.takes {
            let holdings = &stored.holdings;
            if holdings.is_partly_offline() || has_hole(stored) {
                let disks = holdings.homes.iter().map(|home| home.disk);
                missed.extend(disks.filter(|&disk| !holdings.has_answered(disk)));
            }
        }
        missed
    }

    pub fn stream(&self) -> StreamId {
        StreamId(self.blocks.index.stream.id)
    }

    /// Which failures the stream's footage survives, given the `backlog` of the node's own disks.
    pub fn assess(&self, backlog: &Backlog) -> Safety {
        let lacks_copies = backlog.values().any(|found| found.is_exposed);
        assess(&self.blocks.index, &self.blocks.locations, lacks_copies)
    }

    /// Adds up the job's work for each disk, and says what kinds it has, even if they are beyond
    /// repair.
    pub fn count(&self) -> (Backlog, Vec<Mending>) {
        let mut backlog = Backlog::new();
        let mut least_spare = BTreeMap::new();
        for (take, stored) in self.blocks.index.takes.iter().enumerate() {
            for work in self.work(take) {
                let spare = least_spare
                    .entry(self.scope(take, &work))
                    .or_insert(u32::MAX);
                match work {
                    Work::Fetch(home, blocks) => {
                        let found = backlog.entry(home.disk).or_default();
                        // Such a run is not counted, but is still tried: a read that failed once
                        // may succeed.
                        if is_unrecoverable(&stored.holdings, &blocks) {
                            continue;
                        }
                        let redundancy = stored.take.layout.redundancy();
                        let fragments = stored.holdings.count(blocks.start);
                        *spare = fragments.saturating_sub(redundancy.data()).min(*spare);
                        found.estimated_bytes += self.estimate(take, &blocks);
                        found.has_work = true;
                        found.is_exposed |= (fragments as usize) < redundancy.width();
                    }
                    Work::Drop(inventory) => {
                        let found = backlog.entry(inventory.disk).or_default();
                        found.is_emptying = true;
                        found.has_work = true;
                    }
                }
            }
        }
        let mending = |(scope, spare_fragments)| Mending {
            spare_fragments,
            scope,
            stream: self.stream(),
        };
        (backlog, least_spare.into_iter().map(mending).collect())
    }

    fn scope(&self, take: usize, work: &Work) -> Scope {
        let Work::Fetch(home, blocks) = work else {
            return Scope::Ordinary;
        };
        let StoredTake { take, holdings, .. } = &self.blocks.index.takes[take];
        let mut own = holdings
            .strands()
            .filter(|inventory| inventory.disk == home.disk);
        let is_urgent = own.any(|inventory| inventory.damaged.contains(&blocks.start))
            || self.unwanted(home.disk).standing(take, blocks.start) != EvictionClass::Ordinary;
        if is_urgent {
            Scope::Urgent
        } else {
            Scope::Ordinary
        }
    }

    /// Turns the job into its tasks within `scope`, newest take first.
    pub fn tasks(self, scope: Scope) -> impl Iterator<Item = Task> {
        let job = Arc::new(self);
        // The newest footage is the most wanted, and the oldest may be gone before its turn.
        (0..job.blocks.index.takes.len())
            .rev()
            .flat_map(move |take| {
                let mut work = job.work(take);
                work.retain(|work| job.scope(take, work) == scope);
                let confirmed = if work.is_empty() {
                    Vec::new()
                } else {
                    job.confirmed_homes(take)
                };
                let job = job.clone();
                work.into_iter().map(move |work| {
                    let is_confirmed =
                        matches!(&work, Work::Fetch(home, _) if confirmed.contains(home));
                    Task {
                        job: job.clone(),
                        take,
                        work,
                        is_confirmed,
                    }
                })
            })
    }

    /// The node's homes of `take` whose repair may evict older footage.
    fn confirmed_homes(&self, take: usize) -> Vec<Home> {
        let StreamIndex {
            takes,
            substitutions,
            ..
        } = &self.blocks.index;
        let ours = takes[take]
            .holdings
            .homes
            .iter()
            .filter(|home| self.disks.contains(&home.disk));
        ours.filter(|home| self.blocks.is_repair_confirmed || is_confirmed(home, substitutions))
            .cloned()
            .collect()
    }

    /// Whether, and when, the strand in `inventory` may be deleted from its disk.
    fn departure(&self, take: usize, inventory: &StrandInventory) -> DropDecision {
        let StreamIndex {
            takes,
            substitutions,
            ..
        } = &self.blocks.index;
        let domain_of = |disk| {
            self.blocks
                .locations
                .get(&disk)
                .map(|location| &location.domain)
        };
        drop_decision(
            &takes[take].holdings,
            inventory,
            substitutions,
            |disk| self.unwanted(disk),
            domain_of,
        )
    }

    /// Lists what the node's disks need for the take at position `take`: first the strands to drop,
    /// then the runs to fetch.
    fn work(&self, take: usize) -> Vec<Work> {
        let stored = &self.blocks.index.takes[take];
        let holdings = &stored.holdings;
        let readable = &stored.on_disks;
        let is_open = self.blocks.index.takes[take + 1..]
            .iter()
            .all(StoredTake::is_void)
            && ["recording", "importing"].contains(&&*self.blocks.index.stream.state)
            && self.blocks.index.is_at_front(stored) != Some(false);
        let end = readable
            .last()
            .map_or(BlockNumber(0), |last| last.blocks.end);
        let end = if is_open {
            end.saturating_sub(BLOCKS_IN_FLIGHT)
        } else {
            end
        };
        let resent = self.resent[take];
        let mut fetches = Vec::new();
        for home in holdings
            .homes
            .iter()
            .filter(|home| self.disks.contains(&home.disk))
        {
            let runs = missing_blocks(holdings, readable, home, self.unwanted(home.disk));
            for run in runs.into_iter().filter(|run| run.start < end) {
                // A block whose frames were sent again is fetched only if it is still readable.
                let one_by_one = (run.start.max(resent).0..run.end.0)
                    .map(BlockNumber)
                    .filter(|&block| !holdings.is_corrupt(block));
                let before = (run.start < resent).then(|| run.start..run.end.min(resent));
                let parts = before
                    .into_iter()
                    .chain(one_by_one.map(|block| block..block + 1));
                fetches.extend(parts.map(|part| (home.clone(), part)));
            }
        }
        // In order of time, so that all the node's disks work at once.
        fetches.sort_by_key(|(_, run)| run.start);
        let misplaced = self
            .disks
            .iter()
            .flat_map(|&disk| misplaced_strands(holdings, disk));
        let drops = misplaced
            .filter(|inventory| self.departure(take, inventory) != DropDecision::Never)
            .cloned()
            .map(Work::Drop);
        let fetches = fetches
            .into_iter()
            .map(|(home, run)| Work::Fetch(home, run));
        drops.chain(fetches).collect()
    }

    /// The footage that `disk` would only delete again if it were repaired.
    fn unwanted(&self, disk: DiskId) -> Unwanted<'_> {
        // A take that began in the future had a wrong clock, so its eviction says nothing of later
        // takes.
        let horizon = self
            .blocks
            .index
            .eviction_watermarks
            .get(&disk)
            .copied()
            .filter(|horizon| horizon.take <= self.blocks.retention_time());
        Unwanted {
            policy: Some((&self.policy, self.blocks.retention_time())),
            watermark: horizon,
            expired: Some(self.blocks.index.expired),
            quiet: &self.blocks.index.quiet,
        }
    }

    /// Estimates the bytes of one fragment of each of `blocks`, from the stream's rate.
    fn estimate(&self, take: usize, blocks: &Range<BlockNumber>) -> u64 {
        let take = &self.blocks.index.takes[take].take;
        let bytes = BytesPerSecond(self.blocks.index.stream.bytes_per_second).bytes_in(take.period);
        (bytes / u64::from(take.layout.redundancy().data())).max(1)
            * (blocks.end.0 - blocks.start.0)
    }

    /// Deletes the strand in `inventory` from its disk, if all its blocks are durable in their new
    /// homes.
    async fn drop_if_moved(
        &self,
        take: usize,
        inventory: &StrandInventory,
    ) -> Result<(), CallError> {
        let holdings = &self.blocks.index.takes[take].holdings;
        if self.departure(take, inventory) != DropDecision::Now {
            return Ok(());
        }
        // What the new homes listed may not have been durable yet. An empty put waits until it is.
        let homes = holdings
            .homes
            .iter()
            .filter(|home| home.strand.place() == inventory.strand.place());
        let homes = homes.filter(|home| holdings.has_answered(home.disk));
        futures::future::try_join_all(homes.map(|home| self.blocks.put(home, &[], false))).await?;
        let request = v1::DropStrandRequest {
            ticket: self.blocks.index.ticket.clone(),
            disk: inventory.disk.0,
            strand: inventory.strand.id.0,
            revision: self.blocks.rules().revision,
            stretches: inventory.ranges.iter().map(Into::into).collect(),
        };
        let mut manager = self.blocks.index.cluster.device_manager(inventory.disk)?;
        manager.drop_strand(request).await?;
        Ok(())
    }
}

/// Tells the disks in `ours` to stop counting damage to blocks whose frames a later take has too.
/// Returns the first such block, or [`BlockNumber::LIMIT`].
///
/// Such blocks may never have reached all their disks, so their damage can be beyond repair, and
/// yet harmless.
async fn dismiss_resent_damage(
    index: &StreamIndex,
    stored: &StoredTake,
    ours: &[DiskId],
) -> Result<BlockNumber, Error> {
    if stored
        .holdings
        .strands()
        .all(|inventory| inventory.damaged.is_empty())
    {
        return Ok(BlockNumber::LIMIT);
    }
    let has_them = |later: &StoredTake| {
        later.take.session == stored.take.session
            && later.take.first_sequence == stored.superseded.from
            && later.take.id != stored.take.id
            && !later.readable.is_empty()
    };
    let is_superseded = index.takes.iter().any(has_them);
    let damaged = stored
        .holdings
        .strands()
        .flat_map(|inventory| &inventory.damaged)
        .filter(|_| is_superseded);
    let damaged = BTreeSet::from_iter(damaged);
    let mut first = BlockNumber::LIMIT;
    for &block in damaged.into_iter().rev() {
        let is_resent = |info: &BlockInfo| {
            first_sequence(&info.summary).is_some_and(|sequence| stored.superseded.from <= sequence)
        };
        let infos = index.block_infos(stored, block..block + 1).await;
        if !infos.iter().any(is_resent) {
            break;
        }
        first = block;
    }
    for inventory in stored.holdings.strands().filter(|inventory| {
        ours.contains(&inventory.disk) && inventory.damaged.last() >= Some(&first)
    }) {
        let request = v1::ExcuseRequest {
            ticket: index.ticket.clone(),
            disk: inventory.disk.0,
            strand: inventory.strand.id.0,
            first: first.0,
        };
        index
            .cluster
            .device_manager(inventory.disk)?
            .excuse(request)
            .await?;
    }
    Ok(first)
}

impl Task {
    /// The disk on which the task needs free room, unless it may evict footage or writes nothing.
    pub fn needs_free_room_on(&self) -> Option<DiskId> {
        match &self.work {
            Work::Fetch(home, _) if !self.is_confirmed => Some(home.disk),
            _ => None,
        }
    }

    /// Reads the task's blocks, once `buffer` has room for them. It has one permit for each byte.
    pub async fn fetch(self, buffer: &Semaphore) -> FetchedTask<'_> {
        let mut found = Vec::new();
        let mut problem = None;
        let mut permit = None;
        if let Work::Fetch(home, blocks) = &self.work {
            let bytes = self.job.estimate(self.take, blocks)
                * u64::from(home.strand.take.layout.redundancy().data());
            permit = buffer
                .acquire_many(bytes.min(MAX_BUFFER_BYTES.into()) as u32)
                .await
                .ok();
            let name = &self.job.blocks.index.stream.name;
            let read = self
                .job
                .blocks
                .read(home.strand.take.id, blocks.clone())
                .await;
            let outcomes = read.unwrap_or_else(|why| {
                problem = Some(format!("some of \"{name}\" cannot be repaired: {why}"));
                Vec::new()
            });
            for fetched in outcomes {
                match fetched {
                    Ok(block) => found.push(block),
                    Err(GapReason::Missing) => {}
                    Err(why) => {
                        problem = Some(format!("some of \"{name}\" cannot be repaired, as {why}"))
                    }
                }
            }
        }
        FetchedTask {
            task: self,
            blocks: found,
            problem,
            _permit: permit,
        }
    }
}

impl FetchedTask<'_> {
    /// Writes the blocks that were read, or drops the strand, and notes the outcome in `progress`.
    pub async fn store(mut self, progress: &Mutex<Progress>) {
        let Task {
            job,
            take,
            work,
            is_confirmed,
        } = &self.task;
        let home = match work {
            Work::Fetch(home, _) => home,
            Work::Drop(inventory) => {
                let _ = job.drop_if_moved(*take, inventory).await;
                return;
            }
        };
        if !self.blocks.is_empty() {
            let estimate = job.estimate(
                *take,
                &(BlockNumber(0)..BlockNumber(self.blocks.len() as u64)),
            );
            match job.blocks.put(home, &self.blocks, *is_confirmed).await {
                Ok(bytes) => lock(progress).stored(job.stream(), home.disk, bytes, estimate),
                Err(error) if error.code() == Code::ResourceExhausted && !is_confirmed => {
                    lock(progress).found_no_room(job.stream(), home.disk)
                }
                Err(error) => {
                    self.problem = Some(format!(
                        "it does not take repaired footage ({})",
                        error.cause()
                    ))
                }
            }
        }
        if let Some(why) = self.problem {
            lock(progress).failed(home.disk, why);
        }
    }
}
