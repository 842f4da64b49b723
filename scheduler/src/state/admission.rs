//! Admission control: checks a stream's demand against the ledger, queues the requests that wait,
//! and explains refusals.
//!
//! The queue is part of [`State`], in memory only. A waiter that stops retrying is dropped.

use std::collections::BTreeSet;
use std::time::Duration;

use stagger_model::admission::{Demand, Refusal};
use stagger_model::types::units::{format_duration, format_percent, format_size};
use stagger_model::{DiskId, GrantId, NodeId};
use stagger_rpc::monotonic_now;
use tokio::time::Instant;
use tonic::Status;

use super::State;

/// Maximum length of the admission queue. Further requests are refused without being queued.
const MAX_WAITING: usize = 4096;
/// A queued request that has not retried within this time has disconnected.
const WAITER_TIMEOUT: Duration = Duration::from_secs(1);

/// How a request is treated when there is no capacity for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdmissionMode {
    /// The request is refused.
    Immediate,
    /// The request keeps a place in the queue, and retries until it fits. Lower numbers came
    /// earlier.
    Queued(u64),
    /// The request is admitted whether it fits or not.
    Forced,
}

/// A request in the admission queue.
#[derive(Debug)]
pub struct Waiter {
    /// The disks that the request needs.
    disks: BTreeSet<DiskId>,
    last_tried: Instant,
    /// The resource that the request lacked; `None` if it was only behind other requests.
    shortage: Option<String>,
}

impl State {
    /// Checks whether `demand` fits in place of the grant `replacing`, and returns what to reserve.
    ///
    /// After a refusal, [`Self::is_waiting`] says whether the request is queued and should retry.
    pub(super) fn admit(
        &mut self,
        demand: Demand,
        replacing: Option<GrantId>,
        mode: AdmissionMode,
    ) -> Result<Demand, Status> {
        let number = match mode {
            AdmissionMode::Forced => return Ok(demand),
            AdmissionMode::Immediate => u64::MAX,
            AdmissionMode::Queued(number) => number,
        };
        let disks = demand.disks();
        let mut ahead = self
            .waiting
            .range(..number)
            .map(|(_, waiter)| waiter)
            .filter(|waiter| !waiter.disks.is_disjoint(&disks));
        // Recordings, and viewers who are already admitted, do not queue behind viewers.
        let is_behind = matches!(demand, Demand::Playback(_))
            && replacing.is_none()
            && ahead.clone().next().is_some();
        let outcome = match &demand {
            _ if is_behind => {
                let count = ahead.clone().count();
                let shortage = ahead
                    .find_map(|waiter| waiter.shortage.as_deref())
                    .unwrap_or("not enough room");
                Err(format!(
                    "others are queueing for the same disks ({count}), as there is {shortage}"
                ))
            }
            Demand::Playback(playback) => {
                let checked =
                    self.ledger
                        .check_viewer(playback.clone(), replacing, monotonic_now());
                checked
                    .map(Demand::Playback)
                    .map_err(|refusal| self.explain(refusal))
            }
            Demand::Recording(_) => {
                let checked = self.ledger.check(&demand, replacing, monotonic_now());
                checked
                    .map(|()| demand.clone())
                    .map_err(|refusal| self.explain(refusal))
            }
        };
        let was_waiting = self.waiting.remove(&number).is_some();
        outcome.map_err(|why| {
            if !was_waiting && !self.ledger.could_fit(&demand, monotonic_now()) {
                return Status::resource_exhausted(why);
            }
            if mode != AdmissionMode::Immediate && self.waiting.len() < MAX_WAITING {
                let shortage = (!is_behind).then(|| why.replace("this needs", "the first needs"));
                self.waiting.insert(
                    number,
                    Waiter {
                        disks,
                        last_tried: Instant::now(),
                        shortage,
                    },
                );
            }
            Status::resource_exhausted(format!("{why} (--wait queues for a place)"))
        })
    }

    /// Gives a new request its number in the queue.
    pub fn join_queue(&mut self) -> AdmissionMode {
        self.arrivals += 1;
        AdmissionMode::Queued(self.arrivals)
    }

    pub fn is_waiting(&self, mode: AdmissionMode) -> bool {
        matches!(mode, AdmissionMode::Queued(number) if self.waiting.contains_key(&number))
    }

    pub(super) fn expire_waiters(&mut self) {
        self.waiting
            .retain(|_, waiter| waiter.last_tried.elapsed() < WAITER_TIMEOUT);
    }

    /// Describes a refusal: which resource is short, by how much, and what to do about it.
    fn explain(&self, refusal: Refusal) -> String {
        let path = |disk| self.disks.get(&disk).map_or("", |disk| &disk.path);
        let url = |node: NodeId| self.nodes.get(&node).map_or("", |member| &member.node.url);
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
            "{}: this needs {asked} of {of}, which has {free} free; {step}",
            refusal.cause()
        )
    }
}
