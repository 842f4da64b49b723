//! Assigns cameras to gateways.
//!
//! Each assignment is stored in the stream's record, and [`State`] owns the [`Cameras`] index over
//! them. When a gateway stops or fails, its cameras go to the least loaded of the others.

use std::collections::{BTreeMap, BTreeSet};

use stagger_model::lifecycle::rebalance::balance_cameras;
use stagger_model::{NodeId, StreamId, TokenId};
use stagger_proto::v1;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;
use stagger_rpc::{now, random_id};
use tokio::sync::watch;
use tonic::Status;

use super::State;
use super::members::{LastSeen, Member};
use crate::catalog::records::{Node, Source, Stream};

fn gateway_of(stream: &Stream) -> Option<NodeId> {
    if let Source::Camera { gateway, .. } = stream.source {
        Some(gateway)
    } else {
        None
    }
}

/// An index of the cameras by gateway.
#[derive(Debug, Default)]
pub struct Cameras {
    by_gateway: BTreeMap<NodeId, BTreeSet<StreamId>>,
    /// Cameras that a gateway other than the assigned one may still be recording.
    moving: BTreeSet<StreamId>,
    limits: BTreeMap<NodeId, CameraLimit>,
}

/// How many cameras a gateway can have, given its limit on open files.
#[derive(Clone, Copy, Debug)]
struct CameraLimit {
    cameras: u64,
    open_files: u64,
}

impl Cameras {
    pub fn new(streams: &[Stream]) -> Self {
        let mut cameras = Self::default();
        for stream in streams {
            cameras.add(stream);
        }
        cameras
    }

    fn add(&mut self, stream: &Stream) {
        if let Some(gateway) = gateway_of(stream) {
            self.by_gateway
                .entry(gateway)
                .or_default()
                .insert(stream.id);
        }
    }

    /// The cameras that are assigned to `gateway`.
    fn of(&self, gateway: NodeId) -> impl ExactSizeIterator<Item = &StreamId> {
        self.by_gateway
            .get(&gateway)
            .map(BTreeSet::iter)
            .unwrap_or_default()
    }

    /// The limit of `gateway`, if its cameras have reached it.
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

    /// The running gateway with the fewest cameras, preferring those that are under their limit.
    pub fn least_loaded_gateway(&self) -> Result<Node, Status> {
        let least_loaded = self.running_gateways().min_by_key(|node| {
            (
                self.cameras.reached_limit(node.id).is_some(),
                self.cameras.of(node.id).len(),
            )
        });
        least_loaded.cloned().ok_or_else(|| {
            Status::unavailable(
                "no gateway is running, and cameras need one; start `stagger gateway`",
            )
        })
    }

    /// Refuses a new camera if its gateway has reached its limit on cameras.
    pub(super) fn check_camera_limit(&self, stream: &Stream) -> Result<(), Status> {
        let Some(gateway) = gateway_of(stream) else {
            return Ok(());
        };
        let assigned = self.cameras.by_gateway.get(&gateway);
        if assigned.is_some_and(|own| own.contains(&stream.id)) {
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
            "no room for \"{name}\": the gateway at {url} has the {} cameras that its limit of \
             {} open files allows; raise that with LimitNOFILE or `ulimit -n`, or add a gateway",
            limit.cameras, limit.open_files
        )))
    }

    /// Handles a gateway's heartbeat. Returns a receiver that changes when its camera orders do.
    pub async fn report_gateway(
        &mut self,
        report: v1::GatewayReport,
        token: TokenId,
    ) -> Result<watch::Receiver<u64>, Status> {
        let member = self.on_heartbeat(report.node, token).await?;
        member.gateway_seen = Some(LastSeen::now(report.is_leaving));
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

    /// Reassigns the cameras of every gateway that is down or stopping.
    pub(super) async fn review_cameras(&mut self) -> Result<(), Status> {
        let has_gone = |gateway| match self.nodes.get(&gateway) {
            Some(
                member @ Member {
                    gateway_seen: Some(_),
                    ..
                },
            ) => !member.serves_cameras(),
            _ => self.can_detect_failures(),
        };
        let unassigned = self
            .cameras
            .by_gateway
            .iter()
            .filter(|(gateway, _)| has_gone(**gateway));
        let unassigned: Vec<_> = unassigned
            .flat_map(|(_, cameras)| cameras)
            .copied()
            .collect();
        for stream in unassigned {
            let Ok(gateway) = self.least_loaded_gateway() else {
                break;
            };
            self.assign_camera(stream, gateway.id).await?;
            self.unassigned_since
                .insert(stream, now() - HEARTBEAT_INTERVAL);
        }
        let moving = std::mem::take(&mut self.cameras.moving).into_iter();
        self.cameras.moving = moving
            .filter(|&stream| self.is_recorded_elsewhere(stream))
            .collect();
        Ok(())
    }

    pub(super) async fn assign_camera(
        &mut self,
        stream: StreamId,
        to: NodeId,
    ) -> Result<(), Status> {
        let mut stream = self.stream_by_id(stream)?.clone();
        if let Source::Camera { gateway, .. } = &mut stream.source {
            *gateway = to;
        }
        self.save(stream).await
    }

    /// Returns the reassignments that even out the cameras over the running gateways.
    pub(super) fn camera_rebalance_moves(&self) -> Vec<(StreamId, NodeId)> {
        let mut gateways: Vec<(_, Vec<_>)> = self
            .running_gateways()
            .map(|node| (node, self.cameras.of(node.id).copied().collect()))
            .collect();
        let moves = balance_cameras(gateways.iter().map(|(_, cameras)| cameras.len()).collect());
        let mut assignments = Vec::new();
        for (from, to) in moves {
            let (_, cameras) = &mut gateways[from];
            if let Some(camera) = cameras.pop() {
                let (gateway, _) = gateways[to];
                assignments.push((camera, gateway.id));
            }
        }
        assignments
    }

    /// Makes every gateway fetch its orders again.
    pub(super) fn cameras_changed(&self) {
        for member in self.nodes.values() {
            member.camera_version.send_replace(random_id());
        }
    }

    /// Updates the index after a change in a stream's source or name, and notifies the gateways
    /// concerned.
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
            if let Some(member) = self.nodes.get(&gateway) {
                member.camera_version.send_replace(random_id());
            }
            if self.cameras.moving.contains(&stream.id) {
                self.cameras_changed();
            }
        }
        if let Some(stream) = after {
            self.cameras.add(stream);
            self.note_recorder(stream.id);
        }
    }

    /// Marks a camera as moving if it is recorded by a gateway that it is not assigned to.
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

    /// The cameras that the gateway `node` is to record or hand over. They are left out if the
    /// gateway already has the current version.
    pub fn camera_orders(&self, node: NodeId, known_version: u64) -> v1::CameraOrders {
        let member = self.nodes.get(&node);
        let trust = self.trust_for(node);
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
            .filter(|member| member.disks_seen.is_some());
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

    /// The order to gateway `node` for one camera; `None` if the camera does not concern that
    /// gateway, or its URL cannot be decrypted.
    fn camera_order(&self, stream: &Stream, node: &Node) -> Option<v1::camera_orders::Camera> {
        let Source::Camera { url, gateway, .. } = &stream.source else {
            return None;
        };
        let report = self.recording(stream).map(|lease| &lease.report);
        let is_moving = *gateway != node.id;
        let is_here = report.is_some_and(|report| report.live_url == node.url);
        if is_moving && !is_here {
            return None;
        }
        let Some(url) = self.vault().ok().and_then(|vault| vault.open(url)) else {
            tracing::error!(
                "the URL of \"{}\" cannot be decrypted; give it again with `stagger camera set \
                 --rtsp`",
                stream.name
            );
            return None;
        };
        // The grant made when a camera is added names no gateway yet.
        let other = report.filter(|report| !is_here && !report.live_url.is_empty());
        let can_hand_over = |report: &&v1::Lease| {
            let mut holders = self
                .nodes
                .values()
                .filter(|member| member.node.url == report.live_url);
            holders.any(|member| {
                member.serves_cameras() || member.gateway_seen.is_some_and(|seen| seen.is_leaving)
            })
        };
        // If this leader never heard from the previous gateway, only its own clock dates the gap.
        let unassigned_since = self
            .unassigned_since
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
                .or(unassigned_since.map(|time| time.0)),
            is_moving,
        })
    }
}
