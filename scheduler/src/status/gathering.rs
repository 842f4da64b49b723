//! Gathers the status of the whole cluster, a slice at a time.

use std::collections::{HashMap, HashSet};
use std::ops::Bound;
use std::time::Duration;

use stagger_model::lifecycle::forecast::{Inflow, forecast};
use stagger_model::lifecycle::retention::Retention;
use stagger_model::{BytesPerSecond, DiskId, NodeId, StreamId, StreamName};
use stagger_proto::v1;

use super::alerts::shortfall;
use super::hardware::{
    absent_disk, cluster_room, disk_room, node_status, offered_disk, repair_status, usual_growth,
};
use super::problems::{archive_status, clock_warning, problems};
use super::streams::describe;
use super::view::{OwnReport, View};
use super::warnings::warnings;
use crate::core::membership::{Member, NodeRole};
use crate::core::plans::space::Space;
use crate::records::DEFAULT_RATE;

/// The first slice ends after this many units of work. Describing one stream or node is one unit.
const WORK_IN_FIRST_SLICE: usize = 512;
/// Each later slice ends after this many, which is a fraction of a millisecond.
const WORK_PER_SLICE: usize = 32;
/// The units of work for describing one disk.
const DISK_WORK: usize = 32;

/// A node whose disks are being described.
struct BegunNode {
    id: NodeId,
    /// The disks that are left, the next one last.
    disks: Vec<v1::Disk>,
    /// How many more copies of recordings, or else viewers, its disks so far have time for.
    room: (u64, u64),
}

/// A recording stream, as the retention forecast needs it.
struct Flow {
    stream: StreamId,
    /// The rate at which the stream fills the disks, including redundancy.
    rate: BytesPerSecond,
    retention: Retention,
}

/// A status that is being gathered.
pub struct Gathering {
    own: OwnReport,
    status: v1::ClusterStatus,
    /// The nodes that are left, the next one last; `None` before the first slice.
    nodes: Option<Vec<NodeId>>,
    begun: Option<BegunNode>,
    /// The name of the last stream that has been described.
    last_name: Option<StreamName>,
    /// How many more copies of recordings, or else viewers, the nodes so far have room for.
    room: (u64, u64),
    /// The paths of the disks that could not carry their recordings after a failure.
    overbooked: Vec<String>,
    /// The factor by which a failure would raise a new camera's load on a disk.
    growth: f64,
    flows: Vec<Flow>,
    /// Whether any stream so far asks for an archive.
    has_archive_rule: bool,
    stream_problems: Vec<String>,
    keep_min_problems: Vec<String>,
    /// The usable bytes that holds leave for all other footage.
    unheld_bytes: u64,
}

impl Gathering {
    pub fn new(own: OwnReport) -> Self {
        Self {
            own,
            status: v1::ClusterStatus::default(),
            nodes: None,
            begun: None,
            last_name: None,
            room: (0, 0),
            overbooked: Vec::new(),
            growth: 1.0,
            flows: Vec::new(),
            has_archive_rule: false,
            stream_problems: Vec::new(),
            keep_min_problems: Vec::new(),
            unheld_bytes: 0,
        }
    }

    /// Gathers the next slice. Returns whether that was the last.
    pub fn add_slice(&mut self, view: &View) -> bool {
        let membership = &view.state.membership;
        let all_nodes = || {
            membership
                .members()
                .rev()
                .map(|member| member.node.id)
                .collect()
        };
        let mut allowed = WORK_PER_SLICE;
        if self.nodes.is_none() {
            self.growth = usual_growth(view);
            allowed = WORK_IN_FIRST_SLICE;
        }
        let mut work = 0;
        while work < allowed {
            if let Some(mut node) = self.begun.take() {
                match node.disks.pop() {
                    Some(disk) => {
                        self.add_disk(view, &mut node, disk);
                        self.begun = Some(node);
                        work += DISK_WORK;
                    }
                    None => self.finish_node(view, &node),
                }
            } else if let Some(node) = self.nodes.get_or_insert_with(all_nodes).pop() {
                self.begun = membership
                    .member(node)
                    .map(|member| self.begin_node(view, member));
                work += 1;
            } else {
                break;
            }
        }
        let is_complete = self.add_streams(view, allowed.saturating_sub(work));
        if is_complete {
            self.sum_up(view);
        }
        is_complete
    }

    fn begin_node(&mut self, view: &View, member: &Member) -> BegunNode {
        self.status.nodes.push(node_status(view, member));
        let offered = view
            .hardware(member)
            .disks
            .iter()
            .filter(|_| member.serves(NodeRole::DeviceManager));
        BegunNode {
            id: member.node.id,
            disks: offered.rev().cloned().collect(),
            room: (0, 0),
        }
    }

    fn add_disk(&mut self, view: &View, node: &mut BegunNode, disk: v1::Disk) {
        let id = DiskId(disk.id);
        let path = disk.path.clone();
        let Some(status) = offered_disk(view, node.id, disk) else {
            return;
        };
        let (copies, viewers) = disk_room(view, id, &status, self.growth);
        node.room = (node.room.0 + copies, node.room.1 + viewers);
        let admission = &view.state.admission;
        if admission.failover().is_overbooked(admission.ledger(), id) {
            self.overbooked.push(path);
        }
        self.status.disks.push(status);
    }

    /// Adds the room of a node's disks, as far as its memory and its network allow.
    fn finish_node(&mut self, view: &View, node: &BegunNode) {
        let (max_copies, max_viewers) = view
            .state
            .admission
            .ledger()
            .node_headroom(node.id, DEFAULT_RATE);
        self.room.0 += node.room.0.min(max_copies);
        self.room.1 += node.room.1.min(max_viewers);
    }

    /// Adds up to `count` streams. Returns whether fewer were left.
    fn add_streams(&mut self, view: &View, count: usize) -> bool {
        let streams = view.state.catalog.streams();
        let space = Space::new(view.state, view.now);
        let start = self
            .last_name
            .as_ref()
            .map_or(Bound::Unbounded, Bound::Excluded);
        let slice = Vec::from_iter(streams.starting_at(start).take(count));
        for stream in &slice {
            if let Some(rate) = space.flow(stream) {
                self.flows.push(Flow {
                    stream: stream.id,
                    rate,
                    retention: stream.retention.limits(),
                });
            }
            self.keep_min_problems
                .extend(space.keep_min_problem(stream));
            self.has_archive_rule |= stream.retention.uses_archive();
            if streams.head_of(stream).id == stream.id {
                let status = describe(view.state, stream, view.now);
                self.stream_problems.extend(stream_problems(&status));
                self.status.streams.push(status);
            }
        }
        if let Some(last) = slice.last() {
            self.last_name = Some(last.name.clone());
        }
        slice.len() < count
    }

    /// Adds the absent disks, and the health, the problems and the totals of the whole cluster.
    fn sum_up(&mut self, view: &View) {
        let state = view.state;
        let mut parts = std::mem::take(&mut self.status);
        let offered: HashSet<_> = parts
            .disks
            .iter()
            .flat_map(|status| &status.disk)
            .map(|disk| disk.id)
            .collect();
        let absent = state
            .catalog
            .expected_disks()
            .filter(|disk| !offered.contains(&disk.id.0));
        parts
            .disks
            .extend(absent.map(|disk| absent_disk(view, disk)));
        let archive = archive_status(view, self.has_archive_rule);
        let mut problems = problems(view, &self.own, &parts.disks, archive.as_ref());
        problems.append(&mut self.keep_min_problems);
        problems.append(&mut self.stream_problems);
        let health = if state.membership.count_in_service() == 0 {
            "down"
        } else if problems.is_empty() {
            "ok"
        } else {
            "degraded"
        };
        // A site that was switched off for a while is healthy, although its clock needs confirming.
        problems.extend(clock_warning(view).filter(|_| !state.retention.clock.is_suspect()));
        problems.extend(view.observed.copies.notice.clone());
        self.unheld_bytes = Space::new(state, view.now).unheld_bytes();
        self.status = v1::ClusterStatus {
            cluster: state.catalog.cluster().id.0,
            health: health.into(),
            time: view.now.wall.0,
            retention_time: state.retention_time(view.now).0,
            analytics_url: state.analytics.url(&state.membership).unwrap_or_default(),
            version: stagger_proto::VERSION.into(),
            archive,
            evidence_key: state.catalog.cluster().signing_key.evidence_key(),
            leader: self.own.url.clone(),
            standbys: self.own.standbys.clone(),
            repair: state.repair.progress().map(repair_status),
            room: Some(cluster_room(view, self.room)),
            warnings: warnings(view, &self.overbooked),
            problems,
            missed_deadlines: parts
                .disks
                .iter()
                .flat_map(|status| &status.disk)
                .map(|disk| disk.missed_deadlines)
                .sum(),
            admission: state.config.policy.to_string(),
            waiting: state.admission.count_waiting() as u32,
            viewers: state.admission.count_viewers() as u32,
            ..parts
        };
    }

    /// Adds the retention forecast, which needs nothing more of the core.
    pub fn finish(self) -> v1::ClusterStatus {
        let Self {
            mut status,
            flows,
            unheld_bytes,
            ..
        } = self;
        let inflows = Vec::from_iter(flows.iter().map(|flow| Inflow {
            rate: flow.rate,
            retention: &flow.retention,
        }));
        let forecasts: HashMap<_, _> = flows
            .iter()
            .map(|flow| flow.stream.0)
            .zip(forecast(&inflows, unheld_bytes))
            .collect();
        for stream in &mut status.streams {
            stream.forecast_seconds = forecasts.get(&stream.id).map(Duration::as_secs);
            // A shortfall is only a forecast, so it does not affect the cluster's health.
            status.problems.extend(shortfall(stream));
        }
        status
    }
}

/// The problems of a stream and its layers. A camera that is offline has one problem, not one for
/// each of its resolutions.
pub fn stream_problems(stream: &v1::StreamStatus) -> impl Iterator<Item = String> {
    let parts = if stream.problem.is_empty() {
        &stream.layers[..]
    } else {
        std::slice::from_ref(stream)
    };
    let troubled = parts.iter().filter(|part| !part.problem.is_empty());
    troubled.map(|part| format!("{}: {}", part.name, part.problem))
}
