//! The flags of the commands that run nodes. The comments here are `--help`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use stagger_archive::Location;
use stagger_device_manager::DiskSpec;
use stagger_model::admission::Policy;
use stagger_model::footage::scan::Density;
use stagger_model::types::units::{parse_duration, parse_size};
use stagger_model::{BytesPerSecond, Redundancy};

use super::bank::Banks;
use super::common::{Encryption, EtcdTls};
use super::retention::Retention;

#[derive(Debug, Args)]
pub struct Node {
    /// The address to serve on
    #[arg(long, default_value = "127.0.0.1:7400", value_name = "ADDR")]
    pub listen: String,
    /// The address that others should use [default: --listen]
    #[arg(long, value_name = "ADDR")]
    pub advertise: Option<String>,
    /// Nodes of one failure domain do not back each other up [default: each node is its own]
    #[arg(long, value_name = "NAME")]
    pub domain: Option<String>,
    /// What to log: error, warn, info or debug
    #[arg(long, default_value = "info", value_name = "LEVEL")]
    pub log: tracing::Level,
    /// Log a JSON object on each line
    #[arg(long)]
    pub log_json: bool,
}

#[derive(Debug, Args)]
pub struct Archiving {
    /// Where the archive is: s3://BUCKET/PREFIX, with keys in AWS_ variables, or a directory
    #[arg(long, value_name = "PLACE")]
    pub archive: Option<Location>,
}

#[derive(Debug, Args)]
pub struct Join {
    /// The scheduler's URL, or several separated by commas
    #[arg(long, value_name = "URL")]
    pub join: String,
}

#[derive(Debug, Args)]
pub struct Disks {
    /// A directory and a size, as in /srv/video:500GiB, or a formatted device; may be repeated
    #[arg(long, value_name = "PATH[:SIZE]")]
    pub disk: Vec<DiskSpec>,
    /// How to do IO
    #[arg(long, default_value = "auto")]
    pub io: Io,
    /// The memory that admitted streams may hold [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,
    /// The rate that they may have in each direction [default: 90% of the fastest link]
    #[arg(long, value_name = "RATE")]
    pub network: Option<BytesPerSecond>,
    /// What the disks and the bank can move together, if a controller limits that [default: no limit]
    #[arg(long, value_name = "RATE")]
    pub bus: Option<BytesPerSecond>,
    #[command(flatten)]
    pub banks: Banks,
    #[command(flatten)]
    pub encryption: Encryption,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Io {
    /// io_uring where it is allowed, else threads
    Auto,
    Threads,
}

#[derive(Debug, Args)]
pub struct Scheduling {
    /// conservative guarantees every deadline; peak and mean admit more, and may miss some
    #[arg(long, default_value = "conservative", value_name = "POLICY")]
    pub admission: Policy,
    /// Keep the catalog in etcd, whose members' URLs these are, so that schedulers can stand by
    #[arg(long, value_name = "URL")]
    pub etcd: Option<String>,
    #[command(flatten)]
    pub etcd_tls: EtcdTls,
    #[command(flatten)]
    pub recovery: Recovery,
    /// How long a disk may be away before its footage is rebuilt on the others
    #[arg(long, default_value = "10m", value_name = "TIME", value_parser = parse_duration)]
    pub rebuild_after: Duration,
    /// How long the audit log keeps an entry
    #[arg(long, default_value = "730d", value_name = "TIME", value_parser = parse_duration)]
    pub audit_keep: Duration,
    #[command(flatten)]
    pub webhooks: Webhooks,
    /// How long a fault must last before a webhook hears of it [default: each alert has its own]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub alert_after: Option<Duration>,
    #[command(flatten)]
    pub new_streams: StreamDefaults,
}

#[derive(Debug, Args)]
#[group(skip)]
#[command(next_help_heading = "For new cameras and feeds that are given nothing else")]
pub struct StreamDefaults {
    #[command(flatten)]
    pub retention: Retention,
    /// none, mirror, or D+P for D fragments of data and P of parity [default: mirror where there are two disks]
    #[arg(long)]
    pub redundancy: Option<Redundancy>,
    /// How many layers of key frames to store for fast scan: none, some, all, or auto [default: auto]
    #[arg(long, value_name = "LEVELS")]
    pub scan: Option<Density>,
}

#[derive(Debug, Args)]
#[group(skip)]
pub struct Recovery {
    /// Where to keep the key to the catalog's copies on the disks [default: catalog.key under --data]
    #[arg(long, value_name = "FILE")]
    pub catalog_key: Option<PathBuf>,
    /// If the catalog is lost, also look for its copies at this device manager; may be repeated
    #[arg(long, value_name = "URL")]
    pub recover_from: Vec<String>,
    /// If the catalog is lost and so is its newest copy, take an older one, or else start anew
    #[arg(long)]
    pub recover_anyway: bool,
}

#[derive(Clone, Debug, Args)]
pub struct Webhooks {
    /// Send alerts and events here, as signed JSON; may be repeated
    #[arg(long, value_name = "URL", requires = "webhook_secret")]
    pub webhook: Vec<String>,
    /// What signs them: whsec_ and base64, or any text of 16 characters or more
    #[arg(long, value_name = "SECRET")]
    pub webhook_secret: Option<String>,
}
