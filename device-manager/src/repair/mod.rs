//! Repair: keeps a node's disks holding what belongs on them.
//!
//! Each device manager runs [`repair`] for its own disks, so nothing needs coordinating, and a
//! rebuild goes as many times faster as there are nodes. It reads and writes through gRPC like any
//! client, and knows nothing of the rest of this crate.
//!
//! The task surveys the streams that the scheduler names, one by one, to find what the disks lack.
//! Meanwhile it fetches what it has found so far, in passes. Its state is only in memory. Whatever
//! fails is found again by the stream's next survey, and until then is reported to the scheduler.

mod agenda;
mod progress;
mod stream;
mod survival;

use std::sync::Mutex;
use std::time::Duration;

use futures::StreamExt;
use stagger_blocks::{Cluster, Error, ErrorKind};
use stagger_model::{DiskId, NodeId, StreamId};
use stagger_proto::v1;
use stagger_rpc::scheduler_client::{HEARTBEAT_INTERVAL, SchedulerChannel};
use stagger_rpc::{call, lock};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, timeout_at};

use self::agenda::{Agenda, Mending, Survey};
use self::progress::{Finding, Progress};
use self::stream::{Job, MAX_BUFFER_BYTES};

/// New orders cut a pass short, but only after it has had this long to make progress.
const SUPERSEDED_GRACE: Duration = Duration::from_secs(10);
/// The pause after a survey has failed, as the next is likely to fail too.
const FAILURE_PAUSE: Duration = Duration::from_millis(100);
/// How many runs are read at once.
const MAX_CONCURRENT_READS: usize = 6;
/// How many runs may wait at once for their disk to commit them.
const MAX_CONCURRENT_WRITES: usize = 64;

/// Repairs the disks of `node`, until the future is dropped.
///
/// Give it a `scheduler` with connections of its own, so that repairs hold up no recording.
pub async fn repair(scheduler: SchedulerChannel, node: NodeId) {
    let repairer = Repairer {
        cluster: Cluster::new(scheduler),
        disks: Mutex::default(),
        agenda: Mutex::default(),
        progress: Mutex::default(),
        may_survey: Notify::new(),
        may_mend: Notify::new(),
        has_new_orders: Notify::new(),
    };
    tokio::join!(
        repairer.keep_reporting(node),
        repairer.keep_surveying(),
        repairer.keep_mending()
    );
}

/// Surveys the streams that the scheduler names, and repairs what the node's disks lack.
struct Repairer {
    cluster: Cluster,
    /// The node's disks in service.
    disks: Mutex<Vec<DiskId>>,
    agenda: Mutex<Agenda>,
    progress: Mutex<Progress>,
    may_survey: Notify,
    may_mend: Notify,
    has_new_orders: Notify,
}

impl Repairer {
    async fn keep_reporting(&self, node: NodeId) {
        let mut version = 0;
        let mut surveyed = 0;
        loop {
            if lock(&self.agenda).has_surveyed_all() {
                surveyed = version;
            }
            let report = v1::RepairReport {
                node: node.0,
                version,
                surveyed,
                ..lock(&self.progress).report()
            };
            let findings = report.findings.clone();
            match call!(self.cluster.scheduler(), report_repair, report).await {
                Ok(orders) => {
                    self.follow(&orders, orders.version != version);
                    version = orders.version;
                }
                // A failure is not logged here, as the heartbeat already reports a missing scheduler.
                Err(_) => lock(&self.progress).report_again(&findings),
            }
            sleep(HEARTBEAT_INTERVAL / 2).await;
        }
    }

    /// Puts the streams of `orders` on the agenda. Only those that `are_new` name the disks.
    fn follow(&self, orders: &v1::RepairOrders, are_new: bool) {
        let mut agenda = lock(&self.agenda);
        if let Some(stream) = orders.routine {
            agenda.add_routine(StreamId(stream), Instant::now());
        }
        if are_new {
            let [urgent, others] = [&orders.urgent, &orders.others]
                .map(|ids| Vec::from_iter(ids.iter().copied().map(StreamId)));
            if orders.is_complete {
                agenda.clear_surveys();
                lock(&self.progress).keep_only(&urgent.iter().chain(&others).copied().collect());
            }
            *lock(&self.disks) = orders.disks.iter().copied().map(DiskId).collect();
            agenda.add(&urgent, &others, Instant::now());
            self.has_new_orders.notify_waiters();
        }
        self.may_survey.notify_one();
    }

    /// Plans the repair of `stream`. Returns `None` if the stream has been removed.
    async fn job(&self, stream: StreamId, is_routine: bool) -> Result<Option<Job>, Error> {
        let disks = lock(&self.disks).clone();
        match Job::plan(&self.cluster, stream, disks, is_routine).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            planned => planned.map(Some),
        }
    }

    async fn keep_surveying(&self) {
        loop {
            let next = lock(&self.agenda).begin_survey(Instant::now());
            let Some(survey) = next else {
                let due = lock(&self.agenda).next_due();
                match due {
                    Some(due) => _ = timeout_at(due, self.may_survey.notified()).await,
                    None => self.may_survey.notified().await,
                }
                continue;
            };
            if self.survey(survey).await.is_err() {
                lock(&self.agenda).fail_survey(survey.stream, Instant::now());
                sleep(FAILURE_PAUSE).await;
            }
        }
    }

    /// Finds what the disks lack of one stream, and has the catalog forget its takes that have no
    /// blocks left.
    async fn survey(&self, Survey { stream, is_routine }: Survey) -> Result<(), Error> {
        let began = Instant::now();
        let mut finding = None;
        let mut found = Vec::new();
        if let Some(job) = self.job(stream, is_routine).await? {
            let takes = job.empty_takes();
            if !takes.is_empty() {
                let request = v1::ForgetTakesRequest {
                    stream: stream.0,
                    takes,
                };
                call!(self.cluster.scheduler(), forget_takes, request).await?;
            }
            let backlog;
            (backlog, found) = job.count();
            let homes = job.homes();
            finding = (!homes.is_empty() || !backlog.is_empty()).then(|| Finding {
                began,
                safety: job.assess(&backlog),
                backlog,
                homes,
                missed: job.missed(),
            });
        }
        let is_settled = finding
            .as_ref()
            .is_none_or(|finding| finding.safety.is_settled);
        lock(&self.progress).set_finding(stream, finding);
        lock(&self.agenda).end_survey(stream, began, &found, is_settled);
        self.may_mend.notify_one();
        Ok(())
    }

    async fn keep_mending(&self) {
        loop {
            while !lock(&self.agenda).has_repairs() {
                self.may_mend.notified().await;
            }
            let superseded = async {
                self.has_new_orders.notified().await;
                sleep(SUPERSEDED_GRACE).await;
            };
            let was_cut_short = tokio::select! {
                () = self.pass() => false,
                () = superseded => true,
            };
            let mut agenda = lock(&self.agenda);
            let mut progress = lock(&self.progress);
            let streams = agenda.end_pass(was_cut_short);
            let progressed = progress.end_pass(&streams);
            for stream in streams {
                // What seemed beyond repair may have been read after all.
                let has_progressed = progressed.contains(&stream);
                if has_progressed || progress.has_work(stream) {
                    agenda.repeat_later(stream, has_progressed, Instant::now());
                }
            }
            self.may_survey.notify_one();
        }
    }

    /// Does the repairs that have been found, the most pressing first, until none is left.
    async fn pass(&self) {
        let buffer = Semaphore::new(MAX_BUFFER_BYTES as usize);
        let mendings =
            futures::stream::iter(std::iter::from_fn(|| lock(&self.agenda).begin_mending()));
        // Whatever fails is still lacking at the next survey.
        let jobs = mendings.filter_map(|Mending { stream, scope, .. }| async move {
            Some(self.job(stream, false).await.ok()??.tasks(scope))
        });
        let tasks = jobs.flat_map(futures::stream::iter).filter(|task| {
            let is_futile = task
                .needs_free_room_on()
                .is_some_and(|disk| lock(&self.progress).is_refusing(disk));
            std::future::ready(!is_futile)
        });
        let fetched = tasks
            .map(|task| task.fetch(&buffer))
            .buffered(MAX_CONCURRENT_READS);
        fetched
            .for_each_concurrent(MAX_CONCURRENT_WRITES, |fetched| {
                fetched.store(&self.progress)
            })
            .await;
    }
}
