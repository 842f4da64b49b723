//! Speaks to cameras: RTSP for their frames, and ONVIF to find, describe and turn them.
//!
//! This crate knows nothing of the cluster. The RTSP client is Stagger's own, because the usual crates
//! end a session at faults that are ordinary among cameras, such as a damaged packet.

mod camera_url;
mod error;
mod net;
pub mod onvif;
pub mod rtsp;

pub use camera_url::CameraUrl;
pub use error::CameraError;
