//! `disk key`, `format`, `profile` and `check`, which need no cluster.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use stagger_device_manager::{CheckReport, Damage, DiskKey, DiskSpec};
use stagger_model::StreamName;
use stagger_model::device::profile::Profile;
use stagger_model::types::units::format_size;

use crate::cli::Usage;
use crate::cli::args::Format;
use crate::cli::output::{json, local_time, note, plot, progress_bar, quoted, say, warn};

/// The output of `disk check --json`.
#[derive(Serialize)]
struct CheckJson<'a> {
    id: stagger_model::DiskId,
    superblocks_agree: bool,
    blocks: u64,
    bytes: u64,
    damage: Vec<DamageJson<'a>>,
}

/// One stream's damaged blocks, with the times of the first and the last.
#[derive(Serialize)]
struct DamageJson<'a> {
    stream: &'a StreamName,
    blocks: u64,
    first: String,
    last: String,
}

/// Runs `disk key`. It never replaces an existing file.
pub fn key(file: &Path) -> Result<()> {
    let shown = quoted(&file.to_string_lossy());
    ensure!(
        file.symlink_metadata().is_err(),
        "{shown} exists, and disks may need it; choose another name"
    );
    stagger_node::state_file::replace(
        file,
        format!("{}\n", DiskKey::generate().reveal()).as_bytes(),
    )?;
    say(format_args!(
        "Made {shown}. With --disk-key {shown}, new disks and banks are encrypted."
    ));
    say(
        "Without it their footage is lost for good. It is one line: print it, and keep that away \
         from the site.",
    );
    Ok(())
}

pub fn format(spec: &DiskSpec, key: Option<DiskKey>, force: bool) -> Result<()> {
    let disk = stagger_device_manager::format(spec, key.as_ref(), force)
        .map_err(|error| anyhow!("disk {spec}: {error}"))?;
    let id = disk.id;
    let capacity = format_size(disk.capacity_bytes);
    let path = quoted(&spec.to_string());
    print_profile(&disk.profile);
    say(format_args!(
        "Formatted disk {id}, with {capacity} for footage. Use it with --disk {path}"
    ));
    Ok(())
}

/// Format version of the file that `disk profile --json` prints.
pub const PROFILE_VERSION: u64 = 1;

/// Runs `disk profile`, and plots the result into `svg` if that is given.
pub fn profile(
    spec: &DiskSpec,
    key: Option<DiskKey>,
    svg: Option<&Path>,
    format: Format,
) -> Result<()> {
    let is_svg = |path: &Path| {
        path.extension()
            .is_some_and(|extension| extension.eq_ignore_ascii_case("svg"))
    };
    // With the arguments mixed up, the plot would otherwise overwrite the disk itself.
    if svg.is_some_and(|path| !is_svg(path)) {
        return Err(
            Usage("the picture is SVG; give --output a name that ends in .svg".into()).into(),
        );
    }
    note("Measuring, for up to a minute...");
    let profile = stagger_device_manager::profile(spec, key.as_ref())
        .map_err(|error| anyhow!("disk {spec}: {error}"))?;
    if format.json {
        let mut saved = json::profile(&profile);
        saved["version"] = PROFILE_VERSION.into();
        json::print(&saved)
    } else {
        print_profile(&profile)
    }
    let Some(path) = svg else { return Ok(()) };
    std::fs::write(path, plot::profile(&profile)?)
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Runs `disk check`. It fails if any block is damaged.
pub fn check(spec: &DiskSpec, key: Option<DiskKey>, format: Format) -> Result<()> {
    let bar = progress_bar("checking", 1);
    let checked = stagger_device_manager::check(spec, key.as_ref(), |done, all| {
        bar.update(|bar| {
            bar.set_len(all);
            bar.set_pos(done);
        })
    });
    bar.finish_and_clear();
    let CheckReport {
        id,
        superblocks_agree,
        blocks,
        bytes,
        damage,
    } = checked.map_err(|error| anyhow!("disk {spec}: {error}"))?;
    if format.json {
        let damage = damage.iter().map(|(stream, damage)| DamageJson {
            stream,
            blocks: damage.blocks,
            first: json::time(damage.first),
            last: json::time(damage.last),
        });
        json::print(&CheckJson {
            id,
            superblocks_agree,
            blocks,
            bytes,
            damage: damage.collect(),
        });
    } else {
        say(format_args!(
            "Checked disk {id}: {blocks} blocks, {}{}.",
            format_size(bytes),
            if damage.is_empty() { ", all whole" } else { "" }
        ));
        for (name, damaged) in &damage {
            let Damage {
                blocks,
                first,
                last,
            } = damaged;
            say(format_args!(
                "  ! {name}: {blocks} blocks are damaged, from {} to {}",
                local_time(*first),
                local_time(*last)
            ));
        }
    }
    if !superblocks_agree {
        warn(
            "a copy of its superblock is damaged or old; a node mends that when it opens the disk",
        );
    }
    ensure!(
        damage.is_empty(),
        "disk {spec} has damage; start its node and run `stagger disk scrub`, which mends what \
         has another copy"
    );
    Ok(())
}

fn print_profile(profile: &Profile) {
    let rates: Vec<_> = profile
        .zones
        .iter()
        .map(|zone| (zone.bytes_per_second.0 / 1_000_000).to_string())
        .collect();
    let Profile {
        settle_ms,
        stroke_ms,
        rotation_ms,
        flush_ms,
        ..
    } = profile;
    say(format_args!("Zones:    {} MB/s", rates.join(", ")));
    say(format_args!(
        "Access:   {:.2} ms on average",
        profile.access().as_secs_f64() * 1e3
    ));
    if *rotation_ms > 0.0 {
        let full = settle_ms + stroke_ms;
        say(format_args!(
            "Seek:     {settle_ms:.1} to {full:.1} ms\nRotation: {rotation_ms:.1} ms"
        ));
    }
    say(format_args!("Flush:    {flush_ms:.2} ms"));
    let sizes = profile.by_size.iter().map(|size| {
        format!(
            "{} MB/s at {}",
            size.bytes_per_second.0 / 1_000_000,
            format_size(size.io_bytes)
        )
    });
    say(format_args!(
        "Random:   {}",
        sizes.collect::<Vec<_>>().join(", ")
    ));
    if let Some(detail) = &profile.detail {
        let median = detail.access_p50_ms;
        let p99 = detail.access_p99_ms;
        let max = detail.access_max_ms;
        say(format_args!(
            "Spread:   {median:.2} ms median, {p99:.2} ms p99, {max:.2} ms at most"
        ));
        let [read, ahead, write] = [detail.read_cache, detail.read_ahead, detail.write_cache]
            .map(|on| if on { "yes" } else { "no" });
        say(format_args!(
            "Caching:  reads {read}, read-ahead {ahead}, writes {write}"
        ));
    }
}
