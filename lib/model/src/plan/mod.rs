//! Works out what to buy for a site, by the arithmetic that will later admit its streams.

mod presets;
pub mod report;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use self::presets::{BANKS, DISKS, DriveSpec, preset};
use crate::admission::{
    AdmissionPolicy, DiskCapacity, JournalRegion, NodeLimits, NodeLoad, StreamMix, max_fitting,
};
use crate::bank::{Bank, CacheLayout, MAX_CACHED_BLOCKS, Skew, Streams, bypassing_fraction};
use crate::layout::placement::fragments_for;
use crate::lifecycle::forecast::USABLE_FRACTION;
use crate::types::units::{GIB, format_size};
use crate::{BytesPerSecond, Invalid, NodeId, Redundancy, Take};

/// Maximum number of disks that a plan may have.
const MAX_DISKS: u64 = 100_000;
/// Maximum number of bank devices in one machine.
const MAX_BANK_DEVICES: u32 = 8;
/// The fractions of a bank that are tried as cache.
const CACHE_SHARES: [f64; 4] = [0.25, 0.5, 0.75, 0.9];
/// Minimum memory of a machine, in bytes. A node gives half of its machine's memory to streams.
const MIN_MEMORY: u64 = 2 * GIB;

/// A site's requirements, and the hardware that can be bought for it.
#[derive(Clone, Debug)]
pub struct Site {
    pub cameras: u64,
    pub viewers: u64,
    /// The rate of every camera and viewer.
    pub rate: BytesPerSecond,
    /// How long footage is kept.
    pub keep: Duration,
    pub redundancy: Redundancy,
    pub popularity: Skew,
    pub policy: AdmissionPolicy,
    /// The model of disk to buy.
    pub disk: DriveSpec,
    /// The model of bank device to buy.
    pub bank: DriveSpec,
    /// The fraction of the bank that is cache; `None` lets the planner choose.
    pub cache: Option<f64>,
    pub machine: Machine,
}

/// The model of machine to buy. Prices are in US dollars.
#[derive(Clone, Copy, Debug)]
pub struct Machine {
    /// Price without memory and drives.
    pub price: f64,
    /// Price of each GiB of memory.
    pub price_per_gib: f64,
    /// Maximum number of disks in one machine.
    pub max_disks: u64,
    /// Maximum memory in one machine.
    pub max_memory_bytes: u64,
    /// Network bandwidth in each direction.
    pub network: BytesPerSecond,
    /// Bandwidth between memory and all drives together, if it is limited.
    pub bus: Option<BytesPerSecond>,
}

/// The configuration of each machine's bank. No devices means no bank.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BankConfig {
    pub devices: u32,
    /// The fraction of the devices' space that is cache.
    pub cache: f64,
    pub layout: CacheLayout,
}

/// One way to build the site.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub machines: u64,
    /// Disks in all machines together.
    pub disks: u64,
    /// Memory of each machine.
    pub memory_bytes: u64,
    pub banking: BankConfig,
    /// The fraction of viewers that the cache serves.
    pub hit_rate: f64,
    /// Total price, in US dollars.
    pub cost: f64,
    /// The fraction of each named resource that is used, the bottleneck first.
    pub uses: Vec<(&'static str, f64)>,
    /// The number of cameras that the hardware could carry with no viewers, ignoring disk space and
    /// wear.
    pub max_cameras: u64,
    /// The number of viewers that the hardware could carry with no cameras, ignoring wear.
    pub max_viewers: u64,
}

/// The cheapest plan of each kind, or the limit that all of that kind break.
#[derive(Clone, Debug)]
pub struct Plans {
    /// The cheapest plan with no bank.
    pub without_bank: Result<Plan, Invalid>,
    /// The cheapest plan with a bank that is all buffer.
    pub buffer: Result<Plan, Invalid>,
    /// The cheapest plan with a cache. `None` if no cache would be filled, or none would save money
    /// or disks.
    pub cache: Option<Result<Plan, Invalid>>,
}

/// A candidate set of hardware, before it is priced.
#[derive(Clone, Copy)]
struct Build {
    machines: u64,
    disks: u64,
    banking: BankConfig,
}

impl Site {
    /// Finds the cheapest plan with no bank, with a buffer, and with a cache.
    pub fn plans(&self) -> Plans {
        let bankings = |cache: f64| {
            let layouts = [CacheLayout::Striped, CacheLayout::Replicated];
            (1..=MAX_BANK_DEVICES).flat_map(move |devices| {
                layouts.map(|layout| BankConfig {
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
        let any = |bankings: &mut dyn Iterator<Item = BankConfig>| {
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
            without_bank: any(&mut [BankConfig::default()].into_iter()),
            buffer,
            cache,
        }
    }

    /// The cheapest plan that `is_wanted`, over these bank configurations. Without one, the last
    /// limit that was broken, or `None` if none was.
    fn cheapest(
        &self,
        bankings: impl Iterator<Item = BankConfig>,
        is_wanted: fn(&Plan) -> bool,
    ) -> Option<Result<Plan, Invalid>> {
        let mut outcomes = Vec::new();
        for banking in bankings {
            // Fewer disks in a machine leave each more of its memory, network and bank.
            outcomes.extend((1..=self.machine.max_disks).map(|disks_per_machine| {
                self.smallest(banking, disks_per_machine)
                    .map(|build| (build, self.priced(build)))
            }));
        }
        let plans = outcomes
            .iter()
            .flatten()
            .filter(|(_, plan)| is_wanted(plan));
        let best = plans.min_by(|(_, a), (_, b)| {
            a.cost
                .total_cmp(&b.cost)
                .then(b.hit_rate.total_cmp(&a.hit_rate))
        });
        let failure = || {
            outcomes
                .iter()
                .rev()
                .find_map(|outcome| outcome.clone().err())
        };
        best.map(|(build, plan)| Ok(self.with_headroom(*build, plan.clone())))
            .or_else(|| failure().map(Err))
    }

    /// The build with the fewest disks that carries the site, with at most `disks_per_machine` in a
    /// machine.
    fn smallest(&self, banking: BankConfig, disks_per_machine: u64) -> Result<Build, Invalid> {
        let build = |disks: u64| Build {
            machines: disks.div_ceil(disks_per_machine),
            disks,
            banking,
        };
        let broken = |disks| {
            self.uses(build(disks), self.cameras, self.viewers)
                .into_iter()
                .find(|&(_, used)| used > 1.0)
        };
        let min_disks = self.fragments().width() as u64;
        if let Some((resource, _)) = broken(MAX_DISKS) {
            return Err(Invalid(format!(
                "{resource} is short even with {MAX_DISKS} disks; ask for less, or choose larger \
                 or faster parts"
            )));
        }
        let too_few =
            max_fitting(|disks| disks < min_disks || disks < MAX_DISKS && broken(disks).is_some());
        Ok(build(too_few + 1))
    }

    /// The redundancy that placement will use: with more data fragments if the rate is too high for
    /// these disks.
    fn fragments(&self) -> Redundancy {
        let data = fragments_for(self.rate, self.disk.profile.slowest())
            .clamp(self.redundancy.data(), Redundancy::MOST_DATA);
        Redundancy::new(data, self.redundancy.parity()).unwrap_or(self.redundancy)
    }

    /// Refuses a site that makes no sense, or whose streams no number of disks would carry.
    pub fn check(&self) -> Result<(), Invalid> {
        let slowest = self.disk.profile.slowest();
        let fragments = self.fragments();
        let fragment_rate = self.rate.times(1.0 / f64::from(fragments.data()));
        let why = if self.cameras + self.viewers == 0 {
            "there is nothing to plan for; give --cameras or --viewers".into()
        } else if self.keep.is_zero() {
            "nothing would be kept; raise --days".into()
        } else if self.viewers == 0 && self.cache.is_some_and(|share| share > 0.0) {
            "a cache serves only viewers; give --viewers, or leave out --bank-cache".into()
        } else if fragments_for(self.rate, slowest) > Redundancy::MOST_DATA {
            format!(
                "a stream of {} is too fast for disks of {slowest}, even in {} fragments; lower \
                 --rate, or choose a faster disk",
                self.rate,
                Redundancy::MOST_DATA
            )
        } else if fragment_rate > self.machine.network {
            format!(
                "one fragment of a stream is {fragment_rate}, and a machine's network is {}; \
                 raise --network",
                self.machine.network
            )
        } else if self.machine.max_memory_bytes < MIN_MEMORY {
            format!(
                "a machine needs {} of memory; raise --machine-memory",
                format_size(MIN_MEMORY)
            )
        } else {
            return Ok(());
        };
        Err(Invalid(why))
    }

    /// The fraction of viewers that the build's caches serve.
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
        let cache = cache.min(disks as f64 * MAX_CACHED_BLOCKS as f64 * block);
        // With no cameras, assume that there is one camera's footage to watch.
        let footage = self.rate.0 as f64 * self.keep.as_secs_f64() * self.cameras.max(1) as f64;
        self.popularity.served(cache / footage.max(1.0))
    }

    /// The load of the fullest machine, and the fraction of each disk's time that is used.
    fn load(&self, build: Build, cameras: u64, viewers: u64) -> (NodeLoad, f64) {
        let fragments = self.fragments();
        let hits = self.hit_rate(build);
        let data = f64::from(fragments.data());
        let banking = build.banking;
        let standby = f64::from(u8::from(
            self.policy.books_standby() && fragments.parity() > 0,
        ));
        let streams = |count: u64, each: f64| Streams {
            count: count as f64 * each / build.disks as f64,
            rate: self.rate.0 as f64 / data,
        };
        let on_a_machine = (fragments.width() as u64).div_ceil(build.machines);
        let mix = StreamMix {
            cameras: streams(cameras, fragments.width() as f64),
            bypassing: bypassing_fraction(fragments, on_a_machine as u32, banking.devices),
            viewers: streams(viewers, data * (1.0 - hits) + standby),
            cached: streams(viewers, data * hits),
        };
        let buffer_bytes = (self.bank.bytes as f64 * (1.0 - banking.cache)) as u64;
        let bank = Bank::of(
            0,
            banking.layout,
            std::iter::repeat_n((&self.bank.profile, buffer_bytes), banking.devices as usize),
        );
        let limits = NodeLimits {
            memory_bytes: self.machine.max_memory_bytes / 2,
            network: self.machine.network,
            bus: self.machine.bus,
        };
        let capacity = DiskCapacity {
            bank,
            journal: JournalRegion::of(self.disk.bytes),
            ..DiskCapacity::new(self.disk.profile.clone(), NodeId(0), limits)
        };
        let disks = std::iter::repeat_n(
            (bank, mix.usage()),
            build.disks.div_ceil(build.machines) as usize,
        );
        (disks.collect(), mix.disk_time(&capacity, self.policy))
    }

    /// The fraction of each named resource that is used, the bottleneck first.
    fn uses(&self, build: Build, cameras: u64, viewers: u64) -> Vec<(&'static str, f64)> {
        let (loads, disk_time) = self.load(build, cameras, viewers);
        let fragments = self.fragments();
        let recorded = cameras as f64 * self.rate.0 as f64 * fragments.width() as f64
            / f64::from(fragments.data());
        let of =
            |used: BytesPerSecond, limit: BytesPerSecond| used.0 as f64 / limit.0.max(1) as f64;
        let mut uses = vec![
            (
                "disk space",
                recorded * self.keep.as_secs_f64()
                    / (build.disks as f64 * self.disk.bytes as f64 * USABLE_FRACTION),
            ),
            ("disk time", disk_time),
            (
                "memory",
                loads.memory_bytes() as f64 * 2.0 / self.machine.max_memory_bytes as f64,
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
        uses.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        uses
    }

    /// Sizes the memory of `build` and prices it. The plan's maximum cameras and viewers are left
    /// at 0.
    fn priced(&self, build: Build) -> Plan {
        let Build {
            machines,
            disks,
            banking,
        } = build;
        let (loads, _) = self.load(build, self.cameras, self.viewers);
        let needed = loads.memory_bytes().saturating_mul(2);
        let memory_bytes = needed
            .next_multiple_of(GIB)
            .clamp(MIN_MEMORY, self.machine.max_memory_bytes.max(MIN_MEMORY));
        let machine_price = self.machine.price
            + memory_bytes as f64 / GIB as f64 * self.machine.price_per_gib
            + f64::from(banking.devices) * self.bank.price;
        Plan {
            machines,
            disks,
            memory_bytes,
            banking,
            hit_rate: self.hit_rate(build),
            cost: machines as f64 * machine_price + disks as f64 * self.disk.price,
            uses: self.uses(build, self.cameras, self.viewers),
            max_cameras: 0,
            max_viewers: 0,
        }
    }

    /// Fills in the maximum cameras and viewers of `plan`.
    fn with_headroom(&self, build: Build, plan: Plan) -> Plan {
        let fits = |cameras, viewers| {
            let is_lasting = |name| ["disk space", "bank wear"].contains(&name);
            self.uses(build, cameras, viewers)
                .into_iter()
                .all(|(name, used)| used <= 1.0 || is_lasting(name))
        };
        Plan {
            max_cameras: max_fitting(|cameras| fits(cameras, 0)),
            max_viewers: max_fitting(|viewers| fits(0, viewers)),
            ..plan
        }
    }
}
