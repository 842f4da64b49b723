//! The settings of a stream, for the commands that create or change one.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use stagger_model::footage::scan::Density;
use stagger_model::{BytesPerSecond, Invalid, Redundancy, StreamName};
use stagger_proto::v1;

use super::retention::Retention;

/// The settings of a stream.
#[derive(Debug, Args)]
pub struct Settings {
    /// Bit rate to reserve for the stream, as in 4Mbps [default: measured, or 4Mbps for standard
    /// input]
    #[arg(long)]
    pub rate: Option<BytesPerSecond>,
    #[command(flatten)]
    pub retention: Retention,
    /// Protection against the loss of a disk: none, mirror, or D+P for D data and P parity
    /// fragments, as in 4+2 [default: mirror, if there are at least two disks]
    #[arg(long)]
    pub redundancy: Option<Redundancy>,
    /// Key-frame layers to store for fast forward and rewind: none, some, all, or auto to follow
    /// how much the stream is scanned [default: auto]
    #[arg(long, value_name = "LEVELS")]
    pub scan: Option<Density>,
    /// The settings that were typed on the command line, without those from variables and the
    /// settings file, which must not change an existing stream. Set only for `camera add` and
    /// `record`.
    #[arg(skip)]
    pub typed: Option<Box<Settings>>,
}

impl Settings {
    /// Converts the settings for a request. A flag that was not given stays unset.
    pub fn to_proto(&self) -> v1::StreamSettings {
        let retention = &self.retention;
        let seconds = |time: Option<Duration>| time.map(|time| time.as_secs());
        v1::StreamSettings {
            bytes_per_second: self.rate.map(|rate| rate.0),
            keep_seconds: seconds(retention.keep),
            keep_bytes: retention.keep_size,
            minimum_seconds: seconds(retention.keep_min),
            archive_after_seconds: seconds(retention.archive_after),
            archives_holds: retention.archive_holds,
            archive_keep_seconds: seconds(retention.archive_keep),
            redundancy: self.redundancy.map(Into::into),
            scan: self.scan.map(|scan| scan.to_string()),
        }
    }
}

/// The flags that `set` and `camera set` share.
#[derive(Debug, Args)]
pub struct Change {
    /// Stream to change
    pub name: StreamName,
    /// New name for the stream
    #[arg(long, value_name = "NAME")]
    pub rename: Option<StreamName>,
    #[command(flatten)]
    pub settings: Settings,
    /// Do not ask for confirmation, even if a lower limit deletes footage
    #[arg(short, long)]
    pub yes: bool,
}

/// Parses `LABEL=FILE`, and checks that the label can name a layer.
pub fn parse_rendition(text: &str) -> Result<(String, PathBuf), Invalid> {
    let (label, file) = text.split_once('=').ok_or(Invalid(
        "write a label and a file, as in 360p=small.mp4".into(),
    ))?;
    StreamName::parse_with_layer(&format!("stream/{label}")).map(|_| (label.into(), file.into()))
}
