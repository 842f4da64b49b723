//! Goes round the streams, copying what their rules want and deleting what has had its time.
//!
//! The order of steps keeps the catalog from listing what the archive lacks: an object is written and
//! verified, then listed in the archive, and then in the catalog. A pass can start anew at any time.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use futures::StreamExt;
use stagger_blocks::{ErrorKind, StreamBlocks};
use stagger_model::footage::coverage::Stretch;
use stagger_model::lifecycle::archive::{OBJECT_BYTES, Subject, union};
use stagger_model::types::ranges::without;
use stagger_model::{BlockNumber, GapReason, StreamId, Take, WallTime};
use stagger_node::join::Member;
use stagger_proto::v1;
use stagger_rpc::failure_log::Outage;
use stagger_rpc::scheduler_client::HEARTBEAT;
use stagger_rpc::{ask, lock};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::gc::GarbageCollector;
use crate::{Archive, Error};

const PASS_INTERVAL: Duration = Duration::from_secs(2);
/// After a failure, the rest doubles up to this.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(60);
/// A stream with a long backlog gives way to the others after this many objects.
const MAX_OBJECTS_PER_PASS: usize = 8;
const MAX_CONCURRENT_READS: usize = 4;
/// The archive is asked for something this often, so that a hang shows during a long upload or rest too.
const PROBE_INTERVAL: Duration = Duration::from_secs(15);

struct Uploader<'a> {
    archive: &'a Archive,
    report: &'a Mutex<v1::ArchiveReport>,
    id: u64,
    /// The revision of each stream's rules that the archive has.
    rule_revisions: HashMap<StreamId, u64>,
    member: &'a Member,
    gc: GarbageCollector,
    /// The time that the present pass has spent in asking what there is.
    scan_time: Duration,
    has_more: bool,
}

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
        let mut failure_log = Outage::default();
        loop {
            let mut current = lock(&report).clone();
            match archive.store.stall() {
                Some(stall) => {
                    failure_log.failed("waiting for the archive", &stall.0);
                    current.problem = stall.0;
                }
                None => failure_log = Outage::default(),
            }
            // Without a scheduler nothing can be located, and the node's own heartbeat says why.
            ask!(archive.cluster.scheduler(), report_archive, current)
                .await
                .into_iter()
                .for_each(|new| drop(sender.send(new)));
            sleep(HEARTBEAT).await;
        }
    };
    let working = async {
        let (rule_revisions, gc, scan_time, has_more) = Default::default();
        let mut uploader = Uploader {
            archive: &archive,
            report: &report,
            id: 0,
            rule_revisions,
            member: &member,
            gc,
            scan_time,
            has_more,
        };
        let (mut failure_log, mut back_off) = (Outage::default(), PASS_INTERVAL);
        while orders.changed().await.is_ok() {
            let current = orders.borrow_and_update().clone();
            let problem = uploader.pass(&current).await.err();
            match &problem {
                Some(problem) => failure_log.failed("the archive", &problem.0),
                None => failure_log.ended("the archive"),
            }
            back_off = if problem.is_some() {
                (back_off * 2).min(MAX_RETRY_DELAY)
            } else {
                PASS_INTERVAL
            };
            lock(&report).problem = problem.map(|problem| problem.0).unwrap_or_default();
            // Surveys take a small part of the time, however many streams there are.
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
    async fn pass(&mut self, orders: &v1::ArchiveOrders) -> Result<(), Error> {
        (self.scan_time, self.has_more) = Default::default();
        let id = self.archive.store.identify(orders.archive == 0).await;
        lock(self.report).archive = id.clone().unwrap_or(0);
        if std::mem::replace(&mut self.id, id?) != self.id {
            // The orders and all that is known may be of another archive.
            (self.rule_revisions, self.gc) = Default::default();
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
                .trust()
                .map_err(|status| Error(status.message().into()))?;
            self.archive.store.claim(&auth_config).await?;
        }
        // Deleting comes first, as it may be what a full archive needs. If it is refused, copying goes on.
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

    async fn process_stream(&mut self, stream: StreamId) -> Result<(), Error> {
        let began = Instant::now();
        let blocks = match StreamBlocks::locate(&self.archive.cluster, stream).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            located => located?,
        };
        let (rules, is_in_archive) = (
            blocks.rules().clone(),
            blocks.takes().any(|each| !each.archived.is_empty()),
        );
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
        let (archive, gc) = (self.archive, &mut self.gc);
        if gc.unlist_expired(archive, self.id, &blocks).await?
            || gc.audit(archive, self.id, &blocks).await?
        {
            self.has_more = true;
            // No other stream is weeded while these wait.
            return gc.delete_unlisted(archive).await;
        }
        let mut progress = v1::archive_report::Stream {
            id: stream.0,
            revision: rules.revision,
            archived: blocks.retention_time().0,
            backlog_seconds: 0,
        };
        let (mut turn, mut outcome, count) = (MAX_OBJECTS_PER_PASS, Ok(()), blocks.takes().count());
        for (at, each) in blocks.takes().enumerate() {
            let is_newest = at + 1 == count || each.is_at_front;
            let growing = Some(rules.rate).filter(|_| is_newest && blocks.is_open());
            let mut copy = CopyState {
                archived: each.archived.into(),
                skipped: Vec::new(),
            };
            loop {
                let subject = Subject {
                    take: each.take,
                    retention: &rules.retention,
                    on_disks: each.on_disks,
                    archived: &copy.archived,
                    growing,
                    now: blocks.retention_time(),
                };
                let owed = without(&subject.owed(), &copy.skipped);
                let next = subject.next_object(&owed);
                if next.is_empty() || turn == 0 || outcome.is_err() {
                    self.has_more |= !next.is_empty();
                    add_to_progress(&mut progress, &subject, &owed, each.is_partly_hidden);
                    break;
                }
                turn -= 1;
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

    /// Makes one object of the first of `wanted`.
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
        let (mut found, mut bytes) = (Vec::new(), 0);
        while bytes < OBJECT_BYTES
            && let Some((first, read)) = reads.next().await
        {
            for (block, fetched) in (0..).map(|at| first + at).zip(read?) {
                match fetched {
                    Ok(whole) => {
                        bytes += whole.1.len() as u64;
                        found.push(whole);
                    }
                    // Nothing can be saved of these, and they must not hold back the rest.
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
            let stretches = union(take, all.collect());
            self.archive
                .store
                .put_listing(take, stretches.clone())
                .await?;
            self.archive
                .register(self.id, take, &stretches, None)
                .await?;
            copy.archived = stretches;
        }
        Ok(())
    }
}

/// How far a take has got in this pass.
struct CopyState {
    archived: Vec<Stretch>,
    skipped: Vec<Range<BlockNumber>>,
}

/// Keeps on the disks all from the first block that is `owed`, or that may yet turn up.
fn add_to_progress(
    progress: &mut v1::archive_report::Stream,
    subject: &Subject,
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
    progress.archived = first
        .map_or(WallTime::MAX, |first| take.time_of(first) - take.cycle())
        .0
        .min(progress.archived);
    let due = subject.present()
        - Duration::from_secs(subject.retention.archive_after_seconds.unwrap_or(0));
    let overdue = without(owed, &[take.block_at(due)..BlockNumber::LIMIT]);
    progress.backlog_seconds += overdue
        .iter()
        .map(|blocks| {
            take.time_of(blocks.end)
                .since(take.time_of(blocks.start))
                .as_secs()
        })
        .sum::<u64>();
}
