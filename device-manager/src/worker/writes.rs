//! The worker's writing: the journal, runs, imports and commits.
//!
//! A live put is acknowledged once it is in a journal, and an import or a repair once its run is
//! written and committed. When nothing on the disk may be deleted, writing pauses and puts are
//! refused. Any other write error fails the disk, and drops the puts that wait.

mod queue;

use std::sync::Arc;
use std::time::Duration;

use stagger_model::device::profile::DiskPosition;
use stagger_model::lifecycle::allowance::{PUT_OVERHEAD, SpaceGrant};
use stagger_model::lifecycle::deletion::Claimant;
use stagger_model::sched::rounds::{IoClass, Job};
use stagger_model::sched::timing::{
    COMMIT_INTERVAL, JOURNAL_DEADLINE, JOURNAL_INTERVAL, RUN_WRITE_TIMEOUT,
};
use stagger_model::types::units::MIB;
use stagger_model::{BlockNumber, MonoTime, Strand, StreamId};
use stagger_rpc::{monotonic_now, monotonic_time_of};
use tokio::time::Instant;

use self::queue::PutQueue;
use super::status::RefusedRecording;
use super::{DiskError, JobKey, Reply, Worker, WriteClass};
use crate::device::Device;
use crate::error::Error;
use crate::format::Fragment;
use crate::store::{Arrival, RunId, WriteCursor};

/// Puts are refused while more than this many bytes wait to be written.
const MAX_WAITING_BYTES: u64 = 256 * MIB;

/// Imports are committed early once the bytes still to be written are less than their total divided
/// by this.
const EARLY_COMMIT_DIVISOR: u64 = 8;

/// How long writing pauses after it has found no space.
const FULL_RETRY_DELAY: Duration = Duration::from_secs(2);

/// The longest that a run which has become ready goes unnoticed while others are being written.
const REPLAN_INTERVAL: Duration = Duration::from_millis(50);

/// Fragments of one run that wait for a journal, and the sender that waits for their
/// acknowledgement.
pub struct Put {
    pub strand: Arc<Strand>,
    pub fragments: Vec<Fragment>,
    arrived_at: MonoTime,
    reply: Reply<()>,
}

/// A put of an import or a repair, which is acknowledged after its run is written and committed.
struct Imported {
    run: RunId,
    bytes: u64,
    write_class: WriteClass,
    reply: Reply<()>,
}

fn bytes_of<'a>(imports: impl Iterator<Item = &'a Imported>) -> u64 {
    imports.map(|import| import.bytes).sum()
}

/// The total size of the fragments' payloads, in bytes.
pub fn size(fragments: &[Fragment]) -> u64 {
    fragments
        .iter()
        .map(|fragment| fragment.payload.len() as u64)
        .sum()
}

/// The fragments of `puts`, as the store's journal takes them.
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
    /// How many runs the plan has.
    planned: usize,
    /// How many runs have been written since.
    written: usize,
    expires_at: MonoTime,
}

impl RunPlan {
    fn is_current(&self, now: MonoTime) -> bool {
        self.written * 2 < self.planned && now < self.expires_at
    }
}

/// The puts that a worker has accepted and not yet acknowledged, and the timing of its writes.
#[derive(Default)]
pub struct Writes {
    /// The live puts that wait for the disk's own journal.
    pub unjournalled: PutQueue,
    backfill: PutQueue,
    plan: RunPlan,
    /// The puts of imports and repairs. The first commit after their runs are written acknowledges
    /// them.
    imported: Vec<Imported>,
    imported_bytes: u64,
    /// The write of a run to its extent that is partly done. The store does one at a time, so any
    /// write job continues this first.
    in_progress: Option<WriteCursor>,
    /// The earliest time for the next journal write.
    journal_at: MonoTime,
    /// When the next regular commit is due.
    commit_at: MonoTime,
    /// When an import or a backfill was last served. The next queues behind the exports that were
    /// waiting then.
    import_at: MonoTime,
    /// When a repair was last served.
    repair_at: MonoTime,
    /// A write found no space, so none is tried again before this time.
    paused_until: MonoTime,
}

impl Writes {
    /// The queued bytes that count against a new put of this class.
    fn waiting_bytes(&self, write_class: WriteClass) -> u64 {
        match write_class {
            // The other classes must never crowd out live recording.
            WriteClass::Live => self.unjournalled.bytes(),
            _ => self.unjournalled.bytes() + self.backfill.bytes() + self.imported_bytes,
        }
    }

    /// Drops the waiting puts of a stream that has been removed.
    pub fn forget(&mut self, stream: StreamId) {
        self.unjournalled.forget(stream);
        self.backfill.forget(stream);
    }
}

impl<D: Device> Worker<D> {
    /// Refuses a put, or queues it as its class requires.
    pub(super) fn accept_put(
        &mut self,
        strand: Arc<Strand>,
        fragments: Vec<Fragment>,
        write_class: WriteClass,
        room: SpaceGrant,
        reply: Reply<()>,
    ) {
        let checked = self.check(&strand, &fragments, write_class);
        if let Err(error) =
            checked.and_then(|()| self.charge(&strand, &fragments, write_class, room))
        {
            let _ = reply.send(Err(error));
        } else if matches!(write_class, WriteClass::Import | WriteClass::Repair) {
            // A put with no fragments belongs to no run, and so only waits for a commit.
            let first = fragments
                .first()
                .map_or(BlockNumber::LIMIT, |fragment| fragment.info.number);
            let run = (strand.id, strand.take.layout.run_of(first).start);
            let bytes = size(&fragments);
            self.writes.imported_bytes += bytes;
            self.writes.imported.push(Imported {
                run,
                bytes,
                write_class,
                reply,
            });
            let claimant = match (room, write_class) {
                (SpaceGrant::AtRate(_), _) => Claimant::Live,
                (SpaceGrant::Confirmed, WriteClass::Repair) => Claimant::ConfirmedRepair,
                (SpaceGrant::Confirmed, _) => Claimant::ConfirmedImport,
                (SpaceGrant::Free | SpaceGrant::Borrowed, _) => Claimant::Other,
            };
            for fragment in fragments {
                match write_class {
                    WriteClass::Repair => {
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
                arrived_at: monotonic_now(),
                reply,
            };
            match write_class {
                WriteClass::Live => self.writes.unjournalled.extend(self.banking.take(put)),
                // Never on a bank, which it would fill faster than the disk can empty it.
                _ => self.writes.backfill.push(put),
            }
        }
    }

    /// Counts fragments against their stream's allowance, or refuses them if it is throttled.
    fn charge(
        &mut self,
        strand: &Strand,
        fragments: &[Fragment],
        write_class: WriteClass,
        room: SpaceGrant,
    ) -> Result<(), DiskError> {
        let Some((first, last)) = fragments.first().zip(fragments.last()) else {
            return Ok(());
        };
        let summaries: usize = fragments
            .iter()
            .map(|fragment| fragment.info.summary.len())
            .sum();
        let bytes = size(fragments) + summaries as u64 + PUT_OVERHEAD;
        match room {
            SpaceGrant::AtRate(rate) => {
                let span = first.info.from..last.info.to;
                let arrival = Arrival {
                    strand,
                    span,
                    bytes,
                    rate,
                    can_wait: write_class == WriteClass::Backfill,
                    queued_bytes: self.writes.backfill.bytes() + self.writes.unjournalled.bytes(),
                };
                let Err(why) = self.store.admit(&arrival, Instant::now()) else {
                    return Ok(());
                };
                let refused = RefusedRecording {
                    at: monotonic_now(),
                    stream: strand.take.stream,
                    why,
                };
                self.status
                    .send_modify(|status| status.space.last_refusal = Some(refused));
                Err(DiskError::Throttled(why))
            }
            SpaceGrant::Borrowed => {
                self.store.add_debt(strand.take.stream, bytes);
                Ok(())
            }
            SpaceGrant::Free | SpaceGrant::Confirmed => Ok(()),
        }
    }

    /// Tells the senders of an imported or repaired run that the disk has no space for it.
    fn refuse(&mut self, run: RunId) {
        for refused in self
            .writes
            .imported
            .extract_if(.., |import| import.run == run)
        {
            self.writes.imported_bytes -= refused.bytes;
            let _ = refused.reply.send(Err(DiskError::NoFreeSpace));
        }
        self.publish();
    }

    /// Checks that the disk can take a put now.
    fn check(
        &self,
        strand: &Strand,
        fragments: &[Fragment],
        write_class: WriteClass,
    ) -> Result<(), DiskError> {
        let largest = self.store.geometry().largest_fragment();
        if self.is_removed(strand.take.stream) {
            Err(DiskError::StreamRemoved)
        } else if self
            .store
            .strand(strand.id)
            .is_some_and(|known| **known != *strand)
        {
            Err(DiskError::TakeIdInUse)
        } else if fragments
            .iter()
            .any(|fragment| fragment.payload.len() as u64 > largest)
        {
            Err(DiskError::FragmentTooLarge { max_bytes: largest })
        } else if monotonic_now() < self.writes.paused_until {
            Err(DiskError::Full)
        } else if self.writes.waiting_bytes(write_class) + self.banking.waiting_bytes()
            > MAX_WAITING_BYTES
        {
            Err(DiskError::WriteQueueFull)
        } else {
            Ok(())
        }
    }

    /// Pauses writing after the job `failed` found that held footage has all the space. What was
    /// acknowledged stays in the journal, and can be read.
    pub(super) fn pause_writes(&mut self, failed: JobKey) {
        self.writes.paused_until = monotonic_now() + FULL_RETRY_DELAY;
        self.rounds.set(failed, None);
        self.status
            .send_modify(|status| status.space.full_at = Some(monotonic_now()));
    }

    /// Offers the rounds the writes and the commit that are ready. Returns when another will be.
    pub(super) fn plan_writes(&mut self, now: MonoTime) -> MonoTime {
        if now < self.writes.paused_until {
            return self.writes.paused_until;
        }
        // The journal cannot go on until runs are written and committed, complete or not.
        let congested = self.store.is_congested();
        let (has_runs, mut wake_at) = self.plan_runs(now, congested);
        let store = &self.store;
        let writes = &self.writes;
        let mut is_time = |at: MonoTime| {
            wake_at = if at <= now { wake_at } else { wake_at.min(at) };
            at <= now
        };
        let job = |class, due| Job {
            class,
            place: DiskPosition(0.0),
            bytes: 0,
            due,
        };
        let has_journal =
            !writes.unjournalled.is_empty() && !congested && is_time(writes.journal_at);
        self.rounds.set(
            JobKey::Journal,
            has_journal.then(|| job(IoClass::Recording, writes.journal_at)),
        );

        // A backfill waits until no recorded run is ready, so that it cannot outpace the writing of
        // its own runs.
        let has_backfill = !writes.backfill.is_empty() && !congested && !has_runs;
        self.rounds.set(
            JobKey::Backfill,
            has_backfill.then(|| Job {
                bytes: u64::MAX,
                ..job(IoClass::BestEffort, writes.import_at)
            }),
        );
        // Finding an import or a repair goes over the recorded runs too.
        let has_imports = !writes.imported.is_empty();
        let import = if has_imports {
            store.next_import()
        } else {
            None
        };
        let import = import.filter(|&(_, _, ready_at)| is_time(monotonic_time_of(ready_at)));
        let import = import.map(|((strand, _), bytes, _)| Job {
            place: store.append_place(strand),
            bytes,
            ..job(IoClass::BestEffort, writes.import_at)
        });
        self.rounds.set(JobKey::Import, import);
        let repair = if has_imports {
            store.next_repair()
        } else {
            None
        };
        let repair = repair.map(|((strand, _), bytes)| Job {
            place: store.append_place(strand),
            bytes,
            ..job(IoClass::Background, writes.repair_at)
        });
        self.rounds.set(JobKey::Repair, repair);

        let import_written = writes
            .imported
            .iter()
            .any(|import| !store.is_pending(import.run));
        // Committing early leaves the disk the rest to write, while the senders get their replies
        // and send more.
        let is_nearly_written = || {
            let imports = writes
                .imported
                .iter()
                .filter(|import| import.write_class == WriteClass::Import);
            let left = imports
                .clone()
                .filter(|import| store.is_pending(import.run));
            bytes_of(left) * EARLY_COMMIT_DIVISOR < bytes_of(imports)
        };
        let commit = if congested && (store.is_dirty() || !has_runs) {
            Some(job(IoClass::Recording, now))
        } else if (store.is_dirty() || import_written) && is_time(writes.commit_at) {
            let due = self
                .rounds
                .job(JobKey::Commit)
                .filter(|job| job.class == IoClass::Recording);
            Some(job(
                IoClass::Recording,
                due.map_or(now + RUN_WRITE_TIMEOUT, |job| job.due),
            ))
        } else {
            // An import does not wait for a repair, which may have next to no time.
            let is_import = |written: &Imported| {
                written.write_class == WriteClass::Import && !store.is_pending(written.run)
            };
            let is_repairing = repair.is_some() && !writes.imported.iter().any(is_import);
            (import_written && (import.is_none() || is_nearly_written()) && !is_repairing)
                .then(|| job(IoClass::BestEffort, writes.import_at))
        };
        self.rounds.set(JobKey::Commit, commit);
        wake_at
    }

    /// Gives the rounds the recorded runs that are ready. Returns whether there are any, and when
    /// to look again.
    fn plan_runs(&mut self, now: MonoTime, congested: bool) -> (bool, MonoTime) {
        if self.writes.plan.is_current(now) {
            return (true, self.writes.plan.expires_at);
        }
        let mut wake_at = MonoTime::MAX;
        let is_ready = |due| {
            let due = monotonic_time_of(due);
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
                monotonic_time_of(ready) + RUN_WRITE_TIMEOUT
            };
            let (strand, _) = run;
            let place = self.store.append_place(strand);
            let job = Job {
                class: IoClass::Recording,
                place,
                bytes,
                due,
            };
            if self.store.banked(run).next().is_some() {
                banked.push((run, job));
            } else {
                planned += 1;
                planned_bytes += bytes;
                self.rounds.set(JobKey::Write(run), Some(job));
            }
        }
        self.writes.plan = RunPlan {
            planned,
            written: 0,
            expires_at: now + REPLAN_INTERVAL,
        };
        let has_runs = planned > 0 || !banked.is_empty();
        self.fetch(banked, planned, planned_bytes, now);
        (has_runs, wake_at)
    }

    /// Writes one batch of live puts to the disk's journal, and acknowledges them.
    pub(super) async fn journal(&mut self) -> Result<(), Error> {
        let puts = self
            .writes
            .unjournalled
            .take_batch(self.store.journal_batch_bytes());
        if self.writes.unjournalled.is_empty() {
            self.writes.journal_at = monotonic_now() + JOURNAL_INTERVAL;
        }
        self.store.journal(&batch_of(&puts), Instant::now()).await?;
        self.rounds.set(JobKey::Journal, None);
        self.acknowledge(puts);
        Ok(())
    }

    /// Acknowledges live puts that are now durable, and counts those that are late.
    pub(super) fn acknowledge(&self, puts: Vec<Put>) {
        self.count_missed(
            puts.iter()
                .filter(|put| put.arrived_at + JOURNAL_DEADLINE < monotonic_now())
                .count(),
        );
        for put in puts {
            let _ = put.reply.send(Ok(()));
        }
    }

    /// Journals and acknowledges about `bytes` of backfill puts.
    pub(super) async fn journal_backfill(&mut self, bytes: u64) -> Result<(), Error> {
        let puts = self
            .writes
            .backfill
            .take_batch(bytes.min(self.store.journal_batch_bytes()));
        self.writes.import_at = monotonic_now();
        self.store
            .journal_backfill(&batch_of(&puts), Instant::now())
            .await?;
        for put in puts {
            let _ = put.reply.send(Ok(()));
        }
        Ok(())
    }

    /// Writes up to `bytes` of the piece that is in progress, or else of `run`.
    pub(super) async fn write(&mut self, run: Option<RunId>, bytes: usize) -> Result<(), Error> {
        let mut cursor = match (self.writes.in_progress.take(), run) {
            (Some(cursor), _) => cursor,
            (None, Some(run)) => match self.store.begin_write(run).await {
                Err(Error::Full) if self.store.abandon(run) => {
                    self.refuse(run);
                    return Ok(());
                }
                cursor => cursor?,
            },
            (None, None) => return Ok(()),
        };
        if !self
            .store
            .continue_write(&mut cursor, bytes, Instant::now())
            .await?
        {
            self.writes.in_progress = Some(cursor);
        } else if self.rounds.job(JobKey::Write(cursor.run)).is_some() {
            self.rounds.set(JobKey::Write(cursor.run), None);
            self.writes.plan.written += 1;
        } else if cursor.is_repair {
            self.writes.repair_at = monotonic_now();
        } else {
            self.writes.import_at = monotonic_now();
        }
        Ok(())
    }

    /// Commits the store, and acknowledges the imports and repairs that this makes durable.
    pub(super) async fn commit(&mut self) -> Result<(), Error> {
        self.writes.commit_at = monotonic_now() + COMMIT_INTERVAL;
        self.store.commit().await?;
        self.rounds.set(JobKey::Commit, None);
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

    /// Writes out all that is queued or pending, for a clean stop. On a full disk, runs stay in the
    /// journal.
    pub(super) async fn write_everything(&mut self) -> Result<(), Error> {
        self.finish_in_flight().await;
        self.write(None, usize::MAX).await?;
        let backfill = self.writes.backfill.take_batch(u64::MAX);
        self.writes.unjournalled.extend(backfill);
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
