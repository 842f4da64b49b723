//! Repairs one stream on a node's disks: fetches what they lack, and drops what has moved away.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_model::coverage::{Held, Stretch};
use stagger_model::pacing::Timetable;
use stagger_model::repair::{Unwanted, has_arrived, lacking, leaving};
use stagger_model::substitution::Home;
use stagger_model::{BlockNumber, BytesPerSecond, DiskId, GapReason, StreamId};
use stagger_proto::link::cause;
use stagger_proto::ticket::Terms;
use stagger_proto::{ask, now, v1};
use tokio::sync::{Semaphore, SemaphorePermit, watch};
use tokio::time::Instant;
use tonic::{Code, Status};

use super::progress::{Progress, Tally};
use crate::footage::{Footage, StoredTake};
use crate::play::fetch::{Carrier, Fetch};
use crate::play::push::Credit;
use crate::play::route::Leg;
use crate::record::put::fragment;
use crate::{Client, Error, Transport, lease, lock, parity};

/// What a node's repairs hold in memory, roughly.
pub const MOST_BYTES: u32 = 128 << 20;
/// The newest blocks of a running recording are still on their way to their other disks.
const UNSETTLED: u64 = 4;
/// A message takes no more blocks once it has this much.
const PUT_BYTES: usize = 8 << 20;

pub struct Job {
    footage: Footage,
    disks: Vec<DiskId>,
    carrier: Carrier,
}

/// One step of a job.
pub struct Chore {
    job: Arc<Job>,
    take: usize,
    work: Work,
}

enum Work {
    Fetch(Home, Range<BlockNumber>),
    Drop(Held),
}

/// A chore with what it has read.
pub struct Fetched<'a> {
    chore: Chore,
    fragments: Vec<v1::Fragment>,
    problem: Option<String>,
    _room: Option<SemaphorePermit<'a>>,
}

impl Job {
    pub async fn plan(
        client: &Client,
        stream: StreamId,
        disks: Vec<DiskId>,
    ) -> Result<Self, Error> {
        let located =
            ask!(client.scheduler, start_repair, v1::StartRepairRequest { stream: stream.0 })
                .await?;
        let involved = |disk: &DiskId| located.disks.iter().any(|address| address.disk == disk.0);
        let disks: Vec<_> = disks.into_iter().filter(involved).collect();
        // Somebody must tell what is on disks that are all away.
        let is_ours =
            !disks.is_empty() || located.disks.iter().all(|address| address.url.is_empty());
        let mut footage = client.footage(located)?;
        footage.takes.retain(|_| is_ours);
        let footage = if is_ours { footage.surveyed().await } else { footage };
        if footage
            .takes
            .iter()
            .any(|stored| !disks.iter().all(|&disk| stored.holdings.has_answered(disk)))
        {
            return Err(Error::new(Code::Unavailable, "the node's own disks do not answer"));
        }
        let (ticket, stream_name) = (footage.ticket.clone(), footage.stream.name.clone());
        let held =
            lease::Held { terms: Terms::read(&ticket)?.into(), ticket, stream_name, revoked: None };
        let (held, origin) = (watch::channel(held).1, Instant::now());
        let carrier = Carrier { client: client.clone(), held, transport: Transport::Grpc, origin };
        Ok(Self { footage, disks, carrier })
    }

    /// The disks on which footage that may still exist belongs.
    pub fn homes(&self) -> BTreeSet<DiskId> {
        let stored = self.footage.takes.iter().filter(|stored| {
            stored.holdings.held().next().is_some() || stored.holdings.is_partly_hidden()
        });
        stored.flat_map(|stored| &stored.holdings.homes).map(|home| home.disk).collect()
    }

    /// The absent disks without which some footage cannot be read.
    pub fn missed(&self) -> BTreeSet<DiskId> {
        let has_hole = |stored: &StoredTake| {
            stored.readable.iter().any(|stretch| stretch.gap == Some(GapReason::DiskOffline))
        };
        let hidden = self
            .footage
            .takes
            .iter()
            .filter(|stored| stored.holdings.is_partly_hidden() || has_hole(stored));
        let disks = hidden
            .flat_map(|stored| stored.holdings.homes.iter().map(move |home| (stored, home.disk)));
        disks
            .filter(|(stored, disk)| !stored.holdings.has_answered(*disk))
            .map(|(_, disk)| disk)
            .collect()
    }

    /// Adds to `tally`, and returns whether there was anything to add.
    pub fn count(&self, tally: &mut Tally) -> bool {
        let add = |(take, work): (usize, Work)| match work {
            Work::Fetch(home, blocks) => {
                let (found, stored) =
                    (tally.entry(home.disk).or_default(), &self.footage.takes[take]);
                found.estimated_bytes += self.estimate(take, &blocks);
                found.is_exposed |= (stored.holdings.count(blocks.start) as usize)
                    < stored.take.layout.redundancy().width();
            }
            Work::Drop(held) => tally.entry(held.disk).or_default().is_emptying = true,
        };
        (0..self.footage.takes.len()).flat_map(|take| self.work(take)).map(add).count() > 0
    }

    pub fn chores(self) -> impl Iterator<Item = Chore> {
        let job = Arc::new(self);
        // The newest footage is the most wanted, and the oldest may be gone before its turn.
        (0..job.footage.takes.len()).rev().flat_map(move |take| {
            let job = job.clone();
            job.work(take).into_iter().map(move |(take, work)| Chore {
                job: job.clone(),
                take,
                work,
            })
        })
    }

    fn work(&self, take: usize) -> Vec<(usize, Work)> {
        let StoredTake { holdings, readable, .. } = &self.footage.takes[take];
        let is_open = take + 1 == self.footage.takes.len()
            && ["recording", "importing"].contains(&&*self.footage.stream.state);
        let end = readable.last().map_or(BlockNumber(0), |last| last.blocks.end);
        let end = if is_open { end.back(UNSETTLED) } else { end };
        let mut fetches = Vec::new();
        for home in holdings.homes.iter().filter(|home| self.disks.contains(&home.disk)) {
            let runs = lacking(holdings, readable, home, self.unwanted(home.disk));
            fetches.extend(
                runs.into_iter().filter(|run| run.start < end).map(|run| (home.clone(), run)),
            );
        }
        // In order of time, so that all the node's disks work at once.
        fetches.sort_by_key(|(_, run)| run.start);
        let drops =
            self.disks.iter().flat_map(|&disk| leaving(holdings, disk)).cloned().map(Work::Drop);
        let all = drops.chain(fetches.into_iter().map(|(home, run)| Work::Fetch(home, run)));
        all.map(|work| (take, work)).collect()
    }

    fn unwanted(&self, disk: DiskId) -> Unwanted {
        let keep = Some(self.footage.stream.keep_seconds).filter(|&keep| keep > 0);
        // A take that began in the future had a wrong clock, and says nothing of those since.
        let horizon =
            self.footage.horizons.get(&disk).copied().filter(|horizon| horizon.take <= now());
        Unwanted { horizon, expired: keep.map(|keep| now() - Duration::from_secs(keep)) }
    }

    fn estimate(&self, take: usize, blocks: &Range<BlockNumber>) -> u64 {
        let take = &self.footage.takes[take].take;
        let bytes = BytesPerSecond(self.footage.stream.bytes_per_second).bytes_in(take.period);
        (bytes / u64::from(take.layout.redundancy().data())).max(1)
            * (blocks.end.0 - blocks.start.0)
    }

    async fn put(&self, home: &Home, fragments: Vec<v1::Fragment>) -> Result<(), Status> {
        let request = v1::PutRequest {
            ticket: self.footage.ticket.clone(),
            disk: home.disk.0,
            take: Some((&*home.strand.take).into()),
            strand: Some((&*home.strand).into()),
            fragments,
            is_surplus: false,
        };
        self.carrier.client.device_manager(home.disk)?.put(request).await.map(drop)
    }

    async fn drop_if_moved(&self, take: usize, held: &Held) -> Result<(), Status> {
        let holdings = &self.footage.takes[take].holdings;
        if !has_arrived(holdings, held, |disk| self.unwanted(disk)) {
            return Ok(());
        }
        // What its new disks listed may not have been durable yet.
        let homes = holdings.homes.iter().filter(|home| home.strand.place() == held.strand.place());
        let homes = homes.filter(|home| holdings.has_answered(home.disk));
        futures::future::try_join_all(homes.map(|home| self.put(home, Vec::new()))).await?;
        let request = v1::DropStrandRequest {
            ticket: self.footage.ticket.clone(),
            disk: held.disk.0,
            strand: held.strand.id.0,
            stretches: held.stretches.iter().map(Into::into).collect(),
        };
        self.carrier.client.device_manager(held.disk)?.drop_strand(request).await.map(drop)
    }
}

impl Chore {
    pub async fn fetch(self, room: &Semaphore) -> Fetched<'_> {
        let (mut fragments, mut problem, mut permit) = (Vec::new(), None, None);
        if let Work::Fetch(home, blocks) = &self.work {
            let bytes = self.job.estimate(self.take, blocks).min(MOST_BYTES.into());
            permit = room.acquire_many(bytes as u32).await.ok();
            let stored = self.job.footage.takes[self.take].clone();
            let (take, name) = (stored.take.clone(), &self.job.footage.stream.name);
            let (from, to) = (take.time_of(blocks.start), take.time_of(blocks.end));
            let stretch = Stretch { blocks: blocks.clone(), from, to, gap: None };
            let leg = Leg {
                stored,
                stretch,
                key_by: None,
                timetable: Timetable { first: 0.0, step: 1.0 },
            };
            let mut fetch = Fetch::new(self.job.carrier.clone(), leg);
            fetch.allow(blocks.start, Credit { until: blocks.end, wanted: blocks.end });
            for block in (blocks.start.0..blocks.end.0).map(BlockNumber) {
                match fetch.gather(block).await {
                    Ok(Ok((info, whole))) => {
                        let mut all = parity::split(&whole, take.layout.redundancy());
                        let own = home.strand.fragment_of(block).map(|own| all.swap_remove(own));
                        fragments.extend(own.map(|own| fragment(&info, own)));
                    }
                    Ok(Err(GapReason::Missing)) => {}
                    Ok(Err(why)) => {
                        problem = Some(format!("some of \"{name}\" cannot be repaired, as {why}"))
                    }
                    Err(why) => {
                        problem = Some(format!("some of \"{name}\" cannot be repaired: {why}"))
                    }
                }
            }
        }
        Fetched { chore: self, fragments, problem, _room: permit }
    }
}

impl Fetched<'_> {
    pub async fn store(mut self, progress: &Mutex<Progress>) {
        let Chore { job, take, work } = &self.chore;
        let home = match work {
            Work::Fetch(home, _) => home,
            Work::Drop(held) => return drop(job.drop_if_moved(*take, held).await),
        };
        while !self.fragments.is_empty() {
            let mut bytes = 0;
            let fits = |fragment: &&v1::Fragment| {
                let has_room = bytes < PUT_BYTES;
                bytes += fragment.payload.len();
                has_room
            };
            let count = self.fragments.iter().take_while(fits).count();
            let part: Vec<_> = self.fragments.drain(..count).collect();
            let bytes = part.iter().map(|fragment| fragment.payload.len() as u64).sum();
            if let Err(status) = job.put(home, part).await {
                self.problem =
                    Some(format!("it does not take repaired footage ({})", cause(&status)));
                break;
            }
            let estimate = job.estimate(*take, &(BlockNumber(0)..BlockNumber(count as u64)));
            lock(progress).stored(home.disk, bytes, estimate);
        }
        self.problem.into_iter().for_each(|why| lock(progress).failed(home.disk, why));
    }
}
