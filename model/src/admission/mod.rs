//! Decides whether the disks, memory and network can carry one more stream.
//!
//! Each disk has a calendar of the rounds ahead. A stream is admitted if, with its work added, a
//! disk that works as [`crate::rounds`] says would still finish every round in time.

mod booking;
mod calendar;
mod demand;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::time::Duration;

use self::booking::{Booking, Read};
use self::calendar::Calendar;
pub use self::demand::{Demand, HORIZON, MOST_VISITS, Playback, Policy, Rates, Recording, Visit};
use crate::pacing::Moment;
use crate::prefetch::{DEEPEST, RunCost};
use crate::profile::Profile;
use crate::rounds::SHARES;
use crate::{BytesPerSecond, DiskId, GrantId, Layout, NodeId, Take};

/// What a node has for streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub memory_bytes: u64,
    /// In each direction.
    pub network: BytesPerSecond,
}

/// A disk that is in service.
#[derive(Clone, Debug, PartialEq)]
pub struct Capacity {
    pub profile: Profile,
    /// See [`crate::rounds::Usage::slowdown`].
    pub slowdown: f64,
    pub node: NodeId,
    pub limits: Limits,
}

/// What is short, how much of it was asked for, and how much is free.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// As parts of the disk's time, in the busiest cycle ahead.
    DiskTime {
        disk: DiskId,
        asked: f64,
        free: f64,
    },
    /// The same, when what is free is in other rounds than those that the stream needs.
    Rounds {
        disk: DiskId,
        asked: f64,
        free: f64,
    },
    /// The time for viewers that are starting, in the coming second.
    Starts {
        disk: DiskId,
        asked: Duration,
        free: Duration,
    },
    Memory {
        node: NodeId,
        asked: u64,
        free: u64,
    },
    Network {
        node: NodeId,
        asked: BytesPerSecond,
        free: BytesPerSecond,
    },
}

impl Refusal {
    pub fn cause(&self) -> &'static str {
        match self {
            Self::DiskTime { .. } => "not enough disk time",
            Self::Rounds { .. } => "not enough disk time in the rounds that it needs",
            Self::Starts { .. } => "not enough disk time for so many starts at once",
            Self::Memory { .. } => "not enough memory",
            Self::Network { .. } => "not enough network bandwidth",
        }
    }
}

/// What streams hold of a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Held {
    pub memory_bytes: u64,
    pub incoming: BytesPerSecond,
    pub outgoing: BytesPerSecond,
}

impl std::iter::Sum for Held {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            memory_bytes: sum.memory_bytes.saturating_add(part.memory_bytes),
            incoming: BytesPerSecond(sum.incoming.0.saturating_add(part.incoming.0)),
            outgoing: BytesPerSecond(sum.outgoing.0.saturating_add(part.outgoing.0)),
        })
    }
}

/// What has been promised. Its moments count from 1970, as the slots of recordings do.
#[derive(Debug, Default)]
pub struct Ledger {
    policy: Policy,
    capacities: HashMap<DiskId, Capacity>,
    calendars: HashMap<DiskId, Calendar>,
    grants: HashMap<GrantId, Booking>,
    /// How many viewers have booked each read.
    sharers: HashMap<(DiskId, Read), u32>,
}

impl Ledger {
    pub fn new(policy: Policy) -> Self {
        Self { policy, ..Self::default() }
    }

    pub fn policy(&self) -> Policy {
        self.policy
    }

    /// With `None`, the disk is out of service. What is booked on it stays, for its return.
    pub fn set_disk(&mut self, disk: DiskId, capacity: Option<Capacity>, now: Moment) {
        self.advance(disk, now);
        match capacity {
            Some(capacity) => self.capacities.insert(disk, capacity),
            None => self.capacities.remove(&disk),
        };
    }

    /// Whether `demand` fits, once the grant that it is `replacing` has gone.
    pub fn check(
        &mut self,
        demand: &Demand,
        replacing: Option<GrantId>,
        now: Moment,
    ) -> Result<(), Refusal> {
        let booking = self.price(demand, now);
        booking.disks().for_each(|disk| self.advance(disk, now));
        let replaced = replacing.and_then(|grant| self.grants.get(&grant));
        for disk in booking.disks() {
            let Some(capacity) = self.capacities.get(&disk) else { continue };
            let mut calendar = self.calendars[&disk].clone();
            let sharers = |read: &Read| self.sharers.get(&(disk, *read)).copied().unwrap_or(0);
            let old =
                replaced.and_then(|old| old.on(disk)).map(|old| old.own(|read| sharers(read) == 1));
            old.iter().for_each(|old| calendar.remove(old));
            let was_own = |read: &Read| old.as_ref().is_some_and(|old| old.reads.contains(read));
            let asked = booking.on(disk).expect("the booking lists the disk");
            let asked = asked.own(|read| sharers(read) == 0 || was_own(read));
            calendar.try_add(disk, &asked, capacity, self.policy)?;
            self.check_node(capacity, &booking, replaced)?;
        }
        Ok(())
    }

    /// As [`Self::check`] with nothing else running: whether waiting could ever help.
    pub fn could_fit(&self, demand: &Demand, now: Moment) -> bool {
        let mut idle = self.capacities.clone();
        idle.values_mut().for_each(|capacity| capacity.slowdown = 1.0);
        Self { capacities: idle, ..Self::new(self.policy) }.check(demand, None, now).is_ok()
    }

    /// Checks a viewer, and gives it the depth that lets most streams fit, or any that fits.
    pub fn check_viewer(
        &mut self,
        mut playback: Playback,
        replacing: Option<GrantId>,
        now: Moment,
    ) -> Result<Playback, Refusal> {
        let best = self.best_depth(&playback);
        let mut refusal = None;
        // Less asks less of memory and of the coming rounds, and more asks less in the long run.
        let deepest = if playback.can_prefetch() { DEEPEST } else { 1 };
        let others = (1..=deepest).filter(|&depth| depth != best);
        for depth in [best].into_iter().chain(others).collect::<Vec<_>>() {
            playback.depth = depth;
            match self.check(&Demand::Playback(playback.clone()), replacing, now) {
                Ok(()) => return Ok(playback),
                Err(short) => refusal = refusal.or(Some(short)),
            }
        }
        Err(refusal.expect("at least one depth was tried"))
    }

    fn best_depth(&self, playback: &Playback) -> u32 {
        let disk = playback.visits.first().and_then(|visit| self.capacities.get(&visit.disk));
        let Some(Capacity { profile, limits, node, .. }) = disk else {
            return 1;
        };
        let run_bytes = playback.run_bytes(self.policy) / u64::from(playback.width);
        let cost =
            RunCost { access: profile.access(), transfer: profile.mean_rate().time_for(run_bytes) };
        let disks = self.capacities.values().filter(|other| other.node == *node).count() as u64;
        let cycle = (Take::PERIOD * Layout::RUN_BLOCKS).div_f64(playback.speed);
        let memory = |depth| playback.memory_bytes(depth, self.policy).max(1);
        let best =
            cost.best_depth(cycle, |depth| (limits.memory_bytes / disks / memory(depth)) as f64);
        if playback.can_prefetch() { best } else { best.min(1) }
    }

    fn check_node(
        &self,
        capacity: &Capacity,
        booking: &Booking,
        replaced: Option<&Booking>,
    ) -> Result<(), Refusal> {
        let Capacity { node, limits, .. } = *capacity;
        let is_on_node = |disk: &DiskId| self.capacities.get(disk).is_some_and(|c| c.node == node);
        let part = |of: &Booking| {
            of.disks().filter(is_on_node).flat_map(|d| of.on(d)).map(|s| s.held).sum::<Held>()
        };
        let (asked, held, back) =
            (part(booking), self.held(node), replaced.map(part).unwrap_or_default());
        let short = |limit: u64, of: fn(Held) -> u64| {
            let free = limit.saturating_sub(of(held).saturating_sub(of(back)));
            (of(asked) > free).then_some((of(asked), free))
        };
        if let Some((asked, free)) = short(limits.memory_bytes, |held| held.memory_bytes) {
            return Err(Refusal::Memory { node, asked, free });
        }
        let network = limits.network.0;
        match short(network, |held| held.incoming.0).or(short(network, |held| held.outgoing.0)) {
            Some((asked, free)) => Err(Refusal::Network {
                node,
                asked: BytesPerSecond(asked),
                free: BytesPerSecond(free),
            }),
            None => Ok(()),
        }
    }

    /// Counts `demand` in place of whatever `grant` had, whether or not it fits: a stream that is
    /// already running is a fact.
    pub fn reserve(&mut self, grant: GrantId, demand: &Demand, now: Moment) {
        self.release(grant, now);
        let booking = self.price(demand, now);
        for (disk, share) in booking.shares() {
            self.advance(disk, now);
            let own = share.own(|&read| {
                *self.sharers.entry((disk, read)).and_modify(|count| *count += 1).or_insert(1) == 1
            });
            self.calendars.entry(disk).and_modify(|calendar| calendar.add(&own));
        }
        self.grants.insert(grant, booking);
    }

    pub fn release(&mut self, grant: GrantId, now: Moment) {
        for (disk, share) in self.grants.remove(&grant).unwrap_or_default().shares() {
            self.advance(disk, now);
            let own = share.own(|&read| {
                let others = self.sharers.remove(&(disk, read)).unwrap_or(1) - 1;
                self.sharers.extend((others > 0).then_some(((disk, read), others)));
                others == 0
            });
            self.calendars.entry(disk).and_modify(|calendar| calendar.remove(&own));
        }
    }

    /// The part of a disk's time that is promised in its busiest cycle ahead.
    pub fn reserved(&self, disk: DiskId) -> f64 {
        let known = self.calendars.get(&disk).zip(self.capacities.get(&disk));
        known.map_or(0.0, |(calendar, capacity)| calendar.busiest_cycle(capacity, self.policy))
    }

    /// The rate in the slowest zone of a disk that is in service.
    pub fn slowest(&self, disk: DiskId) -> Option<BytesPerSecond> {
        self.capacities.get(&disk).map(|capacity| capacity.profile.slowest())
    }

    /// The bytes a second that a disk has time for beside what is promised, roughly.
    pub fn spare(&self, disk: DiskId) -> f64 {
        let free =
            (1.0 - SHARES.iter().map(|share| share.1).sum::<f64>() - self.reserved(disk)).max(0.0);
        self.capacities
            .get(&disk)
            .map_or(0.0, |disk| free * disk.profile.slowest().0 as f64 / disk.slowdown)
    }

    /// What recordings write to a disk.
    pub fn incoming(&self, disk: DiskId) -> BytesPerSecond {
        self.calendars.get(&disk).map_or(BytesPerSecond(0), |calendar| calendar.held().incoming)
    }

    pub fn held(&self, node: NodeId) -> Held {
        let disks = self.capacities.iter().filter(|(_, capacity)| capacity.node == node);
        disks.filter_map(|(disk, _)| Some(self.calendars.get(disk)?.held())).sum()
    }

    /// How many more cameras with one copy, or else viewers, of `rate` a disk has time for,
    /// wherever their footage is. Its node's memory and network may allow fewer.
    pub fn room(&self, disk: DiskId, rate: BytesPerSecond) -> (u64, u64) {
        let known = self.calendars.get(&disk).zip(self.capacities.get(&disk));
        known.map_or((0, 0), |(calendar, capacity)| calendar.room(rate, capacity, self.policy))
    }

    /// The same, for a node's memory and network.
    pub fn node_room(&self, node: NodeId, rate: BytesPerSecond) -> (u64, u64) {
        let Some(capacity) = self.capacities.values().find(|capacity| capacity.node == node) else {
            return (0, 0);
        };
        let (held, limits) = (self.held(node), capacity.limits);
        let room = |each: u64, used: BytesPerSecond| {
            let by_memory = limits.memory_bytes.saturating_sub(held.memory_bytes) / each.max(1);
            by_memory.min(limits.network.0.saturating_sub(used.0) / rate.0.max(1))
        };
        let viewer = Playback::open_ended(None, rate).memory_bytes(1, self.policy);
        (room(Recording::memory_bytes(rate), held.incoming), room(viewer, held.outgoing))
    }

    fn price(&self, demand: &Demand, now: Moment) -> Booking {
        let profile = |disk| self.capacities.get(&disk).map(|capacity| &capacity.profile);
        Booking::new(demand, profile, self.policy, now)
    }

    fn advance(&mut self, disk: DiskId, now: Moment) {
        let calendar = self.calendars.entry(disk).or_insert_with(|| Calendar::new(now));
        calendar.advance(now, self.capacities.get(&disk), self.policy);
    }
}
