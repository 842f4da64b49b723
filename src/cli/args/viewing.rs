//! The flags for playing, exporting and sharing footage.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use stagger_model::types::units::parse_size;
use stagger_model::{StreamName, WallTime};
use stagger_presentation_client::{BytesPerSecond, Quality};

use super::common::{Format, Range, Wait};
use crate::cli::time::parse_future;

/// The flags for how a gateway serves viewers.
#[derive(Debug, Default, Args)]
pub struct Players {
    /// Address and port to serve RTSP on, or `off` [default: --listen, with the next higher port]
    #[arg(long, value_name = "ADDR")]
    pub rtsp_listen: Option<String>,
    /// Allow RTSP without TLS, even from other machines, for players that do not support rtsps://
    #[arg(long)]
    pub rtsp_plaintext: bool,
    /// Memory that the gateway may use for viewers and downloads, as in 2GiB [default: --memory if
    /// given, or else a quarter of the machine's memory]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub viewer_memory: Option<u64>,
    /// Memory that admission counts on for the gateway's cameras and viewers, if another gateway is
    /// lost [default: half of the machine's memory]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub gateway_memory: Option<u64>,
    /// Network bandwidth that admission counts on for the gateway's cameras and live viewers, if
    /// another gateway is lost [default: --network if given, or else 90% of the fastest link]
    #[arg(long, value_name = "RATE")]
    pub gateway_network: Option<BytesPerSecond>,
}

/// The flags that `export` and `disk export` share.
#[derive(Debug, Args)]
#[group(skip)]
pub struct Export {
    /// Stream to export
    pub name: StreamName,
    #[command(flatten)]
    pub range: Range,
    /// File to write; its extension chooses the format: .mp4, .mkv or .ts
    #[arg(short, long, value_name = "FILE")]
    pub output: PathBuf,
    /// Leave out the audio, for example when a .ts file cannot carry its codec
    #[arg(long)]
    pub no_sound: bool,
    /// Replace the file if it exists
    #[arg(long)]
    pub force: bool,
}

/// The protocols over which device managers push footage.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Transport {
    /// Use gRPC over TCP
    Grpc,
    /// Use QUIC over UDP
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

/// The flags of `play`.
#[derive(Debug, Args)]
pub struct Play {
    /// Stream to play
    pub name: StreamName,
    #[command(flatten)]
    pub range: Range,
    /// Send every frame at this multiple of real time, with its timestamps unchanged
    #[arg(long, default_value_t = 1.0, value_name = "X")]
    pub speed: f64,
    #[command(flatten)]
    pub view: View,
    /// Container format of the output: mkv (Matroska) carries every codec, and ts (MPEG-TS) lets a
    /// player join midway
    #[arg(long, default_value = "ts")]
    pub container: Container,
    /// Protocol over which the device managers send stored footage
    #[arg(long, default_value = "grpc")]
    pub transport: Transport,
    #[command(flatten)]
    pub wait: Wait,
}

/// The container formats that `play` can write.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Container {
    Ts,
    Mkv,
}

/// The flags of `play` that retime the video or choose its resolution.
#[derive(Debug, Args)]
pub struct View {
    /// Retime the video so that a player shows it at this speed, from 1/64 to 64, or backwards if
    /// negative; above 2 and backwards, only key frames are shown
    #[arg(
        long,
        value_name = "X",
        allow_negative_numbers = true,
        conflicts_with = "speed"
    )]
    pub pace: Option<f64>,
    /// Resolution to play: main, lowest, a layer's label such as sub, or auto, which switches to a
    /// lower resolution instead of being refused or stalling
    #[arg(long, conflicts_with = "speed")]
    pub quality: Option<Quality>,
}

/// The flags of `share`.
#[derive(Debug, Args)]
pub struct Share {
    /// Stream to share
    pub name: StreamName,
    #[command(flatten)]
    pub range: Range,
    /// When the links expire: a time, or a duration from now, as in 7d
    #[arg(long, default_value = "1d", value_name = "T", value_parser = parse_future)]
    pub expires: WallTime,
    #[command(flatten)]
    pub format: Format,
}
