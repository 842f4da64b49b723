//! Repair: keeps a node's disks holding what belongs on them.
//!
//! Each device manager runs [`repair`] for its own disks, so nothing needs coordinating, and a
//! rebuild goes as many times faster as there are nodes. It reads and writes through gRPC like any
//! client, and knows nothing of the rest of this crate.
//!
//! The task alternates between a scan, which finds what the disks lack, and a pass, which fetches
//! it. Its state is only in memory. Whatever fails is found again by the next scan, and meanwhile
//! is reported to the scheduler.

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
use stagger_rpc::scheduler_client::{HEARTBEAT_INTERVAL, SchedulerChannel};
use stagger_rpc::{call, lock};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, timeout};

use self::progress::{Backlog, Progress};
use self::stream::{Job, MAX_BUFFER_BYTES, Scope};
use self::survival::Findings;

/// This long after the orders change, the blocks that were in flight have arrived or been given up.
const SETTLE_TIME: Duration = Duration::from_secs(20);
/// The pause between passes while they make progress.
const MIN_PAUSE: Duration = Duration::from_secs(2);
/// The pause grows up to this while passes achieve nothing.
const MAX_PAUSE: Duration = Duration::from_secs(60);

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
    };
    let (sender, orders) = watch::channel(v1::RepairOrders::default());
    let progress = Mutex::new(Progress::default());
    let reporting = async {
        loop {
            let report = lock(&progress).report(node, sender.borrow().version);
            // A failure is not logged here, as the heartbeat already reports a missing
            // scheduler.
            if let Ok(new) = call!(repairer.cluster.scheduler(), report_repair, report).await
                && new.version != sender.borrow().version
            {
                sender.send_replace(new);
            }
            sleep(HEARTBEAT_INTERVAL / 2).await;
        }
    };
    tokio::join!(reporting, repairer.follow(orders, &progress));
}

/// Scans the streams that the scheduler names, and repairs what the node's disks lack.
struct Repairer {
    cluster: Cluster,
}

impl Repairer {
    /// Scans and repairs whenever the orders change, and again for as long as there is work.
    async fn follow(
        &self,
        mut orders: watch::Receiver<v1::RepairOrders>,
        progress: &Mutex<Progress>,
    ) {
        let mut wait = Duration::MAX;
        let mut findings = Findings::default();
        let mut changed_at = Instant::now();
        let mut pause = MIN_PAUSE;
        loop {
            if timeout(wait, orders.changed()).await.is_ok() {
                changed_at = Instant::now();
                pause = MIN_PAUSE;
            }
            let current = orders.borrow_and_update().clone();
            let began = Instant::now();
            findings.begin_scan(current.version, changed_at.elapsed() > SETTLE_TIME / 2);
            let Ok(pending) = self.scan(&current, &mut findings, progress).await else {
                wait = MIN_PAUSE;
                continue;
            };
            // Scans must take a small part of the time, however large the cluster.
            let min_wait = began.elapsed() * 5;
            let done = lock(progress).done_bytes();
            let is_idle = !lock(progress).has_work();
            // New orders cut the pass short, but only after it has had some time to make progress.
            let mut new_orders = orders.clone();
            let superseded = async {
                let _ = new_orders.changed().await;
                sleep(min_wait.max(MIN_PAUSE * 5)).await;
            };
            tokio::select! {
                () = self.repair_streams(&current, pending, progress) => {}
                () = superseded => {}
            }
            pause = if lock(progress).done_bytes() == done {
                pause.mul_f64(1.3).min(MAX_PAUSE)
            } else {
                MIN_PAUSE
            };
            // What seemed beyond repair may have been read after all.
            let is_idle = is_idle && lock(progress).done_bytes() == done;
            wait = if is_idle && changed_at.elapsed() > SETTLE_TIME {
                Duration::MAX
            } else {
                pause.max(min_wait)
            };
        }
    }

    /// Plans the repair of `stream`. Returns `None` if the stream has been removed.
    async fn job(&self, stream: u64, orders: &v1::RepairOrders) -> Result<Option<Job>, Error> {
        let disks = orders.disks.iter().copied().map(DiskId).collect();
        match Job::plan(&self.cluster, StreamId(stream), disks).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            planned => planned.map(Some),
        }
    }

    /// Adds up the work in `progress`, and has the catalog forget takes that have no blocks left.
    /// Returns the streams that need repair, in the order in which to repair them.
    async fn scan(
        &self,
        orders: &v1::RepairOrders,
        findings: &mut Findings,
        progress: &Mutex<Progress>,
    ) -> Result<Vec<(u64, Scope)>, Error> {
        let mut backlog = Backlog::default();
        let mut pending = Vec::new();
        let mut homes = BTreeSet::new();
        let mut missed = BTreeSet::new();
        for &stream in &orders.streams {
            let Some(job) = self.job(stream, orders).await? else {
                continue;
            };
            homes.extend(job.homes());
            missed.extend(job.missed());
            let takes = job.empty_takes();
            if !takes.is_empty() {
                call!(
                    self.cluster.scheduler(),
                    forget_takes,
                    v1::ForgetTakesRequest { stream, takes }
                )
                .await?;
            }
            let needs_repair = job.count(&mut backlog);
            if needs_repair {
                pending.push((stream, Scope::All));
                if job.has_urgent_work() {
                    pending.push((stream, Scope::Urgent));
                }
            }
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

    /// Makes one pass over the `pending` streams.
    async fn repair_streams(
        &self,
        orders: &v1::RepairOrders,
        pending: Vec<(u64, Scope)>,
        progress: &Mutex<Progress>,
    ) {
        lock(progress).begin_pass();
        let buffer = Semaphore::new(MAX_BUFFER_BYTES as usize);
        // One scope after the other, as a job that is planned early would fetch the urgent blocks
        // again.
        for same_scope in pending.chunk_by(|(_, left), (_, right)| left == right) {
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
            let fetched = tasks
                .map(|task| task.fetch(&buffer))
                .buffered(MAX_CONCURRENT_READS);
            fetched
                .for_each_concurrent(MAX_CONCURRENT_WRITES, |fetched| fetched.store(progress))
                .await;
        }
        lock(progress).end_pass();
    }
}
