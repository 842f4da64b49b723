//! Asks the ledger whether a stream fits, keeps the queue of those that wait, and says why not.

use std::collections::BTreeSet;
use std::time::Duration;

use stagger_model::admission::{Demand, Refusal};
use stagger_model::types::units::{show_duration, show_share, show_size};
use stagger_model::{DiskId, GrantId, NodeId};
use stagger_rpc::moment;
use tokio::time::Instant;
use tonic::Status;

use super::State;

const MOST_WAITING: usize = 4096;
/// A request that has not tried again in this time has hung up.
const ABANDONED: Duration = Duration::from_secs(1);

/// On what terms a stream asks to come in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Now,
    /// It will try again until it fits. Lower numbers came earlier.
    Queued(u64),
    /// Whether it fits or not.
    ByRight,
}

#[derive(Debug)]
pub struct Waiter {
    disks: BTreeSet<DiskId>,
    tried: Instant,
    /// What it was short of, unless it is only behind others.
    short: Option<String>,
}

impl State {
    /// Returns what to reserve. A request that is refused for now [`Self::is_waiting`].
    pub(super) fn admit(
        &mut self,
        demand: Demand,
        replacing: Option<GrantId>,
        entry: Entry,
    ) -> Result<Demand, Status> {
        let number = match entry {
            Entry::ByRight => return Ok(demand),
            Entry::Now => u64::MAX,
            Entry::Queued(number) => number,
        };
        let disks = demand.disks();
        let mut ahead = self
            .waiting
            .range(..number)
            .map(|entry| entry.1)
            .filter(|waiter| !waiter.disks.is_disjoint(&disks));
        // Recordings, and viewers who have a place already, do not wait behind viewers.
        let is_behind = matches!(demand, Demand::Playback(_))
            && replacing.is_none()
            && ahead.clone().next().is_some();
        let outcome = match &demand {
            _ if is_behind => {
                let count = ahead.clone().count();
                let short = ahead
                    .find_map(|waiter| waiter.short.as_deref())
                    .unwrap_or("not enough room");
                Err(format!(
                    "others are queueing for the same disks ({count}), as there is {short}"
                ))
            }
            Demand::Playback(playback) => {
                let checked = self
                    .ledger
                    .check_viewer(playback.clone(), replacing, moment());
                checked
                    .map(Demand::Playback)
                    .map_err(|refusal| self.explain(refusal))
            }
            Demand::Recording(_) => {
                let checked = self.ledger.check(&demand, replacing, moment());
                checked
                    .map(|()| demand.clone())
                    .map_err(|refusal| self.explain(refusal))
            }
        };
        let was_waiting = self.waiting.remove(&number).is_some();
        outcome.map_err(|why| {
            if !was_waiting && !self.ledger.could_fit(&demand, moment()) {
                return Status::resource_exhausted(why);
            }
            if entry != Entry::Now && self.waiting.len() < MOST_WAITING {
                let short = (!is_behind).then(|| why.replace("this needs", "the first needs"));
                self.waiting.insert(
                    number,
                    Waiter {
                        disks,
                        tried: Instant::now(),
                        short,
                    },
                );
            }
            Status::resource_exhausted(format!("{why} (--wait queues for a place)"))
        })
    }

    pub fn join_queue(&mut self) -> Entry {
        self.arrivals += 1;
        Entry::Queued(self.arrivals)
    }

    pub fn is_waiting(&self, entry: Entry) -> bool {
        matches!(entry, Entry::Queued(number) if self.waiting.contains_key(&number))
    }

    pub(super) fn expire_waiters(&mut self) {
        self.waiting
            .retain(|_, waiter| waiter.tried.elapsed() < ABANDONED);
    }

    fn explain(&self, refusal: Refusal) -> String {
        let path = |disk| self.disks.get(&disk).map_or("", |disk| &disk.path);
        let url = |node: NodeId| self.nodes.get(&node).map_or("", |member| &member.node.url);
        let (asked, of, free, step) = match refusal {
            Refusal::DiskTime { disk, asked, free } => (
                show_share(asked),
                format!("disk {}", path(disk)),
                show_share(free),
                "lower the rate or speed, stop another stream, or add a disk",
            ),
            Refusal::Rounds { disk, asked, free } => (
                show_share(asked),
                format!("disk {}", path(disk)),
                format!("only other rounds, {} of its time,", show_share(free)),
                "try again in a few seconds",
            ),
            Refusal::Starts { disk, asked, free } => (
                show_duration(asked),
                format!("disk {} right now", path(disk)),
                show_duration(free),
                "try again in a second",
            ),
            Refusal::Memory { node, asked, free } => (
                show_size(asked),
                format!("node {}", url(node)),
                show_size(free),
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
                show_share(asked),
                format!("the bank of node {}", url(node)),
                show_share(free),
                "stop another stream, or add a device with `stagger bank add`",
            ),
            Refusal::BankSpace { node, asked, free } => (
                show_size(asked),
                format!("the bank of node {}", url(node)),
                show_size(free),
                "lower its --bank-cache, or add a device with `stagger bank add`",
            ),
        };
        format!(
            "{}: this needs {asked} of {of}, which has {free} free; {step}",
            refusal.cause()
        )
    }
}
