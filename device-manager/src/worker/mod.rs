//! A disk in service: its thread, the [`Disk`] handle that sends commands to that, and the loop.
//!
//! One [`Worker`] owns the disk's store, and does one IO at a time. Each pass of its loop takes in
//! commands, offers the work that is ready to the model's [`Rounds`] as jobs, and runs the job that
//! those pick. Each submodule with an `impl Worker` plans and runs one kind of job.
//!
//! A command that is refused gets a [`DiskError`]. An IO error while writing ends the worker, and
//! the thread then recovers the disk from its table and journal.

#[cfg(test)]
mod bank_tests;
mod banking;
mod blobs;
mod cache;
mod command;
mod error;
mod handle;
mod listings;
mod maintenance;
mod overwrite;
mod reads;
mod scrub;
mod status;
#[cfg(test)]
mod tests;
mod thread;
mod writes;

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use stagger_model::sched::rounds::{IoSlice, IoTiming, Rounds};
use stagger_model::sched::timing::REVIEW_INTERVAL;
use stagger_model::{MonoTime, WallTime};
use stagger_rpc::{instant_of, monotonic_now};
use tokio::sync::{mpsc, watch};

pub use self::command::{
    AdmittedPush, BlobCommand, Blocks, Command, Directives, Places, Query, ReadRequest, Reply,
    SharedRead, WriteClass,
};
pub use self::error::DiskError;
pub use self::handle::{Disk, OpenOutcome};
pub use self::status::DiskStatus;
use crate::bank::Pool;
use crate::device::{Device, Metered};
use crate::error::Error;
use crate::store::{RunId, Store};

/// A disk is quarantined if two jobs within [`STALL_WINDOW`] each take longer than this.
const STALL_THRESHOLD: Duration = Duration::from_secs(3);
const STALL_WINDOW: Duration = Duration::from_secs(60);
/// A disk is quarantined if it misses a deadline while it is this many times slower than its
/// profile.
const QUARANTINE_SLOWDOWN: f64 = 8.0;
/// The most ranges of cached blocks in one reply to [`Query::Places`]: more than a viewer books.
const MAX_CACHED_RANGES: usize = 4096;

/// Identifies a job in the disk's [`Rounds`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum JobKey {
    Commit,
    /// Journals live fragments.
    Journal,
    /// Writes a recorded run to its extent.
    Write(RunId),
    Backfill,
    Import,
    Repair,
    /// Goes on with the read that has this id.
    Read(u64),
    Listing,
    Blob,
    Scrub,
    Maintenance,
    Compact,
    Overwrite,
}

/// The state of an open disk. Its thread owns it, and drops it when the disk fails.
struct Worker<D> {
    store: Store<Metered<D>>,
    /// Orders the jobs that are ready by their class, deadline and place on the disk.
    rounds: Rounds<JobKey>,
    status: watch::Sender<DiskStatus>,
    /// Commands that have been received and not yet accepted. Those that arrive during a read wait
    /// here.
    deferred: VecDeque<Command>,
    writes: writes::Writes,
    reads: reads::Reads,
    listings: listings::Listings,
    /// The retention clock's time at some moment. It advances from there by monotonic time alone.
    retention_time: (WallTime, MonoTime),
    banking: banking::BankIo,
    blobs: blobs::BlobQueue,
    cache: cache::BankCache,
    maintenance: maintenance::Maintenance,
    overwriting: overwrite::Overwriting,
    scrub: scrub::Scrub,
    /// When [`Self::review`] is next due.
    review_at: MonoTime,
    stopping: bool,
    is_read_only: bool,
    /// When the last job ended that took longer than [`STALL_THRESHOLD`].
    stalled_at: Option<MonoTime>,
}

impl<D: Device> Worker<D> {
    fn new(store: Store<Metered<D>>, pool: Pool, status: watch::Sender<DiskStatus>) -> Self {
        let now = monotonic_now();
        let profile = store.device().profile().clone();
        status.send_modify(|status| status.identity.profile = Some(profile.clone()));
        let rounds = Rounds::new(profile, now);
        let mut worker = Self {
            retention_time: (store.time(), now),
            listings: Default::default(),
            store,
            rounds,
            status,
            deferred: VecDeque::new(),
            writes: Default::default(),
            reads: Default::default(),
            banking: banking::BankIo::new(pool),
            blobs: blobs::BlobQueue::default(),
            cache: Default::default(),
            maintenance: Default::default(),
            overwriting: Default::default(),
            scrub: scrub::Scrub::new(now),
            review_at: now,
            stopping: false,
            is_read_only: false,
            stalled_at: None,
        };
        worker.review(now);
        worker
    }

    /// Serves commands. Returns when told to stop, or with the error that has failed the disk.
    async fn run(mut self, commands: &mut mpsc::Receiver<Command>) -> Result<(), Error> {
        self.review_banks().await?;
        self.store.device().take_predicted();
        // The time between two IOs counts as busy too, unless the disk had nothing to do.
        let mut began = monotonic_now();
        loop {
            let waiting = (0..commands.len()).map_while(|_| commands.try_recv().ok());
            self.deferred.extend(waiting);
            while let Some(command) = self.deferred.pop_front() {
                self.accept(command).await?;
            }
            if self.stopping {
                return if self.is_read_only {
                    Ok(())
                } else {
                    self.write_everything().await
                };
            }
            self.poll_completions();
            if self.review_at <= monotonic_now() {
                self.review_banks().await?;
                self.review(monotonic_now());
            }
            let now = monotonic_now();
            let mut wake_at = self.review_at;
            self.plan_blobs();
            if !self.is_read_only {
                wake_at = wake_at
                    .min(self.plan_banking(now))
                    .min(self.plan_writes(now));
                wake_at = wake_at.min(self.plan_overwriting(now));
                self.plan_maintenance(now);
                self.plan_scrub(now);
            }
            self.rounds.set(JobKey::Listing, self.listings.job());
            if self.poll_completions() {
                continue;
            }
            let next = self
                .rounds
                .next(now)
                .and_then(|slice| Some((slice, self.rounds.job(slice.key)?.class)));
            if let Some((slice, class)) = next {
                match self.run_job(slice, commands).await {
                    Err(Error::Full) => self.pause_writes(slice.key),
                    outcome => outcome?,
                }
                let predicted = self.store.device().take_predicted();
                let ended = monotonic_now();
                self.rounds.done(
                    class,
                    IoTiming {
                        predicted,
                        began,
                        ended,
                    },
                );
                self.watch_for_stalls(began, ended);
            } else {
                tokio::select! {
                    command = commands.recv() => self.deferred.push_back(command.unwrap_or(Command::Stop)),
                    Some(done) = self.banking.in_flight.next() => self.on_completion(done),
                    () = tokio::time::sleep_until(instant_of(wake_at)) => {}
                }
            }
            began = monotonic_now();
        }
    }

    /// Runs one slice of a job, which moves at most the slice's bytes.
    async fn run_job(
        &mut self,
        slice: IoSlice<JobKey>,
        commands: &mut mpsc::Receiver<Command>,
    ) -> Result<(), Error> {
        let bytes = slice.bytes as usize;
        match slice.key {
            JobKey::Journal => self.journal().await,
            JobKey::Backfill => self.journal_backfill(slice.bytes).await,
            JobKey::Commit => self.commit().await,
            JobKey::Write(run) => self.write(Some(run), bytes).await,
            JobKey::Import => {
                let run = self.store.next_import().map(|(run, ..)| run);
                self.write(run, bytes).await
            }
            JobKey::Repair => {
                let run = self.store.next_repair().map(|(run, _)| run);
                self.write(run, bytes).await
            }
            JobKey::Scrub => {
                self.scrub(bytes).await;
                Ok(())
            }
            JobKey::Listing => {
                self.listings.read(&mut self.store).await;
                Ok(())
            }
            JobKey::Blob => self.serve_blob().await,
            JobKey::Maintenance => self.run_maintenance().await,
            JobKey::Compact => self.compact(slice.bytes).await,
            JobKey::Overwrite => self.overwrite(slice.bytes).await,
            JobKey::Read(id) => {
                self.read(id, bytes, commands).await;
                Ok(())
            }
        }
    }

    /// Answers a command, or queues the work that it needs. An error fails the disk.
    async fn accept(&mut self, command: Command) -> Result<(), Error> {
        match command {
            Command::Put { .. } | Command::Directives(_) | Command::DropStrand { .. }
                if self.is_read_only => {}
            Command::Put {
                strand,
                fragments,
                write_class,
                room,
                reply,
            } => self.accept_put(strand, fragments, write_class, room, reply),
            Command::Read(request) if self.is_of_stream(&request.blocks) => {
                self.accept_read(request).await
            }

            Command::Index { blocks, reply } => {
                let found = if self.is_of_stream(&blocks) {
                    self.store.index(blocks.strand, blocks.range).await
                } else {
                    Vec::new()
                };
                let _ = reply.send(Ok(found));
            }
            Command::Query(query) => answer(query, &self.store, &self.cache, &mut self.listings),
            Command::Directives(directives) => self.accept_directives(directives).await?,
            Command::Blob(command) => self.accept_blob(command),
            Command::Damaged(strand, block) => self.found_damage(strand, block),
            Command::DismissDamage(blocks) if self.is_of_stream(&blocks) => {
                self.store.dismiss_damage(blocks.strand, blocks.range)
            }
            Command::DropStrand {
                blocks,
                seen,
                epoch,
                revision,
                newest,
                reply,
            } => {
                let is_allowed = self.is_of_stream(&blocks)
                    && newest.load(Ordering::SeqCst) <= epoch
                    && self.store.revision(blocks.stream) <= revision;
                let is_gone = is_allowed && self.store.drop_strand(blocks.strand, &seen).await?;
                let _ = reply.send(is_gone.then_some(()).ok_or(DiskError::StrandChanged));
            }
            Command::Read(_) | Command::DismissDamage(_) => {}
            Command::Stop => self.stopping = true,
        }
        Ok(())
    }

    /// Quarantines the disk if the job that has just ended is its second stall in a short time.
    fn watch_for_stalls(&mut self, began: MonoTime, ended: MonoTime) {
        if ended - began <= STALL_THRESHOLD {
            return;
        }
        let previous = self.stalled_at.replace(ended);
        if previous.is_some_and(|previous| began < previous + STALL_WINDOW) {
            self.status
                .send_modify(|status| status.load.quarantined_at = Some(ended));
        }
    }

    /// Whether the strand of `blocks` belongs to the stream that the ticket covers, or is not on
    /// this disk.
    fn is_of_stream(&self, blocks: &Blocks) -> bool {
        self.store
            .strand(blocks.strand)
            .is_none_or(|strand| strand.take.stream == blocks.stream)
    }

    /// The periodic housekeeping that needs no IO: sheds viewers, evicts from the cache and
    /// publishes the status.
    fn review(&mut self, now: MonoTime) {
        self.review_at = now + REVIEW_INTERVAL;
        self.follow_retention_clock();
        self.review_viewers(now);
        self.cache
            .evict(now, |strand, block| self.store.holds(strand, block));
        self.publish();
    }

    /// Gives the store the present time of the retention clock.
    fn follow_retention_clock(&mut self) {
        let (time, at) = self.retention_time;
        self.store
            .set_time(time + monotonic_now().saturating_sub(at));
    }

    /// Updates the disk's status with its space and load.
    fn publish(&mut self) {
        self.status.send_modify(|status| {
            status.damage.unrepaired_blocks = self.store.count_unrepaired();
            status.space.capacity_bytes = self.store.geometry().capacity();
            // The catalog's copies are in the room that is set aside, and are no footage.
            status.space.used_bytes = self.store.used_bytes() - self.store.blob_bytes();
            status.space.spare_bytes = self.store.spare_bytes();
            status.load.slowdown = self.rounds.usage().slowdown();
            status.load.used_time = self.rounds.usage().busy();
            status.load.cache_tally = self.cache.tally;
            status.space.journal_home = self.store.journal_home();
            status.load.backlog = self.rounds.backlog(monotonic_now());
            status.load.backlog_at = stagger_rpc::now();
        });
    }

    /// Counts missed deadlines, and quarantines a disk that is also far slower than its profile.
    fn count_missed(&self, deadlines: usize) {
        if deadlines > 0 {
            self.status.send_modify(|status| {
                status.load.missed_deadlines += deadlines as u64;
                status.load.overloaded_at = Some(monotonic_now());
                if status.load.slowdown >= QUARANTINE_SLOWDOWN {
                    status.load.quarantined_at = Some(monotonic_now());
                }
            });
        }
    }
}

/// Answers a query. It is a free function so that it can run while a read has the store borrowed.
fn answer(
    query: Query,
    store: &Store<impl Device>,
    cache: &cache::BankCache,
    listings: &mut listings::Listings,
) {
    match query {
        Query::Inventory { first, reply } => {
            let _ = reply.send(Ok(store.inventory(first)));
        }
        Query::Strand { strand, reply } => {
            let _ = reply.send(Ok(store.strand(strand).cloned()));
        }
        Query::Holdings {
            stream,
            starts,
            first,
            reply,
        } => {
            let listing = store.begin_listing(stream, starts, first);
            listings.answer(
                listings::Request {
                    stream,
                    listing,
                    reply,
                },
                store,
            );
        }
        Query::Places {
            stream,
            from,
            to,
            reply,
        } => {
            let places = store.places(stream, from, to);
            let mut cached = Vec::new();
            for extents in places.chunk_by(|a, b| a.strand == b.strand) {
                let left = MAX_CACHED_RANGES - cached.len();
                if left == 0 {
                    break;
                }
                let strand = extents[0].strand;
                let ranges = cache.promise(strand, from, to).into_iter().take(left);
                cached.extend(ranges.map(|blocks| (strand, blocks)));
            }
            let _ = reply.send(Ok(Places {
                extents: places,
                cached,
            }));
        }
    }
}
