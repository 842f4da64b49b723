//! The JSON that `--json` prints. Scripts rely on it: fields are added, and never changed.

use serde_json::{Value, json};
use stagger_model::{ClusterId, DiskId, NodeId, WallTime};
use stagger_presentation_client::Timeline;
use stagger_proto::v1;

use super::{say, timestamp};

pub fn print(value: &Value) {
    say(format_args!("{value:#}"));
}

fn time(time: WallTime) -> String {
    format!("{:.3}", timestamp(time))
}

fn text(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

pub fn status(status: &v1::ClusterStatus) -> Value {
    let node = |status: &v1::NodeStatus| {
        let node = status.node.clone().unwrap_or_default();
        json!({"id": NodeId(node.id), "url": node.url, "domain": node.domain, "roles": status.roles, "up": status.up})
    };
    json!({
        "health": status.health,
        "leader": status.leader,
        "cluster": ClusterId(status.cluster),
        "problems": status.problems,
        "nodes": status.nodes.iter().map(node).collect::<Value>(),
        "disks": status.disks.iter().map(disk).collect::<Value>(),
        "streams": status.streams.iter().map(stream).collect::<Value>(),
        "viewers": status.viewers,
    })
}

fn disk(status: &v1::DiskStatus) -> Value {
    let disk = status.disk.clone().unwrap_or_default();
    json!({
        "id": DiskId(disk.id),
        "node": NodeId(status.node),
        "path": disk.path,
        "state": disk.state().word(),
        "problem": text(&disk.problem),
        "capacity_bytes": disk.capacity_bytes,
        "used_bytes": disk.used_bytes,
        "io": text(&disk.io),
        "reserved_bytes_per_second": status.reserved_bytes_per_second,
        "damaged_blocks": disk.damaged_blocks,
    })
}

pub fn stream(stream: &v1::StreamStatus) -> Value {
    json!({
        "name": stream.name,
        "kind": stream.kind().word(),
        "state": stream.state,
        "problem": text(&stream.problem),
        "url": text(&stream.url),
        "bits_per_second": stream.bytes_per_second.saturating_mul(8),
        "keep_seconds": Some(stream.keep_seconds).filter(|&keep| keep > 0),
        "redundancy": stream.redundancy,
        "survives": text(&stream.survives),
        "durable_until": stream.durable_until.map(WallTime).map(time),
    })
}

/// A stream, with its footage.
pub fn listing(status: &v1::StreamStatus, timeline: &Timeline) -> Value {
    let mut listing = stream(status);
    listing["spans"] = timeline
        .spans
        .iter()
        .map(|span| json!({"from": time(span.from), "to": time(span.to)}))
        .collect();
    let gaps = timeline.gaps.iter();
    listing["gaps"] = gaps.map(|gap| json!({"from": time(gap.from), "to": time(gap.to), "reason": gap.reason.to_string()})).collect();
    listing["incomplete"] = timeline.incomplete.into();
    listing
}
