//! Which gateway records which camera.

use std::collections::{BTreeMap, BTreeSet};

use stagger_model::lifecycle::repair::sharing_out;
use stagger_model::{NodeId, StreamId, TokenId};
use stagger_proto::v1;
use stagger_rpc::scheduler_client::HEARTBEAT;
use stagger_rpc::{now, random_id};
use tokio::sync::watch;
use tonic::Status;

use super::State;
use super::members::{Heard, Member};
use crate::catalog::records::{Node, Source, Stream};

fn gateway_of(stream: &Stream) -> Option<NodeId> {
    if let Source::Camera { gateway, .. } = stream.source {
        Some(gateway)
    } else {
        None
    }
}

#[derive(Debug, Default)]
pub struct Cameras {
    by_gateway: BTreeMap<NodeId, BTreeSet<StreamId>>,
    /// Those that a gateway other than their own may still be recording.
    moving: BTreeSet<StreamId>,
    limits: BTreeMap<NodeId, CameraLimit>,
}

/// How many cameras a gateway can have, with its limit on open files.
#[derive(Clone, Copy, Debug)]
struct CameraLimit {
    cameras: u64,
    open_files: u64,
}

impl Cameras {
    pub fn new(streams: &[Stream]) -> Self {
        let mut cameras = Self::default();
        streams.iter().for_each(|stream| cameras.add(stream));
        cameras
    }

    fn add(&mut self, stream: &Stream) {
        gateway_of(stream).map(|gateway| {
            self.by_gateway
                .entry(gateway)
                .or_default()
                .insert(stream.id)
        });
    }

    fn of(&self, gateway: NodeId) -> impl ExactSizeIterator<Item = &StreamId> {
        self.by_gateway
            .get(&gateway)
            .map(BTreeSet::iter)
            .unwrap_or_default()
    }

    /// The limit of `gateway`, if it has reached that.
    fn reached_limit(&self, gateway: NodeId) -> Option<&CameraLimit> {
        self.limits
            .get(&gateway)
            .filter(|limit| self.of(gateway).len() as u64 >= limit.cameras)
    }
}

impl State {
    fn running_gateways(&self) -> impl Iterator<Item = &Node> {
        self.nodes
            .values()
            .filter(|member| member.serves_cameras())
            .map(|member| &member.node)
    }

    /// The running gateway with the fewest cameras, and if possible with room for another.
    pub fn quietest_gateway(&self) -> Result<Node, Status> {
        let quietest = self.running_gateways().min_by_key(|node| {
            (
                self.cameras.reached_limit(node.id).is_some(),
                self.cameras.of(node.id).len(),
            )
        });
        quietest.cloned().ok_or_else(|| {
            Status::unavailable(
                "no gateway is running, and cameras need one; start `stagger gateway`",
            )
        })
    }

    /// Refuses a new camera that its gateway could not connect to.
    pub(super) fn check_camera_limit(&self, stream: &Stream) -> Result<(), Status> {
        let Some(gateway) = gateway_of(stream) else {
            return Ok(());
        };
        if self
            .cameras
            .by_gateway
            .get(&gateway)
            .is_some_and(|own| own.contains(&stream.id))
        {
            return Ok(());
        }
        let name = &stream.name;
        let Some(limit) = self.cameras.reached_limit(gateway) else {
            return Ok(());
        };
        let url = self
            .nodes
            .get(&gateway)
            .map_or("", |member| &member.node.url);
        Err(Status::resource_exhausted(format!(
            "no room for \"{name}\": the gateway at {url} has the {} cameras that its limit of {} open files allows; raise that with LimitNOFILE or `ulimit -n`, or add a gateway",
            limit.cameras, limit.open_files
        )))
    }

    pub async fn report_gateway(
        &mut self,
        report: v1::GatewayReport,
        token: TokenId,
    ) -> Result<watch::Receiver<u64>, Status> {
        let member = self.hear(report.node, token).await?;
        member.gateway_heard = Some(Heard::now(report.is_leaving));
        let versions = member.camera_version.subscribe();
        let gateway = member.node.id;
        match report.max_cameras {
            Some(cameras) => {
                let limit = CameraLimit {
                    cameras,
                    open_files: report.max_open_files,
                };
                self.cameras.limits.insert(gateway, limit)
            }
            None => self.cameras.limits.remove(&gateway),
        };
        if report.is_leaving {
            self.review_cameras().await?;
        }
        Ok(versions)
    }

    /// Hands out the cameras of any gateway that has gone or is going.
    pub(super) async fn review_cameras(&mut self) -> Result<(), Status> {
        let has_gone = |gateway| match self.nodes.get(&gateway) {
            Some(
                member @ Member {
                    gateway_heard: Some(_),
                    ..
                },
            ) => !member.serves_cameras(),
            _ => self.knows_absences(),
        };
        let orphans = self
            .cameras
            .by_gateway
            .iter()
            .filter(|(gateway, _)| has_gone(**gateway));
        for stream in orphans
            .flat_map(|(_, cameras)| cameras)
            .copied()
            .collect::<Vec<_>>()
        {
            let Ok(gateway) = self.quietest_gateway() else {
                break;
            };
            self.give_camera(stream, gateway.id).await?;
            self.orphaned.insert(stream, now() - HEARTBEAT);
        }
        let moving = std::mem::take(&mut self.cameras.moving).into_iter();
        self.cameras.moving = moving
            .filter(|&stream| self.is_recorded_elsewhere(stream))
            .collect();
        Ok(())
    }

    pub(super) async fn give_camera(&mut self, stream: StreamId, to: NodeId) -> Result<(), Status> {
        let mut stream = self.stream_by_id(stream)?.clone();
        if let Source::Camera { gateway, .. } = &mut stream.source {
            *gateway = to;
        }
        self.save(stream).await
    }

    /// The moves that give every running gateway as many cameras as the others.
    pub(super) fn sharing_out(&self) -> Vec<(StreamId, NodeId)> {
        let mut gateways: Vec<(_, Vec<_>)> = self
            .running_gateways()
            .map(|node| (node, self.cameras.of(node.id).copied().collect()))
            .collect();
        let moves = sharing_out(gateways.iter().map(|(_, cameras)| cameras.len()).collect());
        moves
            .into_iter()
            .filter_map(|(from, to)| Some((gateways[from].1.pop()?, gateways[to].0.id)))
            .collect()
    }

    /// Has every gateway told its orders again.
    pub(super) fn cameras_changed(&self) {
        self.nodes
            .values()
            .for_each(|member| _ = member.camera_version.send_replace(random_id()));
    }

    /// Follows a change in a stream's source or name, and tells the gateways that it concerns.
    pub(super) fn source_changed(&mut self, before: Option<&Stream>, after: Option<&Stream>) {
        for stream in before.into_iter().chain(after) {
            let Some(gateway) = gateway_of(stream) else {
                continue;
            };
            self.cameras
                .by_gateway
                .entry(gateway)
                .or_default()
                .remove(&stream.id);
            self.nodes
                .get(&gateway)
                .map(|member| member.camera_version.send_replace(random_id()));
            if self.cameras.moving.contains(&stream.id) {
                self.cameras_changed();
            }
        }
        if let Some(stream) = after {
            self.cameras.add(stream);
            self.note_recorder(stream.id);
        }
    }

    /// For when a camera or its recorder may have moved.
    pub(super) fn note_recorder(&mut self, stream: StreamId) {
        if self.is_recorded_elsewhere(stream) {
            self.cameras.moving.insert(stream);
        }
    }

    fn is_recorded_elsewhere(&self, stream: StreamId) -> bool {
        let urls = self.streams.get(&stream).and_then(|stream| {
            Some((
                &self.nodes.get(&gateway_of(stream)?)?.node.url,
                &self.recording(stream)?.report.live_url,
            ))
        });
        urls.is_some_and(|(own, recorder)| !recorder.is_empty() && own != recorder)
    }

    pub fn camera_orders(&self, node: NodeId, known_version: u64) -> v1::CameraOrders {
        let (member, trust) = (self.nodes.get(&node), self.trust_for(node));
        let version = member.map_or(known_version, |member| *member.camera_version.borrow());
        let Some(member) = member.filter(|_| version != known_version) else {
            return v1::CameraOrders {
                version,
                trust,
                ..Default::default()
            };
        };
        let disks = self
            .nodes
            .values()
            .filter(|member| member.disks_heard.is_some());
        let streams: BTreeSet<_> = self.cameras.of(node).chain(&self.cameras.moving).collect();
        v1::CameraOrders {
            version,
            trust,
            cameras: streams
                .into_iter()
                .filter_map(|id| self.camera_order(self.streams.get(id)?, &member.node))
                .collect(),
            device_managers: disks.map(|member| member.node.url.clone()).collect(),
        }
    }

    fn camera_order(&self, stream: &Stream, node: &Node) -> Option<v1::camera_orders::Camera> {
        let Source::Camera { url, gateway, .. } = &stream.source else {
            return None;
        };
        let report = self.recording(stream).map(|lease| &lease.report);
        let (is_moving, is_here) = (
            *gateway != node.id,
            report.is_some_and(|report| report.live_url == node.url),
        );
        if is_moving && !is_here {
            return None;
        }
        let Some(url) = self.vault().ok().and_then(|vault| vault.open(url)) else {
            tracing::error!(
                "the URL of \"{}\" cannot be decrypted; give it again with `stagger camera set --rtsp`",
                stream.name
            );
            return None;
        };
        // The grant that a new camera is added with has no gateway yet.
        let other = report.filter(|report| !is_here && !report.live_url.is_empty());
        let can_hand_over = |report: &&v1::Lease| {
            let mut holders = self
                .nodes
                .values()
                .filter(|member| member.node.url == report.live_url);
            holders.any(|member| {
                member.serves_cameras()
                    || member.gateway_heard.is_some_and(|heard| heard.is_leaving)
            })
        };
        // A leader that never heard from its last gateway has only its own clock to go by.
        let orphaned = self
            .orphaned
            .get(&stream.id)
            .filter(|_| stream.recorder.is_some() && report.is_none());
        Some(v1::camera_orders::Camera {
            stream: stream.id.0,
            name: stream.name.to_string(),
            url: String::from_utf8_lossy(&url).into(),
            predecessor: other
                .filter(can_hand_over)
                .map(|report| report.live_url.clone())
                .unwrap_or_default(),
            is_orphan: stream.recorder.is_some()
                && report.is_none_or(|report| !report.live_url.is_empty()),
            orphaned_at: other
                .and_then(|report| report.durable_until)
                .or(orphaned.map(|time| time.0)),
            is_moving,
        })
    }
}
