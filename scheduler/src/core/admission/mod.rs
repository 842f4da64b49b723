//! Admission: the ledger of reservations, the leases that keep them, and the queue of requests that
//! wait for room.
//!
//! The core owns the [`Admission`], in memory only. A lease that is not renewed expires, and frees
//! its reservation. A ticket states its own reservation, so a new leader learns what is running
//! from the tickets that clients renew.

mod lease;
mod slots;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use stagger_model::admission::{
    AdmissionPolicy, Demand, DiskCapacity, Failover, Ledger, Rates, Refusal,
};
use stagger_model::footage::scan::{Level, MAX_SPEED, ScanDemand};
use stagger_model::sched::rounds::Backlog;
use stagger_model::{DiskId, GrantId, MonoTime, StreamId, TokenId};
use stagger_proto::ticket::Access;

pub use self::lease::{Lease, LeaseReport, Progress, demand};
pub use self::slots::Slots;
use crate::records::Stream;

/// How long a lease lasts without a renewal.
pub const LEASE_TTL: Duration = Duration::from_secs(8);
/// Maximum length of the admission queue. Further requests are refused without being queued.
const MAX_WAITING: usize = 4096;

/// How a request is treated when there is no capacity for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdmissionMode {
    /// The request is refused.
    Immediate,
    /// The request keeps a place in the queue until it fits. Lower numbers came earlier.
    Queued(u64),
    /// The request is admitted whether it fits or not.
    Forced,
}

/// Why a stream is not admitted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shortage {
    Capacity(Refusal),
    /// The stream fits now, but would not after the loss of a disk or a machine.
    Failover(Refusal),
    /// So many requests are queueing for the same disks, the first of them for this reason.
    Queue(usize, Option<Refusal>),
}

/// What becomes of a request that is not admitted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Denial {
    /// The stream would not fit even with nothing else running.
    Hopeless(Shortage),
    /// The stream may fit later.
    ForNow(Shortage),
    Queued,
}

/// A request in the admission queue.
#[derive(Debug)]
struct Waiter {
    /// The disks that the request needs.
    disks: BTreeSet<DiskId>,
    /// The resource that the request lacked; `None` if it was only behind other requests.
    refusal: Option<Refusal>,
}

/// Everything that is admitted, or waits to be.
#[derive(Debug)]
pub struct Admission {
    ledger: Ledger,
    failover: Failover,
    leases: HashMap<GrantId, Lease>,
    slots: Slots,
    /// How many of the leases are viewers'.
    viewers: usize,
    /// When each recently ended grant ended, so that a late renewal does not revive it.
    ended: HashMap<GrantId, MonoTime>,
    /// The queued requests, by their number.
    waiting: BTreeMap<u64, Waiter>,
    /// Whether a queued request may fit now.
    has_freed: bool,
    /// How much each stream has been fast-scanned in this term.
    interest: HashMap<StreamId, ScanDemand>,
}

impl Admission {
    pub fn new(policy: AdmissionPolicy) -> Self {
        Self {
            ledger: Ledger::new(policy),
            failover: Failover::default(),
            leases: HashMap::new(),
            slots: Slots::default(),
            viewers: 0,
            ended: HashMap::new(),
            waiting: BTreeMap::new(),
            has_freed: false,
            interest: HashMap::new(),
        }
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn failover(&self) -> &Failover {
        &self.failover
    }

    /// Notes which disks fail together.
    pub fn set_domain(&mut self, disk: DiskId, domain: &str) {
        self.failover.set_domain(disk, domain);
    }

    pub fn slots(&self) -> &Slots {
        &self.slots
    }

    /// Updates a disk's capacity. With `None`, the disk is out of service.
    pub fn set_disk(&mut self, disk: DiskId, capacity: Option<DiskCapacity>, now: MonoTime) {
        self.ledger.set_disk(disk, capacity, now);
    }

    /// Credits a disk with the `backlog` that it reported `age` ago.
    pub fn set_backlog(&mut self, disk: DiskId, backlog: &Backlog, age: Duration) {
        self.ledger.set_backlog(disk, backlog, age);
    }

    /// Whether the ledger has capacity for `demand`, in place of the grant `replacing`.
    pub fn fits(&mut self, demand: &Demand, replacing: Option<GrantId>, now: MonoTime) -> bool {
        self.ledger.check(demand, replacing, now).is_ok()
    }

    /// Whether a recording fits, and would after a failure too.
    pub fn fits_safely(
        &mut self,
        demand: &Demand,
        replacing: Option<GrantId>,
        now: MonoTime,
    ) -> bool {
        self.check_safely(demand, replacing, now).is_ok()
    }

    fn check_safely(
        &mut self,
        demand: &Demand,
        replacing: Option<GrantId>,
        now: MonoTime,
    ) -> Result<(), Shortage> {
        self.ledger
            .check(demand, replacing, now)
            .map_err(Shortage::Capacity)?;
        match demand {
            Demand::Recording(recording) => self
                .failover
                .check(&self.ledger, recording, replacing)
                .map_err(Shortage::Failover),
            Demand::Playback(_) => Ok(()),
        }
    }

    /// Checks whether `demand` fits in place of the grant `replacing`, and returns what to reserve.
    pub fn admit(
        &mut self,
        demand: Demand,
        replacing: Option<GrantId>,
        mode: AdmissionMode,
        now: MonoTime,
    ) -> Result<Demand, Denial> {
        let number = match mode {
            AdmissionMode::Forced => return Ok(demand),
            AdmissionMode::Immediate => u64::MAX,
            AdmissionMode::Queued(number) => number,
        };
        let disks = demand.disks();
        let earlier = self.waiting.range(..number).map(|(_, waiter)| waiter);
        let mut ahead = earlier.filter(|waiter| !waiter.disks.is_disjoint(&disks));
        let outcome = match &demand {
            // Recordings, and viewers who are already admitted, do not queue behind viewers.
            Demand::Playback(_) if replacing.is_none() && ahead.clone().next().is_some() => {
                let count = ahead.clone().count();
                Err(Shortage::Queue(
                    count,
                    ahead.find_map(|waiter| waiter.refusal),
                ))
            }
            Demand::Playback(playback) => {
                let checked = self.ledger.check_viewer(playback.clone(), replacing, now);
                checked.map(Demand::Playback).map_err(Shortage::Capacity)
            }
            Demand::Recording(_) => self
                .check_safely(&demand, replacing, now)
                .map(|()| demand.clone()),
        };
        let was_waiting = self.waiting.remove(&number).is_some();
        outcome.map_err(|shortage| {
            if !was_waiting && !self.ledger.could_fit(&demand, now) {
                return Denial::Hopeless(shortage);
            }
            if mode == AdmissionMode::Immediate || self.waiting.len() >= MAX_WAITING {
                return Denial::ForNow(shortage);
            }
            let refusal = match shortage {
                Shortage::Capacity(refusal) | Shortage::Failover(refusal) => Some(refusal),
                Shortage::Queue(..) => None,
            };
            self.waiting.insert(number, Waiter { disks, refusal });
            Denial::Queued
        })
    }

    /// Takes the request `number` out of the queue, if it is there.
    pub fn leave_queue(&mut self, number: u64) {
        self.has_freed |= self.waiting.remove(&number).is_some();
    }

    pub fn count_waiting(&self) -> usize {
        self.waiting.len()
    }

    /// Whether a reservation or a place in the queue has been freed since the last call.
    pub fn take_has_freed(&mut self) -> bool {
        std::mem::take(&mut self.has_freed)
    }

    pub fn lease(&self, grant: GrantId) -> Option<&Lease> {
        self.leases.get(&grant)
    }

    /// The lease of the stream's recorder, if one is running.
    pub fn recording(&self, stream: &Stream) -> Option<&Lease> {
        self.lease(stream.recorder?)
    }

    pub fn count_viewers(&self) -> usize {
        self.viewers
    }

    pub fn has_ended(&self, grant: GrantId) -> bool {
        self.ended.contains_key(&grant)
    }

    /// Stores `lease`, and updates the ledger only if its demand has changed. A running viewer thus
    /// keeps its reservation, which is more exact than its ticket.
    pub fn store(&mut self, mut lease: Lease, now: MonoTime) {
        let grant = lease.claims.grant;
        let before = self.unlist(grant);
        if let Some(before) = &before
            && before
                .reserved_rates
                .cover(lease.reserved_rates, self.ledger.policy())
        {
            lease.reserved_rates = before.reserved_rates;
        }
        let demand = lease.reserved_demand();
        // A leader may have heard of the recording before it knew the machines of its disks.
        let is_reviewed = before
            .as_ref()
            .is_some_and(|before| before.topology != lease.topology);
        if let Some(Demand::Recording(recording)) = demand.as_ref().filter(|_| is_reviewed) {
            self.failover.reserve(&self.ledger, grant, recording);
        }
        if demand != before.and_then(|before| before.reserved_demand())
            && let Some(demand) = demand
        {
            self.ledger.reserve(grant, &demand, now);
            if let Demand::Recording(recording) = &demand {
                self.failover.reserve(&self.ledger, grant, recording);
            }
        }
        self.list(lease);
    }

    /// Stores the lease of a new viewer, and reserves the `admitted` demand for it.
    pub fn store_viewer(&mut self, lease: Lease, admitted: &Demand, now: MonoTime) {
        self.ledger.reserve(lease.claims.grant, admitted, now);
        self.list(lease);
    }

    fn list(&mut self, lease: Lease) {
        self.slots.add(&lease.claims);
        self.viewers += usize::from(lease.claims.access == Access::Play);
        self.leases.insert(lease.claims.grant, lease);
    }

    fn unlist(&mut self, grant: GrantId) -> Option<Lease> {
        let lease = self.leases.remove(&grant)?;
        self.slots.remove(&lease.claims);
        self.viewers -= usize::from(lease.claims.access == Access::Play);
        Some(lease)
    }

    /// Whether the reservation of `lease` is enough for a recording with these measured `rates`.
    pub fn covers(&self, lease: &Lease, rates: Option<Rates>) -> bool {
        let needed = Rates::of(lease.claims.rate, rates);
        lease.reserved_rates.cover(needed, self.ledger.policy())
    }

    /// Renews a lease of which only the progress has changed, or starts the time of one whose grant
    /// has just been committed.
    pub fn extend(&mut self, grant: GrantId, progress: Progress, topology: u64, now: MonoTime) {
        if let Some(lease) = self.leases.get_mut(&grant) {
            lease.report.progress = progress;
            lease.topology = topology;
            lease.renewed = Some(now);
        }
    }

    /// Removes a lease, and frees its reservation.
    pub fn release(&mut self, grant: GrantId, now: MonoTime) -> Option<Lease> {
        self.ledger.release(grant, now);
        self.failover.release(grant);
        self.has_freed = true;
        self.unlist(grant)
    }

    /// Removes a lease, and remembers that it has ended, so that a late renewal does not revive it.
    pub fn end(&mut self, grant: GrantId, now: MonoTime) {
        self.release(grant, now);
        self.ended.insert(grant, now);
    }

    /// Ends all leases that were granted to `token`.
    pub fn end_all_of(&mut self, token: TokenId, now: MonoTime) {
        for grant in self.grants_where(|lease| lease.claims.token_id == token) {
            self.end(grant, now);
        }
    }

    /// Removes the leases that have not been renewed in time, and returns them.
    pub fn expire(&mut self, now: MonoTime) -> Vec<Lease> {
        self.ended.retain(|_, ended| now < *ended + LEASE_TTL);
        let expired =
            self.grants_where(|lease| lease.renewed.is_some_and(|at| at + LEASE_TTL < now));
        expired
            .into_iter()
            .filter_map(|grant| self.release(grant, now))
            .collect()
    }

    fn grants_where(&self, is_wanted: impl Fn(&Lease) -> bool) -> Vec<GrantId> {
        let wanted = self.leases.values().filter(|lease| is_wanted(lease));
        wanted.map(|lease| lease.claims.grant).collect()
    }

    /// The fast-scan levels that a recorder of `stream` is to store.
    pub fn levels_of(&self, stream: &Stream, now: MonoTime) -> Vec<Level> {
        if stream.name.label().is_some() {
            return Vec::new();
        }
        let interest = self.interest.get(&stream.id);
        let scanned = interest.map_or(0.0, |interest| interest.scanned(now));
        stream.scan.levels(scanned).to_vec()
    }

    /// Adds `time` of fast scan at `speed` to the interest in `stream`, which decides its levels.
    pub fn count_scan(&mut self, stream: StreamId, speed: f64, time: Duration, now: MonoTime) {
        if speed > 0.0 {
            let interest = self.interest.entry(stream).or_default();
            interest.add(time.mul_f64(speed.min(MAX_SPEED)), now);
        }
    }

    pub fn forget_stream(&mut self, stream: StreamId) {
        self.interest.remove(&stream);
    }
}
