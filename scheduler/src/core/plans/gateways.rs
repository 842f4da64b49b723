//! Assigns cameras to gateways, and tells each gateway what to record.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::lifecycle::rebalance::balance_cameras;
use stagger_model::{NodeId, StreamId, WallTime};

use crate::core::admission::LeaseReport;
use crate::core::membership::{Member, NodeRole};
use crate::core::request::{Attempt, Plan, Planned, Scope};
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::vault::Sealed;
use crate::records::{MAX_EDITS, Node, Source, Stream};

/// How long before its gateway was given up a camera is taken to have stopped recording.
const UNASSIGNED_LEAD: Duration = Duration::from_secs(1);

/// The change that assigns `camera` to the gateway `to`. It changes none of the camera's rules.
pub fn assignment(camera: &Stream, to: NodeId) -> Change {
    let mut camera = camera.clone();
    if let Source::Camera { gateway, .. } = &mut camera.source {
        *gateway = to;
    }
    Change::Stream(Arc::new(camera))
}

/// Reassigns as many cameras of the gateways that are down or stopping as one commit holds.
pub fn reassign_cameras(state: &mut State, attempt: &mut Attempt) -> Planned<()> {
    let now = attempt.now;
    let has_gone = |&gateway: &NodeId| match state.membership.member(gateway) {
        Some(member) if member.has_reported(NodeRole::Gateway) => !member.serves(NodeRole::Gateway),
        _ => state.can_detect_failures(now),
    };
    let streams = state.catalog.streams();
    let orphans = streams
        .gateways()
        .filter(has_gone)
        .flat_map(|gateway| streams.cameras_of(gateway));
    let mut orphans = orphans.filter_map(|id| streams.get(id)).peekable();
    if orphans.peek().is_none() {
        return Ok(Plan::reply(()));
    }
    let free = orphans.filter(|camera| attempt.try_claim(Scope::Family(camera.name.family())));
    let moves = state
        .cameras
        .deal(&state.catalog, &state.membership)
        .take(MAX_EDITS - 1)
        .zip(free);
    let txn: Txn = moves
        .map(|(gateway, camera)| assignment(camera, gateway))
        .collect();
    let moved = Vec::from_iter(txn.streams().map(|camera| camera.id));
    Ok(Plan::commit(txn).then(move |state, _, ()| {
        for camera in moved {
            state
                .cameras
                .note_unassigned(camera, now.wall - UNASSIGNED_LEAD);
        }
    }))
}

/// Returns the reassignments that even out the cameras over the running gateways.
pub fn camera_rebalance_moves(state: &State) -> Vec<(StreamId, NodeId)> {
    let mut gateways: Vec<(_, Vec<_>)> = state
        .membership
        .serving(NodeRole::Gateway)
        .map(|member| &member.node)
        .map(|node| (node, state.catalog.streams().cameras_of(node.id).collect()))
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

/// What a gateway is to do about one camera.
pub struct CameraOrder {
    pub camera: Arc<Stream>,
    pub url: Sealed,
    /// The URL of the gateway that is recording the camera now, and can hand it over.
    pub predecessor: Option<String>,
    /// Whether the camera's last recorder never said that it had finished.
    pub is_orphan: bool,
    /// How far that recorder had got, if that is known.
    pub orphaned_at: Option<WallTime>,
    /// Whether the camera is another gateway's now.
    pub is_moving: bool,
}

/// The cameras that the gateway `node` is to record or hand over.
pub fn camera_orders(state: &State, node: &Node) -> Vec<CameraOrder> {
    let streams = state.catalog.streams();
    let moving = state.cameras.moving().iter().copied();
    let ids: BTreeSet<_> = streams.cameras_of(node.id).chain(moving).collect();
    let is_reachable =
        |member: &&Member| member.serves(NodeRole::Gateway) || member.is_leaving(NodeRole::Gateway);
    let reachable = state.membership.members().filter(is_reachable);
    let reachable = std::cell::LazyCell::new(|| {
        BTreeSet::from_iter(reachable.map(|member| member.node.url.as_str()))
    });
    let order = |id| camera_order(state, streams.get(id)?, node, |url| reachable.contains(url));
    ids.into_iter().filter_map(order).collect()
}

/// The order to gateway `node` for one camera; `None` if the camera does not concern that gateway.
fn camera_order(
    state: &State,
    stream: &Arc<Stream>,
    node: &Node,
    can_hand_over: impl Fn(&str) -> bool,
) -> Option<CameraOrder> {
    let Source::Camera { url, gateway, .. } = &stream.source else {
        return None;
    };
    let report = state.admission.recording(stream).map(|lease| &lease.report);
    let is_moving = *gateway != node.id;
    let is_here = report.is_some_and(|report| report.live_url == node.url);
    if is_moving && !is_here {
        return None;
    }
    // The grant made when a camera is added names no gateway yet.
    let names_gateway = |report: &LeaseReport| !report.live_url.is_empty();
    let other = report.filter(|report| !is_here && names_gateway(report));
    // If this leader never heard from the previous gateway, only its own clock dates the gap.
    let unassigned_since = state
        .cameras
        .unassigned_since(stream.id)
        .filter(|_| stream.recorder.is_some() && report.is_none());
    Some(CameraOrder {
        camera: stream.clone(),
        url: url.clone(),
        predecessor: other
            .map(|report| report.live_url.clone())
            .filter(|url| can_hand_over(url)),
        is_orphan: stream.recorder.is_some() && report.is_none_or(names_gateway),
        orphaned_at: other
            .and_then(|report| report.progress.durable_until)
            .or(unassigned_since),
        is_moving,
    })
}
