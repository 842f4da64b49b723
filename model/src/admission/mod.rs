//! Decides whether the disks, memory and network can carry one more stream.
//!
//! Each disk has a calendar of the rounds ahead. A stream is admitted if, with its work added, a
//! disk that works as [`crate::rounds`] says would still finish every round in time.

mod booking;
mod calendar;
mod demand;
mod estimate;
mod node;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::time::Duration;

use self::booking::{Booking, Read};
use self::calendar::Calendar;
pub use self::demand::{Demand, HORIZON, MOST_VISITS, Playback, Policy, Rates, Recording, Visit};
pub use self::estimate::Mix;
pub use self::node::{Held, Limits, Loads};
use crate::bank::Bank;
use crate::pacing::Moment;
use crate::prefetch::{DEEPEST, RunCost};
use crate::profile::Profile;
use crate::rounds::SHARES;
use crate::{BytesPerSecond, DiskId, GrantId, Layout, NodeId, Take};

/// A disk that is in service.
#[derive(Clone, Debug, PartialEq)]
pub struct Capacity {
    pub profile: Profile,
    /// See [`crate::rounds::Usage::slowdown`].
    pub slowdown: f64,
    pub node: NodeId,
    pub limits: Limits,
    pub bank: Option<Bank>,
}

impl Capacity {
    fn without_bank(&self) -> Self {
        Self { bank: None, ..self.clone() }
    }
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
    Bus {
        node: NodeId,
        asked: BytesPerSecond,
        free: BytesPerSecond,
    },
    /// As parts of the time of its devices.
    BankTime {
        node: NodeId,
        asked: f64,
        free: f64,
    },
    BankSpace {
        node: NodeId,
        asked: u64,
        free: u64,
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
            Self::Bus { .. } => "not enough bus bandwidth",
            Self::BankTime { .. } => "not enough bank time",
            Self::BankSpace { .. } => "not enough bank space",
        }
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
            let (before, after) = self.change_of(capacity.node, &booking, replaced);
            let of_node = after.check(&before, capacity.node, capacity.limits);
            // What finds no room on a bank goes by the disks, so a small one takes nothing away.
            if matches!(of_node, Err(Refusal::BankSpace { .. }))
                && after.fits_without_banks(&before, capacity.node, capacity.limits)
                && self
                    .bare_disks(capacity.node)
                    .all(|(calendar, bare)| calendar.fullness(&bare, self.policy) <= 1.0)
                && calendar
                    .clone()
                    .try_add(disk, &asked, &capacity.without_bank(), self.policy)
                    .is_ok()
            {
                continue;
            }
            // What the cache serves asks nothing of the disk, however full that is.
            if asked.held.cached_streams == 0 {
                calendar.try_add(disk, &asked, capacity, self.policy)?;
            }
            of_node?;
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
        let Some(Capacity { profile, limits, node, bank, .. }) = disk else {
            return 1;
        };
        let run_bytes = playback.run_bytes(self.policy) / u64::from(playback.width);
        let cost =
            RunCost { access: profile.access(), transfer: profile.mean_rate().time_for(run_bytes) };
        let disks = self.capacities.values().filter(|other| other.node == *node).count() as u64;
        let cycle = (Take::PERIOD * Layout::RUN_BLOCKS).div_f64(playback.speed);
        let memory = |depth| playback.memory_bytes(depth, self.policy).max(1);
        // What is read ahead waits on the bank, if there is one.
        let room = bank.map_or(limits.memory_bytes, |bank| bank.buffer_bytes);
        let best = cost.best_depth(cycle, |depth| (room / disks / memory(depth)) as f64);
        if playback.can_prefetch() { best } else { best.min(1) }
    }

    /// A node's disks, as if it had no bank.
    fn bare_disks(&self, node: NodeId) -> impl Iterator<Item = (&Calendar, Capacity)> {
        let disks = self.capacities.iter().filter(move |(_, capacity)| capacity.node == node);
        disks.filter_map(|(disk, capacity)| {
            Some((self.calendars.get(disk)?, capacity.without_bank()))
        })
    }

    /// A node's loads without `booking`, and with it.
    fn change_of(
        &self,
        node: NodeId,
        booking: &Booking,
        replaced: Option<&Booking>,
    ) -> (Loads, Loads) {
        let held = |booking: Option<&Booking>, disk| {
            booking.and_then(|of| of.on(disk)).map(|share| share.held).unwrap_or_default()
        };
        let before = self.loads(node, |disk, all| all - held(replaced, disk));
        let after =
            self.loads(node, |disk, all| all - held(replaced, disk) + held(Some(booking), disk));
        (before, after)
    }

    /// Of a node, with each disk's part as `change` makes it.
    fn loads(&self, node: NodeId, change: impl Fn(DiskId, Held) -> Held) -> Loads {
        let disks = self.capacities.iter().filter(|(_, capacity)| capacity.node == node);
        let held = |disk| self.calendars.get(&disk).map(Calendar::held).unwrap_or_default();
        disks.map(|(&disk, capacity)| (capacity.bank, change(disk, held(disk)))).collect()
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

    pub fn held(&self, node: NodeId) -> Loads {
        self.loads(node, |_, held| held)
    }

    /// As [`Self::reserved`], if the disk had no bank.
    pub fn reserved_without_bank(&self, disk: DiskId) -> f64 {
        let known = self.calendars.get(&disk).zip(self.capacities.get(&disk));
        known.map_or(0.0, |(calendar, capacity)| {
            calendar.busiest_cycle(&capacity.without_bank(), self.policy)
        })
    }

    /// How many more cameras with one copy, or else viewers, of `rate` a disk has time for,
    /// wherever their footage is. Its node's memory and network may allow fewer.
    pub fn room(&self, disk: DiskId, rate: BytesPerSecond) -> (u64, u64) {
        let known = self.calendars.get(&disk).zip(self.capacities.get(&disk));
        known.map_or((0, 0), |(calendar, capacity)| calendar.room(rate, capacity, self.policy))
    }

    /// The same, for a node's memory, network and bank.
    pub fn node_room(&self, node: NodeId, rate: BytesPerSecond) -> (u64, u64) {
        let Some(capacity) = self.capacities.values().find(|capacity| capacity.node == node) else {
            return (0, 0);
        };
        let disks =
            self.capacities.values().filter(|capacity| capacity.node == node).count() as f64;
        let before = self.held(node);
        let bare =
            self.bare_disks(node).map(|(calendar, bare)| calendar.room(rate, &bare, self.policy));
        let bare = bare.fold((0, 0), |sum, room| (sum.0 + room.0, sum.1 + room.1));
        let room = |mix: fn(f64, f64) -> Mix, bare: u64| {
            most(|count| {
                let more = mix(count as f64 / disks, rate.0 as f64).held();
                let after = self.loads(node, |_, held| held + more);
                match after.check(&before, node, capacity.limits) {
                    Err(Refusal::BankSpace { .. }) => {
                        count <= bare && after.fits_without_banks(&before, node, capacity.limits)
                    }
                    outcome => outcome.is_ok(),
                }
            })
        };
        (room(Mix::cameras, bare.0), room(Mix::viewers, bare.1))
    }

    fn price(&self, demand: &Demand, now: Moment) -> Booking {
        Booking::new(demand, |disk| self.capacities.get(&disk), self.policy, now)
    }

    fn advance(&mut self, disk: DiskId, now: Moment) {
        let calendar = self.calendars.entry(disk).or_insert_with(|| Calendar::new(now));
        calendar.advance(now, self.capacities.get(&disk), self.policy);
    }
}

/// The most that `fits`, up to about a million.
pub fn most(fits: impl Fn(u64) -> bool) -> u64 {
    (0..20).rev().fold(0, |found, bit| found | u64::from(fits(found | 1 << bit)) << bit)
}
