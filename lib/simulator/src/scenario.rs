//! A scenario: the disks, and what is asked of them. docs/reference/simulator.md describes its file.

use std::time::Duration;

use serde::{Deserialize, Deserializer};
use stagger_model::admission::AdmissionPolicy;
use stagger_model::device::profile::Profile;
use stagger_model::plan::{BANKS, preset};
use stagger_model::types::units::{GIB, parse_duration, parse_size};
use stagger_model::{BytesPerSecond, Invalid, Redundancy};

/// Default rate of cameras and viewers: 4 Mbit/s.
const DEFAULT_RATE: BytesPerSecond = BytesPerSecond(500_000);

/// The hardware and the load to simulate.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scenario {
    /// Seed for all random choices.
    pub seed: u64,
    pub admission: AdmissionPolicy,
    /// Lets every stream in, to show what admission prevents.
    pub admit_all: bool,
    /// Whether viewers may read ahead of one run at a time.
    pub prefetch: bool,
    /// Bytes of memory for each disk's streams.
    #[serde(deserialize_with = "size")]
    pub memory: u64,
    /// Network bandwidth for each disk, in each direction.
    #[serde(deserialize_with = "rate")]
    pub network: BytesPerSecond,
    /// Minimum length of the simulation. It also runs until the last viewer is done.
    #[serde(deserialize_with = "duration")]
    pub duration: Duration,
    /// The number of exports that read throughout.
    pub exports: u32,
    pub disks: Vec<Disks>,
    pub cameras: Vec<Cameras>,
    pub viewers: Vec<Viewers>,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            seed: 1,
            admission: AdmissionPolicy::default(),
            admit_all: false,
            prefetch: true,
            memory: 4 * GIB,
            network: BytesPerSecond(1_250_000_000),
            duration: Duration::from_secs(60),
            exports: 0,
            disks: Vec::new(),
            cameras: Vec::new(),
            viewers: Vec::new(),
        }
    }
}

/// A set of identical disks, each on a node of its own.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Disks {
    pub count: u32,
    /// Rate of the outermost zone of a modelled 7200 rpm disk.
    #[serde(deserialize_with = "rate")]
    pub outer: BytesPerSecond,
    /// Rate of the innermost zone of a modelled 7200 rpm disk.
    #[serde(deserialize_with = "rate")]
    pub inner: BytesPerSecond,
    /// A saved profile's file, which the caller reads into `measured`.
    pub profile: Option<String>,
    /// A measured profile, which replaces the modelled disk.
    #[serde(skip)]
    pub measured: Option<Profile>,
    /// From `slow_after` on, everything takes this many times as long.
    pub slowdown: f64,
    /// The time from the start at which `slowdown` begins.
    #[serde(deserialize_with = "duration")]
    pub slow_after: Duration,
    /// The preset for the devices of each disk's bank; `None` for no bank.
    pub bank: Option<String>,
    /// The number of devices in each disk's bank.
    pub bank_devices: u32,
}

impl Default for Disks {
    fn default() -> Self {
        let outer = BytesPerSecond(240_000_000);
        let inner = BytesPerSecond(110_000_000);
        Self {
            count: 1,
            outer,
            inner,
            profile: None,
            measured: None,
            slowdown: 1.0,
            slow_after: Duration::ZERO,
            bank: None,
            bank_devices: 1,
        }
    }
}

impl Disks {
    pub(crate) fn profile(&self) -> Profile {
        self.measured
            .clone()
            .unwrap_or_else(|| Profile::hard_disk(self.outer, self.inner))
    }
}

/// A set of identical cameras, which record throughout.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cameras {
    pub count: u32,
    #[serde(deserialize_with = "rate")]
    pub rate: BytesPerSecond,
    /// The multiple of their declared rate that the cameras really send.
    pub excess: f64,
    pub redundancy: Redundancy,
}

impl Default for Cameras {
    fn default() -> Self {
        Self {
            count: 1,
            rate: DEFAULT_RATE,
            excess: 1.0,
            redundancy: Redundancy::NONE,
        }
    }
}

/// Where on the disks viewers' footage lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Zones {
    /// In each zone in turn, from a random one, as footage is really stored.
    All,
    /// All in the slowest zone.
    Slowest,
}

/// A set of similar viewers. Each watches footage of its own.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Viewers {
    pub count: u32,
    #[serde(deserialize_with = "rate")]
    pub rate: BytesPerSecond,
    /// Each run is larger or smaller by up to this fraction.
    pub variation: f64,
    /// Playback speed, as a multiple of real time.
    pub speed: f64,
    /// Duration of the footage that each viewer watches.
    #[serde(deserialize_with = "duration")]
    pub length: Duration,
    /// When the first viewer arrives.
    #[serde(deserialize_with = "duration")]
    pub start: Duration,
    /// Viewers that arrive in each second.
    pub per_second: f64,
    /// Whether viewers arrive at random times, and begin at a random block of a run.
    pub random: bool,
    pub zones: Zones,
    /// Whether the footage is in the cache, on disks that have a bank.
    pub cached: bool,
    /// The number of disks that each block is split over.
    pub fragments: u32,
}

impl Default for Viewers {
    fn default() -> Self {
        Self {
            count: 1,
            rate: DEFAULT_RATE,
            variation: 0.0,
            speed: 1.0,
            length: Duration::from_secs(60),
            start: Duration::ZERO,
            per_second: 10.0,
            random: false,
            zones: Zones::All,
            cached: false,
            fragments: 1,
        }
    }
}

impl Scenario {
    /// Refuses values that are out of range.
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let within = |name: &str, value: f64, min: f64, max: f64| {
            if (min..=max).contains(&value) {
                Ok(())
            } else {
                Err(Invalid(format!(
                    "{name} is {value}; it must be from {min} to {max}"
                )))
            }
        };
        let total =
            |counts: &mut dyn Iterator<Item = u32>| counts.map(u64::from).sum::<u64>() as f64;
        within(
            "the count of [[disks]]",
            total(&mut self.disks.iter().map(|d| d.count)),
            1.0,
            4096.0,
        )?;
        within(
            "the count of [[cameras]]",
            total(&mut self.cameras.iter().map(|c| c.count)),
            0.0,
            1e6,
        )?;
        within(
            "the count of [[viewers]]",
            total(&mut self.viewers.iter().map(|v| v.count)),
            0.0,
            1e6,
        )?;
        within("exports", self.exports.into(), 0.0, 10_000.0)?;
        within(
            "duration, in seconds,",
            self.duration.as_secs_f64(),
            0.0,
            86_400.0,
        )?;
        for disks in &self.disks {
            disks.profile().checked()?;
            within("slowdown", disks.slowdown, 1.0, 1000.0)?;
            within("bank_devices", disks.bank_devices.into(), 1.0, 64.0)?;
            if let Some(name) = disks.bank.as_ref().filter(|name| preset(name).is_none()) {
                return Err(Invalid(format!(
                    "bank is {name:?}; it must be one of {}",
                    BANKS.join(", ")
                )));
            }
        }
        for cameras in &self.cameras {
            within("excess", cameras.excess, 0.0, 100.0)?;
            within("rate, in Gbps,", cameras.rate.0 as f64 * 8e-9, 0.0, 10.0)?;
        }
        for viewers in &self.viewers {
            within("rate, in Gbps,", viewers.rate.0 as f64 * 8e-9, 0.0, 10.0)?;
            let disks = total(&mut self.disks.iter().map(|d| d.count));
            within(
                "fragments",
                viewers.fragments.into(),
                1.0,
                disks.min(Redundancy::MOST_DATA.into()),
            )?;
            within("variation", viewers.variation, 0.0, 0.99)?;
            within("speed", viewers.speed, 1.0 / 64.0, 64.0)?;
            within(
                "length, in seconds,",
                viewers.length.as_secs_f64(),
                1.0,
                3600.0,
            )?;
            within(
                "start, in seconds,",
                viewers.start.as_secs_f64(),
                0.0,
                86_400.0,
            )?;
            within(
                "per_second",
                viewers.per_second,
                f64::from(viewers.count.max(1)) / 86_400.0,
                1e6,
            )?;
        }
        Ok(())
    }
}

/// Deserializes a string, and parses it with `parse`.
fn parsed<'de, D: Deserializer<'de>, T>(
    from: D,
    parse: fn(&str) -> Result<T, Invalid>,
) -> Result<T, D::Error> {
    parse(&String::deserialize(from)?).map_err(serde::de::Error::custom)
}

fn size<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    parsed(from, parse_size)
}

fn rate<'de, D: Deserializer<'de>>(from: D) -> Result<BytesPerSecond, D::Error> {
    parsed(from, str::parse)
}

fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    parsed(from, parse_duration)
}
