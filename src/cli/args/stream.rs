//! The settings of a stream, for the commands that create or change one.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use stagger_model::footage::scan::Density;
use stagger_model::{BytesPerSecond, Invalid, Redundancy, StreamName};
use stagger_proto::v1;

use super::retention::Retention;

#[derive(Debug, Args)]
pub struct Settings {
    /// The bit rate to reserve, as in 4Mbps [default: measured, or 4Mbps for standard input]
    #[arg(long)]
    pub rate: Option<BytesPerSecond>,
    #[command(flatten)]
    pub retention: Retention,
    /// none, mirror, or D+P for D fragments of data and P of parity [default: mirror where there are two disks]
    #[arg(long)]
    pub redundancy: Option<Redundancy>,
    /// How many layers of key frames to store for fast scan: none, some, all, or auto by how much it is scanned [default: auto]
    #[arg(long, value_name = "LEVELS")]
    pub scan: Option<Density>,
    /// The same without what came from variables and files, which must not change a stream that exists.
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

#[derive(Debug, Args)]
pub struct Change {
    pub name: StreamName,
    /// Its new name
    #[arg(long, value_name = "NAME")]
    pub rename: Option<StreamName>,
    #[command(flatten)]
    pub settings: Settings,
    /// Do not ask before a lower limit deletes footage
    #[arg(short, long)]
    pub yes: bool,
}

pub fn parse_rendition(text: &str) -> Result<(String, PathBuf), Invalid> {
    let (label, file) = text.split_once('=').ok_or(Invalid(
        "write a label and a file, as in 360p=small.mp4".into(),
    ))?;
    StreamName::or_layer(&format!("stream/{label}")).map(|_| (label.into(), file.into()))
}
