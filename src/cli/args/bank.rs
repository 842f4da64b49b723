//! The flags and commands for banks, and for planning a site. The comments here are `--help`.

use clap::{Args, Subcommand};
use stagger_device_manager::DiskSpec;
use stagger_model::Invalid;
use stagger_model::bank::{CacheLayout, Sharing};

use super::common::Consent;

#[derive(Debug, Args)]
pub struct Banks {
    /// A fast device in front of the disks, given as a disk is; may be repeated
    #[arg(long, value_name = "PATH[:SIZE]")]
    pub bank: Vec<DiskSpec>,
    /// The part of it that caches popular footage; the rest is buffer
    #[arg(long, default_value = "50%", value_name = "PERCENT", value_parser = parse_cache_share)]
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
    Add(BankDevice),
    /// Write out what a device holds, and close it
    Rm(BankDevice),
}

#[derive(Debug, Args)]
pub struct BankDevice {
    /// On the node: a directory and a size, or a formatted device
    #[arg(value_name = "PATH[:SIZE]")]
    pub device: String,
    /// The node's URL, if there are several
    #[arg(long, value_name = "URL")]
    pub node: Option<String>,
    #[command(flatten)]
    pub consent: Consent,
}

pub(super) fn parse_cache_share(text: &str) -> Result<f64, Invalid> {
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
