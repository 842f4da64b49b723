//! Asks the ledger whether a stream fits, keeps the queue of those that wait, and says why not.

use std::collections::BTreeSet;
use std::time::Duration;

use stagger_model::admission::{Demand, Refusal};
use stagger_model::units::{show_duration, show_share, show_size};
use stagger_model::{DiskId, GrantId, NodeId};
use stagger_proto::moment;
use tokio::time::Instant;
use tonic::Status;

use super::State;

const MOST_WAITING: usize = 4096;
/// A request that has not tried again in this time has hung up.
const ABANDONED: Duration = Duration::from_secs(2);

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
        let ahead = self
            .waiting
            .range(..number)
            .filter(|(_, waiter)| !waiter.disks.is_disjoint(&disks))
            .count();
        let outcome = match &demand {
            // Recordings, and viewers who have a place already, do not wait behind viewers.
            Demand::Playback(_) if ahead > 0 && replacing.is_none() => Err(format!(
                "not enough disk time: {ahead} other requests are waiting for the same disks; queue behind them with --wait"
            )),
            Demand::Playback(playback) => {
                let checked = self.ledger.check_viewer(playback.clone(), replacing, moment());
                checked.map(Demand::Playback).map_err(|refusal| self.explain(refusal))
            }
            Demand::Recording(_) => {
                let checked = self.ledger.check(&demand, replacing, moment());
                checked.map(|()| demand.clone()).map_err(|refusal| self.explain(refusal))
            }
        };
        let was_waiting = self.waiting.remove(&number).is_some();
        outcome.map_err(|why| {
            let may_wait =
                || self.waiting.len() < MOST_WAITING && self.ledger.could_fit(&demand, moment());
            if entry != Entry::Now && (was_waiting || may_wait()) {
                self.waiting.insert(number, Waiter { disks, tried: Instant::now() });
            }
            Status::resource_exhausted(why)
        })
    }

    pub fn entry(&mut self, wait: bool) -> Entry {
        self.arrivals += 1;
        if wait { Entry::Queued(self.arrivals) } else { Entry::Now }
    }

    pub fn is_waiting(&self, entry: Entry) -> bool {
        matches!(entry, Entry::Queued(number) if self.waiting.contains_key(&number))
    }

    pub(super) fn expire_waiters(&mut self) {
        self.waiting.retain(|_, waiter| waiter.tried.elapsed() < ABANDONED);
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
        };
        format!(
            "{}: this needs {asked} of {of}, which has {free} free; {step} (--wait queues for a place)",
            refusal.cause()
        )
    }
}
