//! Membership: the nodes, their disks, and which gateway records which camera.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use stagger_model::admission::Capacity;
use stagger_model::{ClusterId, DiskId, NodeId, StreamId};
use stagger_proto::link::node_url;
use stagger_proto::v1::{self, DiskState};
use stagger_proto::{invalid, moment, random_id};
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Status;

use super::State;
use crate::catalog::records::{Disk, Node, Record, Removed, Source, Stream};

/// A role that has not reported for this long counts as down.
const SILENCE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Member {
    pub node: Node,
    pub disks: Vec<v1::Disk>,
    pub limits: Option<v1::Limits>,
    pub disks_heard: Option<Instant>,
    pub gateway_heard: Option<Instant>,
}

impl Member {
    pub fn new(node: Node) -> Self {
        Self { node, disks: Vec::new(), limits: None, disks_heard: None, gateway_heard: None }
    }

    pub fn serves_disks(&self) -> bool {
        self.disks_heard.is_some_and(|heard| heard.elapsed() < SILENCE)
    }

    pub fn serves_cameras(&self) -> bool {
        self.gateway_heard.is_some_and(|heard| heard.elapsed() < SILENCE)
    }
}

impl State {
    pub fn check_cluster(&self, node: &v1::Node) -> Result<(), Status> {
        let (theirs, ours) = (ClusterId(node.cluster), self.trust.cluster);
        if node.cluster != 0 && theirs != ours {
            return Err(Status::failed_precondition(format!(
                "node {} belongs to cluster {theirs}, and this is cluster {ours}; check its --join \
                 and --data",
                NodeId(node.id)
            )));
        }
        Ok(())
    }

    async fn hear(&mut self, node: Option<v1::Node>) -> Result<&mut Member, Status> {
        let node = node.unwrap_or_default();
        self.check_cluster(&node)?;
        let url = node_url(&node.url).map_err(invalid)?;
        let node = Node { id: NodeId(node.id), url, domain: node.domain };
        if self.nodes.get(&node.id).is_none_or(|member| member.node != node) {
            self.catalog.commit(vec![node.put()]).await?;
        }
        let member = self.nodes.entry(node.id).or_insert_with(|| Member::new(node.clone()));
        member.node = node;
        Ok(member)
    }

    pub async fn report_disks(&mut self, report: v1::DiskReport) -> Result<v1::DiskOrders, Status> {
        let node = self.hear(report.node).await?.node.id;
        let mut ours = Vec::new();
        for disk in report.disks.iter().filter(|disk| disk.state() == DiskState::Ok) {
            let record = Disk { id: DiskId(disk.id), node, path: disk.path.clone() };
            // A disk may move between nodes, but a copy must not displace the original.
            if self.in_service.get(&record.id).is_some_and(|(other, _)| *other != node) {
                continue;
            }
            if self.disks.get(&record.id) != Some(&record) {
                self.catalog.commit(vec![record.put()]).await?;
                self.disks.insert(record.id, record.clone());
            }
            for &stream in &disk.erased {
                self.mark_erased(StreamId(stream), record.id).await?;
            }
            ours.push(record.id);
            let limits = report.limits.unwrap_or_default().into();
            let slowdown = if (1.0..1e6).contains(&disk.slowdown) { disk.slowdown } else { 1.0 };
            let capacity =
                disk.read_profile().map(|profile| Capacity { profile, slowdown, node, limits });
            self.ledger.set_disk(record.id, capacity, moment());
        }
        if let Some(member) = self.nodes.get_mut(&node) {
            member.limits = report.limits;
            (member.disks, member.disks_heard) = (report.disks, Some(Instant::now()));
        }
        self.review_disks();

        let erase =
            self.removed.values().filter(|r| ours.iter().any(|disk| r.disks.contains(disk)));
        let expiry = |stream: &Stream| {
            Some(v1::disk_orders::Expiry {
                stream: stream.id.0,
                keep_seconds: stream.keep_seconds?,
            })
        };
        Ok(v1::DiskOrders {
            erase: erase.map(|removed| removed.stream.0).collect(),
            expire: self.streams.values().filter_map(expiry).collect(),
        })
    }

    async fn mark_erased(&mut self, stream: StreamId, disk: DiskId) -> Result<(), Status> {
        let Some(mut removed) = self.removed.get(&stream).cloned() else { return Ok(()) };
        if !removed.disks.remove(&disk) {
            return Ok(());
        }
        if removed.disks.is_empty() {
            self.catalog.commit(vec![Removed::delete(stream)]).await?;
            self.removed.remove(&stream);
        } else {
            self.catalog.commit(vec![removed.put()]).await?;
            self.removed.insert(stream, removed);
        }
        Ok(())
    }

    pub(super) fn review_disks(&mut self) {
        let members = self.nodes.values().filter(|member| member.serves_disks());
        let disks =
            members.flat_map(|member| member.disks.iter().map(move |disk| (&member.node, disk)));
        let in_service: BTreeMap<_, _> = disks
            .filter(|(_, disk)| disk.state() == DiskState::Ok)
            .filter(|(node, disk)| {
                self.disks.get(&DiskId(disk.id)).is_some_and(|d| d.node == node.id)
            })
            .map(|(node, disk)| (DiskId(disk.id), (node.id, node.url.clone())))
            .collect();
        if self.in_service != in_service {
            for &gone in self.in_service.keys().filter(|disk| !in_service.contains_key(disk)) {
                self.ledger.set_disk(gone, None, moment());
            }
            self.in_service = in_service;
            self.topology += 1;
        }
    }

    pub async fn forget_disk(&mut self, disk: DiskId) -> Result<(), Status> {
        let Some(record) = self.disks.get(&disk) else {
            return Err(Status::not_found(format!(
                "there is no disk {disk}; `stagger status` lists them"
            )));
        };
        let running = self.nodes.values().filter(|member| member.serves_disks());
        if running.flat_map(|member| &member.disks).any(|reported| reported.id == disk.0) {
            return Err(Status::failed_precondition(format!(
                "disk {disk} is still given to a node; first restart that without --disk {}",
                record.path
            )));
        }
        // Streams that it has yet to erase stay listed, in case it does come back.
        self.catalog.commit(vec![Disk::delete(disk)]).await?;
        self.disks.remove(&disk);
        Ok(())
    }

    pub(super) fn addresses(
        &self,
        disks: impl IntoIterator<Item = DiskId>,
    ) -> Vec<v1::DiskAddress> {
        let address = |disk: DiskId| {
            let url = self.in_service.get(&disk).map(|(_, url)| url.clone()).unwrap_or_default();
            v1::DiskAddress { disk: disk.0, url }
        };
        disks.into_iter().map(address).collect()
    }

    pub(super) fn domain_of(&self, disk: DiskId) -> Option<&str> {
        Some(&self.nodes.get(&self.disks.get(&disk)?.node)?.node.domain)
    }

    /// The running gateway with the fewest cameras.
    pub fn quietest_gateway(&self) -> Result<Node, Status> {
        let mut cameras = HashMap::<NodeId, usize>::new();
        for stream in self.streams.values() {
            if let Source::Camera { gateway, .. } = stream.source {
                *cameras.entry(gateway).or_default() += 1;
            }
        }
        let gateways = self.nodes.values().filter(|member| member.serves_cameras());
        let quietest = gateways.min_by_key(|member| cameras.get(&member.node.id));
        quietest.map(|member| member.node.clone()).ok_or_else(|| {
            Status::unavailable(
                "no gateway is running, and cameras need one; start `stagger gateway`",
            )
        })
    }

    /// Hears from a gateway, and hands out the cameras of any that has gone.
    pub async fn report_gateway(
        &mut self,
        node: Option<v1::Node>,
    ) -> Result<watch::Receiver<u64>, Status> {
        self.hear(node).await?.gateway_heard = Some(Instant::now());
        let orphaned = |stream: &&Stream| match &stream.source {
            Source::Camera { gateway, .. } => {
                !self.nodes.get(gateway).is_some_and(Member::serves_cameras)
            }
            _ => false,
        };
        let orphans = self.streams.values().filter(|_| self.knows_load()).filter(orphaned);
        for mut stream in orphans.cloned().collect::<Vec<_>>() {
            if let Source::Camera { gateway, .. } = &mut stream.source {
                *gateway = self.quietest_gateway()?.id;
            }
            self.save(stream).await?;
        }
        Ok(self.camera_version.subscribe())
    }

    pub(super) fn cameras_changed(&self) {
        self.camera_version.send_replace(random_id());
    }

    pub fn camera_orders(&self, node: NodeId, known_version: u64) -> v1::CameraOrders {
        let version = *self.camera_version.borrow();
        let camera = |stream: &Stream| match &stream.source {
            Source::Camera { url, gateway, .. } if *gateway == node => {
                Some(v1::camera_orders::Camera {
                    stream: stream.id.0,
                    name: stream.name.to_string(),
                    url: url.clone(),
                })
            }
            _ => None,
        };
        let streams = self.streams.values().take_while(|_| version != known_version);
        v1::CameraOrders { version, cameras: streams.filter_map(camera).collect() }
    }
}
