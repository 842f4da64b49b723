//! `status`.

use anyhow::Result;
use stagger_model::units::{show_share, show_size};
use stagger_model::{BytesPerSecond, DiskId, WallTime};
use stagger_proto::v1;

use super::listing::{NO_STREAMS, rate, time_or_dash};
use super::site::Cluster;
use crate::input::args::Format;
use crate::output::{Table, json, say};

pub async fn status(cluster: &Cluster, format: Format) -> Result<()> {
    let status = cluster.status().await?;
    if format.json {
        json::print(&json::status(&status));
        return Ok(());
    }
    let v1::ClusterStatus { health, leader, viewers, waiting, missed_deadlines, admission, .. } =
        &status;
    say(format_args!("Health: {health}    Scheduler: {leader}"));
    say(format_args!(
        "Viewers: {viewers}    Waiting: {waiting}    Missed deadlines: {missed_deadlines}"
    ));
    let v1::Room { bytes_per_second, cameras, viewers } = status.room.unwrap_or_default();
    let usual = BytesPerSecond(bytes_per_second);
    say(format_args!(
        "Room for {cameras} more cameras or {viewers} more viewers of {usual}, by the {admission} policy"
    ));
    status.problems.iter().for_each(|problem| say(format_args!("  ! {problem}")));

    let headings = ["NODE", "STATE", "ROLES", "MEMORY", "NETWORK"];
    say(format_args!("\n{}", Table::new(headings, status.nodes.iter().map(node))));
    let headings = ["DISK", "STATE", "SPACE", "TIME RESERVED", "TIME USED", "ROOM", "IO", "WHERE"];
    say(format_args!(
        "\n{}\n",
        Table::new(headings, status.disks.iter().map(|each| disk(each, &status.nodes)))
    ));
    match status.streams.is_empty() {
        true => say(NO_STREAMS),
        false => say(Table::new(
            ["STREAM", "STATE", "RATE", "SURVIVES", "DURABLE UNTIL"],
            status.streams.iter().map(stream),
        )),
    }
    Ok(())
}

fn node(status: &v1::NodeStatus) -> [String; 5] {
    let part = |show: fn(v1::Limits) -> String| {
        let both = status.reserved.zip(status.limits);
        both.map_or("-".into(), |(reserved, limits)| {
            format!("{} of {}", show(reserved), show(limits))
        })
    };
    [
        status.node.clone().unwrap_or_default().url,
        if status.up { "up" } else { "down" }.into(),
        status.roles.join(", "),
        part(|limits| show_size(limits.memory_bytes)),
        part(|limits| BytesPerSecond(limits.network_bytes_per_second).to_string()),
    ]
}

fn disk(status: &v1::DiskStatus, nodes: &[v1::NodeStatus]) -> [String; 8] {
    let (disk, room) = (status.disk.clone().unwrap_or_default(), status.room.unwrap_or_default());
    let node = nodes.iter().flat_map(|status| &status.node).find(|node| node.id == status.node);
    let place =
        format!("{} {}", node.map_or("", |node| node.url.trim_start_matches("http://")), disk.path);
    [
        DiskId(disk.id).to_string(),
        disk.state().word().into(),
        format!("{} of {}", show_size(disk.used_bytes), show_size(disk.capacity_bytes)),
        show_share(status.reserved_time),
        show_share(disk.used_time),
        format!("{} viewers", room.viewers),
        disk.io,
        place,
    ]
}

fn stream(stream: &v1::StreamStatus) -> [String; 5] {
    let survives = if stream.survives.is_empty() { "-" } else { &stream.survives };
    let durable = time_or_dash(stream.durable_until.map(WallTime));
    [stream.name.clone(), stream.state.clone(), rate(stream), survives.into(), durable]
}
