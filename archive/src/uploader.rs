//! Goes round the streams, copying what their rules want archived and deleting what has expired.
//!
//! One task in a gateway owns the [`Uploader`]. The order of steps keeps the catalog from listing
//! what the archive lacks: an object is written and verified, then listed in the archive, and then
//! in the catalog. So a pass can start anew at any time. A pass that fails is reported to the
//! scheduler, and is repeated after a growing delay.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use futures::StreamExt;
use stagger_blocks::{ErrorKind, StreamBlocks};
use stagger_model::footage::coverage::BlockRange;
use stagger_model::lifecycle::archive::{ArchiveCandidate, TARGET_OBJECT_BYTES, union};
use stagger_model::types::ranges::difference;
use stagger_model::{BlockNumber, GapReason, StreamId, Take, WallTime};
use stagger_node::join::Member;
use stagger_proto::v1;
use stagger_rpc::failure_log::FailureLog;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use stagger_rpc::{call, lock};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::gc::GarbageCollector;
use crate::{Archive, Error};

/// The minimum pause between passes that leave nothing to do.
const PASS_INTERVAL: Duration = Duration::from_secs(2);
/// After a failure, the pause between passes doubles up to this.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(60);
/// A stream with a long backlog gives way to the others after this many objects.
const MAX_OBJECTS_PER_PASS: usize = 8;
/// How many runs are read from the disks at once.
const MAX_CONCURRENT_READS: usize = 4;
/// How often the archive is probed, so that a hang shows during a long upload or pause too.
const PROBE_INTERVAL: Duration = Duration::from_secs(15);

/// The state that lasts from one pass over the streams to the next.
struct Uploader<'a> {
    archive: &'a Archive,
    /// What the next report tells the scheduler.
    report: &'a Mutex<v1::ArchiveReport>,
    /// The id of the archive that was last found at the location, or 0.
    id: u64,
    /// The revision of each stream's rules that the archive has.
    rule_revisions: HashMap<StreamId, u64>,
    member: &'a Member,
    gc: GarbageCollector,
    /// The time that the current pass has spent in locating streams and querying disks.
    scan_time: Duration,
    /// Whether the current pass has left work, so that the next should start at once.
    has_more: bool,
}

/// Reports to the scheduler and follows its orders, until the future is dropped.
pub async fn run(archive: Archive, member: Member) {
    let location = archive.store.location.to_string();
    let report = Mutex::new(v1::ArchiveReport {
        node: Some(member.report()),
        location,
        is_encrypted: archive.store.is_encrypted(),
        ..Default::default()
    });
    let (sender, mut orders) = watch::channel(v1::ArchiveOrders::default());
    let reporting = async {
        let mut failure_log = FailureLog::default();
        loop {
            let mut current = lock(&report).clone();
            match archive.store.stall() {
                Some(stall) => {
                    failure_log.failed("waiting for the archive", &stall.0);
                    current.problem = stall.0;
                }
                None => failure_log = FailureLog::default(),
            }
            // A failure is not logged here, as the heartbeat already reports a missing scheduler.
            if let Ok(new_orders) =
                call!(archive.cluster.scheduler(), report_archive, current).await
            {
                let _ = sender.send(new_orders);
            }
            sleep(HEARTBEAT_INTERVAL).await;
        }
    };
    let working = async {
        let mut uploader = Uploader {
            archive: &archive,
            report: &report,
            id: 0,
            rule_revisions: HashMap::new(),
            member: &member,
            gc: GarbageCollector::default(),
            scan_time: Duration::ZERO,
            has_more: false,
        };
        let mut failure_log = FailureLog::default();
        let mut back_off = PASS_INTERVAL;
        while orders.changed().await.is_ok() {
            let current = orders.borrow_and_update().clone();
            let problem = uploader.pass(&current).await.err();
            match &problem {
                Some(problem) => failure_log.failed("the archive", &problem.0),
                None => failure_log.succeeded("the archive"),
            }
            back_off = if problem.is_some() {
                (back_off * 2).min(MAX_RETRY_DELAY)
            } else {
                PASS_INTERVAL
            };
            lock(&report).problem = problem.map(|problem| problem.0).unwrap_or_default();
            // Scans must take a small part of the time, however many streams there are.
            if !uploader.has_more || back_off > PASS_INTERVAL {
                sleep(back_off.max(uploader.scan_time * 20)).await;
            }
        }
    };
    let probing = async {
        let mut next_at = Instant::now();
        loop {
            next_at = Instant::now().max(next_at + PROBE_INTERVAL);
            sleep_until(next_at).await;
            archive.store.probe().await;
        }
    };
    tokio::join!(reporting, working, probing);
}

impl Uploader<'_> {
    /// Makes one pass over the streams in `orders`. It goes on past a stream that fails, and
    /// returns the first error.
    async fn pass(&mut self, orders: &v1::ArchiveOrders) -> Result<(), Error> {
        self.scan_time = Duration::ZERO;
        self.has_more = false;
        let id = self.archive.store.identify(orders.archive == 0).await;
        lock(self.report).archive = id.clone().unwrap_or(0);
        let id = id?;
        if id != self.id {
            self.id = id;
            // The orders and all that is known may be of another archive.
            self.rule_revisions.clear();
            self.gc = GarbageCollector::default();
            lock(self.report).streams.clear();
            return Ok(());
        }
        lock(self.report)
            .erased
            .retain(|stream| orders.erase.contains(stream));
        let ordered: HashSet<_> = orders.streams.iter().collect();
        lock(self.report)
            .streams
            .retain(|progress| ordered.contains(&progress.id));
        if !orders.erase.is_empty() || !orders.streams.is_empty() {
            let auth_config = self
                .member
                .keyring
                .auth_config()
                .map_err(|status| Error(status.message().into()))?;
            self.archive.store.claim(&auth_config).await?;
        }
        // Deleting comes first, as it may be what a full archive needs. If it is refused, copying
        // goes on.
        let mut outcome = self.gc.delete_unlisted(self.archive).await;
        for &stream in &orders.erase {
            let erased = self.archive.store.erase(StreamId(stream)).await;
            lock(self.report)
                .erased
                .extend(erased.is_ok().then_some(stream));
            outcome = outcome.and(erased);
        }
        for &stream in &orders.streams {
            outcome = outcome.and(self.process_stream(StreamId(stream)).await);
        }
        outcome
    }

    /// Brings the archive up to date for `stream`: its rules, then deletions, then new objects. It
    /// notes the stream's progress in the report.
    async fn process_stream(&mut self, stream: StreamId) -> Result<(), Error> {
        let began = Instant::now();
        let blocks = match StreamBlocks::locate(&self.archive.cluster, stream).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            located => located?,
        };
        let rules = blocks.rules().clone();
        let is_in_archive = blocks.takes().any(|each| !each.archived.is_empty());
        let has_rule = rules.retention.uses_archive();
        let blocks = if has_rule {
            blocks.query_all_disks().await
        } else {
            blocks
        };
        self.scan_time += began.elapsed();
        if (has_rule || is_in_archive) && self.rule_revisions.get(&stream) != Some(&rules.revision)
        {
            self.archive.store.put_rules(&rules).await?;
            self.rule_revisions.insert(stream, rules.revision);
        }
        if self
            .gc
            .unlist_expired(self.archive, self.id, &blocks)
            .await?
            || self.gc.audit(self.archive, self.id, &blocks).await?
        {
            self.has_more = true;
            // No other stream's objects expire while these wait to be deleted.
            return self.gc.delete_unlisted(self.archive).await;
        }
        let mut progress = v1::archive_report::Stream {
            id: stream.0,
            revision: rules.revision,
            archived: blocks.retention_time().0,
            backlog_seconds: 0,
        };
        let mut objects_left = MAX_OBJECTS_PER_PASS;
        let mut outcome = Ok(());
        let count = blocks.takes().count();
        for (at, each) in blocks.takes().enumerate() {
            let is_newest = at + 1 == count || each.is_at_front;
            let growing = Some(rules.rate).filter(|_| is_newest && blocks.is_open());
            let mut copy = CopyState {
                archived: each.archived.into(),
                skipped: Vec::new(),
            };
            loop {
                let subject = ArchiveCandidate {
                    take: each.take,
                    retention: &rules.retention,
                    on_disks: each.on_disks,
                    archived: &copy.archived,
                    growing,
                    now: blocks.retention_time(),
                };
                let owed = difference(&subject.pending(), &copy.skipped);
                let next = subject.next_object(&owed);
                if next.is_empty() || objects_left == 0 || outcome.is_err() {
                    self.has_more |= !next.is_empty();
                    add_to_progress(&mut progress, &subject, &owed, each.is_partly_hidden);
                    break;
                }
                objects_left -= 1;
                outcome = self.copy(&blocks, each.take, next, &mut copy).await;
            }
        }
        // A take that is not listed yet may begin anywhere after those that are.
        if blocks.is_open() && count == 0 {
            progress.archived = WallTime::MIN.0;
        }
        let streams = &mut lock(self.report).streams;
        match streams.binary_search_by_key(&stream.0, |other| other.id) {
            Ok(at) => streams[at] = progress,
            Err(at) => streams.insert(at, progress),
        }
        outcome.and(self.gc.loss(&blocks))
    }

    /// Uploads one object, made of as many of the first `wanted` blocks as fit, and lists it.
    async fn copy(
        &mut self,
        blocks: &StreamBlocks,
        take: &Take,
        wanted: Vec<Range<BlockNumber>>,
        copy: &mut CopyState,
    ) -> Result<(), Error> {
        let runs: Vec<_> = wanted
            .into_iter()
            .flat_map(|blocks| take.layout.runs(blocks))
            .collect();
        let mut reads = futures::stream::iter(runs)
            .map(|run| async { (run.start, blocks.read(take.id, run).await) })
            .buffered(MAX_CONCURRENT_READS);
        let mut found = Vec::new();
        let mut bytes = 0;
        while bytes < TARGET_OBJECT_BYTES
            && let Some((first, read)) = reads.next().await
        {
            for (block, fetched) in (0..).map(|at| first + at).zip(read?) {
                match fetched {
                    Ok((info, payload)) => {
                        bytes += payload.len() as u64;
                        found.push((info, payload));
                    }
                    // These blocks cannot be saved, and must not hold back the rest.
                    Err(GapReason::Missing | GapReason::Damaged | GapReason::DiskLost) => {
                        copy.skipped.push(block..block + 1)
                    }
                    Err(why) => {
                        return Err(Error(format!(
                            "some of \"{}\" cannot be copied, as {why}",
                            blocks.rules().name
                        )));
                    }
                }
            }
        }
        drop(reads);
        if !found.is_empty() {
            // A hold may want again what was about to be deleted, under the same name.
            let folder = take.id.to_string();
            if self
                .gc
                .unlisted
                .iter()
                .any(|path| path.as_ref().contains(&folder))
            {
                self.gc.delete_unlisted(self.archive).await?;
            }
            self.archive.store.put_object(take, &found).await?;
            self.archive.confirm(self.id).await?;
            let all = copy
                .archived
                .iter()
                .cloned()
                .chain(found.iter().map(|(info, _)| info.into()));
            let archived = union(take, all.collect());
            self.archive
                .store
                .put_listing(take, archived.clone())
                .await?;
            self.archive
                .register(self.id, take, &archived, None)
                .await?;
            copy.archived = archived;
        }
        Ok(())
    }
}

/// How far the copying of one take has got in this pass.
struct CopyState {
    /// The blocks that the archive has.
    archived: Vec<BlockRange>,
    /// The blocks that cannot be read, and are passed over.
    skipped: Vec<Range<BlockNumber>>,
}

/// Adds one take to a stream's `progress`, so that the disks keep everything from its first block
/// that is `owed` or may yet turn up.
///
/// `is_hidden` says that disks that do not answer may hold more of the take.
fn add_to_progress(
    progress: &mut v1::archive_report::Stream,
    subject: &ArchiveCandidate,
    owed: &[Range<BlockNumber>],
    is_hidden: bool,
) {
    let take = subject.take;
    let newest = subject
        .on_disks
        .iter()
        .chain(subject.archived)
        .map(|block_range| block_range.blocks.end)
        .max();
    let coming = subject.growing.map(|_| newest.unwrap_or(take.first_block));
    let first = owed
        .first()
        .map(|blocks| blocks.start)
        .into_iter()
        .chain(coming)
        .chain(is_hidden.then_some(take.first_block))
        .min();
    // A block's own times may be a little before its period.
    let archived_until = first.map_or(WallTime::MAX, |first| take.time_of(first) - take.cycle());
    progress.archived = progress.archived.min(archived_until.0);
    let due = subject.present()
        - Duration::from_secs(subject.retention.archive_after_seconds.unwrap_or(0));
    let overdue = difference(owed, &[take.block_at(due)..BlockNumber::LIMIT]);
    for blocks in overdue {
        let length = take.time_of(blocks.end).since(take.time_of(blocks.start));
        progress.backlog_seconds += length.as_secs();
    }
}
