//! The flags of `bench`.

use std::time::Duration;

use clap::Args;
use stagger_model::bank::Skew;
use stagger_model::types::units::parse_duration;
use stagger_model::{BytesPerSecond, Redundancy};

use super::common::Format;
use super::viewing::Transport;

#[derive(Debug, Args)]
pub struct Bench {
    /// How many cameras record meanwhile
    #[arg(long, default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u32).range(..=100_000))]
    pub cameras: u32,
    /// Each watches a clip of its own, which is stored first and erased afterwards
    #[arg(long, default_value_t = 10, value_name = "N", value_parser = clap::value_parser!(u32).range(..=100_000))]
    pub viewers: u32,
    /// Have the viewers share so many clips
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub clips: Option<u32>,
    /// 10:90 gives 10% of the clips 90% of the viewers
    #[arg(long, value_name = "X:Y")]
    pub popularity: Option<Skew>,
    /// First run the load until no more viewers get in, so that caches fill
    #[arg(long)]
    pub warm_up: bool,
    /// How many exports run meanwhile
    #[arg(long, default_value_t = 0, value_name = "N", value_parser = clap::value_parser!(u32).range(..=100_000))]
    pub exports: u32,
    /// Of every stream
    #[arg(long, default_value = "4Mbps")]
    pub rate: BytesPerSecond,
    /// Of every stream [default: mirror where there are two disks]
    #[arg(long)]
    pub redundancy: Option<Redundancy>,
    /// How long each viewer watches
    #[arg(long, default_value = "60s", value_name = "TIME", value_parser = parse_duration)]
    pub length: Duration,
    /// How many viewers come each second
    #[arg(long, default_value_t = 10.0, value_name = "N")]
    pub per_second: f64,
    /// How disks push to viewers
    #[arg(long, default_value = "grpc")]
    pub transport: Transport,
    /// Do not ask if its footage would push out older footage
    #[arg(short, long)]
    pub yes: bool,
    #[command(flatten)]
    pub format: Format,
}
