//! The flags for playing, exporting, resolutions and links. The comments are `--help`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use stagger_model::types::units::parse_size;
use stagger_model::{StreamName, WallTime};
use stagger_presentation_client::Quality;

use super::common::{Format, Range, Wait};
use crate::cli::time::parse_future;

#[derive(Debug, Default, Args)]
pub struct Players {
    /// The address to serve RTSP on, or `off` [default: the port after that of --listen]
    #[arg(long, value_name = "ADDR")]
    pub rtsp_listen: Option<String>,
    /// Allow RTSP without TLS, beyond loopback too, for players that have no rtsps://
    #[arg(long)]
    pub rtsp_plaintext: bool,
    /// The memory that the gateway may hold for viewers and downloads [default: a quarter of the machine's, or what --memory gives]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub viewer_memory: Option<u64>,
}

#[derive(Debug, Args)]
#[group(skip)]
pub struct Export {
    pub name: StreamName,
    #[command(flatten)]
    pub range: Range,
    /// An .mp4, .mkv or .ts file
    #[arg(short, long, value_name = "FILE")]
    pub output: PathBuf,
    /// Leave the sound out, as when a .ts file cannot carry it
    #[arg(long)]
    pub no_sound: bool,
    /// Replace the file if it exists
    #[arg(long)]
    pub force: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Transport {
    Grpc,
    /// QUIC
    Udp,
}

impl From<Transport> for stagger_presentation_client::Transport {
    fn from(transport: Transport) -> Self {
        match transport {
            Transport::Grpc => Self::Grpc,
            Transport::Udp => Self::Udp,
        }
    }
}

#[derive(Debug, Args)]
pub struct Play {
    pub name: StreamName,
    #[command(flatten)]
    pub range: Range,
    /// Send every frame, at this multiple of real time
    #[arg(long, default_value_t = 1.0, value_name = "X")]
    pub speed: f64,
    #[command(flatten)]
    pub view: View,
    /// Matroska carries every codec; MPEG-TS can be joined midway
    #[arg(long, default_value = "ts")]
    pub container: Container,
    /// How disks push stored footage
    #[arg(long, default_value = "grpc")]
    pub transport: Transport,
    #[command(flatten)]
    pub wait: Wait,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Container {
    Ts,
    Mkv,
}

#[derive(Debug, Args)]
pub struct View {
    /// Time the video to play at this speed, from 1/64 to 64; above 2, or backwards if negative, it is key frames
    #[arg(
        long,
        value_name = "X",
        allow_negative_numbers = true,
        conflicts_with = "speed"
    )]
    pub pace: Option<f64>,
    /// main, lowest, a layer's label such as sub, or auto for a lower one in place of a refusal or a stall
    #[arg(long, conflicts_with = "speed")]
    pub quality: Option<Quality>,
}

#[derive(Debug, Args)]
pub struct Share {
    pub name: StreamName,
    #[command(flatten)]
    pub range: Range,
    /// When the links stop working: a time, or so long from now
    #[arg(long, default_value = "1d", value_name = "T", value_parser = parse_future)]
    pub expires: WallTime,
    #[command(flatten)]
    pub format: Format,
}
