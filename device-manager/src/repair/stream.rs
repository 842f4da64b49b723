//! Repairs one stream on a node's disks: fetches what they lack, and drops what has moved away.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use stagger_blocks::{Blocks, CallError, Cluster, Error, Footage, StoredTake, first_sequence};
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

use super::progress::{Progress, Tally};

/// What a node's repairs hold in memory, roughly.
pub const MOST_BYTES: u32 = 128 << 20;
/// The newest blocks of a running recording are still on their way to their other disks.
const UNSETTLED: u64 = 4;
/// A take that has had no footage for this long is not waiting for a recorder's buffer.
const ABANDONED: Duration = Duration::from_secs(2 * 24 * 3600);

pub struct Job {
    blocks: Blocks,
    disks: Vec<DiskId>,
    policy: Policy,
    /// For each take, a block from which on it is damaged where a later take has its frames.
    resent: Vec<BlockNumber>,
}

/// One step of a job.
pub struct Chore {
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
pub struct Fetched<'a> {
    chore: Chore,
    blocks: Vec<(BlockInfo, Bytes)>,
    problem: Option<String>,
    _room: Option<SemaphorePermit<'a>>,
}

impl Job {
    pub async fn plan(
        cluster: &Cluster,
        stream: StreamId,
        disks: Vec<DiskId>,
    ) -> Result<Self, Error> {
        let mut blocks = Blocks::locate(cluster, stream).await?;
        let footage = &mut blocks.footage;
        let disks: Vec<_> = disks
            .into_iter()
            .filter(|disk| footage.disks.contains(disk))
            .collect();
        // Somebody must tell what is on disks that are all away.
        let is_ours = !disks.is_empty()
            || footage
                .disks
                .iter()
                .all(|&disk| !cluster.is_in_service(disk));
        footage.takes.retain(|_| is_ours);
        let blocks = if is_ours {
            blocks.surveyed().await
        } else {
            blocks
        };
        let has_answered =
            |stored: &StoredTake| disks.iter().all(|&disk| stored.holdings.has_answered(disk));
        if !blocks.footage.takes.iter().all(has_answered) {
            return Err(Error::new(
                Code::Unavailable,
                "the node's own disks do not answer",
            ));
        }
        let mut resent = Vec::new();
        for stored in &blocks.footage.takes {
            resent.push(excuse_resent(&blocks.footage, stored, &disks).await?);
        }
        Ok(Self {
            policy: Policy::new(&blocks.rules().retention),
            blocks,
            disks,
            resent,
        })
    }

    /// The takes that have nothing left, by the word of every disk that could have any.
    pub fn spent_takes(&self) -> Vec<u64> {
        let Footage {
            takes,
            disks,
            substitutions,
            ..
        } = &self.blocks.footage;
        let is_gone = |disk| {
            substitutions
                .iter()
                .any(|each| each.from == disk && matches!(each.cause, Cause::Lost | Cause::Drained))
        };
        let is_spent = |pair: &&[StoredTake]| {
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
                && began.max(pair[1].take.start) + ABANDONED < self.blocks.retention_time()
        };
        takes
            .windows(2)
            .filter(is_spent)
            .map(|pair| pair[0].take.id.0)
            .collect()
    }

    /// The disks on which footage that may still exist belongs.
    pub fn homes(&self) -> BTreeSet<DiskId> {
        let stored = self.blocks.footage.takes.iter().filter(|stored| {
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
                .any(|stretch| stretch.gap == Some(GapReason::DiskOffline))
        };
        let hidden = self
            .blocks
            .footage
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

    /// Adds to `tally`, and returns whether there was anything to add.
    pub fn count(&self, tally: &mut Tally) -> bool {
        let add = |(take, work): (usize, Work)| match work {
            Work::Fetch(home, blocks) => {
                let (found, stored) = (
                    tally.entry(home.disk).or_default(),
                    &self.blocks.footage.takes[take],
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
            Work::Drop(held) => {
                let found = tally.entry(held.disk).or_default();
                (found.is_emptying, found.has_work) = (true, true);
            }
        };
        (0..self.blocks.footage.takes.len())
            .flat_map(|take| self.work(take))
            .map(add)
            .count()
            > 0
    }

    pub fn has_urgent_work(&self) -> bool {
        let mut all = (0..self.blocks.footage.takes.len()).flat_map(|take| self.work(take));
        all.any(|(take, work)| self.is_urgent(take, &work))
    }

    fn is_urgent(&self, take: usize, work: &Work) -> bool {
        let Work::Fetch(home, blocks) = work else {
            return false;
        };
        let StoredTake { take, holdings, .. } = &self.blocks.footage.takes[take];
        let mut own = holdings.held().filter(|held| held.disk == home.disk);
        own.any(|held| held.damaged.contains(&blocks.start))
            || self.unwanted(home.disk).standing(take, blocks.start) != Standing::Ordinary
    }

    pub fn chores(self, scope: Scope) -> impl Iterator<Item = Chore> {
        let job = Arc::new(self);
        // The newest footage is the most wanted, and the oldest may be gone before its turn.
        (0..job.blocks.footage.takes.len())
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
                    Chore {
                        job: job.clone(),
                        take,
                        work,
                        is_confirmed,
                    }
                })
            })
    }

    fn confirmed_homes(&self, take: usize) -> Vec<Home> {
        let Footage {
            takes,
            substitutions,
            ..
        } = &self.blocks.footage;
        let ours = takes[take]
            .holdings
            .homes
            .iter()
            .filter(|home| self.disks.contains(&home.disk));
        ours.filter(|home| self.blocks.is_repair_confirmed || is_confirmed(home, substitutions))
            .cloned()
            .collect()
    }

    fn departure(&self, take: usize, held: &Held) -> Departure {
        let Footage {
            takes,
            substitutions,
            ..
        } = &self.blocks.footage;
        let domain_of = |disk| {
            self.blocks
                .locations
                .get(&disk)
                .map(|location| &location.domain)
        };
        departure(
            &takes[take].holdings,
            held,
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
        } = &self.blocks.footage.takes[take];
        let is_open = self.blocks.footage.takes[take + 1..]
            .iter()
            .all(StoredTake::is_void)
            && ["recording", "importing"].contains(&&*self.blocks.footage.stream.state)
            && self.blocks.footage.is_at_front(stored) != Some(false);
        let end = readable
            .last()
            .map_or(BlockNumber(0), |last| last.blocks.end);
        let (end, resent) = (
            if is_open { end.back(UNSETTLED) } else { end },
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
        let strays = self.disks.iter().flat_map(|&disk| leaving(holdings, disk));
        let drops = strays
            .filter(|held| self.departure(take, held) != Departure::Never)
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
            .footage
            .horizons
            .get(&disk)
            .copied()
            .filter(|horizon| horizon.take <= self.blocks.retention_time());
        Unwanted {
            policy: Some((&self.policy, self.blocks.retention_time())),
            horizon,
            expired: Some(self.blocks.footage.expired),
            quiet: &self.blocks.footage.quiet,
        }
    }

    fn estimate(&self, take: usize, blocks: &Range<BlockNumber>) -> u64 {
        let take = &self.blocks.footage.takes[take].take;
        let bytes =
            BytesPerSecond(self.blocks.footage.stream.bytes_per_second).bytes_in(take.period);
        (bytes / u64::from(take.layout.redundancy().data())).max(1)
            * (blocks.end.0 - blocks.start.0)
    }

    async fn drop_if_moved(&self, take: usize, held: &Held) -> Result<(), CallError> {
        let holdings = &self.blocks.footage.takes[take].holdings;
        if self.departure(take, held) != Departure::Now {
            return Ok(());
        }
        // What its new disks listed may not have been durable yet.
        let homes = holdings
            .homes
            .iter()
            .filter(|home| home.strand.place() == held.strand.place());
        let homes = homes.filter(|home| holdings.has_answered(home.disk));
        futures::future::try_join_all(homes.map(|home| self.blocks.put(home, &[], false))).await?;
        let request = v1::DropStrandRequest {
            ticket: self.blocks.footage.ticket.clone(),
            disk: held.disk.0,
            strand: held.strand.id.0,
            revision: self.blocks.rules().revision,
            stretches: held.stretches.iter().map(Into::into).collect(),
        };
        let mut manager = self.blocks.footage.cluster.device_manager(held.disk)?;
        manager.drop_strand(request).await?;
        Ok(())
    }
}

/// Blocks that were sent again may never have reached all their disks, so damage to them can be beyond
/// repair, and yet harmless. Tells `ours` so, and returns the first such block.
async fn excuse_resent(
    footage: &Footage,
    stored: &StoredTake,
    ours: &[DiskId],
) -> Result<BlockNumber, Error> {
    if stored.holdings.held().all(|held| held.damaged.is_empty()) {
        return Ok(BlockNumber::LIMIT);
    }
    let has_them = |later: &StoredTake| {
        (later.take.session, later.take.first_sequence)
            == (stored.take.session, stored.superseded.from)
            && later.take.id != stored.take.id
            && !later.readable.is_empty()
    };
    let is_superseded = footage.takes.iter().any(has_them);
    let damaged = stored
        .holdings
        .held()
        .flat_map(|held| &held.damaged)
        .filter(|_| is_superseded);
    let (damaged, mut first) = (BTreeSet::from_iter(damaged), BlockNumber::LIMIT);
    for &block in damaged.into_iter().rev() {
        let is_resent = |info: &BlockInfo| {
            first_sequence(&info.summary).is_some_and(|sequence| stored.superseded.from <= sequence)
        };
        if !footage
            .index(stored, block..block + 1)
            .await
            .iter()
            .any(is_resent)
        {
            break;
        }
        first = block;
    }
    for held in stored
        .holdings
        .held()
        .filter(|held| ours.contains(&held.disk) && held.damaged.last() >= Some(&first))
    {
        let request = v1::ExcuseRequest {
            ticket: footage.ticket.clone(),
            disk: held.disk.0,
            strand: held.strand.id.0,
            first: first.0,
        };
        footage
            .cluster
            .device_manager(held.disk)?
            .excuse(request)
            .await?;
    }
    Ok(first)
}

impl Chore {
    /// The disk that the chore needs room on, if it may not make any.
    pub fn needs_free_room_on(&self) -> Option<DiskId> {
        match &self.work {
            Work::Fetch(home, _) if !self.is_confirmed => Some(home.disk),
            _ => None,
        }
    }

    pub async fn fetch(self, room: &Semaphore) -> Fetched<'_> {
        let (mut found, mut problem, mut permit) = (Vec::new(), None, None);
        if let Work::Fetch(home, blocks) = &self.work {
            let bytes = self.job.estimate(self.take, blocks)
                * u64::from(home.strand.take.layout.redundancy().data());
            permit = room
                .acquire_many(bytes.min(MOST_BYTES.into()) as u32)
                .await
                .ok();
            let name = &self.job.blocks.footage.stream.name;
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
        Fetched {
            chore: self,
            blocks: found,
            problem,
            _room: permit,
        }
    }
}

impl Fetched<'_> {
    pub async fn store(mut self, progress: &Mutex<Progress>) {
        let Chore {
            job,
            take,
            work,
            is_confirmed,
        } = &self.chore;
        let home = match work {
            Work::Fetch(home, _) => home,
            Work::Drop(held) => return drop(job.drop_if_moved(*take, held).await),
        };
        if !self.blocks.is_empty() {
            let estimate = job.estimate(
                *take,
                &(BlockNumber(0)..BlockNumber(self.blocks.len() as u64)),
            );
            match job.blocks.put(home, &self.blocks, *is_confirmed).await {
                Ok(bytes) => lock(progress).stored(home.disk, bytes, estimate),
                Err(status) if status.code() == Code::ResourceExhausted && !is_confirmed => {
                    lock(progress).found_no_room(home.disk)
                }
                Err(status) => {
                    self.problem = Some(format!(
                        "it does not take repaired footage ({})",
                        status.cause()
                    ))
                }
            }
        }
        self.problem
            .into_iter()
            .for_each(|why| lock(progress).failed(home.disk, why));
    }
}
