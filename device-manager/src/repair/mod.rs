//! Keeps a node's disks holding what belongs on them.
//!
//! Each device manager runs this for its own disks, so nothing needs coordinating, and a rebuild
//! goes as many times faster as there are nodes. It is a reader and a writer like any other.

mod progress;
mod stream;
mod survival;

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use futures::StreamExt;
use stagger_blocks::{Cluster, Error, ErrorKind};
use stagger_model::{DiskId, NodeId, StreamId};
use stagger_proto::v1;
use stagger_rpc::scheduler_client::{HEARTBEAT, SchedulerLink};
use stagger_rpc::{ask, lock};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, timeout};

use self::progress::{Backlog, Progress};
use self::stream::{Job, MAX_BUFFER_BYTES, Scope};
use self::survival::Findings;

/// Blocks that were on their way when something changed have arrived or been given up by then.
const SETTLE_TIME: Duration = Duration::from_secs(20);
/// The rest between passes grows from the first of these while they achieve nothing.
const REST: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(60));

/// The runs that are being read, and those that wait for their disk to commit them.
const AT_ONCE: (usize, usize) = (6, 64);

/// Repairs the disks of `node`, until the future is dropped.
///
/// Give it a `scheduler` with connections of its own, so that repairs hold up no recording.
pub async fn repair(scheduler: SchedulerLink, node: NodeId) {
    let repairer = Repairer {
        cluster: Cluster::new(scheduler),
    };
    let (sender, orders) = watch::channel(v1::RepairOrders::default());
    let progress = Mutex::new(Progress::default());
    let reporting = async {
        loop {
            let report = lock(&progress).report(node, sender.borrow().version);
            // Without a scheduler nothing can be located, and the heartbeat says why.
            if let Ok(new) = ask!(repairer.cluster.scheduler(), report_repair, report).await
                && new.version != sender.borrow().version
            {
                sender.send_replace(new);
            }
            sleep(HEARTBEAT / 2).await;
        }
    };
    tokio::join!(reporting, repairer.follow(orders, &progress));
}

/// Scans the streams that the scheduler names, and repairs what the node's disks lack.
struct Repairer {
    cluster: Cluster,
}

impl Repairer {
    async fn follow(
        &self,
        mut orders: watch::Receiver<v1::RepairOrders>,
        progress: &Mutex<Progress>,
    ) {
        let mut wait = Duration::MAX;
        let mut findings = Findings::default();
        let (mut changed_at, mut rest) = (Instant::now(), REST.0);
        loop {
            if timeout(wait, orders.changed()).await.is_ok() {
                (changed_at, rest) = (Instant::now(), REST.0);
            }
            let (current, began) = (orders.borrow_and_update().clone(), Instant::now());
            findings.begin_scan(current.version, changed_at.elapsed() > SETTLE_TIME / 2);
            let Ok(pending) = self.scan(&current, &mut findings, progress).await else {
                wait = REST.0;
                continue;
            };
            // Surveys take a small part of the time, however large the cluster.
            let least = began.elapsed() * 5;
            let (done, mut news) = (lock(progress).done_bytes(), orders.clone());
            let is_idle = !lock(progress).has_work();
            tokio::select! {
                () = self.repair_streams(&current, pending, progress) => {}
                () = async { drop(news.changed().await); sleep(least.max(REST.0 * 5)).await } => {}
            }
            rest = if lock(progress).done_bytes() == done {
                rest.mul_f64(1.3).min(REST.1)
            } else {
                REST.0
            };
            // What seemed beyond repair may have been read after all.
            let is_idle = is_idle && lock(progress).done_bytes() == done;
            wait = if is_idle && changed_at.elapsed() > SETTLE_TIME {
                Duration::MAX
            } else {
                rest.max(least)
            };
        }
    }

    /// `None` if it has been removed.
    async fn job(&self, stream: u64, orders: &v1::RepairOrders) -> Result<Option<Job>, Error> {
        let disks = orders.disks.iter().copied().map(DiskId).collect();
        match Job::plan(&self.cluster, StreamId(stream), disks).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            planned => planned.map(Some),
        }
    }

    /// Adds up what there is to do. Returns the streams that need anything, in the order to mend them.
    async fn scan(
        &self,
        orders: &v1::RepairOrders,
        findings: &mut Findings,
        progress: &Mutex<Progress>,
    ) -> Result<Vec<(u64, Scope)>, Error> {
        let (mut backlog, mut pending) = (Backlog::default(), Vec::new());
        let (mut homes, mut missed) = (BTreeSet::new(), BTreeSet::new());
        for &stream in &orders.streams {
            let Some(job) = self.job(stream, orders).await? else {
                continue;
            };
            homes.extend(job.homes());
            missed.extend(job.missed());
            let takes = job.empty_takes();
            if !takes.is_empty() {
                ask!(
                    self.cluster.scheduler(),
                    forget_takes,
                    v1::ForgetTakesRequest { stream, takes }
                )
                .await?;
            }
            let needs_repair = job.count(&mut backlog);
            pending.extend(needs_repair.then_some((stream, Scope::All)));
            pending
                .extend((needs_repair && job.has_urgent_work()).then_some((stream, Scope::Urgent)));
            findings
                .assess(&self.cluster, stream, &job, needs_repair)
                .await?;
        }
        let mut progress = lock(progress);
        progress.finish_scan(orders.version, backlog, homes, missed);
        progress.safety = findings.report();
        pending.sort_by_key(|&(_, scope)| scope == Scope::All);
        Ok(pending)
    }

    async fn repair_streams(
        &self,
        orders: &v1::RepairOrders,
        pending: Vec<(u64, Scope)>,
        progress: &Mutex<Progress>,
    ) {
        lock(progress).begin_pass();
        let buffer = Semaphore::new(MAX_BUFFER_BYTES as usize);
        // One after the other, as a job that is planned early would fetch the urgent blocks again.
        for same_scope in pending.chunk_by(|a, b| a.1 == b.1) {
            // Whatever fails is still lacking at the next pass.
            let jobs = futures::stream::iter(same_scope.to_vec()).filter_map(
                |(stream, scope)| async move {
                    Some(self.job(stream, orders).await.ok()??.tasks(scope))
                },
            );
            let tasks = jobs.flat_map(futures::stream::iter).filter(|task| {
                let is_futile = task
                    .needs_free_room_on()
                    .is_some_and(|disk| lock(progress).is_refusing(disk));
                std::future::ready(!is_futile)
            });
            let fetched = tasks.map(|task| task.fetch(&buffer)).buffered(AT_ONCE.0);
            fetched
                .for_each_concurrent(AT_ONCE.1, |fetched| fetched.store(progress))
                .await;
        }
        lock(progress).end_pass();
    }
}
