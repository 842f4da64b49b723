//! The calls that nodes and clients repeat every second: heartbeats and renewals.

use std::time::Duration;

use futures::future::try_join_all;
use stagger_model::{DiskId, GrantId, NodeId, StreamId};
use stagger_node::keyring::Principal;
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1::renew_reply::change::Change;
use stagger_proto::{to_json, v1};
use stagger_rpc::lock;
use stagger_rpc::scheduler_client::HEARTBEAT_INTERVAL;

use super::decode;
use crate::core::cameras::{CameraLimit, GatewayCapacity};
use crate::core::error::Error;
use crate::core::membership::{DiskState, NodeRole};
use crate::core::plans::archiving;
use crate::core::plans::catch_up::check_not_empty;
use crate::core::plans::expiry::Expiry;
use crate::core::plans::gateways::{CameraOrder, camera_orders};
use crate::core::plans::heartbeats::{self, DiskOrders, check_cluster, trust_for};
use crate::core::plans::renewal::{self, Renewed};
use crate::core::request::{Plan, Topic};
use crate::core::retention::usage::Cut;
use crate::ops::catch_up::readopt;
use crate::ops::copying::learn_from_disks;
use crate::ops::keys::Keys;
use crate::ops::leadership::Leadership;
use crate::records::Node;
use crate::status::view::NodeHardware;

/// How long the answer to a stopping gateway waits for its cameras to be reassigned. The gateway
/// waits a little longer.
const HANDOVER_TIMEOUT: Duration = Duration::from_millis(1800);

fn stream_ids(streams: Vec<StreamId>) -> Vec<u64> {
    streams.into_iter().map(|stream| stream.0).collect()
}

fn disk_ids(disks: Vec<DiskId>) -> Vec<u64> {
    disks.into_iter().map(|disk| disk.0).collect()
}

/// Remembers the token of a node whose report has been accepted, for calling it back.
fn note_token(leadership: &Leadership, node: Node, principal: Principal) {
    lock(&leadership.node_tokens).insert(node.id, (node.url, principal.token));
}

pub async fn renew(
    leadership: &Leadership,
    principal: Principal,
    request: v1::RenewRequest,
) -> Result<v1::RenewReply, Error> {
    let keys = &leadership.keys;
    let caller = decode::caller(&principal);
    let mut outcomes = Vec::new();
    let mut shown = Vec::new();
    for lease in request.leases {
        match keys.verify(&lease.ticket) {
            Ok(claims) => shown.push((claims, decode::lease(lease))),
            Err(forged) => {
                let grant = TicketClaims::decode_unverified(&lease.ticket)?.grant;
                outcomes.push((grant, Renewed::Revoked(forged.message().into())));
            }
        }
    }
    try_join_all(shown.iter().map(|(claims, _)| readopt(leadership, claims))).await?;
    let renewed = leadership.core.heartbeat(move |state, now, _| {
        check_not_empty(state)?;
        for (claims, report) in shown {
            let grant = claims.grant;
            outcomes.extend(
                renewal::renew(state, &caller, claims, report, now).map(|outcome| (grant, outcome)),
            );
        }
        for progress in &request.unchanged {
            let grant = GrantId(progress.grant);
            outcomes.extend(
                renewal::extend(state, &caller, grant, decode::progress(progress), now)
                    .map(|outcome| (grant, outcome)),
            );
        }
        Ok(outcomes)
    });
    let mut reply = v1::RenewReply::default();
    for (GrantId(grant), outcome) in renewed.await? {
        let change = match outcome {
            Renewed::Replaced(granted) => Change::Replaced(keys.sign(*granted)?),
            Renewed::Revoked(why) => Change::Revoked(why),
            Renewed::Unknown => {
                reply.unknown.push(grant);
                continue;
            }
        };
        reply.changes.push(v1::renew_reply::Change {
            grant,
            change: Some(change),
        });
    }
    Ok(reply)
}

pub async fn report_disks(
    leadership: &Leadership,
    principal: Principal,
    wire: v1::DiskReport,
) -> Result<v1::DiskOrders, Error> {
    let report = decode::disks(&wire, principal.token_info.id)?;
    let node = report.node.node.clone();
    // A stale catalog learns a disk's tombstones before the disk enters service, so that nothing
    // erased or revoked is ever served.
    let Node { id, url, .. } = node.clone();
    let cluster = report.node.cluster;
    let mut unread = Vec::from_iter(
        report
            .disks
            .iter()
            .filter(|disk| disk.state == DiskState::Ok)
            .map(|disk| disk.id),
    );
    let unread = leadership.core.heartbeat(move |state, now, _| {
        check_cluster(state, id, cluster, &url, now)?;
        unread.retain(|&disk| state.recovery.is_stale() && !state.membership.is_in_service(disk));
        Ok(unread)
    });
    learn_from_disks(leadership, &node.url, unread.await?, &principal.token).await;

    let observed = leadership.observed.clone();
    let mut hardware = NodeHardware {
        disks: wire.disks,
        banks: wire.banks,
        limits: wire.limits,
        has_key: wire.has_key,
    };
    let orders = leadership.core.heartbeat(move |state, now, received| {
        let orders = heartbeats::report_disks(state, report, received, now)?;
        hardware
            .disks
            .retain(|disk| !orders.close.contains(&DiskId(disk.id)));
        // This is stored on the core's task, so that no status sees the one without the other.
        lock(&observed).hardware.insert(id, hardware);
        Ok(orders)
    });
    let orders = orders.await?;
    note_token(leadership, node, principal);
    Ok(encode_disk_orders(orders))
}

fn encode_expiry(expiry: Expiry) -> v1::disk_orders::Expiry {
    let cut = |Cut {
                   take,
                   end,
                   written,
                   reason,
               }| v1::Cut {
        take: take.0,
        end: end.0,
        written,
        reason,
    };
    v1::disk_orders::Expiry {
        stream: expiry.stream.0,
        oversize: expiry.oversize.0,
        archived: expiry.archived.0,
        quiet: expiry.quiet.iter().map(Into::into).collect(),
        doubts_dates: expiry.doubts_dates,
        cuts: expiry.cuts.into_iter().map(cut).collect(),
    }
}

fn encode_disk_orders(orders: DiskOrders) -> v1::DiskOrders {
    let expiries = |(DiskId(disk), all): (_, Vec<_>)| {
        (
            disk,
            v1::disk_orders::Expiries {
                streams: all.into_iter().map(encode_expiry).collect(),
            },
        )
    };
    let mut wire = v1::DiskOrders {
        erase: stream_ids(orders.erase),
        expire: orders.expire.into_iter().map(expiries).collect(),
        close: disk_ids(orders.close),
        scrub: orders
            .scrub
            .into_iter()
            .map(|(disk, order)| (disk.0, order))
            .collect(),
        epoch: orders.epoch,
        refused: orders
            .refused
            .into_iter()
            .map(|(disk, why)| (disk.0, why))
            .collect(),
        rules_version: orders.rules_version,
        trust: orders.trust.as_deref().map(Into::into),
        unlisted: disk_ids(orders.unlisted),
        retention_time: orders.retention_time.0,
        ..Default::default()
    };
    if let Some((update, arrangement)) = orders.rules {
        wire.rules = update
            .streams
            .iter()
            .map(|stream| to_json(&stream.rules()))
            .collect();
        wire.has_only_changes = update.has_only_changes;
        wire.dropped = stream_ids(update.dropped);
        wire.arrangement = to_json(&arrangement);
    }
    wire
}

/// Answers a gateway's heartbeat when its orders change, or else when the next one is due.
pub async fn await_cameras(
    leadership: &Leadership,
    principal: Principal,
    wire: v1::GatewayReport,
) -> Result<v1::CameraOrders, Error> {
    let report = decode::node(wire.node, principal.token_info.id)?;
    let node = report.node.clone();
    let mut capacity = GatewayCapacity {
        open_files: wire.max_cameras.map(|cameras| CameraLimit {
            cameras,
            open_files: wire.max_open_files,
        }),
        limits: wire
            .limits
            .map(|limits| (limits.memory_bytes, limits.network_bytes_per_second)),
        viewer_memory_bytes: wire.viewer_memory_bytes,
        viewer_network: 0,
    };
    let mut unhandled = Some(report);
    let answer = leadership.core.waiting_heartbeat(move |state, attempt| {
        if let Some(report) = unhandled.take() {
            for (&stream, &viewers) in &wire.live_viewers {
                let rate = state
                    .catalog
                    .streams()
                    .get(StreamId(stream))
                    .map_or(0, |stream| stream.rate.0);
                capacity.viewer_network = capacity
                    .viewer_network
                    .saturating_add(rate.saturating_mul(viewers.into()));
            }
            heartbeats::report_gateway(
                state,
                report,
                capacity,
                wire.is_leaving,
                attempt.received,
                attempt.now,
            )?;
        }
        // A gateway that is stopping asks only once, and must hear which cameras to hand over.
        let is_placed = || {
            state.catalog.streams().cameras_of(node.id).len() == 0
                || state.membership.serving(NodeRole::Gateway).next().is_none()
        };
        attempt.prefer(
            !wire.is_leaving || is_placed(),
            Topic::Commit,
            HANDOVER_TIMEOUT,
        )?;
        let version = state.cameras.version(node.id);
        attempt.prefer(
            version != wire.version,
            Topic::Orders(node.id),
            HEARTBEAT_INTERVAL,
        )?;
        let trust = trust_for(state, node.id).as_deref().map(Into::into);
        let mut orders = v1::CameraOrders {
            version,
            trust,
            ..Default::default()
        };
        if version == wire.version {
            return Ok(Plan::reply((orders, Vec::new())));
        }
        let managers = state
            .membership
            .members()
            .filter(|member| member.has_reported(NodeRole::DeviceManager));
        orders.device_managers = managers.map(|member| member.node.url.clone()).collect();
        Ok(Plan::reply((orders, camera_orders(state, &node))))
    });
    let (orders, cameras) = answer.await?;
    let cameras = cameras
        .into_iter()
        .filter_map(|order| encode_camera(order, &leadership.keys))
        .collect();
    Ok(v1::CameraOrders { cameras, ..orders })
}

/// Returns `None` if the camera's URL cannot be decrypted.
fn encode_camera(order: CameraOrder, keys: &Keys) -> Option<v1::camera_orders::Camera> {
    let name = order.camera.name.to_string();
    let Some(url) = keys.open_url(&order.url) else {
        tracing::error!(
            "the URL of \"{name}\" cannot be decrypted; give it again with `stagger camera set --rtsp`"
        );
        return None;
    };
    Some(v1::camera_orders::Camera {
        stream: order.camera.id.0,
        name,
        url,
        predecessor: order.predecessor.unwrap_or_default(),
        is_orphan: order.is_orphan,
        orphaned_at: order.orphaned_at.map(|time| time.0),
        is_moving: order.is_moving,
    })
}

pub async fn report_repair(
    leadership: &Leadership,
    wire: v1::RepairReport,
) -> Result<v1::RepairOrders, Error> {
    let node = NodeId(wire.node);
    let (report, findings) = decode::repair(wire);
    let orders = leadership
        .core
        .heartbeat(move |state, now, _| {
            Ok(heartbeats::report_repair(
                state, node, report, &findings, now,
            ))
        })
        .await?;
    Ok(v1::RepairOrders {
        version: orders.version,
        disks: disk_ids(orders.disks),
        urgent: stream_ids(orders.urgent),
        is_complete: orders.is_complete,
        others: stream_ids(orders.others),
        routine: orders.routine.map(|stream| stream.0),
    })
}

pub async fn report_archive(
    leadership: &Leadership,
    principal: Principal,
    wire: v1::ArchiveReport,
) -> Result<v1::ArchiveOrders, Error> {
    let report = decode::archive(wire, principal.token_info.id)?;
    let node = report.node.node.clone();
    let orders = leadership
        .core
        .heartbeat(|state, now, received| archiving::report_archive(state, report, received, now))
        .await?;
    note_token(leadership, node, principal);
    Ok(v1::ArchiveOrders {
        archive: orders.archive.unwrap_or(0),
        streams: stream_ids(orders.streams),
        erase: stream_ids(orders.erase),
    })
}

pub async fn report_analytics(
    leadership: &Leadership,
    principal: Principal,
    wire: v1::AnalyticsReport,
) -> Result<v1::AnalyticsOrders, Error> {
    let report = decode::analytics(&wire);
    let node = decode::node(wire.node, principal.token_info.id)?;
    leadership
        .core
        .heartbeat(move |state, now, received| {
            let id = node.node.id;
            let names =
                heartbeats::report_analytics(state, node, report, wire.version, received, now)?;
            Ok(v1::AnalyticsOrders {
                version: state.analytics.names_version(),
                streams: names
                    .into_iter()
                    .map(|(stream, name)| (stream.0, name.into()))
                    .collect(),
                is_restored: state.recovery.is_stale(),
                retention_time: state.retention_time(now).0,
                trust: trust_for(state, id).as_deref().map(Into::into),
            })
        })
        .await
}
