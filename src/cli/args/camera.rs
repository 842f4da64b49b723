//! The commands for cameras. The comments are `--help`.

use clap::Subcommand;
use stagger_model::StreamName;

use super::common::{Format, Wait};
use super::stream::{Change, Settings};

#[derive(Debug, Subcommand)]
pub enum Camera {
    /// Try a camera, and record it from now on
    Add {
        name: StreamName,
        /// As in rtsp://user:password@192.0.2.10/stream1, or onvif://user:password@192.0.2.10
        rtsp_url: String,
        /// The camera's smaller stream, for small tiles and busy disks
        #[arg(long, value_name = "RTSP_URL")]
        sub: Option<String>,
        #[command(flatten)]
        settings: Settings,
        #[command(flatten)]
        wait: Wait,
    },
    /// List the cameras
    Ls(Format),
    /// Change a camera's URL, name or settings
    Set {
        #[command(flatten)]
        change: Change,
        /// Its new URL
        #[arg(long, value_name = "RTSP_URL")]
        rtsp: Option<String>,
        /// The URL of its smaller stream
        #[arg(long, value_name = "RTSP_URL")]
        sub: Option<String>,
    },
    /// Stop recording a camera, and keep its footage
    Rm { name: StreamName },
    /// List the ONVIF cameras on this machine's networks
    Discover {
        /// Ask only on this interface, given by name or address
        #[arg(long, value_name = "NAME")]
        interface: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Ask a camera over ONVIF for its streams and their URLs
    Streams {
        /// As in user:password@192.0.2.10, with a port if it is not 80
        address: String,
        #[command(flatten)]
        format: Format,
    },
}
