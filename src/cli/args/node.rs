//! The flags of the commands that run nodes.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use stagger_archive::Location;
use stagger_device_manager::DiskSpec;
use stagger_model::admission::AdmissionPolicy;
use stagger_model::footage::scan::Density;
use stagger_model::types::units::{parse_duration, parse_size};
use stagger_model::{BytesPerSecond, Redundancy};

use super::bank::Banks;
use super::common::{Encryption, EtcdTls};
use super::retention::Retention;

/// The flags that every node has.
#[derive(Debug, Args)]
pub struct Node {
    /// Address and port to listen on, as in 0.0.0.0:7400 for every interface
    #[arg(long, default_value = "127.0.0.1:7400", value_name = "ADDR")]
    pub listen: String,
    /// Address and port at which other nodes and clients reach this node [default: --listen]
    #[arg(long, value_name = "ADDR")]
    pub advertise: Option<String>,
    /// Name of this node's failure domain, such as its rack; copies of footage are kept in
    /// different domains where possible [default: each node is its own domain]
    #[arg(long, value_name = "NAME")]
    pub domain: Option<String>,
    /// Log level: error, warn, info or debug
    #[arg(long, default_value = "info", value_name = "LEVEL")]
    pub log: tracing::Level,
    /// Write the log as JSON, one object per line
    #[arg(long)]
    pub log_json: bool,
}

/// The flag that gives a gateway an archive.
#[derive(Debug, Args)]
pub struct Archiving {
    /// Location of the archive: a directory, or s3://BUCKET/PREFIX with credentials in the AWS_*
    /// environment variables
    #[arg(long, value_name = "PLACE")]
    pub archive: Option<Location>,
}

/// The flag by which a node finds the cluster.
#[derive(Debug, Args)]
pub struct Join {
    /// URL of the scheduler to join, or several separated by commas
    #[arg(long, value_name = "URL")]
    pub join: String,
}

/// The flags of a device manager.
#[derive(Debug, Args)]
pub struct Disks {
    /// Disk to store footage on: a directory and a size, as in /srv/video:500GiB, or a formatted
    /// device; may be repeated
    #[arg(long, value_name = "PATH[:SIZE]")]
    pub disk: Vec<DiskSpec>,
    /// How disks are read and written: auto uses io_uring where it is allowed, and threads
    /// elsewhere
    #[arg(long, default_value = "auto")]
    pub io: Io,
    /// Memory that admitted streams may use on this node, as in 8GiB [default: half of the
    /// machine's memory]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,
    /// Network bandwidth that admitted streams may use in each direction, as in 900Mbps [default:
    /// 90% of the fastest link]
    #[arg(long, value_name = "RATE")]
    pub network: Option<BytesPerSecond>,
    /// Combined bandwidth of the disks and the bank, if a controller limits it, as in 6Gbps
    /// [default: no limit]
    #[arg(long, value_name = "RATE")]
    pub bus: Option<BytesPerSecond>,
    #[command(flatten)]
    pub banks: Banks,
    #[command(flatten)]
    pub encryption: Encryption,
}

/// The ways of reading and writing disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Io {
    /// Use io_uring where it is allowed, and threads elsewhere
    Auto,
    /// Always use threads
    Threads,
}

/// The flags of a scheduler.
#[derive(Debug, Args)]
pub struct Scheduling {
    /// Admission policy: conservative guarantees every deadline; peak and mean admit more streams,
    /// but may miss deadlines
    #[arg(long, default_value = "conservative", value_name = "POLICY")]
    pub admission: AdmissionPolicy,
    /// Keep the catalog in etcd, which allows standby schedulers; give the URLs of its members,
    /// separated by commas
    #[arg(long, value_name = "URL")]
    pub etcd: Option<String>,
    #[command(flatten)]
    pub etcd_tls: EtcdTls,
    #[command(flatten)]
    pub recovery: Recovery,
    /// How long a disk may be offline before its footage is rebuilt on the other disks
    #[arg(long, default_value = "10m", value_name = "TIME", value_parser = parse_duration)]
    pub rebuild_after: Duration,
    /// How long the audit log keeps an entry
    #[arg(long, default_value = "730d", value_name = "TIME", value_parser = parse_duration)]
    pub audit_keep: Duration,
    #[command(flatten)]
    pub webhooks: Webhooks,
    /// How long a fault must last before its alert is sent to the webhooks, as in 5m [default:
    /// depends on the alert]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub alert_after: Option<Duration>,
    #[command(flatten)]
    pub new_streams: StreamDefaults,
}

/// The settings that a scheduler gives to new cameras and feeds.
#[derive(Debug, Args)]
#[group(skip)]
#[command(next_help_heading = "Defaults for new cameras and feeds")]
pub struct StreamDefaults {
    #[command(flatten)]
    pub retention: Retention,
    /// Protection against the loss of a disk: none, mirror, or D+P for D data and P parity
    /// fragments, as in 4+2 [default: mirror, if there are at least two disks]
    #[arg(long)]
    pub redundancy: Option<Redundancy>,
    /// Key-frame layers to store for fast forward and rewind: none, some, all, or auto to follow
    /// how much the stream is scanned [default: auto]
    #[arg(long, value_name = "LEVELS")]
    pub scan: Option<Density>,
}

/// The flags for recovering a lost catalog from its copies on the disks.
#[derive(Debug, Args)]
#[group(skip)]
pub struct Recovery {
    /// File for the key that encrypts the catalog's copies on the disks [default: catalog.key under
    /// --data]
    #[arg(long, value_name = "FILE")]
    pub catalog_key: Option<PathBuf>,
    /// URL of a further device manager to search for copies of the catalog, if the catalog is lost;
    /// may be repeated
    #[arg(long, value_name = "URL")]
    pub recover_from: Vec<String>,
    /// If the catalog and its newest copy are both lost, start from an older copy, or else with an
    /// empty catalog
    #[arg(long)]
    pub recover_anyway: bool,
}

/// The flags for webhooks, which schedulers and the analytics share.
#[derive(Clone, Debug, Args)]
pub struct Webhooks {
    /// URL to post alerts and events to, as signed JSON; may be repeated
    #[arg(long, value_name = "URL", requires = "webhook_secret")]
    pub webhook: Vec<String>,
    /// Secret that signs webhook requests: whsec_ followed by base64, or any text of at least 16
    /// characters
    #[arg(long, value_name = "SECRET")]
    pub webhook_secret: Option<String>,
}
