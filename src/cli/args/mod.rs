//! The commands and their flags. The comments here are the text of `--help`.

mod access;
mod analytics;
mod bank;
mod bench;
mod camera;
mod cluster;
mod common;
mod node;
mod plan;
mod retention;
mod stream;
mod viewing;

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use stagger_device_manager::DiskSpec;
use stagger_model::{StreamName, WallTime};

pub use self::access::{Audit, TlsCommand, TokenCommand};
pub use self::analytics::{Analyze, SceneCommand, Search, Tracks, TracksFormat};
pub use self::bank::Bank;
pub use self::bench::Bench;
pub use self::camera::Camera;
pub use self::cluster::{Catalog, Disk, Drain, NodeCommand};
pub use self::common::{Consent, Encryption, EtcdTls, Format, Range, Site, TlsFiles, Wait};
pub use self::node::{Archiving, Disks, Io, Join, Node, Scheduling, StreamDefaults, Webhooks};
pub use self::plan::Plan;
pub use self::retention::{Clock, Hold, Retention};
use self::stream::parse_rendition;
pub use self::stream::{Change, Settings};
pub use self::viewing::{Container, Export, Play, Players, Share, View};
use super::time::parse_past;

/// Cluster storage for surveillance video
#[derive(Debug, Parser)]
#[command(
    name = "stagger",
    version,
    after_help = "\
A flag can also come from a variable (--listen from STAGGER_LISTEN) or from the settings file,
except for consent, a range, and a change to a stream, a hold or a token.
Exit status: 0 done, 1 failed, 2 bad usage, 3 refused by admission."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub site: Site,
}

#[derive(Debug, Subcommand)]
#[expect(clippy::large_enum_variant, reason = "a process has only one")]
pub enum Command {
    /// Run a scheduler, a device manager, a gateway and the analytics in one process
    Serve {
        #[command(flatten)]
        node: Node,
        #[command(flatten)]
        disks: Disks,
        /// Record a built-in camera named demo
        #[arg(long)]
        demo: bool,
        #[command(flatten)]
        archiving: Archiving,
        #[command(flatten)]
        players: Players,
        /// Leave the analytics out, as when another node has them
        #[arg(long)]
        no_analytics: bool,
        #[command(flatten)]
        scheduling: Scheduling,
    },
    /// Run the scheduler, which keeps the catalog and admits streams
    Scheduler {
        #[command(flatten)]
        node: Node,
        #[command(flatten)]
        scheduling: Scheduling,
    },
    /// Run a device manager, which owns disks
    DeviceManager {
        #[command(flatten)]
        node: Node,
        #[command(flatten)]
        join: Join,
        #[command(flatten)]
        disks: Disks,
    },
    /// Run a gateway, which records cameras
    Gateway {
        #[command(flatten)]
        node: Node,
        #[command(flatten)]
        join: Join,
        /// Record a built-in camera named demo
        #[arg(long)]
        demo: bool,
        /// Pass footage on for clients that cannot reach the device managers
        #[arg(long)]
        relay: bool,
        #[command(flatten)]
        archiving: Archiving,
        #[command(flatten)]
        players: Players,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Run the analytics, which find tracks and events
    Analytics {
        #[command(flatten)]
        node: Node,
        #[command(flatten)]
        join: Join,
        #[command(flatten)]
        webhooks: Webhooks,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Find, add, list, change and remove cameras
    #[command(subcommand)]
    Camera(Camera),
    /// Store an MP4, MOV, Matroska or MPEG-TS file as a new stream
    Import {
        name: StreamName,
        file: PathBuf,
        /// When it was filmed, as in "2026-03-01 14:30" [default: now]
        #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = parse_past)]
        at: Option<WallTime>,
        /// The same video at a lower resolution, as in 360p=small.mp4; may be repeated
        #[arg(long, value_name = "LABEL=FILE", value_parser = parse_rendition)]
        rendition: Vec<(String, PathBuf)>,
        #[command(flatten)]
        settings: Settings,
        /// Do not ask, even if the disks are full and the oldest footage is deleted to make room
        #[arg(short, long)]
        yes: bool,
    },
    /// Record MPEG-TS from standard input
    Record {
        name: StreamName,
        #[command(flatten)]
        settings: Settings,
        #[command(flatten)]
        wait: Wait,
    },
    /// Play to standard output, in real time; with no range, a camera plays live
    Play(Play),
    /// Write footage to a file, as fast as idle disks allow
    Export {
        #[command(flatten)]
        args: Export,
        /// Write a signed FILE.manifest.json beside it, for `stagger verify`
        #[arg(long)]
        manifest: bool,
        /// A lower resolution, by its label, such as sub
        #[arg(long, value_name = "LABEL")]
        layer: Option<String>,
    },
    /// Find tracks and events in stored footage
    Analyze(Analyze),
    /// Find tracks or events, and their clips
    Search(Box<Search>),
    /// List all of a stream's tracks
    Tracks(Tracks),
    /// Run a SELECT over the views tracks, segments, events and ground
    Sql {
        select: String,
        #[command(flatten)]
        format: Format,
    },
    /// Show or set a camera's masks, zones, lines and rules, and whether it is analysed live
    #[command(subcommand)]
    Scene(SceneCommand),
    /// Print links that play one range in any player, with no token, until they expire
    Share(Share),
    /// Check an exported file against its signed manifest; with --key, it needs no cluster
    Verify {
        file: PathBuf,
        /// [default: FILE.manifest.json]
        #[arg(value_name = "MANIFEST")]
        manifest_file: Option<PathBuf>,
        /// The evidence key that must have signed it, as `stagger status` shows it [default: the site is asked]
        #[arg(long, value_name = "FINGERPRINT")]
        key: Option<String>,
    },
    /// Keep a range of footage, whatever else happens
    #[command(subcommand)]
    Hold(Hold),
    /// List the streams, or one stream's footage and gaps
    Ls {
        name: Option<StreamName>,
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        format: Format,
    },
    /// Change a stream's name or settings
    Set(Change),
    /// Erase a stream's footage for good, and its camera if it has one
    Rm {
        name: StreamName,
        /// Erase only this layer, such as sub
        #[arg(long, value_name = "LABEL")]
        layer: Option<String>,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
    /// Show the cluster's health, disks and streams
    Status {
        /// Show it again every 2 seconds, until Ctrl-C
        #[arg(long)]
        watch: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Check this machine and every node: io_uring, direct IO, clocks, open files and the network
    Doctor {
        /// Also try direct IO here, before any node has it; may be repeated
        #[arg(long, value_name = "PATH[:SIZE]")]
        disk: Vec<DiskSpec>,
        #[command(flatten)]
        format: Format,
    },
    /// Make, list and revoke tokens
    #[command(subcommand)]
    Token(TokenCommand),
    /// Show who viewed, exported, held, deleted or changed what
    Audit(Audit),
    /// Make certificates, with an authority of the cluster's own
    #[command(subcommand)]
    Tls(TlsCommand),
    /// Put a load of cameras, viewers and exports on the cluster, and report how it held
    Bench(Bench),
    /// Run a scenario in virtual time, on modelled disks
    Simulate {
        /// A TOML file, such as those in examples/scenarios
        scenario: PathBuf,
        /// In place of the file's
        #[arg(long)]
        seed: Option<u64>,
        #[command(flatten)]
        format: Format,
    },
    /// Prepare, measure, check, add, replace and retire disks
    #[command(subcommand)]
    Disk(Disk),
    /// Add and remove the fast devices in front of a node's disks
    #[command(subcommand)]
    Bank(Bank),
    /// Work out the disks, banks, memory and machines that a site needs, and their cost
    Plan(Box<Plan>),
    /// Retire a node
    #[command(subcommand)]
    Node(NodeCommand),
    /// Make the disks equally full, and share the cameras out among the gateways
    Rebalance(Consent),
    /// Make room for the copies that full disks lack, by deleting the oldest footage
    Repair(Consent),
    /// Show or confirm the clock by which footage expires
    #[command(subcommand)]
    Clock(Clock),
    /// Back up, restore, rebuild or move the catalog
    #[command(subcommand)]
    Catalog(Catalog),
    /// Exit with 0 if the node at --url has started, for health checks; it needs no token
    Ready,
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the reference as Markdown, or write it into a directory as man pages
    #[command(hide = true)]
    Reference { directory: Option<PathBuf> },
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_commands_are_consistent() {
        super::Cli::command().debug_assert();
    }

    #[test]
    fn every_flag_has_its_help() {
        let mut commands = vec![super::Cli::command()];
        while let Some(command) = commands.pop() {
            assert!(
                command.get_opts().all(|flag| flag.get_help().is_some()),
                "{command}"
            );
            commands.extend(command.get_subcommands().cloned());
        }
    }
}

pub fn wire(settings: &Settings) -> v1::StreamSettings {
    let (retention, seconds) = (&settings.retention, |time: Option<Duration>| {
        time.map(|time| time.as_secs())
    });
    v1::StreamSettings {
        bytes_per_second: settings.rate.map(|rate| rate.0),
        keep_seconds: seconds(retention.keep),
        keep_bytes: retention.keep_size,
        minimum_seconds: seconds(retention.keep_min),
        archive_after_seconds: seconds(retention.archive_after),
        archives_holds: retention.archive_holds,
        archive_keep_seconds: seconds(retention.archive_keep),
        redundancy: settings.redundancy.map(Into::into),
        scan: settings.scan.map(|scan| scan.to_string()),
    }
}
