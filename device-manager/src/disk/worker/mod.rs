//! The loop of a disk's thread: takes in commands, and does the IO that its rounds pick.

#[cfg(test)]
mod bank_tests;
mod banking;
mod blobs;
mod cache;
mod chores;
mod listings;
mod overwrite;
mod reads;
mod scrub;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use stagger_model::WallTime;
use stagger_model::sched::rounds::{Rounds, Turn, Work};
use stagger_model::sched::timing::{Moment, REVIEW_INTERVAL};
use stagger_rpc::{instant_of, moment};
use tokio::sync::{mpsc, watch};
use tonic::Status;

use super::{Blocks, Command, Condition, Places, Query};
use crate::Error;
use crate::bank::Pool;
use crate::device::{Device, Metered};
use crate::store::{RunId, Store};

/// A disk is set aside if two turns take longer than the first, within the second.
const STALL: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(60));
/// Or if it misses a deadline while it is this many times slower than its profile.
const HOPELESS: f64 = 8.0;
/// More ranges of cached blocks than a viewer books.
const MOST_CACHED: usize = 4096;

/// A job of the rounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Commit,
    Journal,
    Write(RunId),
    Surplus,
    Import,
    Repair,
    Read(u64),
    Listing,
    Blob,
    Scrub,
    Chores,
    Compact,
    Overwrite,
}

pub struct Worker<D> {
    store: Store<Metered<D>>,
    rounds: Rounds<Key>,
    condition: watch::Sender<Condition>,
    /// Commands that came during an IO, and need the store to themselves.
    deferred: VecDeque<Command>,
    writes: writes::Writes,
    reads: reads::Reads,
    listings: listings::Listings,
    /// What the retention clock showed at a moment. It goes on from there by monotonic time alone.
    retention_time: (WallTime, Moment),
    banking: banking::Banking,
    blobs: blobs::BlobQueue,
    cache: cache::Cache,
    chores: chores::Chores,
    overwriting: overwrite::Overwriting,
    scrub: scrub::Scrub,
    review_at: Moment,
    stopping: bool,
    pub is_read_only: bool,
    /// When a turn last took far too long.
    stalled_at: Option<Moment>,
}

impl<D: Device> Worker<D> {
    pub fn new(store: Store<Metered<D>>, pool: Pool, condition: watch::Sender<Condition>) -> Self {
        let (now, profile) = (moment(), store.device().profile().clone());
        condition.send_modify(|condition| condition.profile = Some(profile.clone()));
        let (deferred, writes, reads, cache, chores) = Default::default();
        let rounds = Rounds::new(profile, now);
        let mut worker = Self {
            retention_time: (store.time(), now),
            listings: Default::default(),
            store,
            rounds,
            condition,
            deferred,
            writes,
            reads,
            banking: banking::Banking::new(pool),
            blobs: blobs::BlobQueue::default(),
            cache,
            chores,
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

    /// Returns when told to stop, or with the error that has failed the disk.
    pub async fn run(mut self, commands: &mut mpsc::Receiver<Command>) -> Result<(), Error> {
        self.review_banks().await?;
        self.store.device().take_predicted();
        // The time between two IOs is the disk's too, unless it had nothing to do.
        let mut began = moment();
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
            self.take_errands();
            if self.review_at <= moment() {
                self.review_banks().await?;
                self.review(moment());
            }
            let now = moment();
            let mut wake_at = self.review_at;
            self.plan_blobs();
            if !self.is_read_only {
                wake_at = wake_at
                    .min(self.plan_banking(now))
                    .min(self.plan_writes(now));
                wake_at = wake_at.min(self.plan_overwriting(now));
                self.plan_chores(now);
                self.plan_scrub(now);
            }
            self.rounds.set(Key::Listing, self.listings.job());
            if self.take_errands() {
                continue;
            }
            let next = self
                .rounds
                .next(now)
                .and_then(|turn| Some((turn, self.rounds.job(turn.key)?.class)));
            if let Some((turn, class)) = next {
                match self.take_turn(turn, commands).await {
                    Err(Error::Full) => self.starve(turn.key),
                    outcome => outcome?,
                }
                let (predicted, ended) = (self.store.device().take_predicted(), moment());
                self.rounds.done(
                    class,
                    Work {
                        predicted,
                        began,
                        ended,
                    },
                );
                self.watch_for_stalls(began, ended);
            } else {
                tokio::select! {
                    command = commands.recv() => self.deferred.push_back(command.unwrap_or(Command::Stop)),
                    Some(done) = self.banking.errands.next() => self.errand_done(done),
                    () = tokio::time::sleep_until(instant_of(wake_at)) => {}
                }
            }
            began = moment();
        }
    }

    async fn take_turn(
        &mut self,
        turn: Turn<Key>,
        commands: &mut mpsc::Receiver<Command>,
    ) -> Result<(), Error> {
        let bytes = turn.bytes as usize;
        match turn.key {
            Key::Journal => self.journal().await,
            Key::Surplus => self.journal_surplus(turn.bytes).await,
            Key::Commit => self.commit().await,
            Key::Write(run) => self.write(Some(run), bytes).await,
            Key::Import => {
                self.write(self.store.next_import().map(|import| import.0), bytes)
                    .await
            }
            Key::Repair => {
                self.write(self.store.next_repair().map(|repair| repair.0), bytes)
                    .await
            }
            Key::Scrub => {
                self.scrub(bytes).await;
                Ok(())
            }
            Key::Listing => {
                self.listings.read(&mut self.store).await;
                Ok(())
            }
            Key::Blob => self.serve_blob().await,
            Key::Chores => self.do_chores().await,
            Key::Compact => self.compact(turn.bytes).await,
            Key::Overwrite => self.overwrite(turn.bytes).await,
            Key::Read(id) => {
                self.read(id, bytes, commands).await;
                Ok(())
            }
        }
    }

    async fn accept(&mut self, command: Command) -> Result<(), Error> {
        match command {
            Command::Put { .. } | Command::Orders(_) | Command::DropStrand { .. }
                if self.is_read_only => {}
            Command::Put {
                strand,
                fragments,
                route,
                room,
                reply,
            } => self.accept_put(strand, fragments, route, room, reply),
            Command::Read(request) if self.is_of_stream(&request.blocks) => {
                self.accept_read(request).await
            }

            Command::Index { blocks, reply } => {
                let found = match self.is_of_stream(&blocks) {
                    true => self.store.index(blocks.strand, blocks.range).await,
                    false => Vec::new(),
                };
                drop(reply.send(Ok(found)));
            }
            Command::Query(query) => answer(query, &self.store, &self.cache, &mut self.listings),
            Command::Orders(orders) => self.accept_orders(orders).await?,
            Command::Blob(command) => self.accept_blob(command),
            Command::Damaged(strand, block) => self.found_damage(strand, block),
            Command::Excuse(blocks) if self.is_of_stream(&blocks) => {
                self.store.excuse(blocks.strand, blocks.range)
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
                let changed = || Status::aborted("the strand, or where it belongs, has changed");
                drop(reply.send(is_gone.then_some(()).ok_or_else(changed)));
            }
            Command::Read(_) | Command::Excuse(_) => {}
            Command::Stop => self.stopping = true,
        }
        Ok(())
    }

    fn watch_for_stalls(&mut self, began: Moment, ended: Moment) {
        if ended - began > STALL.0
            && self
                .stalled_at
                .replace(ended)
                .is_some_and(|last| began < last + STALL.1)
        {
            self.condition
                .send_modify(|condition| condition.set_aside_at = Some(ended));
        }
    }

    fn is_of_stream(&self, blocks: &Blocks) -> bool {
        self.store
            .strand(blocks.strand)
            .is_none_or(|strand| strand.take.stream == blocks.stream)
    }

    fn review(&mut self, now: Moment) {
        self.review_at = now + REVIEW_INTERVAL;
        self.follow_retention_clock();
        self.review_viewers(now);
        self.cache
            .weed(now, |strand, block| self.store.holds(strand, block));
        self.publish();
    }

    fn follow_retention_clock(&mut self) {
        let (time, at) = self.retention_time;
        self.store.set_time(time + moment().saturating_sub(at));
    }

    fn publish(&mut self) {
        self.condition.send_modify(|condition| {
            condition.unmended_blocks = self.store.count_unmended();
            condition.capacity_bytes = self.store.geometry().capacity();
            // The catalog's copies are in the room that is set aside, and are no footage.
            condition.used_bytes = self.store.used_bytes() - self.store.blob_bytes();
            condition.spare_bytes = self.store.spare_bytes();
            condition.slowdown = self.rounds.usage().slowdown();
            condition.used_time = self.rounds.usage().busy();
            condition.cache_tally = self.cache.tally;
            condition.journal_home = self.store.journal_home();
            condition.backlog = (self.rounds.backlog(moment()), stagger_rpc::now());
        });
    }

    fn count_missed(&self, deadlines: usize) {
        if deadlines > 0 {
            self.condition.send_modify(|condition| {
                condition.missed_deadlines += deadlines as u64;
                condition.overloaded_at = Some(moment());
                if condition.slowdown >= HOPELESS {
                    condition.set_aside_at = Some(moment());
                }
            });
        }
    }
}

fn answer(
    query: Query,
    store: &Store<impl Device>,
    cache: &cache::Cache,
    listings: &mut listings::Listings,
) {
    match query {
        Query::Inventory { first, reply } => drop(reply.send(Ok(store.inventory(first)))),
        Query::Strand { strand, reply } => drop(reply.send(Ok(store.strand(strand).cloned()))),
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
            let strands = places
                .chunk_by(|a, b| a.strand == b.strand)
                .map(|extents| extents[0].strand);
            let cached = strands.flat_map(|strand| {
                cache
                    .promise(strand, from, to)
                    .into_iter()
                    .map(move |blocks| (strand, blocks))
            });
            let cached = cached.take(MOST_CACHED).collect();
            drop(reply.send(Ok(Places {
                extents: places,
                cached,
            })));
        }
    }
}
