//! The worker's reading: one read of each run, however many want it.
//!
//! A read lasts for as long as any push holds its [`super::SharedRead`]. A block that cannot be
//! read is delivered as a gap, and does not fail the disk.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::{Arc, Weak};

use futures::FutureExt;
use stagger_model::device::profile::DiskPosition;
use stagger_model::sched::rounds;
use stagger_model::sched::rounds::{IoClass, Job};
use stagger_model::sched::schedule::RunDeadlines;
use stagger_model::{BlockNumber, GrantId, MonoTime, StrandId};
use stagger_rpc::monotonic_now;
use tokio::sync::{mpsc, watch};

use super::banking::BankCompletion;
use super::command::QUEUE_CAPACITY;
use super::{AdmittedPush, Command, JobKey, ReadRequest, Worker, answer};
use crate::bank::{BankFragment, FragmentSource};
use crate::device::Device;
use crate::format::payload_room;
use crate::store::{ReadCursor, ReadOutcome};

/// A read of some blocks of one run, shared by everyone who wants them.
struct Read {
    strand: StrandId,
    blocks: Range<BlockNumber>,
    /// The blocks that have been read so far. The read is dropped once this has no receivers.
    outcomes: watch::Sender<Vec<ReadOutcome>>,
    /// The deadlines of the admitted viewers that wait for the read.
    needs: Vec<RunDeadlines>,
    /// All the viewers that the read has served, who share its cost.
    viewers: Vec<Weak<AdmittedPush>>,
    arrived_at: MonoTime,
    /// The class of the most urgent reader that is not admitted.
    class: IoClass,
    place: DiskPosition,
    /// The estimated size of the blocks, in bytes.
    bytes: u64,
    /// The position of the IO, between two of its slices.
    cursor: Option<ReadCursor>,
    avoids_bank: bool,
}

impl Read {
    /// The number of blocks.
    fn count(&self) -> usize {
        (self.blocks.end.0 - self.blocks.start.0) as usize
    }

    /// The job for the rest of the read, as urgent as its most urgent reader. `None` once the read
    /// is done.
    fn job(&self) -> Option<Job> {
        let place = self.place;
        let delivered = self.outcomes.borrow().len();
        let bytes = self.bytes * (self.count() - delivered) as u64 / self.count() as u64;
        let admitted = self
            .needs
            .iter()
            .map(|need| need.job(delivered, place, bytes));
        let best_effort = Job {
            class: self.class,
            place,
            bytes,
            due: self.arrived_at,
        };
        let urgent = admitted.min_by_key(|job| (job.class, job.due));
        (delivered < self.count()).then(|| urgent.unwrap_or(best_effort))
    }
}

/// A disk's reads, and its admitted viewers.
#[derive(Default)]
pub struct Reads {
    /// The reads, by id.
    all: BTreeMap<u64, Read>,
    last_id: u64,
    /// The pushes of each viewer: one for each strand and fragment that it is reading here.
    viewers: HashMap<GrantId, Vec<Weak<AdmittedPush>>>,
}

impl Reads {
    /// Points a read's blocks at their copies on the bank, which frees their memory.
    pub fn buffered(&self, id: u64, banked: Vec<BankFragment>) {
        let Some(read) = self.all.get(&id) else {
            return;
        };
        read.outcomes.send_modify(|outcomes| {
            for banked in banked {
                let at = banked.info.number.saturating_sub(read.blocks.start.0).0 as usize;
                let (_, found) = &mut outcomes[at];
                *found = Ok(FragmentSource::OnBank(banked));
            }
        });
    }
}

impl<D: Device> Worker<D> {
    /// Serves a request from the cache, joins it to a read of the same blocks, or starts a new
    /// read.
    pub(super) async fn accept_read(
        &mut self,
        ReadRequest {
            blocks,
            admitted,
            is_repair,
            avoids_bank,
            reply,
        }: ReadRequest,
    ) {
        let strand = blocks.strand;
        let blocks = blocks.range;
        self.store.touch(strand, &blocks);
        let stored = self.store.locate(strand, &blocks);
        if let Some((_, bytes)) = stored.filter(|_| !is_repair && !avoids_bank) {
            let cached = self.cache.find(strand, &blocks);
            if admitted.is_some() {
                self.cache
                    .count(&self.banking.pool, strand, &blocks, bytes, cached.is_some());
            }
            if let Some(cached) = cached {
                let (_, outcomes) = watch::channel(cached);
                let _ = reply.send(Ok(outcomes));
                return;
            }
        }
        let serves = |read: &Read| {
            let covers = read.blocks.start <= blocks.start && blocks.end <= read.blocks.end;
            read.strand == strand
                && covers
                && (read.avoids_bank || !avoids_bank)
                && (read.blocks.start == blocks.start || read.job().is_none())
        };
        let shared = self
            .reads
            .all
            .iter()
            .find(|(_, read)| serves(read))
            .map(|(&id, _)| id);
        let id = shared.unwrap_or(self.reads.last_id + 1);
        self.reads.last_id = self.reads.last_id.max(id);
        let read = self.reads.all.entry(id).or_insert_with(|| {
            let (place, bytes) = stored.unwrap_or_default();
            let outcomes = watch::Sender::default();
            Read {
                strand,
                blocks,
                outcomes,
                needs: Vec::new(),
                viewers: Vec::new(),
                arrived_at: monotonic_now(),
                class: IoClass::Background,
                place,
                bytes,
                cursor: None,
                avoids_bank,
            }
        });
        if !is_repair {
            read.class = IoClass::BestEffort;
        }
        if let Some((need, _)) = &admitted
            && read.job().is_some()
        {
            read.needs.push(*need);
        }
        let job = read.job();
        let count = read.count() as u32;
        let outcomes = read.outcomes.subscribe();
        self.rounds.set(JobKey::Read(id), job);

        // Divide the read's cost among its viewers, so that the rounds know whom to shed.
        if let Some((_, viewer)) = admitted {
            read.viewers.retain(|other| other.strong_count() > 0);
            read.viewers.push(Arc::downgrade(&viewer));
            let whole = Job {
                class: IoClass::Playback,
                place: read.place,
                bytes: read.bytes,
                due: read.arrived_at,
            };
            let cost = stored.map(|_| self.rounds.cost(&whole)).unwrap_or_default()
                / read.viewers.len() as u32;
            for other in read
                .viewers
                .iter()
                .filter_map(Weak::upgrade)
                .filter(|other| !other.shed.is_cancelled())
            {
                let share = cost.div_duration_f64(other.interval * count);
                self.rounds.set_viewer(
                    other.grant,
                    Some(rounds::ViewerLoad {
                        admitted: other.admitted,
                        share,
                    }),
                );
            }
            let pushes = self.reads.viewers.entry(viewer.grant).or_default();
            pushes.retain(|push| {
                push.upgrade()
                    .is_some_and(|push| !Arc::ptr_eq(&push, &viewer))
            });
            pushes.push(Arc::downgrade(&viewer));
        }
        let _ = reply.send(Ok(outcomes));
        if job.is_none() {
            self.fill_cache(id);
        }
        // What is still in memory need not wait its turn.
        if stored.is_none() {
            let (_, mut no_commands) = mpsc::channel(1);
            self.read(id, usize::MAX, &mut no_commands).await;
        }
    }

    /// Reads up to `bytes` more of a read, and meanwhile answers the queries that arrive.
    pub(super) async fn read(
        &mut self,
        id: u64,
        bytes: usize,
        commands: &mut mpsc::Receiver<Command>,
    ) {
        let wanted = self
            .reads
            .all
            .remove(&id)
            .filter(|read| !read.outcomes.is_closed());
        let Some(mut read) = wanted else {
            return self.rounds.set(JobKey::Read(id), None);
        };
        let mut cursor = match read.cursor.take() {
            Some(cursor) => cursor,
            None => {
                let delivered = read.outcomes.borrow().len() as u64;
                self.store
                    .begin_read(read.strand, read.blocks.start + delivered..read.blocks.end)
                    .await
            }
        };
        let outcomes = {
            let mut io = std::pin::pin!(self.store.continue_read(&mut cursor, bytes));
            loop {
                tokio::select! {
                    biased;
                    outcomes = &mut io => break outcomes,
                    Some(command) = commands.recv(), if self.deferred.len() < QUEUE_CAPACITY => match command {
                        Command::Query(query) => answer(query, &self.store, &self.cache, &mut self.listings),
                        other => self.deferred.push_back(other),
                    },
                }
            }
        };
        let before = read.outcomes.borrow().len();
        let now = monotonic_now();
        let late = |need: &RunDeadlines| {
            (before..before + outcomes.len())
                .filter(|&at| need.is_late(at, now))
                .count()
        };
        self.count_missed(read.needs.iter().map(late).sum());
        if !outcomes.is_empty() {
            read.outcomes.send_modify(|all| all.extend(outcomes));
        }
        read.cursor = Some(cursor).filter(|cursor| !cursor.is_done());
        self.rounds.set(JobKey::Read(id), read.job());
        // A viewer's run stays for others to share. An export's would only pile up.
        let is_done = read.cursor.is_none();
        if !is_done || !read.needs.is_empty() {
            self.reads.all.insert(id, read);
        }
        if is_done {
            self.fill_cache(id);
            self.buffer(id);
        }
    }

    /// Starts to copy the popular blocks of a finished read to the cache.
    fn fill_cache(&mut self, id: u64) {
        let read = self
            .reads
            .all
            .get(&id)
            .filter(|read| self.store.holds(read.strand, read.blocks.start));
        let task = read.and_then(|read| {
            self.cache
                .fill(&self.banking.pool, read.strand, &read.outcomes.borrow())
        });
        if let Some(task) = task {
            self.banking
                .in_flight
                .push(task.map(BankCompletion::Filled).boxed_local());
        }
    }

    /// Starts to move a viewer's run to the bank, from which each block is read as its client has
    /// room. `None` if the run stays in memory.
    fn buffer(&self, id: u64) -> Option<()> {
        let read = self.reads.all.get(&id).filter(|read| !read.avoids_bank)?;
        let viewer = read.viewers.iter().find_map(Weak::upgrade)?;
        let device = self.banking.pool.assign(
            viewer.grant.0,
            read.bytes / read.count() as u64,
            read.bytes,
        )?;
        let outcomes = read.outcomes.borrow();
        // Damaged blocks stay in memory, or the bank would be failed for returning them.
        let whole = outcomes
            .iter()
            .filter_map(|(_, found)| found.as_ref().ok()?.in_memory())
            .filter(|fragment| fragment.is_intact());
        let fragments: Vec<_> = whole.cloned().collect();
        let bytes: u64 = fragments
            .iter()
            .map(|fragment| payload_room(fragment.payload.len()) as u64)
            .sum();
        if bytes == 0 {
            return None;
        }
        let allocation = device.allocate(bytes, false)?;
        self.banking.in_flight.push(Box::pin(async move {
            BankCompletion::Buffered(id, allocation.fill(&fragments).await.unwrap_or_default())
        }));
        Some(())
    }

    /// Drops the reads and viewers that have ended, and sheds the viewers that an overloaded disk
    /// cannot keep.
    pub(super) fn review_viewers(&mut self, now: MonoTime) {
        for (id, _) in self
            .reads
            .all
            .extract_if(.., |_, read| read.outcomes.is_closed())
        {
            self.rounds.set(JobKey::Read(id), None);
        }
        let has_left =
            |pushes: &[Weak<AdmittedPush>]| pushes.iter().all(|push| push.strong_count() == 0);
        for (grant, _) in self.reads.viewers.extract_if(|_, pushes| has_left(pushes)) {
            self.rounds.set_viewer(grant, None);
        }
        for grant in self.rounds.review(now) {
            let pushes = self.reads.viewers.remove(&grant).unwrap_or_default();
            for push in pushes.iter().filter_map(Weak::upgrade) {
                push.shed.cancel();
            }
            self.status.send_modify(|status| {
                status.load.shed_viewers += 1;
                status.load.overloaded_at = Some(now);
            });
        }
    }
}
