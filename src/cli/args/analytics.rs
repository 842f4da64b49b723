//! The commands that use the analytics.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};
use stagger_model::StreamName;

use super::common::{Format, Range};

/// The flags of `analyze`.
#[derive(Debug, Args)]
pub struct Analyze {
    /// Streams to analyse; objects are followed across cameras of one area that are named together
    #[arg(required = true, value_name = "NAME")]
    pub names: Vec<StreamName>,
    #[command(flatten)]
    pub range: Range,
    /// Let the events that are found call webhooks and place holds, as live events do
    #[arg(long)]
    pub act: bool,
}

/// The flags of `search`.
#[derive(Debug, Args)]
pub struct Search {
    /// Streams to search [default: every stream]
    #[arg(value_name = "NAME")]
    pub names: Vec<StreamName>,
    #[command(flatten)]
    pub range: Range,
    /// Find events of this kind instead of tracks: any, motion, crossing, entering, loitering,
    /// circling, speeding, wrong-way, unusual or outside
    #[arg(long, value_name = "KIND")]
    pub event: Option<String>,
    /// Find the object with this ID, as the OBJECT column shows it, in every camera that saw it
    #[arg(long, value_name = "ID")]
    pub object: Option<u64>,
    /// Find objects that a detector gave this label, such as person
    #[arg(long)]
    pub label: Option<String>,
    /// Find tracks that pass through the zone with this name, or events at this line or zone
    #[arg(long, value_name = "NAME")]
    pub place: Option<String>,
    /// Find tracks that pass through this polygon, given as x,y points in fractions of the picture,
    /// as in "0,0.5 1,0.5 1,1 0,1"
    #[arg(long, value_name = "POINTS")]
    pub region: Option<String>,
    /// Find tracks that resemble this path, closest first; give x,y points in fractions of the
    /// picture, as in "0.1,0.5 0.9,0.5"
    #[arg(long, value_name = "POINTS")]
    pub like: Option<String>,
    /// Find objects that moved this way in the picture: up, right, down or left
    #[arg(long, value_name = "WAY")]
    pub direction: Option<String>,
    /// Find objects whose mean speed is above this, in metres per second; the camera's scene must
    /// have ground points
    #[arg(long, value_name = "M/S")]
    pub faster_than: Option<f64>,
    /// Find objects whose mean speed is below this, in metres per second; the camera's scene must
    /// have ground points
    #[arg(long, value_name = "M/S")]
    pub slower_than: Option<f64>,
    /// Maximum number of results
    #[arg(long, default_value_t = 100, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub limit: u32,
    /// Export the clip of each result into this directory
    #[arg(long, value_name = "DIR", conflicts_with = "json")]
    pub save: Option<PathBuf>,
    #[command(flatten)]
    pub format: Format,
}

/// The flags of `tracks`.
#[derive(Debug, Args)]
pub struct Tracks {
    /// Stream whose tracks to list
    pub name: StreamName,
    #[command(flatten)]
    pub range: Range,
    /// Output format; mot is the MOTChallenge text format, with a line for each box in each frame,
    /// and frames numbered from 1
    #[arg(long, default_value = "table")]
    pub format: TracksFormat,
    /// Print the result as JSON, like --format json
    #[arg(long)]
    pub json: bool,
}

/// The output formats of `tracks`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum TracksFormat {
    Table,
    Json,
    Mot,
}

/// The subcommands of `scene`.
#[derive(Debug, Subcommand)]
pub enum SceneCommand {
    /// Print a stream's scene as TOML, in the form that `stagger scene set` reads
    Show {
        /// Stream whose scene to print
        name: StreamName,
        #[command(flatten)]
        format: Format,
    },
    /// Replace a stream's scene with the contents of a TOML file
    Set {
        /// Stream whose scene to replace
        name: StreamName,
        /// TOML file with the new scene; start from what `stagger scene show` prints
        file: PathBuf,
        /// Do not ask for confirmation, even if the new scene deletes footage that had no event
        #[arg(short, long)]
        yes: bool,
    },
    /// Turn live analysis on, so that a camera is analysed as it records
    On {
        /// Camera to analyse
        name: StreamName,
    },
    /// Turn a camera's live analysis off
    Off {
        /// Camera to stop analysing
        name: StreamName,
    },
}
