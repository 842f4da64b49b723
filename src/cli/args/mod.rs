//! The commands and their flags, with one file for each group and the shared flags in `common`.
//!
//! The doc comments on commands, flags and values are the text of `--help`, of the man pages and of
//! the reference, so they are written for operators. Keep each to one paragraph: a second one
//! changes the layout of `--help`.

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
pub use self::common::{Consent, Encryption, EtcdTls, Format, Page, Range, Site, TlsArgs, Wait};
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
except for --yes, --force, --preview, --cancel, a time range, and a change to a stream, hold or token.
Exit status: 0 done, 1 failed, 2 bad usage, 3 refused by admission control."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub site: Site,
}

/// A command with its flags.
#[derive(Debug, Subcommand)]
#[expect(clippy::large_enum_variant, reason = "a process has only one")]
pub enum Command {
    /// Run a complete site in one process: scheduler, device manager, gateway and analytics
    Serve {
        #[command(flatten)]
        node: Node,
        #[command(flatten)]
        disks: Disks,
        /// Record a built-in test camera named demo
        #[arg(long)]
        demo: bool,
        #[command(flatten)]
        archiving: Archiving,
        #[command(flatten)]
        players: Players,
        /// Do not run the analytics on this node, for example because another node runs them
        #[arg(long)]
        no_analytics: bool,
        #[command(flatten)]
        scheduling: Scheduling,
    },
    /// Run a scheduler, which keeps the catalog and decides whether each new stream fits
    Scheduler {
        #[command(flatten)]
        node: Node,
        #[command(flatten)]
        scheduling: Scheduling,
    },
    /// Run a device manager, which stores footage on this machine's disks
    DeviceManager {
        #[command(flatten)]
        node: Node,
        #[command(flatten)]
        join: Join,
        #[command(flatten)]
        disks: Disks,
    },
    /// Run a gateway, which records cameras and serves the web console, the API and RTSP
    Gateway {
        #[command(flatten)]
        node: Node,
        #[command(flatten)]
        join: Join,
        /// Record a built-in test camera named demo
        #[arg(long)]
        demo: bool,
        /// Relay footage for clients that can reach this gateway but not the device managers
        #[arg(long)]
        relay: bool,
        #[command(flatten)]
        archiving: Archiving,
        #[command(flatten)]
        players: Players,
        #[command(flatten)]
        encryption: Encryption,
    },
    /// Run the analytics, which track moving objects and detect events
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
        /// Name of the new stream
        name: StreamName,
        /// Video file to import
        file: PathBuf,
        /// Time at which the video was filmed, as in "2026-03-01 14:30" [default: now]
        #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = parse_past)]
        at: Option<WallTime>,
        /// A lower-resolution copy of the video to store with it, as in 360p=small.mp4; may be
        /// repeated
        #[arg(long, value_name = "LABEL=FILE", value_parser = parse_rendition)]
        rendition: Vec<(String, PathBuf)>,
        #[command(flatten)]
        settings: Settings,
        /// Do not ask for confirmation, even if the disks are full and the oldest footage is
        /// deleted to make room
        #[arg(short, long)]
        yes: bool,
    },
    /// Record MPEG-TS from standard input
    Record {
        /// Name of the stream to create or append to
        name: StreamName,
        #[command(flatten)]
        settings: Settings,
        #[command(flatten)]
        wait: Wait,
    },
    /// Play a stream to standard output in real time; without a time range, a camera plays live
    Play(Play),
    /// Export footage to a file, as fast as spare disk time allows
    Export {
        #[command(flatten)]
        args: Export,
        /// Also write a signed manifest, FILE.manifest.json, which `stagger verify` checks the file
        /// against
        #[arg(long)]
        manifest: bool,
        /// Export the lower-resolution layer with this label, such as sub, instead of the main
        /// video
        #[arg(long, value_name = "LABEL")]
        layer: Option<String>,
    },
    /// Analyse stored footage to find tracks and events
    Analyze(Analyze),
    /// Search the tracks or events that the analytics have found, and export their clips
    Search(Box<Search>),
    /// List all tracks of moving objects in a stream
    Tracks(Tracks),
    /// Query the analytics with SQL, using the views tracks, segments, events and ground
    Sql {
        /// The SELECT statement, as in "SELECT count(*) FROM tracks"
        select: String,
        #[command(flatten)]
        format: Format,
    },
    /// Show or set a camera's scene (its masks, zones, lines and rules), and turn live analysis on
    /// or off
    #[command(subcommand)]
    Scene(SceneCommand),
    /// Create links that play a range of footage in any player, without a token, until they expire
    Share(Share),
    /// Check an exported file against its signed manifest; with --key, no cluster is needed
    Verify {
        /// Exported file to check
        file: PathBuf,
        /// Manifest to check the file against [default: FILE.manifest.json]
        #[arg(value_name = "MANIFEST")]
        manifest_file: Option<PathBuf>,
        /// Fingerprint of the evidence key that must have signed the manifest, as `stagger status`
        /// shows it [default: ask the cluster]
        #[arg(long, value_name = "FINGERPRINT")]
        key: Option<String>,
    },
    /// Protect ranges of footage from deletion, for example as evidence
    #[command(subcommand)]
    Hold(Hold),
    /// List the streams, or one stream's footage and gaps
    Ls {
        /// Stream whose footage and gaps to list [default: a summary of every stream]
        name: Option<StreamName>,
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        page: Page,
        #[command(flatten)]
        format: Format,
    },
    /// Change a stream's name or settings
    Set(Change),
    /// Permanently erase a stream's footage, and remove its camera if it has one
    Rm {
        /// Stream to erase
        name: StreamName,
        /// Erase only the layer with this label, such as sub
        #[arg(long, value_name = "LABEL")]
        layer: Option<String>,
        /// Do not ask for confirmation
        #[arg(short, long)]
        yes: bool,
    },
    /// Show the cluster's health, nodes, disks and streams
    Status {
        /// Refresh the status every 2 seconds, until Ctrl-C
        #[arg(long)]
        watch: bool,
        #[command(flatten)]
        page: Page,
        #[command(flatten)]
        format: Format,
    },
    /// Check the setup of this machine and of every node: io_uring, direct IO, clocks, open files
    /// and the network
    Doctor {
        /// Test direct IO at this path, for example before using it as a disk; may be repeated
        /// [default: the data directory]
        #[arg(long, value_name = "PATH[:SIZE]")]
        disk: Vec<DiskSpec>,
        #[command(flatten)]
        format: Format,
    },
    /// Create, list, revoke and recover access tokens
    #[command(subcommand)]
    Token(TokenCommand),
    /// Show the audit log: who viewed, exported, held, deleted or changed what
    Audit(Audit),
    /// Issue TLS certificates from the cluster's own certificate authority
    #[command(subcommand)]
    Tls(TlsCommand),
    /// Load the cluster with synthetic cameras, viewers and exports, and report how it coped
    Bench(Bench),
    /// Simulate a scenario in virtual time on modelled disks; no cluster is needed
    Simulate {
        /// TOML file that describes the scenario, such as one from examples/scenarios
        scenario: PathBuf,
        /// Seed for the simulation's random choices [default: the seed in the scenario file]
        #[arg(long)]
        seed: Option<u64>,
        #[command(flatten)]
        format: Format,
    },
    /// Format, measure, check, add, replace and retire disks
    #[command(subcommand)]
    Disk(Disk),
    /// Add and remove bank devices: fast devices, such as NVMe, that buffer and cache a node's
    /// disks
    #[command(subcommand)]
    Bank(Bank),
    /// Work out how many disks, bank devices and machines a site needs, with their memory and cost
    Plan(Box<Plan>),
    /// Retire a node: drain its disks, then forget it
    #[command(subcommand)]
    Node(NodeCommand),
    /// Move footage until the disks are equally full, and spread the cameras evenly over the
    /// gateways
    Rebalance(Consent),
    /// Restore redundancy on full disks, by deleting the oldest footage to make room for the
    /// missing copies
    Repair(Consent),
    /// Show or confirm the retention clock, by which footage and holds expire
    #[command(subcommand)]
    Clock(Clock),
    /// Back up, restore, rebuild or move the catalog, the cluster's database of streams and
    /// settings
    #[command(subcommand)]
    Catalog(Catalog),
    /// Exit with status 0 if the node at --url has started, for health checks; no token is needed
    Ready,
    /// Print a tab-completion script for a shell
    Completions {
        /// Shell to print the script for
        shell: clap_complete::Shell,
    },
    /// Print the command reference as Markdown, or write it into a directory as man pages
    #[command(hide = true)]
    Reference {
        /// Directory to write the man pages into
        directory: Option<PathBuf>,
    },
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_commands_are_consistent() {
        super::Cli::command().debug_assert();
    }

    #[test]
    fn every_flag_and_argument_has_its_help() {
        let mut commands = vec![super::Cli::command()];
        while let Some(command) = commands.pop() {
            assert!(
                command
                    .get_arguments()
                    .all(|flag| flag.get_help().is_some()),
                "{command}"
            );
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
