//! The flags of `bench`.

use std::time::Duration;

use clap::Args;
use stagger_model::bank::Skew;
use stagger_model::types::units::parse_duration;
use stagger_model::{BytesPerSecond, Redundancy};

use super::common::Format;
use super::viewing::Transport;

/// The flags of `bench`.
#[derive(Debug, Args)]
pub struct Bench {
    /// Number of cameras that record during the test
    #[arg(long, default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u32).range(..=100_000))]
    pub cameras: u32,
    /// Number of viewers; each watches its own clip, which is stored before the test and erased
    /// afterwards
    #[arg(long, default_value_t = 10, value_name = "N", value_parser = clap::value_parser!(u32).range(..=100_000))]
    pub viewers: u32,
    /// Number of clips that the viewers share [default: one for each viewer]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub clips: Option<u32>,
    /// How unevenly viewers choose clips: 10:90 means that 10% of the clips get 90% of the viewers
    /// [default: evenly]
    #[arg(long, value_name = "X:Y")]
    pub popularity: Option<Skew>,
    /// Fill the caches before measuring, by repeating the load until no more viewers are admitted
    #[arg(long)]
    pub warm_up: bool,
    /// Number of exports in progress during the test
    #[arg(long, default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u32).range(..=100_000))]
    pub exports: u32,
    /// Bit rate of each stream
    #[arg(long, default_value = "4Mbps")]
    pub rate: BytesPerSecond,
    /// Redundancy of each stream: none, mirror, or D+P for D data and P parity fragments, as in 4+2
    /// [default: mirror, if there are at least two disks]
    #[arg(long)]
    pub redundancy: Option<Redundancy>,
    /// How long each viewer watches, from 1s to 1h
    #[arg(long, default_value = "60s", value_name = "TIME", value_parser = parse_duration)]
    pub length: Duration,
    /// Number of viewers that start each second
    #[arg(long, default_value_t = 10.0, value_name = "N")]
    pub per_second: f64,
    /// Protocol over which the device managers send footage to viewers
    #[arg(long, default_value = "grpc")]
    pub transport: Transport,
    /// Do not ask for confirmation, even if older footage is deleted to make room for the test
    #[arg(short, long)]
    pub yes: bool,
    #[command(flatten)]
    pub format: Format,
}
