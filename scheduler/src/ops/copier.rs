//! The leader's task that keeps the catalog's copies and the tombstones on the disks up to date.
//!
//! The task owns the [`Copier`]. A disk that fails is skipped for
//! a while. A round that fails is reported in the status, and tried again.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use stagger_model::DiskId;
use stagger_rpc::blobs::SharedBlobDisk;
use stagger_rpc::failure_log::FailureLog;
use stagger_rpc::lock;
use tokio::time::{Instant, timeout};

use super::copying::learn;
use super::leadership::Leadership;
use crate::copies::files::{CopyFiles, CopyLocations, CopyRecord};
use crate::copies::holders::{Candidate, choose};
use crate::copies::key::CopyKey;
use crate::copies::manifest::{CopyHolder, Version};
use crate::copies::tombstones::DiskTombstones;
use crate::copies::tracking::{Tracker, Urgency};
use crate::copies::writer::{Target, Writer, Written, remove_copy};
use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::membership::Service;
use crate::core::plans::catch_up::begin_catch_up;
use crate::core::plans::tokens::change_trust;
use crate::core::plans::tombstones::disks_lacking_tombstones;
use crate::core::request::{Plan, Scope};
use crate::core::state::State;
use crate::core::txn::Txn;
use crate::records::{Record, StaleCause, Tombstone};
use crate::status::view::CopyReport;
use crate::store::loading::load;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Minimum time between rounds for routine changes.
const MIN_ROUTINE_INTERVAL: Duration = Duration::from_secs(5);
/// Maximum time between rounds, even if nothing changes.
const MAX_INTERVAL: Duration = Duration::from_secs(60);
/// After an urgent change, the copier pauses for this multiple of the time that its last round
/// took, to limit its use of the disks.
const URGENT_PAUSE_FACTOR: u32 = 4;
/// The multiple of the last round's time that the copier pauses for after a routine change.
const ROUTINE_PAUSE_FACTOR: u32 = 40;
/// How long a disk that has failed is skipped.
const RETRY_DELAY: Duration = Duration::from_secs(10);
const CONCURRENT_DISKS: usize = 32;

/// Writes the catalog's copies in rounds.
pub struct Copier {
    leadership: Arc<Leadership>,
    tracker: Arc<Tracker>,
    files: CopyFiles,
    /// The stored record of the copies, and their writer; `None` until the first round.
    copies: Option<(CopyRecord, Writer)>,
    /// When and why each disk last failed to take a copy.
    failures: BTreeMap<DiskId, (Instant, String)>,
    /// The disks that are known to have no copy.
    cleared: HashSet<DiskId>,
    /// The disks that could be reached in the last round.
    reachable: Vec<DiskId>,
}

impl Copier {
    pub fn new(leadership: Arc<Leadership>, tracker: Arc<Tracker>, files: CopyFiles) -> Self {
        Self {
            leadership,
            tracker,
            files,
            copies: None,
            failures: BTreeMap::new(),
            cleared: HashSet::new(),
            reachable: Vec::new(),
        }
    }

    /// Runs until the task is aborted.
    pub async fn run(self) {
        tokio::join!(
            spread_tombstones(self.leadership.clone(), self.tracker.clone()),
            self.keep_copies()
        );
    }

    async fn keep_copies(mut self) {
        const WHAT: &str = "copying the catalog to the disks";
        let mut failure_log = FailureLog::default();
        let mut checks_pieces = false;
        let mut checked_at = Instant::now();
        loop {
            let flushes = *self.tracker.flushes_requested.borrow();
            let began = Instant::now();
            let report = self
                .round(checks_pieces)
                .await
                .unwrap_or_else(|error| CopyReport {
                    problem: Some(format!("the catalog is not copied: {error}")),
                    notice: None,
                });
            match &report.problem {
                Some(problem) => failure_log.failed(WHAT, problem),
                None => failure_log.succeeded(WHAT),
            }
            let has_problem = report.problem.is_some();
            lock(&self.leadership.observed).copies = report;
            self.tracker.flushes_done.send_replace(flushes);
            self.await_next_round(began.elapsed(), flushes, has_problem)
                .await;
            checks_pieces = checked_at.elapsed() >= MAX_INTERVAL;
            if checks_pieces {
                checked_at = Instant::now();
            }
        }
    }

    /// Waits until the next round is due. The last round `took` so long, and served the flush
    /// requests up to number `flushes`.
    async fn await_next_round(&self, took: Duration, flushes: u64, has_problem: bool) {
        let since = Instant::now();
        let mut asked = self.tracker.flushes_requested.subscribe();
        loop {
            if timeout(POLL_INTERVAL, asked.wait_for(|&asked| asked > flushes))
                .await
                .is_ok()
            {
                return;
            }
            let reachable = self.leadership.core.with_state(|state, now| {
                Vec::from_iter(copy_targets(state, now).map(|(disk, _)| disk))
            });
            let has_other_disks = reachable
                .await
                .is_ok_and(|reachable| reachable != self.reachable);
            let must_retry = has_problem || !self.failures.is_empty();
            let interval = match self.tracker.urgency() {
                _ if has_other_disks => Duration::ZERO,
                Urgency::Urgent => (took * URGENT_PAUSE_FACTOR).min(MIN_ROUTINE_INTERVAL),
                Urgency::Unchanged if !must_retry => MAX_INTERVAL,
                _ => (took * ROUTINE_PAUSE_FACTOR).clamp(MIN_ROUTINE_INTERVAL, MAX_INTERVAL),
            };
            if since.elapsed() >= interval {
                return;
            }
        }
    }

    /// Chooses the holders, updates their copies, and removes copies from former holders.
    async fn round(&mut self, checks_pieces: bool) -> Result<CopyReport, Error> {
        let leadership = &*self.leadership;
        let (record, writer) = match &mut self.copies {
            Some(copies) => copies,
            none => none.insert(begin(leadership, &self.files).await?),
        };

        let disks = leadership
            .core
            .with_state(|state, now| {
                let described = copy_targets(state, now)
                    .map(|(disk, service)| (disk, (service.clone(), candidate(state, disk))));
                BTreeMap::from_iter(described)
            })
            .await?;
        let blob_disk = |disk: &DiskId| {
            let (service, _) = &disks[disk];
            Some((
                service.url.to_string(),
                leadership.blob_disk(*disk, service)?,
            ))
        };
        self.reachable = disks.keys().copied().collect();
        self.failures.retain(|disk, (failed_at, _)| {
            disks.contains_key(disk) && failed_at.elapsed() < RETRY_DELAY
        });
        self.cleared.retain(|disk| disks.contains_key(disk));
        let usable = self
            .reachable
            .iter()
            .filter(|disk| !self.failures.contains_key(disk));
        let current: Vec<_> = record
            .locations
            .holders
            .iter()
            .map(|each| each.disk)
            .collect();
        let candidates = usable
            .clone()
            .filter_map(|disk| disks[disk].1.clone())
            .collect();
        let chosen = choose(candidates, &current);
        let targets: Vec<_> = chosen.iter().filter_map(blob_disk).collect();
        let former = usable.filter(|disk| !chosen.contains(disk) && !self.cleared.contains(disk));
        let former: Vec<_> = former
            .filter_map(blob_disk)
            .take(CONCURRENT_DISKS)
            .collect();

        let mut report = CopyReport::default();
        if !targets.is_empty() {
            let round = Round {
                leadership,
                record,
                writer,
            };
            let written = round.write(&self.tracker, targets, checks_pieces).await?;
            self.cleared.retain(|disk| !chosen.contains(disk));
            if !written.holders.is_empty() {
                self.cleared.extend(clear(former).await);
                report.notice = (!written.is_complete).then(|| {
                    "the disks are too small for a copy of all of the audit log and the list of \
                     takes; keep backups with `stagger catalog backup`, or add a larger disk"
                        .into()
                });
            }
            for (disk, why) in written.failures {
                self.failures.insert(disk, (Instant::now(), why));
            }
        }
        if let Some((disk, (_, why))) = self.failures.first_key_value()
            && self.failures.len() == self.reachable.len()
        {
            report.problem = Some(format!(
                "no disk takes a copy of the catalog (disk {disk}: {why}); check the disks, or \
                 add one"
            ));
        }
        if let Err(error) = self.files.save(record.clone()).await {
            report.problem = Some(format!("the catalog's copies may not be found: {error}"));
        }
        Ok(report)
    }
}

/// Creates a key for the copies if the catalog has none, and makes the nodes accept its reading
/// token.
async fn begin(leadership: &Leadership, files: &CopyFiles) -> Result<(CopyRecord, Writer), Error> {
    let catalog = &*leadership.store;
    let cluster = leadership
        .core
        .with_state(|state, _| state.catalog.cluster().id)
        .await?;
    let record = match load::<CopyRecord>(catalog, "").await?.pop() {
        Some(record) => record,
        None => {
            // Reuse an existing key file, since an admin may have kept a copy of it.
            let key = files
                .read_key()
                .ok()
                .flatten()
                .unwrap_or_else(CopyKey::generate);
            let locations = CopyLocations {
                cluster,
                holders: Vec::new(),
                oldest_current: Version::default(),
            };
            let era = files
                .read_locations()
                .map_or(0, |old| old.oldest_current.era);
            let record = CopyRecord {
                key,
                era,
                locations,
            };
            catalog.commit(vec![record.put()]).await?;
            record
        }
    };
    let digest = Some(record.key.reading_token().digest());
    leadership
        .core
        .plan(move |state, attempt| {
            let mut txn = Txn::default();
            if state.catalog.cluster().recovery_digest != digest {
                attempt.claim(Scope::Cluster)?;
                change_trust(state, &mut txn, |cluster| {
                    cluster.recovery_digest.clone_from(&digest)
                });
            }
            Ok(Plan::commit(txn))
        })
        .await?;
    let writer = Writer::new(record.key.clone(), cluster);
    Ok((record, writer))
}

/// Removes old copies, which may name what has since been erased. Returns the disks that now have
/// none.
async fn clear(disks: Vec<(String, SharedBlobDisk)>) -> Vec<DiskId> {
    let clear_one = async |(_, disk): (String, SharedBlobDisk)| {
        remove_copy(&*disk)
            .await
            .unwrap_or(false)
            .then(|| disk.id())
    };
    join_all(disks.into_iter().map(clear_one))
        .await
        .into_iter()
        .flatten()
        .collect()
}

/// One update of the copies, and of the catalog's record of them.
struct Round<'a> {
    leadership: &'a Leadership,
    record: &'a mut CopyRecord,
    writer: &'a mut Writer,
}

impl Round<'_> {
    async fn write(
        mut self,
        tracker: &Tracker,
        disks: Vec<(String, SharedBlobDisk)>,
        checks_pieces: bool,
    ) -> Result<Written, Error> {
        let mut chosen = Vec::new();
        let mut inspections = Vec::new();
        for (url, disk) in disks {
            chosen.push(CopyHolder {
                disk: disk.id(),
                url: url.clone(),
            });
            inspections.push(Target::inspect(url, disk, &self.record.key, checks_pieces));
        }
        let targets = join_all(inspections).await;
        let newest = targets
            .iter()
            .filter_map(Target::version)
            .max()
            .unwrap_or_default();
        if self.writer.version.era == 0 || newest > self.writer.version {
            self.begin_era(newest).await?;
        }
        let written = self
            .writer
            .write(&*self.leadership.store, tracker, targets)
            .await?;

        let mut record = self.record.clone();
        let locations = &mut record.locations;
        if !written.holders.is_empty() && written.holders != locations.holders {
            locations.holders.clone_from(&written.holders);
            locations.oldest_current = written.version;
        } else if locations.holders.is_empty() {
            // Record holders even with no copy, so that a lost etcd is not mistaken for a cluster
            // with no disks.
            locations.holders = chosen;
        }
        self.save(record).await.map(|()| written)
    }

    /// Starts an era above all known ones. A disk with a later era than the catalog's shows that
    /// the catalog was rolled back, and starts a catch-up.
    async fn begin_era(&mut self, newest: Version) -> Result<(), Error> {
        if newest.era > self.record.era {
            self.leadership
                .core
                .plan(|_, _| Ok(begin_catch_up(StaleCause::Rollback)))
                .await?;
        }
        let era = self.record.era.max(newest.era) + 1;
        self.save(CopyRecord {
            era,
            ..self.record.clone()
        })
        .await?;
        self.writer.version = Version { era, count: 0 };
        Ok(())
    }

    /// Stores `record` if it has changed.
    async fn save(&mut self, record: CopyRecord) -> Result<(), Error> {
        if record != *self.record {
            self.leadership.store.commit(vec![record.put()]).await?;
            *self.record = record;
        }
        Ok(())
    }
}

/// Gives each disk the tombstones that it lacks, and the catalog those that only a disk has.
async fn spread_tombstones(leadership: Arc<Leadership>, tracker: Arc<Tracker>) {
    let mut flushes = tracker.flushes_requested.subscribe();
    let mut failed_at = HashMap::<DiskId, Instant>::new();
    loop {
        failed_at.retain(|_, failed_at| failed_at.elapsed() < RETRY_DELAY);
        let lacking = leadership.core.with_state(|state, _| {
            let in_service = |disk| Some((disk, state.membership.service(disk)?.clone()));
            (
                Vec::from_iter(disks_lacking_tombstones(state).filter_map(in_service)),
                state.catalog.tombstones().clone(),
            )
        });
        let (mut disks, wanted) = lacking.await.unwrap_or_default();
        disks.retain(|(disk, _)| !failed_at.contains_key(disk));
        let disks = disks
            .iter()
            .filter_map(|(disk, service)| leadership.blob_disk(*disk, service));
        let exchanges =
            Vec::from_iter(disks.map(|disk| exchange_tombstones(&leadership, disk, &wanted)));
        let mut outcomes = stream::iter(exchanges).buffer_unordered(CONCURRENT_DISKS);
        while let Some(outcome) = outcomes.next().await {
            if let Err((disk, why)) = outcome {
                tracing::warn!("disk {disk} has not been told what was erased or revoked: {why}");
                failed_at.insert(disk, Instant::now());
            }
        }
        let _ = timeout(POLL_INTERVAL, flushes.changed()).await;
    }
}

async fn exchange_tombstones(
    leadership: &Leadership,
    disk: SharedBlobDisk,
    wanted: &BTreeSet<Tombstone>,
) -> Result<(), (DiskId, Error)> {
    let id = disk.id();
    let count = wanted.len();
    let exchange = async {
        let on_disk = DiskTombstones::read(&*disk).await?;
        learn(
            leadership,
            on_disk.found.difference(wanted).copied().collect(),
        )
        .await?;
        on_disk.add(&*disk, wanted).await?;
        leadership
            .core
            .with_state(move |state, _| state.recovery.note_tombstones_stored(id, count))
            .await
    };
    exchange.await.map_err(|error| (id, error))
}

/// The disks that may be given a copy now. There are none while the catalog is stale, since the
/// disks' copies may be newer.
fn copy_targets(state: &State, now: Now) -> impl Iterator<Item = (DiskId, &Service)> {
    let may_copy = state.are_disks_known(now) && !state.recovery.is_stale();
    state
        .membership
        .disks_in_service()
        .take_while(move |_| may_copy)
}

fn candidate(state: &State, disk: DiskId) -> Option<Candidate> {
    Some(Candidate {
        disk,
        domain: state.disks().domain_of(disk)?.into(),
        capacity_bytes: state.catalog.disk(disk)?.capacity_bytes,
        is_leaving: state
            .catalog
            .arrangement()
            .decommission_cause(disk)
            .is_some(),
    })
}
