//! The commands that manage disks, nodes and the catalog.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use stagger_device_manager::DiskSpec;
use stagger_model::{DiskId, Invalid, StreamName};

use super::common::{Consent, Encryption, EtcdTls, Format};
use super::viewing::Export;

/// The subcommands of `disk`.
#[derive(Debug, Subcommand)]
pub enum Disk {
    /// Format a raw device, a file or a directory as an empty disk
    Format {
        /// Raw device or file to format, or a directory and a size, as in /srv/video:500GiB
        #[arg(value_name = "PATH[:SIZE]")]
        disk: DiskSpec,
        /// Format the disk even if it is not blank, erasing whatever it holds
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Create a key file for encrypting disks, for use with --disk-key
    Key {
        /// File to write the key to; it must not exist yet
        file: PathBuf,
    },
    /// Measure a disk's speed thoroughly, and save the result as its profile; its node must be
    /// stopped
    Profile {
        /// Disk to measure
        #[arg(value_name = "PATH")]
        disk: DiskSpec,
        /// Also plot the profile in this .svg file
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Read a whole disk and report any damage, without writing to it; its node must be stopped
    Check {
        /// Disk to check
        #[arg(value_name = "PATH")]
        disk: DiskSpec,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// List the footage on disks that no node is using, without writing to them; no cluster is
    /// needed
    Ls {
        /// Disks to read
        #[arg(value_name = "PATH", required = true)]
        disks: Vec<DiskSpec>,
        /// List this stream's footage and gaps, instead of a summary of every stream
        #[arg(long, value_name = "NAME")]
        stream: Option<StreamName>,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Export footage from disks that no node is using, such as disks rescued from a failed site;
    /// no cluster is needed
    Export {
        #[command(flatten)]
        args: Export,
        /// Disks to read; give every disk that you have with footage of the stream
        #[arg(value_name = "PATH", required = true)]
        disks: Vec<DiskSpec>,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Add a disk to a running node; the node remembers it across restarts
    Add {
        /// New disk, as a path on the node: a directory and a size, as in /srv/video:500GiB, or a
        /// formatted device
        #[arg(value_name = "PATH[:SIZE]")]
        disk: String,
        /// URL of the node to add the disk to; needed only if there are several
        #[arg(long, value_name = "URL")]
        node: Option<String>,
        #[command(flatten)]
        consent: Consent,
    },
    /// Replace a failed or failing disk with a new one on the same node
    Replace {
        /// ID of the disk to replace, as `stagger status` shows it
        #[arg(value_parser = parse_disk_id)]
        id: DiskId,
        /// New disk, as a path on the node; it may have the path of the failed disk
        #[arg(value_name = "PATH[:SIZE]")]
        disk: String,
        #[command(flatten)]
        consent: Consent,
    },
    /// Move a disk's footage to the other disks, so that it can be removed
    Drain {
        /// ID of the disk to drain, as `stagger status` shows it
        #[arg(value_parser = parse_disk_id)]
        id: DiskId,
        #[command(flatten)]
        drain: Drain,
    },
    /// Remove a drained or permanently lost disk from the cluster, and rebuild what it held on the
    /// other disks
    Forget {
        /// ID of the disk to forget, as `stagger status` shows it
        #[arg(value_parser = parse_disk_id)]
        id: DiskId,
        #[command(flatten)]
        consent: Consent,
    },
    /// Check all footage on a disk for damage now, instead of gradually over the month
    Scrub {
        /// ID of the disk to scrub, as `stagger status` shows it [default: every disk]
        #[arg(value_parser = parse_disk_id)]
        id: Option<DiskId>,
    },
}

/// The subcommands of `node`.
#[derive(Debug, Subcommand)]
pub enum NodeCommand {
    /// Move the footage on all of a node's disks to other nodes, so that the node can be removed
    Drain {
        /// URL of the node to drain, as `stagger status` shows it
        #[arg(value_name = "URL")]
        node_url: String,
        #[command(flatten)]
        drain: Drain,
    },
    /// Remove a drained or permanently lost node, and its disks, from the cluster
    Forget {
        /// URL of the node to forget, as `stagger status` shows it
        #[arg(value_name = "URL")]
        node_url: String,
        #[command(flatten)]
        consent: Consent,
    },
}

/// The subcommands of `catalog`.
#[derive(Debug, Subcommand)]
pub enum Catalog {
    /// Back up the catalog of a running cluster to a file, including the audit log
    Backup {
        /// File to write the backup to
        file: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Restore the catalog from a backup, under --data or into an empty etcd; the scheduler must be
    /// stopped
    Restore {
        /// Backup to restore, made by `stagger catalog backup`
        file: PathBuf,
        /// URLs of the etcd members, separated by commas, to restore into etcd
        #[arg(long, value_name = "URL")]
        etcd: Option<String>,
        #[command(flatten)]
        etcd_tls: EtcdTls,
        /// Restore even if there is a catalog under --data; the old catalog is kept under another
        /// name
        #[arg(long)]
        force: bool,
    },
    /// Rebuild the catalog by adding all that is found on the disks and in the archive; no footage
    /// is deleted
    Rebuild {
        /// Adopt another cluster's disks or archive, even though the catalog is not empty
        #[arg(long)]
        force: bool,
    },
    /// Move the catalog from --data into etcd; the scheduler must be stopped
    Move {
        /// URLs of the etcd members, separated by commas
        #[arg(long, value_name = "URL")]
        etcd: String,
        #[command(flatten)]
        etcd_tls: EtcdTls,
    },
}

/// The flags of `disk drain` and `node drain`.
#[derive(Clone, Copy, Debug, Args)]
#[group(skip)]
pub struct Drain {
    /// Cancel the drain, and move the footage back
    #[arg(long)]
    pub cancel: bool,
    #[command(flatten)]
    pub consent: Consent,
}

fn parse_disk_id(text: &str) -> Result<DiskId, Invalid> {
    DiskId::try_from(text.to_owned())
        .map_err(|_| Invalid("`stagger status` shows each disk's id".into()))
}
