//! The commands for tokens, the audit log and certificates.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use stagger_model::types::access::Role;
use stagger_model::types::units::parse_duration;
use stagger_model::{StreamName, WallTime};

use super::common::{EtcdTls, Format};
use crate::cli::time::{parse_future, parse_wall_time};

/// The subcommands of `token`.
#[derive(Debug, Subcommand)]
pub enum TokenCommand {
    /// Create a token and print it; it cannot be shown again
    Add {
        /// Name of the person or program that will use the token, as the audit log will show it
        name: String,
        /// Role of the token, which decides what it may do
        #[arg(long, ignore_case = true, value_parser = PossibleValuesParser::new(Role::ALL.map(Role::as_str)).try_map(|word| word.parse::<Role>()))]
        role: Role,
        /// Limit the token to this stream; may be repeated [default: all streams]
        #[arg(long, value_name = "NAME")]
        stream: Vec<StreamName>,
        /// When the token expires: a time, or a duration from now, as in 90d [default: never]
        #[arg(long, value_name = "T", value_parser = parse_future)]
        expires: Option<WallTime>,
    },
    /// List the tokens
    Ls(Format),
    /// Revoke a token, which also ends its share links and all that is running with it
    #[command(alias = "rm")]
    Revoke {
        /// Name of the token to revoke
        name: String,
        /// Revoke the token even if running nodes use it
        #[arg(long)]
        force: bool,
    },
    /// Create a new admin token directly in the catalog, when all admin tokens are lost; the
    /// schedulers must be stopped
    Recover {
        /// URLs of the etcd members, separated by commas, if the catalog is in etcd
        #[arg(long, value_name = "URL")]
        etcd: Option<String>,
        #[command(flatten)]
        etcd_tls: EtcdTls,
        /// Recover even without a node's token; this revokes all admin and node tokens, and
        /// discards the cameras' passwords
        #[arg(long)]
        force: bool,
    },
}

/// The flags of `audit`.
#[derive(Debug, Args)]
pub struct Audit {
    /// Show only the entries about this stream
    pub name: Option<StreamName>,
    /// Show only the actions of the token with this name
    #[arg(long, value_name = "NAME")]
    pub who: Option<String>,
    /// Show only the entries from this time on, as in -7d or "2026-03-01 14:30"
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = parse_wall_time)]
    pub from: Option<WallTime>,
    /// Show only the entries before this time, written like --from
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = parse_wall_time)]
    pub to: Option<WallTime>,
    #[command(flatten)]
    pub format: Format,
}

/// The subcommands of `tls`.
#[derive(Debug, Subcommand)]
pub enum TlsCommand {
    /// Issue or renew a node's certificate; the certificate authority is created on first use
    Issue {
        /// Host names and IP addresses at which the node is reached; loopback is always included,
        /// and so is this machine's name unless --out is given
        #[arg(value_name = "HOST")]
        hosts: Vec<String>,
        /// Directory to write ca.pem, cert.pem and key.pem into [default: tls under --data, where a
        /// node finds them]
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
        /// Directory of the certificate authority [default: authority under --data]
        #[arg(long, value_name = "DIR")]
        authority: Option<PathBuf>,
        /// How long the certificate is valid; Apple devices reject one that is valid for much
        /// longer than the default
        #[arg(long, default_value = "820d", value_name = "TIME", value_parser = parse_duration)]
        lasts: Duration,
    },
}
