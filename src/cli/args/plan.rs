//! The flags of `plan`.

use std::time::Duration;

use clap::Args;
use stagger_model::admission::Policy;
use stagger_model::bank::Skew;
use stagger_model::types::units::{parse_duration, parse_size};
use stagger_model::{BytesPerSecond, Invalid, Redundancy};

use super::bank::parse_cache_share;
use super::common::Format;

#[derive(Debug, Args)]
pub struct Plan {
    /// How many cameras record
    #[arg(long, default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u64).range(..=1_000_000))]
    pub cameras: u64,
    /// Of each camera, and of what each viewer watches
    #[arg(long, default_value = "4Mbps")]
    pub rate: BytesPerSecond,
    /// How long footage is kept: a number of days, or a time such as 12h
    #[arg(long, default_value = "30", value_name = "DAYS", value_parser = parse_days)]
    pub days: Duration,
    /// Those who watch stored footage at once
    #[arg(long, default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u64).range(..=1_000_000))]
    pub viewers: u64,
    /// 1:90 says that 1% of the footage has 90% of the viewers
    #[arg(long, default_value = "50:50", value_name = "X:Y")]
    pub popularity: Skew,
    /// none, mirror, or D+P
    #[arg(long, default_value = "mirror")]
    pub redundancy: Redundancy,
    /// conservative, peak or mean
    #[arg(long, default_value = "conservative", value_name = "POLICY")]
    pub admission: Policy,
    #[command(flatten)]
    pub format: Format,
    #[command(flatten)]
    pub hardware: Hardware,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "What can be bought")]
pub struct Hardware {
    /// hdd-8tb, hdd-16tb, hdd-24tb, ssd-8tb, or a file from `stagger disk profile --json`
    #[arg(long, default_value = "hdd-16tb", value_name = "MODEL")]
    pub disk_model: String,
    /// [default: the model's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub disk_size: Option<u64>,
    /// [default: the model's, in US dollars]
    #[arg(long, value_name = "PRICE", value_parser = parse_price)]
    pub disk_price: Option<f64>,
    /// nvme-1tb, nvme-3tb, pmem-128gb, g3, or such a file
    #[arg(long, default_value = "nvme-3tb", value_name = "MODEL")]
    pub bank_model: String,
    /// Of each device [default: the model's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub bank_size: Option<u64>,
    /// Of each device [default: the model's]
    #[arg(long, value_name = "PRICE", value_parser = parse_price)]
    pub bank_price: Option<f64>,
    /// How many times a day it may be filled [default: the model's; no limit for a file]
    #[arg(long, value_name = "N", value_parser = parse_price)]
    pub bank_writes: Option<f64>,
    /// The part of it that is cache [default: the best]
    #[arg(long, value_name = "PERCENT", value_parser = parse_cache_share)]
    pub bank_cache: Option<f64>,
    /// Without its memory and drives
    #[arg(long, default_value = "1500", value_name = "PRICE", value_parser = parse_price)]
    pub machine_price: f64,
    /// The most that one takes
    #[arg(long, default_value_t = 12, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=120))]
    pub machine_disks: u64,
    /// The most that one takes
    #[arg(long, default_value = "256GiB", value_name = "SIZE", value_parser = parse_size)]
    pub machine_memory: u64,
    /// Of each GiB
    #[arg(long, default_value = "5", value_name = "PRICE", value_parser = parse_price)]
    pub memory_price: f64,
    /// What streams may have of a machine's, each way
    #[arg(long, default_value = "9Gbps", value_name = "RATE")]
    pub network: BytesPerSecond,
    /// What a machine's disks and bank can move together [default: no limit]
    #[arg(long, value_name = "RATE")]
    pub bus: Option<BytesPerSecond>,
}

fn parse_price(text: &str) -> Result<f64, Invalid> {
    let number = text
        .trim()
        .trim_start_matches(['$', '€', '£'])
        .parse()
        .ok()
        .filter(|price| (0.0..1e12).contains(price));
    number.ok_or_else(|| {
        Invalid("give a number of 0 or more with no separators, as in 1499.50".into())
    })
}

fn parse_days(text: &str) -> Result<Duration, Invalid> {
    match text.trim().parse::<f64>() {
        Ok(_) => parse_duration(&format!("{}d", text.trim())),
        Err(_) => parse_duration(text),
    }
}
