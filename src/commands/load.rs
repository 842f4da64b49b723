//! `bench` and `simulate`: a load on a real cluster or on a modelled one, with the same report.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use stagger_loadgen::Load;
use stagger_model::Redundancy;
use stagger_model::device::profile::Profile;
use stagger_model::plan::report::{Report, StreamCounts};
use stagger_model::types::units::{format_duration, format_size};
use stagger_proto::v1;
use stagger_rpc::{call, random_id};
use stagger_simulator::Scenario;

use super::confirm::confirm;
use super::disks::PROFILE_VERSION;
use crate::cli::args::{Bench, Format};
use crate::cli::output::{Table, json, note, progress_bar, say};
use crate::cli::{Usage, signals, text};
use crate::site::Cluster;

/// Maximum number of passes for `--warm-up`.
const MAX_WARM_UP_PASSES: u32 = 5;
/// How long to wait for the disks' final counts, which they report once a second.
const DISK_REPORT_DELAY: Duration = Duration::from_millis(1300);

/// Reads and validates a disk profile that `disk profile --json` printed.
pub fn read_profile(file: &Path) -> Result<Profile, Usage> {
    let text = text::read(file)?;
    // The version is read by itself, as a later one need not parse as a profile.
    let version = text
        .parse()
        .ok()
        .and_then(|saved: serde_json::Value| saved["version"].as_u64());
    if version > Some(PROFILE_VERSION) {
        return Err(Usage(format!(
            "{} is from a newer Stagger; upgrade this one",
            file.display()
        )));
    }
    let read = serde_json::from_str::<Profile>(&text).map_err(|error| error.to_string());
    read.and_then(|profile| profile.checked().map_err(|why| why.0))
        .map_err(|why| {
            Usage(format!(
                "{}: {why}; save a profile with `stagger disk profile --json`",
                file.display()
            ))
        })
}

/// Runs `simulate`. The paths of profiles in the scenario are relative to its file.
pub fn simulate(path: &Path, seed: Option<u64>, format: Format) -> Result<()> {
    let mut scenario: Scenario = text::read_toml(path)?;
    scenario.seed = seed.unwrap_or(scenario.seed);
    for disks in &mut scenario.disks {
        let Some(file) = &disks.profile else { continue };
        disks.measured = Some(read_profile(&path.with_file_name(file))?);
    }
    let report = stagger_simulator::simulate(&scenario).map_err(|why| Usage::in_file(path, why))?;
    print(&report, format)
}

/// Runs `bench`. Its streams are erased afterwards, even after a failure or Ctrl-C.
pub async fn bench(cluster: &Cluster, args: Bench) -> Result<()> {
    let Bench {
        cameras,
        viewers,
        clips,
        popularity,
        warm_up,
        exports,
        rate,
        redundancy,
        length,
        per_second,
        transport,
        yes,
        format,
    } = args;
    let is_valid = (0.01..=1e4).contains(&per_second)
        && (1..=3600).contains(&length.as_secs())
        && (1000..=125_000_000).contains(&rate.0);
    if !is_valid {
        return Err(Usage(
            "give --per-second from 0.01 to 10000, --length from 1s to 1h, and --rate from 8kbps \
             to 1Gbps"
                .into(),
        )
        .into());
    }
    let prefix = format!("bench-{:04x}", random_id() as u16);
    let clips = clips.unwrap_or(viewers);
    let load = Load {
        cameras,
        viewers,
        clips,
        popularity,
        exports,
        rate,
        redundancy,
        length,
        per_second,
        transport: transport.into(),
        prefix,
    };
    let before = cluster.status().await?;
    let disks = || before.disks.iter().flat_map(|status| &status.disk);
    let free: u64 = disks().map(|disk| disk.spare_bytes / 10 * 9).sum();
    let effective_redundancy = redundancy
        .unwrap_or(Redundancy::MIRROR)
        .within(disks().count());
    let stored = load
        .bytes()
        .saturating_mul(effective_redundancy.width() as u64)
        / u64::from(effective_redundancy.data());
    if stored > free {
        let stored = format_size(stored);
        let free = format_size(free);
        confirm(
            yes,
            &format!("This stores {stored} where {free} is free, which deletes the oldest footage"),
        )?;
    }

    let stop = signals::stop_requested()?;
    let run = async {
        let bar = progress_bar("storing footage to watch", (clips + exports).into());
        load.prepare(&cluster.client, || bar.inc(1)).await?;
        drop(bar);
        let passes = if warm_up {
            warm_caches(cluster, &load).await
        } else {
            0
        };
        note(format_args!(
            "Running for {}...",
            format_duration(load.duration())
        ));
        let report = load.run(passes, || cluster.unshared_client()).await;
        tokio::time::sleep(DISK_REPORT_DELAY).await;
        let missed_deadlines = cluster
            .status()
            .await?
            .missed_deadlines
            .saturating_sub(before.missed_deadlines);
        anyhow::Ok(Report {
            missed_deadlines,
            ..report
        })
    };
    let report = stop
        .run_until_cancelled(run)
        .await
        .unwrap_or_else(|| Err(anyhow!("interrupted")));
    let cleaned = remove_streams(cluster, &load.prefix).await;
    print(&report?, format)?;
    cleaned.with_context(|| {
        format!(
            "the streams named {}-… are left, so `stagger rm` them",
            load.prefix
        )
    })
}

/// Repeats `load` until a pass admits at most 5% more viewers than the one before. Returns the
/// number of passes. A cache fills only from admitted viewers, so each pass may admit more.
async fn warm_caches(cluster: &Cluster, load: &Load) -> u32 {
    let mut admitted_before = 0;
    for pass in 0..MAX_WARM_UP_PASSES {
        note(format_args!(
            "Warming up for {}...",
            format_duration(load.duration())
        ));
        let report = load.run(pass, || cluster.unshared_client()).await;
        if report.viewers.admitted <= admitted_before * 21 / 20 {
            return pass + 1;
        }
        admitted_before = report.viewers.admitted;
    }
    MAX_WARM_UP_PASSES
}

/// Erases the streams that the load with this `prefix` has created.
async fn remove_streams(
    cluster: &Cluster,
    prefix: &str,
) -> Result<(), stagger_presentation_client::Error> {
    let is_ours = |name: &str| {
        ["-clip-", "-camera-"]
            .iter()
            .any(|kind| name.starts_with(&format!("{prefix}{kind}")))
    };
    let streams = cluster.status().await?.streams;
    for stream in streams.into_iter().filter(|stream| is_ours(&stream.name)) {
        call!(
            cluster.scheduler,
            remove_stream,
            v1::StreamRequest { name: stream.name }
        )
        .await?;
    }
    Ok(())
}

fn print(report: &Report, format: Format) -> Result<()> {
    if format.json {
        json::print(&serde_json::to_value(report)?);
        return Ok(());
    }
    let row = |(name, tally): (&str, &StreamCounts)| {
        let [admitted, refused, stalled, ended] =
            [tally.admitted, tally.refused, tally.stalled, tally.ended]
                .map(|count| count.to_string());
        [name.into(), admitted, refused, stalled, ended]
    };
    let others = report
        .other_viewers
        .iter()
        .map(|tally| ("  of unpopular clips", tally));
    let rows = [("cameras", &report.cameras), ("viewers", &report.viewers)]
        .into_iter()
        .chain(others)
        .map(row);
    say(Table::new(
        ["", "ADMITTED", "REFUSED", "STALLED", "ENDED"],
        rows,
    ));
    let start = &report.start_up_seconds;
    say(format_args!(
        "\nStart-up: {:.2} s median, {:.2} s p90, {:.2} s p99, {:.2} s at most",
        start.p50, start.p90, start.p99, start.max
    ));
    say(format_args!(
        "Exports: {:.1} MB/s",
        report.export_bytes_per_second as f64 / 1e6
    ));
    say(format_args!(
        "Missed deadlines: {}",
        report.missed_deadlines
    ));
    for (cause, count) in &report.causes {
        say(format_args!("  ! {count} times: {cause}"));
    }
    Ok(())
}
