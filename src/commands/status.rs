//! `status` and `ready`.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use serde::Serialize;
use stagger_model::types::units::{format_duration, format_percent, format_size};
use stagger_model::{BytesPerSecond, DiskId, WallTime};
use stagger_presentation_client::ErrorKind;
use stagger_proto::v1;
use stagger_rpc::channel::{ChannelPool, READINESS_PATH};
use stagger_rpc::url::host_and_port;

use super::describe::{NO_STREAMS, rate, time_or_dash};
use crate::cli::Usage;
use crate::cli::args::{Format, Page, Site};
use crate::cli::output::{Table, json, local_time, say};
use crate::site::{Cluster, command_tls};

/// How long `ready` waits for each node to answer.
const READY_TIMEOUT: Duration = Duration::from_secs(5);
/// Time between the refreshes of `status --watch`.
const WATCH_INTERVAL: Duration = Duration::from_secs(2);

/// What `status --watch --json` prints while no scheduler answers.
#[derive(Serialize)]
struct DownJson {
    health: &'static str,
    problems: [String; 1],
}

/// Runs `ready`. It fails unless every node in `--url` has started.
pub async fn ready(site: &Site) -> Result<()> {
    let channels = ChannelPool::anonymous(command_tls(site)?);
    for url in site.url.split(',') {
        let url = channels
            .tls()
            .url(url)
            .map_err(|why| Usage(format!("--url: {why}")))?;
        let answer =
            tokio::time::timeout(READY_TIMEOUT, channels.probe(&url, READINESS_PATH)).await;
        let is_ready = answer
            .unwrap_or(Err("no answer".into()))
            .map_err(|why| anyhow!("cannot reach {url} ({why}); start it"))?;
        ensure!(
            is_ready,
            "{url} is starting or stopping; its log says what it is waiting for"
        );
    }
    Ok(())
}

/// How far a repair has got, in words.
fn repair_progress(repair: v1::Repair) -> String {
    let all = format_size(repair.done_bytes + repair.left_bytes);
    match repair.seconds_left.map(Duration::from_secs) {
        _ if repair.left_bytes == 0 => "checking".into(),
        None => format!("about {all} to fetch"),
        Some(left) => {
            format!(
                "{} of about {all}, {} left",
                format_size(repair.done_bytes),
                format_duration(left)
            )
        }
    }
}

/// A line for each thing that a disk is doing, or needs, besides recording and playing.
fn maintenance(status: &v1::DiskStatus) -> Vec<String> {
    let disk = status.disk.clone().unwrap_or_default();
    let id = DiskId(disk.id);
    let mut lines = Vec::new();
    if let Some(repair) = status.repair {
        lines.push(format!("disk {id}: fetching: {}", repair_progress(repair)));
    }
    if let Some(seconds) = disk.scrub_seconds_left {
        let done = format_percent(disk.scrubbed);
        let left = format_duration(Duration::from_secs(seconds));
        lines.push(format!("disk {id}: scrubbing: {done} done, {left} left"));
    }
    let repaired = disk.damaged_blocks.saturating_sub(disk.unmended_blocks);
    if repaired > 0 {
        lines.push(format!(
            "disk {id}: {repaired} damaged blocks have been mended or replaced; watch the drive"
        ));
    }
    if status.retirement == "drained" {
        lines.push(format!(
            "disk {id}: drained; run `stagger disk forget {id}` and take it out"
        ));
    }
    lines
}

/// Runs `status --watch`. It carries on through an outage, since that is when it is most needed.
/// With `--json`, it prints one object per line.
pub async fn watch(cluster: &Cluster, page: &Page, format: Format) -> Result<()> {
    const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
    loop {
        let found = cluster.status_page(page, false).await;
        let line = match &found {
            Err(error) if error.kind() == ErrorKind::Denied => return Err(error.clone().into()),
            Ok(status) if format.json => json::status(status).to_string(),
            Err(error) if format.json => json::to_value(DownJson {
                health: "down",
                problems: [error.to_string()],
            })
            .to_string(),
            _ => format!(
                "{}{}",
                if io::stdout().is_terminal() {
                    CLEAR_SCREEN
                } else {
                    "\n"
                },
                local_time(stagger_rpc::now())
            ),
        };
        // A failed write means that the reader has closed the pipe.
        if writeln!(io::stdout(), "{line}").is_err() {
            return Ok(());
        }
        match found {
            _ if format.json => {}
            Ok(status) => show(status),
            Err(error) => say(format_args!("Health: down\n  ! {error}")),
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

pub async fn status(cluster: &Cluster, page: &Page, format: Format) -> Result<()> {
    let status = cluster.status_page(page, false).await?;
    if format.json {
        json::print(&json::status(&status));
    } else {
        show(status);
    }
    Ok(())
}

fn show(status: v1::ClusterStatus) {
    print_summary(&status);
    print_tables(&status);
    say_if_more(&status.next_page);
}

/// Prints the health, the problems, the spare capacity and the background work.
fn print_summary(status: &v1::ClusterStatus) {
    let v1::ClusterStatus {
        health,
        leader,
        version,
        viewers,
        waiting,
        missed_deadlines,
        admission,
        ..
    } = status;
    let standbys = status
        .standbys
        .iter()
        .map(|url| format!("    Standby: {url}"))
        .collect::<String>();
    say(format_args!(
        "Health: {health}    Scheduler: {leader} ({version}){standbys}"
    ));
    for problem in &status.problems {
        say(format_args!("  ! {problem}"));
    }
    for warning in &status.warnings {
        say(format_args!("  Warning: {warning}"));
    }
    say(format_args!(
        "Viewers: {viewers}    Waiting: {waiting}    Missed deadlines: {missed_deadlines}"
    ));
    let v1::Room {
        bytes_per_second,
        cameras,
        viewers,
    } = status.room.unwrap_or_default();
    let typical_rate = BytesPerSecond(bytes_per_second);
    say(format_args!(
        "Room for {cameras} more cameras or {viewers} more viewers of {typical_rate}, by the \
         {admission} policy"
    ));
    say(format_args!("Evidence key: {}", status.evidence_key));
    if let Some(archive) = status
        .archive
        .as_ref()
        .filter(|archive| !archive.location.is_empty())
    {
        let backlog = format_duration(Duration::from_secs(archive.backlog_seconds));
        say(format_args!(
            "Archive: {}, with {backlog} of footage due to be copied",
            archive.location
        ));
    }
    if let Some(repair) = status.repair {
        say(format_args!("Repair: {}", repair_progress(repair)));
    }
    for line in status.disks.iter().flat_map(maintenance) {
        say(format_args!("  - {line}"));
    }
}

/// Prints the tables of nodes, disks, bank devices and streams.
fn print_tables(status: &v1::ClusterStatus) {
    let headings = ["NODE", "STATE", "VERSION", "ROLES", "MEMORY", "NETWORK"];
    say(format_args!(
        "\n{}",
        Table::new(headings, status.nodes.iter().map(node_row))
    ));
    let headings = [
        "DISK",
        "STATE",
        "SPACE",
        "TIME RESERVED",
        "TIME USED",
        "ROOM",
        "IO",
        "WHERE",
    ];
    say(format_args!(
        "\n{}\n",
        Table::new(
            headings,
            status
                .disks
                .iter()
                .map(|disk| disk_row(disk, &status.nodes))
        )
    ));
    let banks: Vec<_> = status
        .nodes
        .iter()
        .flat_map(|node| node.banks.iter().map(move |device| bank_row(node, device)))
        .collect();
    if !banks.is_empty() {
        let headings = [
            "BANK",
            "STATE",
            "TIME RESERVED",
            "BUFFER",
            "CACHE",
            "HIT RATE",
            "WRITTEN A DAY",
        ];
        say(format_args!("{}\n", Table::new(headings, banks)));
    }
    if status.streams.is_empty() {
        say(NO_STREAMS);
    } else {
        say(Table::new(
            [
                "STREAM",
                "STATE",
                "RATE",
                "REDUNDANCY",
                "SURVIVES",
                "STORED",
                "WILL KEEP",
                "DURABLE UNTIL",
            ],
            status.streams.iter().map(stream_row),
        ));
    }
}

fn node_row(status: &v1::NodeStatus) -> [String; 6] {
    let v1::Node { url, version, .. } = status.node.clone().unwrap_or_default();
    let reserved_of_limit = |show: fn(v1::Limits) -> String| {
        let both = status.reserved.zip(status.limits);
        both.map_or("-".into(), |(reserved, limits)| {
            format!("{} of {}", show(reserved), show(limits))
        })
    };
    [
        url,
        if status.up { "up" } else { "down" }.into(),
        if version.is_empty() {
            "-".into()
        } else {
            version
        },
        status.roles.join(", "),
        reserved_of_limit(|limits| format_size(limits.memory_bytes)),
        reserved_of_limit(|limits| BytesPerSecond(limits.network_bytes_per_second).to_string()),
    ]
}

fn disk_row(status: &v1::DiskStatus, nodes: &[v1::NodeStatus]) -> [String; 8] {
    let disk = status.disk.clone().unwrap_or_default();
    let room = status.room.unwrap_or_default();
    let node = nodes
        .iter()
        .flat_map(|status| &status.node)
        .find(|node| node.id == status.node);
    let place = format!(
        "{} {}",
        node.map_or("", |node| host_and_port(&node.url)),
        disk.path
    );
    [
        DiskId(disk.id).to_string(),
        [disk.state().as_str(), &status.retirement]
            .join(", ")
            .trim_end_matches(", ")
            .into(),
        format!(
            "{} of {}",
            format_size(disk.used_bytes),
            format_size(disk.capacity_bytes)
        ),
        format_percent(status.reserved_time),
        format_percent(disk.used_time),
        format!("{} viewers", room.viewers),
        if disk.is_encrypted {
            format!("{}, encrypted", disk.io)
        } else {
            disk.io
        },
        place,
    ]
}

fn bank_row(status: &v1::NodeStatus, device: &v1::BankDevice) -> [String; 7] {
    let url = status
        .node
        .as_ref()
        .map_or("", |node| host_and_port(&node.url));
    [
        format!("{url} {}", device.path),
        device.state().as_str().into(),
        format_percent(device.reserved_time),
        format!(
            "{} of {}",
            format_size(device.buffered_bytes),
            format_size(device.buffer_bytes)
        ),
        format!(
            "{} of {}",
            format_size(device.cached_bytes),
            format_size(device.cache_bytes)
        ),
        device.hit_rate.map_or("-".into(), format_percent),
        format_size(device.written_bytes_per_day),
    ]
}

fn stream_row(stream: &v1::StreamStatus) -> [String; 8] {
    let redundancy = if stream.recorded_as.is_empty() {
        &stream.redundancy
    } else {
        &stream.recorded_as
    };
    let survives = if stream.survives.is_empty() {
        "-"
    } else {
        &stream.survives
    };
    let durable = time_or_dash(stream.durable_until.map(WallTime));
    [
        stream.name.clone(),
        stream.state.clone(),
        rate(stream),
        redundancy.clone(),
        survives.into(),
        format_size(stream.stored_bytes),
        stream.forecast_seconds.map_or("-".into(), |seconds| {
            format_duration(Duration::from_secs(seconds))
        }),
        durable,
    ]
}

/// Says how to get the `next_page` of streams, if there is one.
pub fn say_if_more(next_page: &str) {
    if !next_page.is_empty() {
        say(format_args!(
            "There are more streams. To go on, give --page {next_page:?}"
        ));
    }
}
