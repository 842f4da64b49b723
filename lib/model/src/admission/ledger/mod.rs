//! The ledger: every admitted stream's reservations on disks and nodes.
//!
//! The scheduler owns the cluster's one [`Ledger`], and the simulator has its own. It lives only in
//! memory. A stream that does not fit gets a [`Refusal`], and checking reserves nothing.

#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use super::booking::{Booking, Read};
use super::calendar::Calendar;
use super::estimate::{StreamMix, disk_headroom};
use super::round::admitted_share;
use super::sharing::SharedBanks;
use super::{
    AdmissionPolicy, Demand, DiskCapacity, NodeLoad, Playback, Recording, Refusal, max_fitting,
};
use crate::bank::{NodeUsage, bypassing_fraction};
use crate::sched::prefetch::{MAX_DEPTH, RunCost};
use crate::sched::rounds::Backlog;
use crate::{BytesPerSecond, DiskId, GrantId, Layout, MonoTime, NodeId, Redundancy, Take};

/// Maximum age of a disk's backlog report. An older one is ignored.
const MAX_BACKLOG_AGE: Duration = Duration::from_millis(500);

/// The reservations of all admitted streams. Times passed to it count from 1970, as the slots of
/// recordings do.
#[derive(Debug, Default)]
pub struct Ledger {
    policy: AdmissionPolicy,
    /// The disks that are in service.
    capacities: HashMap<DiskId, DiskCapacity>,
    /// The disks in service of each node.
    nodes: HashMap<NodeId, BTreeSet<DiskId>>,
    /// The calendar of every disk that has been seen, in service or not.
    calendars: HashMap<DiskId, Calendar>,
    /// What each admitted viewer has booked.
    playbacks: HashMap<GrantId, Booking>,
    /// The demands of the admitted recordings. Their bookings are large, and follow from these and
    /// from `banks`, so they are not kept.
    recordings: HashMap<GrantId, Recording>,
    banks: SharedBanks,
    /// How many viewers have booked each read.
    sharers: HashMap<DiskId, HashMap<Read, u32>>,
}

impl Ledger {
    pub fn new(policy: AdmissionPolicy) -> Self {
        Self {
            policy,
            ..Self::default()
        }
    }

    pub fn policy(&self) -> AdmissionPolicy {
        self.policy
    }

    /// Updates a disk's capacity. With `None` the disk is out of service, but its bookings stay for
    /// its return.
    pub fn set_disk(&mut self, disk: DiskId, capacity: Option<DiskCapacity>, now: MonoTime) {
        self.advance(disk, now);
        if let Some(old) = self.capacities.remove(&disk) {
            self.nodes.entry(old.node).or_default().remove(&disk);
        }
        if let Some(capacity) = capacity {
            self.nodes.entry(capacity.node).or_default().insert(disk);
            // The recordings on a disk whose bank changes are freed at the price that they had.
            let has_other_bank = self.banks.differs(disk, &capacity);
            let all = self.recordings.iter().take_while(|_| has_other_bank);
            let on_disk = all.filter(|(_, each)| each.layout.ring().contains(&disk));
            let on_disk = Vec::from_iter(on_disk.map(|(&grant, each)| (grant, each.clone())));
            for (grant, _) in &on_disk {
                self.release(*grant, now);
            }
            self.banks.set(disk, &capacity);
            self.capacities.insert(disk, capacity);
            for (grant, recording) in on_disk {
                self.reserve(grant, &Demand::Recording(recording), now);
            }
        }
    }

    /// What `grant` has booked, if it is a recording.
    fn booking_of_recording(&self, grant: GrantId) -> Option<Booking> {
        Some(Booking::recording(
            self.recordings.get(&grant)?,
            &self.banks,
            self.policy,
        ))
    }

    /// The fraction of a new mirrored camera that would be journalled on disks that have this
    /// `capacity`. Both copies are behind one bank only if the cluster has no other disks.
    pub(super) fn usual_bypassing(&self, capacity: &DiskCapacity) -> f64 {
        let Some(bank) = capacity.bank else {
            return 0.0;
        };
        let shares_bank = |other: &DiskCapacity| {
            other.node == capacity.node && other.bank.is_some_and(|other| other.group == bank.group)
        };
        if self.capacities.len() < 2 || !self.capacities.values().all(shares_bank) {
            return 0.0;
        }
        bypassing_fraction(Redundancy::MIRROR, 2, bank.devices)
    }

    /// Credits a disk with the `backlog` that it reported `age` ago. Call [`Self::set_disk`] first.
    pub fn set_backlog(&mut self, disk: DiskId, backlog: &Backlog, age: Duration) {
        if let Some((calendar, capacity)) = self
            .calendars
            .get_mut(&disk)
            .zip(self.capacities.get(&disk))
            && age <= MAX_BACKLOG_AGE
        {
            calendar.take_backlog(backlog, age, capacity, self.policy);
        }
    }

    /// The capacity of a disk that is in service.
    pub(super) fn capacity(&self, disk: DiskId) -> Option<&DiskCapacity> {
        self.capacities.get(&disk)
    }

    pub(super) fn disks_of(&self, node: NodeId) -> impl Iterator<Item = (DiskId, &DiskCapacity)> {
        self.nodes
            .get(&node)
            .into_iter()
            .flatten()
            .map(|disk| (*disk, &self.capacities[disk]))
    }

    /// Checks that `demand` fits, once the grant that it is `replacing` has gone. Reserves nothing.
    pub fn check(
        &mut self,
        demand: &Demand,
        replacing: Option<GrantId>,
        now: MonoTime,
    ) -> Result<(), Refusal> {
        let booking = self.price(demand, now);
        for disk in booking.disks() {
            self.advance(disk, now);
        }
        let recorded = replacing.and_then(|grant| self.booking_of_recording(grant));
        let replaced = recorded
            .as_ref()
            .or(replacing.and_then(|grant| self.playbacks.get(&grant)));
        for disk in booking.disks() {
            let Some(capacity) = self.capacities.get(&disk) else {
                continue;
            };
            let booked = self.sharers.get(&disk);
            let sharers = |read: &Read| {
                booked
                    .and_then(|booked| booked.get(read))
                    .copied()
                    .unwrap_or(0)
            };
            let old = replaced
                .and_then(|old| old.on(disk))
                .map(|old| old.own(|read| sharers(read) == 1));

            let was_own: HashSet<_> = old.iter().flat_map(|old| &old.reads).collect();
            let asked = booking.on(disk).expect("the booking lists the disk");
            let asked = asked.own(|read| sharers(read) == 0 || was_own.contains(read));
            let (before, after) = self.change_of(capacity.node, &booking, replaced);
            let of_node = after.check(&before, capacity.node, capacity.limits);
            // What does not fit a bank goes straight to the disks, so a small bank never lowers
            // capacity.
            let may_bypass = matches!(of_node, Err(Refusal::BankSpace { .. }))
                && after.fits_without_banks(&before, capacity.node, capacity.limits)
                && self
                    .disks_without_bank(capacity.node)
                    .all(|(calendar, bare)| calendar.fullness(&bare, self.policy) <= 1.0);
            let calendar = self.calendars.get_mut(&disk).expect("it has been advanced");
            let mut check = |capacity: &DiskCapacity| {
                calendar.check(disk, old.as_ref(), &asked, capacity, self.policy)
            };
            if may_bypass && check(&capacity.without_bank()).is_ok() {
                continue;
            }
            // What the cache serves asks nothing of the disk, however full that is.
            if asked.usage.cached_streams == 0 {
                check(capacity)?;
            }
            of_node?;
        }
        Ok(())
    }

    /// Whether `demand` would fit with nothing else running, and so whether waiting could ever
    /// help.
    pub fn could_fit(&self, demand: &Demand, now: MonoTime) -> bool {
        let mut idle = Self::new(self.policy);
        let nodes: BTreeSet<_> = demand
            .disks()
            .iter()
            .filter_map(|disk| Some(self.capacities.get(disk)?.node))
            .collect();
        for (disk, capacity) in nodes.into_iter().flat_map(|node| self.disks_of(node)) {
            idle.set_disk(
                disk,
                Some(DiskCapacity {
                    slowdown: 1.0,
                    ..capacity.clone()
                }),
                now,
            );
        }
        idle.check(demand, None, now).is_ok()
    }

    /// Checks that a viewer fits, and returns its playback with a prefetch depth: the one that lets
    /// most streams fit, or else any that fits.
    pub fn check_viewer(
        &mut self,
        mut playback: Playback,
        replacing: Option<GrantId>,
        now: MonoTime,
    ) -> Result<Playback, Refusal> {
        let best = self.best_depth(&playback);
        let mut refusal = None;
        // A smaller depth asks less of memory and of the next rounds; a larger one, less in the
        // long run.
        let deepest = if playback.can_prefetch() {
            MAX_DEPTH
        } else {
            1
        };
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

    /// The prefetch depth at which the most viewers like `playback` would fit.
    fn best_depth(&self, playback: &Playback) -> u32 {
        let disk = playback
            .reads
            .first()
            .and_then(|read| self.capacities.get(&read.disk));
        let Some(DiskCapacity {
            profile,
            limits,
            node,
            bank,
            ..
        }) = disk
        else {
            return 1;
        };
        let run_bytes = playback.run_bytes(self.policy) / u64::from(playback.width);
        let cost = RunCost {
            access: profile.access(),
            transfer: profile.mean_rate().time_for(run_bytes),
        };
        let disks = self.disks_of(*node).count() as u64;
        let cycle = (Take::PERIOD * Layout::RUN_BLOCKS).div_f64(playback.speed);
        let memory = |depth| playback.memory_bytes(depth, self.policy).max(1);
        // What is read ahead waits on the bank, if there is one.
        let room = bank.map_or(limits.memory_bytes, |bank| bank.buffer_bytes);
        let best = cost.best_depth(cycle, |depth| (room / disks / memory(depth)) as f64);
        if playback.can_prefetch() {
            best
        } else {
            best.min(1)
        }
    }

    /// A node's disks, as if it had no bank.
    fn disks_without_bank(&self, node: NodeId) -> impl Iterator<Item = (&Calendar, DiskCapacity)> {
        self.disks_of(node).filter_map(|(disk, capacity)| {
            Some((self.calendars.get(&disk)?, capacity.without_bank()))
        })
    }

    /// A node's loads without `booking`, and with it.
    fn change_of(
        &self,
        node: NodeId,
        booking: &Booking,
        replaced: Option<&Booking>,
    ) -> (NodeLoad, NodeLoad) {
        let usage = |booking: Option<&Booking>, disk| {
            booking
                .and_then(|of| of.on(disk))
                .map(|share| share.usage)
                .unwrap_or_default()
        };
        let before = self.loads(node, |disk, all| all - usage(replaced, disk));
        let after = self.loads(node, |disk, all| {
            all - usage(replaced, disk) + usage(Some(booking), disk)
        });
        (before, after)
    }

    /// The load of `node`, after `change` has been applied to each disk's usage.
    fn loads(&self, node: NodeId, change: impl Fn(DiskId, NodeUsage) -> NodeUsage) -> NodeLoad {
        let usage = |disk| {
            self.calendars
                .get(&disk)
                .map(Calendar::usage)
                .unwrap_or_default()
        };
        self.disks_of(node)
            .map(|(disk, capacity)| (capacity.bank, change(disk, usage(disk))))
            .collect()
    }

    /// Books `demand` in place of whatever `grant` had. Does not check that it fits, since a stream
    /// that is already running must be counted anyway.
    pub fn reserve(&mut self, grant: GrantId, demand: &Demand, now: MonoTime) {
        self.release(grant, now);
        let booking = self.price(demand, now);
        for (disk, share) in booking.shares() {
            self.advance(disk, now);
            let sharers = self.sharers.entry(disk).or_default();
            let own = share.own(|&read| {
                let count = sharers.entry(read).or_default();
                *count += 1;
                *count == 1
            });
            if let Some(calendar) = self.calendars.get_mut(&disk) {
                calendar.book(&own, self.capacities.get(&disk));
            }
        }
        match demand {
            Demand::Recording(recording) => _ = self.recordings.insert(grant, recording.clone()),
            Demand::Playback(_) => _ = self.playbacks.insert(grant, booking),
        }
    }

    /// Frees whatever `grant` has booked. A shared read stays booked until its last viewer goes.
    pub fn release(&mut self, grant: GrantId, now: MonoTime) {
        let booking = self
            .playbacks
            .remove(&grant)
            .or_else(|| self.booking_of_recording(grant));
        self.recordings.remove(&grant);
        for (disk, share) in booking.unwrap_or_default().shares() {
            self.advance(disk, now);
            let sharers = self.sharers.entry(disk).or_default();
            let own = share.own(|&read| {
                let others = sharers.remove(&read).unwrap_or(1) - 1;
                if others > 0 {
                    sharers.insert(read, others);
                }
                others == 0
            });
            if let Some(calendar) = self.calendars.get_mut(&disk) {
                calendar.remove(&own);
            }
        }
    }

    /// The fraction of a disk's time that is reserved in its busiest cycle ahead.
    pub fn reserved(&self, disk: DiskId) -> f64 {
        let known = self.calendars.get(&disk).zip(self.capacities.get(&disk));
        known.map_or(0.0, |(calendar, capacity)| {
            calendar.busiest_cycle(capacity, self.policy)
        })
    }

    /// The rate in the slowest zone of a disk that is in service.
    pub fn slowest(&self, disk: DiskId) -> Option<BytesPerSecond> {
        self.capacities
            .get(&disk)
            .map(|capacity| capacity.profile.slowest())
    }

    /// Roughly the bytes a second that a disk has time for beyond its reservations.
    pub fn spare(&self, disk: DiskId) -> f64 {
        let free = (admitted_share() - self.reserved(disk)).max(0.0);
        self.capacities.get(&disk).map_or(0.0, |disk| {
            free * disk.profile.slowest().0 as f64 / disk.slowdown
        })
    }

    /// The rate at which recordings write to a disk.
    pub fn incoming(&self, disk: DiskId) -> BytesPerSecond {
        self.calendars
            .get(&disk)
            .map_or(BytesPerSecond(0), |calendar| calendar.usage().incoming)
    }

    /// What the admitted streams use of a node's memory, network, bus and banks.
    pub fn node_load(&self, node: NodeId) -> NodeLoad {
        self.loads(node, |_, usage| usage)
    }

    /// Like [`Self::reserved`], as if the disk had no bank.
    pub fn reserved_without_bank(&self, disk: DiskId) -> f64 {
        let known = self.calendars.get(&disk).zip(self.capacities.get(&disk));
        known.map_or(0.0, |(calendar, capacity)| {
            calendar.busiest_cycle(&capacity.without_bank(), self.policy)
        })
    }

    /// How many more streams of `rate` a disk has time for, as `(cameras, viewers)`. Each count
    /// assumes none of the other kind, and cameras with one copy. The node's memory and network may
    /// allow fewer.
    pub fn headroom(&self, disk: DiskId, rate: BytesPerSecond) -> (u64, u64) {
        let known = self.calendars.get(&disk).zip(self.capacities.get(&disk));
        known.map_or((0, 0), |(calendar, capacity)| {
            disk_headroom(
                calendar,
                rate,
                self.usual_bypassing(capacity),
                capacity,
                self.policy,
            )
        })
    }

    /// How many more streams of `rate` fit a node's memory, network and banks, as `(cameras,
    /// viewers)`. Each count assumes none of the other kind.
    pub fn node_headroom(&self, node: NodeId, rate: BytesPerSecond) -> (u64, u64) {
        let Some((_, capacity)) = self.disks_of(node).next() else {
            return (0, 0);
        };
        let disks = self.disks_of(node).count() as f64;
        let before = self.node_load(node);
        let bypassing = self.usual_bypassing(capacity);
        let has_bank = self
            .disks_of(node)
            .any(|(_, capacity)| capacity.bank.is_some());
        // What the disks could take by themselves, if the bank has no space left.
        let mut bare_cameras = 0;
        let mut bare_viewers = 0;
        if has_bank {
            for (calendar, bare) in self.disks_without_bank(node) {
                let (cameras, viewers) = disk_headroom(calendar, rate, 0.0, &bare, self.policy);
                bare_cameras += cameras;
                bare_viewers += viewers;
            }
        }
        let room = |mix: fn(f64, f64) -> StreamMix, bare: u64| {
            max_fitting(|count| {
                let more = StreamMix {
                    bypassing,
                    ..mix(count as f64 / disks, rate.0 as f64)
                }
                .usage();
                let after = self.loads(node, |_, usage| usage + more);
                match after.check(&before, node, capacity.limits) {
                    Err(Refusal::BankSpace { .. }) => {
                        count <= bare && after.fits_without_banks(&before, node, capacity.limits)
                    }
                    outcome => outcome.is_ok(),
                }
            })
        };
        (
            room(StreamMix::cameras, bare_cameras),
            room(StreamMix::viewers, bare_viewers),
        )
    }

    fn price(&self, demand: &Demand, now: MonoTime) -> Booking {
        Booking::new(
            demand,
            |disk| self.capacities.get(&disk),
            &self.banks,
            self.policy,
            now,
        )
    }

    /// Advances the calendar of `disk` to `now`, creating it if needed.
    fn advance(&mut self, disk: DiskId, now: MonoTime) {
        let calendar = self
            .calendars
            .entry(disk)
            .or_insert_with(|| Calendar::new(now));
        calendar.advance(now, self.capacities.get(&disk), self.policy);
    }
}
