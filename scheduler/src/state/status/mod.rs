//! Builds the cluster's status.

mod hardware;
mod problems;
mod streams;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use stagger_model::lifecycle::forecast::{Inflow, forecast};
use stagger_model::lifecycle::retention::Retention;
use stagger_model::types::access::TokenInfo;
use stagger_model::{BytesPerSecond, StreamId};
use stagger_proto::v1::{self, Access};
use tokio::sync::{Mutex, MutexGuard};

use super::State;

/// The state is unlocked after this many units of work. Describing one stream or node is one unit.
const WORK_PER_TURN: usize = 64;
/// The units of work for describing one disk.
const DISK_WORK: usize = 8;

/// Holds the state's lock for a long read, and releases it at intervals. A small cluster is thus
/// seen at one moment, and a large one blocks nobody.
struct Turns<'a> {
    shared: &'a Mutex<State>,
    held: Option<MutexGuard<'a, State>>,
    /// The units of work done since the lock was last taken.
    spent: usize,
}

impl Turns<'_> {
    /// Returns the state for `work` units of work, first yielding the lock if this turn is used up.
    async fn take(&mut self, work: usize) -> &State {
        if self.spent >= WORK_PER_TURN {
            self.held = None;
            self.spent = 0;
            tokio::task::yield_now().await;
        }
        self.spent += work;
        match self.held.take() {
            Some(held) => self.held.insert(held),
            None => self.held.insert(self.shared.lock().await),
        }
    }

    /// Returns the state for a quick pass over all streams.
    async fn take_whole(&mut self) -> &State {
        let work = self.take(0).await.streams.len() / WORK_PER_TURN;
        self.take(work).await
    }
}

/// Builds the status of the whole cluster.
pub async fn status(shared: &Mutex<State>) -> v1::ClusterStatus {
    let mut turns = Turns {
        shared,
        held: None,
        spent: 0,
    };
    let mut status = v1::ClusterStatus::default();
    add_hardware(&mut turns, &mut status).await;
    let (flows, keep_min_problems) = add_streams(&mut turns, &mut status).await;
    let room = turns.take_whole().await.unheld_bytes();
    let mut status = turns.take_whole().await.sum_up(status, keep_min_problems);
    drop(turns);

    let inflows: Vec<_> = flows
        .iter()
        .map(|flow| Inflow {
            rate: flow.rate,
            retention: &flow.retention,
        })
        .collect();
    let forecasts: HashMap<_, _> = flows
        .iter()
        .map(|flow| flow.stream.0)
        .zip(forecast(&inflows, room))
        .collect();
    for stream in &mut status.streams {
        stream.forecast_seconds = forecasts.get(&stream.id).map(Duration::as_secs);
        // A shortfall is only a forecast, so it does not affect the cluster's health.
        status.problems.extend(crate::alerts::shortfall(stream));
    }
    status
}

/// Adds the nodes, the disks and the spare capacity to `status`.
async fn add_hardware(turns: &mut Turns<'_>, status: &mut v1::ClusterStatus) {
    let mut copies = 0;
    let mut viewers = 0;
    for node in Vec::from_iter(turns.take(0).await.nodes.keys().copied()) {
        let state = turns.take(1).await;
        let Some(member) = state.nodes.get(&node) else {
            continue;
        };
        status.nodes.push(state.node_status(member));
        let offered = Vec::from_iter(
            member
                .disks
                .iter()
                .filter(|_| member.serves_disks())
                .cloned(),
        );
        let first = status.disks.len();
        for disk in offered {
            status
                .disks
                .extend(turns.take(DISK_WORK).await.offered_disk(node, disk));
        }
        let (node_copies, node_viewers) =
            turns.take(0).await.node_room(node, &status.disks[first..]);
        copies += node_copies;
        viewers += node_viewers;
    }
    let state = turns.take(0).await;
    let offered: HashSet<_> = status
        .disks
        .iter()
        .flat_map(|status| &status.disk)
        .map(|disk| disk.id)
        .collect();
    status.disks.extend(
        state
            .expected_disks()
            .filter(|disk| !offered.contains(&disk.id.0))
            .map(|disk| state.absent_disk(disk)),
    );
    status.room = Some(state.cluster_room((copies, viewers)));
}

/// A recording stream, as the retention forecast needs it.
struct Flow {
    stream: StreamId,
    /// The rate at which the stream fills the disks, including redundancy.
    rate: BytesPerSecond,
    retention: Retention,
}

/// Adds the streams to `status`. Returns those that are recording, and the problems with
/// `--keep-min`.
async fn add_streams(
    turns: &mut Turns<'_>,
    status: &mut v1::ClusterStatus,
) -> (Vec<Flow>, Vec<String>) {
    let mut flows = Vec::new();
    let mut keep_min_problems = Vec::new();
    for id in Vec::from_iter(turns.take(0).await.names.values().copied()) {
        let state = turns.take(1).await;
        let Some(stream) = state.streams.get(&id) else {
            continue;
        };
        if let Some(rate) = state.flow(stream) {
            flows.push(Flow {
                stream: id,
                rate,
                retention: stream.retention.limits(),
            });
        }
        keep_min_problems.extend(state.keep_min_problem(stream));
        if state.head_of(stream).id == id {
            status.streams.push(state.describe(stream));
        }
    }
    (flows, keep_min_problems)
}

impl State {
    /// Completes `parts` with the health, the problems and the totals of the whole cluster.
    fn sum_up(
        &self,
        parts: v1::ClusterStatus,
        keep_min_problems: Vec<String>,
    ) -> v1::ClusterStatus {
        let archive = self.archive_status();
        let mut problems = [
            self.problems(&parts.disks, archive.as_ref()),
            keep_min_problems,
        ]
        .concat();
        // A camera that is offline has one problem, not one for each of its resolutions.
        let troubled = parts.streams.iter().flat_map(|stream| {
            if stream.problem.is_empty() {
                &stream.layers[..]
            } else {
                std::slice::from_ref(stream)
            }
        });
        let troubled = troubled.filter(|stream| !stream.problem.is_empty());
        problems.extend(troubled.map(|stream| format!("{}: {}", stream.name, stream.problem)));
        let health = if self.in_service.is_empty() {
            "down"
        } else if problems.is_empty() {
            "ok"
        } else {
            "degraded"
        };
        // A site that was switched off for a while is healthy, although its clock needs confirming.
        problems.extend(
            self.clock
                .mismatch_warning()
                .filter(|_| !self.clock.is_suspect()),
        );
        problems.extend(self.copy_report.notice.clone());
        let viewers = self
            .leases
            .values()
            .filter(|lease| lease.claims.access == Access::Play);
        v1::ClusterStatus {
            cluster: self.trust.cluster.0,
            health: health.into(),
            time: stagger_rpc::now().0,
            retention_time: self.clock.time().0,
            analytics_url: self.analytics_url().unwrap_or_default(),
            version: stagger_proto::VERSION.into(),
            archive,
            evidence_key: self.cluster.signing_key.evidence_key(),
            leader: self.options.url.clone(),
            standbys: self.standbys.borrow().clone(),
            repair: self.repair_progress(),
            warnings: self
                .warnings()
                .into_iter()
                .chain(self.weak_token_warning())
                .collect(),
            problems,
            missed_deadlines: parts
                .disks
                .iter()
                .flat_map(|status| &status.disk)
                .map(|disk| disk.missed_deadlines)
                .sum(),
            admission: self.ledger.policy().to_string(),
            waiting: self.waiting.len() as u32,
            viewers: viewers.count() as u32,
            ..parts
        }
    }
}

/// Filters the status for a token. One that is limited to streams learns nothing of other streams,
/// or of the machines.
pub fn shown_to(holder: &TokenInfo, mut all: v1::ClusterStatus) -> v1::ClusterStatus {
    if holder.streams.is_empty() {
        return all;
    }
    all.streams
        .retain(|stream| stream.name.parse().is_ok_and(|name| holder.covers(&name)));
    let troubled = all
        .streams
        .iter()
        .filter(|stream| !stream.problem.is_empty());
    let problems: Vec<_> = troubled
        .map(|stream| format!("{}: {}", stream.name, stream.problem))
        .collect();
    let health = if all.health == "degraded" && problems.is_empty() {
        "ok".into()
    } else {
        all.health
    };
    let v1::ClusterStatus {
        cluster,
        leader,
        version,
        streams,
        evidence_key,
        admission,
        room,
        analytics_url,
        time,
        retention_time,
        ..
    } = all;
    v1::ClusterStatus {
        cluster,
        health,
        leader,
        version,
        problems,
        streams,
        evidence_key,
        admission,
        room,
        analytics_url,
        time,
        retention_time,
        ..Default::default()
    }
}
