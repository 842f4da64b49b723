//! The flags and commands for banks, and for planning a site. The comments here are `--help`.

use std::time::Duration;

use clap::{Args, Subcommand};
use stagger_device_manager::DiskSpec;
use stagger_model::admission::Policy;
use stagger_model::bank::{CacheLayout, Sharing, Skew};
use stagger_model::types::units::{parse_duration, parse_size};
use stagger_model::{BytesPerSecond, Invalid, Redundancy};

use super::args::{Consent, Format};

#[derive(Debug, Args)]

pub struct Banks {
    /// A fast device in front of the disks, given as a disk is; may be repeated
    #[arg(long, value_name = "PATH[:SIZE]")]
    pub bank: Vec<DiskSpec>,
    /// The part of it that caches popular footage; the rest is buffer
    #[arg(long, default_value = "50%", value_name = "PERCENT", value_parser = cache_share)]
    pub bank_cache: f64,
    /// striped holds most; replicated keeps the cache on every device
    #[arg(long, default_value = "striped", value_name = "HOW")]
    pub bank_layout: CacheLayout,
    /// integrated has all devices serve all disks; partitioned deals them out in order
    #[arg(long, default_value = "integrated", value_name = "HOW")]
    pub bank_sharing: Sharing,
    /// Slow each device to the pace of the papers' G3 MEMS device
    #[arg(long)]
    pub bank_as_mems: bool,
}

#[derive(Debug, Subcommand)]
pub enum Bank {
    /// Give a running node's bank a further device, which it remembers
    Add(BankChange),
    /// Write out what a device holds, and close it
    Rm(BankChange),
}

#[derive(Debug, Args)]
pub struct BankChange {
    /// On the node: a directory and a size, or a formatted device
    #[arg(value_name = "PATH[:SIZE]")]
    pub device: String,
    /// The node's URL, if there are several
    #[arg(long, value_name = "URL")]
    pub node: Option<String>,
    #[command(flatten)]
    pub consent: Consent,
}

#[derive(Debug, Args)]
pub struct Plan {
    /// How many cameras record
    #[arg(long, default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u64).range(..=1_000_000))]
    pub cameras: u64,
    /// Of each camera, and of what each viewer watches
    #[arg(long, default_value = "4Mbps")]
    pub rate: BytesPerSecond,
    /// How long footage is kept: a number of days, or a time such as 12h
    #[arg(long, default_value = "30", value_name = "DAYS", value_parser = days)]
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
    pub parts: Parts,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "What can be bought")]
pub struct Parts {
    /// hdd-8tb, hdd-16tb, hdd-24tb, ssd-8tb, or a file from `stagger disk profile --json`
    #[arg(long, default_value = "hdd-16tb", value_name = "MODEL")]
    pub disk_model: String,
    /// [default: the model's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub disk_size: Option<u64>,
    /// [default: the model's, in US dollars]
    #[arg(long, value_name = "PRICE", value_parser = price)]
    pub disk_price: Option<f64>,
    /// nvme-1tb, nvme-3tb, pmem-128gb, g3, or such a file
    #[arg(long, default_value = "nvme-3tb", value_name = "MODEL")]
    pub bank_model: String,
    /// Of each device [default: the model's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub bank_size: Option<u64>,
    /// Of each device [default: the model's]
    #[arg(long, value_name = "PRICE", value_parser = price)]
    pub bank_price: Option<f64>,
    /// How many times a day it may be filled [default: the model's; no limit for a file]
    #[arg(long, value_name = "N", value_parser = price)]
    pub bank_writes: Option<f64>,
    /// The part of it that is cache [default: the best]
    #[arg(long, value_name = "PERCENT", value_parser = cache_share)]
    pub bank_cache: Option<f64>,
    /// Without its memory and drives
    #[arg(long, default_value = "1500", value_name = "PRICE", value_parser = price)]
    pub machine_price: f64,
    /// The most that one takes
    #[arg(long, default_value_t = 12, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=120))]
    pub machine_disks: u64,
    /// The most that one takes
    #[arg(long, default_value = "256GiB", value_name = "SIZE", value_parser = parse_size)]
    pub machine_memory: u64,
    /// Of each GiB
    #[arg(long, default_value = "5", value_name = "PRICE", value_parser = price)]
    pub memory_price: f64,
    /// What streams may have of a machine's, each way
    #[arg(long, default_value = "9Gbps", value_name = "RATE")]
    pub network: BytesPerSecond,
    /// What a machine's disks and bank can move together [default: no limit]
    #[arg(long, value_name = "RATE")]
    pub bus: Option<BytesPerSecond>,
}

fn cache_share(text: &str) -> Result<f64, Invalid> {
    let percent = text
        .trim()
        .strip_suffix('%')
        .or((text == "0").then_some(text))
        .and_then(|number| number.trim().parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.0..=95.0).contains(percent));
    percent
        .map(|percent| percent / 100.0)
        .ok_or_else(|| Invalid("give from 0% to 95%, with the sign".into()))
}

fn price(text: &str) -> Result<f64, Invalid> {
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

fn days(text: &str) -> Result<Duration, Invalid> {
    match text.trim().parse::<f64>() {
        Ok(_) => parse_duration(&format!("{}d", text.trim())),
        Err(_) => parse_duration(text),
    }
}
