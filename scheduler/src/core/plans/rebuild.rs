//! Rebuilds the catalog from the inventories of the disks and the archive.
//!
//! A rebuild only adds what is missing and replaces what is older, so one that fails midway can be
//! run again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use stagger_model::layout::substitution::SubstitutionCause;
use stagger_model::lifecycle::retention::StreamRules;
use stagger_model::types::camera_url::redact_paths;
use stagger_model::{DiskId, NodeId, StreamId, StreamName, Take, WallTime};

use super::Outline;
use super::decommission::commit_for_cluster;
use super::tokens::change_trust;
use crate::core::context::Now;
use crate::core::inventory::Inventory;
use crate::core::membership::{DiskReport, DiskState, Member, NodeRole};
use crate::core::recovery::ForeignNode;
use crate::core::request::{Attempt, Plan, Planned, Scope};
use crate::core::retention::erasures::Place;
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::{Disk, Source, Stream};

/// A foreign node that is running tries to join at least this often.
const JOIN_INTERVAL: Duration = Duration::from_secs(5);

/// The foreign nodes that have recently tried to join, and are not members yet.
pub fn absent_foreign_nodes(state: &State, now: Now) -> impl Iterator<Item = &ForeignNode> {
    let foreign = state.recovery.foreign_nodes(now.mono);
    let absent =
        foreign.filter(|(node, _)| !state.membership.member(*node).is_some_and(Member::is_up));
    absent.map(|(_, foreign)| foreign)
}

/// Every disk that a running device manager reports, in any state.
fn offered_disks(state: &State) -> impl Iterator<Item = &DiskReport> {
    state
        .membership
        .serving(NodeRole::DeviceManager)
        .flat_map(|member| &member.disks)
}

/// Adopts foreign disks and nodes into this cluster, without changing anything on them. A catalog
/// that has streams needs `force`.
pub fn adopt(state: &mut State, attempt: &mut Attempt, force: bool) -> Planned<Outline> {
    let of_disks = offered_disks(state).filter_map(|disk| match disk.state {
        DiskState::Foreign(cluster) => Some(cluster),
        _ => None,
    });
    let others =
        of_disks.chain(absent_foreign_nodes(state, attempt.now).map(|foreign| foreign.cluster));
    let others: BTreeSet<_> = others
        .filter(|&other| !state.catalog.trust().includes(other))
        .collect();
    let mut outline = Outline::default();
    let mut txn = Txn::default();
    if !state.catalog.streams().is_empty() && !force {
        outline.warnings.extend(others.iter().map(|other| {
            format!(
                "The disks and nodes of cluster {other} are left alone, as this catalog is not \
             empty. --force adopts them."
            )
        }));
    } else if !others.is_empty() {
        outline.steps.extend(
            others
                .iter()
                .map(|other| format!("Adopted the disks and nodes of cluster {other}.")),
        );
        change_trust(state, &mut txn, |cluster| cluster.adopted.extend(others));
    }
    Ok(commit_for_cluster(attempt, txn)?.answer(outline))
}

/// Whether all adopted disks and nodes that are running have come into service, or failed to.
pub fn has_settled(state: &State, now: Now) -> bool {
    let trust = state.catalog.trust();
    let is_coming = |disk: &DiskReport| match disk.state {
        DiskState::Opening => true,
        DiskState::Foreign(cluster) => trust.includes(cluster),
        DiskState::Ok | DiskState::Down => false,
    };
    let is_joining = |foreign: &ForeignNode| {
        trust.includes(foreign.cluster) && now.since(foreign.last_attempt) < JOIN_INTERVAL
    };
    offered_disks(state).next().is_some()
        && !offered_disks(state).any(is_coming)
        && !state.membership.has_unrecorded()
        && !absent_foreign_nodes(state, now).any(is_joining)
        && !state.archive.is_seeking()
}

/// Whether every expected disk is in service, and every one of the `named` disks is known.
pub fn has_every_disk_of(state: &State, named: &BTreeSet<DiskId>) -> bool {
    state.membership.has_every_disk()
        && named.iter().all(|&disk| state.catalog.disk(disk).is_some())
}

/// Describes each disk, node or archive that should have answered a rebuild and has not.
pub fn unanswered(state: &State, inventory: &Inventory, now: Now) -> Vec<String> {
    let Inventory {
        answered,
        unresponsive,
        ..
    } = inventory;
    let mut unanswered = unresponsive.to_vec();
    for disk in state
        .catalog
        .expected_disks()
        .filter(|disk| !answered.contains(&disk.id))
    {
        let name = format!("disk {}", disk.id);
        if unresponsive.iter().all(|other| !other.starts_with(&name)) {
            unanswered.push(name);
        }
    }
    // The catalog lists a disk only once the disk has been in service.
    for disk in offered_disks(state).filter(|disk| state.catalog.disk(disk.id).is_none()) {
        if !matches!(disk.state, DiskState::Foreign(cluster) if !state.catalog.trust().includes(cluster))
        {
            unanswered.push(format!("disk {}", disk.path));
        }
    }
    let foreign_nodes = absent_foreign_nodes(state, now)
        .filter(|foreign| state.catalog.trust().includes(foreign.cluster));
    unanswered.extend(foreign_nodes.map(|ForeignNode { url, .. }| format!("node {url}")));
    unanswered
}

/// Stores the archive's id and the arrangement that the disks know, and expects the disks that the
/// takes name. Answers with whether the archive that was scanned is the catalog's.
pub fn import_arrangement(
    state: &mut State,
    attempt: &mut Attempt,
    inventory: &Inventory,
    force: bool,
) -> Planned<(bool, Outline)> {
    attempt.claim(Scope::Cluster)?;
    let mut txn = Txn::default();
    let mut outline = Outline::default();
    let on_disks = inventory
        .arrangement
        .as_ref()
        .and_then(|known| known.archive);
    let listed = state.catalog.archive().or(on_disks.filter(|_| !force));
    if listed != state.catalog.archive() {
        txn.push(Change::Archive(listed));
    }
    let mut has_archive = true;
    if listed.is_some() && inventory.archive != listed {
        if force && state.archive.is_misplaced(listed) {
            txn.push(Change::Archive(None));
            outline.steps.push(
                "Gave up the old archive. A later rebuild finds it again, if it comes back.".into(),
            );
        } else {
            outline.warnings.push(
                "The archive that the catalog lists was not found, so none is read. If it is \
                 lost, start a gateway with another, and give --force."
                    .into(),
            );
            has_archive = false;
        }
    }
    for (take, _) in inventory
        .archived
        .iter()
        .filter(|(take, _)| has_archive && state.catalog.is_erased(take.stream))
    {
        state
            .retention
            .erasures
            .note_leftover(take.stream, Place::Archive);
    }
    let newer = inventory
        .arrangement
        .iter()
        .filter(|found| found.epoch > state.catalog.arrangement().epoch());
    for found in newer {
        txn.extend(
            found
                .substitutions
                .iter()
                .cloned()
                .map(Change::Substitution),
        );
        txn.push(Change::Epoch(found.epoch));
    }
    Ok(Plan::commit(txn).answer((has_archive, outline)))
}

/// Adds the disks that should hold footage but have not been seen, so that the status reports them
/// as missing.
fn expect_disks(state: &State, txn: &mut Txn, takes: &[&Take]) {
    let arrangement = state.catalog.arrangement();
    let mut named: BTreeSet<DiskId> = takes
        .iter()
        .flat_map(|take| take.layout.ring().iter().copied())
        .collect();
    named.extend(
        arrangement
            .substitutions()
            .iter()
            .flat_map(|stored| &stored.substitution.to),
    );
    for id in named
        .into_iter()
        .filter(|&id| state.catalog.disk(id).is_none())
    {
        txn.push(Change::Disk(Disk {
            id,
            node: NodeId(0),
            path: id.to_string(),
            capacity_bytes: 0,
            is_forgotten: arrangement
                .decommission_cause(id)
                .is_some_and(|cause| cause != SubstitutionCause::Away),
        }));
    }
}

/// The rules in `inventory` that the catalog lacks, each layer's after its parent's. Those of a
/// stream of which only takes were found are guessed.
fn newer_rules(state: &State, inventory: &Inventory, takes: &[&Take]) -> Vec<StreamRules> {
    let guess = |take: &Take| Stream::new(take.stream, take.stream_name.clone()).rules();
    let mut all: BTreeMap<_, _> = takes
        .iter()
        .map(|take| (take.stream, guess(take)))
        .collect();
    all.extend(inventory.rules.clone());
    let is_newer = |rules: &StreamRules| {
        let known = state.catalog.streams().get(rules.stream);
        !state.catalog.is_erased(rules.stream)
            && known.is_none_or(|known| known.revision < rules.revision)
    };
    let mut newer = Vec::from_iter(all.into_values().filter(is_newer));
    newer.sort_by(|one, other| one.name.cmp(&other.name));
    newer
}

/// Adds the streams that are new, and updates those with newer rules. Answers with how many are
/// new, and with a warning for each camera that cannot record.
pub fn import_streams(
    state: &mut State,
    attempt: &mut Attempt,
    inventory: &Inventory,
    with_archive: bool,
) -> Planned<(usize, Vec<String>)> {
    attempt.claim(Scope::Cluster)?;
    let mut takes = inventory.all_takes(with_archive);
    takes.retain(|take| !state.catalog.is_erased(take.stream));
    if state.catalog.streams().is_empty() {
        // An empty catalog took its time from the machine's clock, which may be wrong.
        let revised = inventory
            .rules
            .values()
            .map(|rules| WallTime(rules.revision as i64));
        if let Some(newest) = takes.iter().map(|take| take.start).chain(revised).max() {
            state.retention.clock.limit_to(newest, attempt.now);
        }
    }
    let mut txn = Txn::default();
    expect_disks(state, &mut txn, &takes);
    let streams = state.catalog.streams();
    let mut holders: BTreeMap<_, _> = streams
        .all()
        .map(|stream| (stream.name.clone(), stream.id))
        .collect();
    let mut renamed = BTreeMap::<StreamName, StreamName>::new();
    let mut added = 0;
    let mut warnings = Vec::new();
    for rules in newer_rules(state, inventory, &takes) {
        let StreamRules {
            stream: id,
            revision,
            name: found,
            is_clip,
            camera_url,
            rate,
            redundancy,
            retention,
        } = rules;
        let known = streams.get(id);
        // A layer follows its parent if that has been renamed.
        let moved = found
            .label()
            .zip(renamed.get(&found.family()))
            .and_then(|(label, head)| head.layer(label).ok());
        let mut name = moved.unwrap_or(found.clone());
        if holders.get(&name).is_some_and(|&holder| holder != id) {
            name = unique_name(name, id);
        }
        if let Some(known) = known {
            holders.remove(&known.name);
        }
        holders.insert(name.clone(), id);
        renamed.insert(found, name.clone());
        let source = match known.map(|known| known.source.clone()) {
            // The newer rules say that the camera has been removed since.
            Some(Source::Camera { .. }) if camera_url.is_none() => Source::Feed,
            Some(source) => source,
            None if is_clip => Source::Clip { complete: true },
            None => Source::Feed,
        };
        if let Some(url) = camera_url.filter(|_| source == Source::Feed) {
            warnings.push(format!(
                "\"{name}\" is not recording, as no disk has its password. Add it again with \
                 `stagger camera add`: {}",
                redact_paths(&url)
            ));
        }
        added += usize::from(known.is_none());
        let rest = known.map_or_else(
            || Stream::new(id, name.clone()),
            |known| Stream::clone(known),
        );
        txn.push(Change::Stream(Arc::new(Stream {
            name,
            source,
            rate,
            retention,
            revision,
            redundancy,
            ..rest
        })));
    }
    Ok(Plan::commit(txn).answer((added, warnings)))
}

/// Makes `name` unique with the id of its `stream`.
fn unique_name(name: StreamName, stream: StreamId) -> StreamName {
    let start: String = name.as_str().replace('/', "-").chars().take(80).collect();
    format!("{start}-{stream}").parse().unwrap_or(name)
}
