//! Repairs one stream on a node's disks: fetches what they lack, and drops what has moved away.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use stagger_blocks::{
    CallError, Cluster, Error, StoredTake, StreamBlocks, StreamIndex, first_sequence,
};
use stagger_model::footage::coverage::Held;
use stagger_model::layout::substitution::{Cause, Home};
use stagger_model::lifecycle::deletion::{Policy, Standing};
use stagger_model::lifecycle::repair::{
    Departure, Unwanted, departure, is_confirmed, is_hopeless, lacking, leaving,
};
use stagger_model::{BlockInfo, BlockNumber, BytesPerSecond, DiskId, GapReason, StreamId};
use stagger_proto::v1;
use stagger_rpc::lock;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::Code;

use super::progress::{Backlog, Progress};

/// What a node's repairs hold in memory, roughly.
pub const MAX_BUFFER_BYTES: u32 = 128 << 20;
/// The newest blocks of a running recording are still on their way to their other disks.
const BLOCKS_IN_FLIGHT: u64 = 4;
/// A take that has had no footage for this long is not waiting for a recorder's buffer.
const ABANDON_AFTER: Duration = Duration::from_secs(2 * 24 * 3600);

pub struct Job {
    blocks: StreamBlocks,
    disks: Vec<DiskId>,
    policy: Policy,
    /// For each take, a block from which on it is damaged where a later take has its frames.
    resent: Vec<BlockNumber>,
}

/// One step of a job.
pub struct Task {
    job: Arc<Job>,
    take: usize,
    work: Work,
    /// A person has agreed that it may delete older footage.
    is_confirmed: bool,
}

/// Which of a job's chores are done. Room that is set aside is scarce, so the urgent ones of all
/// streams come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Damaged blocks, and the copies of footage that is held or within its stream's minimum.
    Urgent,
    All,
}

enum Work {
    Fetch(Home, Range<BlockNumber>),
    Drop(Held),
}

/// A chore with what it has read.
pub struct FetchedTask<'a> {
    task: Task,
    blocks: Vec<(BlockInfo, Bytes)>,
    problem: Option<String>,
    _permit: Option<SemaphorePermit<'a>>,
}

impl Job {
    pub async fn plan(
        cluster: &Cluster,
        stream: StreamId,
        disks: Vec<DiskId>,
    ) -> Result<Self, Error> {
        let mut blocks = StreamBlocks::locate(cluster, stream).await?;
        let index = &mut blocks.index;
        let disks: Vec<_> = disks
            .into_iter()
            .filter(|disk| index.disks.contains(disk))
            .collect();
        // Somebody must tell what is on disks that are all away.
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
            policy: Policy::new(&blocks.rules().retention),
            blocks,
            disks,
            resent,
        })
    }

    /// The takes that have nothing left, by the word of every disk that could have any.
    pub fn empty_takes(&self) -> Vec<u64> {
        let StreamIndex {
            takes,
            disks,
            substitutions,
            ..
        } = &self.blocks.index;
        let is_gone = |disk| {
            substitutions
                .iter()
                .any(|each| each.from == disk && matches!(each.cause, Cause::Lost | Cause::Drained))
        };
        let is_empty = |pair: &&[StoredTake]| {
            let StoredTake {
                take,
                holdings,
                archived,
                ..
            } = &pair[0];
            // A take that is dated too early comes first, though its recording may only be beginning.
            let began = self.policy.recorded_at(take.id, take.start);
            let is_known = disks
                .iter()
                .all(|&disk| holdings.has_answered(disk) || is_gone(disk));
            is_known
                && !holdings.is_partly_hidden()
                && holdings.held().next().is_none()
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
            stored.holdings.held().next().is_some() || stored.holdings.is_partly_hidden()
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
        let hidden = self
            .blocks
            .index
            .takes
            .iter()
            .filter(|stored| stored.holdings.is_partly_hidden() || has_hole(stored));
        let disks = hidden.flat_map(|stored| {
            stored
                .holdings
                .homes
                .iter()
                .map(move |home| (stored, home.disk))
        });
        disks
            .filter(|(stored, disk)| !stored.holdings.has_answered(*disk))
            .map(|(_, disk)| disk)
            .collect()
    }

    /// Adds to `backlog`, and returns whether there was anything to add.
    pub fn count(&self, backlog: &mut Backlog) -> bool {
        let add = |(take, work): (usize, Work)| match work {
            Work::Fetch(home, blocks) => {
                let (found, stored) = (
                    backlog.entry(home.disk).or_default(),
                    &self.blocks.index.takes[take],
                );
                // It is still tried, as a read that failed once may not fail again.
                if is_hopeless(&stored.holdings, &blocks) {
                    return;
                }
                found.estimated_bytes += self.estimate(take, &blocks);
                found.has_work = true;
                found.is_exposed |= (stored.holdings.count(blocks.start) as usize)
                    < stored.take.layout.redundancy().width();
            }
            Work::Drop(inventory) => {
                let found = backlog.entry(inventory.disk).or_default();
                (found.is_emptying, found.has_work) = (true, true);
            }
        };
        (0..self.blocks.index.takes.len())
            .flat_map(|take| self.work(take))
            .map(add)
            .count()
            > 0
    }

    pub fn has_urgent_work(&self) -> bool {
        let mut all = (0..self.blocks.index.takes.len()).flat_map(|take| self.work(take));
        all.any(|(take, work)| self.is_urgent(take, &work))
    }

    fn is_urgent(&self, take: usize, work: &Work) -> bool {
        let Work::Fetch(home, blocks) = work else {
            return false;
        };
        let StoredTake { take, holdings, .. } = &self.blocks.index.takes[take];
        let mut own = holdings
            .held()
            .filter(|inventory| inventory.disk == home.disk);
        own.any(|inventory| inventory.damaged.contains(&blocks.start))
            || self.unwanted(home.disk).standing(take, blocks.start) != Standing::Ordinary
    }

    pub fn tasks(self, scope: Scope) -> impl Iterator<Item = Task> {
        let job = Arc::new(self);
        // The newest footage is the most wanted, and the oldest may be gone before its turn.
        (0..job.blocks.index.takes.len())
            .rev()
            .flat_map(move |take| {
                let mut work = job.work(take);
                work.retain(|(take, work)| scope == Scope::All || job.is_urgent(*take, work));
                let confirmed = if work.is_empty() {
                    Vec::new()
                } else {
                    job.confirmed_homes(take)
                };
                let job = job.clone();
                work.into_iter().map(move |(take, work)| {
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

    fn departure(&self, take: usize, inventory: &Held) -> Departure {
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
        departure(
            &takes[take].holdings,
            inventory,
            substitutions,
            |disk| self.unwanted(disk),
            domain_of,
        )
    }

    fn work(&self, take: usize) -> Vec<(usize, Work)> {
        let stored @ StoredTake {
            holdings,
            on_disks: readable,
            ..
        } = &self.blocks.index.takes[take];
        let is_open = self.blocks.index.takes[take + 1..]
            .iter()
            .all(StoredTake::is_void)
            && ["recording", "importing"].contains(&&*self.blocks.index.stream.state)
            && self.blocks.index.is_at_front(stored) != Some(false);
        let end = readable
            .last()
            .map_or(BlockNumber(0), |last| last.blocks.end);
        let (end, resent) = (
            if is_open {
                end.back(BLOCKS_IN_FLIGHT)
            } else {
                end
            },
            self.resent[take],
        );
        let mut fetches = Vec::new();
        for home in holdings
            .homes
            .iter()
            .filter(|home| self.disks.contains(&home.disk))
        {
            let runs = lacking(holdings, readable, home, self.unwanted(home.disk));
            for run in runs.into_iter().filter(|run| run.start < end) {
                // Of what was sent again, only what can still be read.
                let one_by_one = (run.start.max(resent).0..run.end.0)
                    .map(BlockNumber)
                    .filter(|&block| !holdings.is_ruined(block));
                let before = (run.start < resent).then(|| run.start..run.end.min(resent));
                let parts = before
                    .into_iter()
                    .chain(one_by_one.map(|block| block..block + 1));
                fetches.extend(parts.map(|part| (home.clone(), part)));
            }
        }
        // In order of time, so that all the node's disks work at once.
        fetches.sort_by_key(|(_, run)| run.start);
        let misplaced = self.disks.iter().flat_map(|&disk| leaving(holdings, disk));
        let drops = misplaced
            .filter(|inventory| self.departure(take, inventory) != Departure::Never)
            .cloned()
            .map(Work::Drop);
        let all = drops.chain(
            fetches
                .into_iter()
                .map(|(home, run)| Work::Fetch(home, run)),
        );
        all.map(|work| (take, work)).collect()
    }

    fn unwanted(&self, disk: DiskId) -> Unwanted<'_> {
        // A take that began in the future had a wrong clock, and says nothing of those since.
        let horizon = self
            .blocks
            .index
            .eviction_watermarks
            .get(&disk)
            .copied()
            .filter(|horizon| horizon.take <= self.blocks.retention_time());
        Unwanted {
            policy: Some((&self.policy, self.blocks.retention_time())),
            horizon,
            expired: Some(self.blocks.index.expired),
            quiet: &self.blocks.index.quiet,
        }
    }

    fn estimate(&self, take: usize, blocks: &Range<BlockNumber>) -> u64 {
        let take = &self.blocks.index.takes[take].take;
        let bytes = BytesPerSecond(self.blocks.index.stream.bytes_per_second).bytes_in(take.period);
        (bytes / u64::from(take.layout.redundancy().data())).max(1)
            * (blocks.end.0 - blocks.start.0)
    }

    async fn drop_if_moved(&self, take: usize, inventory: &Held) -> Result<(), CallError> {
        let holdings = &self.blocks.index.takes[take].holdings;
        if self.departure(take, inventory) != Departure::Now {
            return Ok(());
        }
        // What its new disks listed may not have been durable yet.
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
            stretches: inventory.stretches.iter().map(Into::into).collect(),
        };
        let mut manager = self.blocks.index.cluster.device_manager(inventory.disk)?;
        manager.drop_strand(request).await?;
        Ok(())
    }
}

/// Blocks that were sent again may never have reached all their disks, so damage to them can be beyond
/// repair, and yet harmless. Tells `ours` so, and returns the first such block.
async fn dismiss_resent_damage(
    index: &StreamIndex,
    stored: &StoredTake,
    ours: &[DiskId],
) -> Result<BlockNumber, Error> {
    if stored
        .holdings
        .held()
        .all(|inventory| inventory.damaged.is_empty())
    {
        return Ok(BlockNumber::LIMIT);
    }
    let has_them = |later: &StoredTake| {
        (later.take.session, later.take.first_sequence)
            == (stored.take.session, stored.superseded.from)
            && later.take.id != stored.take.id
            && !later.readable.is_empty()
    };
    let is_superseded = index.takes.iter().any(has_them);
    let damaged = stored
        .holdings
        .held()
        .flat_map(|inventory| &inventory.damaged)
        .filter(|_| is_superseded);
    let (damaged, mut first) = (BTreeSet::from_iter(damaged), BlockNumber::LIMIT);
    for &block in damaged.into_iter().rev() {
        let is_resent = |info: &BlockInfo| {
            first_sequence(&info.summary).is_some_and(|sequence| stored.superseded.from <= sequence)
        };
        if !index
            .block_infos(stored, block..block + 1)
            .await
            .iter()
            .any(is_resent)
        {
            break;
        }
        first = block;
    }
    for inventory in stored.holdings.held().filter(|inventory| {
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
    /// The disk that the chore needs room on, if it may not make any.
    pub fn needs_free_room_on(&self) -> Option<DiskId> {
        match &self.work {
            Work::Fetch(home, _) if !self.is_confirmed => Some(home.disk),
            _ => None,
        }
    }

    pub async fn fetch(self, buffer: &Semaphore) -> FetchedTask<'_> {
        let (mut found, mut problem, mut permit) = (Vec::new(), None, None);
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
            for fetched in read
                .inspect_err(|why| {
                    problem = Some(format!("some of \"{name}\" cannot be repaired: {why}"))
                })
                .unwrap_or_default()
            {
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
    pub async fn store(mut self, progress: &Mutex<Progress>) {
        let Task {
            job,
            take,
            work,
            is_confirmed,
        } = &self.task;
        let home = match work {
            Work::Fetch(home, _) => home,
            Work::Drop(inventory) => return drop(job.drop_if_moved(*take, inventory).await),
        };
        if !self.blocks.is_empty() {
            let estimate = job.estimate(
                *take,
                &(BlockNumber(0)..BlockNumber(self.blocks.len() as u64)),
            );
            match job.blocks.put(home, &self.blocks, *is_confirmed).await {
                Ok(bytes) => lock(progress).stored(home.disk, bytes, estimate),
                Err(error) if error.code() == Code::ResourceExhausted && !is_confirmed => {
                    lock(progress).found_no_room(home.disk)
                }
                Err(error) => {
                    self.problem = Some(format!(
                        "it does not take repaired footage ({})",
                        error.cause()
                    ))
                }
            }
        }
        self.problem
            .into_iter()
            .for_each(|why| lock(progress).failed(home.disk, why));
    }
}
