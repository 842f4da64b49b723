//! Asks admission for room, and explains its refusals.

use stagger_model::GrantId;
use stagger_model::admission::{Demand, Refusal};
use stagger_model::types::units::{format_duration, format_percent, format_size};

use crate::core::admission::{AdmissionMode, Denial, Shortage};
use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::request::{Attempt, Halt, Topic};
use crate::core::state::State;

/// The mode of a request that may or may not `wait` for room.
pub fn mode(attempt: &Attempt, wait: bool) -> AdmissionMode {
    if wait {
        AdmissionMode::Queued(attempt.number)
    } else {
        AdmissionMode::Immediate
    }
}

/// Checks whether `demand` fits in place of the grant `replacing`, and returns what to reserve.
pub fn admit(
    state: &mut State,
    demand: Demand,
    replacing: Option<GrantId>,
    mode: AdmissionMode,
    now: Now,
) -> Result<Demand, Halt> {
    let admitted = state.admission.admit(demand, replacing, mode, now.mono);
    admitted.map_err(|denial| match denial {
        Denial::Queued => Halt::Wait(Topic::Capacity, None),
        Denial::Hopeless(shortage) => Error::Refused(describe(state, shortage)).into(),
        Denial::ForNow(shortage) => Error::Refused(format!(
            "{} (--wait queues for a place)",
            describe(state, shortage)
        ))
        .into(),
    })
}

fn describe(state: &State, shortage: Shortage) -> String {
    match shortage {
        Shortage::Capacity(refusal) => explain(state, "this", refusal),
        Shortage::Failover(refusal) => format!(
            "no room is left for the loss of a disk or a machine, after which there would be {}",
            explain(state, "this", refusal)
        ),
        Shortage::Queue(count, first) => {
            let cause = first.map_or("not enough room".into(), |first| {
                explain(state, "the first", first)
            });
            format!("others are queueing for the same disks ({count}), as there is {cause}")
        }
    }
}

/// Describes a refusal: which resource is short, by how much, and what to do about it.
fn explain(state: &State, who: &str, refusal: Refusal) -> String {
    let path = |disk| state.catalog.disk(disk).map_or("", |disk| &disk.path);
    let url = |node| state.membership.url_of(node);
    let (asked, of, free, step) = match refusal {
        Refusal::DiskTime { disk, asked, free } => (
            format_percent(asked),
            format!("disk {}", path(disk)),
            format_percent(free),
            "lower the rate or speed, stop another stream, or add a disk",
        ),
        Refusal::Rounds { disk, asked, free } => (
            format_percent(asked),
            format!("disk {}", path(disk)),
            format!("only other rounds, {} of its time,", format_percent(free)),
            "try again in a few seconds",
        ),
        Refusal::Starts { disk, asked, free } => (
            format_duration(asked),
            format!("disk {} right now", path(disk)),
            format_duration(free),
            "try again in a second",
        ),
        Refusal::Memory { node, asked, free } => (
            format_size(asked),
            format!("node {}", url(node)),
            format_size(free),
            "stop another stream, or raise its --memory",
        ),
        Refusal::Network { node, asked, free } => (
            asked.to_string(),
            format!("node {}", url(node)),
            free.to_string(),
            "stop another stream, or raise its --network",
        ),
        Refusal::Bus { node, asked, free } => (
            asked.to_string(),
            format!("node {}", url(node)),
            free.to_string(),
            "stop another stream, or raise its --bus",
        ),
        Refusal::BankTime { node, asked, free } => (
            format_percent(asked),
            format!("the bank of node {}", url(node)),
            format_percent(free),
            "stop another stream, or add a device with `stagger bank add`",
        ),
        Refusal::BankSpace { node, asked, free } => (
            format_size(asked),
            format!("the bank of node {}", url(node)),
            format_size(free),
            "lower its --bank-cache, or add a device with `stagger bank add`",
        ),
    };
    format!(
        "{}: {who} needs {asked} of {of}, which has {free} free; {step}",
        refusal.cause()
    )
}
