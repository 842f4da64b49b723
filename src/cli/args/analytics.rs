//! The flags of the commands that use the analytics. The comments here are `--help`.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};
use stagger_model::StreamName;

use super::common::{Format, Range};

#[derive(Debug, Args)]
pub struct Analyze {
    /// Cameras of one area that are named together are fused
    #[arg(required = true, value_name = "NAME")]
    pub names: Vec<StreamName>,
    #[command(flatten)]
    pub range: Range,
    /// Let events call webhooks and place holds, as live ones do
    #[arg(long)]
    pub act: bool,
}

#[derive(Debug, Args)]
pub struct Search {
    /// [default: every stream]
    #[arg(value_name = "NAME")]
    pub names: Vec<StreamName>,
    #[command(flatten)]
    pub range: Range,
    /// Find events in place of tracks: any, motion, crossing, entering, loitering, circling, speeding, wrong-way, unusual or outside
    #[arg(long, value_name = "KIND")]
    pub event: Option<String>,
    /// One object, in every camera that saw it
    #[arg(long, value_name = "ID")]
    pub object: Option<u64>,
    /// As a detector gave it, such as person
    #[arg(long)]
    pub label: Option<String>,
    /// A zone that it passes through, or the line or zone of an event
    #[arg(long, value_name = "NAME")]
    pub place: Option<String>,
    /// A polygon that it passes through, in fractions of the picture, as in "0,0.5 1,0.5 1,1 0,1"
    #[arg(long, value_name = "POINTS")]
    pub region: Option<String>,
    /// A path that it is like, as in "0.1,0.5 0.9,0.5"; the most alike come first
    #[arg(long, value_name = "POINTS")]
    pub like: Option<String>,
    /// up, right, down or left, from its start to its end
    #[arg(long, value_name = "WAY")]
    pub direction: Option<String>,
    /// Its mean speed, for a camera whose ground is known
    #[arg(long, value_name = "M/S")]
    pub faster_than: Option<f64>,
    /// Likewise
    #[arg(long, value_name = "M/S")]
    pub slower_than: Option<f64>,
    /// The most to find
    #[arg(long, default_value_t = 100, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub limit: u32,
    /// Export each one's clip into this directory
    #[arg(long, value_name = "DIR", conflicts_with = "json")]
    pub save: Option<PathBuf>,
    #[command(flatten)]
    pub output: Format,
}

#[derive(Debug, Args)]
pub struct Tracks {
    pub name: StreamName,
    #[command(flatten)]
    pub range: Range,
    /// mot is MOTChallenge's: a line for each box in each frame, which count from 1
    #[arg(long, default_value = "table")]
    pub format: TracksFormat,
    /// The same as --format json
    #[arg(long)]
    pub json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum TracksFormat {
    Table,
    Json,
    Mot,
}

#[derive(Debug, Subcommand)]
pub enum SceneCommand {
    /// Print it as a file that `scene set` takes
    Show {
        name: StreamName,
        #[command(flatten)]
        format: Format,
    },
    /// Replace it with that of a TOML file
    Set {
        name: StreamName,
        file: PathBuf,
        /// Do not ask before footage with no event is let go
        #[arg(short, long)]
        yes: bool,
    },
    /// Analyse a camera as it records, from now on
    On { name: StreamName },
    /// Stop that
    Off { name: StreamName },
}
