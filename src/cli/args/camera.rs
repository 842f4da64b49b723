//! The commands for cameras.

use clap::Subcommand;
use stagger_model::StreamName;

use super::common::{Format, Wait};
use super::stream::{Change, Settings};

/// The subcommands of `camera`.
#[derive(Debug, Subcommand)]
pub enum Camera {
    /// Test the connection to a camera, and record it from now on
    Add {
        /// Name to give the camera, as in front-door
        name: StreamName,
        /// URL of the camera, as in rtsp://user:password@192.0.2.10/stream1 or
        /// onvif://user:password@192.0.2.10
        rtsp_url: String,
        /// URL of the camera's lower-resolution sub-stream, which is recorded too, for small tiles
        /// and for when the disks are busy
        #[arg(long, value_name = "RTSP_URL")]
        sub: Option<String>,
        /// Add the camera without testing the connection, and record it once it answers
        #[arg(long)]
        offline: bool,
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
        /// New URL of the camera
        #[arg(long, value_name = "RTSP_URL")]
        rtsp: Option<String>,
        /// URL of the camera's lower-resolution sub-stream
        #[arg(long, value_name = "RTSP_URL")]
        sub: Option<String>,
    },
    /// Stop recording a camera, and keep its footage
    Rm {
        /// Camera to stop recording
        name: StreamName,
    },
    /// Find the ONVIF cameras on this machine's networks
    Discover {
        /// Search only on this network interface, given by name or address
        #[arg(long, value_name = "NAME")]
        interface: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Ask a camera over ONVIF for its streams and their URLs
    Streams {
        /// Address of the camera with its credentials, as in user:password@192.0.2.10; add the port
        /// if it is not 80
        address: String,
        #[command(flatten)]
        format: Format,
    },
}
