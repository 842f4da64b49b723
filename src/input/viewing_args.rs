//! The flags for players, resolutions and links. The comments are `--help`.

use std::path::PathBuf;

use clap::Args;
use stagger_model::{Invalid, StreamName, WallTime};
use stagger_presentation_client::Quality;

use super::args::{Format, Range};
use super::time::parse_future;

#[derive(Debug, Default, Args)]
pub struct Players {
    /// The address to serve RTSP on, or `off` [default: the port after that of --listen]
    #[arg(long, value_name = "ADDR")]
    pub rtsp_listen: Option<String>,
    /// Allow RTSP without TLS, beyond loopback too, for players that have no rtsps://
    #[arg(long)]
    pub rtsp_plaintext: bool,
}

#[derive(Debug, Args)]
pub struct View {
    /// Time the video to play at this speed, from 1/64 to 64; above 2, or backwards if negative, it is key frames
    #[arg(long, value_name = "X", allow_negative_numbers = true, conflicts_with = "speed")]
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

pub fn parse_rendition(text: &str) -> Result<(String, PathBuf), Invalid> {
    let (label, file) = text
        .split_once('=')
        .ok_or(Invalid("write a label and a file, as in 360p=small.mp4".into()))?;
    StreamName::or_layer(&format!("stream/{label}")).map(|_| (label.into(), file.into()))
}
