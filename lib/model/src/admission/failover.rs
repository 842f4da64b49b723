//! Keeps room for the recordings that a failed disk or machine would leave to the others.
//!
//! Recordings come before viewers on every disk, so only they must fit after a failure. Each is
//! counted on each of its disks as it would be after the worst loss for its own ring. That is exact
//! for recordings that share a ring, and cautious for others.

use std::collections::{BTreeSet, HashMap};
use std::ops::{Add, Sub};

use super::estimate::StreamMix;
use super::{DiskCapacity, Ledger, NodeLoad, Recording, Refusal, max_fitting};
use crate::{BytesPerSecond, DiskId, GrantId, Layout};

/// A share of a disk that grows by less than this factor counts as unchanged.
const MIN_GROWTH: f64 = 1.001;
/// Recordings go round their ring whole, so a disk's busiest cycle has up to this many fragments
/// more than its mean.
const UNEVEN_FRAGMENTS: f64 = 2.0;

/// The recordings on one disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Load {
    /// The fragments that come for each block's time, in millionths.
    fragments: u64,
    bytes_per_second: u64,
    /// How many of the recordings would put more on the disk after a failure than they do now.
    growing: u64,
}

impl Add for Load {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            fragments: self.fragments + other.fragments,
            bytes_per_second: self.bytes_per_second + other.bytes_per_second,
            growing: self.growing + other.growing,
        }
    }
}

impl Sub for Load {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            fragments: self.fragments - other.fragments,
            bytes_per_second: self.bytes_per_second - other.bytes_per_second,
            growing: self.growing - other.growing,
        }
    }
}

impl Load {
    /// The load of so many `fragments` of `rate` bytes a second.
    fn of(fragments: f64, rate: f64) -> Self {
        Self {
            fragments: (fragments * 1e6) as u64,
            bytes_per_second: (fragments * rate) as u64,
            growing: 0,
        }
    }

    fn mix(self, ledger: &Ledger, capacity: &DiskCapacity) -> StreamMix {
        let count = self.fragments as f64 / 1e6;
        let cameras = StreamMix::cameras(count, self.bytes_per_second as f64 / count.max(1e-6));
        StreamMix {
            bypassing: ledger.usual_bypassing(capacity),
            ..cameras
        }
    }

    /// The fraction that this takes, in its busiest cycle, of the time which a disk has for admitted
    /// streams.
    fn time(self, ledger: &Ledger, capacity: &DiskCapacity) -> f64 {
        let mut mix = self.mix(ledger, capacity);
        mix.cameras.count += mix.cameras.count.min(UNEVEN_FRAGMENTS);
        mix.disk_time(capacity, ledger.policy())
    }
}

/// One recording, as it would be after a failure.
#[derive(Clone, Debug)]
struct Failing {
    layout: Layout,
    /// The rate of one fragment, in bytes a second.
    fragment_rate: f64,
    /// The factor by which the shares of the surviving disks grow.
    growth: f64,
}

impl Failing {
    fn loads(&self) -> impl Iterator<Item = (DiskId, Load)> {
        let width = self.layout.redundancy().width() as f64;
        BTreeSet::from_iter(self.layout.ring().iter().copied())
            .into_iter()
            .map(move |disk| {
                let before = width * self.layout.fraction_on(disk);
                // A disk never gets two fragments of one block.
                let after = (before * self.growth).min(before.max(1.0));
                let growing = u64::from(after > before * MIN_GROWTH);
                (
                    disk,
                    Load {
                        growing,
                        ..Load::of(after, self.fragment_rate)
                    },
                )
            })
    }
}

/// What the admitted recordings would ask of each disk after the loss of another disk or machine.
#[derive(Debug, Default)]
pub struct Failover {
    /// The failure domain of each disk that has been in service.
    domains: HashMap<DiskId, String>,
    recordings: HashMap<GrantId, Failing>,
    loads: HashMap<DiskId, Load>,
}

impl Failover {
    pub fn set_domain(&mut self, disk: DiskId, domain: &str) {
        if self.domains.get(&disk).is_none_or(|known| known != domain) {
            self.domains.insert(disk, domain.into());
        }
    }

    /// The factor by which the worst single loss raises the shares of the rest of a `ring`. That is
    /// a machine's loss if the ring has another, and otherwise a disk's.
    pub fn growth(&self, ring: &[DiskId]) -> f64 {
        let mut by_domain = HashMap::<_, usize>::new();
        let mut by_disk = HashMap::<_, usize>::new();
        for disk in ring {
            *by_domain.entry(self.domains.get(disk)).or_default() += 1;
            *by_disk.entry(disk).or_default() += 1;
        }
        let losses = by_domain.into_values().chain(by_disk.into_values());
        let lost = losses.filter(|&places| places < ring.len()).max();
        lost.map_or(1.0, |places| {
            ring.len() as f64 / (ring.len() - places) as f64
        })
    }

    fn failing(&self, ledger: &Ledger, Recording { layout, rates, .. }: &Recording) -> Failing {
        let rate = ledger.policy().pick(rates.mean, rates.peak);
        Failing {
            layout: layout.clone(),
            fragment_rate: rate.0 as f64 / f64::from(layout.redundancy().data()),
            growth: self.growth(layout.ring()),
        }
    }

    fn load(&self, disk: DiskId) -> Load {
        self.loads.get(&disk).copied().unwrap_or_default()
    }

    /// Counts `recording` in place of whatever `grant` had.
    pub fn reserve(&mut self, ledger: &Ledger, grant: GrantId, recording: &Recording) {
        self.release(grant);
        let failing = self.failing(ledger, recording);
        for (disk, load) in failing.loads() {
            self.loads.insert(disk, self.load(disk) + load);
        }
        self.recordings.insert(grant, failing);
    }

    pub fn release(&mut self, grant: GrantId) {
        for (disk, load) in self
            .recordings
            .remove(&grant)
            .iter()
            .flat_map(Failing::loads)
        {
            self.loads.insert(disk, self.load(disk) - load);
        }
    }

    /// Checks that all recordings would still fit after a failure, with `recording` in place of the
    /// grant `replacing`. The refusal's figures are of the time after the failure.
    pub fn check(
        &self,
        ledger: &Ledger,
        recording: &Recording,
        replacing: Option<GrantId>,
    ) -> Result<(), Refusal> {
        let replaced = replacing.and_then(|grant| self.recordings.get(&grant));
        let replaced: HashMap<_, _> = replaced.into_iter().flat_map(Failing::loads).collect();
        let added: HashMap<_, _> = self.failing(ledger, recording).loads().collect();
        let before = |disk| self.load(disk) - replaced.get(&disk).copied().unwrap_or_default();
        let after = |disk| before(disk) + added.get(&disk).copied().unwrap_or_default();
        let mut nodes = BTreeSet::new();
        for disk in BTreeSet::from_iter(added.keys().copied()) {
            // Where no failure adds to a disk, the ledger's own check is enough.
            let Some(capacity) = ledger.capacity(disk).filter(|_| after(disk).growing > 0) else {
                continue;
            };
            let time = after(disk).time(ledger, capacity);
            if time > 1.0 {
                let taken = before(disk).time(ledger, capacity);
                return Err(Refusal::DiskTime {
                    disk,
                    asked: time - taken,
                    free: (1.0 - taken).max(0.0),
                });
            }
            if nodes.insert(capacity.node) {
                check_node(ledger, capacity, before, after)?;
            }
        }
        Ok(())
    }

    /// Whether `disk`, or its node, could not carry its recordings after some other's failure.
    pub fn is_overbooked(&self, ledger: &Ledger, disk: DiskId) -> bool {
        let load = self.load(disk);
        ledger.capacity(disk).is_some_and(|capacity| {
            load.growing > 0
                && (load.time(ledger, capacity) > 1.0
                    || check_node(
                        ledger,
                        capacity,
                        |_| Load::default(),
                        |disk| self.load(disk),
                    )
                    .is_err())
        })
    }

    /// How many more cameras of `rate`, with one copy, `disk` would have time for after a failure
    /// that raises their load by `growth`.
    pub fn headroom(
        &self,
        ledger: &Ledger,
        disk: DiskId,
        rate: BytesPerSecond,
        growth: f64,
    ) -> u64 {
        ledger.capacity(disk).map_or(0, |capacity| {
            let with = |count| self.load(disk) + Load::of(count as f64 * growth, rate.0 as f64);
            max_fitting(|count| with(count).time(ledger, capacity) <= 1.0)
        })
    }
}

/// Checks the memory, network, bus and banks of the node that has a disk of this `capacity`.
fn check_node(
    ledger: &Ledger,
    capacity: &DiskCapacity,
    before: impl Fn(DiskId) -> Load,
    after: impl Fn(DiskId) -> Load,
) -> Result<(), Refusal> {
    let node = capacity.node;
    let sum = |load: &dyn Fn(DiskId) -> Load| -> NodeLoad {
        ledger
            .disks_of(node)
            .map(|(disk, own)| (own.bank, load(disk).mix(ledger, own).usage()))
            .collect()
    };
    match sum(&after).check(&sum(&before), node, capacity.limits) {
        // What does not fit a bank goes straight to the disks.
        Err(Refusal::BankSpace { .. }) => Ok(()),
        outcome => outcome,
    }
}
