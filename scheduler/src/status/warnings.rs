//! Warnings: what makes the site less safe than it looks, and what a change leaves undone.

use std::collections::{BTreeMap, BTreeSet};

use stagger_model::DiskId;
use stagger_model::types::units::format_percent;
use stagger_proto::v1;

use super::view::View;
use crate::core::plans::space::Space;

/// The warnings in the status, which do not affect the cluster's health. The `overbooked` disks
/// could not carry their recordings after a failure.
pub fn warnings(view: &View, overbooked: &[String]) -> Vec<String> {
    let state = view.state;
    let disks = view.running_hardware().flat_map(|hardware| &hardware.disks);
    let own = disks
        .filter(|disk| !disk.warning.is_empty())
        .map(|disk| format!("disk {}: {}", disk.path, disk.warning));
    own.chain(shared_hardware(view))
        .chain(weak_token_warning(view))
        .chain(failover_warning(overbooked))
        .chain(
            state
                .cameras
                .failover_warning(&state.catalog, &state.membership),
        )
        .collect()
}

/// Names the disks that share a drive, and the failure domains that share a host.
fn shared_hardware(view: &View) -> Vec<String> {
    let mut by_drive = BTreeMap::<&str, BTreeSet<&str>>::new();
    let mut by_host = BTreeMap::<&str, (BTreeSet<&str>, BTreeSet<&str>)>::new();
    for (id, location) in view.state.membership.locations() {
        let Some((disk, service)) = view
            .state
            .catalog
            .disk(*id)
            .zip(view.state.membership.service(*id))
        else {
            continue;
        };
        for drive in &location.drives {
            by_drive.entry(drive).or_default().insert(&disk.path);
        }
        if !location.host.is_empty() {
            let (domains, urls) = by_host.entry(&location.host).or_default();
            domains.insert(&location.domain);
            urls.insert(&service.url);
        }
    }
    let list = |names: &BTreeSet<&str>| Vec::from_iter(names.iter().copied()).join(", ");
    // Volumes that lie on the same several drives are named once.
    let mut warnings = BTreeSet::new();
    for paths in by_drive.values().filter(|paths| paths.len() > 1) {
        warnings.insert(format!(
            "disks {} are on the same drive or file system, so copies on them are lost together; \
                 check that each drive is mounted, and give each one disk",
            list(paths)
        ));
    }
    for (_, urls) in by_host.values().filter(|(domains, _)| domains.len() > 1) {
        warnings.insert(format!(
            "nodes {} are on the same machine, so copies on them are lost together; give them \
                 the same --domain, and add a node on another machine",
            list(urls)
        ));
    }
    warnings.into_iter().collect()
}

/// The warning for the status while a token is in use that could be guessed.
fn weak_token_warning(view: &View) -> Option<String> {
    let name = &view
        .state
        .catalog
        .token(view.observed.weak_token?)?
        .holder
        .name;
    Some(format!(
        "the token \"{name}\" is short enough to be guessed; replace it with one from \
             `stagger token add`, and revoke it"
    ))
}

/// Returns a warning for the disks and banks that cannot erase anything at present.
pub fn absent_copies(view: &View) -> Vec<String> {
    let absent = view
        .state
        .catalog
        .disks()
        .filter(|disk| !view.state.membership.is_in_service(disk.id));
    let (forgotten, away): (Vec<_>, Vec<_>) = absent.partition(|disk| disk.is_forgotten);
    let mut warnings = Vec::from_iter(away.iter().map(|disk| {
        format!(
            "disk {} ({}) is away and may have a copy, which is erased when it returns; if \
                 it never does, wipe or destroy it",
            disk.id, disk.path
        )
    }));
    let banks = view
        .state
        .membership
        .members()
        .flat_map(|member| &view.hardware(member).banks);
    warnings.extend(
        banks
            .filter(|bank| bank.state() != v1::DiskState::Ok)
            .map(|bank| {
                format!(
                    "bank {} is not in service, and may have some of it until it returns",
                    bank.path
                )
            }),
    );
    if !forgotten.is_empty() {
        let ids: Vec<_> = forgotten.iter().map(|disk| disk.id.to_string()).collect();
        warnings.push(format!(
            "these forgotten disks may still have a copy, unless they were wiped: {}",
            ids.join(", ")
        ));
    }
    warnings
}

/// The warnings for a new hold: the disks that do not have it, and any shortage of space.
pub fn hold_warnings(view: &View) -> Vec<String> {
    let away = view
        .state
        .catalog
        .expected_disks()
        .filter(|disk| !view.state.membership.is_in_service(disk.id));
    let away = away.map(|disk| {
        format!(
            "disk {} is away, and is told of the hold when it returns",
            disk.path
        )
    });
    away.chain(space_problems(view)).collect()
}

/// Returns a warning for each disk of the node at `url` that could not carry its streams
/// without a bank.
pub fn warnings_without_bank(view: &View, url: &str) -> Vec<String> {
    let disks = view
        .state
        .membership
        .members()
        .filter(|member| member.node.url == url)
        .flat_map(|member| &view.hardware(member).disks);
    let needs = disks.map(|disk| {
        (
            &disk.path,
            view.state
                .admission
                .ledger()
                .reserved_without_bank(DiskId(disk.id)),
        )
    });
    let warning = |(path, need)| {
        format!(
            "With no bank, the streams of disk {path} would need {} of its time, and viewers \
                 would be stopped.",
            format_percent(need)
        )
    };
    needs.filter(|&(_, need)| need > 1.0).map(warning).collect()
}

/// Reports holds that crowd the disks, and promises that exceed the usable space.
pub fn space_problems(view: &View) -> Vec<String> {
    let held = view
        .working_disks()
        .map(|disk| disk.held_bytes as f64 / disk.capacity_bytes.max(1) as f64);
    Space::new(view.state, view.now).problems(held.fold(0.0, f64::max))
}

fn failover_warning(overbooked: &[String]) -> Option<String> {
    let disks = match overbooked {
        [] => return None,
        [only] => format!("disk {only}"),
        [first, rest @ ..] => format!("disk {first} and {} more", rest.len()),
    };
    Some(format!(
        "if a disk or a machine were lost, not all cameras would be recorded on time, as {disks} \
         would be overloaded; add a disk on another machine, or record less"
    ))
}
