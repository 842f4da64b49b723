//! Exports the cluster's status as metrics. Only the leader does so, so that sums over all
//! schedulers count nothing twice.

use std::time::Duration;

use stagger_model::{DiskId, Redundancy};
use stagger_node::metrics::{Labels, MetricsRegistry};
use stagger_proto::v1;
use stagger_rpc::call;
use stagger_rpc::scheduler_client::SchedulerChannel;

/// Shorter than Prometheus's scrape timeout, so that a scheduler with no leader still reports its
/// own metrics.
const STATUS_TIMEOUT: Duration = Duration::from_secs(4);

/// Adds the cluster's metrics to `registry`, if the scheduler whose advertised URL is `url` leads.
/// `own` is that scheduler's client for calling itself.
pub async fn add(
    mut registry: MetricsRegistry,
    url: &str,
    own: SchedulerChannel,
) -> MetricsRegistry {
    let request = async { call!(own, status, v1::StatusRequest::default()).await.ok() };
    let status = tokio::time::timeout(STATUS_TIMEOUT, request)
        .await
        .ok()
        .flatten()
        .filter(|status| status.leader == url);
    registry.gauge(
        "leader",
        "Whether this scheduler leads",
        status.is_some().into(),
    );
    if let Some(status) = status {
        cluster(&mut registry, &status);
        nodes(&mut registry, &status.nodes);
        disks(&mut registry, &status);
        streams(&mut registry, &status.streams);
    }
    registry
}

fn cluster(registry: &mut MetricsRegistry, status: &v1::ClusterStatus) {
    let room = status.room.unwrap_or_default();
    for (name, help, value) in [
        (
            "problems",
            "Problems that `stagger status` lists",
            status.problems.len() as u64,
        ),
        (
            "viewers",
            "Admitted viewers of stored footage",
            status.viewers.into(),
        ),
        (
            "waiting",
            "Requests that are queueing for a place",
            status.waiting.into(),
        ),
        (
            "standbys",
            "Schedulers that could take over",
            status.standbys.len() as u64,
        ),
        (
            "room_cameras",
            "Further cameras of 4 Mbit/s that would fit",
            room.cameras,
        ),
        ("room_viewers", "Or else further viewers", room.viewers),
        (
            "repair_left_bytes",
            "Footage that is yet to be fetched to where it belongs",
            status.repair.map_or(0, |repair| repair.left_bytes),
        ),
        (
            "archive_backlog_seconds",
            "Footage that is due to be archived",
            status
                .archive
                .as_ref()
                .map_or(0, |archive| archive.backlog_seconds),
        ),
    ] {
        registry.gauge(name, help, value as f64);
    }
    let lag = status.time.saturating_sub(status.retention_time) as f64 / 1e9;
    registry.gauge(
        "retention_clock_lag_seconds",
        "How far the scheduler's clock is ahead of the one by which footage expires",
        lag,
    );
}

fn url_of(status: &v1::NodeStatus) -> String {
    status
        .node
        .as_ref()
        .map(|node| node.url.clone())
        .unwrap_or_default()
}

/// Adds a gauge with one sample for each item for which `value` returns `Some`.
fn add_gauges<T>(
    registry: &mut MetricsRegistry,
    items: &[(Labels, T)],
    name: &str,
    help: &str,
    value: impl Fn(&T) -> Option<f64>,
) {
    registry.gauges(
        name,
        help,
        items
            .iter()
            .filter_map(|(labels, item)| Some((labels.clone(), value(item)?))),
    );
}

fn nodes(registry: &mut MetricsRegistry, all: &[v1::NodeStatus]) {
    let nodes: Vec<_> = all
        .iter()
        .map(|node| (vec![("node", url_of(node))], node))
        .collect();
    let part = |node: &v1::NodeStatus, of: fn(v1::Limits) -> u64| {
        Some(of(node.reserved?) as f64 / of(node.limits?).max(1) as f64)
    };
    add_gauges(
        registry,
        &nodes,
        "node_up",
        "Whether the node reports to the leader",
        |node| Some(node.up.into()),
    );
    add_gauges(
        registry,
        &nodes,
        "node_memory_reserved_ratio",
        "The share of the node's memory that is reserved",
        |node| part(node, |limits| limits.memory_bytes),
    );
    add_gauges(
        registry,
        &nodes,
        "node_network_reserved_ratio",
        "The share of the node's network bandwidth that is reserved",
        |node| part(node, |limits| limits.network_bytes_per_second),
    );
    let banks = all.iter().flat_map(|node| {
        node.banks.iter().map(|bank| {
            (
                vec![("node", url_of(node)), ("path", bank.path.clone())],
                bank,
            )
        })
    });
    let banks: Vec<_> = banks.collect();
    add_gauges(
        registry,
        &banks,
        "bank_up",
        "Whether the bank is in service",
        |bank| Some((bank.state() == v1::DiskState::Ok).into()),
    );
    add_gauges(
        registry,
        &banks,
        "bank_reserved_time_ratio",
        "The share of the bank's time that is reserved",
        |bank| Some(bank.reserved_time),
    );
    add_gauges(
        registry,
        &banks,
        "bank_hit_ratio",
        "The share of viewers' recent reads that the bank's cache served",
        |bank| bank.hit_rate,
    );
}

fn disks(registry: &mut MetricsRegistry, status: &v1::ClusterStatus) {
    let labels = |node, disk: &v1::Disk| {
        let node = status
            .nodes
            .iter()
            .find(|each| each.node.as_ref().is_some_and(|each| each.id == node));
        vec![
            ("disk", DiskId(disk.id).to_string()),
            ("node", node.map(url_of).unwrap_or_default()),
            ("path", disk.path.clone()),
        ]
    };
    let known = status
        .disks
        .iter()
        .filter_map(|each| Some((each, each.disk.as_ref()?)));
    let disks: Vec<_> = known
        .map(|(each, disk)| (labels(each.node, disk), (each.reserved_time, disk)))
        .collect();
    add_gauges(
        registry,
        &disks,
        "disk_up",
        "Whether the disk is in service",
        |(_, disk)| Some((disk.state() == v1::DiskState::Ok).into()),
    );
    add_gauges(
        registry,
        &disks,
        "disk_capacity_bytes",
        "The disk's capacity for footage",
        |(_, disk)| Some(disk.capacity_bytes as f64),
    );
    add_gauges(
        registry,
        &disks,
        "disk_used_bytes",
        "The space that footage uses on the disk",
        |(_, disk)| Some(disk.used_bytes as f64),
    );
    add_gauges(
        registry,
        &disks,
        "disk_held_bytes",
        "The space that held footage uses on the disk",
        |(_, disk)| Some(disk.held_bytes as f64),
    );
    add_gauges(
        registry,
        &disks,
        "disk_reserved_time_ratio",
        "The share of the disk's time that is reserved in its busiest cycle ahead",
        |(reserved, _)| Some(*reserved),
    );
    add_gauges(
        registry,
        &disks,
        "disk_used_time_ratio",
        "The share of the last few seconds in which the disk was busy",
        |(_, disk)| Some(disk.used_time),
    );
    add_gauges(
        registry,
        &disks,
        "disk_slowdown_ratio",
        "How many times slower the disk is than its profile",
        |(_, disk)| Some(disk.slowdown.max(1.0)),
    );
    let counts = |count: fn(&v1::Disk) -> u64| {
        disks
            .iter()
            .map(move |(labels, (_, disk))| (labels.clone(), count(disk)))
    };
    registry.counters(
        "disk_missed_deadlines",
        "Blocks that were read or made durable late",
        counts(|disk| disk.missed_deadlines),
    );
    registry.counters(
        "disk_shed_viewers",
        "Viewers that overload has stopped",
        counts(|disk| disk.shed_viewers),
    );
    registry.counters(
        "disk_damaged_blocks",
        "Reads that failed or did not match their checksum",
        counts(|disk| disk.damaged_blocks),
    );
    registry.counters(
        "disk_lost_blocks",
        "Acknowledged blocks that were only on a bank that failed",
        counts(|disk| disk.lost_blocks),
    );
}

fn streams(registry: &mut MetricsRegistry, heads: &[v1::StreamStatus]) {
    let all = heads
        .iter()
        .flat_map(|head| std::iter::once(head).chain(&head.layers));
    let streams: Vec<_> = all
        .map(|each| {
            (
                vec![
                    ("stream", each.name.clone()),
                    ("kind", each.kind().as_str().into()),
                ],
                each,
            )
        })
        .collect();
    let set = |seconds: u64| (seconds > 0).then_some(seconds as f64);
    let parity =
        |redundancy: &str| Some(f64::from(redundancy.parse::<Redundancy>().ok()?.parity()));
    add_gauges(
        registry,
        &streams,
        "stream_recording",
        "Whether the stream's frames are being stored, if they should be",
        |each| each.is_live().then(|| (each.state == "recording").into()),
    );
    add_gauges(
        registry,
        &streams,
        "stream_durable_until_seconds",
        "The time up to which the stream is on stable storage",
        |each| Some(each.durable_until? as f64 / 1e9),
    );
    add_gauges(
        registry,
        &streams,
        "stream_stored_bytes",
        "The stream's size, with its copies and parity",
        |each| Some(each.stored_bytes as f64),
    );
    add_gauges(
        registry,
        &streams,
        "stream_wanted_parity",
        "How many disk failures the stream should survive",
        |each| parity(&each.redundancy),
    );
    add_gauges(
        registry,
        &streams,
        "stream_parity",
        "How many disk failures the stream's running recording survives",
        |each| parity(&each.recorded_as),
    );
    let deleted = |count: fn(&v1::Deleted) -> u64| {
        streams.iter().flat_map(move |(labels, each)| {
            each.deleted.iter().map(move |deleted| {
                (
                    [labels.clone(), vec![("reason", deleted.reason.clone())]].concat(),
                    count(deleted),
                )
            })
        })
    };
    registry.counters(
        "stream_deleted_bytes",
        "The size of the stream's deleted footage, with its copies and parity",
        deleted(|each| each.bytes),
    );
    registry.counters(
        "stream_deleted_seconds",
        "The length of the stream's deleted footage",
        deleted(|each| each.length_millis / 1000),
    );
    add_gauges(
        registry,
        &streams,
        "stream_keep_seconds",
        "The stream's --keep, or else its --keep-min",
        |each| set(each.keep_seconds).or(set(each.minimum_seconds)),
    );
    add_gauges(
        registry,
        &streams,
        "stream_forecast_seconds",
        "How much of the stream the disks will keep, at the present rates",
        |each| Some(each.forecast_seconds? as f64),
    );
}
