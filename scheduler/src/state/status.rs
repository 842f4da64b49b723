//! What the cluster says of itself.

use stagger_model::placement::spans_domains;
use stagger_model::{DiskId, Layout, Redundancy};
use stagger_proto::v1::{self, Access, DiskState, StreamKind};

use super::State;
use super::members::Member;
use crate::catalog::records::{Source, Stream};

impl State {
    pub fn status(&self) -> v1::ClusterStatus {
        let disks = self.disk_statuses();
        let streams: Vec<_> =
            self.names.values().map(|id| self.describe(&self.streams[id])).collect();
        let mut problems = Vec::new();
        if disks.is_empty() {
            problems
                .push("there are no disks; start `stagger device-manager --disk PATH:SIZE`".into());
        }
        for disk in disks.iter().flat_map(|status| &status.disk) {
            if !disk.problem.is_empty() {
                problems.push(format!("disk {}: {}", disk.path, disk.problem));
            } else if disk.damaged_blocks > 0 {
                let (path, count) = (&disk.path, disk.damaged_blocks);
                problems.push(format!("disk {path}: {count} reads found damage; check the drive"));
            }
        }
        let troubled = streams.iter().filter(|stream| !stream.problem.is_empty());
        problems.extend(troubled.map(|stream| format!("{}: {}", stream.name, stream.problem)));
        let health = match () {
            () if self.in_service.is_empty() => "down",
            () if problems.is_empty() => "ok",
            () => "degraded",
        };
        let viewers = self.leases.values().filter(|lease| lease.terms.access == Access::Play);
        v1::ClusterStatus {
            cluster: self.trust.cluster.0,
            health: health.into(),
            leader: self.url.clone(),
            problems,
            nodes: self.nodes.values().map(|member| self.node_status(member)).collect(),
            disks,
            streams,
            viewers: viewers.count() as u32,
        }
    }

    fn node_status(&self, member: &Member) -> v1::NodeStatus {
        let roles = [("device-manager", member.disks_heard), ("gateway", member.gateway_heard)];
        let node = &member.node;
        v1::NodeStatus {
            node: Some(v1::Node {
                id: node.id.0,
                cluster: self.trust.cluster.0,
                url: node.url.clone(),
                domain: node.domain.clone(),
            }),
            roles: roles
                .into_iter()
                .filter(|role| role.1.is_some())
                .map(|role| role.0.into())
                .collect(),
            up: member.serves_disks() || member.serves_cameras(),
        }
    }

    /// The disks that nodes report, and those that the catalog expects and nobody does.
    fn disk_statuses(&self) -> Vec<v1::DiskStatus> {
        let status = |node: stagger_model::NodeId, disk: v1::Disk| v1::DiskStatus {
            node: node.0,
            reserved_bytes_per_second: self.ledger.reserved(DiskId(disk.id)).0,
            disk: Some(disk),
        };
        let mut disks = Vec::new();
        for member in self.nodes.values().filter(|member| member.serves_disks()) {
            for mut disk in member.disks.iter().cloned() {
                let holder = self.in_service.get(&DiskId(disk.id));
                if let Some((_, url)) = holder.filter(|(node, _)| *node != member.node.id) {
                    disk.set_state(DiskState::Failed);
                    disk.problem =
                        format!("the same disk is in service at {url}; give it to one node");
                }
                disks.push(status(member.node.id, disk));
            }
        }
        for record in self.disks.values() {
            if disks.iter().flat_map(|status| &status.disk).any(|disk| disk.id == record.id.0) {
                continue;
            }
            let member = self.nodes.get(&record.node);
            let (state, cause) = match member.filter(|member| !member.serves_disks()) {
                Some(member) => (
                    DiskState::Offline,
                    format!("its node {} does not answer; start it", member.node.url),
                ),
                None => {
                    (DiskState::Missing, "its node runs without it; give it with --disk".into())
                }
            };
            let problem = format!(
                "{cause}, or if it is gone for good, run `stagger disk forget {}`",
                record.id
            );
            let (id, path, state) = (record.id.0, record.path.clone(), state.into());
            disks.push(status(
                record.node,
                v1::Disk { id, path, state, problem, ..Default::default() },
            ));
        }
        disks
    }

    pub(super) fn describe(&self, stream: &Stream) -> v1::StreamStatus {
        let lease = self.recording(stream);
        let layout = lease.and_then(|lease| lease.terms.layout.as_ref());
        let (kind, url) = match &stream.source {
            Source::Camera { shown_url, .. } => (StreamKind::Camera, shown_url.clone()),
            Source::Feed => (StreamKind::Feed, String::new()),
            Source::Clip { .. } => (StreamKind::Clip, String::new()),
        };
        let (state, problem) = self.state_of(stream);
        let usual = Redundancy::MIRROR.within(self.disks.len());
        let durable_until = lease.and_then(|lease| lease.report.durable_until);
        v1::StreamStatus {
            id: stream.id.0,
            name: stream.name.to_string(),
            kind: kind.into(),
            state: state.into(),
            problem,
            url,
            bytes_per_second: stream.rate.0,
            keep_seconds: stream.keep_seconds.unwrap_or(0),
            redundancy: stream.redundancy.unwrap_or(usual).to_string(),
            survives: layout.map_or("", |layout| self.survives(layout)).into(),
            durable_until: durable_until.or(stream.durable_until.map(|time| time.0)),
        }
    }

    fn survives(&self, layout: &Layout) -> &'static str {
        match layout.redundancy().parity() {
            0 => "nothing",
            _ if spans_domains(layout, |disk| self.domain_of(disk)) => "a machine",
            _ => "a disk",
        }
    }

    fn state_of(&self, stream: &Stream) -> (&'static str, String) {
        let Some(lease) = self.recording(stream) else {
            return match &stream.source {
                Source::Camera { .. } if !self.knows_load() => ("connecting", String::new()),
                Source::Camera { .. } => {
                    let idle = "no gateway is recording it; start `stagger gateway`";
                    ("offline", self.refusals.get(&stream.id).map_or(idle, |why| why).into())
                }
                Source::Clip { complete: false } => (
                    "incomplete",
                    "its import was cut short; `stagger rm` it and import it again".into(),
                ),
                _ => ("stored", String::new()),
            };
        };
        let report = &lease.report;
        let wanted = stream.redundancy.unwrap_or(Redundancy::MIRROR.within(self.disks.len()));
        let layout = lease.terms.layout.as_ref();
        if !report.source_problem.is_empty() {
            ("offline", report.source_problem.clone())
        } else if lease.terms.access == Access::Import {
            ("importing", String::new())
        } else if !report.disk_problem.is_empty() {
            ("recording", report.disk_problem.clone())
        } else if report.durable_until.is_none() {
            ("connecting", String::new())
        } else if layout.is_some_and(|layout| layout.redundancy().width() < wanted.width()) {
            let problem =
                format!("too few disks are in service for redundancy {wanted}; add or mend one");
            ("recording", problem)
        } else {
            ("recording", String::new())
        }
    }
}
