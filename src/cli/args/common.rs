//! Flags that several groups of commands share.

use std::path::PathBuf;

use clap::Args;
use stagger_device_manager::DiskKey;
use stagger_presentation_client::Position;

use crate::cli::time::parse_position;
use crate::cli::{Usage, text};

/// The global flags, which say where the cluster is and how to authenticate to it.
#[derive(Debug, Args)]
#[command(next_help_heading = "Finding the cluster")]
pub struct Site {
    /// Address of a scheduler or gateway, or several separated by commas; https:// is implied
    /// unless the address is loopback and there are no TLS files
    #[arg(long, global = true, default_value = "127.0.0.1:7400")]
    pub url: String,
    /// Access token to authenticate with [default: the token in admin.token or node.token under
    /// --data]
    #[arg(long, global = true)]
    pub token: Option<String>,
    /// Data directory, where a node keeps its state, token and TLS files [default:
    /// ~/.local/share/stagger]
    #[arg(long, global = true, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// TOML file of settings, whose keys are the names of flags
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Allow connections without TLS, even to other machines; tokens and video then cross the
    /// network unencrypted
    #[arg(long, global = true)]
    pub plaintext: bool,
    #[command(flatten)]
    pub tls: TlsArgs,
}

/// The files for TLS between nodes and clients.
#[derive(Debug, Args)]
pub struct TlsArgs {
    /// Certificate of the authority that signed the nodes' certificates [default: tls/ca.pem under
    /// --data, or else the system's authorities]
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// This node's TLS certificate, with its chain [default: tls/cert.pem under --data]
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// Private key of this node's TLS certificate [default: tls/key.pem under --data]
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
}

/// The files for TLS between a scheduler and etcd.
#[derive(Debug, Args)]
pub struct EtcdTls {
    /// Certificate of the authority that signed etcd's certificates, for https:// URLs [default:
    /// --tls-ca]
    #[arg(long, value_name = "FILE")]
    pub etcd_ca: Option<PathBuf>,
    /// Client certificate to present to etcd [default: --tls-cert]
    #[arg(long, value_name = "FILE", requires = "etcd_key")]
    pub etcd_cert: Option<PathBuf>,
    /// Private key of the client certificate for etcd [default: --tls-key]
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    pub etcd_key: Option<PathBuf>,
}

/// The flag for encryption at rest.
#[derive(Clone, Debug, Args)]
pub struct Encryption {
    /// Key file for encryption at rest: it encrypts new disks and banks, the archive and the
    /// analytics' data, and unlocks existing ones; create one with `stagger disk key`
    #[arg(long, value_name = "FILE")]
    pub disk_key: Option<PathBuf>,
}

impl Encryption {
    /// Reads the key from its file, if one was given.
    pub fn read(&self) -> Result<Option<DiskKey>, Usage> {
        let Some(path) = &self.disk_key else {
            return Ok(None);
        };
        let key = text::read(path)?.parse();
        key.map(Some).map_err(|why| Usage::in_file(path, why))
    }
}

/// A range of time within a stream. Either end may be open.
#[derive(Clone, Copy, Debug, Default, Args)]
pub struct Range {
    /// Start of the time range: a UTC time (2026-03-01T14:30:00Z), a local time ("2026-03-01
    /// 14:30"), a time ago (-10m), or an offset from the stream's start (+90s)
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = parse_position)]
    pub from: Option<Position>,
    /// End of the time range, written like --from
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = parse_position)]
    pub to: Option<Position>,
}

/// Which of the streams to list.
#[derive(Clone, Debug, Default, Args)]
pub struct Page {
    /// List only the streams whose names start with this
    #[arg(long, value_name = "TEXT")]
    pub prefix: Option<String>,
    /// List only the streams that have a problem
    #[arg(long)]
    pub problems: bool,
    /// List at most this many streams, which is much faster on a large site
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub page_size: Option<u32>,
    /// Begin with the stream of this name, or else with the next in order of name
    #[arg(long, value_name = "NAME")]
    pub page: Option<String>,
}

impl Page {
    /// Whether the list may be empty although there are streams.
    pub fn is_selective(&self) -> bool {
        self.problems || self.prefix.is_some() || self.page.is_some()
    }
}

/// The choice between output for people and for scripts.
#[derive(Clone, Copy, Debug, Args)]
pub struct Format {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

/// What to do when admission refuses a stream.
#[derive(Clone, Copy, Debug, Args)]
pub struct Wait {
    /// If the cluster has no capacity for the stream, wait in a queue instead of failing
    #[arg(long)]
    pub wait: bool,
}

/// The flags of a change that is shown before it is made.
#[derive(Clone, Copy, Debug, Args)]
pub struct Consent {
    /// Show what would be done, and change nothing
    #[arg(long, conflicts_with = "yes")]
    pub preview: bool,
    /// Do not ask for confirmation
    #[arg(short, long)]
    pub yes: bool,
}
