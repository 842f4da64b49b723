//! The commands that change the disks, the nodes and the catalog. The comments here are `--help`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use stagger_device_manager::DiskSpec;
use stagger_model::{DiskId, Invalid, StreamName};

use super::common::{Consent, Encryption, EtcdTls, Format};
use super::viewing::Export;

#[derive(Debug, Subcommand)]
pub enum Disk {
    /// Make an empty disk of a raw device, a file, or a directory with a size
    Format {
        #[arg(value_name = "PATH[:SIZE]")]
        disk: DiskSpec,
        /// Erase whatever it holds
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Make a key for encrypting disks, to give as --disk-key
    Key { file: PathBuf },
    /// Measure a disk thoroughly, and keep that as its profile; its node must be stopped
    Profile {
        #[arg(value_name = "PATH")]
        disk: DiskSpec,
        /// Draw it in this .svg file
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Read all of a disk and report any damage, writing nothing; its node must be stopped
    Check {
        #[arg(value_name = "PATH")]
        disk: DiskSpec,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// List the footage on disks that no node has open, writing nothing; it needs no cluster
    Ls {
        #[arg(value_name = "PATH", required = true)]
        disks: Vec<DiskSpec>,
        /// Show this stream's footage and gaps
        #[arg(long, value_name = "NAME")]
        stream: Option<StreamName>,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Export from such disks, as those pulled out of a dead site
    Export {
        #[command(flatten)]
        args: Export,
        /// All that there are of the stream's disks
        #[arg(value_name = "PATH", required = true)]
        disks: Vec<DiskSpec>,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Give a running node a further disk, which it remembers
    Add {
        /// On the node: a directory and a size, or a formatted device
        #[arg(value_name = "PATH[:SIZE]")]
        disk: String,
        /// The node's URL, if there are several
        #[arg(long, value_name = "URL")]
        node: Option<String>,
        #[command(flatten)]
        consent: Consent,
    },
    /// Put a new disk in the place of one that is dead or failing, on the same node
    Replace {
        /// As `stagger status` shows it
        #[arg(value_parser = disk_id)]
        id: DiskId,
        /// The new one, which may be at the path of a dead one
        #[arg(value_name = "PATH[:SIZE]")]
        disk: String,
        #[command(flatten)]
        consent: Consent,
    },
    /// Move a disk's footage to the others, so that it can be taken out
    Drain {
        #[arg(value_parser = disk_id)]
        id: DiskId,
        #[command(flatten)]
        drain: Drain,
    },
    /// Stop expecting a disk that is drained or gone for good, and rebuild what it held
    Forget {
        #[arg(value_parser = disk_id)]
        id: DiskId,
        #[command(flatten)]
        consent: Consent,
    },
    /// Check all footage on a disk, or on every disk, now and not over the month
    Scrub {
        #[arg(value_parser = disk_id)]
        id: Option<DiskId>,
    },
}

#[derive(Debug, Subcommand)]
pub enum NodeCommand {
    /// Drain all of a node's disks
    Drain {
        /// As `stagger status` shows it
        #[arg(value_name = "URL")]
        node_url: String,
        #[command(flatten)]
        drain: Drain,
    },
    /// Forget a node that is drained or gone for good, and its disks
    Forget {
        #[arg(value_name = "URL")]
        node_url: String,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Debug, Subcommand)]
pub enum Catalog {
    /// Write the catalog of a running cluster to a file, with the audit log
    Backup {
        file: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Make a backup the catalog under --data, or in an empty etcd; the scheduler must be stopped
    Restore {
        file: PathBuf,
        /// The URLs of etcd's members, separated by commas
        #[arg(long, value_name = "URL")]
        etcd: Option<String>,
        #[command(flatten)]
        etcd_tls: EtcdTls,
        /// Set aside the catalog that is under --data
        #[arg(long)]
        force: bool,
    },
    /// Add to the catalog all that the disks and the archive have; it deletes no footage
    Rebuild {
        /// Adopt another cluster's disks, or another archive, even though the catalog is not empty
        #[arg(long)]
        force: bool,
    },
    /// Move the catalog under --data into etcd; its scheduler must be stopped
    Move {
        /// The URLs of etcd's members, separated by commas
        #[arg(long, value_name = "URL")]
        etcd: String,
        #[command(flatten)]
        etcd_tls: EtcdTls,
    },
}

#[derive(Clone, Copy, Debug, Args)]
#[group(skip)]
pub struct Drain {
    /// End a drain, and move the footage back
    #[arg(long)]
    pub cancel: bool,
    #[command(flatten)]
    pub consent: Consent,
}

fn disk_id(text: &str) -> Result<DiskId, Invalid> {
    DiskId::try_from(text.to_owned())
        .map_err(|_| Invalid("`stagger status` shows each disk's id".into()))
}
