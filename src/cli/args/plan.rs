//! The flags of `plan`.

use std::time::Duration;

use clap::Args;
use stagger_model::admission::AdmissionPolicy;
use stagger_model::bank::Skew;
use stagger_model::types::units::{parse_duration, parse_size};
use stagger_model::{BytesPerSecond, Invalid, Redundancy};

use super::bank::parse_cache_share;
use super::common::Format;

/// The flags of `plan`.
#[derive(Debug, Args)]
pub struct Plan {
    /// Number of cameras to record
    #[arg(long, default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u64).range(..=1_000_000))]
    pub cameras: u64,
    /// Bit rate of each camera, and of each stream that a viewer watches
    #[arg(long, default_value = "4Mbps")]
    pub rate: BytesPerSecond,
    /// How long footage is kept: a number of days, or a duration such as 12h
    #[arg(long, default_value = "30", value_name = "DAYS", value_parser = parse_days)]
    pub days: Duration,
    /// Number of viewers who watch stored footage at the same time
    #[arg(long, default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u64).range(..=1_000_000))]
    pub viewers: u64,
    /// How unevenly viewers choose footage: 1:90 means that 1% of the footage gets 90% of the
    /// viewers
    #[arg(long, default_value = "50:50", value_name = "X:Y")]
    pub popularity: Skew,
    /// Redundancy of each stream: none, mirror, or D+P for D data and P parity fragments, as in 4+2
    #[arg(long, default_value = "mirror")]
    pub redundancy: Redundancy,
    /// Admission policy to plan for: conservative, peak or mean
    #[arg(long, default_value = "conservative", value_name = "POLICY")]
    pub admission: AdmissionPolicy,
    #[command(flatten)]
    pub format: Format,
    #[command(flatten)]
    pub hardware: Hardware,
}

/// The hardware that a plan is made from.
#[derive(Debug, Args)]
#[command(next_help_heading = "Hardware and prices")]
pub struct Hardware {
    /// Disk model: hdd-8tb, hdd-16tb, hdd-24tb, ssd-8tb, or a file from `stagger disk profile
    /// --json`
    #[arg(long, default_value = "hdd-16tb", value_name = "MODEL")]
    pub disk_model: String,
    /// Capacity of each disk, as in 16TB [default: from --disk-model]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub disk_size: Option<u64>,
    /// Price of each disk, in US dollars [default: from --disk-model]
    #[arg(long, value_name = "PRICE", value_parser = parse_price)]
    pub disk_price: Option<f64>,
    /// Bank device model: nvme-1tb, nvme-3tb, pmem-128gb, g3, or a file from `stagger disk profile
    /// --json`
    #[arg(long, default_value = "nvme-3tb", value_name = "MODEL")]
    pub bank_model: String,
    /// Capacity of each bank device, as in 2TB [default: from --bank-model]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub bank_size: Option<u64>,
    /// Price of each bank device, in US dollars [default: from --bank-model]
    #[arg(long, value_name = "PRICE", value_parser = parse_price)]
    pub bank_price: Option<f64>,
    /// Endurance of each bank device, in full writes per day [default: from --bank-model, or no
    /// limit if that is a file]
    #[arg(long, value_name = "N", value_parser = parse_price)]
    pub bank_writes: Option<f64>,
    /// Share of the bank to use as cache, as in 50% [default: the share that gives the best plan]
    #[arg(long, value_name = "PERCENT", value_parser = parse_cache_share)]
    pub bank_cache: Option<f64>,
    /// Price of each machine without its memory and drives, in US dollars
    #[arg(long, default_value = "1500", value_name = "PRICE", value_parser = parse_price)]
    pub machine_price: f64,
    /// Maximum number of disks in one machine
    #[arg(long, default_value_t = 12, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=120))]
    pub machine_disks: u64,
    /// Maximum memory of one machine
    #[arg(long, default_value = "256GiB", value_name = "SIZE", value_parser = parse_size)]
    pub machine_memory: u64,
    /// Price of memory, in US dollars per GiB
    #[arg(long, default_value = "5", value_name = "PRICE", value_parser = parse_price)]
    pub memory_price: f64,
    /// Network bandwidth that streams may use on each machine, in each direction
    #[arg(long, default_value = "9Gbps", value_name = "RATE")]
    pub network: BytesPerSecond,
    /// Combined bandwidth of one machine's disks and bank, if a controller limits it [default: no
    /// limit]
    #[arg(long, value_name = "RATE")]
    pub bus: Option<BytesPerSecond>,
}

/// Parses a number that is not negative, ignoring a currency sign before it.
fn parse_price(text: &str) -> Result<f64, Invalid> {
    match text
        .trim()
        .trim_start_matches(['$', '€', '£'])
        .parse::<f64>()
    {
        Ok(price) if (0.0..1e12).contains(&price) => Ok(price),
        _ => Err(Invalid(
            "give a number of 0 or more with no separators, as in 1499.50".into(),
        )),
    }
}

/// Parses a duration, in which a bare number counts days.
fn parse_days(text: &str) -> Result<Duration, Invalid> {
    match text.trim().parse::<f64>() {
        Ok(_) => parse_duration(&format!("{}d", text.trim())),
        Err(_) => parse_duration(text),
    }
}
