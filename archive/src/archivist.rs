//! Goes round the streams, copying what their rules want and deleting what has had its time.
//!
//! The order of steps keeps the catalog from listing what the archive lacks: an object is written and
//! verified, then listed in the archive, and then in the catalog. A pass can start anew at any time.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use futures::StreamExt;
use stagger_blocks::{Blocks, ErrorKind};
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

use crate::upkeep::Upkeep;
use crate::{Archive, Error};

const REST: Duration = Duration::from_secs(2);
/// After a failure, the rest doubles up to this.
const LONGEST_REST: Duration = Duration::from_secs(60);
/// A stream with a long backlog gives way to the others after this many objects.
const OBJECTS_IN_A_TURN: usize = 8;
const RUNS_AT_ONCE: usize = 4;
/// The archive is asked for something this often, so that a hang shows during a long upload or rest too.
const PROBE_INTERVAL: Duration = Duration::from_secs(15);

struct Archivist<'a> {
    archive: &'a Archive,
    report: &'a Mutex<v1::ArchiveReport>,
    id: u64,
    /// The revision of each stream's rules that the archive has.
    told: HashMap<StreamId, u64>,
    member: &'a Member,
    upkeep: Upkeep,
    /// The time that the present pass has spent in asking what there is.
    surveying: Duration,
    has_more: bool,
}

pub async fn run(archive: Archive, member: Member) {
    let location = archive.shelf.location.to_string();
    let report = Mutex::new(v1::ArchiveReport {
        node: Some(member.report()),
        location,
        is_encrypted: archive.shelf.is_encrypted(),
        ..Default::default()
    });
    let (sender, mut orders) = watch::channel(v1::ArchiveOrders::default());
    let reporting = async {
        let mut outage = Outage::default();
        loop {
            let mut current = lock(&report).clone();
            match archive.shelf.stall() {
                Some(stall) => {
                    outage.failed("waiting for the archive", &stall.0);
                    current.problem = stall.0;
                }
                None => outage = Outage::default(),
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
        let (told, upkeep, surveying, has_more) = Default::default();
        let mut archivist = Archivist {
            archive: &archive,
            report: &report,
            id: 0,
            told,
            member: &member,
            upkeep,
            surveying,
            has_more,
        };
        let (mut outage, mut back_off) = (Outage::default(), REST);
        while orders.changed().await.is_ok() {
            let current = orders.borrow_and_update().clone();
            let problem = archivist.pass(&current).await.err();
            match &problem {
                Some(problem) => outage.failed("the archive", &problem.0),
                None => outage.ended("the archive"),
            }
            back_off = if problem.is_some() {
                (back_off * 2).min(LONGEST_REST)
            } else {
                REST
            };
            lock(&report).problem = problem.map(|problem| problem.0).unwrap_or_default();
            // Surveys take a small part of the time, however many streams there are.
            if !archivist.has_more || back_off > REST {
                sleep(back_off.max(archivist.surveying * 20)).await;
            }
        }
    };
    let probing = async {
        let mut next_at = Instant::now();
        loop {
            next_at = Instant::now().max(next_at + PROBE_INTERVAL);
            sleep_until(next_at).await;
            archive.shelf.probe().await;
        }
    };
    tokio::join!(reporting, working, probing);
}

impl Archivist<'_> {
    async fn pass(&mut self, orders: &v1::ArchiveOrders) -> Result<(), Error> {
        (self.surveying, self.has_more) = Default::default();
        let id = self.archive.shelf.identify(orders.archive == 0).await;
        lock(self.report).archive = id.clone().unwrap_or(0);
        if std::mem::replace(&mut self.id, id?) != self.id {
            // The orders and all that is known may be of another archive.
            (self.told, self.upkeep) = Default::default();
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
            let trust = self
                .member
                .keyring
                .trust()
                .map_err(|status| Error(status.message().into()))?;
            self.archive.shelf.claim(&trust).await?;
        }
        // Deleting comes first, as it may be what a full archive needs. If it is refused, copying goes on.
        let mut outcome = self.upkeep.delete_unlisted(self.archive).await;
        for &stream in &orders.erase {
            let erased = self.archive.shelf.erase(StreamId(stream)).await;
            lock(self.report)
                .erased
                .extend(erased.is_ok().then_some(stream));
            outcome = outcome.and(erased);
        }
        for &stream in &orders.streams {
            outcome = outcome.and(self.tend(StreamId(stream)).await);
        }
        outcome
    }

    async fn tend(&mut self, stream: StreamId) -> Result<(), Error> {
        let began = Instant::now();
        let blocks = match Blocks::locate(&self.archive.cluster, stream).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            located => located?,
        };
        let (rules, is_in_archive) = (
            blocks.rules().clone(),
            blocks.takes().any(|each| !each.archived.is_empty()),
        );
        let has_rule = rules.retention.uses_archive();
        let blocks = if has_rule {
            blocks.surveyed().await
        } else {
            blocks
        };
        self.surveying += began.elapsed();
        if (has_rule || is_in_archive) && self.told.get(&stream) != Some(&rules.revision) {
            self.archive.shelf.put_rules(&rules).await?;
            self.told.insert(stream, rules.revision);
        }
        let (archive, upkeep) = (self.archive, &mut self.upkeep);
        if upkeep.weed(archive, self.id, &blocks).await?
            || upkeep.audit(archive, self.id, &blocks).await?
        {
            self.has_more = true;
            // No other stream is weeded while these wait.
            return upkeep.delete_unlisted(archive).await;
        }
        let mut progress = v1::archive_report::Stream {
            id: stream.0,
            revision: rules.revision,
            archived: blocks.retention_time().0,
            backlog_seconds: 0,
        };
        let (mut turn, mut outcome, count) = (OBJECTS_IN_A_TURN, Ok(()), blocks.takes().count());
        for (at, each) in blocks.takes().enumerate() {
            let is_newest = at + 1 == count || each.is_at_front;
            let growing = Some(rules.rate).filter(|_| is_newest && blocks.is_open());
            let mut copy = Copying {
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
                    tally(&mut progress, &subject, &owed, each.is_partly_hidden);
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
        outcome.and(self.upkeep.loss(&blocks))
    }

    /// Makes one object of the first of `wanted`.
    async fn copy(
        &mut self,
        blocks: &Blocks,
        take: &Take,
        wanted: Vec<Range<BlockNumber>>,
        copy: &mut Copying,
    ) -> Result<(), Error> {
        let runs: Vec<_> = wanted
            .into_iter()
            .flat_map(|blocks| take.layout.runs(blocks))
            .collect();
        let mut reads = futures::stream::iter(runs)
            .map(|run| async { (run.start, blocks.read(take.id, run).await) })
            .buffered(RUNS_AT_ONCE);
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
                .upkeep
                .unlisted
                .iter()
                .any(|path| path.as_ref().contains(&folder))
            {
                self.upkeep.delete_unlisted(self.archive).await?;
            }
            self.archive.shelf.put_object(take, &found).await?;
            self.archive.confirm(self.id).await?;
            let all = copy
                .archived
                .iter()
                .cloned()
                .chain(found.iter().map(|(info, _)| info.into()));
            let stretches = union(take, all.collect());
            self.archive
                .shelf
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
struct Copying {
    archived: Vec<Stretch>,
    skipped: Vec<Range<BlockNumber>>,
}

/// Keeps on the disks all from the first block that is `owed`, or that may yet turn up.
fn tally(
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
        .map(|stretch| stretch.blocks.end)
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
