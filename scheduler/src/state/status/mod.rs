//! What the cluster says of itself.

mod hardware;
mod problems;
mod streams;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use stagger_model::lifecycle::forecast::{Inflow, forecast};
use stagger_model::lifecycle::retention::Retention;
use stagger_model::types::access::Holder;
use stagger_model::{BytesPerSecond, StreamId};
use stagger_proto::v1::{self, Access};
use tokio::sync::{Mutex, MutexGuard};

use super::State;

/// Others get their turn with the state after so many streams, or an eighth as many disks.
const TURN: usize = 64;
const DISK: usize = 8;

/// The state, for a long look. A small cluster is seen at one moment, and a large one holds nobody up.
struct Turns<'a> {
    shared: &'a Mutex<State>,
    held: Option<MutexGuard<'a, State>>,
    spent: usize,
}

impl Turns<'_> {
    async fn take(&mut self, work: usize) -> &State {
        if self.spent >= TURN {
            (self.held, self.spent) = (None, 0);
            tokio::task::yield_now().await;
        }
        self.spent += work;
        match self.held.take() {
            Some(held) => self.held.insert(held),
            None => self.held.insert(self.shared.lock().await),
        }
    }

    /// For work that goes over all streams at once, quickly.
    async fn take_whole(&mut self) -> &State {
        let work = self.take(0).await.streams.len() / TURN;
        self.take(work).await
    }
}

pub async fn status(shared: &Mutex<State>) -> v1::ClusterStatus {
    let mut turns = Turns {
        shared,
        held: None,
        spent: 0,
    };
    let mut status = v1::ClusterStatus::default();
    add_hardware(&mut turns, &mut status).await;
    let (flows, shorted) = add_streams(&mut turns, &mut status).await;
    let room = turns.take_whole().await.unheld_bytes();
    let mut status = turns.take_whole().await.sum_up(status, shorted);
    drop(turns);

    let inflows: Vec<_> = flows
        .iter()
        .map(|(_, rate, retention)| Inflow {
            rate: *rate,
            retention,
        })
        .collect();
    let forecasts: HashMap<_, _> = flows
        .iter()
        .map(|flow| flow.0.0)
        .zip(forecast(&inflows, room))
        .collect();
    for stream in &mut status.streams {
        stream.forecast_seconds = forecasts.get(&stream.id).map(Duration::as_secs);
        // It is only a forecast, so health does not go by it.
        status.problems.extend(crate::alerts::shortfall(stream));
    }
    status
}

async fn add_hardware(turns: &mut Turns<'_>, status: &mut v1::ClusterStatus) {
    let mut room = (0, 0);
    for node in Vec::from_iter(turns.take(0).await.nodes.keys().copied()) {
        let state = turns.take(1).await;
        let Some(member) = state.nodes.get(&node) else {
            continue;
        };
        status.nodes.push(state.node_status(member));
        let (offered, first) = (
            Vec::from_iter(
                member
                    .disks
                    .iter()
                    .filter(|_| member.serves_disks())
                    .cloned(),
            ),
            status.disks.len(),
        );
        for disk in offered {
            status
                .disks
                .extend(turns.take(DISK).await.offered_disk(node, disk));
        }
        let own = turns.take(0).await.node_room(node, &status.disks[first..]);
        room = (room.0 + own.0, room.1 + own.1);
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
            .expected()
            .filter(|disk| !offered.contains(&disk.id.0))
            .map(|disk| state.absent_disk(disk)),
    );
    status.room = Some(state.cluster_room(room));
}

type Flow = (StreamId, BytesPerSecond, Retention);

/// Returns what flows on to the disks, and the problems of minimums.
async fn add_streams(
    turns: &mut Turns<'_>,
    status: &mut v1::ClusterStatus,
) -> (Vec<Flow>, Vec<String>) {
    let (mut flows, mut shorted) = (Vec::new(), Vec::new());
    for id in Vec::from_iter(turns.take(0).await.names.values().copied()) {
        let state = turns.take(1).await;
        let Some(stream) = state.streams.get(&id) else {
            continue;
        };
        flows.extend(
            state
                .flow(stream)
                .map(|rate| (id, rate, stream.retention.limits())),
        );
        shorted.extend(state.minimum_problem(stream));
        status
            .streams
            .extend((state.head_of(stream).id == id).then(|| state.describe(stream)));
    }
    (flows, shorted)
}

impl State {
    /// Adds all that is said of the cluster as a whole.
    fn sum_up(&self, parts: v1::ClusterStatus, shorted: Vec<String>) -> v1::ClusterStatus {
        let archive = self.archive_status();
        let mut problems = [self.problems(&parts.disks, archive.as_ref()), shorted].concat();
        // A camera that is away has one problem, and not one for each of its resolutions.
        let troubled = parts.streams.iter().flat_map(|stream| {
            if stream.problem.is_empty() {
                &stream.layers[..]
            } else {
                std::slice::from_ref(stream)
            }
        });
        let troubled = troubled.filter(|stream| !stream.problem.is_empty());
        problems.extend(troubled.map(|stream| format!("{}: {}", stream.name, stream.problem)));
        let health = match () {
            () if self.in_service.is_empty() => "down",
            () if problems.is_empty() => "ok",
            () => "degraded",
        };
        // A site that was switched off for a while is healthy, though it has this to ask.
        problems.extend(self.clock.question().filter(|_| !self.clock.is_suspect()));
        problems.extend(self.copy_report.notice.clone());
        let viewers = self
            .leases
            .values()
            .filter(|lease| lease.terms.access == Access::Play);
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

/// A token that is limited to streams learns nothing of any other, nor of the machines.
pub fn shown_to(holder: &Holder, mut all: v1::ClusterStatus) -> v1::ClusterStatus {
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
