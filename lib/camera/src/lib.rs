//! Speaks to cameras: RTSP for their frames, and ONVIF to find, describe and steer them.
//!
//! This crate knows nothing of the cluster. Both protocols take a [`CameraUrl`], and fail with a
//! [`CameraError`].

mod camera_url;
pub mod challenge;
mod error;
mod login;
mod net;
pub mod onvif;
pub mod rtsp;

pub use camera_url::CameraUrl;
pub use error::CameraError;
