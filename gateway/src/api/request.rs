//! The bodies of requests, and the replies that only those requests get. Times and settings are
//! written as they are for commands.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::stream::{Hold, Stream};

/// A camera to record.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCamera {
    /// The name of the camera's stream.
    #[schema(examples("door"))]
    pub name: String,
    /// The camera's rtsp:// or onvif:// URL, with its password.
    #[schema(examples("rtsp://admin:secret@127.0.0.1:8554/stream1"))]
    pub url: String,
    /// The URL of the camera's lower resolution.
    pub sub_url: Option<String>,
    /// The bit rate, such as 4Mbps. Without it, the rate is measured.
    pub rate: Option<String>,
    /// How long to keep footage, such as 30d.
    pub keep: Option<String>,
    /// Which key frames to store again for fast scan: none, some, all or auto.
    pub scan: Option<String>,
    /// With true, the camera is added without connecting to it, and recorded once it answers.
    #[serde(default)]
    pub offline: bool,
}

/// A camera that has been added.
#[derive(Debug, Serialize, ToSchema)]
pub struct CameraAdded {
    pub stream: Stream,
    /// A description of each track that the camera sends.
    pub tracks: Vec<String>,
    pub warnings: Vec<String>,
}

/// A range of footage to keep, whatever retention says.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewHold {
    /// The start of the range: RFC 3339, a local time, or a time ago.
    #[schema(examples("-10s"))]
    pub from: String,
    /// The end of the range: RFC 3339, a local time, or a time ago.
    #[schema(examples("-1s"))]
    pub to: String,
    #[serde(default)]
    #[schema(max_length = 200)]
    pub reason: String,
}

/// A hold that has been placed.
#[derive(Debug, Serialize, ToSchema)]
pub struct HoldAdded {
    #[schema(value_type = Hold, required)]
    pub hold: Option<Hold>,
    pub warnings: Vec<String>,
}

/// A range of footage to share.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewLink {
    /// The start of the range: RFC 3339, a local time, or a time ago.
    #[schema(examples("-10s"))]
    pub from: String,
    /// The end of the range: RFC 3339, a local time, or a time ago.
    #[schema(examples("-1s"))]
    pub to: String,
    /// How long the links last, such as 7d. The default is 1d.
    pub expires: Option<String>,
    /// Make only a link with which the caller's own browser can begin a download, in the next 10
    /// minutes. The audit log records that as an export.
    #[serde(default)]
    pub download: bool,
}

/// The operator's token that an invitation has been exchanged for.
#[derive(Serialize, ToSchema)]
pub struct SignedIn {
    pub token: String,
}

/// The tiles of the console's grid, which are numbered from 0 in this order.
#[derive(Deserialize, ToSchema)]
#[schema(max_items = 100)]
pub struct Tiles(pub Vec<TileRequest>);

/// The video for one tile of the console. With no `from` or `to`, it is live.
#[derive(Deserialize, ToSchema)]
pub struct TileRequest {
    /// The stream's name.
    pub name: String,
    /// The resolution: main, auto, lowest, or a layer's label.
    pub quality: String,
    /// The start of the range, in milliseconds since 1970.
    pub from: Option<f64>,
    /// The end of the range, in milliseconds since 1970.
    pub to: Option<f64>,
    /// The multiple of real time. A negative speed plays backwards.
    pub speed: f64,
    /// Whether to send audio.
    #[serde(rename = "sound")]
    pub audio: bool,
}
