//! Which gateway records which camera.

use stagger_model::repair::sharing_out;
use stagger_model::{NodeId, StreamId, TokenId};
use stagger_proto::node::HEARTBEAT;
use stagger_proto::{now, random_id, v1};
use tokio::sync::watch;
use tonic::Status;

use super::State;
use super::members::{Heard, Member};
use crate::catalog::records::{Node, Source, Stream};

fn gateway_of(stream: &Stream) -> Option<NodeId> {
    if let Source::Camera { gateway, .. } = stream.source { Some(gateway) } else { None }
}

impl State {
    /// Each gateway that is running, with its cameras.
    fn gateways(&self) -> Vec<(&Node, Vec<StreamId>)> {
        let running = self.nodes.values().filter(|member| member.serves_cameras());
        let mut gateways: Vec<_> = running.map(|member| (&member.node, Vec::new())).collect();
        for stream in self.streams.values() {
            let holder = gateways.iter_mut().find(|(node, _)| Some(node.id) == gateway_of(stream));
            holder.into_iter().for_each(|(_, cameras)| cameras.push(stream.id));
        }
        gateways
    }

    /// The running gateway with the fewest cameras.
    pub fn quietest_gateway(&self) -> Result<Node, Status> {
        let quietest = self.gateways().into_iter().min_by_key(|(_, cameras)| cameras.len());
        quietest.map(|(node, _)| node.clone()).ok_or_else(|| {
            Status::unavailable(
                "no gateway is running, and cameras need one; start `stagger gateway`",
            )
        })
    }

    pub async fn report_gateway(
        &mut self,
        report: v1::GatewayReport,
        token: TokenId,
    ) -> Result<watch::Receiver<u64>, Status> {
        self.hear(report.node, token).await?.gateway_heard = Some(Heard::now(report.is_leaving));
        if report.is_leaving {
            self.review_cameras().await?;
        }
        Ok(self.camera_version.subscribe())
    }

    /// Hands out the cameras of any gateway that has gone or is going.
    pub(super) async fn review_cameras(&mut self) -> Result<(), Status> {
        let has_gone = |gateway| match self.nodes.get(&gateway) {
            Some(member @ Member { gateway_heard: Some(_), .. }) => !member.serves_cameras(),
            _ => self.knows_load(),
        };
        let orphans =
            self.streams.values().filter(|stream| gateway_of(stream).is_some_and(has_gone));
        for stream in orphans.map(|stream| stream.id).collect::<Vec<_>>() {
            let Ok(gateway) = self.quietest_gateway() else { break };
            self.give_camera(stream, gateway.id).await?;
            self.orphaned.insert(stream, now() - HEARTBEAT);
        }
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
        let mut gateways = self.gateways();
        let moves = sharing_out(gateways.iter().map(|(_, cameras)| cameras.len()).collect());
        moves
            .into_iter()
            .filter_map(|(from, to)| Some((gateways[from].1.pop()?, gateways[to].0.id)))
            .collect()
    }

    pub(super) fn cameras_changed(&self) {
        self.camera_version.send_replace(random_id());
    }

    pub fn camera_orders(&self, node: NodeId, known_version: u64) -> v1::CameraOrders {
        let (version, trust) = (*self.camera_version.borrow(), self.trust_for(node));
        let Some(member) = self.nodes.get(&node).filter(|_| version != known_version) else {
            return v1::CameraOrders { version, trust, ..Default::default() };
        };
        let disks = self.nodes.values().filter(|member| member.disks_heard.is_some());
        v1::CameraOrders {
            version,
            trust,
            cameras: self
                .streams
                .values()
                .filter_map(|stream| self.camera_order(stream, &member.node))
                .collect(),
            device_managers: disks.map(|member| member.node.url.clone()).collect(),
        }
    }

    fn camera_order(&self, stream: &Stream, node: &Node) -> Option<v1::camera_orders::Camera> {
        let Source::Camera { url, gateway, .. } = &stream.source else { return None };
        let report = self.recording(stream).map(|lease| &lease.report);
        let (is_moving, is_here) =
            (*gateway != node.id, report.is_some_and(|report| report.live_url == node.url));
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
            let mut holders =
                self.nodes.values().filter(|member| member.node.url == report.live_url);
            holders.any(|member| {
                member.serves_cameras()
                    || member.gateway_heard.is_some_and(|heard| heard.is_leaving)
            })
        };
        // A leader that never heard from its last gateway has only its own clock to go by.
        let orphaned =
            self.orphaned.get(&stream.id).filter(|_| stream.recorder.is_some() && report.is_none());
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
