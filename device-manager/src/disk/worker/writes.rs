//! The worker's writing: the journal, runs, imports and commits.

mod queue;

use std::sync::Arc;
use std::time::Duration;

use stagger_model::device::profile::Place;
use stagger_model::lifecycle::allowance::{PUT_OVERHEAD, RoomGrant};
use stagger_model::lifecycle::deletion::Claimant;
use stagger_model::sched::rounds::{Class, Job};
use stagger_model::sched::timing::{
    COMMIT_INTERVAL, JOURNAL_DEADLINE, JOURNAL_INTERVAL, Moment, WRITE_PATIENCE,
};
use stagger_model::types::units::{MIB, show_size};
use stagger_model::{BlockNumber, Strand, StreamId};
use stagger_rpc::{moment, moment_of};
use tokio::time::Instant;
use tonic::Status;

use self::queue::PutQueue;
use super::{Key, Worker};
use crate::Error;
use crate::device::Device;
use crate::disk::{Reply, Route};
use crate::store::{Arrival, Fragment, RunId, Writing};

/// Fragments beyond this are refused until those before them are written.
const MOST_WAITING_BYTES: u64 = 256 * MIB;

/// Imports are committed when no more than one part in so many is still to be written.
const LAST_PART: u64 = 8;

const STARVED: Duration = Duration::from_secs(2);

/// The longest that a run which has become ready goes unnoticed while others are being written.
const REPLAN_INTERVAL: Duration = Duration::from_millis(50);

pub struct Put {
    pub strand: Arc<Strand>,
    pub fragments: Vec<Fragment>,
    came: Moment,
    reply: Reply<()>,
}

struct Imported {
    run: RunId,
    bytes: u64,
    route: Route,
    reply: Reply<()>,
}

fn bytes_of<'a>(imports: impl Iterator<Item = &'a Imported>) -> u64 {
    imports.map(|import| import.bytes).sum()
}

pub fn size(fragments: &[Fragment]) -> u64 {
    fragments
        .iter()
        .map(|fragment| fragment.payload.len() as u64)
        .sum()
}

pub fn batch_of(puts: &[Put]) -> Vec<(Arc<Strand>, Fragment)> {
    puts.iter()
        .flat_map(|put| {
            put.fragments
                .iter()
                .map(|fragment| (put.strand.clone(), fragment.clone()))
        })
        .collect()
}

/// The recorded runs that the rounds were last given.
///
/// Finding those goes over every waiting run. Doing so before each IO would make the time to write
/// a backlog grow with the square of its length, so a plan serves until half of it is written.
#[derive(Default)]
struct RunPlan {
    planned: usize,
    written: usize,
    expires_at: Moment,
}

impl RunPlan {
    fn is_current(&self, now: Moment) -> bool {
        self.written * 2 < self.planned && now < self.expires_at
    }
}

#[derive(Default)]
pub struct Writes {
    pub unjournalled: PutQueue,
    surplus: PutQueue,
    plan: RunPlan,
    /// Imported runs, which are acknowledged by the first commit after they are written.
    imported: Vec<Imported>,
    imported_bytes: u64,
    /// The store writes one piece at a time, so whichever write is picked goes on with this.
    writing: Option<Writing>,
    journal_at: Moment,
    commit_at: Moment,
    /// When best-effort writing last had a turn, and so went behind the exports that were waiting.
    import_at: Moment,
    repair_at: Moment,
    /// It found no room, and does not look again until then.
    starved_until: Moment,
}

impl Writes {
    fn waiting_bytes(&self, route: Route) -> u64 {
        match route {
            // The others must never crowd out what is live.
            Route::Live => self.unjournalled.bytes(),
            _ => self.unjournalled.bytes() + self.surplus.bytes() + self.imported_bytes,
        }
    }

    pub fn forget(&mut self, stream: StreamId) {
        self.unjournalled.forget(stream);
        self.surplus.forget(stream);
    }
}

impl<D: Device> Worker<D> {
    pub(super) fn accept_put(
        &mut self,
        strand: Arc<Strand>,
        fragments: Vec<Fragment>,
        route: Route,
        room: RoomGrant,
        reply: Reply<()>,
    ) {
        let checked = self.check(&strand, &fragments, route);
        if let Err(status) = checked.and_then(|()| self.charge(&strand, &fragments, route, room)) {
            drop(reply.send(Err(status)));
        } else if matches!(route, Route::Import | Route::Repair) {
            // With no fragments it is of no run, and so only waits for a commit.
            let first = fragments
                .first()
                .map_or(BlockNumber::LIMIT, |fragment| fragment.info.number);
            let run = (strand.id, strand.take.layout.run_of(first).start);
            let bytes = size(&fragments);
            self.writes.imported_bytes += bytes;
            self.writes.imported.push(Imported {
                run,
                bytes,
                route,
                reply,
            });
            let claimant = match (room, route) {
                (RoomGrant::AtRate(_), _) => Claimant::Live,
                (RoomGrant::Confirmed, Route::Repair) => Claimant::ConfirmedRepair,
                (RoomGrant::Confirmed, _) => Claimant::ConfirmedImport,
                (RoomGrant::Free | RoomGrant::Borrowed, _) => Claimant::Other,
            };
            for fragment in fragments {
                match route {
                    Route::Repair => {
                        self.store
                            .stage_repair(&strand, fragment, claimant, Instant::now())
                    }
                    _ => self
                        .store
                        .stage(&strand, fragment, claimant, Instant::now()),
                }
            }
        } else {
            let put = Put {
                strand,
                fragments,
                came: moment(),
                reply,
            };
            match route {
                Route::Live => self.writes.unjournalled.extend(self.banking.take(put)),
                // Never on a bank, which it would fill faster than the disk can empty it.
                _ => self.writes.surplus.push(put),
            }
        }
    }

    /// Counts fragments against their stream's allowance, unless they must wait.
    fn charge(
        &mut self,
        strand: &Strand,
        fragments: &[Fragment],
        route: Route,
        room: RoomGrant,
    ) -> Result<(), Status> {
        let Some((first, last)) = fragments.first().zip(fragments.last()) else {
            return Ok(());
        };
        let summaries: usize = fragments
            .iter()
            .map(|fragment| fragment.info.summary.len())
            .sum();
        let bytes = size(fragments) + summaries as u64 + PUT_OVERHEAD;
        match room {
            RoomGrant::AtRate(rate) => {
                let span = first.info.from..last.info.to;
                let arrival = Arrival {
                    strand,
                    span,
                    bytes,
                    rate,
                    can_wait: route == Route::Surplus,
                };
                let Err(why) = self.store.admit(&arrival, Instant::now()) else {
                    return Ok(());
                };
                let refused = Some((moment(), strand.take.stream, why));
                self.condition
                    .send_modify(|condition| condition.refused = refused);
                Err(Status::unavailable(why.to_string()))
            }
            RoomGrant::Borrowed => {
                self.store.add_debt(strand.take.stream, bytes);
                Ok(())
            }
            RoomGrant::Free | RoomGrant::Confirmed => Ok(()),
        }
    }

    /// Tells the senders of a run that is not live that the disk has no room for it.
    fn refuse(&mut self, run: RunId) {
        let why = "the disk is full, and this may not delete other footage";
        for refused in self
            .writes
            .imported
            .extract_if(.., |import| import.run == run)
        {
            self.writes.imported_bytes -= refused.bytes;
            let _ = refused.reply.send(Err(Status::resource_exhausted(why)));
        }
        self.publish();
    }

    fn check(&self, strand: &Strand, fragments: &[Fragment], route: Route) -> Result<(), Status> {
        let largest = self.store.geometry().largest_fragment();
        if self.is_removed(strand.take.stream) {
            Err(Status::not_found("the stream has been removed"))
        } else if self
            .store
            .strand(strand.id)
            .is_some_and(|known| **known != *strand)
        {
            Err(Status::invalid_argument("another take has this id"))
        } else if fragments
            .iter()
            .any(|fragment| fragment.payload.len() as u64 > largest)
        {
            let largest = show_size(largest);
            Err(Status::out_of_range(format!(
                "a second of this stream is over {largest}, the most that so small a disk takes; \
                 use a larger disk"
            )))
        } else if moment() < self.writes.starved_until {
            Err(Status::unavailable(Error::Full.to_string()))
        } else if self.writes.waiting_bytes(route) + self.banking.waiting_bytes()
            > MOST_WAITING_BYTES
        {
            Err(Status::unavailable(
                "the disk is too far behind with its writes",
            ))
        } else {
            Ok(())
        }
    }

    /// Held footage has all the room. What was acknowledged stays in the journal, and can be read.
    pub(super) fn starve(&mut self, failed: Key) {
        self.writes.starved_until = moment() + STARVED;
        self.rounds.set(failed, None);
        self.condition
            .send_modify(|condition| condition.starved_at = Some(moment()));
    }

    /// Gives the rounds the writes that are ready, and returns when another will be.
    pub(super) fn plan_writes(&mut self, now: Moment) -> Moment {
        if now < self.writes.starved_until {
            return self.writes.starved_until;
        }
        // The journal cannot go on until runs are written and committed, complete or not.
        let congested = self.store.is_congested();
        let (has_runs, mut wake_at) = self.plan_runs(now, congested);
        let store = &self.store;
        let writes = &self.writes;
        let mut is_time = |at: Moment| {
            wake_at = if at <= now { wake_at } else { wake_at.min(at) };
            at <= now
        };
        let job = |class, due| Job {
            class,
            place: Place(0.0),
            bytes: 0,
            due,
        };
        let has_journal =
            !writes.unjournalled.is_empty() && !congested && is_time(writes.journal_at);
        self.rounds.set(
            Key::Journal,
            has_journal.then(|| job(Class::Recording, writes.journal_at)),
        );

        // Only once what it brought before is written, so that its runs come no faster either.
        let has_surplus = !writes.surplus.is_empty() && !congested && !has_runs;
        self.rounds.set(
            Key::Surplus,
            has_surplus.then(|| Job {
                bytes: u64::MAX,
                ..job(Class::BestEffort, writes.import_at)
            }),
        );
        // Finding an import or a repair goes over the recorded runs too.
        let has_imports = !writes.imported.is_empty();
        let import = if has_imports {
            store.next_import()
        } else {
            None
        };
        let import = import.filter(|import| is_time(moment_of(import.2)));
        let import = import.map(|(run, bytes, _)| Job {
            place: store.append_place(run.0),
            bytes,
            ..job(Class::BestEffort, writes.import_at)
        });
        self.rounds.set(Key::Import, import);
        let repair = if has_imports {
            store.next_repair()
        } else {
            None
        };
        let repair = repair.map(|(run, bytes)| Job {
            place: store.append_place(run.0),
            bytes,
            ..job(Class::Background, writes.repair_at)
        });
        self.rounds.set(Key::Repair, repair);

        let import_written = writes
            .imported
            .iter()
            .any(|import| !store.is_pending(import.run));
        // The disk then has the rest to write, while their senders hear of it and send more.
        let is_nearly_written = || {
            let imports = writes
                .imported
                .iter()
                .filter(|import| import.route == Route::Import);
            let left = imports
                .clone()
                .filter(|import| store.is_pending(import.run));
            bytes_of(left) * LAST_PART < bytes_of(imports)
        };
        let commit = if congested && (store.is_dirty() || !has_runs) {
            Some(job(Class::Recording, now))
        } else if (store.is_dirty() || import_written) && is_time(writes.commit_at) {
            let due = self
                .rounds
                .job(Key::Commit)
                .filter(|job| job.class == Class::Recording);
            Some(job(
                Class::Recording,
                due.map_or(now + WRITE_PATIENCE, |job| job.due),
            ))
        } else {
            // An import does not wait for a repair, which may have next to no time.
            let is_import = |written: &Imported| {
                written.route == Route::Import && !store.is_pending(written.run)
            };
            let is_repairing = repair.is_some() && !writes.imported.iter().any(is_import);
            (import_written && (import.is_none() || is_nearly_written()) && !is_repairing)
                .then(|| job(Class::BestEffort, writes.import_at))
        };
        self.rounds.set(Key::Commit, commit);
        wake_at
    }

    /// Gives the rounds the recorded runs that are ready. Returns whether there are any, and when to
    /// look again.
    fn plan_runs(&mut self, now: Moment, congested: bool) -> (bool, Moment) {
        if self.writes.plan.is_current(now) {
            return (true, self.writes.plan.expires_at);
        }
        let mut wake_at = Moment::MAX;
        let is_ready = |due| {
            let due = moment_of(due);
            if now < due {
                wake_at = wake_at.min(due);
            }
            congested || due <= now
        };
        let mut banked = Vec::new();
        let mut planned = 0;
        let mut planned_bytes = 0;
        for (run, bytes, ready) in self.store.recorded_runs(is_ready) {
            let due = if congested {
                now
            } else {
                moment_of(ready) + WRITE_PATIENCE
            };
            let place = self.store.append_place(run.0);
            let job = Job {
                class: Class::Recording,
                place,
                bytes,
                due,
            };
            if self.store.banked(run).next().is_some() {
                banked.push((run, job));
            } else {
                planned += 1;
                planned_bytes += bytes;
                self.rounds.set(Key::Write(run), Some(job));
            }
        }
        self.writes.plan = RunPlan {
            planned,
            written: 0,
            expires_at: now + REPLAN_INTERVAL,
        };
        let has_runs = planned > 0 || !banked.is_empty();
        self.fetch(banked, (planned, planned_bytes), now);
        (has_runs, wake_at)
    }

    pub(super) async fn journal(&mut self) -> Result<(), Error> {
        let puts = self
            .writes
            .unjournalled
            .take_batch(self.store.journal_batch_bytes());
        if self.writes.unjournalled.is_empty() {
            self.writes.journal_at = moment() + JOURNAL_INTERVAL;
        }
        self.store.journal(&batch_of(&puts), Instant::now()).await?;
        self.rounds.set(Key::Journal, None);
        self.acknowledge(puts);
        Ok(())
    }

    /// Of live puts that are durable.
    pub(super) fn acknowledge(&self, puts: Vec<Put>) {
        self.count_missed(
            puts.iter()
                .filter(|put| put.came + JOURNAL_DEADLINE < moment())
                .count(),
        );
        puts.into_iter()
            .for_each(|put| drop(put.reply.send(Ok(()))));
    }

    pub(super) async fn journal_surplus(&mut self, bytes: u64) -> Result<(), Error> {
        let puts = self
            .writes
            .surplus
            .take_batch(bytes.min(self.store.journal_batch_bytes()));
        self.writes.import_at = moment();
        self.store
            .journal_surplus(&batch_of(&puts), Instant::now())
            .await?;
        for put in puts {
            let _ = put.reply.send(Ok(()));
        }
        Ok(())
    }

    pub(super) async fn write(&mut self, run: Option<RunId>, bytes: usize) -> Result<(), Error> {
        let mut writing = match (self.writes.writing.take(), run) {
            (Some(writing), _) => writing,
            (None, Some(run)) => match self.store.begin_write(run).await {
                Err(Error::Full) if self.store.abandon(run) => {
                    self.refuse(run);
                    return Ok(());
                }
                writing => writing?,
            },
            (None, None) => return Ok(()),
        };
        if !self
            .store
            .continue_write(&mut writing, bytes, Instant::now())
            .await?
        {
            self.writes.writing = Some(writing);
        } else if self.rounds.job(Key::Write(writing.run)).is_some() {
            self.rounds.set(Key::Write(writing.run), None);
            self.writes.plan.written += 1;
        } else if writing.is_repair {
            self.writes.repair_at = moment();
        } else {
            self.writes.import_at = moment();
        }
        Ok(())
    }

    pub(super) async fn commit(&mut self) -> Result<(), Error> {
        self.writes.commit_at = moment() + COMMIT_INTERVAL;
        self.store.commit().await?;
        self.rounds.set(Key::Commit, None);
        self.publish();
        self.acknowledge_imports();
        Ok(())
    }

    fn acknowledge_imports(&mut self) {
        let written = self
            .writes
            .imported
            .extract_if(.., |import| !self.store.is_pending(import.run));
        for import in written {
            self.writes.imported_bytes -= import.bytes;
            let _ = import.reply.send(Ok(()));
        }
    }

    /// For a clean stop.
    pub(super) async fn write_everything(&mut self) -> Result<(), Error> {
        self.finish_errands().await;
        self.write(None, usize::MAX).await?;
        let surplus = self.writes.surplus.take_batch(u64::MAX);
        self.writes.unjournalled.extend(surplus);
        while !self.writes.unjournalled.is_empty() {
            self.journal().await?;
        }
        match self.store.drain(Instant::now()).await {
            Err(Error::Full) => self.store.commit().await?,
            outcome => outcome?,
        }
        self.acknowledge_imports();
        Ok(())
    }
}
