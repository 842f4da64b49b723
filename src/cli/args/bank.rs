//! The flags and commands for a node's bank.

use clap::{Args, Subcommand};
use stagger_device_manager::DiskSpec;
use stagger_model::Invalid;
use stagger_model::bank::{BankSharing, CacheLayout};

use super::common::Consent;

/// The flags that give a device manager a bank.
#[derive(Debug, Args)]
pub struct Banks {
    /// Fast device, such as NVMe, that buffers and caches this node's disks, written like --disk;
    /// may be repeated
    #[arg(long, value_name = "PATH[:SIZE]")]
    pub bank: Vec<DiskSpec>,
    /// Share of each bank device that caches popular footage, from 0% to 95%; the rest is buffer
    #[arg(long, default_value = "50%", value_name = "PERCENT", value_parser = parse_cache_share)]
    pub bank_cache: f64,
    /// How the cache is laid out over the bank devices: striped holds the most footage, and
    /// replicated keeps a copy on every device
    #[arg(long, default_value = "striped", value_name = "HOW")]
    pub bank_layout: CacheLayout,
    /// How bank devices are assigned to disks: with integrated, all devices serve all disks; with
    /// partitioned, they are dealt out to the disks in order
    #[arg(long, default_value = "integrated", value_name = "HOW")]
    pub bank_sharing: BankSharing,
    /// Slow each bank device down to the speed of the G3 MEMS device of the research papers, for
    /// experiments
    #[arg(long)]
    pub bank_as_mems: bool,
}

/// The subcommands of `bank`.
#[derive(Debug, Subcommand)]
pub enum Bank {
    /// Add a device to a running node's bank; the node remembers it across restarts
    Add(BankDevice),
    /// Remove a device from a running node's bank, after writing its buffered footage to the disks
    Rm(BankDevice),
}

/// The flags of `bank add` and `bank rm`.
#[derive(Debug, Args)]
pub struct BankDevice {
    /// Bank device, as a path on the node: a directory and a size, or a formatted device
    #[arg(value_name = "PATH[:SIZE]")]
    pub device: String,
    /// URL of the node whose bank to change; needed only if there are several
    #[arg(long, value_name = "URL")]
    pub node: Option<String>,
    #[command(flatten)]
    pub consent: Consent,
}

/// Parses a percentage such as `50%` into a fraction from 0 to 0.95. Only `0` needs no sign.
pub(super) fn parse_cache_share(text: &str) -> Result<f64, Invalid> {
    let number = text
        .trim()
        .strip_suffix('%')
        .or((text == "0").then_some(text));
    match number.and_then(|number| number.trim().parse::<f64>().ok()) {
        Some(percent) if (0.0..=95.0).contains(&percent) => Ok(percent / 100.0),
        _ => Err(Invalid("give from 0% to 95%, with the sign".into())),
    }
}
