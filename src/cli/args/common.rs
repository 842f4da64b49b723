//! Flags that several groups of commands share.

use std::path::PathBuf;

use clap::Args;
use stagger_device_manager::DiskKey;
use stagger_presentation_client::Position;

use crate::cli::time::parse_position;
use crate::cli::{Usage, text};

#[derive(Debug, Args)]
#[command(next_help_heading = "Finding the cluster")]
pub struct Site {
    /// Schedulers or gateways, separated by commas; beyond loopback or with any TLS files, https:// is implied
    #[arg(long, global = true, default_value = "127.0.0.1:7400")]
    pub url: String,
    /// The token [default: the one in admin.token or node.token under --data]
    #[arg(long, global = true)]
    pub token: Option<String>,
    /// A node's own directory [default: ~/.local/share/stagger]
    #[arg(long, global = true, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// A TOML file of settings, with the names of flags as its keys
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Allow connections without TLS, beyond loopback too; tokens and video then cross the network in the clear
    #[arg(long, global = true)]
    pub plaintext: bool,
    #[command(flatten)]
    pub tls: TlsFiles,
}

#[derive(Debug, Args)]
pub struct TlsFiles {
    /// The authority that nodes' certificates are from [default: tls/ca.pem under --data, or else the system's]
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// A node's certificate, with its chain [default: tls/cert.pem under --data]
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// Its key [default: tls/key.pem under --data]
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub struct EtcdTls {
    /// The authority of etcd's certificates, for URLs with https:// [default: --tls-ca]
    #[arg(long, value_name = "FILE")]
    pub etcd_ca: Option<PathBuf>,
    /// The certificate to show etcd [default: --tls-cert]
    #[arg(long, value_name = "FILE", requires = "etcd_key")]
    pub etcd_cert: Option<PathBuf>,
    /// Its key [default: --tls-key]
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    pub etcd_key: Option<PathBuf>,
}

#[derive(Clone, Debug, Args)]
pub struct Encryption {
    /// The key that encrypts new disks and banks, the archive and the analytics' data, and opens them; `stagger disk key` makes one
    #[arg(long, value_name = "FILE")]
    pub disk_key: Option<PathBuf>,
}

impl Encryption {
    pub fn read(&self) -> Result<Option<DiskKey>, Usage> {
        let read = |path: &PathBuf| {
            text::read(path)?
                .parse()
                .map_err(|why| Usage(format!("{}: {why}", path.display())))
        };
        self.disk_key.as_ref().map(read).transpose()
    }
}

#[derive(Clone, Copy, Debug, Default, Args)]
pub struct Range {
    /// 2026-03-01T14:30:00Z, a local time (2026-03-01 14:30), a time ago (-10m), or an offset
    /// from the start (+90s)
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = parse_position)]
    pub from: Option<Position>,
    /// In the same forms
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = parse_position)]
    pub to: Option<Position>,
}

#[derive(Clone, Copy, Debug, Args)]
pub struct Format {
    /// Print JSON, not a table
    #[arg(long)]
    pub json: bool,
}

#[derive(Clone, Copy, Debug, Args)]
pub struct Wait {
    /// If there is no room, queue for a place
    #[arg(long)]
    pub wait: bool,
}

#[derive(Clone, Copy, Debug, Args)]
pub struct Consent {
    /// Only show what would be done
    #[arg(long, conflicts_with = "yes")]
    pub preview: bool,
    /// Do not ask first
    #[arg(short, long)]
    pub yes: bool,
}
