//! An operator's changes to the disks: replace, drain, restore, forget, scrub and rebalance.
//!
//! Each is worked out in full before anything changes, so that a preview shows just what would be
//! done.

use std::collections::BTreeSet;
use std::time::Duration;

use stagger_model::layout::placement::Candidate;
use stagger_model::layout::substitution::{Substitution, SubstitutionCause};
use stagger_model::lifecycle::rebalance::{DiskFill, plan_rebalance};
use stagger_model::types::units::{format_percent, format_size};
use stagger_model::{DiskId, Redundancy};
use stagger_rpc::url::host_and_port;

use super::Outline;
use super::decommission::{DiskChanges, can_rebuild, decommission_status, substitute, undo};
use super::gateways::{assignment, camera_rebalance_moves};
use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::membership::{Member, NodeRole};
use crate::core::request::{Attempt, Halt, Plan, Planned, Scope};
use crate::core::state::State;
use crate::core::txn::Change;
use crate::records::{Disk, StoredSubstitution};

/// How far a take that begins in response to a rebalance may be dated before that rebalance.
const CAMERA_DELAY: Duration = Duration::from_secs(1);
/// Maximum disks that one rebalance moves footage off, since a commit is limited in size.
const MAX_TRANSFERS: usize = 32;

/// The disks that a change is about.
#[derive(Clone, Debug)]
pub enum Selection {
    Disk(DiskId),
    /// All disks of the node at this URL.
    Node(String),
}

/// A disk that a node has opened, or would open.
#[derive(Clone, Copy, Debug)]
pub struct NewDisk {
    pub id: DiskId,
    pub size_bytes: u64,
}

/// A change to the disks.
#[derive(Clone, Debug)]
pub enum DiskChange {
    /// Gives the footage of the first disk to the second.
    Replace(DiskId, NewDisk),
    Drain(Selection),
    Restore(Selection),
    Forget(Selection),
    /// Checks the footage of these disks, or else of all.
    Scrub(Option<Selection>),
    Rebalance,
    /// Lets the repairs that have run out of space delete the oldest footage.
    Repair,
}

/// Makes a change to the disks or, with `preview`, only says what it would do. Returns that
/// with the plan.
pub fn change_disks(
    state: &mut State,
    attempt: &mut Attempt,
    change: &DiskChange,
    preview: bool,
) -> Result<(Outline, Plan<()>), Halt> {
    if !preview {
        attempt.claim(Scope::Cluster)?;
    }
    let commit = |(outline, changes): (Outline, DiskChanges)| {
        (outline, Plan::commit(changes.into_txn(state)))
    };
    let (outline, plan) = match change {
        &DiskChange::Replace(old, new) => commit(replace(state, old, new, preview)?),
        DiskChange::Drain(disks) => commit(drain(state, disks)?),
        DiskChange::Restore(disks) => commit(restore(state, disks)?),
        DiskChange::Forget(disks) => forget(state, disks)?,
        DiskChange::Scrub(disks) => scrub(state, disks.as_ref())?,
        DiskChange::Rebalance => rebalance(state, attempt.now)?,
        DiskChange::Repair => confirm_repair(state),
    };
    Ok((
        outline,
        if preview {
            Plan::reply(())
        } else {
            plan.durable()
        },
    ))
}

/// A disk's id and path, for messages.
fn name(disk: &Disk) -> String {
    format!("disk {} ({})", disk.id, disk.path)
}

/// Looks up a disk that is not forgotten.
fn find_disk(state: &State, id: DiskId) -> Result<&Disk, Error> {
    let found = state.catalog.disk(id).filter(|disk| !disk.is_forgotten);
    found.ok_or_else(|| {
        Error::NotFound(format!(
            "there is no disk {id}; `stagger status` lists them"
        ))
    })
}

/// Looks up a node by URL, preferring one that is running.
fn member_at<'a>(state: &'a State, url: &str) -> Result<&'a Member, Error> {
    let found = state
        .membership
        .members()
        .filter(|member| host_and_port(&member.node.url) == host_and_port(url))
        .max_by_key(|member| member.is_up());
    found.ok_or_else(|| {
        Error::NotFound(format!(
            "there is no node at {url}; `stagger status` lists them"
        ))
    })
}

/// The URL of the running device manager at `url`. An empty `url` selects the only one.
pub fn device_manager(state: &State, url: &str) -> Result<String, Error> {
    let running: Vec<_> = state
        .membership
        .members()
        .filter(|member| member.serves(NodeRole::DeviceManager))
        .collect();
    let member = match running[..] {
        [only] if url.is_empty() => only,
        _ if url.is_empty() => {
            return Err(Error::invalid(
                "say which node with --node; `stagger status` lists them",
            ));
        }
        _ => member_at(state, url)?,
    };
    let url = &member.node.url;
    if member.serves(NodeRole::DeviceManager) {
        Ok(url.clone())
    } else {
        Err(Error::Precondition(format!(
            "no device manager is running at {url}; start it"
        )))
    }
}

/// The URL of the running device manager that `disk` belongs to.
pub fn device_manager_of(state: &State, disk: DiskId) -> Result<String, Error> {
    let node = state.membership.member(find_disk(state, disk)?.node);
    device_manager(state, node.map_or("", |member| &member.node.url))
}

/// Warns of footage that would be lost by giving up `disk`, unless the scans show that there is
/// none.
fn loss_warning(state: &State, disk: &Disk) -> Option<String> {
    let name = name(disk);
    if state.repair.is_needed_for_reads(disk.id, &state.membership) {
        Some(format!(
            "Some footage cannot be read without {name}, and is given up as lost."
        ))
    } else if state.repair.is_survey_current() {
        None
    } else {
        Some(format!(
            "Any footage that only {name} has is given up as lost."
        ))
    }
}

/// Warns of the space, redundancy and disk time that would be short after a drain.
fn drain_warnings(state: &State, leaving: &[Disk], others: &[Candidate<'_>]) -> Vec<String> {
    let mut warnings = Vec::new();
    let moved: u64 = leaving.iter().map(|disk| state.used_bytes(disk.id)).sum();
    let free: u64 = others.iter().map(|disk| state.spare_bytes(disk.disk)).sum();
    if moved > free {
        let lost = format_size(moved - free);
        let free = format_size(free);
        warnings.push(format!(
            "The others have {free} free, so about {lost} of the oldest footage is deleted."
        ));
    }
    let usual = Redundancy::MIRROR.within(others.len() + leaving.len());
    let widest = state
        .catalog
        .streams()
        .by_redundancy()
        .map(|(kind, _)| kind.unwrap_or(usual))
        .max_by_key(|each| each.width());
    let domains = |disks: &[Candidate<'_>]| {
        disks
            .iter()
            .map(|disk| disk.domain)
            .collect::<BTreeSet<_>>()
            .len()
    };
    match widest {
        Some(widest) if widest.width() > others.len() => warnings.push(format!(
            "Redundancy {widest} needs {} disks, so that footage stays until one is added.",
            widest.width()
        )),
        Some(widest) if domains(others) < widest.width().min(domains(&state.disks().open())) => {
            warnings.push(format!(
                "Footage with redundancy {widest} may no longer survive the loss of a machine."
            ));
        }
        _ => {}
    }
    let all = others
        .iter()
        .map(|disk| disk.disk)
        .chain(leaving.iter().map(|disk| disk.id));
    let reserved = all
        .map(|disk| state.admission.ledger().reserved(disk))
        .sum::<f64>()
        / others.len() as f64;
    if reserved > 1.0 {
        warnings.push(format!(
            "The running streams would need {} of the others' time.",
            format_percent(reserved)
        ));
    }
    warnings
}

fn chosen(state: &State, selection: &Selection) -> Result<Vec<Disk>, Error> {
    match selection {
        Selection::Disk(id) => Ok(vec![find_disk(state, *id)?.clone()]),
        Selection::Node(url) => {
            let node = member_at(state, url)?.node.id;
            Ok(state
                .catalog
                .expected_disks()
                .filter(|disk| disk.node == node)
                .cloned()
                .collect())
        }
    }
}

/// Cancels the removal of a forgotten disk that a node has just been told to open.
pub fn readmit_disk(state: &mut State, attempt: &mut Attempt, disk: DiskId) -> Planned<()> {
    let mut changes = DiskChanges::default();
    if let Some(known) = state.catalog.disk(disk).filter(|known| known.is_forgotten) {
        attempt.claim(Scope::Cluster)?;
        changes.disks.push(Disk {
            is_forgotten: false,
            ..known.clone()
        });
        undo(state, &mut changes, disk);
    }
    Ok(Plan::commit(changes.into_txn(state)).durable())
}

/// Moves or rebuilds the footage of disk `old` onto the disk `new`.
fn replace(
    state: &State,
    old: DiskId,
    new: NewDisk,
    preview: bool,
) -> Result<(Outline, DiskChanges), Error> {
    let old = find_disk(state, old)?.clone();
    let mut plan = Outline::default();
    let mut changes = DiskChanges::default();
    if new.id == old.id {
        return Err(Error::invalid(format!(
            "that is {} itself; give the path of its successor",
            name(&old)
        )));
    }
    let is_working = state.membership.is_in_service(old.id);
    let used = state.used_bytes(old.id);
    plan.steps.push(if is_working {
        format!("Move {} from {} to it.", format_size(used), name(&old))
    } else {
        format!(
            "Rebuild on it what {} held, and forget that disk.",
            name(&old)
        )
    });
    plan.warnings
        .extend(loss_warning(state, &old).filter(|_| !is_working));
    if (1..used).contains(&new.size_bytes) {
        plan.warnings.push(format!(
            "It is too small for all that, so {} of the oldest is deleted.",
            format_size(used - new.size_bytes)
        ));
    }
    if !preview {
        let to = [state.disks().candidate(find_disk(state, new.id)?)];
        let cause = if is_working {
            SubstitutionCause::Drained
        } else {
            SubstitutionCause::Lost
        };
        undo(state, &mut changes, old.id);
        substitute(state, &mut changes, old.id, cause, &to);
        changes.disks.extend((!is_working).then_some(Disk {
            is_forgotten: true,
            ..old
        }));
    }
    Ok((plan, changes))
}

/// Moves all footage off `disks`, and stops recording on them.
fn drain(state: &State, disks: &Selection) -> Result<(Outline, DiskChanges), Error> {
    let mut plan = Outline::default();
    let mut changes = DiskChanges::default();
    let mut leaving = chosen(state, disks)?;
    leaving.retain(|disk| {
        state.catalog.arrangement().decommission_cause(disk.id) != Some(SubstitutionCause::Drained)
    });
    let mut others = state.disks().open();
    others.retain(|other| leaving.iter().all(|disk| disk.id != other.disk));
    if others.is_empty() && !leaving.is_empty() {
        return Err(Error::Precondition(
            "no other disk is in service to take the footage; add one first".into(),
        ));
    }
    for disk in &leaving {
        let size = format_size(state.used_bytes(disk.id));
        let count = others.len();
        plan.steps.push(format!(
            "Move {size} from {} to the other disks ({count}), and record no more on it.",
            name(disk)
        ));
        undo(state, &mut changes, disk.id);
        substitute(
            state,
            &mut changes,
            disk.id,
            SubstitutionCause::Drained,
            &others,
        );
    }
    if !leaving.is_empty() {
        plan.warnings = drain_warnings(state, &leaving, &others);
    }
    Ok((plan, changes))
}

/// Cancels the draining of `disks`.
fn restore(state: &State, disks: &Selection) -> Result<(Outline, DiskChanges), Error> {
    let mut plan = Outline::default();
    let mut changes = DiskChanges::default();
    for disk in chosen(state, disks)?.iter().filter(|disk| {
        state.catalog.arrangement().decommission_cause(disk.id) == Some(SubstitutionCause::Drained)
    }) {
        plan.steps.push(format!(
            "Move the footage of {} back to it, and record on it again.",
            name(disk)
        ));
        undo(state, &mut changes, disk.id);
    }
    Ok((plan, changes))
}

/// Removes `disks` from the cluster for good, and their node too if that was named and is down.
/// A disk in service must be drained first.
fn forget(state: &State, disks: &Selection) -> Result<(Outline, Plan<()>), Error> {
    let mut plan = Outline::default();
    let mut changes = DiskChanges::default();
    let chosen = chosen(state, disks)?;
    plan.warnings.extend(rebuild_cost(
        state,
        &Vec::from_iter(chosen.iter().map(|disk| disk.id)),
    ));
    for disk in chosen {
        let id = disk.id;
        let cause = state.catalog.arrangement().decommission_cause(disk.id);
        if state.membership.is_in_service(id) && decommission_status(state, id) != "drained" {
            let step = if cause == Some(SubstitutionCause::Drained) {
                "wait until `stagger status` calls it drained".into()
            } else {
                format!("first run `stagger disk drain {id}`")
            };
            return Err(Error::Precondition(format!(
                "{} still holds footage; {step}",
                name(&disk)
            )));
        }
        plan.steps.push(match cause {
            Some(_) => format!("Forget {}.", name(&disk)),
            None => {
                format!(
                    "Forget {}, and rebuild what it held on the other disks.",
                    name(&disk)
                )
            }
        });
        plan.warnings
            .extend(loss_warning(state, &disk).filter(|_| !state.membership.is_in_service(id)));
        let lost = |each: &Substitution| Substitution {
            cause: SubstitutionCause::Lost,
            ..each.clone()
        };
        let away = state
            .catalog
            .arrangement()
            .decommissioning(id)
            .filter(|each| each.cause == SubstitutionCause::Away);
        changes
            .substitutions
            .extend(away.map(|each| StoredSubstitution {
                substitution: lost(each),
                is_undone: false,
            }));
        if cause.is_none() {
            substitute(
                state,
                &mut changes,
                id,
                SubstitutionCause::Lost,
                &state.disks().open(),
            );
        }
        changes.disks.push(Disk {
            is_forgotten: true,
            ..disk
        });
    }
    let mut txn = changes.into_txn(state);
    if let Selection::Node(url) = disks
        && let member = member_at(state, url)?
        && !member.is_up()
    {
        plan.steps
            .push(format!("Forget the node at {}.", member.node.url));
        txn.push(Change::NodeForgotten(member.node.id));
    }
    Ok((plan, Plan::commit(txn)))
}

/// Describes what would be deleted to rebuild the footage of the disks `gone` on the others.
/// Returns `None` if it fits.
fn rebuild_cost(state: &State, gone: &[DiskId]) -> Option<String> {
    let others = Vec::from_iter(
        state
            .disks()
            .open()
            .iter()
            .map(|open| open.disk)
            .filter(|disk| !gone.contains(disk)),
    );
    let reports = || others.iter().filter_map(|&disk| state.disk_report(disk));
    let capacity: u64 = reports().map(|disk| disk.capacity_bytes).sum();
    let fullness =
        reports().map(|disk| disk.used_bytes).sum::<u64>() as f64 / capacity.max(1) as f64;
    // A disk that this leader has never heard from is assumed to be as full as the others.
    let held_by = |disk: &DiskId| match state
        .disk_report(*disk)
        .filter(|report| report.used_bytes > 0)
    {
        Some(report) => report.used_bytes,
        None => {
            (state
                .catalog
                .disk(*disk)
                .map_or(0, |disk| disk.capacity_bytes) as f64
                * fullness) as u64
        }
    };
    let lost = || {
        gone.iter()
            .filter(|&&disk| !state.membership.is_in_service(disk) && can_rebuild(state, disk))
    };
    let mut lacking: u64 = lost().map(held_by).sum();
    if state.repair.is_survey_current()
        && lost().all(|&disk| {
            state
                .catalog
                .arrangement()
                .decommission_cause(disk)
                .is_some()
        })
    {
        lacking = lacking.min(
            state
                .repair
                .progress()
                .map_or(0, |repair| repair.left_bytes),
        );
    }
    let free: u64 = reports().map(|disk| disk.spare_bytes).sum();
    // Free space on one disk does not help a repair that belongs on another.
    let is_away = gone
        .iter()
        .any(|disk| !state.membership.is_in_service(*disk));
    let stuck = if is_away {
        state.repair.bytes_without_room()
    } else {
        0
    };
    let shortfall = lacking.saturating_sub(free).max(stuck);
    (shortfall > 0).then(|| {
        format!(
            "The other disks lack the room to restore redundancy, so about {} of the oldest \
                 footage is deleted. `stagger disk replace` deletes none.",
            format_size(shortfall)
        )
    })
}

/// Orders a scrub of `disks`, or of all disks if none is named.
fn scrub(state: &State, disks: Option<&Selection>) -> Result<(Outline, Plan<()>), Error> {
    let mut chosen = match disks {
        Some(disks) => chosen(state, disks)?,
        None => state.catalog.expected_disks().cloned().collect(),
    };
    chosen.retain(|disk| state.membership.is_in_service(disk.id));
    let step = |disk: &Disk| {
        format!(
            "Check the {} on {} in its idle time.",
            format_size(state.used_bytes(disk.id)),
            name(disk)
        )
    };
    let outline = Outline {
        steps: chosen.iter().map(step).collect(),
        warnings: Vec::new(),
    };
    let plan = Plan::reply(()).then(|state, _, ()| {
        for disk in chosen {
            state.repair.order_scrub(disk.id, state.ids.draw());
        }
    });
    Ok((outline, plan))
}

/// Evens out the footage over the disks, and the cameras over the gateways.
fn rebalance(state: &State, now: Now) -> Result<(Outline, Plan<()>), Error> {
    if state.repair.repairing().next().is_some() {
        return Err(Error::Precondition(
            "footage is being moved already; wait until `stagger status` shows no repair".into(),
        ));
    }
    let mut plan = Outline::default();
    let mut changes = DiskChanges::default();
    let open = state.disks().open();
    let fill = |disk: &Candidate| DiskFill {
        disk: disk.disk,
        used_bytes: state.used_bytes(disk.disk),
        capacity_bytes: disk.weight as u64,
    };
    let mut transfers = plan_rebalance(&open.iter().map(fill).collect::<Vec<_>>());
    // A large cluster takes several rebalances, fullest disks first.
    transfers.sort_by_key(|transfer| std::cmp::Reverse(transfer.thousandths));
    for transfer in transfers.iter().take(MAX_TRANSFERS) {
        let mut targets = Vec::new();
        for &(disk, bytes) in &transfer.to {
            targets.push(Candidate {
                weight: bytes.max(1) as f64,
                ..state.disks().candidate(find_disk(state, disk)?)
            });
        }
        let cause = SubstitutionCause::Rebalanced {
            thousandths: transfer.thousandths,
            before: now.wall - CAMERA_DELAY,
        };
        substitute(state, &mut changes, transfer.from, cause, &targets);
        let size = format_size(transfer.to.iter().map(|&(_, bytes)| bytes).sum());
        let from = name(find_disk(state, transfer.from)?);
        let to = match transfer.to[..] {
            [(only, _)] => name(find_disk(state, only)?),
            _ => format!("{} emptier disks", transfer.to.len()),
        };
        plan.steps
            .push(format!("Move about {size} from {from} to {to}."));
    }
    let mut txn = changes.into_txn(state);
    for (camera, gateway) in camera_rebalance_moves(state) {
        let camera = state.catalog.streams().by_id(camera)?;
        plan.steps.push(format!(
            "Hand camera \"{}\" to the gateway at {}.",
            camera.name,
            state.membership.url_of(gateway)
        ));
        txn.push(assignment(camera, gateway));
    }
    Ok((plan, Plan::commit(txn)))
}

/// Allows repairs that have run out of space to delete the oldest footage, until all repairs
/// are done.
fn confirm_repair(state: &State) -> (Outline, Plan<()>) {
    let bytes = state.repair.bytes_without_room();
    if bytes == 0 {
        return (Outline::default(), Plan::reply(()));
    }
    let size = format_size(bytes);
    let mut warnings = vec![format!(
        "The disks are full, so up to {size} of the oldest footage is deleted."
    )];
    if !state.membership.has_every_disk() {
        warnings.push(
            "Some disks are away. If they return, their copies need not be made at all.".into(),
        );
    }
    let steps = vec![format!(
        "Make room for about {size} of lacking copies and parity."
    )];
    let plan = Plan::reply(()).then(|state, now, ()| {
        state
            .repair
            .confirm(Some(state.catalog.arrangement().epoch()));
        state.repair.mark_all(now.mono);
    });
    (Outline { steps, warnings }, plan)
}
