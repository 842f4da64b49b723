//! Works out what to buy for a site, by the arithmetic that will later admit its streams.

mod presets;
pub mod report;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use self::presets::{BANKS, DISKS, Drive, preset};
use crate::admission::{Capacity, JournalHome, Limits, Loads, Mix, Policy, most};
use crate::bank::{Bank, CacheLayout, MOST_CHOSEN, Skew, Streams, bypassing_part};
use crate::layout::placement::fragments_for;
use crate::lifecycle::forecast::USABLE;
use crate::types::units::{GIB, show_size};
use crate::{BytesPerSecond, Invalid, NodeId, Redundancy, Take};

const MOST_DISKS: u64 = 100_000;
/// In one machine.
const MOST_DEVICES: u32 = 8;
const CACHE_SHARES: [f64; 4] = [0.25, 0.5, 0.75, 0.9];
/// A node gives streams half of its machine's memory, and no machine has less than this.
const LEAST_MEMORY: u64 = 2 * GIB;

/// What is wanted, and what can be bought.
#[derive(Clone, Debug)]
pub struct Site {
    pub cameras: u64,
    pub viewers: u64,
    pub rate: BytesPerSecond,
    pub keep: Duration,
    pub redundancy: Redundancy,
    pub popularity: Skew,
    pub policy: Policy,
    pub disk: Drive,
    pub bank: Drive,
    /// The part of it that is cache, if that is not to be chosen.
    pub cache: Option<f64>,
    pub machine: Machine,
}

#[derive(Clone, Copy, Debug)]
pub struct Machine {
    /// Without its memory and drives.
    pub price: f64,
    pub price_per_gib: f64,
    pub most_disks: u64,
    pub most_memory_bytes: u64,
    pub network: BytesPerSecond,
    pub bus: Option<BytesPerSecond>,
}

/// A machine's bank.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Banking {
    pub devices: u32,
    /// The part of them that is cache.
    pub cache: f64,
    pub layout: CacheLayout,
}

/// One way to build the site.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub machines: u64,
    pub disks: u64,
    /// Of each machine.
    pub memory_bytes: u64,
    pub banking: Banking,
    pub hit_rate: f64,
    pub cost: f64,
    /// The part of each resource that is used, the bottleneck first.
    pub uses: Vec<(&'static str, f64)>,
    /// What its disks, banks and networks have time for: so many cameras alone, or viewers alone.
    pub most_cameras: u64,
    pub most_viewers: u64,
}

/// The cheapest plan of each kind, or the limit that all of that kind break.
#[derive(Clone, Debug)]
pub struct Plans {
    pub without_bank: Result<Plan, Invalid>,
    pub buffer: Result<Plan, Invalid>,
    /// `None` where no cache would be filled, or none would save money or disks.
    pub cache: Option<Result<Plan, Invalid>>,
}

#[derive(Clone, Copy)]
struct Build {
    machines: u64,
    disks: u64,
    banking: Banking,
}

impl Site {
    pub fn plans(&self) -> Plans {
        let bankings = |cache: f64| {
            let layouts = [CacheLayout::Striped, CacheLayout::Replicated];
            (1..=MOST_DEVICES).flat_map(move |devices| {
                layouts.map(|layout| Banking {
                    devices,
                    cache,
                    layout,
                })
            })
        };
        let shares = self
            .cache
            .map_or(CACHE_SHARES.to_vec(), |share| vec![share]);
        let cached = self.cheapest(shares.into_iter().flat_map(bankings), |plan| {
            plan.hit_rate > 0.0
        });
        let any = |bankings: &mut dyn Iterator<Item = Banking>| {
            self.cheapest(bankings, |_| true)
                .expect("some bank is tried")
        };
        let buffer = any(&mut bankings(0.0));
        let is_worth_showing = |plan: &Plan| {
            self.cache.is_some()
                || buffer
                    .as_ref()
                    .ok()
                    .is_none_or(|other| plan.disks < other.disks || plan.cost < other.cost)
        };
        let cache = cached.filter(|plan| {
            self.viewers > 0 && plan.as_ref().map_or(self.cache.is_some(), is_worth_showing)
        });
        Plans {
            without_bank: any(&mut [Banking::default()].into_iter()),
            buffer,
            cache,
        }
    }

    fn cheapest(
        &self,
        bankings: impl Iterator<Item = Banking>,
        is_wanted: fn(&Plan) -> bool,
    ) -> Option<Result<Plan, Invalid>> {
        let mut outcomes = Vec::new();
        for banking in bankings {
            // Fewer disks in a machine leave each more of its memory, network and bank.
            outcomes.extend((1..=self.machine.most_disks).map(|each| {
                self.smallest(banking, each)
                    .map(|build| (build, self.priced(build)))
            }));
        }
        let plans = outcomes
            .iter()
            .flatten()
            .filter(|(_, plan)| is_wanted(plan));
        let best = plans.min_by(|a, b| {
            a.1.cost
                .total_cmp(&b.1.cost)
                .then(b.1.hit_rate.total_cmp(&a.1.hit_rate))
        });
        let failure = || {
            outcomes
                .iter()
                .rev()
                .find_map(|outcome| outcome.clone().err())
        };
        best.map(|(build, plan)| Ok(self.with_room(*build, plan.clone())))
            .or_else(|| failure().map(Err))
    }

    /// With at most `each` disks in a machine.
    fn smallest(&self, banking: Banking, each: u64) -> Result<Build, Invalid> {
        let build = |disks: u64| Build {
            machines: disks.div_ceil(each),
            disks,
            banking,
        };
        let broken = |disks| {
            self.uses(build(disks), self.cameras, self.viewers)
                .into_iter()
                .find(|used| used.1 > 1.0)
        };
        let least = self.fragments().width() as u64;
        if let Some((resource, _)) = broken(MOST_DISKS) {
            return Err(Invalid(format!(
                "{resource} is short even with {MOST_DISKS} disks; ask for less, or choose larger or faster parts"
            )));
        }
        let too_few = most(|disks| disks < least || disks < MOST_DISKS && broken(disks).is_some());
        Ok(build(too_few + 1))
    }

    /// As placement will cut a stream of this rate for these disks.
    fn fragments(&self) -> Redundancy {
        let data = fragments_for(self.rate, self.disk.profile.slowest())
            .clamp(self.redundancy.data(), Redundancy::MOST_DATA);
        Redundancy::new(data, self.redundancy.parity()).unwrap_or(self.redundancy)
    }

    /// Refuses a stream that no number of disks would carry.
    pub fn check(&self) -> Result<(), Invalid> {
        let (slowest, fragments) = (self.disk.profile.slowest(), self.fragments());
        let each = self.rate.times(1.0 / f64::from(fragments.data()));
        let why = match () {
            () if self.cameras + self.viewers == 0 => {
                "there is nothing to plan for; give --cameras or --viewers".into()
            }
            () if self.keep.is_zero() => "nothing would be kept; raise --days".into(),
            () if self.viewers == 0 && self.cache.is_some_and(|share| share > 0.0) => {
                "a cache serves only viewers; give --viewers, or leave out --bank-cache".into()
            }
            () if fragments_for(self.rate, slowest) > Redundancy::MOST_DATA => format!(
                "a stream of {} is too fast for disks of {slowest}, even in {} fragments; lower --rate, or choose a faster disk",
                self.rate,
                Redundancy::MOST_DATA
            ),
            () if each > self.machine.network => format!(
                "one fragment of a stream is {each}, and a machine's network is {}; raise --network",
                self.machine.network
            ),
            () if self.machine.most_memory_bytes < LEAST_MEMORY => format!(
                "a machine needs {} of memory; raise --machine-memory",
                show_size(LEAST_MEMORY)
            ),
            () => return Ok(()),
        };
        Err(Invalid(why))
    }

    fn hit_rate(
        &self,
        Build {
            machines,
            disks,
            banking,
        }: Build,
    ) -> f64 {
        let copies = if banking.layout == CacheLayout::Replicated {
            1
        } else {
            banking.devices
        };
        let cache = self.bank.bytes as f64 * banking.cache * f64::from(copies) * machines as f64;
        let block = self.rate.bytes_in(Take::PERIOD) as f64 / f64::from(self.fragments().data());
        let cache = cache.min(disks as f64 * MOST_CHOSEN as f64 * block);
        // Without cameras, the footage is what there is to watch: that of one.
        let footage = self.rate.0 as f64 * self.keep.as_secs_f64() * self.cameras.max(1) as f64;
        self.popularity.served(cache / footage.max(1.0))
    }

    /// What the fullest machine holds, and how much of each disk's time that is.
    fn load(&self, build: Build, cameras: u64, viewers: u64) -> (Loads, f64) {
        let (fragments, hits) = (self.fragments(), self.hit_rate(build));
        let (data, banking) = (f64::from(fragments.data()), build.banking);
        let standby = f64::from(u8::from(
            self.policy.books_standby() && fragments.parity() > 0,
        ));
        let streams = |count: u64, each: f64| Streams {
            count: count as f64 * each / build.disks as f64,
            rate: self.rate.0 as f64 / data,
        };
        let on_a_machine = (fragments.width() as u64).div_ceil(build.machines);
        let mix = Mix {
            cameras: streams(cameras, fragments.width() as f64),
            bypassing: bypassing_part(fragments, on_a_machine as u32, banking.devices),
            viewers: streams(viewers, data * (1.0 - hits) + standby),
            cached: streams(viewers, data * hits),
        };
        let buffer_bytes = (self.bank.bytes as f64 * (1.0 - banking.cache)) as u64;
        let bank = Bank::of(
            0,
            banking.layout,
            std::iter::repeat_n((&self.bank.profile, buffer_bytes), banking.devices as usize),
        );
        let limits = Limits {
            memory_bytes: self.machine.most_memory_bytes / 2,
            network: self.machine.network,
            bus: self.machine.bus,
        };
        let capacity = Capacity {
            bank,
            journal: JournalHome::of(self.disk.bytes),
            ..Capacity::new(self.disk.profile.clone(), NodeId(0), limits)
        };
        let disks = std::iter::repeat_n(
            (bank, mix.held()),
            build.disks.div_ceil(build.machines) as usize,
        );
        (disks.collect(), mix.disk_time(&capacity, self.policy))
    }

    fn uses(&self, build: Build, cameras: u64, viewers: u64) -> Vec<(&'static str, f64)> {
        let ((loads, disk_time), fragments) =
            (self.load(build, cameras, viewers), self.fragments());
        let recorded = cameras as f64 * self.rate.0 as f64 * fragments.width() as f64
            / f64::from(fragments.data());
        let of =
            |used: BytesPerSecond, limit: BytesPerSecond| used.0 as f64 / limit.0.max(1) as f64;
        let mut uses = vec![
            (
                "disk space",
                recorded * self.keep.as_secs_f64()
                    / (build.disks as f64 * self.disk.bytes as f64 * USABLE),
            ),
            ("disk time", disk_time),
            (
                "memory",
                loads.memory_bytes() as f64 * 2.0 / self.machine.most_memory_bytes as f64,
            ),
            ("network", of(loads.network(), self.machine.network)),
        ];
        uses.extend(self.machine.bus.map(|bus| ("bus", of(loads.bus(), bus))));
        if build.banking.devices > 0 {
            let (time, space) = loads.of_bank(0);
            let watched = viewers as f64 * self.rate.0 as f64 * (1.0 - self.hit_rate(build));
            let all =
                self.bank.bytes as f64 * f64::from(build.banking.devices) * build.machines as f64;
            uses.extend([("bank time", time), ("bank space", space)]);
            uses.extend(self.bank.writes_a_day.map(|writes| {
                (
                    "bank wear",
                    (recorded + watched) * 86_400.0 / (all * writes),
                )
            }));
        }
        uses.sort_by(|a, b| b.1.total_cmp(&a.1));
        uses
    }

    fn priced(&self, build: Build) -> Plan {
        let Build {
            machines,
            disks,
            banking,
        } = build;
        let needed = self
            .load(build, self.cameras, self.viewers)
            .0
            .memory_bytes()
            .saturating_mul(2);
        let memory_bytes = needed.next_multiple_of(GIB).clamp(
            LEAST_MEMORY,
            self.machine.most_memory_bytes.max(LEAST_MEMORY),
        );
        let each = self.machine.price
            + memory_bytes as f64 / GIB as f64 * self.machine.price_per_gib
            + f64::from(banking.devices) * self.bank.price;
        Plan {
            machines,
            disks,
            memory_bytes,
            banking,
            hit_rate: self.hit_rate(build),
            cost: machines as f64 * each + disks as f64 * self.disk.price,
            uses: self.uses(build, self.cameras, self.viewers),
            most_cameras: 0,
            most_viewers: 0,
        }
    }

    fn with_room(&self, build: Build, plan: Plan) -> Plan {
        let fits = |cameras, viewers| {
            let is_lasting = |name| ["disk space", "bank wear"].contains(&name);
            self.uses(build, cameras, viewers)
                .into_iter()
                .all(|(name, used)| used <= 1.0 || is_lasting(name))
        };
        Plan {
            most_cameras: most(|cameras| fits(cameras, 0)),
            most_viewers: most(|viewers| fits(0, viewers)),
            ..plan
        }
    }
}
