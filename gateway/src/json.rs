//! The JSON that `--json` prints and HTTP gives. Scripts rely on it: fields are added, and never changed.

use serde_json::{Value, json};
use stagger_model::device::profile::Profile;
use stagger_model::footage::scan::Level;
use stagger_model::{ClusterId, DiskId, HoldId, NodeId, WallTime};
use stagger_presentation_client::{Span, Timeline};
use stagger_proto::v1;

pub fn time(time: WallTime) -> String {
    format!("{:.3}", time.timestamp())
}

pub fn text(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

pub fn status(status: &v1::ClusterStatus) -> Value {
    let node = |status: &v1::NodeStatus| {
        let node = status.node.clone().unwrap_or_default();
        json!({
            "id": NodeId(node.id),
            "url": node.url,
            "domain": node.domain,
            "version": text(&node.version),
            "certificate_expires": node.certificate_expires.map(WallTime).map(time),
            "roles": status.roles,
            "up": status.up,
            "limits": status.limits.map(limits),
            "reserved": status.reserved.map(limits),
        })
    };
    json!({
        "health": status.health,
        "leader": status.leader,
        "version": status.version,
        "standbys": status.standbys,
        "repair": status.repair.map(repair),
        "cluster": ClusterId(status.cluster),
        "problems": status.problems,
        "warnings": status.warnings,
        "nodes": status.nodes.iter().map(node).collect::<Value>(),
        "banks": status.nodes.iter().flat_map(|node| node.banks.iter().map(move |each| bank(node, each))).collect::<Value>(),
        "disks": status.disks.iter().map(disk).collect::<Value>(),
        "streams": status.streams.iter().map(stream).collect::<Value>(),
        "viewers": status.viewers,
        "waiting": status.waiting,
        "missed_deadlines": status.missed_deadlines,
        "admission": status.admission,
        "evidence_key": status.evidence_key,
        "archive": status.archive.as_ref().map(archive),
        "analytics": text(&status.analytics_url),
        "room": status.room.map(room),
    })
}

fn archive(archive: &v1::ArchiveStatus) -> Value {
    json!({
        "location": text(&archive.location),
        "gateways": archive.gateways,
        "backlog_seconds": archive.backlog_seconds,
        "problem": text(&archive.problem),
    })
}

/// One entry for each held range. The parts of a hold of events have its id, where they are known.
pub fn hold(stream: &str, hold: &v1::Hold) -> Vec<Value> {
    let entry = |period: std::ops::Range<WallTime>| {
        json!({
            "id": HoldId(hold.id),
            "stream": stream,
            "from": time(period.start),
            "to": time(period.end),
            "reason": text(&hold.reason),
            "placed": time(WallTime(hold.placed)),
            "expires": hold.expires.map(WallTime).map(time),
            "events": hold.events,
        })
    };
    hold.periods().into_iter().map(entry).collect()
}

fn deleted(deleted: &v1::Deleted) -> Value {
    json!({
        "reason": deleted.reason,
        "bytes": deleted.bytes,
        "seconds": deleted.length_millis as f64 / 1000.0,
        "first": time(WallTime(deleted.first)),
        "last": time(WallTime(deleted.last)),
        "until": time(WallTime(deleted.until)),
    })
}

fn limits(limits: v1::Limits) -> Value {
    json!({
        "memory_bytes": limits.memory_bytes,
        "network_bits_per_second": limits.network_bytes_per_second.saturating_mul(8),
        "bus_bytes_per_second": limits.bus_bytes_per_second,
    })
}

fn bank(node: &v1::NodeStatus, device: &v1::BankDevice) -> Value {
    json!({
        "id": DiskId(device.id),
        "node": node.node.as_ref().map(|node| NodeId(node.id)),
        "path": device.path,
        "state": device.state().word(),
        "problem": text(&device.problem),
        "encrypted": device.is_encrypted,
        "group": device.group,
        "buffer_bytes": device.buffer_bytes,
        "buffered_bytes": device.buffered_bytes,
        "cache_bytes": device.cache_bytes,
        "cached_bytes": device.cached_bytes,
        "hit_rate": device.hit_rate,
        "written_bytes_per_day": device.written_bytes_per_day,
        "reserved_time": device.reserved_time,
        "reserved_space": device.reserved_space,
        "profile": serde_json::from_str(&device.profile).ok().and_then(|read: Profile| read.checked().ok()).as_ref().map(profile),
    })
}

fn repair(repair: v1::Repair) -> Value {
    json!({"done_bytes": repair.done_bytes, "left_bytes": repair.left_bytes, "seconds_left": repair.seconds_left})
}

fn room(room: v1::Room) -> Value {
    json!({"bits_per_second": room.bytes_per_second * 8, "cameras": room.cameras, "viewers": room.viewers})
}

pub fn profile(profile: &Profile) -> Value {
    let mut value = json!(profile);
    value["access_ms"] = (profile.access().as_secs_f64() * 1e3).into();
    value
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
        "held_bytes": disk.held_bytes,
        "staged_bytes": disk.staged_bytes,
        "set_aside": disk.is_set_aside || disk.is_starved,
        "io": text(&disk.io),
        "encrypted": disk.is_encrypted,
        "profile": disk.read_profile().as_ref().map(profile),
        "slowdown": disk.slowdown.max(1.0),
        "reserved_time": status.reserved_time,
        "used_time": disk.used_time,
        "room": status.room.map(room),
        "missed_deadlines": disk.missed_deadlines,
        "shed_viewers": disk.shed_viewers,
        "lost_blocks": disk.lost_blocks,
        "damaged_blocks": disk.damaged_blocks,
        "unmended_blocks": disk.unmended_blocks,
        "scrubbed": disk.scrubbed,
        "scrub_seconds_left": disk.scrub_seconds_left,
        "retirement": text(&status.retirement),
        "repair": status.repair.map(repair),
    })
}

pub fn stream(stream: &v1::StreamStatus) -> Value {
    let set = |limit: u64| Some(limit).filter(|&limit| limit > 0);
    json!({
        "name": stream.name,
        "kind": stream.kind().word(),
        "state": stream.state,
        "problem": text(&stream.problem),
        "url": text(&stream.url),
        "bits_per_second": stream.bytes_per_second.saturating_mul(8),
        "keep_seconds": set(stream.keep_seconds),
        "keep_bytes": set(stream.keep_bytes),
        "minimum_seconds": set(stream.minimum_seconds),
        "archive_after_seconds": set(stream.archive_after_seconds),
        "archives_holds": stream.archives_holds,
        "archive_keep_seconds": set(stream.archive_keep_seconds),
        "holds": stream.holds.iter().flat_map(|each| hold(&stream.name, each)).collect::<Value>(),
        "deleted": stream.deleted.iter().map(deleted).collect::<Value>(),
        "stored_bytes": stream.stored_bytes,
        "held_bytes": stream.held_bytes,
        "forecast_days": stream.forecast_seconds.map(|seconds| seconds as f64 / 86_400.0),
        "redundancy": stream.redundancy,
        "scan": stream.scan,
        "layers": stream.layers.iter().map(layer).collect::<Value>(),
        "recorded_as": text(&stream.recorded_as),
        "survives": text(&stream.survives),
        "durable_until": stream.durable_until.map(WallTime).map(time),
    })
}

fn layer(layer: &v1::StreamStatus) -> Value {
    let label = layer.name.rsplit('/').next().unwrap_or_default();
    let speed = Level::of_label(label).map(Level::speed);
    json!({
        "label": label,
        "scan_speed": speed,
        "state": layer.state,
        "problem": text(&layer.problem),
        "url": text(&layer.url),
        "bits_per_second": layer.bytes_per_second.saturating_mul(8),
        "stored_bytes": layer.stored_bytes,
    })
}

/// A stream, with its footage.
pub fn listing(status: &v1::StreamStatus, timeline: &Timeline) -> Value {
    let mut listing = stream(status);
    let span = |span: &Span| json!({"from": time(span.from), "to": time(span.to)});
    listing["spans"] = timeline.spans.iter().map(span).collect();
    listing["archived"] = timeline.archived.iter().map(span).collect();
    listing["on_disks"] = timeline.on_disks.iter().map(span).collect();
    listing["overlaps"] = timeline.overlaps.iter().map(span).collect();
    let gaps = timeline.gaps.iter();
    listing["gaps"] = gaps.map(|gap| json!({"from": time(gap.from), "to": time(gap.to), "reason": gap.reason.to_string()})).collect();
    listing["incomplete"] = timeline.incomplete.into();
    listing["earlier"] = timeline.earlier.map(time).into();
    listing["later"] = timeline.later.map(time).into();
    listing
}

pub fn hits(reply: &v1::SearchReply) -> Value {
    json!({"hits": reply.hits.iter().map(hit).collect::<Value>(), "next": text(&reply.next)})
}

fn hit(hit: &v1::Hit) -> Value {
    let [from, to, clip_from, clip_to] = [hit.from, hit.to, hit.clip_from, hit.clip_to]
        .map(WallTime)
        .map(time);
    let video = format!(
        "/api/v1/streams/{}/video.mp4?from={clip_from}&to={clip_to}",
        crate::asked::encode(&hit.stream)
    );
    let vertex = |vertex: &v1::hit::Vertex| {
        let v1::Box {
            left,
            top,
            width,
            height,
            ..
        } = vertex.r#box.clone().unwrap_or_default();
        let sides = [left, top, width, height].map(|side| (f64::from(side) * 1e4).round() / 1e4);
        json!({"time": time(WallTime(vertex.time)), "box": sides})
    };
    let track = |track: &v1::hit::Track| json!({"id": track.id, "object": track.object, "heading": track.heading, "speed": track.speed, "path": track.path.iter().map(vertex).collect::<Value>()});
    let event = |event: &v1::hit::Event| json!({"id": event.id, "kind": event.kind, "place": text(&event.place), "detail": text(&event.detail)});
    json!({
        "stream": hit.stream,
        "from": from,
        "to": to,
        "label": text(&hit.label),
        "clip": {"from": clip_from, "to": clip_to, "video": video},
        "event": hit.event.as_ref().map(event),
        "track": hit.track.as_ref().map(track),
    })
}
