//! The flags for tokens, the audit log, TLS and encrypted disks. The comments here are `--help`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use stagger_model::types::access::Role;
use stagger_model::types::units::parse_duration;
use stagger_model::{StreamName, WallTime};

use super::common::Format;
use crate::cli::time::{parse_future, parse_moment};

#[derive(Debug, Subcommand)]
pub enum TokenCommand {
    /// Make a token and print it; it cannot be shown again
    Add {
        /// Who or what it is for, as the audit log will say
        name: String,
        /// What it may do
        #[arg(long, ignore_case = true, value_parser = PossibleValuesParser::new(Role::ALL.map(Role::word)).try_map(|word| word.parse::<Role>()))]
        role: Role,
        /// Limit it to this stream; may be repeated [default: all]
        #[arg(long, value_name = "NAME")]
        stream: Vec<StreamName>,
        /// When it ends by itself: a time, or so long from now, as in 90d [default: never]
        #[arg(long, value_name = "T", value_parser = parse_future)]
        expires: Option<WallTime>,
    },
    /// List the tokens
    Ls(Format),
    /// End a token, its links, and all that is running with it
    #[command(alias = "rm")]
    Revoke {
        name: String,
        /// Even if running nodes use it
        #[arg(long)]
        force: bool,
    },
    /// Make an admin's token when all are lost, in the catalog itself; the schedulers must be stopped
    Recover {
        /// The URLs of etcd's members, separated by commas
        #[arg(long, value_name = "URL")]
        etcd: Option<String>,
        #[command(flatten)]
        etcd_tls: EtcdTls,
        /// With no node's token either: revoke those too, and give up the cameras' passwords
        #[arg(long)]
        force: bool,
    },
}

#[derive(Debug, Args)]
pub struct Audit {
    /// Only what was done to this stream
    pub name: Option<StreamName>,
    /// Only what the token of this name did
    #[arg(long, value_name = "NAME")]
    pub who: Option<String>,
    /// Only what was done since then, as in -7d or "2026-03-01 14:30"
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = parse_moment)]
    pub from: Option<WallTime>,
    /// Only what was done before then
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = parse_moment)]
    pub to: Option<WallTime>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Debug, Subcommand)]
pub enum TlsCommand {
    /// Make or renew a node's certificate; the authority is made on first use
    Issue {
        /// The names and addresses by which the node is reached. Loopback is always included, and
        /// without --out, this machine's name
        #[arg(value_name = "HOST")]
        hosts: Vec<String>,
        /// Where to write ca.pem, cert.pem and key.pem [default: tls under --data, where a node finds them]
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
        /// Where the authority is kept [default: authority under --data]
        #[arg(long, value_name = "DIR")]
        authority: Option<PathBuf>,
        /// How long it is good for; Apple's devices accept no more than the default
        #[arg(long, default_value = "820d", value_name = "TIME", value_parser = parse_duration)]
        lasts: Duration,
    },
}
