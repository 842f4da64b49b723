//! A pretended device manager. It does all of the scheduler's side of repair.

use std::collections::{HashSet, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use stagger_model::BytesPerSecond;
use stagger_model::device::profile::Profile;
use stagger_proto::{to_json, v1};
use stagger_rpc::scheduler_client::{HEARTBEAT_INTERVAL, SchedulerChannel};
use stagger_rpc::{call, lock};
use tokio::time::{Instant, sleep};

use crate::cluster::{Cluster, node, spawn};

const DISK_BYTES: u64 = 24_000_000_000_000;
/// How often a full disk of [`DISK_BYTES`] lists its streams.
const LISTING_INTERVAL: Duration = Duration::from_secs(29);
/// A real node surveys a stream again at these times after a change, as far as it has time to.
const SETTLING: [Duration; 4] = [
    Duration::from_secs(2),
    Duration::from_secs(5),
    Duration::from_secs(10),
    Duration::from_secs(20),
];

/// Runs a pretended device manager, which sends heartbeats for `disks`.
pub async fn run(cluster: Arc<Cluster>, id: u64, disks: Vec<u64>) -> Result<()> {
    let scheduler = cluster.scheduler.unshared();
    let profile = Profile::hard_disk(BytesPerSecond(240_000_000), BytesPerSecond(110_000_000));
    let disk = |&id: &u64| v1::Disk {
        id,
        path: format!("/disk/{id}"),
        state: v1::DiskState::Ok.into(),
        capacity_bytes: DISK_BYTES,
        profile: to_json(&profile),
        ..Default::default()
    };
    let mut report = v1::DiskReport {
        node: Some(node(id, format!("http://127.0.1.1:{id}"))),
        disks: disks.iter().map(disk).collect(),
        limits: Some(v1::Limits {
            memory_bytes: 32 << 30,
            network_bytes_per_second: 1_125_000_000,
            bus_bytes_per_second: None,
        }),
        ..Default::default()
    };
    let mut next_listings: Vec<_> = disks
        .iter()
        .map(|_| Instant::now() + LISTING_INTERVAL.mul_f64(fastrand::f64()))
        .collect();
    sleep(HEARTBEAT_INTERVAL.mul_f64(fastrand::f64())).await;
    spawn(repair(cluster.clone(), scheduler.clone(), id));
    loop {
        let failed = *lock(&cluster.failed_disk);
        report.disks.retain(|disk| Some(disk.id) != failed);
        // A report lists the streams of at most one disk.
        let mut has_listed = false;
        report.uses.clear();
        for (&disk, next_listing) in disks.iter().zip(&mut next_listings) {
            let is_listed = !has_listed && *next_listing <= Instant::now();
            let mut streams = Vec::new();
            if is_listed {
                has_listed = true;
                *next_listing += LISTING_INTERVAL;
                streams = list_streams(&cluster, disk);
            }
            report.uses.push(v1::DiskUse {
                disk,
                rules_version: report.rules_version,
                is_listed,
                streams,
            });
        }
        let reply = call!(scheduler, report_disks, report.clone()).await?;
        if let Some(auth) = reply.trust
            && let Some(node) = &mut report.node
        {
            node.trust_version = auth.version;
        }
        let has_new_rules = report.rules_version != reply.rules_version;
        report.rules_version = reply.rules_version;
        sleep(if has_new_rules {
            HEARTBEAT_INTERVAL / 8
        } else {
            HEARTBEAT_INTERVAL
        })
        .await;
    }
}

/// The streams on `disk`, as a full disk would list them.
fn list_streams(cluster: &Cluster, disk: u64) -> Vec<v1::disk_use::Stream> {
    let stream = |&id: &u64| v1::disk_use::Stream {
        id,
        bytes: DISK_BYTES / 400,
        ..Default::default()
    };
    let streams_by_disk = lock(&cluster.streams_by_disk);
    streams_by_disk
        .get(&disk)
        .into_iter()
        .flatten()
        .map(stream)
        .collect()
}

/// A survey that a node has yet to do.
struct Survey {
    stream: u64,
    is_routine: bool,
    /// When the scheduler named the stream.
    named_at: Instant,
}

/// What a node has been told to survey, and has found.
#[derive(Default)]
struct Agenda {
    /// The node's own disks.
    disks: Vec<u64>,
    /// The streams that have been named and not surveyed since, the most urgent first.
    named: VecDeque<Survey>,
    /// The surveys that are repeated, each with its time.
    repeats: VecDeque<(Instant, Survey)>,
    findings: Vec<v1::repair_report::Finding>,
    homes: HashSet<u64>,
}

impl Agenda {
    fn follow(&mut self, orders: v1::RepairOrders) {
        let named_at = Instant::now();
        let survey = |is_routine| {
            move |&stream: &u64| Survey {
                stream,
                is_routine,
                named_at,
            }
        };
        let named: HashSet<_> = orders.urgent.iter().chain(&orders.others).collect();
        if !named.is_empty() {
            self.named
                .retain(|survey| !orders.is_complete && !named.contains(&survey.stream));
        }
        for urgent in orders.urgent.iter().rev().map(survey(false)) {
            self.named.push_front(urgent);
        }
        self.named.extend(
            orders
                .others
                .iter()
                .chain(&orders.routine)
                .map(survey(true)),
        );
        self.disks = orders.disks;
    }

    fn next(&mut self) -> Option<Survey> {
        let is_urgent = self.named.front().is_some_and(|first| !first.is_routine);
        let repeat = self
            .repeats
            .pop_front_if(|(due, _)| !is_urgent && *due <= Instant::now());
        repeat
            .map(|(_, survey)| survey)
            .or_else(|| self.named.pop_front())
    }
}

/// Follows the scheduler's repair orders, and says that it has surveyed only what it has.
async fn repair(cluster: Arc<Cluster>, scheduler: SchedulerChannel, node: u64) -> Result<()> {
    let agenda = Mutex::new(Agenda::default());
    let reporting = async {
        let mut report = v1::RepairReport {
            node,
            ..Default::default()
        };
        loop {
            {
                let mut agenda = lock(&agenda);
                if agenda.named.is_empty() {
                    report.surveyed = report.version;
                }
                report.findings = std::mem::take(&mut agenda.findings);
                report.homes = agenda.homes.iter().copied().collect();
            }
            let orders = call!(scheduler, report_repair, report.clone()).await?;
            report.version = orders.version;
            lock(&agenda).follow(orders);
            sleep(HEARTBEAT_INTERVAL / 2).await;
        }
    };
    let surveying = async {
        loop {
            let next = lock(&agenda).next();
            match next {
                Some(next) => survey(&cluster, &scheduler, &agenda, next).await?,
                None => sleep(HEARTBEAT_INTERVAL / 4).await,
            }
        }
    };
    tokio::select! {
        failed = reporting => failed,
        failed = surveying => failed,
    }
}

async fn survey(
    cluster: &Cluster,
    scheduler: &SchedulerChannel,
    agenda: &Mutex<Agenda>,
    survey: Survey,
) -> Result<()> {
    let Survey {
        stream,
        is_routine,
        named_at,
    } = survey;
    let began = Instant::now();
    let located = call!(
        scheduler,
        start_repair,
        v1::StartRepairRequest { stream, is_routine }
    )
    .await?;
    *lock(&cluster.surveys) += 1;
    let failed = *lock(&cluster.failed_disk);
    let stands_in = located.substitutions.iter().any(|substitution| {
        Some(substitution.from) == failed
            && lock(agenda)
                .disks
                .iter()
                .any(|own| substitution.to.contains(own))
    });
    if stands_in && cluster.first_fetch.borrow().is_none() {
        // A real node locates the stream once more, and then reads.
        call!(
            scheduler,
            start_repair,
            v1::StartRepairRequest {
                stream,
                is_routine: false
            }
        )
        .await?;
        cluster
            .first_fetch
            .send_modify(|first| _ = first.get_or_insert(Instant::now()));
    }
    let mut agenda = lock(agenda);
    agenda.homes.extend(
        located
            .disks
            .iter()
            .map(|address| address.disk)
            .filter(|&disk| Some(disk) != failed),
    );
    agenda.findings.push(v1::repair_report::Finding {
        stream,
        survives: Some(v1::Survives::Machine.into()),
        age_millis: 0,
    });
    if let Some(due) = SETTLING
        .iter()
        .map(|&delay| named_at + delay)
        .find(|&due| began < due)
    {
        agenda.repeats.push_back((due, survey));
    }
    Ok(())
}
